//! The steps back to an earlier state. Each deploy keeps what it replaced, so the state after deploy N is,
//! part by part, what the first later deploy of that part found.

use std::collections::BTreeMap;

use super::{Plan, Step};
use crate::layout::Part;
use crate::parts::restore::Restore;
use crate::parts::site::Return;
use crate::wire::facts::Facts;
use crate::wire::history::Entry;

#[derive(Debug, Clone, Copy)]
pub struct Back {
    /// The entry of the history to return to; the one before the latest change by default.
    pub to: Option<u32>,
    pub sites_only: bool,
}

pub fn plan(back: Back, history: &[Entry], facts: &Facts) -> Plan {
    steps(back, history, facts).unwrap_or_else(|refusal| Plan { refusals: vec![refusal], ..Plan::default() })
}

fn steps(back: Back, history: &[Entry], facts: &Facts) -> Result<Plan, String> {
    let help = "help: `honeyctl history` lists what can be returned to";
    let live = |domain: &str| facts.site(domain).release.unwrap_or(0);
    let confirmed: Vec<&Entry> = history.iter().filter(|entry| entry.is_confirmed()).collect();
    // A reboot starts what an earlier deploy brought, and that deploy is the one to undo.
    let changes = || confirmed.iter().filter(|entry| entry.command != "reboot");
    let first_undone = match back.to {
        Some(to) if to == 0 || confirmed.iter().any(|entry| entry.id == to) => to + 1,
        Some(to) => return Err(format!("there is no confirmed deploy {to} on this host\n{help}")),
        None => {
            let moved_a_site = |entry: &Entry| entry.releases.iter().any(|(domain, was)| *was != live(domain));
            changes()
                .rfind(|entry| !back.sites_only || moved_a_site(entry))
                .ok_or(format!("there is nothing to roll back\n{help}"))?
                .id
        }
    };

    let (mut parts, mut releases) = (BTreeMap::<&Part, Vec<u32>>::new(), BTreeMap::new());
    for entry in confirmed.iter().filter(|entry| entry.id >= first_undone) {
        if !entry.undoable {
            return Err(format!("what deploy {} replaced has been pruned\n{help}", entry.id));
        }
        for part in entry.parts.iter().filter(|part| !back.sites_only || matches!(part, Part::Site(_))) {
            parts.entry(part).or_default().push(entry.id);
        }
        for (domain, was) in &entry.releases {
            releases.entry(domain.clone()).or_insert(*was);
        }
    }
    // Emptying a site that the system goes on serving is never what was meant.
    if let (Some((domain, _)), false) =
        (releases.iter().find(|(domain, was)| **was == 0 && live(domain) != 0), parts.contains_key(&Part::System))
    {
        return Err(format!("{domain} has no earlier release\n{help}"));
    }

    let mut plan = Plan::default();
    parts.keys().for_each(|part| crate::parts::sync::keep_edits(part, facts, &mut plan));
    plan.steps
        .extend(parts.into_iter().map(|(part, deploys)| Step::Restore(Restore::new(part.clone(), deploys, facts))));
    plan.steps.extend(releases.into_iter().map(|(domain, release)| Step::Release(Return { domain, release })));
    Ok(plan)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::answer::Answer;

    fn steps_for(to: Option<u32>, sites_only: bool) -> Result<Vec<String>, Vec<String>> {
        let deploy = |id, rest: &str| {
            let lines = format!("time 1,who w,login l,command deploy,undoable yes,{rest}");
            lines.split(',').map(|line| format!("deploy {id} {line}\n")).collect::<String>()
        };
        let history = [
            deploy(1, "outcome confirmed,part system,part site-a,was a 0"),
            "push a 2 1 ops abc confirmed 1\n".to_owned(),
            deploy(3, "outcome undone,part secrets"),
            deploy(4, "outcome confirmed,part system"),
            deploy(5, "outcome confirmed,part system,part secrets"),
        ];
        let facts = Facts::parse(&Answer::of("next 6\nrunning /nix/store/x\nsite a release 2")).unwrap();
        let plan = plan(Back { to, sites_only }, &crate::wire::history::parse(&Answer::of(&history.concat())), &facts);
        if plan.refusals.is_empty() { Ok(plan.changes()) } else { Err(plan.refusals) }
    }

    #[test]
    fn by_default_the_latest_change_alone_is_undone() {
        assert_eq!(
            steps_for(None, false).unwrap(),
            ["restore secrets, as before deploy 5", "restore system, as before deploy 5"]
        );
    }

    #[test]
    fn each_part_comes_from_the_first_later_deploy_that_changed_it() {
        let expected =
            ["restore secrets, as before deploy 5", "restore system, as before deploy 4", "site a: back to release 1"];
        assert_eq!(steps_for(Some(1), false).unwrap(), expected);
    }

    #[test]
    fn the_site_alone_goes_back_past_deploys_that_left_it_alone() {
        assert_eq!(steps_for(None, true).unwrap(), ["site a: back to release 1"]);
    }

    #[test]
    fn a_deploy_that_was_undone_or_an_empty_site_is_no_place_to_return_to() {
        assert!(steps_for(Some(3), false).unwrap_err()[0].contains("no confirmed deploy 3"));
        assert!(steps_for(Some(0), true).unwrap_err()[0].contains("no earlier release"));
    }
}
