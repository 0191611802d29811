//! The value of a Nix string literal. rnix has this too, but strips indentation before it reads escapes, and so
//! differs from Nix after `''\n`.

use rnix::SyntaxKind::*;
use rnix::SyntaxNode;

/// `None` for anything but a string without interpolation.
pub fn literal(node: &SyntaxNode) -> Option<String> {
    if node.kind() != NODE_STRING || node.first_child().is_some() {
        return None;
    }
    let text = node.to_string();
    match text.strip_prefix("''") {
        Some(rest) => rest.strip_suffix("''").map(indented),
        None => text.strip_prefix('"')?.strip_suffix('"').map(quoted),
    }
}

fn unescape(c: char) -> char {
    match c {
        'n' => '\n',
        'r' => '\r',
        't' => '\t',
        other => other,
    }
}

fn quoted(body: &str) -> String {
    let mut chars = body.chars();
    let mut value = String::new();
    while let Some(c) = chars.next() {
        value.extend(if c == '\\' { chars.next().map(unescape) } else { Some(c) });
    }
    value
}

fn indented(body: &str) -> String {
    let mut rest = body.trim_start_matches(' ').strip_prefix('\n').unwrap_or(body);
    // Each character, and whether it came from an escape: those never count as indentation.
    let mut chars: Vec<(char, bool)> = Vec::new();
    loop {
        let (tail, escape) = if let Some(tail) = rest.strip_prefix("'''") {
            chars.extend([('\'', true); 2]);
            rest = tail;
            continue;
        } else if let Some(tail) = rest.strip_prefix("''") {
            (tail.strip_prefix('\\').unwrap_or(tail), true)
        } else {
            (rest, false)
        };
        let mut tail = tail.chars();
        let Some(c) = tail.next() else { break };
        chars.push((if escape { unescape(c) } else { c }, escape));
        rest = tail.as_str();
    }

    let lines = || chars.split(|&c| c == ('\n', false));
    let indent_of = |line: &[(char, bool)]| line.iter().position(|&c| c != (' ', false));
    let indent = lines().filter_map(indent_of).min().unwrap_or(usize::MAX);
    let blank_end = lines().skip(1).last().filter(|line| indent_of(line).is_none()).map_or(0, <[_]>::len);

    let text: String = chars.iter().take(chars.len() - blank_end).map(|(c, _)| c).collect();
    text.split_inclusive('\n')
        .map(|line| &line[line.bytes().take(indent).take_while(|&b| b == b' ').count()..])
        .collect()
}
