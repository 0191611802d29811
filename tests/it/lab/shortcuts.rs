//! What a deploy does not read or send again, and that no change gets past it for that.

use std::thread::sleep;
use std::time::Duration;

use super::harness::{Lab, lab};
use super::world::HOST;

/// Until then a file's ctime proves nothing.
const SETTLING: Duration = Duration::from_millis(3100);

/// Overwrites the start of `file`, and leaves its inode, size and time as they were.
fn slyly(file: &str, text: &str) -> String {
    format!("touch -r {file} /tmp/then; printf {text} 1<>{file}; touch -r /tmp/then {file}")
}

/// The bytes that the host has sent and received.
fn traffic(lab: &Lab) -> u64 {
    let counts = lab.on("lab1", "cat /sys/class/net/e*/statistics/[rt]x_bytes");
    counts.lines().map(|count| count.parse::<u64>().unwrap()).sum()
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_synced_file_is_read_once_on_each_side_and_again_after_any_write() {
    lab(1, |lab| {
        lab.write(HOST, "ssh = 'lab1'\n[[sync]]\nfrom = 'files'\nto = '/srv/files'\n");
        lab.write("hosts/lab1/files/a b/small", "one");
        lab.sh("cd hosts/lab1/files; truncate -s 64M large; ln -s 'L M' link; honeyctl deploy").exits(0);
        // Whether a deploy reads the large file here, and on the host. A shell's count takes in its children's.
        let reads = || {
            lab.on("lab1", "rm -f /tmp/hashed");
            let out = lab.sh("honeyctl deploy >&2; sed -n 's/^rchar: //p' /proc/$$/io").exits(0).says("unchanged");
            let here = out.stdout.trim().parse::<u64>().unwrap() > 60 << 20;
            (here, lab.try_on("lab1", "grep -q /srv/files/large /tmp/hashed").code == 0)
        };
        lab.on(
            "lab1",
            "printf '#!/bin/sh\necho \"$@\" >>/tmp/hashed\nexec /usr/bin/sha256sum \"$@\"\n' >/run/wrappers/bin/sha256sum
            chmod 755 /run/wrappers/bin/sha256sum",
        );
        let settle = || {
            sleep(SETTLING);
            lab.honeyctl("deploy").exits(0).says("unchanged");
        };
        lab.sh("touch hosts/lab1/files/large").exits(0);
        lab.on("lab1", "touch /srv/files/large");
        assert_eq!(reads(), (true, true));
        settle();
        assert_eq!(reads(), (false, false));

        lab.sh(&slyly("'hosts/lab1/files/a b/small'", "two")).exits(0);
        sleep(SETTLING);
        lab.honeyctl("deploy").exits(0).says("1 changed");
        assert_eq!(lab.on("lab1", "cat /srv/files/*/small"), "two");

        settle();
        lab.on("lab1", &slyly("'/srv/files/a b/small'", "own"));
        sleep(SETTLING);
        lab.honeyctl("deploy").exits(0).says("/srv/files was edited by hand").says("1 changed");
        assert_eq!(lab.on("lab1", "cat /srv/files/*/small /var/lib/honeyctl/kept/*/srv/files/*/small"), "twoown");

        let before = traffic(lab);
        lab.sh(&format!("{}; honeyctl deploy", slyly("hosts/lab1/files/large", "new"))).exits(0).says("1 changed");
        assert!(traffic(lab) - before < 1 << 20, "only the difference travels");
        assert_eq!(lab.on("lab1", "head -c 3 /srv/files/large"), "new");

        // Neither side needs what it keeps.
        lab.on("lab1", "rm -r /run/honeyctl-digests; touch /run/honeyctl-digests");
        lab.sh("XDG_CACHE_HOME=/dev/null honeyctl deploy").exits(0).says("unchanged");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn of_a_long_list_only_the_change_travels() {
    lab(1, |lab| {
        let list = |target: &str| {
            let mut random = fastrand::Rng::with_seed(1);
            let rules: String = (0..20_000).map(|_| format!("/{:032x},/new/\n", random.u128(..))).collect();
            lab.write("hosts/lab1/redirects.csv", &format!("{rules}/last,/new/?{target}\n"));
        };
        let spent = |command: &str, target: &str| {
            let before = traffic(lab);
            lab.sh(command).exits(0).says("+1 -1");
            assert_eq!(lab.get("lab1", "/last").1, format!("/new/?{target}"));
            traffic(lab) - before
        };
        list("a");
        lab.honeyctl("deploy").exits(0);
        // Maps that were never deployed come in between.
        list("b");
        lab.honeyctl("check").exits(0);
        list("c");
        let map: u64 = lab.on("lab1", "wc -c </srv/honeyctl/example.org/current/redirects.map").parse().unwrap();
        let known = spent("honeyctl deploy", "c");
        assert!(known < map / 2, "{known} bytes for a map of {map}");
        let before = traffic(lab);
        lab.honeyctl("rebuild").exits(0).says("4 checks passed");
        assert!(traffic(lab) - before < map / 2);

        list("d");
        let unknown = spent("XDG_CACHE_HOME=~/other honeyctl deploy", "d");
        assert!(unknown > map, "{unknown} bytes for a map of {map}");
    });
}
