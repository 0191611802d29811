//! Closing a host's transaction, and reporting no more than was seen.

use std::time::Duration;

use anyhow::{Result, bail};
use tokio::time::{Instant, sleep};

use super::report::{Outcome, Report};
use super::{Activation, Run, explain, verify};
use crate::layout::STATE;
use crate::plan::Step;
use crate::wire::errors::Gone;
use crate::wire::facts::{Facts, short};
use crate::wire::session::{Login, Session};
use crate::wire::transaction::Ending;

impl Run<'_> {
    fn report(&mut self, outcome: Outcome, error: Option<String>) -> Report {
        Report {
            deploy: Some(self.txn.id),
            steps: self.plan.steps.clone(),
            changes: self.plan.changes(),
            checks: self.checks.take(),
            ..Report::new(&self.goal.host().name, outcome, error)
        }
    }

    /// Makes a proven trial permanent.
    pub(super) async fn finish(mut self) -> Report {
        match self.confirm().await {
            Ok(()) => self.confirmed().await,
            Err(error) => self.give_up(&error).await,
        }
    }

    async fn confirmed(mut self) -> Report {
        if let Err(error) = self.write_back() {
            self.progress.warn(format!("{error:#}"));
        }
        if self.options.activation == Activation::Reboot {
            if let Err(error) = self.reboot().await {
                let help = "help: `honeyctl rollback --reboot` returns to the system before; if the host is down, pick that in its boot menu";
                return self.report(Outcome::NeedsPerson, Some(format!("after the reboot: {error:#}\n{help}")));
            }
        } else if self.options.activation == Activation::NextBoot {
            self.progress.note("the new system starts at the next boot; nothing has tested it");
        } else if self.activated
            && Facts::probe(&mut self.txn.session, self.goal.host()).await.is_ok_and(|facts| !facts.stale.is_empty())
        {
            self.progress.warn("the new kernel or initrd waits for a reboot");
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
        let unknown = |why: anyhow::Error, lease| {
            format!(
                "{cause}\nits state is unknown: {why:#}\nhelp: unless it was confirmed, the host undoes this deploy by itself {lease} s after it \
                 last heard from here; see `honeyctl history`"
            )
        };
        match ending {
            Err(why) => self.report(Outcome::NeedsPerson, Some(unknown(why, self.goal.host().spec.lease))),
            Ok(Ending::Confirmed) => self.confirmed().await,
            Ok(Ending::Failed) => self.report(Outcome::Failed, Some(cause)),
            Ok(Ending::Broken(by_hand)) => Report {
                by_hand,
                ..self.report(
                    Outcome::NeedsPerson,
                    Some(format!("the undo failed too. The deploy failed first: {cause}")),
                )
            },
            Ok(Ending::Undone) => match self.check_undo().await {
                Ok(live) => Report { live: Some(live), ..self.report(Outcome::RolledBack, Some(cause)) },
                Err(why) => self.report(
                    Outcome::NeedsPerson,
                    Some(format!("{cause}\nthe host says that it undid this, but {why:#}")),
                ),
            },
        }
    }

    async fn check_undo(&mut self) -> Result<String> {
        self.txn.log_in_afresh(true).await?;
        let (before, now) = (&self.facts, Facts::probe(&mut self.txn.session, self.goal.host()).await?);
        // Another command may have been waiting, and have moved on from there already.
        if now.next > self.txn.id + 1 {
            return Ok("what was before, and a later deploy or push has followed".into());
        }
        let running = if now.boot == before.boot { &*before.running } else { &before.profile };
        if *now.running != *running || now.profile != before.profile {
            bail!("system {} runs and {} boots, not {}", short(&now.running), short(&now.profile), short(running));
        }
        // A running service may write in a synced folder at any time; only what this deploy wrote there counts.
        let synced = |path: &String| {
            self.plan.steps.iter().any(|step| matches!(step, Step::Files { to, changed, .. } if changed.iter().any(|file| *path == format!("{to}/{file}"))))
        };
        let is_ours = |path: &String| path.starts_with("/etc/nixos/") || path.starts_with(STATE) || synced(path);
        if let Some(path) = now.files.differences(&before.files).into_iter().find(is_ours) {
            bail!("{path} is not as it was");
        }
        let mut live = vec![format!("system {}", short(running))];
        for site in &self.goal.host().spec.sites {
            match (before.release(&site.domain, "release"), now.release(&site.domain, "release")) {
                (was, is) if was != is => bail!("{} is not at the release that it had", site.domain),
                (_, Some(release)) => live.push(format!("{} release {release}", site.domain)),
                (_, None) => {}
            }
        }
        Ok(live.join(", "))
    }

    async fn reboot(&mut self) -> Result<()> {
        let host = self.goal.host();
        self.progress.step("rebooting");
        let _ = self.txn.session.ask("", &["systemctl", "reboot", "--no-block"]).await;
        let deadline = Instant::now() + Duration::from_secs(host.spec.step_timeout.get().into());
        let (mut session, facts) = loop {
            sleep(Duration::from_secs(1)).await;
            if let Ok(mut session) = Session::reach(host, Login::Again).await
                && let Ok(facts) = Facts::probe(&mut session, host).await
                && facts.boot != self.facts.boot
            {
                break (session, facts);
            }
            if Instant::now() >= deadline {
                bail!("the host has not come back in {} s", host.spec.step_timeout);
            }
        };
        facts.check_identity(host)?;
        if self.built.as_deref().is_some_and(|built| *built != *facts.running) {
            bail!("it booted system {}, not the new one", short(&facts.running));
        }
        let _ = session.ask("", &["timeout", "100", "systemctl", "is-system-running", "--wait"]).await;
        let results =
            verify::deployed(&mut session, self.goal, self.options, &self.facts, &self.plan, &[], self.progress)
                .await?;
        verify::judge(self.checks.insert(results))
    }
}
