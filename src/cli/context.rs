//! What the verbs share: the global flags, loading a fleet, and reporting on many hosts.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use anyhow::Result;
use serde::Serialize;
use serde_json::json;

use crate::engine::{Goal, rollout};
use crate::exit::Exit;
use crate::fleet::{Fleet, Host};
use crate::out;
use crate::plan::{Revealed, Scope};
use crate::problem::{Problem, Problems};
use crate::progress::Progress;
use crate::render::{self, Bundle};
use crate::secrets::{self, Sidecar};

#[derive(clap::Args)]
#[command(next_help_heading = "Global options")]
pub struct Context {
    /// Run as if started in DIR
    #[arg(short = 'C', global = true, value_name = "DIR")]
    directory: Option<PathBuf>,
    /// Print the result as JSON
    #[arg(long, global = true)]
    pub json: bool,
    /// Show every step with its time, as plain lines
    #[arg(short, long, global = true)]
    verbose: bool,
}

#[derive(clap::Args)]
pub struct Hosts {
    /// Names, globs or @tags; all hosts by default
    #[arg(value_name = "HOSTS")]
    pub selectors: Vec<String>,
    /// How many hosts to work on at once
    #[arg(short = 'j', long, value_name = "N", default_value = "10")]
    pub parallel: NonZeroUsize,
}

/// What a verb found on one host.
pub trait Finding: Serialize + std::fmt::Display {
    fn exit(&self) -> Exit {
        Exit::Done
    }
}

impl Context {
    pub fn enter(&self) -> Result<(), Problem> {
        if self.verbose {
            crate::progress::be_verbose();
        }
        let Some(dir) = &self.directory else { return Ok(()) };
        std::env::set_current_dir(dir)
            .map_err(|error| Problem::in_file(dir.display(), error.to_string(), "give -C a folder"))
    }

    pub fn fleet(&self) -> Result<Fleet, Problems> {
        let fleet = Fleet::find(Path::new("."))?;
        fleet.sidecar().iter().for_each(|sidecar| sidecar.mask_values());
        Ok(fleet)
    }

    /// Validates and renders the hosts picked. All mistakes are reported together.
    pub fn bundles(&self, fleet: &Fleet, selectors: &[String]) -> Result<Vec<Bundle>, Problems> {
        let mut problems = Problems::default();
        let hosts = fleet.select(selectors, &mut problems);
        self.render(fleet, hosts, problems)
    }

    /// Renders hosts that have been read, with these `problems`.
    pub fn render(&self, fleet: &Fleet, hosts: Vec<Host>, mut problems: Problems) -> Result<Vec<Bundle>, Problems> {
        problems.keep(secrets::guard(&fleet.root));
        let bundles = render::bundles(fleet, hosts, problems)?;
        render::warnings(&bundles).into_iter().for_each(out::warning);
        Ok(bundles)
    }

    /// Adds the secrets that `scope` needs, each found before any connection is made.
    pub fn goals(&self, fleet: &Fleet, bundles: Vec<Bundle>, scope: Scope) -> Result<Vec<Goal>, Problems> {
        // Only the sidecar can tell which files must not be shipped.
        let needs = |bundle: &Bundle| !bundle.host.spec.secrets.is_empty() || !bundle.syncs.is_empty();
        let needed = matches!(scope, Scope::Everything | Scope::System) && bundles.iter().any(needs);
        let none = Sidecar::default();
        let sidecar = if needed { fleet.sidecar()? } else { &none };
        let mut problems = Problems::default();
        let goal = |bundle: Bundle| {
            let secrets = (scope == Scope::Everything).then(|| problems.keep(reveal(sidecar, &bundle.host))).flatten();
            Goal::Described { bundle: Box::new(bundle), secrets, scope }
        };
        let goals = bundles.into_iter().map(goal).collect();
        problems.or(goals)
    }

    /// Runs `look` on each host, and prints what it found. One that fails does not hold up the others.
    pub async fn visit<T, F: Finding>(
        &self,
        items: &[T],
        parallel: NonZeroUsize,
        host: fn(&T) -> &Host,
        look: impl AsyncFn(&T, &Progress) -> Result<F>,
    ) -> Result<Exit> {
        let findings = rollout::each(items, parallel.get(), async |item| {
            let progress = Progress::quiet(&host(item).name);
            let finding = look(item, &progress).await;
            progress.finish();
            finding
        })
        .await;
        let (mut exit, mut all) = (Exit::Done, Vec::new());
        for (item, finding) in items.iter().zip(findings) {
            let name = &host(item).name;
            exit = exit.max(finding.as_ref().map_or(Exit::Failed, Finding::exit));
            let mut value = match &finding {
                Ok(finding) => serde_json::to_value(finding)?,
                Err(error) => json!({ "error": format!("{error:#}") }),
            };
            value["host"] = json!(name);
            all.push(value);
            match finding {
                _ if self.json => {}
                Ok(finding) => out::result(format!("{name}\n{finding}").trim_end()),
                Err(error) => out::error(format!("{name}: {error:#}").replace('\n', "\n  ")),
            }
        }
        if self.json {
            out::json(&json!({ "hosts": all }))?;
        }
        Ok(exit)
    }
}

pub fn reveal(sidecar: &Sidecar, host: &Host) -> Result<Vec<Revealed>, Problems> {
    let mut problems = Problems::default();
    let one = |spec: &crate::fleet::spec::Secret| {
        Some(Revealed { value: problems.keep(sidecar.reveal(&host.name, &spec.name))?, spec: spec.clone() })
    };
    let secrets = host.spec.secrets.iter().filter_map(one).collect();
    problems.or(secrets)
}
