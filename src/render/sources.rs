//! Reading the user's folders for shipping, with their Nix parsed on the way.

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use super::Renderer;
use crate::nix::Outline;
use crate::problem::Problem;
use crate::secrets::{self, is_secret_module};
use crate::tree::{File, Tree, shipped_mode};
use crate::{nix, text};

/// What hosts share is read once.
#[derive(Default)]
pub struct Cache {
    modules: Option<Tree>,
    pub flakes: HashMap<PathBuf, Rc<super::flake::Source>>,
    pub names_systems: Option<bool>,
    pub shipped_otherwise: Option<Vec<PathBuf>>,
    /// By the text of each Nix file that was read and found sound.
    outlines: HashMap<Vec<u8>, Outline>,
    /// By its place, what is wrong with each of the others.
    broken: HashMap<PathBuf, Problem>,
}

impl Cache {
    pub fn outline(&self, file: &File) -> Option<&Outline> {
        let File::Bytes(bytes, _) = file else { return None };
        self.outlines.get(&**bytes)
    }
}

/// Whether a shipped file is a module of secrets, and no ordinary Nix of that name.
pub fn is_private_module(path: &str, file: &File) -> bool {
    is_secret_module(path) && matches!(file, File::Bytes(_, mode) | File::Disk(_, mode) if mode & 4 == 0)
}

/// The `entries`, and all that the relative paths in them lead to, file by file.
pub fn reached<O: std::borrow::Borrow<Outline>>(
    entries: impl IntoIterator<Item = String>,
    outline: impl Fn(&str) -> Option<O>,
) -> BTreeSet<String> {
    let (mut queue, mut seen) = (Vec::from_iter(entries), BTreeSet::new());
    while let Some(path) = queue.pop() {
        let file = if path.ends_with(".nix") {
            path
        } else {
            Path::new(&path).join("default.nix").to_string_lossy().into_owned()
        };
        let Some(found) = seen.insert(file.clone()).then(|| outline(&file)).flatten() else { continue };
        let targets = found.borrow().paths.iter().filter_map(|(_, path)| nix::resolve(Path::new(&file), path));
        queue.extend(targets.map(|target| target.to_string_lossy().into_owned()));
    }
    seen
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
    /// A folder of Nix as a channel's system ships it, with links followed; empty if there is none.
    pub(super) fn nix_folder(&mut self, dir: &Path) -> Tree {
        if !dir.is_dir() {
            return Tree::default();
        }
        let secret = self.fleet.secret_files();
        let walked = walk(dir, true, |path| {
            is_tooling(path) || dir.join(path).canonicalize().is_ok_and(|file| secret.contains(&file))
        });
        let unreadable = |why| Problem::in_file(self.fleet.shown(dir), why, "mend or remove that file");
        let mut tree = self.problems.keep(walked.map_err(unreadable)).unwrap_or_default();
        self.parse_nix(&mut tree, dir, true);
        tree
    }

    /// Reads the Nix files of `tree`, which lies at `dir`. With `mend`, they get the encoding that Nix wants.
    pub(super) fn parse_nix(&mut self, tree: &mut Tree, dir: &Path, mend: bool) {
        for (path, file) in tree.0.iter_mut().filter(|(path, _)| path.ends_with(".nix")) {
            let (File::Disk(_, mode), place) = (&*file, dir.join(path)) else { continue };
            let mode = match is_secret_module(path) {
                true if secrets::is_ordinary(&place) => 0o644,
                true => 0o600,
                false => *mode,
            };
            let shown = self.fleet.shown(&place);
            let parsed = text::read(&place, &shown).and_then(|text| {
                let bytes =
                    if mend { text.clone().into_bytes() } else { file.bytes().unwrap_or_default().into_owned() };
                *file = File::Bytes(bytes.clone().into(), mode);
                if let Entry::Vacant(unknown) = self.sources.outlines.entry(bytes) {
                    unknown.insert(nix::outline(&text, &shown)?);
                }
                Ok(())
            });
            self.sources.broken.extend(parsed.err().map(|problem| (place, problem)));
        }
    }

    /// A mistake in a file that `entries` lead to stops a deploy here. One in any other is for Nix to find, if it
    /// ever reads that file. Gives the files that they lead to.
    pub(super) fn check_syntax(
        &mut self,
        tree: &Tree,
        dir: &Path,
        entries: impl IntoIterator<Item = String>,
    ) -> BTreeSet<String> {
        let reached = reached(entries, |path| self.sources.outline(tree.0.get(path)?));
        for (path, problem) in tree.0.keys().filter_map(|path| Some((path, self.sources.broken.get(&dir.join(path))?)))
        {
            if reached.contains(path) { &mut self.problems.0 } else { &mut self.warnings }.push(problem.clone());
        }
        reached
    }

    pub(super) fn shared_modules(&mut self) -> Tree {
        let tree = self.sources.modules.take().unwrap_or_else(|| self.nix_folder(&self.fleet.root.join("modules")));
        self.sources.modules.insert(tree).clone()
    }
}
