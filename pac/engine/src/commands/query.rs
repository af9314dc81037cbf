//! Queries: their results, their shapes, and PacDiff.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::parser::Statement as Standard;
use pac_catalog::audit::Verdict;
use pac_catalog::auth::Utility;
use pac_common::Result;
use pac_sql::{Compiled, ErrorBars, Output, Privacy};

use crate::context::Context;
use crate::kept_plan::KeptPlan;
use crate::outcome::{Description, Outcome, Receipt};
use crate::planning::{Planned, Unbound};
use crate::{passes, utility};

/// Answers a query, or under `pac_diffcols` compares its private answer with the exact one.
pub async fn query(
    context: &Context,
    query: Standard,
    values: Vec<ScalarValue>,
    kept: KeptPlan,
) -> Result<Outcome> {
    // Before it plans, so that a query that waits holds little memory.
    context.wait_for_turn().await;
    if let Some((planned, compiled)) = kept.take(context) {
        return passes::answer_compiled(context, planned, compiled).await;
    }
    let copy = context.settings.diffcols.map(|_| query.clone());
    let planned = Planned::new(context, query, values.clone(), shown_privacy(context)).await?;
    let Some((keys, query)) = diff_keys(context, &planned.plan).zip(copy) else {
        return passes::answer(context, planned).await;
    };
    // Too many key columns must fail before anything is paid.
    utility::schema(planned.plan.schema().inner(), keys)?;
    let exact = Privacy { output: Output::Exact, ..planned.privacy };
    let exact = Planned::new(context, query, values, exact).await?;
    let private = passes::answer(context, planned).await?;
    let receipt = Receipt { verdict: Verdict::Exact, ..private.receipt.clone() };
    let exact = passes::answer(context, exact).await?.collect().await?;
    let (diff, utility) = utility::diff(&exact, &private.collect().await?, keys)?;
    let utility = Utility { level: receipt.level, epsilon: receipt.epsilon, ..utility };
    context.identity.change(&context.engine, |session| session.utility = Some(utility)).await?;
    Ok(Outcome { receipt, ..Outcome::of_batch(diff) })
}

pub async fn parameters_of(context: &Context, statement: Standard) -> Result<SchemaRef> {
    Ok(Unbound::new(context, statement, context.settings.privacy).await?.parameters.schema())
}

/// A query's columns and parameters. With `values`, it refuses what running would refuse.
pub async fn describe(
    context: &Context,
    query: Standard,
    values: Option<Vec<ScalarValue>>,
) -> Result<Description> {
    let privacy = shown_privacy(context);
    let unbound = Unbound::new(context, query, privacy).await?;
    let is_bound = values.is_some();
    let planned = match values {
        Some(values) => unbound.bind(values)?,
        // What is wrong with it shows once it is bound.
        None => unbound.with_types().unwrap_or_else(|_| unbound.planned.clone()),
    };
    let shows_worlds = privacy.output == Output::Worlds;
    // Error bars and worlds change the columns, and only compiling tells how.
    let compiled = match (is_bound || privacy.stddev != ErrorBars::Off || shows_worlds)
        .then(|| planned.compile())
    {
        Some(Err(error)) if is_bound => return Err(error),
        other => other.and_then(Result::ok),
    };
    let mut schema = match &compiled {
        Some(Compiled::Private(private)) => private.schema(),
        _ => Arc::clone(planned.plan.schema().inner()),
    };
    if let Some(keys) = diff_keys(context, &planned.plan) {
        schema = utility::schema(&schema, keys)?;
    }
    Ok(Description {
        result: Some(schema),
        parameters: unbound.parameters.schema(),
        has_masks: shows_worlds || unbound.is_by_hand,
        plan: compiled
            .filter(|_| is_bound && context.settings.diffcols.is_none())
            .map_or_else(KeptPlan::default, |compiled| KeptPlan::of(context, planned, compiled)),
    })
}

/// A diff has no place for error bars.
fn shown_privacy(context: &Context) -> Privacy {
    let privacy = context.settings.privacy;
    context.settings.diffcols.map_or(privacy, |_| Privacy { stddev: ErrorBars::Off, ..privacy })
}

/// How many key columns PacDiff goes by, if it applies to `plan`.
fn diff_keys(context: &Context, plan: &LogicalPlan) -> Option<usize> {
    let is_noised = context.settings.privacy.output == Output::Noised;
    context.settings.diffcols.filter(|_| is_noised && pac_sql::reads_private(plan))
}
