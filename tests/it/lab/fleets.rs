//! Many hosts at once: picking them, what they share, and waves.

use super::harness::{Lab, Out, lab};
use super::world::{json, without_sites};

/// Has every host import one module, which sets /etc/motd, and pass a check unless it has /run/sick.
fn share(lab: &Lab, motd: &str) {
    let check = "[[defaults.check]]\ncommand = \"test ! -e /run/sick\"\nretries = 0\n";
    lab.write("honeyctl.toml", &format!("format = 1\n[defaults]\nimports = [\"modules/motd.nix\"]\n{check}"));
    lab.write("modules/motd.nix", &format!("{{ environment.etc.motd.text = \"{motd}\"; }}"));
}

/// The first letter of each host's /etc/motd, if the shared module wrote it.
fn motds(lab: &Lab, hosts: usize) -> String {
    (1..=hosts)
        .map(|n| lab.on(&format!("lab{n}"), "if [ -L /etc/motd ]; then cat /etc/motd; else echo -; fi"))
        .collect()
}

fn outcomes(out: &Out) -> Vec<String> {
    json(out)["hosts"].as_array().unwrap().iter().map(|host| host["outcome"].as_str().unwrap().to_owned()).collect()
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn ten_hosts_are_all_built_first_and_an_unreachable_one_holds_up_no_other() {
    lab(10, |lab| {
        without_sites(lab);
        share(lab, "a");
        lab.append("hosts/lab4/host.toml", "tags = [\"web\"]\n");
        let picked = json(&lab.honeyctl("plan lab1* @web lab7 --json").exits(0));
        let picked: Vec<_> = picked["hosts"].as_array().unwrap().iter().map(|host| &host["host"]).collect();
        assert_eq!(picked, ["lab1", "lab4", "lab7", "lab10"]);
        for selector in ["lab11", "db*", "@db"] {
            lab.honeyctl(&format!("deploy lab1 {selector}")).exits(2).says("matches no host");
        }

        lab.net("lab3", "down");
        let out = lab.honeyctl("deploy -j 4").exits(1).says("lab3   failed       cannot log in");
        let out = out.says("lab10  deployed     1 check passed");
        assert_eq!(motds(lab, 10), "aa-aaaaaaa");
        assert!(out.stderr.rfind(": ready").unwrap() < out.stderr.find("activating").unwrap(), "{out}");
        let (mut busy, mut most) = (0, 0);
        for line in out.stderr.lines() {
            busy += i32::from(line.ends_with("recording what is live")) - i32::from(line.ends_with(": deployed"));
            most = most.max(busy);
        }
        assert_eq!(most, 4, "{out}");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_failed_build_or_wave_stops_the_rest_and_may_undo_those_before() {
    lab(4, |lab| {
        let activations = |host| lab.activations(host);
        without_sites(lab);
        share(lab, "a");
        lab.nix("lab4", "unknown = 1;");
        assert_eq!(outcomes(&lab.honeyctl("deploy --json").exits(1)), ["skipped", "skipped", "skipped", "failed"]);
        assert_eq!(["lab1", "lab2", "lab3", "lab4"].map(activations), [0; 4]);

        lab.nix("lab4", "");
        lab.on("lab2", "touch /run/sick");
        let out = lab.honeyctl("deploy --batch 1 --all-or-nothing --json").exits(3);
        assert_eq!(outcomes(&out), ["rolled_back", "rolled_back", "skipped", "skipped"]);
        assert_eq!((&*motds(lab, 4), activations("lab3")), ("----", 0));

        let out = lab.honeyctl("deploy --canary 1 --batch 2 --json").exits(3);
        assert_eq!(outcomes(&out), ["deployed", "rolled_back", "deployed", "skipped"]);
        assert_eq!((&*motds(lab, 4), activations("lab4")), ("a-a-", 0));

        lab.on("lab2", "rm /run/sick");
        let out = lab.sh(
            "TERM=xterm script -qec 'stty cols 100 rows 30; honeyctl deploy --canary 1 --all-or-nothing' /dev/null",
        );
        out.exits(0)
            .says("on trial, waiting for the others")
            .says("\x1b[2K")
            .says("lab1  unchanged")
            .says("lab4  deployed");
        assert_eq!(motds(lab, 4), "aaaa");
        assert_eq!(lab.profile("lab2"), lab.system("lab2"));
    });
}
