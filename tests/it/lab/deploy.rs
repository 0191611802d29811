//! The main job, and doing no more than it needs.

use super::harness::{Lab, eventually, lab, lab_with};
use super::world::{self, describe, edit, json, reloads};

fn work(lab: &Lab) -> (usize, usize, usize, String) {
    (
        lab.builds("lab1"),
        lab.activations("lab1"),
        reloads(lab),
        lab.on("lab1", "readlink -f /srv/honeyctl/example.org/current/public"),
    )
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn one_deploy_brings_system_site_and_redirects_and_later_ones_do_the_least() {
    lab(1, |lab| {
        let stock = lab.system("lab1");
        lab.honeyctl("plan").exits(0).says("first deploy").says("+ /old/ -> /new/");
        assert_eq!((lab.system("lab1"), lab.try_on("lab1", "test -e /var/lib/honeyctl").code), (stock.clone(), 1));

        let first = lab.honeyctl("deploy --json").exits(0).says("| building '/nix/store");
        assert_eq!(json(&first)["hosts"][0]["outcome"], "deployed");
        assert_eq!(json(&first)["hosts"][0]["checks"]["passed"], 3);
        assert!(!first.stderr.contains(['\x1b', '\r']));
        let (status, location, _) = lab.get("lab1", "/old/");
        assert_eq!((status, &*location), (301, "/new/"));
        assert!(lab.get("lab1", "/").2.contains("/hello/"));
        assert_ne!(lab.system("lab1"), stock);
        assert_eq!((lab.profile("lab1"), lab.builds("lab1")), (lab.system("lab1"), 1));
        lab.on("lab1", "grep -q 'installed with' /var/lib/honeyctl/kept/1/etc/nixos/configuration.nix");

        let done = work(lab);
        lab.honeyctl("deploy").exits(0).says("unchanged, 3 checks passed");
        assert_eq!(work(lab), done);

        lab.append("hosts/lab1/redirects.csv", "/more,/new/\n");
        lab.honeyctl("deploy").exits(0).says("+1 -0");
        assert_eq!(lab.get("lab1", "/more").0, 301);
        assert_eq!(work(lab), (done.0, done.1, done.2 + 1, done.3.clone()));

        let hook = include_str!("../../../hooks/post-receive.j2");
        lab.write(
            "hooks/post-receive.j2",
            &hook.replace("    build_site\n", "    build_site\n    echo ${#domain} >\"$build/public/mark\"\n"),
        );
        lab.honeyctl("deploy").exits(0).says("the hook changed");
        assert_eq!(lab.get("lab1", "/mark").2, "11\n");
        assert_eq!((work(lab).0, work(lab).2), (done.0, done.2 + 1));

        lab.honeyctl("rebuild").exits(0).says("unchanged");
        assert_eq!((lab.builds("lab1"), lab.activations("lab1")), (done.0 + 1, done.1));
        lab.on("lab1", "echo '# edited' >>/etc/nixos/hardware-configuration.nix");
        lab.honeyctl("plan").exits(0).says("hardware configuration");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn rebuild_and_publish_keep_to_their_own_parts() {
    lab_with(&["--old-rebuild"], |lab| {
        lab.honeyctl("publish").exits(1).says("honeyctl deploy");
        lab.honeyctl("rebuild").exits(0);
        assert_eq!(lab.profile("lab1"), lab.system("lab1"));
        assert_eq!(lab.get("lab1", "/hello/").0, 200, "no domain is served empty");
        lab.commit_site("later.html", "later");
        lab.honeyctl("rebuild").exits(0);
        assert_eq!(lab.get("lab1", "/later.html").0, 404);
        let system = lab.system("lab1");
        lab.nix("lab1", "environment.etc.more.text = \"more\";");
        lab.honeyctl("publish").exits(0);
        assert_eq!((lab.get("lab1", "/later.html").0, lab.system("lab1")), (200, system));
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_configuration_that_is_not_ours_is_replaced_only_on_request_and_kept() {
    lab(1, |lab| {
        lab.on("lab1", "echo '# my only copy' >>/etc/nixos/configuration.nix; echo key >/etc/nixos/wireguard.key");
        let stock = lab.system("lab1");
        lab.honeyctl("deploy").exits(1).says("--replace config");
        assert_eq!(lab.system("lab1"), stock);
        lab.honeyctl("deploy --replace config").exits(0);
        lab.on("lab1", "grep -q 'my only copy' /var/lib/honeyctl/kept/1/etc/nixos/configuration.nix; test -s /etc/nixos/wireguard.key");

        lab.on("lab1", "echo 3 >/var/lib/honeyctl/format");
        lab.honeyctl("deploy").exits(1).says("format 3").says("newer honeyctl");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn every_kind_of_check_can_pass_and_can_fail() {
    lab(1, |lab| {
        let checks = |[status, header, body, command, unit, port]: [&str; 6], from: &str| {
            let each = [
                format!("http = 'http://example.org/old/'\nstatus = {status}\nlocation = '/new/'"),
                format!("http = 'http://elsewhere.example.org/'\nheaders = {{ content-type = '{header}' }}"),
                format!("http = 'http://example.org/'\naccept = 'text/html'\nbody = '{body}'"),
                format!("command = '{command}'"),
                format!("command = '{command}'\nfrom = 'workstation'"),
                format!("unit = '{unit}'"),
                format!("tcp = {port}"),
            ];
            let tables: String = each.iter().map(|check| format!("[[check]]\nretries = 1\n{check}\n")).collect();
            describe(lab, &format!("check_from = '{from}'"), "redirects = 'redirects.csv'", &tables);
        };
        let good = ["301", "text/html", "/hello/", "true", "nginx.service", "80"];
        checks(good, "workstation");
        lab.honeyctl("deploy").exits(0).says("10 checks passed");
        checks(good, "host");
        lab.honeyctl("smoke").exits(0).says("10 checks passed");

        let bad = ["302", "image/png", "no such text", "echo sorry; exit 7", "nothing.service", "81"];
        checks(bad, "host");
        assert_eq!(json(&lab.honeyctl("smoke --json").exits(1))["hosts"][0]["failures"].as_array().unwrap().len(), 7);
        checks(["302", bad[1], bad[2], bad[3], bad[4], "0"], "workstation");
        edit(lab, "hosts/lab1/host.toml", "tcp = 0", "tcp = 81\ntimeout = 1");
        let failed = lab
            .honeyctl("smoke")
            .exits(1)
            .says("gave 301 to /new/, expected 302 to /new/")
            .says("status 7 (sorry)")
            .says("7 failed");
        let repeat = failed.stdout.lines().find_map(|line| line.trim().strip_prefix("repeat it: ")).unwrap();
        lab.sh(repeat).exits(0).says("301 Moved");

        let late = "[[check]]\ncommand = 'test -e /tmp/once || { touch /tmp/once; false; }'\n[[check]]\ncommand = 'sleep 600'\ntimeout = 1";
        describe(lab, "", "redirects = 'redirects.csv'", late);
        lab.honeyctl("smoke").exits(1).says("no result in time").says("4 checks passed, 1 failed");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn two_sites_share_a_host_and_one_has_its_own_certificate() {
    lab(1, |lab| {
        lab.on("lab1", "mkdir /srv/tls; cd /srv/tls; openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=b.example.org -keyout key -out crt 2>&1; chmod 644 key");
        lab.write("hosts/lab1/second/index.html", "second");
        lab.sh("git add --all && git commit -m Second").exits(0);
        let second = "[[site]]\ndomain = 'b.example.org'\nsource = 'second'\noutput = '.'\ntls = 'own'\ncertificate = '/srv/tls/crt'\nkey = '/srv/tls/key'";
        describe(lab, "", "redirects = 'redirects.csv'", second);
        lab.honeyctl("deploy").exits(3).says("certificate");
        lab.append("hosts/lab1/host.toml", "verify_tls = false\n");
        lab.honeyctl("deploy").exits(0);
        assert_eq!(lab.sh("curl -sk --connect-to ::lab1: https://b.example.org/").stdout, "second");
        lab.sh("curl -sik --connect-to ::lab1: https://b.example.org/old/ https://b.example.org/host.toml")
            .never_says(" 301 ")
            .never_says(" 200 ");
        assert_eq!(lab.get("lab1", "/old/").0, 301);
        // A commit to the fleet around a site is no change to the site.
        lab.sh("git add --all && git commit -m More").exits(0);
        lab.honeyctl("deploy").exits(0).says("unchanged");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn the_scenario_of_the_vm_test_passes() {
    lab(1, |lab| drop(lab.sh("$LAB/../nix/scenario.sh ops@lab1").exits(0)));
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_new_map_counts_only_once_nginx_has_taken_it_and_waits_for_an_nginx_that_is_stopped() {
    lab(1, |lab| {
        lab.honeyctl("deploy").exits(0);
        // A reload that ends well at once, and reaches nginx a second later.
        let late = "[Service]\nExecReload=\nExecReload=+/usr/bin/systemd-run -q --on-active=1 --timer-property=AccuracySec=1ms /usr/bin/kill -HUP $MAINPID";
        let folder = "/run/systemd/system/nginx.service.d";
        lab.on(
            "lab1",
            &format!(
                "mkdir {folder}; echo {} >{folder}/late.conf; systemctl daemon-reload",
                honeyctl::quote::shell(late)
            ),
        );
        lab.append("hosts/lab1/redirects.csv", "/late,/new/\n");
        lab.honeyctl("deploy --skip-checks").exits(0);
        assert_eq!(lab.get("lab1", "/late").0, 301);

        let fatal = "[Service]\nRestart=no\nExecReload=\nExecReload=+/usr/bin/sh -c 'sleep 0.3; pkill -KILL -x nginx; sleep 0.3; false'";
        lab.on("lab1", &format!("echo {} >{folder}/late.conf; systemctl daemon-reload", honeyctl::quote::shell(fatal)));
        lab.append("hosts/lab1/redirects.csv", "/fatal,/new/\n");
        assert_ne!(lab.honeyctl("deploy --skip-checks").says("nginx refused").code, 0);
        lab.on("lab1", &format!("rm -r {folder}; systemctl daemon-reload; systemctl restart nginx"));
        lab.honeyctl("deploy").exits(0);

        lab.on("lab1", "systemctl stop nginx");
        lab.honeyctl("deploy").exits(1).says("no answer");
        lab.append("hosts/lab1/redirects.csv", "/later,/new/\n");
        lab.honeyctl("deploy --skip-checks").exits(0);
        lab.on("lab1", "systemctl start nginx");
        eventually(10, "nginx starts on the new map", || lab.get("lab1", "/later").0 == 301);
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn round_trips_do_not_creep_back() {
    lab(1, |lab| {
        world::change_everything(lab, "old");
        lab.honeyctl("deploy").exits(0);
        // The login shell is started once for each remote command.
        lab.on("lab1", "printf '#!/bin/sh\necho >>/tmp/commands\nexec /run/current-system/sw/bin/bash \"$@\"\n' >/opt/counted; chmod 755 /opt/counted; usermod -s /opt/counted ops");
        let counts = || -> Vec<usize> {
            let count = "journalctl --sync; journalctl -o cat | grep -c 'Accepted publickey'; cat /tmp/commands 2>/dev/null | wc -l; journalctl -t sudo -o cat | grep -c COMMAND=";
            lab.on("lab1", count).lines().map(|line| line.parse().unwrap()).collect()
        };
        let spent = |arguments: &str| {
            let before = counts();
            let requests = lab.honeyctl(arguments).exits(0).stderr.matches("request: ").count();
            counts().iter().zip(before).map(|(now, before)| now - before).chain([requests]).collect::<Vec<_>>()
        };
        assert_eq!(spent("deploy -v"), [1, 1, 1, 1], "logins, commands, sudos and requests with nothing changed");
        let asked = || lab.on("lab1", "grep -c honeyctl /var/log/nginx/access.log").parse::<usize>().unwrap();
        let before = asked();
        lab.honeyctl("deploy").exits(0).says("3 checks passed");
        assert_eq!(asked() - before, 3, "each page is asked for once");
        lab.append("hosts/lab1/redirects.csv", "/more,/new/\n");
        assert_eq!(spent("deploy -v"), [1, 2, 1, 9], "the same for one more redirect");
    });
}
