//! The inside of the `honeyctl` command; docs/architecture.md is the map. The modules are listed along the way
//! through, and none imports one that stands below it here.

pub mod base;

// What a fleet holds beside its descriptions.
pub mod redirects;
pub mod secrets;

pub mod desktop;

pub mod fleet;

pub mod render;

pub mod wire;

pub mod parts;

pub mod plan;

pub mod checks;

pub mod engine;

pub mod cli;

pub use base::{disk, excludes, exit, git, layout, mask, nix, out, problem, progress, prompt, quote, text, tree};
#[doc(hidden)]
pub use wire::{self as host, ssh};
