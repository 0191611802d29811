//! The way through, for one host and for many: probe, plan, stage, try, verify, then confirm or undo.

pub mod builder;
mod collect;
mod confirm;
pub mod details;
mod ending;
mod explain;
mod guard;
mod prepare;
mod reboot;
pub mod report;
pub mod rollout;
mod stage;
mod trial;
mod verdict;
pub mod verify;
mod watch;

pub use self::collect::collect;
pub use self::prepare::{Survey, survey};
pub use self::stage::{Preview, preview};
use crate::fleet::Host;
use crate::fleet::names::StorePath;
use crate::plan::rollback::Back;
use crate::plan::{Plan, Reboot, Replace, Revealed, Scope, Wanted};
use crate::progress::Progress;
use crate::render::{Bundle, SystemBundle};
use crate::wire::facts::Facts;
use crate::wire::transaction::Transaction;

/// What one host is to become.
pub enum Goal {
    Described {
        bundle: Box<Bundle>,
        secrets: Option<Vec<Revealed>>,
        scope: Scope,
    },
    /// Needs no more of the fleet than host.toml, so that it works when the rest is broken.
    Earlier {
        host: Box<Host>,
        back: Back,
    },
    /// For a reboot, or a collection of garbage.
    AsItIs {
        host: Box<Host>,
    },
}

impl Goal {
    pub fn host(&self) -> &Host {
        match self {
            Self::Described { bundle, .. } => &bundle.host,
            Self::Earlier { host, .. } | Self::AsItIs { host } => host,
        }
    }

    fn wanted<'a>(&'a self, options: &'a Options) -> Option<Wanted<'a>> {
        let Self::Described { bundle, secrets, scope } = self else { return None };
        let nix_flags = options.nix_flags(&bundle.host);
        Some(Wanted {
            bundle,
            secrets: secrets.as_deref(),
            scope: *scope,
            replace: &options.replace,
            nix_flags,
            at_boot: options.activation == Activation::NextBoot,
            specialisation: options.specialisation.as_deref(),
        })
    }

    pub fn bundle(&self) -> Option<&Bundle> {
        match self {
            Self::Described { bundle, .. } => Some(bundle),
            Self::Earlier { .. } | Self::AsItIs { .. } => None,
        }
    }
}

/// When a new system starts to run.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Activation {
    #[default]
    Now,
    /// At once too, with no trial and no undo.
    Unguarded,
    NextBoot,
    /// With a reboot after the confirmation, which has no way back.
    Reboot,
    /// With one boot on trial.
    TrialBoot,
}

impl Activation {
    fn waits_for_boot(self) -> bool {
        matches!(self, Self::NextBoot | Self::Reboot)
    }
}

#[derive(Debug, Clone, Default)]
pub struct Options {
    /// The verb, for the history.
    pub command: &'static str,
    pub fleet: std::path::PathBuf,
    pub replace: Vec<Replace>,
    pub nix_flags: Vec<String>,
    pub upgrade: bool,
    pub specialisation: Option<String>,
    pub activation: Activation,
    /// Overrules `activation` once the system is built.
    pub reboot: Option<Reboot>,
    pub ask: bool,
    pub skip_checks: bool,
    /// Seconds to wait for a host that another command holds.
    pub wait: u64,
}

impl Options {
    fn nix_flags(&self, host: &Host) -> Vec<String> {
        [&host.spec.nix_flags[..], &self.nix_flags].concat()
    }
}

/// A host whose transaction is open.
struct Run<'a> {
    goal: &'a Goal,
    options: &'a Options,
    progress: &'a Progress,
    /// The host as it was before.
    facts: Facts,
    plan: Plan,
    txn: Transaction<'a>,
    /// The staged system's store path.
    built: Option<StorePath>,
    /// What it was built from, where the build changed that by writing a flake's lock.
    relocked: Option<SystemBundle>,
    /// Whether it holds a mark of its flake's commit.
    stamped: bool,
    /// Whether its kernel, say, is not the one that has booted.
    stale: bool,
    activation: Activation,
    /// The system that a failed trial boot returns to.
    way_back: Option<String>,
    activated: bool,
    watch: watch::Watch,
    checks: Option<crate::checks::Results>,
}
