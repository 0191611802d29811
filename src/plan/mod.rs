//! What must be done: a pure function of what is wanted and what is live. `plan` prints the very steps that
//! `deploy` runs.

pub mod rollback;
mod show;
pub mod team;
#[cfg(test)]
mod tests;

use crate::layout::Part;
pub use crate::parts::secrets::Revealed;
pub use crate::parts::system::{adoption_digest, inputs_digest};
pub use crate::parts::{Edit, Proposal as Plan, Reboot, Replace, Scope, Step, Wanted};
use crate::parts::{KINDS, Turn, site};
pub use crate::text::some_of;
use crate::wire::calls::{Job, Request};
use crate::wire::facts::Facts;

/// What the host must still be asked before `plan` can tell. With nothing to do, that is nothing.
pub fn questions(wanted: &Wanted, facts: &Facts) -> Vec<Request> {
    KINDS.iter().flat_map(|kind| (kind.questions)(wanted, facts)).collect()
}

pub fn plan(wanted: &Wanted, facts: &Facts) -> std::io::Result<Plan> {
    let mut plan = Plan::default();
    for kind in KINDS {
        (kind.plan)(wanted, facts, &mut plan)?;
    }
    if let (Some(tool), false) = (facts.lacks.first(), plan.steps.is_empty()) {
        plan.refusals.push(format!("the host has no {tool}\nhelp: add it to its system once by hand"));
    }
    plan.notes.extend(facts.forgets().map(|(what, help)| format!("{what}: {help}")));
    plan.notes.extend(facts.lost_boot.clone());
    Ok(plan)
}

impl Plan {
    pub fn changes_system(&self) -> bool {
        self.steps.iter().any(|step| step.part() == Part::System)
    }

    pub fn builds_system(&self) -> bool {
        self.steps.iter().any(|step| matches!(step, Step::System(_)))
    }

    /// Boots the default, where a reboot is due and no other step brings a system.
    pub fn add_reboot(&mut self, asked: Reboot, facts: &Facts) {
        let is_due = asked == Reboot::Always || !facts.stale.is_empty() || *facts.running != *facts.profile;
        if is_due && !self.changes_system() {
            self.steps.insert(0, Step::Boot(crate::parts::system::Boot { system: facts.profile.clone() }));
        }
    }

    pub fn site_step(&self, domain: &str) -> Option<&site::Publish> {
        let sites = self.steps.iter().filter_map(|step| if let Step::Site(site) = step { Some(site) } else { None });
        sites.into_iter().find(|site| site.hook.domain == domain)
    }

    /// What the steps want done in `turn`, each job once.
    pub fn jobs(&self, turn: Turn) -> Vec<Job> {
        let mut seen = std::collections::HashSet::new();
        let jobs = self.steps.iter().flat_map(|step| step.jobs());
        jobs.filter(|(when, job)| *when == turn && seen.insert(job.line())).map(|(_, job)| job).collect()
    }
}
