//! SSH and sudo as people have them.

use super::harness::{Lab, lab};
use super::terminal::Terminal;
use super::world::describe;

fn reach(lab: &Lab, ssh: &str) {
    describe(lab, &format!("ssh = '{ssh}'"), "redirects = 'redirects.csv'", "");
}

/// A redirect of its own proves that a deploy by this route reached the host.
#[track_caller]
fn deploys(lab: &Lab, name: &str, command: &str) {
    lab.append("hosts/lab1/redirects.csv", &format!("/{name},/new/\n"));
    lab.sh(command).exits(0);
    assert_eq!(lab.get("lab1", &format!("/{name}")).0, 301);
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn aliases_ports_jumps_ipv6_and_fish_all_work() {
    lab(2, |lab| {
        lab.sh("rm -r hosts/lab2").exits(0);
        lab.nix(
            "lab1",
            "services.openssh.ports = [ 22 2222 ]; programs.fish.enable = true; users.users.ops.shell = pkgs.fish;",
        );
        deploys(lab, "first", "honeyctl deploy");
        lab.sh("ssh lab1 'status fish-path'").exits(0).says("fish");
        let aliases = "Host cupboard\n HostName lab1\n User ops\n Port 2222\n HostKeyAlias lab1\n RequestTTY force\n RemoteCommand top\n\
                       Host behind\n HostName lab1\n User ops\n ProxyJump lab2\n";
        lab.sh(&format!("echo '{aliases}' >>~/.ssh/config")).exits(0);
        let routes = ["cupboard", "ssh://ops@lab1:2222", "ops@fd77::1", "ops@[fd77::1]", "behind"];
        for (n, ssh) in routes.into_iter().enumerate() {
            reach(lab, ssh);
            deploys(lab, &format!("route{n}"), "honeyctl deploy");
        }
        assert!(lab.on("lab1", "journalctl -o cat").contains("from 10.77.0.2 "));
        for ssh in ["ops@fd77::1", "ssh://ops@lab1:2222"] {
            reach(lab, ssh);
            lab.commit_site("by.txt", ssh);
            lab.sh("honeyctl hook install && git -C $SITE push").exits(0);
            assert_eq!(lab.get("lab1", "/by.txt").2, ssh);
        }
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn root_and_both_kinds_of_sudo_work_and_the_password_stays_out_of_sight() {
    lab(1, |lab| {
        lab.sh("env -u HONEYCTL_SUDO_PASSWORD honeyctl deploy").exits(1).says("HONEYCTL_SUDO_PASSWORD");
        lab.sh("HONEYCTL_SUDO_PASSWORD=wrong honeyctl deploy").exits(1).says("sudo refused the password");
        assert_eq!(
            lab.on(
                "lab1",
                "journalctl -o cat | grep -c 'authentication failure'; ls /var/lib | grep -c honeyctl || true"
            ),
            "1\n0"
        );

        let root =
            "services.openssh.settings.PermitRootLogin = lib.mkForce \"yes\"; security.sudo.wheelNeedsPassword = false;
            users.users.root.openssh.authorizedKeys.keys = config.users.users.ops.openssh.authorizedKeys.keys;";
        lab.nix("lab1", root);
        let password = std::env::var("HONEYCTL_SUDO_PASSWORD").unwrap();
        lab.honeyctl("deploy -v").exits(0).never_says(&password);
        let traces = lab.on("lab1", "journalctl -o verbose; cat /var/lib/honeyctl/history/*/{log,entry}");
        assert!(traces.contains("COMMAND=") && !traces.contains(&password));

        deploys(lab, "passwordless", "env -u HONEYCTL_SUDO_PASSWORD honeyctl deploy");
        reach(lab, "root@lab1");
        lab.commit_site("who.html", "---\n---\nbuilt");
        deploys(lab, "root", "env -u HONEYCTL_SUDO_PASSWORD honeyctl deploy");
        assert_eq!(lab.on("lab1", "stat -c %U /srv/honeyctl/example.org/current/public/who*"), "honeyctl");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn the_users_host_key_policy_stands() {
    lab(1, |lab| {
        lab.sh("mv ~/.ssh/known_hosts ~/known; : >~/.ssh/known_hosts; printf 'Host *\n StrictHostKeyChecking yes\n' >>~/.ssh/config").exits(0);
        lab.honeyctl("plan").exits(1).says("Host key verification failed");
        lab.sh("sed -i 's/Checking yes/Checking ask/' ~/.ssh/config").exits(0);
        lab.honeyctl("plan").exits(1).says("Host key verification failed");
        lab.sh("test ! -s ~/.ssh/known_hosts").exits(0);
        Terminal::start(lab, "honeyctl plan").shows("continue connecting").enter("yes").shows("[exit 0]");
        lab.sh("test -s ~/.ssh/known_hosts").exits(0);
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_passphrase_and_sudos_password_are_each_asked_once_and_an_agent_needs_neither() {
    lab(1, |lab| {
        lab.sh("cp ~/.ssh/id_ed25519 ~/plain; ssh-keygen -q -p -N 'open sesame' -f ~/.ssh/id_ed25519").exits(0);
        let terminal = Terminal::start(lab, "env -u HONEYCTL_SUDO_PASSWORD honeyctl deploy");
        terminal.shows("passphrase").enter("open sesame").shows("sudo password on lab1");
        assert_eq!(lab.try_on("lab1", "test -e /var/lib/honeyctl").code, 1);
        let password = std::env::var("HONEYCTL_SUDO_PASSWORD").unwrap();
        let screen = terminal.enter(&password).shows("[exit 0]").screen();
        assert_eq!((screen.matches("passphrase").count(), screen.matches("sudo password").count()), (1, 1), "{screen}");
        let place = |text| screen.find(text).unwrap();
        assert!(place("lab1: publishing") < place("| example.org: jekyll build"), "{screen}");
        assert!(
            screen.contains("logging in afresh") && !screen.contains("sesame") && !screen.contains(&password),
            "{screen}"
        );

        lab.honeyctl("plan").exits(1).says("Permission denied");
        deploys(lab, "agent", "ssh-agent sh -c 'ssh-add ~/plain && honeyctl deploy'");
    });
}
