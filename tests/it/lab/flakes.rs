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
        assert_eq!((lab.system("lab1"), channel()), (system.clone(), version.clone()));
        super::world::edit(lab, "hosts/lab1/host.toml", "\"false\"", "'nix-collect-garbage -d; false'\nuser = 'root'");
        lab.honeyctl("rebuild --upgrade").exits(3).says("status 1");
        assert_eq!((lab.system("lab1"), channel()), (system, version));

        without_sites(lab);
        lab.honeyctl("rebuild --upgrade").exits(0);
        assert!(channel() == "99.05" && lab.system("lab1").ends_with("99.05"));
        lab.honeyctl("plan --exit-code").exits(0);
    });
}

pub const OWN: &str = "~/own";

/// A repository with no file of honeyctl's. Its flake lies in machines/, has its outputs in another file, reads a file
/// from above, and puts its own commit in /etc/motd.
pub fn own_flake(lab: &Lab) {
    let outputs = r#"{ self, nixpkgs }: let
      system = more: nixpkgs.lib.nixosSystem { modules = [ ./configuration.nix ./extra.nix more {
        environment.etc.motd.text = "${builtins.readFile ../motd} ${self.rev or self.dirtyRev} ${toString self.lastModified}";
      } ]; };
    in {
      nixosConfigurations = { lab1 = system { }; other = system { networking.hostName = nixpkgs.lib.mkForce "other"; }; };
      hive.nodes.box = system { environment.etc.node.text = "box"; };
    }"#;
    let flake = r#"{ inputs.nixpkgs.url = "path:/lab/nixpkgs"; outputs = inputs: import ./outputs.nix inputs; }"#;
    let lock = "mkdir /tmp/lock; cd /tmp/lock; cat >flake.nix; nix --extra-experimental-features \"nix-command flakes\" flake lock >&2; cat flake.lock";
    lab.sh(&format!(
        "set -e; git init -q {OWN}; cd {OWN}; echo one >motd; echo '{{ draft' >draft.nix; mkdir machines; cd machines
         ssh lab1 tar -cC /etc/nixos . | tar -x --no-same-owner; echo '{outputs}' >outputs.nix; echo '{flake}' >flake.nix; echo '{{ }}' >extra.nix
         $LAB/console lab1 sh -c '{lock}' <flake.nix >flake.lock; ln -s /etc/hosts link; git add ..; git commit -qm Start"
    ))
    .exits(0);
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_fleet_takes_a_flake_where_it_lies_with_its_commit_and_leaves_no_readable_copy() {
    lab(1, |lab| {
        own_flake(lab);
        let run = |command: &str| lab.sh(&format!("cd {OWN}/machines; {command}"));
        let rules = "{ \"a.age\".publicKeys = [ \"ssh-ed25519 A\" ]; }";
        let host = "ssh = \"lab1\"\nflake_attribute = \"hive.nodes.box\"\n[[secret]]\nname = \"word\"";
        run(&format!(
            "mkdir -p hosts/lab1; echo '{host}' >hosts/lab1/host.toml; echo '{rules}' >secrets.nix; echo swordfish >notes
             printf 'format = 1\n[defaults]\nwatch = 0\n' >honeyctl.toml; echo private.nix >.gitignore; git add .; git commit -qm Fleet"
        ))
        .exits(0);
        run("honeyctl deploy --replace config").exits(2).says("sidecar = \"private.nix\"");
        run("sed -i '1a sidecar = \"private.nix\"' honeyctl.toml; echo '{ word = \"plain-word\"; }' >private.nix; honeyctl deploy --replace config").exits(0);
        let head = || run("git rev-parse HEAD").stdout.trim().to_owned();
        assert!(
            lab.on("lab1", "cat /etc/node /var/lib/honeyctl/secrets/word /etc/motd")
                .starts_with(&format!("boxplain-wordone\n {}-dirty", head()))
        );
        lab.try_on("lab1", "runuser -u ops -- grep -rls swordfish /nix/store /etc/nixos/ /var/lib/honeyctl | grep .")
            .exits(1);

        run("git add .; git commit -qm Name; honeyctl deploy").exits(0).says("another commit");
        assert!(lab.on("lab1", "cat /etc/motd").contains(&format!("{} ", head())));
        run("honeyctl plan --exit-code").exits(0);
        assert_eq!(
            lab.on("lab1", "cd /tmp; nixos-rebuild build --flake /etc/nixos#hive.nodes.box >&2; readlink result"),
            lab.system("lab1")
        );
        assert_eq!(lab.on("lab1", "readlink /etc/nixos/honeyctl/fleet/machines/link"), "/etc/hosts");
        run("echo '{ imports = [ ../draft.nix ]; }' >extra.nix; honeyctl check").exits(2).says("draft.nix:1");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn with_the_generated_module_every_tool_builds_the_same_system() {
    lab(1, |lab| {
        own_flake(lab);
        lab.commit_site("index.html", "hello");
        super::world::describe(lab, "", "output = '.'", "");
        let run = |command: &str| lab.sh(&format!("cd {OWN}/machines; {command}"));
        let upgrade = "system.autoUpgrade = { enable = true; flake = \"/srv/config\"; };";
        let option = "{ lib, ... }: { options.system.autoUpgrade = lib.mkOption { type = lib.types.unspecified; }; }";
        let extra = |imports: &str| {
            format!(
                "echo '{{ imports = [ ({option}) {imports} ]; {upgrade} }}' >extra.nix; git add .; git commit -qm ."
            )
        };
        run(&format!(
            "mkdir -p hosts/lab1; cp $FLEET/honeyctl.toml .; cp $FLEET/hosts/lab1/host.toml hosts/lab1; {}",
            extra("")
        ))
        .exits(0);
        run("honeyctl deploy --replace config").exits(1).says("honeyctl generate module");
        run(&format!("honeyctl generate module >module.nix; {}; honeyctl deploy --replace config", extra("")))
            .exits(1)
            .says("does not import it");
        assert_eq!(lab.activations("lab1"), 0);

        run(&format!("{}; honeyctl deploy --replace config", extra("./module.nix"))).exits(0);
        let deployed = lab.system("lab1");
        assert_eq!(built_by_hand(lab, "lab1"), deployed);
        run("tar -C .. -c . | $LAB/console lab1 sh -c 'mkdir /srv/config; tar -xC /srv/config; nixos-rebuild switch --flake /srv/config/machines'").exits(0);
        assert_eq!((lab.system("lab1"), lab.get("lab1", "/").2), (deployed, "hello".into()));
        run("echo \"aliases = ['www.example.org']\" >>hosts/lab1/host.toml; honeyctl deploy")
            .exits(2)
            .says("module.nix:1: this module is stale");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_host_stays_in_its_specialisation_and_an_empty_system_is_refused() {
    lab(1, |lab| {
        without_sites(lab);
        let describe = |version: &str| {
            lab.nix("lab1", &format!("environment.etc.motd.text = \"base {version}\"; specialisation.quiet.configuration.environment.etc.motd.text = lib.mkForce \"quiet {version}\";"))
        };
        let motd = || lab.on("lab1", "cat /etc/motd /nix/var/nix/profiles/system/etc/motd");
        describe("1");
        lab.honeyctl("rebuild --specialisation quiet").exits(0);
        lab.honeyctl("deploy").exits(0).says("unchanged");
        describe("2");
        lab.honeyctl("deploy").exits(0);
        assert_eq!(motd(), "quiet 2base 2");
        lab.honeyctl("rollback").exits(0);
        assert_eq!(motd(), "quiet 1base 1");
        lab.nix("lab1", "environment.etc.motd.text = \"plain\";");
        lab.honeyctl("deploy").exits(1).says("no specialisation quiet");
        lab.sh("honeyctl rebuild --specialisation ''").exits(0);
        assert_eq!(motd(), "plainplain");

        lab.sh("rm -r hosts/lab1/nixos; honeyctl deploy").exits(1).says("no users and no sshd");
    });
}
