//! When a failed login is tried again. fail2ban on NixOS bans at the third refusal, and a firewall may count every
//! connection; ssh/pace.rs holds all logins together to that count.

use std::time::Duration;

use anyhow::{Result, bail};
use tokio::time::{Instant, sleep, sleep_until};

use super::errors::NotRoot;
use super::facts::Facts;
use super::session::{Login, Session};
use super::ssh::{Failure, NoLogin, WINDOW};
use crate::fleet::Host;

/// From the start of one try to the next. It leaves room in a firewall's count for the login that was before.
const GAP: Duration = Duration::from_secs(7);
/// The same, where the host cannot have seen the try.
const UNSEEN_GAP: Duration = Duration::from_secs(1);
/// How long a restarted sshd has to let us in again.
const RESTART: Duration = Duration::from_secs(8);

fn failure(error: &anyhow::Error) -> Failure {
    let otherwise = if error.is::<NotRoot>() { Failure::Refused } else { Failure::Other };
    error.downcast_ref::<NoLogin>().map_or(otherwise, |error| error.failure)
}

/// Whether the host has turned down the login, or becoming root.
pub fn is_refusal(error: &anyhow::Error) -> bool {
    failure(error) == Failure::Refused
}

pub(super) struct Retry {
    /// The latest try.
    began: Instant,
    deadline: Instant,
    gap: Duration,
    /// For each refusal, last first: how long until the host will have changed, so that another try is no mere repeat.
    changes_in: Vec<Duration>,
    /// The silence before a last try, past the deadline.
    last_after: Option<Duration>,
}

impl Retry {
    fn new(patience: Duration) -> Self {
        let now = Instant::now();
        Self { began: now, deadline: now + patience, gap: GAP, changes_in: Vec::new(), last_after: None }
    }

    /// Visitors may be without the host meanwhile.
    pub fn on_trial() -> Self {
        Self::new(RESTART)
    }

    /// The resent packets of a try that the trial dropped can earn a ban, which only silence ends.
    pub fn after_undo() -> Self {
        Self { last_after: Some(WINDOW), ..Self::new(RESTART) }
    }

    /// For a lost connection. A trial that refuses us is undone when its `lease` has run out.
    pub fn within_lease(lease: Duration, patience: Duration) -> Self {
        let changes_in = vec![lease * 3 / 2 + Duration::from_secs(15)];
        Self { gap: GAP.min(lease / 2), changes_in, ..Self::new(patience) }
    }

    /// For a host that is booting on trial. A system that refuses us is replaced once it has had its `deadline`.
    /// The old one may then refuse us too, until its undo has put a password back.
    pub fn across_boot(deadline: Duration, patience: Duration) -> Self {
        Self { changes_in: vec![WINDOW, deadline + GAP], ..Self::new(patience) }
    }

    /// Waits for the next try, if `error` leaves one.
    pub async fn after(&mut self, error: &anyhow::Error) -> bool {
        let now = Instant::now();
        let next = match failure(error) {
            Failure::Refused => self.changes_in.pop().map(|wait| now + wait),
            failure @ (Failure::Unreachable | Failure::Other) => {
                let gap = if failure == Failure::Unreachable { UNSEEN_GAP } else { self.gap };
                let next = Some(now.max(self.began + gap)).filter(|next| *next <= self.deadline);
                next.or_else(|| self.last_after.take().map(|wait| now + wait))
            }
        };
        let Some(next) = next else { return false };
        sleep_until(next).await;
        self.began = Instant::now();
        true
    }
}

/// Waits up to `limit` for `host`, which has just been told to reboot, to be in another boot than `boot`.
pub async fn after_reboot(host: &Host, boot: &str, limit: Duration) -> Result<(Session, Facts)> {
    sleep(GAP / 2).await;
    let mut retry = Retry::new(limit);
    loop {
        let look = async {
            let mut session = Session::reach(host, Login::Again).await?;
            let facts = Facts::probe(&mut session, host).await?;
            if facts.boot == boot {
                bail!("it has not gone down");
            }
            Ok((session, facts))
        };
        match look.await {
            Ok(back) => return Ok(back),
            Err(error) if retry.after(&error).await => {}
            Err(error) if is_refusal(&error) => return Err(error),
            Err(error) => return Err(error.context(format!("the host has not come back in {} s", limit.as_secs()))),
        }
    }
}
