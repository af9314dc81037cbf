//! A `LATERAL` input that reads no table, and only unnests the outer row's lists. It needs no join.

use datafusion::common::{Column, NullHandling, Result};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use pac_common::plans;

use super::Scope;
use super::join::substitute;
use super::lift::Lifter;

/// Whether [`attach`] takes `plan`. If it `keeps_rows` without items, nothing may follow the `UNNEST`
/// that would give them a value.
pub fn fits(plan: &LogicalPlan, keeps_rows: bool) -> bool {
    let mut unnests = 0;
    let mut node = plan;
    loop {
        let is_plain = match node {
            LogicalPlan::EmptyRelation(one) => {
                let is_one_row = one.produce_one_row && one.schema.fields().is_empty();
                return is_one_row && unnests > 0 && (unnests == 1 || !keeps_rows);
            }
            LogicalPlan::Unnest(unnest) => {
                unnests += 1;
                let is_flat = unnest.list_type_columns.iter().all(|(_, list)| list.depth == 1);
                if !is_flat || !unnest.struct_type_columns.is_empty() {
                    return false;
                }
                unnest.list_type_columns.len() == unnest.dependency_indices.len()
            }
            LogicalPlan::Projection(own) => {
                let is_copy =
                    |expr: &Expr| expr.clone().unalias_nested().data.try_as_col().is_some();
                unnests > 0 || own.expr.iter().all(is_copy)
            }
            LogicalPlan::SubqueryAlias(_) => true,
            LogicalPlan::Filter(_) => false,
            _ => return false,
        };
        if keeps_rows && !is_plain {
            return false;
        }
        node = node.inputs()[0];
    }
}

/// Applies the operators of `plan` to the `outer` rows, and returns its columns there.
pub fn attach(
    outer: &mut LogicalPlan,
    plan: &LogicalPlan,
    lifter: &Lifter,
    scope: &Scope,
    keeps_rows: bool,
) -> Result<Vec<Expr>> {
    let [input] = plan.inputs()[..] else { return Ok(Vec::new()) };
    let values = attach(outer, input, lifter, scope, keeps_rows)?;
    let on_outer_rows = |expr: &Expr| {
        let value_of = |node: &Expr| {
            Some(values[input.schema().maybe_index_of_column(node.try_as_col()?)?].clone())
        };
        lifter.on_outer_rows(substitute(expr.clone().unalias_nested().data, value_of)?)
    };
    match plan {
        LogicalPlan::Projection(node) => {
            scope.names.compute(outer, node.expr.iter().map(on_outer_rows).collect::<Result<_>>()?)
        }
        LogicalPlan::Filter(node) => {
            *outer = plans::filter(std::mem::take(outer), [on_outer_rows(&node.predicate)?])?;
            Ok(values)
        }
        LogicalPlan::Unnest(node) => {
            // Each column gets a copy, since a list may be wanted both whole and unnested.
            let sources = node.dependency_indices.iter().map(|&index| values[index].clone());
            let copies = scope.names.compute(outer, sources.collect())?;
            let is_list =
                |index: &usize| node.list_type_columns.iter().any(|(own, _)| own == index);
            let lists =
                node.dependency_indices.iter().zip(&copies).filter(|(index, _)| is_list(index));
            let lists: Vec<Column> =
                lists.filter_map(|(_, copy)| copy.try_as_col().cloned()).collect();
            let mut options = node.options.clone();
            options.recursions.clear();
            if keeps_rows {
                options.null_handling = NullHandling::PreserveAndExpandEmpty;
            }
            let rows = LogicalPlanBuilder::from(std::mem::take(outer));
            *outer = rows.unnest_columns_with_options(lists, options)?.build()?;
            Ok(copies)
        }
        _ => Ok(values),
    }
}
