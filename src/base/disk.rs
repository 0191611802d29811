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

/// A path that the user wrote: within the home folder after `~/`, else from `base`. The error is what is wrong with
/// the path, and the remedy.
pub fn locate(base: &Path, written: &str) -> Result<PathBuf, (&'static str, &'static str)> {
    locate_from(std::env::home_dir(), base, written)
}

fn locate_from(home: Option<PathBuf>, base: &Path, written: &str) -> Result<PathBuf, (&'static str, &'static str)> {
    match written.strip_prefix("~/") {
        Some(rest) => Ok(home.ok_or(("begins with `~`, but there is no home folder", "set HOME"))?.join(rest)),
        None => Ok(base.join(written)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tilde_is_the_home_folder_or_an_error_and_never_a_folders_name() {
        assert_eq!(locate_from(Some("/h".into()), Path::new("/b"), "~/x"), Ok("/h/x".into()));
        assert_eq!(locate_from(None, Path::new("/b"), "x"), Ok("/b/x".into()));
        assert_eq!(locate_from(None, Path::new("/b"), "~/x").unwrap_err().1, "set HOME");
    }
}
