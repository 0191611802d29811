//! `honeyctl generate`: files for shells, man and editors, from the definitions that the program itself uses.

use anyhow::Result;
use clap::CommandFactory;

use crate::exit::Exit;
use crate::out;

/// Print shell completions, the man page, the JSON Schema of host.toml, or a host's NixOS module
#[derive(clap::Subcommand)]
pub enum Generate {
    /// Completions for a shell
    #[command(after_help = "Example:\n  honeyctl generate completions fish > ~/.config/fish/completions/honeyctl.fish")]
    Completions { shell: clap_complete::Shell },
    /// The man page, with every command
    #[command(after_help = "Example:\n  honeyctl generate man | man -l -")]
    Man,
    /// The JSON Schema of host.toml
    Schema,
    /// What honeyctl adds to a host's flake, as a module to commit and import
    #[command(after_help = "Example:\n  honeyctl generate module box > hosts/box/honeyctl.nix")]
    Module { host: Option<String> },
}

impl Generate {
    pub fn run(self, context: &super::Context) -> Result<Exit> {
        let (mut command, mut text) = (super::Cli::command(), Vec::new());
        match self {
            Self::Completions { shell } => clap_complete::generate(shell, &mut command, "honeyctl", &mut text),
            Self::Man => man(&command.disable_help_subcommand(true), &mut text)?,
            Self::Module { host } => {
                let fleet = context.fleet()?;
                text = crate::render::module(&fleet, &fleet.one(host.as_ref())?)?.into();
            }
            Self::Schema => {
                let mut schema = schemars::schema_for!(crate::fleet::spec::Spec);
                // honeyctl.toml may supply any key.
                schema.remove("required");
                text = (serde_json::to_string_pretty(&schema)? + "\n").into();
            }
        }
        out::raw(&text)?;
        Ok(Exit::Done)
    }
}

/// One page for everything. The usual list of commands is left out, as it points to a page for each.
fn man(command: &clap::Command, text: &mut Vec<u8>) -> Result<()> {
    let page = clap_mangen::Man::new(command.clone());
    page.render_title(text)?;
    page.render_name_section(text)?;
    page.render_synopsis_section(text)?;
    page.render_options_section(text)?;
    text.extend(b".SH USAGE\n");
    after_help(command, text);
    text.extend(b".SH COMMANDS\n");
    verbs(command, "honeyctl", text)
}

fn verbs(command: &clap::Command, name: &str, text: &mut Vec<u8>) -> Result<()> {
    for verb in command.get_subcommands() {
        let name = format!("{name} {}", verb.get_name());
        if verb.has_subcommands() {
            verbs(verb, &name, text)?;
            continue;
        }
        let (page, mut parts) = (clap_mangen::Man::new(verb.clone().bin_name(&name)), Vec::new());
        page.render_synopsis_section(&mut parts)?;
        page.render_description_section(&mut parts)?;
        page.render_options_section(&mut parts)?;
        text.extend(format!(".SS \"{name}\"\n").bytes());
        for line in String::from_utf8_lossy(&parts).lines() {
            text.extend(if line.starts_with(".SH") { ".PP" } else { line }.bytes().chain([b'\n']));
        }
        after_help(verb, text);
    }
    Ok(())
}

/// The examples of `--help`, with their lines and hyphens as they are, so that they can be copied.
fn after_help(command: &clap::Command, text: &mut Vec<u8>) {
    let Some(help) = command.get_after_help() else { return };
    text.extend(b".PP\n.nf\n");
    for line in help.to_string().lines() {
        text.extend(format!("\\&{}\n", line.replace('\\', "\\e").replace('-', "\\-").replace('\'', "\\(aq")).bytes());
    }
    text.extend(b".fi\n");
}
