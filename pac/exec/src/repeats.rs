//! Computes an aggregate once that a plan holds twice, as when a CTE is used twice.

use std::collections::HashMap;
use std::mem::{Discriminant, discriminant};
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, JoinType, NullEquality, Result};
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, TableScan};
use pac_common::plans;
use pac_sql::functions::varies_between_runs;

use crate::locality::ArrangedScans;

/// What a plan computes, whatever its columns are called.
#[derive(PartialEq, Eq, Hash)]
pub struct PlanShape {
    kind: Discriminant<LogicalPlan>,
    detail: Detail,
    exprs: Vec<Expr>,
    inputs: Vec<PlanShape>,
}

/// What tells nodes of one kind apart, besides their expressions.
#[derive(PartialEq, Eq, Hash)]
enum Detail {
    None,
    Scan(TableScan),
    Keys(usize),
    Join { join_type: JoinType, null_equality: NullEquality, null_aware: bool, keys: usize },
}

/// One aggregate, and where a plan holds it.
struct Occurrences {
    first: LogicalPlan,
    /// How many other aggregates come before that one, from the top down.
    order: usize,
    count: usize,
}

impl PlanShape {
    /// `None` unless two runs are known to give the same rows.
    fn of(plan: &LogicalPlan) -> Option<Self> {
        let detail = match plan {
            LogicalPlan::TableScan(scan) if scan.fetch.is_none() => Detail::Scan(scan.clone()),
            LogicalPlan::Projection(_) | LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) => {
                Detail::None
            }
            LogicalPlan::Aggregate(node) => Detail::Keys(node.group_expr.len()),
            LogicalPlan::Join(join) => Detail::Join {
                join_type: join.join_type,
                null_equality: join.null_equality,
                null_aware: join.null_aware,
                keys: join.on.len(),
            },
            _ => return None,
        };
        let is_open =
            |part: &Expr| Ok(varies_between_runs(part) || plans::reads_another_query(part));
        let columns: Vec<Column> =
            plan.inputs().iter().flat_map(|input| input.schema().columns()).collect();
        let by_position = |part: Expr| {
            let position =
                part.try_as_col().and_then(|own| columns.iter().position(|column| column == own));
            Ok(position.map_or(Transformed::no(part), |position| {
                Transformed::yes(plans::column(position.to_string()))
            }))
        };
        let normal = |expr: Expr| {
            if expr.exists(is_open).ok()? {
                return None;
            }
            Some(expr.unalias_nested().data.transform_up(by_position).ok()?.data)
        };
        Some(Self {
            kind: discriminant(plan),
            detail,
            exprs: plan.expressions().into_iter().map(normal).collect::<Option<_>>()?,
            inputs: plan.inputs().into_iter().map(Self::of).collect::<Option<_>>()?,
        })
    }

    fn of_aggregate(plan: &LogicalPlan) -> Option<Self> {
        matches!(plan, LogicalPlan::Aggregate(_)).then(|| Self::of(plan)).flatten()
    }
}

/// The largest aggregate that `plan` holds more than once. One in a region is better run again.
pub fn repeated_aggregate(
    plan: &LogicalPlan,
    scans: &ArrangedScans,
) -> Option<(PlanShape, LogicalPlan)> {
    if plans::is_recursive(plan) {
        return None;
    }
    let mut seen = HashMap::<PlanShape, Occurrences>::new();
    plans::any_node(plan, |node| {
        if let Some(shape) = PlanShape::of_aggregate(node) {
            let order = seen.len();
            let unseen = || Occurrences { first: node.clone(), order, count: 0 };
            seen.entry(shape).or_insert_with(unseen).count += 1;
        }
        false
    });
    let repeated =
        seen.into_iter().filter(|(_, found)| found.count > 1 && !scans.is_local(&found.first));
    repeated.min_by_key(|(_, found)| found.order).map(|(shape, found)| (shape, found.first))
}

/// `plan`, reading `rows` in place of each aggregate of this shape.
pub fn reading_instead(
    plan: LogicalPlan,
    shape: &PlanShape,
    name: &str,
    rows: &Arc<dyn TableProvider>,
) -> Result<LogicalPlan> {
    let replace = |node: LogicalPlan| {
        if PlanShape::of_aggregate(&node).as_ref() != Some(shape) {
            return Ok(Transformed::no(node));
        }
        Ok(Transformed::new(reading(&node, name, rows)?, true, TreeNodeRecursion::Jump))
    };
    Ok(plan.transform_down_with_subqueries(replace)?.data)
}

/// A plan with the columns of `node`, which reads `rows`.
pub fn reading(
    node: &LogicalPlan,
    name: &str,
    rows: &Arc<dyn TableProvider>,
) -> Result<LogicalPlan> {
    let scan =
        LogicalPlanBuilder::scan(name, provider_as_source(Arc::clone(rows)), None)?.build()?;
    let named = scan.schema().columns().into_iter().zip(node.schema().columns());
    let named = named
        .map(|(column, old)| Expr::Column(column).alias_qualified(old.relation, old.name))
        .collect();
    plans::project(scan, named)
}
