//! `honeyctl remote`.

use anyhow::{Context as _, Result};

use super::context::Context;
use crate::desktop::{self, Client, Login, Shell};
use crate::exit::Exit;
use crate::problem::Problem;
use crate::secrets::{self, Sidecar};
use crate::wire::ssh::{self, Link};
use crate::{out, prompt};

/// Open a host's desktop over RDP
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  honeyctl remote\n  honeyctl remote box --alias bash >> ~/.bashrc")]
pub struct Remote {
    /// The only host with a [desktop] by default
    host: Option<String>,
    /// Print the `remote` alias instead
    #[arg(long, value_name = "SHELL")]
    alias: Option<Shell>,
}

impl Remote {
    pub async fn run(self, context: &Context) -> Result<Exit> {
        let fleet = context.fleet()?;
        let hosts = fleet.hosts(self.host.as_slice())?;
        let desktops: Vec<_> = hosts.iter().filter_map(|host| Some((host, host.spec.desktop.as_ref()?))).collect();
        let (host, desktop) = match desktops[..] {
            [one] => one,
            [] => {
                return Err(Problem::usage(
                    "there is no desktop to open",
                    "add a [desktop] with its `user` to host.toml, and deploy",
                )
                .into());
            }
            _ => return Err(Problem::usage("several hosts have a desktop", "name one").into()),
        };
        if let Some(shell) = self.alias {
            out::result(desktop::alias(shell, &fleet.root, &host.name));
            return Ok(Exit::Done);
        }

        secrets::guard(&fleet.root)?;
        let client = Client::find()?;
        let sidecar = Sidecar::load(&fleet.root)?;
        let password = match &desktop.password_secret {
            Some(name) if sidecar.has(&host.name, name) || !prompt::possible() => sidecar.reveal(&host.name, name)?,
            _ => {
                let none = || {
                    host.problem(
                        "desktop",
                        "there is no password, and no terminal to ask on",
                        "name one with password_secret",
                    )
                };
                prompt::hidden(&format!("password of {} on {}: ", desktop.user, host.name))
                    .await
                    .ok_or_else(none)?
                    .into()
            }
        };
        let (address, port, _held) = if desktop.direct {
            let addresses = ssh::direct_address(&host.spec.ssh).await;
            let address = addresses.first().context(
                "the host has no address that can be reached directly\nhelp: leave `direct` out, to go through SSH",
            )?;
            (ssh::with_scope(*address), desktop.port(), None)
        } else {
            let link = Link::open(&host.spec.ssh, false).await?;
            ("127.0.0.1".to_owned(), link.tunnel(desktop.port()).await?, Some(link))
        };
        out::flush();
        let (size, depth, flags) = (desktop.size.clone(), desktop.depth, desktop.flags.clone());
        client
            .open(
                &Login {
                    host_name: host.name.to_string(),
                    address,
                    port,
                    user: desktop.user.to_string(),
                    size,
                    depth,
                    flags,
                },
                &password,
            )
            .await?;
        Ok(Exit::Done)
    }
}
