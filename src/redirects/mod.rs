//! The airlock: redirect lists in, nginx maps out, and what an installed map will answer.
//!
//! A list is decoded (`decode`) and read by its format (`formats`; for our own tables `layout`, `columns` and `list`;
//! for a map `syntax` and `import`). Its rows become rules (`draft`), which are merged (`merge`), followed (`chains`,
//! `visit`) and written (`write`). A rule that is tried in order is a `route`. `installed` reads a map as nginx would,
//! for `lint` and `entries`. Both directions ask `index` which rule answers a request.

mod address;
mod chains;
mod changes;
mod columns;
mod decode;
mod draft;
mod entries;
mod formats;
mod hosts;
mod import;
mod index;
mod installed;
mod keys;
mod layout;
mod lint;
mod list;
mod merge;
pub mod missing;
mod pattern;
mod report;
mod route;
mod rule;
mod sample;
mod statement;
mod syntax;
mod value;
mod visit;
mod write;

pub use changes::changes;
pub use columns::Columns;
pub use entries::{Coverage, Entry, Probe, covers, entries, entries_and_coverage};
pub use lint::{lint, lint_setup};
pub use sample::{Rules, Sample};
pub use write::Needs;

use crate::problem::{Problem, Problems};
use draft::Draft;
use report::Report;
use rule::Rule;

/// nginx text for the `http` block. `@id@` is a site's own name of at most 32 letters, digits and underscores,
/// and `@dir@` the folder that holds its [`MAP_FILES`], which must need no quoting.
pub const HTTP_CONF: &str = include_str!("../../templates/redirects-http.conf");
/// nginx text for the site's `server` block.
pub const SERVER_CONF: &str = include_str!("../../templates/redirects-server.conf");
/// Defines the bash function `split_map FILE DIR`.
pub const SPLIT_MAP: &str = include_str!("split-map.sh");
/// What `split_map` always writes, and nginx cannot start without. Each may be empty.
pub const MAP_FILES: &[&str] = &["plain.map", "exact.map", "query.map", "query-paths.map", "splat.map"];

/// `map_hash_bucket_size` and `map_hash_max_size` under which every compiled map loads.
pub const HASH_BUCKET_SIZE: usize = 4096;
pub const HASH_MAX_SIZE: usize = 131_072;

pub const MAX_LINES: usize = 2_000_000;
pub const MAX_BYTES: usize = 512 << 20;

#[derive(Debug, Clone, Default)]
pub struct Options {
    /// Pass the visitor's query on to the target.
    pub keep_query: bool,
    /// Drop bad rows, each with a warning.
    pub skip_invalid: bool,
    pub columns: Option<Columns>,
    /// The site's domain, then its aliases. With none, a source that is a URL counts as its path.
    pub own_hosts: Vec<String>,
}

#[derive(Debug, Clone)]
pub struct Compiled {
    pub map: Vec<u8>,
    pub rules: usize,
    pub warnings: Vec<Problem>,
    /// What the map asks of an nginx that honeyctl did not configure.
    pub needs: Needs,
}

/// Turns a list in any of the known formats into a map. `shown_name` is its name in messages.
/// It also tells the format: a name that ends in `_redirects` has Netlify's meaning.
pub fn compile(bytes: &[u8], shown_name: &str, options: &Options) -> Result<Compiled, Problems> {
    let (rules, warnings) = read(bytes, shown_name, options)?;
    let (map, needs) = write::map(&rules);
    Ok(Compiled { map, rules: rules.len(), warnings, needs })
}

/// Like [`compile`], with a list in our own CSV in place of the map.
pub fn to_csv(bytes: &[u8], shown_name: &str, options: &Options) -> Result<Compiled, Problems> {
    let (rules, warnings) = read(bytes, shown_name, options)?;
    let map = formats::own::write(&rules, &options.own_hosts);
    Ok(Compiled { map, rules: rules.len(), warnings, needs: Needs::default() })
}

fn read(bytes: &[u8], shown_name: &str, options: &Options) -> Result<(Vec<Rule>, Vec<Problem>), Problems> {
    let mut draft = Draft::new(options, Report::new(shown_name, options.skip_invalid));
    let text = decode::text(bytes, &mut draft.report)?;
    if text.trim_start().is_empty() {
        draft.report.warn(1, "the list is empty, so nothing is redirected", "if that is meant, put a # comment in it");
    } else {
        formats::read(&text, shown_name, &mut draft)?;
    }
    drop(text);
    let (rules, report) = draft.finish();
    Ok((rules, report.finish()?))
}
