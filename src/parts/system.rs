//! The system: what runs, what boots, and honeyctl's entries in /etc/nixos.

use serde::Serialize;

use super::{Change, Changed, Kind, Proposal, Replace, Scope, Step, Turn, Upload, Wanted};
use crate::layout::Part;
use crate::render::external::External;
use crate::render::{Bundle, Flake, SystemBundle};
use crate::text::some_of;
use crate::tree::{Entry, File, Listing, digest};
use crate::wire::calls::Job;
use crate::wire::facts::{Facts, Record, short};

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
        ("menu.sh", include_str!("system/menu.sh")),
        ("reboot.sh", include_str!("system/reboot.sh")),
        ("collect.sh", include_str!("system/collect.sh")),
        ("entries.sh", include_str!("system/entries.sh")),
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
    /// What must hold of the built system, and how it is to run.
    #[serde(skip)]
    jobs: Vec<Job>,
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
    let mut jobs = Vec::new();
    let found = match &system.external {
        Some(external) => plan_external(external, wanted, facts, plan),
        None => plan_described(wanted, facts, plan, &mut jobs)?,
    };
    let specialisation = wanted.specialisation.or(facts.specialisation.as_deref()).filter(|name| !name.is_empty());
    let moves = specialisation != facts.specialisation.as_deref();
    let Some((why, files)) = found.or(moves.then(|| ("another specialisation".into(), Vec::new()))) else {
        return Ok(());
    };
    let hostname = system.external.is_some() && !wanted.replace.contains(&Replace::Hostname);
    let module = system.flake.as_ref().and_then(|flake| flake.module.clone());
    jobs.extend((hostname || module.is_some()).then_some(Job::Fits { hostname, module }));
    jobs.extend(specialisation.filter(|_| !wanted.at_boot).map(|name| Job::Specialise { name: name.into() }));
    plan.steps.push(Step::System(Build { why, files, jobs }));
    Ok(())
}

/// Whether something else has changed the system since the deploy that `record` is of.
fn switched_by_hand(record: &Record, facts: &Facts, plan: &mut Proposal) -> bool {
    let path = record.get("path").unwrap_or_default();
    if record.get("boot") == Some(&facts.boot) && facts.profile == path && *facts.running != *path {
        plan.notes.push(format!("system {} waits for a reboot", short(path)));
    } else if *facts.running != *path || facts.profile != path {
        let (running, default, path) = (short(&facts.running), short(&facts.profile), short(path));
        plan.edited(
            format!("the system was switched by hand: {running} runs and {default} boots, but {path} was deployed"),
            Vec::new(),
        );
        return true;
    }
    false
}

/// Why the system is built, if it is, and the files of /etc/nixos that change.
type Due = Option<(String, Vec<String>)>;

/// What settles a system that flags name. Some of Nix's flags let in what no commit holds.
pub fn external_digest(external: &External, nix_flags: &[String]) -> Option<String> {
    let open = [
        "--impure",
        "--override-input",
        "--update-input",
        "--recreate-lock-file",
        "--refresh",
        "--option",
        "--override-flake",
        "--inputs-from",
        "--reference-lock-file",
    ];
    let fixed = external.fixed.as_ref().filter(|_| nix_flags.iter().all(|flag| !open.contains(&&**flag)))?;
    Some(digest(format!("{fixed}\0{}", external.attribute)))
}

fn plan_external(external: &External, wanted: &Wanted, facts: &Facts, plan: &mut Proposal) -> Due {
    let record = facts.external.as_ref().or(facts.records.get(&Part::System));
    let by_hand = record.is_some_and(|record| switched_by_hand(record, facts, plan));
    if external.reference.is_empty() {
        return None;
    }
    let has_sites = facts.records.keys().any(|part| matches!(part, Part::Site(_)));
    if has_sites && facts.external.is_none() && !wanted.replace.contains(&Replace::Config) {
        plan.refuse(
            "a fleet has put sites on this host, and a system from elsewhere may stop serving them",
            "deploy from that fleet; or import what `honeyctl generate module` prints, and give --replace config",
        );
    }
    let why = match external_digest(external, &wanted.nix_flags) {
        None => "only a build can tell what has changed",
        Some(_) if by_hand => "another system is live",
        Some(inputs) if facts.external.as_ref().and_then(|record| record.get("inputs")) != Some(&inputs) => {
            "another commit"
        }
        Some(_) if wanted.at_boot => "asked for",
        Some(_) => return None,
    };
    Some((why.into(), Vec::new()))
}

/// How the record words a flake's commit. A system that holds no mark of its commit is the same for any other.
pub fn revision_line(flake: &Flake, stamped: bool) -> Option<String> {
    let revision = flake.revision.as_ref()?;
    let commit = if stamped { revision.commit.to_string() } else { "any".into() };
    Some(format!("{commit}{}", if revision.dirty { " dirty" } else { "" }))
}

fn has_new_revision(system: &SystemBundle, record: &Record) -> bool {
    let (Some(flake), Some(then)) = (&system.flake, record.get("revision")) else { return false };
    then != "any" && revision_line(flake, !then.starts_with("any")).as_deref() != Some(then)
}

fn plan_described(wanted: &Wanted, facts: &Facts, plan: &mut Proposal, jobs: &mut Vec<Job>) -> std::io::Result<Due> {
    let (system, host) = (&wanted.bundle.system, &wanted.bundle.host);
    let files = system.installed()?;
    if system.is_empty {
        plan.refuse(
            format!(
                "hosts/{}/nixos has no configuration.nix, so the system would have no users and no sshd",
                host.name
            ),
            format!(
                "take the host's own in with `honeyctl adopt {} {}`, or give the fleet a flake",
                host.name, host.spec.ssh
            ),
        );
    }
    note_unused_hardware(wanted, &files, facts, plan);
    let Some(record) = facts.records.get(&Part::System) else {
        take_over(wanted, &files, facts, plan);
        if host.spec.adopted.is_some() && !wanted.replace.contains(&Replace::Config) {
            jobs.push(Job::Compare { attribute: system.target().1.into(), flags: wanted.nix_flags.clone() });
        }
        return Ok(Some(("first deploy".into(), files.0.into_keys().collect())));
    };

    let mut live = facts.files.under(ETC).only(|path| path != HARDWARE && !SystemBundle::is_stamp(path));
    // The host writes this one itself, and records its digest.
    let entry_edited =
        record.get("entry").is_some_and(|then| live.0.remove("flake.nix").is_none_or(|entry| entry.digest() != then));
    let changed = live.differences(&files);
    let by_hand = switched_by_hand(record, facts, plan);
    if entry_edited || Some(live.digest().as_str()) != record.get("files") {
        plan.edited(format!("{ETC} was edited by hand"), vec![ETC.into()]);
    }

    let why = if !changed.is_empty() {
        some_of(&changed.iter().map(|path| SystemBundle::shown(path).to_owned()).collect::<Vec<_>>()) + " changed"
    } else if Some(inputs_digest(system, &files, facts, &wanted.nix_flags).as_str()) != record.get("inputs") {
        "the channel, the hardware configuration or a Nix flag changed".into()
    } else if has_new_revision(system, record) {
        "the flake is at another commit".into()
    } else if entry_edited {
        "flake.nix changed".into()
    } else if by_hand {
        "another system is live".into()
    } else if let Some(input) =
        facts.inputs.iter().find(|input| system.flake.is_none() && !input.starts_with("/nix/store/"))
    {
        format!("NIX_PATH has {input}, whose changes cannot be seen")
    } else if wanted.scope == Scope::System {
        "asked for".into()
    } else {
        return Ok(None);
    };
    Ok(Some((why, changed)))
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
        let system = &wanted.bundle.system;
        // A builder gets the source itself, and the host keeps none of a system that has no fleet.
        if system.external.is_none() || wanted.bundle.host.spec.builder().is_none() {
            upload.tree.graft("system/nixos", &system.tree);
            if system.external.is_some() && !system.tree.0.is_empty() {
                upload.tree.add("system/no-fleet", File::text(""));
            }
        }
        Ok(())
    }

    /// The transaction is laid out around building and switching, so the engine asks for those itself.
    fn jobs(&self) -> Vec<(Turn, Job)> {
        self.jobs.iter().map(|job| (Turn::Stage, job.clone())).collect()
    }
}

/// A reboot into the boot default, which needs no build.
#[derive(Debug, Clone, Serialize)]
pub struct Boot {
    pub system: String,
}

impl Change for Boot {
    fn part(&self) -> Part {
        Part::System
    }

    fn rows(&self) -> Vec<(&'static str, String)> {
        vec![("system", format!("boot {}", short(&self.system)))]
    }

    fn jobs(&self) -> Vec<(Turn, Job)> {
        vec![(Turn::Stage, Job::Pending)]
    }
}
