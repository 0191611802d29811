//! Reads a map, compiled or written by hand, as nginx will once `split_map` has installed it.

use std::borrow::Cow;
use std::collections::HashSet;

use super::index::{Found, Index};
use super::rule::{Kind, Request, Rule};
use super::statement;
use super::syntax::{Statements, Table};
use super::visit::Visit;
use super::write;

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
        for statement in Statements::new(&cleaned(map)).filter(|statement| statement.table != Table::Copy) {
            let Ok(rule) = statement::rule(&statement) else {
                this.understood &= statement.words.iter().all(|word| **word == *b"volatile");
                continue;
            };
            if statement.table == Table::QueryPaths {
                this.query_paths.insert(rule.source.path.to_ascii_lowercase());
                continue;
            }
            if statement.table == Table::Plain && *statement.words[0] == *b"default" {
                default = Some(rule).filter(Rule::redirects);
                continue;
            }
            match &rule.source.kind {
                Kind::Exact if statement.words[0].starts_with(b"~") => {
                    this.anchored.insert(this.index.rules.len());
                }
                Kind::Splat => {
                    this.understood &=
                        std::mem::replace(&mut shortest_splat, rule.source.path.len()) >= rule.source.path.len()
                }
                Kind::Query(params) => {
                    this.understood &= std::mem::replace(&mut fewest_params, params.len()) >= params.len()
                }
                Kind::Exact | Kind::Regex(_) | Kind::Route(_) => {}
            }
            this.index.push(rule);
        }
        default.into_iter().for_each(|rule| this.index.push(rule));
        this
    }

    /// Whether nginx consults this rule for its path.
    pub fn reaches(&self, rule: &Rule) -> bool {
        write::gates(rule).iter().all(|path| self.query_paths.contains(path))
    }

    /// Whether this request is sure to get the answer of rule `id`.
    pub fn is_certain(&self, id: usize, request_target: &str) -> bool {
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
            && (!self.index.has_routes() || self.is_routed(&Visit::of(request_target), Found::Nothing))
    }

    /// Whether the routes are sure to give this result, with or without TLS.
    pub fn is_routed(&self, visit: &Visit, wanted: Found) -> bool {
        self.understood
            && [true, false]
                .iter()
                .all(|https| self.index.find_route(&Visit { https: *https, ..visit.clone() }) == wanted)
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
