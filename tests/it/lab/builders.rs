//! Building away from the host, between separate stores.

use super::flakes::make_fleet_flake;
use super::harness::{Lab, lab, lab_with};
use super::world::{json, without_sites};

fn build_on(lab: &Lab, place: &str) {
    lab.write("hosts/lab1/host.toml", &format!("ssh = \"lab1\"\nbuild_on = \"{place}\"\n"));
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_build_host_evaluates_and_only_what_the_target_lacks_is_copied() {
    lab(2, |lab| {
        let builder_system = lab.system("lab2");
        build_on(lab, "lab2");
        lab.on("lab2", "echo 'echo Welcome; printf \"no newline\"' >/home/ops/.bashrc");
        lab.nix("lab1", "environment.etc.motd.text = \"from afar\";");
        let said = lab.honeyctl("deploy lab1").exits(0).stderr;
        assert_eq!((lab.on("lab1", "cat /etc/motd"), lab.builds("lab1")), ("from afar".into(), 0));
        assert_eq!(lab.system("lab2"), builder_system);
        let closure = lab.on(
            "lab1",
            "nix-store --verify-path $(nix-store -qR /run/current-system); nix-store -qR /run/current-system",
        );
        let copied = said.matches("copying path").count();
        assert!((1..closure.lines().count()).contains(&copied), "{said}");
        lab.honeyctl("plan lab1 --exit-code").exits(0);
        lab.honeyctl("rebuild lab1 --upgrade").exits(1).says("built from its builder's channel");

        lab.nix("lab1", "environment.etc.motd.text = missing;");
        lab.honeyctl("deploy lab1").exits(1).says("at hosts/lab1/nixos/local.nix:3");
        lab.nix("lab1", "environment.etc.motd.text = toString ./configuration.nix;");
        lab.honeyctl("deploy lab1").exits(1).says("by its place on the builder");
        assert_eq!(lab.on("lab2", "find /home/ops -name '*.nix'"), "");

        lab.on("lab2", "systemctl stop sshd");
        lab.honeyctl("deploy lab1").exits(1).says("the build host: cannot log in to lab2");
        assert_eq!(lab.on("lab1", "cat /etc/motd"), "from afar");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn the_workstation_builds_channels_and_flakes_with_nixs_own_builders_and_caches() {
    lab_with(&["--hosts", "2", "--nix"], |lab| {
        without_sites(lab);
        lab.nix("lab2", "nix.settings.trusted-users = [ \"ops\" ];");
        lab.honeyctl("deploy lab2").exits(0);
        build_on(lab, "workstation");
        lab.nix("lab1", "nix.settings.substituters = [ \"file:///srv/cache?trusted=1\" ];");
        lab.sh("honeyctl deploy lab1 -- --max-jobs 0 --builders ssh://lab2").exits(0).says("on 'ssh://lab2'");
        lab.on("lab2", &format!("test -e {}", lab.system("lab1")));
        // The workstation's <nixpkgs> is a plain folder, so only a build can tell that nothing has changed.
        lab.honeyctl("plan lab1 --exit-code").exits(5);
        lab.honeyctl("plan lab1 --exit-code --build").exits(0);

        make_fleet_flake(lab);
        lab.nix("lab1", "environment.etc.motd.text = \"cached\";");
        let planned = json(&lab.sh("git add . && honeyctl plan lab1 --build --json").exits(0));
        let system = planned["hosts"][0]["build"]["system"].as_str().unwrap();
        lab.on(
            "lab1",
            &format!(
                "nix --extra-experimental-features nix-command copy --to file:///srv/cache?compression=none {system}
            nix-store --delete {system}; rm -rf /root/.cache/nix"
            ),
        );
        lab.honeyctl("deploy lab1").exits(0).says("from 'file:///srv/cache").never_says("to the host");
        assert_eq!((&*lab.system("lab1"), lab.builds("lab1")), (system, 0));
        lab.sh("test -s flake.lock && honeyctl plan lab1 --exit-code").exits(0);
    });
}
