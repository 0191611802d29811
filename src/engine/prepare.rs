//! Up to the lock: finding out what is live, planning, and opening the transaction.

use std::time::Duration;

use anyhow::{Result, bail};
use tokio::time::{Instant, sleep};

use super::{Goal, Options, Run, builder, details, explain, guard, verify};
use crate::checks::ahead::Ahead;
use crate::layout::STATE;
use crate::plan::{self, Plan, Replace, Scope};
use crate::progress::Progress;
use crate::prompt;
use crate::wire::calls::Request;
use crate::wire::facts::Facts;
use crate::wire::history;
use crate::wire::session::{Login, Session};
use crate::wire::transaction::Transaction;

/// A host, logged in to and looked at.
pub struct Survey {
    pub session: Session,
    pub facts: Facts,
    pub plan: Plan,
    /// Checks that began with the probe that gave these facts.
    pub(super) ahead: Ahead,
}

impl Survey {
    pub(super) fn new(session: Session, facts: Facts, plan: Plan) -> Self {
        Self { session, facts, plan, ahead: Ahead::default() }
    }
}

/// Changes nothing, and takes no lock.
pub async fn survey(goal: &Goal, options: &Options, progress: &Progress) -> Result<Survey> {
    progress.step(format!("connecting to {}", goal.host().spec.ssh));
    let mut session = Session::reach(goal.host(), Login::First).await?;
    let facts = probe(&mut session, goal).await?;
    plan_for(session, facts, goal, options).await
}

async fn probe(session: &mut Session, goal: &Goal) -> Result<Facts> {
    let facts = Facts::probe(session, goal.host()).await?;
    facts.check_identity(goal.host())?;
    Ok(facts)
}

async fn plan_for(mut session: Session, mut facts: Facts, goal: &Goal, options: &Options) -> Result<Survey> {
    let mut plan = match goal {
        Goal::Earlier { back, .. } => plan::rollback::plan(*back, &history::read(&mut session).await?, &facts),
        Goal::Described { .. } | Goal::AsItIs { .. } => Plan::default(),
    };
    if let Some(wanted) = goal.wanted(options) {
        for question in plan::questions(&wanted, &facts) {
            if let Request::Map { domain } = &question
                && let Some(map) = facts.site(domain).map.and_then(|digest| crate::render::known_map(&digest))
            {
                facts.maps.insert(domain.clone(), map);
            } else {
                facts.learn(&session.ask(question).await?);
            }
        }
        if matches!(wanted.scope, Scope::Everything | Scope::System)
            && wanted.bundle.system.target().0.is_empty()
            && wanted.bundle.host.has_fleet()
        {
            facts.inputs = builder::inputs(&wanted.bundle.host).await?.unwrap_or(facts.inputs);
        }
        plan = plan::plan(&wanted, &facts)?;
        if let Some(last) = facts
            .last
            .as_ref()
            .filter(|_| goal.host().has_fleet() && !plan.steps.is_empty() && !options.replace.contains(&Replace::Newer))
        {
            plan::team::hold_to(last, &who(), &options.fleet, &mut plan);
        }
    }
    options.reboot.iter().for_each(|asked| plan.add_reboot(*asked, &facts));
    Ok(Survey::new(session, facts, plan))
}

/// Surveys until the host is free, which is at once unless another command holds it.
pub(super) async fn when_free(
    mut session: Session,
    goal: &Goal,
    options: &Options,
    progress: &Progress,
) -> Result<Survey> {
    let (deadline, mut told) = (Instant::now() + Duration::from_secs(options.wait), None);
    let mut ahead = verify::ahead(&session, goal, options);
    loop {
        let facts = probe(&mut session, goal).await?;
        let Some(holder) = &facts.holder else {
            return Ok(Survey { ahead, ..plan_for(session, facts, goal, options).await? });
        };
        ahead = Ahead::default();
        session.ask(Request::Recover).await?;
        if Instant::now() >= deadline {
            bail!(
                "the host is held by {holder}\nhelp: try again later, or with a longer --wait; a deploy that has lost its workstation ends by itself"
            );
        }
        if told.replace(holder.clone()).as_ref() != Some(holder) {
            progress.step(format!("waiting for {holder}"));
        }
        sleep(Duration::from_millis(400)).await;
    }
}

/// Refuses what must not be done, and asks where the user wants to be asked.
pub(super) async fn approve(survey: &mut Survey, goal: &Goal, options: &Options) -> Result<()> {
    if !survey.plan.refusals.is_empty() {
        bail!("{}", survey.plan.refusals.join("\n"));
    }
    if !options.ask || survey.plan.steps.is_empty() {
        return Ok(());
    }
    let diff = match goal.bundle() {
        Some(bundle) => details::file_diff(survey, bundle).await?,
        None => String::new(),
    };
    let (name, plan) = (&goal.host().name, &survey.plan);
    if !prompt::yes(&format!("{name}\n{plan}{}Go ahead on {name}?", details::show(plan, &diff))).await {
        bail!("you said no");
    }
    Ok(())
}

/// This workstation's user, as the history names them.
fn who() -> String {
    let user = std::env::var("USER").or_else(|_| std::env::var("LOGNAME")).unwrap_or_else(|_| "someone".into());
    format!("{user}@{}", rustix::system::uname().nodename().to_string_lossy())
}

/// Opens the transaction, or gives the session back if another command came in between.
pub(super) async fn begin<'a>(
    survey: Survey,
    goal: &'a Goal,
    options: &'a Options,
    progress: &'a Progress,
) -> Result<Result<Run<'a>, Session>> {
    let Survey { mut session, facts, plan, ahead } = survey;
    drop(ahead);
    let who = who();
    let holder =
        format!("{} {} by {who}, since {}", options.command, facts.next, jiff::Timestamp::now().strftime("%F %T UTC"));
    let mut entry = vec![format!("who {who}"), format!("command {}", options.command)];
    entry.extend(crate::git::describe(&options.fleet).map(|commit| format!("commit {commit}")));
    entry.extend(plan.changes().iter().map(|change| format!("change {change}")));
    let entry: Vec<String> = entry.iter().map(|line| line.replace('\n', " ")).collect();
    if !Transaction::begin(&mut session, goal.host(), &facts, holder, entry.join("\n"), guard::scripts()).await? {
        return Ok(Err(session));
    }
    let mut txn = Transaction::new(session, goal.host(), &facts, progress);
    txn.translate = explain::translator(goal.bundle());
    Ok(Ok(Run {
        goal,
        options,
        progress,
        facts,
        plan,
        txn,
        built: None,
        relocked: None,
        stamped: false,
        stale: false,
        activation: options.activation,
        way_back: None,
        activated: false,
        watch: Default::default(),
        checks: None,
    }))
}

/// Does `work` while it holds the host as a deploy would, and leaves no entry in the history.
pub(super) async fn holding<T>(
    survey: Survey,
    goal: &Goal,
    options: &Options,
    progress: &Progress,
    work: impl AsyncFnOnce(&mut Run<'_>) -> Result<T>,
) -> Result<T> {
    let Ok(mut run) = begin(survey, goal, options, progress).await? else {
        bail!("another command holds the host\nhelp: try again later")
    };
    let result = work(&mut run).await;
    run.txn.discard().await?;
    result.map_err(|error| anyhow::anyhow!(explain::failure(&error, goal.host())))
}

impl Run<'_> {
    /// Says what will be replaced that is not ours, before anything is.
    pub(super) fn announce(&self) {
        if self.options.activation == super::Activation::Unguarded {
            self.progress.warn("with --no-guard nothing is checked, and nothing will be undone");
        }
        for edit in &self.plan.by_hand {
            let copy = if edit.keep.is_empty() {
                "`honeyctl rollback` returns to it".to_owned()
            } else {
                format!("a copy is kept in {STATE}/kept/{}", self.txn.id)
            };
            self.progress.warn(format!("{}; {copy}", edit.what));
        }
    }
}
