//! Tests on lab hosts.

mod audio;
mod deploy;
mod desktop;
mod faults;
mod guard;
pub mod harness;
mod history;
mod publish;
mod secrets;
mod ssh;
mod stand_in;
mod sync;
pub mod world;
