//! Finds what would break nginx, loop or never fire in a map that is installed as it is.

use std::collections::HashMap;

use super::index::Found;
use super::installed::{self, Installed};
use super::pattern::Flaw;
use super::report::{Fault, Report, about, excerpt, fault};
use super::rule::{Kind, Rule};
use super::statement::{self, COMPILE_AGAIN};
use super::syntax::{MARK, Statement, Statements, Table};
use super::value::{self, Piece};
use super::write::KEY_OVERHEAD;
use super::{HASH_BUCKET_SIZE, chains};
use crate::problem::{Problem, Problems};

pub fn lint(map: &[u8], shown_name: &str) -> Problems {
    let mut report = Report::new(shown_name, false);
    if map.contains(&0) {
        return report.fatal(1, "nginx cannot read this: it is UTF-16, or not text", "save the file as UTF-8").into();
    }
    let mut seen = HashMap::new();
    for statement in Statements::new(&installed::cleaned(map)) {
        if matches!((&statement.words[..], &statement.end), ([word], Ok(b';')) if **word == *b"volatile") {
            continue;
        }
        let checked = statement::rule(&statement).and_then(|rule| {
            let key = &statement.words[0];
            let same = if key.starts_with(b"~") { key.to_vec() } else { key.to_ascii_lowercase() };
            let checked = match seen.insert((statement.table, same), statement.line) {
                // Of two routes for one source, the first answers.
                Some(_) if rule.source.route().is_some() => Ok(()),
                Some(line) => {
                    fault(format!("is already on line {line}"), "keep one of the two: nginx ignores letter case here")
                }
                None => check_key(&statement, &rule).and_then(|()| check_value(&statement, &rule)),
            };
            checked.map_err(about(|| format!("the key {}", excerpt(&String::from_utf8_lossy(key)))))
        });
        report.keep(statement.line, checked);
    }
    drop(seen);

    let installed = Installed::read(map);
    let rules = &installed.index.rules;
    for (id, rule) in rules.iter().enumerate() {
        if !installed.reaches(rule) {
            report.refuse(rule.line, format!("{} has lost the marked line for its path", rule.source), COMPILE_AGAIN);
        }
        if rule.status == 301
            && installed.anchored.contains(&id)
            && let Found::Rule(earlier) = installed.index.find_regex(&rule.source.path, id)
        {
            let message =
                format!("{} never fires, since the regex on line {} matches first", rule.source, rules[earlier].line);
            report.refuse(rule.line, message, "move it above that line");
        }
    }
    for (id, message) in chains::loops(&installed.index) {
        report.refuse(rules[id].line, message, chains::LOOP_HELP);
    }
    report.finish().err().unwrap_or_default()
}

/// Refuses a map with routes for a site whose nginx text, `http` and `server`, comes from before there were any.
pub fn lint_setup(map: &[u8], shown_name: &str, http: &str, server: &str) -> Option<Problem> {
    let holds = |table: Table| memchr::memmem::find(map, format!("{MARK}{} ", table.name()).as_bytes()).is_some();
    let is_ready = http.contains("/routes.ma") && server.contains("$honeyctl_answer");
    (!is_ready && (holds(Table::Literal) || holds(Table::Route))).then(|| {
        Problem::in_file(
            shown_name,
            "has rules that are tried in order or bound to one host, which the fleet's own nginx templates cannot serve",
            "delete templates/redirects-http.conf and templates/redirects-server.conf from the fleet, or copy them anew",
        )
    })
}

fn check_key(statement: &Statement, rule: &Rule) -> Result<(), Fault> {
    let key = &statement.words[0];
    if let Kind::Regex(pattern) = &rule.source.kind {
        if let Some(Flaw::Broken(_)) = pattern.flaw() {
            return statement::known_regex(pattern);
        }
        if let Some((_, name)) = pattern.names().find(|named| value::is_built_in(named.1)) {
            return fault(format!("names a group {name}, like a variable of nginx"), "choose another name");
        }
    } else if !key.starts_with(b"~") && key.len() > HASH_BUCKET_SIZE - KEY_OVERHEAD {
        return fault("is too long for nginx", "write it as a regex");
    }
    statement::can_fire(&rule.source, key)
}

fn check_value(statement: &Statement, rule: &Rule) -> Result<(), Fault> {
    if statement.table == Table::QueryPaths {
        return Ok(());
    }
    if rule.target.contains(char::is_control) {
        return fault("has a control character in its target", "delete it, or look for an unclosed quote");
    }
    let is_set = |name: &str| match &rule.source.kind {
        _ if value::is_built_in(&name.to_ascii_lowercase()) => true,
        Kind::Regex(pattern) => pattern.group(name).is_some() || pattern.flaw().is_some() && !name.is_empty(),
        Kind::Splat => name == "1",
        Kind::Route(_) => true,
        Kind::Exact | Kind::Query(_) => false,
    };
    for piece in value::pieces(&rule.target) {
        if let Piece::Variable(name) = piece
            && !is_set(name)
        {
            return fault(
                format!("has ${} in its target, which nothing sets", excerpt(name)),
                "write %24 for a real dollar",
            );
        }
    }
    Ok(())
}
