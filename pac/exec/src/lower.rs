//! From a verified plan to operators. Every plan takes this way, wherever its partitions run.
//!
//! The verifier does not see the result, so each operator of ours is tested against DataFusion's.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::joins::{
    CrossJoinExec, HashJoinExec, NestedLoopJoinExec, PartitionMode,
};
use datafusion::physical_plan::statistics::{StatisticsArgs, StatisticsContext};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use pac_sql::{PlanKind, Verified};

use crate::accumulators::build_each_once;
use crate::locality::ArrangedScans;
use crate::operators::{JobSetting, shared_table, with_own_operators};
use crate::regions::{physical_plan, plan_in_regions};
use crate::repeats;
use crate::shares::{Executors, in_shares};

/// The share of its keys' range that a join's build side must fill for the keys to index an array.
const MIN_KEY_DENSITY: f64 = 0.004;
/// Up to this range of keys, any join indexes an array.
const SMALL_KEY_RANGE: usize = 1 << 20;
/// Those arrays cannot spill, so all of a plan's together get only this share of its memory.
const ARRAYS_SHARE: f64 = 0.125;

/// Where a plan's partitions run.
#[derive(Clone, Copy)]
pub enum ExecutionSite<'a> {
    /// They are threads of this process, and so can read each other's results.
    Here,
    /// The same, but each region and its pooling runs in shares, on these executors.
    Shares(&'a Executors),
    /// A cluster cuts all of the plan into stages.
    Stages,
}

/// Among a session's extensions, it says that its plan is for [`ExecutionSite::Stages`]. A layout is
/// then read as ordinary Parquet files.
pub struct InStages;

/// A plan that is ready to start.
pub struct Lowered {
    pub plan: Arc<dyn ExecutionPlan>,
    /// The aggregates that it reads more than once. Each runs when it is first needed.
    pub shared: Vec<Arc<dyn ExecutionPlan>>,
    /// With the settings that it must run under.
    pub state: SessionState,
}

/// `state` without the shortcuts by which one row's value would decide whether its row group is read,
/// or those that a join could match.
pub fn steady(mut state: SessionState) -> SessionState {
    let options = state.config_mut().options_mut();
    options.execution.parquet.pruning = false;
    options.optimizer.enable_join_dynamic_filter_pushdown = false;
    state
}

/// Plans the operators for `site`, where a process has so many bytes of `memory` for them. Ours are
/// among them only as far as they run here: executors call [`with_own_operators`] themselves.
pub async fn lower(
    verified: Verified<'_>,
    state: &SessionState,
    site: ExecutionSite<'_>,
    memory: usize,
) -> Result<Lowered> {
    let _planning = pac_common::meter::planning();
    let mut state = state.clone();
    let options = state.config_mut().options_mut();
    options.extensions.insert(JobSetting { kind: verified.kind(), ..JobSetting::of(options) });
    let rows = pac_sql::fitting_batch_rows(verified.plan())?;
    if rows < state.config().batch_size() {
        state
            .config_mut()
            .options_mut()
            .set("datafusion.execution.batch_size", &rows.to_string())?;
    }
    if verified.kind() == PlanKind::SteadyJob {
        state = steady(state);
    }
    let is_here = !matches!(site, ExecutionSite::Stages);
    if !is_here {
        state.config_mut().set_extension(Arc::new(InStages));
    }
    let mut logical = verified.plan().clone();
    let scans = ArrangedScans::of(&logical, &state).await?;
    let sharing_cores =
        if let ExecutionSite::Here = site { state.config().target_partitions() } else { 1 };
    let mut shared = Vec::new();
    let mut array_bytes = 0.0;
    let mut operators_of = async |plan: &LogicalPlan| {
        let plan = if scans.is_empty() {
            physical_plan(plan, &state).await?
        } else {
            plan_in_regions(plan, &scans, &state, memory / sharing_cores).await?
        };
        let plan = plan
            .transform_up(|node| pac_mends::floats::prune_safely(node, state.config_options()))?
            .data;
        let plan = plan.transform_up(yield_after_joins)?.data;
        build_each_once(&plan)?;
        array_bytes += most_array_bytes(&plan)?;
        match site {
            ExecutionSite::Here => with_own_operators(plan, state.config_options()),
            ExecutionSite::Shares(executors) => {
                with_own_operators(in_shares(plan, executors, &state)?, state.config_options())
            }
            ExecutionSite::Stages => Ok(plan),
        }
    };
    while is_here && let Some((shape, aggregate)) = repeats::repeated_aggregate(&logical, &scans) {
        let plan = operators_of(&aggregate).await?;
        shared.push(Arc::clone(&plan));
        let name = format!("shared {}", shared.len());
        logical = repeats::reading_instead(logical, &shape, &name, &shared_table(plan)?)?;
    }
    let plan = operators_of(&logical).await?;
    // In a bucket the keys are sparse, and each would fill an array of its own.
    if scans.is_empty() && array_bytes <= ARRAYS_SHARE * memory as f64 {
        let options = &mut state.config_mut().options_mut().execution;
        options.perfect_hash_join_min_key_density = MIN_KEY_DENSITY;
        options.perfect_hash_join_small_build_threshold = SMALL_KEY_RANGE;
    }
    Ok(Lowered { plan, shared, state })
}

/// What the joins of `plan` may take if they index arrays by sparse keys, as far as statistics
/// tell.
fn most_array_bytes(plan: &Arc<dyn ExecutionPlan>) -> Result<f64> {
    let mut total = 0.0;
    plan.apply(|node| {
        if let Some(join) = node.downcast_ref::<HashJoinExec>()
            && let [(key, _)] = join.on()
            && key.data_type(&join.left().schema())?.is_integer()
        {
            let built =
                StatisticsContext::new().compute(join.left().as_ref(), &StatisticsArgs::new())?;
            let range = key.downcast_ref::<Column>().and_then(|key| {
                let known = &built.column_statistics[key.index()];
                known.max_value.get_value()?.distance(known.min_value.get_value()?)
            });
            let rows = built.num_rows.get_value().map_or(f64::INFINITY, |&rows| rows as f64);
            let copies = match join.partition_mode() {
                PartitionMode::CollectLeft => 1,
                _ => join.left().output_partitioning().partition_count(),
            };
            let by_range = range.map_or(f64::INFINITY, |range| range as f64 * copies as f64);
            let by_density = (rows / MIN_KEY_DENSITY).max((SMALL_KEY_RANGE * copies) as f64);
            total += size_of::<u32>() as f64 * by_range.min(by_density);
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(total)
}

/// DataFusion yields only after so many scanned batches. A join can make hours
/// of work from one, and until it yields its query cannot be cancelled.
fn yield_after_joins(node: Arc<dyn ExecutionPlan>) -> Result<Transformed<Arc<dyn ExecutionPlan>>> {
    if node.is::<CrossJoinExec>() || node.is::<NestedLoopJoinExec>() || node.is::<HashJoinExec>() {
        return Ok(Transformed::yes(Arc::new(CooperativeExec::new(node))));
    }
    Ok(Transformed::no(node))
}
