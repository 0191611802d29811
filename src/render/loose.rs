//! Nix that is no flake, for another machine to evaluate. Nix reads such files whether or not git tracks them.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use super::external::SOURCE;
use super::sources;
use super::tracked::Tracked;
use crate::nix;
use crate::tree::{File, Tree, shipped_mode};

/// Among the sources, this folder stands for the workstation's `/`, so that relative paths hold between any two files.
const ROOT: &str = "files";

fn staged(path: &Path) -> String {
    format!("{SOURCE}/{ROOT}{}", path.display())
}

/// Adds to `tree` what Nix may read from `entry`, a canonical path, and gives that one's place in the stage.
pub fn ship(entry: &Path, tree: &mut Tree) -> Result<String, String> {
    let folder = if entry.is_dir() { entry } else { entry.parent().unwrap_or(entry) };
    // Such a folder holds much that has nothing to do with a file in it.
    let is_wide =
        |dir: &Path| dir.iter().count() <= 2 || std::env::home_dir().is_some_and(|home| home.starts_with(dir));
    // A computed path may lead to any file nearby.
    match Tracked::around(folder).filter(|git| !is_wide(&git.top)) {
        Some(git) => {
            tree.graft(&staged(&git.top), &git.files(true)?);
            git.untracked(&git.top).iter().try_for_each(|path| add(path, tree))?;
        }
        None if is_wide(folder) => {}
        None => add(folder, tree)?,
    }
    follow(entry, tree)?;
    Ok(format!("@stage@/{}", staged(entry)))
}

fn add(path: &Path, tree: &mut Tree) -> Result<(), String> {
    let unreadable = |error: std::io::Error| format!("{}: {error}", path.display());
    let metadata = path.symlink_metadata().map_err(unreadable)?;
    if metadata.is_dir() {
        tree.graft(&staged(&PathBuf::from_iter(path)), &sources::walk(path, false, sources::is_tooling)?);
    } else if metadata.is_symlink() {
        tree.add(staged(path), File::Link(path.read_link().map_err(unreadable)?.to_string_lossy().into_owned()));
    } else if metadata.is_file() {
        tree.add(staged(path), File::Disk(path.to_owned(), shipped_mode(&metadata)));
    }
    Ok(())
}

/// Adds what the relative paths in `entry` lead to, file by file, be it ignored, further up or behind a link.
fn follow(entry: &Path, tree: &mut Tree) -> Result<(), String> {
    let (mut queue, mut seen) = (vec![entry.to_owned()], HashSet::new());
    while let Some(named) = queue.pop() {
        let Some(path) = named.canonicalize().ok().filter(|_| seen.insert(named.clone())) else { continue };
        let inside = format!("{}/", staged(&path));
        if tree.0.range(inside.clone()..).next().is_none_or(|(next, _)| !next.starts_with(&inside)) {
            add(&path, tree)?;
        }
        if let Some(link) = named.ancestors().filter(|part| part.is_symlink()).last() {
            let target = link.canonicalize().map_err(|error| error.to_string())?;
            // An absolute link would lead to the other machine's own file.
            if !tree.0.contains_key(&staged(link)) || link.read_link().is_ok_and(|to| to.is_absolute()) {
                let up = "../".repeat(link.iter().count());
                tree.add(staged(link), File::Link(format!("{up}{}", staged(&target))));
            }
            queue.extend(named.strip_prefix(link).map(|rest| PathBuf::from_iter(&target.join(rest))));
        } else if path.is_dir() {
            queue.push(path.join("default.nix"));
        } else if path == entry || path.extension().is_some_and(|extension| extension == "nix") {
            let outline = nix::outline(&std::fs::read_to_string(&path).unwrap_or_default(), "").unwrap_or_default();
            queue.extend(outline.paths.iter().filter_map(|(_, target)| nix::resolve(&path, target)));
        }
    }
    Ok(())
}
