//! The system: what runs, what boots, and honeyctl's entries in /etc/nixos.

use serde::Serialize;

use super::{Change, Changed, Kind, Proposal, Replace, Scope, Step, Turn, Upload, Wanted};
use crate::layout::Part;
use crate::render::{Bundle, SystemBundle};
use crate::text::some_of;
use crate::tree::{Entry, File, Listing, digest};
use crate::wire::calls::Job;
use crate::wire::facts::{Facts, short};

/// A builder runs this too.
pub const BUILD_SCRIPT: &str = include_str!("system/build.sh");
pub const KIND: Kind = Kind {
    name: "system",
    questions: |_, _| Vec::new(),
    plan,
    scripts: &[
        ("system.sh", include_str!("system.sh")),
        ("build.sh", BUILD_SCRIPT),
        ("stage.sh", include_str!("system/stage.sh")),
        ("switch.sh", include_str!("system/switch.sh")),
        ("boot.sh", include_str!("system/boot.sh")),
        ("accounts.sh", include_str!("system/accounts.sh")),
    ],
};

const ETC: &str = "/etc/nixos";
const HARDWARE: &str = "hardware-configuration.nix";

#[derive(Debug, Clone, Serialize)]
pub struct Build {
    pub why: String,
    /// Those of /etc/nixos that change.
    pub files: Vec<String>,
    /// For the first deploy after `adopt`: the job that holds what was adopted against what runs.
    #[serde(skip)]
    proof: Option<Job>,
}

/// Everything that goes into a build. While it stays the same, so would the result.
pub fn inputs_digest(system: &SystemBundle, files: &Listing, facts: &Facts, nix_flags: &[String]) -> String {
    let hardware = hardware(facts);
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

fn plan(wanted: &Wanted, facts: &Facts, plan: &mut Proposal) -> std::io::Result<()> {
    if !matches!(wanted.scope, Scope::Everything | Scope::System) {
        return Ok(());
    }
    plan.considered.push("system");
    let system = &wanted.bundle.system;
    let files = system.installed()?;
    note_unused_hardware(wanted, &files, facts, plan);
    let Some(record) = facts.records.get(&Part::System) else {
        take_over(wanted, &files, facts, plan);
        let attribute = system.flake.as_ref().map(|flake| flake.attribute.clone()).unwrap_or_default();
        let proves = wanted.bundle.host.spec.adopted.is_some() && !wanted.replace.contains(&Replace::Config);
        let proof = proves.then(|| Job::Compare { attribute, flags: wanted.nix_flags.clone() });
        plan.steps.push(Step::System(Build {
            why: "first deploy".into(),
            files: files.0.into_keys().collect(),
            proof,
        }));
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
        plan.edited(what, Vec::new());
    }
    if Some(live.digest().as_str()) != record.get("files") {
        plan.edited(format!("{ETC} was edited by hand"), vec![ETC.into()]);
    }
    if awaits_reboot {
        plan.notes.push(format!("system {} waits for a reboot", short(path)));
    }

    let why = if !changed.is_empty() {
        some_of(&changed.iter().map(|path| SystemBundle::shown(path).to_owned()).collect::<Vec<_>>()) + " changed"
    } else if Some(inputs_digest(system, &files, facts, &wanted.nix_flags).as_str()) != record.get("inputs") {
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
    plan.steps.push(Step::System(Build { why, files: changed, proof: None }));
    Ok(())
}

/// The digest of the host's own hardware configuration.
pub fn hardware(facts: &Facts) -> &str {
    facts.files.0.get(&format!("{ETC}/{HARDWARE}")).map_or("", Entry::digest)
}

/// nixos-generate-config writes the host's file, whichever one the system is built from.
fn note_unused_hardware(wanted: &Wanted, files: &Listing, facts: &Facts, plan: &mut Proposal) {
    let (theirs, recorded) = (hardware(facts), facts.recorded(&Part::System, "hardware"));
    let copies = || files.0.iter().filter(|(path, _)| path.ends_with(HARDWARE));
    if wanted.bundle.system.uses_host_hardware
        || theirs.is_empty()
        || recorded == Some(theirs)
        || copies().any(|(_, copy)| copy.digest() == theirs)
    {
        return;
    }
    match copies().next().map(|(path, _)| SystemBundle::shown(path)) {
        Some(copy) => plan.notes.push(format!(
            "{ETC}/{HARDWARE} on the host is not used, and differs from {copy}, which is: bring over what you need"
        )),
        None if recorded.is_some() => {
            plan.notes.push(format!("{ETC}/{HARDWARE} has changed on the host, and the system does not use it"))
        }
        None => {}
    }
}

/// A first deploy replaces a configuration only if that loses nothing, or the user has agreed.
fn take_over(wanted: &Wanted, files: &Listing, facts: &Facts, plan: &mut Proposal) {
    let host = &wanted.bundle.host;
    let (theirs, ours) = (facts.files.under(ETC).only(|path| path != HARDWARE), files.under(&wanted.bundle.system.own));
    let copied = !theirs.0.is_empty()
        && theirs.0.iter().all(|(path, entry)| ours.0.get(path).map(Entry::digest) == Some(entry.digest()));
    let adopted = host.spec.adopted.as_ref().map(|then| *then == adoption_digest(facts));
    if !(copied || adopted == Some(true) || wanted.replace.contains(&Replace::Config)) {
        plan.refusals.push(match adopted {
                Some(_) => format!("{ETC} has changed since it was adopted\nhelp: bring the change into hosts/{}/nixos/, then give --replace config", host.name),
                None => format!(
                    "honeyctl did not write the host's {ETC}, and the fleet does not hold what it says\n\
                     help: take it in with `honeyctl adopt {} {}`, or give --replace config; a copy is kept",
                    host.name, host.spec.ssh
                ),
            });
    }
    plan.edited(format!("{ETC} is not honeyctl's yet"), vec![ETC.into()]);
}

impl Change for Build {
    fn part(&self) -> Part {
        Part::System
    }

    fn rows(&self) -> Vec<(&'static str, String)> {
        vec![("system", format!("build and switch: {}", self.why))]
    }

    /// Before the first deploy there is nothing of ours to compare with.
    fn files<'a>(&self, bundle: &'a Bundle, facts: &Facts) -> Vec<Changed<'a>> {
        let one = |path: &String| Changed {
            name: SystemBundle::shown(path).to_owned(),
            path: format!("{ETC}/{path}"),
            file: bundle.system.tree.0.get(path),
        };
        let changed = self.files.iter().filter(|_| facts.records.contains_key(&Part::System)).map(one);
        changed.filter(|changed| !matches!(changed.file, Some(File::Link(_)))).collect()
    }

    fn pack(&self, wanted: &Wanted, _: &Facts, upload: &mut Upload) -> anyhow::Result<()> {
        upload.tree.graft("system/nixos", &wanted.bundle.system.tree);
        Ok(())
    }

    /// The transaction is laid out around building and switching, so the engine asks for those itself.
    fn jobs(&self) -> Vec<(Turn, Job)> {
        self.proof.iter().map(|proof| (Turn::Stage, proof.clone())).collect()
    }
}
