//! Speed-ups for optimised plans, plain and private alike. None changes a result.

use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use pac_sql::functions::narrow_decimal_arithmetic;
use pac_sql::plans;

pub async fn prepare(plan: LogicalPlan, _state: &SessionState) -> Result<LogicalPlan> {
    let narrow = |node: LogicalPlan| {
        if !matches!(node, LogicalPlan::Projection(_) | LogicalPlan::Aggregate(_)) {
            return Ok(Transformed::no(node));
        }
        let schema = plans::input_schema(&node)?;
        plans::map_exprs(node, |expr| narrow_decimal_arithmetic(expr, &schema))
    };
    Ok(plan.transform_up_with_subqueries(narrow)?.data)
}
