//! Telling the sidecar and modules of secrets from other files that are called secrets.nix.

use std::path::Path;

use super::{SIDECAR, parse};

/// The sidecar's file in the fleet's root. None if honeyctl.toml names none, and secrets.nix there is ordinary Nix.
pub fn name(root: &Path) -> Option<String> {
    let marker =
        crate::text::read(&root.join("honeyctl.toml"), "").ok().and_then(|text| text.parse::<toml::Table>().ok());
    let named = marker.and_then(|table| Some(table.get("sidecar")?.as_str()?.to_owned()));
    named.or_else(|| (!has_public_text(&root.join(SIDECAR))).then(|| SIDECAR.into()))
}

/// Whether this is a rules file of agenix or a module of agenix or sops-nix, which hold no secret in the clear.
pub fn is_public_text(text: &str) -> bool {
    ["publicKeys", "age.secrets", "age = {", "sops.", "sops = {"].iter().any(|sign| text.contains(sign))
        && crate::nix::check(text, "").is_ok()
        && parse::entries(text, Path::new("/")).is_err()
}

fn has_public_text(path: &Path) -> bool {
    std::fs::read_to_string(path).is_ok_and(|text| is_public_text(&text))
}

/// Whether a secrets.nix among the Nix sources is Nix like any other: its text says so, or it has been committed.
pub fn is_ordinary(path: &Path) -> bool {
    let committed = || {
        let repository = git2::Repository::discover(path.parent()?).ok()?;
        let place = path.parent()?.canonicalize().ok()?.join(path.file_name()?);
        let within = place.strip_prefix(repository.workdir()?.canonicalize().ok()?).ok()?;
        repository.index().ok()?.get_path(within, 0)?;
        repository.head().ok()?.peel_to_tree().ok()?.get_path(within).ok().map(drop)
    };
    has_public_text(path) || committed().is_some()
}
