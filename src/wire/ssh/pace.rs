//! Keeps the connections to a destination under ufw's `limit`, which turns away the sixth in 30 seconds.

use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use crate::fleet::names::Destination;

/// With a second to spare, as the host counts a connection when it arrives.
pub const WINDOW: Duration = Duration::from_secs(31);
const MOST: usize = 5;

static MADE: Mutex<BTreeMap<Destination, Vec<Instant>>> = Mutex::new(BTreeMap::new());

fn with<T>(destination: &Destination, act: impl FnOnce(&mut Vec<Instant>) -> T) -> T {
    act(MADE.lock().unwrap_or_else(PoisonError::into_inner).entry(destination.clone()).or_default())
}

/// Waits until one more connection may be made, and counts it.
pub async fn turn(destination: &Destination) {
    if let Some(later) = with(destination, |made| book(made, Instant::now())) {
        crate::progress::trace(format_args!("waiting, so that {destination} does not see too many logins"));
        sleep_until(later).await;
    }
}

/// The last connection never reached the host.
pub fn forget(destination: &Destination) {
    with(destination, Vec::pop);
}

/// Gives the time of the new connection, unless that is `now`.
fn book(made: &mut Vec<Instant>, now: Instant) -> Option<Instant> {
    made.retain(|at| *at + WINDOW > now);
    let later = made.iter().nth_back(MOST - 1).map(|at| *at + WINDOW);
    made.push(later.unwrap_or(now));
    later
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn five_connections_go_at_once_and_no_window_holds_six() {
        let (start, mut made, mut times) = (Instant::now(), Vec::new(), Vec::new());
        let mut now = start;
        for _ in 0..20 {
            now = book(&mut made, now).unwrap_or(now);
            times.push(now);
            now += Duration::from_secs(1);
        }
        assert_eq!(times[4] - start, Duration::from_secs(4));
        assert!(times.windows(6).all(|six| six[5] - six[0] >= WINDOW));
    }
}
