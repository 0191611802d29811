//! Seeing what happened on a host, and going back.

use super::harness::lab;
use super::world::*;

#[test]
#[ignore = "needs the lab: scripts/test"]
fn rollback_needs_no_build_and_outlasts_garbage_collection() {
    lab(1, |lab| {
        let (stock, stock_files) = (lab.system("lab1"), lab.on("lab1", "mkdir /srv/honeyctl; ls /etc/nixos /srv"));
        about_to_change(lab, "", "");
        lab.honeyctl("deploy").exits(0);
        lab.on("lab1", "nix-collect-garbage --delete-old");
        // It must work when the fleet's Nix is broken and its sidecar gone.
        lab.sh("rm secrets.nix; echo '{' >hosts/lab1/nixos/local.nix").exits(0);
        let builds = lab.builds("lab1");
        lab.honeyctl("rollback").exits(0);
        assert_rolled_back_to(lab, "old");
        lab.honeyctl("rollback").exits(0);
        assert_wholly(lab, "new");

        let activations = lab.activations("lab1");
        for page in ["old", "new"] {
            lab.honeyctl("rollback --site").exits(0);
            assert_eq!(
                (lab.get("lab1", "/version.txt").2, lab.get("lab1", "/which").1),
                (page.into(), format!("/new/?{page}"))
            );
        }
        assert_eq!(
            (lab.activations("lab1"), lab.on("lab1", "ls /srv/honeyctl/example.org/builds")),
            (activations, "1\n2".into())
        );
        lab.honeyctl("rollback --to 1").exits(0);
        assert_rolled_back_to(lab, "old");
        assert_eq!(lab.builds("lab1"), builds);
        lab.honeyctl("rollback --to 0").exits(0);
        assert_eq!((lab.system("lab1"), lab.on("lab1", "ls /etc/nixos /srv")), (stock, stock_files));
        lab.honeyctl("rollback --to 99").exits(1).says("no confirmed deploy 99");

        let history = json(&lab.honeyctl("history --json").exits(0));
        let first = history["hosts"][0]["history"].as_array().unwrap().last().unwrap();
        let commit = lab.sh("git rev-parse --short=7 HEAD").stdout.trim().to_owned() + "+";
        assert_eq!(
            (&first["id"], &first["outcome"], &first["commit"]),
            (&1.into(), &"confirmed".into(), &commit.into())
        );
        assert!(
            first["who"].as_str().unwrap().ends_with("@workstation as ops")
                && first["time"].as_str().unwrap().starts_with("20")
        );
        assert_eq!(first["changes"].as_array().unwrap().len(), 5);
        lab.honeyctl("logs --id 1").exits(0).says("release 1 is live");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_rollback_that_would_lock_the_user_out_is_itself_undone() {
    lab(1, |lab| {
        lab.honeyctl("deploy").exits(0);
        let key = lab.sh("ssh-keygen -q -t ed25519 -N '' -f ~/next; cat ~/next.pub").stdout;
        lab.sh("printf 'Host *\n IdentityFile ~/.ssh/id_ed25519\n IdentityFile ~/next\n' >>~/.ssh/config").exits(0);
        lab.nix("lab1", &format!("users.users.ops.openssh.authorizedKeys.keys = lib.mkForce [ \"{}\" ];", key.trim()));
        lab.honeyctl("deploy").exits(0);
        let system = lab.system("lab1");
        lab.sh("rm ~/.ssh/id_ed25519*").exits(0);
        lab.honeyctl("rollback").exits(3).says("lock you out");
        assert_eq!(lab.system("lab1"), system);
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn changes_by_hand_show_in_status_and_are_kept_when_a_deploy_replaces_them() {
    lab(1, |lab| {
        change_everything(lab, "old");
        lab.honeyctl("deploy").exits(0);
        lab.honeyctl("status").exits(0).says("its description").says("release 1").never_says("by hand");
        lab.on(
            "lab1",
            "sed -i s/old/hand/ /etc/nixos/honeyctl/fleet/hosts/lab1/nixos/local.nix; nixos-rebuild switch 2>&1
             for file in /srv/stream/version /var/lib/honeyctl/secrets/token /srv/honeyctl/example.org/current/public/version.txt; do echo hand >$file; done
             echo '# hand' >>/var/lib/honeyctl/live/site-example.org/post-receive",
        );
        let status = json(&lab.honeyctl("status --json").exits(0));
        let by_hand = status["hosts"][0]["by_hand"].as_array().unwrap().clone();
        assert_eq!(by_hand.len(), 6, "{status}");
        let deploy = lab.honeyctl("deploy").exits(0);
        let before_any_change = deploy.stderr.split("recording what is live").next().unwrap();
        assert!(by_hand.iter().all(|edit| before_any_change.contains(edit.as_str().unwrap())), "{deploy}");
        assert_wholly(lab, "old");
        assert_eq!(lab.on("lab1", "grep -rlE '\"hand\"|^(# )?hand$' /var/lib/honeyctl/kept/2 | wc -l"), "5");
        lab.honeyctl("status").exits(0).says("its description").never_says("by hand");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn what_cannot_be_switched_live_goes_in_by_boot_or_reboot() {
    lab(1, |lab| {
        lab.nix("lab1", "system.switch.inhibitors.bus = \"one\";");
        lab.honeyctl("deploy").exits(0);
        let first = lab.system("lab1");
        lab.nix("lab1", "system.switch.inhibitors.bus = \"two\";");
        lab.honeyctl("deploy").exits(3).says("rebuild --reboot");
        lab.honeyctl("rebuild --boot").exits(0);
        assert!(lab.system("lab1") == first && lab.profile("lab1") != first);
        lab.honeyctl("status").exits(0).says("pending").never_says("by hand");
        lab.honeyctl("deploy").exits(0).says("waits for a reboot");

        let boot = || lab.on("lab1", "cat /proc/sys/kernel/random/boot_id");
        let (before, second) = (boot(), lab.profile("lab1"));
        lab.honeyctl("rebuild --reboot").exits(0).says("3 checks passed");
        assert!(boot() != before && lab.system("lab1") == second);
        lab.honeyctl("status").exits(0).never_says("pending").says("its description");

        lab.nix("lab1", "system.switch.inhibitors.bus = \"two\"; boot.kernelParams = [ \"quiet\" ];");
        lab.honeyctl("deploy").exits(0).says("waits for a reboot");
        lab.honeyctl("status").exits(0).says("pending");
        let third = lab.system("lab1");
        lab.nix("lab1", "services.nginx.enable = lib.mkForce false;");
        lab.append("hosts/lab1/host.toml", "[[check]]\nunit = 'nginx.service'\nretries = 0\n");
        edit(lab, "hosts/lab1/host.toml", "ssh =", "check_from = 'host'\nssh =");
        lab.honeyctl("rebuild --reboot").exits(4).says("rollback --reboot");
        lab.honeyctl("rollback --reboot").exits(0);
        assert_eq!((lab.system("lab1"), lab.get("lab1", "/old/").0), (third, 301));
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn old_releases_records_and_logs_are_pruned() {
    lab(1, |lab| {
        describe(lab, "", "output = '.'", "");
        lab.commit_site("index.html", "0");
        lab.honeyctl("deploy").exits(0);
        lab.on("lab1", "cd /var/lib/honeyctl/history; for n in $(seq 2 60); do cp -a 1 $n; rm -f $n/root; done");
        lab.sh("honeyctl hook install; cd $SITE; for n in 1 2 3 4 5 6; do echo $n >index.html; git commit -qam $n; git push -q; done").exits(0);
        lab.commit_site("index.html", "last");
        lab.honeyctl("publish").exits(0);
        let counts = "cd /var/lib/honeyctl/history; ls -d */before | wc -l; ls */log | wc -l; cd /srv/honeyctl/example.org; echo releases/* builds/*";
        let kept = "releases/0 releases/63 releases/64 releases/65 releases/66 releases/67 builds/63 builds/64 builds/65 builds/66 builds/67";
        assert_eq!(lab.on("lab1", counts), format!("10\n50\n{kept}"));
        lab.honeyctl("rollback --to 61").exits(1).says("pruned");
        lab.honeyctl("rollback --to 64").exits(0);
        assert_eq!(lab.get("lab1", "/").2, "4\n");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn an_unprivileged_user_can_write_nothing_that_root_trusts_and_the_grant_is_narrow() {
    lab(1, |lab| {
        about_to_change(
            lab,
            "users.users.guest.isNormalUser = true;",
            "pre_build = ['! sudo -n /run/current-system/sw/bin/systemctl reload nginx.service']",
        );
        lab.honeyctl("deploy").exits(0);
        let as_user = |user: &str, command: &str| lab.try_on("lab1", &format!("cd /; runuser -u {user} -- {command}"));
        for user in ["ops", "honeyctl", "guest", "nginx"] {
            let writable = as_user(
                user,
                "find /var/lib/honeyctl /run/honeyctl /etc/nixos ! -type l -writable -print 2>/dev/null || true",
            );
            assert_eq!(writable.stdout, "", "{user}");
            for file in ["secrets/token", "live/secrets/record", "history/2/log"] {
                lab.on("lab1", &format!("test -s /var/lib/honeyctl/{file}"));
                as_user(user, &format!("cat /var/lib/honeyctl/{file}")).exits(1).says("Permission denied");
            }
        }
        assert_eq!(lab.on("lab1", "find /var/lib/honeyctl ! -type l \\( ! -user root -o -perm /022 \\)"), "");
        as_user("guest", "flock -n /var/lib/honeyctl/lock true").says("Permission denied");

        let sudo = |user: &str, command: &str| as_user(user, &format!("sudo -n {command}")).code;
        let (systemctl, git) = ("/run/current-system/sw/bin/systemctl", "-u honeyctl /run/current-system/sw/bin/git");
        assert_eq!(sudo("honeyctl", &format!("{systemctl} reload nginx.service")), 0);
        assert_eq!(sudo("ops", &format!("-l {git} receive-pack /srv/honeyctl/example.org/repo.git")), 0);
        for refused in ["stop nginx.service", "reload sshd.service", "reload nginx.service sshd.service"] {
            assert_eq!(sudo("honeyctl", &format!("{systemctl} {refused}")), 1, "{refused}");
        }
        assert_eq!(sudo("guest", &format!("{systemctl} reload nginx.service")), 1);
        assert_eq!(sudo("guest", &format!("{git} receive-pack /srv/honeyctl/example.org/repo.git")), 1);
        assert_eq!(sudo("ops", &format!("{git} --version")), 1);
        assert_eq!(sudo("ops", "true"), 1);
    });
}
