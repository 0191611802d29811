//! Text from the user stays text: seeded random strings, read back by the real shells and real Nix.

use std::process::Command;

use honeyctl::quote;

fn texts() -> Vec<String> {
    let pieces = [
        "'", "''", "\"", "\\", "\\\\", "$", "${", "}", "$(id)", "`", "\n", "\r", "\t", " ", "#", ";", "*", "~", "!",
        "%", "=", "-", "{a,b}", "é", "a", "\u{1}", "{{", "&", "(",
    ];
    let mut random = fastrand::Rng::with_seed(7);
    (0..500).map(|_| (0..random.usize(0..7)).map(|_| pieces[random.usize(..pieces.len())]).collect()).collect()
}

fn read_back(shell: &str, script: &str) -> Vec<String> {
    let output = Command::new(shell).args(["-c", script]).env("LC_ALL", "C.UTF-8").output().unwrap();
    assert!(output.status.success(), "{shell}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().split_terminator('\0').map(str::to_owned).collect()
}

fn assert_shell_reads_back(shell: &str) {
    assert_eq!(read_back(shell, &format!("printf '%s\\0' {}", quote::command(texts()))), texts(), "{shell}");
}

#[test]
fn sh_and_bash_read_back_what_was_quoted() {
    ["sh", "bash"].into_iter().for_each(assert_shell_reads_back);
}

#[test]
#[ignore = "needs zsh and fish: scripts/test"]
fn zsh_and_fish_read_back_what_was_quoted() {
    ["zsh", "fish"].into_iter().for_each(assert_shell_reads_back);
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn nix_and_the_hook_read_back_what_host_toml_said() {
    crate::lab::harness::lab_with(&["--hosts", "0", "--nix"], |lab| {
        let evaluated = |file: &str| lab.sh(&format!("nix-instantiate --eval --strict --json {file}")).exits(0).stdout;
        lab.write(
            "texts.nix",
            &format!("[ {} ]", texts().iter().map(|text| quote::nix(text)).collect::<Vec<_>>().join(" ")),
        );
        assert_eq!(serde_json::from_str::<Vec<String>>(&evaluated("texts.nix")).unwrap(), texts());

        let (all, list) = (toml::Value::from(texts().concat()), toml::Value::from(texts()));
        let site = format!(
            "[[site]]\ndomain = 'example.org'\nsource = '{}'\ntls = 'none'\npre_build = {list}\n",
            lab.site.display()
        );
        lab.write(
            "hosts/a/host.toml",
            &format!("ssh = 'a.example.org'\n{site}[desktop]\nuser = 'ops'\nsession = {all}\n"),
        );
        lab.honeyctl("render a --out out").exits(0);
        lab.write(
            "session.nix",
            "(import ./out/nixos/configuration.nix (builtins.functionArgs (import ./out/nixos/configuration.nix))).services.xrdp.defaultWindowManager",
        );
        assert_eq!(serde_json::from_str::<String>(&evaluated("session.nix")).unwrap(), texts().concat());
        let hook = lab.fleet.join("out/hooks/example.org/post-receive");
        let variables =
            std::fs::read_to_string(&hook).unwrap().split("# shellcheck disable=SC1091").next().unwrap().to_owned();
        assert_eq!(read_back("bash", &(variables + "printf '%s\\0' \"${pre_build[@]}\"")), texts());
        lab.sh("shellcheck --severity=error out/hooks/example.org/post-receive").exits(0);
    });
}
