//! EXPLAIN. An analyst sees logical plans only: physical ones hold file names and statistics.

use std::fmt::Display;
use std::io::Write;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::common::ScalarValue;
use datafusion::sql::parser::Statement as Standard;
use pac_common::columns::{batch, texts};
use pac_common::{Error, Result, invalid};
use pac_exec::Tuned;
use pac_sql::{Claim, Compiled, Output, Privacy, verify_public};

use crate::context::Context;
use crate::planning::Planned;
use crate::statement::Explain;

/// Constants can make a plan's text far longer than its statement.
const MAX_PLAN_BYTES: usize = 1 << 20;

fn shortened(plan: impl Display) -> String {
    let mut room = vec![0; MAX_PLAN_BYTES];
    let mut rest = room.as_mut_slice();
    let ending = if write!(rest, "{plan}").is_ok() { "" } else { "..." };
    let length = MAX_PLAN_BYTES - rest.len();
    format!("{}{ending}", String::from_utf8_lossy(&room[..length]))
}

fn plans(plans: &[(&str, String)]) -> Result<RecordBatch> {
    batch([
        ("plan_type", texts(plans.iter().map(|plan| Some(plan.0)))),
        ("plan", texts(plans.iter().map(|plan| Some(&plan.1)))),
    ])
}

fn verdict(verdict: &str, code: Option<&str>, detail: &str) -> Result<RecordBatch> {
    batch([
        ("verdict", texts([Some(verdict)])),
        ("code", texts([code])),
        ("detail", texts([Some(detail)])),
    ])
}

/// The columns of this kind of EXPLAIN.
pub fn schema(kind: Explain) -> Result<SchemaRef> {
    Ok(if kind == Explain::Privacy { verdict("", None, "")? } else { plans(&[])? }.schema())
}

pub async fn explain(
    context: &Context,
    query: Standard,
    kind: Explain,
    parameters: Vec<ScalarValue>,
) -> Result<RecordBatch> {
    match kind {
        Explain::Privacy => return explain_privacy(context, query, parameters).await,
        Explain::Analyze => context.require_admin("run EXPLAIN ANALYZE, which shows row counts")?,
        Explain::Plan => {}
    }
    let planned = Planned::new(context, query, parameters, context.settings.privacy).await?;
    let plan = match planned.compile()? {
        Compiled::Private(_) if kind == Explain::Analyze => {
            return invalid!(
                "EXPLAIN ANALYZE shows exact row counts; SET pac_output = 'exact' first"
            );
        }
        Compiled::Private(private) => return plans(&[("private_plan", shortened(private))]),
        Compiled::Public(plan) => plan,
    };
    let runner = planned.resolver.tables.runner();
    let optimized = runner.optimize(&plan).map_err(Error::of_public)?;
    let mut shown = vec![("logical_plan", shortened(optimized.display_indent()))];
    if context.user.admin {
        if kind == Explain::Analyze {
            context.wait_for_turn().await;
        }
        let Tuned { plan, runner } = runner.tune_public(&plan).await?;
        let plan = verify_public(plan)?;
        let operators = if kind == Explain::Analyze {
            runner.analyze(plan.verified()).await?
        } else {
            runner.explain(plan.verified()).await?
        };
        shown.push(("physical_plan", operators));
    }
    plans(&shown)
}

/// Says whether a query is public, private or refused. A refusal is a row here, and no error.
async fn explain_privacy(
    context: &Context,
    query: Standard,
    parameters: Vec<ScalarValue>,
) -> Result<RecordBatch> {
    let privacy = Privacy { output: Output::Noised, ..context.settings.privacy };
    match Planned::new(context, query, parameters, privacy)
        .await
        .and_then(|planned| planned.compile())
    {
        Ok(Compiled::Public(_)) => {
            verdict("public", None, "reads no private row, and costs nothing")
        }
        Ok(Compiled::Private(private)) => {
            let costs: Vec<String> = private
                .noised_columns()
                .iter()
                .map(|columns| columns.max(&1).to_string())
                .collect();
            let phases = if private.phases() > 1 {
                format!(", in {} phases", private.phases())
            } else {
                String::new()
            };
            let claim = |claim: &Claim| {
                format!(", epsilon {} from the budget of {}", claim.epsilon, claim.table)
            };
            let charge: String = private.claims.iter().map(claim).collect();
            let left = context.account().left().await?;
            let left = left.map_or_else(String::new, |cells| format!("; you have {cells} left"));
            let advice =
                private.cheaper_form().map_or_else(String::new, |form| format!(". {form}"));
            verdict(
                "private",
                None,
                &format!(
                    "level {}{charge}{phases}; cells for each released row: {}{left}{advice}",
                    <&str>::from(private.privacy.level),
                    costs.join(", then ")
                ),
            )
        }
        Err(Error::Refused(refusal)) => verdict(
            "refused",
            Some(refusal.code.name()),
            &format!("{}; hint: {}", refusal.detail, refusal.hint),
        ),
        Err(error) => Err(error),
    }
}
