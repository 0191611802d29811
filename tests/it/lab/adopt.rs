//! Taking over a running machine with the configuration that it has.

use super::harness::{Lab, lab};
use super::world::{built_by_hand, snapshot, start_empty};

fn write_on_host(lab: &Lab, path: &str, text: &str) {
    lab.on("lab1", &format!("mkdir -p $(dirname {path}); cat >{path} <<'END'\n{text}\nEND"));
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn two_commands_take_over_a_machine_and_a_rollback_gives_it_back() {
    lab(1, |lab| {
        start_empty(lab);
        write_on_host(lab, "/etc/nixos/local.nix", "{ imports = [ ./more ./secrets.nix ]; }");
        write_on_host(lab, "/etc/nixos/more/default.nix", "{ environment.etc.note.source = ./note; }");
        write_on_host(lab, "/etc/nixos/more/note", "for root");
        write_on_host(lab, "/etc/nixos/secrets.nix", "{ environment.etc.word.text = \"swordfish\"; }");
        lab.on(
            "lab1",
            "cd /etc/nixos; chmod 600 more/note; nixos-rebuild build; nixos-rebuild switch; touch /run/then",
        );
        let (system, files) = (lab.system("lab1"), snapshot(lab, "/etc/nixos"));

        lab.honeyctl("adopt box lab1").exits(0).says("look before you commit them: more/note");
        assert_eq!(lab.on("lab1", "test ! -e /var/lib/honeyctl; find /etc /nix/var /srv /home -cnewer /run/then"), "");
        lab.sh("test -s hosts/box/identity && ! test -e hosts/box/nixos/result").exits(0);
        lab.honeyctl("adopt box lab1").exits(2).says("is there already");

        lab.honeyctl("deploy").exits(0).never_says("swordfish");
        assert_ne!(lab.system("lab1"), system);
        assert_eq!(lab.on("lab1", "cat /etc/note /etc/word"), "for root\nswordfish");
        assert_eq!(built_by_hand(lab, "lab1"), lab.system("lab1"));
        lab.sh("git init -q && git add . && git ls-files").exits(0).says("more/note").never_says("/secrets.nix");
        lab.honeyctl("plan --exit-code").exits(0);
        lab.honeyctl("adopt again lab1").exits(1).says("manages this machine already, as box");

        lab.honeyctl("rollback --to 0").exits(0);
        assert_eq!((lab.system("lab1"), lab.profile("lab1")), (system.clone(), system));
        assert_eq!(snapshot(lab, "/etc/nixos"), files);

        lab.on("lab1", "echo '# A later thought.' >>/etc/nixos/local.nix");
        lab.honeyctl("deploy").exits(1).says("has changed since it was adopted");
        lab.sh("echo 'tags = [\"kept\"]' >>hosts/box/host.toml; rm -r hosts/box/nixos").exits(0);
        write_on_host(lab, "/etc/nixos/draft.nix", "{ unfinished = ; }");
        lab.honeyctl("adopt box lab1").exits(0).says("hosts/box/nixos/draft.nix:1:");
        lab.sh("rm hosts/box/nixos/draft.nix && honeyctl plan @kept").exits(0);
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_repository_that_etc_nixos_links_to_is_never_written_in() {
    lab(1, |lab| {
        start_empty(lab);
        write_on_host(lab, "/etc/nixos/local.nix", "{ environment.etc.where.text = toString ./key; }");
        lab.on(
            "lab1",
            "echo private >/etc/nixos/key; mv /etc/nixos /home/ops/nixos; ln -s /home/ops/nixos /etc/nixos
            nixos-rebuild switch; git init -q /home/ops/nixos; chown -R ops: /home/ops/nixos; chmod 700 /home/ops",
        );
        let repository = snapshot(lab, "/home/ops/nixos");

        lab.honeyctl("adopt box lab1").exits(0);
        lab.sh("test ! -e hosts/box/nixos/.git").exits(0);
        lab.honeyctl("deploy").exits(0);
        assert_eq!(snapshot(lab, "/home/ops/nixos"), repository);
        assert_eq!(lab.on("lab1", "cat $(</etc/where)"), "private", "a path that the system names must last");
        lab.try_on("lab1", "runuser -u nobody -- cat /etc/nixos/key $(</etc/where)").exits(1).never_says("private");

        lab.write("hosts/box/nixos/local.nix", "{ environment.etc.where.text = \"nowhere\"; }");
        lab.honeyctl("deploy").exits(0);
        assert_eq!(built_by_hand(lab, "lab1"), lab.system("lab1"));

        lab.honeyctl("rollback --to 0").exits(0);
        assert_eq!(lab.on("lab1", "readlink /etc/nixos"), "/home/ops/nixos");
        assert_eq!(snapshot(lab, "/home/ops/nixos"), repository);
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_linked_file_brings_what_it_imports_and_no_more() {
    lab(1, |lab| {
        start_empty(lab);
        lab.on("lab1", "mkdir -p /home/ops/dots/box; mv /etc/nixos/* /home/ops/dots/box");
        lab.honeyctl("adopt box lab1").exits(1).says("has no configuration.nix or flake.nix");
        lab.on("lab1", "touch /etc/nixos/system.nix");
        lab.honeyctl("adopt box lab1").exits(1).says("built from a system.nix");
        lab.sh("test -z \"$(ls -A)\"").exits(0);

        write_on_host(lab, "/home/ops/dots/box/local.nix", "{ imports = [ ../common ]; }");
        write_on_host(lab, "/home/ops/dots/common/default.nix", "{ environment.etc.motd.source = ../motd; }");
        write_on_host(lab, "/home/ops/dots/motd", "shared");
        write_on_host(lab, "/home/ops/dots/diary", "none of ours");
        write_on_host(lab, "/etc/nixos/hardware-configuration.nix", "throw \"left over from the installer\"");
        lab.on(
            "lab1",
            "rm /etc/nixos/system.nix; ln -s /home/ops/dots/box/configuration.nix /etc/nixos; nixos-rebuild switch",
        );
        let repository = snapshot(lab, "/home/ops/dots");

        lab.honeyctl("adopt box lab1").exits(0).says("6 files from /home/ops/dots");
        lab.honeyctl("deploy").exits(0);
        assert_eq!(lab.on("lab1", "cat /etc/motd"), "shared");
        assert_eq!(snapshot(lab, "/home/ops/dots"), repository);
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_virtual_host_is_handed_over_with_its_bare_repository() {
    let nginx = |blog: &str| {
        format!(
            r#"{{ pkgs, ... }}: {{
              environment.systemPackages = [ pkgs.git ];
              networking.firewall.allowedTCPPorts = [ 80 ];
              services.nginx.enable = true;
              services.nginx.virtualHosts."other.example.org".locations."/".return = "200 other";
              services.nginx.virtualHosts."example.org" = {{ locations."/api".return = "200 api"; {blog} }};
            }}"#
        )
    };
    lab(1, |lab| {
        start_empty(lab);
        write_on_host(lab, "/var/www/blog/index.html", "the old blog");
        write_on_host(lab, "/etc/nixos/local.nix", &nginx("root = \"/var/www/blog\";"));
        lab.on("lab1", "nixos-rebuild switch");
        lab.sh("ssh lab1 git init -q --bare blog.git && git -C $SITE push -q lab1:blog.git main &&
            ssh lab1 'echo true >blog.git/hooks/post-receive'")
            .exits(0);

        lab.honeyctl("adopt box lab1").exits(0).says("nginx goes on serving example.org, other.example.org");
        let site =
            format!("[[site]]\ndomain = \"example.org\"\nsource = {:?}\ntls = \"none\"\noutput = \".\"\n", lab.site);
        lab.append("hosts/box/host.toml", &(site + "repo = \"/home/ops/blog.git\"\nuser = \"ops\"\n"));
        lab.commit_site("index.html", "the new blog");
        lab.honeyctl("deploy").exits(1).says("to hand example.org to honeyctl, remove root");
        lab.write("hosts/box/nixos/local.nix", &nginx("locations.\"/\".root = \"/var/www/blog\";"));
        lab.honeyctl("deploy").exits(1).says("to hand example.org to honeyctl, remove root");
        assert_eq!(lab.get("lab1", "/").2.trim(), "the old blog");

        lab.write("hosts/box/nixos/local.nix", &nginx(""));
        lab.honeyctl("deploy").exits(0);
        assert_eq!((&*lab.get("lab1", "/").2, &*lab.get("lab1", "/api").2), ("the new blog", "api"));
        lab.sh("curl -s -HHost:other.example.org lab1").says("other");
        assert_eq!(lab.on("lab1", "cat /home/ops/blog.git/hooks/post-receive.before-*"), "true");

        lab.commit_site("index.html", "pushed as ever");
        lab.sh("git -C $SITE push lab1:blog.git main").exits(0);
        assert_eq!(lab.get("lab1", "/").2, "pushed as ever");
    });
}

/// The starting configurations of tests/configurations/, judged by the real NixOS modules.
mod nixpkgs {
    use super::super::harness::lab_with;

    const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/configurations");

    /// Adopts `name` from a host and adds a site. `rendered` is where its top is within the render.
    fn keeps_its_settings(name: &str, rendered: &str, flags: &str) {
        lab_with(&["--nix"], |lab| {
            super::start_empty(lab);
            lab.sh(&format!(
                "set -e; cp -r {FOLDER}/{name} ~/before; cd ~/before
                if [ -e secrets.example.nix ]; then mv secrets.example.nix secrets.nix; chmod 600 secrets.nix keys/*.key; fi
                tar -c . | $LAB/console lab1 sh -c 'rm -r /etc/nixos/*; tar --no-same-owner -C /etc/nixos -xp'"
            ))
            .exits(0);
            lab.honeyctl("adopt box lab1").exits(0);
            lab.sh("diff -r ~/before hosts/box/nixos").exits(0);

            let site = format!("[[site]]\ndomain = \"notes.example.org\"\nsource = {:?}\ntls = \"none\"\n", lab.site);
            lab.append("hosts/box/host.toml", &site);
            lab.sh("honeyctl render --out ~/after && ! grep -r notARealHash ~/after").exits(0);
            let out = lab.sh(&format!(
                "cp ~/before/secrets.nix ~/after/nixos/honeyctl/fleet/hosts/box/nixos 2>/dev/null
                nix-instantiate --eval --strict --json --read-write-mode -I nixpkgs=$NIXPKGS \
                  -I nixos-config=$HOME/after/nixos/configuration.nix {FOLDER}/compare.nix \
                  --argstr before ~/before --argstr after ~/after/{rendered} {flags}"
            ));
            let mut found: serde_json::Value =
                serde_json::from_str(&out.exits(0).never_says("warning:").stdout).unwrap();
            assert!(found["system"].take().as_str().unwrap().ends_with(".drv"));
            let expected = serde_json::json!({
                "changed": [], "users": ["honeyctl"], "virtualHosts": ["notes.example.org"], "warnings": [], "system": null
            });
            assert_eq!(found, expected);
        });
    }

    #[test]
    #[ignore = "needs the lab and NIXPKGS: scripts/test"]
    fn one_long_file_with_a_desktop_keeps_its_settings() {
        keeps_its_settings("desktop", "nixos", "");
    }

    #[test]
    #[ignore = "needs the lab and NIXPKGS: scripts/test"]
    fn several_files_with_secrets_keep_their_settings() {
        keeps_its_settings("several", "nixos", "");
    }

    #[test]
    #[ignore = "needs the lab and NIXPKGS: scripts/test"]
    fn a_flake_keeps_its_settings() {
        keeps_its_settings("flake", "nixos/honeyctl/fleet/hosts/box/nixos", "--argstr attribute edge");
    }
}
