//! DataFusion compares scans by name, so to it all calls of a table function are equal.

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};

/// Gives each call a name that depends on its arguments, under an alias with the old one.
pub fn tell_calls_apart(plan: LogicalPlan) -> Result<LogicalPlan> {
    let rename = |node: LogicalPlan| match node {
        LogicalPlan::TableScan(scan) if scan.table_name.table().ends_with("()") => {
            let table = source_as_provider(&scan.source)?;
            if !table.is::<datafusion::functions_table::generate_series::GenerateSeriesTable>() {
                return Ok(Transformed::no(LogicalPlan::TableScan(scan)));
            }
            let name =
                format!("series_{}", &blake3::hash(format!("{table:?}").as_bytes()).to_hex()[..16]);
            LogicalPlanBuilder::scan(name, scan.source, scan.projection)?
                .alias(scan.table_name)?
                .build()
                .map(Transformed::yes)
        }
        other => Ok(Transformed::no(other)),
    };
    Ok(plan.transform_up_with_subqueries(rename)?.data)
}
