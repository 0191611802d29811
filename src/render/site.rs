//! A site's bundle: its hook with the files that it needs, its redirect map, and the commit to publish.

use std::cell::OnceCell;
use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use git2::Oid;
use serde_json::json;

use super::templates::HOOK;
use super::{Renderer, values};
use crate::fleet::Host;
use crate::fleet::spec::Site;
use crate::git::Source;
use crate::problem::Problem;
use crate::tree::{File, Tree};
use crate::{quote, redirects};

/// The map that a site's own repository may hold.
pub const REPO_MAP: &str = "_redirects.map";

/// Installed beside each site's hook.
const HOOK_SCRIPTS: &[(&str, &str)] = &[
    ("common.sh", crate::layout::COMMON_SCRIPT),
    ("publish.sh", include_str!("hook/publish.sh")),
    ("confine.sh", include_str!("hook/confine.sh")),
    ("checkout.sh", include_str!("hook/checkout.sh")),
    ("build.sh", include_str!("hook/build.sh")),
    ("release.sh", include_str!("hook/release.sh")),
    ("live.sh", include_str!("hook/live.sh")),
    ("receive.sh", include_str!("hook/receive.sh")),
    ("split-map.sh", redirects::SPLIT_MAP),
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
    pub map: Vec<u8>,
    entries: OnceCell<Vec<redirects::Entry>>,
    /// The hook and all that goes with it, but for the map.
    pub recipe: Tree,
}

impl SiteBundle {
    /// The rules of the map.
    pub fn entries(&self) -> &[redirects::Entry] {
        self.entries.get_or_init(|| redirects::entries(&self.map))
    }

    /// What is installed beside the hook. The record lets a probe tell a hand's edit from ours.
    pub fn live(&self) -> std::io::Result<Tree> {
        let mut live = self.recipe.clone();
        if self.site.redirects.is_some() {
            live.add("redirects.map", File::text(self.map.clone()));
        }
        let record = format!("recipe {}\nfiles {}\n", self.recipe.listing()?.digest(), live.listing()?.digest());
        live.add("record", File::text(record));
        Ok(live)
    }
}

/// What parts/site.sh needs to know.
fn spec(site: &Site, branch: &str) -> String {
    let values = [("domain", &*site.domain), ("user", site.user()), ("repo", &site.repo()), ("branch", branch)];
    values.map(|(name, value)| format!("{name}={}\n", quote::shell(value))).concat()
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
        let usual = |source: &Rc<Source>| ["main", "master"].into_iter().find(|name| source.tip(name).is_some());
        let branch = site.branch.as_deref().or(source.as_ref().and_then(usual)).unwrap_or("main");
        let recipe = self.recipe(host, site, branch, source.as_ref().map_or("", |source| &source.folder));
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

        let map_name = self.fleet.shown(&dir.join(REPO_MAP));
        let map = match (listed, source.file(commit, REPO_MAP)) {
            (Some(listed), own) => {
                if own.is_some() {
                    self.warnings.push(Problem::in_file(
                        map_name,
                        "is not used, as host.toml names a list",
                        "move its rules to that list",
                    ));
                }
                listed?
            }
            (None, own) => {
                let map = own.unwrap_or_default();
                self.problems.0.extend(redirects::lint(&map, &map_name).0);
                map
            }
        };
        Some(SiteBundle {
            site: site.clone(),
            branch: branch.to_owned(),
            dir,
            source,
            commit,
            map,
            entries: OnceCell::new(),
            recipe: recipe?,
        })
    }

    fn compile_list(
        &mut self,
        site: &Site,
        path: &Path,
        mistake: &dyn Fn(&str, String, &str) -> Problem,
    ) -> Option<Vec<u8>> {
        let shown = self.fleet.shown(path);
        let bytes = self.problems.keep(std::fs::read(path).map_err(|error| {
            mistake("redirects", format!("{shown} cannot be read: {error}"), "create it, or mend the path")
        }))?;
        let columns = site.redirect_columns.as_deref().map(str::parse).transpose();
        let columns =
            self.problems.keep(columns.map_err(|why| mistake("redirect_columns", why, "see docs/redirects.md")))?;
        let own_hosts = site.names().map(ToString::to_string).collect();
        let options = redirects::Options { keep_query: site.keep_query, skip_invalid: false, columns, own_hosts };
        let compiled = self.problems.keep(redirects::compile(&bytes, &shown, &options))?;
        self.warnings.extend(compiled.warnings);
        Some(compiled.map)
    }

    fn recipe(&mut self, host: &Host, site: &Site, branch: &str, within: &str) -> Option<Tree> {
        let mut values = json!({ "host": values::host(host), "site": values::site(site) });
        values["site"]["branch"] = branch.into();
        values["site"]["subfolder"] = within.into();
        let hook = self.problems.keep(self.templates.render(HOOK, &values))?;
        let maps = self
            .templates
            .text("templates/redirects-http.conf")
            .replace("@id@", &values::nginx_id(site))
            .replace("@dir@", "@release@/maps");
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
        for &(name, text) in HOOK_SCRIPTS {
            recipe.add(name, File::built_in(text));
        }
        Some(recipe)
    }
}
