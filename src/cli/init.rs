//! `honeyctl init`.

use std::path::PathBuf;

use anyhow::{Context as _, Result};

use super::context::Context;
use crate::exit::Exit;
use crate::fleet::scaffold;
use crate::out;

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
                for (path, text) in scaffold::example() {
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
