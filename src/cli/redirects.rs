//! `honeyctl redirects compile`: a list to an nginx map, with no fleet needed.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::Context;

use crate::exit::Exit;
use crate::problem::Problem;
use crate::redirects::{self, Columns, Compiled, HASH_BUCKET_SIZE, HASH_MAX_SIZE, Options};
use crate::text::count;
use crate::{disk, out};

/// Turn a list of redirects into an nginx map
#[derive(clap::Args)]
pub struct Compile {
    /// A CSV, TSV, nginx map, _redirects, netlify.toml, vercel.json, .htaccess or WordPress export; - for standard input
    #[arg(required_unless_present = "setup")]
    file: Option<PathBuf>,
    /// Write the map here instead of to standard output
    #[arg(short, long, value_name = "OUT")]
    output: Option<PathBuf>,
    /// What to write
    #[arg(long, value_enum, value_name = "FORMAT", default_value_t = To::Map)]
    to: To,
    /// The columns to read, by header or by number from 1
    #[arg(long, value_name = "SOURCE,TARGET[,STATUS]")]
    columns: Option<Columns>,
    /// Pass the visitor's query on to the target
    #[arg(long)]
    keep_query: bool,
    /// Drop bad rows, each with a warning
    #[arg(long)]
    skip_invalid: bool,
    /// The site's domain, and when repeated its aliases; with none, a source that is a URL counts as its path
    #[arg(long, value_name = "DOMAIN")]
    domain: Vec<String>,
    /// Print the nginx setup under which every kind of rule works, and compile nothing
    #[arg(long, conflicts_with_all = ["file", "output"])]
    setup: bool,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum To {
    /// An nginx map
    Map,
    /// The same rules as a list in honeyctl's own CSV
    Csv,
}

pub fn compile(args: &Compile, json: bool) -> anyhow::Result<Exit> {
    let Some(file) = &args.file else {
        if json {
            out::json(&serde_json::json!({ "setup": setup() }))?
        } else {
            out::raw(setup().as_bytes())?
        }
        return Ok(Exit::Done);
    };
    let shown = if file == Path::new("-") { "<stdin>".into() } else { file.display().to_string() };
    let bytes = read(file).map_err(|error| {
        Problem::in_file(&shown, format!("cannot be read: {error}"), "name a list, or - for standard input")
    })?;
    let output = args.output.as_deref().filter(|path| *path != Path::new("-"));
    if output
        .and_then(|path| path.canonicalize().ok())
        .is_some_and(|path| file.canonicalize().is_ok_and(|list| list == path))
    {
        return Err(Problem::in_file(&shown, "the output would replace the list", "give -o another name").into());
    }
    let options = Options {
        keep_query: args.keep_query,
        skip_invalid: args.skip_invalid,
        columns: args.columns.clone(),
        own_hosts: args.domain.clone(),
    };
    let (compiled, field) = match args.to {
        To::Map => (redirects::compile(&bytes, &shown, &options)?, "map"),
        To::Csv => (redirects::to_csv(&bytes, &shown, &options)?, "csv"),
    };
    compiled.warnings.iter().for_each(out::warning);
    if let Some(path) = output {
        write(path, &compiled.map).with_context(|| format!("cannot write {}", path.display()))?;
        out::note(format!("{}: {}", path.display(), count(compiled.rules, "redirect")));
    }
    explain_needs(&compiled);
    if json {
        let map = output.is_none().then(|| String::from_utf8_lossy(&compiled.map));
        let Compiled { rules, warnings, needs, .. } = &compiled;
        out::json(&serde_json::json!({ "rules": rules, "warnings": warnings, "needs": needs, field: map }))?;
    } else if output.is_none() {
        out::raw(&compiled.map)?;
    }
    Ok(Exit::Done)
}

/// Reads just past the limit, so that an endless input is refused too.
fn read(file: &Path) -> io::Result<Vec<u8>> {
    let input: Box<dyn Read> = if file == Path::new("-") { Box::new(io::stdin()) } else { Box::new(File::open(file)?) };
    let mut bytes = Vec::new();
    input.take(redirects::MAX_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// nginx may reload at any moment, and must find the old map or the new one.
fn write(path: &Path, map: &[u8]) -> io::Result<()> {
    let existing = fs::metadata(path).ok();
    if existing.as_ref().is_some_and(|existing| !existing.is_file()) {
        return fs::write(path, map);
    }
    let path = path.canonicalize().unwrap_or_else(|_| path.to_owned());
    disk::replace(&path, map, existing.map(|existing| existing.permissions()))
}

fn explain_needs(compiled: &Compiled) {
    if compiled.needs.hash_sizes {
        out::note(format!(
            "note: outside a honeyctl site, these keys need `map_hash_bucket_size {HASH_BUCKET_SIZE}; \
             map_hash_max_size {HASH_MAX_SIZE};` before nginx's first map"
        ));
    }
    if compiled.needs.full_setup > 0 {
        out::note(format!(
            "note: a plain `map $uri` ignores {} with more than a path for a source, or a status other than 301\n  \
             help: a honeyctl site serves them all; for another nginx, see `honeyctl redirects compile --setup`",
            count(compiled.needs.full_setup, "rule")
        ));
    }
}

fn setup() -> String {
    let fill = |template: &str| template.replace("@id@", "site").replace("@dir@", "/etc/nginx/redirects");
    format!(
        "### 1. In the http block, before any other map:\n\n\
         map_hash_bucket_size {HASH_BUCKET_SIZE};\nmap_hash_max_size {HASH_MAX_SIZE};\n{}\n\
         ### 2. In the server block:\n\n{}\n\
         ### 3. In bash, after each compile:\n\n{}\n\
         split_map redirects.map /etc/nginx/redirects && nginx -t && nginx -s reload\n",
        fill(redirects::HTTP_CONF),
        fill(redirects::SERVER_CONF),
        redirects::SPLIT_MAP
    )
}
