//! Tests on lab hosts.

mod audio;
mod desktop;
pub mod harness;
mod stand_in;
