//! The rows that subqueries are asked about, and the join for each kind of subquery.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{
    Column, JoinType, Result, ScalarValue, TableReference, plan_datafusion_err,
};
use datafusion::functions_aggregate::expr_fn::count;
use datafusion::logical_expr::expr::SetQuantifier;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{
    Aggregate, BinaryExpr, Distinct, Expr, ExprSchemable, FetchType, Join, LogicalPlan,
    LogicalPlanBuilder, Operator, binary_expr, lit, not,
};
use pac_common::plans;

use super::join::{join, mark, not_in, substitute};
use super::lift::Lifter;
use super::one_row::{self, OneRow, has_one_row_at_most, keeps_first_row};
use super::{Scope, own_lists, refuse};
use crate::functions::{AtMostOne, only_row, single_value};
use crate::rebuild::{columns, conditions_of, named_as};

/// The input of a node that holds subqueries.
pub struct Outer<'a> {
    /// With a column for each subquery so far.
    pub plan: LogicalPlan,
    /// As it was, for the subqueries' domains.
    original: LogicalPlan,
    scope: &'a Scope<'a>,
}

/// `EXISTS`, `IN`, `ANY` or `ALL`, as: does any row of the subquery match?
struct Test {
    subquery: Arc<LogicalPlan>,
    /// What the subquery's column is compared with. Without it, every row matches.
    probe: Option<(Expr, Operator)>,
    negated: bool,
}

/// A subquery that is ready to be joined to the outer rows.
#[derive(Clone)]
struct Side {
    plan: LogicalPlan,
    values: Vec<Expr>,
    conditions: Vec<Expr>,
    /// One of the conditions is an equality, so the join need not try every pair.
    has_key: bool,
}

impl Test {
    fn of(expr: &Expr) -> Result<Option<Self>> {
        let (subquery, probe, negated) = match expr {
            Expr::Not(inner) => {
                return Ok(Self::of(inner)?.map(|test| Self { negated: !test.negated, ..test }));
            }
            Expr::Exists(exists) => {
                let subquery = Arc::new(without_shaping(&exists.subquery.subquery).clone());
                return Ok(Some(Self { subquery, probe: None, negated: exists.negated }));
            }
            Expr::InSubquery(within) => {
                (&within.subquery, (&within.expr, Operator::Eq), within.negated)
            }
            Expr::SetComparison(set) if set.quantifier == SetQuantifier::Any => {
                (&set.subquery, (&set.expr, set.op), false)
            }
            Expr::SetComparison(set) => {
                // It holds for all rows if its opposite holds for none.
                let fails = set.op.negate().ok_or_else(|| {
                    plan_datafusion_err!("ALL takes a comparison, not {}", set.op)
                })?;
                (&set.subquery, (&set.expr, fails), true)
            }
            _ => return Ok(None),
        };
        let probe = Some((probe.0.as_ref().clone(), probe.1));
        Ok(Some(Self { subquery: Arc::clone(&subquery.subquery), probe, negated }))
    }

    fn matches(&self, values: &[Expr]) -> Option<Expr> {
        let (probe, operator) = self.probe.clone()?;
        Some(binary_expr(probe, operator, values[0].clone()))
    }
}

/// `plan` without the operators on top that cannot change whether it has a row.
fn without_shaping(plan: &LogicalPlan) -> &LogicalPlan {
    match plan {
        LogicalPlan::Limit(node) if keeps_first_row(node) => without_shaping(&node.input),
        LogicalPlan::Projection(_)
        | LogicalPlan::SubqueryAlias(_)
        | LogicalPlan::Sort(_)
        | LogicalPlan::Distinct(Distinct::All(_)) => without_shaping(plan.inputs()[0]),
        other => other,
    }
}

impl<'a> Outer<'a> {
    pub fn new(plan: LogicalPlan, scope: &'a Scope) -> Self {
        Self { original: plan.clone(), plan, scope }
    }

    fn lifter(&self, subquery: &LogicalPlan) -> Lifter<'_> {
        Lifter::new(&self.original, subquery, self.scope)
    }

    fn is_correlated(&self, subquery: &LogicalPlan) -> bool {
        !self.lifter(subquery).read.is_empty()
    }

    /// Whether a subquery, or what it is compared with, reads these rows.
    pub fn is_read_by(&self, expr: &Expr) -> bool {
        let subquery = match expr {
            Expr::ScalarSubquery(subquery) => subquery,
            Expr::Exists(exists) => &exists.subquery,
            Expr::InSubquery(within) => &within.subquery,
            Expr::SetComparison(set) => &set.subquery,
            _ => return false,
        };
        self.is_correlated(&subquery.subquery)
            || expr.column_refs().iter().any(|column| self.plan.schema().has_column(column))
    }

    fn join(
        &mut self,
        right: LogicalPlan,
        join_type: JoinType,
        conditions: Vec<Expr>,
    ) -> Result<()> {
        self.plan = join(std::mem::take(&mut self.plan), right, join_type, conditions)?;
        Ok(())
    }

    /// `expr` with a column for each of its subqueries.
    pub fn value(&mut self, expr: Expr) -> Result<Expr> {
        let replaced = expr.transform_up(|node| {
            let value = match (Test::of(&node)?, node) {
                (Some(test), _) => self.three_valued(&test)?,
                (_, Expr::ScalarSubquery(scalar)) => self.scalar(scalar.subquery)?,
                (_, other) => return Ok(Transformed::no(other)),
            };
            Ok(Transformed::yes(value))
        });
        Ok(replaced?.data)
    }

    /// The same for a condition in which NULL counts as false, which spares joins.
    fn condition(&mut self, expr: Expr) -> Result<Expr> {
        match (self.test_of(&expr)?, expr) {
            (Some(test), _) if self.is_one_row(&test) || test.negated => self.three_valued(&test),
            (Some(test), _) => {
                let side = self.side(&test)?;
                self.mark(&side, test.matches(&side.values))
            }
            (
                _,
                Expr::BinaryExpr(BinaryExpr {
                    left,
                    op: op @ (Operator::And | Operator::Or),
                    right,
                }),
            ) => Ok(binary_expr(self.condition(*left)?, op, self.condition(*right)?)),
            (_, other) => self.value(other),
        }
    }

    fn test_of(&mut self, expr: &Expr) -> Result<Option<Test>> {
        let Some(mut test) = Test::of(expr)? else { return Ok(None) };
        if let Some((probe, _)) = &mut test.probe {
            *probe = self.value(std::mem::take(probe))?;
        }
        Ok(Some(test))
    }

    fn is_one_row(&self, test: &Test) -> bool {
        has_one_row_at_most(&test.subquery) && self.is_correlated(&test.subquery)
    }

    /// Drops the rows for which `condition` is not true.
    pub fn keep_rows(&mut self, condition: Expr) -> Result<()> {
        let condition = match self.test_of(&condition)? {
            Some(test) if self.is_one_row(&test) => self.three_valued(&test)?,
            Some(test) => return self.keep_rows_by_join(&test),
            None => self.condition(condition)?,
        };
        self.plan = plans::filter(std::mem::take(&mut self.plan), [condition])?;
        Ok(())
    }

    fn keep_rows_by_join(&mut self, test: &Test) -> Result<()> {
        let side = self.side(test)?;
        let mut matches = test.matches(&side.values);
        if test.negated && self.nullable_operands(test, &side)? != [false; 2] {
            if let Some((probe, Operator::Eq)) = &test.probe
                && side.conditions.is_empty()
                && probe.any_column_refs()
                && !probe.contains_outer()
            {
                let keys = (probe.clone(), side.values[0].clone());
                self.plan = not_in(std::mem::take(&mut self.plan), side.plan, keys)?;
                return Ok(());
            }
            matches = matches.map(Expr::is_not_false);
        }
        let (right, conditions) = side.matching(matches, self.scope)?;
        self.join(
            right,
            if test.negated { JoinType::LeftAnti } else { JoinType::LeftSemi },
            conditions,
        )
    }

    /// Whether the probe may be NULL, and whether the subquery's column may.
    fn nullable_operands(&self, test: &Test, side: &Side) -> Result<[bool; 2]> {
        let Some((probe, _)) = &test.probe else { return Ok([false; 2]) };
        Ok([probe.nullable(self.plan.schema())?, side.values[0].nullable(side.plan.schema())?])
    }

    /// The test's value, with NULL where SQL has it.
    fn three_valued(&mut self, test: &Test) -> Result<Expr> {
        let any = if self.is_one_row(test) {
            let row = self.one_row(&test.subquery)?;
            test.matches(&row.values).into_iter().fold(row.exists(), Expr::and)
        } else {
            let side = self.side(test)?;
            let found = self.mark(&side, test.matches(&side.values))?;
            let unknown = self
                .unknown(test, &side)?
                .map(|unknown| unknown.and(lit(ScalarValue::Boolean(None))));
            unknown.into_iter().fold(found, Expr::or)
        };
        Ok(if test.negated { not(any) } else { any })
    }

    /// Whether the comparison is NULL for some row of the subquery. `None` if it cannot be.
    fn unknown(&mut self, test: &Test, side: &Side) -> Result<Option<Expr>> {
        let [null_probe, null_value] = self.nullable_operands(test, side)?;
        let Some((probe, _)) = test.probe.as_ref().filter(|_| null_probe || null_value) else {
            return Ok(None);
        };
        if side.has_key {
            return self.mark(side, test.matches(&side.values).map(Expr::is_null)).map(Some);
        }
        let mut causes = Vec::new();
        if null_value {
            let plan = plans::filter(side.plan.clone(), [side.values[0].clone().is_null()])?;
            causes.push(self.mark(&Side { plan, ..side.clone() }, None)?);
        }
        if null_probe {
            causes.push(probe.clone().is_null().and(self.mark(side, None)?));
        }
        Ok(causes.into_iter().reduce(Expr::or))
    }

    /// A column that tells whether a row of `side` matches.
    fn mark(&mut self, side: &Side, matches: Option<Expr>) -> Result<Expr> {
        let (right, conditions) = side.clone().matching(matches, self.scope)?;
        let alias = TableReference::bare(self.scope.names.fresh("subquery"));
        self.plan = mark(std::mem::take(&mut self.plan), right, &alias, conditions)?;
        Ok(Expr::Column(Column::new(Some(alias), "mark")))
    }

    fn side(&self, test: &Test) -> Result<Side> {
        let wanted =
            if test.probe.is_some() { columns(test.subquery.schema()) } else { vec![lit(true)] };
        self.side_of(&test.subquery, wanted)
    }

    /// All of its columns get new names, since the outer rows may come from the same tables.
    fn side_of(&self, subquery: &LogicalPlan, wanted: Vec<Expr>) -> Result<Side> {
        let lifter = self.lifter(subquery);
        let mut lifted = lifter.lift(subquery)?;
        let values = self.scope.names.compute(&mut lifted.plan, wanted)?;
        let has_key =
            lifted.conditions.iter().any(|condition| lifter.inner_side(condition).is_some());
        let plan = plans::project(lifted.plan.clone(), [values.clone(), lifted.keys()].concat())?;
        let conditions =
            lifted.conditions.into_iter().map(|condition| lifter.on_outer_rows(condition));
        Ok(Side { plan, values, conditions: conditions.collect::<Result<_>>()?, has_key })
    }

    fn one_row(&mut self, subquery: &LogicalPlan) -> Result<OneRow> {
        let lifter = Lifter::new(&self.original, subquery, self.scope);
        one_row::attach(&mut self.plan, subquery, &lifter, self.scope)
    }

    fn scalar(&mut self, subquery: Arc<LogicalPlan>) -> Result<Expr> {
        let is_correlated = self.is_correlated(&subquery);
        let value = columns(subquery.schema()).swap_remove(0);
        if has_one_row_at_most(&subquery) && is_correlated {
            return Ok(self.one_row(&subquery)?.values.swap_remove(0));
        }
        if has_one_row_at_most(&subquery) || is_limited_to_one(&subquery) {
            let mut side = self.side_of(&subquery, vec![value])?;
            let join_type = if is_a_total(&subquery) { JoinType::Inner } else { JoinType::Left };
            self.join(side.plan, join_type, side.conditions)?;
            return Ok(side.values.swap_remove(0));
        }
        let aggregate = |calls| {
            Aggregate::try_new(Arc::clone(&subquery), Vec::new(), calls).map(LogicalPlan::Aggregate)
        };
        if !is_correlated && !plans::any_node(&subquery, LogicalPlan::contains_outer_reference) {
            let only = single_value(AtMostOne::Enforced).call(vec![value]);
            return self.scalar(Arc::new(aggregate(vec![only])?));
        }
        // Several rows are an error only for the values that an outer row really asks about.
        let some = single_value(AtMostOne::Assumed).call(vec![value]);
        let row = self.one_row(&aggregate(vec![some, count(lit(1i64))])?)?;
        Ok(only_row().call(row.values))
    }

    /// Joins the right side of `node`, which reads these rows.
    pub fn lateral(mut self, node: Join) -> Result<LogicalPlan> {
        if !self.is_correlated(&node.right) {
            return LogicalPlan::Join(node).recompute_schema();
        }
        if !matches!(node.join_type, JoinType::Inner | JoinType::Left) {
            return refuse(
                "LATERAL follows a join that is not inner or LEFT",
                "use JOIN or LEFT JOIN",
            );
        }
        let schema = node.right.schema();
        let on = |values: &[Expr]| {
            let value_of = |node: &Expr| {
                Some(values[schema.maybe_index_of_column(node.try_as_col()?)?].clone())
            };
            conditions_of(&node)
                .into_iter()
                .map(|condition| substitute(condition, value_of))
                .collect::<Result<Vec<_>>>()
        };
        let is_always = conditions_of(&node).iter().all(|condition| *condition == lit(true));
        let keeps_rows = node.join_type == JoinType::Left;
        let values = if own_lists::fits(&node.right, keeps_rows) && (is_always || !keeps_rows) {
            let lifter = Lifter::new(&self.original, &node.right, self.scope);
            let values =
                own_lists::attach(&mut self.plan, &node.right, &lifter, self.scope, keeps_rows)?;
            self.plan = plans::filter(self.plan, on(&values)?)?;
            values
        } else if has_one_row_at_most(&node.right) {
            let mut row = self.one_row(&node.right)?;
            if let Some(condition) = conjunction(on(&row.values)?) {
                row = row.keep_if(condition)?;
            }
            self.plan =
                plans::filter(self.plan, row.exists.filter(|_| node.join_type == JoinType::Inner))?;
            row.values
        } else {
            let side = self.side_of(&node.right, columns(schema))?;
            let conditions = [side.conditions, on(&side.values)?].concat();
            self.join(side.plan, node.join_type, conditions)?;
            side.values
        };
        plans::project(self.plan, [columns(node.left.schema()), named_as(values, schema)].concat())
    }
}

impl Side {
    /// The plan and the conditions of a join that looks for one matching row.
    fn matching(
        mut self,
        matches: Option<Expr>,
        scope: &Scope,
    ) -> Result<(LogicalPlan, Vec<Expr>)> {
        self.conditions.extend(matches);
        // Without a condition, each outer row would meet every row. No LIMIT may read private ones.
        if self.conditions.is_empty() && !scope.private.are_in(&self.plan) {
            self.plan = LogicalPlanBuilder::from(self.plan).limit(0, Some(1))?.build()?;
        }
        Ok((self.plan, self.conditions))
    }
}

fn is_limited_to_one(plan: &LogicalPlan) -> bool {
    let LogicalPlan::Limit(limit) = plan else { return false };
    matches!(limit.get_fetch_type(), Ok(FetchType::Literal(Some(..=1))))
}

/// Whether it always has one row.
fn is_a_total(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Projection(node) => is_a_total(&node.input),
        LogicalPlan::Aggregate(node) => node.group_expr.is_empty(),
        _ => false,
    }
}
