//! The secrets of a host: files that root keeps for their owners.

use std::collections::BTreeSet;

use serde::Serialize;

use super::{Change, Kind, Proposal, Scope, Step, Turn, Wanted, restarting, unit_lines};
use crate::fleet::names::Unit;
use crate::fleet::spec;
use crate::layout::{Part, STATE};
use crate::secrets::Secret;
use crate::text::some_of;
use crate::tree::{Entry, digest};
use crate::wire::calls::Job;
use crate::wire::facts::Facts;

pub const KIND: Kind = Kind {
    name: "secrets",
    questions: |_, _| Vec::new(),
    plan,
    scripts: &[("secrets.sh", include_str!("secrets.sh"))],
};

/// A declared secret with its value.
#[derive(Debug, Clone)]
pub struct Revealed {
    pub spec: spec::Secret,
    pub value: Secret,
}

impl Revealed {
    fn recorded(&self) -> String {
        format!("{} {} {:o} {}", self.spec.owner(), self.spec.group(), self.spec.mode(), digest(self.value.expose()))
    }
}

#[derive(Debug, Clone, Serialize)]
pub struct Put {
    /// Those that change or go.
    pub names: Vec<String>,
    pub restart: Vec<Unit>,
    #[serde(skip)]
    all: Vec<Revealed>,
}

fn plan(wanted: &Wanted, facts: &Facts, plan: &mut Proposal) -> std::io::Result<()> {
    if wanted.scope == Scope::System {
        for secret in
            wanted.bundle.host.spec.secrets.iter().filter(|secret| !facts.files.0.contains_key(&secret.path()))
        {
            plan.refuse(
                format!("the secret {} is not on the host yet", secret.name),
                "run `honeyctl deploy`, which brings both",
            );
        }
    }
    let (Scope::Everything, Some(secrets)) = (wanted.scope, wanted.secrets) else { return Ok(()) };
    let folder = format!("{STATE}/secrets");
    let live = facts.files.under(&folder);
    // In the form of a record's line.
    let found = |name: &str| match live.0.get(name)? {
        Entry::File { digest, mode } => {
            Some(format!("{} {mode:o} {digest}", facts.owners.get(&format!("{folder}/{name}"))?.replace(':', " ")))
        }
        Entry::Link(_) => None,
    };
    let changed: Vec<_> = secrets.iter().filter(|secret| found(&secret.spec.name) != Some(secret.recorded())).collect();
    let dropped = live
        .0
        .keys()
        .filter(|name| !name.starts_with('.') && secrets.iter().all(|secret| *secret.spec.name != ***name));
    let names: Vec<String> =
        changed.iter().map(|secret| secret.spec.name.to_string()).chain(dropped.cloned()).collect();
    for name in names.iter().filter(|name| found(name).as_deref() != facts.recorded(&Part::Secrets, name)) {
        plan.edited(format!("the secret {name} was changed by hand"), vec![format!("{folder}/{name}")]);
    }
    if !secrets.is_empty() || !names.is_empty() {
        plan.considered.push("secrets");
    }
    if !names.is_empty() {
        let restart: BTreeSet<_> = changed.iter().flat_map(|secret| secret.spec.restart.clone()).collect();
        plan.steps.push(Step::Secrets(Put { names, restart: restart.into_iter().collect(), all: secrets.into() }));
    }
    Ok(())
}

impl Change for Put {
    fn part(&self) -> Part {
        Part::Secrets
    }

    fn rows(&self) -> Vec<(&'static str, String)> {
        vec![("secrets", format!("{}{}", some_of(&self.names), restarting(&self.restart)))]
    }

    /// The values go through the root shell, and never through the login user's inbox.
    fn jobs(&self) -> Vec<(Turn, Job)> {
        let record = self.all.iter().map(|secret| format!("{} {}\n", secret.spec.name, secret.recorded())).collect();
        let values = self.all.iter().map(|secret| (secret.spec.name.to_string(), secret.value.clone())).collect();
        let send = Job::Secrets { record, restart: unit_lines(&self.restart), values };
        vec![(Turn::Stage, send), (Turn::AfterSwitch, Job::Restart)]
    }
}
