//! Tests on lab hosts.
