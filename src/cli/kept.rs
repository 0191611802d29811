//! `honeyctl kept`.

use std::fmt;

use anyhow::Result;
use serde::Serialize;

use super::context::{Context, Finding, Hosts};
use crate::exit::Exit;
use crate::fleet::Host;
use crate::layout::STATE;
use crate::progress::Progress;
use crate::text::{count, some_of};
use crate::wire::calls::Request;
use crate::wire::facts::Facts;
use crate::wire::session::{Login, Session};

/// List the copies that deploys made of what they replaced and had not made themselves
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  honeyctl kept\n  honeyctl kept box --clear 12")]
pub struct Kept {
    #[command(flatten)]
    hosts: Hosts,
    /// Delete the copies of these deploys for good
    #[arg(long, value_name = "N", value_delimiter = ',')]
    clear: Vec<u32>,
}

#[derive(Serialize)]
struct Copies {
    kept: Vec<crate::wire::answer::Copy>,
}

impl Kept {
    pub async fn run(self, context: &Context) -> Result<Exit> {
        let fleet = context.fleet()?;
        let hosts = fleet.hosts(&self.hosts.selectors)?;
        if hosts.len() > 1 && !self.clear.is_empty() {
            return Err(
                crate::problem::Problem::usage("each host has its own numbers", "name one host with --clear").into()
            );
        }
        let look = async |host: &Host, _: &Progress| {
            let mut session = Session::reach(host, Login::First).await?;
            Facts::probe_system(&mut session).await?.check_identity(host)?;
            Ok(Copies { kept: session.ask(Request::Kept { clear: self.clear.clone() }).await?.copies() })
        };
        context.visit(&hosts, self.hosts.parallel, |host| host, look).await
    }
}

impl Finding for Copies {}

impl fmt::Display for Copies {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for copy in &self.kept {
            let files = count(copy.files.len(), "file");
            writeln!(f, "  {STATE}/kept/{}: {files}, {} kB: {}", copy.deploy, copy.kilobytes, some_of(&copy.files))?;
        }
        if self.kept.is_empty() { writeln!(f, "  nothing is kept") } else { Ok(()) }
    }
}
