//! Copying a folder to a machine as the login user: by rsync, or where that cannot work as a tar stream.

use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::{Child, Command};
use tokio::time::timeout;

use super::Link;
use crate::quote;

/// For any progress at all.
const STALL: Duration = Duration::from_secs(60);

impl Link {
    /// Mirrors the folder `from` to `to` on the host.
    pub async fn upload(&self, from: &Path, to: &str) -> Result<()> {
        let Err(error) = self.rsync(from, to).await else { return Ok(()) };
        crate::progress::trace(format_args!("{error:#}; uploading with tar"));
        self.untar(from, to).await.with_context(|| format!("the upload to {} failed", self.destination))
    }

    /// It needs rsync at both ends, a login shell that prints nothing, and a session of its own.
    pub(in crate::wire) async fn rsync(&self, from: &Path, to: &str) -> Result<()> {
        let mut rsync = Command::new("rsync");
        // Flags that the rsync of macOS knows. A file that is there may have the size and time of ours by chance.
        rsync.args(["-rlp", "--ignore-times", "--delete", &format!("--timeout={}", STALL.as_secs())]);
        match &self.master {
            Some(master) => {
                rsync.args(["-e", &format!("ssh {}", master.client_flags().join(" ")), "./", &format!("host:{to}/")])
            }
            None => rsync.args(["./", &format!("{to}/")]),
        };
        let output = rsync.current_dir(from).stdin(Stdio::null()).process_group(0).kill_on_drop(true).output().await;
        let output = output.context("rsync cannot be run")?;
        if !output.status.success() {
            bail!("rsync to {} failed: {}", self.destination, String::from_utf8_lossy(&output.stderr).trim());
        }
        Ok(())
    }

    async fn untar(&self, from: &Path, to: &str) -> Result<()> {
        let (mut archive, mut bash) = (Archive::of(from)?, self.bash()?);
        let mut stdin = bash.stdin.take().context("bash gave no pipes")?;
        let stalled = |_| anyhow!("nothing moved for {} s\nhelp: see that the machine is up", STALL.as_secs());
        let mut piece = format!("to={}\n{}", quote::shell(to), include_str!("untar.sh")).into_bytes();
        // If the other end stops reading, its own words say why.
        while !piece.is_empty() && timeout(STALL, stdin.write_all(&piece)).await.map_err(stalled)?.is_ok() {
            piece = archive.next(1 << 16).await?;
        }
        drop(stdin);
        let output = timeout(STALL, bash.wait_with_output()).await.map_err(stalled)??;
        if !output.status.success() {
            bail!("{}", String::from_utf8_lossy(&output.stderr).trim());
        }
        Ok(())
    }
}

/// A folder as a tar stream, which is made as it is read.
pub struct Archive(Child);

impl Archive {
    pub fn of(dir: &Path) -> Result<Self> {
        let mut tar = Command::new("tar");
        // The tar of macOS would add a `._` file for extended attributes.
        tar.args(["-cf", "-", "."]).current_dir(dir).env("COPYFILE_DISABLE", "1").env_remove("TAR_OPTIONS");
        tar.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null()).process_group(0).kill_on_drop(true);
        Ok(Self(tar.spawn().context("rsync does not work here, and tar cannot be run: install tar")?))
    }

    /// Up to so many bytes; none at the end.
    pub async fn next(&mut self, most: u64) -> Result<Vec<u8>> {
        let read = async {
            let mut piece = Vec::new();
            self.0.stdout.as_mut().context("tar gave no pipe")?.take(most).read_to_end(&mut piece).await?;
            if piece.is_empty() && !self.0.wait().await?.success() {
                bail!("tar could not read the files to upload\nhelp: if one changed meanwhile, deploy again");
            }
            Ok(piece)
        };
        timeout(STALL, read).await.context("tar stalled on the files to upload")?
    }
}
