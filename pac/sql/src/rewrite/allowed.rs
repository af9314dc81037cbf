//! Which functions may see private rows.

use arrow::datatypes::DataType;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Volatility};

use crate::error::{Code, Refusal};
use crate::functions::Op;
use crate::plans;

/// They tell where a row is stored.
const POSITIONAL: [&str; 2] = ["input_file_name", "file_row_index"];

/// One row's value could make them exhaust memory, a failure that cannot be turned into NULL.
const UNBOUNDED: [&str; 4] = ["range", "generate_series", "array_repeat", "array_resize"];

/// The same, unless their second argument is a constant up to [`MAX_LENGTH`].
const SIZED: [&str; 3] = ["repeat", "lpad", "rpad"];
const MAX_LENGTH: i64 = 1000;

/// Aggregates and window functions that no input value can make fail.
const INFALLIBLE: &str = "count sum min max avg median bool_and bool_or bit_and bit_or bit_xor var var_pop stddev \
    stddev_pop covar_samp covar_pop corr first_value last_value nth_value any_value array_agg string_agg \
    row_number rank dense_rank percent_rank cume_dist ntile lag lead";

/// Checks one node of an expression over private rows.
pub fn check_expr(node: &Expr) -> Result<(), Refusal> {
    match node {
        Expr::ScalarFunction(call) => check_function(call),
        Expr::HigherOrderFunction(_) | Expr::Lambda(_) | Expr::LambdaVariable(_) => {
            Err(Code::Function.refuse(
                "a lambda function is applied to private rows",
                "use the array functions that take no lambda",
            ))
        }
        Expr::Exists(_)
        | Expr::InSubquery(_)
        | Expr::ScalarSubquery(_)
        | Expr::SetComparison(_)
        | Expr::OuterReferenceColumn(..) => Err(leftover_subquery()),
        _ => Ok(()),
    }
}

fn check_function(call: &ScalarFunction) -> Result<(), Refusal> {
    let name = call.name();
    let has_small_size =
        matches!(call.args.get(1), Some(Expr::Literal(ScalarValue::Int64(Some(..=MAX_LENGTH)), _)));
    let (reason, hint) = match call.func.signature().volatility {
        _ if POSITIONAL.contains(&name) => {
            ("tells where a row is stored", "use the table's columns".into())
        }
        _ if UNBOUNDED.contains(&name) => {
            ("can grow without bound", "apply it to the aggregated result".into())
        }
        _ if SIZED.contains(&name) && !has_small_size => {
            ("can grow without bound", format!("give it a constant length up to {MAX_LENGTH}"))
        }
        Volatility::Immutable => return Ok(()),
        Volatility::Stable | Volatility::Volatile => (
            "does not depend on its arguments alone",
            "use a constant, or apply it to the aggregated result".into(),
        ),
    };
    Err(Code::Function
        .refuse(format!("{name}() {reason}, so it is not allowed on private rows"), hint))
}

/// Checks that an ordinary aggregate or window function cannot fail on some unit's values.
pub fn check_infallible(call: &Expr, schema: &DFSchema) -> Result<(), Refusal> {
    let (name, arguments) = match call {
        Expr::AggregateFunction(call) => (call.func.name(), &call.params.args),
        Expr::WindowFunction(call) => (call.fun.name(), &call.params.args),
        _ => return Ok(()),
    };
    // An average adds four decimal places, and fails if they do not fit.
    let may_overflow = |argument: &Expr| match argument.get_type(schema) {
        Ok(DataType::Decimal128(digits, _)) => digits > 34,
        other => other.is_ok_and(|data_type| data_type.is_decimal()),
    };
    if name == "avg" && arguments.iter().any(may_overflow) {
        return Err(Code::Aggregate.refuse(
            "avg() within one unit can overflow on this decimal type",
            "cast its argument to DOUBLE",
        ));
    }
    if !INFALLIBLE.split_whitespace().any(|known| known == name) {
        return Err(Code::Aggregate.refuse(
            format!("{name}() could fail on one unit's rows, and so reveal them"),
            "within one unit use count, sum, avg, min, max, median, stddev, first_value or a ranking function",
        ));
    }
    Ok(())
}

/// Whether a public plan must run by itself before private rows meet it: it
/// could fail in a way that cannot become NULL, or differ from run to run.
pub fn needs_own_job(plan: &LogicalPlan) -> bool {
    plans::any_node(plan, |node| {
        let Ok(schema) = plans::input_schema(node) else { return true };
        let is_unsafe = |expr: &Expr| {
            Ok(Op::of(expr).is_none()
                && check_expr(expr).and(check_infallible(expr, &schema)).is_err())
        };
        matches!(node, LogicalPlan::RecursiveQuery(_) | LogicalPlan::Limit(_))
            || node.expressions().iter().any(|expr| expr.exists(is_unsafe).unwrap_or(true))
    })
}

pub fn check_no_subquery(node: &LogicalPlan) -> Result<(), Refusal> {
    let is_subquery = |expr: &Expr| {
        Ok(matches!(
            expr,
            Expr::Exists(_)
                | Expr::InSubquery(_)
                | Expr::ScalarSubquery(_)
                | Expr::SetComparison(_)
        ))
    };
    match node.expressions().iter().any(|expr| expr.exists(is_subquery).unwrap_or(true)) {
        true => Err(leftover_subquery()),
        false => Ok(()),
    }
}

pub fn leftover_subquery() -> Refusal {
    Code::Subquery.refuse(
        "a subquery cannot be turned into a join",
        "correlate it by equalities, one level deep and without LIMIT; keep EXISTS and IN in WHERE; or write it as a join",
    )
}
