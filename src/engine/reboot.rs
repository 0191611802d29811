//! Reboots: deciding whether one is due and whether it can be a trial, and the one that cannot.

use std::time::Duration;

use anyhow::{Result, bail};

use super::{Activation, Run, verify};
use crate::parts::Reboot;
use crate::wire::calls::{Job, Request};
use crate::wire::facts::short;
use crate::wire::loader::Booting;
use crate::wire::retry;

/// What `--reboot` comes to for a system that is built.
pub(super) fn choose(asked: Reboot, booting: &Booting) -> Activation {
    match (asked, &booting.needed, &booting.once) {
        (Reboot::IfNeeded, None, _) => Activation::Now,
        (Reboot::Always, _, Ok(_)) | (Reboot::IfNeeded, Some(_), Ok(_)) => Activation::TrialBoot,
        (Reboot::Always, _, Err(_)) | (Reboot::IfNeeded, Some(_), Err(_)) => Activation::Reboot,
    }
}

/// The same in words.
pub(super) fn describe(asked: Reboot, booting: &Booting) -> String {
    let why = booting.needed.as_deref().unwrap_or("asked for");
    match (choose(asked, booting), &booting.once) {
        (Activation::Now, _) => "not needed: the system is switched live".into(),
        (_, Ok(_)) => format!("one boot on trial: {why}"),
        (_, Err(doubt)) => format!("with no way back, as {doubt}: {why}"),
    }
}

impl Run<'_> {
    /// The last of staging, so that a system that does not fit on /boot has changed nothing.
    pub(super) async fn prepare_reboot(&mut self) -> Result<()> {
        let (Some(asked), Some(built)) = (self.options.reboot, &self.built) else { return Ok(()) };
        let (host, booting) = (self.goal.host(), Booting::of(&mut self.txn.session, built).await?);
        self.activation = choose(asked, &booting);
        match booting.once {
            _ if self.activation == Activation::Now => self.progress.note("no reboot is needed"),
            Ok(loader) => {
                self.progress.step("adding a boot entry for the trial");
                let job = Job::Enlist { loader, deadline: host.spec.boot_timeout.get() };
                self.way_back = self.txn.job(job).await?.way_back();
                if let Some(back) = self.way_back.as_deref().filter(|back| **back != *self.facts.running) {
                    self.progress.note(format!("the way back is system {}, not the one that runs", short(back)));
                }
            }
            Err(doubt) => {
                let is_new = |domain: &&str| self.plan.site_step(domain).is_some() && !self.facts.site(domain).ready;
                if let Some(domain) = host.spec.sites.iter().map(|site| &*site.domain).find(is_new) {
                    let (why, help) = crate::parts::site::served_empty(domain);
                    bail!("{why}\nhelp: {help}");
                }
                self.progress.warn(format!("this reboot has no way back: one boot cannot be promised, as {doubt}"));
            }
        }
        Ok(())
    }

    /// Ends in the new system once that has started, or with the reason why the old one is back.
    pub(super) async fn boot_on_trial(&mut self) -> Result<()> {
        let deadline = self.goal.host().spec.boot_timeout.get();
        let system = short(self.built.as_deref().unwrap_or_default());
        self.progress.step(format!("booting system {system} on trial; it has {deadline} s to come up"));
        self.activated = true;
        self.txn.job(Job::Boot { deadline }).await.map(drop)
    }

    /// For a system that is confirmed already.
    pub(super) async fn reboot_for_good(&mut self) -> Result<()> {
        let host = self.goal.host();
        self.progress.step("rebooting");
        let _ = self.txn.session.ask(Request::Reboot).await;
        let limit = Duration::from_secs(host.spec.step_timeout.max(host.spec.boot_timeout).get().into());
        let (mut session, facts) = retry::after_reboot(host, &self.facts.boot, limit).await?;
        facts.check_identity(host)?;
        if self.built.as_deref().is_some_and(|built| *built != *facts.running) {
            bail!("it booted system {}, not the new one", short(&facts.running));
        }
        let _ = session.ask(Request::Booted).await;
        let results =
            verify::deployed(&mut session, self.goal, self.options, &self.facts, &self.plan, &[], self.progress)
                .await?;
        verify::judge(self.checks.insert(results.await_certificates(&mut session, self.progress).await?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reboot_is_a_trial_where_one_boot_is_promised_and_is_left_out_where_nothing_needs_it() {
        for (asked, needed, promised, says) in [
            (Reboot::Always, None, true, "one boot on trial: asked for"),
            (Reboot::Always, None, false, "with no way back, as it is odd: asked for"),
            (Reboot::IfNeeded, Some("kernel"), true, "one boot on trial: kernel"),
            (Reboot::IfNeeded, Some("kernel"), false, "with no way back, as it is odd: kernel"),
            (Reboot::IfNeeded, None, true, "not needed: the system is switched live"),
            (Reboot::IfNeeded, None, false, "not needed: the system is switched live"),
        ] {
            let once = if promised { Ok("grub".into()) } else { Err("it is odd".into()) };
            assert_eq!(describe(asked, &Booting { once, needed: needed.map(Into::into) }), says);
        }
    }
}
