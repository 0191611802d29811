//! Deploys that fail: each ends with the host wholly as it was.

use super::harness::{Lab, lab};
use super::world::{HOST, about_to_change, assert_wholly, change_everything, change_everything_with, edit, outcome};

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_failed_evaluation_or_build_changes_nothing() {
    lab(1, |lab| {
        about_to_change(lab, "services.ngnix.enable = true;", "");
        let activations = lab.activations("lab1");
        let failed = lab.honeyctl("deploy").exits(1).never_says("/var/lib/honeyctl/stage");
        assert!(
            failed.stdout.contains("services.ngnix") && failed.stdout.contains("hosts/lab1/nixos/local.nix"),
            "{failed}"
        );
        lab.honeyctl("logs").exits(0).says("building the system configuration").says("services.ngnix");

        let building =
            |script: &str| format!("system.extraDependencies = [ (pkgs.runCommand \"part\" {{ }} \"{script}\") ];");
        change_everything_with(lab, "new", &building("echo no compiler; exit 1"), "");
        lab.honeyctl("deploy").exits(1).says("no compiler").never_says("memory");
        // The kernel ends a build that takes too much memory by this very signal.
        change_everything_with(lab, "new", &building("kill -KILL $$"), "");
        lab.honeyctl("deploy").exits(1).says("for lack of memory");
        assert_wholly(lab, "old");
        assert_eq!((lab.activations("lab1"), outcome(lab, 2)), (activations, "failed".into()));
    });
}

fn locks_out(lab: &Lab, nix: &str) {
    change_everything_with(lab, "new", nix, "");
    lab.honeyctl("deploy").exits(3).says("would lock you out").says("rolled back").says("(checked)");
    assert_wholly(lab, "old");
    lab.sh("echo $HONEYCTL_SUDO_PASSWORD | ssh -o ControlPath=none lab1 sudo -S true").exits(0);
}

fn with_a_master_open(lab: &Lab) {
    lab.sh("printf 'Host *\n ControlMaster auto\n ControlPath /run/lab/master-%%h\n ControlPersist yes\n' >>~/.ssh/config; ssh lab1 true; ssh -O check lab1").exits(0);
    change_everything(lab, "old");
    lab.honeyctl("deploy").exits(0);
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_moved_or_firewalled_sshd_comes_back_and_a_declared_move_succeeds() {
    lab(1, |lab| {
        with_a_master_open(lab);
        locks_out(lab, "services.openssh.openFirewall = false;");
        locks_out(lab, "services.openssh.ports = [ 2222 ];");
        edit(lab, HOST, "ssh = \"lab1\"", "ssh = \"ssh://ops@lab1:2222\"\nprevious_ssh = \"lab1\"");
        lab.honeyctl("deploy").exits(0);
        assert_wholly(lab, "new");
        lab.sh("ssh -o ControlPath=none -p 2222 lab1 true").exits(0);
        lab.honeyctl("deploy").exits(0).says("unchanged");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_lost_key_or_sudo_comes_back() {
    lab(1, |lab| {
        with_a_master_open(lab);
        locks_out(lab, "users.users.ops.openssh.authorizedKeys.keys = lib.mkForce [ ];");
        locks_out(lab, "users.users.ops.extraGroups = lib.mkForce [ ];");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_lock_out_that_cuts_the_open_connection_too_is_undone_by_the_host() {
    lab(1, |lab| {
        let cut =
            "services.openssh.ports = [ 2222 ]; system.activationScripts.cut = \"/usr/bin/pkill -u ops sshd || true\";";
        about_to_change(lab, cut, "");
        lab.honeyctl("deploy").exits(3).says("rolled back").says("(checked)");
        assert_wholly(lab, "old");
    });
}

const BROKEN_UNIT: &str = r#"systemd.services.broken = {
    wantedBy = [ "multi-user.target" ];
    serviceConfig.Type = "oneshot";
    script = "echo the database is on fire; exit 1";
};"#;

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_failed_activation_or_unit_is_named_and_undone() {
    lab(1, |lab| {
        about_to_change(lab, BROKEN_UNIT, "");
        let failed = lab.honeyctl("deploy").exits(3);
        assert!(
            failed.stdout.contains("broken.service failed") && failed.stdout.contains("the database is on fire"),
            "{failed}"
        );
        assert_wholly(lab, "old");
        assert_eq!(lab.on("lab1", "systemctl --failed --no-legend"), "");

        change_everything_with(lab, "new", "system.activationScripts.bad = \"false\";", "");
        lab.honeyctl("deploy").exits(3).says("did not activate");
        assert_wholly(lab, "old");

        let looping = r#"systemd.services.looping = { wantedBy = [ "multi-user.target" ]; script = "exit 1"; serviceConfig = { Restart = "always"; RestartSec = 30; }; };"#;
        change_everything_with(lab, "new", looping, "");
        lab.honeyctl("deploy").exits(3).says("looping.service failed");
        assert_wholly(lab, "old");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_unit_that_had_failed_or_is_ignored_only_warns() {
    lab(1, |lab| {
        change_everything_with(lab, "old", BROKEN_UNIT, "");
        edit(lab, HOST, "lease =", "ignore_units = ['brok*']\nlease =");
        lab.honeyctl("deploy").exits(0).says("broken.service failed, and is on the ignore list");
        change_everything_with(lab, "new", BROKEN_UNIT, "");
        lab.honeyctl("deploy").exits(0).says("broken.service had failed before");
        assert_wholly(lab, "new");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_failed_site_build_nginx_test_check_or_boot_loader_undoes_everything() {
    lab(1, |lab| {
        about_to_change(lab, "", "");
        edit(lab, HOST, "output = '.'", "");
        lab.commit_site("_posts/2024-03-01-bad.md", "---\n---\n{% endif %}");
        let failed = lab.honeyctl("deploy").exits(3).never_says("/srv/honeyctl/example.org/work/_posts");
        assert!(failed.stdout.contains("_posts/2024-03-01-bad.md"), "{failed}");
        assert_wholly(lab, "old");
        lab.sh("git -C $SITE rm -q _posts/2024-03-01-bad.md").exits(0);

        change_everything_with(lab, "new", "services.nginx.appendHttpConfig = \"no_such_directive on;\";", "");
        lab.honeyctl("deploy").exits(3).says("unknown directive \"no_such_directive\"").never_says("ignore_units");
        assert_wholly(lab, "old");

        // As if the host's nginx found fault with a map that honeyctl has passed.
        change_everything(lab, "new");
        lab.write("templates/nginx-test.conf", "events { }\nhttp { no_such_directive on; @maps@ }\n");
        lab.honeyctl("deploy").exits(3).says("nginx -t refused");
        lab.sh("rm -r templates").exits(0);
        assert_wholly(lab, "old");

        change_everything(lab, "new");
        lab.append(HOST, "[[check]]\nhttp = 'http://example.org/gone/'\nretries = 0\n");
        lab.honeyctl("deploy").exits(3).says("gave 404, expected 200").says("curl -I --resolve example.org:80:");
        assert_wholly(lab, "old");

        change_everything(lab, "new");
        let generations = lab.on("lab1", "ls /nix/var/nix/profiles");
        // Fails for the new system alone, as when its kernel does not fit on /boot.
        lab.append(HOST, "[[check]]\ncommand = 'touch /lab/broken-boot-loader'\nuser = 'root'\n");
        let deploy = lab.spawn("deploy");
        lab.on("lab1", "timeout 200 sh -c 'until grep -qs undoing /run/honeyctl/6/undo.log; do sleep 0.02; done'; rm /lab/broken-boot-loader");
        deploy.finish().exits(3).says("boot default");
        assert_wholly(lab, "old");
        assert_eq!(lab.on("lab1", "ls /nix/var/nix/profiles"), generations);
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_failed_first_deploy_brings_back_the_system_from_before() {
    lab(1, |lab| {
        let state = || (lab.system("lab1"), lab.profile("lab1"), lab.on("lab1", "cd /etc/nixos; sha256sum *"));
        let before = state();
        change_everything(lab, "new");
        lab.append(HOST, "[[check]]\ncommand = 'false'\nretries = 0\n");
        lab.honeyctl("deploy").exits(3);
        assert_eq!(state(), before);
        assert_eq!(
            lab.on(
                "lab1",
                "ls -A /var/lib/honeyctl/{live,secrets} | grep -v : ; ls /srv; systemctl is-active nginx || true"
            ),
            "honeyctl\ninactive"
        );
        change_everything(lab, "new");
        lab.honeyctl("deploy").exits(0);
        assert_wholly(lab, "new");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_full_disk_is_named_and_leaves_the_site_whole() {
    lab(1, |lab| {
        lab.on("lab1", "mkdir -p /var/lib/honeyctl /srv/honeyctl; for d in /var/lib/honeyctl /srv/honeyctl; do mount -t tmpfs -o size=12m,mode=755 small $d; done");
        about_to_change(lab, "", "post_build = ['head -c 20M /dev/zero >$HONEYCTL_OUTPUT/film']");
        lab.honeyctl("deploy").exits(3).says("a disk on the host is full");
        assert_wholly(lab, "old");

        change_everything(lab, "new");
        lab.sh("head -c 10M /dev/urandom >hosts/lab1/scripts/large").exits(0);
        lab.honeyctl("deploy").exits(1).says("a disk on the host is full");
        lab.sh("rm hosts/lab1/scripts/large").exits(0);
        lab.on("lab1", "cat /dev/zero >/var/lib/honeyctl/filler 2>/dev/null || true");
        lab.honeyctl("deploy").exits(1).says("a disk on the host is full");
        assert_wholly(lab, "old");

        lab.on("lab1", "rm /var/lib/honeyctl/filler");
        lab.honeyctl("deploy").exits(0);
        assert_wholly(lab, "new");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn an_address_that_leads_to_another_machine_is_refused() {
    lab(2, |lab| {
        lab.honeyctl("deploy lab1").exits(0);
        let (one, two) = (lab.system("lab1"), lab.system("lab2"));
        edit(lab, HOST, "\"lab1\"", "\"lab2\"");
        lab.honeyctl("deploy lab1 --replace config").exits(1).says("another machine");
        edit(lab, "hosts/lab2/host.toml", "\"lab2\"", "\"lab1\"");
        lab.honeyctl("deploy lab2").exits(1).says("another machine, deployed as lab1");
        assert_eq!((lab.system("lab1"), lab.system("lab2")), (one, two));
        assert_eq!(lab.try_on("lab2", "test -e /var/lib/honeyctl").code, 1);
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_failed_undo_says_so_and_gives_commands_that_work() {
    lab(1, |lab| {
        change_everything_with(lab, "old", "system.activationScripts.fussy = \"test ! -e /run/jammed\";", "");
        lab.honeyctl("deploy").exits(0);
        change_everything(lab, "new");
        lab.append(HOST, "[[check]]\ncommand = 'touch /run/jammed; false'\nuser = 'root'\nretries = 0\n");
        let failed = lab.honeyctl("deploy").exits(4).never_says("rolled back").says("the undo failed");
        assert_eq!(outcome(lab, 2), "broken");
        let commands: Vec<_> = failed.stdout.lines().filter(|line| line.starts_with("    ")).collect();
        assert!(commands.len() > 3, "{failed}");
        lab.on("lab1", &format!("rm /run/jammed\n{}", commands.join("\n")));
        assert_wholly(lab, "old");
    });
}
