//! The one module that knows SSH: a control socket a login, which commands, rsync and tunnels share.

pub mod askpass;
pub(super) mod copy;
mod log;
mod login;
mod pace;
mod route;

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::process::{Child, Command};
use tokio::time::timeout;

use self::login::Master;
pub(super) use self::login::{Failure, Manner, NoLogin, Way};
pub(super) use self::pace::WINDOW;
pub use self::route::{direct_address, with_scope};
use crate::fleet::names::Destination;

/// The destination that is this very machine. No file can name it.
pub const LOCAL: &str = "-";
const TUNNEL_LIMIT: Duration = Duration::from_secs(30);

pub struct Link {
    pub destination: Destination,
    /// None for this machine.
    master: Option<Master>,
}

impl Link {
    /// Logs in afresh, whatever master the user has open. `hurried` is for a host that may well be silent.
    pub async fn open(destination: &Destination, hurried: bool) -> Result<Self> {
        Self::open_in(destination, &Manner::First { hurried }).await
    }

    pub(super) async fn open_in(destination: &Destination, manner: &Manner) -> Result<Self> {
        let master = if &**destination == LOCAL { None } else { Some(Master::start(destination, manner).await?) };
        Ok(Self { destination: destination.clone(), master })
    }

    pub fn is_local(&self) -> bool {
        self.master.is_none()
    }

    pub(super) fn way(&self) -> Option<&Way> {
        self.master.as_ref().map(|master| &master.way)
    }

    /// Where the workstation reaches the host without SSH. `own` is the host's end of the connection, as it sees it.
    pub(super) fn address(&self, own: Option<SocketAddr>) -> Option<SocketAddr> {
        let Some(master) = &self.master else { return Some((Ipv4Addr::LOCALHOST, 0).into()) };
        // A forwarded port: the other ports at that address are not the host's.
        master.peer.filter(|peer| !peer.ip().is_loopback() || Some(*peer) == own)
    }

    /// `bash -s` on the host: all that the login shell, which may be fish, ever has to parse.
    pub fn bash_command(&self) -> Command {
        let Some(master) = &self.master else {
            // With no terminal, as over SSH: sudo would stop on one that it does not own.
            let mut bash = Command::new("setsid");
            super::without_passwords(&mut bash).args(["bash", "-s"]);
            return bash;
        };
        let mut ssh = Command::new("ssh");
        // The master grants `-A` only where the user's configuration forwards the agent.
        ssh.args(master.client_flags()).args(["-A", "host", "bash -s"]);
        ssh
    }

    /// The same with pipes, and out of the reach of Ctrl-C.
    pub(super) fn bash(&self) -> Result<Child> {
        let mut bash = self.bash_command();
        if !self.is_local() {
            bash.process_group(0);
        }
        bash.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true);
        let program = bash.as_std().get_program().display().to_string();
        bash.spawn().with_context(|| format!("{program} cannot be run: install it"))
    }

    /// A local port that leads to `port` on the host's loopback.
    pub async fn tunnel(&self, port: u16) -> Result<u16> {
        let Some(master) = &self.master else { return Ok(port) };
        let local = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        let session = openssh::Session::resume_mux(master.socket().into(), None);
        let remote = SocketAddr::from((Ipv4Addr::LOCALHOST, port));
        let forward = session.request_port_forward(openssh::ForwardType::Local, local, remote);
        timeout(TUNNEL_LIMIT, forward).await?.context("ssh cannot open the tunnel")?;
        Ok(local.port())
    }
}
