//! The files of a site that Git LFS keeps. A commit holds only their pointers; the bytes are in the repository's store.

use std::collections::BTreeSet;
use std::path::PathBuf;

use git2::{Oid, Repository, TreeWalkMode, TreeWalkResult};

use super::SiteBundle;

/// No pointer is larger.
const POINTER_BYTES: usize = 1024;

impl SiteBundle {
    /// The objects that this commit needs and `old` did not: each one's place in a repository, and its file here.
    /// One that the local store lacks is left out, since the host may have it and else says so.
    pub fn lfs_objects(&self, old: Option<Oid>) -> Vec<(String, PathBuf)> {
        let Ok(repository) = Repository::discover(&self.dir) else { return Vec::new() };
        let own_store = repository.config().and_then(|config| config.get_path("lfs.storage"));
        let store = repository.commondir().join(own_store.unwrap_or("lfs".into()));
        let Ok(database) = repository.odb() else { return Vec::new() };
        if !store.join("objects").is_dir() {
            return Vec::new();
        }
        let had = old.map(|old| self.blobs(old)).unwrap_or_default();
        let object = |blob: &Oid| {
            database.read_header(*blob).ok().filter(|(size, _)| *size < POINTER_BYTES)?;
            let path = object_path(database.read(*blob).ok()?.data())?;
            Some((format!("lfs/{path}"), store.join(path))).filter(|(_, file)| file.is_file())
        };
        self.blobs(self.commit).difference(&had).filter_map(object).collect()
    }

    fn blobs(&self, commit: Oid) -> BTreeSet<Oid> {
        let mut blobs = BTreeSet::new();
        let note = |_: &str, entry: &git2::TreeEntry| {
            blobs.extend((entry.kind() == Some(git2::ObjectType::Blob)).then(|| entry.id()));
            TreeWalkResult::Ok
        };
        self.source.tree(commit).map(|tree| tree.walk(TreeWalkMode::PreOrder, note));
        blobs
    }
}

/// Where a store keeps the bytes of `pointer`.
fn object_path(pointer: &[u8]) -> Option<String> {
    let text = std::str::from_utf8(pointer).ok().filter(|text| text.starts_with("version https://git-lfs"))?;
    let digest = text.lines().find_map(|line| line.strip_prefix("oid sha256:"))?;
    let is_digest = digest.len() == 64 && digest.bytes().all(|byte| byte.is_ascii_hexdigit());
    is_digest.then(|| format!("objects/{}/{}/{digest}", &digest[..2], &digest[2..4]))
}
