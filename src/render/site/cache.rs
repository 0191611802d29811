//! Keeps the map of a long list in the user's cache, so that an unchanged list is not read rule by rule again.
//!
//! A list has one file there: a line with the digest of the next, a line of JSON, and the map. One that is missing,
//! damaged or made from anything else is passed over and written anew.

use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::map::Map;
use crate::problem::{Problem, Problems};
use crate::redirects::{Rules, Sample};
use crate::tree::digest;

/// A shorter list is compiled in a few milliseconds.
const FEWEST_BYTES: usize = 64 << 10;
const KEPT_FOR: Duration = Duration::from_secs(30 * 24 * 3600);

#[derive(Serialize, Deserialize)]
struct Head {
    key: String,
    map: String,
    warnings: Vec<Problem>,
    sample: Sample,
}

/// What `make` gives for `list`, which lies at `path`. `terms` must hold all else that the result depends on.
pub fn cached(
    list: &[u8],
    path: &Path,
    terms: &str,
    make: impl FnOnce() -> Result<Map, Problems>,
) -> Result<Map, Problems> {
    let Some((folder, program)) = (list.len() >= FEWEST_BYTES).then(|| folder().zip(program())).flatten() else {
        return make();
    };
    let file = folder.join(digest(format!("{path:?} {terms}")));
    let key = digest(format!("{program} {terms} {}", digest(list)));
    if let Some(map) = load(&file, &key) {
        return Ok(map);
    }
    let map = make()?;
    let _ = store(&folder, &file, key, &map);
    Ok(map)
}

fn folder() -> Option<PathBuf> {
    let named = |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    // A host's name has no dot at its start, and its builds may lie beside this.
    Some(named("XDG_CACHE_HOME").or_else(|| Some(named("HOME")?.join(".cache")))?.join("honeyctl/.maps"))
}

/// Tells this honeyctl from any other: no write leaves a file's ctime as it was.
fn program() -> Option<String> {
    let path = std::env::current_exe().ok()?;
    let file = path.metadata().ok()?;
    Some(format!("{path:?} {:?}", (env!("CARGO_PKG_VERSION"), file.ino(), file.len(), file.ctime(), file.ctime_nsec())))
}

fn load(file: &Path, key: &str) -> Option<Map> {
    file.metadata().ok().filter(|file| file.is_file() && file.uid() == rustix::process::geteuid().as_raw())?;
    let mut bytes = std::fs::read(file).ok()?;
    let mut lines = bytes.splitn(3, |byte| *byte == b'\n');
    let (sum, head, start) = (lines.next()?, lines.next()?, bytes.len() - lines.next()?.len());
    let head: Head = serde_json::from_slice(Some(head).filter(|head| digest(head).as_bytes() == sum)?).ok()?;
    if head.key != key {
        return None;
    }
    bytes.drain(..start);
    let mut map = Map::new(bytes, head.warnings);
    map.sample = head.sample.into();
    (map.digest == head.map).then_some(map)
}

fn store(folder: &Path, file: &Path, key: String, map: &Map) -> std::io::Result<()> {
    std::fs::DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    let mut new = tempfile::NamedTempFile::new_in(folder)?;
    let head =
        Head { key, map: map.digest.clone(), warnings: map.warnings.clone(), sample: map.sample(&Rules::Sample) };
    let head = serde_json::to_string(&head)?;
    new.write_all(format!("{}\n{head}\n", digest(&head)).as_bytes())?;
    new.write_all(&map.bytes)?;
    new.persist(file)?;
    for other in folder.read_dir()?.flatten() {
        if other.metadata()?.modified()?.elapsed().is_ok_and(|age| age > KEPT_FOR) {
            std::fs::remove_file(other.path())?;
        }
    }
    Ok(())
}
