//! Trusting a certificate on first use, by the host's name.
//!
//! FreeRDP files certificates by name and port, and a tunnel's port varies, so its own store would take every
//! connection for the first. honeyctl lets it fill an empty store once, keeps the fingerprint from there, and from
//! then on passes that as the only one to accept.

use std::fs::Permissions;
use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use sha2::{Digest, Sha256};
use tempfile::TempDir;
use walkdir::WalkDir;

use crate::quote;

const UNSAFE_IN_A_NAME: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

pub struct Trust {
    /// Holds the certificate's SHA-256, as `openssl x509 -fingerprint -sha256` writes it.
    file: PathBuf,
    state: State,
}

enum State {
    Known(String),
    /// With the empty store.
    FirstUse(TempDir),
}

impl Trust {
    pub fn of(host_name: &str) -> anyhow::Result<Self> {
        let state_home = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
        let state_home = state_home.or_else(|| Some(std::env::home_dir()?.join(".local/state")));
        let folder =
            state_home.context("there is no home folder to remember certificates in; set HOME")?.join("honeyctl/rdp");
        std::fs::create_dir_all(&folder).with_context(|| format!("cannot create {}", folder.display()))?;
        let file = folder.join(format!("{}.sha256", utf8_percent_encode(host_name, UNSAFE_IN_A_NAME)));
        let state = match std::fs::read(&file) {
            Err(error) if error.kind() == ErrorKind::NotFound => State::FirstUse(TempDir::new()?),
            read => {
                let bytes = read.with_context(|| format!("cannot read {}", file.display()))?;
                let known = String::from_utf8_lossy(&bytes).trim().to_ascii_lowercase();
                ensure!(
                    is_fingerprint(&known),
                    "{} holds no fingerprint\nhelp: remove it, and connect again",
                    file.display()
                );
                State::Known(known)
            }
        };
        Ok(Self { file, state })
    }

    /// With `deny`, FreeRDP asks no question, which would hang. No authority vouches for a name under `.invalid`
    /// and the user's own store has none, so only the fingerprint can let a certificate in.
    pub fn flag(&self) -> String {
        match &self.state {
            State::Known(fingerprint) => format!("/cert:deny,name:honeyctl.invalid,fingerprint:sha256:{fingerprint}"),
            State::FirstUse(_) => "/cert:tofu,name:honeyctl.invalid".to_owned(),
        }
    }

    /// FreeRDP's XDG_CONFIG_HOME, on first use.
    pub fn empty_store(&self) -> Option<&Path> {
        match &self.state {
            State::Known(_) => None,
            State::FirstUse(store) => Some(store.path()),
        }
    }

    /// Keeps the certificate that FreeRDP has accepted by now, if any, and gives its fingerprint.
    pub fn remember(&self) -> anyhow::Result<Option<String>> {
        let files = self.empty_store().into_iter().flat_map(WalkDir::new).flatten();
        let mut texts =
            files.filter(|file| file.file_type().is_file()).flat_map(|file| std::fs::read_to_string(file.path()));
        let Some(fingerprint) = texts.find_map(|text| fingerprint_in(&text)) else { return Ok(None) };
        crate::disk::replace(&self.file, format!("{fingerprint}\n").as_bytes(), Some(Permissions::from_mode(0o600)))
            .with_context(|| format!("cannot write {}", self.file.display()))?;
        Ok(Some(fingerprint))
    }

    /// The command that makes the next connection a first one.
    pub fn forget(&self) -> String {
        quote::command(["rm", &self.file.to_string_lossy()])
    }
}

fn is_fingerprint(text: &str) -> bool {
    text.split(':').count() == 32
        && text.split(':').all(|pair| pair.len() == 2 && pair.bytes().all(|b| b.is_ascii_hexdigit()))
}

/// FreeRDP 3 stores the certificate as PEM; 2 stores a line with its fingerprint.
fn fingerprint_in(stored: &str) -> Option<String> {
    let Some((_, pem)) = stored.split_once("-----BEGIN CERTIFICATE-----") else {
        return stored.split_whitespace().find(|word| is_fingerprint(word)).map(str::to_ascii_lowercase);
    };
    let der = BASE64_STANDARD.decode(pem.split_once("-----END")?.0.split_whitespace().collect::<String>()).ok()?;
    Some(Sha256::digest(der).iter().map(|byte| format!("{byte:02x}")).collect::<Vec<_>>().join(":"))
}
