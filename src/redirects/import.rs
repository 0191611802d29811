//! Reads an existing nginx map into rules, mending what nginx would take too literally.

use super::address::{self, Parts};
use super::draft::Draft;
use super::pattern::{Pattern, Token};
use super::report::{Fault, about, excerpt, fault};
use super::rule::{Kind, Rule, Source};
use super::syntax::{Statement, Statements, Table};
use super::value::{self, Piece};
use super::{layout, statement};

/// nginx decodes `%0D%0A` in `$uri`, and a capture would carry the line break into the response's headers.
const NO_LINE_BREAK: &str = r"^(?!.*[\r\n])";
const AS_ENTRY: &str = "write it as: \"/old\" \"/new\"; with quotes around what holds a space, a ; or a {";

pub fn read(text: &str, draft: &mut Draft) {
    let entries = without_prose(text, draft);
    for statement in Statements::forgiving(entries.as_bytes()) {
        let words: Vec<_> = statement.words.iter().map(|word| String::from_utf8_lossy(word)).collect();
        let words: Vec<&str> = words.iter().map(AsRef::as_ref).collect();
        draft.at(statement.line, |draft| match (&words[..], statement.end.clone()) {
            (_, Err(fault)) => Err(fault),
            (["map", "$uri" | "$request_uri" | "$uri$is_args$args", _], Ok(b'{')) | ([], Ok(b'}')) => Ok(()),
            (["map", subject, _], Ok(b'{')) => {
                fault(format!("this map is on {}", excerpt(subject)), "keep only the map on $uri")
            }
            (["map_hash_bucket_size" | "map_hash_max_size", _] | ["volatile"] | ["default", "" | "0"], Ok(b';')) => {
                Ok(())
            }
            (["default", _], _) => fault("a default would redirect every page", "delete it, or list /* in a CSV"),
            (["include", _], _) => statement::no_include(),
            ([key, value], Ok(b';')) => entry(&statement, key, value, draft),
            _ => fault(format!("{} is not a map entry", excerpt(&words.join(" "))), AS_ENTRY),
        });
    }
}

/// The text with blank lines in place of fences, the prose around them, and rows from `redirects missing`.
fn without_prose(text: &str, draft: &mut Draft) -> String {
    let fenced = layout::has_fence(text);
    let mut entries = String::with_capacity(text.len());
    let mut inside = false;
    for (line, number) in text.lines().zip(1..) {
        let bare = layout::trim(line);
        if layout::is_fence(bare) {
            inside = !inside;
        } else if let Some((from, to)) = layout::suggestion(line).filter(|_| bare.starts_with('/')) {
            draft.at(number, |draft| draft.add_row(number, from, to, 301, false));
        } else if inside || !fenced || bare.starts_with(['/', '"', '~']) {
            entries.push_str(bare);
        }
        entries.push('\n');
    }
    entries
}

fn entry(statement: &Statement, key: &str, value: &str, draft: &mut Draft) -> Result<(), Fault> {
    match statement.table {
        Table::QueryPaths | Table::Copy => return Ok(()),
        Table::Literal | Table::Route => return draft.add(statement::rule(statement)?, None),
        Table::Query | Table::Splat => {
            let mut rule = statement::rule(statement)?;
            let splat = rule.source.kind == Kind::Splat;
            if !rule.target.is_empty() {
                let target =
                    address::target(&rule.target, splat).map_err(about(|| format!("the target of {}", rule.source)))?;
                rule.target = target.into();
            }
            return draft.add(rule, None);
        }
        Table::Plain | Table::Exact => {}
    }
    let Some(answer) = value::read(value, statement.table) else {
        return fault(statement::EDITED, statement::COMPILE_AGAIN);
    };
    if matches!(value, "" | "0") {
        return fault(format!("{} has no target", excerpt(key)), "add one, or delete the entry");
    }
    add(statement.line, key, answer, draft)
}

/// Adds a map's key with its status, its target and whether the query is kept.
pub fn add(line: usize, key: &str, answer: (u16, String, bool), draft: &mut Draft) -> Result<(), Fault> {
    let (status, written, keep_query) = answer;
    let the_key = || format!("the key {}", excerpt(key));
    let (mut source, host) = match key.strip_prefix('~') {
        Some(_) => (regex_source(key).map_err(about(the_key))?, None),
        None => address::source(key.strip_prefix('\\').unwrap_or(key)).map_err(about(the_key))?,
    };
    if status != 301 && source.pattern().is_some() {
        return fault(
            format!("{} is a regex, whose status is always 301", the_key()),
            "use the option in-order instead",
        );
    }
    let target = match written.contains('$') && source.kind != Kind::Splat {
        _ if written.is_empty() && !keep_query => Ok(String::new()),
        true => with_variables(&written, &source),
        false => address::target(&written, source.kind == Kind::Splat),
    };
    let target = target.map_err(about(|| format!("the target of {}, {},", excerpt(key), excerpt(&written))))?;
    make_safe(&mut source, &target);
    draft.add(Rule { line, source, status, target: target.into(), keep_query }, host)
}

fn regex_source(key: &str) -> Result<Source, Fault> {
    let (text, exact_case) = key.strip_prefix("~*").map_or((&key[1..], true), |text| (text, false));
    address::check_characters(&text.replace(['\r', '\n', '\t'], ""))?;
    let source = Source::of_regex(text.as_bytes(), exact_case);
    if let Kind::Regex(pattern) = &source.kind {
        statement::known_regex(pattern)?;
    } else if source.path.iter().any(u8::is_ascii_control) {
        return fault("holds a control character", "delete it");
    }
    statement::can_fire(&source, key.as_bytes())?;
    Ok(source)
}

/// A target whose variables all exist, with named captures turned into numbered ones.
fn with_variables(value: &str, source: &Source) -> Result<String, Fault> {
    address::check_characters(value)?;
    let pattern = source.pattern();
    let mut target = String::new();
    for piece in value::pieces(value) {
        match piece {
            Piece::Text(text) => address::encode_once(text, &mut target),
            Piece::Variable(name) => match pattern.and_then(|pattern| pattern.group(name)) {
                Some(number @ 1..=9) => target.push_str(&format!("${number}")),
                None if value::is_safe_variable(name) && value.contains(&format!("${{{name}}}")) => {
                    target.push_str(&format!("${{{name}}}"))
                }
                None if value::is_safe_variable(name) => target.push_str(&format!("${name}")),
                _ => {
                    let help = "use a capture of the key or $request_uri, or write %24 for a real dollar";
                    return fault(format!("uses ${}, which is not set or not safe here", excerpt(name)), help);
                }
            },
        }
    }
    let parts = Parts::of(&target);
    let absolute = ["http://", "https://", "$scheme://"].iter().any(|scheme| parts.origin.starts_with(scheme));
    let from_request = pattern.is_some() && matches!(target.as_bytes(), [b'$', b'1'..=b'9', ..]);
    if absolute || from_request || parts.origin.is_empty() && target.starts_with('/') {
        Ok(target)
    } else {
        fault("is neither a path nor an http or https URL", "start it with / or https://")
    }
}

/// Drops the names of groups, which would become nginx variables and can clash, and keeps line breaks out.
fn make_safe(source: &mut Source, target: &str) {
    let Kind::Regex(pattern) = &source.kind else { return };
    let unnamed = pattern.tokens().into_iter().map(|(token, word)| if token == Token::Capture { "(" } else { word });
    let mut text = unnamed.collect::<String>().into_bytes();
    let captures = target.as_bytes().windows(2).any(|pair| matches!(pair, [b'$', b'1'..=b'9']));
    if captures && !text.starts_with(NO_LINE_BREAK.as_bytes()) {
        text = match text.strip_prefix(b"^").filter(|_| pattern.is_anchored()) {
            Some(rest) => [NO_LINE_BREAK.as_bytes(), rest].concat(),
            None => [NO_LINE_BREAK.as_bytes(), b".*?(?:", &text, b")"].concat(),
        };
    }
    if text != source.path {
        source.kind = Kind::Regex(Pattern::new(&text, source.exact_case).into());
        source.path = text;
    }
}
