//! Laying out a host's /etc/nixos: the rendered configuration.nix, and beneath honeyctl/fleet/ the user's own
//! Nix at the paths that it has in the fleet, so that relative imports hold and errors name the user's files.

use std::path::Path;

use super::external::External;
use super::sources::is_private_module;
use super::templates::CONFIGURATION;
use super::{Flake, Renderer, values};
use crate::fleet::Host;
use crate::nix;
use crate::problem::Problem;
use crate::secrets::{self, SIDECAR};
use crate::tree::{File, Listing, Tree};

pub(super) const FLEET: &str = "honeyctl/fleet";
const HARDWARE: &str = "hardware-configuration.nix";

#[derive(Clone, Default)]
pub struct SystemBundle {
    pub tree: Tree,
    pub flake: Option<Flake>,
    /// For a host with no fleet. Its tree, if it has one, never goes to /etc/nixos.
    pub external: Option<External>,
    /// Where in the tree the host's nixos/ folder is.
    pub own: String,
    /// Whether it imports the hardware configuration that lies on the host.
    pub uses_host_hardware: bool,
    /// Whether it would hold nothing of the user's.
    pub is_empty: bool,
}

impl SystemBundle {
    /// Whether a file of the tree only tells Nix the commit. A new commit is no new system for that alone.
    pub fn is_stamp(path: &str) -> bool {
        path.ends_with(super::flake::STAMP) || path.contains("/.git/")
    }

    /// The files as a probe finds them once installed: it follows the links at the top.
    pub fn installed(&self) -> std::io::Result<Listing> {
        let mut listing = self.tree.listing()?.only(|path| !Self::is_stamp(path));
        for (path, file) in self.tree.0.iter().filter(|(path, _)| !path.contains('/')) {
            if let Some(entry) = if let File::Link(target) = file { listing.0.get(target).cloned() } else { None } {
                listing.0.insert(path.clone(), entry);
            }
        }
        Ok(listing)
    }

    /// What Nix is to build: the reference, which is empty for the rendered configuration.nix, and the attribute.
    pub fn target(&self) -> (&str, &str) {
        match (&self.flake, &self.external) {
            (Some(flake), _) => (&flake.reference, &flake.attribute),
            (None, Some(external)) => (&external.reference, &external.attribute),
            (None, None) => ("", ""),
        }
    }

    /// The files that may be shown or written out.
    pub fn without_secrets(&self) -> Tree {
        Tree(
            self.tree
                .0
                .iter()
                .filter(|(path, file)| !is_private_module(path, file) && !path.contains("/.git/"))
                .map(|(path, file)| (path.clone(), file.clone()))
                .collect(),
        )
    }

    /// A path of the tree as the user knows it.
    pub fn shown(path: &str) -> &str {
        path.strip_prefix("honeyctl/fleet/").unwrap_or(path)
    }
}

impl Renderer<'_> {
    pub(super) fn system(&mut self, host: &Host) -> Option<SystemBundle> {
        let shared = self.shared_modules();
        for (at, path) in host.spec.imports.iter().enumerate() {
            let within = path.strip_prefix("modules/").unwrap_or("/");
            if !shared.0.contains_key(within) && !shared.0.contains_key(&format!("{within}/default.nix")) {
                let help = "name a file in the fleet's modules/ folder, like \"modules/common.nix\"";
                self.problems.push(host.problem(
                    &format!("imports.{at}"),
                    format!("there is no shared module {path}"),
                    help,
                ));
            }
        }
        match self.flake_of(host) {
            Some(folder) => self.flake_system(host, &folder, shared),
            None => self.channel_system(host, &shared),
        }
    }

    fn channel_system(&mut self, host: &Host, shared: &Tree) -> Option<SystemBundle> {
        let own = format!("hosts/{}/nixos", host.name);
        let mut folder = self.nix_folder(&self.fleet.root.join(&own));
        // Where the paths to a file of this name lead, as far as they stay in the folder.
        let mentions = |name: &str| {
            let outlines = folder.0.iter().filter_map(|(path, file)| Some((path, self.sources.outline(file)?)));
            let paths = outlines.flat_map(|(file, outline)| outline.paths.iter().map(move |(_, path)| (file, path)));
            paths.filter(|(_, path)| path.ends_with(name)).map(|(file, path)| resolve(file, path)).collect::<Vec<_>>()
        };
        let (hardware, mentions_secrets) = (mentions(HARDWARE), !mentions(SIDECAR).is_empty());
        let mentions_hardware = hardware.contains(&Some(HARDWARE.to_owned()));
        let adopted = host.spec.adopted.is_some();
        // A second copy beside one that the user imports would define every file system twice.
        let needs_hardware = !adopted && hardware.is_empty();
        let host_hardware = !folder.0.contains_key(HARDWARE) && (needs_hardware || mentions_hardware);
        // What was adopted imports all that it ever did, and no more.
        let wanted =
            [("configuration.nix", true), (HARDWARE, needs_hardware), (SIDECAR, !adopted && !mentions_secrets)];
        let has = |name: &str| folder.0.get(name).is_some_and(|file| name != SIDECAR || is_private_module(name, file));
        let present = wanted.iter().filter(|(name, wanted)| *wanted && has(name));
        let own_imports = present.map(|(name, _)| format!("{own}/{name}"));
        let imports: Vec<String> =
            host.spec.imports.iter().cloned().chain(own_imports).map(|path| format!("{FLEET}/{path}")).collect();
        if host_hardware && mentions_hardware {
            let text = format!("# Stands for the host's own file.\n{{ imports = [ ../../../../../{HARDWARE} ]; }}\n");
            folder.add(HARDWARE, File::text(text));
        }

        let mut fleet = Tree::default();
        fleet.graft(&own, &folder);
        let uses_shared = !host.spec.imports.is_empty()
            || folder
                .0
                .iter()
                .any(|(path, file)| nix_text(path, file).is_some_and(|text| text.contains("../../modules")));
        if uses_shared {
            fleet.graft("modules", shared);
        }
        self.check_imports(&fleet, &imports);
        self.check_syntax(&fleet, &self.fleet.root, imports.iter().map(|path| SystemBundle::shown(path).to_owned()));
        for (path, _) in fleet.0.iter().filter(|(path, file)| is_private_module(path, file)) {
            let message = "the option values of this module reach the Nix store, which every user of the host can read";
            self.warnings.push(Problem::in_file(path, message, secrets::DECLARE_INSTEAD));
        }
        let mut tree = self.generated(host, &imports, host_hardware)?;
        tree.graft(FLEET, &fleet);
        let is_empty = imports.iter().all(|path| path.ends_with(HARDWARE)) && self.templates.is_built_in(CONFIGURATION);
        Some(SystemBundle {
            tree,
            own: format!("{FLEET}/{own}"),
            uses_host_hardware: host_hardware,
            is_empty,
            ..SystemBundle::default()
        })
    }

    pub(super) fn generated(&mut self, host: &Host, imports: &[String], host_hardware: bool) -> Option<Tree> {
        let text =
            self.problems.keep(self.templates.render(CONFIGURATION, &values::system(host, imports, host_hardware)))?;
        if !self.templates.is_built_in(CONFIGURATION) {
            self.problems.keep(nix::check(&text, CONFIGURATION).map_err(|problem| {
                let rendered = problem.line.and_then(|line| text.lines().nth(line - 1)).unwrap_or_default();
                // The template's own line, where the faulty one can be told by its text.
                let same: Vec<_> =
                    self.templates.text(CONFIGURATION).lines().zip(1..).filter(|(line, _)| *line == rendered).collect();
                match same[..] {
                    [(_, line)] => Problem { line: Some(line), ..problem },
                    _ => Problem {
                        message: format!(
                            "{} (the line is that of the text rendered for {})",
                            problem.message, host.name
                        ),
                        ..problem
                    },
                }
            }));
        }
        let spec = &host.spec;
        let mut tree = Tree::default();
        tree.add("configuration.nix", File::text(text));
        let sites = !spec.sites.is_empty();
        let markdown = spec.sites.iter().any(|site| site.markdown);
        for (name, needed) in [
            ("options.nix", true),
            ("redirects-http.conf", sites),
            ("redirects-server.conf", sites),
            ("markdown-http.conf", markdown),
        ] {
            if needed {
                tree.add(format!("honeyctl/{name}"), self.templates.file(name));
            }
        }
        if spec.checks.iter().any(|check| check.every.is_some()) {
            tree.add("honeyctl/audio.sh", File::built_in(crate::fleet::check::audio::SCRIPT));
        }
        Some(tree)
    }

    /// Follows plain `imports` from `entries`, and reports those that lead to nothing that is shipped.
    fn check_imports(&mut self, fleet: &Tree, entries: &[String]) {
        let mut queue: Vec<String> = entries.iter().map(|path| SystemBundle::shown(path).to_owned()).collect();
        let mut seen = std::collections::HashSet::new();
        while let Some(file) = queue.pop() {
            let outline = fleet.0.get(&file).and_then(|has| self.sources.outline(has));
            let Some(outline) = outline.filter(|_| seen.insert(file.clone())) else { continue };
            for (line, import) in &outline.imports {
                let Some(target) = resolve(&file, import) else { continue };
                match [format!("{target}/default.nix"), target].into_iter().find(|path| fleet.0.contains_key(path)) {
                    Some(found) => queue.push(found),
                    None => {
                        let help =
                            "only the host's nixos/ folder and the fleet's modules/ are shipped: put it in one of them";
                        self.problems.push(Problem::at(&file, *line, format!("there is no {import} to import"), help));
                    }
                }
            }
        }
    }
}

fn nix_text<'a>(path: &str, file: &'a File) -> Option<&'a str> {
    match file {
        File::Bytes(bytes, _) if path.ends_with(".nix") => std::str::from_utf8(bytes).ok(),
        File::Bytes(..) | File::Disk(..) | File::Link(_) => None,
    }
}

fn resolve(file: &str, path: &str) -> Option<String> {
    Some(nix::resolve(Path::new(file), path)?.to_string_lossy().into_owned())
}
