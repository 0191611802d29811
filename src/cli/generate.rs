//! `honeyctl generate`: files for shells, man and editors, from the definitions that the program itself uses.

use anyhow::Result;
use clap::CommandFactory;

use crate::exit::Exit;
use crate::out;

/// Print shell completions, the man page, or the JSON Schema of host.toml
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
}

impl Generate {
    pub fn run(self) -> Result<Exit> {
        let (mut command, mut text) = (super::Cli::command(), Vec::new());
        match self {
            Self::Completions { shell } => clap_complete::generate(shell, &mut command, "honeyctl", &mut text),
            Self::Man => {
                let mut command = command.disable_help_subcommand(true);
                clap_mangen::Man::new(command.clone()).render(&mut text)?;
                verbs(&mut command, "honeyctl", &mut text)?;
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

/// Each command as a section of the one page.
fn verbs(command: &mut clap::Command, name: &str, text: &mut Vec<u8>) -> Result<()> {
    for verb in command.get_subcommands_mut() {
        let name = format!("{name} {}", verb.get_name());
        if verb.has_subcommands() {
            verbs(verb, &name, text)?;
            continue;
        }
        let (page, mut parts) = (clap_mangen::Man::new(verb.clone().bin_name(&name)), Vec::new());
        page.render_synopsis_section(&mut parts)?;
        page.render_description_section(&mut parts)?;
        page.render_options_section(&mut parts)?;
        text.extend(format!(".SH \"{}\"\n", name.to_uppercase()).bytes());
        for line in String::from_utf8_lossy(&parts).lines() {
            text.extend(if line.starts_with(".SH") { ".PP" } else { line }.bytes().chain([b'\n']));
        }
    }
    Ok(())
}
