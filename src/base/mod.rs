//! What every stage uses: files, text, quoting, errors and the terminal. It knows nothing of any stage.

pub mod disk;
pub mod excludes;
pub mod exit;
pub mod git;
pub mod layout;
pub mod mask;
pub mod memo;
#[allow(clippy::wildcard_enum_match_arm, reason = "the enums are rnix's")]
pub mod nix;
pub mod out;
pub mod problem;
pub mod progress;
pub mod prompt;
pub mod quote;
pub mod text;
pub mod tree;
