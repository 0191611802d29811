//! The two promises: what was written against the release keeps working, and what it stored opens whole.
//! scripts/build-release builds it from this repository's history, and scripts/test names it in LAB_RELEASE.

use super::harness::{Lab, Out, lab};
use super::world::*;

fn released(lab: &Lab, arguments: &str) -> Out {
    lab.sh(&format!("${{LAB_RELEASE:?}}/honeyctl {arguments}"))
}

#[test]
#[ignore = "needs the lab and the repository's history: scripts/test"]
fn a_host_of_the_release_is_planned_deployed_and_rolled_back_with_nothing_lost() {
    lab(1, |lab| {
        lab.write("honeyctl.toml", "format = 1\n");
        lab.write("hosts/lab1/scripts/lib/first", "first");
        change_everything(lab, "one");
        released(lab, "deploy").exits(0);
        lab.sh("cd hosts/lab1/scripts/lib; mv first second").exits(0);
        change_everything(lab, "two");
        released(lab, "deploy").exits(0);
        released(lab, "hook install").exits(0);
        lab.on("lab1", "sleep 0.1; echo rows >/srv/stream/state.db-wal");
        let files =
            || lab.on("lab1", "cd /srv/stream; find . -type f | sort | xargs; cat state.db-wal").replace('\n', ": ");

        // Before any deploy of today's code has written a manifest.
        lab.write("honeyctl.toml", "format = 1\n[defaults]\nwatch = 0\n");
        lab.honeyctl("plan").exits(0).says("files      unchanged").says("secrets    unchanged").never_says("by hand");
        lab.honeyctl("rollback").exits(0);
        assert_rolled_back_to(lab, "one");
        assert_eq!(files(), "./lib/first ./state.db-wal ./version: rows");
        lab.honeyctl("rollback").exits(0);
        assert_wholly(lab, "two");

        lab.sh("rm -r hosts/lab1/scripts/lib").exits(0);
        change_everything(lab, "three");
        lab.honeyctl("deploy").exits(0).never_says("by hand");
        assert_wholly(lab, "three");
        assert_eq!(files(), "./state.db-wal ./version: rows");
        lab.honeyctl("rollback --to 1").exits(0);
        assert_rolled_back_to(lab, "one");
        assert_eq!(files(), "./lib/first ./state.db-wal ./version: rows");
        assert_eq!(json(&lab.honeyctl("history --json"))["hosts"][0]["history"].as_array().unwrap().len(), 6);

        lab.write("honeyctl.toml", "format = 1\n");
        released(lab, "deploy").exits(1).says("format 2");
    });
}

#[test]
#[ignore = "needs the lab and the repository's history: scripts/test"]
fn a_fleets_copies_of_the_released_templates_and_hook_still_deploy_and_publish() {
    lab(1, |lab| {
        lab.write("honeyctl.toml", "format = 1\n");
        lab.sh("cp -r $LAB_RELEASE/source/{templates,hooks} .; touch hosts/lab1/nixos/local.nix").exits(0);
        lab.write("hosts/lab1/scripts/gone", "");
        change_everything(lab, "one");
        released(lab, "deploy").exits(0);
        lab.on("lab1", "sleep 0.1; touch /srv/stream/theirs");
        lab.sh("rm hosts/lab1/scripts/gone").exits(0);
        change_everything(lab, "two");
        lab.sh("honeyctl deploy && honeyctl hook install").exits(0);
        assert_wholly(lab, "two");
        assert_eq!(lab.on("lab1", "ls /srv/stream | xargs"), "theirs version");
        lab.commit_site("pushed.txt", "pushed");
        lab.sh("git -C $SITE push").exits(0);
        assert_eq!(lab.get("lab1", "/pushed.txt").2, "pushed");
    });
}
