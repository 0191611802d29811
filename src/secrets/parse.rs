//! The sidecar's grammar: the part of Nix that needs no evaluation. Messages give lines and names, never values.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use rnix::SyntaxKind::*;
use rnix::SyntaxNode;

use super::source::Source;
use super::{Entry, Key, SIDECAR, is_shipped};
use crate::nix::{self, Lines};
use crate::problem::{Problem, Problems};

const FORMS: &str =
    "write `name = \"value\";`, `name.file = ./path;` or `name.command = [ \"pass\" \"show\" \"name\" ];`";
const MODULE: &str =
    "write `{ name = \"value\"; }`; a secrets.nix that sets NixOS options belongs in hosts/NAME/nixos/";

/// What is wrong with a value, and the remedy.
type Fault = (&'static str, &'static str);

pub fn entries(text: &str, root: &Path) -> Result<BTreeMap<Key, Entry>, Problems> {
    if text.trim().is_empty() {
        return Ok(BTreeMap::new());
    }
    nix::with_tree(text, SIDECAR, |top| {
        let mut reader =
            Reader { root, lines: Lines::of(text), entries: BTreeMap::new(), problems: Problems::default() };
        let top = nix::bare(top);
        if top.kind() == NODE_ATTR_SET {
            reader.set(&[], &top);
        } else {
            reader.refuse(&top, "the sidecar must be a plain attribute set, with no function or `let`".into(), MODULE);
        }
        reader.problems.or(reader.entries)
    })?
}

struct Reader<'a> {
    root: &'a Path,
    lines: Lines,
    entries: BTreeMap<Key, Entry>,
    problems: Problems,
}

impl Reader<'_> {
    fn refuse(&mut self, node: &SyntaxNode, message: String, help: &str) {
        self.problems.push(Problem::at(SIDECAR, self.lines.at(node), message, help));
    }

    fn set(&mut self, outer: &[String], set: &SyntaxNode) {
        for binding in set.children() {
            match nix::assignment(&binding) {
                Some((names, value)) => self.binding(&[outer, &names].concat(), &binding, nix::bare(value)),
                None => self.refuse(&binding, "`inherit` and computed names do not work here".into(), FORMS),
            }
        }
    }

    /// `names` leads from the top to `value`, so that `a.b = …` and `a = { b = …; }` are one case.
    fn binding(&mut self, names: &[String], binding: &SyntaxNode, value: SyntaxNode) {
        let is_set = value.kind() == NODE_ATTR_SET;
        let (host, name, within) = match names {
            [hosts, host, name, within @ ..] if hosts == "hosts" => (Some(host), name, within),
            [name, within @ ..] if name != "hosts" => (None, name, within),
            _ if is_set => return self.set(names, &value),
            _ => {
                let message = "`hosts` holds a set of secrets for each host".into();
                return self.refuse(binding, message, "write `hosts.HOST.name = \"value\";`");
            }
        };
        let key = Key { host: host.cloned(), name: name.clone() };
        let source = match within {
            [] if is_set && value.first_child().is_some() => return self.set(names, &value),
            [] if nix::path(&value).is_some() => {
                Err(("is a bare path", "write `name.file = ./path;` to use the file's content"))
            }
            [] => string(&value).map(|text| Source::Text(text.into())),
            [how] if how == "file" => self.file(&value).map(Source::File),
            [how] if how == "command" => command(&value),
            [_] => Err(("has an attribute other than `file` or `command`", FORMS)),
            _ => Err(("is nested too deeply for a secret", MODULE)),
        };
        match (source, self.entries.get(&key)) {
            (Err((what, help)), _) => self.refuse(binding, format!("`{key}` {what}"), help),
            (Ok(_), Some(first)) => {
                let message = format!("`{key}` already has a value, on line {}", first.line);
                self.refuse(binding, message, "keep one of the two");
            }
            (Ok(source), None) => {
                self.entries.insert(key, Entry { line: self.lines.at(binding), source, value: Default::default() });
            }
        }
    }

    fn file(&self, value: &SyntaxNode) -> Result<PathBuf, Fault> {
        let written = nix::path(value).or_else(|| nix::literal(value)).filter(|path| !path.is_empty());
        let written = written.ok_or(("has a `file` that is not a plain path", "write `./path` or `\"~/path\"`"))?;
        let path = crate::disk::locate(self.root, &written)?;
        let real = path.canonicalize().unwrap_or_else(|_| path.clone());
        if [&path, &real].iter().any(|path| path.strip_prefix(self.root).is_ok_and(is_shipped)) {
            return Err((
                "names a file among the Nix sources, which can reach the world-readable store",
                "move the file out of modules/ and hosts/NAME/nixos/",
            ));
        }
        Ok(path)
    }
}

fn string(value: &SyntaxNode) -> Result<String, Fault> {
    nix::literal(value).ok_or(match value.kind() {
        NODE_STRING => ("holds `${`, which Nix would evaluate", "write `\\${` within \"…\", and `''${` within ''…''"),
        _ => ("is not a plain string", FORMS),
    })
}

fn command(value: &SyntaxNode) -> Result<Source, Fault> {
    let words = match value.kind() {
        NODE_LIST => {
            value.children().map(nix::bare).map(|word| nix::path(&word).map_or_else(|| string(&word), Ok)).collect()
        }
        _ => string(value).map(|line| vec!["sh".into(), "-c".into(), line]),
    }?;
    if words.iter().all(|word| word.is_empty()) {
        return Err(("has an empty command", FORMS));
    }
    Ok(Source::Command(words))
}
