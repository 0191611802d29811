//! The sidecar, and keeping it out of git.
