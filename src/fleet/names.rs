//! Names and paths from `host.toml`, each checked once where it is read.

use std::fmt;
use std::ops::Deref;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

macro_rules! checked {
    ($(#[$doc:meta])* $name:ident, $what:literal, $remedy:literal, $valid:expr) => {
        $(#[$doc])*
        #[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema)]
        #[serde(try_from = "String")]
        pub struct $name(String);

        impl TryFrom<String> for $name {
            type Error = String;
            fn try_from(text: String) -> Result<Self, String> {
                let valid: fn(&str) -> bool = $valid;
                if valid(&text) { Ok(Self(text)) } else { Err(format!("{text:?} is not {}\n{}", $what, $remedy)) }
            }
        }

        impl $name {
            /// For a word of honeyctl's own.
            #[allow(dead_code)]
            pub(crate) fn unchecked(word: &'static str) -> Self {
                Self(word.into())
            }
        }

        impl Deref for $name {
            type Target = str;
            fn deref(&self) -> &str {
                &self.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }
    };
}

fn word(text: &str, extra: &str) -> bool {
    text.len() <= 200
        && text.starts_with(|c: char| c.is_ascii_alphanumeric() || c == '_')
        && text.chars().all(|c| c.is_ascii_alphanumeric() || extra.contains(c))
}

checked!(
    /// The name of a host, secret, user, group or tag.
    Name,
    "a name",
    "use letters, digits, and `-`, `_` or `.` after the first",
    |text| word(text, "-_.")
);

checked!(
    /// A domain name in lower case.
    Domain,
    "a domain name",
    "write it in lower case with no scheme, port or path, like \"example.org\"; an international name in its xn-- form",
    |text| text.len() <= 200 && text.split('.').all(|label| word(label, "-") && label == label.to_lowercase())
);

checked!(
    /// What `ssh` takes as its destination.
    Destination,
    "an SSH destination",
    "write \"user@host\", \"ssh://user@host:port\" or an alias from ~/.ssh/config; options belong in that file",
    |text| {
        let host_and_port = !text.starts_with("ssh://") && text.matches(':').count() == 1 || text.contains("]:") && !text.starts_with("ssh://");
        !text.is_empty() && !text.starts_with('-') && !host_and_port && !text.contains(|c: char| c.is_whitespace() || c.is_control())
    }
);

checked!(
    /// An absolute path on the host.
    HostPath,
    "a plain absolute path",
    "write it from the root with letters, digits and `-_.@+`, with no `..`, `~` or trailing slash, like \"/srv/stream\"",
    |text| text.strip_prefix('/').is_some_and(|rest| {
        rest.split('/').all(|part| !["", ".", ".."].contains(&part) && part.chars().all(|c| c.is_ascii_alphanumeric() || "-_.@+".contains(c)))
    })
);

checked!(
    /// A systemd unit, or `USER:UNIT` for one of a user's own.
    Unit,
    "a unit",
    "write its whole name, like \"stream.service\", or \"ops:player.service\" for a user unit of ops",
    |text| text.splitn(2, ':').all(|part| word(part, "-_.@"))
        && [".service", ".timer", ".socket", ".target", ".path", ".mount"].iter().any(|kind| text.ends_with(kind))
);

checked!(
    /// A git branch.
    Branch,
    "a branch name",
    "write it like \"main\"",
    |text| git2::Reference::is_valid_name(&format!("refs/heads/{text}")) && !text.starts_with('-')
);

checked!(
    /// File permissions in octal, with none for others.
    Mode,
    "a mode for a secret",
    "write it in octal with nothing for others, like \"0400\" or \"0440\"",
    |text| matches!(text.len(), 3 | 4) && u32::from_str_radix(text, 8).is_ok_and(|mode| mode & !0o770 == 0) && word(text, "")
);

checked!(
    /// A system in the Nix store.
    StorePath,
    "a store path",
    "the host gave an answer that honeyctl cannot use",
    |text| text.strip_prefix("/nix/store/").is_some_and(|name| word(name, "-_.+=?"))
);

impl Destination {
    /// ssh takes brackets around an IPv6 address only in a URL.
    pub fn for_ssh(&self) -> String {
        if self.starts_with("ssh://") { self.0.clone() } else { self.replace(['[', ']'], "") }
    }

    /// What git calls the repository at `path` there.
    pub fn git_url(&self, path: &str) -> String {
        let plain = self.for_ssh();
        let (user, host) = plain.split_at(plain.rfind('@').map_or(0, |at| at + 1));
        match () {
            () if plain.starts_with("ssh://") => format!("{}{path}", plain.trim_end_matches('/')),
            () if host.contains(':') => format!("ssh://{user}[{host}]{path}"),
            () => format!("ssh://{plain}{path}"),
        }
    }
}

impl HostPath {
    /// Whether one of the two is, or lies within, the other.
    pub fn overlaps(&self, other: &str) -> bool {
        let (a, b) = (std::path::Path::new(&self.0), std::path::Path::new(other));
        a.starts_with(b) || b.starts_with(a)
    }
}

impl Mode {
    pub fn bits(&self) -> u32 {
        u32::from_str_radix(self, 8).unwrap_or(0o400)
    }
}
