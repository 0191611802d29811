//! Follows every rule as a browser would: finds loops, and shortens chains to one hop.
//!
//! A rule's end is worked out once and reused by all that lead to it, on a stack of our own, so a chain of a
//! million rules takes linear time.

use std::sync::Arc;

use super::address::{self, Parts};
use super::index::{Found, Index};
use super::pattern::Pattern;
use super::report::{Report, excerpt};
use super::rule::{GONE, Kind, Request, Rule, SPLAT};
use super::value::{self, Piece};
use super::visit::{self, Visit};
use super::write;

/// Hops that cannot be skipped, after which a browser would long have given up.
const MOST_HOPS: usize = 40;
/// Dropping a rule from a loop can uncover a splat that loops too, so the search is repeated.
const MOST_PASSES: usize = 8;

#[derive(Clone)]
enum State {
    Unseen,
    /// At this depth of the stack.
    Open(usize),
    Ends(Arc<str>),
    /// Is in a loop, or leads to one.
    Endless,
}

struct Walk {
    rule: usize,
    /// Where the visitor is now. For a splat, `$1` stands for any rest.
    at: Arc<str>,
    /// The target to write, once a hop was met that must stay.
    settled: Option<Arc<str>>,
    hops: usize,
}

/// A loop: the rule that closes it, and its description.
pub type Loop = (usize, String);
pub const LOOP_HELP: &str = "change or delete this rule; a source matches whatever the query and the letter case";

struct Survey {
    states: Vec<State>,
    loops: Vec<Loop>,
    /// Rules that take a second hop, each with the rule that it is left to.
    stopped: Vec<(usize, usize)>,
}

pub fn loops(index: &Index) -> Vec<Loop> {
    [survey(index, &[]).loops, visit::loops(index, &[])].concat()
}

pub fn without(index: Index, mut ids: Vec<usize>) -> Index {
    if ids.is_empty() {
        return index;
    }
    ids.sort_unstable();
    let kept = index.rules.into_iter().enumerate().filter(|(id, _)| ids.binary_search(id).is_err());
    Index::of(kept.map(|(_, rule)| rule).collect())
}

/// The rules with their final targets, less one of each loop.
pub fn shorten(mut index: Index, own_hosts: &[String], report: &mut Report) -> Vec<Rule> {
    let mut passes = 0;
    let found = loop {
        limit_kept_queries(&mut index, own_hosts);
        let mut found = survey(&index, own_hosts);
        found.loops.extend(visit::loops(&index, own_hosts));
        if found.loops.is_empty() {
            break found;
        }
        passes += 1;
        if passes >= MOST_PASSES {
            let endless = found.states.iter().enumerate().filter(|(_, state)| matches!(state, State::Endless));
            found.loops.retain(|(id, _)| !matches!(found.states[*id], State::Endless));
            found.loops.extend(endless.map(|(id, _)| (id, format!("{} leads into a loop", index.rules[id].source))));
        }
        for (id, message) in &found.loops {
            report.refuse(index.rules[*id].line, message, LOOP_HELP);
        }
        index = without(index, found.loops.iter().map(|(id, _)| *id).collect());
    };
    for (id, next) in found.stopped {
        let (rule, next) = (&index.rules[id], &index.rules[next]);
        let (what, help) = match next.status {
            GONE => ("is gone", "give this row the status 410 too, or another target"),
            _ => ("has moved only for now", "the second hop stays, since browsers remember a permanent redirect"),
        };
        let message =
            format!("{} leads to {}, which {what} ({}, line {})", rule.source, next.source, next.status, next.line);
        report.warn(rule.line, message, help);
    }
    let mut rules = index.rules;
    for (rule, state) in rules.iter_mut().zip(found.states) {
        if let State::Ends(target) = state {
            rule.target = target;
        }
    }
    rules
}

/// A kept query holds the source's own parameters, which must not set off another rule, or the same one again.
fn limit_kept_queries(index: &mut Index, own_hosts: &[String]) {
    for id in 0..index.rules.len() {
        let rule = &index.rules[id];
        if rule.keep_query && !rule.source.params().is_empty() {
            let goes_on = |to: Request| index.has_query_rules(&to.path) || index.find(&to) != Found::Nothing;
            index.rules[id].keep_query = !Request::following(&rule.target, own_hosts).is_some_and(goes_on);
        }
    }
}

fn survey(index: &Index, own_hosts: &[String]) -> Survey {
    let rules = &index.rules;
    let mut found = Survey { states: vec![State::Unseen; rules.len()], loops: Vec::new(), stopped: Vec::new() };
    let mut stack: Vec<Walk> = Vec::new();
    for first in 0..rules.len() {
        if matches!(found.states[first], State::Unseen) && rules[first].source.route().is_none() {
            open(first, rules, &mut stack, &mut found.states);
        }
        while let Some(walk) = stack.last_mut() {
            let rule = &rules[walk.rule];
            let request =
                Request::following(&walk.at, own_hosts).filter(|_| !is_routed(index, None, &walk.at, own_hosts));
            let step = request.and_then(|request| match index.find(&request) {
                Found::Rule(next) => Some((next, request)),
                Found::Nothing | Found::Unsure => None,
            });
            let mut onward = None;
            if let Some((next, request)) = step {
                let end = match &found.states[next] {
                    State::Ends(end) if walk.hops < MOST_HOPS => end,
                    // A regex can match its own output and still come to an end: only the count of hops tells.
                    State::Open(_) if walk.hops < MOST_HOPS && rules[next].has_variables() => &rules[next].target,
                    State::Unseen => {
                        open(next, rules, &mut stack, &mut found.states);
                        continue;
                    }
                    state @ (State::Ends(_) | State::Open(_) | State::Endless) => {
                        match state {
                            State::Open(depth) => found.loops.push(describe(&stack[*depth..], rules)),
                            State::Endless => {}
                            State::Unseen | State::Ends(_) => {
                                found.loops.push((walk.rule, format!("{} is redirected without end", rule.source)))
                            }
                        }
                        stack.drain(..).for_each(|walk| found.states[walk.rule] = State::Endless);
                        continue;
                    }
                };
                onward = follow(&walk.at, &request, &rules[next], end);
                if walk.settled.is_none() {
                    let stays = rules[next].status == GONE || rule.is_permanent() && !rules[next].is_permanent();
                    if stays {
                        found.stopped.push((walk.rule, next));
                    }
                    if stays || !onward.as_ref().is_some_and(|onward| can_skip(index, walk, next, onward, own_hosts)) {
                        walk.settled = Some(walk.at.clone());
                    }
                }
            }
            match onward {
                Some(onward) => (walk.at, walk.hops) = (onward, walk.hops + 1),
                None => {
                    found.states[walk.rule] = State::Ends(walk.settled.as_ref().unwrap_or(&walk.at).clone());
                    stack.pop();
                }
            }
        }
    }
    found
}

/// Whether a route takes the visitor of `host` who is sent to `location`.
fn is_routed(index: &Index, host: Option<&String>, location: &str, own_hosts: &[String]) -> bool {
    let next = || Visit { host: host.cloned(), ..Visit::of("/") }.following(location, own_hosts);
    index.has_routes() && next().is_some_and(|visit| index.find_route(&visit) != Found::Nothing)
}

fn open(id: usize, rules: &[Rule], stack: &mut Vec<Walk>, states: &mut [State]) {
    let rule = &rules[id];
    let mut walk = Walk { rule: id, at: rule.target.clone(), settled: None, hops: 0 };
    if rule.has_variables() {
        let sample = rule.source.pattern().map_or_else(|| rule.source.path.clone(), Pattern::sample);
        let from = address::encode_path(&sample);
        walk.settled = Some(walk.at);
        walk.at = expand(rule, &rule.target, &from, &sample).unwrap_or_default().into();
    }
    states[id] = State::Open(stack.len());
    stack.push(walk);
}

/// Whether going straight to `onward` is right for every visitor of the walk's rule.
fn can_skip(index: &Index, walk: &Walk, next: usize, onward: &str, own_hosts: &[String]) -> bool {
    let (rule, after) = (&index.rules[walk.rule], &index.rules[next]);
    let path = Parts::of(&walk.at).path;
    let for_any_rest = match path.split_once('$') {
        Some((prefix, _)) => {
            let prefix = address::normalise(prefix).0;
            after.source.kind == Kind::Splat
                && after.source.path.len() <= prefix.len()
                && !index.has_rules_beneath(&prefix, next)
                && !Parts::of(onward).query.contains(SPLAT)
        }
        None => true,
    };
    let keeps = rule.keep_query && rule.source.params().is_empty();
    let query_varies = keeps || rule.source.kind == Kind::Splat && Parts::of(&walk.at).query.contains(SPLAT);
    let for_any_query =
        (!keeps || after.keep_query) && !(query_varies && index.has_query_rules(&address::normalise(path).0));
    let is_known = |piece: &Piece| !matches!(piece, Piece::Variable(name) if name.parse::<u8>().is_err());
    let only_captures = !after.has_variables() || value::pieces(&after.target).iter().all(is_known);
    let is_diverted = |alias: &String| {
        is_routed(index, Some(alias), &walk.at, own_hosts)
            && !is_routed(index, Some(alias), &rule.source.to_string(), &[])
    };
    !index.aliases.iter().any(is_diverted)
        && for_any_rest
        && for_any_query
        && only_captures
        && write::fits(rule, onward)
}

/// Where a visitor at `at` is sent by `rule`, whose chain is known to end at `end`.
fn follow(at: &str, request: &Request, rule: &Rule, end: &Arc<str>) -> Option<Arc<str>> {
    if rule.status == GONE {
        return None;
    }
    let from = Parts::of(at);
    let kept = if rule.keep_query { from.query } else { "" };
    if from.origin.is_empty() && from.fragment.is_empty() && kept.is_empty() && !end.contains('$') {
        return Some(end.clone());
    }
    let location = value::with_query(&expand(rule, end, from.path, &request.path)?, kept);
    let mut to = Parts::of(&location);
    if to.origin.is_empty() {
        to.origin = from.origin;
    }
    if to.fragment.is_empty() {
        to.fragment = from.fragment;
    }
    // Queries that pile up along a chain would otherwise take quadratic time.
    Some(to.join()).filter(|location| location.len() < 16_000).map(Arc::from)
}

/// Fills in `target` for a request of `raw_path`, which is `path` to nginx.
pub fn expand(rule: &Rule, target: &str, raw_path: &str, path: &[u8]) -> Option<String> {
    let captures = match &rule.source.kind {
        Kind::Splat => {
            let rest = raw_rest(raw_path, &rule.source.path, path);
            return Some(
                target.replace(SPLAT, if target.starts_with("/$1") { rest.trim_start_matches('/') } else { &rest }),
            );
        }
        Kind::Regex(pattern) => pattern.captures(path).ok()??,
        Kind::Exact | Kind::Query(_) | Kind::Route(_) => Vec::new(),
    };
    let mut location = String::new();
    for piece in value::pieces(target) {
        match piece {
            Piece::Text(text) => location.push_str(text),
            Piece::Variable("uri" | "request_uri") => location.push_str(raw_path),
            Piece::Variable("scheme") => location.push_str("https"),
            Piece::Variable("host" | "http_host" | "server_name") => location.push_str("$host"),
            Piece::Variable(name) => {
                let Kind::Regex(pattern) = &rule.source.kind else { return None };
                let range = captures.get(pattern.group(name)?).cloned().unwrap_or_default();
                location.push_str(&address::encode_path(path.get(range)?));
            }
        }
    }
    Some(location)
}

/// What follows `prefix` in a path, encoded as it was written.
fn raw_rest(raw_path: &str, prefix: &[u8], path: &[u8]) -> String {
    let mut at = 0;
    for _ in prefix {
        at += if raw_path.as_bytes().get(at..).is_some_and(address::starts_with_escape) { 3 } else { 1 };
    }
    match raw_path.split_at_checked(at) {
        Some((start, rest)) if address::normalise(start).0.eq_ignore_ascii_case(prefix) && !rest.starts_with('/') => {
            rest.to_owned()
        }
        _ => address::encode_path(&path[prefix.len()..]).replace("%241", SPLAT),
    }
}

fn describe(ring: &[Walk], rules: &[Rule]) -> Loop {
    let closing = (0..ring.len()).max_by_key(|position| ring[*position].rule).unwrap_or(0);
    let id = ring[closing].rule;
    let rule = &rules[id];
    if ring.len() == 1 {
        return (id, format!("{} goes to {}, and so back to itself", rule.source, excerpt(&rule.shown_target())));
    }
    let others = ring[closing + 1..].iter().chain(&ring[..closing]).map(|walk| &rules[walk.rule]);
    let mut way: Vec<String> = others.take(5).map(|rule| format!("{} (line {})", rule.source, rule.line)).collect();
    if ring.len() > 6 {
        way.push(format!("{} more", ring.len() - 6));
    }
    (id, format!("{0} closes a loop: {0} -> {1} -> {0}", rule.source, way.join(" -> ")))
}
