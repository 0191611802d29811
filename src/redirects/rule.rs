//! One redirect, whichever format it came from, and the requests that it is matched against.

use std::fmt;
use std::sync::Arc;

use super::address::{self, Parts};
use super::keys;
use super::pattern::Pattern;
use super::route::Route;

pub const GONE: u16 = 410;
pub const STATUSES: [u16; 5] = [301, 302, 307, 308, GONE];
/// The rule's target is the page to show.
pub const NOT_FOUND: u16 = 404;
pub const ROUTE_STATUSES: [u16; 7] = [301, 302, 303, 307, 308, NOT_FOUND, GONE];
/// What a splat or a placeholder is tried with.
pub const SAMPLE_REST: &str = "honeyctl-probe";
/// Stands in a target for what the splat matched.
pub const SPLAT: &str = "$1";
/// The nginx configuration keeps splats away from here.
pub const ACME_PATH: &[u8] = b"/.well-known/acme-challenge/";

/// A decoded query parameter. `?a` and `?a=` are the same.
pub type Param = (Vec<u8>, Vec<u8>);

#[derive(Debug, Clone, PartialEq)]
pub enum Kind {
    Exact,
    /// The request must have these, in any order and among any others. Sorted.
    Query(Box<[Param]>),
    /// The path is a prefix.
    Splat,
    /// The path is the text of the regex.
    Regex(Box<Pattern>),
    /// Tried in order, ahead of the other kinds. The path is what a match starts with.
    Route(Box<Route>),
}

#[derive(Debug, Clone, PartialEq)]
pub struct Source {
    /// Decoded and normalised, like nginx's `$uri`.
    pub path: Vec<u8>,
    pub kind: Kind,
    pub exact_case: bool,
}

#[derive(Debug, Clone)]
pub struct Rule {
    pub line: usize,
    pub source: Source,
    pub status: u16,
    /// Percent-encoded, so that every `$` starts an nginx variable. Empty for a 410.
    pub target: Arc<str>,
    pub keep_query: bool,
}

impl Rule {
    pub fn is_permanent(&self) -> bool {
        matches!(self.status, 301 | 308)
    }

    /// An empty value is how a map excepts a page from a later regex.
    pub fn redirects(&self) -> bool {
        self.status == GONE || !matches!(&*self.target, "" | "0")
    }

    /// The target as a list would spell it.
    pub fn shown_target(&self) -> String {
        match &self.source.kind {
            Kind::Splat => self.target.replace(SPLAT, ":splat"),
            Kind::Route(route) => route.shown_target(&self.target),
            Kind::Exact | Kind::Query(_) | Kind::Regex(_) => self.target.to_string(),
        }
    }

    /// Whether the target depends on more than the list can tell.
    pub fn has_variables(&self) -> bool {
        match self.source.kind {
            Kind::Splat => self.target.replace(SPLAT, "").contains('$'),
            Kind::Route(_) => false,
            Kind::Exact | Kind::Query(_) | Kind::Regex(_) => self.target.contains('$'),
        }
    }
}

impl Source {
    pub fn exact(path: Vec<u8>) -> Self {
        Self { path, kind: Kind::Exact, exact_case: false }
    }

    /// A regex that matches one path alone is that path.
    pub fn of_regex(text: &[u8], exact_case: bool) -> Self {
        match keys::only_path(text) {
            Some(path) => Self { exact_case, ..Self::exact(path) },
            None => Self { path: text.into(), kind: Kind::Regex(Pattern::new(text, exact_case).into()), exact_case },
        }
    }

    pub fn params(&self) -> &[Param] {
        if let Kind::Query(params) = &self.kind { params } else { &[] }
    }

    pub fn pattern(&self) -> Option<&Pattern> {
        if let Kind::Regex(pattern) = &self.kind { Some(pattern) } else { None }
    }

    pub fn route(&self) -> Option<&Route> {
        if let Kind::Route(route) = &self.kind { Some(route) } else { None }
    }

    /// Whether a source other than a regex or a route matches, with letter case counting or not.
    pub fn matches(&self, request: &Request, exact_case: bool) -> bool {
        let same = |a: &[u8], b: &[u8]| if exact_case { a == b } else { a.eq_ignore_ascii_case(b) };
        let has = |wanted: &Param| request.params.iter().any(|got| same(&got.0, &wanted.0) && same(&got.1, &wanted.1));
        match &self.kind {
            Kind::Exact | Kind::Query(_) => same(&self.path, &request.path) && self.params().iter().all(has),
            Kind::Splat => request.path.get(..self.path.len()).is_some_and(|start| same(start, &self.path)),
            Kind::Regex(_) | Kind::Route(_) => false,
        }
    }
}

/// As a list would spell it, encoded: reading that back gives the same source.
impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(route) = self.route() {
            return write!(f, "{}{}", route.terms.host.as_deref().unwrap_or_default(), route.from);
        }
        if let Kind::Regex(_) = self.kind {
            return write!(f, "~{}{}", if self.exact_case { "" } else { "*" }, String::from_utf8_lossy(&self.path));
        }
        f.write_str(&address::encode_path(&self.path))?;
        for (position, (name, value)) in self.params().iter().enumerate() {
            write!(f, "{}{}", if position == 0 { '?' } else { '&' }, address::encode_param(name))?;
            if !value.is_empty() {
                write!(f, "={}", address::encode_param(value))?;
            }
        }
        f.write_str(if self.kind == Kind::Splat { "*" } else { "" })
    }
}

/// A request as nginx sees it.
pub struct Request {
    pub path: Vec<u8>,
    pub params: Vec<Param>,
}

impl Request {
    /// The request that following `location` makes of this site; `None` if it leads elsewhere.
    pub fn following(location: &str, own_hosts: &[String]) -> Option<Self> {
        let parts = Parts::of(location);
        let here = match parts.host() {
            Some(host) => host == "$host" || own_hosts.iter().any(|own| own.eq_ignore_ascii_case(host)),
            None => parts.path.starts_with('/'),
        };
        here.then(|| Self { path: address::normalise(parts.path).0, params: address::params(parts.query) })
    }
}
