//! `honeyctl status`.

use std::fmt;

use anyhow::Result;
use serde::Serialize;

use super::context::{Context, Finding, Hosts, reveal};
use crate::engine::{self, Goal, Options};
use crate::exit::Exit;
use crate::out;
use crate::plan::Scope;
use crate::progress::Progress;
use crate::wire::facts::short;
use crate::wire::history::{self, Entry};

/// Show what is live, and how it differs from the description
#[derive(clap::Args)]
pub struct Status {
    #[command(flatten)]
    hosts: Hosts,
    #[command(flatten)]
    target: super::target::Target,
}

#[derive(Serialize)]
struct Live {
    system: String,
    boots: String,
    reboot_pending: bool,
    /// What became of the latest deploy, if it was a trial boot that failed.
    reboot_undone: Option<String>,
    sites: Vec<Release>,
    held_by: Option<String>,
    /// The latest deploy or push.
    last: Option<Entry>,
    /// What a deploy would do.
    differs: Vec<String>,
    by_hand: Vec<String>,
    specialisation: Option<String>,
    #[serde(skip)]
    described: bool,
}

#[derive(Serialize)]
struct Release {
    domain: String,
    release: Option<u32>,
    commit: Option<String>,
    /// The number of a push that was not published, if nothing has been since.
    failed_push: Option<u32>,
}

impl Status {
    pub async fn run(self, context: &Context) -> Result<Exit> {
        if let Some(goal) = self.target.goal(&self.hosts.selectors)? {
            return context.visit(&[goal], self.hosts.parallel, Goal::host, look).await;
        }
        let fleet = context.fleet()?;
        let sidecar = fleet.sidecar()?;
        let goal = |bundle: crate::render::Bundle| {
            let secrets = reveal(sidecar, &bundle.host);
            let secrets = secrets
                .inspect_err(|why| out::warning(format!("the secrets of {} are not compared: {why}", bundle.host.name)))
                .ok();
            Goal::Described { bundle: Box::new(bundle), secrets, scope: Scope::Everything }
        };
        let goals: Vec<_> = context.bundles(&fleet, &self.hosts.selectors)?.into_iter().map(goal).collect();
        context.visit(&goals, self.hosts.parallel, Goal::host, look).await
    }
}

async fn look(goal: &Goal, progress: &Progress) -> Result<Live> {
    let engine::Survey { mut session, facts, plan, .. } =
        engine::survey(goal, &Options { replace: vec![crate::plan::Replace::Newer], ..Options::default() }, progress)
            .await?;
    let mut history = history::read(&mut session).await?;
    let release = |site: &crate::fleet::spec::Site| {
        let latest = history
            .iter()
            .rfind(|entry| entry.releases.contains_key(&*site.domain) && (entry.is_push() || entry.is_confirmed()));
        Release {
            domain: site.domain.to_string(),
            release: facts.site(&site.domain).release,
            commit: facts.site(&site.domain).commit,
            failed_push: latest.filter(|entry| !entry.is_confirmed()).map(|entry| entry.id),
        }
    };
    let sites = goal.host().spec.sites.iter().map(release).collect();
    Ok(Live {
        system: facts.running.to_string(),
        reboot_pending: !facts.stale.is_empty()
            || facts
                .external
                .as_ref()
                .or(facts.records.get(&crate::layout::Part::System))
                .and_then(|record| record.get("boot"))
                == Some(&facts.boot)
                && facts.profile != *facts.running,
        reboot_undone: facts.lost_boot,
        sites,
        last: history.pop(),
        differs: plan.changes(),
        by_hand: plan.by_hand.into_iter().map(|edit| edit.what).collect(),
        specialisation: facts.specialisation,
        described: goal.host().has_fleet(),
        boots: facts.profile,
        held_by: facts.holder,
    })
}

impl Finding for Live {}

impl fmt::Display for Live {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut row = |label: &str, text: &str| writeln!(f, "  {label:<10} {text}");
        row("system", &self.system)?;
        self.specialisation.iter().try_for_each(|name| row("running as", name))?;
        if self.reboot_pending {
            row("reboot", &format!("pending, into {}", short(&self.boots)))?;
        }
        for site in &self.sites {
            match (site.release, &site.commit) {
                (Some(release), Some(commit)) => {
                    row("site", &format!("{}: release {release}, commit {commit:.7}", site.domain))?
                }
                _ => row("site", &format!("{}: not published", site.domain))?,
            }
            if let Some(id) = site.failed_push {
                row("FAILED", &format!("the last push to {} was not published: honeyctl logs --id {id}", site.domain))?;
            }
        }
        self.last.iter().try_for_each(|last| row("last", &last.to_string()))?;
        self.reboot_undone.iter().try_for_each(|why| row("FAILED", why))?;
        self.held_by.iter().try_for_each(|holder| row("held by", holder))?;
        self.by_hand.iter().try_for_each(|edit| row("by hand", edit))?;
        self.differs.iter().try_for_each(|change| row("differs", change))?;
        if self.described && self.differs.is_empty() { row("matches", "its description") } else { Ok(()) }
    }
}
