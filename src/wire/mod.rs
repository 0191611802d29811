//! Talking to a host as root: the session, the calls and their answers, and the transaction that changes it.

pub mod answer;
pub mod calls;
pub mod configuration;
mod elevate;
pub mod errors;
pub mod facts;
pub mod history;
pub mod loader;
pub mod retry;
pub mod session;
mod shell;
pub mod ssh;
mod sudo;
pub mod transaction;
pub mod units;
mod upload;

pub use self::ssh::LOCAL;
pub use self::sudo::{VARIABLE as SUDO_PASSWORD, without_passwords};
pub use crate::layout::{FORMAT, SITES, STATE};
