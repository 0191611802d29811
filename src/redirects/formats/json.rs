//! The two JSON formats, which both keep their rules in an array named `redirects`.

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use super::{Lines, vercel, wordpress};
use crate::problem::Problem;
use crate::redirects::draft::Draft;
use crate::redirects::layout::{is_fence, trim};
use crate::redirects::report::{Fault, excerpt, fault};

const EXPECTED: &str = "give a vercel.json, or the JSON export of WordPress's Redirection plugin";

/// A piece of the file, not yet looked into.
#[derive(Clone, Copy)]
pub struct Item<'a> {
    pub line: usize,
    pub text: &'a str,
}

impl Item<'_> {
    pub fn parse<T: DeserializeOwned>(self) -> Result<T, Fault> {
        let help = "mend the entry, or export the list again";
        serde_json::from_str(self.text)
            .or_else(|error| fault(format!("this entry is not as expected: {}", reason(&error)), help))
    }
}

/// Without serde's own line and column.
fn reason(error: &serde_json::Error) -> String {
    let text = error.to_string();
    excerpt(text.rsplit_once(" at line ").map_or(&text, |(reason, _)| reason))
}

pub fn is_json(text: &str) -> bool {
    let mut lines =
        text.lines().map(trim).filter(|line| !(line.is_empty() || is_fence(line) || line.starts_with("// ")));
    let start = lines.next().unwrap_or_default();
    start.starts_with('{') || start == "[" || start.starts_with("[{")
}

pub fn read(text: &str, draft: &mut Draft) -> Result<(), Problem> {
    let lines = Lines::of(text);
    let item = |raw: &'_ RawValue| {
        let start = raw.get().as_ptr().addr() - text.as_ptr().addr();
        Item { line: lines.at(start), text: &text[start..start + raw.get().len()] }
    };
    let top: BTreeMap<String, &RawValue> = serde_json::from_str(text).map_err(|error| {
        draft.report.fatal(error.line(), format!("this is no JSON that holds redirects: {}", reason(&error)), EXPECTED)
    })?;
    let settings: BTreeMap<&str, Item> = top.iter().map(|(key, raw)| (key.as_str(), item(raw))).collect();
    let rules: Vec<&RawValue> = match settings.get("redirects") {
        Some(list) => serde_json::from_str(list.text)
            .map_err(|_| draft.report.fatal(list.line, "`redirects` is not an array", EXPECTED))?,
        None => return Err(draft.report.fatal(1, "this JSON has no `redirects`", EXPECTED)),
    };
    let rules: Vec<Item> = rules.into_iter().map(item).collect();
    if rules.first().is_some_and(|first| wordpress::is_entry(*first)) {
        wordpress::read_json(&rules, settings.get("groups").copied(), draft);
    } else {
        vercel::read(&rules, &settings, draft);
    }
    Ok(())
}
