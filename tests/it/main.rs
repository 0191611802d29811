//! The integration tests: they run the real binary against real programs.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod cli;
mod desktop;
mod quoting;

mod examples;

mod generate;

mod lab;

mod nixpkgs;

mod redirects;

mod sidecar;
