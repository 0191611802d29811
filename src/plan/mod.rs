//! What must be done: a pure function of what is wanted and what is live. `plan` prints the very steps that
//! `deploy` runs.

mod files;
pub mod rollback;
mod show;
mod site;
mod system;

use serde::Serialize;

pub use self::files::{Revealed, secrets_record};
pub use self::system::{adoption_digest, inputs_digest};
use crate::fleet::names::Unit;
use crate::render::Bundle;
use crate::wire::facts::Facts;

/// How much of the description a command is about.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    Everything,
    /// The system, evaluated whatever the records say.
    System,
    /// `rebuild` builds even a source that has not changed.
    Sites {
        rebuild: bool,
    },
    Hooks,
}

/// What honeyctl did not make, and replaces only when told to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Replace {
    /// An /etc/nixos that was neither written by honeyctl nor adopted
    Config,
    /// Files in a folder that is synced for the first time
    Files,
    /// Live commits of a site that the local repository lacks
    Commits,
}

pub struct Wanted<'a> {
    pub bundle: &'a Bundle,
    /// None where they are out of scope, or unknown.
    pub secrets: Option<&'a [Revealed]>,
    pub scope: Scope,
    pub replace: &'a [Replace],
    pub nix_flags: &'a [String],
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(tag = "step", rename_all = "snake_case")]
pub enum Step {
    System {
        why: String,
        files: Vec<String>,
    },
    Secrets {
        names: Vec<String>,
        restart: Vec<Unit>,
    },
    Files {
        to: String,
        changed: Vec<String>,
        restart: Vec<Unit>,
    },
    /// The hook alone, with nothing published.
    Hook {
        domain: String,
    },
    Site(SiteStep),
    /// For a rollback: a part as the first of these deploys found it.
    Restore {
        part: String,
        what: String,
        deploys: Vec<u32>,
    },
    /// For a rollback: an earlier release.
    Release {
        domain: String,
        release: u32,
    },
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct SiteStep {
    pub domain: String,
    pub commit: String,
    /// Those not yet live, newest first.
    pub commits: Vec<String>,
    /// Why the site is built, if it is.
    pub build: Option<String>,
    /// The hook could not tell by itself that a build is due.
    #[serde(skip)]
    pub force: bool,
    pub redirects: Option<MapChange>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct MapChange {
    pub added: usize,
    pub removed: usize,
    /// The first of them, each behind `+` or `-`.
    pub rules: Vec<String>,
}

/// Something on the host that honeyctl did not make, and that the steps will replace.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Edit {
    pub what: String,
    /// The files to keep a copy of.
    pub keep: Vec<String>,
}

#[derive(Debug, Clone, Default, Serialize)]
pub struct Plan {
    pub steps: Vec<Step>,
    pub by_hand: Vec<Edit>,
    pub notes: Vec<String>,
    /// Why the steps may not be run, each with its remedy.
    pub refusals: Vec<String>,
    /// The kinds of step that were considered.
    #[serde(skip)]
    considered: Vec<&'static str>,
}

pub fn plan(wanted: &Wanted, facts: &Facts) -> std::io::Result<Plan> {
    let mut plan = Plan::default();
    let everything = wanted.scope == Scope::Everything;
    if everything || wanted.scope == Scope::System {
        plan.system(wanted, facts)?;
    }
    if let (true, Some(secrets)) = (everything, wanted.secrets) {
        plan.secrets(secrets, facts);
    }
    for sync in wanted.bundle.syncs.iter().filter(|_| everything) {
        plan.sync(sync, wanted, facts);
    }
    for site in wanted.bundle.sites.iter().filter(|_| wanted.scope != Scope::System) {
        plan.site(site, wanted, facts)?;
    }
    if let (Some(tool), false) = (facts.lacks.first(), plan.steps.is_empty()) {
        plan.refusals.push(format!("the host has no {tool}\nhelp: add it to its system once by hand; rsync is pkgs.rsync in environment.systemPackages"));
    }
    Ok(plan)
}

impl Plan {
    pub fn changes_system(&self) -> bool {
        self.steps.iter().any(|step| {
            matches!(step, Step::System { .. }) || matches!(step, Step::Restore { part, .. } if part == "system")
        })
    }

    pub fn site_step(&self, domain: &str) -> Option<&SiteStep> {
        self.steps.iter().find_map(|step| match step {
            Step::Site(site) if site.domain == domain => Some(site),
            _ => None,
        })
    }

    fn edited(&mut self, what: String, keep: Vec<String>) {
        self.by_hand.push(Edit { what, keep });
    }
}

/// The first few, and how many more.
pub fn some_of(items: &[String]) -> String {
    match items.split_at(items.len().min(4)) {
        (first, []) => first.join(", "),
        (first, rest) => format!("{} and {} more", first.join(", "), rest.len()),
    }
}
