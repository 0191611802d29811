//! `honeyctl gc`.

use std::fmt;

use anyhow::Result;
use serde::Serialize;

use super::context::{Context, Finding, Hosts};
use super::target::Target;
use crate::engine::{self, Goal, Options};
use crate::exit::Exit;
use crate::problem::Problem;
use crate::progress::Progress;
use crate::text::count;
use crate::wire::answer::Collected;

/// Remove old generations, their boot entries and the store's garbage
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  honeyctl gc box --dry-run\n  honeyctl gc @web")]
pub struct Gc {
    #[command(flatten)]
    hosts: Hosts,
    /// Show what would go, and remove nothing
    #[arg(long)]
    dry_run: bool,
    /// How long to wait for a host that another command holds
    #[arg(long, value_name = "SECONDS", default_value = "300")]
    wait: u32,
    #[command(flatten)]
    target: Target,
}

#[derive(Serialize)]
struct Swept {
    dry_run: bool,
    #[serde(flatten)]
    found: Collected,
}

impl Gc {
    pub async fn run(self, context: &Context) -> Result<Exit> {
        let hosts = self.target.hosts(context, &self.hosts.selectors)?;
        if hosts.len() > 1 && self.hosts.selectors.is_empty() && !self.dry_run {
            return Err(Problem::usage("gc needs to know which hosts", "name them, or give '*' for all").into());
        }
        let goals: Vec<_> = hosts.into_iter().map(|host| Goal::AsItIs { host: Box::new(host) }).collect();
        let options = Options { command: "gc", wait: self.wait.into(), ..Options::default() };
        let sweep = async |goal: &Goal, progress: &Progress| {
            Ok(Swept { dry_run: self.dry_run, found: engine::collect(goal, &options, self.dry_run, progress).await? })
        };
        context.visit(&goals, self.hosts.parallel, Goal::host, sweep).await
    }
}

impl Finding for Swept {}

impl fmt::Display for Swept {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Collected { generations, paths, bytes } = &self.found;
        let gone = if self.dry_run { "would go" } else { "removed" };
        for generation in generations {
            match &generation.kept_as {
                Some(role) => writeln!(f, "  {:<10} generation {} ({role})", "kept", generation.number)?,
                None => writeln!(f, "  {gone:<10} generation {}, with its boot entry", generation.number)?,
            }
        }
        writeln!(f, "  {gone:<10} {}, about {} MB", count(*paths, "store path"), bytes.div_ceil(1_000_000))
    }
}
