//! The workstation's side of a transaction: it hands jobs to the guard on the host and follows them, over a
//! new connection if the old one is lost. What happened is always the host's word.

use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use tokio::time::Instant;

use super::answer::Answer;
use super::calls::{Job, Request};
use super::errors::{Closed, Gone, JobFailed, Lost};
use super::facts::{self, Facts};
use super::retry::Retry;
use super::session::{Login, Session};
use super::upload::through_root_shell;
use crate::fleet::Host;
use crate::layout::FORMAT;
use crate::progress::Progress;

/// An upload that the link cuts short so often is given up.
const UPLOAD_TRIES: usize = 2;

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
    /// The lease that the guard holds us to by now.
    pub lease: Duration,
    /// How often the connection has been lost.
    pub losses: usize,
    /// How long a lost connection is tried again.
    patience: Duration,
    /// The deadline of a trial boot, once one has been asked for.
    booting: Option<Duration>,
    /// Until rsync has failed over a sound connection.
    by_rsync: bool,
    /// Makes a line of a log fit for the user.
    pub translate: Box<dyn Fn(&str) -> String + 'a>,
}

impl<'a> Transaction<'a> {
    /// Opens the next deploy, unless the host has changed or been locked since `facts`. `scripts` are the guard's.
    pub async fn begin(
        session: &mut Session,
        host: &Host,
        facts: &Facts,
        holder: String,
        entry: String,
        scripts: Vec<(String, String)>,
    ) -> Result<bool> {
        let (lease, trial_lease) = (host.spec.lease(), host.spec.trial_lease());
        let begin = Request::Begin { id: facts.next, format: FORMAT, lease, trial_lease, holder, entry, scripts };
        Ok(session.ask(begin).await?.get("opened").is_some())
    }

    pub fn new(session: Session, host: &'a Host, facts: &Facts, progress: &'a Progress) -> Self {
        let lease = Duration::from_secs(host.spec.lease().into());
        let mut this = Self {
            id: facts.next,
            session,
            host,
            progress,
            identity: facts.identity.clone(),
            jobs: 0,
            lease,
            losses: 0,
            // As long as the guard could need to notice our absence and let us in again.
            patience: 2 * lease + Duration::from_secs(20),
            booting: None,
            by_rsync: true,
            translate: Box::new(str::to_owned),
        };
        this.session.renew(this.id, lease);
        this
    }

    pub async fn job(&mut self, job: Job) -> Result<Answer> {
        let spec = &self.host.spec;
        let mut limit = if job.builds() { spec.build_timeout } else { spec.step_timeout }.get();
        if let Job::Boot { deadline } = job {
            // The shutdown, the trial and the boot of the old system may each take that long, and firmware adds its own.
            let deadline_is = Duration::from_secs(deadline.into());
            (self.booting, self.patience) = (Some(deadline_is), 3 * deadline_is + Duration::from_secs(120));
            limit = limit.max(deadline.saturating_mul(2));
        }
        if matches!(job, Job::Activate | Job::Boot { .. } | Job::Unguarded { .. }) {
            self.lease = Duration::from_secs(spec.trial_lease().into());
            self.session.renew(self.id, self.lease);
        }
        if matches!(job, Job::Unguarded { .. }) {
            // No undo will let us in again.
            self.patience = self.lease;
        }
        self.jobs += 1;
        let (id, number, line) = (self.id, self.jobs, job.line());
        let answer = self.follow(|skip| Request::RunJob { id, number, skip, limit, job: line.clone() }, limit).await?;
        answer.all("warning").for_each(|warning| self.progress.warn(warning));
        match (answer.get("status"), answer.get("outcome")) {
            (Some("0"), None) | (_, Some("confirmed")) => Ok(answer),
            (Some(status), _) if status != "0" => Err(JobFailed { job, answer }.into()),
            _ => Err(Closed(answer.reason().unwrap_or("the host ended this deploy").to_owned()).into()),
        }
    }

    /// Copies files of the host to these paths in the inbox, for rsync to start from. An upload can do without.
    pub async fn seed(&mut self, seeds: Vec<(String, String)>) {
        for (from, to) in seeds {
            let _ = self.session.ask(Request::Seed { id: self.id, from, to }).await;
        }
    }

    /// Sends a folder to the inbox, from which a job takes it. A lost connection is not a failed upload.
    pub async fn upload(&mut self, dir: &std::path::Path) -> Result<()> {
        let (inbox, mut tries) = (format!("{}/inbox", crate::layout::STATE), 1);
        let limit = Duration::from_secs(self.host.spec.step_timeout.get().into());
        loop {
            let sent = if self.by_rsync {
                tokio::select! {
                    sent = self.session.link.rsync(dir, &inbox) => sent,
                    () = self.session.fallen_silent() => Err(anyhow!("the host stopped answering during the upload")),
                }
            } else {
                through_root_shell(&mut self.session, self.id, dir, limit).await
            };
            let Err(error) = sent else { return Ok(()) };
            if self.mend().await? && tries < UPLOAD_TRIES {
                tries += 1;
            } else if std::mem::take(&mut self.by_rsync) {
                crate::progress::trace(format_args!("{error:#}; uploading through the root shell"));
            } else {
                return Err(error);
            }
        }
    }

    /// Reconnects if the connection has been lost. Says whether it had been, or has faltered since the last call.
    pub async fn mend(&mut self) -> Result<bool> {
        match self.session.stream(&Request::Machine, self.lease, &mut |_| {}).await {
            Ok(_) => Ok(self.session.faltered()),
            Err(lost) => self.reconnect(&lost).await.map(|()| true),
        }
    }

    /// Has the guard undo the deploy, if it has not ended by itself, and gives the ending that it recorded.
    pub async fn abort(&mut self, reason: &str) -> Result<Ending> {
        let id = self.id;
        let answer = self.follow(|skip| Request::Abort { id, skip, reason: reason.into() }, 0).await?;
        Ok(match answer.get("outcome") {
            Some("confirmed") => Ending::Confirmed,
            Some("undone") => Ending::Undone,
            Some("broken") => Ending::Broken(answer.list("by-hand")),
            None if self.booting.is_some() => bail!("the system that runs has no record of this deploy"),
            Some("failed") | None => Ending::Failed,
            Some(other) => bail!("the host recorded the outcome {other:?}"),
        })
    }

    /// Ends a transaction that changed nothing, and leaves no entry in the history.
    pub async fn discard(&mut self) -> Result<()> {
        self.abort("discard").await.map(drop)
    }

    /// Repeats `request` until it is answered. It is told how many lines of its log have been seen.
    async fn follow(&mut self, request: impl Fn(usize) -> Request, seconds: u32) -> Result<Answer> {
        // The guard keeps the limits; this one only bounds a guard that has stopped doing so.
        let deadline = Instant::now()
            + Duration::from_secs(u64::from(seconds) + 3 * u64::from(self.host.spec.step_timeout.get()) + 60)
            + self.booting.map_or(Duration::ZERO, |_| 2 * self.patience);
        let mut seen = 0;
        loop {
            let request = request(seen);
            let mut log = |line: &str| {
                seen += 1;
                self.progress.output(&(self.translate)(line));
            };
            match self.session.stream(&request, deadline.saturating_duration_since(Instant::now()), &mut log).await {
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

    async fn reconnect(&mut self, lost: &Lost) -> Result<()> {
        self.losses += 1;
        let (patience, seconds) = (self.patience, self.patience.as_secs());
        let mut retry = if let Some(deadline) = self.booting {
            self.progress.step(format!("waiting for the host to come back, for up to {seconds} s"));
            Retry::across_boot(deadline, patience)
        } else {
            self.progress.step(format!("{lost}; reconnecting for up to {seconds} s"));
            Retry::within_lease(self.lease, patience)
        };
        loop {
            let session = same_machine(Session::reach(self.host, Login::Again).await, &self.identity).await;
            let Err(error) = session.map(|session| self.take_over(session)) else { return Ok(()) };
            if !retry.after(&error).await {
                return Err(Gone(format!("{lost}, and {error:#}")).into());
            }
        }
    }

    /// Logs in and becomes root anew: only that proves that the user still can. Jobs can go on meanwhile.
    pub fn log_in_afresh(
        &self,
        login: Login,
        where_it_was_too: bool,
    ) -> impl Future<Output = Result<Session>> + use<'a> {
        let (host, identity) = (self.host, self.identity.clone());
        async move {
            let mut retry = if login == Login::Proof { Retry::on_trial() } else { Retry::after_undo() };
            loop {
                let session = match where_it_was_too {
                    true => Session::reach(host, login).await,
                    false => Session::open(&host.name, &host.spec.ssh, login).await,
                };
                match same_machine(session, &identity).await {
                    Err(error) if retry.after(&error).await => {}
                    done => return done,
                }
            }
        }
    }

    /// Goes on over `session`.
    pub fn take_over(&mut self, mut session: Session) {
        session.renew(self.id, self.lease);
        self.session = session;
    }
}

async fn same_machine(session: Result<Session>, identity: &str) -> Result<Session> {
    let mut session = session?;
    if facts::identity(&session.ask(Request::Machine).await?) != identity {
        bail!("{} leads to another machine", session.link.destination);
    }
    Ok(session)
}
