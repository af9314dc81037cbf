//! Which functions may see private rows.

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, WindowFrame, WindowFrameBound};
use pac_common::{Code, Refusal, plans};

use crate::functions::Op;

/// Aggregates and window functions that no input value can make fail.
const INFALLIBLE: &str = "count sum min max avg median bool_and bool_or bit_and bit_or bit_xor var var_pop stddev \
    stddev_pop covar_samp covar_pop corr first_value last_value nth_value any_value some_value array_agg string_agg \
    row_number rank dense_rank percent_rank cume_dist ntile lag lead";

/// Those of them that take a frame whose start moves.
const SLIDING: &str = "count sum min max avg var var_pop stddev stddev_pop first_value last_value nth_value \
    row_number rank dense_rank percent_rank cume_dist ntile lag lead";

/// Arithmetic on a larger offset or position could overflow.
const MAX_OFFSET: i64 = 1_000_000_000;

/// Checks one node of an expression over private rows.
pub fn check_expr(node: &Expr, schema: &DFSchema) -> Result<(), Refusal> {
    if plans::reads_another_query(node) {
        return Err(leftover_subquery());
    }
    crate::allowed::check_node(node, schema)
}

/// Checks that an ordinary aggregate or window function cannot fail on some unit's values.
///
/// DataFusion builds many accumulators only when a row arrives, so even a
/// combination that it does not support would tell whether there was a row.
pub fn check_infallible(call: &Expr, schema: &DFSchema) -> Result<(), Refusal> {
    let (name, arguments, distinct, frame) = match call {
        Expr::AggregateFunction(call) => {
            (call.func.name(), &call.params.args, call.params.distinct, None)
        }
        Expr::WindowFunction(call) => (
            call.fun.name(),
            &call.params.args,
            call.params.distinct,
            Some(&call.params.window_frame),
        ),
        _ => return Ok(()),
    };
    let is_in = |names: &str| names.split_whitespace().any(|known| known == name);
    let first = arguments
        .first()
        .and_then(|argument| argument.get_type(schema).ok())
        .unwrap_or(DataType::Null);
    let is_small = |position: usize, least: i64| {
        arguments.get(position).is_none_or(|argument| {
            let value = argument.as_literal().cloned();
            matches!(value, Some(ScalarValue::Int64(Some(number))) if (least..=MAX_OFFSET).contains(&number))
        })
    };
    let slides = frame.is_some_and(|frame| !frame.start_bound.is_unbounded());
    let sorts_by_others = matches!(call, Expr::AggregateFunction(call) if call.params.order_by.iter().any(|order| Some(&order.expr) != arguments.first()));
    let hint = match name {
        _ if !is_in(INFALLIBLE) => {
            "within one unit use count, sum, avg, min, max, median, stddev, first_value or a ranking function"
        }
        // Arrow cannot compare every pair of nested values.
        _ if reads_nested(call, schema) => {
            "give it plain values, not lists, structs or maps; UNNEST a list first"
        }
        // An average adds four decimal places, and fails if they do not fit.
        "avg" if !first.is_floating() && !matches!(first, DataType::Decimal128(..=34, _)) => {
            "cast its argument to DOUBLE"
        }
        // Of these forms, DataFusion lacks an accumulator for some.
        _ if distinct
            && (slides
                || !is_in("count sum min max array_agg string_agg")
                || arguments.len() > 1 && name == "count") =>
        {
            "leave out DISTINCT, or group by that column first"
        }
        _ if distinct && sorts_by_others => "order it by its own argument, or leave out DISTINCT",
        _ if slides && !is_in(SLIDING) => "start its frame at UNBOUNDED PRECEDING",
        _ if frame.is_some_and(has_huge_offset) => "keep the frame's offsets below a billion",
        // These fail on a bad argument, so no row may choose it.
        "ntile" if !is_small(0, 1) => "give it a constant from 1 to a billion",
        "nth_value" if !is_small(1, 1) => "give it a constant position from 1 to a billion",
        "lag" | "lead"
            if !is_small(1, 0)
                || arguments.get(2).is_some_and(|default| default.as_literal().is_none()) =>
        {
            "give it a constant offset from 0 to a billion, and a constant default"
        }
        "string_agg"
            if arguments.get(1).is_some_and(|delimiter| delimiter.as_literal().is_none()) =>
        {
            "give it a constant delimiter"
        }
        _ => return Ok(()),
    };
    Err(Code::Aggregate.refuse(
        format!("this use of {name}() could fail on one unit's rows, and so reveal them"),
        hint,
    ))
}

fn is_nested(expr: &Expr, schema: &DFSchema) -> bool {
    expr.get_type(schema).is_ok_and(|data_type| data_type.is_nested())
}

fn reads_nested(call: &Expr, schema: &DFSchema) -> bool {
    let mut nested = false;
    // The closure never fails.
    let _ = call.apply_children(|child| {
        nested |= is_nested(child, schema);
        Ok(TreeNodeRecursion::Continue)
    });
    nested
}

fn has_huge_offset(frame: &WindowFrame) -> bool {
    [&frame.start_bound, &frame.end_bound].into_iter().any(|bound| {
        matches!(bound, WindowFrameBound::Preceding(offset) | WindowFrameBound::Following(offset)
            if matches!(offset, ScalarValue::UInt64(Some(rows)) if *rows > MAX_OFFSET as u64))
    })
}

/// Comparing nested keys fails for some types, and only once two rows meet.
pub fn check_flat_keys(node: &LogicalPlan) -> Result<(), Refusal> {
    let nested = match node {
        LogicalPlan::Aggregate(node) => node
            .schema
            .fields()
            .iter()
            .take(node.schema.fields().len() - node.aggr_expr.len())
            .any(|key| key.data_type().is_nested()),
        LogicalPlan::Join(node) => {
            node.on.iter().any(|(key, _)| is_nested(key, node.left.schema()))
        }
        _ => false,
    };
    if nested {
        return Err(Code::Operator.refuse(
            "private rows are grouped or joined by a list, a struct or a map",
            "use its fields as separate keys",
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
                && check_expr(expr, &schema).and(check_infallible(expr, &schema)).is_err())
        };
        matches!(node, LogicalPlan::RecursiveQuery(_) | LogicalPlan::Limit(_))
            || check_flat_keys(node).is_err()
            || node.expressions().iter().any(|expr| expr.exists(is_unsafe).unwrap_or(true))
    })
}

/// The rewrite sees only a node's inputs, so private rows in a subquery would go round it.
pub fn check_no_subquery(node: &LogicalPlan) -> Result<(), Refusal> {
    let is_subquery = |expr: &Expr| Ok(plans::is_subquery(expr));
    if node.expressions().iter().any(|expr| expr.exists(is_subquery).unwrap_or(true)) {
        return Err(leftover_subquery());
    }
    Ok(())
}

/// Refuses a subquery that normalising has not turned into a join.
pub fn leftover_subquery() -> Refusal {
    Code::Subquery.refuse(
        "a subquery cannot be turned into a join",
        "correlate it by equalities, one level deep and without LIMIT; keep EXISTS and IN in WHERE; or write it as a join",
    )
}
