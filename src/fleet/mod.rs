//! A fleet on disk: finding it, picking hosts and reading their descriptions.

pub mod check;
#[allow(clippy::wildcard_enum_match_arm, reason = "the enums are those of toml and serde")]
mod document;
pub mod names;
pub mod scaffold;
mod site;
pub mod spec;
mod validate;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use serde::Deserialize;

use self::document::Document;
use self::names::{Destination, Name};
use self::spec::Spec;
use crate::problem::{Problem, Problems, nearest};
use crate::secrets::Sidecar;
use crate::{disk, text};

pub const MARKER: &str = "honeyctl.toml";
/// In a host's folder, the file that says which machine it is.
pub const IDENTITY: &str = "identity";
const FORMAT: i64 = 1;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Marker {
    format: i64,
    /// A table of that name is split off first; this names the key in suggestions.
    #[serde(rename = "defaults")]
    _defaults: Option<toml::Table>,
    /// Read by the secrets module.
    #[serde(rename = "sidecar")]
    _sidecar: Option<Name>,
}

pub struct Fleet {
    pub root: PathBuf,
    defaults: Option<Document>,
    /// By name, each host that has been read, with its mistakes. A command so sees one version of a host.toml.
    read: Mutex<HashMap<String, (Option<Host>, Problems)>>,
    sidecar: OnceLock<Result<Sidecar, Problems>>,
    secret_files: OnceLock<Vec<PathBuf>>,
}

#[derive(Debug, Clone)]
pub struct Host {
    pub name: Name,
    pub dir: PathBuf,
    pub spec: Spec,
    document: Arc<Document>,
}

impl AsRef<Path> for Fleet {
    fn as_ref(&self) -> &Path {
        &self.root
    }
}

impl Fleet {
    /// The fleet that `start` lies in.
    pub fn find(start: &Path) -> Result<Self, Problems> {
        let help = "go into a fleet, name one with -C DIR, or start one with `honeyctl init`";
        let start = start.canonicalize().map_err(|error| Problem::in_file(start.display(), error.to_string(), help))?;
        let Some(root) = Self::root_of(&start) else {
            return Err(Problem::usage(format!("there is no {MARKER} in {} or above it", start.display()), help).into());
        };
        let text = text::read(&root.join(MARKER), MARKER)?;
        let format = text.parse::<toml::Table>().ok().and_then(|table| table.get("format")?.as_integer());
        let mut document = Document::parse(MARKER, text)?;
        if let Some(format) = format.filter(|format| *format > FORMAT) {
            let message = format!("this fleet has format {format}, and this honeyctl knows only {FORMAT}");
            return Err(document.problem("format", message, "install a newer honeyctl").into());
        }
        let defaults = document.split_off("defaults");
        let mut problems = Problems::default();
        if document.read::<Marker>(&mut problems).is_some_and(|marker| marker.format != FORMAT) {
            problems.push(document.problem("format", "there is no such format", format!("write format = {FORMAT}")));
        }
        problems.or(Self {
            root: root.to_owned(),
            defaults,
            read: Mutex::default(),
            sidecar: OnceLock::new(),
            secret_files: OnceLock::new(),
        })
    }

    pub fn root_of(path: &Path) -> Option<&Path> {
        path.ancestors().find(|dir| dir.join(MARKER).is_file())
    }

    pub fn sidecar(&self) -> Result<&Sidecar, Problems> {
        self.sidecar.get_or_init(|| Sidecar::load(&self.root)).as_ref().map_err(Clone::clone)
    }

    /// The sidecar, and the files that hold its values. None is ever shipped as a file.
    pub fn secret_files(&self) -> &[PathBuf] {
        self.secret_files.get_or_init(|| self.find_secret_files())
    }

    fn find_secret_files(&self) -> Vec<PathBuf> {
        let files = self.sidecar().into_iter().flat_map(Sidecar::files);
        let own = crate::secrets::name(&self.root).map(|name| self.root.join(name));
        files
            .chain(own.as_deref())
            .flat_map(|file| [Some(file.to_owned()), file.canonicalize().ok()])
            .flatten()
            .collect()
    }

    /// A path as messages name it.
    pub fn shown(&self, path: &Path) -> String {
        path.strip_prefix(&self.root).unwrap_or(path).display().to_string()
    }

    fn names(&self) -> Vec<String> {
        let entries = std::fs::read_dir(self.root.join("hosts")).into_iter().flatten().flatten();
        // A fleet that is also a flake may keep other things under hosts/.
        let is_host = |dir: &Path| dir.join("host.toml").exists() || dir.join("nixos").is_dir();
        let mut names: Vec<String> = entries
            .filter(|entry| is_host(&entry.path()))
            .map(|entry| entry.file_name().to_string_lossy().into_owned())
            .collect();
        names.sort_by_key(|name| {
            let stem = name.trim_end_matches(|c: char| c.is_ascii_digit());
            (stem.to_owned(), name.len(), name.clone())
        });
        names
    }

    /// A host, as far as it can be read, and its mistakes.
    fn host(&self, name: &str) -> (Option<Host>, Problems) {
        let mut read = self.read.lock().unwrap_or_else(PoisonError::into_inner);
        let found = read.entry(name.to_owned()).or_insert_with(|| {
            let mut mistakes = Problems::default();
            (self.read_host(name, &mut mistakes), mistakes)
        });
        found.clone()
    }

    fn read_host(&self, name: &str, problems: &mut Problems) -> Option<Host> {
        let dir = self.root.join("hosts").join(name);
        let shown = format!("hosts/{name}/host.toml");
        let name = problems.keep(Name::try_from(name.to_owned()).map_err(|_| {
            Problem::in_file(&shown, "this folder's name cannot be a host's", "use letters, digits, `-`, `_` and `.`")
        }))?;
        let text = problems.keep(text::read(&dir.join("host.toml"), &shown))?;
        let mut document = problems.keep(Document::parse(&shown, text))?;
        if let Some(defaults) = &self.defaults {
            document.inherit(defaults);
        }
        problems.0.extend(document.nul());
        let host = Host { name, dir, spec: document.read(problems)?, document: Arc::new(document) };
        validate::host(&host, problems);
        Some(host)
    }

    /// The hosts that names, globs and `@tag`s pick, or all of them. Mistakes go to `problems`.
    pub fn select(&self, selectors: &[String], problems: &mut Problems) -> Vec<Host> {
        let names = self.names();
        if names.is_empty() {
            problems.push(Problem::usage(
                "this fleet has no hosts",
                "run `honeyctl adopt NAME SSH`, or write hosts/NAME/host.toml",
            ));
            return Vec::new();
        }
        let globs: Vec<_> =
            selectors.iter().map(|text| globset::Glob::new(text).ok().map(|glob| glob.compile_matcher())).collect();
        let by_tag = selectors.iter().any(|selector| selector.starts_with('@'));
        let mut used = vec![false; selectors.len()];
        let mut hosts = Vec::new();
        for name in &names {
            let named = |at: usize| globs[at].as_ref().is_some_and(|glob| glob.is_match(name));
            if !(selectors.is_empty() || by_tag || (0..selectors.len()).any(named)) {
                continue;
            }
            let (host, mut mistakes) = self.host(name);
            // They count even if the host is not picked: one of them may have hidden its tag.
            problems.0.append(&mut mistakes.0);
            let mut picked = selectors.is_empty();
            for (at, selector) in selectors.iter().enumerate() {
                let tagged = |tag| host.as_ref().is_some_and(|host| host.spec.tags.iter().any(|has| &**has == tag));
                if named(at) || selector.strip_prefix('@').is_some_and(tagged) {
                    (used[at], picked) = (true, true);
                }
            }
            hosts.extend(host.filter(|_| picked));
        }
        for (selector, _) in selectors.iter().zip(used).filter(|(_, used)| !used) {
            let help = match nearest(selector, names.iter().map(String::as_str)) {
                Some(meant) => format!("did you mean `{meant}`?"),
                None => "give a folder's name under hosts/, a glob or an @tag".to_owned(),
            };
            problems.push(Problem::usage(format!("`{selector}` matches no host"), help));
        }
        hosts
    }

    pub fn hosts(&self, selectors: &[String]) -> Result<Vec<Host>, Problems> {
        let mut problems = Problems::default();
        let hosts = self.select(selectors, &mut problems);
        problems.or(hosts)
    }

    /// The host named, or the only one.
    pub fn one(&self, selector: Option<&String>) -> Result<Host, Problems> {
        let mut hosts = self.hosts(selector.map(std::slice::from_ref).unwrap_or_default())?;
        match hosts.pop() {
            Some(host) if hosts.is_empty() => Ok(host),
            _ => Err(Problem::usage("this works on one host", "name the host").into()),
        }
    }
}

impl Host {
    /// A host that no fleet describes. It has the usual settings, and no folder.
    pub fn by_address(ssh: Destination) -> Result<Self, Problems> {
        let mut document = Document::parse("", "ssh = 'localhost'".into())?;
        let mut problems = Problems::default();
        let Some(spec) = document.read::<Spec>(&mut problems) else { return Err(problems) };
        let place = ssh.rsplit(['@', '/']).next().and_then(|place| place.split(':').next()).unwrap_or_default();
        let name = Name::try_from(place.to_owned())
            .unwrap_or_else(|_| Name::unchecked(if place == "-" { "localhost" } else { "host" }));
        Ok(Self { name, dir: PathBuf::new(), spec: Spec { ssh, ..spec }, document: Arc::new(document) })
    }

    pub fn has_fleet(&self) -> bool {
        !self.dir.as_os_str().is_empty()
    }

    /// The arguments that pick this host in a command.
    pub fn selector(&self) -> String {
        match &*self.spec.ssh {
            _ if self.has_fleet() => format!(" {}", self.name),
            "-" => String::new(),
            ssh => format!(" --target-host {}", crate::quote::shell(ssh)),
        }
    }

    /// A problem at a value of host.toml, like `site.0.source`.
    pub fn problem(&self, path: &str, message: impl Into<String>, help: impl Into<String>) -> Problem {
        self.document.problem(path, message, help)
    }

    /// The path that host.toml has at `key`: within the home folder after `~/`, else from the host's folder.
    pub fn local(&self, key: &str, path: &str) -> Result<PathBuf, Problem> {
        disk::locate(&self.dir, path).map_err(|(message, help)| self.problem(key, format!("this {message}"), help))
    }

    pub fn identity_file(&self) -> PathBuf {
        self.dir.join(IDENTITY)
    }
}
