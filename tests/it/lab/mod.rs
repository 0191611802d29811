//! Tests on lab hosts.

mod audio;
mod deploy;
mod desktop;
mod faults;
mod guard;
pub mod harness;
mod history;
mod ssh;
mod stand_in;
pub mod world;
