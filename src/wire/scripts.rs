//! The host-side scripts, embedded.

pub const LOGIN: &str = include_str!("login.sh");
pub const SESSION: &str =
    concat!(include_str!("../base/common.sh"), include_str!("transaction.sh"), include_str!("session.sh"));
pub const PROBE: &str = include_str!("probe.sh");
pub const INSPECT: &str = include_str!("inspect.sh");
pub const ADOPT: &str = include_str!("adopt.sh");
pub const CHECK: &str = include_str!("check.sh");
pub const BUILD: &str = include_str!("../parts/build.sh");
pub const AUDIO: &str = include_str!("../fleet/check/audio.sh");

/// Each deploy keeps its own copy, so it is undone by the code that began it, whichever honeyctl comes next.
pub const GUARD: [(&str, &str); 9] = [
    ("common.sh", crate::layout::COMMON_SCRIPT),
    ("guard.sh", include_str!("../engine/guard/guard.sh")),
    ("jobs.sh", include_str!("../engine/guard/jobs.sh")),
    ("undo.sh", include_str!("../engine/guard/undo.sh")),
    ("units.sh", include_str!("../engine/guard/units.sh")),
    ("system.sh", include_str!("../parts/system.sh")),
    ("build.sh", BUILD),
    ("files.sh", include_str!("../parts/sync.sh")),
    ("site.sh", include_str!("../parts/site.sh")),
];
