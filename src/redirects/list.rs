//! Reads the rows of a CSV, a TSV, a Markdown table or a list with blanks between its cells into rules.

use std::borrow::Cow;

use super::columns::{self, NAME_THEM, Plan};
use super::draft::Draft;
use super::layout::{self, Row, looks_like_address};
use super::report::{Fault, about, excerpt, fault};
use super::rule::{GONE, STATUSES};
use crate::problem::Problem;

pub const CONDITION: &str = "take it off, or write this rule in nginx's configuration";
pub const QUOTE_IT: &str = "put quotes around a cell that holds the separator";
const NO_TARGET: &str = "add a target, separated as in the other rows, or the status 410 for a page that is gone";

/// Source, target and status, as written.
type Written<'a> = (Cow<'a, str>, &'a str, u16);

/// `first` are the table's first rows.
pub fn read(text: &str, separator: char, first: &[Row], draft: &mut Draft) -> Result<(), Problem> {
    let named = draft.options.columns.as_ref();
    let mut top = first.iter().take_while(|row| !row.text.starts_with('/')).zip(1..);
    let header =
        top.find_map(|(row, count)| Some((row.cells.as_ref().ok().filter(|cells| columns::is_header(cells))?, count)));
    // Between blanks, a heading of two words would count as two columns.
    let spaced = separator == ' ' && named.is_none() && header.is_none_or(|(cells, _)| columns::is_in_order(cells));
    let plan = if spaced { None } else { Some(columns::plan(first, named, &mut draft.report)?) };
    let above = &first[..plan.as_ref().map_or(header.map_or(0, |(_, count)| count), |plan| plan.skip)];
    let mut opening = true;
    for row in layout::rows(text, separator) {
        let added = match (layout::suggestion(row.text), &row.cells) {
            (Some((from, to)), _) => draft.add_row(row.line, from, to, 301, false),
            _ if above.last().is_some_and(|last| row.line <= last.line) => continue,
            (None, Err(fault)) => Err(about(|| excerpt(row.text))(fault.clone())),
            // Lists that were joined repeat their header.
            (None, Ok(cells)) if above.last().is_some_and(|header| header.cells.as_ref().is_ok_and(|h| h == cells)) => {
                continue;
            }
            (None, Ok(cells)) if spaced && opening && cells.len() > 2 && !row.text.contains('/') => {
                draft.report.warn_of_title(row.line, row.text);
                continue;
            }
            (None, Ok(cells)) => plan
                .as_ref()
                .map_or_else(|| by_position(cells), |plan| by_plan(cells, plan))
                .map_err(about(|| excerpt(row.text)))
                .and_then(|(from, to, status)| draft.add_row(row.line, &from, to, status, false)),
        };
        opening = false;
        draft.report.keep(row.line, added);
    }
    Ok(())
}

fn by_plan<'a>(cells: &'a [Cow<str>], plan: &Plan) -> Result<Written<'a>, Fault> {
    let cell = |at: usize| cells.get(at).map_or("", AsRef::as_ref);
    let mut status = plan.status.map_or("", cell);
    if status.starts_with('#') {
        status = "";
    }
    for (at, extra) in cells.iter().enumerate() {
        if [plan.source, plan.target].contains(&at) || Some(at) == plan.status || extra.is_empty() {
            continue;
        }
        if extra.starts_with('#') {
            break;
        }
        let unnamed = plan.guessed || at >= plan.width;
        if plan.status.is_none()
            && at == plan.target.saturating_add(1)
            && at >= plan.width
            && columns::status(extra).is_some()
        {
            status = extra;
        } else if unnamed && (looks_like_address(extra) || at >= plan.width && !extra.contains(' ')) {
            return fault(
                "has more cells than expected",
                "put quotes around a cell that holds the separator, or add a header",
            );
        } else if plan.guessed
            && plan.status.is_none()
            && matches!(columns::status(extra), Some(302 | 307 | 308 | GONE))
        {
            return fault("has what could be a status among its notes", NAME_THEM);
        }
    }
    if cell(plan.source).is_empty() {
        return fault("has no source", "add the old path, or delete the row");
    }
    rule(cell(plan.source).into(), cell(plan.target), status)
}

/// A row of the form `SOURCE [NAME=VALUE…] TARGET [STATUS]`, which is Netlify's.
pub struct Words<'a> {
    pub from: &'a str,
    pub params: Vec<&'a str>,
    pub to: &'a str,
    pub status: &'a str,
}

pub fn words<'a>(cells: &'a [Cow<str>]) -> Result<Words<'a>, Fault> {
    let words: Vec<&str> = cells.iter().map(AsRef::as_ref).collect();
    let Some((from, rest)) = words.split_first() else { return fault("has no source", "add the old path") };
    let (params, rest) =
        rest.split_at(rest.iter().take_while(|word| word.contains('=') && !word.contains(['/', '?'])).count());
    let (to, status) = match *rest {
        [.., last] if last.ends_with(';') => {
            return fault("is nginx syntax, and the other rows are not", "take off the ;");
        }
        [] => ("", ""),
        [to] if !looks_like_address(from) && !looks_like_address(to) && !from.contains(['-', '.', '/']) => {
            return fault("is not a rule", "start its paths with /, or the line with # if it is a comment");
        }
        [to] => (to, ""),
        [to, status] if columns::status(status).is_some() => (to, status),
        [_, .., last] if last.contains('=') && !looks_like_address(last) => {
            return fault("has a condition, which is not supported", CONDITION);
        }
        _ => return fault("has more than source, target and status", "write a space in a path as %20"),
    };
    Ok(Words { from, params: params.into(), to, status })
}

pub fn with_params<'a>(from: &'a str, params: &[&str]) -> Cow<'a, str> {
    match params {
        [] => from.into(),
        _ => format!("{from}{}{}", if from.contains('?') { '&' } else { '?' }, params.join("&")).into(),
    }
}

fn by_position<'a>(cells: &'a [Cow<str>]) -> Result<Written<'a>, Fault> {
    let Words { from, params, to, status } = words(cells)?;
    rule(with_params(from, &params), to, status)
}

pub fn rule<'a>(from: Cow<'a, str>, to: &'a str, status: &'a str) -> Result<Written<'a>, Fault> {
    let (to, status) = match columns::status(to) {
        Some(number) if status.is_empty() && STATUSES.contains(&number) => ("", to),
        Some(_) if status.is_empty() && to.len() == 3 => {
            return fault("has a number for a target", "start a path with /");
        }
        _ => (to, status),
    };
    let number = if status.is_empty() { Some(301) } else { columns::status(status) };
    match number.filter(|number| STATUSES.contains(number)) {
        None => fault(
            format!("has the status {}, which is not supported", excerpt(status)),
            "use 301, 302, 307, 308 or 410",
        ),
        Some(number) if to.is_empty() && number != GONE => fault("has no target", NO_TARGET),
        Some(number) => Ok((from, to, number)),
    }
}
