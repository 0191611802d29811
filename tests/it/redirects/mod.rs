//! The airlock, against real nginx.

mod answers;
mod cases;
mod nginx;
