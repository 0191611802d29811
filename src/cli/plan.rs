//! `honeyctl plan`.

use std::fmt;

use anyhow::Result;
use serde::Serialize;

use super::context::{Context, Finding, Hosts};
use crate::engine::{self, Goal, Options, Preview, Survey, verify};
use crate::exit::Exit;
use crate::plan::{self, Replace, Scope, Step};
use crate::progress::Progress;
use crate::render::{Bundle, SystemBundle};
use crate::tree::{Entry, File};

const LARGEST_DIFFED: usize = 256 << 10;
const MOST_DIFFED: usize = 100;
const COMMITS_SHOWN: usize = 20;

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
    /// Plan as `deploy --replace` would
    #[arg(long, value_name = "WHAT", value_delimiter = ',')]
    replace: Vec<Replace>,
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
    #[serde(skip)]
    exit: Exit,
}

impl Plan {
    pub async fn run(self, context: &Context) -> Result<Exit> {
        let fleet = context.fleet()?;
        let goals = context.goals(&fleet, &self.hosts.selectors, Scope::Everything)?;
        let options = Options {
            command: "plan",
            fleet: fleet.root,
            replace: self.replace.clone(),
            nix_flags: self.nix_flags.clone(),
            ..Options::default()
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
            diff = file_diff(&mut survey, bundle).await?;
        }
        if self.build && plan.changes_system() {
            build = Some(engine::preview(survey, goal, options, progress).await?);
        }
        let exit = match () {
            () if self.exit_code && !plan.steps.is_empty() => Exit::Drifted,
            () if !plan.refusals.is_empty() => Exit::Failed,
            () => Exit::Done,
        };
        Ok(Planned { plan, checks, diff, build, exit })
    }
}

/// Files that not everyone may read are named, never shown.
async fn file_diff(survey: &mut Survey, bundle: &Bundle) -> Result<String> {
    // Each file's name for the user, its path on the host, and what it is to be.
    let mut files: Vec<(String, String, Option<&File>)> = Vec::new();
    for step in &survey.plan.steps {
        match step {
            // Before the first deploy there is nothing of ours to compare with.
            Step::System { files: changed, .. } if survey.facts.records.contains_key("system") => {
                let changed = changed.iter().map(|path| {
                    (SystemBundle::shown(path).to_owned(), format!("/etc/nixos/{path}"), bundle.system.tree.0.get(path))
                });
                files.extend(changed.filter(|(.., file)| !matches!(file, Some(File::Link(_)))));
            }
            Step::Files { to, changed, .. } => {
                let tree = bundle.syncs.iter().find(|sync| *sync.sync.to == **to).map(|sync| &sync.tree);
                files.extend(changed.iter().map(|path| {
                    (format!("{to}/{path}"), format!("{to}/{path}"), tree.and_then(|tree| tree.0.get(path)))
                }));
            }
            Step::Site(plan::SiteStep { domain, .. }) | Step::Hook { domain }
                if survey.facts.release(domain, "hook") == Some("ours") =>
            {
                let hook = bundle
                    .sites
                    .iter()
                    .find(|site| *site.site.domain == **domain)
                    .and_then(|site| site.recipe.0.get("post-receive"));
                files.push((
                    format!("the hook of {domain}"),
                    format!("{}/live/site-{domain}/post-receive", crate::host::STATE),
                    hook,
                ));
            }
            _ => {}
        }
    }
    let mut diff = String::new();
    for (at, (name, path, file)) in files.iter().enumerate() {
        let live = survey.facts.files.0.get(path);
        let private = matches!(live, Some(Entry::File { mode, .. }) if mode & 4 == 0)
            || matches!(file, Some(File::Bytes(_, mode) | File::Disk(_, mode)) if mode & 4 == 0);
        let large = matches!(file, Some(File::Disk(path, _)) if path.metadata().is_ok_and(|file| file.len() > LARGEST_DIFFED as u64));
        if private || large || at >= MOST_DIFFED || matches!(live, Some(Entry::Link(_))) {
            diff += &format!("{name} differs\n");
            continue;
        }
        let old = survey.session.read_start(path, LARGEST_DIFFED).await?;
        let new = file.map(File::bytes).transpose()?.unwrap_or_default();
        match (std::str::from_utf8(&old), std::str::from_utf8(&new)) {
            (Ok(old), Ok(new)) if old.len() < LARGEST_DIFFED && !old.contains('\0') && !new.contains('\0') => {
                diff += &similar::TextDiff::from_lines(old, new)
                    .unified_diff()
                    .context_radius(2)
                    .header(&format!("{name} (live)"), name)
                    .to_string();
            }
            _ => diff += &format!("{name} differs\n"),
        }
    }
    Ok(diff)
}

impl Finding for Planned {
    fn exit(&self) -> Exit {
        self.exit
    }
}

impl fmt::Display for Planned {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}  {:<10} {}", self.plan, "checks", self.checks)?;
        let mut section = |title: String, lines: &[String], total: usize| {
            if !lines.is_empty() {
                writeln!(f, "\n  {title}")?;
            }
            lines.iter().try_for_each(|line| writeln!(f, "    {line}"))?;
            if total > lines.len() { writeln!(f, "    and {} more", total - lines.len()) } else { Ok(()) }
        };
        for step in &self.plan.steps {
            let Step::Site(site) = step else { continue };
            section(
                format!("commits of {}", site.domain),
                &site.commits[..site.commits.len().min(COMMITS_SHOWN)],
                site.commits.len(),
            )?;
            if let Some(map) = &site.redirects {
                section(format!("redirects of {}", site.domain), &map.rules, map.added + map.removed)?;
            }
        }
        if let Some(build) = &self.build {
            section("packages".into(), &build.packages, 0)?;
            section("units".into(), &build.units, 0)?;
        }
        section("files".into(), &self.diff.lines().map(str::to_owned).collect::<Vec<_>>(), 0)
    }
}
