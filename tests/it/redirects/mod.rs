//! The airlock, against real nginx.
