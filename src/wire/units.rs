//! What systemd says of its units, and what switch-to-configuration said of its work.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use super::answer::{Answer, decode};

/// A unit of the system, or of one user's service manager.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct UnitName {
    pub user: Option<String>,
    pub name: String,
}

impl UnitName {
    fn new(manager: &str, name: &str) -> Self {
        Self { user: (manager != SYSTEM).then(|| manager.to_owned()), name: name.to_owned() }
    }

    /// Another unit of the same manager.
    pub fn beside(&self, name: &str) -> Self {
        Self { user: self.user.clone(), name: name.to_owned() }
    }
}

/// As host.toml writes it.
impl fmt::Display for UnitName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.user.iter().try_for_each(|user| write!(f, "{user}:"))?;
        f.write_str(&self.name)
    }
}

const SYSTEM: &str = "-";

/// systemd's own words. Those after `sub` are known only for services, and for sockets that have stopped.
#[derive(Debug, Clone, Default)]
pub struct UnitState {
    pub active: String,
    pub sub: String,
    pub result: String,
    pub reload_result: String,
    pub restart: String,
    /// By systemd itself, since the last start by anyone else.
    pub restarts: u32,
    /// When its main process began, in microseconds since boot; 0 if never.
    pub started: u64,
    /// When it failed and systemd revived it, as far as the journal knows.
    pub crashes: Vec<u64>,
    /// Whether it is a job that does not stay active after its end.
    pub passing: bool,
    /// Whether the system has no such unit, or has masked it.
    pub removed: bool,
    pub condition_unmet: bool,
    pub wanted_by: Vec<String>,
    pub triggered_by: Vec<String>,
}

#[derive(Debug, Clone, Default)]
pub struct Units {
    /// Microseconds since boot.
    pub time: u64,
    pub states: BTreeMap<UnitName, UnitState>,
    /// The users whose service managers answered.
    pub users: BTreeSet<String>,
    /// Those that the deploy's parts name for a restart, as host.toml writes them.
    pub named: Vec<String>,
}

impl UnitState {
    fn set(&mut self, properties: &BTreeMap<&str, &str>) {
        let text = |key| properties.get(key).copied().unwrap_or_default();
        let number = |key| text(key).parse::<u64>().unwrap_or(0);
        let names = |keys: &[&'static str]| {
            keys.iter().flat_map(|key| text(*key).split_whitespace()).map(str::to_owned).collect()
        };
        *self = Self {
            active: text("ActiveState").into(),
            sub: text("SubState").into(),
            result: text("Result").into(),
            reload_result: text("ReloadResult").into(),
            restart: text("Restart").into(),
            restarts: text("NRestarts").parse().unwrap_or(0),
            started: number("ExecMainStartTimestampMonotonic"),
            crashes: Vec::new(),
            passing: text("Type") == "oneshot" && text("RemainAfterExit") == "no",
            removed: ["not-found", "masked"].contains(&text("LoadState")),
            condition_unmet: text("ConditionResult") == "no" && number("ConditionTimestampMonotonic") > 0
                || text("Result") == "exec-condition",
            wanted_by: names(&["WantedBy", "RequiredBy", "UpheldBy"]),
            triggered_by: names(&["TriggeredBy"]),
        };
    }
}

/// The failures that switch-to-configuration named.
#[derive(Debug, Clone, Default)]
pub struct Switch {
    pub status: i32,
    /// Each with the job that failed, if one did.
    pub failed: Vec<(UnitName, Option<String>)>,
    /// The users for whom it failed.
    pub users: Vec<String>,
    /// What it started or restarted by name.
    pub started: Vec<UnitName>,
    pub reloaded: Vec<UnitName>,
}

impl Switch {
    pub fn parse(status: i32, log: &str) -> Self {
        let (mut this, mut user) = (Self { status, ..Self::default() }, SYSTEM);
        for line in log.lines() {
            if let Some(name) = line.strip_prefix("reloading user units for ") {
                user = name.trim_end_matches("...");
            } else if let Some(name) = line.strip_prefix("warning: user activation for ") {
                this.users.push(name.trim_end_matches(" failed").to_owned());
            } else if let Some((job, rest)) = line.strip_prefix("Failed to ").and_then(|rest| rest.split_once(' ')) {
                let (manager, rest) = rest.strip_prefix("user unit ").map_or((SYSTEM, rest), |rest| (user, rest));
                let name = rest.split(": ").next().unwrap_or(rest);
                if ["start", "stop", "restart", "reload"].contains(&job) && name.contains('.') && !name.contains(' ') {
                    this.failed.push((UnitName::new(manager, name), Some(job.to_owned())));
                }
            } else if let Some((head, names)) = line.rsplit_once(": ").filter(|_| line.contains("the following")) {
                let manager = if head.contains("user units") { user } else { SYSTEM };
                let names = names.split(", ").map(|name| UnitName::new(manager, name));
                if head.ends_with("units failed") {
                    this.failed.extend(names.map(|name| (name, None)));
                } else if head.starts_with("starting") || head.starts_with("restarting") {
                    this.started.extend(names);
                } else if head.starts_with("reloading") {
                    this.reloaded.extend(names);
                }
            }
        }
        this
    }
}

impl Answer {
    /// None if the job did not report on them.
    pub fn units(&self) -> Option<Units> {
        let time = self.get("uptime")?.parse::<u64>().ok()?.saturating_mul(1_000_000);
        let mut units = Units { time, named: self.list("named"), ..Units::default() };
        let text = |base64| String::from_utf8_lossy(&decode(base64)).into_owned();
        for line in text(self.get("states")?).lines() {
            let [manager, name, active, sub] = line.split(' ').collect::<Vec<_>>()[..] else { continue };
            let name = UnitName::new(manager, name);
            units.users.extend(name.user.clone());
            units.states.insert(name, UnitState { active: active.into(), sub: sub.into(), ..UnitState::default() });
        }
        for (manager, shown) in self.pairs("shown") {
            for block in text(shown).split("\n\n") {
                let properties: BTreeMap<_, _> = block.lines().filter_map(|line| line.split_once('=')).collect();
                let Some(name) = properties.get("Id") else { continue };
                units.states.entry(UnitName::new(manager, name)).or_default().set(&properties);
            }
        }
        for (manager, journal) in self.pairs("crashes") {
            // A run that is stopped may fail too, but then no restart is scheduled for it.
            let mut failed = BTreeMap::<_, Option<u64>>::new();
            for entry in text(journal).lines().filter_map(|line| serde_json::from_str::<serde_json::Value>(line).ok()) {
                let prefix = if manager == SYSTEM { "" } else { "USER_" };
                let field = |name| entry[format!("{prefix}{name}")].as_str().unwrap_or_default().to_owned();
                let run = (UnitName::new(manager, &field("UNIT")), field("INVOCATION_ID"));
                if entry.get("N_RESTARTS").is_none() {
                    failed.insert(run, entry["__MONOTONIC_TIMESTAMP"].as_str().and_then(|time| time.parse().ok()));
                } else if let Some(state) = units.states.get_mut(&run.0) {
                    state.crashes.extend(failed.remove(&run).flatten());
                }
            }
        }
        Some(units).filter(|units| !units.states.is_empty())
    }

    pub fn switch(&self) -> Option<Switch> {
        let (status, log) = self.pairs("switch").last()?;
        Some(Switch::parse(status.parse().ok()?, &String::from_utf8_lossy(&decode(log))))
    }
}

#[cfg(test)]
mod tests {
    use base64::prelude::{BASE64_STANDARD, Engine};

    use super::*;

    #[test]
    fn a_run_that_fails_as_it_is_stopped_is_no_crash() {
        let entry = |run: &str, time: u32, rest: &str| {
            format!(r#"{{"UNIT":"a.service","INVOCATION_ID":"{run}","__MONOTONIC_TIMESTAMP":"{time}"{rest}}}"#) + "\n"
        };
        let revived = r#","N_RESTARTS":"1""#;
        let journal = [
            entry("stopped", 1, ""),
            entry("ended", 2, revived),
            entry("crashed", 3, ""),
            entry("crashed", 4, revived),
        ];
        let [states, journal] =
            ["- a.service active running", &journal.concat()].map(|text| BASE64_STANDARD.encode(text));
        let units = Answer::of(&format!("uptime 9\nstates {states}\ncrashes - {journal}")).units().unwrap();
        assert_eq!(units.states[&UnitName::new(SYSTEM, "a.service")].crashes, [3]);
    }
}
