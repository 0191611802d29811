//! Installing the pre-commit hook, beside whatever hook is there.

use std::fmt;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use git2::{ConfigLevel, ErrorCode};

use super::checkout::Checkout;

pub const PRE_COMMIT: &str = include_str!("../../hooks/pre-commit");

/// Added on installing, so that a fleet's own version of the script is recognised too.
const MARK: &str = "# Written by `honeyctl hook install`, which replaces this file.";
/// The ending of the earlier hook's new name.
const KEPT: &str = ".before-honeyctl";
/// Where a repository lists its fleets. The script names none, so it can serve many work trees and repositories.
const FLEETS: &str = "honeyctl.fleet";

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Installed {
    NoRepository,
    Hook {
        path: PathBuf,
        changed: bool,
        /// Someone else's hook, which ours runs first.
        kept: Option<PathBuf>,
        /// core.hooksPath leads out of the repository.
        shared: bool,
    },
}

impl fmt::Display for Installed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self::Hook { path, changed, kept, shared } = self else {
            return f.write_str("no pre-commit hook installed: the fleet is not in a git repository");
        };
        write!(f, "pre-commit hook {}: {}", if *changed { "installed" } else { "up to date" }, path.display())?;
        if let Some(kept) = kept {
            write!(f, "\n  the earlier hook still runs, first: {}", kept.display())?;
        }
        if *shared {
            f.write_str(
                "\n  other repositories may share that folder (core.hooksPath); it checks only those with a fleet",
            )?;
        }
        Ok(())
    }
}

/// `script` is [`PRE_COMMIT`], or the fleet's replacement for it.
pub fn install_pre_commit(fleet_root: &Path, script: &str) -> anyhow::Result<Installed> {
    let Some(checkout) = Checkout::around(fleet_root).context("cannot open the fleet's git repository")? else {
        return Ok(Installed::NoRepository);
    };
    let git_folder = checkout.repository.commondir();
    let folder = match checkout.repository.config()?.get_path("core.hooksPath") {
        Err(error) if error.code() == ErrorCode::NotFound => git_folder.join("hooks"),
        configured => checkout.top.join(configured.context("cannot read core.hooksPath")?),
    };
    let real = fs::create_dir_all(&folder)
        .and_then(|()| folder.canonicalize())
        .with_context(|| format!("cannot use {} for hooks; look at `git config core.hooksPath`", folder.display()))?;
    let shared = !real.starts_with(&checkout.top) && !real.starts_with(git_folder.canonicalize()?);

    let (path, kept) = (folder.join("pre-commit"), folder.join(format!("pre-commit{KEPT}")));
    let listed =
        list_fleet(&checkout).with_context(|| format!("cannot set {FLEETS} in the repository's configuration"))?;
    let written = write(&path, &kept, script).with_context(|| format!("cannot install {}", path.display()))?;
    Ok(Installed::Hook { path, changed: listed || written, kept: kept.exists().then_some(kept), shared })
}

/// Whether the fleet was new to the list.
fn list_fleet(checkout: &Checkout) -> anyhow::Result<bool> {
    let fleet = checkout.fleet.to_str().filter(|path| !path.contains('\n'));
    let fleet = format!("./{}", fleet.context("the fleet's folder needs a name in UTF-8, on one line")?);
    let mut config = checkout.repository.config()?.open_level(ConfigLevel::Local)?;
    let mut listed = false;
    config.multivar(FLEETS, None)?.for_each(|entry| listed |= entry.value_bytes() == fleet.as_bytes())?;
    if !listed {
        // No value matches the pattern, so this adds one.
        config.set_multivar(FLEETS, "^$", &fleet)?;
    }
    Ok(!listed)
}

/// Whether anything had to change.
fn write(path: &Path, kept: &Path, script: &str) -> anyhow::Result<bool> {
    let (interpreter, body) = script.split_once('\n').unwrap_or((script, ""));
    let marked = format!("{interpreter}\n{MARK}\n{body}");
    if path.symlink_metadata().is_ok() {
        let present = fs::read(path).unwrap_or_default();
        let is_current = present == marked.as_bytes() || present == script.as_bytes();
        if is_current && path.metadata()?.permissions().mode() & 0o100 != 0 {
            return Ok(false);
        }
        if !is_current && !String::from_utf8_lossy(&present).contains(MARK) {
            ensure!(
                script.contains(KEPT),
                "a hook is there already; make the fleet's hooks/pre-commit run \"$0{KEPT}\""
            );
            ensure!(
                kept.symlink_metadata().is_err() || fs::read(kept).is_ok_and(|earlier| earlier == present),
                "another hook has taken its place; merge that one into {}, remove it, and try again",
                kept.display()
            );
            fs::rename(path, kept)?;
        }
    }
    crate::disk::replace(path, marked.as_bytes(), Some(Permissions::from_mode(0o755)))?;
    Ok(true)
}
