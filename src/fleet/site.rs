//! What a `[[site]]` can say, and the rules that involve more than one of its values.

use schemars::JsonSchema;
use serde::Deserialize;

use super::names::{Branch, Domain, HostPath, Name, Unit};
use super::validate::Judge;
use crate::layout::Part;

/// A site that nginx serves and a git push publishes.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Site {
    pub domain: Domain,
    /// Other names of the site.
    #[serde(default)]
    pub aliases: Vec<Domain>,
    /// Send the visitors of an alias to the domain.
    #[serde(default)]
    pub redirect_aliases: bool,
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
    /// The redirect list. Without one, the repository's _redirects.map or _redirects is used.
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
    /// More packages of nixpkgs for the build, like "hugo".
    #[serde(default)]
    pub packages: Vec<Name>,
    /// Build within the repository's `nix develop`: true, or the name of a shell.
    #[serde(default)]
    pub nix_develop: DevShell,
    /// A command that runs on the host once new content is live.
    pub after_publish: Option<String>,
    /// A system unit that is started, or restarted, once new content is live.
    pub after_publish_unit: Option<Unit>,
    /// An existing bare repository on the host to keep using.
    pub repo: Option<HostPath>,
    /// Who owns the repository and builds the site; honeyctl by default.
    pub user: Option<Name>,
    /// Users of the host who may push, besides its administrators.
    #[serde(default)]
    pub pushers: Vec<Name>,
}

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(untagged, expecting = "this must be true, false or the name of a dev shell, like \".#docs\"")]
pub enum DevShell {
    Default(bool),
    Named(String),
}

impl Default for DevShell {
    fn default() -> Self {
        Self::Default(false)
    }
}

impl DevShell {
    pub fn is_used(&self) -> bool {
        !matches!(self, Self::Default(false))
    }

    /// What follows the `#`; empty for the default shell.
    pub fn name(&self) -> &str {
        match self {
            Self::Default(_) => "",
            Self::Named(name) => name.strip_prefix(".#").or(name.strip_prefix('#')).unwrap_or(name),
        }
    }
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

impl Site {
    pub fn part(&self) -> Part {
        Part::site(&self.domain)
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

impl Judge<'_> {
    pub(super) fn site(&mut self, site: &Site) {
        let own = site.tls == Tls::Own;
        if own != site.certificate.is_some() || own != site.key.is_some() {
            self.refuse(
                "tls",
                "`certificate` and `key` go with tls = \"own\", and it needs both",
                "give all three, or neither path",
            );
        }
        if site.build.is_some() && site.output.is_none() {
            self.refuse(
                "build",
                "`build` needs `output`",
                "add the folder that it builds into, like output = \"public\"",
            );
        }
        if site
            .output
            .as_ref()
            .is_some_and(|path| path.is_empty() || path.starts_with('/') || path.split('/').any(|part| part == ".."))
        {
            self.refuse(
                "output",
                "`output` must lie within the checkout",
                "write it like \"public\", or \".\" for all of it",
            );
        }
        if let DevShell::Named(_) = site.nix_develop
            && Name::try_from(site.nix_develop.name().to_owned()).is_err()
        {
            self.refuse(
                "nix_develop",
                "this names no dev shell of the site's own flake",
                "write it like \".#docs\", or true for the default shell",
            );
        }
        if site.nix_develop.is_used() && !site.packages.is_empty() {
            self.refuse("packages", "with `nix_develop`, the dev shell brings the tools", "name the packages there");
        }
        if site.redirect_aliases && site.aliases.is_empty() {
            self.refuse("redirect_aliases", "the site has no alias to redirect", "add `aliases`, or remove this line");
        }
        if site.user() == "root" {
            self.refuse("user", "a site is never built as root", "leave `user` out, or name an ordinary user");
        }
        if site.after_publish_unit.as_ref().is_some_and(|unit| unit.contains(':')) {
            self.refuse("after_publish_unit", "this must be a system unit", "make it one with serviceConfig.User");
        }
        if site.redirects.is_none() && (site.keep_query || site.redirect_columns.is_some()) {
            let key = if site.keep_query { "keep_query" } else { "redirect_columns" };
            self.refuse(key, format!("`{key}` has no list to work on"), "add `redirects`, or remove this line");
        }
    }
}
