//! A host and a system that are named by flags, as nixos-rebuild takes them, and not by a fleet.

use std::path::Path;

use super::context::Context;
use crate::engine::Goal;
use crate::fleet::names::Destination;
use crate::fleet::{Fleet, Host};
use crate::plan::Scope;
use crate::problem::{Problem, Problems};
use crate::render::external::{self, Named};
use crate::render::flags;
use crate::wire::LOCAL;

fn destination(text: &str) -> Result<Destination, String> {
    text.to_owned().try_into()
}

#[derive(clap::Args)]
pub struct Target {
    /// The host, with no fleet: whatever ssh accepts. Outside a fleet, on NixOS, the default is this machine
    #[arg(long, value_name = "SSH", value_parser = destination)]
    target_host: Option<Destination>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "With no fleet")]
pub struct System {
    #[command(flatten)]
    target: Target,
    /// The flake and its system; by default that of the host's name
    #[arg(long, value_name = "FLAKE#NAME", num_args = 0..=1, default_missing_value = ".", conflicts_with_all = ["file", "attr"])]
    flake: Option<String>,
    /// A Nix file that gives the system
    #[arg(short, long, value_name = "FILE")]
    file: Option<String>,
    /// The system's attribute in that file
    #[arg(short = 'A', long, value_name = "NAME")]
    attr: Option<String>,
    /// Where to build; by default here if this machine has Nix and can, else on the host
    #[arg(long, value_name = "SSH", value_parser = destination)]
    build_host: Option<Destination>,
    /// A unit whose failure is a warning; `*` matches anything
    #[arg(long, value_name = "UNIT")]
    ignore_unit: Vec<String>,
    /// Accepted, and not needed: honeyctl uses sudo where it must
    #[arg(long, short = 'S', aliases = ["use-remote-sudo", "ask-sudo-password"], action = clap::ArgAction::Count)]
    sudo: u8,
    #[arg(long, short = 's', aliases = ["fast", "no-reexec"], hide = true, action = clap::ArgAction::Count)]
    use_substitutes: u8,
    #[command(flatten)]
    nix: NixFlags,
}

/// Nix's own flags, each with how many values it takes.
const NIX_FLAGS: [(&str, Option<char>, usize); 20] = [
    ("override-input", None, 2),
    ("option", None, 2),
    ("update-input", None, 1),
    ("include", Some('I'), 1),
    ("max-jobs", None, 1),
    ("cores", None, 1),
    ("builders", None, 1),
    ("log-format", None, 1),
    ("impure", None, 0),
    ("refresh", None, 0),
    ("offline", None, 0),
    ("show-trace", None, 0),
    ("print-build-logs", Some('L'), 0),
    ("keep-going", Some('k'), 0),
    ("keep-failed", Some('K'), 0),
    ("fallback", None, 0),
    ("accept-flake-config", None, 0),
    ("recreate-lock-file", None, 0),
    ("no-update-lock-file", None, 0),
    ("no-write-lock-file", None, 0),
];

/// Those that were given, as Nix takes them.
struct NixFlags(Vec<String>);

impl clap::Args for NixFlags {
    fn augment_args(command: clap::Command) -> clap::Command {
        command.args(NIX_FLAGS.map(|(name, short, values)| {
            let flag = clap::Arg::new(name).long(name).short(short).help("Passed to Nix").hide_short_help(true);
            if values == 0 {
                flag.action(clap::ArgAction::SetTrue)
            } else {
                flag.action(clap::ArgAction::Append).num_args(values).value_name("VALUE")
            }
        }))
    }

    fn augment_args_for_update(command: clap::Command) -> clap::Command {
        Self::augment_args(command)
    }
}

impl clap::FromArgMatches for NixFlags {
    fn from_arg_matches(matches: &clap::ArgMatches) -> Result<Self, clap::Error> {
        let mut words = Vec::new();
        for (name, _, values) in NIX_FLAGS {
            let flag = if name == "include" { "-I".to_owned() } else { format!("--{name}") };
            if values == 0 {
                words.extend(matches.get_flag(name).then_some(flag));
                continue;
            }
            for given in matches.get_occurrences::<String>(name).into_iter().flatten() {
                words.extend([flag.clone()].into_iter().chain(given.cloned()));
            }
        }
        Ok(Self(words))
    }

    fn update_from_arg_matches(&mut self, matches: &clap::ArgMatches) -> Result<(), clap::Error> {
        *self = Self::from_arg_matches(matches)?;
        Ok(())
    }
}

/// Nix's flags for hosts of a fleet, once the paths in them are seen to make sense where those are built.
pub fn for_fleet(nix_flags: Vec<String>, goals: &[Goal]) -> Result<Vec<String>, Problem> {
    let place = |goal: &Goal| goal.host().spec.builder().map_or(&*goal.host().name, |place| place).to_owned();
    if let Some(place) = goals.iter().map(place).find(|place| place != "workstation") {
        flags::for_another_machine(&nix_flags, &place)?.iter().for_each(crate::out::warning);
    }
    Ok(nix_flags)
}

fn is_in_fleet() -> bool {
    std::env::current_dir().is_ok_and(|here| Fleet::root_of(&here).is_some())
}

impl Target {
    /// None where a fleet is to name the hosts.
    pub fn host(&self, selectors: &[String]) -> Result<Option<Host>, Problems> {
        let ssh = match &self.target_host {
            Some(ssh) => ssh.clone(),
            None if is_in_fleet() || !Path::new("/etc/NIXOS").exists() => return Ok(None),
            None => Destination::unchecked(LOCAL),
        };
        if let Some(word) = selectors.first() {
            return Err(Problem::usage(
                format!("`{word}` would name a host of a fleet, and none is used"),
                "leave it out; --target-host names the host",
            )
            .into());
        } else if self.target_host.is_some()
            && std::env::var_os("NIX_SSHOPTS").is_some_and(|options| !options.is_empty())
        {
            let help =
                "put those options in ~/.ssh/config, and unset it; a port can be written as ssh://user@host:port";
            return Err(Problem::usage("NIX_SSHOPTS is set, and honeyctl would log in without it", help).into());
        }
        Host::by_address(ssh).map(Some)
    }

    pub fn hosts(&self, context: &Context, selectors: &[String]) -> Result<Vec<Host>, Problems> {
        self.host(selectors)?.map_or_else(|| context.fleet()?.hosts(selectors), |host| Ok(vec![host]))
    }

    /// For a command that only looks at the host.
    pub fn goal(&self, selectors: &[String]) -> Result<Option<Goal>, Problems> {
        self.host(selectors)?.map(|host| goal(host, &Named::Nothing, false)).transpose()
    }
}

fn goal(host: Host, named: &Named, travels: bool) -> Result<Goal, Problems> {
    Ok(Goal::Described {
        bundle: Box::new(external::bundle(host, named, travels)?),
        secrets: None,
        scope: Scope::System,
    })
}

impl System {
    /// Nix's flags, with the `rest` that followed `--`.
    pub fn nix_flags(&self, rest: &[String]) -> Vec<String> {
        [&self.nix.0[..], rest].concat()
    }

    /// None where a fleet is to name the hosts. The goal holds Nix's flags. `upgrade` needs the host's own channel.
    pub fn goal(&self, selectors: &[String], rest: &[String], upgrade: bool) -> Result<Option<Goal>, Problems> {
        let named = self.flake.is_some() || self.file.is_some() || self.attr.is_some();
        let Some(mut host) = self.target.host(selectors)? else {
            if named || self.build_host.is_some() || !self.ignore_unit.is_empty() {
                let why = if is_in_fleet() { "in a fleet, host.toml says this" } else { "this machine is not NixOS" };
                return Err(Problem::usage(
                    format!("--flake, --file and their like need a host, and {why}"),
                    "give --target-host",
                )
                .into());
            }
            return Ok(None);
        };
        let (own, attribute) =
            (Path::new("/etc/nixos/flake.nix").canonicalize().ok(), self.attr.clone().unwrap_or_default());
        let is_local = self.target.target_host.is_none();
        host.spec.nix_flags = flags::apart(&self.nix_flags(rest));
        let names_configuration =
            flags::mentions(&host.spec.nix_flags).iter().any(|mention| mention.before == "nixos-config=");
        let system = match (&self.flake, own.as_deref().and_then(Path::parent)) {
            (Some(flake), _) => Named::Flake(flake.clone()),
            (None, _) if named => Named::File(self.file.clone().unwrap_or(".".into()), attribute),
            (None, _) if names_configuration => Named::File("<nixpkgs/nixos>".into(), attribute),
            (None, Some(own)) => Named::Flake(own.display().to_string()),
            (None, None) if Path::new("/etc/NIXOS").exists() => Named::File("<nixpkgs/nixos>".into(), attribute),
            (None, None) if Path::new("flake.nix").exists() => Named::Flake(".".into()),
            (None, None) => {
                return Err(Problem::usage("there is no system to build", "name one with --flake or --file").into());
            }
        };
        let from_channel = matches!(&system, Named::File(file, _) if file.starts_with('<'));
        // NixOS puts this variable first, and no other machine or unit would see it.
        if let Some(file) = std::env::var("NIXOS_CONFIG").ok().filter(|file| from_channel && !file.is_empty()) {
            host.spec.nix_flags.splice(..0, ["-I".to_owned(), format!("nixos-config={file}")]);
        }
        if upgrade && !(from_channel && is_local) {
            return Err(Problem::usage(
                "with no fleet, --upgrade is for this machine's own channel",
                "run `nix flake update` first",
            )
            .into());
        }
        let has_nix = std::env::var_os("PATH")
            .is_some_and(|path| std::env::split_paths(&path).any(|dir| dir.join("nix-store").is_file()));
        host.spec.ignore_units = self.ignore_unit.clone();
        host.spec.build_on = match &self.build_host {
            Some(place) if &**place != "localhost" => Some(place.clone()),
            // Root's channel and /etc/nixos may be closed to this user.
            _ if is_local && !named => None,
            _ => has_nix.then(|| Destination::unchecked("workstation")),
        };
        goal(host, &system, !has_nix).map(Some)
    }
}
