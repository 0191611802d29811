//! `honeyctl smoke`.

use std::fmt;

use anyhow::Result;

use super::context::{Context, Finding, Hosts};
use crate::checks::{self, Results};
use crate::engine::verify;
use crate::exit::Exit;
use crate::progress::Progress;
use crate::render::Bundle;
use crate::text::count;
use crate::wire::facts::Facts;
use crate::wire::session::{Login, Session};

/// Run the checks, and change nothing
#[derive(clap::Args)]
pub struct Smoke {
    #[command(flatten)]
    hosts: Hosts,
    /// Ask for every redirect whose answer can be predicted, not a sample
    #[arg(long)]
    all: bool,
}

impl Smoke {
    pub async fn run(self, context: &Context) -> Result<Exit> {
        let bundles = context.bundles(&context.fleet()?, &self.hosts.selectors)?;
        let look = async |bundle: &Bundle, progress: &Progress| {
            let mut session = Session::reach(&bundle.host, Login::First).await?;
            let facts = Facts::probe(&mut session, &bundle.host).await?;
            facts.check_identity(&bundle.host)?;
            let checks = verify::all_checks(bundle, &Default::default(), &facts, self.all);
            progress.step(format!("running {}", count(checks.len(), "check")));
            checks::run(&mut session, &bundle.host, &facts.user, &checks, progress).await
        };
        context.visit(&bundles, self.hosts.parallel, |bundle| &bundle.host, look).await
    }
}

impl Finding for Results {
    fn exit(&self) -> Exit {
        if self.failures.is_empty() { Exit::Done } else { Exit::Failed }
    }
}

impl fmt::Display for Results {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.failures
            .iter()
            .try_for_each(|failure| writeln!(f, "  FAILED {}", failure.to_string().replace('\n', "\n    ")))?;
        writeln!(f, "  {} passed, {} failed", count(self.passed, "check"), self.failures.len())
    }
}
