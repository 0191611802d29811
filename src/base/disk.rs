//! The few things that several modules do with the workstation's files.

use std::fs::Permissions;
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

/// A scratch folder within `parent` that nobody else can enter.
pub fn private_dir(parent: impl AsRef<Path>) -> io::Result<TempDir> {
    tempfile::Builder::new().prefix("honeyctl.").permissions(Permissions::from_mode(0o700)).tempdir_in(parent)
}

/// Writes a file so that a reader finds the old content or the new. Without `permissions`, the umask decides.
pub fn replace(path: &Path, bytes: &[u8], permissions: Option<Permissions>) -> io::Result<()> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let mut file = tempfile::Builder::new().permissions(Permissions::from_mode(0o666)).tempfile_in(folder)?;
    permissions.map_or(Ok(()), |permissions| file.as_file().set_permissions(permissions))?;
    file.write_all(bytes)?;
    file.as_file().sync_data()?;
    Ok(file.persist(path).map(drop)?)
}

/// A path that the user wrote: within the home folder after `~/`, else from `base`.
pub fn locate(base: &Path, written: &str) -> PathBuf {
    match (written.strip_prefix("~/"), std::env::home_dir()) {
        (Some(rest), Some(home)) => home.join(rest),
        _ => base.join(written),
    }
}
