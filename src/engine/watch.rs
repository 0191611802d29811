//! Keeping an eye on the host's units from a trial's first change until its confirmation.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use tokio::time::{Instant, sleep};

use super::Run;
use super::verdict::{Evidence, Verdict};
use crate::wire::calls::Job;
use crate::wire::errors::JobFailed;
use crate::wire::units::{Switch, Units};

const BETWEEN_LOOKS: Duration = Duration::from_secs(1);

/// What the host has reported so far.
#[derive(Default)]
pub struct Watch {
    pub before: Option<Units>,
    pub switch: Option<Switch>,
    /// When the deploy had started all that it starts.
    since: Option<Instant>,
}

impl Run<'_> {
    pub(super) async fn begin_watch(&mut self) -> Result<()> {
        self.watch.since = Some(Instant::now());
        self.look().await.map(drop)
    }

    /// Fails unless the units are well.
    async fn look(&mut self) -> Result<Verdict> {
        let now = self.txn.job(Job::Units).await?.units();
        let Watch { before, switch, .. } = &self.watch;
        let (before, now) = before.as_ref().zip(now.as_ref()).context("systemd did not report on its units")?;
        let ignored = &self.goal.host().spec.ignore_units;
        let rebooted = self.activation == super::Activation::TrialBoot;
        let verdict = Evidence { before, now, switch: switch.as_ref(), rebooted, ignored }.verdict();
        verdict.warnings.iter().for_each(|warning| self.progress.warn(warning));
        self.blame(verdict.faults.iter().map(|(name, fault)| (name.to_string(), fault.clone())).collect()).await?;
        if let Some(why) = &verdict.unexplained {
            bail!("{why}\nhelp: `honeyctl logs` has all that it said");
        }
        Ok(verdict)
    }

    /// Looks until what the deploy started has run for `watch` seconds. The login and the checks count toward them.
    pub(super) async fn watch_units(&mut self) -> Result<()> {
        let (Some(since), spec) = (self.watch.since, &self.goal.host().spec) else { return Ok(()) };
        let (window, limit) = (Duration::from_secs(spec.watch.into()), spec.step_timeout.get());
        let mut told = false;
        loop {
            let left = window.saturating_sub(since.elapsed());
            let verdict = self.look().await?;
            if verdict.starting.is_empty() && (!verdict.young || left.is_zero()) {
                return Ok(());
            } else if since.elapsed() > window.max(Duration::from_secs(limit.into())) {
                let fault = format!("is still not running after {limit} s");
                return self
                    .blame(verdict.starting.iter().map(|name| (name.to_string(), fault.clone())).collect())
                    .await;
            } else if !std::mem::replace(&mut told, true) {
                self.progress.step("watching the services that were started");
            }
            let left = if verdict.starting.is_empty() { window.saturating_sub(since.elapsed()) } else { BETWEEN_LOOKS };
            sleep(left.min(BETWEEN_LOOKS)).await;
        }
    }

    /// Fails for these units, if there are any, with their journals if the host can still be asked.
    async fn blame(&mut self, faults: Vec<(String, String)>) -> Result<()> {
        if faults.is_empty() {
            return Ok(());
        }
        let plain: Vec<_> = faults.iter().map(|(unit, fault)| format!("{unit} {fault}")).collect();
        match self.txn.job(Job::Blame { faults }).await {
            Err(error) if error.is::<JobFailed>() => Err(error),
            Err(error) => Err(error.context(plain.join(" and "))),
            Ok(_) => bail!(plain.join(" and ")),
        }
    }
}
