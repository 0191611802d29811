//! Keeping secrets out of git: the guard, the scan of what is staged, and the hook under real `git commit`.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use honeyctl::secrets::{self, Installed, PRE_COMMIT};
use tempfile::TempDir;

use super::{PLANTED, put};

/// A repository with a fleet in a subfolder, and a PATH that holds only what the hook needs.
struct Repository {
    scratch: TempDir,
    top: PathBuf,
    fleet: PathBuf,
}

impl Repository {
    fn new() -> Self {
        let scratch = TempDir::new().unwrap();
        let (top, bin) = (scratch.path().join("top"), scratch.path().join("bin"));
        fs::create_dir(&bin).unwrap();
        for tool in ["git", "sed", "sh"] {
            let folders: Vec<_> = std::env::split_paths(&std::env::var_os("PATH").unwrap()).collect();
            symlink(folders.iter().map(|folder| folder.join(tool)).find(|path| path.exists()).unwrap(), bin.join(tool))
                .unwrap();
        }
        let repository = Self { fleet: top.join("my fleet"), top, scratch };
        repository.put("honeyctl.toml", "format = 1\n");
        repository.git(&["init", ".."]);
        repository
    }

    fn with_sidecar(sidecar: &str) -> Self {
        let repository = Self::new();
        repository.put("secrets.nix", sidecar);
        secrets::ignore(&repository.fleet).unwrap();
        repository
    }

    fn put(&self, name: &str, content: &str) {
        put(&self.fleet, name, content);
    }

    fn script(&self, path: &Path, body: &str) {
        put(&self.top, path.to_str().unwrap(), format!("#!/bin/sh\n{body}\n"));
        fs::set_permissions(self.top.join(path), Permissions::from_mode(0o755)).unwrap();
    }

    fn git_in(&self, folder: &Path, arguments: &[&str]) -> Output {
        let mut git = Command::new(self.scratch.path().join("bin/git"));
        git.env_clear()
            .env("PATH", self.scratch.path().join("bin"))
            .env("GIT_CONFIG_NOSYSTEM", "1")
            .current_dir(folder);
        git.args(["-c", "user.name=A", "-c", "user.email=a@example.org"]).args(arguments).output().unwrap()
    }

    fn git(&self, arguments: &[&str]) {
        let output = self.git_in(&self.fleet, arguments);
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }

    fn refused_commit(&self, folder: &Path, flags: &str) -> String {
        let output = self.git_in(folder, &["commit", "--allow-empty", flags, "message"]);
        assert!(!output.status.success());
        String::from_utf8(output.stderr).unwrap()
    }

    fn install(&self) -> Installed {
        secrets::install_pre_commit(&self.fleet, PRE_COMMIT).unwrap()
    }

    /// `FILE:LINE` of each finding, once everything is staged.
    fn scan(&self) -> Vec<String> {
        self.git(&["add", "--all", ".."]);
        let problems = secrets::scan_staged(&self.fleet).err().unwrap_or_default();
        assert!(!problems.to_string().contains(PLANTED));
        problems.0.iter().map(|problem| format!("{}:{}", problem.file, problem.line.unwrap_or(0))).collect()
    }
}

#[test]
fn outside_a_repository_there_is_nothing_to_guard() {
    let root = super::fleet("{ }");
    assert_eq!(secrets::guard(root.path()), Ok(()));
    assert_eq!(secrets::install_pre_commit(root.path(), PRE_COMMIT).unwrap(), Installed::NoRepository);
}

#[test]
fn every_file_of_secrets_must_be_ignored_and_the_advice_mends_it() {
    let repository = Repository::new();
    repository.put("secrets.nix", r#"{ a.file = "keys/[a]"; b.file = ../b.key; c.file = ./absent; }"#);
    for file in ["keys/[a]", "../b.key", "hosts/a/nixos/deep/secrets.nix", "modules/secrets.nix", "docs/secrets.nix"] {
        repository.put(file, "{ }");
    }
    let problems = secrets::guard(&repository.fleet).unwrap_err().0;
    let files: Vec<_> = problems.iter().map(|problem| &problem.file).collect();
    assert_eq!(files, ["../b.key", "hosts/a/nixos/deep/secrets.nix", "keys/[a]", "modules/secrets.nix", "secrets.nix"]);

    for problem in &problems {
        let (line, file) = problem.help.strip_prefix("add the line `").unwrap().split_once("` to ").unwrap();
        let present = fs::read_to_string(repository.fleet.join(file)).unwrap_or_default();
        repository.put(file, &format!("{present}{line}\n"));
    }
    assert_eq!(secrets::guard(&repository.fleet), Ok(()));
    repository.git(&["check-ignore", "keys/[a]"]);
}

#[test]
fn a_tracked_sidecar_is_refused_even_if_ignored_or_deleted() {
    let repository = Repository::with_sidecar("{ }");
    repository.git(&["add", "--force", "secrets.nix"]);
    assert!(secrets::guard(&repository.fleet).unwrap_err().0[0].help.contains("`git rm --cached -- secrets.nix`"));
    fs::remove_file(repository.fleet.join("secrets.nix")).unwrap();
    assert!(secrets::guard(&repository.fleet).is_err());
    repository.git(&["rm", "--cached", "--", "secrets.nix"]);
    assert_eq!(secrets::guard(&repository.fleet), Ok(()));
}

#[test]
fn the_target_of_a_linked_sidecar_must_be_ignored_too() {
    let repository = Repository::new();
    repository.put("real.nix", "{ }");
    symlink("real.nix", repository.fleet.join("secrets.nix")).unwrap();
    secrets::ignore(&repository.fleet).unwrap();
    assert_eq!(secrets::guard(&repository.fleet).unwrap_err().0[0].file, "real.nix");
}

#[test]
fn ignoring_keeps_what_is_there_and_adds_the_line_once() {
    for (before, after) in [
        ("result", "result\nsecrets.nix\n"),
        ("secrets.nix\r\nresult\r\n", "secrets.nix\r\nresult\r\n"),
        ("secrets.nix\n!secrets.nix\n", "secrets.nix\n!secrets.nix\nsecrets.nix\n"),
    ] {
        let root = TempDir::new().unwrap();
        put(root.path(), ".gitignore", before);
        secrets::ignore(root.path()).and_then(|()| secrets::ignore(root.path())).unwrap();
        assert_eq!(fs::read_to_string(root.path().join(".gitignore")).unwrap(), after);
    }
}

#[test]
fn a_staged_value_is_found_however_it_was_pasted() {
    let repository = Repository::with_sidecar(&format!(
        r#"{{ hosts.a.env = "A=1\nTOKEN={PLANTED}\n"; quote = "it\"s mine"; short = "hunter2"; key.file = ../../key; }}"#
    ));
    repository.put("../../key", "-----BEGIN KEY-----\nb3BlbnNzaC1rZXktdjEAAAAA\n-----END KEY-----\n");
    repository.put("../outside.txt", &format!("\n\ncurl -H 'Bearer {PLANTED}'"));
    repository.put("a.nix", r#"{ x = "it\"s mine"; }"#);
    repository.put("b.yaml", "key: |\n  -----BEGIN KEY-----\n  b3BlbnNzaC1rZXktdjEAAAAA\n");
    repository.put("c.bin", "\0/p:hunter2\0");
    assert_eq!(repository.scan(), ["a.nix:1", "b.yaml:3", "c.bin:1", "../outside.txt:3"]);
}

#[test]
fn chance_matches_and_the_examples_placeholders_pass() {
    let sidecar = secrets::EXAMPLE.replace("\n}", r#" pin = "1234"; word = "hunter"; run.command = "echo > ran"; }"#);
    let repository = Repository::with_sidecar(&sidecar);
    repository.put("secrets.example.nix", secrets::EXAMPLE);
    repository.put("notes.md", "port 1234, headhunters");
    assert_eq!(repository.scan(), [""; 0]);
    assert!(!repository.fleet.join("ran").exists());
}

#[test]
fn a_staged_sidecar_is_refused_but_its_removal_is_not() {
    let repository = Repository::with_sidecar("{ }");
    repository.git(&["add", "--force", "secrets.nix"]);
    assert_eq!(repository.scan(), ["secrets.nix:0"]);
    repository.git(&["commit", "-m", "leak"]);
    repository.git(&["rm", "--cached", "secrets.nix"]);
    assert_eq!(repository.scan(), [""; 0]);
}

#[test]
fn the_hook_calls_honeyctl_for_the_fleet_in_every_work_tree() {
    let repository = Repository::new();
    repository.git(&["add", "."]);
    repository.git(&["commit", "-m", "first"]);
    repository.git(&["worktree", "add", "../../second"]);
    let second = repository.scratch.path().join("second");
    secrets::install_pre_commit(&second.join("my fleet"), PRE_COMMIT).unwrap();
    repository.script(Path::new("../bin/honeyctl"), r#"printf '%s|' "${PWD##*/}" "$@" >&2; exit 2"#);
    assert_eq!(repository.refused_commit(&second, "-m"), "second|-C|./my fleet|hook|pre-commit|");
    assert_eq!(repository.refused_commit(&repository.fleet, "-m"), "top|-C|./my fleet|hook|pre-commit|");
}

#[test]
fn without_honeyctl_the_hook_says_so_and_refuses_a_sidecar_by_name() {
    let repository = Repository::with_sidecar("{ }");
    repository.install();
    repository.git(&["add", "."]);
    repository.git(&["commit", "-m", "fine"]);
    repository.git(&["add", "--force", "secrets.nix"]);
    let said = repository.refused_commit(&repository.fleet, "-m");
    assert!(said.contains("honeyctl is not on PATH") && said.contains("error: my fleet/secrets.nix: holds"), "{said}");
}

#[test]
fn an_earlier_hook_still_runs_however_often_ours_is_installed() {
    let repository = Repository::new();
    repository.script(Path::new(".git/hooks/pre-commit"), "echo earlier >&2; exit 1");
    assert!(matches!(repository.install(), Installed::Hook { changed: true, kept: Some(_), shared: false, .. }));
    assert!(matches!(repository.install(), Installed::Hook { changed: false, .. }));
    secrets::install_pre_commit(&repository.fleet, &format!("{PRE_COMMIT}# newer\n")).unwrap();
    assert_eq!(repository.refused_commit(&repository.fleet, "-m"), "earlier\n");

    repository.script(Path::new(".git/hooks/pre-commit"), "echo a third");
    assert!(secrets::install_pre_commit(&repository.fleet, PRE_COMMIT).is_err());
    assert!(
        fs::read_to_string(repository.top.join(".git/hooks/pre-commit.before-honeyctl")).unwrap().contains("earlier")
    );
}

#[test]
fn huskys_hook_keeps_its_name() {
    let repository = Repository::new();
    repository.git(&["config", "core.hooksPath", ".husky/_"]);
    repository.script(Path::new(".husky/_/pre-commit"), r#"echo "${0##*/}" >&2; exit 1"#);
    assert!(matches!(repository.install(), Installed::Hook { kept: Some(_), .. }));
    assert_eq!(repository.refused_commit(&repository.fleet, "-m"), "pre-commit\n");
}

#[test]
fn a_shared_hooks_folder_leaves_other_repositories_alone() {
    let (ours, other) = (Repository::new(), Repository::new());
    for repository in [&ours, &other] {
        repository.git(&["config", "core.hooksPath", ours.scratch.path().join("hooks").to_str().unwrap()]);
        repository.put("secrets.nix", "{ }");
        repository.git(&["add", "."]);
    }
    assert!(matches!(ours.install(), Installed::Hook { shared: true, .. }));
    assert!(ours.refused_commit(&ours.fleet, "-m").contains("holds secrets"));
    other.git(&["commit", "-m", "no fleet of ours"]);
}
