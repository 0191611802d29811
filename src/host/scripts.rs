//! The host-side scripts of host/, embedded.

macro_rules! script {
    ($name:literal) => {
        include_str!(concat!("../../host/", $name))
    };
}

macro_rules! scripts {
    ($($name:literal),*) => {
        [$(($name, script!($name))),*]
    };
}

pub const LOGIN: &str = script!("login.sh");
pub const SESSION: &str = concat!(script!("common.sh"), script!("transaction.sh"), script!("session.sh"));
pub const PROBE: &str = script!("probe.sh");
pub const INSPECT: &str = script!("inspect.sh");
pub const ADOPT: &str = script!("adopt.sh");
pub const CHECK: &str = script!("check.sh");
pub const BUILD: &str = script!("build.sh");
pub const AUDIO: &str = script!("audio.sh");

/// Each deploy keeps its own copy, so it is undone by the code that began it, whichever honeyctl comes next.
pub const GUARD: [(&str, &str); 9] =
    scripts!("common.sh", "guard.sh", "jobs.sh", "undo.sh", "units.sh", "system.sh", "build.sh", "files.sh", "site.sh");

/// Installed beside each site's hook.
pub const HOOK: [(&str, &str); 5] = scripts!("common.sh", "publish.sh", "receive.sh", "split-map.sh", "markdown.rb");
