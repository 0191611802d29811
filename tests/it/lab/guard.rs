//! Deploys that are cut off: by the network, a signal, the power or one another.

use std::thread::sleep;
use std::time::{Duration, Instant};

use super::harness::{Lab, Running, eventually, lab};
use super::terminal::Terminal;
use super::world::*;

/// A check that holds the deploy at its last step, with everything new live, until `release`.
const HOLD: &str = "[[check]]\ncommand = 'touch /tmp/held; until test -e /tmp/go; do sleep 0.1; done'\ntimeout = 200\n";

fn on_trial(lab: &Lab) -> Running {
    lab.on("lab1", "rm -f /tmp/held /tmp/go");
    let deploy = lab.spawn("deploy");
    await_hold(lab);
    deploy
}

fn await_hold(lab: &Lab) {
    lab.on("lab1", "timeout 120 sh -c 'until test -e /tmp/held; do sleep 0.05; done'");
}

fn release(lab: &Lab) {
    lab.on("lab1", "touch /tmp/go");
}

fn ready_to_hold(lab: &Lab) {
    about_to_change(lab, "", "");
    lab.append(HOST, HOLD);
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_connection_that_drops_in_mid_activation_and_a_slow_site_cause_no_rollback() {
    lab(1, |lab| {
        let slow = "system.activationScripts.slow = \"echo begun; until test -e /tmp/go; do sleep 0.1; done; echo said meanwhile\";";
        about_to_change(lab, slow, &format!("pre_build = ['sleep {}']", LEASE + 3));
        let deploy = lab.spawn("deploy");
        deploy.wait_for("| begun");
        lab.net("lab1", "down");
        sleep(Duration::from_secs(LEASE + 2));
        release(lab);
        lab.net("lab1", "up");
        let done = deploy.finish().exits(0).says("reconnecting");
        let trial = done.stderr.split("confirming").next().unwrap();
        assert_eq!((trial.matches("| begun").count(), trial.matches("| said meanwhile").count()), (1, 1), "{done}");
        assert_wholly(lab, "new");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn with_honeyctl_killed_or_the_network_down_the_guard_undoes_alone() {
    lab(1, |lab| {
        ready_to_hold(lab);
        let deploy = on_trial(lab);
        assert_eq!(lab.get("lab1", "/version.txt").2, "new");
        deploy.signal("KILL");
        deploy.finish().exits(137);
        await_guard(lab);
        assert_wholly(lab, "old");

        let deploy = on_trial(lab);
        lab.net("lab1", "down");
        await_guard(lab);
        assert_wholly(lab, "old");
        lab.net("lab1", "up");
        release(lab);
        deploy.finish().exits(3).says("heard nothing from the workstation");
        assert_eq!((outcome(lab, 2), outcome(lab, 3)), ("undone".into(), "undone".into()));
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn ctrl_c_undoes_at_once_and_a_second_leaves_it_to_the_guard() {
    lab(1, |lab| {
        ready_to_hold(lab);
        edit(lab, HOST, &format!("lease = {LEASE}"), "lease = 600");
        let terminal = Terminal::start(lab, "honeyctl deploy");
        await_hold(lab);
        terminal.press("C-c").shows("interrupted: undoing").shows("rolled back").shows("[exit 3]");
        assert_wholly(lab, "old");

        edit(lab, HOST, "lease = 600", &format!("lease = {LEASE}"));
        let deploy = on_trial(lab);
        lab.net("lab1", "down");
        deploy.signal_group("INT");
        deploy.wait_for("interrupted");
        deploy.signal_group("INT");
        deploy.finish().exits(4).says("left to the guard");
        await_guard(lab);
        assert_wholly(lab, "old");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn after_a_power_cut_the_confirmed_system_boots_and_the_rest_is_undone() {
    lab(1, |lab| {
        // With no system of ours to boot, it falls to the next command.
        let stock = lab.system("lab1");
        change_everything(lab, "old");
        lab.append(HOST, HOLD);
        let deploy = on_trial(lab);
        deploy.signal("KILL");
        lab.power("lab1", "cycle");
        assert_eq!((lab.system("lab1"), is_open(lab)), (stock, true));

        ready_to_hold(lab);
        assert_eq!(outcome(lab, 1), "undone");
        let confirmed = lab.system("lab1");
        let deploy = on_trial(lab);
        deploy.signal("KILL");
        lab.power("lab1", "cycle");
        assert_eq!(lab.system("lab1"), confirmed);
        await_guard(lab);
        assert_wholly(lab, "old");

        let deploy = on_trial(lab);
        lab.power("lab1", "cycle");
        release(lab);
        deploy.finish().exits(3).says("cut off by a reboot");
        assert_wholly(lab, "old");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_confirmation_that_races_the_leases_end_has_one_outcome_and_it_is_reported() {
    lab(1, |lab| {
        lab.honeyctl("deploy").exits(0);
        // The check stops honeyctl, which so sends its confirmation when the test lets it go on.
        describe(
            lab,
            "",
            "redirects = 'redirects.csv'",
            "[[check]]\ncommand = 'kill -STOP $PPID; touch /run/lab/stopped'\nfrom = 'workstation'",
        );
        edit(lab, HOST, &format!("lease = {LEASE}"), "lease = 5");
        let mut seen = std::collections::BTreeSet::new();
        for (id, milliseconds) in (2..).zip([1000, 5000, 5600, 8000]) {
            lab.write("hosts/lab1/redirects.csv", &format!("/round{id},/new/\n"));
            let deploy = lab.spawn("deploy");
            eventually(60, "honeyctl is stopped", || std::fs::remove_file("/run/lab/stopped").is_ok());
            sleep(Duration::from_millis(milliseconds));
            deploy.signal("CONT");
            let ended = (deploy.finish().code, outcome(lab, id), lab.get("lab1", &format!("/round{id}")).0);
            assert!([(0, "confirmed".into(), 301), (3, "undone".into(), 404)].contains(&ended), "{ended:?}");
            seen.insert(ended.0);
        }
        assert_eq!(seen.len(), 2, "both sides of the race were met");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn one_deploy_or_push_runs_at_a_time_and_a_dead_holder_frees_the_host() {
    lab(1, |lab| {
        change_everything(lab, "old");
        lab.sh("honeyctl deploy && honeyctl hook install").exits(0);
        change_everything(lab, "new");
        lab.append(HOST, HOLD);
        let deploy = on_trial(lab);
        lab.honeyctl("deploy --wait 0").exits(1).says("held by deploy 2 by ");
        lab.commit_site("pushed.txt", "pushed");
        let push = lab.spawn_sh("git -C $SITE push");
        push.wait_for("waiting for deploy 2");
        assert_eq!(lab.get("lab1", "/pushed.txt").0, 404);
        release(lab);
        deploy.finish().exits(0);
        push.finish().exits(0).says("release 3 is live");
        assert_wholly(lab, "new");

        change_everything(lab, "newer");
        lab.append(HOST, HOLD);
        on_trial(lab).signal("KILL");
        change_everything_with(
            lab,
            "newest",
            "",
            "pre_build = ['test ! -e stall || { touch /tmp/stalled; sleep 600; }']",
        );
        lab.honeyctl("deploy").exits(0).says("waiting for deploy 4");
        assert_wholly(lab, "newest");

        lab.commit_site("stall", "");
        let push = lab.spawn_sh("git -C $SITE push");
        eventually(60, "the push builds", || lab.try_on("lab1", "test -e /tmp/stalled").code == 0);
        lab.honeyctl("publish --wait 0").exits(1).says("held by a git push by ops");
        lab.on("lab1", "pkill -KILL -u honeyctl");
        push.finish();
        lab.sh("git -C $SITE rm -q stall").exits(0);
        lab.commit_site("after.txt", "after");
        lab.honeyctl("publish --wait 5").exits(0);
        assert_eq!(lab.get("lab1", "/after.txt").2, "after");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_killed_guard_or_a_step_that_hangs_ends_in_an_undo() {
    lab(1, |lab| {
        ready_to_hold(lab);
        let deploy = on_trial(lab);
        lab.on("lab1", "systemctl kill --kill-whom=main -s KILL honeyctl-guard-2");
        await_guard(lab);
        release(lab);
        deploy.finish().exits(3);
        assert_wholly(lab, "old");

        change_everything_with(lab, "new", "system.activationScripts.hang = \"sleep 600\";", "");
        edit(lab, HOST, "lease =", "step_timeout = 12\nlease =");
        lab.honeyctl("deploy").exits(3).says("longer than its limit of 12 s");
        assert_wholly(lab, "old");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_host_that_stops_answering_meets_a_deadline() {
    lab(3, |lab| {
        lab.write("honeyctl.toml", "format = 1\n[defaults]\nlease = 5\n");
        lab.nix("lab2", "system.extraDependencies = [ (pkgs.runCommand \"slow\" { } \"echo compiling; sleep 600\") ];");
        lab.append("hosts/lab3/host.toml", "[[check]]\ncommand = 'sleep 600'\ntimeout = 600\n");
        lab.power("lab1", "freeze");
        let [login, build, check] = ["lab1", "lab2", "lab3"].map(|host| lab.spawn(&format!("deploy {host}")));
        build.wait_for("| compiling");
        lab.power("lab2", "freeze");
        check.wait_for("running 4 checks");
        lab.power("lab3", "freeze");
        let frozen = Instant::now();
        login.finish().exits(1).says("no answer");
        build.finish().exits(4).says("unknown");
        check.finish().exits(4).says("state is unknown").never_says("rolled back");
        assert!(frozen.elapsed() < Duration::from_secs(90));
    });
}
