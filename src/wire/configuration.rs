//! Reading the NixOS configuration of a host that honeyctl does not manage yet, wherever its links lead.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use super::answer::{Answer, decode};
use super::calls::Request;
use super::session::Session;
use crate::nix;
use crate::tree::{File, Tree};

const MOST_MEGABYTES: usize = 100;
const BY_HAND: &str =
    "write hosts/NAME/host.toml, put the configuration in hosts/NAME/nixos/ yourself, and deploy with --replace config";

pub struct Configuration {
    /// It has a configuration.nix or a flake.nix at its top.
    pub tree: Tree,
    /// Where that top is on the host.
    pub top: PathBuf,
    pub is_flake: bool,
    /// For a flake in a git repository: the files that git tracks, which are all that Nix sees.
    pub tracked: Option<BTreeSet<String>>,
    pub hostname: String,
    pub virtual_hosts: Vec<String>,
}

type Files = BTreeMap<PathBuf, File>;

impl Configuration {
    pub async fn read(session: &mut Session) -> Result<Self> {
        let found = session.ask(Request::Configuration).await?;
        if found.get("pinned").is_some() {
            bail!("the host is built from a system.nix, and honeyctl builds channels and flakes\nhelp: {BY_HAND}");
        } else if found.get("stale").is_some() {
            bail!(
                "the host's system was built from a flake that is not in /etc/nixos\nhelp: link /etc/nixos/flake.nix to it; or {BY_HAND}"
            );
        }
        let Some(entry) = found.get("entry").map(Path::new) else {
            bail!("the host's /etc/nixos has no configuration.nix or flake.nix\nhelp: {BY_HAND}")
        };
        let (is_flake, folder) = (found.get("flake").is_some(), entry.parent().unwrap_or(entry));
        // A file that lies directly in a home folder does not bring that folder along.
        let start = if found.get("crowded").is_some() { entry } else { folder };
        let mut files = fetch(session, start).await?;
        if !is_flake {
            follow(session, entry, start, &mut files).await?;
        } else if start != folder {
            bail!("the host's flake is all of {}\nhelp: give it a folder of its own; or {BY_HAND}", folder.display());
        }

        let top = folder.ancestors().find(|top| files.keys().all(|path| path.starts_with(top))).unwrap_or(folder);
        let within = |path: &Path| path.strip_prefix(top).unwrap_or(path).to_string_lossy().into_owned();
        let mut tree = Tree(files.into_iter().map(|(path, file)| (within(&path), file)).collect());
        let (start, expected) = (within(entry), if is_flake { "flake.nix" } else { "configuration.nix" });
        let is_plain = start.chars().all(|c| c.is_ascii_alphanumeric() || "._-+/".contains(c));
        let can_import = is_plain && !is_flake && !tree.0.contains_key(expected);
        if !tree.0.contains_key(&start) || start != expected && !can_import {
            bail!(
                "the host's configuration starts at {}, which cannot become a {expected}\nhelp: {BY_HAND}",
                entry.display()
            );
        } else if start != expected {
            tree.add(
                expected,
                File::text(format!("# The host started from this file.\n{{ imports = [ ./{start} ]; }}\n")),
            );
        }
        Ok(Self {
            tree,
            top: top.to_owned(),
            is_flake,
            tracked: is_flake.then(|| tracked(&found, top)).flatten(),
            hostname: found.get("hostname").unwrap_or_default().to_owned(),
            virtual_hosts: found.all("vhost").filter(|name| name.contains('.')).map(str::to_owned).collect(),
        })
    }
}

/// Adds what relative paths lead to outside the folder: a host in a repository of several shares files with them.
async fn follow(session: &mut Session, entry: &Path, start: &Path, files: &mut Files) -> Result<()> {
    let (mut queue, mut seen) = (vec![entry.to_owned()], BTreeSet::new());
    let mut fetched = vec![start.to_owned()];
    while let Some(file) = queue.pop() {
        let Some(File::Bytes(bytes, _)) = files.get(&file).filter(|_| seen.insert(file.clone())) else { continue };
        let paths = nix::outline(&String::from_utf8_lossy(bytes), "").unwrap_or_default().paths;
        for target in paths.iter().filter_map(|(_, path)| nix::resolve(&file, path)) {
            if !entry.starts_with(&target) && !fetched.iter().any(|has| target.starts_with(has)) {
                files.extend(fetch(session, &target).await?);
                fetched.push(target.clone());
            }
            let is_nix = target.extension().is_some_and(|extension| extension == "nix");
            queue.push(if is_nix { target } else { target.join("default.nix") });
        }
    }
    Ok(())
}

async fn fetch(session: &mut Session, path: &Path) -> Result<Files> {
    let path = path.to_string_lossy();
    let answer = session.ask(Request::Tree { path: path.to_string(), kilobytes: MOST_MEGABYTES << 10 }).await?;
    if answer.get("large").is_some() {
        bail!("{path} holds more than {MOST_MEGABYTES} MB\nhelp: move out what is not configuration; or {BY_HAND}");
    }
    answer.all("file").map(file).collect()
}

/// From `MODE PATH BYTES`.
fn file(fact: &str) -> Result<(PathBuf, File)> {
    let [mode, path, bytes] = fact.splitn(3, ' ').collect::<Vec<_>>()[..] else {
        bail!("the host's answer is cut short")
    };
    let path =
        String::from_utf8(decode(path)).context("a file's name in the configuration is not UTF-8\nhelp: rename it")?;
    let is_odd = |part: &str| ["", ".", ".."].contains(&part) || part.eq_ignore_ascii_case(".git");
    if path.strip_prefix('/').is_none_or(|rest| rest.split('/').any(is_odd)) {
        bail!("the host names a file that cannot be taken in: {path}");
    }
    let mode = if crate::secrets::is_secret_module(&path) { 0 } else { u32::from_str_radix(mode, 8).unwrap_or(0) };
    Ok((path.into(), File::Bytes(decode(bytes).into(), mode & 0o755 | 0o600)))
}

fn tracked(found: &Answer, top: &Path) -> Option<BTreeSet<String>> {
    let repository = Path::new(found.get("repository")?);
    let copy = tempfile::NamedTempFile::new().ok()?;
    std::fs::write(copy.path(), found.bytes("index")).ok()?;
    let index = git2::Index::open(copy.path()).ok()?;
    let paths = index.iter().map(|entry| repository.join(&*String::from_utf8_lossy(&entry.path)));
    let names: BTreeSet<String> =
        paths.filter_map(|path| Some(path.strip_prefix(top).ok()?.to_str()?.to_owned())).collect();
    names.contains("flake.nix").then_some(names)
}
