//! A date plus an interval is a timestamp. In DataFusion it is a date (apache/datafusion#19527), and
//! an interval cannot be multiplied.
//!
//! [`super::types`] mends this once parameters have their types. But the planner checks the
//! arguments of functions as it goes, so it must know as well.

use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::{Expr, ExprSchemable, Operator, cast, lit};
use datafusion::sql::sqlparser::ast::BinaryOperator;

use super::functions::scale_interval;
use super::rebuild::{replace, to_double};
use super::types::common::{TIMESTAMP, is_date, is_duration, is_interval};

/// Gives arithmetic on dates and intervals its types, while SQL is planned.
#[derive(Debug)]
pub struct TimeArithmetic;

impl ExprPlanner for TimeArithmetic {
    fn plan_binary_op(
        &self,
        mut operation: RawBinaryExpr,
        schema: &DFSchema,
    ) -> Result<PlannerResult<RawBinaryExpr>> {
        let is_span = |side: &Expr| {
            side.get_type(schema).is_ok_and(|own| is_interval(&own) || is_duration(&own))
        };
        if let BinaryOperator::Multiply | BinaryOperator::Divide = operation.op {
            let is_product = operation.op == BinaryOperator::Multiply;
            if is_product && is_span(&operation.right) {
                std::mem::swap(&mut operation.left, &mut operation.right);
            }
            // A product that is still one holds no interval, and need not be walked again.
            let is_number = matches!(&operation.left, Expr::BinaryExpr(left)
                if matches!(left.op, Operator::Multiply | Operator::Divide));
            if !is_number && is_span(&operation.left) && !is_span(&operation.right) {
                let number = to_double(operation.right);
                let [times, over] =
                    if is_product { [number, lit(1.0)] } else { [lit(1.0), number] };
                return Ok(PlannerResult::Planned(scale_interval().call(vec![
                    operation.left,
                    times,
                    over,
                ])));
            }
        }
        // The right side is the short one in a long sum, so asking it first keeps planning linear.
        if matches!(operation.op, BinaryOperator::Plus | BinaryOperator::Minus)
            && is_span(&operation.right)
            && operation.left.get_type(schema).is_ok_and(|own| is_date(&own))
        {
            replace(&mut operation.left, |date| cast(date, TIMESTAMP));
        }
        Ok(PlannerResult::Original(operation))
    }
}
