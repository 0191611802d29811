//! `honeyctl redirects compile` as a command.

use std::fs;
use std::io::Write;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::process::{Command, Stdio};

/// The exit status, standard output and standard error.
fn run(args: &[&str], input: &str) -> (i32, String, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_honeyctl"));
    command
        .args(["redirects", "compile"])
        .args(args)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8(output.stdout).unwrap(),
        String::from_utf8(output.stderr).unwrap(),
    )
}

#[test]
fn a_literal_list_compiles_in_silence_and_any_other_names_the_setup() {
    let (status, map, said) = run(&["-"], "/a,/b");
    assert_eq!((status, map.lines().last(), &*said), (0, Some("\"/a\" \"/b\";"), ""));
    assert!(run(&["-"], "/a,/b,302").2.contains("--setup"));
    let setup = run(&["--setup"], "").1;
    assert!(setup.contains("return 410;") && setup.contains("split_map()") && !setup.contains("@id@"));
}

#[test]
fn the_old_map_stays_after_a_refusal_and_keeps_its_link_and_mode_when_replaced() {
    let folder = tempfile::tempdir().unwrap();
    let (real, link) = (folder.path().join("real"), folder.path().join("link"));
    fs::write(&real, "old").unwrap();
    fs::set_permissions(&real, fs::Permissions::from_mode(0o640)).unwrap();
    symlink(&real, &link).unwrap();
    let args = ["-", "-o", link.to_str().unwrap()];
    assert_eq!((run(&args, "/a,/a").0, &*fs::read_to_string(&real).unwrap()), (2, "old"));
    assert_eq!(run(&args, "/a,/b").0, 0);
    assert!(fs::read_to_string(&real).unwrap().ends_with("\"/a\" \"/b\";\n"));
    assert_eq!(fs::metadata(&real).unwrap().permissions().mode() & 0o777, 0o640);
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 2);
}

#[test]
fn the_list_is_never_overwritten_and_a_missing_one_is_bad_input() {
    let folder = tempfile::tempdir().unwrap();
    let list = folder.path().join("list.csv").display().to_string();
    assert_eq!(run(&[&list], "").0, 2);
    fs::write(&list, "/a,/b").unwrap();
    assert_eq!((run(&[&list, "-o", &list], "").0, &*fs::read_to_string(&list).unwrap()), (2, "/a,/b"));
}

#[test]
fn json_holds_the_map_and_the_warnings() {
    let json: serde_json::Value =
        serde_json::from_str(&run(&["-", "--json", "--skip-invalid"], "/a,/b\n/c").1).unwrap();
    assert_eq!((json["rules"].as_u64(), json["warnings"][0]["line"].as_u64()), (Some(1), Some(2)));
    assert!(json["map"].as_str().unwrap().ends_with("\"/a\" \"/b\";\n"));
}
