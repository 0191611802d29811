//! Where ssh's configuration really leads.

use std::net::IpAddr;
use std::process::Stdio;
use std::time::Duration;

use crate::fleet::names::Destination;

/// The addresses at which the workstation reaches the host itself; none if ssh goes through a proxy.
pub async fn direct_address(destination: &Destination) -> Vec<IpAddr> {
    if &**destination == super::LOCAL {
        return vec![std::net::Ipv4Addr::LOCALHOST.into()];
    }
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
        Some(found.map(|address| address.ip()).collect())
    };
    tokio::time::timeout(Duration::from_secs(10), find).await.ok().flatten().unwrap_or_default()
}
