//! Our own CSV with an `options` column, which can say all that any other format can: written, and read back.

use super::{Header, status};
use crate::redirects::draft::{Draft, Row};
use crate::redirects::report::{about, excerpt};
use crate::redirects::route::{Flag, Terms};
use crate::redirects::rule::{Kind, Rule};
use crate::redirects::{import, keys, list, merge};

/// Marks a row whose source and target are the key and the value of an nginx map.
const NGINX: &str = "nginx";
const KEEP_QUERY: &str = "keep-query";

pub fn has_options(header: &Header) -> bool {
    header.has(&["status", "options"])
}

pub fn read(text: &str, separator: char, header: &Header, draft: &mut Draft) {
    header.each_row(text, separator, draft, |line, cell, draft| {
        let (from, to, code, options) =
            (cell("source"), cell("target"), cell("status"), cell("options").to_lowercase());
        let mut words: Vec<&str> = options.split_whitespace().collect();
        let keep_query = words.contains(&KEEP_QUERY);
        words.retain(|word| *word != KEEP_QUERY);
        if !matches!(words[..], [] | [NGINX]) {
            return draft.add_route(Row { line, from, to, status: status(&code)?, terms: Terms::read(&options)? });
        }
        let (_, to, status) = list::rule(from.as_str().into(), &to, &code).map_err(about(|| excerpt(&from)))?;
        if words.is_empty() {
            draft.add_row(line, &from, to, status, keep_query)
        } else {
            import::add(line, &from, (status, to.into(), keep_query), draft)
        }
    });
}

pub fn write(rules: &[Rule], own_hosts: &[String]) -> Vec<u8> {
    let rows: Vec<[String; 4]> = rules.iter().map(|rule| cells(rule, own_hosts)).collect();
    let width = if rows.iter().all(|row| row[3].is_empty()) { 3 } else { 4 };
    let mut text = ["source", "target", "status", "options"][..width].join(",") + "\n";
    for row in rows {
        let quoted =
            row.map(|cell| if cell.contains([',', '"']) { format!("\"{}\"", cell.replace('"', "\"\"")) } else { cell });
        text += &quoted[..width].join(",");
        text.push('\n');
    }
    text.into()
}

fn cells(rule: &Rule, own_hosts: &[String]) -> [String; 4] {
    let narrow = rule.source.exact_case && !merge::changes_only_case(rule, own_hosts);
    let key = || String::from_utf8_lossy(&keys::regex(rule)).into_owned();
    let (source, mut options) = match &rule.source.kind {
        Kind::Route(route) => (route.from.clone(), route.terms.clone().with(Flag::OnDomain, false).to_string()),
        Kind::Regex(_) => (key(), NGINX.into()),
        Kind::Exact if narrow => (key(), NGINX.into()),
        Kind::Exact | Kind::Query(_) | Kind::Splat => {
            (rule.source.to_string(), if rule.has_variables() { NGINX } else { "" }.into())
        }
    };
    if rule.keep_query {
        options = format!("{options} {KEEP_QUERY}").trim_start().into();
    }
    [source, rule.shown_target(), rule.status.to_string(), options]
}
