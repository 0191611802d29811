//! Follows a visitor through the routes and the rules behind them: what each answers, which never fire, which loop.

use super::address::{self, Parts};
use super::chains::{self, Loop};
use super::index::{Found, Index};
use super::report::{Report, excerpt};
use super::route::{Flag, Route};
use super::rule::{GONE, NOT_FOUND, Request, Rule};
use super::value::{self, Piece};

/// Browsers give up after twenty.
const MOST_HOPS: usize = 25;

/// A request as a route sees it.
#[derive(Clone)]
pub struct Visit {
    pub https: bool,
    /// `None` for the site's domain.
    pub host: Option<String>,
    /// Encoded, with its query.
    pub target: String,
}

impl Visit {
    pub fn of(target: &str) -> Self {
        Self { https: true, host: None, target: target.into() }
    }

    pub fn sample(route: &Route) -> Self {
        Self { https: !route.terms.has(Flag::HttpOnly), host: route.terms.host.clone(), target: route.sample.clone() }
    }

    /// The visit that `location` leads to; `None` if it leaves the site.
    pub fn following(&self, location: &str, own_hosts: &[String]) -> Option<Self> {
        let parts = Parts::of(location);
        let target =
            Parts { origin: "", fragment: "", path: if parts.path.is_empty() { "/" } else { parts.path }, ..parts };
        match parts.host().filter(|host| *host != "$host") {
            None => Some(Self { target: target.join(), ..self.clone() }),
            Some(host) => own_hosts.iter().chain(&self.host).any(|own| own.eq_ignore_ascii_case(host)).then(|| Self {
                https: !parts.origin.starts_with("http:"),
                host: Some(host.to_ascii_lowercase()),
                target: target.join(),
            }),
        }
    }

    pub fn request(&self) -> Request {
        let (path, query) = self.target.split_once('?').unwrap_or((&self.target, ""));
        Request { path: address::normalise(path).0, params: address::params(query) }
    }

    /// What the keys of routes are matched against.
    pub fn subject(&self, domain: &str) -> String {
        let scheme = if self.https { "https" } else { "http" };
        format!("{} {scheme}://{}", self.target, self.host.as_deref().unwrap_or(domain))
    }
}

/// Where `rule`, which matches, sends this visitor.
pub fn location(index: &Index, rule: &Rule, visit: &Visit) -> Option<String> {
    if matches!(rule.status, GONE | NOT_FOUND) || !rule.redirects() {
        return None;
    }
    let (path, query) = visit.target.split_once('?').unwrap_or((&visit.target, ""));
    let location = match rule.source.route() {
        None => chains::expand(rule, &rule.target, path, &visit.request().path)?,
        Some(route) => {
            let subject = visit.subject(&index.domain);
            let captures = route.pattern().captures(subject.as_bytes()).ok()??;
            let filled = value::pieces(&rule.target).into_iter().map(|piece| match piece {
                Piece::Text(text) => Some(text),
                Piece::Variable(number) => subject.get(captures.get(number.parse::<usize>().ok()?)?.clone()),
            });
            let filled: String = filled.collect::<Option<_>>()?;
            filled.strip_prefix('/').map_or(filled.clone(), |rest| format!("/{}", rest.trim_start_matches(['/', '\\'])))
        }
    };
    Some(value::with_query(&location, if rule.keep_query { query } else { "" }))
}

fn routes(index: &Index) -> impl Iterator<Item = (usize, &Rule, &Route)> {
    index.rules.iter().enumerate().filter_map(|(id, rule)| Some((id, rule, rule.source.route()?)))
}

/// Warns of routes whose visitors an earlier one takes elsewhere.
pub fn warn_of_hidden(index: &Index, report: &mut Report) {
    for (id, rule, route) in routes(index).filter(|(.., route)| !route.is_regex()) {
        let visit = Visit::sample(route);
        let Found::Rule(first) = index.find_route(&visit) else { continue };
        let earlier = &index.rules[first];
        let narrower = earlier.source.route().is_some_and(|earlier| {
            earlier.terms.host.is_some() && route.terms.host.is_none()
                || earlier.terms.has(Flag::ExactQuery) && !route.terms.has(Flag::ExactQuery)
        });
        let answer = |rule: &Rule| (rule.status, location(index, rule, &visit));
        if first < id && !narrower && answer(earlier) != answer(rule) {
            let message = format!("{} is answered by line {}, which comes first", rule.source, earlier.line);
            report.warn(rule.line, message, "delete this row, or move it above that one");
        }
    }
}

/// Each loop that a route is part of, under its last route.
pub fn loops(index: &Index, own_hosts: &[String]) -> Vec<Loop> {
    let endless = |(id, rule, route): (usize, &Rule, &Route)| {
        let (mut visit, mut trail) = (Visit::sample(route), Vec::new());
        while trail.len() < MOST_HOPS {
            let Found::Rule(next) = index.answer(&visit) else { return None };
            visit = visit.following(&location(index, &index.rules[next], &visit)?, own_hosts)?;
            trail.push(next);
            if visit.target.len() > 8000 {
                return None;
            }
        }
        let again = trail.iter().skip(1).position(|next| *next == id).filter(|_| trail[0] == id)?;
        let ring = || trail[..=again].iter().filter_map(|id| Some((*id, index.rules[*id].source.route()?)));
        // A page may end the way of a route that gives way to it. Among single paths, that route would be idle.
        let may_end =
            ring().any(|(_, route)| route.terms.has(Flag::UnlessPage)) && ring().any(|(_, route)| !route.literal);
        let through = if again == 0 { String::new() } else { format!(" (line {})", index.rules[trail[1]].line) };
        let message = format!(
            "{} goes to {}{through}, and so in a loop back to itself",
            rule.source,
            excerpt(&rule.shown_target())
        );
        (!may_end && ring().all(|(other, _)| other <= id)).then_some((id, message))
    };
    routes(index).filter_map(endless).collect()
}
