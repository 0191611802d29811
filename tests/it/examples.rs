//! The example fleet at the top of the repository, as a fresh clone has it.

use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

pub const CHECKOUT: &str = env!("CARGO_MANIFEST_DIR");

/// What a command that must succeed printed on stdout and on stderr.
#[track_caller]
pub fn run(command: &mut Command) -> (String, String) {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    assert!(output.status.success(), "{command:?}\n{stdout}\n{stderr}");
    (stdout, stderr)
}

pub fn hosts() -> Vec<String> {
    let folders = std::fs::read_dir(Path::new(CHECKOUT).join("hosts")).unwrap();
    folders.map(|folder| folder.unwrap().file_name().into_string().unwrap()).collect()
}

/// The working tree's fleet, committed to a main of its own: the checkout may be on another branch, or have a sidecar.
pub struct Examples(TempDir);

impl Examples {
    pub fn copy() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let script = r#"
            unset "${!GIT_@}"
            export GIT_CONFIG_GLOBAL=/dev/null
            cp -R "$0"/{.gitignore,flake.nix,honeyctl.toml,hooks,hosts,modules,templates} .
            git init --quiet --initial-branch main
            git add --all
            git -c user.name=Test -c user.email=test@example.org commit --quiet --message 'Copy the examples'
        "#;
        run(Command::new("bash").args(["-ec", script, CHECKOUT]).current_dir(&folder));
        Self(folder)
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    #[track_caller]
    pub fn honeyctl(&self, args: &[&str]) -> (String, String) {
        run(Command::new(env!("CARGO_BIN_EXE_honeyctl")).args(args).current_dir(self.path()))
    }

    #[track_caller]
    pub fn render(&self, host: &str) -> PathBuf {
        let out = format!("rendered/{host}");
        self.honeyctl(&["render", host, "--out", &out]);
        self.path().join(out)
    }
}

#[test]
fn every_example_checks_and_renders_with_no_sidecar() {
    let examples = Examples::copy();
    examples.honeyctl(&["check"]);
    for host in hosts() {
        let nixos = examples.render(&host).join("nixos");
        assert!(nixos.join("configuration.nix").is_file());
        assert!(!nixos.join("flake.nix").exists(), "the project's own flake was taken for {host}'s");
    }
}

#[test]
fn the_example_sidecar_has_every_secret_that_the_examples_name() {
    let examples = Examples::copy();
    assert!(examples.honeyctl(&["check"]).1.contains("which is missing"));
    std::fs::write(examples.path().join("secrets.nix"), honeyctl::secrets::EXAMPLE).unwrap();
    let (_, warnings) = examples.honeyctl(&["check"]);
    assert!(!warnings.contains("which is missing"), "{warnings}");
}
