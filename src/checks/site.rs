//! What is checked of every site unasked, and what is worth a warning once a release is live.

use std::borrow::Cow;
use std::collections::HashSet;

use anyhow::Result;

use super::Failure;
use super::http::Http;
use crate::fleet::names::Domain;
use crate::fleet::spec::Site;
use crate::quote;
use crate::redirects::{Coverage, Probe, Sample, missing};
use crate::text::{count, some_of};
use crate::wire::calls::Request;
use crate::wire::session::Session;

/// The front page under each name, the domain first, and the redirects of `sample`.
pub fn defaults(site: &Site, sample: Sample) -> Vec<Http> {
    let check = |probe: Probe| {
        let mut http = Http::of_site(site, &probe.path);
        (http.status, http.location) = (Some(probe.status), probe.location);
        http
    };
    // A front page that the list takes away is checked as the rule that it is.
    let front = sample.front.map_or_else(|| Http::of_site(site, "/"), check);
    let alias = |name: &Domain| {
        let mut http = Http::of_site(site, "/");
        (http.url, http.twin) = (format!("{}://{name}/", site.scheme()), Some(front.url.clone()));
        http.status = front.status.filter(|status| *status >= 400);
        http
    };
    let of_aliases = sample.of_aliases.into_iter().map(|(name, probe)| {
        let url = format!("{}://{name}{}", site.scheme(), probe.path);
        let mut http = check(probe);
        http.url = url;
        http
    });
    let of_aliases: Vec<_> = of_aliases.collect();
    let fronts = site.aliases.iter().map(alias).filter(|front| of_aliases.iter().all(|rule| rule.url != front.url));
    let fronts: Vec<_> = [front.clone()].into_iter().chain(fronts).collect();
    fronts.into_iter().chain(sample.of_domain.into_iter().map(check)).chain(of_aliases).collect()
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
        let mut file = Cow::from(percent_encoding::percent_decode_str(path)).into_owned();
        let endings: &[&str] =
            if file.is_empty() || file.ends_with(b"/") { &["index.html"] } else { &["", ".html", "/index.html"] };
        let stem = file.len();
        for ending in endings {
            file.splice(stem.., ending.bytes());
            if self.0.contains(&file) {
                return Some(file);
            }
        }
        None
    }

    /// Rules that take the slash off a folder, which nginx puts back. No list can show that by itself.
    pub fn loops(&self, site: &Site, probes: &[Probe]) -> Vec<Failure> {
        let looping = |probe: &Probe| {
            let location =
                probe.location.as_deref().filter(|location| probe.path.strip_suffix('/') == Some(location))?;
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
        let removed = Self(before.0.difference(&self.0).cloned().collect());
        let gone: Vec<String> =
            removed.urls().into_iter().filter(|url| self.file(url).is_none() && !mapped.contains(url)).collect();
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
