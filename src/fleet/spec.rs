//! What `host.toml` can say. The doc comments are what an editor shows through the JSON Schema.

use std::num::{NonZeroU16, NonZeroU32};

use schemars::JsonSchema;
use serde::Deserialize;

pub use super::check::Check;
use super::names::{Destination, HostPath, Mode, Name, Unit};
pub use super::site::{Site, Tls};
use crate::excludes::Excludes;
use crate::layout::Part;

/// One host of a honeyctl fleet.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(title = "host.toml")]
pub struct Spec {
    /// Where to log in: whatever ssh accepts.
    pub ssh: Destination,
    /// Where the host answers until the deploy that moves it to `ssh`.
    pub previous_ssh: Option<Destination>,
    /// For picking hosts with `@tag`.
    #[serde(default)]
    pub tags: Vec<Name>,
    /// Written by `adopt`: the digest of the /etc/nixos that honeyctl may replace.
    pub adopted: Option<String>,
    /// Shared NixOS modules, as paths under the fleet's modules/ folder.
    #[serde(default)]
    pub imports: Vec<String>,
    /// Whether the system comes from a flake. By default, it does if one is found.
    pub flake: Option<bool>,
    /// The entry of `nixosConfigurations`, or a whole path like "colmenaHive.nodes.web"; the host's name by default.
    pub flake_attribute: Option<Name>,
    /// "target" (the default), "workstation", or the SSH destination of a build host.
    pub build_on: Option<Destination>,
    /// Passed to the Nix build.
    #[serde(default)]
    pub nix_flags: Vec<String>,
    /// Units whose failure is a warning; `*` matches anything.
    #[serde(default)]
    pub ignore_units: Vec<String>,
    /// Where HTTP and TCP checks run. By default the workstation, unless ssh goes through a proxy.
    pub check_from: Option<Side>,
    /// The contact address for the certificate authority.
    pub acme_email: Option<String>,
    /// Seconds without word from the workstation before the host undoes a deploy. By default 20 while a new system
    /// is on trial, and 60 otherwise.
    pub lease: Option<NonZeroU32>,
    /// Seconds for which a service that a deploy has started must stay up.
    #[serde(default = "usual_watch")]
    pub watch: u32,
    /// Seconds that a system or site build may take.
    #[serde(default = "seconds::<14400>")]
    pub build_timeout: NonZeroU32,
    /// Seconds that activating, or any other step on the host, may take.
    #[serde(default = "seconds::<600>")]
    pub step_timeout: NonZeroU32,
    /// Seconds that a system on a trial boot has to come up.
    #[serde(default = "seconds::<600>")]
    pub boot_timeout: NonZeroU32,
    #[serde(default, rename = "site")]
    pub sites: Vec<Site>,
    #[serde(default, rename = "sync")]
    pub syncs: Vec<Sync>,
    #[serde(default, rename = "secret")]
    pub secrets: Vec<Secret>,
    #[serde(default, rename = "check")]
    pub checks: Vec<Check>,
    pub desktop: Option<Desktop>,
}

fn usual_watch() -> u32 {
    5
}

fn seconds<const N: u32>() -> NonZeroU32 {
    NonZeroU32::new(N).unwrap_or(NonZeroU32::MIN)
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Side {
    Workstation,
    Host,
}

/// A folder whose files are installed on the host.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Sync {
    pub from: String,
    pub to: HostPath,
    /// Who gets the files, and the folders that are new. By default the folder's owner, or root if it is new.
    pub owner: Option<Name>,
    /// Names, or paths from the top, that are neither sent nor deleted.
    #[serde(default)]
    pub exclude: Vec<String>,
    /// Units to restart when a file changes.
    #[serde(default)]
    pub restart: Vec<Unit>,
}

/// A value from secrets.nix that becomes a file on the host.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Secret {
    pub name: Name,
    /// root by default.
    pub owner: Option<Name>,
    /// root by default.
    pub group: Option<Name>,
    /// "0400" by default.
    pub mode: Option<Mode>,
    /// Units to restart when it changes.
    #[serde(default)]
    pub restart: Vec<Unit>,
}

/// The desktop that `honeyctl remote` opens.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Desktop {
    pub user: Name,
    /// The entry of secrets.nix with that user's password. Without one, `remote` asks.
    pub password_secret: Option<Name>,
    /// The command that starts the session, such as "xfce4-session".
    pub session: Option<String>,
    /// Such as "1920x1080" or "80%".
    pub size: Option<String>,
    /// Bits a pixel.
    pub depth: Option<u8>,
    /// More arguments for FreeRDP.
    #[serde(default)]
    pub flags: Vec<String>,
    /// Open the RDP port and connect to it, instead of going through SSH.
    #[serde(default)]
    pub direct: bool,
    /// 3389 by default.
    pub port: Option<NonZeroU16>,
}

impl Spec {
    pub fn lease(&self) -> u32 {
        self.lease.map_or(60, NonZeroU32::get)
    }

    /// Visitors may be without the host for as long as this lasts.
    pub fn trial_lease(&self) -> u32 {
        self.lease.map_or(20, NonZeroU32::get)
    }

    /// Where the system is built, unless that is on the host itself.
    pub fn builder(&self) -> Option<&Destination> {
        self.build_on.as_ref().filter(|place| &***place != "target")
    }
}

impl Sync {
    pub fn part(&self) -> Part {
        Part::sync(&self.to)
    }

    pub fn excludes(&self) -> Option<Excludes> {
        let always = [".git", "__pycache__", crate::secrets::SIDECAR].map(str::to_owned);
        Excludes::new(&[&always[..], &self.exclude].concat()).ok()
    }
}

impl Secret {
    pub fn path(&self) -> String {
        format!("{}/secrets/{}", crate::layout::STATE, self.name)
    }

    pub fn owner(&self) -> &str {
        self.owner.as_deref().unwrap_or("root")
    }

    pub fn group(&self) -> &str {
        self.group.as_deref().unwrap_or("root")
    }

    pub fn mode(&self) -> u32 {
        self.mode.as_ref().map_or(0o400, Mode::bits)
    }
}

impl Desktop {
    pub fn port(&self) -> u16 {
        self.port.map_or(3389, NonZeroU16::get)
    }
}
