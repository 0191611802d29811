//! The map key that matches a source, and the way back from an anchored regex to a path.

use super::address::{encode_path, has_escape, has_placeholder, is_plain};
use super::pattern::{self, Pattern, Token};
use super::report::{Fault, fault};
use super::rule::{Kind, Rule, SPLAT, Source};
use super::statement;

/// The rest of a raw path. Browsers read a backslash as a slash, with which a splat could name another host.
const REST: &str = r"([^?#\\\x00-\x20]*)(?:\?|\z)";
/// In the target's query, an ampersand from the path would start a parameter of the visitor's choosing.
const REST_FOR_QUERY: &str = r"([^?#&\\\x00-\x20]*)(?:\?|\z)";

/// Whether a string key would match `source` and nothing else, and be read back as it.
pub fn can_be_string(source: &Source) -> bool {
    let path = &source.path;
    let misleads = |c: char| matches!(c, '?' | '#' | '*' | char::REPLACEMENT_CHARACTER) || c.is_control();
    let reads_back = |text: &str| !has_escape(path) && !text.contains(misleads) && !has_placeholder(text);
    !source.exact_case && (is_plain(path) || std::str::from_utf8(path).is_ok_and(reads_back))
}

/// A regex key for just this path.
pub fn anchored(path: &[u8], exact_case: bool) -> Vec<u8> {
    let mut key = opening(exact_case);
    literal(path, &mut key);
    (key + r"\z").into_bytes()
}

/// The key of a rule that cannot have a string for one.
pub fn regex(rule: &Rule) -> Vec<u8> {
    let Source { path, kind, exact_case } = &rule.source;
    let mut key = opening(*exact_case);
    match kind {
        Kind::Exact => return anchored(path, *exact_case),
        Kind::Regex(_) => return [if *exact_case { &b"~"[..] } else { b"~*" }, path].concat(),
        Kind::Route(route) => return [if *exact_case { "~" } else { "~*" }, &route.key].concat().into(),
        Kind::Query(params) => {
            literal(path, &mut key);
            key.push_str(r"\?");
            for (name, value) in params {
                key.push_str("(?=(?:.*&)?");
                raw(name, true, *exact_case, &mut key);
                key.push_str(if value.is_empty() { "=?" } else { "=" });
                raw(value, true, *exact_case, &mut key);
                key.push_str(r"(?:&|\z))");
            }
        }
        Kind::Splat => {
            raw(path, false, *exact_case, &mut key);
            if let Some(at) = rule.target.rfind(SPLAT) {
                // A location that starts with two slashes names another host.
                if rule.target.starts_with("/$1") && !path.ends_with(b"/") {
                    key.push_str("/*+");
                }
                if rule.target.starts_with("/$1") && rule.target.replace(SPLAT, "").starts_with("//") {
                    key.push_str("(?=[^?])");
                }
                key.push_str(if rule.target[..at].contains('?') { REST_FOR_QUERY } else { REST });
            }
        }
    }
    key.into_bytes()
}

fn opening(exact_case: bool) -> String {
    String::from(if exact_case { "~^" } else { "~*^" })
}

fn literal(bytes: &[u8], key: &mut String) {
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            if c.is_control() || c == char::REPLACEMENT_CHARACTER {
                key.extend(c.to_string().bytes().map(|byte| format!(r"\x{byte:02X}")));
                continue;
            }
            if r"\^$.|?*+()[]{}".contains(c) {
                key.push('\\');
            }
            key.push(c);
        }
        key.extend(chunk.invalid().iter().map(|byte| format!(r"\x{byte:02X}")));
    }
}

/// Matches `bytes` in a request that nginx has not decoded, where clients differ in what they encode.
pub fn raw(bytes: &[u8], in_query: bool, exact_case: bool, key: &mut String) {
    let either = if exact_case { "(?i:" } else { "(?:" };
    for &byte in bytes {
        match byte {
            _ if byte.is_ascii_alphanumeric() => key.push(byte.into()),
            b'/' if !in_query => key.push_str(&format!("{either}/|%2F)++")),
            b' ' if in_query => key.push_str(r"(?:%20|\+)"),
            b'&' | b'+' if in_query => key.push_str(&format!("{either}%{byte:02X})")),
            b'?' if !in_query => key.push_str(&format!("{either}%3F)")),
            _ => {
                key.push_str(&format!("{either}%{byte:02X}|"));
                literal(&[byte], key);
                key.push(')');
            }
        }
    }
}

/// A regex for a path, rewritten to match the start of a route's subject: it meets the request still encoded, and
/// must run into neither the host nor, unless `with_query`, the query.
pub fn raw_regex(regex: &Pattern, with_query: bool) -> Result<String, Fault> {
    let stops = if with_query { " " } else { "? " };
    let mut key = if regex.is_anchored() { String::from("(?:") } else { format!("^[^{stops}]*?(?:") };
    for (token, word) in regex.tokens() {
        key += &match token {
            Token::End => format!("(?=[{stops}])"),
            Token::Capture => "(".into(),
            Token::Class if !word.is_ascii() => {
                return fault("has a letter beyond ASCII between [ and ]", "write the choices as (?:é|è)");
            }
            Token::Class if word == "." => format!("[^{stops}]"),
            Token::Class if pattern::member(word, b" ").is_some() && pattern::member(word, b"%").is_none() => {
                format!("(?:(?![{stops}]){word}|%20)")
            }
            Token::Class if pattern::member(word, stops.as_bytes()).is_some() => format!("(?:(?![{stops}]){word})"),
            Token::Wide => format!("(?i:{})", encode_path(word.trim_start_matches('\\').as_bytes())),
            Token::Byte(byte) if !byte.is_ascii_graphic() || stops.contains(char::from(byte)) => {
                format!("(?i:%{byte:02X})")
            }
            Token::Byte(byte) if br##""#<>\^`{|}[]"##.contains(&byte) => format!(r"(?i:%{byte:02X}|\x{byte:02X})"),
            Token::Byte(_)
            | Token::Class
            | Token::Start
            | Token::Group
            | Token::Ahead
            | Token::Close
            | Token::Or
            | Token::Count(_)
            | Token::Empty
            | Token::Unknown => word.into(),
        };
    }
    key.push(')');
    statement::known_regex(&Pattern::ours(key.clone(), true))?;
    Ok(key)
}

/// The one path that a regex like `^/a\.html$` matches.
pub fn only_path(regex: &[u8]) -> Option<Vec<u8>> {
    let mut rest = regex.strip_prefix(b"^")?;
    let mut path = Vec::with_capacity(rest.len());
    loop {
        let (byte, after) = match rest {
            b"$" | br"\z" => return Some(path),
            [b'\\', b'x', high, low, after @ ..] => {
                let digit = |byte: &u8| char::from(*byte).to_digit(16);
                (u8::try_from(digit(high)? * 16 + digit(low)?).ok()?, after)
            }
            [b'\\', byte, after @ ..] if !byte.is_ascii_alphanumeric() => (*byte, after),
            [byte, after @ ..] if !br"\^$.|?*+()[{".contains(byte) => (*byte, after),
            _ => return None,
        };
        path.push(byte);
        rest = after;
    }
}
