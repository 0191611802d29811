//! Reads a map, compiled or written by hand, as nginx will once `split_map` has installed it.

use std::borrow::Cow;
use std::collections::HashSet;
use std::fmt;
use std::hash::{Hash, Hasher};

use super::address::{self, Parts};
use super::index::{Found, Index};
use super::pattern::Pattern;
use super::report::{Fault, fault};
use super::rule::{GONE, Kind, Request, Rule, SPLAT, Source};
use super::syntax::{Statement, Statements, Table};
use super::{keys, value};

pub const EDITED: &str = "this marked line is not as honeyctl wrote it";
pub const COMPILE_AGAIN: &str = "change the list instead, and compile it again";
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
    installed.index.rules.iter().enumerate().filter(|(_, rule)| redirects(rule)).map(entry).collect()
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
        matches!(self.0.find(&request), Found::Rule(id) if redirects(&self.0.rules[id]))
    }
}

/// An empty value is how a map excepts a page from a later regex.
fn redirects(rule: &Rule) -> bool {
    rule.status == GONE || !matches!(&*rule.target, "" | "0")
}

pub struct Installed {
    pub index: Index,
    /// The exact sources that are written as regexes, which an earlier regex can hide.
    pub anchored: HashSet<usize>,
    query_paths: HashSet<Vec<u8>>,
    /// Whether every line was understood, and nginx tries them in the order that the index assumes.
    understood: bool,
}

impl Installed {
    pub fn read(map: &[u8]) -> Self {
        let mut this =
            Self { index: Index::default(), anchored: HashSet::new(), query_paths: HashSet::new(), understood: true };
        let (mut default, mut shortest_splat, mut fewest_params) = (None, usize::MAX, usize::MAX);
        for statement in Statements::new(&cleaned(map)) {
            let Ok(rule) = rule(&statement) else {
                this.understood &= statement.words.iter().all(|word| **word == *b"volatile");
                continue;
            };
            match (statement.table, &rule.source.kind) {
                (Table::QueryPaths, _) => {
                    this.query_paths.insert(rule.source.path.to_ascii_lowercase());
                    continue;
                }
                (Table::Plain, _) if *statement.words[0] == *b"default" => {
                    default = Some(rule).filter(redirects);
                    continue;
                }
                (_, Kind::Exact) if statement.words[0].starts_with(b"~") => {
                    this.anchored.insert(this.index.rules.len());
                }
                (_, Kind::Splat) => {
                    this.understood &=
                        std::mem::replace(&mut shortest_splat, rule.source.path.len()) >= rule.source.path.len()
                }
                (_, Kind::Query(params)) => {
                    this.understood &= std::mem::replace(&mut fewest_params, params.len()) >= params.len()
                }
                _ => {}
            }
            this.index.push(rule);
        }
        default.into_iter().for_each(|rule| this.index.push(rule));
        this
    }

    /// Whether nginx consults the sources with a query for this rule's path.
    pub fn reaches(&self, rule: &Rule) -> bool {
        rule.source.params().is_empty() || self.query_paths.contains(&rule.source.path.to_ascii_lowercase())
    }

    fn is_certain(&self, id: usize, request_target: &str) -> bool {
        let rule = &self.index.rules[id];
        let Some(request) = Request::following(request_target, &[]) else { return false };
        // A string beats a regex, and the index does not know which of two twins is which.
        let hidden = || {
            rule.status == 301 && self.index.find_regex(&request.path, id) != Found::Nothing
                || self.index.twins(&rule.source).any(|twin| {
                    twin != id
                        && self.index.rules[twin].source.matches(&request, self.index.rules[twin].source.exact_case)
                })
        };
        self.understood
            && !rule.has_variables()
            && rule.target.bytes().all(|byte| byte.is_ascii_graphic())
            && request_target.len() < 7000
            && !request.path.contains(&0)
            && self.reaches(rule)
            && self.index.find(&request) == Found::Rule(id)
            && !(self.anchored.contains(&id) && hidden())
    }
}

/// The map as `split_map` passes it on: no byte-order mark, and LF for CR.
pub fn cleaned(map: &[u8]) -> Cow<'_, [u8]> {
    let map = map.strip_prefix("\u{feff}".as_bytes()).unwrap_or(map);
    if memchr::memchr(b'\r', map).is_none() {
        return map.into();
    }
    let kept = map.iter().enumerate().filter(|(at, byte)| **byte != b'\r' || map.get(at + 1) != Some(&b'\n'));
    kept.map(|(_, byte)| if *byte == b'\r' { b'\n' } else { *byte }).collect()
}

/// One statement, taken at its word.
pub fn rule(statement: &Statement) -> Result<Rule, Fault> {
    let (key, value) = match (&statement.words[..], statement.end.clone()?) {
        ([word, ..], _) if **word == *b"include" => {
            return fault("a redirect map cannot include another file", "put that file's entries here");
        }
        ([key, value], b';') => (key, String::from_utf8_lossy(value)),
        (_, b';') => {
            return fault("an entry needs one key and one value", "look for a missing ; and quote what holds a space");
        }
        _ => {
            return fault(
                "a { or } is out of place",
                "keep only the entries, without map { }, and quote a key that holds a brace",
            );
        }
    };
    let edited = || Fault { message: EDITED.into(), help: COMPILE_AGAIN };
    let table = if statement.table == Table::QueryPaths && value == "1" { Table::Plain } else { statement.table };
    let (status, target, keep_query) = value::read(&value, table).ok_or_else(edited)?;
    let noted = matches!(table, Table::Query | Table::Splat);
    let regex = |text: &[u8], exact_case| match keys::only_path(text) {
        Some(path) => Source { exact_case, ..Source::exact(path) },
        None => Source { path: text.into(), kind: Kind::Regex(Pattern::new(text, exact_case).into()), exact_case },
    };
    let source = match &key[..] {
        _ if noted => {
            let source = address::source(&String::from_utf8_lossy(statement.note)).map_err(|_| edited())?.0;
            Source { exact_case: !key.starts_with(b"~*"), ..source }
        }
        b"default" => regex(b"", true),
        [b'~', b'*', text @ ..] => regex(text, false),
        [b'~', text @ ..] => regex(text, true),
        [b'\\', path @ ..] | path => Source::exact(path.to_vec()),
    };
    let rule = Rule { line: statement.line, source, status, target: target.into(), keep_query };
    let as_written = match statement.table {
        Table::Plain => true,
        // The note says what the key matches only if the key is the one that we would write for it.
        _ if noted => super::write::table(&rule) == table && keys::regex(&rule) == **key,
        Table::QueryPaths => rule.source.kind == Kind::Exact && !rule.source.exact_case && value == "1",
        _ => rule.source.kind == Kind::Exact && status != 301,
    };
    if as_written { Ok(rule) } else { Err(edited()) }
}

/// Refuses a key that is at odds with what `$uri` holds. A fault's message continues "the key …".
pub fn can_fire(source: &Source, key: &[u8]) -> Result<(), Fault> {
    const COMPILE: &str = "put the rule in a list for `honeyctl redirects compile`, which writes the right key";
    let has = |text: &[u8]| memchr::memmem::find(key, text).is_some();
    // Our own anchored keys end in \z, and mean every character.
    let meant = key.starts_with(b"~") && key.ends_with(br"\z");
    let path = &source.path;
    let query = match &source.kind {
        Kind::Regex(pattern) => has(br"\?") && has(b"=") && pattern.sample().contains(&b'?'),
        _ => path.contains(&b'?'),
    };
    let reason = match &source.kind {
        Kind::Query(_) | Kind::Splat => return Ok(()),
        _ if query && !meant => "never matches, since nginx compares it with the path without the query",
        Kind::Regex(_) if key.starts_with(b"~^http") => "never matches, since nginx compares it with the path alone",
        Kind::Regex(pattern) if address::has_escape(&pattern.sample()) && has(b"%") => {
            "never matches, since nginx decodes the path first"
        }
        Kind::Regex(_) => return Ok(()),
        _ if !path.starts_with(b"/") => "never matches, since a path starts with /",
        _ if address::normalise(&address::encode_path(path)).0 != *path => {
            "never matches, since nginx resolves // and dots first"
        }
        _ if meant => return Ok(()),
        _ if address::has_escape(path) => "never matches, since nginx decodes the path first",
        _ if path.contains(&b'#') => "has a #fragment, which browsers never send",
        _ if path.ends_with(b"*") => "ends in a *, which is no wildcard in a map",
        _ => return Ok(()),
    };
    fault(reason, COMPILE)
}
