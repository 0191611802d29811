//! Counts the 404s of an access log in bounded memory, leaving out what scanners ask for.

use std::collections::HashMap;

use super::Missing;
use crate::redirects::{Coverage, address};

/// Paths counted at a time. With `LONGEST_PATH` this bounds the memory at about 40 MB.
const MOST_PATHS: usize = 50_000;
const LONGEST_PATH: usize = 512;
const MOST_ROWS: usize = 10_000;

/// Files that were never a page of a static site, or that clients ask every site for.
const NOISY_ENDINGS: &str = "env sql bak old orig swp save ini cfg conf config yml yaml toml json log key pem crt sh \
    py rb cgi action do axd tar gz tgz rar zip 7z db sqlite dll exe properties lock map js css ico woff woff2 ttf";
const NOISY_STARTS: &str = "wp-admin wp-login wp-includes wp-json wp-config xmlrpc phpmyadmin phpinfo phpunit cgi-bin \
    apple-touch-icon autodiscover boaform hnap1 server-status _profiler _ignition honeyctl-probe";
/// Scanners ask for these folders and for endless scripts, but so do the visitors of a site that once had them.
const DOUBTFUL_FOLDERS: &str = "admin administrator actuator console login manager owa ecp pma solr vendor telescope \
    geoserver wordpress wp api graphql backup webui etc ads.txt app-ads.txt robots.txt security.txt";
const SCRIPT_ENDINGS: &str = "php php5 php7 asp aspx jsp cfm";

#[derive(Default)]
pub struct Tally {
    /// By decoded path.
    counts: HashMap<Vec<u8>, Count>,
    /// The most hits that a forgotten path can have had.
    forgotten: u64,
}

struct Count {
    hits: u64,
    /// What `forgotten` was when counting began.
    head_start: u64,
    /// The query, while every request has had the same one: a rule with a query may cover them all.
    query: Option<Box<str>>,
}

impl Tally {
    /// Takes one line in nginx's combined format.
    pub fn feed(&mut self, line: &[u8]) {
        let Some(target) = dead_target(line) else { return };
        let (path, query) = target.split_once('?').unwrap_or((&target, ""));
        let (path, climbed) = address::normalise(path);
        if climbed || path.len() > LONGEST_PATH || is_noise(&path) {
            return;
        }
        if self.counts.len() >= MOST_PATHS && !self.counts.contains_key(&path) {
            self.forget_the_rarer_half();
        }
        let query = Some(query).filter(|query| (1..100).contains(&query.len()));
        let head_start = self.forgotten;
        let count =
            self.counts.entry(path).or_insert_with(|| Count { hits: 0, head_start, query: query.map(Box::from) });
        count.hits += 1;
        if count.query.as_deref() != query {
            count.query = None;
        }
    }

    /// Lossy counting: a path that keeps coming back outgrows the floor, however late in the log it starts.
    fn forget_the_rarer_half(&mut self) {
        let mut weights: Vec<u64> = self.counts.values().map(|count| count.hits + count.head_start).collect();
        let floor = *weights.select_nth_unstable(MOST_PATHS / 2).1;
        self.counts.retain(|_, count| count.hits + count.head_start > floor);
        self.forgotten = floor;
    }

    /// The dead URLs, most asked for first, each with the closest of `live_pages` if any is close.
    pub fn propose(&self, live_pages: &[String], mapped: &Coverage) -> Vec<Missing> {
        let mut ranked: Vec<(&Vec<u8>, &Count)> = self.counts.iter().collect();
        ranked.retain(|(path, count)| {
            !count
                .query
                .as_ref()
                .is_some_and(|query| mapped.contains(&format!("{}?{query}", address::encode_path(path))))
        });
        ranked.sort_unstable_by(|a, b| b.1.hits.cmp(&a.1.hits).then(a.0.cmp(b.0)));
        // One key serves every letter case, so the spellings add up under the commonest.
        let mut merged: HashMap<Vec<u8>, (Vec<u8>, u64)> = HashMap::new();
        for (path, count) in ranked {
            merged.entry(path.to_ascii_lowercase()).or_insert_with(|| (path.clone(), 0)).1 += count.hits;
        }
        let mut dead: Vec<(Vec<u8>, u64)> = merged.into_values().collect();
        dead.sort_unstable_by(|a, b| b.1.cmp(&a.1).then(a.0.cmp(&b.0)));
        let mut rows = super::rows(dead.into_iter(), live_pages, mapped, MOST_ROWS);
        rows.retain(|row| row.score >= 0.9 || !is_doubtful(&row.path.to_ascii_lowercase()));
        rows
    }
}

/// The request target of a line that logs a 404 of GET or HEAD.
fn dead_target(line: &[u8]) -> Option<String> {
    // nginx logs a quote from the client as \x22, so the first two are its own.
    let mut fields = line.splitn(3, |byte| *byte == b'"').skip(1);
    let (request, after) = (fields.next()?, fields.next()?);
    let request =
        request.strip_prefix(b"GET ").or(request.strip_prefix(b"HEAD ")).filter(|_| after.starts_with(b" 404 "))?;
    let target = request.split(|byte| *byte == b' ').next().filter(|target| target.starts_with(b"/"))?;
    Some(std::str::from_utf8(target).ok()?.replace("\\x", "%"))
}

fn among(list: &str, word: &str) -> bool {
    list.split_ascii_whitespace().any(|known| known == word)
}

fn has_ending(path: &str, endings: &str) -> bool {
    path.rsplit_once('.').is_some_and(|(_, ending)| among(endings, ending))
}

/// Whether a path is noise unless a live page has nearly its name.
fn is_doubtful(path: &str) -> bool {
    has_ending(path, SCRIPT_ENDINGS) || path.split('/').nth(1).is_some_and(|first| among(DOUBTFUL_FOLDERS, first))
}

fn is_noise(path: &[u8]) -> bool {
    let path = String::from_utf8_lossy(path).to_ascii_lowercase();
    let mut segments = path.split('/').skip(1);
    path.contains(|c: char| c.is_control() || "<>\\`{}|\"".contains(c))
        || has_ending(&path, NOISY_ENDINGS)
        || path.contains("/wp-content/") && !path.contains("/uploads/")
        || segments.any(|segment| {
            let named = |start: &str| {
                segment
                    .strip_prefix(start)
                    .is_some_and(|rest: &str| !rest.starts_with('-') || start.starts_with("apple"))
            };
            segment.starts_with('.') || NOISY_STARTS.split_ascii_whitespace().any(named)
        })
}
