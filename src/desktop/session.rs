//! Running FreeRDP until its window closes, and saying why if it fails.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{Context, anyhow};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::unix::pipe;
use tokio::process::Command;

use super::client::{NEEDS_DISPLAY, NO_DISPLAY};
use super::trust::Trust;
use super::{Client, Login};
use crate::out;
use crate::secrets::Secret;

/// How many of FreeRDP's last errors are kept to explain a failure.
const LOG_LINES: usize = 100;

impl Client {
    /// Returns when the user closes the window or logs out. Dropping the future ends the client.
    pub async fn open(&self, login: &Login, password: &Secret) -> anyhow::Result<()> {
        let trust = Trust::of(&login.host_name)?;
        let call = self.call(login, password, trust.flag())?;
        let (reader, writer) = std::io::pipe()?;
        let mut command = Command::new(&self.program);
        command
            .args(&call.arguments)
            .stdin(Stdio::piped())
            .stdout(writer.try_clone()?)
            .stderr(writer)
            .kill_on_drop(true);
        command.envs(trust.empty_store().map(|store| ("XDG_CONFIG_HOME", store)));
        if login.address.parse().is_ok_and(|address: IpAddr| address.is_loopback()) {
            // FreeRDP would ask the proxy for the tunnel.
            command.env_remove("https_proxy").env_remove("HTTPS_PROXY");
        }
        let mut child = command.spawn().with_context(|| format!("cannot start {}", self.program.display()))?;
        drop(command);
        if let Some(mut stdin) = child.stdin.take() {
            // A client that ends without reading says why by its status.
            let _ = stdin.write_all(call.input.expose()).await;
        }

        let mut lines = BufReader::new(pipe::Receiver::from_owned_fd(reader.into())?).split(b'\n');
        let mut log = VecDeque::new();
        let mut learning = trust.empty_store().is_some();
        let mut tick = tokio::time::interval(Duration::from_millis(100));
        let status = loop {
            // The certificate is kept at once: the session may well end with a signal.
            tokio::select! {
                biased;
                _ = tick.tick(), if learning => learning = !remember(&trust, login)?,
                Ok(Some(line)) = lines.next_segment() => keep(&mut log, &line),
                status = child.wait() => break status?,
            }
        };
        while let Ok(Ok(Some(line))) = tokio::time::timeout(Duration::from_millis(200), lines.next_segment()).await {
            keep(&mut log, &line);
        }
        learning = learning && !remember(&trust, login)?;

        if !ended_by_the_user(status) {
            return Err(explain(status, log.make_contiguous(), login, password, &trust));
        }
        if learning {
            out::warning(format!("FreeRDP stored no certificate, so that of {} is not remembered", login.host_name));
        }
        Ok(())
    }
}

/// A bad flag is followed by hundreds of lines of usage, which would push out the reason.
fn keep(log: &mut VecDeque<String>, line: &[u8]) {
    let line = String::from_utf8_lossy(line);
    if line.contains("[ERROR]") || line.starts_with("Usage:") {
        log.push_back(line.into_owned());
    }
    if log.len() > LOG_LINES {
        log.pop_front();
    }
}

fn remember(trust: &Trust, login: &Login) -> anyhow::Result<bool> {
    let fingerprint = trust.remember()?;
    if let Some(fingerprint) = &fingerprint {
        out::note(format!(
            "{}: first connection; from now on only this certificate is trusted: {fingerprint}",
            login.host_name
        ));
    }
    Ok(fingerprint.is_some())
}

/// FreeRDP's statuses for a closed window, a disconnect and a logout, by either side.
fn ended_by_the_user(status: ExitStatus) -> bool {
    matches!(status.code(), Some(0 | 1 | 2 | 11 | 12))
}

fn explain(status: ExitStatus, log: &[String], login: &Login, password: &Secret, trust: &Trust) -> anyhow::Error {
    let host = &login.host_name;
    let said = |words: &str| log.iter().any(|line| line.contains(words));
    if trust.empty_store().is_none() && said("certificate not trusted") {
        return anyhow!(
            "{host}: the RDP certificate has changed since the first connection, so the password was not sent\n\
             help: if the host was reinstalled or its certificate renewed, run `{}` and connect again",
            trust.forget()
        );
    }
    let help = if said(NO_DISPLAY) {
        NEEDS_DISPLAY
    } else if said("SSL_NOT_ALLOWED_BY_SERVER") || said("SECURITY_NEGO_CONNECT_FAILED") {
        "the server must offer TLS: see that xrdp can read its certificate and key"
    } else if said("LOGON_FAILURE") || said("AUTHENTICATION_FAILED") {
        "check the user and the password"
    } else if said("Usage:") || said("Failed at index") {
        "FreeRDP does not take one of the settings: check the size, the depth and the extra flags"
    } else {
        "see that xrdp runs on the host (`systemctl status xrdp`), and that its port can be reached"
    };
    // FreeRDP repeats arguments that it cannot parse.
    let password = String::from_utf8_lossy(password.expose());
    let errors = log.iter().filter(|line| line.contains("[ERROR]") && !line.contains(password.trim_end()));
    let mut last: Vec<_> =
        errors.rev().take(3).map(|line| line.split_once("] - ").map_or(&**line, |(_, rest)| rest)).collect();
    last.reverse();
    let last: String = last.iter().map(|line| format!("\n{line}")).collect();
    anyhow!("{host}: FreeRDP failed ({status}){last}\nhelp: {help}")
}
