//! A list's bytes as text, however it was saved.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::report::{Report, excerpt};
use super::{MAX_BYTES, MAX_LINES};
use crate::problem::Problem;
use crate::text::line_of;

const SAVE: &str = "save it as CSV in UTF-8";
const MIXED: &str = "the file starts as UTF-16 and goes on as something else";
pub const TOO_LONG: &str = "replace runs of rows by splats, or split the site";

/// The text with no byte-order mark, its lines ending in LF or CRLF.
pub fn text<'a>(bytes: &'a [u8], report: &mut Report) -> Result<Cow<'a, str>, Problem> {
    if bytes.len() > MAX_BYTES {
        return Err(report.fatal(1, format!("the list is larger than the limit of {} MB", MAX_BYTES >> 20), TOO_LONG));
    }
    let binary: [&[u8]; 5] = [b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\xff\xfe\0\0", b"\0\0"];
    if binary.iter().any(|start| bytes.starts_with(start)) {
        return Err(report.fatal(1, "this is a workbook, an archive or UTF-32, not a text list", SAVE));
    }
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or_else(|| (unmarked(bytes), 0));
    let body = &bytes[mark..];
    let text = match encoding.decode_without_bom_handling_and_without_replacement(body) {
        Some(text) => old_mac_lines(text),
        None if encoding == UTF_8 => old_mac_lines(with_code_page(body, report).into()),
        None => return Err(report.fatal(1, MIXED, SAVE)),
    };
    if memchr::memchr_iter(b'\n', text.trim_end().as_bytes()).count() >= MAX_LINES {
        return Err(report.fatal(MAX_LINES + 1, format!("the list is past the limit of {MAX_LINES} lines"), TOO_LONG));
    }
    if let Some(at) = (encoding != UTF_8).then(|| appended_utf8(&text)).flatten() {
        return Err(report.fatal(line_of(&text, at), MIXED, SAVE));
    }
    Ok(text)
}

/// Read as UTF-16, a line feed of UTF-8 pairs with the slash or hash beside it. Two of those pairs are letters of
/// Punjabi, which stand among their kind.
fn appended_utf8(text: &str) -> Option<usize> {
    let is_punjabi = |c: Option<char>| matches!(c, Some('\u{a00}'..='\u{a7f}'));
    let alone = |(at, pair): &(usize, &str)| {
        !is_punjabi(text[..*at].chars().next_back()) && !is_punjabi(text[at + pair.len()..].chars().next())
    };
    text.match_indices(['\u{2f0a}', '\u{0a2f}', '\u{230a}', '\u{0a23}']).find(alone).map(|(at, _)| at)
}

fn unmarked(bytes: &[u8]) -> &'static Encoding {
    match bytes {
        [1..=255, 0, 1..=255, 0, ..] => UTF_16LE,
        [0, 1..=255, 0, 1..=255, ..] => UTF_16BE,
        _ => UTF_8,
    }
}

/// Line by line, since UTF-8 rows get appended to lists that a spreadsheet saved.
fn with_code_page(bytes: &[u8], report: &mut Report) -> String {
    let mut text = String::with_capacity(bytes.len());
    let mut warned = false;
    for (line, number) in bytes.split_inclusive(|byte| *byte == b'\n').zip(1..) {
        if let Ok(line) = std::str::from_utf8(line) {
            text.push_str(line);
            continue;
        }
        let (line, _) = WINDOWS_1252.decode_without_bom_handling(line);
        if !std::mem::replace(&mut warned, true) {
            let message = format!("the file is not UTF-8, and was read as Windows-1252: {}", excerpt(line.trim()));
            report.warn(number, message, "if those letters are wrong, save it as UTF-8");
        }
        text.push_str(&line);
    }
    text
}

/// A lone CR ends a line only where most lines end so; elsewhere it is a control character in a row.
fn old_mac_lines(text: Cow<'_, str>) -> Cow<'_, str> {
    let bytes = text.as_bytes();
    let lone = memchr::memchr_iter(b'\r', bytes).filter(|at| !matches!(bytes.get(at + 1), Some(b'\n' | b'\r'))).count();
    if lone > 0 && lone > memchr::memchr_iter(b'\n', bytes).count() {
        text.replace("\r\n", "\n").replace('\r', "\n").into()
    } else {
        text
    }
}
