//! Closing a host's transaction, and reporting no more than was seen.

use anyhow::{Result, bail};

use super::report::{End, Outcome, Report};
use super::{Activation, Run, explain};
use crate::layout::STATE;
use crate::wire::errors::Gone;
use crate::wire::facts::{Facts, short};
use crate::wire::session::Login;
use crate::wire::transaction::Ending;

impl Run<'_> {
    fn report(&mut self, outcome: Outcome, error: Option<String>) -> Report {
        Report {
            deploy: Some(self.txn.id),
            selector: self.goal.host().selector(),
            steps: self.plan.steps.clone(),
            changes: self.plan.changes(),
            checks: self.checks.take(),
            ..Report::new(&self.goal.host().name, outcome, error)
        }
    }

    /// For a trial that has waited for other hosts, and whose units may have failed meanwhile.
    pub(super) async fn finish_late(mut self) -> Report {
        match self.watch_units().await {
            Ok(()) => self.finish().await,
            Err(error) => self.give_up(&error).await,
        }
    }

    /// Makes a proven trial permanent.
    pub(super) async fn finish(mut self) -> Report {
        match self.confirm().await {
            Ok(None) => self.confirmed().await,
            Ok(Some(failure)) => self.left_as_it_is(failure),
            Err(error) if self.activation == Activation::Unguarded => {
                self.left_as_it_is(format!("its state is unknown: {error:#}"))
            }
            Err(error) => self.give_up(&error).await,
        }
    }

    fn left_as_it_is(mut self, why: String) -> Report {
        let help = "help: the host goes on by itself, and nothing will be undone; `honeyctl rollback` goes back";
        self.report(Outcome::NeedsPerson, Some(format!("{why}\n{help}")))
    }

    async fn confirmed(mut self) -> Report {
        if let Err(error) = self.write_back() {
            self.progress.warn(format!("{error:#}"));
        }
        if self.activation == Activation::Reboot {
            if let Err(error) = self.reboot_for_good().await {
                let help = "help: `honeyctl rollback --reboot` returns to the system before; if the host is down, pick that in its boot menu";
                return self.report(Outcome::NeedsPerson, Some(format!("after the reboot: {error:#}\n{help}")));
            }
        } else if self.activation == Activation::NextBoot {
            self.progress.note("the new system starts at the next boot; nothing has tested it");
        } else if self.stale && self.activation != Activation::TrialBoot {
            self.progress.warn(format!(
                "the new kernel, initrd or kernel parameter waits for a reboot: `honeyctl reboot{}` tries it",
                self.goal.host().selector()
            ));
        }
        self.report(Outcome::Deployed, None)
    }

    /// Has the host undo this deploy, and looks whether it has.
    pub(super) async fn give_up(mut self, error: &anyhow::Error) -> Report {
        let cause = explain::failure(error, self.goal.host());
        let headline = cause.lines().next().unwrap_or_default();
        let ending = if error.is::<Gone>() {
            Err(anyhow::anyhow!("the host cannot be reached"))
        } else {
            self.progress.step("undoing");
            self.txn.abort(headline).await
        };
        let ending = match ending {
            Ok(Ending::Confirmed) => return self.confirmed().await,
            Ok(Ending::Undone) => End::Undone(self.check_undo().await.map_err(|why| format!("{why:#}"))),
            Ok(Ending::Failed) => End::Untouched,
            Ok(Ending::Broken(by_hand)) => End::Broken(by_hand),
            Err(why) => End::Unknown { why: format!("{why:#}"), lease: self.txn.lease.as_secs() },
        };
        ending.after(&cause, self.report(Outcome::Failed, None))
    }

    async fn check_undo(&mut self) -> Result<String> {
        let session = self.txn.log_in_afresh(Login::Again, true).await?;
        self.txn.take_over(session);
        let (before, now) = (&self.facts, Facts::probe(&mut self.txn.session, self.goal.host()).await?);
        // Another command may have been waiting, and have moved on from there already.
        if now.next > self.txn.id + 1 {
            return Ok("what was before, and a later deploy or push has followed".into());
        }
        let back = self.way_back.as_deref().unwrap_or(&before.profile);
        let default = if now.boot == before.boot { &*before.profile } else { back };
        let stayed = now.boot == before.boot || self.way_back.is_some() && now.running == before.running;
        let running = if stayed { &*before.running } else { back };
        if *now.running != *running
            || now.profile != default
            || now.boot == before.boot && now.specialisation != before.specialisation
        {
            bail!("system {} runs and {} boots, not {}", short(&now.running), short(&now.profile), short(running));
        }
        // A running service may write in a synced folder at any time; only what this deploy wrote there counts.
        let written = self
            .goal
            .bundle()
            .into_iter()
            .flat_map(|bundle| self.plan.steps.iter().flat_map(|step| step.files(bundle, before)));
        let written: std::collections::HashSet<_> = written.map(|changed| changed.path).collect();
        // An undo writes the list of the secrets' names afresh.
        let is_state = |path: &str| path.starts_with(STATE) && !path.ends_with("/secrets/.names");
        let is_ours = |path: &String| path.starts_with("/etc/nixos/") || is_state(path) || written.contains(path);
        if let Some(path) = now.files.differences(&before.files).into_iter().find(is_ours) {
            bail!("{path} is not as it was");
        }
        let mut live = vec![format!("system {}", short(running))];
        for site in &self.goal.host().spec.sites {
            match (before.site(&site.domain).release, now.site(&site.domain).release) {
                (was, is) if was != is => bail!("{} is not at the release that it had", site.domain),
                (_, Some(release)) => live.push(format!("{} release {release}", site.domain)),
                (_, None) => {}
            }
        }
        Ok(live.join(", "))
    }
}
