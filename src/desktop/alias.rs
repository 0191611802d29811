//! The `remote` alias, for each shell.

use std::path::Path;

use crate::quote;

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Shell {
    Bash,
    Zsh,
    Fish,
    /// A line for configuration.nix
    Nixos,
}

/// One definition, without a line end. It holds no secret, and works from any folder.
pub fn alias(shell: Shell, fleet_root: &Path, host: &str) -> String {
    let root = std::path::absolute(fleet_root).unwrap_or_else(|_| fleet_root.to_owned());
    let command = quote::command(["honeyctl", "-C", &root.to_string_lossy(), "remote", host]);
    match shell {
        Shell::Bash | Shell::Zsh => format!("alias remote={}", quote::shell(&command)),
        Shell::Fish => format!("alias remote {}", quote::shell(&command)),
        Shell::Nixos => format!("environment.shellAliases.remote = {};", quote::nix(&command)),
    }
}
