//! Finding what is lacking at either end.

use super::harness::{Out, lab};
use super::world::{json, without_sites};

/// `PLACE WHAT` for each item that failed. Each must come with a remedy.
fn failures(out: Out) -> Vec<String> {
    let json = json(&out);
    let hosts = json["hosts"].as_array().unwrap().iter().map(|host| (host["host"].as_str().unwrap(), &host["items"]));
    let mut failed = Vec::new();
    for (place, items) in [("workstation", &json["workstation"])].into_iter().chain(hosts) {
        for item in items.as_array().unwrap().iter().filter(|item| item["verdict"] == "failed") {
            assert!(
                item["help"].as_str().is_some_and(|help| !help.is_empty() && !help.contains("mend that")),
                "{item}"
            );
            failed.push(format!("{place} {}", item["what"].as_str().unwrap()));
        }
    }
    failed
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn the_doctor_finds_each_fault_and_gives_its_remedy() {
    lab(2, |lab| {
        without_sites(lab);
        lab.honeyctl("doctor").exits(0).says("nix            2.").says("MB free").never_says("FAILED");
        let out = lab.sh("HONEYCTL_SUDO_PASSWORD=wrong honeyctl doctor lab2 --json").exits(1);
        assert_eq!(failures(out), ["lab2 sudo"]);

        lab.write("secrets.nix", "{ }");
        lab.write(".gitignore", "");
        lab.write("old/git", "#!/bin/sh\necho git version 1.8.3\n");
        lab.write("hosts/lab1/identity", "another\n");
        lab.append("hosts/lab1/host.toml", "build_on = \"workstation\"\n[[secret]]\nname = \"token\"\n");
        lab.on(
            "lab1",
            "mount -t tmpfs -o size=1m small /srv; cd /etc/nixos
            echo '{ environment.defaultPackages = [ ]; }' >local.nix; nixos-rebuild test",
        );
        lab.on("lab2", "systemctl stop sshd");
        let out = lab.sh("chmod +x old/git; PATH=$PWD/old:$PATH honeyctl doctor --json").exits(1);
        let here = ["git", "secrets.nix", "secrets"].map(|what| format!("workstation {what}"));
        let there = ["lab1 identity", "lab1 /srv", "lab1 builder", "lab2 ssh"].map(str::to_owned);
        assert_eq!(failures(out), [&here[..], &there].concat());
        lab.honeyctl("doctor lab1").exits(1).says("help: add the line `secrets.nix` to .gitignore");
        lab.on("lab1", "test ! -e /var/lib/honeyctl");
    });
}
