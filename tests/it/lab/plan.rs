//! Seeing what a deploy would do, and being asked before it does.

use super::harness::lab;
use super::terminal::Terminal;
use super::world::{snapshot, without_sites};

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_plan_shows_every_change_but_no_secret_and_makes_none() {
    let service = |word| {
        format!("systemd.services.talk = {{ wantedBy = [ \"multi-user.target\" ]; script = \"sleep {word}\"; }};")
    };
    lab(1, |lab| {
        let more = "output = \".\"\n[[sync]]\nfrom = \"scripts\"\nto = \"/srv/talk\"\n[[secret]]\nname = \"token\"\n";
        lab.append("hosts/lab1/host.toml", more);
        lab.commit_site("index.html", "hello");
        lab.write("hosts/lab1/scripts/say.py", "print('old')\n");
        lab.write("secrets.nix", "{ token = \"swordfish-1\"; }");
        lab.write("hosts/lab1/nixos/secrets.nix", "{ environment.etc.word.text = \"swordfish-1\"; }");
        lab.nix("lab1", &service("1d"));
        lab.honeyctl("plan").exits(0).says("first deploy");
        lab.on("lab1", "test ! -e /var/lib/honeyctl");
        lab.honeyctl("deploy").exits(0);
        lab.honeyctl("plan --exit-code").exits(0).says("system     unchanged");

        lab.nix(
            "lab1",
            &(service("2d") + "\nenvironment.systemPackages = [ (pkgs.writeShellScriptBin \"cowsay-3.8\" \"\") ];"),
        );
        lab.write("hosts/lab1/scripts/say.py", "print('new')\n");
        lab.sh("sed -i s/fish-1/fish-2/ secrets.nix hosts/lab1/nixos/secrets.nix").exits(0);
        lab.write("hosts/lab1/redirects.csv", "/old/,/new/\n/gone/,/\n");
        lab.commit_site("more.html", "more");
        let state =
            || (snapshot(lab, "/etc/nixos /srv /var/lib/honeyctl"), lab.system("lab1"), lab.activations("lab1"));
        let (before, builds) = (state(), lab.builds("lab1"));

        let mut out = lab.honeyctl("plan --exit-code").exits(5).never_says("swordfish");
        for text in ["-print('old')", "+print('new')", "sleep 2d", "secrets    token", "secrets.nix differs"] {
            out = out.says(text);
        }
        out.says("example.org: +1 -1").says("/gone/").says("/first.html").says("Edit the site");
        assert_eq!(lab.builds("lab1"), builds);
        let out = lab.honeyctl("plan --build").exits(0).never_says("swordfish");
        out.says("cowsay: ∅ → 3.8").says("the following units: talk.service");
        assert_eq!(state(), before);
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_deploy_waits_for_a_yes_and_a_change_by_hand_is_drift() {
    lab(1, |lab| {
        let answer = |word| {
            let terminal = Terminal::start(lab, "honeyctl deploy --ask");
            terminal.shows("[y/N]").shows("+environment.etc.motd.text = \"new\"");
            assert_eq!(lab.on("lab1", "cat /etc/motd"), "old");
            terminal.enter(word);
            terminal
        };
        without_sites(lab);
        lab.nix("lab1", "environment.etc.motd.text = \"old\";");
        lab.honeyctl("deploy").exits(0);
        lab.nix("lab1", "environment.etc.motd.text = \"new\";");
        lab.honeyctl("deploy --ask").exits(2).says("needs a terminal");
        answer("n").shows("[exit 1]");
        answer("y").shows("[exit 0]");
        assert_eq!(lab.on("lab1", "cat /etc/motd"), "new");

        lab.on("lab1", "/nix/var/nix/profiles/system-1-link/bin/switch-to-configuration test");
        lab.honeyctl("plan --exit-code").exits(5).says("switched by hand");
        lab.on("lab1", "/nix/var/nix/profiles/system/bin/switch-to-configuration test; echo '# Mine.' >>/etc/nixos/configuration.nix");
        lab.honeyctl("plan --exit-code").exits(5).says("edited by hand").says("-# Mine.");
        lab.on("lab1", "systemctl stop sshd");
        lab.honeyctl("plan --exit-code").exits(1);
    });
}
