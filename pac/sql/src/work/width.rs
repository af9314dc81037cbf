//! How wide the rows are that a plan computes, from the plan alone.
//!
//! Operators gather, repeat and compute rows a batch at a time, outside the memory limit and without
//! a pause. So a plan with wide or slow rows gets smaller batches.

use std::collections::HashMap;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::{Expr, LogicalPlan};
use pac_common::{Code, Result, plans};
use pac_mends::functions::{MAX_COPIED_BYTES, copyable};
use pac_mends::growth::MAX_VALUE_BYTES;

use super::expressions::{Cost, is_fixed, stored_size};

const BATCH_BYTES: f64 = (32 << 20) as f64;
const BATCH_SECONDS: f64 = 0.25;
/// What one operator may compute for one row, if all its values are as large as they can be.
const MAX_ROW_BYTES: usize = 512 << 20;
/// A batch of values at the limit of `copyable` has 256 MiB then.
const ROWS_OF_COPIES: usize = 1024;

/// The bytes of the computed columns that have been passed, by name.
struct Widths {
    /// What a length or a group is taken to be if the plan does not tell.
    unknown: f64,
    of_column: HashMap<String, f64>,
}

/// What one operator computes for each row.
struct RowCost {
    bytes: f64,
    seconds: f64,
}

impl Widths {
    fn assuming(unknown: f64) -> Self {
        Self { unknown, of_column: HashMap::new() }
    }

    /// Notes the columns of `node`, whose inputs have been passed.
    fn pass(&mut self, node: &LogicalPlan) -> datafusion::error::Result<RowCost> {
        let expressions = node.expressions();
        let computes = |expr: &Expr| expr.try_as_col().is_none();
        let mut cost = Cost::on(self.unknown);
        cost.unknown_length = self.unknown;
        cost.largest_made = MAX_VALUE_BYTES as f64;
        let mut outputs = Vec::new();
        let mut bytes = 0.0;
        if expressions.iter().any(computes) {
            let schema = plans::input_schema(node)?;
            let known = |field: &std::sync::Arc<arrow::datatypes::Field>| {
                self.of_column.get(field.name()).copied().unwrap_or(stored_size(field.data_type()))
            };
            let sizes: Vec<f64> = schema.fields().iter().map(known).collect();
            for expr in expressions.iter().filter(|expr| computes(expr)) {
                let size = cost.size_of(expr, &schema, &sizes);
                outputs.push((expr.qualified_name().1, size));
                bytes += size;
            }
        }
        // A union's columns have the names of its first input, and the values of all.
        if let LogicalPlan::Union(_) | LogicalPlan::RecursiveQuery(_) = node {
            for input in node.inputs() {
                let pairs = node.schema().fields().iter().zip(input.schema().fields());
                outputs.extend(pairs.filter_map(|(own, theirs)| {
                    Some((own.name().clone(), *self.of_column.get(theirs.name())?))
                }));
            }
        }
        for (name, size) in outputs {
            let known = self.of_column.entry(name).or_default();
            *known = size.max(*known);
        }
        Ok(RowCost { bytes: bytes.max(cost.largest), seconds: cost.for_each_row })
    }
}

/// The most rows that a batch of `plan` should have.
pub fn fitting_batch_rows(plan: &LogicalPlan) -> Result<usize> {
    let mut usual = Widths::assuming(32.0);
    let mut rows = f64::MAX;
    let is_copied =
        |expr: &Expr| Ok(matches!(expr, Expr::ScalarFunction(call) if call.name() == "copyable"));
    plan.clone().transform_up_with_subqueries(|node| {
        let RowCost { bytes, seconds } = usual.pass(&node)?;
        rows = rows.min(BATCH_BYTES / bytes).min(BATCH_SECONDS / seconds);
        if node.expressions().iter().any(|expr| expr.exists(is_copied).unwrap_or(false)) {
            rows = rows.min(ROWS_OF_COPIES as f64);
        }
        Ok(Transformed::no(node))
    })?;
    Ok((rows as usize).max(1))
}

/// Refuses `plan` if one row could be too large. A job must not have been tuned by statistics yet.
pub fn check_row_width(plan: &LogicalPlan) -> Result<()> {
    let mut worst = Widths::assuming(MAX_VALUE_BYTES as f64);
    let mut widest: f64 = 0.0;
    plan.clone().transform_up_with_subqueries(|node| {
        widest = widest.max(worst.pass(&node)?.bytes);
        Ok(Transformed::no(node))
    })?;
    if widest > MAX_ROW_BYTES as f64 {
        let detail = format!(
            "the texts and lists of one row could take more than {} MiB",
            MAX_ROW_BYTES >> 20
        );
        return Err(Code::TooComplex.refuse(detail, "compute fewer or shorter ones").into());
    }
    Ok(())
}

/// A public plan with a check on each value of unknown size that an operator may copy many times.
pub fn with_copyable_values(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut worst = Widths::assuming(MAX_VALUE_BYTES as f64);
    let checked = plan.transform_up_with_subqueries(|node| {
        let is_recursion = matches!(node, LogicalPlan::RecursiveQuery(_));
        let unnested = match &node {
            LogicalPlan::Unnest(unnest) => unnest.exec_columns.clone(),
            LogicalPlan::Join(_) | LogicalPlan::RecursiveQuery(_) => Vec::new(),
            _ => return worst.pass(&node).map(|_| Transformed::no(node)),
        };
        node.map_children(|input| {
            let mut columns = Vec::new();
            for (own, field) in input.schema().columns().into_iter().zip(input.schema().fields()) {
                let is_large = is_recursion
                    || worst
                        .of_column
                        .get(&own.name)
                        .is_some_and(|&size| size > MAX_COPIED_BYTES as f64);
                let value = Expr::Column(own.clone());
                columns.push(
                    if is_large && !is_fixed(field.data_type()) && !unnested.contains(&own) {
                        copyable().call(vec![value]).alias_qualified(own.relation, own.name)
                    } else {
                        value
                    },
                );
            }
            if columns.iter().all(|value| value.try_as_col().is_some()) {
                return Ok(Transformed::no(input));
            }
            plans::project(input, columns).map(Transformed::yes)
        })
    })?;
    Ok(checked.data)
}
