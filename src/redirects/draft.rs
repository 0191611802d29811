//! Takes the rows of any format, and makes each a rule that is valid by itself and applies to this site.

use std::cmp::Reverse;

use super::address::{self, Parts};
use super::hosts::{self, Hosts, Place};
use super::layout::looks_like_address;
use super::report::{Fault, Report, about, excerpt, fault};
use super::route::{self, Flag, Terms};
use super::rule::{GONE, Kind, NOT_FOUND, ROUTE_STATUSES, Request, Rule};
use super::value::{self, Piece};
use super::{MAX_LINES, Options, decode, merge, write};

/// A row of a list whose rows are tried in order.
#[derive(Clone)]
pub struct Row {
    pub line: usize,
    /// A path or a URL, or `~` and a regex.
    pub from: String,
    pub to: String,
    pub status: u16,
    pub terms: Terms,
}

pub struct Draft<'a> {
    pub options: &'a Options,
    pub report: Report<'a>,
    rules: Vec<Rule>,
    routes: Vec<Rule>,
    /// Rules for one of the site's names, from a list in which the order of rows does not matter.
    for_one_name: Vec<Rule>,
    /// The first two hosts that sources named.
    hosts: Vec<String>,
}

impl<'a> Draft<'a> {
    pub fn new(options: &'a Options, report: Report<'a>) -> Self {
        Self { options, report, rules: Vec::new(), routes: Vec::new(), for_one_name: Vec::new(), hosts: Vec::new() }
    }

    pub fn own_hosts(&self) -> Hosts<'a> {
        Hosts(&self.options.own_hosts)
    }

    /// Reads one row, and notes its fault.
    pub fn at(&mut self, line: usize, read: impl FnOnce(&mut Self) -> Result<(), Fault>) {
        let result = match self.rules.len() + self.routes.len() + self.for_one_name.len() {
            MAX_LINES.. => fault(format!("the list is past the limit of {MAX_LINES} rules"), decode::TOO_LONG),
            _ => read(self),
        };
        self.report.keep(line, result);
    }

    /// Adds a row of our own format as it was written.
    pub fn add_row(&mut self, line: usize, from: &str, to: &str, status: u16, keep_query: bool) -> Result<(), Fault> {
        let (source, host) = address::source(from).map_err(about(|| format!("the source {}", excerpt(from))))?;
        let target = match status {
            GONE => String::new(),
            _ => address::target(to, source.kind == Kind::Splat).map_err(about(|| the_target(from, to)))?,
        };
        self.add(Rule { line, source, status, target: target.into(), keep_query: keep_query && status != GONE }, host)?;
        doubt(line, [from, if status == GONE { "" } else { to }], &mut self.report);
        Ok(())
    }

    /// `host` is the one that the source named.
    pub fn add(&mut self, rule: Rule, host: Option<&str>) -> Result<(), Fault> {
        let rule = self.fitted(rule)?;
        let Some(host) = host else {
            if rule.source.route().is_some() { &mut self.routes } else { &mut self.rules }.push(rule);
            return Ok(());
        };
        let to = Parts::of(&rule.target).host();
        if to.is_some_and(|to| to.eq_ignore_ascii_case(host))
            && Request::following(&rule.target, &[host.to_owned()]).is_some_and(|to| rule.source.matches(&to, true))
        {
            let message = format!("{} goes to itself, at {}", rule.source, excerpt(&rule.shown_target()));
            return fault(message, "delete the row: the site's tls setting is what moves visitors to https");
        }
        let host = hosts::name(host);
        let to_alias = to.is_some_and(|to| self.own_hosts().place(to) == Place::Alias);
        match self.place(rule.line, &host, rule.source.kind == Kind::Splat && rule.source.path == b"/") {
            Place::Foreign => {}
            Place::Everywhere => self.rules.push(rule),
            // An alias is another name for the same pages, unless the rule leads there.
            Place::Domain if !to_alias => self.rules.push(rule),
            place @ (Place::Domain | Place::Alias) => {
                let same_host = to.is_none_or(|to| to.eq_ignore_ascii_case(&host));
                let only_case = same_host && merge::changes_only_case(&rule, &self.options.own_hosts);
                let terms = Terms { host: Some(host), ..Terms::default() }
                    .with(Flag::OnDomain, place == Place::Domain)
                    .with(Flag::ExactCase, only_case);
                let the_source = about(|| format!("the source {}", rule.source));
                let source = route::source(&rule.source.to_string(), terms).map_err(the_source)?;
                let rule = self.fitted(Rule { source, ..rule })?;
                self.for_one_name.push(rule);
            }
        }
        Ok(())
    }

    pub fn add_route(&mut self, row: Row) -> Result<(), Fault> {
        let Row { line, from, to, status, mut terms } = row;
        let the_source = || format!("the source {}", excerpt(&from));
        if !ROUTE_STATUSES.contains(&status) {
            let help = match status {
                200 => "a site here has no rewrites or proxies: publish the page at that path, or use a redirect",
                _ => "use 301, 302, 303, 307, 308, 404 or 410",
            };
            return fault(format!("{} has the status {status}, which is not supported", excerpt(&from)), help);
        }
        if to.is_empty() && status != GONE {
            return fault(
                format!("{} has no target", excerpt(&from)),
                "add one, or the status 410 for a page that is gone",
            );
        }
        let mut path = from.clone();
        if !from.starts_with('~') && address::is_url(&from).map_err(about(the_source))? {
            let parts = Parts::of(&from);
            terms.host = parts.host().map(Into::into);
            path = format!("{}{}", if parts.path.is_empty() { "/" } else { "" }, &from[parts.origin.len()..]);
            // With no domain given a URL is its path, unless the rule is about the scheme.
            let counts = !self.options.own_hosts.is_empty() || Parts::of(&to).host() == parts.host();
            terms
                .flags
                .extend((counts && parts.origin.to_ascii_lowercase().starts_with("http:")).then_some(Flag::HttpOnly));
        }
        terms.host = terms.host.map(|host| hosts::name(&host));
        let place = terms.host.as_ref().map_or(Place::Everywhere, |host| self.place(line, host, path == "/*"));
        match place {
            Place::Foreign => return Ok(()),
            Place::Everywhere => terms.host = None,
            Place::Domain | Place::Alias => {}
        }
        let keep_query = terms.has(Flag::KeepQuery) && !matches!(status, GONE | NOT_FOUND);
        let mut terms = terms.with(Flag::KeepQuery, false).with(Flag::OnDomain, place == Place::Domain);
        // A rule that changes only the last slash, or only the letter case, must not match its own target.
        let target = Parts::of(&to);
        if target
            .host()
            .is_none_or(|host| self.options.own_hosts.len() == 1 && self.own_hosts().place(host) != Place::Foreign)
            && target.path != path
        {
            let (old, new) = (path.trim_end_matches('/'), target.path.trim_end_matches('/'));
            terms.flags.extend((old != new && old.eq_ignore_ascii_case(new)).then_some(Flag::ExactCase));
            terms.flags.retain(|flag| *flag != Flag::EitherSlash || old != new);
        }
        let source = route::source(&path, terms).map_err(about(the_source))?;
        let target = source.route().map_or(Ok(String::new()), |route| route.target(&to, status));
        let target = target.map_err(about(|| the_target(&from, &to)))?;
        self.add(Rule { line, source, status, target: target.into(), keep_query }, None)?;
        doubt(line, [if from.starts_with('~') { "" } else { &from }, &to], &mut self.report);
        Ok(())
    }

    fn fitted(&self, mut rule: Rule) -> Result<Rule, Fault> {
        let has_query = |piece: &Piece| matches!(piece, Piece::Variable("args" | "query_string" | "request_uri"));
        let leads_on = !matches!(rule.status, GONE | NOT_FOUND);
        if self.options.keep_query && leads_on && !value::pieces(&rule.target).iter().any(has_query) {
            rule.keep_query = true;
        }
        if !write::fits(&rule, &rule.target) {
            let message = format!("the rule for {} is too long for nginx", excerpt(&rule.source.to_string()));
            return fault(message, "shorten it: an entry of the map can have about 4,000 bytes");
        }
        Ok(rule)
    }

    /// Where a source on `host` applies, with a warning if that may not be what was meant.
    fn place(&mut self, line: usize, host: &str, takes_all: bool) -> Place {
        let is_new = self.hosts.len() < 2 && !self.hosts.iter().any(|known| known == host);
        self.hosts.extend(is_new.then(|| host.to_owned()));
        let place = self.own_hosts().place(host);
        if place == Place::Foreign {
            let message = format!("left out: the source is on {}, which is no name of this site", excerpt(host));
            self.report.warn(line, message, "add that name to the site's aliases, or write the source as a path");
        } else if self.options.own_hosts.is_empty() && (takes_all || is_new && self.hosts.len() == 2) {
            let message =
                format!("the host {} is dropped, so the rule applies to every name of the site", excerpt(host));
            self.report.warn(line, message, "give the site's names with --domain, its own first");
        }
        place
    }

    /// The rules as they are to be written, and what there is to say about them.
    pub fn finish(mut self) -> (Vec<Rule>, Report<'a>) {
        // A list that names one host in its sources is about that host.
        let unnamed = self.options.own_hosts.is_empty() && self.hosts.len() == 1;
        let own_hosts = if unnamed { &self.hosts } else { &self.options.own_hosts };
        self.for_one_name.sort_by_cached_key(|rule| {
            let particulars = rule.source.route().map(|route| (route.literal, route.from.matches(['?', '&']).count()));
            Reverse((particulars, rule.source.path.len()))
        });
        self.routes.extend(merge::without_conflicts(self.for_one_name, &mut self.report));
        (merge::settle(self.routes, self.rules, own_hosts, &mut self.report), self.report)
    }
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

fn the_target(from: &str, to: &str) -> String {
    format!("the target of {}, {},", excerpt(from), excerpt(to))
}
