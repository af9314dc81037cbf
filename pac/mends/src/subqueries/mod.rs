//! Turns every subquery into joins, in place of DataFusion's rules.
//!
//! Those lose the zero of a count (apache/datafusion#24960), `OFFSET` and `LIMIT` (#25283, #25284)
//! and the NULLs of `NOT IN` (#25347, #25336, #25480). The innermost subquery goes first, so each
//! one that [`lift`] sees holds no other.

mod join;
mod lift;
mod one_row;
mod outer;
mod own_lists;

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DataFusionError, JoinType, Result};
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{Expr, Filter, Join, LogicalPlan, Subquery, SubqueryAlias};
use pac_common::{Code, plans};

use super::rebuild::{Names, narrow_to};
use outer::Outer;

/// What the rewriter would make of a plan. It refuses some of our forms on private rows.
pub trait PrivateRows {
    fn are_in(&self, plan: &LogicalPlan) -> bool;

    /// The columns that a `DISTINCT` of the columns `read` must also have, if it is to lose none of
    /// their values to privacy. `None` if no columns will do.
    fn keeping_values(&self, plan: &LogicalPlan, read: &[Column]) -> Option<Vec<Column>>;
}

/// What holds for all of one statement's subqueries.
pub struct Scope<'a> {
    pub names: Names,
    pub private: &'a dyn PrivateRows,
}

/// `plan` with joins in place of its subqueries. One that cannot become a join is refused.
pub fn to_joins(plan: LogicalPlan, scope: &Scope) -> Result<LogicalPlan> {
    let joined = plan.transform_up_with_subqueries(|node| {
        let node = match node {
            LogicalPlan::Join(join) => of_join(join, scope)?,
            LogicalPlan::Subquery(_) | LogicalPlan::SubqueryAlias(_) => plans::refresh(node)?,
            other => of_node(
                other.map_children(|child| Ok(Transformed::yes(without_lateral(child)?.0)))?.data,
                scope,
            )?,
        };
        Ok(Transformed::yes(node))
    })?;
    if plans::any_node(&joined.data, LogicalPlan::contains_outer_reference) {
        return refuse(
            "it reads a column that the query around it has grouped or projected away",
            "add that column to GROUP BY, or to the select list if the subquery is in ORDER BY",
        );
    }
    Ok(joined.data)
}

fn refuse<T>(reason: &str, hint: &str) -> Result<T> {
    let detail = format!("a subquery cannot be turned into a join: {reason}");
    Err(DataFusionError::External(Box::new(Code::Subquery.refuse(detail, hint))))
}

fn has_subquery(expr: &Expr) -> bool {
    expr.exists(|node| Ok(plans::is_subquery(node))).unwrap_or(true)
}

fn of_node(node: LogicalPlan, scope: &Scope) -> Result<LogicalPlan> {
    let is_plain = matches!(node, LogicalPlan::Values(_) | LogicalPlan::Limit(_))
        || !node.expressions().iter().any(has_subquery);
    if is_plain {
        return plans::refresh(node);
    }
    if let LogicalPlan::Filter(Filter { input, predicate, .. }) = node {
        return filter(Arc::unwrap_or_clone(input), predicate, scope);
    }
    let [input] = node.inputs()[..] else { return Ok(node) };
    let mut outer = Outer::new(input.clone(), scope);
    let schema = Arc::clone(node.schema());
    let node = plans::map_exprs(node, |expr| outer.value(expr).map(Transformed::yes))?.data;
    let node = node.map_children(|_| Ok(Transformed::yes(std::mem::take(&mut outer.plan))))?.data;
    narrow_to(node.recompute_schema()?, &schema)
}

/// Plain conditions come first: they may be all that keeps the input from being a cross product.
fn filter(input: LogicalPlan, predicate: Expr, scope: &Scope) -> Result<LogicalPlan> {
    let schema = Arc::clone(input.schema());
    let (nested, plain): (Vec<Expr>, Vec<Expr>) =
        split_conjunction_owned(predicate).into_iter().partition(has_subquery);
    let mut outer = Outer::new(plans::filter(input, plain)?, scope);
    for condition in nested {
        outer.keep_rows(condition)?;
    }
    narrow_to(outer.plan, &schema)
}

/// Takes off the node that marks a `LATERAL` input, and tells whether there was one.
fn without_lateral(input: LogicalPlan) -> Result<(LogicalPlan, bool)> {
    Ok(match input {
        LogicalPlan::Subquery(lateral) => (Arc::unwrap_or_clone(lateral.subquery), true),
        LogicalPlan::SubqueryAlias(named) if matches!(*named.input, LogicalPlan::Subquery(_)) => {
            let (inner, _) = without_lateral(Arc::unwrap_or_clone(named.input))?;
            (
                LogicalPlan::SubqueryAlias(SubqueryAlias::try_new(Arc::new(inner), named.alias)?),
                true,
            )
        }
        other => (other, false),
    })
}

fn of_join(mut join: Join, scope: &Scope) -> Result<LogicalPlan> {
    let schema = Arc::clone(&join.schema);
    let (left, left_is_lateral) = without_lateral(Arc::unwrap_or_clone(join.left))?;
    let (right, right_is_lateral) = without_lateral(Arc::unwrap_or_clone(join.right))?;
    join.left = Arc::new(left);
    join.right = Arc::new(right);
    let mut afterwards = Vec::new();
    if let Some(condition) = join.filter.take_if(|condition| has_subquery(condition)) {
        if join.join_type == JoinType::Inner {
            let plain: Vec<Expr>;
            (afterwards, plain) =
                split_conjunction_owned(condition).into_iter().partition(has_subquery);
            join.filter = conjunction(plain);
        } else {
            join.filter = Some(compute_on_either_side(condition, &mut join, scope)?);
        }
    }
    let mut plan = if right_is_lateral {
        Outer::new(join.left.as_ref().clone(), scope).lateral(join)?
    } else {
        LogicalPlan::Join(join).recompute_schema()?
    };
    if let Some(condition) = conjunction(afterwards) {
        plan = filter(plan, condition, scope)?;
    }
    let plan = narrow_to(plan, &schema)?;
    // What it still reads may be a table further left in the same FROM.
    if (left_is_lateral || right_is_lateral)
        && plans::any_node(&plan, LogicalPlan::contains_outer_reference)
    {
        let subquery = Arc::new(plan);
        return Ok(LogicalPlan::Subquery(Subquery {
            subquery,
            outer_ref_columns: Vec::new(),
            spans: Default::default(),
        }));
    }
    Ok(plan)
}

/// An outer join's condition, with each subquery computed on the one side that it reads.
fn compute_on_either_side(condition: Expr, join: &mut Join, scope: &Scope) -> Result<Expr> {
    let mut left = Outer::new(join.left.as_ref().clone(), scope);
    let mut right = Outer::new(join.right.as_ref().clone(), scope);
    let condition = condition.transform_up(|node| {
        if !plans::is_subquery(&node) {
            return Ok(Transformed::no(node));
        }
        let value = match (left.is_read_by(&node), right.is_read_by(&node)) {
            (_, false) => left.value(node),
            (false, true) => right.value(node),
            (true, true) => refuse(
                "it stands in an outer join's ON and reads both sides",
                "write the outer join as an inner join, and a UNION ALL with the unmatched rows",
            ),
        };
        value.map(Transformed::yes)
    })?;
    join.left = Arc::new(left.plan);
    join.right = Arc::new(right.plan);
    Ok(condition.data)
}
