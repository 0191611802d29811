//! The one module that knows SSH: a control socket a login, which commands, rsync and tunnels share.
//!
//! The master is started here and handed to the openssh crate. Its own builder would force BatchMode and
//! override the user's host-key policy.

pub mod askpass;
mod route;

use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use rustix::process::{Pid, Signal, kill_process_group};
use tempfile::TempDir;
use tokio::process::Command;
use tokio::time::timeout;

pub use self::route::direct_address;
use crate::fleet::names::Destination;
use crate::{disk, prompt, quote};

const LOGIN_LIMIT: Duration = Duration::from_secs(30);

/// The destination that is this very machine. No file can name it.
pub const LOCAL: &str = "-";

pub struct Link {
    pub destination: Destination,
    dir: TempDir,
}

/// Ends a login that is given up on, with any proxy that it started.
struct Attempt(tokio::process::Child);

impl Drop for Attempt {
    fn drop(&mut self) {
        if let Some(pid) = self.0.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)) {
            let _ = kill_process_group(pid, Signal::KILL);
        }
    }
}

impl Link {
    /// Logs in afresh, whatever master the user has open. `hurried` is for a host that may well be silent.
    pub async fn open(destination: &Destination, hurried: bool) -> Result<Self> {
        // Not $TMPDIR: on macOS that is too long for a socket's path.
        let dir = disk::private_dir("/tmp").context("cannot make a folder in /tmp")?;
        if &**destination == LOCAL {
            return Ok(Self { destination: destination.clone(), dir });
        }
        let (socket, log, questions) = (dir.path().join("ssh"), dir.path().join("log"), dir.path().join("ask"));
        let listener = tokio::net::UnixListener::bind(&questions)?;
        let mut ssh = Command::new("ssh");
        ssh.args(["-f", "-N", "-S"]).arg(&socket);
        let options = [
            "ControlMaster=yes",
            "ControlPersist=10",
            "ServerAliveInterval=5",
            "ServerAliveCountMax=4",
            "ClearAllForwardings=yes",
            "RemoteCommand=none",
        ];
        let occasional = [
            (hurried, "ConnectTimeout=4"),
            (!prompt::possible() && std::env::var_os("SSH_ASKPASS").is_none(), "BatchMode=yes"),
        ];
        for option in
            options.into_iter().chain(occasional.into_iter().filter_map(|(wanted, option)| wanted.then_some(option)))
        {
            ssh.args(["-o", option]);
        }
        if prompt::possible() || std::env::var_os("SSH_ASKPASS").is_none() {
            ssh.env("SSH_ASKPASS", std::env::current_exe()?)
                .env("SSH_ASKPASS_REQUIRE", "force")
                .env(askpass::SOCKET, &questions);
        }
        ssh.arg("--").arg(destination.for_ssh()).process_group(0);
        ssh.stdin(Stdio::null()).stdout(Stdio::null()).stderr(std::fs::File::create(&log)?);
        let mut attempt = Attempt(ssh.spawn().context("ssh cannot be run: install OpenSSH")?);
        let mut asked = Default::default();
        let status = loop {
            tokio::select! {
                status = attempt.0.wait() => break status?,
                Ok((stream, _)) = listener.accept() => askpass::answer(stream, &mut asked).await,
                () = tokio::time::sleep(LOGIN_LIMIT) => bail!(
                    "cannot log in to {destination}: no answer in {} s\nhelp: see that it is up, and that no firewall is in the way",
                    LOGIN_LIMIT.as_secs()
                ),
            }
        };
        if !status.success() {
            let said = String::from_utf8_lossy(&std::fs::read(&log)?).replace('\r', "");
            bail!(
                "cannot log in to {destination}: {}\nhelp: see that `ssh {}` works",
                said.trim(),
                quote::shell(&destination.for_ssh())
            );
        }
        Ok(Self { destination: destination.clone(), dir })
    }

    fn socket(&self) -> PathBuf {
        self.dir.path().join("ssh")
    }

    pub fn is_local(&self) -> bool {
        &*self.destination == LOCAL
    }

    /// `bash -s` with pipes, out of the reach of Ctrl-C.
    pub fn bash(&self) -> Result<tokio::process::Child> {
        let mut bash = self.bash_command();
        if !self.is_local() {
            bash.process_group(0);
        }
        bash.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true);
        let program = bash.as_std().get_program().display().to_string();
        bash.spawn().with_context(|| format!("{program} cannot be run: install it"))
    }

    /// ssh through the shared socket and no other way: with a dead socket it fails, and does not log in anew.
    fn shared(&self) -> Vec<String> {
        ["ssh", "-F", "/dev/null", "-o", "ProxyCommand=false", "-S", &self.socket().to_string_lossy()]
            .map(str::to_owned)
            .into()
    }

    /// `bash -s` on the host: all that the login shell, which may be fish, ever has to parse.
    pub fn bash_command(&self) -> Command {
        if self.is_local() {
            // With no terminal, as over SSH: sudo would stop on one that it does not own.
            let mut bash = Command::new("setsid");
            super::without_passwords(&mut bash).args(["bash", "-s"]);
            return bash;
        }
        let mut ssh = Command::new("ssh");
        // The master grants `-A` only where the user's configuration forwards the agent.
        ssh.args(&self.shared()[1..]).args(["-A", "host", "bash -s"]);
        ssh
    }

    /// Mirrors the folder `from` to `to` on the host, with flags that the rsync of macOS knows.
    pub async fn upload(&self, from: &Path, to: &str) -> Result<()> {
        let mut rsync = Command::new("rsync");
        let to = if self.is_local() { format!("{to}/") } else { format!("host:{to}/") };
        rsync.args(["-rlp", "--delete", "--timeout=60", "-e", &self.shared().join(" "), "./", &to]);
        let output = rsync.current_dir(from).stdin(Stdio::null()).process_group(0).kill_on_drop(true).output().await;
        let output = output.context("rsync cannot be run: install it")?;
        if !output.status.success() {
            bail!("rsync to {} failed: {}", self.destination, String::from_utf8_lossy(&output.stderr).trim());
        }
        Ok(())
    }

    /// A local port that leads to `port` on the host's loopback.
    pub async fn tunnel(&self, port: u16) -> Result<u16> {
        let local = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        let session = openssh::Session::resume_mux(self.socket().into(), None);
        let forward = session.request_port_forward(
            openssh::ForwardType::Local,
            local,
            SocketAddr::from((Ipv4Addr::LOCALHOST, port)),
        );
        timeout(LOGIN_LIMIT, forward).await?.context("ssh cannot open the tunnel")?;
        Ok(local.port())
    }
}

impl Drop for Link {
    /// `ssh -O exit` without the process: a hello of protocol 4, then the request to terminate.
    fn drop(&mut self) {
        let words: [u32; 6] = [8, 1, 4, 8, 0x1000_0005, 0];
        if let Ok(mut master) = std::os::unix::net::UnixStream::connect(self.socket()) {
            let _ = master.set_read_timeout(Some(Duration::from_millis(200)));
            let _ = master.write_all(&words.map(u32::to_be_bytes).concat());
            let _ = master.read_exact(&mut [0; 12]);
        }
    }
}
