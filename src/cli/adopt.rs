//! `honeyctl adopt`.

use std::path::Path;

use anyhow::{Context as _, Result, bail};

use super::context::Context;
use crate::exit::Exit;
use crate::fleet::names::{Destination, Name};
use crate::fleet::{MARKER, scaffold};
use crate::host::facts::Facts;
use crate::host::scripts;
use crate::host::session::{Answer, Login, Session, decode};
use crate::problem::Problem;
use crate::text::count;
use crate::tree::{File, Tree};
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
        let root = if here.ancestors().any(|dir| dir.join(MARKER).is_file()) { context.fleet()?.root } else { here };
        let shown = format!("hosts/{}", self.name);
        let dir = root.join(&shown);
        if dir.join("nixos").exists() {
            return Err(Problem::in_file(
                format!("{shown}/nixos"),
                "is there already",
                "choose another name, or move that folder away",
            )
            .into());
        }

        let mut session = Session::open(&self.name, &self.ssh, Login::First).await?;
        let facts = Facts::probe_system(&mut session).await?;
        if facts.records.contains_key("system") {
            bail!(
                "honeyctl manages this machine already, as {}\nhelp: use the fleet that it was deployed from",
                facts.name.unwrap_or_default()
            );
        }
        let answer = session.ask(scripts::INSPECT, &["read_configuration"]).await?;
        let tree = files(&answer)?;
        let is_flake = tree.0.contains_key("flake.nix");
        if !is_flake && !tree.0.contains_key("configuration.nix") {
            bail!(
                "the host's /etc/nixos has no configuration.nix or flake.nix\nhelp: put its configuration in {shown}/nixos/ yourself, and deploy with --replace config"
            );
        }

        let (adopted, hostname) = (plan::adoption_digest(&facts), answer.get("hostname").unwrap_or(&self.name));
        let mut settings = vec![("ssh", &*self.ssh), ("adopted", &adopted)];
        settings.extend(is_flake.then_some(("flake_attribute", hostname)));
        let write = || -> std::io::Result<bool> {
            // This ignores secrets.nix before any is written.
            scaffold::fleet(&root)?;
            remove_example(&root);
            tree.write(&dir.join("nixos"))?;
            std::fs::write(dir.join("identity"), format!("{}\n", facts.identity))?;
            scaffold::create(&dir.join("host.toml"), &scaffold::host(&settings))
        };
        if !write().with_context(|| format!("cannot write {shown}"))? {
            // Keys at the top of a TOML file stand outside any table.
            let text = crate::text::read(&dir.join("host.toml"), &shown)?;
            let known = text.parse::<toml::Table>().unwrap_or_default();
            let new = settings.iter().filter(|(key, _)| !known.contains_key(*key));
            std::fs::write(
                dir.join("host.toml"),
                new.map(|(key, value)| format!("{key} = {}\n", toml::Value::from(*value))).collect::<String>() + &text,
            )?;
        }
        let mut notes = self.remarks(&tree, &answer);
        if is_flake {
            track(&dir.join("nixos"), &tree);
        } else if root.join("flake.nix").exists() {
            notes.push(format!(
                "if the fleet's own flake is not to build this host, set flake = false in {shown}/host.toml"
            ));
        }
        notes.extend(secrets::guard(&root).err().map(|problems| problems.to_string()));

        if context.json {
            out::json(
                &serde_json::json!({ "host": self.name, "files": tree.0.keys().collect::<Vec<_>>(), "flake": is_flake, "notes": notes }),
            )?;
        } else {
            notes.iter().for_each(out::warning);
            out::result(format!(
                "{}: {} in {shown}/nixos. Next: honeyctl deploy {0}",
                self.name,
                count(tree.0.len(), "file")
            ));
        }
        Ok(Exit::Done)
    }

    fn remarks(&self, tree: &Tree, answer: &Answer) -> Vec<String> {
        let mut notes = Vec::new();
        let private: Vec<String> = tree
            .0
            .iter()
            .filter(|(path, file)| !is_public(file) && !path.ends_with("secrets.nix"))
            .map(|(path, _)| path.clone())
            .collect();
        if !private.is_empty() {
            notes.push(format!(
                "not everyone could read these on the host, so look before you commit them: {}",
                private.join(", ")
            ));
        }
        for (path, file) in tree.0.iter().filter(|(path, _)| path.ends_with(".nix")) {
            let text = file.bytes().map(|bytes| String::from_utf8_lossy(&bytes).into_owned()).unwrap_or_default();
            for (line, outside) in nix::paths(&text)
                .into_iter()
                .filter(|(_, outside)| outside.starts_with(['/', '~']) && outside.ends_with(".nix"))
            {
                let (file, message) = (
                    format!("hosts/{}/nixos/{path}", self.name),
                    format!("{outside} is read from the host, not from the fleet"),
                );
                notes.push(
                    Problem::at(file, line, message, "make it a relative path, so that your edits are deployed")
                        .to_string(),
                );
            }
        }
        let vhosts: Vec<_> = answer.all("vhost").filter(|name| name.contains('.')).collect();
        if !vhosts.is_empty() {
            notes.push(format!(
                "nginx goes on serving {} as you defined\n  help: to hand one to honeyctl, add a [[site]] for it, and remove root, locations.\"/\" and the \
                 TLS settings from your virtual host; `repo` and `user` keep an existing bare repository",
                vhosts.join(", ")
            ));
        }
        notes
    }
}

fn is_public(file: &File) -> bool {
    matches!(file, File::Bytes(_, mode) if mode & 4 != 0)
}

fn files(answer: &Answer) -> Result<Tree> {
    let mut tree = Tree::default();
    for file in answer.all("file") {
        let [mode, path, bytes] = file.splitn(3, ' ').collect::<Vec<_>>()[..] else {
            bail!("the host's answer is cut short")
        };
        let path =
            String::from_utf8(decode(path)).context("a file's name in /etc/nixos is not UTF-8\nhelp: rename it")?;
        if path.split('/').any(|part| ["", ".", ".."].contains(&part) || part.eq_ignore_ascii_case(".git")) {
            bail!("the host names a file outside its configuration: {path}");
        }
        let mode = if path.ends_with("secrets.nix") {
            0o600
        } else {
            u32::from_str_radix(mode, 8).unwrap_or(0) & 0o755 | 0o600
        };
        tree.add(path, File::Bytes(decode(bytes).into(), mode));
    }
    Ok(tree)
}

/// A flake sees only what git tracks. This names its files to git without staging their content.
fn track(dir: &Path, tree: &Tree) {
    let wanted = tree
        .0
        .iter()
        .filter(|(path, file)| (is_public(file) || path.ends_with(".nix")) && !path.ends_with("secrets.nix"));
    let arguments: Vec<&str> = ["--literal-pathspecs", "add", "--intent-to-add", "--"]
        .into_iter()
        .chain(wanted.map(|(path, _)| path.as_str()))
        .collect();
    // It fails outside a repository, where all files are shipped, and for ignored files, after adding the others.
    let _ = git::run(dir, &arguments);
}

fn remove_example(root: &Path) {
    let example = super::init::example();
    if example.iter().all(|(path, text)| std::fs::read_to_string(root.join(path)).is_ok_and(|has| has == *text)) {
        example.iter().for_each(|(path, _)| drop(std::fs::remove_file(root.join(path))));
        ["hosts/example/nixos", "hosts/example"].iter().for_each(|dir| drop(std::fs::remove_dir(root.join(dir))));
    }
}
