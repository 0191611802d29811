//! Keeps the map of a long list between runs, so that an unchanged list is not read rule by rule again. The list's last
//! few maps stay too: a host most likely has one of them, and then need not send it.

use std::collections::HashMap;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::rc::Rc;

use serde::{Deserialize, Serialize};

use super::map::Map;
use crate::base::memo;
use crate::problem::{Problem, Problems};
use crate::redirects::{Rules, Sample};
use crate::tree::digest;

/// A shorter list is compiled in a few milliseconds.
const FEWEST_BYTES: usize = 64 << 10;
const MAPS_KEPT: usize = 4;

/// What is kept of a list.
#[derive(Serialize, Deserialize)]
struct Head {
    /// Stands for all that the first of the maps was made from.
    key: String,
    /// Their digests, the newest first.
    maps: Vec<String>,
    warnings: Vec<Problem>,
    sample: Sample,
}

/// The long lists of this run, which hosts may share.
#[derive(Default)]
pub struct Maps(HashMap<String, Rc<Map>>);

impl Maps {
    /// What `make` gives for `list`, which lies at `path`. `terms` must hold all else that the result depends on.
    pub fn get(
        &mut self,
        list: &[u8],
        path: &Path,
        terms: &str,
        make: impl FnOnce() -> Result<Map, Problems>,
    ) -> Result<Rc<Map>, Problems> {
        let Some(program) = (list.len() >= FEWEST_BYTES).then(program).flatten() else { return make().map(Rc::new) };
        let (name, key) = (format!("list {path:?} {terms}"), digest(format!("{program} {terms} {}", digest(list))));
        if let Some(map) = self.0.get(&key) {
            return Ok(map.clone());
        }
        let head: Option<Head> = memo::recall(&name).and_then(|head| serde_json::from_slice(&head).ok());
        let map = match head.as_ref().filter(|head| head.key == key).and_then(load) {
            Some(map) => map,
            None => {
                let (key, earlier) = (key.clone(), head.map(|head| head.maps).unwrap_or_default());
                make()?.meanwhile(move |map| store(&name, key, earlier, map))
            }
        };
        Ok(self.0.entry(key).or_insert(Rc::new(map)).clone())
    }
}

/// The map that has this digest, if it was compiled here of late.
pub fn known_map(digest: &str) -> Option<Vec<u8>> {
    memo::recall(&format!("map {digest}"))
}

/// Tells this honeyctl from any other: no write leaves a file's ctime as it was.
fn program() -> Option<String> {
    let path = std::env::current_exe().ok()?;
    let file = path.metadata().ok()?;
    Some(format!("{path:?} {:?}", (env!("CARGO_PKG_VERSION"), file.ino(), file.len(), file.ctime(), file.ctime_nsec())))
}

fn load(head: &Head) -> Option<Map> {
    let digest = head.maps.first()?;
    Some(Map::known(known_map(digest)?, digest.clone(), head.warnings.clone(), head.sample.clone()))
}

fn store(name: &str, key: String, mut maps: Vec<String>, map: &Map) {
    maps.retain(|earlier| *earlier != map.digest);
    maps.insert(0, map.digest.clone());
    maps.drain(MAPS_KEPT.min(maps.len())..).for_each(|old| memo::forget(&format!("map {old}")));
    memo::keep(&format!("map {}", map.digest), &map.bytes);
    let head = Head { key, maps, warnings: map.warnings.clone(), sample: map.sample(&Rules::Sample) };
    memo::keep(name, &serde_json::to_vec(&head).unwrap_or_default());
}
