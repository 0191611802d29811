//! A host's record of its deploys and pushes.

use std::collections::BTreeMap;

use anyhow::Result;
use serde::Serialize;

use super::answer::Answer;
use super::calls::Request;
use super::facts::Record;
use super::session::Session;
use crate::layout::Part;

const PUSH: &str = "git push";

#[derive(Debug, Clone, Serialize)]
pub struct Entry {
    pub id: u32,
    pub time: String,
    pub who: String,
    pub command: String,
    /// The fleet's commit, or a push's own.
    pub commit: Option<String>,
    pub changes: Vec<String>,
    /// `confirmed`, `failed` (nothing changed), `undone`, `broken` (the undo failed) or `open`.
    pub outcome: String,
    pub reason: Option<String>,
    #[serde(skip)]
    pub parts: Vec<Part>,
    /// By domain, the release that was live before.
    #[serde(skip)]
    pub releases: BTreeMap<String, u32>,
    /// Whether the record of what it replaced is still kept.
    #[serde(skip)]
    pub undoable: bool,
}

/// Oldest first.
pub async fn read(session: &mut Session) -> Result<Vec<Entry>> {
    Ok(parse(&session.ask(Request::History).await?))
}

pub fn parse(answer: &Answer) -> Vec<Entry> {
    let deploys = Record::grouped(answer.all("deploy"));
    let mut entries: Vec<Entry> = deploys
        .iter()
        .filter_map(|(id, record)| deploy(id, record))
        .chain(answer.all("push").filter_map(push))
        .collect();
    entries.sort_by_key(|entry| entry.id);
    entries
}

fn time(seconds: &str) -> String {
    let time = seconds.parse().ok().and_then(|seconds| jiff::Timestamp::from_second(seconds).ok());
    time.map(|time| time.to_string()).unwrap_or_default()
}

fn deploy(id: &str, record: &Record) -> Option<Entry> {
    let all = |key| record.all(key).map(str::to_owned).collect::<Vec<_>>();
    let was = |line: &str| {
        line.split_once(' ').and_then(|(domain, release)| Some((domain.to_owned(), release.parse().ok()?)))
    };
    Some(Entry {
        id: id.parse().ok()?,
        time: time(record.get("time")?),
        who: format!("{} as {}", record.get("who")?, record.get("login")?),
        command: record.get("command")?.to_owned(),
        commit: record.get("commit").map(str::to_owned),
        changes: all("change"),
        outcome: record.get("outcome").unwrap_or("open").to_owned(),
        reason: record.get("reason").map(str::to_owned),
        parts: record.all("part").filter_map(Part::named).collect(),
        releases: record.all("was").filter_map(was).collect(),
        undoable: record.get("undoable").is_some(),
    })
}

fn push(line: &str) -> Option<Entry> {
    let [domain, id, seconds, who, commit, outcome, was] = line.split(' ').collect::<Vec<_>>()[..] else { return None };
    Some(Entry {
        id: id.parse().ok()?,
        time: time(seconds),
        who: who.to_owned(),
        command: PUSH.into(),
        commit: Some(format!("{commit:.7}")),
        changes: vec![format!("site {domain}: publish {commit:.7}")],
        outcome: outcome.to_owned(),
        reason: None,
        parts: Vec::new(),
        releases: [(domain.to_owned(), was.parse().ok()?)].into(),
        undoable: true,
    })
}

impl Entry {
    pub fn is_confirmed(&self) -> bool {
        self.outcome == "confirmed"
    }

    pub fn is_push(&self) -> bool {
        self.command == PUSH
    }
}

impl std::fmt::Display for Entry {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let local = |time: jiff::Timestamp| {
            time.to_zoned_datetime(jiff::tz::TimeZone::system()).strftime("%F %R %Z").to_string()
        };
        let time = self.time.parse().map(local).unwrap_or_default();
        let commit = self.commit.as_ref().map(|commit| format!(" at {commit}")).unwrap_or_default();
        write!(f, "{}  {time}  {}: {}{commit} by {}", self.id, self.outcome, self.command, self.who)
    }
}
