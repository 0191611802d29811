//! Building a system away from its host: on the workstation or a build host. Evaluation moves too.

use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::Command;

use super::Run;
use crate::fleet::Host;
use crate::fleet::names::StorePath;
use crate::host::scripts;
use crate::host::session::Answer;
use crate::host::transaction::JobFailed;
use crate::quote;
use crate::render::Bundle;
use crate::ssh::Link;
use crate::tree::{File, digest_file};

pub enum Builder {
    Workstation,
    Host(Box<Link>),
}

/// The nixpkgs that the host's builder would use; None if the host builds for itself.
pub async fn inputs(host: &Host) -> Result<Option<Vec<String>>> {
    let Some(builder) = Builder::of(host).await? else { return Ok(None) };
    let found = builder.ask(&["find_nixpkgs"], Duration::from_secs(600), &mut |_| {}).await;
    let found = found
        .map_err(|_| anyhow!("the builder has no Nix, or no <nixpkgs>\nhelp: give it both, or change build_on"))?;
    Ok(Some(vec![found.trim().to_owned()]))
}

impl Builder {
    pub async fn of(host: &Host) -> Result<Option<Self>> {
        Ok(match &host.spec.build_on {
            Some(place) if &**place == "workstation" => Some(Self::Workstation),
            Some(place) if &**place != "target" => Some(Self::Host(Box::new(Link::open(place, false).await?))),
            _ => None,
        })
    }

    /// Runs a function of host/build.sh. Its stdout goes to `out`, and its stderr to `log`.
    async fn run(&self, words: &[&str], out: std::fs::File, limit: Duration, log: &mut dyn FnMut(&str)) -> Result<()> {
        let mut bash = match self {
            Self::Workstation => Command::new("bash"),
            Self::Host(link) => link.bash_command(),
        };
        bash.env_remove(crate::host::SUDO_PASSWORD).stdin(Stdio::piped()).stdout(out).stderr(Stdio::piped());
        let mut child = bash.kill_on_drop(true).spawn().context("bash cannot be run")?;
        let (Some(mut stdin), Some(stderr)) = (child.stdin.take(), child.stderr.take()) else {
            bail!("bash gave no pipes")
        };
        let script = format!("set -eo pipefail\n{}\n{} </dev/null\n", scripts::BUILD, quote::command(words));
        let mut answer = Answer::default();
        let work = async {
            stdin.write_all(script.as_bytes()).await?;
            drop(stdin);
            let mut lines = BufReader::new(stderr).split(b'\n');
            while let Some(line) = lines.next_segment().await? {
                let line = String::from_utf8_lossy(&line).into_owned();
                log(&line);
                answer.hear(line);
            }
            child.wait().await
        };
        let status = tokio::time::timeout(limit, work)
            .await
            .map_err(|_| anyhow!("the builder took longer than {} s", limit.as_secs()))??;
        if status.success() { Ok(()) } else { Err(JobFailed { job: "build".into(), answer }.into()) }
    }

    async fn ask(&self, words: &[&str], limit: Duration, log: &mut dyn FnMut(&str)) -> Result<String> {
        let out = tempfile::NamedTempFile::new()?;
        self.run(words, out.reopen()?, limit, log).await?;
        Ok(std::fs::read_to_string(out.path())?)
    }
}

impl Run<'_> {
    /// Builds, and brings to the host what neither its store nor its caches have. Gives the flake's lock.
    pub(super) async fn build_elsewhere(
        &mut self,
        builder: &Builder,
        bundle: &Bundle,
        flags: &[String],
    ) -> Result<Vec<u8>> {
        let (host, system, progress) = (&bundle.host, &bundle.system, self.progress);
        let limit = Duration::from_secs(host.spec.build_timeout.get().into());
        let (folder, attribute) = system.flake.as_ref().map_or(("", ""), |flake| (&*flake.folder, &*flake.attribute));
        if self.options.upgrade && system.flake.is_none() {
            bail!(
                "this host is built from its builder's channel, which is not honeyctl's to update\nhelp: update it there, then rebuild"
            );
        }
        progress.step(format!("building the system on {}", host.spec.build_on.as_deref().unwrap_or_default()));
        let mut tree = system.tree.clone();
        let hardware = self.txn.session.read_one("/etc/nixos/hardware-configuration.nix".into()).await?;
        if !hardware.is_empty() {
            tree.add("hardware-configuration.nix", File::text(hardware));
        }
        let stage = builder.ask(&["make_stage", &host.name], limit, &mut |_| {}).await?.trim().to_owned();
        let scratch =
            tempfile::Builder::new().permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700)).tempdir()?;
        match builder {
            Builder::Workstation => tree.write(&Path::new(&stage).join("nixos"))?,
            Builder::Host(link) => {
                tree.write(&scratch.path().join("nixos"))?;
                link.upload(&scratch.path().join("nixos"), &format!("{stage}/nixos")).await?;
                std::fs::remove_dir_all(scratch.path().join("nixos"))?;
            }
        }

        let upgrade = if self.options.upgrade { "yes" } else { "" };
        let mut words = vec!["build_for", &stage, folder, attribute, &self.facts.platform, upgrade];
        words.extend(flags.iter().map(String::as_str));
        let translate = &self.txn.translate;
        let built =
            builder.ask(&words, limit, &mut |line| progress.output(&translate(line))).await.map_err(|mut error| {
                if let Some(failed) = error.downcast_mut::<JobFailed>() {
                    failed.answer.said.iter_mut().for_each(|line| *line = translate(line));
                }
                error
            })?;
        // The system, its closure, an empty line, and the lock.
        let (paths, lock) = built.split_once("\n\n").context("the builder's answer is cut short")?;
        let paths = paths
            .lines()
            .map(|path| StorePath::try_from(path.to_owned()))
            .collect::<Result<Vec<_>, _>>()
            .map_err(anyhow::Error::msg)?;
        let (path, closure) = paths.split_first().context("the builder named no system")?;

        progress.step("copying the system to the host");
        let words: Vec<&str> =
            ["substitute", &self.facts.user].into_iter().chain(closure.iter().map(|path| &**path)).collect();
        let answer = self.txn.job(&words).await?;
        let mut digest = String::new();
        if answer.get("lacks").is_some() {
            let file = scratch.path().join("closure.nar");
            let export: Vec<&str> = ["export_paths"].into_iter().chain(answer.all("lacks")).collect();
            builder.run(&export, std::fs::File::create(&file)?, limit, &mut |_| {}).await?;
            digest = tokio::task::spawn_blocking(move || digest_file(&file)).await??;
            self.txn.upload(scratch.path()).await?;
        }
        self.txn.job(&["import", path, &digest, folder, lock]).await?;
        self.built = Some(path.to_string());
        Ok(lock.into())
    }
}
