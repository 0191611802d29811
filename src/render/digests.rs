//! Lists a folder to sync without reading the files that nothing has written to since the last run.
//!
//! A file is known by its inode and its ctime, which every write moves and no program can set. wire/probe/sync.sh does
//! the same on the host.

use std::collections::HashMap;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::UNIX_EPOCH;

use crate::base::memo;
use crate::tree::{Listing, Tree, digest_file};

/// A second write within the clock's tick leaves the ctime as it is, so a file must be so many seconds old.
const SETTLED: i64 = 2;

/// The listing of `tree`, which was read from `dir` but for the `excluded`.
pub fn listing(tree: &Tree, dir: &Path, excluded: &[String]) -> io::Result<Listing> {
    let name = format!("digests {dir:?} {excluded:?}");
    let before = String::from_utf8(memo::recall(&name).unwrap_or_default()).unwrap_or_default();
    let known: HashMap<_, _> = before.lines().filter_map(|line| line.split_once(' ')).collect();
    let now = UNIX_EPOCH.elapsed().map_or(0, |now| now.as_secs().cast_signed());
    let (mut after, mut devices) = (String::new(), HashMap::new());
    let listing = tree.listing_by(|path| {
        let file = path.metadata()?;
        if file.ctime() > now - SETTLED || !*devices.entry(file.dev()).or_insert_with(|| has_true_ctimes(path)) {
            return digest_file(path);
        }
        let word = format!("{}:{}:{}:{}.{}", file.dev(), file.ino(), file.len(), file.ctime(), file.ctime_nsec());
        let digest = known.get(&*word).map_or_else(|| digest_file(path), |known| Ok((*known).to_owned()))?;
        after.extend([&word, " ", &digest, "\n"]);
        Ok(digest)
    })?;
    if after != before {
        memo::keep(&name, after.as_bytes());
    }
    Ok(listing)
}

/// FAT, network shares and FUSE may only pretend to.
#[cfg(target_os = "linux")]
fn has_true_ctimes(path: &Path) -> bool {
    // ext4, XFS, Btrfs, ZFS, F2FS, bcachefs, tmpfs and overlayfs.
    const KINDS: [u32; 8] =
        [0xef53, 0x5846_5342, 0x9123_683e, 0x2fc1_2fc1, 0xf2f5_2010, 0xca45_1a4e, 0x0102_1994, 0x794c_7630];
    rustix::fs::statfs(path).is_ok_and(|found| KINDS.contains(&(found.f_type as u32)))
}

#[cfg(not(target_os = "linux"))]
fn has_true_ctimes(_: &Path) -> bool {
    false
}
