//! Which rule answers a request, in the order that the nginx configuration tries them.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::OnceLock;

use super::pattern::Pattern;
use super::route::Flag;
use super::rule::{ACME_PATH, Kind, Param, Request, Rule, SAMPLE_REST, Source};
use super::visit::Visit;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Found {
    Rule(usize),
    Nothing,
    /// A regex that is beyond us came first.
    Unsure,
}

/// Rules filed under a hash of what they match, letter case aside. A hit is always checked against the rule, so
/// no second copy of a million paths is needed.
#[derive(Default)]
pub struct Index {
    pub rules: Vec<Rule>,
    /// The last rule filed under each hash; `earlier` leads from a rule to the one filed before it.
    last: HashMap<u64, usize>,
    earlier: Vec<Option<usize>>,
    regexes: Openings,
    /// The routes that match more than one path. The others are filed under hashes.
    wide_routes: Openings,
    has_routes: bool,
    /// The names that routes are bound to: the site's domain, or else an empty one, and its aliases.
    pub domain: String,
    pub aliases: BTreeSet<String>,
    splat_lengths: BTreeSet<usize>,
    query_paths: HashSet<u64>,
    sorted_paths: OnceLock<Vec<Vec<u8>>>,
}

/// Rules by what a matching path starts with, in lower case.
#[derive(Default)]
struct Openings {
    rules: HashMap<Vec<u8>, Vec<usize>>,
    lengths: BTreeSet<usize>,
}

impl Openings {
    fn push(&mut self, opening: Vec<u8>, id: usize) {
        self.lengths.insert(opening.len());
        self.rules.entry(opening).or_default().push(id);
    }

    fn candidates(&self, path: &[u8]) -> Vec<usize> {
        let lower = path.to_ascii_lowercase();
        self.lengths
            .range(..=path.len())
            .filter_map(|length| self.rules.get(&lower[..*length]))
            .flatten()
            .copied()
            .collect()
    }
}

fn without_slash(path: &[u8]) -> &[u8] {
    path.strip_suffix(b"/").unwrap_or(path)
}

/// Where a route for one path is filed, or looked for: under the path, and under the path with each parameter.
fn route_hashes<'a>(path: &'a [u8], params: &'a [Param]) -> impl Iterator<Item = u64> {
    let path = without_slash(path);
    let with = move |(name, value): &Param| hash(b'>', &[path, b"?", name, b"=", value]);
    std::iter::once(hash(b'>', &[path])).chain(params.iter().map(with))
}

/// Eight bytes at a time, with the bit set that tells a small letter from a capital.
fn hash(kind: u8, parts: &[&[u8]]) -> u64 {
    let mix = |hash: u64, word: [u8; 8]| {
        let product = u128::from(hash ^ (u64::from_le_bytes(word) | 0x2020_2020_2020_2020)) * 0x9e37_79b9_7f4a_7c15;
        (product >> 64) as u64 ^ product as u64
    };
    parts.iter().fold(mix(0, [kind; 8]), |hash, part| {
        let (words, rest) = part.as_chunks();
        let mut last = [0; 8];
        last[..rest.len()].copy_from_slice(rest);
        mix(words.iter().copied().fold(hash, mix), last)
    })
}

fn param_hash(path: &[u8], (name, value): &Param) -> u64 {
    hash(b'?', &[path, b"?", name, b"=", value])
}

fn hashes(source: &Source) -> impl Iterator<Item = u64> {
    let kind = match source.kind {
        Kind::Exact => Some(b'='),
        Kind::Splat => Some(b'*'),
        Kind::Regex(_) => Some(b'~'),
        Kind::Query(_) | Kind::Route(_) => None,
    };
    let of_path = kind.map(|kind| hash(kind, &[&source.path]));
    of_path.into_iter().chain(source.params().iter().map(|param| param_hash(&source.path, param)))
}

impl Index {
    pub fn of(rules: Vec<Rule>) -> Self {
        let mut index = Self::with_capacity(rules.len());
        rules.into_iter().for_each(|rule| index.push(rule));
        index
    }

    pub fn with_capacity(rules: usize) -> Self {
        Self { rules: Vec::with_capacity(rules), last: HashMap::with_capacity(rules), ..Self::default() }
    }

    pub fn push(&mut self, rule: Rule) {
        let id = self.rules.len();
        match &rule.source.kind {
            Kind::Exact => {}
            Kind::Regex(pattern) => self.regexes.push(pattern.opening(), id),
            Kind::Route(_) => return self.push_route(rule),
            Kind::Splat => _ = self.splat_lengths.insert(rule.source.path.len()),
            Kind::Query(_) => _ = self.query_paths.insert(hash(b'=', &[&rule.source.path])),
        }
        // A query goes under its rarest parameter: in `?view=post&id=N`, that is the id.
        let slot = match rule.source.params() {
            [] | [_] => hashes(&rule.source).next(),
            _ => hashes(&rule.source).min_by_key(|slot| self.filed(*slot).take(1000).count()),
        };
        self.earlier.push(slot.and_then(|slot| self.last.insert(slot, id)));
        self.rules.push(rule);
    }

    fn push_route(&mut self, rule: Rule) {
        let Some(route) = rule.source.route() else { return };
        let (id, mut slot) = (self.rules.len(), None);
        self.has_routes = true;
        match &route.terms.host {
            Some(host) if route.terms.has(Flag::OnDomain) => self.domain.clone_from(host),
            host => self.aliases.extend(host.clone()),
        }
        if route.literal {
            let mut params = Visit::of(&route.sample).request().params;
            params.retain(|(_, value)| value != SAMPLE_REST.as_bytes());
            let slots = route_hashes(&rule.source.path, &params).skip(params.len().min(1));
            slot = slots.min_by_key(|slot| self.filed(*slot).take(1000).count());
        } else {
            self.wide_routes.push(without_slash(&rule.source.path).to_ascii_lowercase(), id);
        }
        self.earlier.push(slot.and_then(|slot| self.last.insert(slot, id)));
        self.rules.push(rule);
    }

    fn filed(&self, slot: u64) -> impl Iterator<Item = usize> {
        std::iter::successors(self.last.get(&slot).copied(), |id| self.earlier[*id])
    }

    /// The rules whose source is `source`, letter case aside.
    pub fn twins(&self, source: &Source) -> impl Iterator<Item = usize> {
        let folded = |source: &Source| -> BTreeSet<Param> {
            source
                .params()
                .iter()
                .map(|(name, value)| (name.to_ascii_lowercase(), value.to_ascii_lowercase()))
                .collect()
        };
        hashes(source).flat_map(|slot| self.filed(slot)).filter(move |id| {
            let other = &self.rules[*id].source;
            match source.kind {
                Kind::Regex(_) | Kind::Route(_) => other == source,
                Kind::Exact | Kind::Query(_) | Kind::Splat => {
                    other.path.eq_ignore_ascii_case(&source.path) && folded(other) == folded(source)
                }
            }
        })
    }

    /// The first route that matches, or else the rule that does.
    pub fn answer(&self, visit: &Visit) -> Found {
        Some(self.find_route(visit))
            .filter(|found| *found != Found::Nothing)
            .unwrap_or_else(|| self.find(&visit.request()))
    }

    pub fn has_routes(&self) -> bool {
        self.has_routes
    }

    pub fn find_route(&self, visit: &Visit) -> Found {
        if !self.has_routes || visit.target.as_bytes().starts_with(ACME_PATH) {
            return Found::Nothing;
        }
        let request = visit.request();
        let mut candidates = self.wide_routes.candidates(&request.path);
        candidates.extend(route_hashes(&request.path, &request.params).flat_map(|slot| self.filed(slot)));
        self.first_match(candidates, visit.subject(&self.domain).as_bytes(), |source| Some(source.route()?.pattern()))
    }

    /// Leaves the routes aside.
    pub fn find(&self, request: &Request) -> Found {
        let path = &request.path[..];
        let matching = |slot| {
            self.filed(slot).filter(|id| self.rules[*id].source.matches(request, self.rules[*id].source.exact_case))
        };
        let by_query = request.params.iter().flat_map(|param| matching(param_hash(path, param)));
        let by_query = by_query.min_by_key(|id| (Reverse(self.rules[*id].source.params().len()), *id));
        let precedence = |id: &usize| (self.rules[*id].status == 301, self.rules[*id].source.exact_case, *id);
        if let Some(id) = by_query.or_else(|| matching(hash(b'=', &[path])).min_by_key(precedence)) {
            return Found::Rule(id);
        }
        let by_regex = self.find_regex(path, usize::MAX);
        if by_regex != Found::Nothing || path.starts_with(ACME_PATH) {
            return by_regex;
        }
        let mut lengths = self.splat_lengths.range(..=path.len()).rev();
        lengths.find_map(|length| matching(hash(b'*', &[&path[..*length]])).min()).map_or(Found::Nothing, Found::Rule)
    }

    /// The first regex that matches, of those listed before the rule `before`.
    pub fn find_regex(&self, path: &[u8], before: usize) -> Found {
        if self.regexes.rules.is_empty() {
            return Found::Nothing;
        }
        let mut candidates = self.regexes.candidates(path);
        candidates.retain(|id| *id < before);
        self.first_match(candidates, path, Source::pattern)
    }

    fn first_match(&self, mut ids: Vec<usize>, text: &[u8], regex_of: fn(&Source) -> Option<&Pattern>) -> Found {
        ids.sort_unstable();
        for id in ids {
            match regex_of(&self.rules[id].source).map(|pattern| pattern.captures(text)) {
                Some(Ok(Some(_))) => return Found::Rule(id),
                Some(Err(_)) => return Found::Unsure,
                Some(Ok(None)) | None => {}
            }
        }
        Found::Nothing
    }

    pub fn has_query_rules(&self, path: &[u8]) -> bool {
        !self.query_paths.is_empty() && self.query_paths.contains(&hash(b'=', &[path]))
    }

    /// Whether a rule other than `splat` could answer for some path that starts with `prefix`.
    pub fn has_rules_beneath(&self, prefix: &[u8], splat: usize) -> bool {
        let paths = self.sorted_paths.get_or_init(|| {
            let mut paths: Vec<_> = self.rules.iter().map(|rule| rule.source.path.to_ascii_lowercase()).collect();
            paths.sort_unstable();
            paths
        });
        let prefix = prefix.to_ascii_lowercase();
        let beneath =
            paths[paths.partition_point(|path| *path < prefix)..].iter().take_while(|path| path.starts_with(&prefix));
        let own = usize::from(self.rules[splat].source.path.eq_ignore_ascii_case(&prefix));
        !self.regexes.rules.is_empty() || beneath.take(2).count() > own
    }
}
