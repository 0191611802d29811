//! Opening a desktop over RDP.

mod alias;
mod client;
mod flags;
mod session;
mod trust;

pub use alias::{Shell, alias};
pub use client::Client;
pub use flags::refuse_flag;

#[derive(Debug, Clone)]
pub struct Login {
    /// The host's name in the fleet. Its certificate is remembered under this, since every tunnel is 127.0.0.1.
    pub host_name: String,
    pub address: String,
    pub port: u16,
    pub user: String,
    /// As FreeRDP's `/size` takes it: `1920x1080` or `80%`.
    pub size: Option<String>,
    pub depth: Option<u8>,
    pub flags: Vec<String>,
}
