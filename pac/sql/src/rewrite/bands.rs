//! What an expression shows of protected columns. A band says only roughly where a value lies.

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, ScalarValue};
use datafusion::logical_expr::{BinaryExpr, Cast, Expr, ExprSchemable, Operator, SortExpr, lit};

use super::relation::{Col, Provenance};

/// A narrower bin could hold a single whole number.
const LEAST_WIDTH: f64 = 2.0;
const ROUNDING: [&str; 5] = ["floor", "ceil", "trunc", "round", "round_half_even"];
/// These give values in the units of their first argument.
const KEEPING_SCALE: &str = "min max sum avg median first_value last_value any_value lag lead \
    as_bigint abs coalesce first_known";

/// The columns that an expression reads.
pub struct Columns<'a> {
    pub schema: &'a DFSchema,
    pub cols: &'a [Col],
}

impl Columns<'_> {
    fn find(&self, column: &Column) -> Option<&Col> {
        self.cols.get(self.schema.maybe_index_of_column(column)?)
    }

    /// The protected column that `expr` would show. Bins count as bands only where small groups are
    /// left out, since the bin of an outlier is a group of one.
    pub fn shown_by(&self, expr: &Expr, allows_bins: bool) -> Option<String> {
        let of_column = |column: &Column| self.find(column)?.protected.clone();
        let expr = &self.without_stored_order(expr);
        let source = revealed(expr, &of_column).filter(|_| !self.is_test(expr))?;
        if !allows_bins {
            return Some(source);
        }
        let without_bins = expr.clone().transform_down(|node| {
            Ok(if self.is_bin(&node) { Transformed::yes(lit(0)) } else { Transformed::no(node) })
        });
        without_bins.map_or(Some(source), |rest| revealed(&rest.data, &of_column))
    }

    /// The order of a stored column among a unit's rows picks one of them, and cannot spell its value.
    fn without_stored_order(&self, expr: &Expr) -> Expr {
        let is_computed = |key: &SortExpr| {
            let sorted = match &key.expr {
                // The mends add zero to a float.
                Expr::BinaryExpr(BinaryExpr { left, op: Operator::Plus, right })
                    if right.as_literal().is_some() =>
                {
                    left
                }
                other => other,
            };
            let col = sorted.try_as_col().and_then(|column| self.find(column));
            col.is_none_or(|col| col.source != Provenance::Stored)
        };
        let mut expr = expr.clone();
        match &mut expr {
            Expr::AggregateFunction(call) => call.params.order_by.retain(is_computed),
            Expr::WindowFunction(call) => call.params.order_by.retain(is_computed),
            _ => {}
        }
        expr
    }

    /// Whether `expr` only says on which side of some limits its protected columns lie.
    fn is_test(&self, expr: &Expr) -> bool {
        use Operator::*;
        let is_harmless = |part: &Expr| self.shown_by(part, false).is_none();
        match expr {
            Expr::BinaryExpr(BinaryExpr { left, op: And | Or, right }) => {
                is_harmless(left) && is_harmless(right)
            }
            Expr::BinaryExpr(BinaryExpr { op, .. }) => {
                matches!(
                    op,
                    Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom
                )
            }
            Expr::Not(inner) | Expr::Cast(Cast { expr: inner, .. }) => self.is_test(inner),
            Expr::IsNull(_) | Expr::IsNotNull(_) | Expr::Between(_) | Expr::InList(_) => true,
            Expr::Like(_) => true,
            _ => false,
        }
    }

    fn is_bin(&self, expr: &Expr) -> bool {
        match expr {
            Expr::ScalarFunction(call) if ROUNDING.contains(&call.name()) => match &call.args[..] {
                [quotient] => self.is_quotient(quotient),
                [value, digits] => {
                    number(digits).is_some_and(|digits| digits < 0.0)
                        && self.has_stored_scale(value)
                }
                _ => false,
            },
            _ => {
                self.is_quotient(expr)
                    && expr.get_type(self.schema).is_ok_and(|own| own.is_integer())
            }
        }
    }

    fn is_quotient(&self, expr: &Expr) -> bool {
        let (value, width) = match expr {
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::Divide, right }) => {
                (&**left, &**right)
            }
            Expr::ScalarFunction(call) if call.name() == "checked_divide" => {
                (&call.args[0], &call.args[1])
            }
            _ => return false,
        };
        number(width) >= Some(LEAST_WIDTH) && self.has_stored_scale(value)
    }

    /// Whether a width means the same for `expr` as for the stored column that it is made of.
    pub fn has_stored_scale(&self, expr: &Expr) -> bool {
        let of_first = |name: &str, arguments: &[Expr]| {
            let is_shift = matches!(name, "checked_add" | "checked_subtract");
            (is_shift || KEEPING_SCALE.split_whitespace().any(|known| known == name))
                && arguments.split_first().is_some_and(|(first, others)| {
                    others.iter().all(|other| other.as_literal().is_some())
                        && self.has_stored_scale(first)
                })
        };
        match expr {
            Expr::Column(column) => self.find(column).is_some_and(|col| {
                col.data_type.is_numeric()
                    && (col.source == Provenance::Stored || col.has_stored_scale)
            }),
            Expr::Cast(Cast { expr, field }) => {
                field.data_type().is_numeric() && self.has_stored_scale(expr)
            }
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::Plus | Operator::Minus, right }) => {
                right.as_literal().is_some() && self.has_stored_scale(left)
            }
            // What a coalesce becomes.
            Expr::Case(case) => results_of(case)
                .all(|result| result.as_literal().is_some() || self.has_stored_scale(result)),
            Expr::ScalarFunction(call) => of_first(call.name(), &call.args),
            Expr::AggregateFunction(call) => of_first(call.func.name(), &call.params.args),
            Expr::WindowFunction(call) => of_first(call.fun.name(), &call.params.args),
            _ => false,
        }
    }
}

fn number(expr: &Expr) -> Option<f64> {
    let ScalarValue::Float64(value) = expr.as_literal()?.cast_to(&DataType::Float64).ok()? else {
        return None;
    };
    value
}

/// The protected column that `expr` would reveal, given those that its columns would.
pub fn revealed(expr: &Expr, of_column: &dyn Fn(&Column) -> Option<String>) -> Option<String> {
    let first = |exprs: &[Expr]| exprs.iter().find_map(|expr| revealed(expr, of_column));
    let picked_by = |filter: &Option<Box<Expr>>, order: &[SortExpr]| {
        filter
            .as_deref()
            .into_iter()
            .chain(order.iter().map(|key| &key.expr))
            .find_map(|expr| revealed(expr, of_column))
    };
    match expr {
        Expr::Column(column) => of_column(column),
        // A band shows only constants that the query has written.
        Expr::Case(_) if has_only_literal_results(expr) => None,
        // A count shows no value of what it counts.
        Expr::AggregateFunction(call) if call.func.name() == "count" => None,
        // Picking one of several values by a protected column can copy that column.
        Expr::AggregateFunction(call) => first(&call.params.args)
            .or_else(|| picked_by(&call.params.filter, &call.params.order_by)),
        Expr::WindowFunction(call) if call.fun.name() == "count" => None,
        // Nor does a rank, or any other window that takes no column.
        Expr::WindowFunction(call)
            if call.params.args.iter().all(|argument| argument.column_refs().is_empty()) =>
        {
            None
        }
        Expr::WindowFunction(call) => first(&call.params.args)
            .or_else(|| picked_by(&call.params.filter, &call.params.order_by)),
        _ => {
            let mut found = None;
            // The closure never fails.
            let _ = expr.apply_children(|child| {
                found = found.take().or_else(|| revealed(child, of_column));
                Ok(TreeNodeRecursion::Continue)
            });
            found
        }
    }
}

/// The THEN and ELSE expressions of `case`.
pub fn results_of(case: &datafusion::logical_expr::Case) -> impl Iterator<Item = &Expr> {
    case.when_then_expr.iter().map(|(_, result)| result).chain(&case.else_expr).map(AsRef::as_ref)
}

fn has_only_literal_results(expr: &Expr) -> bool {
    match expr {
        Expr::Literal(..) => true,
        Expr::Case(case) => results_of(case).all(has_only_literal_results),
        _ => false,
    }
}
