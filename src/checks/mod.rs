//! Smoke tests: those of host.toml, and those that every site gets unasked.

pub mod ahead;
mod curl;
pub mod http;
mod other;
pub mod site;

use std::fmt;
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;
use tokio::time::{Instant, sleep};

use self::http::Http;
use self::other::Other;
use crate::fleet::Host;
use crate::fleet::spec::{self, Side};
use crate::wire::session::Session;

/// How many requests one curl makes.
const BATCH: usize = 250;
/// After so many failures, more would tell nothing new.
const ENOUGH_FAILURES: usize = 10;

#[derive(Debug, Clone, Serialize)]
pub struct Failure {
    pub check: String,
    pub expected: String,
    pub got: String,
    /// A command that shows it again.
    pub repeat: String,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} gave {}, expected {}\nrepeat it: {}", self.check, self.got, self.expected, self.repeat)
    }
}

#[derive(Debug, Clone, Default, Serialize)]
pub struct Results {
    pub passed: usize,
    pub failures: Vec<Failure>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Patience {
    pub retries: u32,
    /// For all tries together.
    pub limit: Duration,
}

impl Patience {
    pub const USUAL: Self = Self { retries: 7, limit: Duration::from_secs(30) };

    /// The wait after try number `tries`: short at first, as a service is mostly just about ready.
    fn pause(tries: u32) -> Duration {
        Duration::from_millis(40 << tries.min(6)).min(Duration::from_secs(2))
    }

    fn allows_another(self, tries: u32, started: Instant) -> bool {
        tries < self.retries && started.elapsed() + Self::pause(tries) < self.limit
    }

    fn left(self, started: Instant) -> Duration {
        self.limit.saturating_sub(started.elapsed()).max(Duration::from_secs(1))
    }
}

#[derive(Debug, Clone)]
pub enum Check {
    Http(Http),
    Other(Other),
}

/// The checks that host.toml lists.
pub fn declared(host: &Host) -> Vec<Check> {
    let one = |check: &spec::Check| {
        let usual = if check.audio.is_some() {
            Patience { retries: 1, limit: Duration::from_secs(90) }
        } else {
            Patience::USUAL
        };
        let limit = check.timeout.map_or(usual.limit, |seconds| Duration::from_secs(seconds.get().into()));
        // Whoever gives only a deadline means to keep trying until then.
        let retries = check.retries.unwrap_or(if check.timeout.is_some() && check.audio.is_none() {
            u32::MAX
        } else {
            usual.retries
        });
        let patience = Patience { retries, limit };
        Http::declared(host, check, patience)
            .map(Check::Http)
            .or_else(|| Other::declared(host, check, patience).map(Check::Other))
    };
    host.spec.checks.iter().filter_map(one).collect()
}

/// Where a check over the network runs, unless it says so itself.
fn usual_side(host: &Host, session: &Session) -> Side {
    host.spec.check_from.unwrap_or(if session.address.is_some() { Side::Workstation } else { Side::Host })
}

/// An error means that the checks could not be run, not that one failed.
pub async fn run(session: &mut Session, host: &Host, user: &str, checks: &[Check]) -> Result<Results> {
    let mut results = Results::default();
    let usual = usual_side(host, session);
    for side in [Side::Workstation, Side::Host] {
        let here = checks.iter().filter_map(|check| match check {
            Check::Http(http) if http.from.unwrap_or(usual) == side => Some(http),
            _ => None,
        });
        for batch in here.collect::<Vec<_>>().chunks(BATCH) {
            if results.failures.len() < ENOUGH_FAILURES {
                run_batch(session, side, batch.to_vec(), &mut results).await?;
            }
        }
    }
    for check in checks {
        let Check::Other(check) = check else { continue };
        let started = Instant::now();
        for tries in 0.. {
            match check.attempt(session, host, user, usual, check.patience.left(started)).await? {
                None => results.passed += 1,
                Some(failure) if !check.patience.allows_another(tries, started) => results.failures.push(failure),
                Some(_) => {
                    sleep(Patience::pause(tries)).await;
                    continue;
                }
            }
            break;
        }
    }
    results.failures.truncate(ENOUGH_FAILURES);
    Ok(results)
}

async fn run_batch(session: &mut Session, side: Side, mut pending: Vec<&Http>, results: &mut Results) -> Result<()> {
    let started = Instant::now();
    for tries in 0.. {
        let (responses, address) = curl::fetch(session, side, &pending, started).await?;
        let mut again = Vec::new();
        for (check, response) in pending.into_iter().zip(responses) {
            match check.judge(&response, address, side) {
                None => results.passed += 1,
                Some(_) if check.patience_for(&response).allows_another(tries, started) => again.push(check),
                Some(failure) => results.failures.push(failure),
            }
        }
        pending = again;
        if pending.is_empty() || results.failures.len() >= ENOUGH_FAILURES {
            break;
        }
        sleep(Patience::pause(tries)).await;
    }
    Ok(())
}
