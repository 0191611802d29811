//! `honeyctl adopt`.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Context as _, Result, bail};

use super::context::Context;
use crate::exit::Exit;
use crate::fleet::names::{Destination, Name};
use crate::fleet::{Fleet, IDENTITY, scaffold};
use crate::problem::Problem;
use crate::secrets::is_secret_module;
use crate::text::count;
use crate::tree::File;
use crate::wire::configuration::Configuration;
use crate::wire::facts::Facts;
use crate::wire::session::{Login, Session};
use crate::{git, nix, out, plan, secrets};

/// Take a running machine into the fleet with its present configuration; nothing on it changes
#[derive(clap::Args)]
#[command(after_help = "Example:\n  honeyctl adopt box ops@box.example.org && honeyctl deploy box")]
pub struct Adopt {
    /// What the fleet will call it
    #[arg(value_parser = |text: &str| Name::try_from(text.to_owned()))]
    name: Name,
    /// Whatever ssh accepts
    #[arg(value_parser = |text: &str| Destination::try_from(text.to_owned()))]
    ssh: Destination,
}

impl Adopt {
    pub async fn run(self, context: &Context) -> Result<Exit> {
        let here = std::env::current_dir()?;
        let root = if Fleet::root_of(&here).is_some() { context.fleet()?.root } else { here };
        let shown = format!("hosts/{}/nixos", self.name);
        if root.join(&shown).exists() {
            let help = "choose another name, or move that folder away";
            return Err(Problem::in_file(shown, "is there already", help).into());
        }

        let mut session = Session::open(&self.name, &self.ssh, Login::First).await?;
        let facts = Facts::probe_system(&mut session).await?;
        if facts.records.contains_key(&crate::layout::Part::System) {
            bail!(
                "honeyctl manages this machine already, as {}\nhelp: use the fleet that it was deployed from",
                facts.name.unwrap_or_default()
            );
        }
        let found = Configuration::read(&mut session).await?;
        self.write(&root, &found, &facts).with_context(|| format!("cannot write hosts/{}", self.name))?;
        if found.is_flake {
            track(&root, &shown, &found)?;
        }
        let mut notes = remarks(&shown, &found);
        notes.extend(secrets::guard(&root).err().map(|problems| problems.to_string()));

        let files: Vec<_> = found.tree.0.keys().collect();
        if context.json {
            let (host, from, flake) = (&self.name, &found.top, found.is_flake);
            out::json(
                &serde_json::json!({ "host": host, "from": from, "files": files, "flake": flake, "notes": notes }),
            )?;
        } else {
            notes.iter().for_each(out::warning);
            let (name, files, from) = (&self.name, count(files.len(), "file"), found.top.display());
            out::result(format!("{name}: {files} from {from} in {shown}. Next: honeyctl deploy {name}"));
        }
        Ok(Exit::Done)
    }

    fn write(&self, root: &Path, found: &Configuration, facts: &Facts) -> std::io::Result<()> {
        let dir = root.join("hosts").join(&*self.name);
        let mut settings = vec![("ssh", (*self.ssh).into()), ("adopted", plan::adoption_digest(facts).into())];
        if found.is_flake {
            settings.extend(flake_attribute(found).map(|name| ("flake_attribute", (*name).into())));
        } else if root.join("flake.nix").exists() || found.tree.0.contains_key("flake.nix") {
            settings.push(("flake", false.into()));
        }
        // This ignores secrets.nix before any is written.
        scaffold::fleet(root)?;
        scaffold::remove_example(root);
        found.tree.write(&dir.join("nixos"))?;
        std::fs::write(dir.join(IDENTITY), format!("{}\n", facts.identity))?;
        scaffold::describe(&dir.join("host.toml"), &settings)
    }
}

/// The host's name, as nixos-rebuild takes it, unless the flake plainly has one other system alone.
fn flake_attribute(found: &Configuration) -> Option<Name> {
    let text = String::from_utf8_lossy(&found.tree.0.get("flake.nix")?.bytes().ok()?).into_owned();
    let named = text.split("nixosConfigurations.").skip(1).filter_map(|rest| {
        rest.trim_start_matches('"').split(|c: char| !c.is_ascii_alphanumeric() && !"-_".contains(c)).next()
    });
    match Vec::from_iter(named.collect::<BTreeSet<_>>())[..] {
        [only] if !only.is_empty() => only.to_owned(),
        _ => found.hostname.clone(),
    }
    .try_into()
    .ok()
}

fn remarks(shown: &str, found: &Configuration) -> Vec<String> {
    let files = || found.tree.0.iter();
    let mut notes = Vec::new();
    let private: Vec<&str> = files()
        .filter(|(path, file)| !is_public(file) && !holds_secrets(path, file))
        .map(|(path, _)| &**path)
        .collect();
    if !private.is_empty() {
        let private = private.join(", ");
        notes.push(format!("not everyone could read these on the host, so look before you commit them: {private}"));
    }
    for (path, file) in files().filter(|(path, file)| path.ends_with(".nix") && !holds_secrets(path, file)) {
        let text = file.bytes().map(|bytes| String::from_utf8_lossy(&bytes).into_owned()).unwrap_or_default();
        let outline = nix::outline(&text, &format!("{shown}/{path}"));
        for (line, named) in outline.inspect_err(|problem| notes.push(problem.to_string())).unwrap_or_default().paths {
            let (message, help) = if named.starts_with(['/', '~']) && named.ends_with(".nix") {
                (
                    "is read from the host, not from the fleet",
                    "make it a relative path, so that your edits are deployed",
                )
            } else if found.is_flake
                && is_secret_module(&named)
                && files().any(|(path, file)| holds_secrets(path, file))
            {
                (secrets::NOT_FOR_FLAKES, secrets::DECLARE_INSTEAD)
            } else {
                continue;
            };
            notes.push(Problem::at(format!("{shown}/{path}"), line, format!("{named} {message}"), help).to_string());
        }
    }
    if !found.virtual_hosts.is_empty() {
        notes.push(format!(
            "nginx goes on serving {} as you defined\n  help: to hand one to honeyctl, add a [[site]] for it, and remove root, locations.\"/\" and the \
             TLS settings from your virtual host; `repo` and `user` keep an existing bare repository",
            found.virtual_hosts.join(", ")
        ));
    }
    notes
}

fn holds_secrets(path: &str, file: &File) -> bool {
    is_secret_module(path) && !file.bytes().is_ok_and(|bytes| secrets::is_public_text(&String::from_utf8_lossy(&bytes)))
}

fn is_public(file: &File) -> bool {
    matches!(file, File::Bytes(_, mode) if mode & 4 != 0)
}

/// A flake sees only what git tracks, and all that it sees enters the Nix store. So the fleet's git is told of the
/// files that the host's git knew, and of no others. Their content is not staged.
fn track(root: &Path, folder: &str, found: &Configuration) -> Result<()> {
    if git2::Repository::discover(root).is_err() {
        if found.tracked.is_none() {
            return Ok(());
        }
        git::run(root, &["init", "--quiet"])?;
    }
    let is_seen = |path: &str, file| match &found.tracked {
        // A tracked link or submodule brings along what is below it.
        Some(tracked) => {
            Path::new(path).ancestors().any(|path| path.to_str().is_some_and(|path| tracked.contains(path)))
        }
        None => is_public(file) || path.ends_with(".nix") || path == "flake.lock",
    };
    let seen = found.tree.0.iter().filter(|(path, file)| is_seen(path, file) && !holds_secrets(path, file));
    for paths in seen.map(|(path, _)| path.as_str()).collect::<Vec<_>>().chunks(500) {
        let add = ["--literal-pathspecs", "add", "--intent-to-add"];
        let force = if found.tracked.is_some() { &["--force", "--"][..] } else { &["--"] };
        let added = git::run(&root.join(folder), &[&add, force, paths].concat());
        // Without --force it fails for an ignored file, after adding the others.
        if found.tracked.is_some() {
            added?;
        }
    }
    Ok(())
}
