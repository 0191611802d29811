//! Putting all that a deploy needs beside the live things, and building. A failure here changed nothing.

use anyhow::{Result, bail};
use serde::Serialize;

use super::prepare::{Survey, holding};
use super::{Goal, Options, Run, builder};
use crate::layout::{Part, STATE};
use crate::parts::{Turn, Upload, Wanted};
use crate::progress::Progress;
use crate::render::{Bundle, SystemBundle};
use crate::text::some_of;
use crate::tree::File;
use crate::wire::calls::Job;
use crate::wire::loader::Booting;

impl Run<'_> {
    pub(super) async fn stage(&mut self) -> Result<()> {
        if let Some(wanted) = self.goal.wanted(self.options) {
            self.upload(&wanted).await?;
            if self.plan.builds_system() {
                self.build(wanted.bundle).await?;
            }
        }
        self.take_turn(Turn::Stage).await
    }

    async fn upload(&mut self, wanted: &Wanted<'_>) -> Result<()> {
        let scratch = crate::disk::private_dir(std::env::temp_dir())?;
        let mut upload =
            Upload { tree: Default::default(), seeds: Vec::new(), slow: Vec::new(), scratch: scratch.path() };
        for step in &self.plan.steps {
            step.pack(wanted, &self.facts, &mut upload)?;
        }
        if upload.tree.0.is_empty() {
            return Ok(());
        }

        self.progress.step("uploading");
        let (Upload { tree, seeds, slow, .. }, dir) = (upload, scratch.path().join("upload"));
        let target = dir.clone();
        let writing = tokio::task::spawn_blocking(move || {
            slow.into_iter().try_for_each(|write| write())?;
            std::os::unix::fs::DirBuilderExt::mode(&mut std::fs::DirBuilder::new(), 0o700).create(&target)?;
            tree.write(&target)?;
            anyhow::Ok(tree.listing()?)
        });
        self.txn.seed(seeds).await;
        let expected = writing.await??;
        self.txn.upload(&dir).await?;
        let arrived = self.txn.job(Job::Stage).await?.staged();
        match &arrived.under(&format!("{STATE}/history/{}/next", self.txn.id)).differences(&expected)[..] {
            [] => Ok(()),
            paths => bail!(
                "what arrived on the host is not what was sent: {}\nhelp: if a file changed meanwhile, deploy again",
                some_of(paths)
            ),
        }
    }

    async fn build(&mut self, bundle: &Bundle) -> Result<()> {
        let (system, mut flags) = (&bundle.system, self.options.nix_flags(&bundle.host));
        let (folder, (reference, attribute)) =
            (system.flake.as_ref().map_or("", |flake| &flake.folder), system.target());
        let is_flake = !reference.is_empty() && !reference.starts_with("nix-file:");
        // With no fleet, nothing of the user's is written.
        flags.extend((is_flake && system.external.is_some()).then(|| "--no-write-lock-file".into()));
        let revision = system.flake.as_ref().and_then(|flake| flake.revision.as_ref());
        let order = builder::Order {
            folder: folder.into(),
            reference: reference.into(),
            attribute: if is_flake && attribute.is_empty() { self.facts.hostname.clone() } else { attribute.into() },
            marks: revision.map(|git| format!("{:.7} {} {:.8}", git.commit, git.time, git.date())).unwrap_or_default(),
            flags,
        };
        let lock = if let Some(builder) = builder::Builder::of(&bundle.host).await? {
            self.build_elsewhere(builder, bundle, order).await?
        } else {
            self.progress.step("building the system");
            let builder::Order { folder: flake, reference, attribute, marks, flags } = order;
            let answer = self
                .txn
                .job(Job::Build { flake, reference, attribute, upgrade: self.options.upgrade, marks, flags })
                .await?;
            (self.built, self.stamped) = (answer.built(), answer.is_stamped());
            answer.lock()
        };
        let path = format!("{folder}/flake.lock");
        if !lock.is_empty()
            && system.tree.0.get(&path).is_none_or(|known| known.bytes().is_ok_and(|known| *known != *lock))
        {
            let mut relocked: SystemBundle = system.clone();
            relocked.tree.add(path, File::text(lock));
            self.relocked = Some(relocked);
        }
        Ok(())
    }
}

#[derive(Debug, Default, Serialize)]
pub struct Preview {
    pub system: String,
    pub packages: Vec<String>,
    pub units: Vec<String>,
    /// What `--reboot` would come to.
    #[serde(skip)]
    pub reboot: Option<String>,
}

/// Builds the system and says what switching to it would do. Only the Nix store keeps a trace.
pub async fn preview(mut survey: Survey, goal: &Goal, options: &Options, progress: &Progress) -> Result<Preview> {
    survey.plan.steps.retain(|step| step.part() == Part::System);
    holding(survey, goal, options, progress, async |run| {
        run.stage().await?;
        let reboot = match (options.reboot, &run.built) {
            (Some(asked), Some(built)) => {
                Some(super::reboot::describe(asked, &Booting::of(&mut run.txn.session, built).await?))
            }
            (None, _) | (_, None) => None,
        };
        let (packages, units) = run.txn.job(Job::Preview).await?.preview();
        Ok(Preview { reboot, system: run.built.as_deref().unwrap_or_default().into(), packages, units })
    })
    .await
}
