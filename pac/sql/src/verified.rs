//! The only way to run a plan: as a [`PublicPlan`] or a [`Job`], which only the verifier makes.

use arrow::array::RecordBatch;
use async_trait::async_trait;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::logical_expr::{Expr, LogicalPlan};
use futures::TryStreamExt;
use pac_common::{Error, Result};
use pac_core::HashKey;

use crate::bill::{Bill, Unpaid};
use crate::functions::Op;
use crate::mechanism::{Mechanism, Phase};
use crate::settings::Privacy;
use crate::stage::{Purpose, Stage};
use crate::verify;

/// Where plans run.
///
/// It takes a plan that the verifier has passed:
///
/// ```no_run
/// # use pac_sql::*;
/// # async fn run(runner: &dyn Runner, plan: datafusion::logical_expr::LogicalPlan) {
/// runner.run(verify_public(plan).unwrap().verified()).await;
/// # }
/// ```
///
/// It takes no other, and nobody else can say that a plan has passed:
///
/// ```compile_fail,E0308
/// # use pac_sql::*;
/// # async fn run(runner: &dyn Runner, plan: datafusion::logical_expr::LogicalPlan) {
/// runner.run(&plan).await;
/// # }
/// ```
///
/// ```compile_fail,E0451
/// # use pac_sql::*;
/// # async fn run(runner: &dyn Runner, plan: datafusion::logical_expr::LogicalPlan) {
/// runner.run(Verified { plan: &plan, kind: PlanKind::Public }).await;
/// # }
/// ```
#[async_trait]
pub trait Runner: Send + Sync {
    /// Lowers the plan and starts it. No logical rule may touch it any more.
    async fn run(&self, plan: Verified<'_>) -> Result<SendableRecordBatchStream>;
}

/// A plan that the verifier has seen just as it is.
#[derive(Clone, Copy)]
pub struct Verified<'a> {
    plan: &'a LogicalPlan,
    kind: PlanKind,
}

/// What a plan's operators must keep to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, strum::EnumString, strum::IntoStaticStr)]
pub enum PlanKind {
    /// It reads no private row.
    #[default]
    Public,
    /// The order of one unit's rows must depend on no other unit.
    Job,
    /// A job in which, moreover, no row may decide how much of a table is read.
    SteadyJob,
}

impl<'a> Verified<'a> {
    pub fn plan(self) -> &'a LogicalPlan {
        self.plan
    }

    pub fn kind(self) -> PlanKind {
        self.kind
    }
}

/// A plan that reads no private row, so that its rows may be shown as they are.
pub struct PublicPlan(LogicalPlan);

/// Passes `plan` if it reads no private row.
pub fn verify_public(plan: LogicalPlan) -> Result<PublicPlan> {
    verify::check_public(&plan)?;
    Ok(PublicPlan(plan))
}

impl PublicPlan {
    pub fn verified(&self) -> Verified<'_> {
        Verified { plan: &self.0, kind: PlanKind::Public }
    }
}

/// A plan over private rows that holds its phase's key, and whose rows go to that phase's noise.
pub struct Job<'a> {
    plan: LogicalPlan,
    stage: &'a Stage,
    phase: &'a Phase,
    kind: PlanKind,
}

/// Binds the key of `phase` into `plan`, which is that of `stage` as it will run, and verifies it.
pub fn verify_job<'a>(
    stage: &'a Stage,
    plan: LogicalPlan,
    phase: &'a Phase,
    privacy: &Privacy,
) -> Result<Job<'a>> {
    let plan = with_key(plan, phase.key)?;
    verify::check_job(&plan, &stage.bare_columns(), privacy)?;
    verify::check_payer(&plan, stage.unit_table.as_deref())?;
    let kind =
        if Mechanism::of(privacy).hides_time() { PlanKind::SteadyJob } else { PlanKind::Job };
    Ok(Job { plan, stage, phase, kind })
}

impl Job<'_> {
    /// Runs the job and noises its rows. `listed` are the rows of [`Stage::listed_keys`]. Noise is
    /// drawn once the job has succeeded, so no retry draws twice.
    pub async fn release(
        self,
        runner: &dyn Runner,
        listed: &[RecordBatch],
        bill: &mut Bill<'_>,
    ) -> Result<Unpaid> {
        let verified = Verified { plan: &self.plan, kind: self.kind };
        let rows = runner.run(verified).await.map_err(Error::of_job)?;
        if let Purpose::Worlds = self.stage.purpose {
            // Worlds are exact rows, which only admins see and nobody pays for.
            let rows: Vec<_> = rows.try_collect().await.map_err(Error::of_job)?;
            let conformed = rows.iter().map(|batch| self.stage.result.conform(batch));
            return Ok(Unpaid::new(self.stage, conformed.collect::<Result<_>>()?, 0));
        }
        let released = self.phase.release(self.stage, rows, listed, bill).await?;
        let (rows, cells) = released.ok_or_else(|| bill.too_many_cells())?;
        Ok(Unpaid::new(self.stage, vec![rows], cells))
    }
}

/// The key enters the plan only here, so no EXPLAIN and no planning error can hold it.
fn with_key(plan: LogicalPlan, key: HashKey) -> Result<LogicalPlan> {
    let bind = |mut expr: Expr| {
        let keyed = match Op::of(&expr) {
            Some(Op::Unit(_)) => Op::Unit(Some(key)),
            Some(Op::Digest(_)) => Op::Digest(Some(key)),
            Some(Op::Step(step, _)) => Op::Step(step.clone(), Some(key)),
            _ => return Ok(Transformed::no(expr)),
        };
        if let Expr::ScalarFunction(call) = &mut expr {
            call.func = keyed.into_udf();
        }
        Ok(Transformed::yes(expr))
    };
    Ok(plan.transform_up(|node| node.map_expressions(|expr| expr.transform_up(bind)))?.data)
}
