//! The planning rules, as tables: a host that matches its description, one change, and the plan that follows.

use std::path::Path;

use super::*;
use crate::fleet::Fleet;
use crate::layout::STATE;
use crate::parts::system;
use crate::render::{self, Bundle};
use crate::tree::{Entry, Listing, digest};
use crate::wire::answer::Answer;
use crate::wire::facts::{Hook, LiveSite, Record};

const HOST: &str = "ssh = 'box.example.org'\n[[secret]]\nname = 'key'\nrestart = ['app.service']\n\
    [[sync]]\nfrom = 'app'\nto = '/srv/app'\nexclude = ['*.db']\nrestart = ['app.service']\n\
    [[site]]\ndomain = 'example.org'\nsource = 'site'\ntls = 'none'\nredirects = 'list.csv'\n";
const UNKNOWN: &str = "1234567123456712345671234567123456712345";

struct Case {
    bundle: Bundle,
    facts: Facts,
    secrets: Vec<Revealed>,
    scope: Scope,
    replace: Vec<Replace>,
    at_boot: bool,
    /// The site's commit before the one that is wanted.
    parent: String,
}

fn commit(site: &Path, text: &str) -> String {
    let repository = git2::Repository::init(site).unwrap();
    let mut tree = repository.treebuilder(None).unwrap();
    tree.insert("index.html", repository.blob(text.as_bytes()).unwrap(), 0o100644).unwrap();
    let (tree, me) =
        (repository.find_tree(tree.write().unwrap()).unwrap(), git2::Signature::now("a", "a@example.org").unwrap());
    let parent = repository.refname_to_id("refs/heads/main").and_then(|tip| repository.find_commit(tip)).ok();
    repository.commit(Some("refs/heads/main"), &me, &me, text, &tree, &Vec::from_iter(&parent)).unwrap().to_string()
}

fn file(text: &str) -> Entry {
    Entry::File { digest: digest(text), mode: 0o644 }
}

impl Case {
    fn matching(root: &Path) -> Self {
        let dir = root.join("hosts/box");
        let files = [
            ("../../honeyctl.toml", "format = 1"),
            ("host.toml", HOST),
            ("list.csv", "/a,/b"),
            ("nixos/configuration.nix", "{ }"),
            ("app/run", "1"),
            ("app/lib/x", "2"),
        ];
        ["app/lib", "nixos"].into_iter().for_each(|folder| std::fs::create_dir_all(dir.join(folder)).unwrap());
        for (name, text) in files {
            std::fs::write(dir.join(name), text).unwrap();
            std::fs::set_permissions(dir.join(name), std::os::unix::fs::PermissionsExt::from_mode(0o644)).unwrap();
        }
        let (parent, tip) = (commit(&dir.join("site"), "one"), commit(&dir.join("site"), "two"));
        let fleet = Fleet::find(root).unwrap();
        let bundle = render::bundles(&fleet, fleet.hosts(&[]).unwrap(), Default::default()).unwrap().remove(0);
        let mut facts =
            Facts::parse(&Answer::of("next 2\nboot b\nrunning /nix/store/s\nprofile /nix/store/s")).unwrap();

        let (site, sync, etc) = (&bundle.sites[0], &bundle.syncs[0], bundle.system.installed().unwrap());
        let key = Entry::File { digest: digest("v"), mode: 0o400 };
        for (folder, listing) in [
            ("/etc/nixos".into(), etc.clone()),
            ("/srv/app".into(), sync.folder.listing.clone()),
            (site.site.part().live(), site.live().unwrap().listing().unwrap()),
            (format!("{STATE}/secrets"), Listing([("key".into(), key)].into())),
        ] {
            facts.files.0.extend(listing.0.into_iter().map(|(path, entry)| (format!("{folder}/{path}"), entry)));
        }
        facts.owners.insert(format!("{STATE}/secrets/key"), "root:root".into());
        let inputs = system::inputs_digest(&bundle.system, &etc, &facts, &[]);
        for (part, lines) in [
            (Part::System, vec![("path", "/nix/store/s".into()), ("files", etc.digest()), ("inputs", inputs)]),
            (Part::Secrets, vec![("key", format!("root root 400 {}", digest("v")))]),
            (sync.sync.part(), vec![("owner", String::new()), ("files", sync.folder.listing.digest())]),
        ] {
            facts.records.insert(part, Record(lines.into_iter().map(|(key, value)| (key.into(), value)).collect()));
        }
        let live = LiveSite {
            release: Some(1),
            commit: Some(tip.clone()),
            recipe: Some(site.recipe.listing().unwrap().digest()),
            map: Some(site.map.digest.clone()),
            hook: Hook::Ours,
            heads: [("main".into(), tip)].into(),
            ready: true,
            ..LiveSite::default()
        };
        facts.sites.insert("example.org".into(), live);
        let secrets = vec![Revealed { spec: bundle.host.spec.secrets[0].clone(), value: String::from("v").into() }];
        Self { bundle, facts, secrets, scope: Scope::Everything, replace: Vec::new(), at_boot: false, parent }
    }

    fn site(&mut self) -> &mut LiveSite {
        self.facts.sites.get_mut("example.org").unwrap()
    }

    /// As if the last deploy had left the synced `path` like this.
    fn synced(&mut self, path: &str, was: Option<&str>) {
        let path = format!("/srv/app/{path}");
        self.facts.files.0.remove(&path);
        self.facts.files.0.extend(was.map(|text| (path, file(text))));
        self.facts.records.get_mut(&Part::sync("/srv/app")).unwrap().0[1].1 =
            self.facts.files.under("/srv/app").digest();
    }

    fn stranger(&mut self, path: &str, entry: Entry) {
        self.facts.others.0.insert(format!("/srv/app/{path}"), entry);
    }

    /// Each line of the plan, behind a sign for its kind.
    fn plan(&self) -> Vec<String> {
        let (secrets, replace) = (Some(&self.secrets[..]), &self.replace[..]);
        let wanted = Wanted {
            bundle: &self.bundle,
            secrets,
            scope: self.scope,
            replace,
            nix_flags: Vec::new(),
            at_boot: self.at_boot,
            specialisation: None,
        };
        let plan = plan(&wanted, &self.facts).unwrap();
        if !plan.refusals.is_empty() {
            return plan.refusals.iter().map(|refusal| format!("! {refusal}")).collect();
        }
        let edits = plan.by_hand.iter().map(|edit| format!("~ {}", edit.what));
        plan.changes().into_iter().chain(edits).chain(plan.notes.iter().map(|note| format!("# {note}"))).collect()
    }
}

/// A change, and how each line of the plan must begin: `!` refuses, `~` replaces a hand's edit, `#` notes.
type Row = (fn(&mut Case), &'static [&'static str]);

#[track_caller]
fn hold(rows: &[Row]) {
    for (at, (change, expected)) in rows.iter().enumerate() {
        let root = tempfile::tempdir().unwrap();
        let mut case = Case::matching(root.path());
        change(&mut case);
        let lines = case.plan();
        let agree =
            lines.len() == expected.len() && lines.iter().zip(*expected).all(|(line, start)| line.starts_with(start));
        assert!(agree, "row {at}: {lines:#?}\nexpected {expected:#?}");
    }
}

#[test]
fn the_system_is_built_when_an_input_or_the_host_has_moved() {
    hold(&[
        (|_| {}, &[]),
        (|case| case.scope = Scope::System, &["system build and switch: asked for"]),
        (|case| case.facts.inputs.push("/nix/store/channel".into()), &["system build and switch: the channel"]),
        (
            |case| case.facts.profile = "/nix/store/t".into(),
            &["system build and switch: another", "~ the system was switched"],
        ),
        (
            |case| drop(case.facts.files.0.insert("/etc/nixos/configuration.nix".into(), file("edit"))),
            &["system build and switch: configuration.nix changed", "~ /etc/nixos was edited"],
        ),
        (|case| drop(case.facts.records.remove(&Part::System)), &["! honeyctl did not write"]),
        (
            |case| (_, case.replace) = (case.facts.records.remove(&Part::System), vec![Replace::Config]),
            &["system build and switch: first deploy", "~ /etc/nixos is not"],
        ),
        (|case| case.facts.volatile.push(STATE.into()), &["# a reboot will lose /var/lib/honeyctl"]),
    ]);
}

#[test]
fn a_secret_is_sent_when_its_value_or_its_owner_differs() {
    hold(&[
        (|case| case.secrets[0].value = String::from("w").into(), &["secrets key, restart app.service"]),
        (|case| case.secrets.clear(), &["secrets key"]),
        (
            |case| case.facts.owners.values_mut().for_each(|owner| *owner = "a:b".into()),
            &["secrets key", "~ the secret key"],
        ),
        (
            |case| (_, case.scope) = (case.facts.files.0.remove(&format!("{STATE}/secrets/key")), Scope::System),
            &["! the secret key is not on the host"],
        ),
    ]);
}

#[test]
fn a_sync_changes_only_files_of_its_manifest() {
    const ONE: &str = "files /srv/app: 1 changed, restart app.service";
    const IN_THE_WAY: &[&str] = &["! honeyctl did not put these in /srv/app"];
    fn new_beside(case: &mut Case, path: &str, entry: Entry) {
        case.synced("lib/x", None);
        case.stranger(path, entry);
    }
    hold(&[
        (|case| case.synced("run", Some("0")), &[ONE]),
        (|case| case.synced("gone", Some("0")), &[ONE]),
        (|case| case.synced("now-excluded.db", Some("0")), &["files /srv/app: 0 changed"]),
        (|case| drop(case.facts.files.0.insert("/srv/app/run".into(), file("edit"))), &[ONE, "~ /srv/app was edited"]),
        (|case| new_beside(case, "lib/log", file("theirs")), &[ONE]),
        (|case| new_beside(case, "lib/x", file("2")), &["files /srv/app: 0 changed"]),
        (|case| new_beside(case, "lib/x", file("theirs")), IN_THE_WAY),
        (|case| new_beside(case, "lib", Entry::Link("/etc".into())), IN_THE_WAY),
        (
            |case| (_, case.replace) = (new_beside(case, "lib/x", Entry::Link(String::new())), vec![Replace::Files]),
            IN_THE_WAY,
        ),
        (
            |case| {
                case.replace.push(Replace::Files);
                ["log", "state.db"].into_iter().for_each(|path| case.stranger(path, file("theirs")));
            },
            &[ONE, "~ /srv/app holds files"],
        ),
        (
            |case| {
                case.facts.unlisted.push("/srv/app".into());
                case.facts.files.0.insert("/srv/app/old-log".into(), file("theirs"));
            },
            &["# /srv/app keeps old-log"],
        ),
    ]);
}

#[test]
fn a_site_is_built_only_for_new_source_and_its_branch_loses_nothing() {
    fn behind(case: &mut Case, tip: &str) {
        case.site().commit = Some(case.parent.clone());
        case.site().heads.insert("main".into(), tip.into());
    }
    hold(&[
        (|case| behind(case, &case.parent.clone()), &["site example.org: build"]),
        (|case| case.site().map = Some(digest("")), &["redirects example.org: +1 -0"]),
        (|case| case.site().recipe = None, &["site example.org: build"]),
        (|case| case.site().hook = Hook::Missing, &["hook example.org: install"]),
        (|case| case.site().edited = Some("x".into()), &["site example.org: build", "~ x was edited"]),
        (|case| behind(case, UNKNOWN), &["! the host's branch main of example.org is at 1234567"]),
        (|case| (_, case.replace) = (behind(case, UNKNOWN), vec![Replace::Commits]), &["site", "# the host's branch"]),
        (|case| drop(case.site().heads.insert("main".into(), UNKNOWN.into())), &["# the host's branch"]),
        (|case| case.site().commit = Some(UNKNOWN.into()), &["! example.org is live at 1234567"]),
        (
            |case| (*case.site(), case.scope) = (LiveSite::default(), Scope::Hooks),
            &["! the host's system does not serve"],
        ),
        (|case| (*case.site(), case.scope) = (LiveSite::default(), Scope::System), &["system", "site", "redirects"]),
        (
            |case| (*case.site(), case.scope, case.at_boot) = (LiveSite::default(), Scope::System, true),
            &["! example.org has never been published"],
        ),
    ]);
}
