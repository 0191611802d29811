//! The undo needs nothing that a new system can take away.

use std::thread::sleep;
use std::time::Duration;

use super::harness::{Lab, eventually, lab};
use super::verdict::undone;
use super::world::*;

#[track_caller]
fn sudo_takes(lab: &Lab, password: &str) {
    lab.sh(&format!("echo '{password}' | ssh lab1 sudo -k -S true")).exits(0);
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_host_comes_back_from_emergency_mode_and_from_any_isolate() {
    lab(1, |lab| {
        about_to_change(lab, "", "");
        lab.on("lab1", "printf '[Service]\nExecStart=/usr/bin/sleep infinity\n' >/run/systemd/system/by-hand.service; systemctl start by-hand");
        let isolating = |target: &str| {
            format!(
                "systemd.services.a = {{ wantedBy = [ \"multi-user.target\" ]; script = \"sleep 1; systemctl isolate {target}\"; }};"
            )
        };
        lab.on("lab1", "printf '[Unit]\nAllowIsolate=yes\n' >/run/systemd/system/bare.target");
        let mount = "fileSystems.\"/data\" = { device = \"none\"; fsType = \"nonesuch\"; };";
        for nix in [mount.to_owned(), isolating("rescue.target"), isolating("bare.target")] {
            change_everything_with(lab, "new", &nix, "");
            edit(lab, HOST, "lease =", "watch = 5\nlease =");
            lab.honeyctl("deploy").exits(3);
            assert_wholly(lab, "old");
            assert_eq!(lab.on("lab1", "systemctl is-active multi-user.target sshd by-hand | uniq"), "active", "{nix}");
        }
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn passwords_come_back_and_a_new_one_can_be_given() {
    lab(1, |lab| {
        without_sites(lab);
        lab.honeyctl("deploy").exits(0);
        lab.on("lab1", "useradd guest; printf 'root:one\nguest:two\n' | chpasswd");
        let accounts =
            || lab.on("lab1", "grep -hE '^(root|ops|guest):' /etc/{passwd,shadow} | sort; stat -c '%a %G' /etc/shadow");
        let before = accounts();
        let changed = "users.mutableUsers = false; users.users.ops = { initialHashedPassword = lib.mkForce null; password = \"another\"; };";
        undone(lab, changed).says("would lock you out").says("HONEYCTL_NEW_SUDO_PASSWORD");
        assert_eq!(accounts(), before);

        lab.append(HOST, "[[check]]\ncommand = 'false'\nretries = 0\n");
        lab.sh("HONEYCTL_NEW_SUDO_PASSWORD=another honeyctl deploy").exits(3).says("`false` gave");
        assert_eq!(accounts(), before);
        without_sites(lab);
        let terminal = super::terminal::Terminal::start(lab, "honeyctl deploy");
        terminal.shows("wants another password now").enter("another").shows("[exit 0]");
        sudo_takes(lab, "another");
        assert_eq!(lab.on("lab1", "find /var/lib/honeyctl /run/honeyctl -name 'shadow*'"), "");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn both_switches_wait_for_the_lock_and_the_undo_needs_no_room_on_boot() {
    lab(1, |lab| {
        without_sites(lab);
        lab.honeyctl("deploy").exits(0);
        let hold = "rm -f /run/let-go; systemd-run -q flock /run/nixos/switch-to-configuration.lock sh -c 'until test -e /run/let-go; do sleep 0.1; done'";
        let hold = hold.replace("-q", "-q -E PATH");
        lab.on("lab1", &hold);
        lab.append(HOST, &format!("[[check]]\ncommand = \"{hold}; sleep 1; false\"\nuser = 'root'\nretries = 0\n"));
        lab.nix("lab1", "environment.etc.motd.text = \"new\";");
        let deploy = lab.spawn("deploy");
        deploy.wait_for("waiting for another switch");
        lab.on("lab1", "touch /run/let-go; timeout 100 sh -c 'until grep -qs waiting /run/honeyctl/2/undo.log; do sleep 0.1; done'; test -e /etc/motd; touch /run/let-go");
        deploy.finish().exits(3).says("`rm -f");

        without_sites(lab);
        let default = lab.on("lab1", "cp -a /boot /run/boot; mount -t tmpfs -o size=1m small /boot; cp -a /run/boot/. /boot; cat /dev/zero >/boot/filler || readlink /boot/default");
        undone(lab, "boot.kernelParams = [ \"quiet\" ];").says("boot default").says("honeyctl gc");
        assert_eq!(lab.on("lab1", "readlink /boot/default"), default);
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_deploy_can_mount_a_disk_over_the_state_and_can_be_undone_from_there() {
    lab(1, |lab| {
        lab.on(
            "lab1",
            "mkdir -p /persist/{state,sites} /var/lib/honeyctl; mount -t tmpfs -o mode=755 volatile /var/lib/honeyctl",
        );
        lab.honeyctl("doctor").says("a reboot will lose /var/lib/honeyctl");
        lab.on("lab1", "umount /var/lib/honeyctl");
        let bind = |from: &str, to: &str| {
            format!(
                "fileSystems.\"{to}\" = {{ device = \"/persist/{from}\"; fsType = \"none\"; options = [ \"bind\" ]; }};"
            )
        };
        let mounts = bind("state", "/var/lib/honeyctl") + &bind("sites", "/srv/honeyctl");
        about_to_change(lab, &mounts, "");
        lab.append(HOST, "[[check]]\ncommand = 'false'\nretries = 0\n");
        lab.honeyctl("deploy").exits(3).says("`false` gave");
        assert_wholly(lab, "old");

        change_everything_with(lab, "new", &mounts, "");
        lab.honeyctl("deploy").exits(0);
        assert_wholly(lab, "new");
        assert_eq!(lab.on("lab1", "cat /persist/state/secrets/token; ls /run | grep held || true"), "new");
        lab.power("lab1", "cycle");
        lab.honeyctl("deploy").exits(0).says("unchanged");
        lab.honeyctl("rollback").exits(0);
        assert_rolled_back_to(lab, "old");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_guard_that_is_signalled_or_hangs_still_undoes_with_no_workstation() {
    lab(1, |lab| {
        without_sites(lab);
        lab.honeyctl("deploy").exits(0);
        let before = lab.system("lab1");
        lab.write(
            HOST,
            "ssh = 'lab1'\nlease = 600\n[[check]]\ncommand = 'touch /tmp/held; sleep 600'\ntimeout = 600\n",
        );
        lab.nix("lab1", "environment.etc.motd.text = \"new\";");
        for signals in ["TERM", "HUP KILL INT KILL KILL KILL KILL KILL KILL KILL", "STOP"] {
            let deploy = lab.spawn("deploy");
            lab.on("lab1", "timeout 120 sh -c 'until rm /tmp/held 2>/dev/null; do sleep 0.05; done'");
            deploy.signal("KILL");
            lab.on(
                "lab1",
                &format!(
                    "for signal in {signals}; do systemctl kill -s $signal 'honeyctl-guard-*' || true; sleep 0.25; done"
                ),
            );
            await_guard(lab);
            assert_eq!(lab.system("lab1"), before, "{signals}");
        }
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_push_that_is_killed_after_its_swap_is_taken_back_and_unread_output_holds_nothing_up() {
    lab(1, |lab| {
        lab.on("lab1", "mkdir -p /var/lib/honeyctl; mount --bind -o noexec /var/lib/honeyctl /var/lib/honeyctl");
        describe(lab, "", "output = '.'", "");
        lab.commit_site("index.html", "old");
        let stall = "systemd.services.nginx.serviceConfig.ExecReload = lib.mkBefore [ \"/bin/sh -c 'while test -e /srv/stall; do /usr/bin/sleep 0.1; done'\" ];";
        lab.nix("lab1", stall);
        lab.sh("honeyctl deploy && honeyctl hook install").exits(0);
        lab.on("lab1", "touch /srv/stall");
        crate::write_file(&lab.site.join("_redirects.map"), "/a /b;\n");
        lab.commit_site("index.html", "new");
        let push = lab.spawn_sh("git -C $SITE push");
        eventually(60, "the swap", || lab.get("lab1", "/").2 == "new");
        lab.on("lab1", "pkill -KILL -f 'post-receive$'; rm /srv/stall");
        push.finish();
        eventually(60, "the repair", || lab.try_on("lab1", "grep undone /srv/honeyctl/example.org/pushes").code == 0);
        assert_eq!((lab.get("lab1", "/").2, lab.get("lab1", "/a").0), ("old".into(), 404));

        lab.nix("lab1", "system.activationScripts.noise = \"seq -f %0200g 2000\";");
        let deploy = lab.spawn_sh(
            "set -o pipefail; honeyctl deploy 2>&1 | { until test -e ~/read; do sleep 0.1; done; tail -n 5; }",
        );
        eventually(120, "the deploy is confirmed", || {
            sleep(Duration::from_millis(300));
            outcome(lab, 3) == "confirmed"
        });
        lab.sh("touch ~/read").exits(0);
        deploy.finish().exits(0).says("deployed as number 3");
        assert_eq!(lab.get("lab1", "/a").0, 301);
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn an_undo_long_after_a_power_cut_leaves_what_was_done_by_hand_since() {
    lab(1, |lab| {
        // The system from before honeyctl has no unit that would undo at boot.
        lab.write(HOST, "ssh = 'lab1'\n[[check]]\ncommand = 'touch /tmp/held; sleep 600'\ntimeout = 600\n");
        let deploy = lab.spawn("deploy");
        lab.on("lab1", "timeout 120 sh -c 'until rm /tmp/held 2>/dev/null; do sleep 0.05; done'");
        deploy.signal("KILL");
        lab.power("lab1", "cycle");
        let by_hand = "echo '{ environment.etc.motd.text = \"mine\"; }' >/etc/nixos/local.nix; nixos-rebuild switch";
        lab.on("lab1", &format!("{by_hand}; echo root:later | chpasswd"));
        let state = || (lab.system("lab1"), lab.profile("lab1"), lab.on("lab1", "grep ^root: /etc/shadow"));
        let before = state();
        lab.honeyctl("deploy").exits(1).says("did not write the host's /etc/nixos");
        assert_eq!((outcome(lab, 1), state()), ("undone".into(), before));
    });
}
