//! `honeyctl render`.

use std::path::PathBuf;

use anyhow::{Context as _, Result};

use super::context::Context;
use crate::exit::Exit;
use crate::out;
use crate::problem::Problem;
use crate::text::count;
use crate::tree::{File, Tree};

/// Lists what an earlier render wrote, which a later one may replace.
const MANIFEST: &str = ".rendered";

/// Write what would be shipped to a host, with no secret
#[derive(clap::Args)]
#[command(after_help = "Example:\n  honeyctl render box --out /tmp/box && less /tmp/box/nixos/configuration.nix")]
pub struct Render {
    host: Option<String>,
    /// Gets nixos/, hooks/DOMAIN/ and sync/
    #[arg(short, long, value_name = "DIR")]
    out: PathBuf,
}

impl Render {
    pub fn run(self, context: &Context) -> Result<Exit> {
        let fleet = context.fleet()?;
        // Only the sidecar can tell which files hold secrets.
        fleet.sidecar()?;
        let bundles = context.bundles(&fleet, self.host.as_slice())?;
        let [bundle] = &bundles[..] else {
            return Err(Problem::usage("this works on one host", "name the host").into());
        };
        let mut tree = Tree::default();
        tree.graft("nixos", &bundle.system.without_secrets());
        for site in &bundle.sites {
            tree.graft(&format!("hooks/{}", site.site.domain), &site.live()?);
        }
        for sync in &bundle.syncs {
            tree.graft(&format!("sync{}", sync.sync.to), &sync.folder.tree);
        }

        let earlier = std::fs::read_to_string(self.out.join(MANIFEST)).unwrap_or_default();
        let earlier: std::collections::HashSet<&str> =
            earlier.lines().filter(|path| !path.contains("..") && !path.starts_with('/')).collect();
        if let Some(path) = tree
            .0
            .keys()
            .find(|path| !earlier.contains(path.as_str()) && self.out.join(path).symlink_metadata().is_ok())
        {
            return Err(Problem::in_file(
                self.out.join(path).display(),
                "is there already, and not from a render",
                "give --out an empty folder",
            )
            .into());
        }
        earlier.iter().for_each(|path| drop(std::fs::remove_file(self.out.join(path))));
        let files: Vec<String> = tree.0.keys().cloned().collect();
        tree.add(MANIFEST, File::text(files.join("\n")));
        tree.write(&self.out).with_context(|| format!("cannot write in {}", self.out.display()))?;
        if context.json {
            out::json(&serde_json::json!({ "host": bundle.host.name, "files": files }))?;
        } else {
            out::result(format!("{}: {} in {}", bundle.host.name, count(files.len(), "file"), self.out.display()));
        }
        Ok(Exit::Done)
    }
}
