//! The checks that are not HTTP: a command, a unit, a port and the audio ping.

use std::net::Ipv4Addr;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::time::timeout;

use super::{Failure, Patience};
use crate::fleet::Host;
use crate::fleet::names::Unit;
use crate::fleet::spec::{self, Side};
use crate::quote;
use crate::wire::scripts;
use crate::wire::session::Session;

#[derive(Debug, Clone)]
pub struct Other {
    kind: Kind,
    user: Option<String>,
    from: Option<Side>,
    pub patience: Patience,
}

#[derive(Debug, Clone)]
enum Kind {
    Command(String),
    Unit(Unit),
    Port(u16),
    Audio { text: String, voice: String },
}

impl Other {
    pub fn declared(host: &Host, check: &spec::Check, patience: Patience) -> Option<Self> {
        let audio =
            |text: &String| Kind::Audio { text: text.clone(), voice: check.voice.as_deref().unwrap_or("").to_owned() };
        let kinds = [
            check.command.clone().map(Kind::Command),
            check.unit.clone().map(Kind::Unit),
            check.tcp.map(|port| Kind::Port(port.get())),
            check.audio.as_ref().map(audio),
        ];
        let listener = host.spec.desktop.as_ref().map(|desktop| &desktop.user).filter(|_| check.audio.is_some());
        let user = check.user.as_ref().or(listener).map(ToString::to_string);
        Some(Self { kind: kinds.into_iter().flatten().next()?, user, from: check.from, patience })
    }

    /// One try, within `limit`. `login` is the user that honeyctl logged in as.
    pub async fn attempt(
        &self,
        session: &mut Session,
        host: &Host,
        login: &str,
        usual: Side,
        limit: Duration,
    ) -> Result<Option<Failure>> {
        let (user, seconds) = (self.user.as_deref().unwrap_or(login), limit.as_secs().to_string());
        let address = session.address;
        let mut on_host = async |words: &[&str]| -> Result<Option<String>> {
            let answer = session.stream(scripts::CHECK, words, limit + Duration::from_secs(20), &mut |_| {}).await?;
            Ok((answer.status != 0)
                .then(|| outcome(Some(answer.status), &answer.text(), matches!(self.kind, Kind::Command(_)))))
        };
        let (check, expected, repeat, got) = match &self.kind {
            Kind::Command(command) if self.from == Some(Side::Workstation) => {
                (format!("`{command}`"), "status 0", command.clone(), local_command(command, host, limit).await?)
            }
            Kind::Command(command) => {
                let got = on_host(&["check_command", user, &seconds, command]).await?;
                (format!("`{command}`"), "status 0", format!("{command}  # on the host, as {user}"), got)
            }
            Kind::Unit(unit) => {
                let repeat = match unit.split_once(':') {
                    Some((user, unit)) => format!("systemctl --user status {unit}  # on the host, as {user}"),
                    None => format!("systemctl status {unit}  # on the host"),
                };
                (format!("the unit {unit}"), "active", repeat, on_host(&["check_unit", unit]).await?)
            }
            Kind::Port(port) if self.from.unwrap_or(usual) == Side::Workstation => {
                let address = address
                    .context("the workstation has no address for this host\nhelp: check the port from the host")?;
                let got =
                    match timeout(limit.min(Duration::from_secs(5)), tokio::net::TcpStream::connect((address, *port)))
                        .await
                    {
                        Ok(connected) => connected.err().map(|error| error.to_string()),
                        Err(_) => Some("no answer".into()),
                    };
                (format!("port {port}"), "a connection", format!("nc -vz {address} {port}"), got)
            }
            Kind::Port(port) => {
                let got = on_host(&["check_port", &seconds, &port.to_string()]).await?;
                (
                    format!("port {port}"),
                    "a connection",
                    format!("nc -vz {} {port}  # on the host", Ipv4Addr::LOCALHOST),
                    got,
                )
            }
            Kind::Audio { text, voice } => {
                let got = on_host(&["check_audio", &seconds, scripts::AUDIO, user, text, voice]).await?;
                (format!("the audio ping as {user}"), "sound", quote::command(["honeyctl", "smoke", &host.name]), got)
            }
        };
        Ok(got.map(|got| Failure { check, expected: expected.into(), got, repeat }))
    }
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
    shell
        .args(["-c", command])
        .current_dir(&host.dir)
        .env("HONEYCTL_HOST", &*host.name)
        .env_remove(crate::wire::SUDO_PASSWORD);
    let Ok(output) = timeout(limit, shell.stdin(Stdio::null()).kill_on_drop(true).output()).await else {
        return Ok(Some(outcome(None, "", true)));
    };
    let output = output.context("sh cannot be run")?;
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    Ok((!output.status.success()).then(|| outcome(output.status.code().or(Some(-1)), &said, true)))
}
