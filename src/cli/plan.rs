//! `honeyctl plan`.

use std::fmt;

use anyhow::Result;
use serde::Serialize;

use super::context::{Context, Finding, Hosts};
use crate::engine::{self, Goal, Options, Preview, details, verify};
use crate::exit::Exit;
use crate::plan::{self, Reboot, Replace, Scope, Step};
use crate::progress::Progress;

/// Show what a deploy would do and why; change nothing
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  honeyctl plan --build\n  honeyctl plan --exit-code || echo 'drifted, or out of reach'"
)]
pub struct Plan {
    #[command(flatten)]
    hosts: Hosts,
    /// Build the system too, and show the packages and units that would change
    #[arg(long)]
    build: bool,
    /// Exit with 5 if a deploy would change anything
    #[arg(long)]
    exit_code: bool,
    /// Plan as `deploy --reboot` would. Only a build tells whether a reboot is needed, so this implies --build
    #[arg(long, value_name = "WHEN", num_args = 0..=1, require_equals = true, default_missing_value = "always")]
    reboot: Option<Reboot>,
    /// Plan as `deploy --replace` would
    #[arg(long, value_name = "WHAT", value_delimiter = ',')]
    replace: Vec<Replace>,
    #[command(flatten)]
    system: super::target::System,
    /// Passed to the Nix build
    #[arg(last = true)]
    nix_flags: Vec<String>,
}

#[derive(Serialize)]
struct Planned {
    #[serde(flatten)]
    plan: plan::Plan,
    checks: usize,
    diff: String,
    build: Option<Preview>,
    reboot: Option<String>,
    #[serde(skip)]
    exit: Exit,
}

impl Plan {
    pub async fn run(self, context: &Context) -> Result<Exit> {
        let mut options =
            Options { command: "plan", reboot: self.reboot, replace: self.replace.clone(), ..Options::default() };
        let goals;
        (goals, options.fleet) = match self.system.goal(&self.hosts.selectors, &self.nix_flags, false)? {
            Some(goal) => (vec![goal], ".".into()),
            None => {
                let fleet = context.fleet()?;
                let goals =
                    context.goals(&fleet, context.bundles(&fleet, &self.hosts.selectors)?, Scope::Everything)?;
                options.nix_flags = super::target::for_fleet(self.system.nix_flags(&self.nix_flags), &goals)?;
                (goals, fleet.root)
            }
        };
        context
            .visit(&goals, self.hosts.parallel, Goal::host, async |goal, progress| {
                self.look(goal, &options, progress).await
            })
            .await
    }

    async fn look(&self, goal: &Goal, options: &Options, progress: &Progress) -> Result<Planned> {
        let mut survey = engine::survey(goal, options, progress).await?;
        let (mut plan, mut checks, mut diff, mut build) = (survey.plan.clone(), 0, String::new(), None);
        plan.notes.extend(
            survey.facts.holder.iter().map(|holder| format!("the host is held by {holder}, so this plan may not last")),
        );
        if let Some(bundle) = goal.bundle() {
            checks = verify::all_checks(bundle, &plan, &survey.facts, false).len();
            diff = details::file_diff(&mut survey, bundle).await?;
        }
        let mut reboot = self.reboot.map(|_| "not needed".to_owned());
        if (self.build || self.reboot.is_some()) && plan.changes_system() {
            let (running, default) = (survey.facts.running.clone(), survey.facts.profile.clone());
            let built = engine::preview(survey, goal, options, progress).await?;
            reboot.clone_from(&built.reboot);
            // Inputs that cannot be compared call for a build, and only that tells whether anything has drifted.
            if built.system == *running && built.system == default && plan.by_hand.is_empty() {
                plan.steps.retain(|step| !matches!(step, Step::System(build) if build.files.is_empty()));
            }
            build = Some(built).filter(|_| plan.changes_system());
        }
        let exit = match () {
            () if self.exit_code && !plan.steps.is_empty() => Exit::Drifted,
            () if !plan.refusals.is_empty() => Exit::Failed,
            () => Exit::Done,
        };
        Ok(Planned { plan, checks, diff, build, reboot, exit })
    }
}

impl Finding for Planned {
    fn exit(&self) -> Exit {
        self.exit
    }
}

impl fmt::Display for Planned {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}  {:<10} {}", self.plan, "checks", self.checks)?;
        self.reboot.iter().try_for_each(|reboot| writeln!(f, "  {:<10} {reboot}", "reboot"))?;
        if let Some(build) = &self.build {
            f.write_str(&details::section("packages", &build.packages, 0))?;
            f.write_str(&details::section("units", &build.units, 0))?;
        }
        f.write_str(&details::show(&self.plan, &self.diff))
    }
}
