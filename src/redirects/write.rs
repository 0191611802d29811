//! Rules as the text of a map, one entry a line.

use std::cmp::Reverse;
use std::collections::HashSet;

use serde::Serialize;

use super::route::{Flag, Route};
use super::rule::{Kind, Rule, Source};
use super::syntax::{COPY, MARK, Table};
use super::{HASH_BUCKET_SIZE, HASH_MAX_SIZE, address, keys, merge, value};
use crate::quote;
use crate::text::count;

/// What a hash bucket holds besides a key.
pub const KEY_OVERHEAD: usize = 18;
/// The longest string key under nginx's default bucket, under the largest that older NixOS allows, and under ours
/// with room for a few to share one.
const KEY_LIMITS: [usize; 3] = [64 - KEY_OVERHEAD, 128 - KEY_OVERHEAD, HASH_BUCKET_SIZE / 4 - KEY_OVERHEAD];
/// How many long keys may become regexes, which every request that matches no string has to try.
const SPARE_REGEXES: usize = 2000;
/// Under nginx's limit for a word or a comment.
const LONGEST_LINE: usize = 4090;

/// What a map asks beyond `map $uri $to { include FILE; }` with nginx's default sizes.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
pub struct Needs {
    /// How many rules do nothing without the full setup.
    pub full_setup: usize,
    /// Whether nginx refuses the map until the hash sizes are raised.
    pub hash_sizes: bool,
}

pub fn table(rule: &Rule) -> Table {
    match &rule.source.kind {
        Kind::Query(_) => Table::Query,
        Kind::Splat => Table::Splat,
        Kind::Route(route) if route.literal => Table::Literal,
        Kind::Route(_) => Table::Route,
        Kind::Exact | Kind::Regex(_) if rule.status == 301 => Table::Plain,
        Kind::Exact | Kind::Regex(_) => Table::Exact,
    }
}

/// The paths, in lower case, that [`Table::QueryPaths`] must hold for nginx to try this rule.
pub fn gates(rule: &Rule) -> Vec<Vec<u8>> {
    if !matches!(table(rule), Table::Query | Table::Literal) {
        return Vec::new();
    }
    let path = rule.source.path.to_ascii_lowercase();
    let either_slash = rule.source.route().is_some_and(|route| route.terms.has(Flag::EitherSlash)) && path != b"/";
    let other = either_slash.then(|| path.strip_suffix(b"/").map_or_else(|| [&path[..], b"/"].concat(), Vec::from));
    [path].into_iter().chain(other).collect()
}

/// The routes that are a 301 from one path to another, as rules for the plain setup.
fn copies(rules: &[Rule]) -> Vec<Rule> {
    let is_simple = |rule: &&Rule| {
        let is_bare =
            |route: &Route| route.terms.host.is_none() && !route.terms.has(Flag::HttpOnly) && !route.from.contains('?');
        table(rule) == Table::Literal && rule.status == 301 && rule.source.route().is_some_and(is_bare)
    };
    let mut simple = rules.iter().filter(is_simple).peekable();
    if simple.peek().is_none() {
        return Vec::new();
    }
    let others = rules.iter().filter(|rule| rule.source.kind == Kind::Exact);
    let mut taken: HashSet<Vec<u8>> = others.map(|rule| rule.source.path.to_ascii_lowercase()).collect();
    let first = simple.filter(|rule| taken.insert(rule.source.path.to_ascii_lowercase()));
    let copy = |rule: &Rule| {
        let mut copy = Rule { source: Source::exact(rule.source.path.clone()), ..rule.clone() };
        copy.source.exact_case = merge::changes_only_case(&copy, &[]);
        copy
    };
    first.map(copy).collect()
}

/// Whether nginx can read the rule's line if it has this target.
pub fn fits(rule: &Rule, target: &str) -> bool {
    let params: usize = rule.source.params().iter().map(|(name, value)| name.len() + value.len() + 2).sum();
    // No byte of a source takes more than 20 in its key and note together.
    if rule.source.route().is_none() && (rule.source.path.len() + params) * 20 + target.len() + 150 < LONGEST_LINE {
        return true;
    }
    let mut line = Vec::new();
    entry(
        &Rule { target: target.into(), keep_query: true, ..rule.clone() },
        table(rule),
        0,
        &mut String::new(),
        &mut line,
    );
    line.len() <= LONGEST_LINE
}

pub fn map(rules: &[Rule]) -> (Vec<u8>, Needs) {
    let copies = copies(rules);
    let hashed = || rules.iter().chain(&copies).filter(|rule| matches!(rule.source.kind, Kind::Exact | Kind::Query(_)));
    let longer_than = |limit: usize| hashed().filter(|rule| rule.source.path.len() > limit).count();
    let limit = KEY_LIMITS.into_iter().find(|limit| longer_than(*limit) <= SPARE_REGEXES).unwrap_or(KEY_LIMITS[2]);
    let needs = Needs {
        full_setup: rules.iter().filter(|rule| table(rule) != Table::Plain).count() - copies.len(),
        hash_sizes: limit > KEY_LIMITS[0],
    };
    let size: usize = rules.iter().map(|rule| rule.source.path.len() + rule.target.len() + 8).sum();
    let mut out = header(rules.len(), &needs).into_bytes();
    out.reserve(size);

    // Among regexes the first match wins, so the more particular ones go first. The sort is stable.
    let mut ordered: Vec<&Rule> = rules.iter().collect();
    ordered.sort_by_key(|rule| match &rule.source.kind {
        Kind::Exact => (0, Reverse(0)),
        Kind::Regex(_) => (1, Reverse(0)),
        Kind::Query(params) => (2, Reverse(params.len())),
        Kind::Splat => (3, Reverse(rule.source.path.len())),
        Kind::Route(_) => (4, Reverse(0)),
    });
    let mut query_paths = HashSet::new();
    let mut scratch = String::new();
    for rule in ordered {
        for gate in gates(rule).into_iter().filter(|gate| query_paths.insert(gate.clone())) {
            let (path, limit) =
                if table(rule) == Table::Query { (rule.source.path.clone(), limit) } else { (gate, KEY_LIMITS[1]) };
            mark(Table::QueryPaths, &mut out);
            path_key(&Source::exact(path), limit, &mut out);
            out.extend(b" \"1\";\n");
        }
        entry(rule, table(rule), limit, &mut scratch, &mut out);
    }
    copies.iter().for_each(|copy| entry(copy, Table::Copy, limit, &mut scratch, &mut out));
    (out, needs)
}

fn header(rules: usize, needs: &Needs) -> String {
    let mut text = format!(
        "# {}, written by `honeyctl redirects compile`. Edit the list, not this file.\n",
        count(rules, "redirect")
    );
    if needs.hash_sizes {
        text += &format!(
            "# Needs, before the first map: map_hash_bucket_size {HASH_BUCKET_SIZE}; map_hash_max_size {HASH_MAX_SIZE};\n"
        );
    }
    if needs.full_setup > 0 {
        text +=
            "# The marked lines are rules too: they need the setup that `honeyctl redirects compile --setup` prints.\n";
    }
    text
}

fn mark(table: Table, out: &mut Vec<u8>) {
    if !matches!(table, Table::Plain | Table::Copy) {
        out.extend([MARK, table.name(), " "].concat().bytes());
    }
}

fn quoted(text: &[u8], out: &mut Vec<u8>) {
    if address::is_plain(text) {
        [b"\"", text, b"\""].iter().for_each(|piece| out.extend_from_slice(piece));
    } else {
        quote::nginx(text, out);
    }
}

fn path_key(source: &Source, limit: usize, out: &mut Vec<u8>) {
    if source.path.len() <= limit && keys::can_be_string(source) {
        quoted(&source.path, out);
    } else {
        quote::nginx(&keys::anchored(&source.path, source.exact_case), out);
    }
}

fn entry(rule: &Rule, table: Table, limit: usize, scratch: &mut String, out: &mut Vec<u8>) {
    mark(table, out);
    match rule.source.kind {
        Kind::Exact => path_key(&rule.source, limit, out),
        Kind::Query(_) | Kind::Splat | Kind::Regex(_) | Kind::Route(_) => quote::nginx(&keys::regex(rule), out),
    }
    out.push(b' ');
    scratch.clear();
    value::of(rule, table, scratch);
    quoted(scratch.as_bytes(), out);
    out.push(b';');
    if matches!(table, Table::Query | Table::Splat) {
        out.extend(format!(" # {}", rule.source).bytes());
    } else if let Some(route) = rule.source.route() {
        out.extend(format!(" # {} [{}]", route.from, route.terms).bytes());
    } else if table == Table::Copy {
        out.extend([" # ", COPY].concat().bytes());
    }
    out.push(b'\n');
}
