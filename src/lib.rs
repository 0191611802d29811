//! The inside of the `honeyctl` command. It is a library for the sake of the tests, not a stable interface;
//! docs/architecture.md is the map.

pub mod cli;

pub mod desktop;

pub mod exit;
pub mod nix;
pub mod out;
pub mod problem;
pub mod quote;

pub mod redirects;

pub mod secrets;

pub mod text;
