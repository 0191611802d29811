//! SSH and sudo as people have them.

use super::harness::{Lab, lab};
use super::terminal::Terminal;
use super::world::{HOST, describe, edit, without_sites};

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

/// Changes the system, so that the deploy logs in afresh.
fn mark(lab: &Lab, version: &str, nix: &str) {
    lab.nix("lab1", &format!("environment.etc.version.text = \"{version}\";\n{nix}"));
}

#[track_caller]
fn assert_runs(lab: &Lab, version: &str) {
    assert_eq!(lab.on("lab1", "cat /etc/version"), version);
}

fn journal_lines(lab: &Lab, text: &str) -> usize {
    lab.on("lab1", "journalctl --sync; journalctl -o cat").lines().filter(|line| line.contains(text)).count()
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn sudo_rs_doas_and_a_forwarded_agent_each_lead_to_root() {
    lab(1, |lab| {
        without_sites(lab);
        let password = std::env::var("HONEYCTL_SUDO_PASSWORD").unwrap();
        let doas = "security.sudo.enable = false; security.doas.enable = true;";
        // Each deploy but the first also builds and switches through the tool of the one before.
        for (tool, nix) in [("sudo", "security.sudo-rs.enable = true;"), ("doas", doas)] {
            mark(lab, tool, nix);
            lab.honeyctl("deploy -v").exits(0).never_says(&password);
            assert_runs(lab, tool);
            lab.sh("ssh lab1 'sudo -V || doas -n true'").says(if tool == "sudo" { "sudo-rs" } else { "doas: Auth" });
            lab.sh("HONEYCTL_SUDO_PASSWORD=wrong honeyctl status").says(&format!("{tool} refused the password"));
        }
        lab.sh("HONEYCTL_NEW_SUDO_PASSWORD=$HONEYCTL_SUDO_PASSWORD HONEYCTL_SUDO_PASSWORD=old honeyctl plan").exits(0);
        mark(lab, "both", "security.doas.enable = true; security.sudo.extraConfig = \"ops ALL=(ALL) !ALL\";");
        lab.honeyctl("deploy").exits(0);
        assert_runs(lab, "both");
        assert!(lab.on("lab1", "cat /var/lib/honeyctl/history/3/entry").contains("login ops"));
        assert_eq!(journal_lines(lab, &password), 0);

        // sudo takes whoever has an agent with a key in it.
        lab.on("lab1", "cat >/etc/has-agent <<'END'\n#!/bin/sh\nexport $(/usr/bin/grep -z ^SSH_AUTH_SOCK= /proc/$PPID/environ) X=\nexec /usr/bin/ssh-add -l\nEND\nchmod 755 /etc/has-agent");
        let by_agent = "environment.etc.\"pam.d/sudo\".text = lib.mkBefore \"auth sufficient pam_exec.so quiet seteuid /etc/has-agent\";";
        mark(lab, "agent", by_agent);
        lab.honeyctl("deploy").exits(0);
        mark(lab, "forwarded", by_agent);
        let with_agent = "env -u HONEYCTL_SUDO_PASSWORD ssh-agent sh -c 'ssh-add -q && honeyctl deploy'";
        lab.sh(with_agent).exits(1).says("sudo wants a password");
        lab.sh(&format!("printf 'Host lab1\n ForwardAgent yes\n' >>~/.ssh/config; {with_agent}")).exits(0);
        assert_runs(lab, "forwarded");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn files_arrive_where_rsync_cannot_bring_them_and_checks_reach_a_link_local_address() {
    lab(1, |lab| {
        let tables = "[[sync]]\nfrom = 'files'\nto = '/srv/files'\n[[check]]\ntcp = 80";
        describe(lab, "build_on = 'lab1'", "redirects = 'redirects.csv'\noutput = '.'", tables);
        lab.commit_site("index.html", "hello");
        lab.write("hosts/lab1/files/a folder/it's", "#!/bin/sh\n");
        lab.sh("cd hosts/lab1/files; chmod 755 a*/*; ln -s 'a folder' link").exits(0);
        let arrives = |bytes: &str, command: &str| {
            lab.sh(&format!("head -c {bytes} /dev/urandom >hosts/lab1/files/data")).exits(0);
            let deployed = lab.sh(command).exits(0);
            let list = "sha256sum data a*/*; stat -c %a a*/*; readlink link";
            let sent = lab.sh(&format!("cd hosts/lab1/files; {list}")).stdout;
            assert_eq!(lab.on("lab1", &format!("cd /srv/files; {list}")), sent.trim());
            deployed
        };
        lab.on("lab1", "echo 'echo Welcome; printf Hello >&2' >/home/ops/.bashrc");
        lab.nix("lab1", "services.openssh.settings.MaxSessions = 1;");
        arrives("1K", "honeyctl deploy -v").says("through the root shell").says("uploading with tar");
        edit(lab, HOST, "build_on = 'lab1'", "");
        lab.on("lab1", "rm /home/ops/.bashrc");
        lab.nix("lab1", "");
        arrives("12M", "honeyctl deploy -v").says("through the root shell").never_says("reconnecting");
        arrives("1K", "honeyctl deploy -v").never_says("through the root shell");
        lab.sh("mkdir ~/bin; for tool in ssh git curl tar honeyctl; do ln -s $(command -v $tool) ~/bin; done").exits(0);
        arrives("1K", "PATH=~/bin honeyctl deploy -v").says("rsync cannot be run");

        lab.on("lab1", "ip address add fe80::77/64 dev eth0 nodad");
        lab.sh("ip address add fe80::fe/64 dev switch nodad").exits(0);
        lab.sh("printf 'Host fe80*\n HostKeyAlias lab1\n' >>~/.ssh/config").exits(0);
        edit(lab, HOST, "\"lab1\"", "\"ops@fe80::77%switch\"");
        deploys(lab, "near", "honeyctl deploy");
        assert!(lab.on("lab1", "cat /var/log/nginx/access.log").contains("fe80:"));
        lab.append(HOST, "\n[[check]]\nhttp = 'http://example.org/'\nbody = 'absent'\nretries = 0\n[[check]]\ntcp = 81\nretries = 0\n");
        let failed = lab.honeyctl("smoke").says("nc -vz fe80::77%");
        let said = failed.stdout + &failed.stderr;
        let repeat = said.lines().find_map(|line| line.split_once("repeat it: curl")).unwrap().1;
        lab.sh(&format!("curl --noproxy '*' {repeat}")).exits(0).says("hello");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_lock_out_is_proved_by_the_same_way_in_and_in_few_connections() {
    lab(1, |lab| {
        without_sites(lab);
        mark(lab, "old", "");
        lab.honeyctl("deploy").exits(0);
        mark(lab, "keyless", "users.users.ops.openssh.authorizedKeys.keys = lib.mkForce [ ];");
        let screen = Terminal::start(lab, "honeyctl deploy").shows("Permission denied").shows("[exit 3]").screen();
        assert!(!screen.contains("password: "), "{screen}");
        assert_eq!(journal_lines(lab, "by authenticating user"), 1, "a refusal is not tried again");
        assert_runs(lab, "old");

        let counter = "add table ip seen; add chain ip seen in { type filter hook input priority -10; };
            add rule ip seen in tcp dport 22 ct state new counter";
        lab.on("lab1", &format!("nft '{counter}'"));
        mark(lab, "moved", "services.openssh.ports = [ 2222 ]; networking.firewall.allowedTCPPorts = [ 22 ];");
        lab.honeyctl("deploy").exits(3).says("(checked)");
        assert!(lab.on("lab1", "nft list table ip seen").contains("packets 4 "), "first, two on trial, one after");
        assert_runs(lab, "old");

        // Whoever came in by password proves that, and types it once.
        lab.sh("printf 'Host lab1\n PubkeyAuthentication no\n' >>~/.ssh/config").exits(0);
        mark(lab, "typed", "");
        let terminal = Terminal::start(lab, "honeyctl deploy");
        terminal.shows("assword: ").enter(&std::env::var("HONEYCTL_SUDO_PASSWORD").unwrap()).shows("[exit 0]");
        assert_runs(lab, "typed");

        Terminal::start(lab, "honeyctl plan; stty -a").shows("assword: ").press("C-c").shows(" echo ");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_proxy_that_waits_for_approval_is_heard_at_once_and_may_be_slow_again() {
    lab(1, |lab| {
        without_sites(lab);
        let proxy = "n=$(($(cat ~/logins) + 1)); echo $n >~/logins; echo \"Visit link $n\" >&2
            until [ -e ~/approved$n ]; do sleep 0.1; done
            exec 3<>/dev/tcp/lab1/22; cat <&3 & exec cat >&3";
        lab.write("../proxy", proxy);
        lab.sh("echo 0 >~/logins; printf 'Host lab1\n ProxyCommand bash %s\n' $FLEET/../proxy >>~/.ssh/config")
            .exits(0);
        mark(lab, "approved", "");
        let deploy = lab.spawn("deploy");
        deploy.wait_for("Visit link 1");
        lab.sh("touch ~/approved1").exits(0);
        deploy.wait_for("Visit link 2");
        // Longer than the lease, and than a silent host gets.
        lab.sh("sleep 21; touch ~/approved2").exits(0);
        deploy.finish().exits(0).never_says("debug1");
        assert_runs(lab, "approved");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_link_that_is_down_for_the_whole_fresh_login_is_no_lock_out() {
    lab(1, |lab| {
        lab.write("hosts/lab1/host.toml", "ssh = 'lab1'\nlease = 40\n");
        mark(lab, "new", "");
        // The second login pulls the cable, for longer than a fresh login is tried.
        let ssh = r#"#!/bin/sh
            case " $* " in *" -N "*) echo >>~/logins; if [ "$(wc -l <~/logins)" = 2 ]; then
                $LAB/net lab1 down; (sleep 17; $LAB/net lab1 up) >/dev/null 2>&1 &
            fi; esac
            exec /usr/bin/ssh "$@""#;
        lab.write("bin/ssh", ssh);
        lab.sh("chmod +x bin/ssh; PATH=$PWD/bin:$PATH honeyctl deploy").exits(0).says("reconnecting");
        assert_runs(lab, "new");
    });
}
