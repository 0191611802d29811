//! The values of Nix's flags that name files of the workstation, which a Nix on another machine cannot read.

use std::path::{Path, PathBuf};

use crate::problem::Problem;

/// How Nix reads such a file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// An entry of the search path.
    Include,
    Flake,
    Other,
}

/// Each flag, and which of its values it is.
const NAMING_FILES: [(&str, usize, Kind); 8] = [
    ("-I", 1, Kind::Include),
    ("--include", 1, Kind::Include),
    ("--override-input", 2, Kind::Flake),
    ("--override-flake", 2, Kind::Flake),
    ("--inputs-from", 1, Kind::Flake),
    ("--reference-lock-file", 1, Kind::Other),
    ("--output-lock-file", 1, Kind::Other),
    ("--arg-from-file", 2, Kind::Other),
];
const SCHEMES: [&str; 3] = ["git+file://", "git+file:", "path:"];

/// A value that holds a path: the text before the path, and the query after it.
pub struct Mention {
    /// Its place among the flags.
    pub at: usize,
    pub flag: &'static str,
    pub kind: Kind,
    pub before: String,
    pub path: PathBuf,
    after: String,
}

impl Mention {
    fn of(at: usize, flag: &'static str, kind: Kind, value: &str) -> Option<Self> {
        let name = value.split_inclusive('=').next().filter(|name| kind == Kind::Include && name.ends_with('='));
        let rest = &value[name.map_or(0, str::len)..];
        let scheme = SCHEMES.into_iter().find(|scheme| kind == Kind::Flake && rest.starts_with(scheme));
        let archive = ["tarball+file://", "file+file://", "file://", "flake:path:", "flake:git+file://", "flake:"];
        let archive =
            archive.into_iter().find(|scheme| rest.strip_prefix(scheme).is_some_and(|path| path.starts_with('/')));
        let (before, rest) = value.split_at(name.map_or(0, str::len) + scheme.or(archive).map_or(0, str::len));
        let kind = if archive.is_some() { Kind::Other } else { kind };
        let is_path = rest.starts_with(['.', '/']) || scheme.is_some() || kind != Kind::Flake && !rest.contains(':');
        let has_query = scheme.or(archive).is_some() || kind == Kind::Flake;
        let (path, after) = rest.split_at(rest.find('?').filter(|_| has_query).unwrap_or(rest.len()));
        is_path.then(|| Self { at, flag, kind, before: before.into(), path: path.into(), after: after.into() })
    }

    /// The value, with `path` in place of its own.
    pub fn with(&self, path: &Path) -> String {
        format!("{}{}{}", self.before, path.display(), self.after)
    }

    pub fn problem(&self, message: &str, help: &str) -> Problem {
        Problem::usage(format!("{} names {}, {message}", self.flag, self.path.display()), help)
    }
}

/// The flags, with each `-IVALUE` as two words.
pub fn apart(flags: &[String]) -> Vec<String> {
    let words = |flag: &String| match flag.strip_prefix("-I").filter(|value| !value.is_empty()) {
        Some(value) => vec!["-I".to_owned(), value.to_owned()],
        None => vec![flag.clone()],
    };
    flags.iter().flat_map(words).collect()
}

pub fn mentions(flags: &[String]) -> Vec<Mention> {
    let mention = |(at, word): (usize, &String)| {
        let (flag, offset, kind) = NAMING_FILES.into_iter().find(|(flag, ..)| flag == word)?;
        Mention::of(at + offset, flag, kind, flags.get(at + offset)?)
    };
    flags.iter().enumerate().filter_map(mention).collect()
}

/// A fleet ships its own files alone, so a path in a flag is one of the machine that builds. Refuses a path that cannot
/// be meant so, and gives a warning for each that may not be.
pub fn for_another_machine(flags: &[String], place: &str) -> Result<Vec<Problem>, Problem> {
    const HELP: &str = "to use this machine's files, set build_on = \"workstation\" in host.toml";
    let found = mentions(&apart(flags));
    if let Some(relative) = found.iter().find(|mention| mention.path.is_relative()) {
        return Err(relative.problem(&format!("which is not sent to {place}, where the system is evaluated"), HELP));
    }
    let here = found.iter().filter(|mention| mention.path.exists() && !mention.path.starts_with("/nix/store"));
    Ok(here.map(|mention| mention.problem(&format!("which is read on {place}, and not here"), HELP)).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_are_told_from_addresses_and_names() {
        for (flags, expected) in [
            ("-I nixos-config=a.nix -Ilib=/b -I c", "nixos-config=@ lib=@ @"),
            ("-I nixpkgs=channel:nixos-25.05 -I a=https://example.org/a.tar?b=c -I a=flake:nixpkgs", ""),
            ("--override-input a ../a --override-input b path:b?dir=c --inputs-from .", "@ path:@?dir=c @"),
            ("--override-input a git+file:///a --override-input b file:///b.tar", "git+file://@ file://@"),
            ("--override-input ./a nixpkgs/nixos-25.05 --override-input b github:c/d --option e /f -I", ""),
        ] {
            let found = mentions(&apart(&flags.split(' ').map(str::to_owned).collect::<Vec<_>>()));
            let found: Vec<_> = found.iter().map(|mention| mention.with(Path::new("@"))).collect();
            assert_eq!(found.join(" "), expected, "{flags}");
        }
    }
}
