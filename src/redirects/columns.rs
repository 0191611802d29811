//! Finds the source, target and status columns of a table: as the user names them, by header, or by content.

use std::borrow::Cow;
use std::str::FromStr;

use super::layout::{Row, looks_like_address};
use super::report::{Report, excerpt};
use crate::problem::Problem;

pub const NAME_THEM: &str =
    "name the columns as SOURCE,TARGET[,STATUS], by header or number, with --columns or the site's redirect_columns";

/// The user's own choice of source, target and perhaps status: `Old URL,New URL` or `2,3,1`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Columns(Vec<String>);

impl FromStr for Columns {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let names: Vec<String> = text.split(',').map(|name| name.trim().to_lowercase()).collect();
        let bad =
            |at: usize| names[at].is_empty() || names[at].parse() == Ok(0_usize) || names[..at].contains(&names[at]);
        if !(2..=3).contains(&names.len()) || (0..names.len()).any(bad) {
            return Err("give SOURCE,TARGET or SOURCE,TARGET,STATUS: different headers, or numbers from 1".into());
        }
        Ok(Self(names))
    }
}

pub struct Plan {
    pub source: usize,
    pub target: usize,
    pub status: Option<usize>,
    /// From the cells themselves, with no header and no names given.
    pub guessed: bool,
    /// How many columns the header, or else the usual row, has.
    pub width: usize,
    /// How many rows of title and header come before the rules.
    pub skip: usize,
}

/// The number in a status cell, supported or not: `301`, `301!`, `301.0`, `302 Found`, `gone`.
pub fn status(cell: &str) -> Option<u16> {
    if let Some((digits, rest)) = cell.split_at_checked(3)
        && let Ok(number @ 100..=599) = digits.parse()
    {
        let phrase = rest.starts_with(' ') && rest.chars().all(|c| c.is_ascii_alphabetic() || " ()-".contains(c));
        return (phrase || ["", "!", ".0", ".00", ",0", ",00"].contains(&rest)).then_some(number);
    }
    if cell.ends_with("E+02") {
        return (100..600).find(|number| cell.parse() == Ok(f64::from(*number)));
    }
    let words = [("permanent", 301), ("temporary", 302), ("gone", 410)];
    words.into_iter().find(|(word, _)| cell.eq_ignore_ascii_case(word)).map(|(_, number)| number)
}

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Source,
    Target,
    Status,
}

/// What a header cell names, and whether it does so beyond doubt.
fn role(cell: &str) -> Option<(Role, bool)> {
    const SOURCE: &str =
        "source src from old origin original legacy before previous dead broken missing request requested 404";
    const TARGET: &str = "target to new destination dest dst after live final suggested replacement";
    const ADDRESS: &str = "url uri path link page address slug permalink";
    const FILLER: &str = "redirect redirects redirected redirection location http response the of";
    if cell.len() > 60 || cell.contains('/') || cell.ends_with("-page") {
        return None;
    }
    let mut spaced = String::new();
    for c in cell.split('(').next().unwrap_or_default().chars() {
        if c.is_uppercase() && spaced.ends_with(char::is_lowercase) {
            spaced.push(' ');
        }
        spaced.push(if c.is_alphanumeric() { c } else { ' ' });
    }
    let spaced = spaced.to_lowercase();
    let among =
        |list: &str, word: &str| list.split(' ').any(|known| known == word || word.strip_suffix('s') == Some(known));
    let joined =
        |word| ["url", "path"].iter().find_map(|end| str::strip_suffix(word, end).filter(|start| !start.is_empty()));
    let words: Vec<&str> = spaced.split_whitespace().map(|word| joined(word).unwrap_or(word)).collect();
    let telling: Vec<&str> =
        words.iter().copied().filter(|word| !among(ADDRESS, word) && !among(FILLER, word)).collect();
    let all = |list: &str| telling.iter().all(|word| among(list, word));
    match telling[..] {
        [] if words.iter().any(|word| word.starts_with("redirect") || *word == "location") => {
            Some((Role::Target, false))
        }
        [] => words.iter().any(|word| among(ADDRESS, word)).then_some((Role::Source, false)),
        ["type"] => Some((Role::Status, false)),
        _ if all(SOURCE) => Some((Role::Source, true)),
        _ if all(TARGET) => Some((Role::Target, true)),
        _ => all("status code statuscode").then_some((Role::Status, true)),
    }
}

/// The columns with the best claim to a role.
fn claims(cells: &[Cow<str>], wanted: Role) -> Vec<usize> {
    let with = |sure| (0..cells.len()).filter(|at| role(&cells[*at]) == Some((wanted, sure))).collect::<Vec<_>>();
    Some(with(true)).filter(|sure| !sure.is_empty()).unwrap_or_else(|| with(false))
}

pub fn is_header(cells: &[Cow<str>]) -> bool {
    let has = |role| !claims(cells, role).is_empty();
    !has_address(cells) && has(Role::Source) && (has(Role::Target) || has(Role::Status))
}

/// Whether a header names the source before the target.
pub fn is_in_order(header: &[Cow<str>]) -> bool {
    claims(header, Role::Source).first() < claims(header, Role::Target).first()
}

fn has_address(cells: &[Cow<str>]) -> bool {
    cells.iter().any(|cell| looks_like_address(cell))
}

/// Whether a cell is more like a path, with or without its slash, than like a heading.
pub fn is_path(cell: &str) -> bool {
    looks_like_address(cell)
        || !cell.contains(' ') && cell.contains(['-', '.', '/']) && cell.contains(char::is_alphabetic)
}

fn cells<'r, 'a>(row: &'r Row<'a>) -> &'r [Cow<'a, str>] {
    row.cells.as_deref().unwrap_or_default()
}

/// `rows` are the first of the table.
pub fn plan(rows: &[Row], named: Option<&Columns>, report: &mut Report) -> Result<Plan, Problem> {
    // A title may hold the site's address, but no row above the header has two paths, or starts with a slash.
    let is_rule = |row: &Row| {
        cells(row).iter().filter(|cell| is_path(cell)).count() > 1 && !is_header(cells(row))
            || cells(row).first().is_some_and(|cell| cell.starts_with('/'))
    };
    let top = &rows[..rows.iter().position(is_rule).unwrap_or(rows.len()).min(30)];
    match (named, top.iter().position(|row| is_header(cells(row)))) {
        (Some(named), _) => by_name(rows, top, named, report),
        (None, Some(at)) => by_header(rows, at, report),
        (None, None) => by_content(rows, report),
    }
}

fn by_name(rows: &[Row], top: &[Row], named: &Columns, report: &Report) -> Result<Plan, Problem> {
    let find = |header: &[Cow<str>]| -> Option<Vec<usize>> {
        let number = |name: &String| name.parse::<usize>().ok().and_then(|number| number.checked_sub(1));
        named
            .0
            .iter()
            .map(|name| header.iter().position(|cell| cell.to_lowercase() == *name).or(number(name)))
            .collect()
    };
    let found = match find(&[]) {
        Some(at) => {
            let is_data = |row: &Row| cells(row).get(at[0]).is_some_and(|cell| is_path(cell));
            let header = top.iter().position(|row| is_header(cells(row))).map(|at| at + 1);
            Some((header.or(rows.iter().take(top.len() + 1).position(is_data)).unwrap_or(0), at))
        }
        None => top.iter().zip(1..).find_map(|(row, skip)| Some((skip, find(cells(row))?))),
    };
    let Some((skip, at)) = found else {
        let widest = top.iter().max_by_key(|row| cells(row).len());
        let has = widest
            .map_or("the list has none".into(), |row| format!("this one has {}", excerpt(&cells(row).join(", "))));
        let message = format!("no header has the columns {}; {has}", excerpt(&named.0.join(", ")));
        return Err(report.fatal(widest.map_or(1, |row| row.line), message, NAME_THEM));
    };
    Ok(Plan { source: at[0], target: at[1], status: at.get(2).copied(), guessed: false, width: usize::MAX, skip })
}

/// The columns in which most of the cells that are not empty pass `test`.
fn columns_of(rows: &[Row], test: impl Fn(&str) -> bool) -> Vec<usize> {
    let width = rows.iter().map(|row| cells(row).len()).max().unwrap_or(0).min(200);
    let passes = |at: &usize| {
        let filled = || rows.iter().filter_map(|row| cells(row).get(*at)).filter(|cell| !cell.is_empty());
        filled().filter(|cell| test(cell)).count() * 2 > filled().count()
    };
    (0..width).filter(passes).collect()
}

fn status_columns(rows: &[Row]) -> Vec<usize> {
    columns_of(rows, |cell| matches!(status(cell), Some(200 | 300..=308 | 404 | 410)))
}

fn by_header(rows: &[Row], at: usize, report: &Report) -> Result<Plan, Problem> {
    let (header, body) = (cells(&rows[at]), &rows[at + 1..]);
    let unclear = |what: &str, columns: &[usize]| {
        let names: Vec<&str> = columns.iter().filter_map(|at| header.get(*at)).map(AsRef::as_ref).collect();
        report.fatal(
            rows[at].line,
            format!("it is not clear which column is the {what}: {}?", excerpt(&names.join(" or "))),
            NAME_THEM,
        )
    };
    let one = |what: &str, columns: Vec<usize>| match columns[..] {
        [] => Ok(None),
        [only] => Ok(Some(only)),
        _ => Err(unclear(what, &columns)),
    };
    let source = one("source", claims(header, Role::Source))?.unwrap_or(0);
    let target = one("target", claims(header, Role::Target))?;
    let others: Vec<usize> = columns_of(body, looks_like_address).into_iter().filter(|at| *at != source).collect();
    if target.is_none() && !others.is_empty() {
        return Err(unclear("target", &others));
    }
    let (numeric, mut statuses) = (status_columns(body), claims(header, Role::Status));
    if statuses.len() > 1 || statuses.iter().any(|at| role(&header[*at]) == Some((Role::Status, false))) {
        statuses.retain(|at| numeric.contains(at));
    }
    if statuses.is_empty() {
        // Ignoring a column of statuses under a heading that we do not know would make every rule permanent.
        let redirects = columns_of(body, |cell| matches!(cell, "301" | "302" | "307" | "308" | "410"));
        let named: Vec<usize> = redirects.into_iter().filter(|at| Some(*at) != target && *at < header.len()).collect();
        if !named.is_empty() {
            return Err(unclear("status", &named));
        }
    }
    let status = one("status", statuses)?.or(numeric.into_iter().find(|at| *at == header.len()));
    let width = header.len().max(status.map_or(0, |at| at + 1));
    Ok(Plan { source, target: target.unwrap_or(usize::MAX), status, guessed: false, width, skip: at + 1 })
}

fn by_content(rows: &[Row], report: &mut Report) -> Result<Plan, Problem> {
    let is_title = |row: &Row| !has_address(cells(row)) && matches!(cells(row), [only] if only.contains(' '));
    let skip = if rows.iter().all(is_title) { 0 } else { rows.iter().take_while(|row| is_title(row)).count() };
    for row in &rows[..skip] {
        report.warn_of_title(row.line, row.text);
    }
    let body = &rows[skip..];
    let line = body.first().map_or(1, |row| row.line);
    if let [first, rest @ ..] = body
        && cells(first).len() > 1
        && !cells(first).iter().any(|cell| is_path(cell) || status(cell).is_some())
        && rest.iter().any(|row| cells(row).iter().any(|cell| is_path(cell)))
    {
        let message = format!("it is not clear which columns hold source and target: {}", excerpt(first.text));
        return Err(report.fatal(line, message, format!("{NAME_THEM}; if this row is a rule, start its paths with /")));
    }
    let mut widths: Vec<usize> = body.iter().map(|row| cells(row).len()).collect();
    widths.sort_unstable();
    let width = widths.get(widths.len().saturating_sub(1) / 2).copied().unwrap_or(2).max(2);
    let mut addresses = columns_of(body, looks_like_address);
    addresses.retain(|at| *at < width);
    let statuses = status_columns(body);
    let (source, target) = match addresses[..] {
        [source, target] => (source, target),
        [] | [0] => (0, 1),
        [1] if width == 2 || statuses == [2] => (0, 1),
        _ => {
            return Err(report.fatal(
                line,
                "with no header, it is not clear which columns hold source and target",
                NAME_THEM,
            ));
        }
    };
    let status = match statuses.into_iter().filter(|at| ![source, target].contains(at)).collect::<Vec<_>>()[..] {
        // A few statuses make the next column theirs, so that a mistyped one is refused rather than ignored.
        [] => Some(target + 1).filter(|at| {
            let is_code = |cell: &Cow<str>| status(cell).is_some() || cell.len() == 3 && cell.parse::<u16>().is_ok();
            *at < width && body.iter().filter_map(|row| cells(row).get(*at)).any(is_code)
        }),
        [only] => Some(only),
        _ => {
            return Err(report.fatal(line, "with no header, it is not clear which column holds the status", NAME_THEM));
        }
    };
    if width > 2 + usize::from(status.is_some()) {
        let (from, to) = (source + 1, target + 1);
        let message = format!("column {from} was taken for the source, {to} for the target, and other text for notes");
        report.warn(line, message, "add a header such as source,target,notes to say so");
    }
    Ok(Plan { source, target, status, guessed: true, width, skip })
}
