//! Speed-ups for optimised plans, plain and private alike. None changes a result.
//!
//! They read the tables' statistics, so refusals and an analyst's EXPLAIN end before them. The
//! verifier comes after them.

mod estimate;
mod join_order;
mod wanted_keys;

use datafusion::common::tree_node::Transformed;
use datafusion::datasource::source_as_provider;
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::functions_table::generate_series::GenerateSeriesTable;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use pac_common::plans;
use pac_sql::functions::narrow_decimal_arithmetic;

use crate::locality::ArrangedScans;
use estimate::Estimator;

/// Tunes an optimised plan, and sets in `state` how its joins are to be lowered.
pub async fn tune(plan: LogicalPlan, state: &mut SessionState) -> Result<LogicalPlan> {
    let mut plan = plan.transform_up_with_subqueries(narrow_decimals)?.data;
    if state.config_options().optimizer.join_reordering
        && plans::any_node(&plan, |node| matches!(node, LogicalPlan::Join(_)))
    {
        let estimator = Estimator::new(&plan, state).await?;
        plan = wanted_keys::restrict_aggregates(plan, &estimator)?;
        let scans = ArrangedScans::of(&plan, state).await?;
        let (ordered, work) = join_order::order_joins(plan, &estimator, &scans)?;
        plan = ordered;
        let options = state.config_mut().options_mut();
        options.optimizer.join_reordering = false;
        // One thread builds a shared table. That beats repartitioning both sides unless it idles
        // many cores.
        let cores = options.execution.target_partitions as f64;
        options.optimizer.repartition_joins &=
            work.built * cores > 4.0 * (work.built + work.probed);
    }
    Ok(plan.transform_up_with_subqueries(keep_series_column)?.data)
}

/// A series that is scanned for no column gets its column back on the way to an executor, and fails
/// there.
fn keep_series_column(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    match node {
        LogicalPlan::TableScan(scan)
            if scan.projected_schema.fields().is_empty()
                && source_as_provider(&scan.source)?.is::<GenerateSeriesTable>() =>
        {
            let whole = LogicalPlanBuilder::scan(scan.table_name, scan.source, None)?.build()?;
            plans::project(whole, Vec::new()).map(Transformed::yes)
        }
        other => Ok(Transformed::no(other)),
    }
}

fn narrow_decimals(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    if !matches!(node, LogicalPlan::Projection(_) | LogicalPlan::Aggregate(_)) {
        return Ok(Transformed::no(node));
    }
    let schema = plans::input_schema(&node)?;
    plans::map_exprs(node, |expr| narrow_decimal_arithmetic(expr, &schema))
}
