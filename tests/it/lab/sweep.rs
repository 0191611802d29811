//! Deploys that change everything, each with one fault at a random moment. `SWEEP_ROUNDS` makes the sweep longer,
//! and `SWEEP_SEED` makes it another.

use std::thread::sleep;
use std::time::{Duration, Instant};

use super::harness::{Lab, Running, eventually, lab};
use super::world::*;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Fault {
    KillHoneyctl,
    KillGuard,
    CutNetwork,
    CutPower,
    CollectGarbage,
    Push,
}
use Fault::*;

const FAULTS: [Fault; 6] = [KillHoneyctl, KillGuard, CutNetwork, CutPower, CollectGarbage, Push];
const SHORT_LEASE: u64 = 5;

/// It counts on in a file of its own, in the folder that honeyctl syncs.
const LEDGER: &str = r#"systemd.services.ledger = {
    wantedBy = [ "multi-user.target" ];
    script = "cd /srv/stream; touch ledger; n=$(wc -l <ledger); while echo $((++n)) >>ledger; do sleep 0.5; done";
};"#;

fn describe_version(lab: &Lab, version: &str) {
    change_everything_with(lab, version, LEDGER, "");
    edit(lab, HOST, &format!("lease = {LEASE}"), &format!("lease = {SHORT_LEASE}"));
}

fn timed_deploy(lab: &Lab) -> Duration {
    let started = Instant::now();
    lab.honeyctl("deploy").exits(0);
    started.elapsed()
}

/// How many lines the ledger has, all of which must be there.
fn ledger(lab: &Lab) -> usize {
    let text = lab.on("lab1", "cat /srv/stream/ledger");
    assert!(text.lines().zip(1..).all(|(line, number)| line == number.to_string()), "{text}");
    text.lines().count()
}

/// Strikes, and mends the cable or the power. Gives whether a colleague's push was taken.
fn strike(lab: &Lab, fault: Fault, deploy: &Running, random: &mut fastrand::Rng) -> bool {
    match fault {
        KillHoneyctl => deploy.signal("KILL"),
        KillGuard => {
            let whom = if random.bool() { "main" } else { "all" };
            lab.try_on("lab1", &format!("systemctl kill --signal KILL --kill-whom {whom} 'honeyctl-guard-*'"));
        }
        CutNetwork => {
            lab.net("lab1", "down");
            sleep(Duration::from_secs(2 * SHORT_LEASE).mul_f64(random.f64()));
            lab.net("lab1", "up");
            eventually(60, "the host answers again", || lab.get("lab1", "/").0 != 0);
        }
        CutPower => lab.power("lab1", "cycle"),
        CollectGarbage => drop(lab.on("lab1", "nix-collect-garbage --delete-old")),
        Push => {
            let push = lab.sh("git -C ~/colleague push");
            return push.code == 0 && push.says("is live").code == 0;
        }
    }
    false
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn any_fault_at_any_moment_leaves_the_host_wholly_old_or_wholly_new() {
    lab(1, |lab| {
        let number = |name, usual: u64| std::env::var(name).map_or(usual, |text| text.parse().unwrap());
        let (mut random, mut faults) = (fastrand::Rng::with_seed(number("SWEEP_SEED", 1)), Vec::new());
        describe_version(lab, "first");
        lab.sh("honeyctl deploy && honeyctl hook install").exits(0);
        describe_version(lab, "v0");
        let (mut whole, mut lines) = (timed_deploy(lab), 0);
        for round in 1..=number("SWEEP_ROUNDS", FAULTS.len() as u64) {
            if faults.is_empty() {
                faults.extend(FAULTS);
                random.shuffle(&mut faults);
            }
            let (fault, old, new) = (faults.pop().unwrap(), format!("v{}", round - 1), format!("v{round}"));
            if fault == Push {
                lab.sh(&format!(
                    "set -e; rm -rf ~/colleague; cp -a $SITE ~/colleague; cd ~/colleague
                    echo -n {round} >colleague.txt; git add .; git commit -m Colleague"
                ))
                .exits(0);
            }
            describe_version(lab, &new);

            let (deploy, moment) = (lab.spawn("deploy"), whole.mul_f64(random.f64() * 1.05));
            sleep(moment);
            let pushed = strike(lab, fault, &deploy, &mut random);
            let out = deploy.finish();
            // A request that was on its way may yet open the deploy.
            sleep(Duration::from_millis(300));
            await_guard(lab);

            let is_new = versions(lab)[0] == new;
            println!("round {round}: {fault:?} after {moment:.2?} of {whole:.2?}; status {}, new: {is_new}", out.code);
            match out.code {
                0 => assert!(is_new, "{out}"),
                1 | 3 => assert!(!is_new && fault != CollectGarbage, "{out}"),
                _ => assert!(matches!(fault, KillHoneyctl | CutNetwork | CutPower), "{out}"),
            }
            assert_wholly(lab, if is_new { &new } else { &old });
            if pushed {
                assert_eq!(lab.get("lab1", "/colleague.txt").2, round.to_string(), "{out}");
                lab.sh("git -C $SITE pull --no-rebase --no-edit ~/colleague main").exits(0);
            }

            let took = timed_deploy(lab);
            whole = if is_new { whole } else { took };
            assert_wholly(lab, &new);
            let before = std::mem::replace(&mut lines, ledger(lab));
            assert!(lines > before, "the ledger had {before} lines, and has {lines}");
        }
    });
}
