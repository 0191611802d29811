//! The rules of `host.toml` that involve more than one value.

use std::collections::HashSet;

use super::Host;
use super::check::KINDS;
use super::spec::{Check, Site, Sync};
use crate::problem::Problems;

/// Folders that belong to the system or to honeyctl: nothing may be synced into or over them.
const OWNED: [&str; 16] = [
    "/bin",
    "/boot",
    "/dev",
    "/etc",
    "/lib",
    "/lib64",
    "/nix",
    "/proc",
    "/run",
    "/sys",
    "/usr",
    "/var/lib/nixos",
    "/var/lib/systemd",
    "/var/lib/acme",
    crate::layout::STATE,
    crate::layout::SITES,
];
/// Folders that many share: a folder within them is fine.
const SHARED: [&str; 11] =
    ["/home", "/root", "/tmp", "/opt", "/mnt", "/media", "/var/log", "/var/cache", "/var/tmp", "/var/db", "/var/spool"];

pub(super) struct Judge<'a> {
    host: &'a Host,
    problems: &'a mut Problems,
    /// Where in host.toml the keys are, like `site.0.`.
    within: String,
}

pub fn host(host: &Host, problems: &mut Problems) {
    let spec = &host.spec;
    let mut judge = Judge { host, problems, within: String::new() };
    if spec.lease() < 5 {
        judge.refuse("lease", "a lease this short would run out between two renewals", "give it 5 seconds or more");
    }
    if spec.ignore_units.iter().any(|pattern| pattern.contains(char::is_whitespace)) {
        judge.refuse("ignore_units", "a unit's name has no spaces", "give each unit its own string");
    }
    let mut seen = HashSet::new();
    for (at, site) in spec.sites.iter().enumerate() {
        judge.within = format!("site.{at}.");
        for name in site.names().map(ToString::to_string).chain(site.repo.iter().map(ToString::to_string)) {
            if !seen.insert(name.clone()) {
                judge.refuse("domain", format!("{name} is used twice on this host"), "keep one of the two");
            }
        }
        judge.site(site);
    }
    for (at, sync) in spec.syncs.iter().enumerate() {
        judge.within = format!("sync.{at}.");
        judge.sync(sync, &spec.syncs[..at]);
    }
    for (at, secret) in spec.secrets.iter().enumerate() {
        judge.within = format!("secret.{at}.");
        if spec.secrets[..at].iter().any(|earlier| earlier.name == secret.name) {
            judge.refuse("name", format!("the secret {} is declared twice", secret.name), "keep one of the two");
        }
    }
    for (at, check) in spec.checks.iter().enumerate() {
        judge.within = format!("check.{at}.");
        judge.check(check, &host.document.keys("check", at));
    }
    judge.within = "desktop.".into();
    judge.desktop();
}

impl Judge<'_> {
    pub(super) fn refuse(&mut self, key: &str, message: impl Into<String>, help: impl Into<String>) {
        self.problems.push(self.host.problem(&format!("{}{key}", self.within), message, help));
    }

    fn sync(&mut self, sync: &Sync, earlier: &[Sync]) {
        let to = &sync.to;
        let parts: Vec<&str> = to.split('/').skip(1).collect();
        let home =
            matches!(parts[..], ["home", _] | ["home", _, ".ssh" | ".config" | ".local", ..] | ["root", ".ssh", ..])
                && (parts.len() < 4 || parts.contains(&".ssh"));
        let sites = &self.host.spec.sites;
        let owner = OWNED.iter().map(|path| (*path).to_owned());
        let mut owners =
            owner.chain(earlier.iter().map(|other| other.to.to_string())).chain(sites.iter().map(Site::repo));
        if home || SHARED.contains(&&**to) {
            self.refuse(
                "to",
                format!("{to} holds much else, all of which --replace files would delete"),
                format!("give it a folder of its own, like {to}/scripts"),
            );
        } else if let Some(other) = owners.find(|other| to.overlaps(other)) {
            self.refuse(
                "to",
                format!("{to} overlaps {other}, which has another owner"),
                "give it a folder of its own, like /srv/stream",
            );
        }
        for pattern in &sync.exclude {
            if let Err(why) = crate::excludes::Excludes::new(std::slice::from_ref(pattern)) {
                self.refuse(
                    "exclude",
                    format!("{pattern:?} {why}"),
                    "write a name like \"*.db\", or a path from the top like \"data/state.db\"",
                );
            }
        }
    }

    fn check(&mut self, check: &Check, keys: &[String]) {
        let kinds: Vec<_> = KINDS.iter().filter(|(kind, _)| keys.iter().any(|key| key == kind)).collect();
        let [(kind, allowed)] = kinds[..] else {
            // A misspelt or mistyped kind has been reported, and left out.
            if !kinds.is_empty() || self.problems.0.is_empty() {
                let help = if kinds.is_empty() {
                    "add one, like unit = \"nginx.service\""
                } else {
                    "give each its own [[check]]"
                };
                let names: Vec<_> = KINDS.iter().map(|(kind, _)| *kind).collect();
                self.refuse("", format!("a check has exactly one of {}", crate::text::listed(&names)), help);
            }
            return;
        };
        for key in keys
            .iter()
            .filter(|key| ![kind, "retries", "timeout"].contains(&key.as_str()) && !allowed.contains(&key.as_str()))
        {
            self.refuse(key, format!("`{key}` means nothing to a `{kind}` check"), "remove it");
        }
        for (key, message, help) in check.mistakes(self.host) {
            self.refuse(key, message, help);
        }
    }

    fn desktop(&mut self) {
        let Some(desktop) = &self.host.spec.desktop else { return };
        let number = |text: &str| text.parse::<u16>().is_ok();
        let is_size = |size: &str| {
            size.strip_suffix('%').is_some_and(number)
                || size.split_once('x').is_some_and(|(w, h)| number(w) && number(h))
        };
        if desktop.size.as_deref().is_some_and(|size| !is_size(size)) {
            self.refuse("size", "this is not a size", "write it like \"1920x1080\" or \"80%\"");
        }
        if desktop.depth.is_some_and(|depth| ![8, 15, 16, 24, 32].contains(&depth)) {
            self.refuse("depth", "RDP has no such colour depth", "use 8, 15, 16, 24 or 32");
        }
        for why in desktop.flags.iter().filter_map(|flag| crate::desktop::refuse_flag(flag)) {
            self.refuse("flags", why, "remove that flag");
        }
    }
}
