//! Rules as the text of a map, one entry a line.

use std::cmp::Reverse;
use std::collections::HashSet;

use serde::Serialize;

use super::rule::{Kind, Rule, Source};
use super::syntax::{MARK, Table};
use super::{HASH_BUCKET_SIZE, HASH_MAX_SIZE, address, keys, value};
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
    match rule.source.kind {
        Kind::Query(_) => Table::Query,
        Kind::Splat => Table::Splat,
        _ if rule.status == 301 => Table::Plain,
        _ => Table::Exact,
    }
}

/// Whether nginx can read the rule's line if it has this target.
pub fn fits(rule: &Rule, target: &str) -> bool {
    let params: usize = rule.source.params().iter().map(|(name, value)| name.len() + value.len() + 2).sum();
    // No byte of a source takes more than 20 in its key and note together.
    if (rule.source.path.len() + params) * 20 + target.len() + 150 < LONGEST_LINE {
        return true;
    }
    let mut line = Vec::new();
    entry(&Rule { target: target.into(), keep_query: true, ..rule.clone() }, 0, &mut String::new(), &mut line);
    line.len() <= LONGEST_LINE
}

pub fn map(rules: &[Rule]) -> (Vec<u8>, Needs) {
    let hashed = || rules.iter().filter(|rule| matches!(rule.source.kind, Kind::Exact | Kind::Query(_)));
    let longer_than = |limit: usize| hashed().filter(|rule| rule.source.path.len() > limit).count();
    let limit = KEY_LIMITS.into_iter().find(|limit| longer_than(*limit) <= SPARE_REGEXES).unwrap_or(KEY_LIMITS[2]);
    let needs = Needs {
        full_setup: rules.iter().filter(|rule| table(rule) != Table::Plain).count(),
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
    });
    let mut query_paths = HashSet::new();
    let mut scratch = String::new();
    for rule in ordered {
        if table(rule) == Table::Query && query_paths.insert(rule.source.path.to_ascii_lowercase()) {
            mark(Table::QueryPaths, &mut out);
            path_key(&Source::exact(rule.source.path.clone()), limit, &mut out);
            out.extend(b" \"1\";\n");
        }
        entry(rule, limit, &mut scratch, &mut out);
    }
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
    if table != Table::Plain {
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

fn entry(rule: &Rule, limit: usize, scratch: &mut String, out: &mut Vec<u8>) {
    let table = table(rule);
    mark(table, out);
    match rule.source.kind {
        Kind::Exact => path_key(&rule.source, limit, out),
        _ => quote::nginx(&keys::regex(rule), out),
    }
    out.push(b' ');
    scratch.clear();
    value::of(rule, table, scratch);
    quoted(scratch.as_bytes(), out);
    out.push(b';');
    if matches!(table, Table::Query | Table::Splat) {
        out.extend(format!(" # {}", rule.source).bytes());
    }
    out.push(b'\n');
}
