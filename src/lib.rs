//! The inside of the `honeyctl` command. It is a library for the sake of the tests, not a stable interface;
//! docs/architecture.md is the map.

pub mod checks;
pub mod cli;
pub mod desktop;
pub mod disk;
pub mod engine;
pub mod excludes;
pub mod exit;
pub mod fleet;
pub mod git;
pub mod host;
pub mod nix;
pub mod out;
pub mod plan;
pub mod problem;
pub mod progress;
pub mod prompt;
pub mod quote;
pub mod redirects;
pub mod render;
pub mod secrets;
pub mod ssh;
pub mod text;
pub mod tree;
