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
use crate::quote;
use crate::render::Bundle;
use crate::text::count;
use crate::tree::{File, digest_file};
use crate::wire::errors::JobFailed;
use crate::wire::scripts;
use crate::wire::session::Answer;
use crate::wire::ssh::Link;

/// Finding <nixpkgs> may download it.
const QUESTION_LIMIT: Duration = Duration::from_secs(600);

pub enum Builder {
    Workstation,
    Host(Box<Link>),
}

/// The nixpkgs that the host's builder would use; None if the host builds for itself.
pub async fn inputs(host: &Host) -> Result<Option<Vec<String>>> {
    let Some(builder) = Builder::of(host).await? else { return Ok(None) };
    let found = builder.ask(&["find_nixpkgs"], QUESTION_LIMIT, &mut |_| {}).await;
    let found = found
        .map_err(|_| anyhow!("the builder has no Nix, or no <nixpkgs>\nhelp: give it both, or change build_on"))?;
    Ok(Some(found.lines().next_back().map(str::to_owned).into_iter().collect()))
}

impl Builder {
    pub async fn of(host: &Host) -> Result<Option<Self>> {
        let Some(place) = host.spec.builder() else { return Ok(None) };
        if &**place == "workstation" {
            return Ok(Some(Self::Workstation));
        }
        Ok(Some(Self::Host(Box::new(Link::open(place, false).await.context("the build host")?))))
    }

    /// Its `nix --version`, if it has Nix.
    pub async fn nix_version(&self) -> Option<String> {
        Some(self.ask(&["nix", "--version"], QUESTION_LIMIT, &mut |_| {}).await.ok()?.lines().next_back()?.to_owned())
    }

    /// Runs a function of host/build.sh. Its stdout goes to `out`, and its stderr to `log`.
    async fn run(&self, words: &[&str], out: std::fs::File, limit: Duration, log: &mut dyn FnMut(&str)) -> Result<()> {
        let mut bash = match self {
            Self::Workstation => Command::new("bash"),
            Self::Host(link) => link.bash_command(),
        };
        bash.env_remove(crate::wire::SUDO_PASSWORD).stdin(Stdio::piped()).stdout(out).stderr(Stdio::piped());
        let mut child = bash.kill_on_drop(true).spawn().context("bash cannot be run")?;
        let (Some(mut stdin), Some(stderr)) = (child.stdin.take(), child.stderr.take()) else {
            bail!("bash gave no pipes")
        };
        let script = format!("set -eo pipefail\n{}\nfind_nix\n{} </dev/null\n", scripts::BUILD, quote::command(words));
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
        let job = words.first().copied().filter(|name| *name != "build_for").unwrap_or("build");
        if status.success() { Ok(()) } else { Err(JobFailed { job: job.into(), answer }.into()) }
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
        // Two fleets may share a builder and a host's name, but not the machine.
        let name = format!("{}-{:.8}", host.name, self.facts.identity);
        let stage = builder.ask(&["make_stage", &name], limit, &mut |_| {}).await?;
        // A login may greet before it answers.
        let stage = stage.lines().next_back().context("the builder named no folder")?.to_owned();
        let scratch = crate::disk::private_dir(std::env::temp_dir())?;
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
        let built = built.split_once("@built\n").and_then(|(_, built)| built.split_once("\n\n"));
        let (paths, lock) = built.context("the builder's answer is cut short")?;
        let paths = paths
            .lines()
            .map(|path| StorePath::try_from(path.to_owned()))
            .collect::<Result<Vec<_>, _>>()
            .map_err(anyhow::Error::msg)?;
        let (path, closure) = paths.split_first().context("the builder named no system")?;

        progress.step("asking the host's own caches");
        let words: Vec<&str> =
            ["substitute", &self.facts.user].into_iter().chain(closure.iter().map(|path| &**path)).collect();
        let answer = self.txn.job(&words).await?;
        let lacking: Vec<&str> = answer.all("lacks").collect();
        let mut digest = String::new();
        if !lacking.is_empty() {
            progress.step(format!("copying {} to the host", count(lacking.len(), "store path")));
            let file = scratch.path().join("cache.tar");
            let words = [&["pack_paths", &stage], &lacking[..]].concat();
            builder.run(&words, std::fs::File::create(&file)?, limit, &mut |_| {}).await?;
            digest = tokio::task::spawn_blocking(move || digest_file(&file)).await??;
            self.txn.upload(scratch.path()).await?;
        }
        self.txn.job(&[&["import", path, &digest, folder, lock], &lacking[..]].concat()).await?;
        self.built = Some(path.to_string());
        Ok(lock.into())
    }
}
