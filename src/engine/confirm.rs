//! Making a proven trial permanent: step 8 of the transaction in docs/failures.md.

use anyhow::{Context, Result};

use super::{Activation, Run};
use crate::layout::Part;
use crate::parts::Turn;
use crate::parts::system::{external_digest, hardware, inputs_digest, revision_line};
use crate::wire::calls::Job;
use crate::wire::facts::Facts;

impl Run<'_> {
    /// Gives what went wrong in a deploy with no guard, which stays all the same.
    pub(super) async fn confirm(&mut self) -> Result<Option<String>> {
        let host = self.goal.host();
        let (name, record) = (
            if host.has_fleet() { host.name.to_string() } else { String::new() },
            self.system_record().await?.join("\n"),
        );
        let job = if self.activation == Activation::Unguarded {
            self.progress.step("switching with no guard");
            self.activated = self.built.is_some();
            let jobs =
                [Turn::AfterSwitch, Turn::Publish, Turn::Reload].into_iter().flat_map(|turn| self.plan.jobs(turn));
            Job::Unguarded { name, record, jobs: jobs.collect() }
        } else {
            self.progress.step("confirming");
            Job::Confirm { name, record }
        };
        Ok(self.txn.job(job).await?.reason().map(str::to_owned))
    }

    /// A system that was evaluated and came out as it already is, down to its record.
    pub(super) async fn is_idle(&mut self) -> Result<bool> {
        let Some(built) = self.built.clone().filter(|_| self.goal.bundle().is_some()) else { return Ok(false) };
        let same = self.plan.steps.len() == 1
            && !matches!(self.activation, Activation::Reboot | Activation::TrialBoot)
            && self.plan.by_hand.is_empty()
            && built == self.facts.running
            && *built == self.facts.profile;
        let recorded = if self.goal.host().has_fleet() {
            self.facts.records.get(&Part::System)
        } else {
            self.facts.external.as_ref()
        };
        let lines = recorded.iter().flat_map(|record| &record.0).filter(|(key, _)| key != "entry");
        let lines: Vec<_> = lines.map(|(key, value)| format!("{key} {value}")).collect();
        Ok(same && !self.changes_specialisation() && lines == self.system_record().await?)
    }

    pub(super) fn changes_specialisation(&self) -> bool {
        self.options
            .specialisation
            .as_ref()
            .is_some_and(|name| *name != self.facts.specialisation.as_deref().unwrap_or_default())
    }

    /// The lines that let the next plan tell that nothing has changed.
    async fn system_record(&mut self) -> Result<Vec<String>> {
        let (Some(bundle), Some(built)) = (self.goal.bundle().filter(|_| self.plan.builds_system()), &self.built)
        else {
            return Ok(Vec::new());
        };
        let (system, flags) = (self.relocked.as_ref().unwrap_or(&bundle.system), self.options.nix_flags(&bundle.host));
        let mut record = vec![format!("path {built}")];
        record.extend(self.activation.waits_for_boot().then(|| format!("boot {}", self.facts.boot)));
        if let Some(external) = &system.external {
            record.push(format!("inputs {}", external_digest(external, &flags).unwrap_or("open".into())));
            return Ok(record);
        }
        let mut facts = self.facts.clone();
        if self.options.upgrade {
            facts.inputs = Facts::probe(&mut self.txn.session, &bundle.host).await?.inputs;
        }
        let files = system.installed()?;
        record.push(format!("files {}", files.digest()));
        record.push(format!("inputs {}", inputs_digest(system, &files, &facts, &flags)));
        record.push(format!("hardware {}", hardware(&facts)));
        record.extend(
            system.flake.iter().filter_map(|flake| Some(format!("revision {}", revision_line(flake, self.stamped)?))),
        );
        // Where the flake lies, for the flake.nix that the host writes in /etc/nixos.
        record.extend(system.flake.iter().map(|flake| format!("flake {}", flake.reference)));
        Ok(record)
    }

    /// What the fleet learns from a confirmed deploy: which machine this is, and a flake's new lock.
    pub(super) fn write_back(&self) -> Result<()> {
        let identity = self.goal.host().identity_file();
        if self.goal.host().has_fleet() && !identity.exists() {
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
