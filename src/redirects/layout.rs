//! Tells a list's format from its content, and cuts a table into rows and cells.
//!
//! A CSV crate would not do: lists come with comments, fences, padding and runs of blanks, and a stray quote must
//! spoil one row and no more.

use std::borrow::Cow;

use super::columns;
use super::report::{Fault, about, excerpt, fault};
use super::syntax::{MARK, Statements};

/// How many rows decide the format and the columns.
pub const SAMPLE: usize = 500;
/// How far a quoted cell may run, so that a stray quote neither swallows the list nor takes quadratic time.
const LONGEST_CELL: usize = 16_000;
/// Follows source and target in the rows of `redirects missing`, which are read alike in a list of any layout.
pub const SUGGESTED: &str = ",301,# suggested:";
pub const NO_SUGGESTION: &str = "# no page is close to ";

#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    Map,
    /// Cells divided by this character; a space stands for any run of blanks.
    Table(char),
}

pub struct Row<'a> {
    pub line: usize,
    pub text: &'a str,
    /// Trimmed, and without the empty ones at the end.
    pub cells: Result<Vec<Cow<'a, str>>, Fault>,
}

impl<'a> Row<'a> {
    pub fn cells(&self) -> Result<&[Cow<'a, str>], Fault> {
        self.cells.as_deref().map_err(|fault| about(|| excerpt(self.text))(fault.clone()))
    }
}

pub fn looks_like_address(cell: &str) -> bool {
    cell.starts_with('/')
        || cell.get(..4).is_some_and(|start| start.eq_ignore_ascii_case("http")) && cell.contains("://")
}

pub fn suggestion(line: &str) -> Option<(&str, &str)> {
    memchr::memchr(b'#', line.as_bytes()).map(|_| line.split_once(SUGGESTED)?.0.trim().split_once(','))?
}

pub fn is_fence(line: &str) -> bool {
    line.starts_with("```") || line.starts_with("~~~")
}

pub fn has_fence(text: &str) -> bool {
    let holds = |mark: &str| memchr::memmem::find(text.as_bytes(), mark.as_bytes()).is_some();
    (holds("```") || holds("~~~")) && text.lines().any(|line| is_fence(trim(line)))
}

/// The format under which the first rows look most like rules. On a tie the earlier candidate wins.
pub fn detect(text: &str, name: &str) -> Format {
    if let Some(separator) = declared(text.lines().next().unwrap_or_default()) {
        return Format::Table(separator);
    }
    let counts = |line: &&str| line.starts_with(MARK) || !(line.is_empty() || line.starts_with('#') || is_fence(line));
    let lines: Vec<&str> =
        text.lines().map(trim).filter(counts).filter(|line| suggestion(line).is_none()).take(SAMPLE).collect();
    let usual = if name.ends_with("_redirects") { ' ' } else { '\t' };
    let mut best = (lines.iter().map(|line| map_score(line)).sum(), Format::Map);
    for separator in [usual, '\t', ',', ';', '|', ' '] {
        let score: usize = lines.iter().map(|line| table_score(line, separator)).sum();
        if score > best.0 {
            best = (score, Format::Table(separator));
        }
    }
    if best.0 == 0 { Format::Table(',') } else { best.1 }
}

/// Excel's `sep=;` line.
fn declared(line: &str) -> Option<char> {
    line.trim_matches(['"', '\r']).strip_prefix("sep=")?.chars().next().filter(|c| ",;|\t".contains(*c))
}

fn map_score(line: &str) -> usize {
    let mut score = 0;
    for statement in Statements::new(line.as_bytes()) {
        score = match (&statement.words[..], statement.end) {
            ([word, _, _], Ok(b'{')) if **word == *b"map" => return 100,
            ([key, _], Ok(b';')) if !key.ends_with(b",") => 4,
            _ => return 0,
        };
    }
    score
}

fn table_score(line: &str, separator: char) -> usize {
    let (Ok(cells), _) = cut(line, separator) else { return 0 };
    let telling = |cell: &&Cow<str>| looks_like_address(cell) || columns::status(cell).is_some();
    match cells.len() {
        0 | 1 => 0,
        // Titles, headings and the other formats have blanks too.
        _ if separator == ' '
            && (line.ends_with(';') || cells[0].ends_with([',', ';']) || !columns::is_path(&cells[0])) =>
        {
            0
        }
        _ if columns::is_header(&cells) => 4,
        _ => 1 + cells.iter().filter(telling).count().min(2),
    }
}

/// Takes off blanks, and the invisible characters that come along with pasted text.
pub fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| {
        matches!(c, ' ' | '\t' | '\r' | '\n' | '\u{feff}' | '\u{200b}'..='\u{200f}')
            || c > '\u{9f}' && c.is_whitespace()
    })
}

/// The rows that are not blank, comments, fences or the prose around fences.
pub fn rows(text: &str, separator: char) -> impl Iterator<Item = Row<'_>> {
    let fenced = has_fence(text);
    let (mut rest, mut number, mut inside) = (text, 1, false);
    std::iter::from_fn(move || {
        while !rest.is_empty() {
            let (start, line) = (rest, number);
            let whole = &rest[..line_length(rest)];
            let text = trim(whole);
            let bare = text.trim_start_matches('"');
            // `#,From,To` is a header whose first column is a row number.
            let comment = bare.starts_with('#')
                && !(bare[1..].starts_with(separator)
                    && separator != ' '
                    && line < 10
                    && table_score(text, separator) == 4)
                || text.starts_with("// ");
            inside ^= is_fence(text);
            let ruled = text.chars().all(|c| "-=:|+ \t".contains(c));
            let skipped = comment || ruled || is_fence(text) || line == 1 && declared(text).is_some();
            let (cells, length) = if skipped { (Ok(Vec::new()), whole.len()) } else { cut(start, separator) };
            rest = &start[length..];
            number += if length == whole.len() { 1 } else { start[..length].matches('\n').count() };
            let prose =
                fenced && !inside && !cells.iter().flatten().next().is_some_and(|cell| looks_like_address(cell));
            if !prose && !cells.as_ref().is_ok_and(Vec::is_empty) {
                return Some(Row { line, text, cells });
            }
        }
        None
    })
}

fn line_length(text: &str) -> usize {
    memchr::memchr(b'\n', text.as_bytes()).map_or(text.len(), |end| end + 1)
}

/// The cells of the row that `text` starts with, and how many bytes it takes.
fn cut(text: &str, separator: char) -> (Result<Vec<Cow<'_, str>>, Fault>, usize) {
    let divides = |c: char| c == separator || separator == ' ' && matches!(c, '\t' | '\u{a0}');
    let padding =
        |c: char| matches!(c, ' ' | '\t' | '\r' | '\u{a0}' | '\u{feff}') && (separator == ' ' || c != separator);
    let line_end = |rest: &str| text.len() - rest.len() + line_length(rest);
    let mut rest = text.trim_start_matches(padding);
    if separator == '|' {
        rest = rest.strip_prefix('|').unwrap_or(rest);
    }
    let mut cells = Vec::with_capacity(3);
    loop {
        rest = rest.trim_start_matches(padding);
        if separator == ' ' && rest.starts_with('#') {
            break;
        }
        if let Some(inner) = rest.strip_prefix('"') {
            let closed = quoted(inner).filter(|(_, after)| {
                let after =
                    if separator == ' ' { after.trim_start_matches('\r') } else { after.trim_start_matches(padding) };
                after.chars().next().is_none_or(|c| c == '\n' || divides(c))
            });
            let Some((cell, after)) = closed else {
                return (
                    fault(
                        "has a quote that is not closed at the end of its cell",
                        "close it, and double a quote within",
                    ),
                    line_end(rest),
                );
            };
            cells.push(if cell.contains('"') { trim(cell).replace("\"\"", "\"").into() } else { trim(cell).into() });
            rest = if separator == ' ' { after.trim_start_matches('\r') } else { after.trim_start_matches(padding) };
        } else {
            let end = match separator {
                ' ' => rest.find(|c| c == '\n' || divides(c)),
                _ => memchr::memchr2(b'\n', separator as u8, rest.as_bytes()),
            };
            let (cell, after) = rest.split_at(end.unwrap_or(rest.len()));
            if !(separator == ' ' && matches!(cell, "->" | "=>" | "→" | "-->")) {
                cells.push(unwrapped(trim(cell)).into());
            }
            rest = after;
        }
        match rest.strip_prefix(divides) {
            Some(after) => rest = after,
            None => break,
        }
    }
    while cells.last().is_some_and(|cell: &Cow<str>| cell.is_empty()) {
        cells.pop();
    }
    (Ok(cells), line_end(rest))
}

/// The text up to the closing quote, and what follows that.
fn quoted(text: &str) -> Option<(&str, &str)> {
    let window = &text.as_bytes()[..text.len().min(LONGEST_CELL)];
    let mut at = 0;
    loop {
        at += memchr::memchr(b'"', window.get(at..)?)?;
        if text.as_bytes().get(at + 1) != Some(&b'"') {
            return Some((&text[..at], &text[at + 1..]));
        }
        at += 2;
    }
}

/// Takes off the quotes of Markdown and word processors.
fn unwrapped(cell: &str) -> &str {
    if cell.starts_with('/') {
        return cell;
    }
    let pairs = [('`', '`'), ('\'', '\''), ('“', '”'), ('‘', '’'), ('„', '“'), ('<', '>')];
    pairs.iter().find_map(|(open, close)| cell.strip_prefix(*open)?.strip_suffix(*close)).map_or(cell, trim)
}
