//! Other people's work: commits in a site's repository on the host, and deploys from other checkouts of the fleet.

use super::harness::{Lab, lab};
use super::world::*;

const GIT: &str = "git -c safe.directory='*' --git-dir /srv/honeyctl/example.org/repo.git";

/// Pushes a commit that the site's own checkout does not get, and gives its id.
fn colleague_pushes(lab: &Lab, file: &str) -> String {
    let push = format!(
        "rm -rf ~/theirs; cp -a $SITE ~/theirs; cd ~/theirs; git pull -q; touch {file}; git add .; git commit -qm Theirs; \
         git push -q >&2; git rev-parse HEAD"
    );
    lab.sh(&push).stdout.trim().to_owned()
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn the_hosts_branch_moves_only_forward_and_what_it_leaves_gets_a_ref() {
    lab(1, |lab| {
        lab.on("lab1", "mkdir -p /var/lib/honeyctl; mount --bind -o noexec /var/lib/honeyctl /var/lib/honeyctl");
        let site = "output = '.'\npre_build = ['test ! -e broken']";
        describe(lab, "", site, "");
        lab.commit_site("index.html", "one");
        lab.sh("honeyctl deploy && honeyctl hook install").exits(0);
        let holders =
            |commit: &str| lab.on("lab1", &format!("{GIT} for-each-ref --format '%(refname)' --contains {commit}"));

        let unbuilt = colleague_pushes(lab, "broken");
        lab.honeyctl("deploy").exits(0).says("unchanged").says(&unbuilt[..7]);
        lab.commit_site("index.html", "two");
        lab.honeyctl("deploy").exits(1).says(&unbuilt[..7]).says("--replace commits");
        lab.sh("git -C $SITE fetch -q && honeyctl publish").exits(1).says("--replace commits");
        assert_eq!((holders(&unbuilt), lab.get("lab1", "/").2), ("refs/heads/main".into(), "one".into()));
        lab.honeyctl("publish --replace commits").exits(0);
        assert!(holders(&unbuilt).starts_with("refs/kept/"));
        assert_eq!(lab.get("lab1", "/").2, "two");

        let rolled_back = colleague_pushes(lab, "article");
        assert_eq!(lab.get("lab1", "/article").0, 200);
        lab.honeyctl("rollback").exits(0);
        lab.commit_site("index.html", "three");
        lab.honeyctl("deploy").exits(1).says(&rolled_back[..7]);

        // A push moves the branch before its hook waits for the deploy, whose undo must leave it there.
        lab.sh("git -C $SITE pull -q --rebase").exits(0);
        describe(
            lab,
            "",
            site,
            "[[check]]\ncommand = 'touch /tmp/held; until test -e /tmp/go; do sleep 0.1; done; false'\nretries = 0",
        );
        let deploy = lab.spawn("deploy");
        lab.on("lab1", "timeout 120 sh -c 'until test -e /tmp/held; do sleep 0.05; done'");
        lab.commit_site("late", "late");
        let push = lab.spawn_sh("git -C $SITE push");
        push.wait_for("waiting for deploy");
        lab.on("lab1", "touch /tmp/go");
        deploy.finish().exits(3);
        push.finish().exits(0);
        assert_eq!(lab.get("lab1", "/late").2, "late");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_checkout_that_is_behind_the_last_deploy_is_refused_and_an_amended_one_is_not() {
    lab(1, |lab| {
        without_sites(lab);
        let deploy = |text: &str, how: &str| {
            lab.nix("lab1", &format!("environment.etc.motd.text = \"{text}\";"));
            lab.sh(&format!("git add . && git commit -q {how} -m Change && honeyctl deploy")).exits(0);
        };
        deploy("first", "");
        lab.sh("git clone -q . ~/other").exits(0);
        deploy("draft", "");
        deploy("second", "--amend");
        for before in ["true", "git fetch -q", "git commit -q --allow-empty -m Mine"] {
            lab.sh(&format!("cd ~/other && {before} && honeyctl rebuild"))
                .exits(1)
                .says("deploy 3 was made by root@workstation");
        }
        assert_eq!(lab.on("lab1", "cat /etc/motd"), "second");
        lab.sh("cd ~/other && honeyctl deploy --replace newer").exits(0);
        assert_eq!(lab.on("lab1", "cat /etc/motd"), "first");

        lab.sh("cd ~/other && sed -i s/first/uncommitted/ hosts/lab1/nixos/local.nix && USER=other honeyctl deploy")
            .exits(0);
        lab.sh("cd ~/other && git checkout -q . && honeyctl deploy").exits(1).says("changes that were not committed");
    });
}
