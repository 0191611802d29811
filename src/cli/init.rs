//! `honeyctl init`.

use std::path::PathBuf;

use anyhow::{Context as _, Result};

use super::context::Context;
use crate::exit::Exit;
use crate::fleet::scaffold;
use crate::out;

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

/// The example host as it is written. While it stays so, `adopt` takes it away again.
pub fn example() -> [(&'static str, String); 2] {
    let host = scaffold::host(&[("ssh", "ops@server.example.org".into())]);
    [("hosts/example/host.toml", host), ("hosts/example/nixos/configuration.nix", EXAMPLE_NIX.into())]
}

/// Start a fleet, with an example host
#[derive(clap::Args)]
pub struct Init {
    #[arg(default_value = ".")]
    dir: PathBuf,
}

impl Init {
    pub fn run(self, context: &Context) -> Result<Exit> {
        let write = || -> std::io::Result<Vec<String>> {
            let mut written = scaffold::fleet(&self.dir)?;
            if !self.dir.join("hosts").exists() {
                for (path, text) in example() {
                    scaffold::create(&self.dir.join(path), &text)?;
                    written.push(path.to_owned());
                }
            }
            Ok(written)
        };
        let written = write().with_context(|| format!("cannot write in {}", self.dir.display()))?;
        if context.json {
            out::json(&serde_json::json!({ "fleet": self.dir.canonicalize()?, "written": written }))?;
        } else {
            written.iter().for_each(|path| out::result(format!("wrote {}", self.dir.join(path).display())));
            out::result("git ignores secrets.nix there. Next: honeyctl adopt NAME USER@HOST");
        }
        Ok(Exit::Done)
    }
}
