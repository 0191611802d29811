//! The sidecar's format, and the values that come out of it.

mod git;

use std::fs;
use std::path::Path;
use std::process::Command;

use honeyctl::secrets::{self, Sidecar};
use tempfile::TempDir;

use crate::lab::harness::lab_with;

const PLANTED: &str = "planted-7f3a9c1e5b2d";

fn put(root: &Path, name: &str, content: impl AsRef<[u8]>) {
    crate::write_file(&root.join(name), content);
}

fn fleet(sidecar: impl AsRef<[u8]>) -> TempDir {
    let root = TempDir::new().unwrap();
    put(root.path(), "secrets.nix", sidecar);
    root
}

fn value(root: &TempDir, host: &str, name: &str) -> Vec<u8> {
    Sidecar::load(root.path()).unwrap().reveal(host, name).unwrap().expose().to_vec()
}

#[test]
fn the_example_means_what_it_says() {
    let root = fleet(secrets::EXAMPLE);
    put(root.path(), "private/example.org.key", "key\n");
    assert_eq!(value(&root, "web", "rdp-password"), b"change me");
    assert_eq!(value(&root, "studio", "rdp-password"), b"change me too");
    assert_eq!(value(&root, "studio", "stream-env"), b"STREAM_KEY=change-me\nSTREAM_URL=rtmp://live.example.org/app\n");
    assert_eq!(value(&root, "web", "tls-key"), b"key\n");
    let sidecar = Sidecar::load(root.path()).unwrap();
    assert!(["deploy-key", "api-token", "backup-password"].iter().all(|name| sidecar.has("web", name)));
}

#[test]
fn a_hosts_own_secret_is_hidden_from_the_others() {
    let root = fleet(r#"{ hosts = { a = { x.command = "echo 1"; }; "b.example.org".x = "2"; c = { }; }; }"#);
    assert_eq!(value(&root, "a", "x"), b"1");
    assert_eq!(value(&root, "b.example.org", "x"), b"2");
    assert!(!Sidecar::load(root.path()).unwrap().has("c", "x"));
}

#[test]
fn a_sidecar_saved_on_windows_gives_the_same_values() {
    let root = fleet("\u{feff}{\r\n  x = ''\r\n    é\r\n    b\r\n  '';\r\n}\r\n");
    assert_eq!(value(&root, "a", "x"), "é\nb\n".as_bytes());
}

#[test]
fn only_a_commands_single_line_loses_its_line_end() {
    let root = fleet(
        r#"{
          password.command = [ "echo" "two  words " ];
          key.command = "echo BEGIN; echo END";
          binary.command = [ "cat" ./binary ];
          line.file = "line";
        }"#,
    );
    put(root.path(), "binary", b"\xff\0\n");
    put(root.path(), "line", "word\n");
    assert_eq!(value(&root, "a", "password"), b"two  words ");
    assert_eq!(value(&root, "a", "key"), b"BEGIN\nEND\n");
    assert_eq!(value(&root, "a", "binary"), b"\xff\0\n");
    assert_eq!(value(&root, "a", "line"), b"word\n");
}

#[test]
fn a_command_runs_once_for_all_hosts_and_only_when_asked() {
    let root = fleet(r#"{ x.command = "echo x >> runs; echo value"; y.command = "echo y >> runs"; }"#);
    let sidecar = Sidecar::load(root.path()).unwrap();
    std::thread::scope(|scope| {
        for host in ["a", "b", "c", "d"] {
            scope.spawn(|| assert_eq!(sidecar.reveal(host, "x").unwrap().expose(), b"value"));
        }
    });
    assert_eq!(fs::read_to_string(root.path().join("runs")).unwrap(), "x\n");
}

#[test]
fn a_misspelt_name_finds_its_secret_in_any_letter_case() {
    let root = fleet(r#"{ API_TOKEN = "x"; }"#);
    assert!(Sidecar::load(root.path()).unwrap().missing("web", "API_TOKN").help.contains("did you mean `API_TOKEN`"));
}

#[test]
fn a_missing_secret_is_named_with_its_remedy() {
    let none = Sidecar::load(TempDir::new().unwrap().path()).unwrap().reveal("web", "token").unwrap_err();
    assert_eq!(none.message, "web needs the secret `token`, which is missing");
    assert!(none.help.starts_with("create secrets.nix"));
    let typo = Sidecar::load(fleet(r#"{ tokne = "x"; }"#).path()).unwrap().reveal("web", "token").unwrap_err();
    assert!(typo.help.contains("did you mean `tokne`"));
}

#[test]
fn a_mistake_gives_its_line_and_never_the_value() {
    for (line, message) in [
        (r#"x = "VALUE;"#, "not closed"),
        (r#"x = "VALUE""#, "`;` is missing"),
        (r#"x = VALUE;"#, "not a plain string"),
        (r#"x = "a${VALUE}";"#, "holds `${`"),
        (r#"x = "VALUE" + "b";"#, "not a plain string"),
        (r#"x = ./VALUE;"#, "bare path"),
        (r#"x = { };"#, "not a plain string"),
        (r#"x = { VALUE = "a"; };"#, "other than `file` or `command`"),
        (r#"x = { file = ./a; command = "VALUE"; };"#, "already has a value, on line 3"),
        (r#"first = "VALUE";"#, "already has a value, on line 2"),
        (r#"inherit VALUE;"#, "`inherit`"),
        (r#"hosts.a = "VALUE";"#, "`hosts` holds"),
        (r#"users.users.a.password = "VALUE";"#, "nested too deeply"),
        (r#"x.command = [ ];"#, "empty command"),
        (r#"x.file = ./hosts/a/nixos/VALUE;"#, "world-readable store"),
        (r#"x.file = "VALUE";"#, "cannot be read"),
        (r#"x.file = ./.;"#, "not a regular file"),
        (r#"x.command = [ "VALUE" ];"#, "cannot be started"),
        (r#"x.command = "echo VALUE; exit 3";"#, "exit status: 3"),
        (r#"x.command = "true VALUE";"#, "printed nothing"),
        (r#"x.command = "yes VALUE";"#, "larger than 16 MiB"),
    ] {
        let root = fleet(format!("{{\n  first = \"a\";\n  {}\n}}\n", line.replace("VALUE", PLANTED)));
        let problems = Sidecar::load(root.path()).and_then(|sidecar| Ok(sidecar.reveal("a", "x")?)).unwrap_err();
        let said = problems.to_string();
        assert!(said.starts_with("secrets.nix:3: ") && said.contains(message), "{line}: {said}");
        assert!(!said.contains(PLANTED), "{said}");
    }
}

#[test]
fn a_nixos_module_in_the_sidecars_place_is_sent_to_its_own() {
    let problems = Sidecar::load(fleet("{ config, ... }: { }").path()).unwrap_err();
    assert!(problems.0[0].help.contains("hosts/NAME/nixos/"));
}

#[test]
fn debug_output_holds_no_value() {
    let root = fleet(format!(r#"{{ x = "{PLANTED}"; y.command = "echo {PLANTED}"; }}"#));
    let sidecar = Sidecar::load(root.path()).unwrap();
    assert_eq!(format!("{:?}", sidecar.reveal("a", "y").unwrap()), "Secret(redacted)");
    assert!(!format!("{sidecar:?}").contains(PLANTED));
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn strings_are_read_as_real_nix_reads_them() {
    lab_with(&["--hosts", "0", "--nix"], |_| compare_strings_with_nix());
}

fn compare_strings_with_nix() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut string = |quote: &str, pieces: &[&str]| {
        let body: String = (0..random.usize(..12)).map(|_| pieces[random.usize(..pieces.len())]).collect();
        format!("{quote}{body}{quote}")
    };
    let plain = ["a", "é", " ", "\n", "\\n", "\\r", "\\t", "\\\\", "\\\"", "\\${", "$${x", "$ ", "\\q", "''"];
    let indented = [
        "a", "é", " ", "  ", "\n", "\n", "\n  ", "\t", "\\", "\"", "'a", "'''", "''${", "$${x", "''\\n", "''\\t",
        "''\\ ", "''\\q",
    ];
    let literals: Vec<_> =
        (0..3000).map(|n| if n < 500 { string("\"", &plain) } else { string("''", &indented) }).collect();
    let entries: String = literals.iter().enumerate().map(|(n, literal)| format!("s{n} = {literal};\n")).collect();
    let root = fleet(format!("{{\n{entries}}}"));

    let arguments = ["--store", "dummy://", "--eval", "--strict", "--json", "secrets.nix"];
    let nix = Command::new("nix-instantiate").args(arguments).current_dir(root.path()).output().unwrap();
    assert!(nix.status.success(), "{}", String::from_utf8_lossy(&nix.stderr));
    let expected: serde_json::Value = serde_json::from_slice(&nix.stdout).unwrap();
    let sidecar = Sidecar::load(root.path()).unwrap();
    for (n, literal) in literals.iter().enumerate() {
        let ours = sidecar.reveal("a", &format!("s{n}")).unwrap();
        assert_eq!(str::from_utf8(ours.expose()).ok(), expected[format!("s{n}")].as_str(), "{literal:?}");
    }
}
