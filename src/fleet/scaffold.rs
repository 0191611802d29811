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

/// A host.toml with these settings, and comments that show what comes next.
pub fn host(settings: &[(&str, &str)]) -> String {
    settings.iter().map(|(key, value)| format!("{key} = {}\n", toml::Value::from(*value))).collect::<String>() + HINTS
}
