//! A plan in words.

use std::fmt;

use super::{Plan, Step, some_of};
use crate::fleet::names::Unit;

fn restarting(units: &[Unit]) -> String {
    units.iter().map(|unit| format!(", restart {unit}")).collect()
}

impl Step {
    /// A label and its text, for each thing that this step does.
    fn rows(&self) -> Vec<(&'static str, String)> {
        match self {
            Self::System { why, .. } => vec![("system", format!("build and switch: {why}"))],
            Self::Secrets { names, restart } => vec![("secrets", format!("{}{}", some_of(names), restarting(restart)))],
            Self::Files { to, changed, restart } => {
                vec![("files", format!("{to}: {} changed{}", changed.len(), restarting(restart)))]
            }
            Self::Hook { domain } => vec![("hook", format!("{domain}: install"))],
            Self::Site(site) => {
                let (domain, commit) = (&site.domain, &site.commit);
                let built = match &site.build {
                    Some(why) => Some(format!("{domain}: build {commit:.7} ({why})")),
                    None if site.commits.is_empty() && site.redirects.is_some() => None,
                    None => Some(format!("{domain}: move to {commit:.7} with no build")),
                };
                let map = site
                    .redirects
                    .as_ref()
                    .map(|map| format!("{domain}: +{} -{}, reload nginx", map.added, map.removed));
                [("site", built), ("redirects", map)]
                    .into_iter()
                    .filter_map(|(label, text)| Some((label, text?)))
                    .collect()
            }
            Self::Restore { what, deploys, .. } => {
                vec![("restore", format!("{what}, as before deploy {}", deploys.first().unwrap_or(&0)))]
            }
            Self::Release { domain, release } => vec![("site", format!("{domain}: back to release {release}"))],
        }
    }
}

impl Plan {
    /// One line a change, for the history and the report.
    pub fn changes(&self) -> Vec<String> {
        self.steps.iter().flat_map(Step::rows).map(|(label, text)| format!("{label} {text}")).collect()
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut rows: Vec<_> = self.steps.iter().flat_map(Step::rows).collect();
        for label in &self.considered {
            if rows.iter().all(|(has, _)| has != label) {
                rows.push((label, "unchanged".into()));
            }
        }
        rows.sort_by_key(|(label, _)| {
            ["restore", "system", "secrets", "files", "hook", "site", "redirects"]
                .iter()
                .position(|known| known == label)
        });
        rows.extend(self.by_hand.iter().map(|edit| ("replaces", edit.what.clone())));
        rows.extend(self.notes.iter().map(|note| ("note", note.clone())));
        rows.extend(self.refusals.iter().map(|refusal| ("refused", refusal.replace('\n', "\n             "))));
        rows.iter().try_for_each(|(label, text)| writeln!(f, "  {label:<10} {text}"))
    }
}
