//! What a `[[check]]` can say. Each kind is a file here that gives its rules, and says in an [`Action`] what to do.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::num::{NonZeroU16, NonZeroU32};

use schemars::JsonSchema;
use serde::Deserialize;

use super::Host;
use super::names::{HostPath, Name, Unit};
use super::spec::Side;

/// Makes `Check` from a line for each kind: its key, which is also its file, and the type of that key's value.
macro_rules! kinds {
    ($($(#[$doc:meta])* $kind:ident: $value:ty,)* + $($options:tt)*) => {
        $(pub mod $kind;)*

        /// A smoke test. It has exactly one of the keys that name a kind, such as `http` or `command`.
        #[derive(Debug, Clone, Deserialize, JsonSchema)]
        #[serde(deny_unknown_fields)]
        pub struct Check {
            $($(#[$doc])* pub $kind: Option<$value>,)*
            $($options)*
        }

        /// Each kind, and the other keys that go with it.
        pub const KINDS: &[(&str, &[&str])] = &[$((stringify!($kind), $kind::KEYS)),*];

        impl Check {
            pub fn mistakes(&self, host: &Host) -> Vec<Mistake> {
                let found = [$(self.$kind.as_ref().map(|value| $kind::mistakes(value, self, host))),*];
                found.into_iter().flatten().flatten().collect()
            }

            /// None for an HTTP check.
            pub fn test(&self, setting: &Setting) -> Option<Test> {
                None$(.or_else(|| $kind::test(self.$kind.as_ref()?, self, setting).into()))*
            }
        }
    };
}

kinds! {
    /// A URL to ask this host for, whatever DNS says.
    http: String,
    /// A shell command that must succeed.
    command: String,
    /// A unit that must be active.
    unit: Unit,
    /// A port that must accept a connection.
    tcp: NonZeroU16,
    /// A line that must be heard; `{time}` becomes the host's time.
    audio: String,
    +
    /// The status to expect: 200, or 301 with `location`.
    pub status: Option<u16>,
    /// The Location to expect.
    pub location: Option<String>,
    /// Response headers, each with text that it must contain.
    pub headers: Option<BTreeMap<String, String>>,
    /// Text that the body must contain.
    pub body: Option<String>,
    /// The Accept header to send.
    pub accept: Option<String>,
    /// A piper voice (.onnx) on the host.
    pub voice: Option<HostPath>,
    /// Also speak the line every so many seconds, from a timer on the host.
    pub every: Option<NonZeroU32>,
    /// Who runs the command, or whose audio session speaks. By default the login user, or for audio the desktop's.
    pub user: Option<Name>,
    /// Where the check runs. A command runs on the host by default.
    pub from: Option<Side>,
    /// How often to try again after a failure.
    pub retries: Option<u32>,
    /// Seconds for all tries together.
    pub timeout: Option<NonZeroU32>,
}

/// A key, what is wrong with it, and the remedy.
pub type Mistake = (&'static str, &'static str, &'static str);

/// Those of the mistakes that have been made.
fn made<const N: usize>(mistakes: [(bool, Mistake); N]) -> Vec<Mistake> {
    mistakes.into_iter().filter_map(|(made, mistake)| made.then_some(mistake)).collect()
}

/// What a check may depend on, once honeyctl is logged in.
pub struct Setting<'a> {
    pub host: &'a Host,
    pub login: &'a str,
    /// Where a check over the network runs, unless it says so itself.
    pub side: Side,
    pub address: Option<IpAddr>,
    /// The interface of a link-local address, else 0.
    pub scope: u32,
}

#[derive(Debug, Clone)]
pub struct Test {
    /// These two complete the sentence "WHAT gave …, expected EXPECTED".
    pub what: String,
    pub expected: &'static str,
    /// A command that shows a failure again.
    pub repeat: String,
    pub action: Action,
    /// One try takes many seconds, so there are few.
    pub slow: bool,
}

#[derive(Debug, Clone)]
pub enum Action {
    /// Run a program on the host, as `user` or else as root. With `verdict`, its last line says all.
    OnHost { user: Option<String>, words: Vec<String>, verdict: bool },
    /// Run a shell command on the workstation, in the host's folder.
    Here(String),
    /// Connect to a port from the workstation.
    Connect(u16),
}

impl Action {
    fn on_host(user: Option<&str>, words: &[&str], verdict: bool) -> Self {
        Self::OnHost {
            user: user.map(str::to_owned),
            words: words.iter().map(|word| (*word).to_owned()).collect(),
            verdict,
        }
    }
}
