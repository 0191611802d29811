//! The sidecar and its git guard.
