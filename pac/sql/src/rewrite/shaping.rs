//! Expressions that promise a shape, such as a whole number or an upper bound. Noise would break it,
//! so they are computed from released cells instead of being one.

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{BinaryExpr, Case, Cast, Expr, Operator, TryCast};

use super::Rewriter;

/// The functions that round or bound a value.
const SHAPING: [&str; 9] =
    ["round", "round_half_even", "trunc", "floor", "ceil", "abs", "signum", "least", "greatest"];

impl Rewriter {
    /// Whether all that is 64-valued in `expr` passes through a step that gives it a shape.
    pub(super) fn is_shaped(&self, expr: &Expr) -> bool {
        match expr {
            Expr::Column(_) => false,
            Expr::ScalarFunction(call) if SHAPING.contains(&call.name()) => true,
            Expr::BinaryExpr(BinaryExpr { op: Operator::Modulo, .. }) => true,
            Expr::Case(case) => self.picks_among_shapes(case),
            _ => {
                let mut all = true;
                // The closure never fails.
                let _ = expr.apply_children(|child| {
                    all &= !self.is_lanes(child) || self.is_shaped(child);
                    Ok(TreeNodeRecursion::Continue)
                });
                all
            }
        }
    }

    /// Each result is a constant, has a shape, or is held within bounds by the conditions.
    fn picks_among_shapes(&self, case: &Case) -> bool {
        let is_bounded = |result: &Expr| {
            let bounds = |node: &Expr| {
                use Operator::{Gt, GtEq, Lt, LtEq};
                Ok(
                    matches!(node, Expr::BinaryExpr(BinaryExpr { left, op: Lt | LtEq | Gt | GtEq, right }) if **left == *result || **right == *result),
                )
            };
            case.when_then_expr
                .iter()
                .any(|(condition, _)| condition.exists(bounds).unwrap_or(false))
        };
        super::bands::results_of(case)
            .all(|result| !self.is_lanes(result) || self.is_shaped(result) || is_bounded(result))
    }
}

/// Whether `expr` narrows a sum to `BIGINT`. After the release, an overflow is an error and not NULL.
pub fn narrows_sum(expr: &Expr) -> bool {
    matches!(expr, Expr::ScalarFunction(call) if call.name() == "as_bigint")
}

/// The one column that `expr` only rounds or bounds, and whose error bar it so has.
pub fn shaped_column(expr: &Expr) -> Option<&Expr> {
    match expr {
        Expr::Column(_) => Some(expr),
        Expr::Cast(Cast { expr, field }) | Expr::TryCast(TryCast { expr, field })
            if field.data_type().is_numeric() =>
        {
            shaped_column(expr)
        }
        Expr::ScalarFunction(call)
            if (SHAPING.contains(&call.name()) || narrows_sum(expr))
                && expr.column_refs().len() == 1 =>
        {
            call.args.iter().find_map(shaped_column)
        }
        _ => None,
    }
}
