//! How a command ended on a host, for people and for programs.

use std::fmt;

use serde::Serialize;

use crate::checks::Results;
use crate::exit::Exit;
use crate::plan::Step;
use crate::text::count;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Unchanged,
    Deployed,
    /// Nothing live was changed.
    Failed,
    /// Left alone, because another host failed.
    Skipped,
    RolledBack,
    NeedsPerson,
}

impl Outcome {
    pub fn exit(self) -> Exit {
        match self {
            Self::Unchanged | Self::Deployed => Exit::Done,
            Self::Failed | Self::Skipped => Exit::Failed,
            Self::RolledBack => Exit::RolledBack,
            Self::NeedsPerson => Exit::NeedsPerson,
        }
    }

    pub fn word(self) -> &'static str {
        match self {
            Self::Unchanged => "unchanged",
            Self::Deployed => "deployed",
            Self::Failed => "failed",
            Self::Skipped => "skipped",
            Self::RolledBack => "rolled back",
            Self::NeedsPerson => "needs you",
        }
    }
}

/// What is known of a host whose deploy has failed.
pub enum End {
    Untouched,
    /// The host says so. This is what a fresh look found to be live, or what it found wrong.
    Undone(Result<String, String>),
    /// These commands would finish the undo.
    Broken(Vec<String>),
    Unknown {
        why: String,
        lease: u64,
    },
}

impl End {
    /// Completes the report of a deploy that failed for `cause`. It claims no more than was seen.
    pub fn after(self, cause: &str, report: Report) -> Report {
        let needs_person = |error, report| Report { outcome: Outcome::NeedsPerson, error: Some(error), ..report };
        match self {
            Self::Untouched => Report { outcome: Outcome::Failed, error: Some(cause.into()), ..report },
            Self::Undone(Ok(live)) => {
                Report { outcome: Outcome::RolledBack, error: Some(cause.into()), live: Some(live), ..report }
            }
            Self::Undone(Err(why)) => {
                needs_person(format!("{cause}\nthe host says that it undid this, but {why}"), report)
            }
            Self::Broken(by_hand) => needs_person(
                format!("the undo failed too. The deploy failed first: {cause}"),
                Report { by_hand, ..report },
            ),
            Self::Unknown { why, lease } => needs_person(
                format!(
                    "{cause}\nits state is unknown: {why}\nhelp: unless it was confirmed, the host undoes this deploy by itself \
                     {lease} s after it last heard from here; see `honeyctl history`"
                ),
                report,
            ),
        }
    }
}

/// Over several hosts the highest status wins.
pub fn exit(reports: &[Report]) -> Exit {
    reports.iter().map(|report| report.outcome.exit()).max().unwrap_or(Exit::Done)
}

#[derive(Debug, Serialize)]
pub struct Report {
    pub host: String,
    pub outcome: Outcome,
    /// Its number in the host's history.
    pub deploy: Option<u32>,
    pub steps: Vec<Step>,
    pub changes: Vec<String>,
    pub checks: Option<Results>,
    pub warnings: Vec<String>,
    pub error: Option<String>,
    /// After a rollback: what was seen to be live again.
    pub live: Option<String>,
    /// After a failed undo: what to run on the host as root.
    pub by_hand: Vec<String>,
    /// The arguments that pick the host in a command.
    #[serde(skip)]
    pub selector: String,
}

impl Report {
    pub fn new(host: &str, outcome: Outcome, error: Option<String>) -> Self {
        let (steps, changes, warnings, by_hand) = Default::default();
        Self {
            host: host.to_owned(),
            outcome,
            deploy: None,
            steps,
            changes,
            checks: None,
            warnings,
            error,
            live: None,
            selector: format!(" {host}"),
            by_hand,
        }
    }

    /// One line, for a table.
    pub fn summary(&self) -> String {
        match (&self.error, &self.checks) {
            (Some(error), _) => error.lines().next().unwrap_or_default().to_owned(),
            (None, Some(checks)) if checks.passed > 0 => format!("{} passed", count(checks.passed, "check")),
            (None, _) => "no checks were run".into(),
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let word = self.outcome.word();
        match (self.outcome, self.deploy) {
            (Outcome::Deployed, Some(id)) => write!(f, "{}: {word} as number {id}, {}", self.host, self.summary())?,
            (Outcome::Unchanged, _) => write!(f, "{}: {word}, {}", self.host, self.summary())?,
            (Outcome::Failed, _) => {
                write!(f, "{}: {word}, and nothing live was changed: {}", self.host, self.summary())?
            }
            (Outcome::Deployed | Outcome::Skipped | Outcome::RolledBack | Outcome::NeedsPerson, _) => {
                write!(f, "{}: {word}: {}", self.host, self.summary())?
            }
        }
        let mut lines: Vec<String> =
            self.error.iter().flat_map(|error| error.lines().skip(1)).map(str::to_owned).collect();
        if self.outcome == Outcome::Deployed {
            lines.extend(self.changes.iter().cloned());
        }
        lines.extend(self.live.iter().map(|live| format!("live again: {live} (checked)")));
        if !self.by_hand.is_empty() {
            lines.push("to finish by hand, run as root on the host:".into());
            lines.extend(self.by_hand.iter().map(|command| format!("  {command}")));
        }
        lines.extend(
            self.deploy
                .filter(|_| self.error.is_some())
                .map(|id| format!("whole log: honeyctl logs{} --id {id}", self.selector)),
        );
        lines.iter().try_for_each(|line| write!(f, "\n  {line}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn status_3_needs_an_undo_that_was_seen_and_1_a_host_that_was_not_touched() {
        for (end, status, says) in [
            (End::Untouched, 1, "failed, and nothing live was changed: why"),
            (End::Undone(Ok("system x".into())), 3, "live again: system x (checked)"),
            (End::Undone(Err("y runs".into())), 4, "but y runs"),
            (End::Broken(vec!["mend".into()]), 4, "    mend"),
            (End::Unknown { why: "silence".into(), lease: 20 }, 4, "by itself 20 s after"),
        ] {
            let report = end.after("why", Report::new("box", Outcome::Deployed, None));
            assert!(report.to_string().contains(says), "{report}");
            assert_eq!(exit(&[report]) as u8, status);
        }
    }

    #[test]
    fn over_several_hosts_the_highest_status_wins() {
        use Outcome::*;
        for (outcomes, status) in [
            (&[][..], 0),
            (&[Unchanged, Deployed], 0),
            (&[Deployed, Skipped], 1),
            (&[RolledBack, Failed, Deployed], 3),
            (&[RolledBack, NeedsPerson, Skipped], 4),
        ] {
            let reports: Vec<_> = outcomes.iter().map(|outcome| Report::new("box", *outcome, None)).collect();
            assert_eq!(exit(&reports) as u8, status, "{outcomes:?}");
        }
    }
}
