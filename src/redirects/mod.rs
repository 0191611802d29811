//! Redirect lists in, nginx maps out.
