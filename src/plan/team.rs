//! Whether this checkout of the fleet knows of the last deploy. One that does not would take it back unawares.

use std::path::Path;

use git2::{Oid, Repository};

use super::Plan;
use crate::wire::history::Entry;

/// Refuses `plan` if the checkout around `fleet` lacks the commit that `last` was deployed from.
pub fn hold_to(last: &Entry, me: &str, fleet: &Path, plan: &mut Plan) {
    let (Some(commit), Ok(repository)) = (&last.commit, Repository::discover(fleet)) else { return };
    let Ok(head) = repository.head().and_then(|head| head.peel_to_commit()) else { return };
    let what = format!("{} {} was made by {} from commit {commit}", last.command, last.id, last.who);
    match repository.find_commit_by_prefix(commit.trim_end_matches('+')) {
        Ok(theirs)
            if theirs.id() == head.id() && commit.ends_with('+') && !last.who.starts_with(&format!("{me} as ")) =>
        {
            return plan.refusals.push(format!(
                "{what}, with changes that were not committed ({})\nhelp: have them committed, and pull; or give --replace newer to take them back",
                last.changes.join("; ")
            ));
        }
        Ok(theirs)
            if holds(&repository, head.id(), theirs.id()) || was_rewritten(&repository, head.id(), theirs.id()) =>
        {
            return;
        }
        // As in CI. A commit that is younger than the deploy is most likely built on it.
        Err(_)
            if repository.is_shallow()
                && last.time.parse().is_ok_and(|time: jiff::Timestamp| time.as_second() <= head.time().seconds()) =>
        {
            return plan.notes.push(format!("{what}; this checkout is shallow, and cannot show that it has that"));
        }
        Ok(_) | Err(_) => {}
    }
    plan.refusals.push(format!(
        "this checkout of the fleet is behind: {what} ({})\nhelp: pull first; or give --replace newer to take that back",
        last.changes.join("; ")
    ));
}

fn holds(repository: &Repository, tip: Oid, commit: Oid) -> bool {
    tip == commit || repository.graph_descendant_of(tip, commit).unwrap_or(false)
}

/// Amended or rebased right here: it was checked out once, no branch has it any more, and another took its place.
fn was_rewritten(repository: &Repository, head: Oid, commit: Oid) -> bool {
    let was_here = repository.reflog("HEAD").is_ok_and(|log| log.iter().any(|entry| entry.id_new() == commit));
    let mut tips =
        repository.branches(None).into_iter().flatten().flatten().filter_map(|(branch, _)| branch.get().target());
    was_here && !holds(repository, commit, head) && !tips.any(|tip| holds(repository, tip, commit))
}
