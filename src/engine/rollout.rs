//! Many hosts: all are built before any is changed, then they go in waves, a few at a time.

use std::future::Future;

use anyhow::{Result, anyhow};
use futures_util::{StreamExt, stream};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;

use super::prepare::{Survey, approve, begin, when_free};
use super::report::{Outcome, Report};
use super::{Goal, Options, Run, explain, verify};
use crate::exit::Exit;
use crate::out;
use crate::progress::{self, Progress};
use crate::wire::session::{Login, Session};

#[derive(Debug, Clone, Copy, Default)]
pub struct Waves {
    pub parallel: usize,
    /// The size of the first wave.
    pub canary: Option<usize>,
    /// The size of the others.
    pub batch: Option<usize>,
    /// Keep every host on trial until all have passed.
    pub all_or_nothing: bool,
}

/// Runs `work` on each item, at most `parallel` at a time. The results keep the items' order.
pub async fn each<T, R, F: Future<Output = R>>(
    items: impl IntoIterator<Item = T>,
    parallel: usize,
    work: impl Fn(T) -> F,
) -> Vec<R> {
    let numbered = items.into_iter().enumerate().map(|(at, item)| {
        let work = &work;
        async move { (at, Box::pin(work(item)).await) }
    });
    let mut results: Vec<_> = stream::iter(numbered).buffer_unordered(parallel.max(1)).collect().await;
    results.sort_by_key(|(at, _)| *at);
    results.into_iter().map(|(_, result)| result).collect()
}

/// Ctrl-C, a closed terminal or a polite kill. The first undoes; the second leaves that to the hosts.
#[derive(Clone)]
struct Interrupt(watch::Receiver<bool>);

impl Interrupt {
    fn listen() -> Result<Self> {
        let (sender, receiver) = watch::channel(false);
        let (mut int, mut term, mut hup) =
            (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?, signal(SignalKind::hangup())?);
        tokio::spawn(async move {
            tokio::select! { _ = int.recv() => {}, _ = term.recv() => {}, _ = hup.recv() => {} }
            out::note("interrupted: undoing what is not confirmed. Another Ctrl-C leaves that to the hosts.");
            sender.send_replace(true);
            tokio::select! { _ = int.recv() => {}, _ = term.recv() => {} }
            progress::hide(true);
            out::note("left to the guard: each host undoes an unconfirmed deploy by itself; see `honeyctl history`");
            out::flush_within(std::time::Duration::from_secs(1));
            std::process::exit(Exit::NeedsPerson as i32);
        });
        Ok(Self(receiver))
    }

    async fn or<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let mut receiver = self.0.clone();
        tokio::select! {
            biased;
            Ok(_) = receiver.wait_for(|interrupted| *interrupted) => Err(anyhow!("interrupted")),
            result = work => result,
        }
    }
}

/// Where a host stands between the phases.
enum State<'a> {
    /// Staged, or later on trial.
    Open(Box<Run<'a>>),
    Ended(Report),
    /// It failed to stage or build, which stops the others.
    Unbuilt(Report),
}

struct Rollout<'a> {
    options: &'a Options,
    waves: Waves,
    interrupt: Interrupt,
}

/// Takes each host to its goal. The reports are in the order of `goals`.
pub async fn run(goals: &[Goal], options: &Options, waves: Waves) -> Result<Vec<Report>> {
    let rollout = Rollout { options, waves, interrupt: Interrupt::listen()? };
    let progress: Vec<_> = goals.iter().map(|goal| Progress::new(&goal.host().name, goals.len() == 1)).collect();
    let states = each(goals.iter().zip(&progress), waves.parallel, async |(goal, progress)| {
        let state = rollout.prepare(goal, progress).await;
        match &state {
            State::Ended(report) | State::Unbuilt(report) => progress.rest(report.outcome.word()),
            State::Open(_) => progress.rest("ready"),
        }
        state
    })
    .await;

    let (mut reports, mut ready, mut stop) = (Vec::new(), Vec::new(), None);
    for state in states {
        match state {
            State::Open(run) => ready.push(*run),
            State::Ended(report) => {
                stop = stop.or((waves.all_or_nothing && report.error.is_some()).then(|| report.host.clone()));
                reports.push(report);
            }
            State::Unbuilt(report) => {
                stop.get_or_insert(report.host.clone());
                reports.push(report);
            }
        }
    }
    rollout.go(ready, stop, &mut reports).await;

    reports.sort_by_key(|report| goals.iter().position(|goal| *goal.host().name == report.host));
    for (report, progress) in reports.iter_mut().zip(&progress) {
        report.warnings = progress.finish();
    }
    Ok(reports)
}

impl<'a> Rollout<'a> {
    /// Up to the point where something live would change. A host with nothing to do is only checked.
    async fn prepare(&self, goal: &'a Goal, progress: &'a Progress) -> State<'a> {
        let (host, options) = (goal.host(), self.options);
        let opened = async {
            progress.step(format!("connecting to {}", host.spec.ssh));
            let mut session = self.interrupt.or(Session::reach(host, Login::First)).await?;
            for _ in 0..100 {
                let mut survey = self.interrupt.or(when_free(session, goal, options, progress)).await?;
                self.interrupt.or(approve(&mut survey, goal, options)).await?;
                survey.plan.notes.iter().for_each(|note| progress.warn(note));
                if survey.plan.steps.is_empty() {
                    return Ok(State::Ended(self.only_check(survey, goal, progress).await));
                }
                match begin(survey, goal, options, progress).await? {
                    Ok(run) => return Ok(State::Open(Box::new(run))),
                    Err(again) => session = again,
                }
            }
            Err(anyhow!("other commands keep taking the host first\nhelp: try again later"))
        };
        let mut run = match opened.await {
            Ok(State::Open(run)) => run,
            Ok(ended) => return ended,
            Err(error) => {
                return State::Ended(Report::new(&host.name, Outcome::Failed, Some(explain::failure(&error, host))));
            }
        };
        run.announce();
        let idle = async {
            run.stage().await?;
            run.prepare_reboot().await?;
            run.is_idle().await
        };
        match self.interrupt.or(idle).await {
            Ok(false) => State::Open(run),
            Ok(true) => match run.txn.discard().await {
                Ok(()) => {
                    let survey = Survey::new(run.txn.session, run.facts, Default::default());
                    State::Ended(self.only_check(survey, goal, progress).await)
                }
                Err(error) => State::Ended(run.give_up(&error).await),
            },
            Err(error) => State::Unbuilt(run.give_up(&error).await),
        }
    }

    async fn only_check(&self, survey: Survey, goal: &Goal, progress: &Progress) -> Report {
        let Survey { mut session, facts, plan, ahead } = survey;
        let verified = async {
            let passed = ahead.passed().await;
            let round = verify::deployed(&mut session, goal, self.options, &facts, &plan, &passed, progress).await?;
            round.await_certificates(&mut session, progress).await
        };
        let (checks, judged) = match self.interrupt.or(verified).await {
            Ok(results) => (Some(results.clone()), verify::judge(&results)),
            Err(error) => (None, Err(error)),
        };
        let outcome = if judged.is_ok() { Outcome::Unchanged } else { Outcome::Failed };
        Report { checks, ..Report::new(&goal.host().name, outcome, judged.err().map(|error| format!("{error:#}"))) }
    }

    /// `stop` names a host that has failed already.
    async fn go(&self, mut ready: Vec<Run<'a>>, mut stop: Option<String>, reports: &mut Vec<Report>) {
        let Waves { parallel, canary, batch, .. } = self.waves;
        let (mut on_trial, mut size) = (Vec::new(), canary.or(batch));
        while stop.is_none() && !ready.is_empty() {
            let wave: Vec<_> = ready.drain(..size.unwrap_or(usize::MAX).min(ready.len())).collect();
            for state in each(wave, parallel, |run| self.try_out(run)).await {
                match state {
                    State::Open(run) => on_trial.push(*run),
                    State::Ended(report) | State::Unbuilt(report) => {
                        stop = stop.or(report.error.as_ref().map(|_| report.host.clone()));
                        reports.push(report);
                    }
                }
            }
            size = batch;
        }
        let stop =
            stop.map(|host| format!("{host} failed")).or(self.interrupt.0.borrow().then(|| "interrupted".into()));
        let Some(why) = stop else { return reports.extend(each(on_trial, parallel, Run::finish_late).await) };
        let why = anyhow!(why);
        for mut report in each(on_trial.into_iter().chain(ready), parallel, |run| run.give_up(&why)).await {
            if report.outcome == Outcome::Failed {
                report.outcome = Outcome::Skipped;
            }
            reports.push(report);
        }
    }

    async fn try_out(&self, mut run: Run<'a>) -> State<'a> {
        let progress = run.progress;
        let report = match self.interrupt.or(run.trial()).await {
            Ok(()) if self.waves.all_or_nothing => {
                progress.rest("on trial, waiting for the others");
                return State::Open(Box::new(run));
            }
            Ok(()) => run.finish().await,
            Err(error) => run.give_up(&error).await,
        };
        progress.rest(report.outcome.word());
        State::Ended(report)
    }
}
