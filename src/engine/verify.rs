//! Which checks a command runs, and what their results mean for it.

use anyhow::{Context, Result, bail};

use super::{Goal, Options};
use crate::checks::ahead::Ahead;
use crate::checks::http::Http;
use crate::checks::site::{Pages, defaults};
use crate::checks::{self, Check, Failure, Pace, Results, Round};
use crate::fleet::Host;
use crate::fleet::spec::Site;
use crate::plan::{Plan, Scope};
use crate::progress::Progress;
use crate::redirects::{self, Rules, Sample};
use crate::render::Bundle;
use crate::text::count;
use crate::wire::facts::Facts;
use crate::wire::session::Session;

/// What a deploy of everything checks, after `plan`.
pub fn all_checks(bundle: &Bundle, plan: &Plan, facts: &Facts, every_rule: bool) -> Vec<Check> {
    let sites = bundle.sites.iter().flat_map(|site| {
        let rules = match plan.site_step(&site.site.domain).and_then(|step| step.redirects.as_ref()) {
            _ if every_rule => Rules::All,
            Some(change) => Rules::New(&change.new),
            None => Rules::Sample,
        };
        guard_front_page(defaults(&site.site, site.map.sample(&rules)), &site.site, plan, facts)
    });
    sites.map(Check::Http).chain(checks::declared(&bundle.host)).collect()
}

/// No change may leave a front page empty that was not.
fn guard_front_page(mut checks: Vec<Http>, site: &Site, plan: &Plan, facts: &Facts) -> Vec<Http> {
    if let Some(front) = checks.first_mut() {
        front.filled = !plan.steps.is_empty() && facts.site(&site.domain).has_front_page;
    }
    checks
}

/// Whether each site that was live still gives any answer at all.
pub async fn reachable(session: &mut Session, host: &Host, facts: &Facts) -> Result<Results> {
    let live = host.spec.sites.iter().filter(|site| facts.site(&site.domain).release.is_some());
    let checks: Vec<_> = live.map(Http::knock).map(Check::Http).collect();
    Ok(checks::start(session, host, &facts.user, &checks, Pace::OnTrial).await?.results)
}

/// Fails if a site that takes over a virtual host of the user's own has lost pages of it. nginx is asked, as a
/// redirect or a location that the user has kept may still answer for them.
pub async fn handed_over(session: &mut Session, host: &Host, facts: &Facts) -> Result<()> {
    for (site, before) in host.spec.sites.iter().filter_map(|site| Some((site, facts.served.get(&*site.domain)?))) {
        let pages = Pages::of(session, site, &["current".into()]).await?.pop().context("the host listed no pages")?;
        let dead = checks::dead(session, host, pages.lacking(&Pages::served(before), site)).await?;
        if !dead.is_empty() {
            bail!(
                "{} would lose at least {} that your virtual host serves: {}\nhelp: add them to the site, or redirect them, or give --replace pages",
                site.domain,
                count(dead.len(), "page"),
                crate::text::some_of(&dead)
            );
        }
    }
    Ok(())
}

/// Starts on the sites' own checks, as they are when there is nothing to do.
pub fn ahead(session: &Session, goal: &Goal, options: &Options) -> Ahead {
    match goal {
        Goal::Described { scope: Scope::Everything | Scope::Sites { .. }, bundle, .. } if !options.skip_checks => {
            let sites = bundle.sites.iter().filter(|site| !site.map.is_being_read());
            let checks = sites.flat_map(|site| defaults(&site.site, site.map.sample(&Rules::Sample)));
            Ahead::start(session, &bundle.host, checks.collect())
        }
        Goal::Described { .. } | Goal::Earlier { .. } | Goal::AsItIs { .. } => Ahead::default(),
    }
}

/// The checks of the sites as they are live, and whether every site is.
async fn live_sites(session: &mut Session, goal: &Goal, plan: &Plan, facts: &Facts) -> Result<(Vec<Check>, bool)> {
    let (mut checks, mut all) = (Vec::new(), true);
    for site in &goal.host().spec.sites {
        let Some(sample) = live_sample(session, site, goal, plan, facts).await? else {
            all = false;
            continue;
        };
        let mut own = defaults(site, sample);
        if goal.bundle().is_some() {
            own = guard_front_page(own, site, plan, facts);
        }
        checks.extend(own.into_iter().map(Check::Http));
    }
    Ok((checks, all))
}

/// Some rules of the map that is live, if the site is. The host need not send a map that is the bundle's.
async fn live_sample(
    session: &mut Session,
    site: &Site,
    goal: &Goal,
    plan: &Plan,
    facts: &Facts,
) -> Result<Option<Sample>> {
    let stays = facts.site(&site.domain).map.filter(|_| plan.site_step(&site.domain).is_none());
    let mut maps = goal.bundle().into_iter().flat_map(|bundle| &bundle.sites).map(|site| &site.map);
    if let Some(map) = maps.find(|map| stays.as_ref() == Some(&map.digest)) {
        return Ok(Some(map.sample(&Rules::Sample)));
    }
    let files = ["meta", "redirects.map"].map(|file| format!("{}/current/{file}", site.folder()));
    Ok(match &session.read(&files).await?[..] {
        [meta, map] if !meta.is_empty() => Some(Sample::of(&redirects::entries(map), &Rules::Sample)),
        _ => None,
    })
}

/// Runs the checks that bear on what `goal` is about, but for those that have `passed`.
/// `facts` are those from before `plan` was carried out.
pub async fn deployed(
    session: &mut Session,
    goal: &Goal,
    options: &Options,
    facts: &Facts,
    plan: &Plan,
    passed: &[Http],
    progress: &Progress,
) -> Result<Round> {
    let host = goal.host();
    let is_http = |check: &Check| matches!(check, Check::Http(_));
    let (binding, advisory) = match goal {
        _ if options.skip_checks => return Ok(Round::default()),
        Goal::Described { scope: Scope::Hooks, .. } => return Ok(Round::default()),
        Goal::Described { scope: Scope::Everything, bundle, .. } => {
            (all_checks(bundle, plan, facts, false), Vec::new())
        }
        Goal::Described { scope: Scope::Sites { .. }, bundle, .. } => {
            (all_checks(bundle, plan, facts, false).into_iter().filter(is_http).collect(), Vec::new())
        }
        Goal::Described { scope: Scope::System, .. } | Goal::AsItIs { .. } => {
            let (mut checks, published) = live_sites(session, goal, plan, facts).await?;
            checks.extend(checks::declared(host).into_iter().filter(|check| published || !is_http(check)));
            (checks, Vec::new())
        }
        // host.toml describes the state that a rollback leaves, so it cannot veto the one that it returns to.
        Goal::Earlier { .. } => {
            let (sites, declared) = (live_sites(session, goal, plan, facts).await?.0, checks::declared(host));
            if plan.changes_system() { (Vec::new(), [sites, declared].concat()) } else { (sites, declared) }
        }
    };
    if binding.len() + advisory.len() > 0 {
        progress.step(format!("running {}", count(binding.len() + advisory.len(), "check")));
    }
    let (done, binding): (Vec<_>, Vec<_>) =
        binding.into_iter().partition(|check| matches!(check, Check::Http(http) if passed.contains(http)));
    let pace = if plan.steps.is_empty() { Pace::Thorough } else { Pace::OnTrial };
    let mut round = checks::start(session, host, &facts.user, &binding, pace).await?;
    round.results.passed += done.len();
    if round.results.failures.is_empty() {
        let advice = checks::run(session, host, &facts.user, &advisory, progress).await?;
        round.results.passed += advice.passed;
        advice.failures.iter().for_each(|failure| progress.warn(failure));
        if let Some(bundle) = goal.bundle() {
            round.results.failures = compare_pages(session, bundle, facts, plan, progress).await?;
        }
    }
    Ok(round)
}

/// Holds each new release's files against its redirects and against the release before.
async fn compare_pages(
    session: &mut Session,
    bundle: &Bundle,
    facts: &Facts,
    plan: &Plan,
    progress: &Progress,
) -> Result<Vec<Failure>> {
    let mut loops = Vec::new();
    for site in &bundle.sites {
        let domain = &site.site.domain;
        let Some(step) = plan.site_step(domain) else { continue };
        let old = facts.site(domain).release.filter(|_| step.build.is_some());
        let releases: Vec<_> = [facts.next].into_iter().chain(old).map(|number| format!("releases/{number}")).collect();
        let releases = Pages::of(session, &site.site, &releases).await?;
        let (pages, before) = releases.split_first().context("the host listed no pages")?;
        let probes: Vec<_> = site.map.entries().iter().filter_map(redirects::Entry::probe).collect();
        loops.extend(pages.loops(&site.site, &probes));
        pages.doubts(&site.site, &probes).iter().for_each(|doubt| progress.warn(doubt));
        let gone = before.first().and_then(|before| pages.gone_since(before, &site.site, site.map.coverage()));
        gone.iter().for_each(|gone| progress.warn(gone));
    }
    Ok(loops)
}

pub fn judge(results: &Results) -> Result<()> {
    if !results.failures.is_empty() {
        bail!("{}", results.failures.iter().map(ToString::to_string).collect::<Vec<_>>().join("\n"));
    }
    Ok(())
}
