//! `gc` on one host.

use anyhow::Result;

use super::prepare::{holding, when_free};
use super::{Goal, Options};
use crate::progress::Progress;
use crate::wire::answer::Collected;
use crate::wire::calls::Job;
use crate::wire::session::{Login, Session};

pub async fn collect(goal: &Goal, options: &Options, dry_run: bool, progress: &Progress) -> Result<Collected> {
    let survey = when_free(Session::reach(goal.host(), Login::First).await?, goal, options, progress).await?;
    holding(survey, goal, options, progress, async |run| Ok(run.txn.job(Job::Collect { dry_run }).await?.collected()))
        .await
}
