//! What a host says of booting a system.

use anyhow::Result;

use super::calls::Request;
use super::session::Session;
use crate::text::listed;

pub struct Booting {
    /// The boot loader that will boot the system exactly once, or why that cannot be promised.
    pub once: Result<String, String>,
    /// Why a live switch is not enough, if it is not.
    pub needed: Option<String>,
}

impl Booting {
    pub async fn of(session: &mut Session, system: &str) -> Result<Self> {
        let answer = session.ask(Request::Loader { system: system.into() }).await?;
        let here = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        let once = match (answer.get("doubt"), answer.get("loader")) {
            (Some(doubt), _) => Err(doubt),
            _ if answer.get("boot") == Some(here.trim()) => Err("honeyctl runs on it, and could not confirm"),
            (None, loader) => loader.ok_or("it did not name its boot loader"),
        };
        let differs: Vec<_> = answer.all("stale").collect();
        let differs = (!differs.is_empty()).then(|| format!("{} changed since the last boot", listed(&differs)));
        Ok(Self {
            once: once.map(str::to_owned).map_err(str::to_owned),
            needed: differs.or(answer.get("inhibited").map(|_| "NixOS refuses a live switch".into())),
        })
    }
}
