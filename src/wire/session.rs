//! A root shell on a host that lasts for a whole command, so that one login and one sudo serve every request.
//! session.sh is its other end.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use tokio::io::AsyncWriteExt;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout};

use super::answer::{Answer, decode};
use super::calls::{Request, SESSION};
use super::elevate::elevate;
use super::errors::Lost;
use super::retry::is_refusal;
use super::shell::{Line, Pulse, Shell};
use super::ssh::{Link, Manner, Way};
use crate::fleet::Host;
use crate::fleet::names::Destination;

const PING: Duration = Duration::from_secs(1);
const SILENCE: Duration = Duration::from_secs(20);
/// For a question that should take a moment.
const QUESTION_LIMIT: Duration = Duration::from_secs(120);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Login {
    /// It may ask and wait.
    First,
    /// It takes the way in that the first one took, and every wait has a limit.
    Again,
    /// The same, but it is to prove a trial, which may have changed sudo's password.
    Proof,
}

/// By host, how its first login went.
static WAYS: Mutex<BTreeMap<String, Way>> = Mutex::new(BTreeMap::new());

async fn log_in(name: &str, destination: &Destination, login: Login, hurried: bool) -> Result<Link> {
    let ways = || WAYS.lock().unwrap_or_else(PoisonError::into_inner);
    let first = ways().get(name).cloned().filter(|_| login != Login::First);
    let link = Link::open_in(destination, &first.map_or(Manner::First { hurried }, Manner::Like)).await?;
    if let (Login::First, Some(way)) = (login, link.way()) {
        ways().insert(name.to_owned(), way.clone());
    }
    Ok(link)
}

pub struct Session {
    requests: mpsc::UnboundedSender<Vec<u8>>,
    lines: mpsc::Receiver<Line>,
    lease: watch::Sender<Option<u32>>,
    silence: Duration,
    pulse: Pulse,
    asked: u64,
    /// Where the workstation reaches this very machine, if it can without SSH.
    pub address: Option<IpAddr>,
    /// The interface that a link-local address is on; otherwise 0.
    pub scope: u32,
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
        let link = match log_in(&host.name, &host.spec.ssh, login, true).await {
            Ok(link) => link,
            // A refusal in either place must end the retries.
            Err(error) => log_in(&host.name, previous, login, false)
                .await
                .map_err(|second| if login != Login::First && is_refusal(&error) { error } else { second })?,
        };
        Self::over(link, &host.name, login).await
    }

    pub async fn open(name: &str, destination: &Destination, login: Login) -> Result<Self> {
        Self::over(log_in(name, destination, login, false).await?, name, login).await
    }

    async fn over(link: Link, name: &str, login: Login) -> Result<Self> {
        let (Shell { child, mut stdin, lines, mut tasks, pulse }, own) = elevate(&link, name, login).await?;
        pulse.begin();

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
        let address = link.address(own);
        let scope = if let Some(SocketAddr::V6(address)) = address { address.scope_id() } else { 0 };
        Ok(Self {
            requests,
            lines,
            lease,
            silence: SILENCE,
            pulse,
            asked: 0,
            address: address.map(|address| address.ip()),
            scope,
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
        self.pulse.faltered()
    }

    /// Ends when the host has long stopped answering pings.
    pub(super) async fn fallen_silent(&self) {
        while self.pulse.silence() < SILENCE {
            tokio::time::sleep(PING).await;
        }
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
