//! `honeyctl history`.

use std::fmt;

use anyhow::Result;
use serde::Serialize;

use super::context::{Context, Finding, Hosts};
use crate::exit::Exit;
use crate::fleet::Host;
use crate::progress::Progress;
use crate::wire::history::{self, Entry};
use crate::wire::session::{Login, Session};

/// List the deploys and pushes that a host has recorded
#[derive(clap::Args)]
pub struct History {
    #[command(flatten)]
    hosts: Hosts,
    #[command(flatten)]
    target: super::target::Target,
    /// How many of the latest to show
    #[arg(short = 'n', long, value_name = "N", default_value = "20")]
    limit: usize,
}

#[derive(Serialize)]
struct Latest {
    /// Newest first.
    history: Vec<Entry>,
}

impl History {
    pub async fn run(self, context: &Context) -> Result<Exit> {
        let hosts = self.target.hosts(context, &self.hosts.selectors)?;
        let look = async |host: &Host, _: &Progress| {
            let entries = history::read(&mut Session::reach(host, Login::First).await?).await?;
            Ok(Latest { history: entries.into_iter().rev().take(self.limit).collect() })
        };
        context.visit(&hosts, self.hosts.parallel, |host| host, look).await
    }
}

impl Finding for Latest {}

impl fmt::Display for Latest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for entry in &self.history {
            writeln!(f, "  {entry}")?;
            entry.changes.iter().try_for_each(|change| writeln!(f, "       {change}"))?;
            entry.reason.iter().try_for_each(|reason| writeln!(f, "       because: {reason}"))?;
        }
        if self.history.is_empty() { writeln!(f, "  nothing has been deployed") } else { Ok(()) }
    }
}
