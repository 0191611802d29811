//! A site's bundle: its hook with the files that it needs, its redirect map, and the commit to publish.

mod cache;
mod lfs;
mod map;
mod netlify;
pub(super) mod tools;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use git2::Oid;
use serde_json::json;

pub use self::cache::{Maps, known_map};
use self::map::Map;
use super::templates::HOOK;
use super::{Renderer, values};
use crate::fleet::Host;
use crate::fleet::spec::Site;
use crate::git::Source;
use crate::problem::{Problem, Problems};
use crate::tree::{Entry, File, Listing, Tree};
use crate::{quote, redirects};

/// The map that a site's own repository may hold.
pub const REPO_MAP: &str = "_redirects.map";
/// The list in Netlify's form that it may hold instead.
const REPO_LIST: &str = "_redirects";

/// Puts a release's headers into the configuration that `nginx -t` is given.
const HEADERS_TEST: &str = "map $server_name $honeyctl_later { }
include @release@/maps/header-maps.con[f];
include @release@/maps/headers.con[f];
";

/// Installed beside each site's hook.
const HOOK_SCRIPTS: &[(&str, &str)] = &[
    ("common.sh", crate::layout::COMMON_SCRIPT),
    ("publish.sh", include_str!("hook/publish.sh")),
    ("confine.sh", include_str!("hook/confine.sh")),
    ("checkout.sh", include_str!("hook/checkout.sh")),
    ("build.sh", include_str!("hook/build.sh")),
    ("share.sh", include_str!("hook/share.sh")),
    ("share.awk", include_str!("hook/share.awk")),
    ("release.sh", include_str!("hook/release.sh")),
    ("live.sh", include_str!("hook/live.sh")),
    ("receive.sh", include_str!("hook/receive.sh")),
    ("split-map.sh", redirects::SPLIT_MAP),
    ("rules.sh", include_str!("hook/rules.sh")),
    ("jekyll.sh", include_str!("hook/jekyll.sh")),
    ("jekyll.rb", include_str!("hook/jekyll.rb")),
    ("pages.rb", include_str!("hook/pages.rb")),
    ("headers.awk", include_str!("hook/headers.awk")),
    ("redirects.awk", include_str!("hook/redirects.awk")),
    ("markdown.rb", include_str!("hook/markdown.rb")),
];

pub type Cache = HashMap<PathBuf, Rc<Source>>;

pub struct SiteBundle {
    pub site: Site,
    pub dir: PathBuf,
    pub source: Rc<Source>,
    pub branch: String,
    pub commit: Oid,
    /// The map that will be live, from the fleet's list or the repository.
    pub map: Rc<Map>,
    /// The blob of the repository's list, if the map is compiled from that.
    compiled_from: Option<Oid>,
    /// The hook and all that goes with it, but for the map.
    pub recipe: Tree,
}

impl SiteBundle {
    /// What is installed beside the hook.
    pub fn live(&self) -> std::io::Result<Tree> {
        let mut live = self.recipe.clone();
        live.0.extend(self.map_name().map(|name| (name, File::text(self.map.bytes.clone()))));
        live.add("record", self.record()?.0);
        Ok(live)
    }

    /// The listing of [`Self::live`], for which the map is not hashed again.
    pub fn listing(&self) -> std::io::Result<Listing> {
        let (record, mut listing) = self.record()?;
        listing.0.extend(Tree([("record".to_owned(), record)].into()).listing()?.0);
        Ok(listing)
    }

    /// The record, which lets a probe tell a hand's edit from ours, and the files that it speaks of.
    fn record(&self) -> std::io::Result<(File, Listing)> {
        let mut files = self.recipe.listing()?;
        let recipe = files.digest();
        files
            .0
            .extend(self.map_name().map(|name| (name, Entry::File { digest: self.map.digest.clone(), mode: 0o644 })));
        Ok((File::text(format!("recipe {recipe}\nfiles {}\n", files.digest())), files))
    }

    /// The hook takes a repository's own map from the commit.
    pub fn map_name(&self) -> Option<String> {
        let listed = self.site.redirects.as_ref().map(|_| "redirects.map".to_owned());
        listed.or(self.compiled_from.map(|blob| format!("compiled-{blob}.map")))
    }
}

/// What parts/site.sh needs to know.
fn spec(site: &Site, branch: &str) -> String {
    assignments(&[("domain", &site.domain), ("user", site.user()), ("repo", &site.repo()), ("branch", branch)])
}

/// What the hook's steps know without the hook's setting it, so that a fleet's own hook need not.
fn settings(site: &Site, dir: &Path, built_in_hook: bool) -> String {
    let names = site.names().map(|name| &**name).collect::<Vec<_>>().join(" ");
    let github = github_name(dir).unwrap_or_default();
    assignments(&[
        ("names", &names),
        ("dev_shell", site.nix_develop.name()),
        ("github", &github),
        ("built_in_hook", if built_in_hook { "yes" } else { "" }),
    ])
}

fn assignments(values: &[(&str, &str)]) -> String {
    values.iter().map(|(name, value)| format!("{name}={}\n", quote::shell(value))).collect()
}

fn branch<'a>(site: &'a Site, source: Option<&Source>) -> &'a str {
    let usual = |source: &Source| ["main", "master"].into_iter().find(|name| source.tip(name).is_some());
    site.branch.as_deref().or(source.and_then(usual)).unwrap_or("main")
}

fn list_options(site: &Site) -> redirects::Options {
    let own_hosts = site.names().map(ToString::to_string).collect();
    redirects::Options { keep_query: site.keep_query, own_hosts, ..Default::default() }
}

/// `OWNER/NAME`, if the repository in `dir` was cloned from GitHub. Themes link there.
fn github_name(dir: &Path) -> Option<String> {
    let url = git2::Repository::discover(dir).ok()?.config().ok()?.get_string("remote.origin.url").ok()?;
    let (_, name) = url.split_once("github.com/").or(url.split_once("github.com:"))?;
    let name = name.trim_end_matches('/').trim_end_matches(".git");
    (name.split('/').count() == 2).then(|| name.to_owned())
}

impl Renderer<'_> {
    pub(super) fn site(&mut self, host: &Host, at: usize) -> Option<SiteBundle> {
        let site = host.spec.sites.get(at)?;
        let mistake = |key: &str, message: String, help: &str| host.problem(&format!("site.{at}.{key}"), message, help);
        let listed = site.redirects.as_ref().map(|list| {
            let path = self.problems.keep(host.local(&format!("site.{at}.redirects"), list))?;
            self.compile_list(site, &path, &mistake)
        });

        let dir = self.problems.keep(host.local(&format!("site.{at}.source"), &site.source))?;
        let shown = self.fleet.shown(&dir);
        let opened = self.repositories.get(&dir).cloned().map_or_else(|| Source::open(&dir).map(Rc::new), Ok);
        let source = self.problems.keep(opened.map_err(|error| {
            mistake(
                "source",
                format!("{shown} is not a git repository: {}", error.message()),
                "name the site's repository, or a folder of one",
            )
        }));
        let branch = branch(site, source.as_deref());
        let recipe = self.recipe(
            host,
            &netlify::adopt(site, source.as_deref()),
            &dir,
            branch,
            source.as_ref().map_or("", |source| &source.folder),
        );
        let source = source?;
        self.repositories.insert(dir.clone(), source.clone());
        let commit = self.problems.keep(source.tip(branch).ok_or_else(|| {
            let key = if site.branch.is_some() { "branch" } else { "source" };
            mistake(key, format!("{shown} has no commit on a branch {branch}"), "commit the site, or name its `branch`")
        }))?;
        if source.tree(commit).is_none() {
            let message = format!("{shown} is no git repository, and not committed to {branch} of the one around it");
            self.problems.push(mistake("source", message, "commit it there, or run git init in it"));
        }

        let (map, compiled_from) = match (listed, source.file(commit, REPO_MAP), source.file(commit, REPO_LIST)) {
            (Some(listed), map, list) => {
                for name in [map.map(|_| REPO_MAP), list.map(|_| REPO_LIST)].into_iter().flatten() {
                    self.unused(&dir.join(name), "host.toml names a list");
                }
                (listed?, None)
            }
            (None, Some(map), list) => {
                if list.is_some() {
                    self.unused(&dir.join(REPO_LIST), "the site has a _redirects.map");
                }
                let lint = || redirects::lint(&map, &self.fleet.shown(&dir.join(REPO_MAP))).0;
                let sound = self.maps.get(&map, &dir.join(REPO_MAP), "as it is", || match lint() {
                    found if found.is_empty() => Ok(Map::new(map.clone(), Vec::new())),
                    found => Err(Problems(found)),
                });
                (self.problems.keep(sound)?, None)
            }
            // Jekyll fills in a list with front matter, so only the host can read that one.
            (None, None, Some(list)) if !list.starts_with(b"---") => {
                // Netlify too leaves out a row that it cannot follow, and publishes the rest.
                let options = redirects::Options { skip_invalid: true, ..list_options(site) };
                let map = self.compile(&list, &dir.join(REPO_LIST), &options)?;
                (map, Oid::hash_object(git2::ObjectType::Blob, &list).ok())
            }
            (None, None, _) => (Map::new(Vec::new(), Vec::new()).into(), None),
        };
        let [http, server] =
            ["http", "server"].map(|block| self.templates.text(&format!("templates/redirects-{block}.conf")));
        let list = site.redirects.as_ref().and_then(|list| host.local("", list).ok());
        let list = list.unwrap_or_else(|| dir.join(if compiled_from.is_some() { REPO_LIST } else { REPO_MAP }));
        self.problems.0.extend(redirects::lint_setup(&map.bytes, &self.fleet.shown(&list), http, server));
        Some(SiteBundle {
            site: site.clone(),
            branch: branch.to_owned(),
            dir,
            source,
            commit,
            map,
            compiled_from,
            recipe: recipe?,
        })
    }

    fn compile_list(
        &mut self,
        site: &Site,
        path: &Path,
        mistake: &dyn Fn(&str, String, &str) -> Problem,
    ) -> Option<Rc<Map>> {
        let shown = self.fleet.shown(path);
        let bytes = self.problems.keep(std::fs::read(path).map_err(|error| {
            mistake("redirects", format!("{shown} cannot be read: {error}"), "create it, or mend the path")
        }))?;
        let columns = site.redirect_columns.as_deref().map(str::parse).transpose();
        let columns =
            self.problems.keep(columns.map_err(|why| mistake("redirect_columns", why, "see docs/redirects.md")))?;
        self.compile(&bytes, path, &redirects::Options { columns, ..list_options(site) })
    }

    fn compile(&mut self, list: &[u8], path: &Path, options: &redirects::Options) -> Option<Rc<Map>> {
        let shown = self.fleet.shown(path);
        let compile = || redirects::compile(list, &shown, options).map(|made| Map::new(made.map, made.warnings));
        let map = self.problems.keep(self.maps.get(list, path, &format!("{shown:?} {options:?}"), compile))?;
        self.warnings.extend(map.warnings.iter().cloned());
        Some(map)
    }

    fn unused(&mut self, path: &Path, why: &str) {
        let message = format!("is not used, as {why}");
        self.warnings.push(Problem::in_file(self.fleet.shown(path), message, "move its rules there"));
    }

    fn recipe(&mut self, host: &Host, site: &Site, dir: &Path, branch: &str, within: &str) -> Option<Tree> {
        let mut values = json!({ "host": values::host(host), "site": values::site(site) });
        values["site"]["branch"] = branch.into();
        values["site"]["subfolder"] = within.into();
        let hook = self.problems.keep(self.templates.render(HOOK, &values))?;
        let maps = self
            .templates
            .text("templates/redirects-http.conf")
            .replace("@id@", &values::nginx_id(site))
            .replace("@dir@", "@release@/maps")
            + HEADERS_TEST;
        let test = self
            .templates
            .text("templates/nginx-test.conf")
            .replace("@bucket_size@", &redirects::HASH_BUCKET_SIZE.to_string())
            .replace("@max_size@", &redirects::HASH_MAX_SIZE.to_string())
            .replace("@maps@", &maps);
        let mut recipe = Tree::default();
        recipe.add("post-receive", File::Bytes(hook.into_bytes().into(), 0o755));
        recipe.add("nginx-test.conf", File::text(test));
        recipe.add("spec", File::text(spec(site, branch)));
        recipe.add("settings", File::text(settings(site, dir, self.templates.is_built_in(HOOK))));
        for &(name, text) in HOOK_SCRIPTS {
            recipe.add(name, File::built_in(text));
        }
        Some(recipe)
    }
}
