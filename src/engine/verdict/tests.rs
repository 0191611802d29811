use super::*;

/// From `UNIT ACTIVE/SUB [WORD...]` entries, parted by commas. multi-user.target and db.timer are up unless named.
fn units(text: &str) -> Units {
    let mut units = Units { time: 1_000_000_000, users: ["ops".to_owned()].into(), ..Units::default() };
    let entries = ["multi-user.target active/active", "db.timer active/waiting", "sshd.service active/running old"];
    for entry in entries.into_iter().chain(text.split(", ").filter(|entry| !entry.is_empty())) {
        let words: Vec<_> = entry.split(' ').collect();
        let (user, name) = words[0].split_once(':').map_or((None, words[0]), |(user, name)| (Some(user.into()), name));
        let (active, sub) = words[1].split_once('/').unwrap();
        let mut state =
            UnitState { active: active.into(), sub: sub.into(), result: "success".into(), ..UnitState::default() };
        for word in &words[2..] {
            match *word {
                "wanted" => state.wanted_by.push("multi-user.target".into()),
                "timed" => state.triggered_by.push("db.timer".into()),
                "named" => units.named.push(words[0].into()),
                "old" => state.started = 990_000_000,
                "new" => state.started = 1_001_000_000,
                "exit-1" => state.result = "exit-code".into(),
                "bad-reload" => state.reload_result = "exit-code".into(),
                "unmet" => state.condition_unmet = true,
                "removed" => state.removed = true,
                "crashed-long-ago" => state.crashes.push(5),
                "oneshot" => state.passing = true,
                "crashed-lately" => state.crashes.push(989_000_000),
                "crashed-now" => state.crashes.push(1_000_500_000),
                policy => (state.restart, state.restarts) = (policy.strip_prefix("revived-").unwrap().into(), 1),
            }
        }
        units.states.insert(UnitName { user, name: name.into() }, state);
    }
    units
}

/// The verdict in a few words. A `log` makes the switch's status 4.
fn verdict(before: &str, now: &str, log: &str) -> String {
    let switch = Switch::parse(if log.is_empty() { 0 } else { 4 }, log);
    let found = Evidence {
        before: &units(before),
        now: &units(now),
        switch: Some(&switch),
        rebooted: false,
        ignored: &["flaky*".into()],
    }
    .verdict();
    let faults = found.faults.iter().map(|(name, fault)| format!("{name} {fault}"));
    let flags = [
        (found.unexplained.is_some(), "unexplained"),
        (!found.warnings.is_empty(), "warns"),
        (found.young, "watch"),
        (!found.starting.is_empty(), "wait"),
    ];
    faults.chain(flags.into_iter().filter(|(is, _)| *is).map(|(_, word)| word.into())).collect::<Vec<_>>().join("; ")
}

const RAN: &str = "a.service active/running old wanted";
const STOPPED: &str = "a.service ran before and is still wanted, but has stopped";
const CRASHED: &str = "a.service crashed, and systemd started it again";

#[test]
fn what_should_run_must_be_seen_to_run() {
    for (before, now, expected) in [
        (RAN, RAN, ""),
        (RAN, "a.service active/running new wanted", "watch"),
        ("", "a.service active/running new wanted", "watch"),
        (RAN, "a.service failed/failed new wanted", "a.service failed"),
        (RAN, "a.service inactive/dead new wanted", STOPPED),
        (RAN, "a.service inactive/dead old wanted", STOPPED),
        ("a.service active/running old", "a.service inactive/dead new named", STOPPED),
        (
            "a.socket active/listening",
            "a.socket inactive/dead wanted",
            "a.socket ran before and is still wanted, but has stopped",
        ),
        (RAN, "a.service activating/start new wanted", "watch; wait"),
        (RAN, "a.service activating/auto-restart new wanted exit-1", "a.service failed"),
        (RAN, "a.service active/running new wanted revived-on-failure", CRASHED),
        (RAN, "a.service active/running new wanted revived-always crashed-now", CRASHED),
        (RAN, "a.service active/running old wanted bad-reload", "a.service failed to reload"),
        ("", "ops:p.service failed/failed new", "ops:p.service failed"),
        ("", "emergency.target active/active", "emergency.target took the host over"),
        ("", "multi-user.target inactive/dead", "multi-user.target was stopped"),
    ] {
        assert_eq!(verdict(before, now, ""), expected, "from {before:?} to {now:?}");
    }
}

#[test]
fn what_rests_by_design_is_healthy() {
    for (before, now, expected) in [
        (RAN, "", ""),
        (RAN, "a.service inactive/dead named removed", ""),
        (RAN, "a.service inactive/dead wanted unmet", ""),
        ("a.service active/exited old wanted", "a.service inactive/dead new wanted oneshot", ""),
        (RAN, "a.service inactive/dead wanted timed", ""),
        (RAN, "a.service activating/auto-restart new wanted revived-always", "watch"),
        (RAN, "a.service active/running new wanted revived-always crashed-long-ago", "watch"),
        ("a.service activating/start old wanted", "a.service inactive/dead old wanted", ""),
        ("", "a.service activating/start new timed", ""),
        ("", "session-1.scope failed/failed, honeyctl-guard-1.service failed/failed", ""),
        ("", "guest:p.service failed/failed", ""),
        ("a.service active/running old bad-reload", "a.service active/running old bad-reload", ""),
    ] {
        assert_eq!(verdict(before, now, ""), expected, "from {before:?} to {now:?}");
    }
}

#[test]
fn each_failure_of_a_switch_needs_a_unit_that_had_failed_or_is_ignored() {
    let (broken, user) = ("b.service failed/failed", "reloading user units for ops...\n");
    let for_user = format!("{user}Failed to start user unit p.service\nwarning: user activation for ops failed");
    let silent_user = format!("{user}warning: user activation for ops failed");
    for (before, now, log, expected) in [
        (broken, broken, "warning: the following units failed: b.service", "warns"),
        (broken, broken, "words of a later NixOS", "warns"),
        ("", "", "words of a later NixOS", "unexplained"),
        (broken, broken, "Failed to reload firewall.service", "firewall.service failed to reload; warns"),
        ("", "", "Failed to stop a.mount", "a.mount failed to stop"),
        ("", "", "Failed to restart a.service: Unit a.service not found.", "a.service failed to restart"),
        ("", "", "warning: the following units failed: a.service, flaky.service", "a.service failed; warns"),
        ("", "", "Failed to start flaky-2.service", "warns"),
        ("", "", &for_user, "ops:p.service failed to start"),
        ("ops:p.service failed/failed", "", &for_user, "warns"),
        ("", "", "warning: user activation for guest failed", "warns"),
        (broken, broken, &silent_user, "unexplained; warns"),
        ("a.service active/running old revived-always crashed-lately", "a.service failed/failed new", "x", "warns"),
        (
            "a.service active/running old revived-always crashed-long-ago",
            "a.service failed/failed new",
            "x",
            "a.service failed",
        ),
        (
            "a.service active/running old revived-always crashed-lately",
            "a.service failed/failed new named",
            "x",
            "a.service failed",
        ),
        (
            "a.service active/running old revived-always crashed-lately crashed-lately",
            "a.service failed/failed new named",
            "x",
            "warns",
        ),
        (RAN, RAN, "reloading the following units: a.service", "unexplained; watch"),
        ("a.service activating/auto-restart old", "a.service failed/failed new", "x", "a.service failed"),
    ] {
        assert_eq!(verdict(before, now, log), expected, "{log}");
    }
}
