//! `honeyctl logs`.

use anyhow::{Context as _, Result};

use super::context::Context;
use crate::exit::Exit;
use crate::out;
use crate::wire::calls::Request;
use crate::wire::history;
use crate::wire::session::{Login, Session};

/// Print the whole log of a deploy or push, from the host
#[derive(clap::Args)]
pub struct Logs {
    host: Option<String>,
    #[command(flatten)]
    target: super::target::Target,
    /// Its number in `history`; the latest by default
    #[arg(long, value_name = "N")]
    id: Option<u32>,
}

impl Logs {
    pub async fn run(self, context: &Context) -> Result<Exit> {
        let host =
            self.target.host(self.host.as_slice())?.map_or_else(|| context.fleet()?.one(self.host.as_ref()), Ok)?;
        let mut session = Session::reach(&host, Login::First).await?;
        let entries = history::read(&mut session).await?;
        let entry = entries.iter().rfind(|entry| self.id.is_none_or(|id| id == entry.id));
        let entry =
            entry.with_context(|| format!("{} has no such deploy\nhelp: `honeyctl history` lists them", host.name))?;
        let log = session.ask(Request::Log { id: entry.id }).await?.log();
        let log = log.with_context(|| format!("the log of {} has been pruned", entry.id))?;
        if context.json {
            out::json(&serde_json::json!({ "host": host.name, "id": entry.id, "log": log }))?;
        } else {
            out::result(format!("{entry}\n{}", log.trim_end()));
        }
        Ok(Exit::Done)
    }
}
