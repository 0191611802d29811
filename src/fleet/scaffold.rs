//! The files that a new fleet and a new host begin with.

use std::io::{self, Write};
use std::path::Path;

use super::MARKER;
use crate::secrets;

const FLEET: &str = "\
format = 1

# What stands here holds for every host. Lists are added to a host's own.
# [defaults]
# acme_email = \"admin@example.org\"
# imports = [\"modules/common.nix\"]
";

const HINTS: &str = "
# [[site]]
# domain = \"example.org\"
# source = \"~/repos/blog\"     # a local git repository
# tls = \"acme\"                # or \"own\" or \"none\"
# redirects = \"redirects.csv\" # two columns: from, to

# [[check]]
# http = \"https://example.org/\"
# body = \"Welcome\"
";

const EXAMPLE_NIX: &str = "\
# This host's own NixOS configuration. `honeyctl adopt` brings a running machine's here instead.
{ ... }:
{
  networking.hostName = \"example\";
  boot.loader.systemd-boot.enable = true;

  services.openssh.enable = true;
  users.users.ops = {
    isNormalUser = true;
    extraGroups = [ \"wheel\" ];
    openssh.authorizedKeys.keys = [ ];
  };

  system.stateVersion = \"26.05\";
}
";

/// Writes a file unless it exists, and says whether it did.
pub fn create(path: &Path, text: &str) -> io::Result<bool> {
    path.parent().map_or(Ok(()), std::fs::create_dir_all)?;
    match std::fs::File::create_new(path) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(false),
        file => file?.write_all(text.as_bytes()).map(|()| true),
    }
}

/// Makes `dir` a fleet, keeping whatever is there. Gives the files that it wrote.
pub fn fleet(dir: &Path) -> io::Result<Vec<String>> {
    let mut written = Vec::new();
    for (name, text) in [(MARKER, FLEET), ("secrets.example.nix", secrets::EXAMPLE)] {
        if create(&dir.join(name), text)? {
            written.push(name.to_owned());
        }
    }
    secrets::ignore(dir)?;
    Ok(written)
}

fn lines(settings: &[(&str, toml::Value)]) -> String {
    settings.iter().map(|(key, value)| format!("{key} = {value}\n")).collect()
}

/// A host.toml with these settings, and comments that show what comes next.
fn host(settings: &[(&str, toml::Value)]) -> String {
    lines(settings) + HINTS
}

/// Gives the host.toml at `path` these settings, and keeps whatever else it says.
pub fn describe(path: &Path, settings: &[(&str, toml::Value)]) -> io::Result<()> {
    if create(path, &host(settings))? {
        return Ok(());
    }
    let (mut text, mut in_table) = (lines(settings), false);
    for line in std::fs::read_to_string(path)?.trim_start_matches('\u{feff}').split_inclusive('\n') {
        in_table |= line.trim_start().starts_with('[');
        let key = line.split_once('=').map(|(key, _)| key.trim());
        if in_table || settings.iter().all(|(replaced, _)| Some(*replaced) != key) {
            text += line;
        }
    }
    std::fs::write(path, text)
}

/// The files of the example host.
pub fn example() -> [(&'static str, String); 2] {
    let host = host(&[("ssh", "ops@server.example.org".into())]);
    [("hosts/example/host.toml", host), ("hosts/example/nixos/configuration.nix", EXAMPLE_NIX.into())]
}

/// Takes the example host away, if it is as it was written.
pub fn remove_example(root: &Path) {
    let example = example();
    if example.iter().all(|(path, text)| std::fs::read_to_string(root.join(path)).is_ok_and(|has| has == *text)) {
        example.iter().for_each(|(path, _)| drop(std::fs::remove_file(root.join(path))));
        ["hosts/example/nixos", "hosts/example"].iter().for_each(|dir| drop(std::fs::remove_dir(root.join(dir))));
    }
}
