//! A flake's source as Nix sees it: the files that git tracks, links as links, and the commit that they come from.

use std::path::{Path, PathBuf};

use git2::{FileMode, Index, ObjectType, Oid, Repository};

use super::sources;
use crate::tree::{File, Tree, shipped_mode};

pub struct Tracked {
    repository: Repository,
    /// The top of the work tree.
    pub top: PathBuf,
}

/// What Nix tells a flake of its own commit.
#[derive(Debug, Clone)]
pub struct Revision {
    pub commit: Oid,
    /// Whether tracked files differ from that commit.
    pub dirty: bool,
    pub time: i64,
    /// How many commits lead up to it; a shallow clone cannot know.
    pub count: Option<usize>,
}

impl Revision {
    /// For the query of a `path:` flake, which has no way to say that it is dirty.
    pub fn query(&self) -> Vec<String> {
        let clean =
            [format!("rev={}", self.commit)].into_iter().chain(self.count.map(|count| format!("revCount={count}")));
        clean.filter(|_| !self.dirty).chain([format!("lastModified={}", self.time)]).collect()
    }

    /// As `self.lastModifiedDate`.
    pub fn date(&self) -> String {
        jiff::Timestamp::from_second(self.time).unwrap_or_default().strftime("%Y%m%d%H%M%S").to_string()
    }
}

impl Tracked {
    pub fn around(dir: &Path) -> Option<Self> {
        let repository = Repository::discover(dir).ok()?;
        Some(Self { top: repository.workdir()?.canonicalize().ok()?, repository })
    }

    pub fn revision(&self) -> Option<Revision> {
        let head = self.repository.head().ok()?.peel_to_commit().ok()?;
        let changes = self
            .repository
            .statuses(Some(git2::StatusOptions::new().include_untracked(false).exclude_submodules(true)));
        let mut walk = self.repository.revwalk().ok()?;
        walk.push(head.id()).ok()?;
        Some(Revision {
            commit: head.id(),
            dirty: !changes.ok()?.is_empty(),
            time: head.time().seconds(),
            count: (!self.repository.is_shallow()).then(|| walk.count()),
        })
    }

    /// By their paths from the top.
    pub fn files(&self, submodules: bool) -> Result<Tree, String> {
        let mut tree = Tree::default();
        for entry in self.repository.index().map_err(|error| error.message().to_owned())?.iter() {
            let path = String::from_utf8(entry.path).map_err(|_| "the name of a tracked file is not UTF-8")?;
            let full = self.top.join(&path);
            // A file that has been deleted is gone for Nix too.
            let Ok(metadata) = full.symlink_metadata() else { continue };
            if entry.mode == u32::from(FileMode::Commit) {
                let inner = Self::around(&full).filter(|inner| submodules && inner.top == full);
                tree.graft(&path, &inner.map(|inner| inner.files(true)).transpose()?.unwrap_or_default());
            } else if metadata.is_symlink() {
                let target = full.read_link().map_err(|error| error.to_string())?;
                tree.add(path, File::Link(target.to_string_lossy().into_owned()));
            } else if metadata.is_file() {
                tree.add(path, File::Disk(full, shipped_mode(&metadata)));
            }
        }
        Ok(tree)
    }

    /// The files within `dir` that git neither tracks nor ignores.
    pub fn untracked(&self, dir: &Path) -> Vec<PathBuf> {
        let mut options = git2::StatusOptions::new();
        options.include_untracked(true).recurse_untracked_dirs(true).exclude_submodules(true);
        let statuses = self.repository.statuses(Some(&mut options));
        let new = statuses.iter().flat_map(|statuses| statuses.iter()).filter(|entry| entry.status().is_wt_new());
        new.map(|entry| self.top.join(&*String::from_utf8_lossy(entry.path_bytes())))
            .filter(|path| path.starts_with(dir))
            .collect()
    }

    /// How another machine's Nix gets this very source from `tree`, which holds its files: the scheme and query of a
    /// flake reference. Only a repository can tell Nix of a dirty tree, so `tree` then gets the least that is one.
    pub fn stand_in(&self, tree: &mut Tree) -> Result<(&'static str, Vec<String>), String> {
        match self.revision() {
            Some(revision) if revision.dirty => {
                tree.graft(".git", &self.bare_bones(revision.commit).map_err(|error| error.to_string())?);
                Ok(("git+file://", Vec::new()))
            }
            revision => Ok(("path:", revision.map(|revision| revision.query()).unwrap_or_default())),
        }
    }

    /// A `.git` with the index, `commit` and its folders, and with no file's content and no history.
    fn bare_bones(&self, commit: Oid) -> anyhow::Result<Tree> {
        let scratch = crate::disk::private_dir(std::env::temp_dir())?;
        let copy = Repository::init_opts(scratch.path(), git2::RepositoryInitOptions::new().external_template(false))?;
        let (from, to, top) = (self.repository.odb()?, copy.odb()?, self.repository.find_commit(commit)?.tree()?);
        let mut objects = vec![commit, top.id()];
        top.walk(git2::TreeWalkMode::PreOrder, |_, entry| {
            objects.extend((entry.kind() == Some(ObjectType::Tree)).then(|| entry.id()));
            git2::TreeWalkResult::Ok
        })?;
        for id in objects {
            let object = from.read(id)?;
            to.write(object.kind(), object.data())?;
        }
        let mut index = Index::open(&copy.path().join("index"))?;
        self.repository.index()?.iter().try_for_each(|entry| index.add(&entry))?;
        index.write()?;

        let mut tree = Tree::default();
        for (path, file) in sources::walk(copy.path(), false, |_| false).map_err(anyhow::Error::msg)?.0 {
            tree.add(path, File::text(file.bytes()?));
        }
        tree.add("HEAD", File::text("ref: refs/heads/main\n"));
        ["refs/heads/main", "shallow"].into_iter().for_each(|name| tree.add(name, File::text(format!("{commit}\n"))));
        Ok(tree)
    }
}

/// The reference of the flake in `dir` of `root`, which is a folder of the stage.
pub fn reference(scheme: &str, root: &str, dir: &str, mut query: Vec<String>) -> String {
    let dir =
        percent_encoding::utf8_percent_encode(dir, percent_encoding::NON_ALPHANUMERIC).to_string().replace("%2F", "/");
    query.extend((!dir.is_empty()).then(|| format!("dir={dir}")));
    format!("{scheme}@stage@/{root}{}{}", if query.is_empty() { "" } else { "?" }, query.join("&"))
}
