//! The sidecar, and keeping it out of git.

mod checkout;
mod guard;
mod hook;
mod naming;
#[allow(clippy::wildcard_enum_match_arm, reason = "the enum is rnix's")]
mod parse;
mod scan;
mod source;

use std::collections::BTreeMap;
use std::fmt;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use secrecy::{ExposeSecret, SecretSlice};

use crate::problem::{Problem, Problems, nearest};
use crate::{quote, text};
use source::Source;

pub use guard::{guard, ignore, private_modules};
pub use hook::{Installed, PRE_COMMIT, install_pre_commit};
pub use naming::{is_ordinary, is_public_text, name};
pub use scan::scan_staged;

pub const SIDECAR: &str = "secrets.nix";
/// Why a flake gets no such module, and the remedy for any.
pub const NOT_FOR_FLAKES: &str = "is not shipped, as a flake would copy it into the Nix store";
pub const DECLARE_INSTEAD: &str = "declare each value as a [[secret]] instead";
pub const EXAMPLE: &str = include_str!("../../secrets.example.nix");

/// A value that cannot be printed or serialised by accident, and is wiped when dropped.
#[derive(Clone)]
pub struct Secret(SecretSlice<u8>);

impl Secret {
    pub fn expose(&self) -> &[u8] {
        self.0.expose_secret()
    }
}

impl From<Vec<u8>> for Secret {
    fn from(bytes: Vec<u8>) -> Self {
        Self(bytes.into())
    }
}

impl From<String> for Secret {
    fn from(text: String) -> Self {
        text.into_bytes().into()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(redacted)")
    }
}

/// A fleet's `secrets.nix`. Loading it reads no other file and runs no command.
#[derive(Debug, Default)]
pub struct Sidecar {
    root: PathBuf,
    /// Its file, unless another file of the user's has its name.
    name: Option<String>,
    exists: bool,
    entries: BTreeMap<Key, Entry>,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    /// `None` for a value that all hosts share.
    host: Option<String>,
    name: String,
}

#[derive(Debug)]
struct Entry {
    line: usize,
    source: Source,
    value: OnceLock<Result<Secret, Problem>>,
}

impl Sidecar {
    /// An absent file is an empty sidecar.
    pub fn load(fleet_root: &Path) -> Result<Self, Problems> {
        let root = fleet_root.canonicalize().unwrap_or_else(|_| fleet_root.to_owned());
        let Some(name) = name(&root) else { return Ok(Self::default()) };
        let path = root.join(&name);
        if path.symlink_metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound) {
            return Ok(Self { name: Some(name), ..Self::default() });
        }
        let renamed = |problems: Problems| {
            Problems(problems.0.into_iter().map(|problem| Problem { file: name.clone(), ..problem }).collect())
        };
        let entries = parse::entries(&text::read(&path, &name)?, &root).map_err(renamed)?;
        Ok(Self { root, name: Some(name), exists: true, entries })
    }

    pub fn exists(&self) -> bool {
        self.exists
    }

    fn shown(&self) -> &str {
        self.name.as_deref().unwrap_or(SIDECAR)
    }

    /// Keeps the values out of all output, as far as they can be had without running a command.
    pub fn mask_values(&self) {
        for (key, entry) in self.entries.iter().filter(|(_, entry)| !matches!(entry.source, Source::Command(_))) {
            if let Ok(value) = entry.source.fetch(&self.root, source::DEADLINE) {
                crate::mask::learn(&key.name, value.expose());
            }
        }
    }

    pub fn has(&self, host: &str, name: &str) -> bool {
        self.entry(host, name).is_some()
    }

    /// Blocks while a file is read or a command runs. That happens once an entry, be it in vain.
    pub fn reveal(&self, host: &str, name: &str) -> Result<Secret, Problem> {
        let entry = self.entry(host, name).ok_or_else(|| self.missing(host, name))?;
        let fetch = || {
            let value = entry.source.fetch(&self.root, source::DEADLINE);
            value.inspect(|value| crate::mask::learn(name, value.expose())).map_err(|failure| {
                Problem::at(self.shown(), entry.line, format!("secret `{name}`: {}", failure.what), failure.help)
            })
        };
        entry.value.get_or_init(fetch).clone()
    }

    /// What [`Self::reveal`] says of a secret that is not there.
    pub fn missing(&self, host: &str, name: &str) -> Problem {
        let visible = self.entries.keys().filter(|key| key.host.as_deref().is_none_or(|own| own == host));
        let plain = name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
            && name.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c));
        let line = format!("`{} = \"…\";`", if plain { name.to_owned() } else { quote::nix(name) });
        let help = match nearest(name, visible.map(|key| key.name.as_str())) {
            Some(other) => format!("add {line}, or did you mean `{other}`?"),
            None if self.exists => format!("add {line}; secrets.example.nix shows files and commands too"),
            None if self.name.is_none() => format!(
                "this {SIDECAR} is your own: write sidecar = \"private.nix\" in honeyctl.toml, have git ignore that file, and put {line} in it"
            ),
            None => format!("create {} beside honeyctl.toml, with {line} between `{{` and `}}`", self.shown()),
        };
        Problem::in_file(self.shown(), format!("{host} needs the secret `{name}`, which is missing"), help)
    }

    fn entry(&self, host: &str, name: &str) -> Option<&Entry> {
        let under =
            |host: Option<&str>| self.entries.get(&Key { host: host.map(str::to_owned), name: name.to_owned() });
        under(Some(host)).or_else(|| under(None))
    }

    pub fn files(&self) -> impl Iterator<Item = &Path> {
        self.entries.values().filter_map(|entry| match &entry.source {
            Source::File(path) => Some(path.as_path()),
            Source::Text(_) | Source::Command(_) => None,
        })
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.host {
            Some(host) => write!(f, "hosts.{host}.{}", self.name),
            None => f.write_str(&self.name),
        }
    }
}

/// Whether a path, given from the fleet's root, lies in a folder that goes to hosts as it is.
fn is_shipped(path: &Path) -> bool {
    path.starts_with("modules") || path.starts_with("hosts") && path.iter().nth(2).is_some_and(|part| part == "nixos")
}

/// Whether a shipped file is a NixOS module that bears the sidecar's name.
pub fn is_secret_module(path: &str) -> bool {
    path.rsplit('/').next() == Some(SIDECAR)
}
