//! What is checked of every site unasked, and what is worth a warning once a release is live.

use std::collections::HashSet;

use anyhow::Result;

use super::Failure;
use super::http::Http;
use crate::fleet::names::Domain;
use crate::fleet::spec::Site;
use crate::quote;
use crate::redirects::{Coverage, Entry, Probe, missing};
use crate::text::{count, some_of};
use crate::wire::calls::Request;
use crate::wire::session::Session;

/// Up to so many new or changed rules are all asked for; of more, so many are picked evenly.
pub const CHANGED_RULES: usize = 200;
/// How many of the other rules are asked for.
pub const SAMPLE: usize = 3;

pub enum Rules<'a> {
    All,
    Sample,
    ChangedSince(&'a [Entry]),
}

fn evenly<T>(items: Vec<T>, most: usize) -> impl Iterator<Item = T> {
    let total = items.len();
    let picks = move |at: usize| total <= most || at * most / total != (at + 1) * most / total;
    items.into_iter().enumerate().filter(move |(at, _)| picks(*at)).map(|(_, item)| item)
}

/// The front page under each name, the domain first, and the redirects of `entries`.
pub fn defaults(site: &Site, entries: &[Entry], rules: &Rules) -> Vec<Http> {
    let old: HashSet<_> = if let Rules::ChangedSince(old) = rules { old.iter().collect() } else { HashSet::new() };
    let (mut changed, mut others) = (Vec::new(), Vec::new());
    for entry in entries {
        let is_new = matches!(rules, Rules::ChangedSince(_)) && !old.contains(entry);
        (if is_new { &mut changed } else { &mut others }).extend(entry.probe());
    }
    // A front page that the list takes away is checked as the rule that it is.
    let front_rule = changed.iter().chain(&others).find(|probe| probe.path == "/").cloned();
    let sample = if matches!(rules, Rules::All) { others.len() } else { SAMPLE };
    let probes = evenly(changed, CHANGED_RULES).chain(evenly(others, sample)).filter(|probe| probe.path != "/");
    let check = |probe: Probe| {
        let mut http = Http::of_site(site, &probe.path);
        (http.status, http.location) = (Some(probe.status), probe.location);
        http
    };
    let front = front_rule.map_or_else(|| Http::of_site(site, "/"), check);
    let alias = |name: &Domain| {
        let mut http = Http::of_site(site, "/");
        (http.url, http.twin) = (format!("{}://{name}/", site.scheme()), Some(front.url.clone()));
        http.status = front.status.filter(|status| *status >= 400);
        http
    };
    let of_aliases = entries.iter().filter_map(Entry::alias_probe).map(|(name, probe)| {
        let url = format!("{}://{name}{}", site.scheme(), probe.path);
        let mut http = check(probe);
        http.url = url;
        http
    });
    let of_aliases: Vec<_> = evenly(of_aliases.collect(), CHANGED_RULES).collect();
    let fronts = site.aliases.iter().map(alias).filter(|front| of_aliases.iter().all(|rule| rule.url != front.url));
    let fronts: Vec<_> = [front.clone()].into_iter().chain(fronts).collect();
    fronts.into_iter().chain(probes.map(check)).chain(of_aliases).collect()
}

/// The files of a release.
pub struct Pages(HashSet<Vec<u8>>);

impl Pages {
    /// The pages of each release, which is named by its path in the site's folder.
    pub async fn of(session: &mut Session, site: &Site, releases: &[String]) -> Result<Vec<Self>> {
        let answer = session.ask(Request::Pages { folder: site.folder(), releases: releases.into() }).await?;
        Ok(answer.pages().into_iter().map(|files| Self(files.into_iter().collect())).collect())
    }

    pub fn served(files: &[Vec<u8>]) -> Self {
        Self(files.iter().cloned().collect())
    }

    /// Requests for the pages of `before` that are no files here.
    pub fn lacking(&self, before: &Self, site: &Site) -> Vec<Http> {
        before.urls().iter().filter(|url| self.file(url).is_none()).map(|url| Http::of_site(site, url)).collect()
    }

    pub fn urls(&self) -> Vec<String> {
        let mut urls: Vec<String> = self.0.iter().filter_map(|file| missing::page_url(file)).collect();
        urls.sort();
        urls
    }

    /// The file that nginx's try_files would find for `target`.
    fn file(&self, target: &str) -> Option<Vec<u8>> {
        let path = target.split(['?', '#']).next()?.strip_prefix('/')?;
        let path: Vec<u8> = percent_encoding::percent_decode_str(path).collect();
        let endings: &[&str] =
            if path.is_empty() || path.ends_with(b"/") { &["index.html"] } else { &["", ".html", "/index.html"] };
        endings.iter().map(|ending| [&path, ending.as_bytes()].concat()).find(|file| self.0.contains(file))
    }

    /// Rules that take the slash off a folder, which nginx puts back. No list can show that by itself.
    pub fn loops(&self, site: &Site, probes: &[Probe]) -> Vec<Failure> {
        let looping = |probe: &Probe| {
            let location = probe.location.as_deref().filter(|location| probe.path == format!("{location}/"))?;
            self.file(location).filter(|file| file.ends_with(b"/index.html"))?;
            Some(Failure {
                check: format!("GET {}", probe.path),
                expected: "an end: remove that rule".into(),
                got: format!("a loop through the folder {location}"),
                repeat: quote::command(["curl", "-IL", &format!("{}://{}{}", site.scheme(), site.domain, probe.path)]),
            })
        };
        probes.iter().filter_map(looping).collect()
    }

    /// Redirects that end on no page, or hide one.
    pub fn doubts(&self, site: &Site, probes: &[Probe]) -> Vec<String> {
        let (mut dead_ends, mut hidden) = (Vec::new(), Vec::new());
        for probe in probes.iter().filter(|probe| !probe.is_made_up()) {
            let local =
                probe.location.as_deref().filter(|location| location.starts_with('/') && !location.starts_with("//"));
            let target = local.and_then(|location| self.file(location));
            if let (Some(location), None) = (local, &target) {
                dead_ends.push(format!("{} -> {location}", probe.path));
            }
            if !probe.path.contains('?') && self.file(&probe.path).is_some_and(|file| Some(file) != target) {
                hidden.push(probe.path.clone());
            }
        }
        let kinds = [(dead_ends, "a 404 is the end of"), (hidden, "an existing page is hidden by")];
        let found = kinds.into_iter().filter(|(rules, _)| !rules.is_empty());
        found
            .map(|(rules, what)| {
                format!("{}: {what} {}: {}", site.domain, count(rules.len(), "redirect"), some_of(&rules))
            })
            .collect()
    }

    /// A warning about the pages of `before` that are gone with no redirect, with rows for the list.
    pub fn gone_since(&self, before: &Self, site: &Site, mapped: &Coverage) -> Option<String> {
        let gone: Vec<String> =
            before.urls().into_iter().filter(|url| self.file(url).is_none() && !mapped.contains(url)).collect();
        if gone.is_empty() {
            return None;
        }
        let rows = missing::csv(&missing::closest(&gone, &self.urls()));
        let offer = if rows.trim().is_empty() {
            String::new()
        } else {
            format!("\nrows for the redirect list:\n{}", rows.trim())
        };
        Some(format!("{}: {} gone with no redirect: {}{offer}", site.domain, count(gone.len(), "page"), some_of(&gone)))
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_sample_has_its_stated_size_and_reaches_the_end() {
        let picked: Vec<_> = super::evenly((0..1000).collect(), 200).collect();
        assert_eq!((picked.len(), picked.last()), (200, Some(&999)));
        assert_eq!(super::evenly(vec![1, 2], 3).count(), 2);
    }
}
