//! A root shell on a host that lasts for a whole command, so that one login and one sudo serve every request.
//! session.sh is its other end.

use std::net::IpAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout};

use super::answer::{Answer, LINES_KEPT, decode};
use super::calls::{Request, SESSION};
use super::errors::{Lost, NotRoot};
use super::ssh::{self, Link};
use super::sudo;
use crate::fleet::Host;
use crate::fleet::names::Destination;

const PING: Duration = Duration::from_secs(1);
const SILENCE: Duration = Duration::from_secs(20);
/// For a question that should take a moment.
const QUESTION_LIMIT: Duration = Duration::from_secs(120);
/// Enough for the largest redirect map, in base64.
const LONGEST_LINE: u64 = 1 << 29;
/// A silence so long means that the link was down for a while.
const FALTER: Duration = Duration::from_secs(4);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Login {
    /// It may ask and wait.
    First,
    /// It must find out quickly, and asks nothing.
    Again,
    /// The same, but it is to prove a trial, which may have changed sudo's password.
    Proof,
}

/// When the host last answered a ping, and whether it has missed some.
struct Pulse {
    heard: Instant,
    faltered: bool,
}

impl Pulse {
    fn take(&mut self) {
        self.faltered |= self.heard.elapsed() > FALTER;
    }
}

enum Line {
    Out(String),
    Err(String),
}

pub struct Session {
    requests: mpsc::UnboundedSender<Vec<u8>>,
    lines: mpsc::Receiver<Line>,
    lease: watch::Sender<Option<u32>>,
    silence: Duration,
    pulse: Arc<Mutex<Pulse>>,
    asked: u64,
    /// Where the workstation reaches this very machine, if it can without SSH.
    pub address: Option<IpAddr>,
    _tasks: JoinSet<()>,
    _child: tokio::process::Child,
    pub link: Link,
}

impl Session {
    /// Logs in to `host` where it is to be found, or else where it was before a move.
    pub async fn reach(host: &Host, login: Login) -> Result<Self> {
        let Some(previous) = &host.spec.previous_ssh else {
            return Self::open(&host.name, &host.spec.ssh, login).await;
        };
        match Link::open(&host.spec.ssh, true).await {
            Ok(link) => Self::over(link, ssh::direct_address(&host.spec.ssh).await, &host.name, login).await,
            Err(_) => Self::open(&host.name, previous, login).await,
        }
    }

    pub async fn open(name: &str, destination: &Destination, login: Login) -> Result<Self> {
        let (link, addresses) =
            tokio::join!(Link::open(destination, login != Login::First), ssh::direct_address(destination));
        Self::over(link?, addresses, name, login).await
    }

    async fn over(link: Link, addresses: Vec<IpAddr>, name: &str, login: Login) -> Result<Self> {
        let mut child = link.bash()?;
        let pipes = (child.stdin.take(), child.stdout.take(), child.stderr.take());
        let (Some(mut stdin), Some(stdout), Some(stderr)) = pipes else { bail!("ssh gave no pipes") };
        let (sender, mut lines) = mpsc::channel(256);
        let mut tasks = JoinSet::new();
        let pulse = Arc::new(Mutex::new(Pulse { heard: Instant::now(), faltered: false }));
        tasks.spawn(read_lines(stdout, Line::Out, sender.clone(), pulse.clone()));
        tasks.spawn(read_lines(stderr, Line::Err, sender, pulse.clone()));

        let _ = stdin.write_all(include_str!("login.sh").as_bytes()).await;
        let (mut given, mut said, mut own_address) = (Vec::new(), Vec::new(), None);
        loop {
            match timeout(SILENCE + SILENCE, lines.recv())
                .await
                .map_err(|_| anyhow!("the host stopped answering while becoming root"))?
            {
                Some(Line::Out(line)) if line == "@root" => break,
                Some(Line::Out(line)) => {
                    own_address = own_address.or(line
                        .strip_prefix("@login ")
                        .and_then(|ends| ends.split(' ').nth(2)?.parse::<IpAddr>().ok()))
                }
                Some(Line::Err(line)) if line.ends_with("@password") => {
                    let password = sudo::password(name, &given, login).await.map_err(NotRoot)?;
                    let _ = stdin.write_all(&[password.expose(), b"\n"].concat()).await;
                    given.push(password);
                }
                Some(Line::Err(line)) if said.len() < LINES_KEPT => said.push(line),
                Some(Line::Err(_)) => {}
                None => bail!(NotRoot(format!(
                    "cannot become root on {}: {}\nhelp: log in as root, or as a user who may use sudo",
                    link.destination,
                    said.join("\n").trim()
                ))),
            }
        }

        if let Some(password) = given.pop() {
            sudo::note_taken(name, password).await;
        }
        *pulse.lock().unwrap_or_else(PoisonError::into_inner) = Pulse { heard: Instant::now(), faltered: false };

        let (requests, mut queue) = mpsc::unbounded_channel::<Vec<u8>>();
        let (lease, renewing) = watch::channel(None);
        let _ = requests.send(format!("{}\n{}", SESSION.len(), SESSION).into_bytes());
        tasks.spawn(async move {
            let mut pings = tokio::time::interval_at(Instant::now() + PING, PING);
            pings.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
            loop {
                let bytes = tokio::select! {
                    biased;
                    _ = pings.tick() => format!("ping {}\n", renewing.borrow().map(|id: u32| id.to_string()).unwrap_or_default()).into_bytes(),
                    Some(mut request) = queue.recv() => {
                        // One write: a second small packet would wait for the first one's acknowledgement.
                        while let Ok(more) = queue.try_recv() {
                            request.extend(more);
                        }
                        request
                    }
                };
                if stdin.write_all(&bytes).await.is_err() {
                    return;
                }
            }
        });
        // A loopback address is a forwarded port, behind which other ports are not the host's.
        let address = own_address
            .filter(|own| addresses.contains(own))
            .or(addresses.first().copied().filter(|first| !first.is_loopback()));
        let address = if link.is_local() { Some(std::net::Ipv4Addr::LOCALHOST.into()) } else { address };
        Ok(Self {
            requests,
            lines,
            lease,
            silence: SILENCE,
            pulse,
            asked: 0,
            address,
            _tasks: tasks,
            _child: child,
            link,
        })
    }

    /// From now on, renews the lease of deploy `id`. A dead connection must be noticed well within it.
    pub fn renew(&mut self, id: u32, lease: Duration) {
        self.lease.send_replace(Some(id));
        self.silence = (lease / 3).clamp(3 * PING, SILENCE);
    }

    /// Whether the link has been down for a while since this was last asked.
    pub fn faltered(&self) -> bool {
        let mut pulse = self.pulse.lock().unwrap_or_else(PoisonError::into_inner);
        pulse.take();
        std::mem::take(&mut pulse.faltered)
    }

    /// Lines of a log go to `log`.
    pub async fn stream(
        &mut self,
        request: &Request,
        limit: Duration,
        log: &mut dyn FnMut(&str),
    ) -> Result<Answer, Lost> {
        self.asked += 1;
        // The function's name alone: its arguments may be secrets.
        crate::progress::trace(format_args!("request: {}", request.name()));
        let text = request.text();
        let _ = self.requests.send(format!("{} {}\n{text}", text.len(), self.asked).into_bytes());
        let (start, deadline) = (format!("@start {}", self.asked), Instant::now() + limit);
        let (mut answer, mut started) = (Answer::default(), false);
        while Instant::now() < deadline {
            let silent = |_| Lost(format!("the host has not answered for {} s", self.silence.as_secs()));
            let line = match timeout(self.silence, self.lines.recv()).await.map_err(silent)? {
                None => return Err(Lost("the connection was closed".into())),
                Some(Line::Err(_)) => continue,
                Some(Line::Out(line)) => line,
            };
            if !started {
                started = line == start;
            } else if let Some(status) = line.strip_prefix("@end ") {
                answer.status = status.parse().unwrap_or(1);
                return Ok(answer);
            } else if let Some(fact) = line.strip_prefix('@') {
                answer.facts.push(fact.to_owned());
            } else if !line.is_empty() {
                line.strip_prefix('|').map(&mut *log);
                answer.hear(line.strip_prefix('|').unwrap_or(&line).to_owned());
            }
        }
        Err(Lost(format!("the host did not finish in {} s", limit.as_secs())))
    }

    /// A short question, whose failure is an error.
    pub async fn ask(&mut self, request: Request) -> Result<Answer> {
        let answer = self.stream(&request, QUESTION_LIMIT, &mut |_| {}).await?;
        if answer.status != 0 {
            bail!("{}", answer.text());
        }
        Ok(answer)
    }

    /// Each file's bytes; none for one that is not there.
    pub async fn read(&mut self, paths: &[String]) -> Result<Vec<Vec<u8>>> {
        let answer = self.ask(Request::Files { paths: paths.into() }).await?;
        Ok(answer.all("file").map(decode).collect())
    }

    pub async fn read_start(&mut self, path: &str, most: usize) -> Result<Vec<u8>> {
        Ok(self.ask(Request::StartOf { path: path.into(), bytes: most }).await?.bytes("file"))
    }

    pub async fn read_one(&mut self, path: String) -> Result<Vec<u8>> {
        self.read(&[path]).await?.pop().context("the host sent no file")
    }
}

async fn read_lines(
    pipe: impl AsyncRead + Unpin,
    kind: fn(String) -> Line,
    lines: mpsc::Sender<Line>,
    pulse: Arc<Mutex<Pulse>>,
) {
    let mut pipe = BufReader::new(pipe);
    loop {
        let mut line = Vec::new();
        if !matches!((&mut pipe).take(LONGEST_LINE).read_until(b'\n', &mut line).await, Ok(1..)) {
            return;
        }
        let text = String::from_utf8_lossy(line.strip_suffix(b"\n").unwrap_or(&line)).into_owned();
        if text == "@pong" {
            let mut pulse = pulse.lock().unwrap_or_else(PoisonError::into_inner);
            pulse.take();
            pulse.heard = Instant::now();
            // Between requests nobody listens, and pings must not wait for that.
            let _ = lines.try_send(Line::Err(text));
        } else if lines.send(kind(text)).await.is_err() {
            return;
        }
    }
}
