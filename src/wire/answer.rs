//! What a host answers: a status, lines for people, and facts for us. Facts become types here and in the files
//! beside this one; no code outside `wire` can read one.

use std::collections::{BTreeMap, VecDeque};

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::fleet::names::StorePath;
use crate::text::printable;
use crate::tree::Listing;

pub(super) const LINES_KEPT: usize = 400;

#[derive(Debug, Default)]
pub struct Answer {
    pub status: i32,
    pub(super) facts: Vec<String>,
    /// The last lines that were not facts.
    pub said: VecDeque<String>,
}

pub(super) fn decode(base64: &str) -> Vec<u8> {
    BASE64_STANDARD.decode(base64).unwrap_or_default()
}

/// What `doctor` wants to know.
pub struct Health {
    /// By program, the first line of its version.
    pub tools: BTreeMap<String, String>,
    /// Folders, and the megabytes that are free in each.
    pub free: Vec<(String, u64)>,
    /// In megabytes, with swap.
    pub memory: u64,
    pub failed: Vec<String>,
}

/// What one deploy set aside.
#[derive(serde::Serialize)]
pub struct Copy {
    pub deploy: u32,
    pub kilobytes: u64,
    pub files: Vec<String>,
}

impl Answer {
    pub fn hear(&mut self, line: String) {
        self.said.push_back(line);
        self.said.drain(..self.said.len().saturating_sub(LINES_KEPT));
    }

    pub fn text(&self) -> String {
        self.said.iter().map(String::as_str).collect::<Vec<_>>().join("\n").trim().to_owned()
    }

    /// The rest of each fact that begins with `key`.
    pub(super) fn all<'a>(&'a self, key: &'a str) -> impl Iterator<Item = &'a str> {
        self.facts.iter().filter_map(move |fact| match fact.strip_prefix(key)? {
            "" => Some(""),
            rest => rest.strip_prefix(' '),
        })
    }

    /// The same, cut after their first word.
    pub(super) fn pairs<'a>(&'a self, key: &'a str) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.all(key).filter_map(|fact| fact.split_once(' '))
    }

    pub(super) fn get<'a>(&'a self, key: &'a str) -> Option<&'a str> {
        self.all(key).next()
    }

    pub(super) fn list(&self, key: &str) -> Vec<String> {
        self.all(key).map(str::to_owned).collect()
    }

    pub(super) fn bytes(&self, key: &str) -> Vec<u8> {
        self.all(key).flat_map(decode).collect()
    }

    fn lines(&self, key: &str) -> Vec<String> {
        printable(&String::from_utf8_lossy(&self.bytes(key))).lines().map(str::to_owned).collect()
    }

    /// The system that a job has staged.
    pub fn built(&self) -> Option<StorePath> {
        self.get("built")?.to_owned().try_into().ok()
    }

    /// Whether that system holds a mark of the flake's commit.
    pub fn is_stamped(&self) -> bool {
        self.get("stamped").is_some()
    }

    /// Whether only a reboot would bring all of the staged system to run.
    pub fn is_stale(&self) -> bool {
        self.get("stale").is_some()
    }

    /// The flake's lock after a build; empty with no flake.
    pub fn lock(&self) -> Vec<u8> {
        self.bytes("lock")
    }

    /// The store paths that the host's caches cannot supply.
    pub fn lacking(&self) -> Vec<String> {
        self.list("lacks")
    }

    /// The staged files.
    pub fn staged(&self) -> Listing {
        Listing::parse(&self.bytes("files")).0
    }

    /// How a staged system's packages differ, and what a switch would do to units.
    pub fn preview(&self) -> (Vec<String>, Vec<String>) {
        (self.lines("packages"), self.lines("dry-run").into_iter().filter(|line| line.starts_with("would ")).collect())
    }

    /// The running and the default system just before an activation.
    pub fn replaced(&self) -> Option<(StorePath, String)> {
        let (running, default) = self.pairs("replaces").last()?;
        Some((running.to_owned().try_into().ok()?, default.to_owned()))
    }

    /// The system that boots after a trial boot that fails.
    pub fn way_back(&self) -> Option<String> {
        self.get("back").map(str::to_owned)
    }

    pub fn collected(&self) -> Collected {
        let generation = |(number, why): (&str, &str)| {
            Some(Generation { number: number.parse().ok()?, kept_as: (!why.is_empty()).then(|| why.to_owned()) })
        };
        let (paths, bytes) = self.pairs("garbage").next().unwrap_or_default();
        Collected {
            generations: self.pairs("generation").filter_map(generation).collect(),
            paths: paths.parse().unwrap_or(0),
            bytes: bytes.parse().unwrap_or(0),
        }
    }

    /// The units that a failed job blames, each with what became of it.
    pub fn blamed(&self) -> Vec<(&str, &str)> {
        self.pairs("failed").collect()
    }

    /// Why a deploy ended as it did, unless it ended well.
    pub fn reason(&self) -> Option<&str> {
        self.get("reason")
    }

    /// None once it has been pruned.
    pub fn log(&self) -> Option<String> {
        self.get("log").map(|_| String::from_utf8_lossy(&self.bytes("log")).into_owned())
    }

    /// The files of each release.
    pub fn pages(&self) -> Vec<Vec<Vec<u8>>> {
        let names =
            |list: Vec<u8>| list.split(|byte| *byte == 0).filter(|name| !name.is_empty()).map(Vec::from).collect();
        self.all("pages").map(decode).map(names).collect()
    }

    /// What curl printed, and the files that it wrote.
    pub fn fetched(&self) -> (Vec<u8>, Vec<(String, Vec<u8>)>) {
        (self.bytes("report"), self.pairs("file").map(|(name, bytes)| (name.to_owned(), decode(bytes))).collect())
    }

    pub fn copies(&self) -> Vec<Copy> {
        let copy = |(deploy, rest): (&str, &str)| {
            let (kilobytes, files) = rest.split_once(' ')?;
            let files = String::from_utf8_lossy(&decode(files)).split_terminator('\0').map(str::to_owned).collect();
            Some(Copy { deploy: deploy.parse().ok()?, kilobytes: kilobytes.parse().ok()?, files })
        };
        self.pairs("kept").filter_map(copy).collect()
    }

    pub fn health(&self) -> Health {
        Health {
            tools: self.pairs("tool").map(|(name, version)| (name.to_owned(), version.to_owned())).collect(),
            free: self.pairs("free").map(|(path, free)| (path.to_owned(), free.parse().unwrap_or(0))).collect(),
            memory: self.get("memory").and_then(|memory| memory.parse().ok()).unwrap_or(0),
            failed: self.list("failed"),
        }
    }

    #[cfg(test)]
    pub fn of(facts: &str) -> Self {
        Self { facts: facts.lines().map(str::to_owned).collect(), ..Self::default() }
    }
}

/// What `Job::Collect` removes, or would.
#[derive(serde::Serialize)]
pub struct Collected {
    /// The newest first.
    pub generations: Vec<Generation>,
    pub paths: usize,
    pub bytes: u64,
}

#[derive(serde::Serialize)]
pub struct Generation {
    pub number: u32,
    /// `default`, `running`, `booted` or `rollback`; none for one that goes.
    pub kept_as: Option<String>,
}

/// What a builder answers to `Errand::Build`.
pub struct Built {
    pub system: StorePath,
    /// Dependencies first.
    pub closure: Vec<StorePath>,
    pub lock: String,
    pub stamped: bool,
}

impl Built {
    /// From the system, its closure, an empty line, and the lock.
    pub fn parse(printed: &str) -> Option<Self> {
        let (paths, lock) = printed.split_once("@built\n")?.1.split_once("\n\n")?;
        let mut paths = paths.lines().map(|path| StorePath::try_from(path.to_owned()).ok());
        Some(Self {
            system: paths.next()??,
            closure: paths.collect::<Option<_>>()?,
            lock: lock.to_owned(),
            stamped: printed.contains("@stamped\n"),
        })
    }
}
