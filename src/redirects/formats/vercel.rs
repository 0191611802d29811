//! The `redirects` of a `vercel.json`, whose sources are in the syntax of the path-to-regexp library.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use serde::Deserialize;
use serde_json::Value;

use super::json::Item;
use super::literally;
use crate::redirects::draft::{Draft, Row};
use crate::redirects::list::CONDITION;
use crate::redirects::pattern::{Lexer, lexer, words};
use crate::redirects::report::{Fault, about, excerpt, fault};
use crate::redirects::route::{Flag, Terms};

/// An escape, a parameter with what leads and follows it, a group of plain text, or a character.
static SOURCE: Lexer = LazyLock::new(|| {
    lexer(concat!(
        r"(?s)\\[\x00-\x7F]|[/.]?(?::\w+(\((?:\\.|[^()\\]|(?1))*+\))?|(?1))[*+?]?",
        r"|\{[^{}:(\\]*\}[*+?]?|[\xC0-\xFF][\x80-\xBF]*|."
    ))
});
static DESTINATION: Lexer = LazyLock::new(|| lexer(r"(?s):\w+[*+]?|[^:]+|:"));

/// Settings by which Vercel answers for further addresses.
const NOT_READ: [&str; 5] = ["rewrites", "routes", "cleanUrls", "trailingSlash", "bulkRedirectsPath"];

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Redirect {
    source: String,
    destination: String,
    permanent: Option<bool>,
    status_code: Option<u16>,
    #[serde(default)]
    has: Vec<Value>,
    #[serde(default)]
    missing: Vec<Value>,
    #[serde(default)]
    env: Vec<Value>,
}

pub fn read(items: &[Item], settings: &BTreeMap<&str, Item>, draft: &mut Draft) {
    for (key, item) in NOT_READ.iter().filter_map(|key| Some((key, settings.get(key)?))) {
        if item.text != "[]" && (*key, item.text) != ("cleanUrls", "false") {
            draft.report.warn(
                item.line,
                format!("`{key}` has no effect here"),
                "add a redirect for each address that needs one",
            );
        }
    }
    for item in items {
        draft.at(item.line, |draft| draft.add_route(row(item.line, &item.parse()?)?));
    }
}

fn row(line: usize, rule: &Redirect) -> Result<Row, Fault> {
    let is_name = |host: &&str| host.chars().all(|c| c.is_ascii_alphanumeric() || ".-".contains(c));
    let host =
        rule.has.first().filter(|has| has["type"] == "host").and_then(|has| has["value"].as_str()).filter(is_name);
    if rule.has.len() > usize::from(host.is_some()) || !rule.missing.is_empty() || !rule.env.is_empty() {
        return fault(format!("{} has a condition, which is not supported", excerpt(&rule.source)), CONDITION);
    }
    let (from, names) = source(&rule.source).map_err(about(|| format!("the source {}", excerpt(&rule.source))))?;
    let numbered = words(&DESTINATION, &rule.destination).into_iter().map(|word| {
        let number = names.iter().position(|name| *name == word.trim_end_matches(['*', '+']) && !name.is_empty());
        number.map_or(word.to_owned(), |number| format!("${}", number + 1))
    });
    let status = rule.permanent.map(|permanent| if permanent { 308 } else { 307 }).or(rule.status_code).unwrap_or(308);
    let terms = Terms { host: host.map(Into::into), ..Terms::default() };
    let terms = terms.with(Flag::ExactCase, true).with(Flag::KeepQuery, true);
    Ok(Row { line, from, to: numbered.collect(), status, terms })
}

/// A path if it has no parameters and otherwise a regex, with the `:name` of each capture.
fn source(written: &str) -> Result<(String, Vec<&str>), Fault> {
    const SYNTAX: &str = "write parameters as :name, :name* or :name(regex), and put \\ before a real ? * + ( or {";
    if !written.starts_with('/') {
        return fault("does not start with /", "write a path, and name a host under `has`");
    }
    let (mut path, mut regex, mut names, mut plain) = (String::new(), String::new(), Vec::new(), true);
    for word in words(&SOURCE, written) {
        let (body, count) = word.split_at(word.len() - usize::from(word.ends_with(['*', '+', '?'])));
        let (lead, parameter) = body.split_at(usize::from(body.starts_with(['/', '.'])));
        if let Some(text) = word.strip_prefix('\\').or(Some(word).filter(|word| word.chars().count() == 1)) {
            if text == word && "?*+({}:".contains(word) {
                return fault(format!("has a stray {word}"), SYNTAX);
            }
            path += if text == "?" { "%3F" } else { text };
            regex += &pcre2::escape(text);
        } else if let Some(text) = body.strip_prefix('{') {
            regex += &format!("(?:{}){count}", pcre2::escape(text.trim_end_matches('}')));
            plain = false;
        } else {
            let (name, own) = parameter.split_at(parameter.find('(').unwrap_or(parameter.len()));
            let one = own.get(1..own.len().saturating_sub(1)).unwrap_or("[^/]+?");
            let lead = pcre2::escape(lead);
            regex += &match count {
                "*" => format!("(?:{lead}((?:{one})(?:{lead}(?:{one}))*))?"),
                "+" => format!("{lead}((?:{one})(?:{lead}(?:{one}))*)"),
                "?" => format!("(?:{lead}({one}))?"),
                _ => format!("{lead}({one})"),
            };
            names.push(name);
            plain = false;
        }
    }
    Ok((if plain { literally(&path) } else { format!("~^{regex}$") }, names))
}
