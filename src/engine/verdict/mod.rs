//! The verdict on systemd's units: a pure function of how they were before a trial and how they are now. A trial
//! passes only if every failure is explained, and all that should run is seen to run.

use std::collections::BTreeMap;

use crate::wire::units::{Switch, UnitName, UnitState, Units};

/// Without these a host is not up, whatever else runs.
const BACKBONE: [&str; 3] = ["sysinit.target", "basic.target", "multi-user.target"];
const BREAKDOWN: [&str; 2] = ["emergency.target", "rescue.target"];
/// How many microseconds before the deploy a service's crashes still say that it was unwell.
const LATELY: u64 = 60_000_000;

pub struct Evidence<'a> {
    pub before: &'a Units,
    pub now: &'a Units,
    /// None if no system was activated.
    pub switch: Option<&'a Switch>,
    /// Then all that runs was started by the deploy, and systemd's clock has begun again.
    pub rebooted: bool,
    /// host.toml's `ignore_units`.
    pub ignored: &'a [String],
}

#[derive(Debug, Default)]
pub struct Verdict {
    /// Each with what became of it.
    pub faults: BTreeMap<UnitName, String>,
    /// A failure of the switch that no unit accounts for.
    pub unexplained: Option<String>,
    pub warnings: Vec<String>,
    /// Whether a service runs that the deploy has started or reloaded, and which may yet crash.
    pub young: bool,
    /// What should run, and is still on its way there.
    pub starting: Vec<UnitName>,
}

impl UnitState {
    fn between_runs(&self) -> bool {
        self.sub.starts_with("auto-restart")
    }

    /// A unit that systemd keeps reviving never reaches `failed`, and is no better.
    fn is_failing(&self) -> bool {
        self.active == "failed" || self.between_runs() && !["success", "exec-condition"].contains(&&*self.result)
    }

    fn is_up(&self) -> bool {
        ["active", "reloading", "refreshing"].contains(&&*self.active)
    }

    fn reload_failed(&self) -> bool {
        !["", "success"].contains(&&*self.reload_result)
    }

    /// Whether systemd revived it from a crash after `time`. Only these two policies restart what ended well.
    fn crashed_since(&self, time: u64) -> bool {
        self.restarts > 0
            && (self.crashes.iter().any(|crash| *crash > time)
                || self.started > time && !["always", "on-success"].contains(&&*self.restart))
    }
}

impl Evidence<'_> {
    pub fn verdict(&self) -> Verdict {
        let mut verdict = Verdict::default();
        let mut found = BTreeMap::new();
        let is_judged = |name: &&UnitName| {
            name.user.as_ref().is_none_or(|user| self.has_stayed(user))
                && !name.name.ends_with(".scope")
                && !name.name.starts_with("honeyctl-guard-")
                || self.now.named.contains(&name.to_string())
        };
        // By systemd's clock: the latest that anything was seen to happen before the trial.
        let began = self
            .before
            .states
            .values()
            .flat_map(|state| state.crashes.iter().chain([&state.started]))
            .max()
            .filter(|_| !self.rebooted)
            .map_or(0, |time| *time);
        let gone = self.before.states.keys().filter(|name| !self.now.states.contains_key(name));
        for name in self.now.states.keys().chain(gone).filter(is_judged) {
            found.extend(self.examine(name, began, &mut verdict).map(|fault| (name.clone(), fault.to_owned())));
        }
        let switch = self.switch.filter(|switch| switch.status != 0);
        for (name, job) in switch.iter().flat_map(|switch| &switch.failed) {
            found.entry(name.clone()).or_insert(job.as_ref().map_or("failed".into(), |job| format!("failed to {job}")));
        }
        verdict.unexplained = switch.and_then(|switch| self.unexplained(switch, &found, &mut verdict.warnings));

        for (name, fault) in found {
            if self.had_failed(&name) {
                verdict.warnings.push(format!("{name} had failed before this deploy, and still has"));
            } else if self.is_ignored(&name) {
                verdict.warnings.push(format!("{name} {fault}, and is on the ignore list"));
            } else {
                verdict.faults.insert(name, fault);
            }
        }
        verdict
    }

    /// One late crash excuses a unit that the deploy left alone. For any other it takes a crash loop.
    fn had_failed(&self, name: &UnitName) -> bool {
        let Some(was) = self.before.states.get(name) else { return false };
        let lately = self.before.time.saturating_sub(LATELY);
        let loops = was.crashes.iter().filter(|crash| **crash > lately).count() > 1;
        was.is_failing() || was.crashed_since(lately) && (loops || !self.has_started(name) && !self.has_reloaded(name))
    }

    fn has_started(&self, name: &UnitName) -> bool {
        self.now.named.contains(&name.to_string()) || self.switch.is_some_and(|switch| switch.started.contains(name))
    }

    /// Nearly every switch reloads the bus, which then only reads its policy again.
    fn has_reloaded(&self, name: &UnitName) -> bool {
        self.switch.is_some_and(|switch| switch.reloaded.contains(name))
            && !["dbus.service", "dbus-broker.service"].contains(&&*name.name)
    }

    /// What is wrong with one unit, if anything.
    fn examine(&self, name: &UnitName, began: u64, verdict: &mut Verdict) -> Option<&'static str> {
        let unknown = UnitState::default();
        let (was, is) =
            (self.before.states.get(name).unwrap_or(&unknown), self.now.states.get(name).unwrap_or(&unknown));
        let restarted = is.started > began;
        if is.is_failing() {
            return Some("failed");
        } else if name.user.is_none() && BREAKDOWN.contains(&&*name.name) {
            return (is.is_up() && !was.is_up()).then_some("took the host over");
        } else if name.user.is_none() && BACKBONE.contains(&&*name.name) {
            return (was.is_up() && !is.is_up()).then_some("was stopped");
        } else if restarted && is.crashed_since(began) {
            return Some("crashed, and systemd started it again");
        } else if is.reload_failed() && !was.reload_failed() {
            return Some("failed to reload");
        }
        let is_active = |other: &String| self.now.states.get(&name.beside(other)).is_some_and(UnitState::is_up);
        let on_demand = is.triggered_by.iter().any(is_active);
        let wanted = is.wanted_by.iter().any(is_active) || self.has_started(name);
        let lives = is.sub == "running" || is.between_runs() || is.active == "activating";
        verdict.young |=
            (restarted || self.has_reloaded(name)) && lives && (wanted || was.is_up()) && !self.is_ignored(name);
        let must_run = was.is_up()
            && wanted
            && !is.removed
            && !is.passing
            && !on_demand
            && !is.condition_unmet
            && !is.between_runs()
            && !is.is_up();
        let is_daemon = name.name.ends_with(".service") || name.name.ends_with(".socket");
        if must_run && is_daemon && ["activating", "deactivating"].contains(&&*is.active) {
            verdict.starting.extend((!self.is_ignored(name)).then(|| name.clone()));
            return None;
        }
        (must_run && is_daemon).then_some("ran before and is still wanted, but has stopped")
    }

    fn is_ignored(&self, name: &UnitName) -> bool {
        let matches = |pattern: &String, text: &str| {
            let glob = globset::GlobBuilder::new(pattern).backslash_escape(false).build();
            glob.map_or(pattern == text, |glob| glob.compile_matcher().is_match(text))
        };
        self.ignored.iter().any(|pattern| matches(pattern, &name.to_string()) || matches(pattern, &name.name))
    }

    fn unexplained(
        &self,
        switch: &Switch,
        found: &BTreeMap<UnitName, String>,
        warnings: &mut Vec<String>,
    ) -> Option<String> {
        for user in switch.users.iter().filter(|user| found.keys().all(|name| name.user.as_ref() != Some(user))) {
            if self.has_stayed(user) {
                return Some(format!(
                    "switch-to-configuration failed for the user {user}, and no unit accounts for it"
                ));
            }
            warnings
                .push(format!("{user} logged in or out during the switch, which so could not reach that user's units"));
        }
        let status = switch.status;
        (found.is_empty() && switch.users.is_empty())
            .then(|| format!("switch-to-configuration ended with status {status}, and no unit accounts for it"))
    }

    /// A user who has logged out takes the units along, and one who has just logged in has none to compare with.
    fn has_stayed(&self, user: &str) -> bool {
        self.now.users.contains(user) && self.before.users.contains(user)
    }
}

#[cfg(test)]
mod tests;
