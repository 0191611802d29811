//! Smoke tests: those of host.toml, and those that every site gets unasked.

pub mod ahead;
mod curl;
pub mod http;
mod other;
pub mod site;

use std::collections::HashMap;
use std::fmt;
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;
use tokio::time::{Instant, sleep};

use self::http::Http;
use crate::fleet::Host;
use crate::fleet::check::Setting;
use crate::fleet::spec::{self, Side};
use crate::progress::Progress;
use crate::wire::session::Session;

/// How many requests one curl makes.
const BATCH: usize = 250;
/// After so many failures, more would tell nothing new.
const ENOUGH_FAILURES: usize = 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Pace {
    Thorough,
    /// Visitors may be without the site meanwhile, so the first failure ends it.
    OnTrial,
}

impl Pace {
    fn has_enough(self, results: &Results) -> bool {
        results.failures.len() >= if self == Self::OnTrial { 1 } else { ENOUGH_FAILURES }
    }
}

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

    const SLOW: Self = Self { retries: 1, limit: Duration::from_secs(90) };

    /// What `check` asks for, where `self` is usual.
    fn of(self, check: &spec::Check) -> Self {
        // Whoever gives only a deadline means to keep trying until then.
        let retries = if check.timeout.is_some() && self != Self::SLOW { u32::MAX } else { self.retries };
        let limit = check.timeout.map_or(self.limit, |seconds| Duration::from_secs(seconds.get().into()));
        Self { retries: check.retries.unwrap_or(retries), limit }
    }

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
    Other(spec::Check),
}

/// The checks that host.toml lists.
pub fn declared(host: &Host) -> Vec<Check> {
    let one =
        |check: &spec::Check| Http::declared(host, check).map_or_else(|| Check::Other(check.clone()), Check::Http);
    host.spec.checks.iter().map(one).collect()
}

/// Where a check over the network runs, unless it says so itself.
fn usual_side(host: &Host, session: &Session) -> Side {
    host.spec.check_from.unwrap_or(if session.address.is_some() { Side::Workstation } else { Side::Host })
}

/// Checks that have run, but for seeing that a certificate is trusted.
#[derive(Default)]
pub struct Round {
    pub results: Results,
    /// A first certificate is ordered only after the switch, and until then nginx serves a placeholder.
    untrusted: Vec<(Side, Http)>,
    /// By URL.
    etags: HashMap<String, String>,
}

/// An error means that the checks could not be run, not that one failed.
pub async fn run(
    session: &mut Session,
    host: &Host,
    user: &str,
    checks: &[Check],
    progress: &Progress,
) -> Result<Results> {
    start(session, host, user, checks, Pace::Thorough).await?.await_certificates(session, progress).await
}

pub async fn start(session: &mut Session, host: &Host, login: &str, checks: &[Check], pace: Pace) -> Result<Round> {
    let mut round = Round::default();
    let setting =
        Setting { host, login, side: usual_side(host, session), address: session.address, scope: session.scope };
    for side in [Side::Workstation, Side::Host] {
        let here = checks.iter().filter_map(|check| match check {
            Check::Http(http) => Some(http.clone()).filter(|http| http.from.unwrap_or(setting.side) == side),
            Check::Other(_) => None,
        });
        let here: Vec<_> = here.collect();
        // As many as go at once come first: a host that answers none then costs one try.
        let (first, rest) = here.split_at(if pace == Pace::OnTrial { here.len().min(curl::AT_ONCE) } else { 0 });
        for batch in [first].into_iter().chain(rest.chunks(BATCH)) {
            round.request(session, side, batch.to_vec(), pace).await?;
        }
    }
    for check in checks {
        let Check::Other(check) = check else { continue };
        let Some(test) = check.test(&setting) else { continue };
        if pace == Pace::OnTrial && pace.has_enough(&round.results) {
            break;
        }
        let (patience, started) = (if test.slow { Patience::SLOW } else { Patience::USUAL }.of(check), Instant::now());
        for tries in 0.. {
            match other::attempt(&test, session, host, patience.left(started)).await? {
                None => round.results.passed += 1,
                Some(failure)
                    if !patience.allows_another(tries, started)
                        || failure.got == other::NO_ANSWER && patience == Patience::USUAL =>
                {
                    round.results.failures.push(failure)
                }
                Some(_) => {
                    sleep(Patience::pause(tries)).await;
                    continue;
                }
            }
            break;
        }
    }
    round.results.failures.truncate(ENOUGH_FAILURES);
    Ok(round)
}

/// The URLs of those `requests` that find nothing, by one try each. It stops at the first batch that has any.
pub async fn dead(session: &mut Session, host: &Host, mut requests: Vec<Http>) -> Result<Vec<String>> {
    requests.iter_mut().for_each(|request| request.insecure = true);
    for batch in requests.chunks(BATCH) {
        let (responses, _) = curl::fetch(session, usual_side(host, session), batch, Instant::now()).await?;
        let is_dead = |response: &curl::Response| matches!(response, curl::Response::Some { status: 403 | 404, .. });
        let dead: Vec<_> = batch
            .iter()
            .zip(responses)
            .filter(|(_, response)| is_dead(response))
            .map(|(request, _)| request.url.clone())
            .collect();
        if !dead.is_empty() {
            return Ok(dead);
        }
    }
    Ok(Vec::new())
}

impl Round {
    async fn request(&mut self, session: &mut Session, side: Side, mut pending: Vec<Http>, pace: Pace) -> Result<()> {
        let started = Instant::now();
        for tries in 0.. {
            if pending.is_empty() || pace.has_enough(&self.results) {
                break;
            } else if tries > 0 {
                sleep(Patience::pause(tries - 1)).await;
            }
            let (responses, address) = curl::fetch(session, side, &pending, started).await?;
            self.etags.extend(http::etags(&pending, &responses));
            for (mut check, response) in std::mem::take(&mut pending).into_iter().zip(responses) {
                if let Some(later) = check.set_certificate_aside(&response) {
                    self.untrusted.push((side, later));
                    pending.push(check);
                    continue;
                }
                match check.judge(&response, &self.etags, address, session.scope, side) {
                    None => self.results.passed += 1,
                    Some(_) if check.is_worth_another(&response, tries, started) => pending.push(check),
                    Some(failure) => self.results.failures.push(failure),
                }
            }
        }
        Ok(())
    }

    /// Those checks have passed but for the certificate, so one for each name tells the rest.
    pub async fn await_certificates(mut self, session: &mut Session, progress: &Progress) -> Result<Results> {
        let (mut untrusted, passed) = (std::mem::take(&mut self.untrusted), self.results.passed);
        let mut seen = std::collections::HashSet::new();
        untrusted.retain(|(_, check)| self.results.failures.is_empty() && seen.insert(check.origin()));
        if !untrusted.is_empty() {
            progress.step("waiting for a certificate");
        }
        for side in [Side::Workstation, Side::Host] {
            let here = untrusted.iter().filter(|(from, _)| *from == side).map(|(_, check)| check.clone());
            self.request(session, side, here.collect(), Pace::Thorough).await?;
        }
        Ok(Results { passed: passed.saturating_sub(self.results.failures.len().min(untrusted.len())), ..self.results })
    }
}
