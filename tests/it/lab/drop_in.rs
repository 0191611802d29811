//! A host and a system that flags name, with no fleet.

use super::flakes::{OWN, own_flake};
use super::harness::{Lab, lab, lab_with};
use super::world::{json, snapshot};

const REBUILD: &str = "honeyctl rebuild --target-host ops@lab1";

/// What the host's own Nix makes of a whole copy of the repository.
fn by_nix_itself(lab: &Lab, flake: &str) -> String {
    lab.sh(&format!("tar -C {OWN} -c . | $LAB/console lab1 sh -c 'rm -rf /tmp/own; mkdir /tmp/own; tar -xC /tmp/own'"))
        .exits(0);
    let nix = "nix --extra-experimental-features 'nix-command flakes' eval --raw";
    lab.on("lab1", &format!("{nix} /tmp/own/{flake}.config.system.build.toplevel"))
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn with_no_nix_here_a_clean_or_dirty_flake_gives_the_very_system_that_nix_does() {
    lab(1, |lab| {
        own_flake(lab);
        let run = |command: &str| lab.sh(&format!("cd {OWN}/machines; {command}"));
        let (first, etc) = (lab.system("lab1"), snapshot(lab, "/etc/nixos"));
        run(&format!("{REBUILD} --flake . --sudo switch")).exits(0);
        let builds = lab.builds("lab1");
        run(&format!("{REBUILD} --flake .")).exits(0).says("unchanged");
        run("honeyctl plan --flake . --target-host lab1 --exit-code").exits(0);
        assert_eq!(lab.builds("lab1"), builds);
        assert_eq!(lab.system("lab1"), by_nix_itself(lab, "machines#nixosConfigurations.lab1"));

        run(&format!("echo edited >../motd; touch untracked; {REBUILD} --flake .#hive.nodes.box")).exits(0);
        assert_eq!(lab.system("lab1"), by_nix_itself(lab, "machines#hive.nodes.box"));
        assert!(lab.on("lab1", "cat /etc/motd").contains("-dirty"));
        assert_eq!(run("git status --porcelain --ignored").stdout, " M motd\n?? machines/untracked\n");

        run(&format!("{REBUILD} --flake .#other"))
            .exits(1)
            .says("networking.hostName = \"other\"")
            .says("--replace hostname");
        lab.on("lab1", "nixos-rebuild switch");
        run("honeyctl status --target-host lab1").exits(0).says("switched by hand");
        run(&format!("{REBUILD} --flake .#other --replace hostname")).exits(0).says("switched by hand");
        assert_eq!(json(&run("honeyctl history --target-host lab1 --json"))["hosts"][0]["history"][0]["id"], 4);
        run("honeyctl logs --target-host lab1 --id 3").exits(0).says("networking.hostName");
        run("honeyctl rollback --target-host lab1").exits(0);
        assert_eq!((lab.system("lab1"), snapshot(lab, "/etc/nixos")), (first, etc));

        // A fleet can still take the host over, and then speaks up for its sites.
        lab.honeyctl("deploy").exits(0);
        run(&format!("{REBUILD} --flake .")).exits(1).says("a fleet has put sites on this host");
        lab.honeyctl("rebuild --flake .").exits(2).says("give --target-host");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn with_no_nix_here_what_nixs_flags_name_goes_to_the_host() {
    lab(1, |lab| {
        own_flake(lab);
        let run = |command: &str| lab.sh(&format!("cd {OWN}/machines; {command}"));
        let etc = snapshot(lab, "/etc/nixos");
        let gives = |flags: &str, text: &str| {
            run(&format!("{REBUILD} {flags}")).exits(0);
            assert_eq!(lab.on("lab1", "cat /etc/motd"), text, "{flags}");
            assert_eq!(snapshot(lab, "/etc/nixos"), etc);
        };
        // Untracked, ignored, behind an absolute link, and outside the repository.
        run(r#"set -e; mkdir ~/words ~/far; printf far >~/far/text; ln -s ~/far linked; printf near >~/words/text
            echo ignored.nix >.gitignore; printf above >~/above; printf private >~/private
            echo '{ environment.etc.motd.text = toString (map builtins.readFile [ ./linked/text ../../above <words/text> ]); }' >ignored.nix
            echo '{ imports = [ ./configuration.nix ./ignored.nix ]; }' >new.nix
            echo 'import <nixpkgs/nixos> { configuration = ./new.nix; }' >all.nix"#)
        .exits(0);
        gives("-I nixos-config=new.nix -I words=$HOME/words", "far above near");
        run("printf other >~/words/text").exits(0);
        gives("--file all.nix -- -Iwords=../../words", "far above other");
        run(&format!("{REBUILD} -I nixos-config=$PWD/typo.nix")).exits(1).says("typo.nix, which is not on lab1");
        run(&format!("{REBUILD} -I nixos-config=typo.nix")).exits(2).says("typo.nix, which cannot be read");

        let home = r#"{ imports = [ /etc/nixos/configuration.nix ]; environment.etc.motd.text = toString (builtins.attrNames (builtins.readDir (dirOf ./above))); }"#;
        run(&format!("echo '{home}' >~/home.nix")).exits(0);
        gives("-I nixos-config=$HOME/home.nix", "above home.nix");

        let newer = "echo two >../motd; cp -r /lab/nixpkgs ~/newer; echo 99.05 >~/newer/.version";
        run(&format!("{newer}; {REBUILD} --flake . --override-input nixpkgs ../../newer")).exits(0);
        assert!(lab.system("lab1").ends_with("99.05"));
        run(&format!("{REBUILD} --flake . --override-input nixpkgs file://$HOME/above")).exits(2).says("install Nix");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn with_nix_here_the_host_evaluates_nothing_wherever_the_system_is_built() {
    lab_with(&["--hosts", "2", "--nix"], |lab| {
        own_flake(lab);
        let run = |command: &str| lab.sh(&format!("cd {OWN}/machines; {command}"));
        let nix = "nix --extra-experimental-features 'nix-command flakes' eval --raw";
        let wanted = |flake: &str| {
            run(&format!("{nix} {flake}#nixosConfigurations.lab1.config.system.build.toplevel")).exits(0).stdout
        };
        let builds = || (lab.builds("lab1"), lab.builds("lab2"));
        let before = builds();
        run(&format!("{REBUILD} --flake \"git+file://$HOME/own?dir=machines#lab1\" --show-trace")).exits(0);
        assert_eq!(lab.system("lab1"), wanted("."));

        run(&format!("echo two >../motd; {REBUILD} --flake . --build-host lab2"))
            .exits(0)
            .says("building the system on lab2");
        assert_eq!(lab.system("lab1"), wanted("."));
        lab.on("lab2", &format!("test -e {}", lab.system("lab1")));

        run(&format!("cp -r /lab/nixpkgs ~/newer; echo 99.05 >~/newer/.version; {REBUILD} --flake . --override-input nixpkgs path:$HOME/newer")).exits(0);
        assert!(lab.system("lab1").ends_with("99.05"));
        assert_eq!(run("git status --porcelain").stdout, " M motd\n");

        let file = "{ box = import <nixpkgs/nixos> { configuration = { imports = [ ./configuration.nix ]; environment.etc.motd.text = \"file\"; }; }; }";
        run(&format!("echo '{file}' >all.nix; {REBUILD} --file all.nix --attr box")).exits(0);
        assert_eq!((lab.on("lab1", "cat /etc/motd"), builds()), ("file".into(), before));
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn on_nixos_with_no_fleet_it_guards_the_machine_that_it_runs_on() {
    lab(1, |lab| {
        lab.sh("$LAB/console lab1 install -m 755 /dev/stdin /tmp/honeyctl <$(command -v honeyctl)").exits(0);
        let rebuild = |nix: &str, command: &str| {
            lab.on("lab1", &format!("echo '{{ {nix} }}' >/etc/nixos/local.nix"));
            lab.sh(&format!("ssh lab1 \"HONEYCTL_SUDO_PASSWORD='$HONEYCTL_SUDO_PASSWORD' /tmp/honeyctl {command}\""))
        };
        rebuild("environment.etc.motd.text = \"mine\";", "rebuild").exits(0);
        let good = lab.system("lab1");
        rebuild("security.sudo.enable = false;", "rebuild").exits(3).says("would lock you out");
        assert_eq!((lab.system("lab1"), lab.on("lab1", "cat /etc/motd")), (good, "mine".into()));
        rebuild("", "rollback").exits(0);
        lab.try_on("lab1", "test -e /etc/motd").exits(1);
    });
}
