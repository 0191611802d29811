//! Splits a map into statements the way nginx's configuration reader does.

use std::borrow::Cow;

use super::report::{Fault, fault};

/// Opens a line that plain nginx takes for a comment, and that `split_map` sends to another table.
pub const MARK: &str = "#honeyctl:";
/// The note after an entry of [`Table::Copy`].
pub const COPY: &str = "honeyctl:copy";
/// nginx reads a word or a comment into a buffer of 4096 bytes.
const LONGEST_WORD: usize = 4095;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Table {
    Plain,
    /// Exact sources with a status other than 301.
    Exact,
    Query,
    /// The paths that have sources with a query, or routes of their own: no other request pays for those regexes.
    QueryPaths,
    Splat,
    /// Routes for one path, which only a request for one of the `QueryPaths` has to try.
    Literal,
    Route,
    /// A plain entry that stands in for a route where nginx has the plain setup. `split_map` leaves it out.
    Copy,
}

impl Table {
    const MARKED: [Self; 7] =
        [Self::Plain, Self::Exact, Self::Query, Self::QueryPaths, Self::Splat, Self::Literal, Self::Route];

    pub fn name(self) -> &'static str {
        match self {
            Self::Plain | Self::Copy => "plain",
            Self::Exact => "exact",
            Self::Query => "query",
            Self::QueryPaths => "query-paths",
            Self::Splat => "splat",
            Self::Literal => "literal",
            Self::Route => "route",
        }
    }
}

pub struct Statement<'a> {
    pub line: usize,
    pub table: Table,
    pub words: Vec<Cow<'a, [u8]>>,
    /// `;`, `{` or `}`, unless the statement is broken.
    pub end: Result<u8, Fault>,
    /// What follows `; # ` on the same line.
    pub note: &'a [u8],
}

pub struct Statements<'a> {
    text: &'a [u8],
    at: usize,
    line: usize,
    table: Table,
    /// Ends a statement at the end of its line once it has two words, so that a missing `;` spoils one row only.
    by_line: bool,
}

impl<'a> Statements<'a> {
    pub fn new(text: &'a [u8]) -> Self {
        Self { text, at: 0, line: 1, table: Table::Plain, by_line: false }
    }

    pub fn forgiving(text: &'a [u8]) -> Self {
        Self { by_line: true, ..Self::new(text) }
    }

    fn rest_of_line(&self) -> &'a [u8] {
        let rest = self.text.get(self.at..).unwrap_or_default();
        &rest[..memchr::memchr(b'\n', rest).unwrap_or(rest.len())]
    }

    fn comment(&mut self) -> Result<(), Fault> {
        let comment = self.rest_of_line();
        if let Some(rest) =
            comment.strip_prefix(MARK.as_bytes()).filter(|_| self.at == 0 || self.text[self.at - 1] == b'\n')
        {
            let name = rest.split(|byte| *byte == b' ').next().unwrap_or_default();
            if let Some(table) = Table::MARKED.into_iter().find(|table| table.name().as_bytes() == name) {
                self.table = table;
                self.at += MARK.len() + name.len();
                return Ok(());
            }
        }
        self.at += comment.len();
        if comment.len() > LONGEST_WORD && !self.by_line {
            return fault("this comment is too long for nginx", "keep it under 4,000 bytes");
        }
        Ok(())
    }

    fn word(&mut self) -> Result<Cow<'a, [u8]>, Fault> {
        let (text, opening) = (self.text, self.at);
        let quote = text.get(opening).copied().filter(|byte| matches!(byte, b'"' | b'\''));
        let start = opening + usize::from(quote.is_some());
        let mut end = start;
        while let Some(&byte) = text.get(end) {
            match byte {
                b'\\' => end += 1,
                b'\n' if self.by_line => break,
                _ if quote == Some(byte) => break,
                _ if quote.is_some() => {}
                b'{' if end > start && text[end - 1] == b'$' => {}
                b' ' | b'\t' | b'\r' | b'\n' | b';' | b'{' => break,
                _ => {}
            }
            end += 1;
        }
        let raw = &text[start..end.min(text.len())];
        if quote.is_some() && text.get(end).copied() != quote {
            self.at += self.rest_of_line().len();
            return fault("a quote is never closed", "close it on the same line");
        }
        self.at = start + raw.len() + usize::from(quote.is_some());
        self.line += memchr::memchr_iter(b'\n', raw).count();
        if quote.is_some() && text.get(self.at).is_some_and(|next| !b" \t\r\n;{".contains(next)) {
            self.at += self.rest_of_line().len();
            return fault(
                "text follows a closing quote",
                "put a space between key and value, and \\ before an inner quote",
            );
        }
        if self.at - opening > LONGEST_WORD {
            return fault("this key or value is too long for nginx", "keep it under 4,000 bytes");
        }
        Ok(unescape(raw))
    }

    fn finish(&mut self, statement: &mut Statement<'a>) -> Option<Result<u8, Fault>> {
        let unended = || fault("the entry does not end in ;", "write it as: \"/old\" \"/new\";");
        while let Some(&byte) = self.text.get(self.at) {
            if statement.words.is_empty() {
                (statement.line, statement.table) = (self.line, self.table);
            }
            match byte {
                b'\n' if statement.words.len() >= 2 && self.by_line && !self.ends_next() => return Some(unended()),
                b'\n' if !statement.words.is_empty() && self.table != Table::Plain => return Some(unended()),
                b'\n' => (self.at, self.line, self.table) = (self.at + 1, self.line + 1, Table::Plain),
                b' ' | b'\t' | b'\r' => self.at += 1,
                b'#' => {
                    if let Err(fault) = self.comment() {
                        return Some(Err(fault));
                    }
                }
                b';' | b'{' | b'}' => {
                    self.at += 1;
                    return Some(Ok(byte));
                }
                _ => match self.word() {
                    Ok(word) => statement.words.push(word),
                    Err(fault) => return Some(Err(fault)),
                },
            }
        }
        (!statement.words.is_empty()).then(unended)
    }

    fn ends_next(&self) -> bool {
        matches!(self.text[self.at..].trim_ascii_start().first(), Some(b';' | b'{'))
    }
}

impl<'a> Iterator for Statements<'a> {
    type Item = Statement<'a>;

    fn next(&mut self) -> Option<Self::Item> {
        let mut statement =
            Statement { line: self.line, table: self.table, words: Vec::new(), end: Ok(b';'), note: b"" };
        statement.end = self.finish(&mut statement)?;
        if self.text.get(self.at..).is_some_and(|rest| rest.starts_with(b" # ")) {
            statement.note = self.rest_of_line()[3..].trim_ascii();
        }
        if statement.table == Table::Plain && statement.note == COPY.as_bytes() {
            statement.table = Table::Copy;
        }
        Some(statement)
    }
}

fn unescape(raw: &[u8]) -> Cow<'_, [u8]> {
    if !raw.contains(&b'\\') {
        return raw.into();
    }
    let mut word = Vec::with_capacity(raw.len());
    let mut rest = raw;
    loop {
        let (byte, after) = match rest {
            [b'\\', byte @ (b'"' | b'\'' | b'\\'), after @ ..] => (*byte, after),
            [b'\\', b't', after @ ..] => (b'\t', after),
            [b'\\', b'r', after @ ..] => (b'\r', after),
            [b'\\', b'n', after @ ..] => (b'\n', after),
            [byte, after @ ..] => (*byte, after),
            [] => return word.into(),
        };
        word.push(byte);
        rest = after;
    }
}
