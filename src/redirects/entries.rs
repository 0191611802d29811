//! What the rest of honeyctl asks of a map: its rules, the requests that prove them, and what it covers.

use std::fmt;
use std::hash::{Hash, Hasher};

use super::address::{self, Parts};
use super::index::{Found, Index};
use super::installed::Installed;
use super::rule::{GONE, Request, Rule, SPLAT};
use super::value;

/// What a splat is tried with.
const SAMPLE_REST: &str = "honeyctl-probe";

/// A request, and what nginx must answer to it.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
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
}

impl Entry {
    /// `None` where no request is certain to get this rule's answer.
    pub fn probe(&self) -> Option<Probe> {
        self.certain.then(|| self.sample())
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
        (&self.source, self.exact_case, self.status, &self.target, self.keep_query)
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
        match (self.status, self.keep_query) {
            (301, false) => Ok(()),
            (301, true) => write!(f, " (keeps the query)"),
            (status, false) => write!(f, " ({status})"),
            (status, true) => write!(f, " ({status}, keeps the query)"),
        }
    }
}

/// The rules of a map, in its order. What nginx would refuse is left out.
pub fn entries(map: &[u8]) -> Vec<Entry> {
    let installed = Installed::read(map);
    let entry = |(id, rule): (usize, &Rule)| {
        let mut entry = Entry {
            source: rule.source.to_string(),
            exact_case: rule.source.exact_case,
            status: rule.status,
            target: rule.target.to_string(),
            keep_query: rule.keep_query,
            certain: false,
        };
        entry.certain = installed.is_certain(id, &entry.sample().path);
        entry
    };
    installed.index.rules.iter().enumerate().filter(|(_, rule)| rule.redirects()).map(entry).collect()
}

/// The requests that a map answers.
#[derive(Default)]
pub struct Coverage(Index);

pub fn covers(map: &[u8]) -> Coverage {
    Coverage(Installed::read(map).index)
}

impl Coverage {
    pub fn contains(&self, request_target: &str) -> bool {
        let (path, query) = request_target.split_once('?').unwrap_or((request_target, ""));
        let request = Request { path: address::normalise(path).0, params: address::params(query) };
        matches!(self.0.find(&request), Found::Rule(id) if self.0.rules[id].redirects())
    }
}
