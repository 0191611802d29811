//! Whether the system must be built, and whether /etc/nixos may be replaced.

use super::{Plan, Replace, Scope, Step, Wanted, some_of};
use crate::render::SystemBundle;
use crate::tree::{Entry, Listing, digest};
use crate::wire::facts::{Facts, short};

const ETC: &str = "/etc/nixos";
const HARDWARE: &str = "hardware-configuration.nix";

/// Everything that goes into a build. While it stays the same, so would the result.
pub fn inputs_digest(system: &SystemBundle, files: &Listing, facts: &Facts, nix_flags: &[String]) -> String {
    let hardware = facts.files.0.get(&format!("{ETC}/{HARDWARE}")).map_or("", Entry::digest);
    let outside = if system.flake.is_some() { String::new() } else { format!("{hardware} {}", facts.inputs.join(" ")) };
    digest(format!("{}\0{outside}\0{}", files.digest(), nix_flags.join("\0")))
}

/// The Nix of a host that honeyctl does not manage yet. host.toml stores this.
pub fn adoption_digest(facts: &Facts) -> String {
    let files = facts.files.under(ETC);
    format!(
        "{:.32}",
        digest(files.0.iter().map(|(path, entry)| format!("{path}\0{}\0", entry.digest())).collect::<String>())
    )
}

impl Plan {
    pub(super) fn system(&mut self, wanted: &Wanted, facts: &Facts) -> std::io::Result<()> {
        self.considered.push("system");
        let system = &wanted.bundle.system;
        let files = system.installed()?;
        if wanted.scope == Scope::System {
            for secret in
                wanted.bundle.host.spec.secrets.iter().filter(|secret| !facts.files.0.contains_key(&secret.path()))
            {
                self.refusals.push(format!(
                    "the secret {} is not on the host yet\nhelp: run `honeyctl deploy`, which brings both",
                    secret.name
                ));
            }
        }
        let Some(record) = facts.records.get("system") else {
            self.take_over(wanted, &files, facts);
            self.steps.push(Step::System { why: "first deploy".into(), files: files.0.into_keys().collect() });
            return Ok(());
        };

        let live = facts.files.under(ETC).only(|path| path != HARDWARE);
        let changed = live.differences(&files);
        let path = record.get("path").unwrap_or_default();
        let awaits_reboot = record.get("boot") == Some(&facts.boot) && facts.profile == path && *facts.running != *path;
        let by_hand = !awaits_reboot && (*facts.running != *path || facts.profile != path);
        if by_hand {
            let (running, default) = (short(&facts.running), short(&facts.profile));
            let what = format!(
                "the system was switched by hand: {running} runs and {default} boots, but {} was deployed",
                short(path)
            );
            self.edited(what, Vec::new());
        }
        if Some(live.digest().as_str()) != record.get("files") {
            self.edited(format!("{ETC} was edited by hand"), vec![ETC.into()]);
        }
        if awaits_reboot {
            self.notes.push(format!("system {} waits for a reboot", short(path)));
        }

        let why = if !changed.is_empty() {
            some_of(&changed.iter().map(|path| SystemBundle::shown(path).to_owned()).collect::<Vec<_>>()) + " changed"
        } else if Some(inputs_digest(system, &files, facts, wanted.nix_flags).as_str()) != record.get("inputs") {
            "the channel, the hardware configuration or a Nix flag changed".into()
        } else if by_hand {
            "another system is live".into()
        } else if let Some(input) =
            facts.inputs.iter().find(|input| system.flake.is_none() && !input.starts_with("/nix/store/"))
        {
            format!("NIX_PATH has {input}, whose changes cannot be seen")
        } else if wanted.scope == Scope::System {
            "asked for".into()
        } else {
            return Ok(());
        };
        self.steps.push(Step::System { why, files: changed });
        Ok(())
    }

    /// A first deploy replaces a configuration only if that loses nothing, or the user has agreed.
    fn take_over(&mut self, wanted: &Wanted, files: &Listing, facts: &Facts) {
        let host = &wanted.bundle.host;
        let (theirs, ours) =
            (facts.files.under(ETC).only(|path| path != HARDWARE), files.under(&wanted.bundle.system.own));
        let copied = !theirs.0.is_empty()
            && theirs.0.iter().all(|(path, entry)| ours.0.get(path).map(Entry::digest) == Some(entry.digest()));
        let adopted = host.spec.adopted.as_ref().map(|then| *then == adoption_digest(facts));
        if !(copied || adopted == Some(true) || wanted.replace.contains(&Replace::Config)) {
            self.refusals.push(match adopted {
                Some(_) => format!("{ETC} has changed since it was adopted\nhelp: bring the change into hosts/{}/nixos/, then give --replace config", host.name),
                None => format!(
                    "honeyctl did not write the host's {ETC}, and the fleet does not hold what it says\n\
                     help: take it in with `honeyctl adopt {} {}`, or give --replace config; a copy is kept",
                    host.name, host.spec.ssh
                ),
            });
        }
        self.edited(format!("{ETC} is not honeyctl's yet"), vec![ETC.into()]);
    }
}
