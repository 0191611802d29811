//! The integration tests: they run the real binary against real programs.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod desktop;

mod lab;

mod redirects;

mod sidecar;
