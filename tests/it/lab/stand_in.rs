//! Tests of the lab itself, so that a passing deploy test means something.

use super::harness::{Lab, Out, TOOLS, eventually, lab};
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};

/// Runs nixos-rebuild on lab1, with these definitions added to its own /etc/nixos.
fn rebuild(lab: &Lab, action: &str, definitions: &str) -> Out {
    lab.nix("lab1", definitions);
    lab.sh("$LAB/console lab1 tee /etc/nixos/local.nix <hosts/lab1/nixos/local.nix").exits(0);
    lab.try_on("lab1", &format!("cd /tmp; nixos-rebuild {action}"))
}

/// Builds that system, and runs its `switch-to-configuration test`.
fn activate(lab: &Lab, definitions: &str) -> Out {
    rebuild(lab, "build", definitions).exits(0);
    lab.try_on("lab1", "/tmp/result/bin/switch-to-configuration test")
}

fn state(lab: &Lab, unit: &str) -> String {
    lab.on("lab1", &format!("systemctl show --value --property ActiveState {unit}"))
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_fresh_host_runs_its_configuration_and_has_only_stock_tools() {
    lab(1, |lab| {
        lab.sh("ssh lab1 cat /etc/nixos/configuration.nix | cmp - hosts/lab1/nixos/configuration.nix").exits(0);
        lab.sh("ssh lab1 nix-build \"'<nixpkgs/nixos>'\" -A system").exits(0).says(&lab.system("lab1"));
        assert_eq!((lab.builds("lab1"), lab.activations("lab1")), (1, 0));

        lab.sh("ssh lab1 'command -v git jekyll nginx python3 /bin/bash'").exits(1);
        lab.sh("ssh lab1 sudo -n true").exits(1);
        lab.sh("ssh lab1 sudo -S printenv NIX_PATH <<<$HONEYCTL_SUDO_PASSWORD").exits(0).says("nixos-config=");
        lab.sh("ssh root@lab1 true").exits(255);
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn unknown_and_conflicting_options_are_refused_by_file() {
    lab(1, |lab| {
        rebuild(lab, "build", "services.nginx.enabel = true;")
            .exits(1)
            .says("The option `services.nginx.enabel' does not exist")
            .says("/etc/nixos/local.nix");
        rebuild(lab, "build", "networking.hostName = \"other\";")
            .exits(1)
            .says("/etc/nixos/configuration.nix")
            .says("/etc/nixos/local.nix");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_power_cut_undoes_test_and_keeps_switch() {
    lab(1, |lab| {
        let boot_id = || lab.on("lab1", "cat /proc/sys/kernel/random/boot_id");
        let (first_system, first_boot) = (lab.system("lab1"), boot_id());

        rebuild(lab, "test", "services.openssh.ports = [ 2222 ];").exits(0);
        lab.sh("ssh -p 2222 lab1 true").exits(0);
        lab.power("lab1", "cycle");
        assert_eq!(lab.system("lab1"), first_system);
        assert_ne!(boot_id(), first_boot);
        lab.sh("ssh lab1 true").exits(0);

        lab.on("lab1", "nixos-rebuild switch");
        lab.power("lab1", "cycle");
        assert_eq!(lab.system("lab1"), lab.profile("lab1"));
        lab.sh("ssh -p 2222 lab1 true").exits(0);
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn activation_exits_as_on_nixos() {
    lab(1, |lab| {
        let activate = |definitions| activate(lab, definitions);
        activate("system.activationScripts.bad = \"false\";").exits(2);
        activate("systemd.services.bad = { wantedBy = [ \"multi-user.target\" ]; script = \"false\"; };")
            .exits(4)
            .says("the following units failed: bad.service");
        activate("system.switch.inhibitors.bus = \"a\";").exits(0);
        activate("system.switch.inhibitors.bus = \"b\";").exits(1);
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn each_job_that_fails_is_named() {
    lab(1, |lab| {
        let services = |check: &str| {
            format!(
                r#"systemd.services = lib.mapAttrs (_: own: own // {{ wantedBy = [ "multi-user.target" ]; script = "sleep 999"; }}) {{
                  a = {{ reload = "{check}"; }};
                  b = {{ preStart = "{check}"; stopIfChanged = false; }};
                  c = {{ preStart = "{check}"; }};
                }};"#
            )
        };
        activate(lab, &services("true")).exits(0).never_says("starting the following");
        activate(lab, &services("false"))
            .exits(4)
            .says("Failed to reload a.service\n")
            .says("Failed to restart b.service\n")
            .says("Failed to start c.service\n")
            .says("the following units failed: b.service, c.service\n")
            .never_says("Job for");

        lab.on("lab1", "echo a.service >/run/nixos/reload-list; systemctl stop a.service");
        activate(lab, &services("true")).exits(0).says("starting the following units: a.service");

        lab.try_on(
            "lab1",
            "flock /run/nixos/switch-to-configuration.lock /tmp/result/bin/switch-to-configuration boot",
        )
        .exits(11)
        .says("Could not acquire lock");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_switch_starts_active_targets_and_leaves_a_service_to_its_socket() {
    lab(1, |lab| {
        let units = |version: u8| {
            format!(
                r#"systemd.sockets.echo = {{ wantedBy = [ "sockets.target" ]; listenStreams = [ "/run/echo" ]; }};
                systemd.services.echo.script = "sleep 99{version}";
                systemd.services.job = {{ startAt = "yearly"; script = "true"; }};"#
            )
        };
        activate(lab, &units(1)).exits(0).says("echo.socket, job.timer");
        lab.on("lab1", "systemctl start echo.service; systemctl stop multi-user.target sshd.service");
        activate(lab, &units(2)).exits(0).says("starting the following units: echo.socket\n");
        assert_eq!([state(lab, "echo.service"), state(lab, "sshd.service")], ["inactive", "inactive"]);
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_user_unit_that_fails_to_start_fails_the_switch() {
    lab(1, |lab| {
        let service = |check: &str| {
            format!(
                r#"systemd.user.services.u = {{ wantedBy = [ "default.target" ]; preStart = "{check}"; script = "sleep 999"; }};"#
            )
        };
        lab.on("lab1", "systemd-run --wait loginctl enable-linger ops; systemctl start user@1000.service");
        activate(lab, &service("true")).exits(0).says("reloading user units for ops...");
        activate(lab, &service("false"))
            .exits(4)
            .says("Failed to start user unit u.service")
            .says("warning: user activation for ops failed");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_firewall_that_fails_to_reload_is_open_and_active() {
    lab(1, |lab| {
        let rules = || lab.on("lab1", "nft list ruleset");
        activate(lab, r#"networking.firewall.extraCommands = "iptabels";"#)
            .exits(4)
            .says("Failed to reload firewall.service")
            .never_says("units failed");
        assert_eq!([rules(), state(lab, "firewall.service")], ["", "active"]);
        activate(lab, "").exits(0);
        assert!(rules().contains("policy drop"));
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn file_systems_come_and_go_and_a_bad_one_ends_in_emergency_mode() {
    lab(1, |lab| {
        let mounts = r#"
            fileSystems."/my-data" = { device = "tmpfs"; fsType = "tmpfs"; };
            fileSystems."/bound" = { device = "/srv"; fsType = "none"; options = [ "bind" ]; neededForBoot = true; };"#;
        let mounted = || lab.on("lab1", "grep -cE ' /(my-data|bound) ' /proc/mounts || true");
        rebuild(lab, "switch", mounts).exits(0);
        assert_eq!(mounted(), "2");
        lab.power("lab1", "cycle");
        assert_eq!(mounted(), "2");
        activate(lab, "").exits(0);
        assert_eq!(mounted(), "0");

        let disk = |option| format!(r#"fileSystems."/data" = {{ device = "/dev/sdz"; options = [ "{option}" ]; }};"#);
        activate(lab, &disk("nofail")).exits(4).says("the following units failed: data.mount");
        assert_eq!(state(lab, "sshd.service"), "active");

        assert_ne!(activate(lab, &disk("defaults")).code, 0);
        eventually(60, "emergency mode", || state(lab, "emergency.target") == "active");
        assert_eq!([state(lab, "sshd.service"), state(lab, "dbus.service")], ["inactive", "inactive"]);
        lab.try_on("lab1", "/run/booted-system/bin/switch-to-configuration test")
            .exits(1)
            .says("Failed to open dbus connection");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn immutable_users_lose_their_passwords_for_good() {
    lab(1, |lab| {
        let hash = || lab.on("lab1", "grep ^ops: /etc/shadow | cut -d: -f2");
        lab.on("lab1", "usermod --password chosen ops; useradd guest");
        activate(lab, r#"users.users.ops.hashedPassword = "declared";"#).exits(0);
        assert_eq!(hash(), "chosen");
        activate(lab, r#"users.mutableUsers = false; users.users.ops.hashedPassword = "declared";"#)
            .exits(0)
            .says("removing user ‘guest’");
        assert_eq!(hash(), "declared");
        activate(lab, "users.mutableUsers = false; users.users.ops.initialHashedPassword = lib.mkForce null;").exits(0);
        assert_eq!(hash(), "!");
        activate(lab, "").exits(0);
        assert_eq!(hash(), "!");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_full_boot_partition_fails_the_boot_loader() {
    lab(1, |lab| {
        let old = "/run/booted-system/bin/switch-to-configuration boot";
        lab.on("lab1", &format!("mount -t tmpfs -o size=100k small /boot; {old}"));
        rebuild(lab, "boot", r#"boot.kernelParams = [ "quiet" ];"#).exits(1).says("No space left on device");
        assert_eq!(lab.on("lab1", "readlink /boot/default"), lab.system("lab1"));

        lab.on(
            "lab1",
            "p=/nix/var/nix/profiles/system; nix-env -p $p --rollback; nix-env -p $p --delete-generations 2",
        );
        lab.on("lab1", old);
        lab.try_on("lab1", "cat /dev/zero >/boot/filler").exits(1);
        lab.try_on("lab1", old).exits(1).says("No space left on device").says("Failed to install bootloader");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_delay_is_the_whole_round_trip_and_outlasts_a_reboot() {
    lab(1, |lab| {
        lab.net("lab1", "delay 100");
        lab.power("lab1", "cycle");
        let fastest = lab.on("lab1", "ping -c3 -i0.2 workstation | awk -F'[ /]' 'END { print $7 }'");
        assert!(fastest.parse::<f64>().unwrap() >= 100.0, "{fastest} ms");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn an_interrupted_run_leaves_nothing_behind() {
    let mut run = Command::new(format!("{TOOLS}/run"))
        .args(["--no-honeyctl", "--", "sh", "-c", "echo $LAB_CGROUP; exec sleep 120"])
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut stdout = BufReader::new(run.stdout.take().unwrap());
    let mut line = String::new();
    stdout.read_line(&mut line).unwrap();
    let cgroup = Path::new(line.trim());
    assert!(cgroup.join("lab1").is_dir());

    Command::new("kill").arg(run.id().to_string()).status().unwrap();
    eventually(60, "lab/run ends", || run.try_wait().unwrap().is_some());
    assert!(!run.wait().unwrap().success());
    // The kernel removes a cgroup only when it holds no process.
    assert!(!cgroup.exists());
    let mounts = std::fs::read_to_string("/proc/mounts").unwrap();
    assert!(!mounts.contains("/run/lab"));
}
