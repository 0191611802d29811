//! From single rules to a consistent set: repeats are merged, and conflicts and loops refused.

use std::collections::{HashMap, HashSet};

use super::index::Index;
use super::report::{Report, excerpt};
use super::rule::{GONE, Request, Rule, Source};
use super::{chains, keys, visit};

pub fn settle(mut routes: Vec<Rule>, rules: Vec<Rule>, own_hosts: &[String], report: &mut Report) -> Vec<Rule> {
    let mut seen = HashSet::new();
    routes.retain(|route| seen.insert((keys::regex(route), route.status, route.target.clone(), route.keep_query)));
    drop(seen);
    let mut index = Index::with_capacity(routes.len() + rules.len());
    routes.into_iter().for_each(|route| index.push(route));
    visit::warn_of_hidden(&index, report);

    let mut swallowed = Vec::new();
    for mut rule in rules {
        rule.source.exact_case |= changes_only_case(&rule, own_hosts);
        let mut wanted = true;
        for id in index.twins(&rule.source) {
            let twin = &index.rules[id];
            let (broad, narrow) = if twin.source.exact_case { (&rule, twin) } else { (twin, &rule) };
            let both_narrow = broad.source.exact_case;
            if both_narrow && twin.source != rule.source {
                continue;
            }
            let alike = (twin.status, &twin.target, twin.keep_query) == (rule.status, &rule.target, rule.keep_query);
            // With /About to /about and /about to /team, the second key serves both.
            let leads_on = narrow.source.exact_case && !both_narrow && leads_to(narrow, &broad.source, own_hosts);
            if (alike || leads_on) && twin.source.exact_case && !rule.source.exact_case {
                swallowed.push(id);
                continue;
            }
            if !alike && !leads_on {
                conflict(twin, &rule, report);
            }
            wanted = false;
            break;
        }
        if wanted {
            index.push(rule);
        }
    }
    chains::shorten(chains::without(index, swallowed), own_hosts, report)
}

/// Refuses a second answer for one source, among routes from a list whose order says nothing.
pub fn without_conflicts(routes: Vec<Rule>, report: &mut Report) -> Vec<Rule> {
    let (mut first, mut kept) = (HashMap::new(), Vec::<Rule>::new());
    for route in routes {
        let key = keys::regex(&route);
        let at =
            *first.entry(if route.source.exact_case { key } else { key.to_ascii_lowercase() }).or_insert(kept.len());
        match kept.get(at) {
            Some(twin) if (twin.status, &twin.target) != (route.status, &route.target) => {
                conflict(twin, &route, report)
            }
            Some(_) => {}
            None => kept.push(route),
        }
    }
    kept
}

fn leads_to(rule: &Rule, source: &Source, own_hosts: &[String]) -> bool {
    Request::following(&rule.target, own_hosts).is_some_and(|request| source.matches(&request, true))
}

/// nginx ignores letter case in keys, so that `/About` to `/about` would match its own target.
pub fn changes_only_case(rule: &Rule, own_hosts: &[String]) -> bool {
    Request::following(&rule.target, own_hosts)
        .is_some_and(|request| rule.source.matches(&request, false) && !rule.source.matches(&request, true))
}

fn conflict(first: &Rule, second: &Rule, report: &mut Report) {
    let answer = |rule: &Rule| match rule.status {
        GONE => "nowhere (410)".to_owned(),
        301 => format!("to {}", excerpt(&rule.shown_target())),
        status => format!("to {} ({status})", excerpt(&rule.shown_target())),
    };
    let message =
        format!("{} already goes {} (line {}), and here {}", second.source, answer(first), first.line, answer(second));
    let by_case = first.source.path != second.source.path;
    let help =
        if by_case { "keep one of the two rows: nginx ignores letter case here" } else { "keep one of the two rows" };
    report.refuse(second.line, message, help);
}
