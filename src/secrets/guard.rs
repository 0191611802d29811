//! Refusing to work while git could pick up a file of secrets.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::io::{self, ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use git2::{ErrorCode, Repository, RepositoryOpenFlags};
use walkdir::WalkDir;

use super::{SIDECAR, Sidecar, is_shipped};
use crate::problem::{Problem, Problems};
use crate::quote;

/// The git repository around a fleet.
pub(super) struct Checkout {
    pub repository: Repository,
    /// The top of the work tree. Git's paths count from here.
    pub top: PathBuf,
    /// The fleet's root, from `top`.
    pub fleet: PathBuf,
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
        Ok(root.strip_prefix(&top).ok().map(Path::to_owned).map(|fleet| Self { repository, top, fleet }))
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
        path.ends_with(SIDECAR)
            && path.strip_prefix(&self.fleet).is_ok_and(|within| within == Path::new(SIDECAR) || is_shipped(within))
    }

    /// The remedy for a file of secrets that is in git's index.
    pub fn untrack(&self, path: &Path) -> String {
        let command = format!("git rm --cached -- {}", quote::shell(&self.shown(path)));
        let ignored = self.repository.is_path_ignored(path).unwrap_or(false);
        let ignore = if ignored { String::new() } else { format!(" and {}", self.ignore(path)) };
        format!("in the fleet's root, run `{command}`{ignore}; if it was ever pushed, change the secrets in it")
    }

    fn ignore(&self, path: &Path) -> String {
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

pub(super) fn unreadable(error: git2::Error) -> Problem {
    Problem::in_file(
        SIDECAR,
        format!("cannot tell whether git would pick up secrets: {}", error.message()),
        "see that `git status` works here; libgit2 reads no split or sparse index, reftable or SHA-256 repository",
    )
}

/// Refuses a file of secrets that git tracks or does not ignore. Outside a repository there is nothing to refuse.
pub fn guard(fleet_root: &Path) -> Result<(), Problems> {
    let files = files_of_secrets(fleet_root);
    match Checkout::around(fleet_root).and_then(|found| found.map(|checkout| exposed(&checkout, &files)).transpose()) {
        Ok(problems) => problems.unwrap_or_default().or(()),
        Err(_) if files.is_empty() => Ok(()),
        Err(error) => Err(unreadable(error).into()),
    }
}

/// Those that exist.
fn files_of_secrets(root: &Path) -> Vec<PathBuf> {
    let hosts = root.join("hosts").read_dir().into_iter().flatten().flatten().map(|host| host.path().join("nixos"));
    let shipped = hosts.chain([root.join("modules")]).flat_map(WalkDir::new).flatten();
    let modules = shipped.filter(|entry| entry.file_name() == SIDECAR).map(|entry| entry.path().to_owned());
    // A sidecar that does not load is reported by whoever needs it.
    let sidecar = Sidecar::load(root).unwrap_or_default();
    let files = modules.chain([root.join(SIDECAR)]).chain(sidecar.files().map(Path::to_owned));
    files.filter(|file| file.is_file()).collect()
}

fn exposed(checkout: &Checkout, files: &[PathBuf]) -> Result<Problems, git2::Error> {
    let mut untracked: BTreeSet<PathBuf> = files.iter().flat_map(|file| checkout.names(file)).collect();
    let mut problems = Problems::default();
    for entry in checkout.repository.index()?.iter() {
        let path = Path::new(OsStr::from_bytes(&entry.path));
        if untracked.remove(path) || checkout.is_sidecar(path) {
            problems.push(Problem::in_file(
                checkout.shown(path),
                "holds secrets, and git tracks it",
                checkout.untrack(path),
            ));
        }
    }
    for path in untracked {
        if !checkout.repository.is_path_ignored(&path)? {
            let message = "holds secrets, and git does not ignore it";
            problems.push(Problem::in_file(checkout.shown(&path), message, checkout.ignore(&path)));
        }
    }
    Ok(problems)
}

/// Makes sure that the fleet's .gitignore ignores every `secrets.nix`, and keeps what is there.
pub fn ignore(fleet_root: &Path) -> io::Result<()> {
    let path = fleet_root.join(".gitignore");
    let present = match std::fs::read(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
        other => other?,
    };
    // The last rule wins, so a later `!secrets.nix` undoes the line.
    let text = String::from_utf8_lossy(&present);
    let mut rules = text.lines().map(str::trim_end);
    if rules.rfind(|rule| *rule == SIDECAR || rule.starts_with('!') && rule.ends_with(SIDECAR)) == Some(SIDECAR) {
        return Ok(());
    }
    let gap = if present.is_empty() || present.ends_with(b"\n") { "" } else { "\n" };
    std::fs::File::options().append(true).create(true).open(path)?.write_all(format!("{gap}{SIDECAR}\n").as_bytes())
}
