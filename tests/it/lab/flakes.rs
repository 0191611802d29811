//! Systems from flakes, and bringing a lock or a channel up to date.

use super::harness::{Lab, lab};
use super::world::{built_by_hand, snapshot, start_empty, without_sites};

const FAILING_CHECK: &str = "[[check]]\ncommand = \"false\"\nretries = 0\n";

/// A flake with a system for each host of the fleet that it stands at the top of.
const FLEET_FLAKE: &str = r#"{
  inputs.nixpkgs.url = "path:/lab/nixpkgs";
  outputs = { self, nixpkgs }: {
    nixosConfigurations = builtins.mapAttrs (name: _: nixpkgs.lib.nixosSystem {
      modules = [ ./hosts/${name}/nixos/configuration.nix ];
    }) (builtins.readDir ./hosts);
  };
}"#;

/// A flake is pure, so it needs its own copy of each host's hardware configuration.
pub fn make_fleet_flake(lab: &Lab) {
    lab.write("flake.nix", FLEET_FLAKE);
    lab.sh("for host in hosts/*; do
        ssh ${host#*/} cat /etc/nixos/hardware-configuration.nix >$host/nixos/hardware-configuration.nix; done")
        .exits(0);
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn an_adopted_flake_stays_unedited_and_its_lock_moves_only_when_confirmed() {
    lab(1, |lab| {
        start_empty(lab);
        lab.on("lab1", r#"mkdir /srv/motd; echo one >/srv/motd/text
            mv /etc/nixos /home/ops/nixos; mkdir /etc/nixos; ln -s /home/ops/nixos/flake.nix /etc/nixos; cd /home/ops/nixos
            echo '{
              inputs.nixpkgs.url = "path:/lab/nixpkgs";
              inputs.motd = { url = "git+file:///srv/motd"; flake = false; };
              outputs = { self, nixpkgs, motd }: {
                nixosConfigurations.lab1 = nixpkgs.lib.nixosSystem {
                  modules = [ ./configuration.nix { environment.etc.motd.source = "${motd}/text"; } ];
                };
              };
            }' >flake.nix
            commit() { git -C $1 init -q; git -C $1 add .; git -C $1 -c user.name=ops -c user.email=ops@example.org commit -qm .; }
            commit /srv/motd; commit .
            nix --extra-experimental-features 'nix-command flakes' flake lock
            echo swordfish >token; echo two >/srv/motd/text; commit /srv/motd
            echo '{ pkgs, ... }: { environment.systemPackages = [ pkgs.git ]; }' >local.nix; git add local.nix
            nixos-rebuild switch"#);
        let (system, files) = (lab.system("lab1"), snapshot(lab, "/etc/nixos /home/ops/nixos"));
        let own_files = || lab.sh("cat hosts/box/nixos/flake.{nix,lock}").exits(0).stdout;

        lab.honeyctl("adopt box lab1").exits(0);
        let adopted = own_files();
        lab.honeyctl("deploy").exits(0).says("hosts/box/nixos/token: is not tracked by git");
        assert_eq!(lab.on("lab1", "test -e /etc/systemd/system/honeyctl-recover.service; cat /etc/motd"), "one");
        lab.try_on("lab1", "grep -rl swordfish /nix/store").exits(1);
        assert_eq!(built_by_hand(lab, "lab1"), lab.system("lab1"));
        lab.honeyctl("plan --exit-code").exits(0);

        lab.sh(&format!("cp hosts/box/host.toml ~; printf '{FAILING_CHECK}' >>hosts/box/host.toml")).exits(0);
        lab.honeyctl("rebuild --upgrade").exits(3);
        assert_eq!((lab.on("lab1", "cat /etc/motd"), own_files()), ("one".into(), adopted.clone()));

        lab.sh("cp ~/host.toml hosts/box; honeyctl rebuild --upgrade").exits(0).says("flake.lock: commit it");
        assert_eq!(lab.on("lab1", "cat /etc/motd"), "two");
        assert_ne!(own_files(), adopted);
        assert_eq!(built_by_hand(lab, "lab1"), lab.system("lab1"));
        lab.honeyctl("plan --exit-code").exits(0);

        lab.sh("sed -i 's|/srv/motd|&?ref=other|' hosts/box/nixos/flake.nix").exits(0);
        lab.on("lab1", "git -C /srv/motd branch other");
        lab.honeyctl("deploy").exits(1).says("flake.lock does not fit flake.nix");

        lab.honeyctl("rollback --to 0").exits(0);
        assert_eq!((lab.system("lab1"), snapshot(lab, "/etc/nixos /home/ops/nixos")), (system, files));
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn one_flake_serves_a_fleet_and_sees_only_what_git_tracks() {
    lab(2, |lab| {
        without_sites(lab);
        make_fleet_flake(lab);
        lab.honeyctl("deploy").exits(2).says("flake.nix: is not tracked by git");
        lab.write("secrets.nix", "{ word = \"swordfish\"; }");
        lab.write("modules/motd.nix", "{ environment.etc.motd.text = \"shared\"; }");
        lab.append("hosts/lab2/host.toml", "imports = [\"modules/motd.nix\"]\n");
        lab.sh("git add . && honeyctl deploy && test -s flake.lock").exits(0);
        assert_eq!(lab.on("lab2", "cat /etc/motd"), "shared");
        lab.try_on("lab2", "grep -rl swordfish /nix/store /var/lib/honeyctl").exits(1);
        assert_eq!(built_by_hand(lab, "lab2"), lab.system("lab2"));
        lab.append("hosts/lab1/host.toml", "tags = [\"web\"]\n");
        lab.honeyctl("plan --exit-code").exits(0);

        lab.nix("lab1", "environment.etc.motd.text = builtins.readFile /etc/hostname;");
        lab.honeyctl("check").exits(0).says("hosts/lab1/nixos/local.nix: is not tracked by git");
        lab.sh("git add . && honeyctl deploy lab1").exits(1).says("pure evaluation mode");
        lab.honeyctl("deploy lab1 -- --impure").exits(0);
        assert_eq!(lab.on("lab1", "cat /etc/motd"), "lab1");

        lab.nix("lab1", "environment.etc.motd.text = missing;");
        lab.honeyctl("deploy lab1").exits(1).says("at hosts/lab1/nixos/local.nix:3");
        lab.append("hosts/lab2/host.toml", "flake_attribute = \"other\"\n");
        lab.honeyctl("deploy lab2").exits(1).says("no nixosConfigurations.other, only: lab1 lab2");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_channel_update_is_undone_with_a_failed_deploy() {
    lab(1, |lab| {
        let channel = || lab.on("lab1", "cat /nix/var/nix/profiles/per-user/root/channels/nixos/.version");
        let (system, version) = (lab.system("lab1"), channel());
        lab.sh("$LAB/channel lab1 99.05").exits(0);

        without_sites(lab);
        lab.nix("lab1", "unknown = 1;");
        lab.honeyctl("rebuild --upgrade").exits(1);
        assert_eq!(channel(), version);
        lab.nix("lab1", "");
        lab.append("hosts/lab1/host.toml", FAILING_CHECK);
        lab.honeyctl("rebuild --upgrade").exits(3);
        assert_eq!((lab.system("lab1"), channel()), (system, version));

        without_sites(lab);
        lab.honeyctl("rebuild --upgrade").exits(0);
        assert!(channel() == "99.05" && lab.system("lab1").ends_with("99.05"));
        lab.honeyctl("plan --exit-code").exits(0);
    });
}
