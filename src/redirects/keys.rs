//! The map key that matches a source, and the way back from an anchored regex to a path.

use super::address::{has_escape, has_placeholder, is_plain};
use super::rule::{Kind, Rule, SPLAT, Source};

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
fn raw(bytes: &[u8], in_query: bool, exact_case: bool, key: &mut String) {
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
