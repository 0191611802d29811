//! Reading the user's folders for shipping, with their Nix parsed on the way.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use super::Renderer;
use crate::nix::Outline;
use crate::problem::Problem;
use crate::secrets::{self, is_secret_module};
use crate::tree::{File, Tree, shipped_mode};
use crate::{nix, text};

/// What hosts share is read once.
#[derive(Default)]
pub struct Cache {
    folders: HashMap<PathBuf, Tree>,
    /// By the text of each Nix file that was read and found sound.
    outlines: HashMap<String, Outline>,
    repository: Option<Option<git2::Repository>>,
}

impl Cache {
    pub fn outline(&self, file: &File) -> Option<&Outline> {
        let File::Bytes(bytes, _) = file else { return None };
        self.outlines.get(str::from_utf8(bytes).ok()?)
    }

    pub fn has(&self, dir: &Path) -> bool {
        self.folders.contains_key(dir)
    }
}

/// The files below `dir` that `skip` lets through. With `follow`, a link stands for what it leads to.
pub fn walk(dir: &Path, follow: bool, skip: impl Fn(&str) -> bool) -> Result<Tree, String> {
    let relative = |path: &Path| path.strip_prefix(dir).unwrap_or(path).to_string_lossy().into_owned();
    let is_result = |entry: &walkdir::DirEntry| {
        follow && entry.path_is_symlink() && entry.file_name().to_string_lossy().starts_with("result")
    };
    let entries = walkdir::WalkDir::new(dir).follow_links(follow).min_depth(1).into_iter();
    let mut tree = Tree::default();
    for entry in entries.filter_entry(|entry| !is_result(entry) && !skip(&relative(entry.path()))) {
        let entry = match entry {
            Ok(entry) => entry,
            // Links to nothing: an editor's lock, or a build that has been collected.
            Err(error) if error.path().is_some_and(|path| path.is_symlink() && !path.exists()) => continue,
            Err(error) => return Err(error.to_string()),
        };
        let path = entry.path();
        if path.to_str().is_none() {
            return Err(format!("the name of {} is not UTF-8", path.display()));
        } else if entry.file_type().is_symlink() {
            let target = std::fs::read_link(path).map_err(|error| error.to_string())?;
            tree.add(relative(path), File::Link(target.to_string_lossy().into_owned()));
        } else if entry.file_type().is_file() {
            let metadata = path.metadata().map_err(|error| error.to_string())?;
            tree.add(relative(path), File::Disk(path.to_owned(), shipped_mode(&metadata)));
        }
    }
    Ok(tree)
}

pub fn is_tooling(path: &str) -> bool {
    matches!(path.rsplit('/').next(), Some(".git" | ".direnv" | ".DS_Store"))
}

impl Renderer<'_> {
    /// A folder of Nix as it is shipped; empty if there is none.
    pub(super) fn nix_folder(&mut self, dir: &Path, skip: impl Fn(&str) -> bool) -> Tree {
        if !dir.is_dir() {
            return Tree::default();
        }
        let walked = walk(dir, true, |path| is_tooling(path) || skip(path));
        let unreadable = |why| Problem::in_file(self.fleet.shown(dir), why, "mend or remove that file");
        let mut tree = self.problems.keep(walked.map_err(unreadable)).unwrap_or_default();
        for (path, file) in tree.0.iter_mut().filter(|(path, _)| path.ends_with(".nix")) {
            let (File::Disk(_, mode), shown) = (&*file, self.fleet.shown(&dir.join(path))) else { continue };
            let mode = if is_secret_module(path) { 0o600 } else { *mode };
            let Some(text) = self.problems.keep(text::read(&dir.join(path), &shown)) else { continue };
            if !self.sources.outlines.contains_key(&text)
                && let Some(outline) = self.problems.keep(nix::outline(&text, &shown))
            {
                self.sources.outlines.insert(text.clone(), outline);
            }
            *file = File::Bytes(text.into_bytes().into(), mode);
        }
        tree
    }

    pub(super) fn shared_modules(&mut self) -> Tree {
        let dir = self.fleet.root.join("modules");
        if !self.sources.folders.contains_key(&dir) {
            let tree = self.nix_folder(&dir, |_| false);
            self.sources.folders.insert(dir.clone(), tree);
        }
        self.sources.folders.get(&dir).cloned().unwrap_or_default()
    }

    /// A flake's folder as Nix would see it: in a git repository, only what git tracks. Never a secrets.nix,
    /// since Nix copies the whole folder into its store.
    pub(super) fn flake_folder(&mut self, dir: &Path, not_system: impl Fn(&Path) -> bool) -> Tree {
        if let Some(tree) = self.sources.folders.get(dir) {
            return tree.clone();
        }
        let repository =
            self.sources.repository.take().unwrap_or_else(|| git2::Repository::discover(&self.fleet.root).ok());
        let git = repository.as_ref().and_then(|repository| {
            Some((repository, repository.index().ok()?, repository.workdir()?.canonicalize().ok()?))
        });
        let unseen = std::cell::RefCell::new(Vec::new());
        let tree = self.nix_folder(dir, |path| {
            let full = dir.join(path);
            if not_system(&full) {
                return true;
            }
            if is_secret_module(path) {
                unseen.borrow_mut().push((full, secrets::NOT_FOR_FLAKES, secrets::DECLARE_INSTEAD));
                return true;
            }
            let Some((repository, index, top)) = &git else { return false };
            let within = full.strip_prefix(top).unwrap_or(&full);
            // A tracked link or submodule brings along what is below it.
            let tracked =
                within.ancestors().any(|path| !path.as_os_str().is_empty() && index.get_path(path, 0).is_some());
            let ignored = || repository.is_path_ignored(within).unwrap_or(false);
            if full.is_dir() {
                return !tracked && index.find_prefix(format!("{}/", within.display())).is_err() && ignored();
            }
            let is_lock = path == "flake.lock";
            if !tracked && !is_lock && !ignored() {
                unseen.borrow_mut().push((
                    full,
                    "is not tracked by git, so the flake cannot see it",
                    "git add it, or ignore it",
                ));
            }
            !tracked && !is_lock
        });
        for (path, message, help) in unseen.take() {
            let problem = Problem::in_file(self.fleet.shown(&path), message, help);
            if path == dir.join("flake.nix") { self.problems.push(problem) } else { self.warnings.push(problem) }
        }
        drop(git);
        self.sources.repository = Some(repository);
        self.sources.folders.insert(dir.to_owned(), tree.clone());
        tree
    }
}
