//! Which secrets and synced folders differ.

use std::collections::BTreeSet;

use super::{Plan, Replace, Step, Wanted, some_of};
use crate::fleet::spec;
use crate::layout::STATE;
use crate::render::SyncBundle;
use crate::secrets::Secret;
use crate::tree::{Entry, digest};
use crate::wire::facts::Facts;

/// A declared secret with its value.
pub struct Revealed {
    pub spec: spec::Secret,
    pub value: Secret,
}

impl Revealed {
    fn recorded(&self) -> String {
        format!("{} {} {:o} {}", self.spec.owner(), self.spec.group(), self.spec.mode(), digest(self.value.expose()))
    }
}

/// What host/files.sh reads the owners from. Only root sees it.
pub fn secrets_record(secrets: &[Revealed]) -> String {
    secrets.iter().map(|secret| format!("{} {}\n", secret.spec.name, secret.recorded())).collect()
}

impl Plan {
    pub(super) fn secrets(&mut self, secrets: &[Revealed], facts: &Facts) {
        let folder = format!("{STATE}/secrets");
        let live = facts.files.under(&folder);
        // In the form of a record's line.
        let found = |name: &str| match live.0.get(name)? {
            Entry::File { digest, mode } => {
                Some(format!("{} {mode:o} {digest}", facts.owners.get(&format!("{folder}/{name}"))?.replace(':', " ")))
            }
            Entry::Link(_) => None,
        };
        let changed: Vec<_> =
            secrets.iter().filter(|secret| found(&secret.spec.name) != Some(secret.recorded())).collect();
        let dropped = live
            .0
            .keys()
            .filter(|name| !name.starts_with('.') && secrets.iter().all(|secret| *secret.spec.name != ***name));
        let names: Vec<String> =
            changed.iter().map(|secret| secret.spec.name.to_string()).chain(dropped.cloned()).collect();
        for name in names.iter().filter(|name| found(name).as_deref() != facts.recorded("secrets", name)) {
            self.edited(format!("the secret {name} was changed by hand"), vec![format!("{folder}/{name}")]);
        }
        if !secrets.is_empty() || !names.is_empty() {
            self.considered.push("secrets");
        }
        if !names.is_empty() {
            let restart: BTreeSet<_> = changed.iter().flat_map(|secret| secret.spec.restart.clone()).collect();
            self.steps.push(Step::Secrets { names, restart: restart.into_iter().collect() });
        }
    }

    pub(super) fn sync(&mut self, bundle: &SyncBundle, wanted: &Wanted, facts: &Facts) {
        self.considered.push("files");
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
                    self.refusals.push(format!(
                        "a first sync to {to} would delete {}\nhelp: add them to `exclude` or to the local folder, or give --replace files; a copy is kept",
                        some_of(&foreign)
                    ));
                }
                self.edited(format!("{to} holds files that honeyctl did not put there"), keep);
            }
            Some(recorded) if recorded != live.digest() && !changed.is_empty() => {
                self.edited(format!("{to} was edited by hand"), keep)
            }
            _ => {}
        }
        let owner = sync.owner.as_deref().unwrap_or_default();
        if !changed.is_empty()
            || recorded != Some(&bundle.folder.listing.digest())
            || facts.recorded(&part, "owner") != Some(owner)
        {
            let restart = if changed.is_empty() { Vec::new() } else { sync.restart.clone() };
            self.steps.push(Step::Files { to, changed, restart });
        }
    }
}
