//! What is live on a host, as one request finds it.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail};

use super::answer::{Answer, decode};
use super::calls::{Probed, Request};
use super::history;
use super::session::Session;
use crate::fleet::Host;
use crate::fleet::names::StorePath;
use crate::layout::{FORMAT, Part, STATE};
use crate::tree::{Listing, digest};

#[derive(Debug, Clone)]
pub struct Facts {
    /// The name that the host was last deployed under.
    pub name: Option<String>,
    /// A digest of the machine id, which itself is meant to stay private.
    pub identity: String,
    pub boot: String,
    pub user: String,
    pub platform: String,
    /// The number of the next deploy or push. While it stays, so does what honeyctl has put there.
    pub next: u32,
    pub holder: Option<String>,
    pub lacks: Vec<String>,
    pub hostname: String,
    /// With a specialisation, the system that it belongs to.
    pub running: StorePath,
    pub specialisation: Option<String>,
    /// What the last deploy with no fleet recorded of its system.
    pub external: Option<Record>,
    pub profile: String,
    /// The channels, and whatever else NIX_PATH leads to.
    pub inputs: Vec<String>,
    /// What only a reboot brings up to date: the kernel, say.
    pub stale: Vec<String>,
    /// What became of the latest deploy, if it was a trial boot that failed. Nobody may have seen that.
    pub lost_boot: Option<String>,
    /// Those of honeyctl's places that lie in memory, and so are empty after a reboot.
    pub volatile: Vec<String>,
    /// By part, the lines of what honeyctl recorded when it put that part there.
    pub records: BTreeMap<Part, Record>,
    /// By domain.
    pub sites: BTreeMap<String, LiveSite>,
    /// By domain, the live redirect map, where it is to be replaced.
    pub maps: BTreeMap<String, Vec<u8>>,
    /// By domain, the addresses of the files that a virtual host of the user's own serves, where that was asked.
    pub served: BTreeMap<String, Vec<Vec<u8>>>,
    /// The latest confirmed deploy that was no rollback.
    pub last: Option<history::Entry>,
    /// The synced folders whose record is of format 1, and so has no manifest.
    pub unlisted: Vec<String>,
    /// What else was found in synced folders, where that was asked: files, and folders with their owners.
    pub others: Listing,
    pub folders: BTreeMap<String, String>,
    /// /etc/nixos, and the files that honeyctl has installed.
    pub files: Listing,
    pub owners: BTreeMap<String, String>,
}

/// A site as the host has it. Before its first release, all is empty.
#[derive(Debug, Clone, Default)]
pub struct LiveSite {
    pub release: Option<u32>,
    pub commit: Option<String>,
    /// The digest of the hook that built it.
    pub recipe: Option<String>,
    /// The digest of its redirect map.
    pub map: Option<String>,
    pub hook: Hook,
    /// A file of the release that was changed by hand.
    pub edited: Option<String>,
    /// Whether its index.html has anything in it.
    pub has_front_page: bool,
    /// By branch of its repository on the host, the commit. There may be one before the site is provided for.
    pub heads: BTreeMap<String, String>,
    /// Whether the system provides for it.
    pub ready: bool,
}

/// The post-receive hook in a site's repository.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Hook {
    #[default]
    Missing,
    Ours,
    Foreign,
}

impl LiveSite {
    fn read(record: &Record) -> Self {
        let text = |key| record.get(key).map(str::to_owned);
        Self {
            release: record.get("release").and_then(|release| release.parse().ok()),
            commit: text("commit"),
            recipe: text("recipe"),
            map: text("map"),
            hook: record
                .get("hook")
                .map_or(Hook::Missing, |hook| if hook == "ours" { Hook::Ours } else { Hook::Foreign }),
            edited: text("edited"),
            has_front_page: record.get("front").is_some(),
            heads: record
                .all("head")
                .filter_map(|head| head.split_once(" refs/heads/"))
                .map(|(commit, branch)| (branch.into(), commit.into()))
                .collect(),
            ready: record.get("ready").is_some(),
        }
    }
}

/// Lines of a key and its value.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Record(pub Vec<(String, String)>);

impl Record {
    pub fn all<'a>(&'a self, key: &'a str) -> impl Iterator<Item = &'a str> {
        self.0.iter().filter(move |(has, _)| has == key).map(|(_, value)| value.as_str())
    }

    pub fn get<'a>(&'a self, key: &'a str) -> Option<&'a str> {
        self.all(key).next()
    }

    /// Sorts `NAME KEY VALUE` facts by their names.
    pub fn grouped<'a>(facts: impl Iterator<Item = &'a str>) -> BTreeMap<String, Self> {
        let mut groups = BTreeMap::<String, Self>::new();
        for fact in facts {
            let mut words = fact.splitn(3, ' ').map(str::to_owned);
            let (name, key, value) = (words.next(), words.next(), words.next());
            groups
                .entry(name.unwrap_or_default())
                .or_default()
                .0
                .push((key.unwrap_or_default(), value.unwrap_or_default()));
        }
        groups
    }
}

pub(super) fn identity(answer: &Answer) -> String {
    format!("{:.32}", digest(format!("honeyctl {}", answer.get("machine").unwrap_or_default())))
}

impl Facts {
    pub async fn probe(session: &mut Session, host: &Host) -> Result<Self> {
        let sites =
            host.spec.sites.iter().map(|site| Probed::Site { domain: site.domain.to_string(), repo: site.repo() });
        let syncs = host.spec.syncs.iter().map(|sync| Probed::Sync {
            to: sync.to.to_string(),
            excluded: sync.excludes().map(|excludes| excludes.patterns).unwrap_or_default(),
        });
        Self::parse(&session.ask(Request::Probe { parts: sites.chain(syncs).collect() }).await?)
    }

    /// For a machine that has no description yet.
    pub async fn probe_system(session: &mut Session) -> Result<Self> {
        Self::parse(&session.ask(Request::Probe { parts: Vec::new() }).await?)
    }

    pub fn parse(answer: &Answer) -> Result<Self> {
        if let Some(format) =
            answer.get("format").filter(|format| !format.parse().is_ok_and(|format| (1..=FORMAT).contains(&format)))
        {
            bail!(
                "{STATE} has format {format}, and this honeyctl knows none above {FORMAT}\nhelp: install a newer honeyctl"
            );
        }
        let one = |key| answer.get(key).unwrap_or_default().to_owned();
        let all = |key| answer.list(key);
        let records = Record::grouped(answer.all("record")).into_iter();
        let sites = Record::grouped(answer.all("site")).into_iter();
        let (files, owners) = Listing::parse(&answer.bytes("files"));
        Ok(Self {
            name: answer.get("name").map(str::to_owned),
            identity: identity(answer),
            boot: one("boot"),
            user: one("user"),
            platform: format!("{}-linux", one("arch")),
            next: one("next").parse().context("the host's answer has no deploy number")?,
            holder: answer.get("busy").map(|_| answer.get("holder").unwrap_or("another command").to_owned()),
            lacks: all("lacks"),
            running: one("running")
                .try_into()
                .ok()
                .context("this is not NixOS: /run/current-system leads to no system")?,
            hostname: one("hostname"),
            specialisation: answer.get("specialisation").map(str::to_owned),
            external: Record::grouped(answer.all("external")).into_values().next(),
            profile: one("profile"),
            inputs: all("input"),
            stale: all("stale"),
            lost_boot: answer
                .pairs("lost-boot")
                .next()
                .map(|(id, why)| format!("the reboot of deploy {id} was undone: {why}")),
            volatile: all("volatile"),
            records: records.filter_map(|(part, record)| Some((Part::named(&part)?, record))).collect(),
            sites: sites.map(|(domain, record)| (domain, LiveSite::read(&record))).collect(),
            maps: BTreeMap::new(),
            served: BTreeMap::new(),
            last: history::parse(answer).pop(),
            unlisted: all("unlisted"),
            others: Listing::default(),
            folders: BTreeMap::new(),
            files,
            owners,
        })
    }

    /// Takes in the answer to `Look`, `Served` or `Map`.
    pub fn learn(&mut self, answer: &Answer) {
        self.others.0.extend(Listing::parse(&answer.bytes("files")).0.0);
        let folders = String::from_utf8_lossy(&answer.bytes("folders")).into_owned();
        let folders = folders.split('\0').filter_map(|folder| folder.split_once(' '));
        self.folders.extend(folders.map(|(owner, path)| (path.to_owned(), owner.to_owned())));
        for (domain, map) in answer.pairs("map") {
            self.maps.insert(domain.to_owned(), decode(map));
        }
        for (domain, files) in answer.pairs("served") {
            let files = decode(files);
            let files = files.split(|byte| *byte == 0).filter(|file| !file.is_empty()).map(Vec::from);
            self.served.entry(domain.to_owned()).or_default().extend(files);
        }
    }

    pub fn recorded<'a>(&'a self, part: &Part, key: &'a str) -> Option<&'a str> {
        self.records.get(part)?.get(key)
    }

    pub fn site(&self, domain: &str) -> LiveSite {
        self.sites.get(domain).cloned().unwrap_or_default()
    }

    /// A warning and its remedy, if a reboot will take away what honeyctl keeps on the host.
    pub fn forgets(&self) -> Option<(String, &'static str)> {
        let places = crate::text::listed(&self.volatile.iter().map(String::as_str).collect::<Vec<_>>());
        let what = format!("a reboot will lose {places}, which this host keeps in memory (tmpfs)");
        let help = "mount that from a disk, with `fileSystems` or impermanence; the deploy that adds the mount moves the files";
        (!places.is_empty()).then_some((what, help))
    }

    /// Refuses a machine that is not the one that `host` has stood for.
    pub fn check_identity(&self, host: &Host) -> Result<()> {
        if !host.has_fleet() {
            return Ok(());
        }
        let file = format!("hosts/{}/identity", host.name);
        match (std::fs::read_to_string(host.identity_file()), &self.name) {
            (Ok(known), _) if known.trim().trim_start_matches('\u{feff}') == self.identity => Ok(()),
            (Ok(_), _) => bail!(
                "{} now leads to another machine than the one in {file}\nhelp: mend the address; or, if the machine was reinstalled or replaced, delete that file",
                host.spec.ssh
            ),
            (Err(_), Some(name)) if **name != *host.name => bail!(
                "{} leads to another machine, deployed as {name}\nhelp: mend the address; or, if the host was renamed, write {} into {file}",
                host.spec.ssh,
                self.identity
            ),
            (Err(_), _) => Ok(()),
        }
    }
}

/// A system's name as people say it: the start of its hash.
pub fn short(path: &str) -> String {
    format!("{:.8}", path.trim_start_matches("/nix/store/"))
}
