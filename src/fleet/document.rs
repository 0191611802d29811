//! TOML that remembers where each value stood, so that every mistake is reported, each with its line.

use serde::de::DeserializeOwned;
use serde_path_to_error::Segment;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::problem::{Problem, Problems, nearest};
use crate::text::line_of;

/// Stands for a value that should be one of a few words, and is no text at all.
const NO_WORD: &str = "\0";

/// A table, perhaps merged from two files. Their texts count as laid end to end.
#[derive(Debug, Clone)]
pub struct Document {
    files: Vec<(String, &'static str)>,
    root: Spanned<DeValue<'static>>,
}

impl Document {
    pub fn parse(shown: &str, text: String) -> Result<Self, Problems> {
        // The values borrow from the text, and a fleet is read once and kept to the end.
        let text: &'static str = text.leak();
        let (table, errors) = DeTable::parse_recoverable(text);
        let mut problems = Problems::default();
        for error in errors {
            let line = line_of(text, error.span().map_or(0, |span| span.start));
            if problems.0.iter().all(|earlier| earlier.line != Some(line)) {
                problems.push(Problem::at(shown, line, error.message(), "mend the TOML here; text goes in \"quotes\""));
            }
        }
        let root = Spanned::new(0..0, DeValue::Table(table.into_inner()));
        problems.or(Self { files: vec![(shown.to_owned(), text)], root })
    }

    /// Takes `key`'s table out, as a document of its own.
    pub fn split_off(&mut self, key: &str) -> Option<Self> {
        let DeValue::Table(table) = self.root.get_mut() else { return None };
        table.get(key)?.get_ref().as_table()?;
        Some(Self { root: table.remove(key)?, files: self.files.clone() })
    }

    /// Fills in what this document leaves out. Lists are joined, the defaults first.
    pub fn inherit(&mut self, defaults: &Self) {
        let offset = self.files.iter().map(|(_, text)| text.len() + 1).sum();
        self.files.extend(defaults.files.iter().cloned());
        merge(self.root.get_mut(), shifted(&defaults.root, offset).into_inner());
    }

    /// Reads a `T`. Each value that does not fit is noted and left out, and the reading starts again.
    pub fn read<T: DeserializeOwned>(&mut self, problems: &mut Problems) -> Option<T> {
        let mut spoiled: Vec<(usize, String)> = Vec::new();
        loop {
            let error = match serde_path_to_error::deserialize(toml::de::ValueDeserializer::from(self.root.clone())) {
                Ok(value) => return Some(value),
                Err(error) => error,
            };
            let path: Vec<String> = error
                .path()
                .iter()
                .map(|segment| match segment {
                    Segment::Seq { index } => index.to_string(),
                    other => other.to_string(),
                })
                .collect();
            let at = error.inner().span().map_or(0, |span| span.start);
            let message = error.inner().message();
            // Only for a wrong word does serde list the right ones.
            if message.starts_with("wanted ")
                && find_mut(self.root.get_mut(), &path).is_some_and(|value| !value.is_str())
            {
                *find_mut(self.root.get_mut(), &path)? = DeValue::String(NO_WORD.into());
                continue;
            }
            // A key that was just left out is not reported again as missing.
            let missing = message.strip_prefix("missing field ").map(|key| key.trim_matches('`'));
            let table = self.offset(&path);
            let follows = spoiled.iter().any(|(within, key)| *within == table && nearest(key, missing).is_some());
            if !follows {
                let key = path.iter().rfind(|key| key.parse::<usize>().is_err());
                let (message, help) = explain(message, key.map_or("", String::as_str));
                problems.push(self.problem_at(at, message, help));
            }
            let (last, parent) = path.split_last()?;
            spoiled.push((self.offset(parent), last.clone()));
            remove(self.root.get_mut(), parent, last)?;
        }
    }

    /// A problem at `path`, like `site.0.source`, or at the nearest thing around it.
    pub fn problem(&self, path: &str, message: impl Into<String>, help: impl Into<String>) -> Problem {
        let path: Vec<String> = path.split('.').map(str::to_owned).collect();
        self.problem_at(self.offset(&path), message.into(), help.into())
    }

    /// The keys of the table at `list.index`.
    pub fn keys(&self, list: &str, index: usize) -> Vec<String> {
        let table = self.root.get_ref().get(list).and_then(|list| list.get_ref().get(index)?.get_ref().as_table());
        table.into_iter().flat_map(|table| table.keys()).map(|key| key.get_ref().to_string()).collect()
    }

    /// The first string that holds a NUL, which no program could be given.
    pub fn nul(&self) -> Option<Problem> {
        fn find(value: &Spanned<DeValue>) -> Option<usize> {
            match value.get_ref() {
                DeValue::String(text) => text.contains('\0').then(|| value.span().start),
                DeValue::Array(items) => items.iter().find_map(find),
                DeValue::Table(table) => table.values().find_map(find),
                _ => None,
            }
        }
        find(&self.root).map(|at| self.problem_at(at, "this text holds a NUL character".into(), "remove it".into()))
    }

    fn offset(&self, path: &[String]) -> usize {
        let mut value = &self.root;
        for key in path {
            let inner = match (value.get_ref(), key.parse::<usize>()) {
                (DeValue::Array(items), Ok(index)) => items.get(index),
                (other, _) => other.get(key.as_str()),
            };
            let Some(inner) = inner else { break };
            value = inner;
        }
        value.span().start
    }

    fn problem_at(&self, mut offset: usize, message: String, help: String) -> Problem {
        for (shown, text) in &self.files {
            if offset <= text.len() {
                return Problem::at(shown, line_of(text, offset), message, help);
            }
            offset -= text.len() + 1;
        }
        Problem::usage(message, help)
    }
}

/// A copy whose positions are `by` further on.
fn shifted(value: &Spanned<DeValue<'static>>, by: usize) -> Spanned<DeValue<'static>> {
    let moved = |span: std::ops::Range<usize>| span.start + by..span.end + by;
    let inner = match value.get_ref() {
        DeValue::Table(table) => DeValue::Table(
            table
                .iter()
                .map(|(key, value)| (Spanned::new(moved(key.span()), key.get_ref().clone()), shifted(value, by)))
                .collect(),
        ),
        DeValue::Array(items) => DeValue::Array(items.iter().map(|item| shifted(item, by)).collect()),
        plain => plain.clone(),
    };
    Spanned::new(moved(value.span()), inner)
}

fn merge(own: &mut DeValue<'static>, defaults: DeValue<'static>) {
    match (own, defaults) {
        (DeValue::Table(own), DeValue::Table(defaults)) => {
            for (key, default) in defaults {
                match own.get_mut(&key) {
                    Some(value) => merge(value.get_mut(), default.into_inner()),
                    None => drop(own.insert(key, default)),
                }
            }
        }
        (DeValue::Array(own), DeValue::Array(defaults)) => {
            *own = defaults.into_iter().chain(own.iter().cloned()).collect()
        }
        _ => {}
    }
}

fn find_mut<'a>(mut value: &'a mut DeValue<'static>, path: &[String]) -> Option<&'a mut DeValue<'static>> {
    for key in path {
        value = match value {
            DeValue::Table(table) => table.get_mut(key.as_str())?.get_mut(),
            DeValue::Array(items) => items.get_mut(key.parse::<usize>().ok()?)?.get_mut(),
            _ => return None,
        };
    }
    Some(value)
}

fn remove(value: &mut DeValue<'static>, parent: &[String], last: &str) -> Option<()> {
    match find_mut(value, parent)? {
        DeValue::Table(table) => table.remove(last).map(drop),
        DeValue::Array(items) => {
            let index = last.parse::<usize>().ok().filter(|index| *index < items.len())?;
            *items = items.iter().enumerate().filter(|(at, _)| *at != index).map(|(_, item)| item.clone()).collect();
            Some(())
        }
        _ => None,
    }
}

/// serde's message in a user's words, and the remedy.
fn explain(message: &str, key: &str) -> (String, String) {
    let quoted: Vec<&str> = message.split('`').skip(1).step_by(2).collect();
    if let (true, Some((typed, known))) = (message.starts_with("unknown "), quoted.split_first()) {
        if *typed == NO_WORD {
            let words = known.iter().map(|word| format!("\"{word}\"")).collect::<Vec<_>>().join(", ");
            return (format!("`{key}` must be one of {words}"), "write one of those, with its quotes".into());
        }
        let help = match nearest(typed, known.iter().copied()) {
            Some(meant) => format!("did you mean `{meant}`?"),
            None => format!("use one of: {}", known.join(", ")),
        };
        let what = if message.starts_with("unknown field") {
            format!("unknown key `{typed}`")
        } else {
            format!("`{key}` cannot be \"{typed}\"")
        };
        return (what, help);
    }
    if let (true, Some(missing)) = (message.starts_with("missing field"), quoted.first()) {
        let example = match *missing {
            "ssh" => "\"user@host\"",
            "tls" => "\"acme\", \"own\" or \"none\"",
            "format" => "1",
            _ => "\"...\"",
        };
        return (format!("`{missing}` is missing"), format!("add {missing} = {example}"));
    }
    if let Some((what, help)) = message.rsplit_once('\n') {
        return (what.to_owned(), help.to_owned());
    }
    let (got, expected) = message.rsplit_once(", expected ").unwrap_or((message, "another value"));
    let got = got.trim_start_matches("invalid type: ").trim_start_matches("invalid value: ");
    let help = match expected {
        "a sequence" if got == "map" => format!("write [[{key}]], with two brackets"),
        "a sequence" => format!("write a list: {key} = [...]"),
        "a string" => "write it in \"quotes\"".to_owned(),
        "a boolean" => "write true or false, with no quotes".to_owned(),
        _ if expected.starts_with("struct") => format!("write it as a table, under [{key}] or [[{key}]]"),
        _ if expected.contains("u32") || expected.contains("u16") || expected.contains("u8") => {
            "write a whole number that is in range, with no quotes".to_owned()
        }
        _ => format!("expected {expected}"),
    };
    let got = match got {
        "map" => "a table",
        "sequence" => "a list",
        other => other,
    };
    (format!("`{key}` cannot be {got}"), help)
}
