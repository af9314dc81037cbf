//! The way of a query, from its plain plan to its rows.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use datafusion::logical_expr::LogicalPlan;
use futures::{StreamExt, TryStreamExt, stream};
use pac_catalog::audit::Verdict;
use pac_catalog::ledger::Payer;
use pac_common::{Error, Result, meter};
use pac_exec::{Runner, Tuned};
use pac_sql::{Compiled, Job, Output, Phase, Privacy, PrivateQuery, Stage, verify_job};

use crate::context::Context;
use crate::outcome::{Outcome, Receipt};
use crate::pacing::Pacer;
use crate::planning::Planned;
use crate::replay_key;
use crate::results::Results;

/// From this charge on, a receipt says how to pay less.
const DEAR_CELLS: u64 = 1000;

/// Answers a query, by these passes in this order.
///
/// 1. `planned` has been parsed and resolved, with its grants checked.
pub async fn answer(context: &Context, planned: Planned) -> Result<Outcome> {
    context.wait_for_turn().await;

    // 2 to 5. Normalise, rewrite into stages, optimise and make total, and check. Refusals and
    // analysts' EXPLAIN end here, so nothing so far depends on a row or a statistic.
    let compiled = planned.compile()?;
    answer_compiled(context, planned, compiled).await
}

/// The passes from the sixth on, for a statement that has its turn.
pub async fn answer_compiled(
    context: &Context,
    planned: Planned,
    compiled: Compiled,
) -> Result<Outcome> {
    let runner = planned.resolver.tables.runner();
    let query = match compiled {
        Compiled::Private(query) => query,
        Compiled::Public(plan) => {
            let rows = runner.run_public(&plan).await.map_err(Error::of_public)?;
            let is_exact = planned.resolver.reads_exact_rows();
            let receipt = Receipt::of(if is_exact { Verdict::Exact } else { Verdict::Public });
            let outcome =
                Outcome::of_public_rows(rows.schema(), rows, noting_layouts(receipt, &planned));
            let tables = Arc::clone(&planned.resolver.tables);
            let check = stream::once(async move { tables.check_unchanged().await.map(|()| None) });
            let rows = outcome.rows.chain(check.try_filter_map(futures::future::ok)).boxed();
            return Ok(Outcome { rows, ..outcome });
        }
    };

    context.trail.set_level(query.privacy.level);

    // 6. Replay. Whoever asks the same meanwhile waits for this turn to end.
    let mut turn = None;
    let unpaged = query.unpaged()?;
    if context.settings.replay && planned.privacy.output == Output::Noised {
        let key = replay_key::of(context, &planned, &query, unpaged.most_rows).await?;
        if let Some(batches) =
            turn.insert(context.engine.replays.turn(key).await).earlier_answer().await?
        {
            let receipt = receipt(context, &query, Verdict::Replayed).await?;
            let page = unpaged.page_of(batches);
            return Ok(Outcome { receipt, ..Outcome::of_batches(query.schema(), page) });
        }
    }

    // 7. Open the bill, before any private row is read. What can be refused before that is free.
    let pacer = Pacer::of(context, &planned, &query);
    pacer.check_first_jobs().await?;
    if let Some(analyst) = context.analyst() {
        context.trail.check_fits()?;
        context.engine.log.check_room(analyst)?;
    }
    let payer = Payer { account: context.account(), trail: Arc::clone(&context.trail) };
    let mut bill = query.open_bill(&payer).await?;

    // 8. For each stage: bind earlier results, tune by statistics, hide its time, bind the key,
    // verify, lower, run and release.
    let mut results = Results::default();
    let mut phases = HashMap::new();
    for stage in &query.stages {
        if stage.is_public() {
            results.run_public(stage, &runner).await.map_err(Error::of_public)?;
            continue;
        }
        let phase = match phases.entry(stage.phase) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(query.start_phase(context.secrets(stage.phase)?)),
        };
        let runner = if query.hides_time() { runner.steady() } else { runner.clone() };
        let plan = results.bind(&stage.plan, Some(&runner)).await?;
        let tuned = tune(&planned, &runner, plan.clone()).await.map_err(Error::of_job)?;
        let untuned = Tuned { plan, runner };
        let tuned = pacer.hide(stage, tuned, &results).await?;
        let (job, runner) = verify(context, &query.privacy, stage, phase, tuned, untuned)?;
        let unpaid = job.release(&runner, results.of(stage.listed_keys()), &mut bill).await?;

        // 9. Pay, before a later stage or a client can depend on the rows.
        results.add(stage, unpaid.pay(&mut bill).await?.into_rows());
    }

    // 10. Verify and run the public plan. The supervisor then audits how the statement really ends.
    planned.resolver.tables.check_unchanged().await?;
    let top = results.bind(if turn.is_some() { &unpaged.plan } else { &query.top }, None).await?;
    let rows = runner.run_public(&top).await.map_err(Error::of_public)?;
    let receipt = receipt(context, &query, Verdict::Private).await?;
    let mut outcome =
        Outcome::of_public_rows(query.schema(), rows, noting_layouts(receipt, &planned));
    if let Some(turn) = turn {
        let batches = turn.keep(&query.schema(), outcome.rows.try_collect().await?).await?;
        outcome.rows = Outcome::of_batches(query.schema(), unpaged.page_of(batches)).rows;
    }
    Ok(outcome)
}

/// Adapts a job to what is known of its tables: their unique keys and their statistics.
async fn tune(planned: &Planned, runner: &Runner, job: LogicalPlan) -> Result<Tuned> {
    runner.tune(pac_sql::without_idle_groupings(job, planned.resolver.tables.as_ref()).await?).await
}

/// Statistics must not cause a refusal, so a job whose tuned plan is rejected runs untuned.
fn verify<'a>(
    context: &Context,
    privacy: &Privacy,
    stage: &'a Stage,
    phase: &'a Phase,
    tuned: Option<Tuned>,
    untuned: Tuned,
) -> Result<(Job<'a>, Runner)> {
    let _planning = meter::planning();
    let verify = |Tuned { plan, runner }| Ok((verify_job(stage, plan, phase, privacy)?, runner));
    let Some(tuned) = tuned else { return verify(untuned) };
    verify(tuned).or_else(|_: Error| {
        context.engine.metrics.untuned_jobs.inc();
        verify(untuned)
    })
}

/// The receipt of a private query. Its worlds are shown without noise, so they count as exact.
async fn receipt(context: &Context, query: &PrivateQuery, verdict: Verdict) -> Result<Receipt> {
    if query.privacy.output == Output::Worlds {
        return Ok(Receipt::of(Verdict::Exact));
    }
    let account = context.account();
    let mut queries_left = Vec::new();
    for claim in &query.claims {
        queries_left.push(account.balance(claim).await?.queries_left);
    }
    let is_dear = context.trail.charged().await.cells >= DEAR_CELLS;
    let notices = query.notice().into_iter().chain(query.cheaper_form().filter(|_| is_dear));
    Ok(Receipt {
        level: Some(query.privacy.level),
        epsilon: query.claims.first().map(|claim| claim.epsilon),
        queries_left: queries_left.into_iter().min(),
        budget_left: account.left().await?,
        notice: notices.reduce(|all, next| format!("{all} {next}")),
        ..Receipt::of(verdict)
    })
}

/// It names no table, since the user may know only a view.
fn noting_layouts(receipt: Receipt, planned: &Planned) -> Receipt {
    const STALE: &str = "A layout is out of date, so the query read its source files instead. \
                         An admin can run REFRESH LAYOUT.";
    if !planned.resolver.has_stale_layout() {
        return receipt;
    }
    let notice = receipt.notice.as_ref().map_or(STALE.to_owned(), |own| format!("{own} {STALE}"));
    Receipt { notice: Some(notice), ..receipt }
}
