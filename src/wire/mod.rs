//! Talking to a host as root: the session, what it reports, and the transaction that changes it.

pub mod configuration;
pub mod errors;
pub mod facts;
pub mod history;
pub mod scripts;
pub mod session;
pub mod ssh;
mod sudo;
pub mod transaction;

pub use self::sudo::VARIABLE as SUDO_PASSWORD;
pub use crate::layout::{FORMAT, SITES, STATE};
