//! The exit statuses. Over several hosts the highest wins.

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Exit {
    Done = 0,
    /// Failed, and nothing live was changed.
    Failed = 1,
    BadInput = 2,
    /// Failed and rolled back, which was verified.
    RolledBack = 3,
    /// The host needs a person, or its state is unknown.
    NeedsPerson = 4,
    /// From `plan --exit-code` alone: a deploy would change something.
    Drifted = 5,
}
