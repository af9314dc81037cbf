//! Speed-ups for optimised plans, plain and private alike. None changes a result.
//!
//! They read the tables' statistics, so an analyst's EXPLAIN stops before them.

mod broadcast;
mod estimate;
mod join_order;
mod wanted_keys;

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::ExecutionPlan;
use pac_sql::functions::narrow_decimal_arithmetic;
use pac_sql::plans;

pub use broadcast::with_safe_broadcasts;
use estimate::Estimator;

/// The share of its keys' range that a join's build side must fill for the keys to index an array.
const MIN_KEY_DENSITY: f64 = 0.004;

pub async fn physical_plan(
    plan: LogicalPlan,
    state: &SessionState,
) -> Result<Arc<dyn ExecutionPlan>> {
    let (mut plan, mut state) =
        (plan.transform_up_with_subqueries(narrow_decimals)?.data, state.clone());
    if state.config_options().optimizer.join_reordering
        && plans::any_node(&plan, |node| matches!(node, LogicalPlan::Join(_)))
    {
        let estimator = Estimator::new(&plan, &state).await?;
        plan = wanted_keys::restrict_aggregates(plan, &estimator)?;
        let (ordered, work) = join_order::order_joins(plan, &estimator)?;
        plan = ordered;
        let options = state.config_mut().options_mut();
        options.optimizer.join_reordering = false;
        // One thread builds a shared table. That beats repartitioning both sides unless it idles many cores.
        options.optimizer.repartition_joins &= work.built
            * options.execution.target_partitions as f64
            > 4.0 * (work.built + work.probed);
        // An array cannot spill, and may be far larger than the hash table that it replaces.
        if matches!(
            state.runtime_env().memory_pool.memory_limit(),
            datafusion::execution::memory_pool::MemoryLimit::Infinite
        ) {
            let execution = &mut state.config_mut().options_mut().execution;
            execution.perfect_hash_join_min_key_density = MIN_KEY_DENSITY;
            execution.perfect_hash_join_small_build_threshold = 1 << 20;
        }
    }
    state.query_planner().create_physical_plan(&plan, &state).await
}

fn narrow_decimals(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    if !matches!(node, LogicalPlan::Projection(_) | LogicalPlan::Aggregate(_)) {
        return Ok(Transformed::no(node));
    }
    let schema = plans::input_schema(&node)?;
    plans::map_exprs(node, |expr| narrow_decimal_arithmetic(expr, &schema))
}
