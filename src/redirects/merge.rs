//! From rows to a consistent set of rules: repeats are merged, and conflicts and loops refused.

use super::address::{self, Parts};
use super::index::Index;
use super::report::{Fault, Report, about, excerpt, fault};
use super::rule::{GONE, Kind, Request, Rule, Source};
use super::value::{self, Piece};
use super::{Options, chains, write};

/// The rules of a list, each valid by itself.
pub struct Draft<'a> {
    options: &'a Options,
    rules: Vec<Rule>,
    /// The first two hosts that sources named.
    hosts: Vec<String>,
}

impl<'a> Draft<'a> {
    pub fn new(options: &'a Options) -> Self {
        Self { options, rules: Vec::new(), hosts: Vec::new() }
    }

    pub fn len(&self) -> usize {
        self.rules.len()
    }

    /// Adds a row as it was written.
    pub fn add_row(&mut self, line: usize, from: &str, to: &str, status: u16) -> Result<(), Fault> {
        let (source, host) = address::source(from).map_err(about(|| format!("the source {}", excerpt(from))))?;
        let target = match status {
            GONE => String::new(),
            _ => address::target(to, source.kind == Kind::Splat)
                .map_err(about(|| format!("the target of {}, {},", excerpt(from), excerpt(to))))?,
        };
        self.add(Rule { line, source, status, target: target.into(), keep_query: false }, host)
    }

    /// `host` is the one that the source named.
    pub fn add(&mut self, mut rule: Rule, host: Option<&str>) -> Result<(), Fault> {
        let has_query = |piece: &Piece| matches!(piece, Piece::Variable("args" | "query_string" | "request_uri"));
        if self.options.keep_query && rule.status != GONE && !value::pieces(&rule.target).iter().any(has_query) {
            rule.keep_query = true;
        }
        if !write::fits(&rule, &rule.target) {
            let message = format!("the rule for {} is too long for nginx", excerpt(&rule.source.to_string()));
            return fault(message, "shorten it: an entry of the map can have about 4,000 bytes");
        }
        if let Some(host) = host {
            if self.hosts.len() < 2 && !self.hosts.iter().any(|known| known.eq_ignore_ascii_case(host)) {
                self.hosts.push(host.to_owned());
            }
            let same_host = Parts::of(&rule.target).host().is_some_and(|to| to.eq_ignore_ascii_case(host));
            if same_host
                && Request::following(&rule.target, &[host.to_owned()]).is_some_and(|to| rule.source.matches(&to, true))
            {
                let message = format!("{} goes to itself, at {}", rule.source, excerpt(&rule.shown_target()));
                return fault(message, "delete the row: a rule sees only the path, not the scheme or the host");
            }
        }
        self.rules.push(rule);
        Ok(())
    }

    pub fn finish(self, report: &mut Report) -> Vec<Rule> {
        // A list that names one host in its sources is about that host.
        let unnamed = self.options.own_hosts.is_empty() && self.hosts.len() == 1;
        let own_hosts = if unnamed { &self.hosts } else { &self.options.own_hosts };
        let mut index = Index::with_capacity(self.rules.len());
        let mut swallowed = Vec::new();
        for mut rule in self.rules {
            rule.source.exact_case |= changes_only_case(&rule, own_hosts);
            let mut wanted = true;
            for id in index.twins(&rule.source) {
                let twin = &index.rules[id];
                let (broad, narrow) = if twin.source.exact_case { (&rule, twin) } else { (twin, &rule) };
                let both_narrow = broad.source.exact_case;
                if both_narrow && twin.source != rule.source {
                    continue;
                }
                let alike =
                    (twin.status, &twin.target, twin.keep_query) == (rule.status, &rule.target, rule.keep_query);
                // With /About to /about and /about to /team, the second key serves both.
                let leads_on = narrow.source.exact_case && !both_narrow && leads_to(narrow, &broad.source, own_hosts);
                if (alike || leads_on) && twin.source.exact_case && !rule.source.exact_case {
                    swallowed.push(id);
                    continue;
                }
                if !alike && !leads_on {
                    conflict(twin, &rule, report);
                }
                wanted = false;
                break;
            }
            if wanted {
                index.push(rule);
            }
        }
        chains::shorten(chains::without(index, swallowed), own_hosts, report)
    }
}

fn leads_to(rule: &Rule, source: &Source, own_hosts: &[String]) -> bool {
    Request::following(&rule.target, own_hosts).is_some_and(|request| source.matches(&request, true))
}

/// nginx ignores letter case in keys, so that `/About` to `/about` would match its own target.
fn changes_only_case(rule: &Rule, own_hosts: &[String]) -> bool {
    Request::following(&rule.target, own_hosts)
        .is_some_and(|request| rule.source.matches(&request, false) && !rule.source.matches(&request, true))
}

fn conflict(first: &Rule, second: &Rule, report: &mut Report) {
    let answer = |rule: &Rule| match rule.status {
        GONE => "nowhere (410)".to_owned(),
        301 => format!("to {}", excerpt(&rule.shown_target())),
        status => format!("to {} ({status})", excerpt(&rule.shown_target())),
    };
    let message =
        format!("{} already goes {} (line {}), and here {}", second.source, answer(first), first.line, answer(second));
    let by_case = first.source.path != second.source.path;
    let help =
        if by_case { "keep one of the two rows: nginx ignores letter case here" } else { "keep one of the two rows" };
    report.refuse(second.line, message, help);
}
