//! The exports of WordPress's Redirection plugin, as CSV and as JSON.

use serde::Deserialize;
use serde_json::Value;

use super::json::Item;
use super::{Header, literally, status, switch};
use crate::redirects::draft::{Draft, Row};
use crate::redirects::list::CONDITION;
use crate::redirects::pattern::{Pattern, Token};
use crate::redirects::report::{Fault, excerpt, fault};
use crate::redirects::route::{Flag, Terms};
use crate::redirects::rule::NOT_FOUND;

/// What the CSV has for the target of a rule that depends on more than the URL.
const NO_ONE_TARGET: &str = "/unknown";

struct Redirect<'a> {
    source: &'a str,
    target: &'a str,
    regex: bool,
    code: u16,
    action: &'a str,
    condition: bool,
    terms: Terms,
}

pub fn is_export(header: &Header) -> bool {
    header.has(&["regex", "code"])
}

/// The CSV leaves out how each rule treats case, slashes and queries, so all are matched generously.
pub fn read_csv(text: &str, separator: char, header: &Header, draft: &mut Draft) {
    header.each_row(text, separator, draft, |line, cell, draft| {
        if cell("status").eq_ignore_ascii_case("disabled") {
            return Ok(());
        }
        let Some(regex) = switch(&cell("regex")) else {
            return fault(format!("the regex column holds {}", excerpt(&cell("regex"))), "write 1 or 0");
        };
        let (source, target, action) = (&cell("source"), &cell("target"), &cell("type").to_lowercase());
        let condition = target == NO_ONE_TARGET && action != "error" || !matches!(&*cell("match"), "" | "url");
        let (code, terms) = (status(&cell("code"))?, Terms::default().with(Flag::EitherSlash, true));
        draft.add_route(row(line, Redirect { source, target, regex, code, action, condition, terms })?)
    });
}

#[derive(Deserialize)]
struct Entry {
    url: String,
    action_type: String,
    action_code: u16,
    #[serde(default)]
    action_data: Value,
    match_type: Option<String>,
    #[serde(default)]
    match_data: Value,
    #[serde(default)]
    regex: bool,
    enabled: Option<bool>,
    status: Option<String>,
    #[serde(default)]
    group_id: Value,
    #[serde(default)]
    position: i64,
}

pub fn is_entry(item: Item) -> bool {
    item.parse::<Value>().is_ok_and(|entry| entry.get("action_type").is_some())
}

pub fn read_json(items: &[Item], groups: Option<Item>, draft: &mut Draft) {
    let groups: Vec<Value> = groups.and_then(|groups| groups.parse().ok()).unwrap_or_default();
    let off: Vec<&Value> = groups.iter().filter(|group| group["enabled"] == false).map(|group| &group["id"]).collect();
    let mut entries: Vec<(usize, Entry)> =
        items.iter().filter_map(|item| Some((item.line, draft.report.keep(item.line, item.parse())?))).collect();
    entries.sort_by_key(|(_, entry)| entry.position);
    for (line, entry) in entries {
        if entry.enabled == Some(false) || entry.status.as_deref() == Some("disabled") || off.contains(&&entry.group_id)
        {
            continue;
        }
        let flags = &entry.match_data["source"];
        let query = flags["flag_query"].as_str().unwrap_or("exact");
        let redirect = Redirect {
            source: &entry.url,
            target: entry.action_data["url"].as_str().or(entry.action_data.as_str()).unwrap_or_default(),
            regex: entry.regex || flags["flag_regex"] == true,
            code: entry.action_code,
            action: &entry.action_type,
            condition: entry.match_type.as_ref().is_some_and(|kind| kind != "url"),
            terms: Terms::default()
                .with(Flag::ExactCase, flags["flag_case"] != true)
                .with(Flag::EitherSlash, flags["flag_trailing"] == true)
                .with(Flag::ExactQuery, query.starts_with("exact"))
                .with(Flag::KeepQuery, query == "pass"),
        };
        draft.at(line, |draft| draft.add_route(row(line, redirect)?));
    }
}

fn row(line: usize, redirect: Redirect) -> Result<Row, Fault> {
    let Redirect { source, target, regex, code, action, condition, terms } = redirect;
    if !matches!(action, "" | "url" | "error") {
        let message = format!("{} has the action {}, which is no redirect", excerpt(source), excerpt(action));
        return fault(message, "delete the rule, or give it a target");
    }
    if condition {
        return fault(format!("{} has a condition, which is not supported", excerpt(source)), CONDITION);
    }
    let to = if code == NOT_FOUND { "/404.html" } else { target };
    if !regex {
        return Ok(Row { line, from: literally(source), to: to.into(), status: code, terms });
    }
    let (from, to) = if code < 400 && !to.is_empty() { replacing(source, to) } else { (source.into(), to.into()) };
    let terms = Terms::default().with(Flag::ExactCase, terms.has(Flag::ExactCase)).with(Flag::WithQuery, true);
    Ok(Row { line, from: format!("~{from}"), to, status: code, terms })
}

/// The plugin puts the target in place of what the regex matched, and keeps the rest of the request around it.
fn replacing(regex: &str, target: &str) -> (String, String) {
    let pattern = Pattern::new(regex.as_bytes(), true);
    let tokens = pattern.tokens();
    let before = !pattern.is_anchored() && target.starts_with('/');
    let branches = !pattern.is_anchored() && tokens.iter().any(|(token, _)| *token == Token::Or);
    let ends =
        matches!(tokens.last(), Some((Token::End, _))) || [".*", "(.*)", "(.+)"].iter().any(|end| regex.ends_with(end));
    let mut to = target.to_owned();
    for number in (1..=9).rev() {
        let renumbered = format!("${}", number + usize::from(before));
        to = to.replace(&format!("${number}"), &renumbered).replace(&format!("${{{number}}}"), &renumbered);
    }
    let mut from = if branches { format!("(?:{regex})") } else { regex.into() };
    if before {
        (from, to) = (format!("^(.*?){from}"), format!("$1{to}"));
    }
    if branches || !ends {
        let number = pattern.groups() + 1 + usize::from(before);
        (from, to) = (format!("{from}(.*)"), format!("{to}${number}"));
    }
    (from, to)
}
