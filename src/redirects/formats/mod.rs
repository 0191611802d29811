//! Tells a list's format from its name and its content, and hands it to that format's reader.

mod apache;
mod cloudflare;
mod json;
mod netlify;
pub mod own;
mod vercel;
mod wordpress;

use std::borrow::Cow;

use super::draft::{Draft, Row};
use super::layout::{self, Format, SAMPLE};
use super::report::{Fault, excerpt, fault};
use super::route::Terms;
use super::{columns, import, list};
use crate::problem::Problem;

pub fn read(text: &str, name: &str, draft: &mut Draft) -> Result<(), Problem> {
    let format = layout::detect(text, name);
    if draft.options.columns.is_none() {
        if json::is_json(text) {
            return json::read(&unfenced(&after_suggestions(text, draft)), draft);
        }
        if netlify::is_toml(text, name) {
            return netlify::read_toml(&unfenced(&after_suggestions(text, draft)), draft);
        }
        if apache::is_htaccess(text, name) {
            apache::read(&after_suggestions(text, draft), draft);
            return Ok(());
        }
    }
    let Format::Table(separator) = format else {
        import::read(text, draft);
        return Ok(());
    };
    let first: Vec<_> =
        layout::rows(text, separator).filter(|row| layout::suggestion(row.text).is_none()).take(SAMPLE).collect();
    let header = Header::of(&first);
    if draft.options.columns.is_some() {
        list::read(text, separator, &first, draft)?;
    } else if name.ends_with("_redirects") && matches!(separator, ' ' | '\t') {
        netlify::read_lines(&after_suggestions(text, draft), draft);
    } else if let Some(header) = header.as_ref().filter(|header| own::has_options(header)) {
        own::read(text, separator, header, draft);
    } else if let Some(header) = header.as_ref().filter(|header| wordpress::is_export(header)) {
        wordpress::read_csv(&after_suggestions(text, draft), separator, header, draft);
    } else if separator != ' ' && cloudflare::is_bulk(&first) {
        cloudflare::read(&after_suggestions(text, draft), separator, draft);
    } else {
        list::read(text, separator, &first, draft)?;
    }
    Ok(())
}

/// Adds the rows of `redirects missing`, ahead of any catch-all, and gives the text with blank lines in their place.
fn after_suggestions<'a>(text: &'a str, draft: &mut Draft) -> Cow<'a, str> {
    if !text.contains(layout::SUGGESTED) && !text.contains(layout::NO_SUGGESTION) {
        return text.into();
    }
    let mut rest = String::with_capacity(text.len());
    for (written, line) in text.lines().zip(1..) {
        if let Some((from, to)) = layout::suggestion(written).filter(|(from, _)| from.starts_with('/')) {
            let row = Row { line, from: from.into(), to: to.into(), status: 301, terms: Terms::default() };
            draft.at(line, |draft| draft.add_route(row));
        } else if !written.starts_with(layout::NO_SUGGESTION) {
            rest.push_str(written);
        }
        rest.push('\n');
    }
    rest.into()
}

/// The text with blank lines in place of the code fences that it was pasted with.
fn unfenced(text: &str) -> Cow<'_, str> {
    if !layout::has_fence(text) {
        return text.into();
    }
    text.split_inclusive('\n').map(|line| if layout::is_fence(line) { "\n" } else { line }).collect()
}

/// The headings of a table, in lower case.
pub struct Header {
    line: usize,
    names: Vec<String>,
}

impl Header {
    fn of(first: &[layout::Row]) -> Option<Self> {
        first.iter().take_while(|row| !row.text.trim_start_matches('"').starts_with('/')).take(30).find_map(|row| {
            let names: Vec<String> = row.cells.as_ref().ok()?.iter().map(|cell| cell.to_lowercase()).collect();
            Some(Self { line: row.line, names }).filter(|header| header.has(&["source", "target"]))
        })
    }

    fn has(&self, names: &[&str]) -> bool {
        names.iter().all(|name| self.names.iter().any(|known| known == name))
    }

    /// Calls `read` with the line of each row beneath the header, and a way to ask for its cells by heading.
    fn each_row(
        &self,
        text: &str,
        separator: char,
        draft: &mut Draft,
        read: impl Fn(usize, &dyn Fn(&str) -> String, &mut Draft) -> Result<(), Fault>,
    ) {
        for row in layout::rows(text, separator).filter(|row| row.line > self.line) {
            draft.at(row.line, |draft| {
                if let Some((from, to)) = layout::suggestion(row.text) {
                    return draft.add_row(row.line, from, to, 301, false);
                }
                let cells = row.cells()?;
                if cells.len() > self.names.len() {
                    return fault(format!("{} has more cells than the header", excerpt(row.text)), list::QUOTE_IT);
                }
                let cell = |name: &str| {
                    let found = self.names.iter().zip(cells).find(|(known, _)| *known == name);
                    found.map_or(String::new(), |(_, cell)| cell.to_string())
                };
                match (cell("source").as_str(), cell("target").eq_ignore_ascii_case("target")) {
                    ("", _) => {
                        fault(format!("{} has no source", excerpt(row.text)), "add the old path, or delete the row")
                    }
                    // Lists that were joined repeat their header.
                    (source, true) if source.eq_ignore_ascii_case("source") => Ok(()),
                    _ => read(row.line, &cell, draft),
                }
            });
        }
    }
}

/// An empty cell is 301.
fn status(cell: &str) -> Result<u16, Fault> {
    match if cell.is_empty() { Some(301) } else { columns::status(cell) } {
        Some(status) => Ok(status),
        None => fault(format!("{} is no status", excerpt(cell)), "use 301, 302, 307, 308 or 410"),
    }
}

/// Yes or no, as programs and spreadsheets write it. An empty cell is no.
fn switch(cell: &str) -> Option<bool> {
    match cell.to_ascii_lowercase().as_str() {
        "true" | "1" | "1.0" => Some(true),
        "false" | "0" | "0.0" | "" => Some(false),
        _ => None,
    }
}

/// A source from a format that has neither splats nor placeholders, so that none is read into it.
fn literally(source: &str) -> String {
    let text = source.replace('*', "%2A").replace("/:", "/%3A").replace("=:", "=%3A");
    if text.starts_with('~') { format!("/{text}") } else { text }
}

/// Finds the line of each offset in a text.
struct Lines(Vec<usize>);

impl Lines {
    fn of(text: &str) -> Self {
        Self(memchr::memchr_iter(b'\n', text.as_bytes()).collect())
    }

    fn at(&self, offset: usize) -> usize {
        1 + self.0.partition_point(|end| *end < offset)
    }
}
