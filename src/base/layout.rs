//! Where a host keeps what honeyctl put there, and the names of the parts that a deploy changes.

use std::fmt;

use serde::Serialize;

use crate::tree::digest;

pub const STATE: &str = "/var/lib/honeyctl";
pub const SITES: &str = "/srv/honeyctl";
/// The format of what a host stores under `STATE` and `SITES`. In 2 a synced folder has a manifest; a host of format 1
/// becomes one of format 2 with the first deploy that changes such a folder.
pub const FORMAT: u32 = 2;
/// The same places for the host's scripts, and the helpers that they share.
pub const COMMON_SCRIPT: &str = include_str!("common.sh");

/// Something that a deploy changes as a whole, and that an undo or a rollback puts back as a whole.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    Secrets,
    /// By its domain.
    Site(String),
    /// By a digest of its folder's path.
    Sync(String),
    System,
}

impl Part {
    pub fn site(domain: &str) -> Self {
        Self::Site(domain.to_owned())
    }

    pub fn sync(to: &str) -> Self {
        Self::Sync(format!("{:.12}", digest(to)))
    }

    /// From the name of its folder on a host.
    pub fn named(name: &str) -> Option<Self> {
        match name.split_once('-') {
            Some(("site", domain)) => Some(Self::site(domain)),
            Some(("sync", id)) => Some(Self::Sync(id.to_owned())),
            Some(_) => None,
            None => [Self::Secrets, Self::System].into_iter().find(|part| part.kind() == name),
        }
    }

    /// The name of its script, and the start of the names of that script's functions.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Secrets => "secrets",
            Self::Site(_) => "site",
            Self::Sync(_) => "sync",
            Self::System => "system",
        }
    }

    /// The folder that says how it was last deployed.
    pub fn live(&self) -> String {
        format!("{STATE}/live/{self}")
    }
}

impl fmt::Display for Part {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Secrets | Self::System => f.write_str(self.kind()),
            Self::Site(which) | Self::Sync(which) => write!(f, "{}-{which}", self.kind()),
        }
    }
}

impl Serialize for Part {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_names_that_hosts_store_read_back() {
        let parts = [Part::System, Part::Secrets, Part::site("a-b.example.org"), Part::sync("")];
        let names = parts.each_ref().map(Part::to_string);
        assert_eq!(names, ["system", "secrets", "site-a-b.example.org", "sync-e3b0c44298fc"]);
        assert_eq!(names.map(|name| Part::named(&name)), parts.map(Some));
    }
}
