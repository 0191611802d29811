//! A synced folder. The host keeps a manifest of the files that honeyctl installed there, and only those are ours.

use std::collections::BTreeSet;

use anyhow::Context;
use serde::Serialize;

use super::{Change, Changed, Kind, Proposal, Replace, Scope, Step, Turn, Upload, Wanted, restarting, unit_lines};
use crate::fleet::names::Unit;
use crate::layout::Part;
use crate::render::{Bundle, SyncBundle};
use crate::text::{count, some_of};
use crate::tree::{Entry, File, Listing};
use crate::wire::calls::{Job, Request};
use crate::wire::facts::Facts;

pub const KIND: Kind = Kind { name: "sync", plan, questions, scripts: &[("sync.sh", include_str!("sync.sh"))] };

/// Of a file of so many bytes, only what the host lacks is sent. That costs a round trip.
const LARGE_FILE: u64 = 1 << 20;

#[derive(Debug, Clone, Serialize)]
pub struct Put {
    pub to: String,
    pub changed: Vec<String>,
    pub restart: Vec<Unit>,
    /// Those of them that were not ours, and that the user has given up.
    #[serde(skip)]
    takes: Vec<String>,
}

/// The folders above `path`, from the top down.
fn above(path: &str) -> impl Iterator<Item = &str> {
    path.match_indices('/').map(|(at, _)| &path[..at])
}

/// The files that the manifest lists, as they are now. What has since been excluded is let go.
fn installed(bundle: &SyncBundle, facts: &Facts) -> Listing {
    let mut listed = facts.files.under(&bundle.sync.to);
    listed.0.retain(|path, entry| !bundle.folder.excludes.covers(path) && !entry.is_special());
    listed
}

/// The probe lists our files alone. Where files change, this asks what else is at their places.
fn questions(wanted: &Wanted, facts: &Facts) -> Vec<Request> {
    let one = |bundle: &SyncBundle| {
        let (to, ours) = (&bundle.sync.to, installed(bundle, facts));
        let everything = wanted.replace.contains(&Replace::Files);
        let changed = ours.differences(&bundle.folder.listing);
        let folders = changed.iter().flat_map(|path| above(path));
        let new = changed.iter().map(String::as_str).filter(|path| !ours.0.contains_key(*path));
        let paths: BTreeSet<_> = folders.chain(new).map(|path| format!("{to}/{path}")).collect();
        Request::Look { to: to.to_string(), everything, paths: paths.into_iter().collect() }
    };
    unsettled(wanted, facts).map(one).collect()
}

/// The folders that may need work.
fn unsettled<'a>(wanted: &'a Wanted, facts: &'a Facts) -> impl Iterator<Item = &'a SyncBundle> {
    wanted.bundle.syncs.iter().filter(|_| wanted.scope == Scope::Everything).filter(|bundle| {
        let source = bundle.folder.listing.0.iter().map(|(path, entry)| (&**path, entry));
        wanted.replace.contains(&Replace::Files)
            || is_stale(bundle, facts)
            || !facts.files.within(&bundle.sync.to).eq(source)
    })
}

fn owner_changes(bundle: &SyncBundle, facts: &Facts) -> bool {
    facts.recorded(&bundle.sync.part(), "owner") != Some(bundle.sync.owner.as_deref().unwrap_or_default())
}

/// Whether the host's record is not the one that this folder would get.
fn is_stale(bundle: &SyncBundle, facts: &Facts) -> bool {
    facts.recorded(&bundle.sync.part(), "files") != Some(&bundle.folder.digest) || owner_changes(bundle, facts)
}

fn plan(wanted: &Wanted, facts: &Facts, plan: &mut Proposal) -> std::io::Result<()> {
    plan.considered.extend((wanted.scope == Scope::Everything && !wanted.bundle.syncs.is_empty()).then_some("files"));
    for bundle in unsettled(wanted, facts) {
        plan_one(bundle, wanted.replace.contains(&Replace::Files), facts, plan);
    }
    Ok(())
}

fn plan_one(bundle: &SyncBundle, replace: bool, facts: &Facts, plan: &mut Proposal) {
    let (sync, to, source) = (&bundle.sync, bundle.sync.to.to_string(), &bundle.folder.listing);
    let (recorded, others) = (facts.recorded(&sync.part(), "files"), facts.others.under(&to));
    let mut ours = installed(bundle, facts);
    let untouched = recorded.is_none_or(|recorded| recorded == facts.files.under(&to).digest());
    // Format 1 kept a digest and no manifest, so the host goes by the files' age. Unless the digest bears that out,
    // only what the source still has is known to be ours.
    if !untouched && facts.unlisted.contains(&to) {
        ours.0.extend(
            others.0.iter().filter(|(_, entry)| !entry.is_special()).map(|(path, entry)| (path.clone(), entry.clone())),
        );
        let doubtful = Vec::from_iter(installed(bundle, facts).only(|path| !source.0.contains_key(path)).0.into_keys());
        plan.notes.extend(
            (!doubtful.is_empty()).then(|| format!("{to} keeps {}: they may be a service's", some_of(&doubtful))),
        );
        ours = ours.only(|path| source.0.contains_key(path));
    }
    if source.0.is_empty() && !ours.0.is_empty() {
        return plan.refuse(
            format!("the source of {to} is empty, and a sync would delete {}", count(ours.0.len(), "file")),
            format!("see that {} is there, and its disk mounted; to stop syncing, remove the [[sync]]", sync.from),
        );
    }

    let is_stranger = |path: &str| !ours.0.contains_key(path) && !bundle.folder.excludes.covers(path);
    let strangers = others.clone().only(is_stranger);
    // A file that is already what the source has needs no change, whoever made it.
    let mut changed = ours.differences(source);
    changed.retain(|path| !strangers.0.contains_key(path) || strangers.0.get(path) != source.0.get(path));
    let is_folder = |path: &str| facts.folders.contains_key(&format!("{to}/{path}"));
    let (mut takes, mut stuck) = (BTreeSet::new(), BTreeSet::new());
    for path in changed.iter().filter(|path| source.0.contains_key(*path)) {
        for (place, entry) in above(path).chain([&**path]).filter_map(|place| Some((place, strangers.0.get(place)?))) {
            if entry.is_special() { &mut stuck } else { &mut takes }.insert(place.to_owned());
        }
        stuck.extend((is_folder(path) && ours.under(path).0.is_empty()).then(|| path.clone()));
    }
    if !stuck.is_empty() || !takes.is_empty() && !replace {
        let help = match stuck.is_empty() {
            true => {
                "or move them away on the host; --replace files clears out all that is not honeyctl's there, and keeps copies"
            }
            false => "or move them away on the host",
        };
        let places = some_of(&Vec::from_iter(if stuck.is_empty() { &takes } else { &stuck }.iter().cloned()));
        plan.refuse(
            format!("honeyctl did not put these in {to}, and they are in the way: {places}"),
            format!("add them to `exclude`, {help}"),
        );
    }
    if replace {
        takes.extend(
            strangers
                .0
                .iter()
                .filter(|(path, entry)| !entry.is_special() && !source.0.contains_key(*path))
                .map(|(path, _)| path.clone()),
        );
    }

    let on_host =
        |paths: &mut dyn Iterator<Item = &String>| paths.map(|path| format!("{to}/{path}")).collect::<Vec<_>>();
    let overwritten = on_host(&mut changed.iter().filter(|path| ours.0.contains_key(*path)));
    if !untouched && !changed.is_empty() {
        plan.edited(format!("{to} was edited by hand"), overwritten);
    }
    if !takes.is_empty() {
        plan.edited(format!("{to} holds files that honeyctl did not put there"), on_host(&mut takes.iter()));
    }
    let mut changed: BTreeSet<String> = changed.into_iter().chain(takes.iter().cloned()).collect();
    if let (Some(owner), true) = (&sync.owner, owner_changes(bundle, facts)) {
        changed.extend(ours.0.keys().cloned());
        let other = facts.folders.get(&to).filter(|has| **has != **owner);
        plan.notes.extend(other.map(|has| {
            format!("the files go to {owner}, and the folder {to} stays {has}'s: chown it if {owner} needs it")
        }));
    }
    if !changed.is_empty() || is_stale(bundle, facts) {
        let restart = if changed.is_empty() { Vec::new() } else { sync.restart.clone() };
        takes.extend(changed.iter().filter(|path| ours.0.contains_key(*path)).cloned());
        plan.steps.push(Step::Files(Put {
            to,
            changed: changed.into_iter().collect(),
            restart,
            takes: takes.into_iter().collect(),
        }));
    }
}

/// For a rollback, which learns only on the host which files of `part` it changes.
pub fn keep_edits(part: &Part, facts: &Facts, plan: &mut Proposal) {
    let (Some(to), Some(recorded)) = (facts.recorded(part, "to"), facts.recorded(part, "files")) else { return };
    let ours = facts.files.under(to);
    if !ours.0.is_empty() && ours.digest() != recorded {
        plan.edited(format!("{to} was edited by hand"), ours.0.keys().map(|path| format!("{to}/{path}")).collect());
    }
}

impl Entry {
    /// A socket, a pipe or a device.
    fn is_special(&self) -> bool {
        matches!(self, Self::Link(target) if target.is_empty())
    }
}

impl Put {
    fn source<'a>(&self, bundle: &'a Bundle) -> Option<&'a SyncBundle> {
        bundle.syncs.iter().find(|sync| *sync.sync.to == self.to)
    }
}

impl Change for Put {
    fn part(&self) -> Part {
        Part::sync(&self.to)
    }

    fn rows(&self) -> Vec<(&'static str, String)> {
        vec![("files", format!("{}: {} changed{}", self.to, self.changed.len(), restarting(&self.restart)))]
    }

    fn files<'a>(&self, bundle: &'a Bundle, _: &Facts) -> Vec<Changed<'a>> {
        let one = |within: &String| {
            let path = format!("{}/{within}", self.to);
            Changed {
                name: path.clone(),
                path,
                file: self.source(bundle).and_then(|sync| sync.folder.tree.0.get(within)),
            }
        };
        self.changed.iter().map(one).collect()
    }

    /// Only what changed travels.
    fn pack(&self, wanted: &Wanted, facts: &Facts, upload: &mut Upload) -> anyhow::Result<()> {
        let sync = self.source(wanted.bundle).context("the plan names no such folder")?;
        let (part, folder) = (self.part(), &sync.folder);
        let mut needed = BTreeSet::from([""]);
        for (path, file) in self.changed.iter().filter_map(|path| folder.tree.0.get_key_value(path)) {
            upload.tree.add(format!("{part}/tree/{path}"), file.clone());
            needed.extend(above(path));
            let old = format!("{}/{path}", self.to);
            if facts.files.0.contains_key(&old)
                && matches!(file, File::Disk(file, _) if file.metadata()?.len() >= LARGE_FILE)
            {
                upload.seeds.push((old, format!("{part}/tree/{path}")));
            }
        }
        let list = |paths: &mut dyn Iterator<Item = &String>| paths.map(|path| format!("{path}\0")).collect();
        let mode = |path: &str| {
            let slash = if path.is_empty() { "" } else { "/" };
            Ok(format!("{:o} {slash}{path}/\0", folder.mode_of(path)?))
        };
        let owner = sync.sync.owner.as_deref().unwrap_or("");
        for (name, text) in [
            ("paths", list(&mut self.changed.iter())),
            ("takes", list(&mut self.takes.iter())),
            ("modes", needed.into_iter().map(mode).collect::<std::io::Result<_>>()?),
            ("spec", sync.spec()),
            ("restart", unit_lines(&self.restart)),
            ("live/record", format!("to {}\nowner {owner}\nfiles {}\n", self.to, folder.digest)),
            ("live/manifest", list(&mut folder.listing.0.keys())),
        ] {
            upload.tree.add(format!("{part}/{name}"), File::text(text));
        }
        Ok(())
    }

    fn jobs(&self) -> Vec<(Turn, Job)> {
        vec![(Turn::AfterSwitch, Job::Restart)]
    }
}
