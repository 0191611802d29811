//! Sources that are tried in order, as other services try theirs. A route may name a host, hold placeholders or a
//! regex, and give way to a page that exists. Its key is a regex over `REQUEST-TARGET SCHEME://HOST`, in which the
//! request is still encoded, so that what it captures is fit for a Location header.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::OnceLock;

use super::address::{self, Parts};
use super::pattern::Pattern;
use super::report::{Fault, excerpt, fault};
use super::rule::{GONE, Kind, NOT_FOUND, SAMPLE_REST, Source};
use super::{keys, statement};

/// Holds a placeholder's place while the rest of a path is decoded.
const HOLE: &str = "\u{e000}";
/// Holds a capture's place while the rest of a target is encoded.
const CAPTURE: &str = "honeyctl-capture-";

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Flag {
    EitherSlash,
    ExactCase,
    /// The request has no parameters but those of the source.
    ExactQuery,
    HttpOnly,
    KeepQuery,
    /// Paths beneath the source match too, and `:splat` is the rest, with its first slash.
    Subpaths,
    UnlessPage,
    /// A regex sees the query as well as the path.
    WithQuery,
    /// The host is the site's domain, to which the checks go.
    OnDomain,
}

const FLAGS: [(Flag, &str); 9] = [
    (Flag::EitherSlash, "either-slash"),
    (Flag::ExactCase, "exact-case"),
    (Flag::ExactQuery, "exact-query"),
    (Flag::HttpOnly, "http-only"),
    (Flag::KeepQuery, "keep-query"),
    (Flag::Subpaths, "subpaths"),
    (Flag::UnlessPage, "unless-page"),
    (Flag::WithQuery, "with-query"),
    (Flag::OnDomain, "on-domain"),
];
/// Among the options, it does no more than make a row a route.
pub const IN_ORDER: &str = "in-order";

/// How a source is matched.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Terms {
    pub flags: BTreeSet<Flag>,
    pub host: Option<String>,
}

impl Terms {
    pub fn with(mut self, flag: Flag, wanted: bool) -> Self {
        _ = if wanted { self.flags.insert(flag) } else { self.flags.remove(&flag) };
        self
    }

    pub fn has(&self, flag: Flag) -> bool {
        self.flags.contains(&flag)
    }

    /// The reverse of `to_string`.
    pub fn read(words: &str) -> Result<Self, Fault> {
        let mut terms = Self::default();
        for word in words.to_ascii_lowercase().split_whitespace().filter(|word| *word != IN_ORDER) {
            match (word.strip_prefix("host="), FLAGS.iter().find(|known| known.1 == word)) {
                (Some(host), _) => terms.host = Some(host.into()),
                (None, Some((flag, _))) => _ = terms.flags.insert(*flag),
                (None, None) => {
                    return fault(format!("there is no option {}", excerpt(word)), "see docs/list-formats.md");
                }
            }
        }
        Ok(terms)
    }
}

impl fmt::Display for Terms {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(IN_ORDER)?;
        FLAGS.iter().filter(|known| self.has(known.0)).try_for_each(|known| write!(f, " {}", known.1))?;
        self.host.iter().try_for_each(|host| write!(f, " host={host}"))
    }
}

#[derive(Debug, Clone, Default)]
pub struct Route {
    /// As a list spells it: a path with its query, or `~` and a regex.
    pub from: String,
    pub terms: Terms,
    pub key: String,
    /// What a target calls each capture: `:name`, or `$1` for a regex.
    pub names: Vec<String>,
    /// A request target that is likely to match.
    pub sample: String,
    /// Whether it matches one path, slashes and letter case aside.
    pub literal: bool,
    compiled: OnceLock<Pattern>,
}

impl PartialEq for Route {
    fn eq(&self, other: &Self) -> bool {
        (&self.key, &self.terms) == (&other.key, &other.terms)
    }
}

/// A source whose path is what every match starts with. A fault's message continues "the source …".
pub fn source(from: &str, terms: Terms) -> Result<Source, Fault> {
    address::check_characters(from)?;
    let exact_case = terms.has(Flag::ExactCase);
    let mut route = Route { from: from.into(), terms, key: "^".into(), ..Route::default() };
    let path = match from.strip_prefix('~') {
        Some(regex) => route.match_regex(regex)?,
        None => {
            let (path, query) = from.split_once('?').unwrap_or((from, ""));
            let opening = route.match_path(path)?;
            route.match_query(query)?;
            opening
        }
    };
    let scheme = if route.terms.has(Flag::HttpOnly) { "http" } else { "https?" };
    match &route.terms.host {
        Some(host) => route.key += &format!(r"[^ ]*+ {scheme}://{}\z", pcre2::escape(host)),
        None if scheme == "http" => route.key += "[^ ]*+ http:",
        None => {}
    }
    Ok(Source { path, kind: Kind::Route(route.into()), exact_case })
}

/// The `:name` that `text` starts with, and what follows it.
fn placeholder(text: &str) -> Option<(&str, &str)> {
    let name = text.strip_prefix(':').filter(|name| name.starts_with(|c: char| c.is_ascii_alphabetic()))?;
    Some(text.split_at(1 + name.find(|c: char| !c.is_ascii_alphanumeric() && c != '_').unwrap_or(name.len())))
}

impl Route {
    pub fn is_regex(&self) -> bool {
        self.from.starts_with('~')
    }

    pub fn pattern(&self) -> &Pattern {
        self.compiled.get_or_init(|| Pattern::ours(self.key.clone(), self.terms.has(Flag::ExactCase)))
    }

    fn match_regex(&mut self, regex: &str) -> Result<Vec<u8>, Fault> {
        let pattern = Pattern::new(regex.as_bytes(), self.terms.has(Flag::ExactCase));
        statement::known_regex(&pattern)?;
        self.key = keys::raw_regex(&pattern, self.terms.has(Flag::WithQuery))?;
        self.names = (1..=pattern.groups()).map(|number| format!("${number}")).collect();
        address::encode_once(&String::from_utf8_lossy(&pattern.sample()), &mut self.sample);
        let opening = pattern.opening();
        Ok(opening.into_iter().take_while(|byte| byte.is_ascii_alphanumeric() || b"/-_".contains(byte)).collect())
    }

    fn match_path(&mut self, written: &str) -> Result<Vec<u8>, Fault> {
        let holed = written.split('/').map(|segment| match placeholder(segment) {
            Some((name, rest)) => {
                self.names.push(name.into());
                [HOLE, rest].concat()
            }
            None => segment.into(),
        });
        let Source { path, kind, .. } = address::source(&holed.collect::<Vec<_>>().join("/"))?.0;
        let (splat, subpaths) = (kind == Kind::Splat, self.terms.has(Flag::Subpaths));
        let loose = self.terms.has(Flag::EitherSlash) && (!splat || path.ends_with(b"/"));
        let stem = if loose { path.strip_suffix(b"/").unwrap_or(&path) } else { &path };
        let holes: Vec<usize> = memchr::memmem::find_iter(stem, HOLE).collect();
        if holes.len() != self.names.len() {
            return fault("holds a character for private use", "delete it");
        }
        let mut start = 0;
        for end in holes.iter().copied().chain([stem.len()]) {
            if start > 0 {
                self.key += "([^/? ]+)";
                self.sample += SAMPLE_REST;
            }
            keys::raw(&stem[start..end], false, self.terms.has(Flag::ExactCase), &mut self.key);
            self.sample += &address::encode_path(&stem[start..end]);
            start = end + HOLE.len();
        }
        self.sample += if stem.len() < path.len() { "/" } else { "" };
        self.sample += if splat { SAMPLE_REST } else { "" };
        self.key += match (splat, loose) {
            (true, true) => "(?:/++|(?=[? ]))([^? ]*+)",
            (true, false) => "([^? ]*+)",
            (false, _) if subpaths => "((?:/[^? ]*+)?)(?=[? ])",
            (false, true) => "/*+(?=[? ])",
            (false, false) => "(?=[? ])",
        };
        self.names.extend((splat || subpaths).then(|| ":splat".into()));
        self.literal = self.names.is_empty();
        Ok(holes.first().map_or(&path[..], |end| &path[..*end]).into())
    }

    fn match_query(&mut self, query: &str) -> Result<(), Fault> {
        let exact_case = self.terms.has(Flag::ExactCase);
        let pairs: Vec<&str> = query.split('&').filter(|pair| !pair.is_empty()).collect();
        for (position, pair) in pairs.iter().enumerate() {
            let named = pair.split_once('=').and_then(|(name, value)| Some((name, placeholder(value)?)));
            let fixed = named.filter(|(_, (_, rest))| rest.is_empty()).map_or(*pair, |(name, _)| name);
            let parsed = address::source(&format!("/?{fixed}"))?.0;
            let [(name, value)] = parsed.params() else { return fault("has a parameter with no name", "add one") };
            self.key += r"(?=\?(?:[^ ]*&)?";
            self.sample += &format!("{}{}=", if position == 0 { '?' } else { '&' }, address::encode_param(name));
            keys::raw(name, true, exact_case, &mut self.key);
            if let Some((_, (placeholder, _))) = named {
                self.names.push(placeholder.into());
                self.key += "=([^& ]*)";
                self.sample += SAMPLE_REST;
            } else {
                self.key += if value.is_empty() { "=?" } else { "=" };
                keys::raw(value, true, exact_case, &mut self.key);
                self.sample += &address::encode_param(value);
            }
            self.key += "[& ])";
        }
        if self.terms.has(Flag::ExactQuery) {
            self.key += &match pairs.len() {
                0 => r"\??(?= )".into(),
                count => format!(r"\?[^& ]*+(?:&[^& ]*+){{{}}}(?= )", count - 1),
            };
        }
        Ok(())
    }

    /// A target with `$1` to `$9` for the captures. A fault's message continues "the target …".
    pub fn target(&self, written: &str, status: u16) -> Result<String, Fault> {
        if status == GONE {
            return Ok(String::new());
        }
        let has_splat = self.names.iter().any(|name| name == ":splat");
        let mut text =
            written.strip_suffix('*').filter(|_| has_splat).map_or(written.into(), |to| format!("{to}:splat"));
        let mut names: Vec<_> = self.names.iter().zip(1..).collect();
        names.sort_by_key(|(name, _)| std::cmp::Reverse(name.len()));
        for (name, number) in names {
            let places: Vec<usize> = text.rmatch_indices(name.as_str()).map(|(at, _)| at).collect();
            for at in places {
                if !self.is_regex() && text[at + name.len()..].starts_with(|c: char| c.is_ascii_alphanumeric()) {
                    continue;
                }
                if number > 9 {
                    return fault(
                        "uses a capture past the ninth, which nginx lacks",
                        "capture less, or split the rule",
                    );
                }
                text.replace_range(at..at + name.len(), &format!("{CAPTURE}{number}"));
            }
        }
        if self.is_regex() && text.as_bytes().windows(2).any(|pair| matches!(pair, [b'$', b'0'..=b'9'])) {
            return fault("uses a capture that the source lacks", "add the group, or write %24 for a real dollar");
        }
        let target = address::target(&text, false)?.replace(CAPTURE, "$");
        if Parts::of(&target).origin.contains('$') && !self.is_regex() && !self.terms.has(Flag::Subpaths) {
            return fault("lets the visitor choose its host", "put a / after the host");
        }
        if status == NOT_FOUND
            && (!target.starts_with('/') || target.contains(['%', '?', '#']) || target.contains("/."))
        {
            return fault("is no plain path of this site", "name a page such as /404.html");
        }
        Ok(target)
    }

    /// The reverse of [`Self::target`].
    pub fn shown_target(&self, target: &str) -> String {
        let named = self.names.iter().zip(1..=9);
        named.fold(target.into(), |text: String, (name, number)| text.replace(&format!("${number}"), name))
    }
}
