//! A site: its hook, its live release with the redirects, and its branch.

use std::time::UNIX_EPOCH;

use anyhow::Context;
use serde::Serialize;

use super::{Change, Changed, Kind, Proposal, Replace, Scope, Step, Turn, Upload, Wanted};
use crate::layout::Part;
use crate::redirects::{self, Entry};
use crate::render::{Bundle, REPO_MAP, SiteBundle};
use crate::text::{count, section};
use crate::tree::File;
use crate::wire::calls::{Job, Request};
use crate::wire::facts::{Facts, Hook, LiveSite};

pub const KIND: Kind = Kind { name: "site", questions, plan, scripts: &[("site.sh", include_str!("site.sh"))] };

const RULES_SHOWN: usize = 50;
const COMMITS_SHOWN: usize = 20;
/// Of a map of so many bytes, only what the host lacks is sent.
const LARGE_MAP: usize = 64 << 10;

/// The hook alone, with nothing published.
#[derive(Debug, Clone, Serialize)]
pub struct Install {
    pub domain: String,
}

#[derive(Debug, Clone, Serialize)]
pub struct Publish {
    #[serde(flatten)]
    pub hook: Install,
    pub commit: String,
    /// Those not yet live, newest first.
    pub commits: Vec<String>,
    /// Why the site is built, if it is.
    pub build: Option<String>,
    /// The hook could not tell by itself that a build is due.
    #[serde(skip)]
    pub force: bool,
    pub redirects: Option<MapChange>,
    /// Commits on the host that the branch leaves behind, as the user has allowed.
    #[serde(skip)]
    dropped: Vec<String>,
}

#[derive(Debug, Clone, Serialize)]
pub struct MapChange {
    pub added: usize,
    pub removed: usize,
    /// The first of them, each behind `+` or `-`.
    pub rules: Vec<String>,
    #[serde(skip)]
    pub new: Vec<Entry>,
}

/// For a rollback: an earlier release.
#[derive(Debug, Clone, Serialize)]
pub struct Return {
    pub domain: String,
    pub release: u32,
}

/// A rebuild is about the system, but a site that it brings must not be served empty.
fn in_scope<'a>(wanted: &'a Wanted, facts: &'a Facts) -> impl Iterator<Item = &'a SiteBundle> {
    wanted
        .bundle
        .sites
        .iter()
        .filter(|site| wanted.scope != Scope::System || facts.site(&site.site.domain).release.is_none())
}

fn questions(wanted: &Wanted, facts: &Facts) -> Vec<Request> {
    let one = |bundle: &SiteBundle| {
        let (domain, aliases) =
            (bundle.site.domain.to_string(), bundle.site.aliases.iter().map(ToString::to_string).collect());
        match facts.site(&domain).map {
            Some(live) => (live != bundle.map.digest).then_some(Request::Map { domain }),
            None => (!wanted.replace.contains(&Replace::Pages)).then_some(Request::Served { domain, aliases }),
        }
    };
    in_scope(wanted, facts).filter_map(one).collect()
}

/// A refusal and its remedy, for a new site whose system starts with a boot that nothing follows.
pub fn served_empty(domain: &str) -> (String, &'static str) {
    (
        format!("{domain} has never been published, and would be served empty after the reboot"),
        "run `honeyctl deploy`; if the system cannot be switched live, rebuild it without that [[site]] first",
    )
}

fn plan(wanted: &Wanted, facts: &Facts, plan: &mut Proposal) -> std::io::Result<()> {
    for bundle in in_scope(wanted, facts) {
        let domain = &bundle.site.domain;
        if matches!(wanted.scope, Scope::Sites { .. } | Scope::Hooks) && !facts.site(domain).ready {
            plan.refuse(format!("the host's system does not serve {domain} yet"), "run `honeyctl deploy` first");
        } else if wanted.at_boot {
            let (why, help) = served_empty(domain);
            plan.refuse(why, help);
        }
        if let Some(files) = facts.served.get(&**domain).filter(|files| !files.is_empty()) {
            let files = count(files.len(), "file");
            plan.notes.push(format!(
                "{domain} takes over a virtual host with {files}, and is undone if a page of it would be lost"
            ));
        }
        let (install, hook_edited) = plan_hook(bundle, facts, plan)?;
        let publishes = wanted.scope != Scope::Hooks;
        let publish = if publishes { plan_release(bundle, hook_edited, wanted, facts, plan)? } else { None };
        plan.considered.extend((!publishes || publish.is_none() && install.is_some()).then_some("hook"));
        plan.considered.extend(["site", "redirects"].into_iter().filter(|_| publishes));
        plan.steps.extend(publish.map(Step::Site).or(install.map(Step::Hook)));
    }
    Ok(())
}

/// The step that the hook needs, and whether it was edited by hand.
fn plan_hook(bundle: &SiteBundle, facts: &Facts, plan: &mut Proposal) -> std::io::Result<(Option<Install>, bool)> {
    let (site, domain) = (&bundle.site, bundle.site.domain.to_string());
    let (installed, hook) = (facts.files.under(&site.part().live()), facts.site(&domain).hook);
    let differs = installed != bundle.listing()? || hook != Hook::Ours;
    let edited = facts
        .recorded(&site.part(), "files")
        .is_some_and(|then| then != installed.only(|path| path != "record").digest());
    if edited {
        plan.edited(format!("the hook of {domain} was edited by hand"), vec![site.part().live()]);
    }
    if hook == Hook::Foreign {
        let path = format!("{}/hooks/post-receive", site.repo());
        plan.edited(
            format!("{path} is not honeyctl's; it is set aside as post-receive.before-honeyctl-{}", facts.next),
            vec![path],
        );
    }
    Ok((differs.then_some(Install { domain }), edited))
}

fn plan_release(
    bundle: &SiteBundle,
    hook_edited: bool,
    wanted: &Wanted,
    facts: &Facts,
    plan: &mut Proposal,
) -> std::io::Result<Option<Publish>> {
    let domain = bundle.site.domain.to_string();
    let live = facts.site(&domain);
    let known = live.commit.as_deref().and_then(|commit| bundle.source.known(commit));
    let commits = bundle.source.between(known, bundle.commit);
    if let Some(path) = &live.edited {
        let current = format!("{}/current", bundle.site.folder());
        plan.edited(format!("{path} was edited by hand"), vec![format!("{current}/public"), format!("{current}/maps")]);
    }

    let forced = if wanted.scope == (Scope::Sites { rebuild: true }) {
        Some("asked for")
    } else {
        (live.edited.is_some() || hook_edited).then_some("edited by hand")
    };
    let build = if !known.is_some_and(|live| bundle.source.same_but_for(live, bundle.commit, REPO_MAP)) {
        Some(if live.commit.is_none() { "first release".to_owned() } else { count(commits.len(), "new commit") })
    } else if !has_this_recipe(bundle, &live)? {
        Some("the hook changed".to_owned())
    } else if has_post_due(&live) {
        Some("a post is due".to_owned())
    } else {
        forced.map(str::to_owned)
    };
    let map_differs = live.map.as_ref().map_or(!bundle.map.bytes.is_empty(), |live| *live != bundle.map.digest);
    let redirects =
        map_differs.then(|| map_change(facts.maps.get(&domain).map_or(&[], Vec::as_slice), &bundle.map.bytes));
    // Commits to the rest of a repository that a site shares are none of its business.
    let moved = known != Some(bundle.commit) && bundle.source.folder.is_empty();
    let due = build.is_some() || map_differs || moved;
    let dropped = left_behind(bundle, &live, due, wanted, plan);
    let (commit, force) = (bundle.commit.to_string(), forced.is_some());
    Ok(due.then_some(Publish { hook: Install { domain }, commit, commits, build, force, redirects, dropped }))
}

/// The hook records its digest, and after ` until ` the time at which a post that it left out is due.
fn has_this_recipe(bundle: &SiteBundle, live: &LiveSite) -> std::io::Result<bool> {
    Ok(live.recipe.as_ref().and_then(|recipe| recipe.split(' ').next()) == Some(&bundle.recipe.listing()?.digest()))
}

fn has_post_due(live: &LiveSite) -> bool {
    let until = live.recipe.as_ref().and_then(|recipe| recipe.split_once(" until ")?.1.parse().ok());
    until.is_some_and(|until| UNIX_EPOCH.elapsed().is_ok_and(|now| now.as_secs() >= until))
}

/// The host's branch moves only forward. What it holds beyond the local one is somebody's work, live or not.
fn left_behind(bundle: &SiteBundle, live: &LiveSite, moves: bool, wanted: &Wanted, plan: &mut Proposal) -> Vec<String> {
    let (domain, branch, dir) = (&bundle.site.domain, &bundle.branch, bundle.dir.display());
    let lacks = |commit: &&String| {
        bundle.source.known(commit).is_none_or(|known| !bundle.source.between(Some(bundle.commit), known).is_empty())
    };
    let (tip, shown) = (live.heads.get(branch).filter(lacks), live.commit.as_ref().filter(lacks));
    let why = match (shown, tip) {
        (Some(commit), _) if bundle.source.known(commit).is_none() => {
            format!("{domain} is live at {commit:.7}, which {dir} does not have")
        }
        (_, Some(tip)) => {
            format!("the host's branch {branch} of {domain} is at {tip:.7}, which {branch} in {dir} does not have")
        }
        // It is on another branch, which stays.
        (Some(commit), None) => {
            plan.notes.push(format!("{domain} loses the live commit {commit:.7}, which {branch} does not have"));
            return Vec::new();
        }
        (None, None) => return Vec::new(),
    };
    if !moves {
        plan.notes.push(why);
    } else if wanted.replace.contains(&Replace::Commits) {
        plan.notes.push(format!("{why}; it stays in the host's repository, under refs/kept/"));
    } else {
        plan.refuse(why, "pull it, or give --replace commits, which keeps it under a ref");
    }
    tip.into_iter().chain(shown).cloned().collect()
}

fn map_change(old: &[u8], new: &[u8]) -> MapChange {
    let (removed, added) = redirects::changes(old, new);
    let rules = removed.iter().map(|entry| format!("- {entry}")).chain(added.iter().map(|entry| format!("+ {entry}")));
    MapChange { rules: rules.take(RULES_SHOWN).collect(), added: added.len(), removed: removed.len(), new: added }
}

impl Install {
    fn source<'a>(&self, bundle: &'a Bundle) -> anyhow::Result<&'a SiteBundle> {
        bundle.sites.iter().find(|site| *site.site.domain == self.domain).context("the plan names no such site")
    }
}

impl Change for Install {
    fn part(&self) -> Part {
        Part::site(&self.domain)
    }

    fn rows(&self) -> Vec<(&'static str, String)> {
        vec![("hook", format!("{}: install", self.domain))]
    }

    fn files<'a>(&self, bundle: &'a Bundle, facts: &Facts) -> Vec<Changed<'a>> {
        let hook =
            self.source(bundle).ok().filter(|_| facts.site(&self.domain).hook == Hook::Ours).map(|site| Changed {
                name: format!("the hook of {}", self.domain),
                path: format!("{}/post-receive", self.part().live()),
                file: site.recipe.0.get("post-receive"),
            });
        Vec::from_iter(hook)
    }

    fn pack(&self, wanted: &Wanted, facts: &Facts, upload: &mut Upload) -> anyhow::Result<()> {
        let (site, live) = (self.source(wanted.bundle)?, format!("{}/live", self.part()));
        upload.tree.graft(&live, &site.live()?);
        if site.map.bytes.len() >= LARGE_MAP && facts.site(&self.domain).map.is_some() {
            let old = format!("{}/current/redirects.map", site.site.folder());
            upload.seeds.extend(site.map_name().map(|name| (old, format!("{live}/{name}"))));
        }
        Ok(())
    }

    fn jobs(&self) -> Vec<(Turn, Job)> {
        vec![(
            Turn::Publish,
            Job::Publish { domain: self.domain.clone(), commit: None, force: false, dropped: Vec::new() },
        )]
    }
}

impl Change for Publish {
    fn part(&self) -> Part {
        self.hook.part()
    }

    fn rows(&self) -> Vec<(&'static str, String)> {
        let (domain, commit) = (&self.hook.domain, &self.commit);
        let built = match &self.build {
            Some(why) => Some(format!("{domain}: build {commit:.7} ({why})")),
            None if self.commits.is_empty() && self.redirects.is_some() => None,
            None => Some(format!("{domain}: move to {commit:.7} with no build")),
        };
        let map = self.redirects.as_ref().map(|map| format!("{domain}: +{} -{}, reload nginx", map.added, map.removed));
        [("site", built), ("redirects", map)].into_iter().filter_map(|(label, text)| Some((label, text?))).collect()
    }

    fn details(&self) -> String {
        let (domain, commits) = (&self.hook.domain, &self.commits[..self.commits.len().min(COMMITS_SHOWN)]);
        let rules = |map: &MapChange| section(&format!("redirects of {domain}"), &map.rules, map.added + map.removed);
        section(&format!("commits of {domain}"), commits, self.commits.len())
            + &self.redirects.as_ref().map(rules).unwrap_or_default()
    }

    fn files<'a>(&self, bundle: &'a Bundle, facts: &Facts) -> Vec<Changed<'a>> {
        self.hook.files(bundle, facts)
    }

    /// The commits travel as a git pack, and so arrive before a first deploy has brought git.
    fn pack(&self, wanted: &Wanted, facts: &Facts, upload: &mut Upload) -> anyhow::Result<()> {
        self.hook.pack(wanted, facts, upload)?;
        let (site, live) = (self.hook.source(wanted.bundle)?, facts.site(&self.hook.domain));
        let old = live.commit.as_ref().filter(|_| live.hook == Hook::Ours).and_then(|commit| site.source.known(commit));
        // This hook publishes no commit without its LFS objects, so the host has those of the live one.
        let complete = live.commit.as_ref().filter(|_| !self.force && has_this_recipe(site, &live).unwrap_or(false));
        for (path, file) in site.lfs_objects(complete.and_then(|commit| site.source.known(commit))) {
            upload.tree.add(format!("{}/{path}", self.part()), File::Disk(file, 0o644));
        }
        if old != Some(site.commit) {
            let file = upload.scratch.join(self.part().to_string());
            upload.tree.add(format!("{}/pack", self.part()), File::Disk(file.clone(), 0o644));
            let (dir, new) = (site.dir.clone(), site.commit);
            upload.slow.push(Box::new(move || crate::git::pack(&dir, old, new, &file)));
        }
        Ok(())
    }

    fn jobs(&self) -> Vec<(Turn, Job)> {
        let publish = Job::Publish {
            domain: self.hook.domain.clone(),
            commit: Some(self.commit.clone()),
            force: self.force,
            dropped: self.dropped.clone(),
        };
        vec![(Turn::Publish, publish), (Turn::Reload, Job::Reload)]
    }
}

impl Change for Return {
    fn part(&self) -> Part {
        Part::site(&self.domain)
    }

    fn rows(&self) -> Vec<(&'static str, String)> {
        vec![("site", format!("{}: back to release {}", self.domain, self.release))]
    }

    fn jobs(&self) -> Vec<(Turn, Job)> {
        let (domain, release) = (self.domain.clone(), self.release);
        vec![
            (Turn::Stage, Job::RecallRelease { domain: domain.clone(), release }),
            (Turn::BeforeSwitch, Job::ReturnTo { domain, release }),
            (Turn::Reload, Job::Reload),
        ]
    }
}
