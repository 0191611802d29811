//! What was slow to work out, kept in the user's cache between runs. Any of it may be missing or damaged, and is then
//! worked out again.

use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::PathBuf;
use std::time::Duration;

use crate::tree::digest;

const KEPT_FOR: Duration = Duration::from_secs(30 * 24 * 3600);

fn folder() -> Option<PathBuf> {
    let named = |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    // A host's name has no dot at its start, and its builds may lie beside this.
    Some(named("XDG_CACHE_HOME").or_else(|| Some(named("HOME")?.join(".cache")))?.join("honeyctl/.memo"))
}

/// What this user has kept under `name`, if it is whole.
pub fn recall(name: &str) -> Option<Vec<u8>> {
    let file = folder()?.join(digest(name));
    file.metadata().ok().filter(|file| file.is_file() && file.uid() == rustix::process::geteuid().as_raw())?;
    let mut bytes = std::fs::read(file).ok()?;
    let sum = bytes.split_off(bytes.len().checked_sub(64)?);
    (digest(&bytes).as_bytes() == sum).then_some(bytes)
}

pub fn keep(name: &str, bytes: &[u8]) {
    let _ = write(name, bytes);
}

pub fn forget(name: &str) {
    let _ = folder().map(|folder| std::fs::remove_file(folder.join(digest(name))));
}

fn write(name: &str, bytes: &[u8]) -> io::Result<()> {
    let Some(folder) = folder() else { return Ok(()) };
    std::fs::DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
    let mut new = tempfile::NamedTempFile::new_in(&folder)?;
    new.write_all(bytes)?;
    new.write_all(digest(bytes).as_bytes())?;
    new.persist(folder.join(digest(name)))?;
    for other in folder.read_dir()?.flatten() {
        if other.metadata()?.modified()?.elapsed().is_ok_and(|age| age > KEPT_FOR) {
            std::fs::remove_file(other.path())?;
        }
    }
    Ok(())
}
