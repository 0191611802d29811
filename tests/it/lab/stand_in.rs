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
        let activate = |definitions| {
            rebuild(lab, "build", definitions).exits(0);
            lab.try_on("lab1", "/tmp/result/bin/switch-to-configuration test")
        };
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
