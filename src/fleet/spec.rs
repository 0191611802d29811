//! What `host.toml` can say. The doc comments are what an editor shows through the JSON Schema.

use std::collections::BTreeMap;
use std::num::{NonZeroU16, NonZeroU32};

use schemars::JsonSchema;
use serde::Deserialize;

use super::names::{Branch, Destination, Domain, HostPath, Mode, Name, Unit};
use crate::excludes::Excludes;
use crate::tree::digest;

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
    /// The entry of `nixosConfigurations`; the host's name by default.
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
    /// Seconds without word from the workstation before the host undoes a deploy.
    #[serde(default = "seconds::<60>")]
    pub lease: NonZeroU32,
    /// Seconds that a system or site build may take.
    #[serde(default = "seconds::<14400>")]
    pub build_timeout: NonZeroU32,
    /// Seconds that activating, or any other step on the host, may take.
    #[serde(default = "seconds::<600>")]
    pub step_timeout: NonZeroU32,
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

fn seconds<const N: u32>() -> NonZeroU32 {
    NonZeroU32::new(N).unwrap_or(NonZeroU32::MIN)
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Side {
    Workstation,
    Host,
}

/// A site that nginx serves and a git push publishes.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Site {
    pub domain: Domain,
    /// Other names of the site.
    #[serde(default)]
    pub aliases: Vec<Domain>,
    /// The local git repository.
    pub source: String,
    /// The branch to publish; by default main, or master where there is no main.
    pub branch: Option<Branch>,
    pub tls: Tls,
    /// With `tls = "own"`: the certificate chain's file on the host.
    pub certificate: Option<HostPath>,
    /// With `tls = "own"`: the private key's file on the host.
    pub key: Option<HostPath>,
    /// Set to false for a certificate that curl cannot verify, such as a self-signed one.
    pub verify_tls: Option<bool>,
    /// The redirect list. Without one, the repository's _redirects.map is used.
    pub redirects: Option<String>,
    /// Which of the list's columns to read.
    pub redirect_columns: Option<String>,
    /// Carry a visitor's query over to the target.
    #[serde(default)]
    pub keep_query: bool,
    /// Serve a page's source to `Accept: text/markdown`.
    #[serde(default)]
    pub markdown: bool,
    /// A command that runs in `source` on the workstation before publishing.
    pub prepare: Option<String>,
    /// Commands that run in the checkout on the host before the build.
    #[serde(default)]
    pub pre_build: Vec<String>,
    /// A command to run instead of Jekyll. It needs `output`.
    pub build: Option<String>,
    /// The folder of the checkout to serve. Without `build`, nothing is built.
    pub output: Option<String>,
    /// Commands that run after the build; $HONEYCTL_OUTPUT is the built site.
    #[serde(default)]
    pub post_build: Vec<String>,
    /// Build within the repository's `nix develop`.
    #[serde(default)]
    pub nix_develop: bool,
    /// A command that runs on the host once new content is live.
    pub after_publish: Option<String>,
    /// A system unit that is started, or restarted, once new content is live.
    pub after_publish_unit: Option<Unit>,
    /// An existing bare repository on the host to keep using.
    pub repo: Option<HostPath>,
    /// Who owns the repository and builds the site; honeyctl by default.
    pub user: Option<Name>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Tls {
    /// A certificate from Let's Encrypt, whose terms this accepts.
    Acme,
    /// Your own `certificate` and `key`.
    Own,
    /// Plain HTTP.
    None,
}

/// A folder that is mirrored to the host.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Sync {
    pub from: String,
    pub to: HostPath,
    /// By default the folder keeps its owner, and a new one is root's.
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

/// A smoke test. It has one of `http`, `command`, `unit`, `tcp` and `audio`.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Check {
    /// A URL to ask this host for, whatever DNS says.
    pub http: Option<String>,
    /// The status to expect: 200, or 301 with `location`.
    pub status: Option<u16>,
    /// The Location to expect.
    pub location: Option<String>,
    /// Response headers, each with text that it must contain.
    pub headers: Option<BTreeMap<String, String>>,
    /// Text that the body must contain.
    pub body: Option<String>,
    /// The Accept header to send.
    pub accept: Option<String>,
    /// A shell command that must succeed.
    pub command: Option<String>,
    /// A unit that must be active.
    pub unit: Option<Unit>,
    /// A port that must accept a connection.
    pub tcp: Option<NonZeroU16>,
    /// A line that must be heard; `{time}` becomes the host's time.
    pub audio: Option<String>,
    /// A piper voice (.onnx) on the host.
    pub voice: Option<HostPath>,
    /// Also speak the line every so many seconds, from a timer on the host.
    pub every: Option<NonZeroU32>,
    /// Who runs the command, or whose audio session speaks. By default the login user, or for audio the desktop's.
    pub user: Option<Name>,
    /// Where the check runs. A command runs on the host by default.
    pub from: Option<Side>,
    /// How often to try again after a failure.
    pub retries: Option<u32>,
    /// Seconds for all tries together.
    pub timeout: Option<NonZeroU32>,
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
    /// Where the system is built, unless that is on the host itself.
    pub fn builder(&self) -> Option<&Destination> {
        self.build_on.as_ref().filter(|place| &***place != "target")
    }
}

impl Site {
    /// Its name in the host's state.
    pub fn part(&self) -> String {
        format!("site-{}", self.domain)
    }

    pub fn user(&self) -> &str {
        self.user.as_deref().unwrap_or("honeyctl")
    }

    pub fn folder(&self) -> String {
        format!("{}/{}", crate::layout::SITES, self.domain)
    }

    pub fn repo(&self) -> String {
        self.repo.as_ref().map_or_else(|| format!("{}/repo.git", self.folder()), HostPath::to_string)
    }

    pub fn scheme(&self) -> &'static str {
        if self.tls == Tls::None { "http" } else { "https" }
    }

    pub fn names(&self) -> impl Iterator<Item = &Domain> {
        std::iter::once(&self.domain).chain(&self.aliases)
    }
}

impl Sync {
    /// Its name in the host's state.
    pub fn part(&self) -> String {
        format!("sync-{:.12}", digest(&*self.to))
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
