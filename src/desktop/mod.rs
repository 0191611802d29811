//! Opening a desktop over RDP.
