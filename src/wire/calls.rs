//! All that honeyctl asks of other machines. Each call is a bash function, and each field one of its arguments.
//! A test holds the names and their order against the first line of that function.

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::layout::Part;
use crate::quote;
use crate::secrets::Secret;

/// A value as arguments. One that gives several must be a call's last field.
trait Words {
    fn push_to(&self, words: &mut Vec<String>);
}

macro_rules! one_word {
    ($($type:ty: |$value:ident| $word:expr,)*) => {$(
        impl Words for $type {
            fn push_to(&self, words: &mut Vec<String>) {
                let $value = self;
                words.push($word);
            }
        }
    )*};
}

one_word! {
    String: |text| text.clone(),
    u32: |number| number.to_string(),
    u64: |number| number.to_string(),
    usize: |number| number.to_string(),
    bool: |flag| if *flag { "yes" } else { "" }.into(),
    Option<String>: |text| text.clone().unwrap_or_default(),
    Part: |part| part.to_string(),
    Secret: |secret| BASE64_STANDARD.encode(secret.expose()),
    Job: |job| job.line(),
}

impl<A: Words, B: Words> Words for (A, B) {
    fn push_to(&self, words: &mut Vec<String>) {
        self.0.push_to(words);
        self.1.push_to(words);
    }
}

/// A part that the probe would not find by itself.
#[derive(Debug, Clone)]
pub enum Probed {
    Site { domain: String, repo: String },
    Sync { to: String, excluded: Vec<String> },
}

/// Three words each.
impl Words for Probed {
    fn push_to(&self, words: &mut Vec<String>) {
        words.extend(match self {
            Self::Site { domain, repo } => [Part::site(domain).to_string(), repo.clone(), String::new()],
            Self::Sync { to, excluded } => [Part::sync(to).to_string(), to.clone(), excluded.join("\n")],
        });
    }
}

impl<T: Words> Words for Vec<T> {
    fn push_to(&self, words: &mut Vec<String>) {
        self.iter().for_each(|item| item.push_to(words));
    }
}

macro_rules! calls {
    ($(#[$doc:meta])* $name:ident, $prefix:literal:
     $($(#[$says:meta])* $function:ident => $variant:ident $({ $($field:ident: $type:ty),* })?,)*) => {
        $(#[$doc])*
        #[derive(Debug, Clone)]
        pub enum $name {
            $($(#[$says])* $variant $({ $($field: $type),* })?,)*
        }

        impl $name {
            pub const PREFIX: &str = $prefix;
            /// Each function, and the names of its arguments.
            pub const SIGNATURES: &[(&str, &[&str])] = &[$((stringify!($function), &[$($(stringify!($field)),*)?])),*];

            pub fn name(&self) -> &'static str {
                match self {
                    $(Self::$variant { .. } => stringify!($function),)*
                }
            }

            /// The call, for bash. It may hold secrets.
            pub fn line(&self) -> String {
                let mut words = vec![format!("{}{}", $prefix, self.name())];
                match self {
                    $(Self::$variant $({ $($field),* })? => { $($($field.push_to(&mut words);)*)? })*
                }
                quote::command(words)
            }
        }
    };
}

calls! {
    /// Work for the guard of an open deploy. It runs to its end whatever becomes of the connection.
    Job, "job_":
    /// Takes the upload.
    stage => Stage,
    secrets => Secrets { record: String, restart: String, values: Vec<(String, Secret)> },
    /// `flake` is the folder whose lock is the fleet's. The answer says whether the system holds one of `marks`.
    build => Build { flake: String, reference: String, attribute: String, upgrade: bool, marks: String, flags: Vec<String> },
    substitute => Substitute { user: String, closure: Vec<String> },
    import => Import { system: String, digest: Option<String>, flake: String, lock: String, paths: Vec<String> },
    preview => Preview,
    /// Fails unless the host's own configuration builds the system that runs.
    compare => Compare { attribute: String, flags: Vec<String> },
    recall => Recall { part: Part, deploys: Vec<u32> },
    recall_release => RecallRelease { domain: String, release: u32 },
    keep => Keep { paths: Vec<String> },
    /// Records what is live, and puts files in place. `limit` bounds each step of an undo.
    arm => Arm { limit: u32, ignored: Vec<String> },
    return_to => ReturnTo { domain: String, release: u32 },
    /// Fails if the staged system is for a host of another name, or lacks the generated module of this digest.
    fits => Fits { hostname: bool, module: Option<String> },
    /// Has the staged system run as this specialisation.
    specialise => Specialise { name: String },
    activate => Activate,
    /// Stages the boot default.
    pending => Pending,
    /// Writes a boot entry for the staged system, which reboots after `deadline` seconds.
    enlist => Enlist { loader: String, deadline: u32 },
    /// Boots that entry, and ends once the system has started.
    boot => Boot { deadline: u32 },
    /// Removes old generations and garbage.
    collect => Collect { dry_run: bool },
    restart => Restart,
    /// The branch may leave the `dropped` commits, each of which gets a ref.
    publish => Publish { domain: String, commit: Option<String>, force: bool, dropped: Vec<String> },
    reload => Reload,
    /// Reports on systemd's units.
    units => Units,
    /// Fails, with the journal of each of these units under what became of it.
    blame => Blame { faults: Vec<(String, String)> },
    /// `record` says what the system was built from.
    confirm => Confirm { name: String, record: String },
    /// A plain switch, these jobs and the confirmation, with no way back and no need of the workstation.
    unguarded => Unguarded { name: String, record: String, jobs: Vec<Job> },
}

calls! {
    /// A question to the root shell. It ends with the connection.
    Request, "ask_":
    machine => Machine,
    probe => Probe { parts: Vec<Probed> },
    /// What is at these paths, and with `everything` in the whole folder.
    look => Look { to: String, everything: bool, paths: Vec<String> },
    /// The files that nginx serves under the names of a site that is not honeyctl's yet.
    served => Served { domain: String, aliases: Vec<String> },
    /// The live redirect map of a site.
    map => Map { domain: String },
    kept => Kept { clear: Vec<u32> },
    begin => Begin {
        id: u32, format: u32, lease: u32, trial_lease: u32, holder: String, entry: String, scripts: Vec<(String, String)>
    },
    run_job => RunJob { id: u32, number: u32, skip: usize, limit: u32, job: String },
    abort => Abort { id: u32, skip: usize, reason: String },
    seed => Seed { id: u32, from: String, to: String },
    /// `piece` is the part of a tar archive that begins at byte `at`, in base64.
    receive => Receive { id: u32, at: u64, piece: String },
    unpack => Unpack { id: u32 },
    recover => Recover,
    files => Files { paths: Vec<String> },
    start_of => StartOf { path: String, bytes: usize },
    history => History,
    log => Log { id: u32 },
    pages => Pages { folder: String, releases: Vec<String> },
    not_found => NotFound { domain: String },
    health => Health,
    loader => Loader { system: String },
    reboot => Reboot,
    booted => Booted,
    configuration => Configuration,
    tree => Tree { path: String, kilobytes: usize },
    fetch => Fetch { seconds: u64, config: String },
    check => Check { user: Option<String>, seconds: u64, words: Vec<String> },
}

calls! {
    /// Work for a builder, as an ordinary user.
    Errand, "errand_":
    version => Version,
    nixpkgs => Nixpkgs,
    stage => Stage { name: String },
    /// Prints the derivation of a system, and builds nothing.
    evaluate => Evaluate { reference: String, attribute: String, flags: Vec<String> },
    /// Copies a derivation to another machine's store.
    send => Send { derivation: String, store: String, port: Option<String> },
    build => Build {
        stage: String, folder: String, reference: String, attribute: String, platform: String, upgrade: bool, marks: String,
        flags: Vec<String>
    },
    pack => Pack { stage: String, paths: Vec<String> },
}

impl Job {
    /// Whether build_timeout bounds it, and not step_timeout.
    pub fn builds(&self) -> bool {
        matches!(
            self,
            Self::Build { .. }
                | Self::Collect { .. }
                | Self::Compare { .. }
                | Self::Substitute { .. }
                | Self::Publish { .. }
                | Self::Unguarded { .. }
        )
    }
}

/// What a session's shell knows from its start.
pub const SESSION: &str =
    concat!(include_str!("../base/common.sh"), include_str!("transaction.sh"), include_str!("session.sh"));
/// Each is sent along with a request for one of its functions.
pub const ON_DEMAND: [&str; 6] = [
    include_str!("loader.sh"),
    concat!(include_str!("probe.sh"), include_str!("probe/site.sh"), include_str!("probe/sync.sh")),
    include_str!("inspect.sh"),
    include_str!("adopt.sh"),
    include_str!("check.sh"),
    include_str!("upload.sh"),
];

impl Request {
    pub(super) fn text(&self) -> String {
        let definition = format!("\n{}{}() {{", Self::PREFIX, self.name());
        let script = ON_DEMAND.into_iter().find(|script| script.contains(&definition)).unwrap_or_default();
        format!("{script}\n{}", self.line())
    }
}
