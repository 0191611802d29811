//! `deploy`, and its narrower kin `rebuild`, `publish`, `rollback` and `reboot`: one engine with different goals.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context as _, Result, bail};

use super::context::{Context, Hosts};
use super::target::{System, Target, for_fleet};
use crate::engine::report::{Outcome, Report};
use crate::engine::rollout::{self, Waves};
use crate::engine::{Activation, Goal, Options};
use crate::exit::Exit;
use crate::fleet::{Fleet, Host};
use crate::plan::rollback::Back;
use crate::plan::{Reboot, Replace, Scope};
use crate::problem::{Problem, Problems};
use crate::text::count;
use crate::{git, out, prompt};

#[derive(clap::Args)]
pub struct Guarded {
    #[command(flatten)]
    pub hosts: Hosts,
    /// Show the plan and wait for a yes
    #[arg(long)]
    ask: bool,
    /// Go to N hosts first, and on only if they pass
    #[arg(long, value_name = "N")]
    canary: Option<NonZeroUsize>,
    /// Go in waves of N hosts, and stop at one that fails
    #[arg(long, value_name = "N")]
    batch: Option<NonZeroUsize>,
    /// If one host fails, undo the others too, earlier waves included
    #[arg(long)]
    all_or_nothing: bool,
    /// Replace what honeyctl did not make
    #[arg(long, value_name = "WHAT", value_delimiter = ',')]
    replace: Vec<Replace>,
    /// Confirm without the smoke tests; the fresh login and the units are still checked
    #[arg(long)]
    skip_checks: bool,
    /// How long to wait for a host that another command holds
    #[arg(long, value_name = "SECONDS", default_value = "300")]
    wait: u32,
}

#[derive(clap::Args)]
struct Boot {
    /// Make the system the boot default without switching to it
    #[arg(long, conflicts_with = "reboot")]
    boot: bool,
    #[command(flatten)]
    reboot: Rebooting,
}

#[derive(clap::Args)]
struct Rebooting {
    /// Boot the new system once, on trial; the old one comes back by itself unless the new one passes
    #[arg(long, value_name = "WHEN", num_args = 0..=1, require_equals = true, default_missing_value = "always", conflicts_with = "all_or_nothing")]
    reboot: Option<Reboot>,
}

#[derive(clap::Args)]
struct NoGuard {
    /// Run a plain `nixos-rebuild switch`: nothing is checked and nothing will be undone. For a change that is meant
    /// to cut this workstation off
    #[arg(long, conflicts_with = "all_or_nothing")]
    no_guard: bool,
}

impl NoGuard {
    fn or(&self, usual: Activation) -> Activation {
        if self.no_guard { Activation::Unguarded } else { usual }
    }
}

#[derive(clap::Args)]
struct Commit {
    /// First commit all changes in each site's repository
    #[arg(long, value_name = "MESSAGE")]
    commit: Option<String>,
}

/// Make hosts match their description, or put everything back
#[derive(clap::Args)]
#[command(
    group = clap::ArgGroup::new("how").args(["reboot", "no_guard"]),
    after_help = "Examples:\n  honeyctl deploy\n  honeyctl deploy --reboot=if-needed\n  honeyctl deploy 'web-*' --canary 1 --batch 5\n  honeyctl deploy box -- --show-trace"
)]
pub struct Deploy {
    #[command(flatten)]
    guarded: Guarded,
    #[command(flatten)]
    commit: Commit,
    #[command(flatten)]
    reboot: Rebooting,
    #[command(flatten)]
    no_guard: NoGuard,
    /// Passed to the Nix build
    #[arg(last = true)]
    nix_flags: Vec<String>,
}

/// Build and switch the system alone, even if nothing seems changed
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("how").args(["boot", "reboot", "no_guard"]), after_help = "Examples:\n  honeyctl rebuild --flake .#web --target-host ops@box.example.org\n  honeyctl rebuild --upgrade\n  honeyctl rebuild box --reboot")]
pub struct Rebuild {
    #[command(flatten)]
    guarded: Guarded,
    /// First update the channel, or the flake's lock
    #[arg(long)]
    upgrade: bool,
    #[command(flatten)]
    boot: Boot,
    #[command(flatten)]
    no_guard: NoGuard,
    /// Run this specialisation, or with '' none; by default the host stays in the one that it is in
    #[arg(short = 'c', long, value_name = "NAME", conflicts_with_all = ["boot", "reboot"])]
    specialisation: Option<String>,
    #[command(flatten)]
    system: System,
    /// Passed to the Nix build
    #[arg(last = true)]
    nix_flags: Vec<String>,
}

/// Publish the sites and their redirects alone
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  honeyctl publish\n  honeyctl publish --commit 'Add a post'")]
pub struct Publish {
    #[command(flatten)]
    guarded: Guarded,
    #[command(flatten)]
    commit: Commit,
    /// Build even if the source has not changed
    #[arg(long)]
    force: bool,
}

/// Return to an earlier state, guarded like a deploy and with no build
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  honeyctl rollback            Undo the latest change; again, to redo it\n  honeyctl rollback --site\n  honeyctl rollback box --to 12"
)]
pub struct Rollback {
    #[command(flatten)]
    guarded: Guarded,
    /// The number in `history` to return to; 0 is the host before honeyctl
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(..1_000_000_000))]
    to: Option<u32>,
    /// The sites and their redirects alone
    #[arg(long, conflicts_with_all = ["boot", "reboot"])]
    site: bool,
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    boot: Boot,
}

/// Boot the default system once, on trial, with the system that last booted as the way back
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  honeyctl reboot box\n  honeyctl reboot @web --batch 1")]
pub struct Restart {
    #[command(flatten)]
    guarded: Guarded,
    #[command(flatten)]
    target: Target,
}

impl Boot {
    fn activation(&self) -> Activation {
        if self.boot { Activation::NextBoot } else { Activation::Now }
    }
}

impl Deploy {
    pub async fn run(self, context: &Context) -> Result<Exit> {
        let fleet = context.fleet()?;
        let goals = self.commit.goals(context, &fleet, &self.guarded, Scope::Everything).await?;
        let options = Options {
            command: "deploy",
            activation: self.no_guard.or(Activation::Now),
            reboot: self.reboot.reboot,
            nix_flags: for_fleet(self.nix_flags, &goals)?,
            ..Options::default()
        };
        warning_of_unpublished(&fleet, &goals, self.guarded.run(context, &fleet.root, &goals, options)).await
    }
}

impl Rebuild {
    pub async fn run(self, context: &Context) -> Result<Exit> {
        let mut options = Options {
            command: "rebuild",
            upgrade: self.upgrade,
            activation: self.no_guard.or(self.boot.activation()),
            reboot: self.boot.reboot.reboot,
            specialisation: self.specialisation,
            ..Options::default()
        };
        // Whoever comes from nixos-rebuild may well type its action.
        let selectors = &self.guarded.hosts.selectors;
        let others = if *selectors == ["switch"] { &[][..] } else { selectors };
        if let Some(goal) = self.system.goal(others, &self.nix_flags, self.upgrade)? {
            options.command = "rebuild --flake";
            return self.guarded.run(context, Path::new("."), &[goal], options).await;
        }
        let fleet = context.fleet()?;
        let goals = context.goals(&fleet, context.bundles(&fleet, selectors)?, Scope::System)?;
        options.nix_flags = for_fleet(self.system.nix_flags(&self.nix_flags), &goals)?;
        self.guarded.run(context, &fleet.root, &goals, options).await
    }
}

impl Publish {
    pub async fn run(self, context: &Context) -> Result<Exit> {
        let fleet = context.fleet()?;
        let goals = self.commit.goals(context, &fleet, &self.guarded, Scope::Sites { rebuild: self.force }).await?;
        if goals.iter().all(|goal| goal.host().spec.sites.is_empty()) {
            return Err(Problem::usage(
                "there is no site to publish",
                "add a [[site]] to host.toml, then run `honeyctl deploy`",
            )
            .into());
        }
        let options = Options { command: "publish", ..Options::default() };
        warning_of_unpublished(&fleet, &goals, self.guarded.run(context, &fleet.root, &goals, options)).await
    }
}

impl Rollback {
    pub async fn run(self, context: &Context) -> Result<Exit> {
        let hosts = self.target.hosts(context, &self.guarded.hosts.selectors)?;
        // Each host has its own latest change, and its own numbers.
        if hosts.len() > 1 && (self.to.is_some() || self.guarded.hosts.selectors.is_empty()) {
            return Err(Problem::usage("a rollback needs to know which hosts", "name them; with --to, just one").into());
        }
        let back = Back { to: self.to, sites_only: self.site };
        let goals: Vec<_> = hosts.into_iter().map(|host| Goal::Earlier { host: Box::new(host), back }).collect();
        let options = Options {
            command: "rollback",
            activation: self.boot.activation(),
            reboot: self.boot.reboot.reboot,
            ..Options::default()
        };
        self.guarded.run(context, Path::new("."), &goals, options).await
    }
}

impl Restart {
    pub async fn run(self, context: &Context) -> Result<Exit> {
        let hosts = self.target.hosts(context, &self.guarded.hosts.selectors)?;
        if hosts.len() > 1 && self.guarded.hosts.selectors.is_empty() {
            return Err(Problem::usage("a reboot needs to know which hosts", "name them, or give '*' for all").into());
        } else if self.guarded.all_or_nothing {
            return Err(Problem::usage("a reboot cannot be held for other hosts", "give --batch or --canary").into());
        }
        let goals: Vec<_> = hosts.into_iter().map(|host| Goal::AsItIs { host: Box::new(host) }).collect();
        let options = Options { command: "reboot", reboot: Some(Reboot::Always), ..Options::default() };
        self.guarded.run(context, Path::new("."), &goals, options).await
    }
}

impl Commit {
    /// Has the sites get ready, since that may move their branches, and only then renders.
    async fn goals(&self, context: &Context, fleet: &Fleet, guarded: &Guarded, scope: Scope) -> Result<Vec<Goal>> {
        let mut problems = Problems::default();
        let hosts = fleet.select(&guarded.hosts.selectors, &mut problems);
        let mut seen = std::collections::HashSet::new();
        for (host, site) in hosts
            .iter()
            .filter(|_| problems.0.is_empty())
            .flat_map(|host| host.spec.sites.iter().map(move |site| (host, site)))
        {
            if let Some(dir) = host
                .local("", &site.source)
                .ok()
                .and_then(|dir| dir.canonicalize().ok())
                .filter(|dir| seen.insert((dir.clone(), &site.prepare)))
            {
                self.get_ready(host, site, &dir).await?;
            }
        }
        Ok(context.goals(fleet, context.render(fleet, hosts, problems)?, scope)?)
    }

    async fn get_ready(&self, host: &Host, site: &crate::fleet::spec::Site, dir: &Path) -> Result<()> {
        if let Some(command) = &site.prepare {
            out::note(format!("{}: {command}", site.domain));
            let mut shell = tokio::process::Command::new("sh");
            out::flush();
            crate::wire::without_passwords(&mut shell)
                .args(["-c", command])
                .current_dir(dir)
                .stdout(std::io::stderr())
                .kill_on_drop(true);
            let limit = Duration::from_secs(host.spec.build_timeout.get().into());
            let status = tokio::time::timeout(limit, shell.status())
                .await
                .with_context(|| format!("`{command}` took longer than build_timeout"))??;
            if !status.success() {
                bail!("`{command}`, which prepares {}, failed ({status}); nothing was published", site.domain);
            }
        }
        if let Some(message) =
            self.commit.as_ref().filter(|_| git::Source::open(dir).is_ok_and(|source| source.uncommitted() > 0))
        {
            git::run(dir, &["add", "--all", "."])?;
            out::note(git::run(dir, &["commit", "--message", message, "."])?);
        }
        Ok(())
    }
}

/// Warns of work in the sites' repositories that will not be published. A large site takes as long to look through
/// as a login does, so `work` goes on meanwhile.
async fn warning_of_unpublished<T>(fleet: &Fleet, goals: &[Goal], work: impl Future<Output = T>) -> T {
    let sites = goals.iter().filter_map(Goal::bundle).flat_map(|bundle| &bundle.sites);
    let sites: BTreeMap<_, _> =
        sites.map(|site| (site.dir.clone(), (fleet.shown(&site.dir), site.branch.clone()))).collect();
    let looking = tokio::task::spawn_blocking(|| {
        for (dir, (shown, branch)) in sites {
            let Ok(source) = git::Source::open(&dir) else { continue };
            match (source.checked_out(), source.uncommitted()) {
                (Some(other), _) if other != branch => {
                    out::warning(format!("{shown} has {other} checked out; what is published is {branch}"))
                }
                (_, 0) => {}
                (_, files) => out::warning(format!(
                    "{shown} has {} that will not be published\n  help: commit, or give --commit MESSAGE",
                    count(files, "uncommitted change")
                )),
            }
        }
    });
    tokio::join!(work, looking).0
}

impl Guarded {
    pub async fn reports(&self, fleet: &impl AsRef<Path>, goals: &[Goal], options: Options) -> Result<Vec<Report>> {
        if self.ask && !prompt::possible() {
            return Err(Problem::usage("--ask needs a terminal", "look at `honeyctl plan` instead").into());
        }
        let (ask, skip_checks, wait) = (self.ask, self.skip_checks, self.wait.into());
        let options =
            Options { fleet: fleet.as_ref().into(), replace: self.replace.clone(), ask, skip_checks, wait, ..options };
        let (canary, batch) = (self.canary.map(NonZeroUsize::get), self.batch.map(NonZeroUsize::get));
        let waves = Waves { parallel: self.hosts.parallel.get(), canary, batch, all_or_nothing: self.all_or_nothing };
        rollout::run(goals, &options, waves).await
    }

    async fn run(&self, context: &Context, fleet: &Path, goals: &[Goal], options: Options) -> Result<Exit> {
        Ok(show(&self.reports(&fleet, goals, options).await?, context))
    }
}

/// Whatever becomes of the output, the status is that of the hosts.
pub fn show(reports: &[Report], context: &Context) -> Exit {
    if context.json {
        let _ = out::json(&serde_json::json!({ "hosts": reports }));
    } else {
        reports
            .iter()
            .filter(|report| reports.len() == 1 || report.error.is_some() && report.outcome != Outcome::Skipped)
            .for_each(out::result);
        let width = reports.iter().map(|report| report.host.len()).max().unwrap_or(0).max(4);
        if reports.len() > 1 {
            out::result(format!("\n{:width$}  {:11}  DETAIL", "HOST", "RESULT"));
            reports.iter().for_each(|report| {
                out::result(format!("{:width$}  {:11}  {}", report.host, report.outcome.word(), report.summary()))
            });
        }
    }
    crate::engine::report::exit(reports)
}
