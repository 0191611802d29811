//! Turning a login into a root shell. login.sh is the other end.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use tokio::io::AsyncWriteExt;
use tokio::time::{Instant, timeout_at};

use super::answer::LINES_KEPT;
use super::errors::NotRoot;
use super::session::Login;
use super::shell::{Line, Shell};
use super::ssh::Link;
use super::sudo;
use crate::secrets::Secret;

/// It allows for a touch of the key, where sudo asks the forwarded agent.
const LIMIT: Duration = Duration::from_secs(40);
/// These end after one wrong password, where sudo asks again.
const ONE_TRY: [&str; 2] = ["doas", "run0"];

#[derive(Default)]
struct Heard {
    /// Whether the script has begun to run.
    began: bool,
    own: Option<SocketAddr>,
    tool: String,
    /// To that tool, in this shell or an earlier one.
    given: Vec<Secret>,
    said: Vec<String>,
}

/// Gives the root shell, and the host's own end of the connection.
pub async fn elevate(link: &Link, name: &str, login: Login) -> Result<(Shell, Option<SocketAddr>)> {
    let mut heard = Heard::default();
    loop {
        let (mut shell, given) = (Shell::start(link)?, heard.given.len());
        if heard.until_root(&mut shell, name, login).await? {
            heard.given.pop().into_iter().for_each(|password| sudo::note_taken(name, password));
            return Ok((shell, heard.own));
        } else if !ONE_TRY.contains(&&*heard.tool) || heard.given.len() <= given {
            return Err(heard.failure(link, name));
        }
        heard.said.clear();
    }
}

impl Heard {
    /// False if the shell ends first.
    async fn until_root(&mut self, shell: &mut Shell, name: &str, login: Login) -> Result<bool> {
        // Once doas or run0 has had its turn, what came before it is not tried again.
        let script = format!("tool={}\n{}", self.tool, include_str!("login.sh"));
        let _ = shell.stdin.write_all(script.as_bytes()).await;
        let mut deadline = Instant::now() + LIMIT;
        loop {
            let Ok(line) = timeout_at(deadline, shell.lines.recv()).await else {
                bail!(
                    "the host stopped answering while becoming root{}\nhelp: see that the login shell waits for no input, \
                     and that becoming root takes at most a password",
                    self.said.last().map(|last| format!(", after {last:?}")).unwrap_or_default()
                );
            };
            match line {
                None => return Ok(false),
                Some(Line::Out(line)) if line.ends_with("@root") => return Ok(true),
                Some(Line::Out(line)) if line.starts_with("@login") => (self.began, self.own) = (true, own_end(&line)),
                Some(Line::Out(line)) if self.began => self.keep(line),
                // A greeting.
                Some(Line::Out(_)) => {}
                Some(Line::Err(line)) if line.ends_with("@password") => {
                    let password = sudo::password(name, &self.tool, &self.given, login).await.map_err(NotRoot)?;
                    let _ = shell.stdin.write_all(&[password.expose(), b"\n"].concat()).await;
                    self.given.push(password);
                    deadline = Instant::now() + LIMIT;
                }
                Some(Line::Err(line)) => {
                    match ["sudo", "doas", "run0"].into_iter().find(|by| line == format!("@by {by}")) {
                        Some(tool) if tool != self.tool => (self.tool, self.given) = (tool.to_owned(), Vec::new()),
                        Some(_) => {}
                        None => self.keep(line),
                    }
                }
            }
        }
    }

    fn keep(&mut self, line: String) {
        // sudo-rs puts words of its own behind our prompt.
        let line = line.strip_prefix("] Password: ").unwrap_or(&line).trim();
        if self.said.len() < LINES_KEPT && !line.is_empty() {
            self.said.push(line.to_owned());
        }
    }

    fn failure(&self, link: &Link, name: &str) -> anyhow::Error {
        let (place, said) = (if link.is_local() { name } else { &link.destination }, self.said.join("\n"));
        if !self.began {
            return anyhow!(
                "{place} lets us in, but starts no bash: {said}\nhelp: see that `ssh {place} bash --version` works"
            );
        }
        let help = match &*self.tool {
            "doas" => "log in as root, or as a user who may use doas",
            "run0" => {
                "there is no sudo or doas for this user; log in as root, or for run0 set security.polkit.enable and put \
                 the user in wheel"
            }
            _ => "log in as root, or as a user who may use sudo",
        };
        NotRoot(format!("cannot become root on {place}: {said}\nhelp: {help}")).into()
    }
}

/// From `@login CLIENT PORT SERVER PORT`.
fn own_end(line: &str) -> Option<SocketAddr> {
    let mut words = line.split(' ').skip(3);
    Some(SocketAddr::new(words.next()?.parse().ok()?, words.next()?.parse().ok()?))
}
