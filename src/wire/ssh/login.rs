//! One login: it starts an ssh master, and attends to it until it is in or has failed.
//!
//! The openssh crate's own builder would force BatchMode and override the user's host-key policy.

use std::io::{Read, Write};
use std::net::SocketAddr;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::process::{Pid, Signal, kill_process_group};
use tempfile::TempDir;
use tokio::net::UnixListener;
use tokio::process::{Child, Command};
use tokio::time::{Instant, sleep, timeout};

use super::askpass::{self, Kind, Question, Talk};
use super::log::Log;
use super::pace;
use crate::fleet::names::Destination;
use crate::{disk, out, prompt, quote};

const BETWEEN_LOOKS: Duration = Duration::from_millis(100);
/// A login that goes on for so long after ssh has said something may be waiting for the reader.
const WORTH_SHOWING: Duration = Duration::from_millis(500);
const LONGEST_LOG: u64 = 1 << 20;
/// The first words on a control socket: a hello of protocol 4.
const HELLO: [u32; 3] = [8, 1, 4];
const TERMINATE: [u32; 3] = [8, 0x1000_0005, 0];

/// Where the time of a login goes.
#[derive(Debug, Clone, Copy, Default)]
struct Times {
    /// Until a server speaks.
    silent: Duration,
    /// From then on: a key's touch or an approval, say.
    engaged: Duration,
    /// At our prompts.
    typing: Duration,
}

/// How a login went.
#[derive(Debug, Clone)]
pub struct Way {
    destination: Destination,
    took: Times,
    typed: bool,
    asked: Vec<Kind>,
}

pub enum Manner {
    /// It may ask anything, and wait for the answer.
    First { hurried: bool },
    /// It may need no more of the user than that login did, and nothing waits without a limit.
    Like(Way),
}

impl Manner {
    fn limits(&self, proxied: bool) -> Times {
        let seconds = Duration::from_secs;
        // A proxy may be a login of its own, of which we see nothing.
        let proxy = seconds(if proxied { 10 } else { 0 });
        match self {
            Self::First { hurried } => {
                let silent = proxy + seconds(if *hurried { 4 } else { 30 });
                // As long as sshd waits by default.
                Times { silent, engaged: seconds(120), typing: Duration::MAX }
            }
            Self::Like(Way { took, .. }) => Times {
                silent: proxy + seconds(8) + 2 * took.silent,
                engaged: seconds(30) + 2 * took.engaged,
                typing: seconds(60),
            },
        }
    }

    /// A host that was moved on purpose may ask other things in its new place.
    fn allows(&self, kind: Kind, destination: &Destination) -> bool {
        match self {
            Self::First { .. } => true,
            Self::Like(way) => way.asked.contains(&kind) || way.destination != *destination,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Failure {
    /// Another try would end in the same way, and count against the workstation.
    Refused,
    /// The host has not seen this try.
    Unreachable,
    Other,
}

#[derive(Debug)]
pub struct NoLogin {
    pub failure: Failure,
    text: String,
}

impl std::fmt::Display for NoLogin {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.text)
    }
}

impl std::error::Error for NoLogin {}

pub struct Master {
    pub way: Way,
    /// None behind a proxy.
    pub peer: Option<SocketAddr>,
    /// The master lasts as long as a client does, and so ends even if we are killed.
    client: UnixStream,
    dir: TempDir,
}

impl Master {
    pub async fn start(destination: &Destination, manner: &Manner) -> Result<Self> {
        // Not $TMPDIR: on macOS that is too long for a socket's path.
        let dir = disk::private_dir("/tmp").context("cannot make a folder in /tmp")?;
        let questions = UnixListener::bind(dir.path().join("ask"))?;
        pace::turn(destination).await;
        let ssh = command(destination, manner, dir.path())?.spawn().context("ssh cannot be run: install OpenSSH")?;
        let (took, talk, path) = (Times::default(), Talk::default(), dir.path().join("log"));
        let mut attempt = Attempt { ssh, destination, manner, path, took, talk, shown: 0 };
        let log = attempt.attend(&questions).await?;
        let mut client = UnixStream::connect(dir.path().join("ssh"))
            .with_context(|| format!("the connection to {destination} was closed just after the login"))?;
        client.write_all(&HELLO.map(u32::to_be_bytes).concat())?;
        let peer = match log.peer.filter(|_| !log.proxied) {
            // The address is a number, so nothing is looked up but the interface of a link-local one.
            Some(peer) => tokio::net::lookup_host(peer).await.ok().and_then(|mut found| found.next()),
            None => None,
        };
        let asked = attempt.talk.kinds();
        let way = Way { destination: destination.clone(), took: attempt.took, typed: log.typed, asked };
        Ok(Self { way, peer, client, dir })
    }

    pub fn socket(&self) -> PathBuf {
        self.dir.path().join("ssh")
    }

    /// Sends an ssh through this master and no other way: with a dead socket it fails, and does not log in anew.
    pub fn client_flags(&self) -> [String; 6] {
        ["-F", "/dev/null", "-o", "ProxyCommand=false", "-S", &self.socket().to_string_lossy()].map(str::to_owned)
    }
}

impl Drop for Master {
    /// `ssh -O exit` without the process.
    fn drop(&mut self) {
        let _ = self.client.set_read_timeout(Some(Duration::from_millis(200)));
        let _ = self.client.write_all(&TERMINATE.map(u32::to_be_bytes).concat());
        let _ = self.client.read_exact(&mut [0; 24]);
    }
}

fn command(destination: &Destination, manner: &Manner, dir: &Path) -> Result<Command> {
    let mut ssh = Command::new("ssh");
    // Without `-v`, a master that persists throws away what its proxy or jump host says.
    ssh.args(["-v", "-f", "-N", "-S"]).arg(dir.join("ssh"));
    let mut options = vec![
        "ControlMaster=yes",
        "ControlPersist=10",
        // Their product also bounds ssh's wait for a login to be approved.
        "ServerAliveInterval=5",
        "ServerAliveCountMax=24",
        "ClearAllForwardings=yes",
        "RemoteCommand=none",
    ];
    let has_askpass = std::env::var_os("SSH_ASKPASS").is_some();
    if !prompt::possible() && !has_askpass {
        options.push("BatchMode=yes");
    }
    if matches!(manner, Manner::Like(Way { typed: false, .. })) {
        options.extend(["PasswordAuthentication=no", "KbdInteractiveAuthentication=no"]);
    }
    ssh.args(options.into_iter().flat_map(|option| ["-o", option]));
    if prompt::possible() || !has_askpass {
        ssh.env("SSH_ASKPASS", std::env::current_exe()?)
            .env("SSH_ASKPASS_REQUIRE", "force")
            .env(askpass::SOCKET, dir.join("ask"));
    }
    ssh.arg("--").arg(destination.for_ssh()).process_group(0);
    ssh.stdin(Stdio::null()).stdout(Stdio::null()).stderr(std::fs::File::create(dir.join("log"))?);
    Ok(ssh)
}

struct Attempt<'a> {
    ssh: Child,
    destination: &'a Destination,
    manner: &'a Manner,
    /// Of the log.
    path: PathBuf,
    took: Times,
    talk: Talk,
    /// How many of ssh's lines the user has seen.
    shown: usize,
}

impl Attempt<'_> {
    async fn attend(&mut self, questions: &UnixListener) -> Result<Log> {
        let mut unseen_since = None;
        loop {
            let began = Instant::now();
            let (status, question) = tokio::select! {
                status = self.ssh.wait() => (Some(status?), None),
                Ok((stream, _)) = questions.accept() => (None, Question::read(stream).await),
                () = sleep(BETWEEN_LOOKS) => (None, None),
            };
            let log = self.log()?;
            *if log.engaged { &mut self.took.engaged } else { &mut self.took.silent } += began.elapsed();
            match status {
                Some(status) if status.success() => return Ok(log),
                Some(_) => return Err(self.failed(&log)),
                None => {}
            }
            let unseen = log.said.get(self.shown..).unwrap_or_default();
            if !unseen.is_empty() && (question.is_some() || unseen_since.get_or_insert(began).elapsed() > WORTH_SHOWING)
            {
                unseen.iter().for_each(|line| out::note(format!("{} | {line}", self.destination)));
                (self.shown, unseen_since) = (log.said.len(), None);
            }
            let limits = self.manner.limits(log.proxied);
            if let Some(question) = question {
                self.answer(question, limits.typing).await?;
            } else if self.took.silent > limits.silent {
                let why = format!("no answer in {} s", limits.silent.as_secs());
                return Err(self.error(Failure::Other, &why, "see that it is up, and that no firewall is in the way"));
            } else if self.took.engaged > limits.engaged {
                let why = format!("the login was still waiting after {} s", limits.engaged.as_secs());
                return Err(self.error(Failure::Other, &why, "touch your key or approve the login, if it needs that"));
            }
        }
    }

    fn log(&self) -> Result<Log> {
        let mut bytes = Vec::new();
        std::fs::File::open(&self.path)?.take(LONGEST_LOG).read_to_end(&mut bytes)?;
        Ok(Log::parse(&String::from_utf8_lossy(&bytes)))
    }

    /// A later login ends at a question that goes unanswered: ssh would send an empty password for it.
    async fn answer(&mut self, mut question: Question, limit: Duration) -> Result<()> {
        let (first, began) = (matches!(self.manner, Manner::First { .. }), Instant::now());
        let why = if self.manner.allows(question.kind(), self.destination) {
            let answered =
                timeout(limit.saturating_sub(self.took.typing), self.talk.answer(&mut question, first)).await;
            self.took.typing += began.elapsed();
            if first || answered == Ok(true) {
                return Ok(());
            }
            "and nobody answered"
        } else {
            "which the first login did not need"
        };
        self.end();
        let why = format!("ssh asked {:?}, {why}", question.text.trim());
        Err(self.error(Failure::Refused, &why, &self.try_ssh()))
    }

    fn failed(&self, log: &Log) -> anyhow::Error {
        let failure = if log.is_refusal() {
            Failure::Refused
        } else if log.is_unreachable() {
            pace::forget(self.destination);
            Failure::Unreachable
        } else {
            Failure::Other
        };
        self.error(failure, &log.said.join("\n"), &self.try_ssh())
    }

    fn try_ssh(&self) -> String {
        format!("see that `ssh {}` works", quote::shell(&self.destination.for_ssh()))
    }

    fn error(&self, failure: Failure, why: &str, help: &str) -> anyhow::Error {
        NoLogin { failure, text: format!("cannot log in to {}: {why}\nhelp: {help}", self.destination) }.into()
    }

    /// Ends an ssh that is not in yet, with any proxy that it started.
    fn end(&self) {
        if let Some(pid) = self.ssh.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)) {
            let _ = kill_process_group(pid, Signal::KILL);
        }
    }
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        self.end();
    }
}
