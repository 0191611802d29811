//! Sets of files: those to be shipped, and listings of those on a host, in a form that can be compared.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};

pub fn digest(bytes: impl AsRef<[u8]>) -> String {
    hex(&Sha256::digest(bytes))
}

fn hex(bytes: &[u8]) -> String {
    bytes
        .iter()
        .flat_map(|byte| [byte >> 4, byte & 15])
        .filter_map(|digit| char::from_digit(digit.into(), 16))
        .collect()
}

pub fn digest_file(path: &Path) -> io::Result<String> {
    let (mut file, mut hasher, mut buffer) = (std::fs::File::open(path)?, Sha256::new(), vec![0; 1 << 16]);
    loop {
        match io::Read::read(&mut file, &mut buffer)? {
            0 => return Ok(hex(&hasher.finalize())),
            read => hasher.update(&buffer[..read]),
        }
    }
}

#[derive(Debug, Clone)]
pub enum File {
    Bytes(Cow<'static, [u8]>, u32),
    /// Left on disk until it is shipped, as it may be large.
    Disk(PathBuf, u32),
    Link(String),
}

impl File {
    pub fn text(text: impl Into<Vec<u8>>) -> Self {
        Self::Bytes(text.into().into(), 0o644)
    }

    pub fn built_in(text: &'static str) -> Self {
        Self::Bytes(text.as_bytes().into(), 0o644)
    }

    pub fn bytes(&self) -> io::Result<Cow<'_, [u8]>> {
        match self {
            Self::Bytes(bytes, _) => Ok(Cow::Borrowed(bytes)),
            Self::Disk(path, _) => std::fs::read(path).map(Cow::Owned),
            Self::Link(target) => Ok(target.as_bytes().into()),
        }
    }
}

/// The mode that a file is shipped with: its own, less what depends on the user's umask or is unsafe.
pub fn shipped_mode(metadata: &std::fs::Metadata) -> u32 {
    metadata.permissions().mode() & 0o755 | 0o600
}

/// Files by their relative paths.
#[derive(Debug, Clone, Default)]
pub struct Tree(pub BTreeMap<String, File>);

impl Tree {
    pub fn add(&mut self, path: impl Into<String>, file: File) {
        self.0.insert(path.into(), file);
    }

    pub fn graft(&mut self, under: &str, other: &Tree) {
        self.0.extend(other.0.iter().map(|(path, file)| (format!("{under}/{path}"), file.clone())));
    }

    pub fn listing(&self) -> io::Result<Listing> {
        self.listing_by(digest_file)
    }

    /// The same, where `digest_file` gives the digest of each file on disk.
    pub fn listing_by(&self, mut digest_file: impl FnMut(&Path) -> io::Result<String>) -> io::Result<Listing> {
        let mut entry = |file: &File| -> io::Result<Entry> {
            Ok(match file {
                File::Bytes(bytes, mode) => Entry::File { digest: digest(bytes), mode: *mode },
                File::Disk(path, mode) => {
                    let named = |error: io::Error| io::Error::other(format!("{}: {error}", path.display()));
                    Entry::File { digest: digest_file(path).map_err(named)?, mode: *mode }
                }
                File::Link(target) => Entry::Link(target.clone()),
            })
        };
        self.0.iter().map(|(path, file)| Ok((path.clone(), entry(file)?))).collect::<io::Result<_>>().map(Listing)
    }

    pub fn write(&self, dir: &Path) -> io::Result<()> {
        for (path, file) in &self.0 {
            let path = dir.join(path);
            std::fs::create_dir_all(path.parent().unwrap_or(dir))?;
            let _ = std::fs::remove_file(&path);
            let mode = match file {
                File::Bytes(bytes, mode) => {
                    let mut options = std::fs::OpenOptions::new();
                    std::os::unix::fs::OpenOptionsExt::mode(options.write(true).create_new(true), *mode);
                    io::Write::write_all(&mut options.open(&path)?, bytes).map(|()| mode)?
                }
                File::Disk(from, mode) => std::fs::copy(from, &path).map(|_| mode)?,
                File::Link(target) => {
                    std::os::unix::fs::symlink(target, &path)?;
                    continue;
                }
            };
            std::fs::set_permissions(&path, PermissionsExt::from_mode(*mode))?;
        }
        Ok(())
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Entry {
    File { digest: String, mode: u32 },
    Link(String),
}

impl Entry {
    pub fn digest(&self) -> &str {
        match self {
            Self::File { digest, .. } => digest,
            Self::Link(target) => target,
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Listing(pub BTreeMap<String, Entry>);

impl Listing {
    /// Reads what `list_files` in common.sh prints. Gives each file's `owner:group` too.
    pub fn parse(bytes: &[u8]) -> (Self, BTreeMap<String, String>) {
        let text = String::from_utf8_lossy(bytes);
        let (mut listing, mut owners, mut modes) = (Vec::new(), BTreeMap::new(), HashMap::new());
        let mut records = text.split('\0');
        while let Some(record) = records.next() {
            if let Some(path) = record.strip_prefix('L') {
                listing.push((path.to_owned(), Entry::Link(records.next().unwrap_or_default().to_owned())));
            } else if let Some([mode, owner, group, path]) =
                record.strip_prefix('M').map(|rest| rest.splitn(4, ' ').collect::<Vec<_>>()).as_deref()
            {
                modes.insert(*path, u32::from_str_radix(mode, 8).unwrap_or(0));
                owners.extend((*owner != "-").then(|| ((*path).to_owned(), format!("{owner}:{group}"))));
            } else if let Some((digest, path)) = record.split_once("  ") {
                let mode = modes.get(path).copied().unwrap_or(0);
                listing.push((path.to_owned(), Entry::File { digest: digest.to_owned(), mode }));
            }
        }
        (Self(listing.into_iter().collect()), owners)
    }

    /// The part below `dir`, with paths from there.
    pub fn under(&self, dir: &str) -> Self {
        Self(self.within(dir).map(|(path, entry)| (path.to_owned(), entry.clone())).collect())
    }

    pub fn within(&self, dir: &str) -> impl Iterator<Item = (&str, &Entry)> {
        let dir = format!("{dir}/");
        self.0.range(dir.clone()..).map_while(move |(path, entry)| Some((path.strip_prefix(&dir)?, entry)))
    }

    pub fn only(mut self, keep: impl Fn(&str) -> bool) -> Self {
        self.0.retain(|path, _| keep(path));
        self
    }

    /// Hosts record this digest, so its recipe is part of their stored format.
    pub fn digest(&self) -> String {
        let line = |(path, entry): (&String, &Entry)| match entry {
            Entry::File { digest, mode } => format!("{path}\0{mode:o} {digest}\0"),
            Entry::Link(target) => format!("{path}\0link {target}\0"),
        };
        digest(self.0.iter().map(line).collect::<String>())
    }

    /// The paths that are new, changed or gone in `wanted`.
    pub fn differences(&self, wanted: &Self) -> Vec<String> {
        let changed = wanted.0.iter().filter(|(path, entry)| self.0.get(*path) != Some(entry));
        changed
            .chain(self.0.iter().filter(|(path, _)| !wanted.0.contains_key(*path)))
            .map(|(path, _)| path.clone())
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_digest_that_hosts_record_stays_the_same() {
        let mut tree = Tree::default();
        tree.add("a", File::text(""));
        tree.add("b", File::Link("a".into()));
        assert_eq!(tree.listing().unwrap().digest(), digest(format!("a\x00644 {}\0b\0link a\0", digest(""))));
        assert!(digest("").starts_with("e3b0c44298fc1c14"));
    }
}
