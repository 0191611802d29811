//! Questions to local repositories, a site's or the fleet's, and the git commands that write to them.

use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail};
use git2::{Oid, Repository};

pub struct Source {
    repository: Repository,
    /// The site's folder within the repository; empty for all of it.
    pub folder: String,
}

impl Source {
    pub fn open(path: &Path) -> Result<Self, git2::Error> {
        let path = path.canonicalize().map_err(|error| git2::Error::from_str(&error.to_string()))?;
        let repository = Repository::discover(&path)?;
        let top = repository.workdir().and_then(|top| top.canonicalize().ok());
        let folder = top.and_then(|top| Some(path.strip_prefix(top).ok()?.to_string_lossy().into_owned()));
        Ok(Self { repository, folder: folder.unwrap_or_default() })
    }

    /// The site's files in `commit`.
    pub fn tree(&self, commit: Oid) -> Option<git2::Tree<'_>> {
        let whole = self.repository.find_commit(commit).ok()?.tree().ok()?;
        if self.folder.is_empty() {
            return Some(whole);
        }
        self.repository.find_tree(whole.get_path(Path::new(&self.folder)).ok()?.id()).ok()
    }

    pub fn tip(&self, branch: &str) -> Option<Oid> {
        self.repository.refname_to_id(&format!("refs/heads/{branch}")).ok()
    }

    pub fn file(&self, commit: Oid, name: &str) -> Option<Vec<u8>> {
        let id = self.tree(commit)?.get_name(name)?.id();
        Some(self.repository.find_blob(id).ok()?.content().to_vec())
    }

    /// `commit`, if this repository has it.
    pub fn known(&self, commit: &str) -> Option<Oid> {
        Some(self.repository.find_commit(Oid::from_str(commit).ok()?).ok()?.id())
    }

    /// Short id and subject of each commit that `new` has and `old` lacks, newest first.
    pub fn between(&self, old: Option<Oid>, new: Oid) -> Vec<String> {
        let walk = || -> Result<_, git2::Error> {
            let mut walk = self.repository.revwalk()?;
            walk.push(new)?;
            old.map_or(Ok(()), |old| walk.hide(old))?;
            Ok(walk)
        };
        let line = |id: Oid| {
            let commit = self.repository.find_commit(id).ok()?;
            Some(format!("{id:.7} {}", String::from_utf8_lossy(commit.summary_bytes()?)))
        };
        walk().into_iter().flatten().flatten().filter_map(line).collect()
    }

    /// Whether the two commits differ in nothing but `name`.
    pub fn same_but_for(&self, a: Oid, b: Oid, name: &str) -> bool {
        let entries = |id| {
            let tree = self.tree(id)?;
            let others = tree.iter().filter(|entry| entry.name_bytes() != name.as_bytes());
            Some(others.map(|entry| (entry.name_bytes().to_vec(), entry.id(), entry.filemode())).collect::<Vec<_>>())
        };
        entries(a).is_some_and(|first| Some(first) == entries(b))
    }

    /// How many files are changed or new and not committed.
    pub fn uncommitted(&self) -> usize {
        let mut options = git2::StatusOptions::new();
        options.include_untracked(true).exclude_submodules(true);
        if !self.folder.is_empty() {
            options.pathspec(&self.folder);
        }
        self.repository.statuses(Some(&mut options)).map_or(0, |statuses| statuses.len())
    }

    pub fn checked_out(&self) -> Option<String> {
        let head = self.repository.find_reference("HEAD").ok()?;
        Some(String::from_utf8_lossy(head.symbolic_target_bytes()?).trim_start_matches("refs/heads/").to_owned())
    }
}

/// The commit of the repository around `dir`, with `+` if tracked files differ from it.
pub fn describe(dir: &Path) -> Option<String> {
    let repository = Repository::discover(dir).ok()?;
    let head = repository.head().ok()?.target()?;
    let dirty = repository
        .statuses(Some(git2::StatusOptions::new().include_untracked(false)))
        .is_ok_and(|statuses| !statuses.is_empty());
    Some(format!("{head:.7}{}", if dirty { "+" } else { "" }))
}

fn command(dir: &Path) -> Command {
    let mut git = Command::new("git");
    git.arg("-C").arg(dir).stdin(Stdio::null());
    for name in ["GIT_DIR", "GIT_WORK_TREE", "GIT_INDEX_FILE"] {
        git.env_remove(name);
    }
    git
}

/// Runs git in `dir`, and gives what it printed.
pub fn run(dir: &Path, arguments: &[&str]) -> Result<String> {
    let output = command(dir).args(arguments).output().context("git cannot be run: install it")?;
    if !output.status.success() {
        bail!(
            "git {} failed in {}: {}",
            arguments.join(" "),
            dir.display(),
            String::from_utf8_lossy(&output.stderr).trim()
        );
    }
    Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

/// Writes to `file` what a push of `new` would send to a repository that has `old`.
pub fn pack(dir: &Path, old: Option<Oid>, new: Oid, file: &Path) -> Result<()> {
    if Source::open(dir)?.repository.is_shallow() {
        bail!("{} is a shallow clone, which cannot be pushed\nhelp: run git fetch --unshallow there", dir.display());
    }
    let mut revisions = tempfile::tempfile()?;
    let hidden = old.map(|old| format!("^{old}\n")).unwrap_or_default();
    std::io::Write::write_all(&mut revisions, format!("{new}\n{hidden}").as_bytes())?;
    std::io::Seek::rewind(&mut revisions)?;
    let mut git = command(dir);
    git.args(["pack-objects", "--revs", "--thin", "--delta-base-offset", "--stdout", "-q"]);
    let output =
        git.stdin(revisions).stdout(std::fs::File::create(file)?).output().context("git cannot be run: install it")?;
    if !output.status.success() {
        bail!("git cannot pack {}: {}", dir.display(), String::from_utf8_lossy(&output.stderr).trim());
    }
    Ok(())
}
