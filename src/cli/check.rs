//! `honeyctl check`.

use anyhow::Result;

use super::context::Context;
use crate::exit::Exit;
use crate::problem::Problems;
use crate::secrets;
use crate::text::count;
use crate::{out, render};

/// Validate the fleet, with no network
#[derive(clap::Args)]
pub struct Check {
    /// Names, globs or @tags; all hosts by default
    hosts: Vec<String>,
}

impl Check {
    pub fn run(self, context: &Context) -> Result<Exit> {
        let fleet = context.fleet()?;
        let mut problems = Problems::default();
        let hosts = fleet.select(&self.hosts, &mut problems);
        problems.keep(secrets::guard(&fleet.root));
        let mut warnings = render::examine(&fleet, &hosts, &mut problems);
        warnings.iter().for_each(out::warning);
        let sidecar = problems.keep(fleet.sidecar());
        for host in &hosts {
            for (sidecar, secret) in
                sidecar.iter().flat_map(|sidecar| host.spec.secrets.iter().map(move |secret| (sidecar, secret)))
            {
                let missing =
                    (!sidecar.has(&host.name, &secret.name)).then(|| sidecar.missing(&host.name, &secret.name));
                // A fresh clone has no sidecar, and is a valid fleet all the same.
                if sidecar.exists() {
                    problems.0.extend(missing);
                } else {
                    warnings.extend(missing.inspect(|missing| out::warning(missing)));
                }
            }
        }
        problems.or(())?;
        if context.json {
            let hosts: Vec<_> = hosts.iter().map(|host| serde_json::json!({ "host": host.name })).collect();
            out::json(&serde_json::json!({ "hosts": hosts, "warnings": warnings }))?;
        } else {
            out::result(format!("{}: no mistakes found", count(hosts.len(), "host")));
        }
        Ok(Exit::Done)
    }
}
