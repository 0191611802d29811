//! Refusing to work while git could pick up a file of secrets.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::io::{self, ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use walkdir::WalkDir;

use super::checkout::{Checkout, unreadable};
use super::{SIDECAR, Sidecar};
use crate::problem::{Problem, Problems};

/// Refuses a file of secrets that git tracks or does not ignore. Outside a repository there is nothing to refuse.
pub fn guard(fleet_root: &Path) -> Result<(), Problems> {
    let files = files_of_secrets(fleet_root);
    match Checkout::around(fleet_root).and_then(|found| found.map(|checkout| exposed(&checkout, &files)).transpose()) {
        Ok(problems) => problems.unwrap_or_default().or(()),
        Err(_) if files.is_empty() => Ok(()),
        Err(error) => Err(unreadable(error).into()),
    }
}

/// The modules of secrets among the Nix sources.
pub fn private_modules(root: &Path) -> Vec<PathBuf> {
    let hosts = root.join("hosts").read_dir().into_iter().flatten().flatten().map(|host| host.path().join("nixos"));
    let shipped = hosts.chain([root.join("modules")]).flat_map(WalkDir::new).flatten();
    let named = shipped.filter(|entry| entry.file_name() == SIDECAR).map(walkdir::DirEntry::into_path);
    named.filter(|path| !super::is_ordinary(path)).collect()
}

/// Those that exist.
fn files_of_secrets(root: &Path) -> Vec<PathBuf> {
    // A sidecar that does not load is reported by whoever needs it.
    let sidecar = Sidecar::load(root).unwrap_or_default();
    let own = super::name(root).map(|name| root.join(name));
    let files = private_modules(root).into_iter().chain(own).chain(sidecar.files().map(Path::to_owned));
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
