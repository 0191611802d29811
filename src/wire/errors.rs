//! The failures of a host that callers tell apart.

use super::session::Answer;

/// The connection is gone or silent. Whatever was asked may or may not have happened.
#[derive(Debug)]
pub struct Lost(pub String);

/// The login worked, and becoming root did not.
#[derive(Debug)]
pub struct NotRoot(pub String);

/// The guard ended the transaction by itself.
#[derive(Debug)]
pub struct Closed(pub String);

/// The host has not been heard from for so long that we have stopped trying.
#[derive(Debug)]
pub struct Gone(pub String);

/// A job ended in failure.
#[derive(Debug)]
pub struct JobFailed {
    pub job: String,
    pub answer: Answer,
}

macro_rules! error {
    ($type:ty, $field:tt) => {
        impl std::fmt::Display for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(&self.$field)
            }
        }
        impl std::error::Error for $type {}
    };
}
error!(Lost, 0);
error!(NotRoot, 0);
error!(Closed, 0);
error!(Gone, 0);
error!(JobFailed, job);
