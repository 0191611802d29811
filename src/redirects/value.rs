//! Map values: a target with the status and the nginx variables around it.

use super::route::Flag;
use super::rule::{GONE, ROUTE_STATUSES, Rule, STATUSES};
use super::syntax::Table;

/// Opens the value of a route that gives way to a page.
const UNLESS_PAGE: char = '?';
const KEEP: &str = "$is_args$args";
const KEEP_AFTER_QUERY: &str = "&$args";

fn split_fragment(target: &str) -> (&str, &str) {
    target.split_at(target.find('#').unwrap_or(target.len()))
}

pub fn of(rule: &Rule, table: Table, out: &mut String) {
    if !matches!(table, Table::Plain | Table::Copy) {
        if rule.source.route().is_some_and(|route| route.terms.has(Flag::UnlessPage)) {
            out.push(UNLESS_PAGE);
        }
        out.push_str(&rule.status.to_string());
        if rule.status == GONE {
            return;
        }
        out.push(' ');
    }
    if !rule.keep_query {
        return out.push_str(&rule.target);
    }
    let (start, fragment) = split_fragment(&rule.target);
    let keep = if start.contains('?') { KEEP_AFTER_QUERY } else { KEEP };
    out.extend([start, keep, fragment]);
}

/// The status, the target and whether the query is kept: the reverse of [`of`].
pub fn read(value: &str, table: Table) -> Option<(u16, String, bool)> {
    let marked = |value, statuses: &[u16]| {
        if value == "410" {
            return Some((GONE, ""));
        }
        let (status, target) = str::split_once(value, ' ')?;
        Some((status.parse().ok().filter(|status| statuses.contains(status) && *status != GONE)?, target))
    };
    let (status, target) = match table {
        Table::Plain | Table::Copy => (301, value),
        Table::Exact | Table::Query | Table::QueryPaths | Table::Splat => marked(value, &STATUSES)?,
        Table::Literal | Table::Route => marked(value.strip_prefix(UNLESS_PAGE).unwrap_or(value), &ROUTE_STATUSES)?,
    };
    let (start, fragment) = split_fragment(target);
    let kept = start.strip_suffix(if start.contains('?') { KEEP_AFTER_QUERY } else { KEEP });
    Some((status, [kept.unwrap_or(start), fragment].concat(), kept.is_some()))
}

/// `target` with `query` after its own.
pub fn with_query(target: &str, query: &str) -> String {
    if query.is_empty() {
        return target.to_owned();
    }
    let (start, fragment) = split_fragment(target);
    [start, if start.contains('?') { "&" } else { "?" }, query, fragment].concat()
}

pub enum Piece<'a> {
    Text(&'a str),
    /// `1` to `9` for a capture. Empty after a stray dollar, which nginx refuses.
    Variable(&'a str),
}

pub fn pieces(value: &str) -> Vec<Piece<'_>> {
    let mut split = value.split('$');
    let mut pieces = Vec::from_iter(split.next().map(Piece::Text));
    for part in split {
        let (name, text) = match part.strip_prefix('{') {
            // In braces a digit is a variable's name, and no variable has such a name.
            Some(inner) => inner.split_once('}').filter(|(name, _)| name.parse::<u8>().is_err()).unwrap_or(("", part)),
            None if part.starts_with(|c: char| c.is_ascii_digit()) => part.split_at(1),
            None => part.split_at(part.find(|c: char| !c.is_ascii_alphanumeric() && c != '_').unwrap_or(part.len())),
        };
        pieces.extend([Piece::Variable(name), Piece::Text(text)]);
    }
    pieces
}

/// Whether every nginx has this variable, and no request can put a line break in it.
pub fn is_safe_variable(name: &str) -> bool {
    const NAMES: [&str; 8] =
        ["args", "is_args", "query_string", "request_uri", "host", "scheme", "server_name", "server_port"];
    let family = |prefix: &&str| {
        name.strip_prefix(prefix)
            .is_some_and(|rest| !rest.is_empty() && rest.bytes().all(|b| b == b'_' || b.is_ascii_alphanumeric()))
    };
    NAMES.contains(&name) || ["arg_", "http_", "cookie_"].iter().any(family)
}

/// Whether nginx defines this variable, of those that make sense in or near a target.
pub fn is_built_in(name: &str) -> bool {
    const NAMES: [&str; 12] = [
        "uri",
        "document_uri",
        "document_root",
        "hostname",
        "https",
        "remote_addr",
        "request",
        "request_id",
        "request_method",
        "server_addr",
        "server_protocol",
        "status",
    ];
    is_safe_variable(name) || NAMES.contains(&name)
}
