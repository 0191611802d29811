//! A host whose system comes from a flake of the fleet. Unless the flake imports the module that `generate module`
//! writes, honeyctl's own files go into the shipped copy under .honeyctl/, and its flake.nix calls on them.

use std::path::{Path, PathBuf};

use super::system::FLEET;
use super::tracked::{self, Revision, Tracked};
use super::{Renderer, SystemBundle, sources};
use crate::fleet::Host;
use crate::problem::{Problem, Problems};
use crate::secrets;
use crate::tree::{File, Tree, digest};
use crate::{nix, quote};

/// In the shipped copy, the file that tells the flake its commit.
pub const STAMP: &str = ".honeyctl/stamp.nix";
const MODULE_MARK: &str = "# honeyctl's module for ";

#[derive(Clone)]
pub struct Flake {
    /// Its folder in the tree.
    pub folder: String,
    /// Its folder on the workstation.
    pub source: PathBuf,
    pub attribute: String,
    /// What Nix is given. `@stage@` stands for the tree.
    pub reference: String,
    pub revision: Option<Revision>,
    /// The digest of the generated module that the flake must import, where nothing is injected.
    pub module: Option<String>,
}

/// A flake's files, read once for all its hosts.
pub struct Source {
    git: Option<Tracked>,
    revision: Option<Revision>,
    /// Where the paths of `tree` count from: the top of the repository, or the flake's folder if there is none.
    top: PathBuf,
    /// The flake's folder from there, with a slash at its end unless it is empty.
    dir: String,
    tree: Tree,
    /// Whether a relative path of the flake leads above its folder.
    reaches_up: bool,
}

fn text<'a>(path: &str, file: &'a File) -> Option<&'a str> {
    let File::Bytes(bytes, _) = file else { return None };
    str::from_utf8(bytes).ok().filter(|_| path.ends_with(".nix"))
}

/// All that honeyctl adds to `host`'s flake, as one file; and the digest that its first line gives.
pub(super) fn module(host: &Host, generated: &Tree) -> (String, String) {
    let read = |file: &File| String::from_utf8_lossy(&file.bytes().unwrap_or_default()).into_owned();
    let mut body = generated.0.get("configuration.nix").map(read).unwrap_or_default();
    for (path, file) in generated.0.iter().rev() {
        let (name, text) = (path.rsplit('/').next().unwrap_or(path), read(file));
        // `nix flake check --no-build` writes nothing to the store, and so cannot read what `toFile` makes.
        body = body.replace(&format!("builtins.readFile ./{path}"), &quote::nix(&text));
        let whole = if path.ends_with(".nix") {
            format!("(\n{text}\n)")
        } else {
            format!("(builtins.toFile {} {})", quote::nix(name), quote::nix(&text))
        };
        body = body.replace(&format!("./{path}"), &whole);
    }
    let body: String = body.split_inclusive('\n').skip_while(|line| line.starts_with('#')).collect();
    let (name, digest) = (&host.name, format!("{:.16}", digest(&body)));
    let text = format!(
        "{MODULE_MARK}{name}: {digest}\n# Do not edit it. `honeyctl generate module {name}` prints it anew.\n\
         {{\n  imports = [\n    {{ environment.etc.honeyctl-module.text = \"{digest}\"; }}\n(\n{body})\n  ];\n}}\n"
    );
    (text, digest)
}

impl Renderer<'_> {
    /// The folder of `host`'s flake within the fleet, if its system comes from one.
    pub(super) fn flake_of(&mut self, host: &Host) -> Option<String> {
        let (own, root) = (format!("hosts/{}/nixos", host.name), self.fleet.root.clone());
        match host.spec.flake {
            Some(false) => None,
            _ if root.join(&own).join("flake.nix").is_file() => Some(own),
            Some(true) => Some(String::new()),
            None if !root.join("flake.nix").is_file() => None,
            None if host.spec.flake_attribute.is_some() || !root.join(&own).join("configuration.nix").is_file() => {
                Some(String::new())
            }
            None => self.settle_doubt(host).then(String::new),
        }
    }

    /// The fleet has a flake, and the host a configuration.nix that would do without it. Format 1 takes the flake
    /// if it names `nixosConfigurations`. If it does not, it may be a mere dev shell, and only its owner can say.
    fn settle_doubt(&mut self, host: &Host) -> bool {
        let root = &self.fleet.root;
        let names_systems = *self.sources.names_systems.get_or_insert_with(|| {
            let read = |path: &str| std::fs::read_to_string(root.join(path)).ok();
            let reached = sources::reached(["flake.nix".to_owned()], |path| {
                Some(nix::outline(&read(path)?, path).unwrap_or_default())
            });
            reached.iter().filter_map(|path| read(path)).any(|text| text.contains("nixosConfigurations"))
        });
        if !names_systems {
            let message = "is built from its nixos/ folder and the host's channel, and not from the fleet's flake.nix";
            self.warnings.push(host.problem(
                "ssh",
                format!("{} {message}", host.name),
                "say which you mean: flake = true, or flake = false",
            ));
        }
        names_systems
    }

    fn read_flake(&mut self, folder: &Path) -> Option<std::rc::Rc<Source>> {
        if let Some(source) = self.sources.flakes.get(folder) {
            return Some(source.clone());
        }
        let git = Tracked::around(folder);
        let top = git.as_ref().map_or(folder, |git| &git.top).to_owned();
        let within = |path: &Path| path.strip_prefix(&top).unwrap_or(path).to_string_lossy().into_owned();
        let dir = Some(within(folder)).filter(|dir| !dir.is_empty()).map(|dir| dir + "/").unwrap_or_default();
        let files =
            git.as_ref().map_or_else(|| sources::walk(folder, false, sources::is_tooling), |git| git.files(true));
        let mut tree = self
            .problems
            .keep(files.map_err(|why| Problem::in_file(self.fleet.shown(folder), why, "mend or remove that file")))?;

        let lock = folder.join("flake.lock");
        if lock.is_file() {
            tree.add(within(&lock), File::Disk(lock.clone(), 0o644));
        }
        let others = self.shipped_otherwise();
        for path in git
            .iter()
            .flat_map(|git| git.untracked(folder))
            .filter(|path| *path != lock && others.iter().all(|other| !path.starts_with(other)))
        {
            let problem = Problem::in_file(
                self.fleet.shown(&path),
                "is not tracked by git, so the flake cannot see it",
                "git add it, or ignore it",
            );
            if path == folder.join("flake.nix") { self.problems.push(problem) } else { self.warnings.push(problem) }
        }
        // Nix copies the whole flake into its store.
        let secret = self.fleet.secret_files();
        for path in secrets::private_modules(&self.fleet.root).into_iter().filter(|path| path.starts_with(folder)) {
            self.warnings.push(Problem::in_file(
                self.fleet.shown(&path),
                secrets::NOT_FOR_FLAKES,
                secrets::DECLARE_INSTEAD,
            ));
            tree.0.remove(&within(&path));
        }
        tree.0.retain(|path, _| !secret.contains(&top.join(path)));

        let entry = format!("{dir}flake.nix");
        self.parse_nix(&mut tree, &top, false);
        let reached = self.check_syntax(&tree, &top, [entry.clone()]);
        let says = |path: &str| {
            tree.0
                .get(path)
                .and_then(|file| file.bytes().ok())
                .is_some_and(|bytes| memchr::memmem::find(&bytes, b"../").is_some())
        };
        let reaches_up = reached.iter().any(|path| !path.starts_with(&dir)) || says(&entry);
        let source = Source { revision: git.as_ref().and_then(Tracked::revision), git, top, dir, tree, reaches_up };
        Some(self.sources.flakes.entry(folder.to_owned()).or_insert(source.into()).clone())
    }

    /// An edit to what honeyctl ships by other means must not change the flake, and so the system.
    fn shipped_otherwise(&mut self) -> Vec<PathBuf> {
        let fleet = self.fleet;
        let find = || {
            let own =
                [crate::fleet::MARKER, super::templates::HOOK, super::PRE_COMMIT].map(|name| fleet.root.join(name));
            let mut others = Vec::from(own);
            for host in fleet.select(&[], &mut Problems::default()) {
                let sites = host.spec.sites.iter().flat_map(|site| site.redirects.iter().chain([&site.source]));
                let named = sites.chain(host.spec.syncs.iter().map(|sync| &sync.from));
                let named = named.filter_map(|path| host.local("", path).ok()?.canonicalize().ok());
                others.extend(
                    named
                        .filter(|path| !fleet.root.starts_with(path))
                        .chain([host.dir.join("host.toml"), host.identity_file()]),
                );
            }
            others
        };
        self.sources.shipped_otherwise.get_or_insert_with(find).clone()
    }

    pub(super) fn flake_system(&mut self, host: &Host, folder: &str, shared: Tree) -> Option<SystemBundle> {
        let (own, on_disk) =
            (format!("hosts/{}/nixos", host.name), self.fleet.root.join(folder).components().collect::<PathBuf>());
        if !on_disk.join("flake.nix").is_file() {
            self.problems.push(host.problem(
                "flake",
                "there is no flake.nix",
                format!("put one in {own}/ or at the top of the fleet"),
            ));
            return None;
        }
        let source = self.read_flake(&on_disk)?;
        let mark = format!("{MODULE_MARK}{}: ", host.name);
        let committed = source
            .tree
            .0
            .iter()
            .find_map(|(path, file)| Some((path, text(path, file)?.strip_prefix(&mark)?.lines().next()?)));
        let whole = committed.is_some() || source.reaches_up;
        let (root, dir) = if whole { (FLEET.to_owned(), &*source.dir) } else { (format!("{FLEET}/{folder}"), "") };
        let root = root.trim_end_matches('/');
        let mut files = source.tree.clone();
        let attribute = host.spec.flake_attribute.as_ref().unwrap_or(&host.name).to_string();

        let (module, (scheme, query)) = if let Some((path, digest)) = committed {
            let fresh = self.module_of(host)?.1;
            if digest != fresh {
                let shown = self.fleet.shown(&source.top.join(path));
                let help =
                    format!("run `honeyctl generate module {} > {}`, and commit that", host.name, quote::shell(&shown));
                self.problems.push(Problem::at(
                    shown,
                    1,
                    "this module is stale: host.toml, a template or honeyctl has changed",
                    help,
                ));
            }
            let found = source.git.as_ref().map_or(Ok(("path:", Vec::new())), |git| git.stand_in(&mut files));
            (
                Some(fresh),
                self.problems.keep(found.map_err(|why| host.problem("flake", why, "see that `git status` works")))?,
            )
        } else {
            let others = self.shipped_otherwise();
            files.0.retain(|path, _| others.iter().all(|other| !source.top.join(path).starts_with(other)));
            self.inject(host, &attribute, &source, (!folder.is_empty()).then_some(shared), &mut files)?;
            (None, ("path:", Vec::new()))
        };
        if !whole {
            files.0 = files
                .0
                .into_iter()
                .filter_map(|(path, file)| Some((path.strip_prefix(&source.dir)?.to_owned(), file)))
                .collect();
        }

        let mut tree = Tree::default();
        tree.graft(root, &files);
        let inside = format!("{root}/{dir}").trim_end_matches('/').to_owned();
        if module.is_none() {
            tree.add("configuration.nix", File::Link(format!("{inside}/.honeyctl/configuration.nix")));
        }
        let own = if folder.is_empty() { format!("{inside}/{own}") } else { inside.clone() };
        let reference = tracked::reference(scheme, root, dir.trim_end_matches('/'), query);
        let flake =
            Flake { folder: inside, source: on_disk, attribute, reference, revision: source.revision.clone(), module };
        Some(SystemBundle { tree, flake: Some(flake), own, ..SystemBundle::default() })
    }

    pub(super) fn module_of(&mut self, host: &Host) -> Option<(String, String)> {
        if !host.spec.imports.is_empty() {
            self.problems.push(host.problem(
                "imports",
                "a generated module cannot import these",
                "import them in the flake instead",
            ));
        }
        Some(module(host, &self.generated(host, &[], false)?))
    }

    /// `shared` is the fleet's modules, for a flake that does not have them within.
    fn inject(
        &mut self,
        host: &Host,
        attribute: &str,
        source: &Source,
        shared: Option<Tree>,
        files: &mut Tree,
    ) -> Option<()> {
        let (dir, entry) = (&source.dir, format!("{}flake.nix", source.dir));
        let shown = self.fleet.shown(&source.top.join(&entry));
        let function = format!("import ./.honeyctl/honeyctl/extend-flake.nix {}", quote::nix(attribute));
        let written = text(&entry, files.0.get(&entry)?)?;
        let stamp = format!("import ./{STAMP}");
        let wrapped = nix::wrap_flake_outputs(written, &shown, &function)
            .and_then(|text| nix::wrap_flake_inputs(&text, &shown, &stamp));
        files.add(entry, File::text(self.problems.keep(wrapped)?));

        let from = if shared.is_some() { FLEET } else { ".." };
        let imports: Vec<String> = host.spec.imports.iter().map(|path| format!("{from}/{path}")).collect();
        let mut generated = self.generated(host, &imports, false)?;
        generated.add("honeyctl/extend-flake.nix", self.templates.file("extend-flake.nix"));
        if let Some(shared) = shared.filter(|_| !imports.is_empty()) {
            generated.graft(&format!("{FLEET}/modules"), &shared);
            generated.0.retain(|path, file| !sources::is_private_module(path, file));
        }
        files.graft(&format!("{dir}.honeyctl"), &generated);
        files.add(format!("{dir}{STAMP}"), File::text(stamp_file(source.revision.as_ref())));
        Some(())
    }
}

/// A function that gives the shipped copy's `self` what git gives the original's.
fn stamp_file(revision: Option<&Revision>) -> String {
    let Some(revision @ Revision { commit, time, .. }) = revision else { return "inputs: inputs\n".into() };
    let names = match (revision.dirty, revision.count) {
        (true, _) => format!("dirtyRev = \"{commit}-dirty\"; dirtyShortRev = \"{commit:.7}-dirty\";"),
        (false, Some(count)) => format!("rev = \"{commit}\"; shortRev = \"{commit:.7}\"; revCount = {count};"),
        (false, None) => format!("rev = \"{commit}\"; shortRev = \"{commit:.7}\";"),
    };
    format!(
        "inputs:\nlet\n  git = {{ {names} lastModified = {time}; lastModifiedDate = \"{}\"; }};\n\
         \x20 self = inputs.self // git // {{ sourceInfo = inputs.self.sourceInfo // git; }};\nin\ninputs // {{ inherit self; }}\n",
        revision.date()
    )
}
