//! What the rest of honeyctl asks of a map: its rules, the requests that prove them, and what it covers.

use std::fmt;
use std::hash::{Hash, Hasher};

use serde::{Deserialize, Serialize};

use super::address::Parts;
use super::index::{Found, Index};
use super::installed::Installed;
use super::route::{Flag, IN_ORDER, Route};
use super::rule::{GONE, NOT_FOUND, Rule, SAMPLE_REST, SPLAT};
use super::value;
use super::visit::{self, Visit};

/// Ends the query of a request that asks for a route's answer even where a page exists.
const PAST_PAGES: &str = "honeyctl-check";

/// A request, and what nginx must answer to it.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Probe {
    /// The request target: encoded, with its query.
    pub path: String,
    pub status: u16,
    pub location: Option<String>,
}

impl Probe {
    /// Whether the path was made up to try a splat, and so says nothing about any page.
    pub fn is_made_up(&self) -> bool {
        self.path.contains(SAMPLE_REST)
    }
}

/// One rule of a map. Two are equal when they say the same, whatever surrounds them.
#[derive(Debug, Clone)]
pub struct Entry {
    source: String,
    exact_case: bool,
    status: u16,
    target: String,
    keep_query: bool,
    certain: bool,
    route: Option<Box<Routed>>,
}

/// What only a route has.
#[derive(Debug, Clone)]
struct Routed {
    options: String,
    alias: Option<String>,
    probe: Option<Probe>,
}

impl Routed {
    fn of(installed: &Installed, id: usize, route: &Route) -> Self {
        let rule = &installed.index.rules[id];
        let mut visit = Visit::sample(route);
        for (word, wanted) in [(SAMPLE_REST, route.is_regex()), (PAST_PAGES, route.terms.has(Flag::UnlessPage))] {
            if wanted && !route.terms.has(Flag::WithQuery) {
                visit.target = value::with_query(&visit.target, word);
            }
        }
        let path = Parts::of(&visit.target).path;
        let is_sendable = visit.target.len() < 7000 && !["/.", "//", "%00", "#"].iter().any(|odd| path.contains(odd));
        let certain = is_sendable
            && (!route.terms.has(Flag::UnlessPage) || visit.target.ends_with(PAST_PAGES))
            && installed.reaches(rule)
            && installed.is_routed(&visit, Found::Rule(id));
        let location = visit::location(&installed.index, rule, &visit);
        Self {
            options: route.terms.clone().with(Flag::OnDomain, false).to_string(),
            alias: route.terms.host.clone().filter(|_| !route.terms.has(Flag::OnDomain)),
            probe: certain.then_some(Probe { path: visit.target, status: rule.status, location }),
        }
    }
}

impl Entry {
    /// A request for the site's domain. `None` where none is certain to get this rule's answer.
    pub fn probe(&self) -> Option<Probe> {
        match &self.route {
            _ if !self.can_be_asked() => None,
            Some(route) => route.probe.clone(),
            None => Some(self.sample()),
        }
    }

    pub(super) fn can_be_asked(&self) -> bool {
        self.route.as_ref().map_or(self.certain, |route| route.probe.is_some() && route.alias.is_none())
    }

    /// Whether its probe asks for the front page.
    pub(super) fn is_front(&self) -> bool {
        self.route
            .as_ref()
            .map_or(self.source == "/", |route| route.probe.as_ref().is_some_and(|probe| probe.path == "/"))
    }

    /// For a rule that applies to one alias alone: that name, and a request for it.
    pub fn alias_probe(&self) -> Option<(&str, Probe)> {
        let route = self.route.as_ref()?;
        Some((route.alias.as_deref()?, route.probe.clone()?))
    }

    fn sample(&self) -> Probe {
        let path = self.source.strip_suffix('*').map_or(self.source.clone(), |prefix| format!("{prefix}{SAMPLE_REST}"));
        let query = Parts::of(&path).query;
        let mut location =
            value::with_query(&self.target.replace(SPLAT, SAMPLE_REST), if self.keep_query { query } else { "" });
        let to = Parts::of(&location);
        if query.is_empty() && !self.keep_query && to.query.ends_with('&') {
            location.remove(location.len() - to.fragment.len() - 1);
        }
        Probe { path, status: self.status, location: (self.status != GONE).then_some(location) }
    }

    fn identity(&self) -> impl Eq + Hash {
        (
            &self.source,
            self.exact_case,
            self.status,
            &self.target,
            self.keep_query,
            self.route.as_ref().map(|route| &route.options),
        )
    }
}

impl PartialEq for Entry {
    fn eq(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }
}

impl Eq for Entry {}

impl Hash for Entry {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.identity().hash(state);
    }
}

impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let splat = self.source.starts_with('/') && self.source.ends_with('*');
        let target = if splat { self.target.replace(SPLAT, ":splat") } else { self.target.clone() };
        write!(f, "{} -> {}", self.source, if self.status == GONE { "gone" } else { &target })?;
        let options = self.route.iter().flat_map(|route| route.options.split(' '));
        let mut notes = Vec::from_iter((self.status != 301).then(|| self.status.to_string()));
        notes.extend(self.keep_query.then(|| "keeps the query".into()));
        notes.extend(options.filter(|word| *word != IN_ORDER && !word.starts_with("host=")).map(Into::into));
        if notes.is_empty() { Ok(()) } else { write!(f, " ({})", notes.join(", ")) }
    }
}

/// The rules of a map, in its order. What nginx would refuse is left out.
pub fn entries(map: &[u8]) -> Vec<Entry> {
    entries_and_coverage(map).0
}

/// Those rules and what they cover, from one reading.
pub fn entries_and_coverage(map: &[u8]) -> (Vec<Entry>, Coverage) {
    let installed = Installed::read(map);
    let entry = |(id, rule): (usize, &Rule)| {
        let mut entry = Entry {
            source: rule.source.to_string(),
            exact_case: rule.source.exact_case,
            status: rule.status,
            target: rule.target.to_string(),
            keep_query: rule.keep_query,
            certain: false,
            route: rule.source.route().map(|route| Routed::of(&installed, id, route).into()),
        };
        match entry.route {
            Some(_) => entry.target = rule.shown_target(),
            None => entry.certain = installed.is_certain(id, &entry.sample().path),
        }
        entry
    };
    let entries = installed.index.rules.iter().enumerate().filter(|(_, rule)| rule.redirects()).map(entry).collect();
    (entries, Coverage(installed.index))
}

/// The requests that a map answers.
#[derive(Default)]
pub struct Coverage(Index);

pub fn covers(map: &[u8]) -> Coverage {
    Coverage(Installed::read(map).index)
}

impl Coverage {
    pub fn contains(&self, request_target: &str) -> bool {
        self.rule(request_target).is_some_and(|rule| rule.status != NOT_FOUND)
    }

    /// Whether a rule answers even if a page exists there.
    pub fn hides(&self, request_target: &str) -> bool {
        let gives_way = |rule: &Rule| rule.source.route().is_some_and(|route| route.terms.has(Flag::UnlessPage));
        self.rule(request_target).is_some_and(|rule| !gives_way(rule))
    }

    fn rule(&self, request_target: &str) -> Option<&Rule> {
        let Found::Rule(id) = self.0.answer(&Visit::of(request_target)) else { return None };
        self.0.rules.get(id).filter(|rule| rule.redirects())
    }
}
