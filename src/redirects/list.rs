//! Reads the rows of a CSV, TSV, Markdown table or Netlify `_redirects` file into rules.

use std::borrow::Cow;

use super::columns::{self, Columns, NAME_THEM, Plan};
use super::layout::{self, Row, SAMPLE, looks_like_address};
use super::merge::Draft;
use super::report::{Fault, Report, about, excerpt, fault};
use super::rule::{GONE, STATUSES};
use crate::problem::Problem;

const NO_TARGET: &str = "add a target, separated as in the other rows, or the status 410 for a page that is gone";

/// Source, target and status, as written.
type Written<'a> = (Cow<'a, str>, &'a str, u16);

pub fn read(
    text: &str,
    separator: char,
    named: Option<&Columns>,
    draft: &mut Draft,
    report: &mut Report,
) -> Result<(), Problem> {
    let own_rows = layout::rows(text, separator).filter(|row| layout::suggestion(row.text).is_none());
    let first: Vec<Row> = own_rows.take(SAMPLE).collect();
    let mut top = first.iter().take_while(|row| !row.text.starts_with('/')).zip(1..);
    let header =
        top.find_map(|(row, count)| Some((row.cells.as_ref().ok().filter(|cells| columns::is_header(cells))?, count)));
    // Between blanks, a heading of two words would count as two columns.
    let netlify = separator == ' ' && named.is_none() && header.is_none_or(|(cells, _)| columns::is_in_order(cells));
    let plan = if netlify { None } else { Some(columns::plan(&first, named, report)?) };
    let above = &first[..plan.as_ref().map_or(header.map_or(0, |(_, count)| count), |plan| plan.skip)];
    let mut opening = true;
    for row in layout::rows(text, separator) {
        let added = match (layout::suggestion(row.text), &row.cells) {
            (Some((from, to)), _) => draft.add_row(row.line, from, to, 301),
            _ if above.last().is_some_and(|last| row.line <= last.line) => continue,
            (None, Err(fault)) => Err(about(|| excerpt(row.text))(fault.clone())),
            // Lists that were joined repeat their header.
            (None, Ok(cells)) if above.last().is_some_and(|header| header.cells.as_ref().is_ok_and(|h| h == cells)) => {
                continue;
            }
            (None, Ok(cells)) if netlify && opening && cells.len() > 2 && !row.text.contains('/') => {
                report.warn_of_title(row.line, row.text);
                continue;
            }
            (None, Ok(cells)) => plan
                .as_ref()
                .map_or_else(|| by_position(cells), |plan| by_plan(cells, plan))
                .map_err(about(|| excerpt(row.text)))
                .and_then(|(from, to, status)| {
                    draft.add_row(row.line, &from, to, status)?;
                    doubt(row.line, [&from, if status == GONE { "" } else { to }], report);
                    Ok(())
                }),
        };
        opening = false;
        report.keep(row.line, added);
    }
    Ok(())
}

/// Warns of paths that are valid and yet probably not what was meant.
fn doubt(line: usize, paths: [&str; 2], report: &mut Report) {
    for path in paths {
        if !looks_like_address(path) && path.contains(' ') {
            report.warn(line, format!("taken for a path: {}", excerpt(path)), "start it with / if it is one");
        } else if !path.is_ascii() && path.contains(|c| matches!(c, '\u{300}'..='\u{36f}' | '\u{200b}' | '\u{feff}')) {
            let message =
                format!("{} holds a separate accent or an invisible character, which links seldom do", excerpt(path));
            report.warn(line, message, "type the path again, or percent-encode it if it is meant");
        }
    }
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

/// Netlify's `SOURCE [NAME=VALUE…] TARGET [STATUS] [CONDITION…]`.
fn by_position<'a>(cells: &'a [Cow<str>]) -> Result<Written<'a>, Fault> {
    let words: Vec<&str> = cells.iter().map(AsRef::as_ref).collect();
    let Some((from, rest)) = words.split_first() else { return fault("has no source", "add the old path") };
    let (params, rest) =
        rest.split_at(rest.iter().take_while(|word| word.contains('=') && !word.contains(['/', '?'])).count());
    let from = match params {
        [] => Cow::from(*from),
        _ => format!("{from}{}{}", if from.contains('?') { '&' } else { '?' }, params.join("&")).into(),
    };
    match *rest {
        [.., last] if last.ends_with(';') => fault("is nginx syntax, and the other rows are not", "take off the ;"),
        [] => rule(from, "", ""),
        [to] if !looks_like_address(&from) && !looks_like_address(to) && !from.contains(['-', '.', '/']) => {
            fault("is not a rule", "start its paths with /, or the line with # if it is a comment")
        }
        [to] => rule(from, to, ""),
        [to, status] if columns::status(status).is_some() => rule(from, to, status),
        [_, .., last] if last.contains('=') && !looks_like_address(last) => {
            fault("has a condition, which is not supported", "take it off, or write this rule in nginx's configuration")
        }
        _ => fault("has more than source, target and status", "write a space in a path as %20"),
    }
}

fn rule<'a>(from: Cow<'a, str>, to: &'a str, status: &'a str) -> Result<Written<'a>, Fault> {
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
