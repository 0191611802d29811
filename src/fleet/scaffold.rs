//! The files that a new fleet and a new host begin with.

use std::io::{self, Write};
use std::path::Path;

use super::MARKER;
use crate::secrets;

const FLEET: &str = "\
format = 1

# What stands here holds for every host. Lists are added to a host's own.
# [defaults]
# acme_email = \"admin@example.org\"
# imports = [\"modules/common.nix\"]
";

const HINTS: &str = "
# [[site]]
# domain = \"example.org\"
# source = \"~/repos/blog\"     # a local git repository
# tls = \"acme\"                # or \"own\" or \"none\"
# redirects = \"redirects.csv\" # two columns: from, to

# [[check]]
# http = \"https://example.org/\"
# body = \"Welcome\"
";

/// Writes a file unless it exists, and says whether it did.
pub fn create(path: &Path, text: &str) -> io::Result<bool> {
    path.parent().map_or(Ok(()), std::fs::create_dir_all)?;
    match std::fs::File::create_new(path) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(false),
        file => file?.write_all(text.as_bytes()).map(|()| true),
    }
}

/// Makes `dir` a fleet, keeping whatever is there. Gives the files that it wrote.
pub fn fleet(dir: &Path) -> io::Result<Vec<String>> {
    let mut written = Vec::new();
    for (name, text) in [(MARKER, FLEET), ("secrets.example.nix", secrets::EXAMPLE)] {
        if create(&dir.join(name), text)? {
            written.push(name.to_owned());
        }
    }
    secrets::ignore(dir)?;
    Ok(written)
}

fn lines(settings: &[(&str, toml::Value)]) -> String {
    settings.iter().map(|(key, value)| format!("{key} = {value}\n")).collect()
}

/// A host.toml with these settings, and comments that show what comes next.
pub fn host(settings: &[(&str, toml::Value)]) -> String {
    lines(settings) + HINTS
}

/// Gives the host.toml at `path` these settings, and keeps whatever else it says.
pub fn describe(path: &Path, settings: &[(&str, toml::Value)]) -> io::Result<()> {
    if create(path, &host(settings))? {
        return Ok(());
    }
    let (mut text, mut in_table) = (lines(settings), false);
    for line in std::fs::read_to_string(path)?.trim_start_matches('\u{feff}').split_inclusive('\n') {
        in_table |= line.trim_start().starts_with('[');
        let key = line.split_once('=').map(|(key, _)| key.trim());
        if in_table || settings.iter().all(|(replaced, _)| Some(*replaced) != key) {
            text += line;
        }
    }
    std::fs::write(path, text)
}
