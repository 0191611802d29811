//! Releases share the files that have not changed, and that hides no change and spoils no release.

use super::{SITE, commit, git, set_up};
use crate::lab::harness::{Lab, lab};
use crate::lab::world::describe;

const READY_MADE: &str = "output = 'out'";

fn inode(lab: &Lab, path: &str) -> String {
    lab.on("lab1", &format!("stat -c %i '{SITE}/current/{path}'"))
}

fn listing(lab: &Lab) -> String {
    lab.on(
        "lab1",
        &format!("find {SITE}/current/public/ ! -user root -printf '%m %P\\0' | LC_ALL=C sort -z | tr '\\0' '\\n'"),
    )
}

/// The text of /a.txt and its ETag.
fn served(lab: &Lab) -> (String, String) {
    let said = lab.sh("curl -sfw ' %header{etag}' http://example.org/a.txt").exits(0).stdout;
    said.split_once(' ').map(|(text, etag)| (text.into(), etag.into())).unwrap()
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn links_between_releases_are_told_from_edits_by_hand() {
    lab(1, |lab| {
        let is_unchanged = || lab.honeyctl("publish").exits(0).says("unchanged").never_says("by hand");
        commit(lab, &[("out/index.html", "front"), ("out/a.txt", "0"), ("out/b\n c.txt", "same")]);
        set_up(lab, READY_MADE);
        let shared = || ["public/b\n c.txt", "source/out/b\n c.txt"].map(|path| inode(lab, path));
        let (first, mut etags) = (shared(), vec![served(lab).1]);
        for round in ["1", "2", "3", "4", "5"] {
            commit(lab, &[("out/a.txt", round)]);
            git(lab, "git push").says("is live");
            let (text, etag) = served(lab);
            assert!(text == round && !etags.contains(&etag), "{text} {etag}");
            etags.push(etag);
        }
        assert_eq!(shared(), first);
        lab.on(
            "lab1",
            &format!("cd {SITE}; test -d trash/1; test -z \"$(find current/public/ -cnewer current/public/../stamp)\""),
        );
        is_unchanged();

        // This release has its links by the time that it is refused.
        commit(lab, &[("out/index.html", "")]);
        lab.honeyctl("publish").says("is empty");
        lab.honeyctl("plan").never_says("by hand");
        lab.honeyctl("rollback --site").exits(0);
        lab.honeyctl("plan").never_says("by hand");

        // The second edit meets a release whose files have all been left alone since its stamp.
        commit(lab, &[("out/index.html", "front")]);
        for _ in 0..2 {
            let edit = "touch -r b* /tmp/then; printf SAME 1<>\"$(echo b*)\"; touch -r /tmp/then b*";
            lab.on("lab1", &format!("cd {SITE}/current/public; {edit}"));
            lab.honeyctl("publish").exits(0).says("c.txt was edited by hand");
            assert_eq!(lab.get("lab1", "/b%0A%20c.txt").2, "same");
        }
        is_unchanged();

        for edit in ["chmod 755 a.txt", "chmod 700 .", "chown root a.txt", "rm a.txt", "mkdir -m 700 x; touch x/y"] {
            lab.on("lab1", &format!("cd {SITE}/current/public; {edit}"));
            lab.honeyctl("publish").exits(0).says("was edited by hand");
            assert_eq!(listing(lab), "644 a.txt\n644 b\n c.txt\n644 index.html\n755");
        }

        // A file, a folder and a link take one another's place.
        for (change, then) in [
            (
                "rm a.txt; mkdir a.txt; echo >a.txt/x; chmod +x b*",
                "644 a.txt/x\n644 index.html\n755 \n755 a.txt\n755 b\n c.txt",
            ),
            ("rm -r a.txt b*; ln -s index.html a.txt", "644 index.html\n755 \n777 a.txt"),
            ("rm a.txt; echo >a.txt", "644 a.txt\n644 index.html\n755"),
        ] {
            git(lab, &format!("cd out; {change}; git add -A; git commit -m Edit; git push")).says("is live");
            assert_eq!(listing(lab), then);
        }
        is_unchanged();
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_step_that_writes_in_place_is_served_and_spoils_no_earlier_release() {
    lab(1, |lab| {
        // It keeps the inode, the size and the time of a file that outlives the checkout.
        let build = "output = 'node_modules'
            pre_build = ['mkdir -p node_modules; cd node_modules; cat ../text 1<>a.txt; echo >index.html hello; touch -d 2020-01-01 *; sleep $(<../wait)']";
        commit(lab, &[("text", "0"), ("wait", "2")]);
        set_up(lab, build);
        let mut etags = vec![served(lab).1];
        for (text, wait) in [("1", "2"), ("2", "0")] {
            commit(lab, &[("text", text), ("wait", wait)]);
            git(lab, "git push").says("is live");
            let (got, etag) = served(lab);
            assert!(got == text && !etags.contains(&etag), "{got} {etag}");
            etags.push(etag);
        }

        describe(lab, "", &format!("{build}\npost_build = ['printf 3 1<>$HONEYCTL_OUTPUT/a.txt']"), "");
        lab.honeyctl("publish").exits(0);
        assert_eq!(lab.on("lab1", &format!("cat {SITE}/releases/[1-9]/public/a.txt")), "0123");
        lab.honeyctl("rollback --site").exits(0);
        assert_eq!(served(lab).0, "2");
    });
}
