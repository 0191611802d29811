//! From a host's description to everything that would be shipped to it. No network, and no secret's value.

pub mod external;
pub mod flags;
mod flake;
mod loose;
mod site;
mod sources;
mod system;
mod templates;
mod tracked;
mod values;

use std::collections::HashMap;
use std::panic::resume_unwind;
use std::path::PathBuf;
use std::rc::Rc;

pub use self::flake::Flake;
pub use self::site::{REPO_MAP, SiteBundle};
pub use self::system::SystemBundle;
pub use self::templates::{PRE_COMMIT, Templates};
use crate::excludes::Excludes;
use crate::fleet::spec::Sync;
use crate::fleet::{Fleet, Host};
use crate::problem::{Problem, Problems};
use crate::quote;
use crate::tree::{Listing, Tree};

pub struct Bundle {
    pub host: Host,
    pub system: SystemBundle,
    pub sites: Vec<SiteBundle>,
    pub syncs: Vec<SyncBundle>,
    pub warnings: Vec<Problem>,
}

pub struct SyncBundle {
    pub sync: Sync,
    pub folder: Rc<Folder>,
}

/// A folder to sync. One that many hosts share is read once.
pub struct Folder {
    dir: PathBuf,
    pub tree: Tree,
    pub listing: Listing,
    pub excludes: Excludes,
}

impl Folder {
    /// The mode for a new copy of the folder at `path` within it.
    pub fn mode_of(&self, path: &str) -> std::io::Result<u32> {
        Ok(crate::tree::shipped_mode(&self.dir.join(path).metadata()?) | 0o700)
    }
}

/// Renders each host. All mistakes are reported together, with those in `problems`.
pub fn bundles(fleet: &Fleet, hosts: Vec<Host>, problems: Problems) -> Result<Vec<Bundle>, Problems> {
    let mut renderer = Renderer::new(fleet, problems)?;
    let bundles = hosts.into_iter().filter_map(|host| renderer.bundle(host)).collect();
    renderer.problems.or(bundles)
}

/// What honeyctl would add to the flake of `host`, as one NixOS module.
pub fn module(fleet: &Fleet, host: &Host) -> Result<String, Problems> {
    let mut renderer = Renderer::new(fleet, Problems::default())?;
    if renderer.flake_of(host).is_none() {
        let help = "it needs none: the /etc/nixos that a deploy writes is whole";
        return Err(Problem::usage(format!("the system of {} does not come from a flake", host.name), help).into());
    }
    let module = renderer.module_of(host).unwrap_or_default().0;
    renderer.problems.or(module)
}

/// Renders for the mistakes alone, which go to `problems`, and gives the warnings. A large fleet gets every core.
pub fn examine(fleet: &Fleet, hosts: &[Host], problems: &mut Problems) -> Vec<Problem> {
    const FEWEST_A_THREAD: usize = 25;
    let share = hosts.len().div_ceil(std::thread::available_parallelism().map_or(1, usize::from)).max(FEWEST_A_THREAD);
    let found: Vec<_> = std::thread::scope(|scope| {
        let start = |hosts: &[Host]| {
            let hosts = hosts.to_vec();
            scope.spawn(|| bundles(fleet, hosts, Problems::default()).map(|bundles| warnings(&bundles)))
        };
        let threads: Vec<_> = hosts.chunks(share).map(start).collect();
        threads.into_iter().map(|thread| thread.join().unwrap_or_else(|panic| resume_unwind(panic))).collect()
    });
    Problems(found.into_iter().filter_map(|found| problems.keep(found)).flatten().collect()).distinct()
}

/// One about a file that hosts share is given once.
pub fn warnings(bundles: &[Bundle]) -> Vec<Problem> {
    Problems(bundles.iter().flat_map(|bundle| bundle.warnings.clone()).collect()).distinct()
}

struct Renderer<'a> {
    fleet: &'a Fleet,
    templates: Templates,
    problems: Problems,
    warnings: Vec<Problem>,
    sources: sources::Cache,
    repositories: site::Cache,
    folders: HashMap<(PathBuf, Vec<String>), Rc<Folder>>,
}

impl<'a> Renderer<'a> {
    fn new(fleet: &'a Fleet, mut problems: Problems) -> Result<Self, Problems> {
        let Some(templates) = problems.keep(Templates::load(&fleet.root)) else { return Err(problems) };
        let (warnings, sources, repositories, folders) = Default::default();
        Ok(Self { fleet, templates, problems, warnings, sources, repositories, folders })
    }

    fn bundle(&mut self, host: Host) -> Option<Bundle> {
        let system = self.system(&host);
        let sites: Vec<_> = (0..host.spec.sites.len()).map(|at| self.site(&host, at)).collect();
        let syncs: Vec<_> = (0..host.spec.syncs.len()).map(|at| self.sync(&host, at)).collect();
        let warnings = std::mem::take(&mut self.warnings);
        Some(Bundle {
            system: system?,
            sites: sites.into_iter().collect::<Option<_>>()?,
            syncs: syncs.into_iter().collect::<Option<_>>()?,
            warnings,
            host,
        })
    }

    fn sync(&mut self, host: &Host, at: usize) -> Option<SyncBundle> {
        let sync = host.spec.syncs.get(at)?.clone();
        let mistake = |message| {
            host.problem(&format!("sync.{at}.from"), message, "name a readable folder, from the host's own or from ~/")
        };
        let from = self.problems.keep(host.local(&format!("sync.{at}.from"), &sync.from))?;
        if !from.is_dir() {
            self.problems.push(mistake(format!("there is no folder {}", self.fleet.shown(&from))));
            return None;
        }
        let key = (from.canonicalize().unwrap_or(from.clone()), sync.exclude.clone());
        if let Some(folder) = self.folders.get(&key).cloned() {
            return Some(SyncBundle { sync, folder });
        }
        let excludes = sync.excludes()?;
        let (dir, secret) = (key.0.clone(), self.fleet.secret_files());
        let skip = |path: &str| excludes.covers(path) || secret.contains(&dir.join(path));
        let tree = self.problems.keep(sources::walk(&dir, false, skip).map_err(mistake))?;
        let listing = self.problems.keep(tree.listing().map_err(|error| mistake(error.to_string())))?;
        let folder = self.folders.entry(key).or_insert(Rc::new(Folder { dir, tree, listing, excludes })).clone();
        Some(SyncBundle { sync, folder })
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
