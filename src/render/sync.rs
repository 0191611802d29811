//! A folder to sync. It may have many files, so it is read on another thread while the rest is rendered.

use std::collections::HashMap;
use std::panic::resume_unwind;
use std::path::PathBuf;
use std::rc::Rc;
use std::thread::{Scope, ScopedJoinHandle};

use super::{Renderer, digests, sources};
use crate::excludes::Excludes;
use crate::fleet::Host;
use crate::fleet::spec::Sync;
use crate::problem::Problem;
use crate::quote;
use crate::tree::{Listing, Tree};

/// A folder, and what is excluded from it.
type Key = (PathBuf, Vec<String>);
pub(super) type Cache = HashMap<Key, Rc<Folder>>;

pub struct SyncBundle {
    pub sync: Sync,
    pub folder: Rc<Folder>,
}

/// One that many hosts share is read once.
pub struct Folder {
    dir: PathBuf,
    pub tree: Tree,
    pub listing: Listing,
    /// Of the listing.
    pub digest: String,
    pub excludes: Excludes,
}

impl Folder {
    fn read(dir: PathBuf, excludes: Excludes, secret: &[PathBuf]) -> Result<Self, String> {
        let secret: Vec<_> = secret.iter().filter_map(|file| file.strip_prefix(&dir).ok()?.to_str()).collect();
        let tree = sources::walk(&dir, false, |path| excludes.covers(path) || secret.contains(&path))?;
        let listing = digests::listing(&tree, &dir, &excludes.patterns).map_err(|error| error.to_string())?;
        Ok(Self { dir, tree, digest: listing.digest(), listing, excludes })
    }

    /// The mode for a new copy of the folder at `path` within it.
    pub fn mode_of(&self, path: &str) -> std::io::Result<u32> {
        Ok(crate::tree::shipped_mode(&self.dir.join(path).metadata()?) | 0o700)
    }
}

pub(super) struct Started<'scope> {
    at: usize,
    key: Key,
    /// None for a folder that has been read for an earlier host.
    reading: Option<ScopedJoinHandle<'scope, Result<Folder, String>>>,
}

fn mistake(host: &Host, at: usize, message: String) -> Problem {
    host.problem(&format!("sync.{at}.from"), message, "name a readable folder, from the host's own or from ~/")
}

impl Renderer<'_> {
    pub(super) fn start_sync<'scope>(
        &mut self,
        host: &Host,
        at: usize,
        scope: &'scope Scope<'scope, '_>,
    ) -> Option<Started<'scope>> {
        let sync = host.spec.syncs.get(at)?;
        let from = self.problems.keep(host.local(&format!("sync.{at}.from"), &sync.from))?;
        if !from.is_dir() {
            self.problems.push(mistake(host, at, format!("there is no folder {}", self.fleet.shown(&from))));
            return None;
        }
        let key = (from.canonicalize().unwrap_or(from), sync.exclude.clone());
        if self.folders.contains_key(&key) {
            return Some(Started { at, key, reading: None });
        }
        let (dir, excludes, secret) = (key.0.clone(), sync.excludes()?, self.fleet.secret_files().to_vec());
        Some(Started { at, key, reading: Some(scope.spawn(move || Folder::read(dir, excludes, &secret))) })
    }

    pub(super) fn finish_sync(&mut self, host: &Host, Started { at, key, reading }: Started) -> Option<SyncBundle> {
        if let Some(reading) = reading {
            let read = reading.join().unwrap_or_else(|panic| resume_unwind(panic));
            let folder = self.problems.keep(read.map_err(|why| mistake(host, at, why)))?;
            self.folders.insert(key.clone(), Rc::new(folder));
        }
        Some(SyncBundle { sync: host.spec.syncs.get(at)?.clone(), folder: self.folders.get(&key)?.clone() })
    }
}

impl SyncBundle {
    /// What parts/sync.sh needs to know.
    pub fn spec(&self) -> String {
        let owner = quote::shell(self.sync.owner.as_deref().unwrap_or(""));
        format!(
            "to={}\nowner={owner}\nexclude=({})\n",
            quote::shell(&self.sync.to),
            quote::command(&self.folder.excludes.patterns)
        )
    }
}
