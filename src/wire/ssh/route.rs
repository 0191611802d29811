//! Where ssh's configuration really leads, found without a login.

use std::net::SocketAddr;
use std::process::Stdio;
use std::time::Duration;

use crate::fleet::names::Destination;

/// The addresses at which the workstation reaches the host itself; none if ssh goes through a proxy.
pub async fn direct_address(destination: &Destination) -> Vec<SocketAddr> {
    let find = async {
        let mut ssh = tokio::process::Command::new("ssh");
        let output = ssh
            .args(["-G", "--", &destination.for_ssh()])
            .stdin(Stdio::null())
            .kill_on_drop(true)
            .output()
            .await
            .ok()?;
        let settings = String::from_utf8_lossy(&output.stdout).into_owned();
        let value = |key| settings.lines().find_map(|line| line.strip_prefix(key)).filter(|value| *value != "none");
        if value("proxyjump ").or(value("proxycommand ")).is_some() {
            return None;
        }
        let found = tokio::net::lookup_host((value("hostname ")?, 0)).await.ok()?;
        Some(found.collect())
    };
    tokio::time::timeout(Duration::from_secs(10), find).await.ok().flatten().unwrap_or_default()
}

/// The address without its port. A link-local one means nothing without its interface.
pub fn with_scope(address: SocketAddr) -> String {
    match address {
        SocketAddr::V6(address) if address.scope_id() != 0 => format!("{}%{}", address.ip(), address.scope_id()),
        SocketAddr::V4(_) | SocketAddr::V6(_) => address.ip().to_string(),
    }
}
