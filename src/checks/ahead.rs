//! Asking for the sites' pages while the host is still being probed. If the probe finds nothing to do, what has
//! passed by then need not be asked again, which spares a slow link two round trips.

use tokio::task::JoinSet;
use tokio::time::Instant;

use super::http::Http;
use super::{BATCH, curl, usual_side};
use crate::fleet::Host;
use crate::fleet::spec::Side;
use crate::wire::session::Session;

/// Dropping it ends the requests.
#[derive(Default)]
pub struct Ahead(JoinSet<Vec<Http>>);

impl Ahead {
    pub fn start(session: &Session, host: &Host, mut checks: Vec<Http>) -> Self {
        let mut this = Self::default();
        checks.truncate(BATCH);
        if let (Some(address), Side::Workstation, false) =
            (session.address, usual_side(host, session), checks.is_empty())
        {
            let scope = session.scope;
            this.0.spawn(async move {
                let responses = curl::from_workstation(address, scope, &checks, Instant::now()).await;
                let responses = responses.unwrap_or_default();
                let etags = super::http::etags(&checks, &responses);
                let judged = checks.into_iter().zip(responses);
                let passed = judged.filter(|(check, response)| {
                    check.judge(response, &etags, address, scope, Side::Workstation).is_none()
                });
                passed.map(|(check, _)| check).collect()
            });
        }
        this
    }

    /// The checks that passed. Any other gets its tries, and its say, in the usual way.
    pub async fn passed(mut self) -> Vec<Http> {
        self.0.join_next().await.and_then(Result::ok).unwrap_or_default()
    }
}
