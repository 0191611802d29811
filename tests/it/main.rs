//! The integration tests: they run the real binary against real programs.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::wildcard_enum_match_arm)]

mod cli;
mod desktop;
mod examples;
mod generate;
mod lab;
mod layers;
mod manual;
mod nixpkgs;
mod quoting;
mod redirects;
mod sidecar;

use std::fs;
use std::path::Path;

/// Writes a file, and the folders above it.
fn write_file(path: &Path, bytes: impl AsRef<[u8]>) {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, bytes).unwrap();
}

/// Debian keeps it off an ordinary user's PATH.
fn nginx_program() -> &'static str {
    if Path::new("/usr/sbin/nginx").exists() { "/usr/sbin/nginx" } else { "nginx" }
}
