//! Making the staged things live on trial: steps 3 to 7 of the transaction in docs/failures.md.

use std::time::Duration;

use anyhow::Result;
use tokio::time::Instant;

use super::{Activation, Goal, Run, verify};
use crate::parts::Turn;
use crate::wire::calls::Job;
use crate::wire::errors::Gone;
use crate::wire::facts::short;
use crate::wire::session::Login;

/// What fails while the link is down says nothing about the host, and gets so many tries.
const TRIES_ON_A_BAD_LINK: usize = 4;

impl Run<'_> {
    pub(super) async fn trial(&mut self) -> Result<()> {
        self.record().await?;
        match self.activation {
            Activation::Now | Activation::TrialBoot => {
                self.try_out().await?;
                self.log_in_afresh().await?;
                self.publish().await?;
                self.prove().await
            }
            Activation::NextBoot | Activation::Reboot => self.publish().await,
            // The confirmation is all the rest.
            Activation::Unguarded => Ok(()),
        }
    }

    pub(super) async fn take_turn(&mut self, turn: Turn) -> Result<()> {
        for job in self.plan.jobs(turn) {
            if let Job::Publish { domain, commit: Some(_), .. } = &job {
                self.progress.step(format!("publishing {domain}"));
            }
            self.built = self.txn.job(job).await?.built().or(self.built.take());
        }
        Ok(())
    }

    /// 3. Record what is live. That puts secrets and files in place, and from here on an undo has work to do.
    async fn record(&mut self) -> Result<()> {
        let spec = &self.goal.host().spec;
        let paths: Vec<String> = self.plan.by_hand.iter().flat_map(|edit| edit.keep.clone()).collect();
        if !paths.is_empty() {
            self.txn.job(Job::Keep { paths }).await?;
        }
        self.progress.step("recording what is live");
        let answer =
            self.txn.job(Job::Arm { limit: spec.step_timeout.get(), ignored: spec.ignore_units.clone() }).await?;
        (self.watch.before, self.stale) = (answer.units(), answer.is_stale());
        self.take_turn(Turn::BeforeSwitch).await
    }

    /// 4. Try: activate the system with `test` or boot it once, and restart what the new files concern.
    async fn try_out(&mut self) -> Result<()> {
        if self.activation == Activation::TrialBoot {
            self.boot_on_trial().await?;
        } else if let Some(built) =
            self.built.as_ref().filter(|built| **built != self.facts.running || self.changes_specialisation())
        {
            self.progress.step(format!("activating system {} on trial", short(built)));
            self.activated = true;
            let answer = self.txn.job(Job::Activate).await?;
            // Another switch may have come first, and the way back then leads to its system.
            if let Some(replaced) = answer.replaced() {
                (self.facts.running, self.facts.profile) = replaced;
            }
            self.watch.switch = answer.switch();
        }
        if self.restarts() {
            self.progress.step("restarting what the new files concern");
            self.take_turn(Turn::AfterSwitch).await?;
        }
        Ok(())
    }

    pub(super) fn restarts(&self) -> bool {
        !self.plan.jobs(Turn::AfterSwitch).is_empty()
    }

    /// 5. Log in afresh, with no shared connection, and use sudo. Meanwhile the units get their first look.
    async fn log_in_afresh(&mut self) -> Result<()> {
        if !self.activated && !self.restarts() {
            return Ok(());
        }
        self.progress.step("logging in afresh");
        let where_it_was_too = matches!(self.goal, Goal::Earlier { .. }) || !self.activated;
        let (first, losses) = (self.txn.log_in_afresh(Login::Proof, where_it_was_too), self.txn.losses);
        let ((), mut session) = tokio::try_join!(self.begin_watch(), async { Ok(first.await) })?;
        // The look may have mended the very link that this login failed on.
        if session.is_err() && self.txn.losses > losses {
            session = self.txn.log_in_afresh(Login::Proof, where_it_was_too).await;
        }
        let mut tries = 1;
        while session.is_err() && self.may_try_again(&mut tries).await? {
            session = self.txn.log_in_afresh(Login::Proof, where_it_was_too).await;
        }
        self.txn.take_over(session.map_err(locked_out)?);
        Ok(())
    }

    async fn may_try_again(&mut self, tries: &mut usize) -> Result<bool> {
        *tries += 1;
        Ok(*tries <= TRIES_ON_A_BAD_LINK && self.txn.mend().await?)
    }

    /// 6. Publish the sites. A build takes long, so first see that visitors still get an answer.
    async fn publish(&mut self) -> Result<()> {
        let mut tries = 1;
        while self.activated && !self.options.skip_checks && !self.plan.jobs(Turn::Publish).is_empty() {
            let results = verify::reachable(&mut self.txn.session, self.goal.host(), &self.facts).await;
            match results.and_then(|results| verify::judge(&results)) {
                Ok(()) => break,
                Err(error) if !self.may_try_again(&mut tries).await? => return Err(error),
                Err(_) => {}
            }
        }
        self.take_turn(Turn::Publish).await?;
        self.take_turn(Turn::Reload).await?;
        verify::handed_over(&mut self.txn.session, self.goal.host(), &self.facts).await
    }

    /// 7. Prove: the checks pass, and the services stay up. A first certificate is awaited last.
    async fn prove(&mut self) -> Result<()> {
        let mut tries = 1;
        let round = loop {
            let session = &mut self.txn.session;
            let round =
                verify::deployed(session, self.goal, self.options, &self.facts, &self.plan, &[], self.progress).await;
            if round.as_ref().is_ok_and(|round| round.results.failures.is_empty())
                || !self.may_try_again(&mut tries).await?
            {
                break round?;
            }
        };
        verify::judge(self.checks.insert(round.results.clone()))?;
        self.watch_units().await?;
        let started = Instant::now();
        verify::judge(self.checks.insert(round.await_certificates(&mut self.txn.session, self.progress).await?))?;
        if started.elapsed() > Duration::from_secs(1) {
            self.watch_units().await?;
        }
        Ok(())
    }
}

fn locked_out(error: anyhow::Error) -> anyhow::Error {
    if error.is::<Gone>() {
        return error;
    }
    let text = format!("{error:#}");
    let cause: Vec<&str> = text.lines().filter(|line| !line.starts_with("help:")).collect();
    anyhow::anyhow!(
        "this deploy would lock you out: {}\nhelp: keep sshd, its port, your key and sudo in the configuration; to move SSH on purpose, \
         set `ssh` to the new place and `previous_ssh` to the old",
        cause.join("\n")
    )
}
