//! The things that a deploy changes. Each has a file here that plans it, words it and names its jobs, and a script
//! beside that file that saves it, puts it in place and undoes it. The Rust side only makes values.

pub mod restore;
pub mod secrets;
pub mod site;
pub mod sync;
pub mod system;

use std::path::Path;

use serde::Serialize;

use crate::fleet::names::Unit;
use crate::layout::Part;
use crate::render::Bundle;
use crate::tree::{File, Tree};
use crate::wire::calls::{Job, Request};
use crate::wire::facts::Facts;

pub struct Kind {
    /// As `Part::kind` gives it.
    pub name: &'static str,
    /// What its plan needs to know beyond the probe. `Facts::learn` takes in the answers.
    pub questions: fn(&Wanted, &Facts) -> Vec<Request>,
    pub plan: fn(&Wanted, &Facts, &mut Proposal) -> std::io::Result<()>,
    /// `NAME.sh`, and what that sources.
    pub scripts: &'static [(&'static str, &'static str)],
}

/// In the order of a plan. An undo goes through them backwards.
pub const KINDS: [Kind; 4] = [system::KIND, secrets::KIND, sync::KIND, site::KIND];

#[derive(Debug, Clone, Serialize)]
#[serde(tag = "step", rename_all = "snake_case")]
pub enum Step {
    System(system::Build),
    Boot(system::Boot),
    Secrets(secrets::Put),
    Files(sync::Put),
    Hook(site::Install),
    Site(site::Publish),
    Restore(restore::Restore),
    Release(site::Return),
}

impl std::ops::Deref for Step {
    type Target = dyn Change;

    fn deref(&self) -> &Self::Target {
        match self {
            Self::System(change) => change,
            Self::Boot(change) => change,
            Self::Secrets(change) => change,
            Self::Files(change) => change,
            Self::Hook(change) => change,
            Self::Site(change) => change,
            Self::Restore(change) => change,
            Self::Release(change) => change,
        }
    }
}

/// What every step can tell the engine.
pub trait Change {
    fn part(&self) -> Part;

    /// A label and its text, for each thing that it does.
    fn rows(&self) -> Vec<(&'static str, String)>;

    /// More about it, for `plan` and `--ask`.
    fn details(&self) -> String {
        String::new()
    }

    /// The files of the host that it writes or removes.
    fn files<'a>(&self, _: &'a Bundle, _: &Facts) -> Vec<Changed<'a>> {
        Vec::new()
    }

    /// Adds what the host needs for it.
    fn pack(&self, _: &Wanted, _: &Facts, _: &mut Upload) -> anyhow::Result<()> {
        Ok(())
    }

    /// Its jobs, each with its turn. A job that several steps ask for in one turn runs once.
    fn jobs(&self) -> Vec<(Turn, Job)>;
}

/// The moments of a transaction at which parts have work, in their order.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Turn {
    /// After the upload. Nothing live may change.
    Stage,
    /// While the old system's users still exist.
    BeforeSwitch,
    /// Any job here calls for a fresh login: a secret or a synced file can be a key or a password.
    AfterSwitch,
    /// Once the user is known to get in.
    Publish,
    Reload,
}

pub struct Changed<'a> {
    /// As the user knows it.
    pub name: String,
    pub path: String,
    /// None for one that goes.
    pub file: Option<&'a File>,
}

/// What goes to the host in one rsync.
pub struct Upload<'a> {
    pub tree: Tree,
    /// Files on the host, each with the path in `tree` that it is much like. Only the difference then travels.
    pub seeds: Vec<(String, String)>,
    /// A folder for files that are too large for memory.
    pub scratch: &'a Path,
    /// Writes those files, on another thread.
    pub slow: Vec<Box<dyn FnOnce() -> anyhow::Result<()> + Send>>,
}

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
    /// An /etc/nixos that was neither written by honeyctl nor adopted, or a system that it does not build
    Config,
    /// Files in a synced folder that honeyctl did not put there
    Files,
    /// Commits on the host that the site's local branch lacks
    Commits,
    /// Pages that a virtual host of your own serves, and the site that takes it over lacks
    Pages,
    /// A deploy from a commit of the fleet that this checkout lacks
    Newer,
    /// The host's name, where the system has another networking.hostName
    Hostname,
}

/// When `--reboot` reboots.
#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Reboot {
    Always,
    /// Only if the kernel, initrd, modules or kernel parameters differ, or NixOS refuses a live switch
    IfNeeded,
}

pub struct Wanted<'a> {
    pub bundle: &'a Bundle,
    /// None where they are out of scope, or unknown.
    pub secrets: Option<&'a [secrets::Revealed]>,
    pub scope: Scope,
    pub replace: &'a [Replace],
    pub nix_flags: Vec<String>,
    /// Whether the system only becomes the boot default.
    pub at_boot: bool,
    /// The specialisation to run, which is none if empty. By default the host stays in the one that it is in.
    pub specialisation: Option<&'a str>,
}

/// Something on the host that honeyctl did not make, and that the steps will replace.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Edit {
    pub what: String,
    /// The files to keep a copy of.
    pub keep: Vec<String>,
}

/// What the parts ask for. All of it together is a plan.
#[derive(Debug, Clone, Default, Serialize)]
pub struct Proposal {
    pub steps: Vec<Step>,
    pub by_hand: Vec<Edit>,
    pub notes: Vec<String>,
    /// Why the steps may not be run, each with its remedy.
    pub refusals: Vec<String>,
    /// The labels of the rows that were considered, in their order.
    #[serde(skip)]
    pub considered: Vec<&'static str>,
}

impl Proposal {
    fn edited(&mut self, what: String, keep: Vec<String>) {
        self.by_hand.push(Edit { what, keep });
    }

    fn refuse(&mut self, why: impl std::fmt::Display, help: impl std::fmt::Display) {
        self.refusals.push(format!("{why}\nhelp: {help}"));
    }
}

fn restarting(units: &[Unit]) -> String {
    units.iter().map(|unit| format!(", restart {unit}")).collect()
}

/// A part's `restart` file.
fn unit_lines(units: &[Unit]) -> String {
    units.iter().map(|unit| format!("{unit}\n")).collect()
}
