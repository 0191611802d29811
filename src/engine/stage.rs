//! Putting all that a deploy needs beside the live things, and building. A failure here changed nothing.

use anyhow::{Context, Result, bail};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Serialize;

use super::prepare::{Survey, begin};
use super::{Goal, Options, Run, builder, explain};
use crate::fleet::names::Unit;
use crate::layout::STATE;
use crate::plan::{self, Step};
use crate::progress::Progress;
use crate::render::{Bundle, SiteBundle, SystemBundle};
use crate::tree::{File, Listing, Tree};

fn lines(units: &[Unit]) -> String {
    units.iter().map(|unit| format!("{unit}\n")).collect()
}

/// What goes to the host in one rsync.
#[derive(Default)]
struct Upload {
    tree: Tree,
    /// What the host fills in from the live folders.
    unchanged: Listing,
    /// For those: pairs of part and folder.
    folders: Vec<String>,
}

impl Run<'_> {
    pub(super) async fn stage(&mut self) -> Result<()> {
        match self.goal {
            Goal::Described { bundle, secrets, .. } => {
                self.upload(bundle).await?;
                for step in self.plan.steps.clone() {
                    match step {
                        Step::System { .. } => self.build(bundle).await?,
                        Step::Secrets { restart, .. } => {
                            self.send_secrets(secrets.as_deref().unwrap_or_default(), &restart).await?
                        }
                        _ => {}
                    }
                }
                Ok(())
            }
            Goal::Earlier { .. } => self.recall().await,
        }
    }

    async fn upload(&mut self, bundle: &Bundle) -> Result<()> {
        let scratch = crate::disk::private_dir(std::env::temp_dir())?;
        let mut upload = Upload::default();
        let site = |domain: &str| {
            bundle.sites.iter().find(|site| *site.site.domain == *domain).context("the plan names no such site")
        };
        for step in &self.plan.steps {
            match step {
                Step::System { .. } => upload.tree.graft("system/nixos", &bundle.system.tree),
                Step::Files { to, changed, restart } => upload.sync(bundle, to, changed, restart),
                Step::Hook { domain } => upload.hook(site(domain)?)?,
                Step::Site(step) => {
                    let site = site(&step.domain)?;
                    upload.hook(site)?;
                    let live = self
                        .facts
                        .release(&step.domain, "commit")
                        .filter(|_| self.facts.release(&step.domain, "hook") == Some("ours"));
                    let (old, new) = (live.and_then(|commit| site.source.known(commit)), site.commit);
                    if old != Some(new) {
                        let (dir, file) = (site.dir.clone(), scratch.path().join(site.site.part()));
                        upload.tree.add(format!("{}/pack", site.site.part()), File::Disk(file.clone(), 0o644));
                        tokio::task::spawn_blocking(move || crate::git::pack(&dir, old, new, &file)).await??;
                    }
                }
                _ => {}
            }
        }
        if upload.tree.0.is_empty() {
            return Ok(());
        }

        self.progress.step("uploading");
        let (Upload { tree, unchanged, folders }, dir) = (upload, scratch.path().join("upload"));
        let target = dir.clone();
        let mut expected = tokio::task::spawn_blocking(move || {
            std::os::unix::fs::DirBuilderExt::mode(&mut std::fs::DirBuilder::new(), 0o700).create(&target)?;
            tree.write(&target).and_then(|()| tree.listing())
        })
        .await??;
        expected.0.extend(unchanged.0);
        self.txn.upload(&dir).await?;
        let answer = self.txn.job(&[&["stage".to_owned()], &folders[..]].concat()).await?;
        let arrived = Listing::parse(&answer.bytes("files")).0.under(&format!("{STATE}/history/{}/next", self.txn.id));
        match &arrived.differences(&expected)[..] {
            [] => Ok(()),
            paths => bail!(
                "what arrived on the host is not what was sent: {}\nhelp: if a file changed meanwhile, deploy again",
                plan::some_of(paths)
            ),
        }
    }

    async fn send_secrets(&mut self, secrets: &[plan::Revealed], restart: &[Unit]) -> Result<()> {
        let mut words = vec!["secrets".to_owned(), plan::secrets_record(secrets), lines(restart)];
        words.extend(
            secrets
                .iter()
                .flat_map(|secret| [secret.spec.name.to_string(), BASE64_STANDARD.encode(secret.value.expose())]),
        );
        self.txn.job(&words).await.map(drop)
    }

    async fn build(&mut self, bundle: &Bundle) -> Result<()> {
        let (system, flags) = (&bundle.system, self.options.nix_flags(&bundle.host));
        let (folder, attribute) = system.flake.as_ref().map_or(("", ""), |flake| (&*flake.folder, &*flake.attribute));
        let lock = if let Some(builder) = builder::Builder::of(&bundle.host).await? {
            self.build_elsewhere(&builder, bundle, &flags).await?
        } else {
            self.progress.step("building the system");
            let upgrade = if self.options.upgrade { "yes" } else { "" };
            let answer =
                self.txn.job(&[&["build", folder, attribute, upgrade].map(str::to_owned)[..], &flags].concat()).await?;
            self.built = answer.get("built").map(str::to_owned);
            answer.bytes("lock")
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

    async fn recall(&mut self) -> Result<()> {
        for step in &self.plan.steps.clone() {
            match step {
                Step::Restore { part, deploys, .. } => {
                    let words: Vec<_> =
                        ["recall".into(), part.clone()].into_iter().chain(deploys.iter().map(u32::to_string)).collect();
                    self.built = self.txn.job(&words).await?.get("built").map(str::to_owned).or(self.built.take());
                }
                Step::Release { domain, release } => {
                    self.txn.job(&["recall_release", domain, &release.to_string()]).await?;
                }
                _ => {}
            }
        }
        Ok(())
    }
}

impl Upload {
    fn hook(&mut self, site: &SiteBundle) -> Result<()> {
        let part = site.site.part();
        self.tree.graft(&format!("{part}/live"), &site.live()?);
        self.tree.add(format!("{part}/spec"), File::text(site.spec()));
        Ok(())
    }

    /// Only what changed travels.
    fn sync(&mut self, bundle: &Bundle, to: &str, changed: &[String], restart: &[Unit]) {
        let Some(sync) = bundle.syncs.iter().find(|sync| *sync.sync.to == *to) else { return };
        let (part, changed) = (sync.sync.part(), changed.iter().collect::<std::collections::HashSet<_>>());
        let mut unchanged = String::new();
        for ((path, file), entry) in sync.folder.tree.0.iter().zip(sync.folder.listing.0.values()) {
            if changed.contains(path) {
                self.tree.add(format!("{part}/tree/{path}"), file.clone());
            } else {
                self.unchanged.0.insert(format!("{part}/tree/{path}"), entry.clone());
                unchanged.extend(["./", path, "\0"]);
            }
        }
        let record = format!(
            "to {to}\nowner {}\nfiles {}\n",
            sync.sync.owner.as_deref().unwrap_or(""),
            sync.folder.listing.digest()
        );
        for (name, text) in
            [("unchanged", unchanged), ("spec", sync.spec()), ("restart", lines(restart)), ("live/record", record)]
        {
            self.tree.add(format!("{part}/{name}"), File::text(text));
        }
        self.folders.extend([part, to.to_owned()]);
    }
}

#[derive(Debug, Default, Serialize)]
pub struct Preview {
    pub system: String,
    pub packages: Vec<String>,
    pub units: Vec<String>,
}

/// Builds the system and says what switching to it would do. Only the Nix store keeps a trace.
pub async fn preview(mut survey: Survey, goal: &Goal, options: &Options, progress: &Progress) -> Result<Preview> {
    survey.plan.steps.retain(|step| matches!(step, Step::System { .. }));
    let Ok(mut run) = begin(survey, goal, options, progress).await? else {
        bail!("another command holds the host\nhelp: try again later")
    };
    let answer = async {
        run.stage().await?;
        run.txn.job(&["preview"]).await
    }
    .await;
    run.txn.discard().await?;
    let answer = answer.map_err(|error| anyhow::anyhow!(explain::failure(&error, goal.host())))?;
    let lines = |key| {
        crate::text::printable(&String::from_utf8_lossy(&answer.bytes(key)))
            .lines()
            .map(str::to_owned)
            .collect::<Vec<_>>()
    };
    let units = lines("units").into_iter().filter(|line| line.starts_with("would ")).collect();
    Ok(Preview { system: run.built.unwrap_or_default(), packages: lines("packages"), units })
}
