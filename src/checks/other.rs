//! One try of a check that is not HTTP.

use std::net::SocketAddr;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::time::timeout;

use super::Failure;
use crate::fleet::Host;
use crate::fleet::check::{Action, Test};
use crate::wire::calls::Request;
use crate::wire::session::Session;

/// What a port gives that is behind a firewall.
pub const NO_ANSWER: &str = "no answer";

pub async fn attempt(test: &Test, session: &mut Session, host: &Host, limit: Duration) -> Result<Option<Failure>> {
    let got = match &test.action {
        Action::OnHost { user, words, verdict } => {
            let check = Request::Check { user: user.clone(), seconds: limit.as_secs(), words: words.clone() };
            let answer = session.stream(&check, limit + Duration::from_secs(20), &mut |_| {}).await?;
            (answer.status != 0).then(|| outcome(Some(answer.status), &answer.text(), !verdict))
        }
        Action::Here(command) => local_command(command, host, limit).await?,
        Action::Connect(port) => {
            let address = session
                .address
                .context("the workstation has no address for this host\nhelp: check the port from the host")?;
            let mut address = SocketAddr::new(address, *port);
            if let SocketAddr::V6(address) = &mut address {
                address.set_scope_id(session.scope);
            }
            match timeout(limit.min(super::curl::CONNECTING), tokio::net::TcpStream::connect(address)).await {
                Ok(connected) => connected.err().map(|error| error.to_string()),
                Err(_) => Some(NO_ANSWER.into()),
            }
        }
    };
    Ok(got.map(|got| Failure {
        check: test.what.clone(),
        expected: test.expected.into(),
        got,
        repeat: test.repeat.clone(),
    }))
}

fn outcome(status: Option<i32>, output: &str, with_status: bool) -> String {
    let mut last: Vec<&str> = output.lines().rev().take(if with_status { 5 } else { 1 }).collect();
    last.reverse();
    match (status, last.join(" / ")) {
        (None | Some(124), _) => "no result in time".into(),
        (Some(status), said) if said.is_empty() => format!("status {status}"),
        (Some(status), said) if with_status => format!("status {status} ({said})"),
        (_, said) => format!("\"{said}\""),
    }
}

/// Runs in the host's folder of the fleet.
async fn local_command(command: &str, host: &Host, limit: Duration) -> Result<Option<String>> {
    let mut shell = tokio::process::Command::new("sh");
    crate::wire::without_passwords(&mut shell)
        .args(["-c", command])
        .current_dir(&host.dir)
        .env("HONEYCTL_HOST", &*host.name);
    let Ok(output) = timeout(limit, shell.stdin(Stdio::null()).kill_on_drop(true).output()).await else {
        return Ok(Some(outcome(None, "", true)));
    };
    let output = output.context("sh cannot be run")?;
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    Ok((!output.status.success()).then(|| outcome(output.status.code().or(Some(-1)), &said, true)))
}
