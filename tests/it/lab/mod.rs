//! Tests on lab hosts.

mod adopt;
mod audio;
mod builders;
mod commits;
mod deploy;
mod desktop;
mod doctor;
mod drop_in;
mod faults;
mod flakes;
mod fleets;
mod guard;
pub mod harness;
mod history;
mod owners;
mod plan;
mod publish;
mod reboot;
mod released;
mod secrets;
mod ssh;
mod stand_in;
mod sync;
pub mod terminal;
mod undo;
mod verdict;
mod world;
