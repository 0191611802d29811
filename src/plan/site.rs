//! Whether a site must be built, or only given a new map or hook.

use std::collections::HashSet;

use super::{MapChange, Plan, Replace, Scope, SiteStep, Step, Wanted};
use crate::layout::STATE;
use crate::redirects::Entry;
use crate::render::{REPO_MAP, SiteBundle};
use crate::text::count;
use crate::tree::digest;
use crate::wire::facts::Facts;

const RULES_SHOWN: usize = 50;

impl Plan {
    pub(super) fn site(&mut self, bundle: &SiteBundle, wanted: &Wanted, facts: &Facts) -> std::io::Result<()> {
        let (site, domain) = (&bundle.site, bundle.site.domain.to_string());
        if wanted.scope != Scope::Everything && !facts.sites.contains_key(&domain) {
            self.refusals
                .push(format!("the host's system does not serve {domain} yet\nhelp: run `honeyctl deploy` first"));
        }
        let folder = format!("{STATE}/live/{}", site.part());
        let installed = facts.files.under(&folder);
        let hook = facts.release(&domain, "hook");
        let hook_differs = installed != bundle.live()?.listing()? || hook != Some("ours");
        let hook_edited = facts
            .recorded(&site.part(), "files")
            .is_some_and(|then| then != installed.clone().only(|path| path != "record").digest());
        if hook_edited {
            self.edited(format!("the hook of {domain} was edited by hand"), vec![folder]);
        }
        if hook == Some("foreign") {
            let path = format!("{}/hooks/post-receive", site.repo());
            self.edited(
                format!("{path} is not honeyctl's; it is set aside as post-receive.before-honeyctl-{}", facts.next),
                vec![path],
            );
        }
        if wanted.scope == Scope::Hooks {
            self.considered.push("hook");
            self.steps.extend(hook_differs.then_some(Step::Hook { domain }));
            return Ok(());
        }
        self.considered.extend(["site", "redirects"]);

        let live_commit = facts.release(&domain, "commit");
        let known = live_commit.and_then(|commit| bundle.source.known(commit));
        let commits = bundle.source.between(known, bundle.commit);
        match (live_commit, known) {
            (Some(commit), None) if !wanted.replace.contains(&Replace::Commits) => self.refusals.push(format!(
                "{domain} is live at {commit:.7}, which {} does not have\nhelp: pull it, or give --replace commits",
                bundle.dir.display()
            )),
            (_, Some(live)) if live != bundle.commit => {
                let dropped = bundle.source.between(Some(bundle.commit), live);
                if !dropped.is_empty() {
                    self.notes.push(format!(
                        "{domain} loses {} that {} does not have",
                        count(dropped.len(), "live commit"),
                        bundle.branch
                    ));
                }
            }
            _ => {}
        }
        let edited = facts.release(&domain, "edited");
        if let Some(path) = edited {
            let current = format!("{}/current", site.folder());
            self.edited(
                format!("{path} was edited by hand"),
                vec![format!("{current}/public"), format!("{current}/maps")],
            );
        }

        let forced = match wanted.scope {
            Scope::Sites { rebuild: true } => Some("asked for"),
            _ if edited.is_some() || hook_edited => Some("edited by hand"),
            _ => None,
        };
        let build = if !known.is_some_and(|live| bundle.source.same_but_for(live, bundle.commit, REPO_MAP)) {
            Some(if live_commit.is_none() { "first release".to_owned() } else { count(commits.len(), "new commit") })
        } else if facts.release(&domain, "recipe") != Some(&bundle.recipe.listing()?.digest()) {
            Some("the hook changed".to_owned())
        } else {
            forced.map(str::to_owned)
        };
        let map_differs =
            facts.release(&domain, "map").map_or(!bundle.map.is_empty(), |live| live != digest(&bundle.map));
        let redirects = map_differs.then(|| map_change(facts.live_rules(&domain), bundle.entries()));
        // Commits to the rest of a repository that a site shares are none of its business.
        let moved = known != Some(bundle.commit) && bundle.source.folder.is_empty();
        if build.is_some() || map_differs || moved {
            self.steps.push(Step::Site(SiteStep {
                domain,
                commit: bundle.commit.to_string(),
                commits,
                build,
                force: forced.is_some(),
                redirects,
            }));
        } else if hook_differs {
            self.steps.push(Step::Hook { domain });
        }
        Ok(())
    }
}

fn map_change(old: &[Entry], new: &[Entry]) -> MapChange {
    let (had, has): (HashSet<_>, HashSet<_>) = (old.iter().collect(), new.iter().collect());
    let added: Vec<_> = new.iter().filter(|entry| !had.contains(entry)).collect();
    let removed: Vec<_> = old.iter().filter(|entry| !has.contains(entry)).collect();
    let rules = removed.iter().map(|entry| format!("- {entry}")).chain(added.iter().map(|entry| format!("+ {entry}")));
    MapChange { rules: rules.take(RULES_SHOWN).collect(), added: added.len(), removed: removed.len() }
}
