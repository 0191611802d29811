//! The `remote` alias in real shells, and finding FreeRDP. Real logins are in lab/desktop.rs.

use std::fs;
use std::path::Path;
use std::process::Command;

use honeyctl::desktop::{Client, Shell, alias};
use tempfile::TempDir;

use crate::lab::harness::lab_with;

const ODD_ROOT: &str = r#"/srv/it's my \\ "fleet" $HOME ${x} `y` (z)! *é\"#;

/// Written by another process: a file that this one held open could not be run while another test forks.
fn program(folder: &Path, name: &str, body: &str) {
    let write = r#"printf '#!/bin/sh\n%s\n' "$1" >"$0" && chmod +x "$0""#;
    assert!(Command::new("sh").args(["-c", write]).arg(folder.join(name)).arg(body).status().unwrap().success());
}

#[track_caller]
fn assert_calls_honeyctl(shell: &[&str], definition: &str) {
    let home = TempDir::new().unwrap();
    program(home.path(), "honeyctl", r#"printf '%s\n' "$@""#);
    fs::write(home.path().join("script"), format!("{definition}\nremote --more\n")).unwrap();
    let path = format!("{}:{}", home.path().display(), std::env::var("PATH").unwrap());
    let mut command = Command::new(shell[0]);
    command.args(&shell[1..]).arg("script").current_dir(&home).env("HOME", home.path()).env("PATH", path);
    let said = String::from_utf8(command.output().unwrap().stdout).unwrap();
    assert_eq!(said, format!("-C\n{ODD_ROOT}\nremote\nweb\n--more\n"));
}

const BASH: &[&str] = &["bash", "-O", "expand_aliases"];

#[test]
fn the_alias_survives_an_odd_path_in_bash() {
    assert_calls_honeyctl(BASH, &alias(Shell::Bash, Path::new(ODD_ROOT), "web"));
}

#[test]
#[ignore = "needs zsh and fish"]
fn the_alias_survives_an_odd_path_in_zsh_and_fish() {
    assert_calls_honeyctl(&["zsh", "-f"], &alias(Shell::Zsh, Path::new(ODD_ROOT), "web"));
    assert_calls_honeyctl(&["fish", "--no-config"], &alias(Shell::Fish, Path::new(ODD_ROOT), "web"));
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn the_alias_survives_an_odd_path_in_nix() {
    lab_with(&["--hosts", "0", "--nix"], |_| {
        let expression =
            format!("{{ {} }}.environment.shellAliases.remote", alias(Shell::Nixos, Path::new(ODD_ROOT), "web"));
        let nix = Command::new("nix-instantiate")
            .args(["--store", "dummy://", "--eval", "--json", "-E", &expression])
            .output();
        let command: String = serde_json::from_slice(&nix.unwrap().stdout).unwrap();
        assert_calls_honeyctl(BASH, &format!("alias remote={}", honeyctl::quote::shell(&command)));
    });
}

#[test]
fn the_alias_makes_a_relative_root_absolute() {
    let here = std::env::current_dir().unwrap();
    assert_eq!(alias(Shell::Bash, Path::new("fleet"), "web"), alias(Shell::Bash, &here.join("fleet"), "web"));
}

#[test]
fn freerdp_is_known_by_its_version_and_not_by_its_name() {
    let bin = TempDir::new().unwrap();
    let find = || Client::find_in(bin.path().as_os_str(), true);
    assert_eq!(find().unwrap_err().message, "FreeRDP is not on PATH");
    program(bin.path(), "xfreerdp3", "echo 'This is FreeRDP version 1.2.0'");
    assert!(find().unwrap_err().message.ends_with("does not report FreeRDP 2 or 3"));
    program(bin.path(), "xfreerdp", "echo 'This is FreeRDP version [xfreerdp] 3.27.1 (n/a)'");
    assert!(format!("{:?}", find().unwrap()).contains("Three"));
}
