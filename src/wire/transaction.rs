//! The workstation's side of a transaction: it hands jobs to the guard on the host and follows them, over a
//! new connection if the old one is lost. What happened is always the host's word.

use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use tokio::time::{Instant, sleep};

use super::errors::{Closed, Gone, JobFailed, Lost, NotRoot};
use super::facts::{self, Facts};
use super::session::{Answer, Login, Session};
use super::{FORMAT, scripts};
use crate::fleet::Host;
use crate::progress::Progress;
use crate::quote;

/// How long a restarted sshd has to let us in again.
const LOGIN_PATIENCE: Duration = Duration::from_secs(8);

/// How the host says that a transaction ended.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Ending {
    Confirmed,
    /// Before anything live was changed.
    Failed,
    Undone,
    /// The undo failed: these commands would finish it.
    Broken(Vec<String>),
}

pub struct Transaction<'a> {
    pub id: u32,
    pub session: Session,
    host: &'a Host,
    progress: &'a Progress,
    identity: String,
    jobs: u32,
    /// Makes a line of a log fit for the user.
    pub translate: Box<dyn Fn(&str) -> String + 'a>,
}

impl<'a> Transaction<'a> {
    /// Opens the next deploy, unless the host has changed or been locked since `facts`.
    pub async fn begin(session: &mut Session, host: &Host, facts: &Facts, holder: &str, entry: &str) -> Result<bool> {
        let mut words =
            ["begin", &facts.next.to_string(), &FORMAT.to_string(), &host.spec.lease.to_string(), holder, entry]
                .map(str::to_owned)
                .to_vec();
        words.extend(scripts::GUARD.into_iter().flat_map(|(name, text)| [name.to_owned(), text.to_owned()]));
        Ok(session.ask("", &words).await?.get("opened").is_some())
    }

    pub fn new(session: Session, host: &'a Host, facts: &Facts, progress: &'a Progress) -> Self {
        let mut this = Self {
            id: facts.next,
            session,
            host,
            progress,
            identity: facts.identity.clone(),
            jobs: 0,
            translate: Box::new(str::to_owned),
        };
        this.session.renew(this.id, this.lease());
        this
    }

    fn lease(&self) -> Duration {
        Duration::from_secs(self.host.spec.lease.get().into())
    }

    /// Runs `job_NAME` of the guard's scripts, with `words` as its name and arguments.
    pub async fn job<S: AsRef<str>>(&mut self, words: &[S]) -> Result<Answer> {
        let (spec, name) = (&self.host.spec, words.first().map_or("", AsRef::as_ref));
        let limit =
            if ["build", "substitute", "publish"].contains(&name) { spec.build_timeout } else { spec.step_timeout };
        self.jobs += 1;
        let (id, number, text) =
            (self.id.to_string(), self.jobs.to_string(), format!("{limit} {}", quote::command(words)));
        let request = |skip: usize| ["run_job", &id, &number, &skip.to_string(), &text].map(str::to_owned).to_vec();
        let answer = self.follow(request, limit.get()).await?;
        answer.all("warning").for_each(|warning| self.progress.warn(warning));
        match (answer.get("status"), answer.get("outcome")) {
            (Some("0"), None) | (_, Some("confirmed")) => Ok(answer),
            (Some(status), _) if status != "0" => Err(JobFailed { job: name.to_owned(), answer }.into()),
            _ => Err(Closed(answer.get("reason").unwrap_or("the host ended this deploy").to_owned()).into()),
        }
    }

    /// Sends a folder to the inbox, from which a job takes it. A lost connection is not a failed upload.
    pub async fn upload(&mut self, dir: &std::path::Path) -> Result<()> {
        let inbox = format!("{}/inbox", super::STATE);
        let uploaded = self.session.link.upload(dir, &inbox).await;
        if uploaded.is_err() && self.mend().await? {
            return self.session.link.upload(dir, &inbox).await;
        }
        uploaded
    }

    /// Reconnects if the connection has been lost, and says whether it had been.
    pub async fn mend(&mut self) -> Result<bool> {
        match self.session.stream("", &["true"], self.lease(), &mut |_| {}).await {
            Ok(_) => Ok(false),
            Err(lost) => self.reconnect(&lost).await.map(|()| true),
        }
    }

    /// Has the guard undo the deploy, if it has not ended by itself, and gives the ending that it recorded.
    pub async fn abort(&mut self, reason: &str) -> Result<Ending> {
        let id = self.id.to_string();
        let request = |skip: usize| ["abort", &id, &skip.to_string(), reason].map(str::to_owned).to_vec();
        let answer = self.follow(request, 0).await?;
        Ok(match answer.get("outcome") {
            Some("confirmed") => Ending::Confirmed,
            Some("undone") => Ending::Undone,
            Some("broken") => Ending::Broken(answer.all("by-hand").map(str::to_owned).collect()),
            Some("failed") | None => Ending::Failed,
            Some(other) => bail!("the host recorded the outcome {other:?}"),
        })
    }

    /// Ends a transaction that changed nothing, and leaves no entry in the history.
    pub async fn discard(&mut self) -> Result<()> {
        self.abort("discard").await.map(drop)
    }

    /// Repeats `request` until it is answered. It is told how many lines of its log have been seen.
    async fn follow(&mut self, request: impl Fn(usize) -> Vec<String>, seconds: u32) -> Result<Answer> {
        // The guard keeps the limits; this one only bounds a guard that has stopped doing so.
        let deadline = Instant::now()
            + Duration::from_secs(u64::from(seconds) + 3 * u64::from(self.host.spec.step_timeout.get()) + 60);
        let mut seen = 0;
        loop {
            let words = request(seen);
            let mut log = |line: &str| {
                seen += 1;
                self.progress.output(&(self.translate)(line));
            };
            match self.session.stream("", &words, deadline.saturating_duration_since(Instant::now()), &mut log).await {
                Ok(answer) if answer.status != 0 => bail!("{}", answer.text()),
                Ok(mut answer) => {
                    answer.said.iter_mut().for_each(|line| *line = (self.translate)(line));
                    return Ok(answer);
                }
                Err(lost) if Instant::now() >= deadline => return Err(Gone(lost.0).into()),
                Err(lost) => self.reconnect(&lost).await?,
            }
        }
    }

    /// Keeps trying for as long as the guard could need to notice our absence and let us in again.
    async fn reconnect(&mut self, lost: &Lost) -> Result<()> {
        let patience = 2 * self.lease() + Duration::from_secs(20);
        self.progress.step(format!("{lost}; reconnecting for up to {} s", patience.as_secs()));
        let deadline = Instant::now() + patience;
        loop {
            let Err(error) = self.take_over(Session::reach(self.host, Login::Again).await).await else { return Ok(()) };
            if Instant::now() >= deadline {
                return Err(Gone(format!("{lost}, and {error:#}")).into());
            }
            // Many refused logins would get the workstation banned.
            sleep(if is_refusal(&error) { self.lease() / 2 } else { Duration::from_millis(500) }).await;
        }
    }

    /// Logs in and becomes root anew: only that proves that the user still can.
    pub async fn log_in_afresh(&mut self, where_it_was_too: bool) -> Result<()> {
        let deadline = Instant::now() + LOGIN_PATIENCE;
        loop {
            let session = match where_it_was_too {
                true => Session::reach(self.host, Login::Again).await,
                false => Session::open(&self.host.name, &self.host.spec.ssh, Login::Again).await,
            };
            match self.take_over(session).await {
                Err(error) if !is_refusal(&error) && Instant::now() < deadline => {
                    sleep(Duration::from_millis(500)).await
                }
                done => return done,
            }
        }
    }

    async fn take_over(&mut self, session: Result<Session>) -> Result<()> {
        let mut session = session?;
        if facts::identity(&session.ask("", &["say_lines", "/etc/machine-id", "machine"]).await?) != self.identity {
            return Err(anyhow!("{} leads to another machine", session.link.destination));
        }
        session.renew(self.id, self.lease());
        self.session = session;
        Ok(())
    }
}

/// ssh has one status for every failure, so only its words tell a refusal from a host that is down.
fn is_refusal(error: &anyhow::Error) -> bool {
    let text = error.to_string();
    error.is::<NotRoot>()
        || ["Permission denied", "Host key verification failed"].iter().any(|sign| text.contains(sign))
}
