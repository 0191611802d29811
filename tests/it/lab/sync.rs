//! Synced folders, and the services that run from them.

use super::harness::lab;

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_folder_is_synced_spares_what_is_excluded_and_restarts_only_on_a_change() {
    lab(1, |lab| {
        let units = r#"users.users.radio = { isSystemUser = true; group = "radio"; }; users.groups.radio = { }; users.users.ops.linger = true;
            systemd.services.stream = { wantedBy = [ "multi-user.target" ]; serviceConfig.User = "radio"; script = "exec /srv/stream/run"; };
            systemd.user.services.player = { wantedBy = [ "default.target" ]; script = "exec sleep infinity"; };"#;
        lab.nix("lab1", units);
        let sync = "[[sync]]\nfrom = 'scripts'\nto = '/srv/stream'\nowner = 'radio'\nexclude = ['*.db']\nrestart = ['stream.service', 'ops:player.service']";
        lab.write("hosts/lab1/host.toml", &format!("ssh = 'lab1'\n{sync}\n"));
        lab.write("hosts/lab1/scripts/run", "#!/bin/sh\necho started >>/srv/stream/state.db\nexec sleep infinity\n");
        lab.sh("cd hosts/lab1/scripts; chmod +x run; mkdir -p 'a b/__pycache__'; touch 'a b/__pycache__/x' local.db; echo 1 >'a b/\"é'$'\\n'; echo 2 >gone; echo 3 >private; chmod 600 private; ln -s run link").exits(0);
        lab.honeyctl("deploy").exits(0);
        let files = || {
            lab.on("lab1", "cd /srv/stream; find . ! -type d -printf '%P %m %u|' | tr -d '\\n' | tr '|' '\\n' | sort")
                .replace('\n', ", ")
        };
        assert_eq!(
            files(),
            "a b/\"é 644 radio, gone 644 radio, link 777 radio, private 600 radio, run 755 radio, state.db 644 radio"
        );

        let pids = || {
            lab.on("lab1", "systemctl show -P MainPID stream; runuser -u ops -- env XDG_RUNTIME_DIR=/run/user/$(id -u ops) systemctl --user show -P MainPID player")
        };
        let (before, builds) = (pids(), lab.builds("lab1"));
        lab.on("lab1", "install -D /dev/null /srv/stream/__pycache__/kept");
        lab.sh("touch hosts/lab1/scripts/*; honeyctl deploy").exits(0).says("unchanged");
        assert_eq!(pids(), before);

        lab.sh("rm hosts/lab1/scripts/gone; honeyctl deploy").exits(0).says("1 changed");
        assert_eq!(
            files(),
            "__pycache__/kept 755 root, a b/\"é 644 radio, link 777 radio, private 600 radio, run 755 radio, state.db 644 radio"
        );
        assert!(
            pids().lines().zip(before.lines()).all(|(now, before)| now != before && now != "0"),
            "{before} {}",
            pids()
        );
        assert_eq!(lab.builds("lab1"), builds);

        let good = files();
        lab.write("hosts/lab1/scripts/run", "#!/bin/sh\necho a typo; exit 1\n");
        lab.write("hosts/lab1/scripts/extra", "");
        lab.honeyctl("deploy").exits(3).says("stream.service failed").says("a typo");
        assert_eq!((files(), lab.on("lab1", "systemctl is-active stream")), (good, "active".into()));
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_first_sync_deletes_nothing_unasked_and_follows_no_link() {
    lab(1, |lab| {
        lab.on(
            "lab1",
            "cd /home/ops; runuser -u ops -- sh -c 'mkdir bin; echo precious >bin/notes; ln -s /etc elsewhere'",
        );
        let sync = |to: &str| {
            lab.write("hosts/lab1/host.toml", &format!("ssh = 'lab1'\n[[sync]]\nfrom = 'scripts'\nto = '{to}'\n"))
        };
        lab.write("hosts/lab1/scripts/run", "run");
        sync("/home/ops/elsewhere/new");
        lab.honeyctl("deploy").exits(1).says("symbolic link");
        sync("/home/ops/bin");
        lab.write("hosts/lab1/scripts/notes", "mine");
        lab.honeyctl("deploy").exits(1).says("in the way: notes");
        assert_eq!(lab.on("lab1", "ls /home/ops/bin; test ! -e /etc/new"), "notes");
        lab.sh("rm hosts/lab1/scripts/notes").exits(0);
        lab.honeyctl("deploy --replace files").exits(0);
        assert_eq!(
            lab.on("lab1", "stat -c '%n %U' /home/ops/bin/*; cat /var/lib/honeyctl/kept/*/home/ops/bin/notes"),
            "/home/ops/bin/run ops\nprecious"
        );
        lab.honeyctl("rollback").exits(0);
        assert_eq!(lab.on("lab1", "stat -c '%n %U' /home/ops/bin/*"), "/home/ops/bin/notes ops");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn an_undo_on_a_host_with_no_manifest_claims_no_file_of_a_service() {
    lab(1, |lab| {
        let sync = "ssh = 'lab1'\n[[sync]]\nfrom = 'app'\nto = '/srv/app'\n";
        lab.write("hosts/lab1/host.toml", sync);
        lab.write("hosts/lab1/app/version", "one");
        lab.honeyctl("deploy").exits(0);
        lab.on("lab1", "echo rows >/srv/app/orders.db; cd /var/lib/honeyctl/live/sync-*; rm manifest; touch record");
        lab.write("hosts/lab1/app/version", "two");
        lab.append("hosts/lab1/host.toml", "[[check]]\ncommand = 'false'\nretries = 0\n");
        lab.honeyctl("deploy").exits(3);
        assert_eq!(lab.on("lab1", "cat /var/lib/honeyctl/live/sync-*/manifest | xargs -0"), "version");
        lab.write("hosts/lab1/host.toml", sync);
        lab.honeyctl("deploy").exits(0);
        assert_eq!(lab.on("lab1", "cat /srv/app/orders.db /srv/app/version"), "rows\ntwo");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_later_system_nix_counts_as_an_edit_and_is_kept() {
    lab(1, |lab| {
        lab.honeyctl("deploy").exits(0);
        lab.on("lab1", "echo '# mine' >/etc/nixos/system.nix");
        lab.honeyctl("deploy").exits(0).says("/etc/nixos was edited by hand");
        assert_eq!(lab.on("lab1", "cat /var/lib/honeyctl/kept/2/etc/nixos/system.nix"), "# mine");
        lab.honeyctl("plan").exits(0).never_says("by hand");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_new_mount_over_the_folder_is_left_alone_and_a_rollback_keeps_an_edit() {
    lab(1, |lab| {
        lab.write("hosts/lab1/host.toml", "ssh = 'lab1'\n[[sync]]\nfrom = 'app'\nto = '/srv/app'\n");
        lab.write("hosts/lab1/app/a", "one");
        lab.honeyctl("deploy").exits(0);
        lab.on("lab1", "mkdir /disk; printf theirs | tee /disk/a >/disk/b");
        lab.nix("lab1", r#"fileSystems."/srv/app" = { device = "/disk"; fsType = "none"; options = [ "bind" ]; };"#);
        lab.write("hosts/lab1/app/a", "two");
        lab.write("hosts/lab1/app/b", "two");
        lab.honeyctl("deploy").exits(3).says("changes the mount under /srv/app");
        assert_eq!(lab.on("lab1", "grep -r . /disk /srv/app | sort"), "/disk/a:theirs\n/disk/b:theirs\n/srv/app/a:one");

        lab.nix("lab1", "");
        lab.honeyctl("deploy").exits(0);
        lab.on("lab1", "printf mended >/srv/app/a");
        lab.honeyctl("rollback").exits(0).says("/srv/app was edited by hand");
        assert_eq!(lab.on("lab1", "cat /srv/app/* /var/lib/honeyctl/kept/4/srv/app/a"), "onemended");
    });
}
