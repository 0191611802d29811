//! Building a system away from its host: on the workstation or a build host. Evaluation moves too.

use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::{ChildStdout, Command};

use super::Run;
use crate::fleet::Host;
use crate::parts::system::BUILD_SCRIPT;
use crate::render::Bundle;
use crate::text::count;
use crate::tree::{File, digest_file};
use crate::wire::answer::{Answer, Built};
use crate::wire::calls::{Errand, Job};
use crate::wire::errors::ErrandFailed;
use crate::wire::ssh::Link;

/// Finding <nixpkgs> may download it.
const QUESTION_LIMIT: Duration = Duration::from_secs(600);

/// An errand's output lies between these lines, since a login may print before and after it.
const BEGINS: &str = "@answer\n";
const ENDS: &str = "\n@answered\n";

pub enum Builder {
    Workstation,
    Host(Box<Link>),
}

/// What is to be built, wherever that is. build.sh says what each of these means.
pub(super) struct Order {
    pub folder: String,
    pub reference: String,
    pub attribute: String,
    pub marks: String,
    pub flags: Vec<String>,
}

/// The nixpkgs that the host's builder would use; None if the host builds for itself.
pub async fn inputs(host: &Host) -> Result<Option<Vec<String>>> {
    let Some(builder) = Builder::of(host).await? else { return Ok(None) };
    let found = builder.ask(Errand::Nixpkgs, QUESTION_LIMIT, &mut |_| {}).await;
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
        Some(self.ask(Errand::Version, QUESTION_LIMIT, &mut |_| {}).await.ok()?.lines().next_back()?.to_owned())
    }

    /// What it prints goes to `out`, and its stderr to `log`.
    async fn run(&self, errand: Errand, out: std::fs::File, limit: Duration, log: &mut dyn FnMut(&str)) -> Result<()> {
        let mut bash = match self {
            Self::Workstation => Command::new("bash"),
            Self::Host(link) => link.bash_command(),
        };
        crate::wire::without_passwords(&mut bash).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = bash.kill_on_drop(true).spawn().context("bash cannot be run")?;
        let (Some(mut stdin), Some(stdout), Some(stderr)) =
            (child.stdin.take(), child.stdout.take(), child.stderr.take())
        else {
            bail!("bash gave no pipes")
        };
        let script = format!(
            "set -eo pipefail\n{BUILD_SCRIPT}\nfind_nix\nprintf '{BEGINS}'\n{} </dev/null\nprintf '{ENDS}'\n",
            errand.line()
        );
        let mut answer = Answer::default();
        let work = async {
            stdin.write_all(script.as_bytes()).await?;
            drop(stdin);
            let hear = async {
                let mut lines = BufReader::new(stderr).split(b'\n');
                while let Some(line) = lines.next_segment().await? {
                    let line = String::from_utf8_lossy(&line).into_owned();
                    log(&line);
                    answer.hear(line);
                }
                Ok(())
            };
            tokio::try_join!(hear, keep_answer(stdout, out))?;
            child.wait().await
        };
        let status = tokio::time::timeout(limit, work)
            .await
            .map_err(|_| anyhow!("the builder took longer than {} s", limit.as_secs()))??;
        if status.success() { Ok(()) } else { Err(ErrandFailed { errand, answer }.into()) }
    }

    async fn ask(&self, errand: Errand, limit: Duration, log: &mut dyn FnMut(&str)) -> Result<String> {
        let out = tempfile::NamedTempFile::new()?;
        self.run(errand, out.reopen()?, limit, log).await?;
        let printed = String::from_utf8_lossy(&std::fs::read(out.path())?).into_owned();
        Ok(printed.rsplit_once(ENDS).context("the builder's answer is cut short")?.0.to_owned())
    }
}

/// Copies all that follows the first marker. tar reads no further than an archive's own end.
async fn keep_answer(stdout: ChildStdout, out: std::fs::File) -> std::io::Result<()> {
    let (mut stdout, mut line) = (BufReader::with_capacity(1 << 18, stdout), Vec::new());
    while stdout.read_until(b'\n', &mut line).await? > 0 && !line.ends_with(BEGINS.as_bytes()) {
        line.clear();
    }
    tokio::io::copy_buf(&mut stdout, &mut tokio::fs::File::from_std(out)).await.map(drop)
}

impl Run<'_> {
    /// Runs `errand` with its log on show, and gives what it printed.
    async fn watch_builder(&self, builder: &Builder, errand: Errand) -> Result<String> {
        let (translate, limit) =
            (&self.txn.translate, Duration::from_secs(self.goal.host().spec.build_timeout.get().into()));
        builder.ask(errand, limit, &mut |line| self.progress.output(&translate(line))).await.map_err(|mut error| {
            if let Some(failed) = error.downcast_mut::<ErrandFailed>() {
                failed.answer.said.iter_mut().for_each(|line| *line = translate(line));
            }
            error
        })
    }

    /// A system that has no fleet is evaluated where its source and the user's keys are. If it is to be built on
    /// another machine, or this one cannot build for the host, only its derivation goes there.
    async fn hand_on(&self, builder: Builder, bundle: &Bundle, order: &mut Order) -> Result<Builder> {
        let (spec, here) = (&bundle.host.spec, format!("{}-{}", std::env::consts::ARCH, std::env::consts::OS));
        let is_here = bundle.system.external.is_some()
            && bundle.system.tree.0.is_empty()
            && Builder::Workstation.nix_version().await.is_some();
        let builder = match builder {
            Builder::Workstation
                if is_here && here != self.facts.platform && !order.flags.contains(&"--builders".into()) =>
            {
                Builder::Host(Box::new(Link::open(&spec.ssh, false).await?))
            }
            Builder::Workstation | Builder::Host(_) => builder,
        };
        let (Builder::Host(link), true) = (&builder, is_here) else { return Ok(builder) };
        self.progress.step("evaluating the system");
        let (reference, attribute, flags) =
            (order.reference.clone(), order.attribute.clone(), std::mem::take(&mut order.flags));
        let printed =
            self.watch_builder(&Builder::Workstation, Errand::Evaluate { reference, attribute, flags }).await?;
        order.reference = printed.trim().into();
        let address = link.destination.for_ssh();
        let (place, port) = match address.strip_prefix("ssh://").map(|rest| (rest, rest.rsplit_once(':'))) {
            Some((_, Some((place, port)))) if port.parse::<u16>().is_ok() => (place, Some(port.to_owned())),
            Some((place, _)) => (place, None),
            None => (&*address, None),
        };
        let send = Errand::Send { derivation: order.reference.clone(), store: format!("ssh-ng://{place}"), port };
        self.watch_builder(&Builder::Workstation, send).await?;
        Ok(builder)
    }

    /// Builds, and brings to the host what neither its store nor its caches have. Gives the flake's lock.
    pub(super) async fn build_elsewhere(
        &mut self,
        builder: Builder,
        bundle: &Bundle,
        mut order: Order,
    ) -> Result<Vec<u8>> {
        let (host, system, progress) = (&bundle.host, &bundle.system, self.progress);
        let limit = Duration::from_secs(host.spec.build_timeout.get().into());
        let builder = &self.hand_on(builder, bundle, &mut order).await?;
        if self.options.upgrade && system.flake.is_none() {
            bail!(
                "this host is built from its builder's channel, which is not honeyctl's to update\nhelp: update it there, then rebuild"
            );
        }
        progress.step(format!(
            "building the system on {}",
            match builder {
                Builder::Workstation => "workstation",
                Builder::Host(link) => &link.destination,
            }
        ));
        let mut tree = system.tree.clone();
        if order.reference.is_empty() {
            let hardware = self.txn.session.read_one("/etc/nixos/hardware-configuration.nix".into()).await?;
            if !hardware.is_empty() {
                tree.add("hardware-configuration.nix", File::text(hardware));
            }
        }
        // Two fleets may share a builder and a host's name, but not the machine.
        let name = format!("{}-{:.8}", host.name, self.facts.identity);
        let stage = builder.ask(Errand::Stage { name }, limit, &mut |_| {}).await?;
        let stage = stage.lines().next_back().context("the builder named no folder")?.to_owned();
        let scratch = crate::disk::private_dir(std::env::temp_dir())?;
        match builder {
            _ if tree.0.is_empty() => {}
            Builder::Workstation => tree.write(&Path::new(&stage).join("nixos"))?,
            Builder::Host(link) => {
                tree.write(&scratch.path().join("nixos"))?;
                link.upload(&scratch.path().join("nixos"), &format!("{stage}/nixos")).await?;
                std::fs::remove_dir_all(scratch.path().join("nixos"))?;
            }
        }

        let (Order { folder, reference, attribute, marks, flags }, platform) = (order, self.facts.platform.clone());
        let upgrade = self.options.upgrade;
        let build = Errand::Build {
            stage: stage.clone(),
            folder: folder.clone(),
            reference,
            attribute,
            platform,
            upgrade,
            marks,
            flags,
        };
        let built = self.watch_builder(builder, build).await?;
        let Built { system, closure, lock, stamped } =
            Built::parse(&built).context("the builder's answer is cut short")?;
        self.stamped = stamped;

        progress.step("asking the host's own caches");
        let closure = closure.iter().map(ToString::to_string).collect();
        let paths = self.txn.job(Job::Substitute { user: self.facts.user.clone(), closure }).await?.lacking();
        let mut digest = None;
        if !paths.is_empty() {
            progress.step(format!("copying {} to the host", count(paths.len(), "store path")));
            let file = scratch.path().join("cache.tar");
            builder
                .run(Errand::Pack { stage, paths: paths.clone() }, std::fs::File::create(&file)?, limit, &mut |_| {})
                .await?;
            digest = Some(tokio::task::spawn_blocking(move || digest_file(&file)).await??);
            self.txn.upload(scratch.path()).await?;
        }
        self.txn
            .job(Job::Import { system: system.to_string(), digest, flake: folder, lock: lock.clone(), paths })
            .await?;
        self.built = Some(system);
        Ok(lock.into())
    }
}
