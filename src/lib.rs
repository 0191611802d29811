//! honeyctl
