//! `honeyctl redirects missing`.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::context::Context;
use crate::checks::site::Pages;
use crate::exit::Exit;
use crate::out;
use crate::problem::Problem;
use crate::redirects::{self, missing};
use crate::wire::calls::Request;
use crate::wire::session::{Login, Session};

const LIMIT: Duration = Duration::from_secs(3600);

/// Rank the 404s in a host's access logs, and propose a redirect for each
#[derive(clap::Args)]
#[command(after_help = "Example:\n  honeyctl redirects missing box >> hosts/box/redirects.csv")]
pub struct Missing {
    host: Option<String>,
    /// Which site, on a host with several
    #[arg(long, value_name = "DOMAIN")]
    site: Option<String>,
    /// Print the dead and the live URLs as two lists, for a language model to match
    #[arg(long)]
    lists: bool,
}

impl Missing {
    pub async fn run(self, context: &Context) -> Result<Exit> {
        let fleet = context.fleet()?;
        let host = fleet.one(self.host.as_ref())?;
        let bundles = context.bundles(&fleet, &[host.name.to_string()])?;
        let sites = bundles.iter().flat_map(|bundle| &bundle.sites);
        let [site] = sites
            .filter(|site| self.site.as_ref().is_none_or(|domain| **domain == *site.site.domain))
            .collect::<Vec<_>>()[..]
        else {
            return Err(
                Problem::usage(format!("this needs one site of {}", host.name), "name its domain with --site").into()
            );
        };
        let mut session = Session::reach(&host, Login::First).await?;
        let mut tally = missing::Tally::default();
        let answer = session
            .stream(&Request::NotFound { domain: site.site.domain.to_string() }, LIMIT, &mut |line| {
                tally.feed(line.as_bytes())
            })
            .await?;
        ensure!(answer.status == 0, "{}: {}", host.name, answer.text());
        let live = Pages::of(&mut session, &site.site, &["current".into()]).await?;
        let live: Vec<_> = live.iter().flat_map(Pages::urls).collect();
        // A rule counts whether it is live or only in the list so far.
        let live_map =
            redirects::covers(&session.read_one(format!("{}/current/redirects.map", site.site.folder())).await?);
        let mut rows = tally.propose(&live, site.map.coverage());
        rows.retain(|row| !live_map.contains(&row.path));
        if context.json {
            out::json(&serde_json::json!({ "host": host.name, "site": site.site.domain, "missing": rows }))?;
        } else {
            out::raw(if self.lists { missing::lists(&rows, &live) } else { missing::csv(&rows) }.as_bytes())?;
        }
        Ok(Exit::Done)
    }
}
