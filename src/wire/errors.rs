//! The failures of a host that callers tell apart.

use super::answer::Answer;
use super::calls::{Errand, Job};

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
    pub job: Job,
    pub answer: Answer,
}

/// The same on a builder.
#[derive(Debug)]
pub struct ErrandFailed {
    pub errand: Errand,
    pub answer: Answer,
}

macro_rules! error {
    ($type:ty, |$this:ident| $text:expr) => {
        impl std::fmt::Display for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                let $this = self;
                f.write_str($text)
            }
        }
        impl std::error::Error for $type {}
    };
}
error!(Lost, |this| &this.0);
error!(NotRoot, |this| &this.0);
error!(Closed, |this| &this.0);
error!(Gone, |this| &this.0);
error!(JobFailed, |this| this.job.name());
error!(ErrandFailed, |this| this.errand.name());
