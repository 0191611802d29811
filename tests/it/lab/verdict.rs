//! What a trial must be seen to do before it is confirmed, and what must not count against it.

use std::time::{Duration, Instant};

use super::harness::{Lab, Out, lab};
use super::world::*;

/// Deploys this Nix, expects it to be undone, and gives what was said.
#[track_caller]
pub fn undone(lab: &Lab, nix: &str) -> Out {
    let before = (lab.system("lab1"), lab.profile("lab1"));
    lab.nix("lab1", nix);
    let out = lab.honeyctl("deploy").exits(3);
    assert_eq!((lab.system("lab1"), lab.profile("lab1")), before);
    out
}

fn app(settings: &str) -> String {
    format!("systemd.services.app = {{ wantedBy = [ \"multi-user.target\" ]; {settings} }};")
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_service_that_dies_loops_stops_or_hangs_is_named_and_undone() {
    lab(1, |lab| {
        lab.write("honeyctl.toml", "format = 1\n");
        lab.write(HOST, "ssh = 'lab1'\nwatch = 0");
        let good = app("script = \"exec sleep infinity\";");
        lab.nix("lab1", &good);
        lab.honeyctl("deploy").exits(0);
        lab.write(HOST, "ssh = 'lab1'\nstep_timeout = 12");
        let rival =
            "systemd.services.rival = { wantedBy = [ \"multi-user.target\" ]; script = \"systemctl stop app\"; };";
        for (nix, says) in [
            (app("script = \"sleep 3; echo no database; exit 1\";"), "no database"),
            (app("script = \"sleep 1; exit 1\"; serviceConfig.Restart = \"always\";"), "status=1/FAILURE"),
            (format!("{good} {rival}"), "app.service ran before and is still wanted"),
            (
                app("script = \"echo warming up; exec sleep infinity\"; serviceConfig.Type = \"notify\";"),
                "app.service hangs",
            ),
        ] {
            let out = undone(lab, &nix);
            assert!(out.stdout.contains(says) && out.stdout.contains("its journal"), "{out}");
            assert_eq!(lab.on("lab1", "systemctl is-active app"), "active");
        }
        let user =
            "systemd.user.services.player = { wantedBy = [ \"default.target\" ]; script = \"sleep 1; exit 1\"; };";
        undone(lab, &format!("{good} {user}")).says("ops:player.service failed");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn what_rests_by_design_is_confirmed_after_one_activation() {
    lab(1, |lab| {
        lab.write("honeyctl.toml", "format = 1\n");
        lab.write(HOST, "ssh = 'lab1'\nwatch = 2");
        let services = |script: &str, condition: &str| {
            format!(
                r#"systemd.services = lib.mapAttrs (_: service: service // {{ script = "{script}"; }}) {{
                    poller = {{ wantedBy = [ "multi-user.target" ]; startLimitIntervalSec = 0; serviceConfig.Restart = "always"; }};
                    optional = {{ wantedBy = [ "multi-user.target" ]; unitConfig.ConditionPathExists = "{condition}"; }};
                    job = {{ }};
                    asked = {{ wantedBy = [ "multi-user.target" ]; requires = [ "asked.socket" ]; }};
                }};
                systemd.timers.job = {{ wantedBy = [ "timers.target" ]; timerConfig = {{ OnActiveSec = "1ms"; AccuracySec = "1ms"; }}; }};
                systemd.sockets.asked = {{ wantedBy = [ "sockets.target" ]; socketConfig.ListenStream = "/run/asked"; }};"#
            )
        };
        lab.nix("lab1", &services("exec sleep infinity", "/"));
        lab.honeyctl("deploy").exits(0);
        assert_eq!(lab.on("lab1", "systemctl is-active poller optional job asked | uniq"), "active");
        lab.nix("lab1", &services("sleep 0.3", "/nowhere"));
        lab.honeyctl("deploy").exits(0).never_says("warning");
        let trace = lab.on("lab1", "grep ^activate /var/log/lab/trace | tail -n 2");
        assert_eq!(trace, format!("activate test {0}\nactivate boot {0}", lab.system("lab1")));
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_firewall_or_an_nginx_that_does_not_take_its_change_is_undone() {
    lab(1, |lab| {
        describe(lab, "", "output = '.'\naliases = ['www.example.org']", "");
        lab.commit_site("index.html", "hello");
        lab.honeyctl("deploy").exits(0);

        undone(lab, "networking.firewall.extraCommands = \"no-such-command\";")
            .says("firewall.service failed to reload");
        assert_eq!(lab.on("lab1", "nft list ruleset | grep -c 'policy drop'"), "1");
        // sshd has this port. Only nginx's master finds that out.
        undone(lab, "services.nginx.appendHttpConfig = \"server { listen 22; }\";")
            .says("did not take up")
            .says("bind()");
        let rival = "services.nginx.virtualHosts.\"a\" = { serverName = \"www.example.org\"; root = \"/etc\"; locations.\"/\".return = \"200 other\"; };";
        undone(lab, rival).says("GET http://www.example.org/ gave another page");
        undone(lab, "services.nginx.virtualHosts.\"example.org\".locations.\"= /\".return = \"204\";")
            .says("an empty page");

        lab.commit_site("index.html", "\n");
        undone(lab, "").says("front page, index.html, is empty");
        assert_eq!(lab.get("lab1", "/").2, "hello");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_closed_port_is_found_before_a_slow_build_and_a_missing_certificate_delays_no_other_check() {
    lab(1, |lab| {
        let site = "output = '.'\npre_build = ['test ! -e slow || sleep 600']";
        describe(lab, "", site, "");
        lab.commit_site("index.html", "hello");
        lab.honeyctl("deploy").exits(0);
        lab.commit_site("slow", "");
        undone(lab, "networking.firewall.allowedTCPPorts = lib.mkForce [ 22 ];")
            .says("no answer")
            .never_says("publishing");

        lab.sh("git -C $SITE revert --no-edit HEAD").exits(0);
        describe(lab, "", site, "[[check]]\ncommand = 'false'\nretries = 0");
        edit(lab, HOST, "\"none\"", "\"acme\"");
        let started = Instant::now();
        undone(lab, "").says("`false` gave status 1").never_says("waiting for a certificate");
        assert!(started.elapsed() < Duration::from_secs(80));
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn no_guard_switches_plainly_and_undoes_nothing() {
    lab(1, |lab| {
        let broken = app("script = \"exit 1\"; serviceConfig.Type = \"oneshot\";");
        about_to_change(lab, &broken, "");
        lab.honeyctl("deploy --no-guard").exits(4).says("nothing will be undone");
        assert_wholly(lab, "new");
        lab.honeyctl("rollback").exits(0);
        assert_rolled_back_to(lab, "old");

        change_everything_with(lab, "new", "services.openssh.ports = [ 2222 ];", "");
        lab.honeyctl("rebuild --no-guard").exits(0).says("nothing will be undone");
        assert_eq!(lab.on("lab1", "tail -n 1 /var/log/lab/trace"), format!("activate switch {}", lab.profile("lab1")));
        lab.sh("ssh -p 2222 lab1 true").exits(0);
        assert!(!is_open(lab));
    });
}
