//! Netlify's `_redirects` file, and the `[[redirects]]` of its `netlify.toml`.

use std::collections::BTreeMap;

use serde::Deserialize;
use toml::{Spanned, Table};

use super::Lines;
use crate::problem::Problem;
use crate::redirects::columns;
use crate::redirects::draft::{Draft, Row};
use crate::redirects::layout::{self, trim};
use crate::redirects::list::{self, CONDITION, Words};
use crate::redirects::report::{about, excerpt, fault};
use crate::redirects::route::{Flag, Terms};

/// `params` are `NAME=VALUE` or `NAME=:placeholder`.
fn row(line: usize, from: &str, params: &[&str], to: &str, status: u16, force: bool) -> Row {
    let from = list::with_params(from, params);
    let terms = Terms::default()
        .with(Flag::EitherSlash, true)
        .with(Flag::ExactCase, true)
        .with(Flag::ExactQuery, !params.is_empty())
        .with(Flag::KeepQuery, !from.contains('?') && !to.contains('?'))
        .with(Flag::UnlessPage, !force);
    let from = if from.starts_with('~') { format!("/{from}") } else { from.into() };
    Row { line, from, to: to.into(), status, terms }
}

pub fn read_lines(text: &str, draft: &mut Draft) {
    let mut opening = true;
    for written in layout::rows(text, ' ') {
        opening &= !written.text.contains('/');
        draft.at(written.line, |draft| {
            let cells = written.cells()?;
            if opening && columns::is_header(cells) {
                return Ok(());
            }
            if opening && cells.len() > 2 && !cells.iter().any(|cell| columns::status(cell).is_some()) {
                draft.report.warn_of_title(written.line, written.text);
                return Ok(());
            }
            let Words { from, params, to, status } = list::words(cells).map_err(about(|| excerpt(written.text)))?;
            let (to, status) = if status.is_empty() && columns::status(to).is_some() { ("", to) } else { (to, status) };
            draft.add_route(row(written.line, from, &params, to, super::status(status)?, status.ends_with('!')))
        });
    }
}

#[derive(Deserialize)]
struct Config {
    #[serde(default)]
    redirects: Vec<Spanned<Table>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Redirect {
    #[serde(alias = "origin")]
    from: String,
    #[serde(default, alias = "destination")]
    to: String,
    status: Option<toml::Value>,
    #[serde(default)]
    force: bool,
    #[serde(default, alias = "params", alias = "parameters")]
    query: BTreeMap<String, String>,
    #[serde(default)]
    conditions: Table,
    /// These two are for proxies, whose status is refused.
    #[serde(default, rename = "headers")]
    _headers: Table,
    #[serde(default, rename = "signed")]
    _signed: String,
}

pub fn is_toml(text: &str, name: &str) -> bool {
    name.ends_with(".toml") || text.contains("[[redirects]]") && text.lines().any(|line| trim(line) == "[[redirects]]")
}

pub fn read_toml(text: &str, draft: &mut Draft) -> Result<(), Problem> {
    let lines = Lines::of(text);
    let config: Config = toml::from_str(text).map_err(|error| {
        let line = lines.at(error.span().map_or(0, |span| span.start));
        draft.report.fatal(
            line,
            format!("this is no valid netlify.toml: {}", excerpt(error.message())),
            "mend that line",
        )
    })?;
    if config.redirects.is_empty() {
        draft.report.warn(1, "there is no [[redirects]] here, so nothing is redirected", "check that this is the list");
    }
    for table in config.redirects {
        let line = lines.at(table.span().start);
        draft.at(line, |draft| {
            let rule: Redirect = table.into_inner().try_into().or_else(|error: toml::de::Error| {
                let help = "give from and to, and perhaps status, force and query";
                fault(format!("this redirect is not as expected: {}", excerpt(error.message())), help)
            })?;
            if !rule.conditions.is_empty() {
                return fault(format!("{} has a condition, which is not supported", excerpt(&rule.from)), CONDITION);
            }
            let status = rule.status.map_or(String::new(), |status| status.to_string());
            let params: Vec<String> = rule.query.iter().map(|(name, value)| format!("{name}={value}")).collect();
            let params: Vec<&str> = params.iter().map(String::as_str).collect();
            draft.add_route(row(
                line,
                &rule.from,
                &params,
                &rule.to,
                super::status(status.trim_matches('"'))?,
                rule.force,
            ))
        });
    }
    Ok(())
}
