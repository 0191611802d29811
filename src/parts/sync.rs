//! A synced folder.

use std::collections::HashSet;

use anyhow::Context;
use serde::Serialize;

use super::{Change, Changed, Kind, Proposal, Replace, Scope, Step, Turn, Upload, Wanted, restarting, unit_lines};
use crate::fleet::names::Unit;
use crate::layout::Part;
use crate::render::{Bundle, SyncBundle};
use crate::text::some_of;
use crate::tree::File;
use crate::wire::calls::Job;
use crate::wire::facts::Facts;

pub const KIND: Kind = Kind { name: "sync", plan, scripts: &[("sync.sh", include_str!("sync.sh"))] };

#[derive(Debug, Clone, Serialize)]
pub struct Put {
    pub to: String,
    pub changed: Vec<String>,
    pub restart: Vec<Unit>,
}

fn plan(wanted: &Wanted, facts: &Facts, plan: &mut Proposal) -> std::io::Result<()> {
    for bundle in wanted.bundle.syncs.iter().filter(|_| wanted.scope == Scope::Everything) {
        plan.considered.push("files");
        plan_one(bundle, wanted, facts, plan);
    }
    Ok(())
}

fn plan_one(bundle: &SyncBundle, wanted: &Wanted, facts: &Facts, plan: &mut Proposal) {
    let (sync, to) = (&bundle.sync, bundle.sync.to.to_string());
    let live = facts.files.under(&to).only(|path| !bundle.folder.excludes.covers(path));
    let changed = live.differences(&bundle.folder.listing);
    let replaced: Vec<String> = changed.iter().filter(|path| live.0.contains_key(*path)).cloned().collect();
    let keep = replaced.iter().map(|path| format!("{to}/{path}")).collect();
    let part = sync.part();
    let recorded = facts.recorded(&part, "files");
    match recorded {
        None if !replaced.is_empty() => {
            let foreign: Vec<String> =
                replaced.iter().filter(|path| !bundle.folder.listing.0.contains_key(*path)).cloned().collect();
            if !foreign.is_empty() && !wanted.replace.contains(&Replace::Files) {
                plan.refuse(
                    format!("a first sync to {to} would delete {}", some_of(&foreign)),
                    "add them to `exclude` or to the local folder, or give --replace files; a copy is kept",
                );
            }
            plan.edited(format!("{to} holds files that honeyctl did not put there"), keep);
        }
        Some(recorded) if recorded != live.digest() && !changed.is_empty() => {
            plan.edited(format!("{to} was edited by hand"), keep)
        }
        None | Some(_) => {}
    }
    let owner = sync.owner.as_deref().unwrap_or_default();
    if !changed.is_empty()
        || recorded != Some(&bundle.folder.listing.digest())
        || facts.recorded(&part, "owner") != Some(owner)
    {
        let restart = if changed.is_empty() { Vec::new() } else { sync.restart.clone() };
        plan.steps.push(Step::Files(Put { to, changed, restart }));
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
    fn pack(&self, wanted: &Wanted, _: &Facts, upload: &mut Upload) -> anyhow::Result<()> {
        let sync = self.source(wanted.bundle).context("the plan names no such folder")?;
        let (part, changed) = (self.part(), self.changed.iter().collect::<HashSet<_>>());
        let mut unchanged = String::new();
        for ((path, file), entry) in sync.folder.tree.0.iter().zip(sync.folder.listing.0.values()) {
            if changed.contains(path) {
                upload.tree.add(format!("{part}/tree/{path}"), file.clone());
            } else {
                upload.unchanged.0.insert(format!("{part}/tree/{path}"), entry.clone());
                unchanged.extend(["./", path, "\0"]);
            }
        }
        let owner = sync.sync.owner.as_deref().unwrap_or("");
        let record = format!("to {}\nowner {owner}\nfiles {}\n", self.to, sync.folder.listing.digest());
        for (name, text) in [
            ("unchanged", unchanged),
            ("spec", sync.spec()),
            ("restart", unit_lines(&self.restart)),
            ("live/record", record),
        ] {
            upload.tree.add(format!("{part}/{name}"), File::text(text));
        }
        upload.folders.push((part, self.to.clone()));
        Ok(())
    }

    fn jobs(&self) -> Vec<(Turn, Job)> {
        vec![(Turn::AfterSwitch, Job::Restart)]
    }
}
