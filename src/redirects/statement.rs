//! One statement of a map as a rule, and what keeps it from being a working one.

use super::pattern::{Flaw, Pattern};
use super::report::{Fault, fault};
use super::route::{self, Route, Terms};
use super::rule::{Kind, Rule, Source};
use super::syntax::{Statement, Table};
use super::{address, keys, value};

pub const EDITED: &str = "this marked line is not as honeyctl wrote it";
pub const COMPILE_AGAIN: &str = "change the list instead, and compile it again";

pub fn no_include<T>() -> Result<T, Fault> {
    fault("a redirect map cannot include another file", "put that file's entries here")
}

/// A fault's message continues "the key …" or "the source …".
pub fn known_regex(pattern: &Pattern) -> Result<(), Fault> {
    match pattern.flaw() {
        Some(Flaw::Broken(flaw)) => fault(format!("is no valid regex: {flaw}"), "mend it, or list each page"),
        Some(Flaw::Unknown(flaw)) => fault(format!("has {flaw}, which is not supported"), "write a simpler regex"),
        None => Ok(()),
    }
}

/// One statement, taken at its word.
pub fn rule(statement: &Statement) -> Result<Rule, Fault> {
    let (key, value) = match (&statement.words[..], statement.end.clone()?) {
        ([word, ..], _) if **word == *b"include" => return no_include(),
        ([key, value], b';') => (key, String::from_utf8_lossy(value)),
        (_, b';') => {
            return fault("an entry needs one key and one value", "look for a missing ; and quote what holds a space");
        }
        _ => {
            return fault(
                "a { or } is out of place",
                "keep only the entries, without map { }, and quote a key that holds a brace",
            );
        }
    };
    let edited = || Fault { message: EDITED.into(), help: COMPILE_AGAIN };
    let table = if statement.table == Table::QueryPaths && value == "1" { Table::Plain } else { statement.table };
    let (status, target, keep_query) = value::read(&value, table).ok_or_else(edited)?;
    let noted = matches!(table, Table::Query | Table::Splat);
    let source = match &key[..] {
        _ if matches!(table, Table::Literal | Table::Route) => {
            route_of(&String::from_utf8_lossy(statement.note)).ok_or_else(edited)?
        }
        _ if noted => {
            let source = address::source(&String::from_utf8_lossy(statement.note)).map_err(|_| edited())?.0;
            Source { exact_case: !key.starts_with(b"~*"), ..source }
        }
        b"default" => Source::of_regex(b"", true),
        [b'~', b'*', text @ ..] => Source::of_regex(text, false),
        [b'~', text @ ..] => Source::of_regex(text, true),
        [b'\\', path @ ..] | path => Source::exact(path.to_vec()),
    };
    let rule = Rule { line: statement.line, source, status, target: target.into(), keep_query };
    let as_written = match statement.table {
        Table::Plain | Table::Copy => true,
        // The note says what the key matches only if the key is the one that we would write for it.
        Table::Query | Table::Splat => super::write::table(&rule) == table && keys::regex(&rule) == **key,
        Table::Literal | Table::Route => {
            let mut written = String::new();
            value::of(&rule, table, &mut written);
            let is_target =
                |route: &Route| route.target(&rule.shown_target(), status).is_ok_and(|to| *to == *rule.target);
            super::write::table(&rule) == table
                && keys::regex(&rule) == **key
                && written == value
                && rule.source.route().is_some_and(is_target)
        }
        Table::QueryPaths => rule.source.kind == Kind::Exact && !rule.source.exact_case && value == "1",
        Table::Exact => rule.source.kind == Kind::Exact && status != 301,
    };
    if as_written { Ok(rule) } else { Err(edited()) }
}

/// From the note `SOURCE [OPTIONS]`.
fn route_of(note: &str) -> Option<Source> {
    let (from, terms) = note.strip_suffix(']')?.rsplit_once(" [")?;
    route::source(from, Terms::read(terms).ok()?).ok()
}

/// Refuses a key that is at odds with what `$uri` holds. A fault's message continues "the key …".
pub fn can_fire(source: &Source, key: &[u8]) -> Result<(), Fault> {
    const COMPILE: &str = "put the rule in a list for `honeyctl redirects compile`, which writes the right key";
    let has = |text: &[u8]| memchr::memmem::find(key, text).is_some();
    // Our own anchored keys end in \z, and mean every character.
    let meant = key.starts_with(b"~") && key.ends_with(br"\z");
    let path = &source.path;
    let sample = source.pattern().map(Pattern::sample);
    let query =
        sample.as_ref().map_or(path.contains(&b'?'), |sample| has(br"\?") && has(b"=") && sample.contains(&b'?'));
    let reason = match sample {
        _ if matches!(source.kind, Kind::Query(_) | Kind::Splat | Kind::Route(_)) => return Ok(()),
        _ if query && !meant => "never matches, since nginx compares it with the path without the query",
        Some(_) if key.starts_with(b"~^http") => "never matches, since nginx compares it with the path alone",
        Some(sample) if address::has_escape(&sample) && has(b"%") => {
            "never matches, since nginx decodes the path first"
        }
        Some(_) => return Ok(()),
        None if !path.starts_with(b"/") => "never matches, since a path starts with /",
        None if address::normalise(&address::encode_path(path)).0 != *path => {
            "never matches, since nginx resolves // and dots first"
        }
        None if meant => return Ok(()),
        None if address::has_escape(path) => "never matches, since nginx decodes the path first",
        None if path.contains(&b'#') => "has a #fragment, which browsers never send",
        None if path.ends_with(b"*") => "ends in a *, which is no wildcard in a map",
        None => return Ok(()),
    };
    fault(reason, COMPILE)
}
