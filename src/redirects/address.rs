//! Sources and targets as people write them, reduced to what nginx matches and sends.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode, percent_encode_byte};

use super::report::{Fault, excerpt, fault};
use super::rule::{ACME_PATH, Kind, Param, SPLAT, Source};

const IN_PARAM: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
/// Leaves nothing that a list, a shell or a spreadsheet would take for syntax.
const IN_PATH: &AsciiSet = &IN_PARAM.remove(b'/').remove(b'+').remove(b'@');

const PLACEHOLDERS: &str = "end the source with *, or name the list _redirects, in which a segment can be a :name";

/// Whether a path means the same as a source, a target, a key and a request. Nearly all do, and skip the work of
/// finding out; the test has no early exit, so that it compiles to vector instructions.
pub fn is_plain(path: &[u8]) -> bool {
    let [b'/', rest @ ..] = path else { return false };
    let is_fine = |before: u8, byte: u8| {
        let usual = ((byte | 0x20).wrapping_sub(b'a') < 26) | (byte.wrapping_sub(b'-') <= b'9' - b'-') | (byte == b'_');
        usual & !((before == b'/') & ((byte == b'/') | (byte == b'.')))
    };
    path.len() < 4000 && path.iter().zip(rest).fold(true, |all, (before, byte)| all & is_fine(*before, *byte))
}

pub fn encode_path(path: &[u8]) -> String {
    percent_encode(path, IN_PATH).to_string()
}

pub fn encode_param(text: &[u8]) -> String {
    percent_encode(text, IN_PARAM).to_string()
}

/// The pieces of a URL or path. The query comes without its `?`, the fragment with its `#`.
#[derive(Clone, Copy)]
pub struct Parts<'a> {
    pub origin: &'a str,
    pub path: &'a str,
    pub query: &'a str,
    pub fragment: &'a str,
}

impl<'a> Parts<'a> {
    pub fn of(url: &'a str) -> Self {
        if let Some(parts) = plain(url) {
            return parts;
        }
        let (rest, fragment) = url.split_at(url.find('#').unwrap_or(url.len()));
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let origin = match rest.find('/').map(|slash| rest.split_at(slash)) {
            Some((scheme, after)) if after.starts_with("//") && (scheme.is_empty() || scheme.ends_with(':')) => {
                let host = after.trim_start_matches('/');
                rest.len() - host.len() + host.find('/').unwrap_or(host.len())
            }
            _ => 0,
        };
        let (origin, path) = rest.split_at(origin);
        Self { origin, path, query, fragment }
    }

    /// With its port, unless that is the usual one.
    pub fn host(&self) -> Option<&'a str> {
        let host = self.origin.get(memchr::memchr(b'/', self.origin.as_bytes())? + 2..)?;
        Some(host.strip_suffix(":80").or(host.strip_suffix(":443")).unwrap_or(host))
    }

    pub fn join(&self) -> String {
        [self.origin, self.path, if self.query.is_empty() { "" } else { "?" }, self.query, self.fragment].concat()
    }
}

/// What nginx makes `$uri` of, and whether the path climbed above the root.
pub fn normalise(path: &str) -> (Vec<u8>, bool) {
    if is_plain(path.as_bytes()) {
        return (path.into(), false);
    }
    let decoded: std::borrow::Cow<[u8]> = percent_decode_str(path).into();
    let mut clean = Vec::with_capacity(decoded.len() + 1);
    let (mut climbed, mut folder) = (false, true);
    for segment in decoded.split(|byte| *byte == b'/') {
        folder = matches!(segment, b"" | b"." | b"..");
        if segment == b".." {
            climbed |= clean.is_empty();
            clean.truncate(memchr::memrchr(b'/', &clean).unwrap_or(0));
        } else if !folder {
            clean.push(b'/');
            clean.extend_from_slice(segment);
        }
    }
    if folder {
        clean.push(b'/');
    }
    (clean, climbed)
}

pub fn params(query: &str) -> Vec<Param> {
    if query.is_empty() {
        return Vec::new();
    }
    let decode = |text: &str| percent_decode_str(&text.replace('+', " ")).collect::<Vec<u8>>();
    let pairs = query.split('&').filter(|pair| !pair.is_empty()).map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    pairs.map(|(name, value)| (decode(name), decode(value))).collect()
}

pub fn starts_with_escape(bytes: &[u8]) -> bool {
    matches!(bytes, [b'%', high, low, ..] if high.is_ascii_hexdigit() && low.is_ascii_hexdigit())
}

pub fn has_escape(bytes: &[u8]) -> bool {
    memchr::memchr_iter(b'%', bytes).any(|at| starts_with_escape(&bytes[at..]))
}

/// Encodes what a URL cannot hold, and the dollar, and leaves existing escapes as they are.
pub fn encode_once(text: &str, out: &mut String) {
    let bytes = text.as_bytes();
    for (at, &byte) in bytes.iter().enumerate() {
        let stays = match byte {
            b'%' => starts_with_escape(&bytes[at..]),
            b'"' | b'<' | b'>' | b'\\' | b'^' | b'`' | b'{' | b'|' | b'}' | b'$' => false,
            b'#' => !out.contains('#'),
            _ => byte.is_ascii_graphic(),
        };
        if stays { out.push(byte.into()) } else { out.push_str(percent_encode_byte(byte)) }
    }
}

pub fn check_characters(text: &str) -> Result<(), Fault> {
    if text.len() > 8000 {
        fault("is too long for nginx", "shorten it to less than 4,000 bytes")
    } else if text.chars().any(char::is_control) {
        fault("holds a control character", "delete it; an unclosed quote can also draw in a line break")
    } else if text.contains(char::REPLACEMENT_CHARACTER) {
        fault("holds a character that was lost in an earlier conversion", "type it again, and save the file as UTF-8")
    } else {
        Ok(())
    }
}

/// Whether `text` is an http or https URL; a fault if it has another scheme.
pub fn is_url(text: &str) -> Result<bool, Fault> {
    let Some((scheme, rest)) = text.split_once(':') else { return Ok(false) };
    let in_scheme = |c: char| c.is_ascii_alphanumeric() || "+-".contains(c);
    if !scheme.starts_with(|c: char| c.is_ascii_alphabetic()) || !scheme.chars().all(in_scheme) {
        Ok(false)
    } else if !scheme.eq_ignore_ascii_case("http") && !scheme.eq_ignore_ascii_case("https") {
        fault(format!("has the scheme {scheme}:"), "use http or https, or start a path with /")
    } else if rest.strip_prefix("//").is_none_or(|host| host.is_empty() || host.starts_with(['/', '?', '#'])) {
        fault("has no host", "write it like https://example.org/page")
    } else {
        Ok(true)
    }
}

/// Whether text with no scheme is more likely `example.org/page` than a path that lacks its slash.
pub fn starts_with_host(text: &str) -> bool {
    const ENDINGS: [&str; 20] = [
        "com", "org", "net", "edu", "gov", "io", "dev", "app", "info", "co", "uk", "de", "fr", "nl", "eu", "ca", "au",
        "ch", "es", "it",
    ];
    let first = text.split(['/', '?', '#', ':']).next().unwrap_or("").to_ascii_lowercase();
    first.starts_with("www.") || first.rsplit_once('.').is_some_and(|(_, ending)| ENDINGS.contains(&ending))
}

pub fn has_placeholder(text: &str) -> bool {
    text.as_bytes().windows(3).any(|three| matches!(three, [b'/' | b'=', b':', c] if c.is_ascii_alphabetic()))
}

/// A plain path, alone or after an ordinary scheme and host.
fn plain(text: &str) -> Option<Parts<'_>> {
    let host = text.strip_prefix("https://").or_else(|| text.strip_prefix("http://"));
    let path = host.map_or(text, |host| host.trim_start_matches(is_usual_in_host));
    let origin = &text[..text.len() - path.len()];
    (is_plain(path.as_bytes()) && !origin.ends_with('/') && origin.len() < 300).then_some(Parts {
        origin,
        path,
        query: "",
        fragment: "",
    })
}

fn is_usual_in_host(c: char) -> bool {
    c.is_ascii_alphanumeric() || matches!(c, '.' | '-' | '_')
}

/// A source, and the host that it named, if any. A fault's message continues "the source …".
pub fn source(text: &str) -> Result<(Source, Option<&str>), Fault> {
    if let Some(parts) = plain(text) {
        return Ok((Source::exact(parts.path.into()), parts.host()));
    }
    check_characters(text)?;
    let mut parts = Parts::of(text);
    let host = if is_url(text)? { parts.host() } else { None };
    if host.is_none() {
        parts.path = &text[..parts.origin.len() + parts.path.len()];
        if starts_with_host(text.strip_prefix("//").unwrap_or(text)) {
            return fault("could be a host or a path", "start it with https:// or with one /");
        }
    }
    if text.starts_with('^') || text.starts_with("~^") || text.starts_with("~*") || text.contains("(.*)") {
        return fault(
            "looks like a regex",
            "end the source with * and use :splat in the target, or write an nginx map",
        );
    }
    if parts.fragment.len() > 1 {
        return fault("has a #fragment, which browsers never send", "take it off, or write %23 for a # in the path");
    }
    if has_placeholder(parts.path) || has_placeholder(parts.query) {
        return fault("has a :placeholder where none is supported", PLACEHOLDERS);
    }
    let prefix = parts.path.strip_suffix('*').filter(|_| parts.query.is_empty());
    if prefix.unwrap_or(parts.path).contains('*') || parts.query.contains('*') {
        return fault("has a * that does not end its path", "only a last * is a splat; write %2A for a real asterisk");
    }
    let (path, climbed) = normalise(prefix.unwrap_or(parts.path));
    if climbed {
        return fault("climbs above the root, which nginx answers with 400", "write the path without ..");
    }
    if path.iter().any(u8::is_ascii_control) {
        return fault("holds an encoded control character", "delete it");
    }
    if prefix.is_some() && path.starts_with(ACME_PATH) {
        return fault("is kept free for certificate renewal", "delete the row");
    }
    let mut params = params(parts.query);
    params.sort();
    params.dedup();
    let kind = match prefix {
        Some(_) => Kind::Splat,
        None if params.is_empty() => Kind::Exact,
        None => Kind::Query(params.into()),
    };
    Ok((Source { path, kind, exact_case: false }, host))
}

/// A target, ready for a Location header. A fault's message continues "the target …".
pub fn target(text: &str, after_splat: bool) -> Result<String, Fault> {
    if plain(text).is_some() {
        return Ok(text.into());
    }
    check_characters(text)?;
    let mut out = String::with_capacity(text.len() + 1);
    let mut rest = text;
    if is_url(text)? {
        let written = Parts::of(text).origin;
        out.push_str(&origin(written)?);
        rest = &text[written.len()..];
    } else if text.starts_with("//") || starts_with_host(text) {
        return fault("could be a host or a path", "start it with https:// or with one /");
    } else if text.starts_with(['#', '?', '\\']) || text.starts_with("./") || text.starts_with("../") {
        return fault("is relative", "write the whole path, starting with /");
    } else if !text.starts_with('/') {
        if text.starts_with('=')
            || ["n/a", "null", "none", "tbd", "todo", "-"].iter().any(|w| text.eq_ignore_ascii_case(w))
        {
            return fault("is no address", "give a path, or the status 410 for a page that is gone");
        }
        out.push('/');
    }
    let marked;
    if after_splat {
        let starred = rest.strip_suffix('*').map(|start| format!("{start}:splat"));
        marked = starred.as_deref().unwrap_or(rest).replace(SPLAT, ":splat");
        rest = &marked;
    } else if rest.contains(":splat") || rest.ends_with("/*") {
        return fault("uses a splat, and the source has none", "end the source with *");
    }
    for (position, piece) in rest.split(":splat").enumerate() {
        if has_placeholder(piece) {
            return fault("has a :placeholder that the source lacks", "name it there, or write %3A for a real colon");
        }
        if position > 0 {
            out.push_str(SPLAT);
        }
        encode_once(piece, &mut out);
    }
    Ok(out)
}

fn origin(written: &str) -> Result<String, Fault> {
    let (scheme, host) = written.split_once("://").unwrap_or_default();
    if host.chars().all(is_usual_in_host) {
        return Ok(format!("{}://{host}", scheme.to_ascii_lowercase()));
    }
    let url = url::Url::parse(written).ok().filter(|url| url.username().is_empty() && url.password().is_none());
    match url.filter(|url| {
        url.path() == "/" && url.host_str().is_some_and(|h| h.starts_with('[') || h.chars().all(is_usual_in_host))
    }) {
        Some(url) => Ok(url.origin().ascii_serialization()),
        None => fault(format!("has the bad host {}", excerpt(host)), "write it like https://example.org/page"),
    }
}
