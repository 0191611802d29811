//! Text from outside: reading the user's files however they were saved, and showing strangers' text safely.

use std::path::Path;

use crate::problem::Problem;

/// Reads a TOML, Nix or template file. `shown` is its name in messages.
pub fn read(path: &Path, shown: &str) -> Result<String, Problem> {
    let bytes = std::fs::read(path).map_err(|error| {
        Problem::in_file(shown, format!("cannot be read: {error}"), "create the file, or mend its permissions")
    })?;
    decode(&bytes, shown)
}

/// UTF-8, or UTF-16 with a byte-order mark; the mark is dropped and CRLF becomes LF.
fn decode(bytes: &[u8], shown: &str) -> Result<String, Problem> {
    let (text, _, malformed) = encoding_rs::UTF_8.decode(bytes);
    if let Some(offset) = text.find(|c| c == '\0' || (malformed && c == char::REPLACEMENT_CHARACTER)) {
        return Err(Problem::at(shown, line_of(&text, offset), "this is not UTF-8 text", "save the file as UTF-8"));
    }
    Ok(text.replace("\r\n", "\n"))
}

/// The line, counted from 1, that holds the byte at `offset`.
pub fn line_of(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|byte| *byte == b'\n').count()
}

/// `text` with nothing left in it that a terminal would obey. Line feeds and tabs stay.
pub fn printable(text: &str) -> String {
    let steers = |c: char| {
        c.is_control() && c != '\n' && c != '\t' || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    console::strip_ansi_codes(text).chars().map(|c| if steers(c) { char::REPLACEMENT_CHARACTER } else { c }).collect()
}

/// `1 file`, `2 files`.
pub fn count(n: usize, noun: &str) -> String {
    format!("{n} {noun}{}", if n == 1 { "" } else { "s" })
}

/// `a, b and c`.
pub fn listed(items: &[&str]) -> String {
    match items {
        [first @ .., last] if !first.is_empty() => format!("{} and {last}", first.join(", ")),
        _ => items.concat(),
    }
}

/// The first few, and how many more.
pub fn some_of(items: &[String]) -> String {
    match items.split_at(items.len().min(4)) {
        (first, []) => first.join(", "),
        (first, rest) => format!("{} and {} more", first.join(", "), rest.len()),
    }
}

/// Some of `total` lines under a title; nothing if there are none.
pub fn section(title: &str, lines: &[impl AsRef<str>], total: usize) -> String {
    if lines.is_empty() {
        return String::new();
    }
    let more = (total > lines.len()).then(|| format!("and {} more", total - lines.len()));
    let lines = lines.iter().map(AsRef::as_ref).chain(more.as_deref());
    lines.fold(format!("\n  {title}\n"), |text, line| text + "    " + line + "\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_and_line_ends_change_nothing() {
        let utf16: Vec<u8> = "\u{feff}é\r\nb\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        for saved in ["\u{feff}é\r\nb\r\n".as_bytes(), &utf16] {
            assert_eq!(decode(saved, "f").unwrap(), "é\nb\n");
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_at_its_line() {
        assert_eq!(decode(b"a\ncaf\xe9\n", "f").unwrap_err().line, Some(2));
    }

    #[test]
    fn terminal_codes_do_not_get_through() {
        assert!(!printable("a\x1b]0;title\x07\x1b[2J\rb").contains(['\x1b', '\x07', '\r']));
    }
}
