//! Laying out a host's /etc/nixos: the rendered configuration.nix, and beneath honeyctl/fleet/ the user's own
//! Nix at the paths that it has in the fleet, so that relative imports hold and errors name the user's files.

use std::path::{Path, PathBuf};

use super::templates::CONFIGURATION;
use super::{Renderer, values};
use crate::fleet::Host;
use crate::problem::{Problem, Problems};
use crate::secrets::{self, SIDECAR, is_secret_module};
use crate::tree::{File, Listing, Tree};
use crate::{nix, quote};

const FLEET: &str = "honeyctl/fleet";
const HARDWARE: &str = "hardware-configuration.nix";

#[derive(Clone)]
pub struct SystemBundle {
    pub tree: Tree,
    pub flake: Option<Flake>,
    /// Where in the tree the host's nixos/ folder is.
    pub own: String,
    /// Whether it imports the hardware configuration that lies on the host.
    pub uses_host_hardware: bool,
}

#[derive(Clone)]
pub struct Flake {
    /// Its folder in the tree.
    pub folder: String,
    /// Its folder on the workstation.
    pub source: PathBuf,
    pub attribute: String,
}

impl SystemBundle {
    /// The files as a probe finds them once installed: it follows the links at the top.
    pub fn installed(&self) -> std::io::Result<Listing> {
        let mut listing = self.tree.listing()?;
        for (path, file) in &self.tree.0 {
            if let Some(entry) = if let File::Link(target) = file { listing.0.get(target).cloned() } else { None } {
                listing.0.insert(path.clone(), entry);
            }
        }
        Ok(listing)
    }

    /// The files that may be shown or written out.
    pub fn without_secrets(&self) -> Tree {
        Tree(
            self.tree
                .0
                .iter()
                .filter(|(path, _)| !is_secret_module(path))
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
        let own = format!("hosts/{}/nixos", host.name);
        let root = &self.fleet.root;
        let describes_systems =
            || std::fs::read_to_string(root.join("flake.nix")).is_ok_and(|text| text.contains("nixosConfigurations"));
        let flake = match host.spec.flake {
            Some(false) => None,
            _ if root.join(&own).join("flake.nix").is_file() => Some(own.clone()),
            Some(true) => Some(String::new()),
            None => describes_systems().then(String::new),
        };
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
        match flake {
            Some(folder) => self.flake_system(host, own, &folder, shared),
            None => self.channel_system(host, own, &shared),
        }
    }

    fn channel_system(&mut self, host: &Host, own: String, shared: &Tree) -> Option<SystemBundle> {
        let mut folder = self.nix_folder(&self.fleet.root.join(&own), |_| false);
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
        let present = wanted.iter().filter(|(name, wanted)| *wanted && folder.0.contains_key(*name));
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
        for path in fleet.0.keys().filter(|path| is_secret_module(path)) {
            let message = "the option values of this module reach the Nix store, which every user of the host can read";
            self.warnings.push(Problem::in_file(path, message, secrets::DECLARE_INSTEAD));
        }
        let mut tree = self.generated(host, &imports, host_hardware)?;
        tree.graft(FLEET, &fleet);
        Some(SystemBundle { tree, flake: None, own: format!("{FLEET}/{own}"), uses_host_hardware: host_hardware })
    }

    /// honeyctl's own files go into the flake under .honeyctl/, and the shipped flake.nix calls on them.
    fn flake_system(&mut self, host: &Host, own: String, folder: &str, shared: Tree) -> Option<SystemBundle> {
        let source = self.fleet.root.join(folder).components().collect::<PathBuf>();
        let shown = self.fleet.shown(&source.join("flake.nix"));
        if !source.join("flake.nix").is_file() {
            self.problems.push(host.problem(
                "flake",
                "there is no flake.nix",
                format!("put one in {own}/ or at the top of the fleet"),
            ));
            return None;
        }
        // An edit to what honeyctl ships by other means must not change the flake, and so the system.
        let hosts = if folder.is_empty() && !self.sources.has(&source) {
            self.fleet.select(&[], &mut Problems::default())
        } else {
            Vec::new()
        };
        let root = &self.fleet.root;
        let mut others = vec![root.join(crate::fleet::MARKER), root.join(SIDECAR), root.join("hooks")];
        others.extend(self.fleet.secret_files());
        for other in &hosts {
            let sites = other.spec.sites.iter().flat_map(|site| site.redirects.iter().chain([&site.source]));
            let named = sites
                .chain(other.spec.syncs.iter().map(|sync| &sync.from))
                .filter_map(|path| other.local("", path).ok()?.canonicalize().ok());
            others.extend(named.chain([other.dir.join("host.toml"), other.identity_file()]));
        }
        let mut flake = self.flake_folder(&source, |path| others.iter().any(|other| other == path));

        let attribute = host.spec.flake_attribute.as_ref().unwrap_or(&host.name).to_string();
        let function = format!("import ./.honeyctl/honeyctl/extend-flake.nix {}", quote::nix(&attribute));
        let text = nix_text("flake.nix", flake.0.get("flake.nix")?)?;
        let wrapped = self
            .problems
            .keep(nix::check(text, &shown).and_then(|()| nix::wrap_flake_outputs(text, &shown, &function)))?;
        flake.add("flake.nix", File::text(wrapped));
        let from = if folder.is_empty() { ".." } else { FLEET };
        let imports: Vec<String> = host.spec.imports.iter().map(|path| format!("{from}/{path}")).collect();
        let mut generated = self.generated(host, &imports, false)?;
        generated.add("honeyctl/extend-flake.nix", self.templates.file("extend-flake.nix"));
        if !folder.is_empty() && !imports.is_empty() {
            generated.graft(&format!("{FLEET}/modules"), &shared);
            generated.0.retain(|path, _| !is_secret_module(path));
        }
        flake.graft(".honeyctl", &generated);

        let folder = format!("{FLEET}/{folder}").trim_end_matches('/').to_owned();
        let mut tree = Tree::default();
        tree.graft(&folder, &flake);
        tree.add("flake.nix", File::Link(format!("{folder}/flake.nix")));
        tree.add("configuration.nix", File::Link(format!("{folder}/.honeyctl/configuration.nix")));
        Some(SystemBundle {
            tree,
            flake: Some(Flake { folder, source, attribute }),
            own: format!("{FLEET}/{own}"),
            uses_host_hardware: false,
        })
    }

    fn generated(&mut self, host: &Host, imports: &[String], host_hardware: bool) -> Option<Tree> {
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
