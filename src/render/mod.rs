//! From a host's description to everything that would be shipped to it. No network, and no secret's value.

mod digests;
pub mod external;
pub mod flags;
mod flake;
mod loose;
mod site;
mod sources;
mod sync;
mod system;
mod templates;
mod tracked;
mod values;

use std::panic::resume_unwind;

pub use self::flake::Flake;
pub use self::site::{REPO_MAP, SiteBundle, known_map};
pub use self::sync::{Folder, SyncBundle};
pub use self::system::SystemBundle;
pub use self::templates::{PRE_COMMIT, Templates};
use crate::fleet::{Fleet, Host};
use crate::problem::{Problem, Problems};

pub struct Bundle {
    pub host: Host,
    pub system: SystemBundle,
    pub sites: Vec<SiteBundle>,
    pub syncs: Vec<SyncBundle>,
    pub warnings: Vec<Problem>,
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
    maps: site::Maps,
    folders: sync::Cache,
}

impl<'a> Renderer<'a> {
    fn new(fleet: &'a Fleet, mut problems: Problems) -> Result<Self, Problems> {
        let Some(templates) = problems.keep(Templates::load(&fleet.root)) else { return Err(problems) };
        let (warnings, sources, repositories, maps, folders) = Default::default();
        Ok(Self { fleet, templates, problems, warnings, sources, repositories, maps, folders })
    }

    fn bundle(&mut self, host: Host) -> Option<Bundle> {
        let (system, sites, syncs) = std::thread::scope(|scope| {
            let syncs: Vec<_> = (0..host.spec.syncs.len()).map(|at| self.start_sync(&host, at, scope)).collect();
            let system = self.system(&host);
            let sites: Vec<_> = (0..host.spec.sites.len()).map(|at| self.site(&host, at)).collect();
            (system, sites, Vec::from_iter(syncs.into_iter().map(|sync| self.finish_sync(&host, sync?))))
        });
        let warnings = std::mem::take(&mut self.warnings);
        Some(Bundle {
            system: system?,
            sites: sites.into_iter().collect::<Option<_>>()?,
            syncs: syncs.into_iter().collect::<Option<_>>()?,
            warnings,
            host,
        })
    }
}
