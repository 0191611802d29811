//! A system that is named by nixos-rebuild's flags. It is built as it is, and honeyctl adds nothing to it.

use std::path::{Path, PathBuf};

use super::flags::{self, Kind, Mention};
use super::tracked::{self, Tracked};
use super::{Bundle, SystemBundle, loose, sources};
use crate::fleet::Host;
use crate::problem::Problem;
use crate::tree::Tree;

/// All that must travel lies in this folder of the stage. By that the host knows to leave /etc/nixos alone.
pub(super) const SOURCE: &str = "source";
/// The system's own flake, within it.
const OWN: &str = "flake";

pub enum Named {
    /// `REFERENCE#ATTRIBUTE`.
    Flake(String),
    /// A file, or `<nixpkgs/nixos>`, and an attribute of it.
    File(String, String),
    /// For a command that builds nothing.
    Nothing,
}

#[derive(Clone, Default)]
pub struct External {
    /// What Nix is given: a flake, or `nix-file:` and a file. `@stage@` stands for the tree. Empty for no system.
    pub reference: String,
    /// For a flake, empty means the host's name.
    pub attribute: String,
    /// What settles the result, where something does: a clean commit with its lock.
    pub fixed: Option<String>,
}

/// The folder and the query of a flake reference that names this machine's files.
fn local(reference: &str) -> Option<(PathBuf, &str)> {
    let (place, query) = reference.split_once('?').unwrap_or((reference, ""));
    let path = ["git+file://", "git+file:", "path:"].iter().find_map(|scheme| place.strip_prefix(scheme));
    let bare = || {
        Some(if place.is_empty() { "." } else { place })
            .filter(|place| place.starts_with(['.', '/']) || Path::new(place).is_dir())
    };
    Some((path.or_else(bare)?.into(), query))
}

/// With `travels`, the system is evaluated on another machine, and its source goes there, with what its Nix flags name.
pub fn bundle(mut host: Host, named: &Named, travels: bool) -> Result<Bundle, Problem> {
    let mut tree = Tree::default();
    for mention in flags::mentions(&host.spec.nix_flags) {
        if let Some(value) = flag_value(&mention, travels, &mut tree)? {
            host.spec.nix_flags[mention.at] = value;
        }
    }
    let external = match named {
        Named::Nothing => External::default(),
        Named::Flake(flake) => {
            let (reference, attribute) = flake.split_once('#').unwrap_or((flake, ""));
            External {
                attribute: attribute.trim_matches('"').into(),
                ..flake_source(reference, OWN, travels, &mut tree)?
            }
        }
        Named::File(file, attribute) => External {
            reference: format!("nix-file:{}", file_source(file, travels, &mut tree)?),
            attribute: attribute.clone(),
            fixed: None,
        },
    };
    let system = SystemBundle { tree, external: Some(external), ..SystemBundle::default() };
    Ok(Bundle { host, system, sites: Vec::new(), syncs: Vec::new(), warnings: Vec::new() })
}

/// A flag's value as the Nix that evaluates can follow it, from any folder. None leaves it as it is.
fn flag_value(mention: &Mention, travels: bool, tree: &mut Tree) -> Result<Option<String>, Problem> {
    let path = match mention.path.canonicalize() {
        Ok(path) => path,
        // It may be the other machine's, where the build looks for it.
        Err(_) if mention.path.is_absolute() || mention.kind == Kind::Other && !travels => return Ok(None),
        Err(error) => return Err(mention.problem(&format!("which cannot be read: {error}"), "mend the path")),
    };
    Ok(Some(match mention.kind {
        _ if !travels => mention.with(&std::path::absolute(&mention.path).unwrap_or(path)),
        Kind::Include => {
            let unsent = |why| mention.problem(&format!("which cannot be sent: {why}"), "mend or remove that file");
            mention.with(Path::new(&loose::ship(&path, tree).map_err(unsent)?))
        }
        Kind::Flake if path.is_dir() => {
            flake_source(&mention.with(&path), &format!("input-{}", mention.at), travels, tree)?.reference
        }
        Kind::Flake | Kind::Other => {
            let help = "install Nix here, or leave the flag out; a folder can be sent, so unpack an archive";
            return Err(mention.problem("which only a Nix on this machine could read", help));
        }
    }))
}

/// `name` is its folder among the sources. Any but the system's own is an input, which need not have a flake.nix.
fn flake_source(reference: &str, name: &str, travels: bool, tree: &mut Tree) -> Result<External, Problem> {
    let Some((path, query)) = local(reference) else {
        let is_commit = |word: &str| word.len() == 40 && word.bytes().all(|byte| byte.is_ascii_hexdigit());
        let fixed = reference.split(['/', '=', '&', '?']).any(is_commit).then(|| reference.to_owned());
        return Ok(External { reference: reference.into(), fixed, ..External::default() });
    };
    let mistake = |why: String| Problem::in_file(path.display(), why, "give --flake the folder that holds flake.nix");
    let start = path.canonicalize().map_err(|error| mistake(error.to_string()))?;
    let git = Tracked::around(&start).filter(|_| !reference.starts_with("path:"));
    let top = git.as_ref().map_or(&start, |git| &git.top);
    let parameters: Vec<_> = query.split('&').filter_map(|pair| pair.split_once('=')).collect();
    let start = parameters.iter().find(|(key, _)| *key == "dir").map_or(start.clone(), |(_, dir)| start.join(dir));
    let folder = start.ancestors().take_while(|dir| dir.starts_with(top)).find(|dir| dir.join("flake.nix").is_file());
    let is_flake = folder.is_some();
    let folder = folder.or((name != OWN).then_some(&start));
    let folder = folder.ok_or_else(|| mistake("there is no flake.nix here".into()))?;
    let dir = folder.strip_prefix(top).unwrap_or(folder).to_string_lossy();

    let odd = parameters.iter().find(|(key, _)| !["dir", "submodules"].contains(key));
    let submodules = parameters.contains(&("submodules", "1"))
        || std::fs::read_to_string(folder.join("flake.nix")).is_ok_and(|text| crate::nix::wants_submodules(&text));
    let files = git.as_ref().map(|git| git.files(submodules)).transpose().map_err(mistake)?;
    let has = |name: &str| {
        files.as_ref().is_some_and(|files| files.0.contains_key(&*Path::new(&*dir).join(name).to_string_lossy()))
    };
    if git.is_some() && is_flake && !has("flake.nix") {
        return Err(Problem::in_file(
            folder.join("flake.nix").display(),
            "is not tracked by git, so Nix cannot see it",
            "git add it",
        ));
    }
    let clean = git
        .as_ref()
        .and_then(Tracked::revision)
        .filter(|revision| !revision.dirty && has("flake.lock") && odd.is_none() && !submodules);
    let fixed = clean.map(|revision| format!("{} {dir}", revision.commit));
    if !travels {
        let reference = if reference.contains(':') {
            reference.to_owned()
        } else {
            format!("{}{}{query}", start.display(), if query.is_empty() { "" } else { "?" })
        };
        return Ok(External { reference, fixed, ..External::default() });
    } else if let Some((key, _)) = odd {
        return Err(Problem::usage(
            format!("`{key}` in a flake's address needs Nix on this machine"),
            "check that commit out, and name the folder alone",
        ));
    }
    let mut files = files.map_or_else(|| sources::walk(top, false, |_| false).map_err(mistake), Ok)?;
    let (scheme, query) =
        git.as_ref().map_or(Ok(("path:", Vec::new())), |git| git.stand_in(&mut files)).map_err(mistake)?;
    let root = &format!("{SOURCE}/{name}");
    tree.graft(root, &files);
    Ok(External { reference: tracked::reference(scheme, root, &dir, query), fixed, ..External::default() })
}

fn file_source(file: &str, travels: bool, tree: &mut Tree) -> Result<String, Problem> {
    if file.starts_with('<') || file.contains("://") {
        return Ok(file.into());
    }
    let mistake = |why: String| Problem::in_file(file, why, "give --file a Nix file, or a folder with a default.nix");
    let path = Path::new(file).canonicalize().map_err(|error| mistake(error.to_string()))?;
    if travels { loose::ship(&path, tree).map_err(mistake) } else { Ok(path.display().to_string()) }
}
