//! What honeyctl did not make, it leaves alone, and what is secret it does not show.

use std::collections::BTreeMap;

use super::harness::{Lab, lab};
use super::world::*;

const SYNC: &str = "ssh = 'lab1'\n[[sync]]\nfrom = 'app'\nto = '/srv/app'\n";
const FAILING: &str = "[[check]]\ncommand = 'sh /run/meanwhile; false'\nuser = 'root'\nretries = 0\n";

/// By path, the kind, mode, owner, time, inode and content of what is in the synced folder.
fn contents(lab: &Lab) -> BTreeMap<String, String> {
    let list = r"cd /srv/app; find . -mindepth 1 -type d -printf '%P|d %m %u\n' -o -printf '%P|%y %m %u %T@ %i %l' \( -type f -exec cat {} \; -o -true \) -printf '\n'";
    lab.on("lab1", list)
        .lines()
        .filter_map(|line| line.split_once('|'))
        .map(|(path, rest)| (path.into(), rest.into()))
        .collect()
}

/// SWEEP_ROUNDS and SWEEP_SEED make it longer, or another.
#[test]
#[ignore = "needs the lab: scripts/test"]
fn through_any_deploys_undos_and_rollbacks_a_services_files_stay_as_it_left_them() {
    lab(1, |lab| {
        let number = |name, usual: u64| std::env::var(name).map_or(usual, |text| text.parse().unwrap());
        let mut random = fastrand::Rng::with_seed(number("SWEEP_SEED", 1));
        let mut path = |random: &mut fastrand::Rng| {
            format!("{}{}", ["", "lib/", "lib/a b/"][random.usize(..3)], ["x", "-y", "z*", "w"][random.usize(..4)])
        };
        let path = &mut path;
        lab.write(HOST, SYNC);
        lab.write("hosts/lab1/app/run", "0");
        lab.honeyctl("deploy").exits(0);
        let mut source = BTreeMap::from([("run".to_owned(), "0".to_owned())]);
        // What each confirmed change left installed, and all that the service has made.
        let (mut states, mut theirs, mut seen) = (vec![source.clone()], BTreeMap::new(), BTreeMap::<i32, usize>::new());
        for round in 1..=number("SWEEP_ROUNDS", 14) {
            let installed = states.last().unwrap().clone();
            let service = |random: &mut fastrand::Rng, taken: &dyn Fn(&str) -> bool| {
                let place = Some(path(random)).filter(|place| !taken(place)).unwrap_or(format!("made-{round}"));
                let make = [
                    format!("printf %s {round} >>\"$f\"; chown ops \"$f\""),
                    "ln -s /etc/passwd \"$f\"".into(),
                    "/usr/bin/python3 -c 'import socket, sys; socket.socket(socket.AF_UNIX).bind(sys.argv[1])' \"$f\""
                        .into(),
                ];
                let make = &make[random.usize(..3)];
                (format!("f='/srv/app/{place}'; mkdir -p \"${{f%/*}}\"; rm -f \"$f\"; {make}"), place)
            };
            let (script, place) = service(&mut random, &|place| installed.contains_key(place));
            lab.on("lab1", &script);
            theirs.insert(place.clone(), contents(lab)[&place].clone());
            let (meanwhile, late) = (format!("printf %s late >/srv/app/late-{round}"), format!("late-{round}"));

            for _ in 0..2 {
                let place = path(&mut random);
                if source.remove(&place).is_some() {
                    std::fs::remove_file(lab.fleet.join("hosts/lab1/app").join(&place)).unwrap();
                } else if !theirs.contains_key(&place) || random.u8(..4) == 0 {
                    lab.write(&format!("hosts/lab1/app/{place}"), &format!("v{round}"));
                    source.insert(place, format!("v{round}"));
                }
            }
            source.insert("run".into(), round.to_string());
            lab.write("hosts/lab1/app/run", &round.to_string());
            let (verb, fails) =
                (if states.len() > 1 && random.u8(..3) == 0 { "rollback" } else { "deploy" }, random.u8(..3) == 0);
            let fails = fails && verb == "deploy";
            lab.write(HOST, &format!("{SYNC}{}", if fails { FAILING } else { "" }));
            lab.on("lab1", &format!("echo '{meanwhile}' >/run/meanwhile"));
            let goal = if verb == "rollback" { states[states.len() - 2].clone() } else { source.clone() };
            let clashes: Vec<_> = goal.keys().filter(|place| theirs.contains_key(*place)).cloned().collect();
            let expected = if !clashes.is_empty() {
                1
            } else if fails {
                3
            } else {
                0
            };
            println!("round {round}: {verb}, expecting {expected}");
            lab.honeyctl(verb).exits(expected);
            *seen.entry(expected).or_default() += 1;
            states.extend((expected == 0).then_some(goal));
            for place in clashes.iter().filter(|place| source.remove(*place).is_some()) {
                std::fs::remove_file(lab.fleet.join("hosts/lab1/app").join(place)).unwrap();
            }

            let mut found = contents(lab);
            if expected == 3 {
                theirs.insert(late.clone(), found[&late].clone());
            }
            for (place, was) in &theirs {
                assert_eq!(found.remove(place).as_ref(), Some(was), "{place} in round {round}");
            }
            found.retain(|_, what| !what.starts_with("d "));
            let ours: BTreeMap<_, _> =
                found.into_iter().map(|(place, what)| (place, what.rsplit(' ').next().unwrap().to_owned())).collect();
            assert_eq!(&ours, states.last().unwrap(), "round {round}");
        }
        assert!(seen.len() > 1, "{seen:?}");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn folders_keep_their_modes_and_neither_a_secrets_file_nor_an_empty_source_is_synced() {
    lab(1, |lab| {
        lab.on("lab1", "install -d -m 750 -o ops /srv/app /srv/app/theirs; truncate -s 500G /srv/app/theirs/data");
        lab.write(HOST, &format!("{SYNC}[[secret]]\nname = 'key'\n"));
        lab.sh("mkdir -p hosts/lab1/app/{theirs,closed/open}; cd hosts/lab1/app; chmod 700 closed; echo pear-slate-1 >a.key; touch theirs/x closed/open/y").exits(0);
        lab.write("secrets.nix", "{ key.file = ./hosts/lab1/app/a.key; }");
        lab.append(".gitignore", "*.key\n");
        // Reading half a terabyte would outlast the test.
        lab.honeyctl("deploy").exits(0);
        let modes = || lab.on("lab1", "cd /srv/app; find . -printf '%p %m %u\\n' | sort").replace('\n', ", ");
        let expected = ". 750 ops, ./closed 700 ops, ./closed/open 755 ops, ./closed/open/y 644 ops, ./theirs 750 ops, ./theirs/data 644 root, ./theirs/x 644 ops";
        assert_eq!(modes(), expected);
        lab.sh("honeyctl render -o ~/out && ! grep -r pear-slate ~/out").exits(0);

        lab.sh("cd hosts/lab1/app; rm -r theirs closed").exits(0);
        lab.honeyctl("deploy").exits(1).says("the source of /srv/app is empty");
        assert_eq!(modes(), expected);
        lab.sh("touch hosts/lab1/app/closed; honeyctl deploy").exits(0);
        assert_eq!(modes(), ". 750 ops, ./closed 644 ops, ./theirs 750 ops, ./theirs/data 644 root");
        lab.honeyctl("rollback --to 1").exits(0);
        assert_eq!(modes(), expected);
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn no_output_and_no_log_shows_a_secret_or_one_of_its_values() {
    lab(1, |lab| {
        let leak = "cut -d= -f2 /var/lib/honeyctl/secrets/env | xargs echo leaked";
        let secret = "[[secret]]\nname = 'env'\nowner = 'ops'\n[[sync]]\nfrom = 'app'\nto = '/srv/app'\n";
        describe(lab, "", &format!("output = '.'\nuser = 'ops'\npre_build = ['{leak}']"), secret);
        lab.write("secrets.nix", "{ env.command = [ \"printf\" \"A=pear-slate-1\\nB=pear-slate-2\\n\" ]; }");
        lab.write("hosts/lab1/app/settings", "a\n");
        lab.commit_site("index.html", "hello");
        lab.nix("lab1", &format!("system.activationScripts.leak = \"{leak}\";"));
        let masked = |command: &str| lab.sh(command).says("[secret env]").never_says("pear-slate");
        masked("honeyctl deploy && honeyctl hook install").exits(0);
        lab.commit_site("more", "");
        masked("git -C $SITE push");
        masked("honeyctl logs --json");
        lab.on("lab1", "echo key pear-slate-2 >/srv/app/settings");
        masked("honeyctl plan --json");
        lab.append(HOST, &format!("[[check]]\ncommand = '{leak}; false'\nretries = 0\n"));
        masked("honeyctl smoke").exits(1);

        // The value that an undo takes away again is a secret too.
        edit(lab, "secrets.nix", "slate-1", "slate-3");
        masked("honeyctl deploy --json").exits(3);
        let holders = "grep -rl pear-slate /var/lib/honeyctl /srv/honeyctl /run/honeyctl | grep -v /kept/ | xargs";
        assert_eq!(lab.on("lab1", holders), "/var/lib/honeyctl/secrets/env");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_hand_over_that_loses_pages_is_undone_and_a_rebuild_serves_no_empty_site() {
    lab(1, |lab| {
        without_sites(lab);
        lab.on("lab1", "mkdir -p /srv/www/old /srv/manual; cd /srv/www; for page in index.html old/{index,a}.html ../manual/b.html; do echo was >$page; done");
        let manual = "services.nginx.virtualHosts.\"example.org\".locations.\"/manual/\".alias = \"/srv/manual/\";";
        let own = "networking.firewall.allowedTCPPorts = [ 80 ]; services.nginx.enable = true; services.nginx.virtualHosts.\"example.org\".root = \"/srv/www\";";
        lab.nix("lab1", &format!("{own} {manual}"));
        lab.honeyctl("deploy --replace config").exits(0);

        describe(lab, "", "output = '.'\nredirects = 'redirects.csv'", "");
        lab.commit_site("index.html", "new");
        lab.nix("lab1", "");
        lab.honeyctl("rebuild --reboot").exits(1).says("would be served empty");
        lab.honeyctl("rebuild")
            .exits(3)
            .says("2 pages")
            .says("/manual/b.html")
            .says("/old/a.html")
            .says("--replace pages");
        assert_eq!(lab.get("lab1", "/old/a.html").2, "was\n");
        lab.nix("lab1", manual);
        lab.honeyctl("deploy").exits(3).says("1 page ").never_says("/manual/b.html");
        lab.honeyctl("rebuild --replace pages").exits(0);
        assert_eq!(lab.get("lab1", "/").2, "new");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn an_adopted_configuration_must_be_what_runs_and_an_unused_hardware_edit_is_named() {
    lab(1, |lab| {
        let shop = "{ systemd.services.shop = { wantedBy = [ \"multi-user.target\" ]; script = \"sleep 600\"; }; }";
        lab.on("lab1", &format!("cd /etc/nixos; echo '{shop}' >local.nix; nixos-rebuild switch; rm local.nix"));
        start_empty(lab);
        lab.honeyctl("adopt lab1 lab1").exits(0);
        let activations = lab.activations("lab1");
        for verb in ["deploy", "rebuild"] {
            lab.honeyctl(verb).exits(1).says("goes: /etc/systemd/system/shop.service").says("--replace config");
        }
        assert_eq!(lab.activations("lab1"), activations);
        lab.honeyctl("deploy --replace config").exits(0).never_says("hardware-configuration.nix");

        lab.on("lab1", "echo '# a new disk' >>/etc/nixos/hardware-configuration.nix");
        lab.honeyctl("deploy").exits(0).says("/etc/nixos/hardware-configuration.nix on the host is not used");

        lab.honeyctl("kept").exits(0).says("/etc/nixos/configuration.nix");
        lab.honeyctl("kept --clear 9").exits(1).says("nothing is kept of deploy 9");
        lab.honeyctl("kept --clear 3").exits(0).says("nothing is kept");
        assert_eq!(lab.on("lab1", "ls /var/lib/honeyctl/kept"), "");
    });
}

/// The steps of docs/leaving.md.
#[test]
#[ignore = "needs the lab: scripts/test"]
fn each_part_can_be_removed_and_a_host_goes_on_serving_without_honeyctl() {
    lab(1, |lab| {
        let manual = include_str!("../../../docs/leaving.md");
        let run = |heading: &str| {
            let block = manual.split(heading).nth(1).unwrap().split("```sh\n").nth(1).unwrap();
            lab.on("lab1", block.split("```").next().unwrap())
        };
        change_everything(lab, "old");
        lab.honeyctl("deploy").exits(0);
        run("## Leave honeyctl");
        lab.power("lab1", "cycle");
        assert_wholly(lab, "old");

        without_sites(lab);
        lab.nix("lab1", "");
        lab.on("lab1", "touch /srv/stream/theirs");
        lab.honeyctl("deploy").exits(0);
        assert_eq!(
            (lab.get("lab1", "/").0, lab.on("lab1", "ls /var/lib/honeyctl/secrets /srv/stream | xargs")),
            (0, "/srv/stream: theirs version /var/lib/honeyctl/secrets:".into())
        );
        run("## Remove a synced folder");
        run("## Remove a site");
        assert_eq!(
            lab.on("lab1", "find /srv -mindepth 2; ls /var/lib/honeyctl/live"),
            "/srv/stream/theirs\nsecrets\nsystem"
        );
    });
}
