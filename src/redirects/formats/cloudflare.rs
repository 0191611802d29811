//! The CSV of Cloudflare's Bulk Redirects: source, target, status, and four switches.

use std::borrow::Cow;
use std::cmp::Reverse;

use super::{literally, status, switch};
use crate::redirects::address::{self, Parts};
use crate::redirects::draft::{Draft, Row};
use crate::redirects::layout::{self, looks_like_address};
use crate::redirects::report::{Fault, excerpt, fault};
use crate::redirects::route::{Flag, Terms};
use crate::redirects::{columns, hosts};

const COLUMNS: &str = "write source, target, status, and TRUE or FALSE for query, subdomains, subpaths and suffix";

/// Whether a source with no scheme starts with a host rather than with the name of a file.
fn opens_with_host(source: &str) -> bool {
    const FILES: [&str; 12] = ["html", "htm", "shtml", "php", "asp", "aspx", "jsp", "cgi", "cfm", "pdf", "xml", "txt"];
    let (first, rest) = source.split_at(source.find('/').unwrap_or(source.len()));
    let Some((_, ending)) = first.rsplit_once('.') else { return false };
    let is_ending = ending.len() > 1 && ending.chars().all(char::is_alphabetic) && !FILES.contains(&ending);
    is_ending && !rest.is_empty() || address::starts_with_host(source)
}

/// Cloudflare takes no header, but people add one.
fn is_header(row: &layout::Row) -> bool {
    let text = row.text.to_lowercase();
    !text.contains('/')
        && text.find("subdomain").is_some_and(|at| text[..at].contains("query") && text[at..].contains("subpath"))
}

fn is_title(row: &layout::Row) -> bool {
    row.cells.as_ref().is_ok_and(|cells| matches!(&cells[..], [only] if only.contains(' ')))
}

pub fn is_bulk(first: &[layout::Row]) -> bool {
    let first = &first[first.iter().take_while(|row| is_title(row)).count()..];
    let rows = || first.iter().filter_map(|row| row.cells.as_deref().ok());
    let fits = |cells: &[Cow<str>]| {
        matches!(cells, [source, target, rest @ ..] if (opens_with_host(source) || source.contains("://"))
            && looks_like_address(target)
            && rest.iter().skip(1).all(|cell| switch(cell).is_some()))
    };
    // With schemes and no switches, it is a list like ours.
    let tells = |cells: &[Cow<str>]| {
        let is_word = |cell: &Cow<str>| cell.len() > 3;
        fits(cells) && cells[1].contains("://") && (!cells[0].contains("://") || cells.iter().skip(3).any(is_word))
    };
    first.first().is_some_and(is_header)
        || rows().next().is_some_and(|cells| !columns::is_header(cells))
            && rows().any(tells)
            && rows().filter(|cells| fits(cells)).count() * 2 > first.len()
}

/// Which of several matching rows wins: the longest path, then the narrowest host, then one that names its scheme.
type Rank = Reverse<(usize, bool, bool, usize, bool)>;

pub fn read(text: &str, separator: char, draft: &mut Draft) {
    let mut ranked: Vec<(Rank, Row)> = Vec::new();
    let mut opening = true;
    for row in layout::rows(text, separator).filter(|row| !is_header(row)) {
        opening &= is_title(&row);
        if opening {
            draft.report.warn_of_title(row.line, row.text);
        } else {
            draft.at(row.line, |draft| rows_of(&row, draft).map(|rows| ranked.extend(rows)));
        }
    }
    ranked.sort_by_key(|(rank, _)| *rank);
    for (_, row) in ranked {
        draft.at(row.line, |draft| draft.add_route(row));
    }
}

fn rows_of(row: &layout::Row, draft: &Draft) -> Result<Vec<(Rank, Row)>, Fault> {
    let cells = row.cells()?;
    let cell = |at: usize| cells.get(at).map_or("", AsRef::as_ref);
    let switches = [3, 4, 5, 6].map(|at| switch(cell(at)));
    let ([Some(keep_query), Some(subdomains), Some(subpaths), Some(suffix)], 2..=7) = (switches, cells.len()) else {
        return fault(format!("{} is no bulk redirect", excerpt(row.text)), COLUMNS);
    };
    let has_scheme = cell(0).contains("://");
    let url = literally(&if has_scheme { cell(0).into() } else { format!("https://{}", cell(0)) });
    let source = Parts::of(&url);
    if cell(0).is_empty() || cell(0).starts_with('/') || url.contains('?') {
        return fault(
            format!("the source {} is not a host and a path", excerpt(cell(0))),
            "write it like example.org/page",
        );
    }
    let host = hosts::name(source.host().unwrap_or_default());
    let mut names = if subdomains { draft.own_hosts().within(&host) } else { Vec::new() };
    names.extend(names.is_empty().then(|| host.clone()));

    // The visitor's query takes the place of the target's own.
    let mut target = Parts::of(cell(1));
    target.query = if keep_query { "" } else { target.query };
    let path = if source.path.is_empty() { "/" } else { source.path };
    let mut pairs = vec![(path.to_owned(), target.join())];
    if subpaths {
        let beneath = format!("{}/:splat", target.path.trim_end_matches('/'));
        let to = if suffix { Parts { path: &beneath, ..target }.join() } else { target.join() };
        pairs.push((format!("{}/*", path.trim_end_matches('/')), to));
    }
    let terms = Terms::default().with(Flag::ExactCase, true).with(Flag::KeepQuery, keep_query);
    let (status, scheme) = (status(cell(2))?, source.origin.split(':').next().unwrap_or_default());
    let mut rows = Vec::new();
    for name in &names {
        for (position, (from, to)) in pairs.iter().enumerate() {
            let rank = Reverse((path.len(), !subpaths, !subdomains, host.len(), has_scheme));
            let from = format!("{scheme}://{name}{from}");
            // A folder is matched by its own splat, which mostly gives the same answer.
            if position == 0 && subpaths && path.ends_with('/') && (!suffix || target.path.ends_with('/')) {
                continue;
            }
            rows.push((rank, Row { line: row.line, from, to: to.clone(), status, terms: terms.clone() }));
        }
    }
    Ok(rows)
}
