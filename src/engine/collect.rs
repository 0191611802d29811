//! `gc` on one host. It holds the host as a deploy does, and leaves no entry in the history.

use anyhow::{Result, anyhow, bail};

use super::prepare::{begin, when_free};
use super::{Goal, Options, explain};
use crate::progress::Progress;
use crate::wire::answer::Collected;
use crate::wire::calls::Job;
use crate::wire::session::{Login, Session};

pub async fn collect(goal: &Goal, options: &Options, dry_run: bool, progress: &Progress) -> Result<Collected> {
    let survey = when_free(Session::reach(goal.host(), Login::First).await?, goal, options, progress).await?;
    let Ok(mut run) = begin(survey, goal, options, progress).await? else {
        bail!("another command holds the host\nhelp: try again later")
    };
    let answer = run.txn.job(Job::Collect { dry_run }).await;
    run.txn.discard().await?;
    Ok(answer.map_err(|error| anyhow!(explain::failure(&error, goal.host())))?.collected())
}
