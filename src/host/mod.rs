//! Talking to a host as root: the session, what it reports, and the transaction that changes it.

pub mod configuration;
pub mod errors;
pub mod facts;
pub mod history;
pub mod scripts;
pub mod session;
mod sudo;
pub mod transaction;

pub use self::sudo::VARIABLE as SUDO_PASSWORD;

pub const STATE: &str = "/var/lib/honeyctl";
pub const SITES: &str = "/srv/honeyctl";
/// The format of what a host stores under `STATE` and `SITES`.
pub const FORMAT: u32 = 1;
