//! Making the staged things live on trial, and for good once they are proven.

use anyhow::{Context, Result};

use super::{Activation, Goal, Run, verify};
use crate::plan::{self, Step};
use crate::wire::errors::Gone;
use crate::wire::facts::{Facts, short};

impl Run<'_> {
    fn switches(&self) -> bool {
        self.options.activation == Activation::Now
            && self.built.as_ref().is_some_and(|built| **built != *self.facts.running)
    }

    /// A system that was evaluated and came out as it already is, down to its record.
    pub(super) async fn is_idle(&mut self) -> Result<bool> {
        let Some(built) = self.built.clone().filter(|_| self.goal.bundle().is_some()) else { return Ok(false) };
        let same = self.plan.steps.len() == 1
            && self.plan.by_hand.is_empty()
            && *built == *self.facts.running
            && built == self.facts.profile;
        let recorded = self
            .facts
            .records
            .get("system")
            .map(|record| record.0.iter().map(|(key, value)| format!("{key} {value}")).collect::<Vec<_>>());
        Ok(same && recorded == Some(self.system_record().await?))
    }

    pub(super) async fn trial(&mut self) -> Result<()> {
        let (spec, steps) = (&self.goal.host().spec, self.plan.steps.clone());
        let keep: Vec<String> = self.plan.by_hand.iter().flat_map(|edit| edit.keep.clone()).collect();
        if !keep.is_empty() {
            self.txn.job(&[&["keep".to_owned()], &keep[..]].concat()).await?;
        }
        self.progress.step("recording what is live");
        self.txn.job(&[&["arm".to_owned(), spec.step_timeout.to_string()], &spec.ignore_units[..]].concat()).await?;
        // Before the switch, which may take away the user that owns them.
        for step in &steps {
            if let Step::Release { domain, release } = step {
                self.txn.job(&["return", domain, &release.to_string()]).await?;
            }
        }

        if self.switches() {
            self.progress
                .step(format!("activating system {} on trial", short(self.built.as_deref().unwrap_or_default())));
            self.activated = true;
            self.txn.job(&["activate"]).await?;
        }
        let is_files = |step: &Step| match step {
            Step::Restore { part, .. } => part == "secrets" || part.starts_with("sync-"),
            other => matches!(other, Step::Secrets { .. } | Step::Files { .. }),
        };
        let files = steps.iter().any(is_files);
        if files && self.options.activation == Activation::Now {
            self.progress.step("restarting what the new files concern");
            self.txn.job(&["restart"]).await?;
        }
        // A secret or a synced file can be a key or a password as well.
        if self.activated || files {
            self.progress.step("logging in afresh");
            let going_back = matches!(self.goal, Goal::Earlier { .. });
            self.txn.log_in_afresh(going_back || !self.activated).await.map_err(locked_out)?;
        }

        for step in &steps {
            match step {
                Step::Hook { domain } => drop(self.txn.job(&["publish", domain]).await?),
                Step::Site(site) => {
                    self.progress.step(format!("publishing {}", site.domain));
                    self.txn.job(&["publish", &site.domain, &site.commit, if site.force { "yes" } else { "" }]).await?;
                }
                _ => {}
            }
        }
        if steps.iter().any(|step| matches!(step, Step::Site(_) | Step::Release { .. })) {
            self.txn.job(&["reload"]).await?;
        }
        if self.options.activation == Activation::Now {
            self.prove().await?;
        }
        Ok(())
    }

    async fn prove(&mut self) -> Result<()> {
        loop {
            let verified = verify::deployed(
                &mut self.txn.session,
                self.goal,
                self.options,
                &self.facts,
                &self.plan,
                &[],
                self.progress,
            )
            .await;
            // A check that failed while the connection was down says nothing about the host.
            if verified.as_ref().is_ok_and(|results| results.failures.is_empty()) || !self.txn.mend().await? {
                return verify::judge(self.checks.insert(verified?));
            }
        }
    }

    /// The lines that let the next plan tell that nothing has changed.
    async fn system_record(&mut self) -> Result<Vec<String>> {
        let (Some(bundle), Some(built)) = (self.goal.bundle(), &self.built) else { return Ok(Vec::new()) };
        let system = self.relocked.as_ref().unwrap_or(&bundle.system);
        let mut facts = self.facts.clone();
        if self.options.upgrade {
            facts.inputs = Facts::probe(&mut self.txn.session, &bundle.host).await?.inputs;
        }
        let files = system.installed()?;
        let inputs = plan::inputs_digest(system, &files, &facts, &self.options.nix_flags(&bundle.host));
        let mut record = vec![format!("path {built}"), format!("files {}", files.digest()), format!("inputs {inputs}")];
        record.extend((self.options.activation != Activation::Now).then(|| format!("boot {}", facts.boot)));
        Ok(record)
    }

    pub(super) async fn confirm(&mut self) -> Result<()> {
        self.progress.step("confirming");
        let mode = if self.options.activation == Activation::Now { "switch" } else { "boot" };
        let record = self.system_record().await?.join("\n");
        self.txn.job(&["confirm", &self.goal.host().name, mode, &record]).await.map(drop)
    }

    /// What the fleet learns from a confirmed deploy: which machine this is, and a flake's new lock.
    pub(super) fn write_back(&self) -> Result<()> {
        let identity = self.goal.host().identity_file();
        if !identity.exists() {
            std::fs::write(&identity, format!("{}\n", self.facts.identity))
                .with_context(|| format!("cannot write {}", identity.display()))?;
        }
        let Some((system, flake)) = self.relocked.as_ref().and_then(|system| Some((system, system.flake.as_ref()?)))
        else {
            return Ok(());
        };
        let (lock, path) = (
            system.tree.0.get(&format!("{}/flake.lock", flake.folder)).context("no lock")?,
            flake.source.join("flake.lock"),
        );
        std::fs::write(&path, lock.bytes()?).with_context(|| format!("cannot write {}", path.display()))?;
        self.progress.note(format!("wrote {}: commit it", path.display()));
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
