//! The git repository around a fleet, and the names that git has for the fleet's files.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use git2::{ErrorCode, Repository, RepositoryOpenFlags};

use super::{SIDECAR, is_shipped};
use crate::problem::Problem;
use crate::quote;

pub struct Checkout {
    pub repository: Repository,
    /// The top of the work tree. Git's paths count from here.
    pub top: PathBuf,
    /// The fleet's root, from `top`.
    pub fleet: PathBuf,
    /// Its file there.
    pub sidecar: Option<String>,
}

impl Checkout {
    pub fn around(fleet_root: &Path) -> Result<Option<Self>, git2::Error> {
        let real = |path: &Path| path.canonicalize().unwrap_or_else(|_| path.to_owned());
        let root = real(fleet_root);
        let repository = match Repository::open_ext(&root, RepositoryOpenFlags::CROSS_FS, [""; 0]) {
            Err(error) if error.code() == ErrorCode::NotFound => return Ok(None),
            other => other?,
        };
        let Some(top) = repository.workdir().map(real) else { return Ok(None) };
        Ok(root.strip_prefix(&top).ok().map(Path::to_owned).map(|fleet| Self {
            repository,
            top,
            fleet,
            sidecar: super::name(&root),
        }))
    }

    /// One of git's paths as seen from the fleet's root.
    pub fn shown(&self, path: &Path) -> String {
        let shared = self.fleet.iter().zip(path).take_while(|(a, b)| a == b).count();
        let up = self.fleet.iter().skip(shared).map(|_| OsStr::new(".."));
        up.chain(path.iter().skip(shared)).collect::<PathBuf>().display().to_string()
    }

    /// Git's names for a file: its own and, if it is a link, its target's, as far as they lie in the work tree.
    pub fn names(&self, file: &Path) -> Vec<PathBuf> {
        let own = file.parent().and_then(|folder| Some(folder.canonicalize().ok()?.join(file.file_name()?)));
        let both = own.into_iter().chain(file.canonicalize().ok());
        both.filter_map(|path| Some(path.strip_prefix(&self.top).ok()?.to_owned())).collect()
    }

    /// Whether one of git's paths is the sidecar, or a NixOS module of the same name.
    pub fn is_sidecar(&self, path: &Path) -> bool {
        let Ok(within) = path.strip_prefix(&self.fleet) else { return false };
        if within.iter().count() == 1 {
            return self.sidecar.as_deref().map(Path::new) == Some(within);
        }
        path.ends_with(SIDECAR) && is_shipped(within) && !super::is_ordinary(&self.top.join(path))
    }

    /// The remedy for a file of secrets that is in git's index.
    pub fn untrack(&self, path: &Path) -> String {
        let command = format!("git rm --cached -- {}", quote::shell(&self.shown(path)));
        let ignored = self.repository.is_path_ignored(path).unwrap_or(false);
        let ignore = if ignored { String::new() } else { format!(" and {}", self.ignore(path)) };
        let other = if path == self.fleet.join(SIDECAR) && self.sidecar.as_deref() == Some(SIDECAR) {
            ". If it is ordinary Nix, such as agenix's rules, keep it and put sidecar = \"other.nix\" in honeyctl.toml"
        } else {
            ""
        };
        format!("in the fleet's root, run `{command}`{ignore}; if it was ever pushed, change the secrets in it{other}")
    }

    /// The remedy for one that git does not ignore.
    pub fn ignore(&self, path: &Path) -> String {
        let literal = |path: &Path| {
            let escape = |c| "\\*?[".contains(c).then_some('\\').into_iter().chain([c]);
            path.to_string_lossy().chars().flat_map(escape).collect::<String>()
        };
        match path.strip_prefix(&self.fleet) {
            Ok(_) if path.ends_with(SIDECAR) => format!("add the line `{SIDECAR}` to .gitignore"),
            Ok(within) => format!("add the line `/{}` to .gitignore", literal(within)),
            Err(_) => format!("add the line `/{}` to {}", literal(path), self.shown(Path::new(".gitignore"))),
        }
    }
}

pub fn unreadable(error: git2::Error) -> Problem {
    Problem::in_file(
        SIDECAR,
        format!("cannot tell whether git would pick up secrets: {}", error.message()),
        "see that `git status` works here; libgit2 reads no split or sparse index, reftable or SHA-256 repository",
    )
}
