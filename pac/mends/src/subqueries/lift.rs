//! Lifts a subquery's references to the outer row out of it, so that it runs once for all rows.
//!
//! Conditions on the outer row move up as far as they can. Where they cannot, the subquery is
//! joined to its *domain*, the distinct values that it reads from the outer rows. That is the
//! method of Neumann and Kemper, "Unnesting Arbitrary Queries".

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, JoinType, Result};
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{
    Aggregate, BinaryExpr, Distinct, Expr, ExprSchemable, FetchType, Join, Limit, LogicalPlan,
    Operator, SkipType, SortExpr, Unnest, Window, binary_expr, lit, when,
};
use indexmap::IndexSet;
use pac_common::plans::{self, column};

use super::Scope;
use super::join::{join, mark, substitute};
use super::refuse;
use crate::rebuild::{columns, conditions_of, named_as};

const CORRELATE_BY_EQUALITIES: &str =
    "read the outer row only in the subquery's WHERE, by equalities";

/// A subquery's rows for every outer row at once.
#[derive(Clone)]
pub struct Lifted {
    /// It has the subquery's columns, and hidden ones that the fields below name.
    pub plan: LogicalPlan,
    /// Which rows go with which outer row.
    pub conditions: Vec<Expr>,
    /// Once the domain is joined: its column for each outer column.
    domain: Option<Vec<Expr>>,
    /// What a `LIMIT` above would go by.
    order: Vec<SortExpr>,
}

impl Lifted {
    /// The hidden columns that the conditions read.
    pub fn keys(&self) -> Vec<Expr> {
        let is_read = |own: &Expr| self.conditions.iter().any(|condition| reads(condition, own));
        columns(self.plan.schema()).into_iter().filter(is_read).collect()
    }

    fn project(self, values: Vec<Expr>) -> Result<Self> {
        let order = self.order.iter().map(|key| key.expr.clone()).collect();
        let values = [values, self.keys(), order].concat();
        Ok(Self { plan: plans::project(self.plan, values)?, ..self })
    }
}

/// Lifts the parts of one subquery.
pub struct Lifter<'a> {
    outer: &'a LogicalPlan,
    /// The columns of `outer` that the subquery reads, and then those that tell its rows' units.
    pub read: IndexSet<Column>,
    scope: &'a Scope<'a>,
    /// Whether a `DISTINCT` of those would have all their values, though the rows are private.
    has_domain: bool,
}

impl<'a> Lifter<'a> {
    pub fn new(outer: &'a LogicalPlan, subquery: &LogicalPlan, scope: &'a Scope) -> Self {
        let mut read = IndexSet::new();
        plans::any_node(subquery, |node| {
            node.expressions().iter().for_each(|expr| read.extend(outer_columns(expr)));
            false
        });
        // The others belong to a query further out, and count as constants here.
        read.retain(|column| outer.schema().has_column(column));
        let more = (!read.is_empty() && scope.private.are_in(outer))
            .then(|| scope.private.keeping_values(outer, &Vec::from_iter(read.iter().cloned())));
        let has_domain = !matches!(more, Some(None));
        read.extend(more.into_iter().flatten().flatten());
        Self { outer, read, scope, has_domain }
    }

    fn reads_outer(&self, expr: &Expr) -> bool {
        outer_columns(expr).iter().any(|column| self.read.contains(column))
    }

    /// `expr` for a plan that has the outer rows' columns.
    pub fn on_outer_rows(&self, expr: Expr) -> Result<Expr> {
        let own: Vec<Expr> = self.read.iter().cloned().map(Expr::Column).collect();
        self.on_domain(expr, &own)
    }

    fn on_domain(&self, expr: Expr, domain: &[Expr]) -> Result<Expr> {
        substitute(expr, |node| match node {
            Expr::OuterReferenceColumn(_, column) => {
                Some(domain[self.read.get_index_of(column)?].clone())
            }
            _ => None,
        })
    }

    fn all_on_domain(&self, exprs: Vec<Expr>, domain: &[Expr]) -> Result<Vec<Expr>> {
        exprs.into_iter().map(|expr| self.on_domain(expr, domain)).collect()
    }

    /// `plan`, a part of the subquery, with its references to the outer row moved into conditions.
    pub fn lift(&self, plan: &LogicalPlan) -> Result<Lifted> {
        if !plans::any_node(plan, |node| {
            node.expressions().iter().any(|expr| self.reads_outer(expr))
        }) {
            return Ok(Lifted {
                plan: plan.clone(),
                conditions: Vec::new(),
                domain: None,
                order: Vec::new(),
            });
        }
        match plan {
            LogicalPlan::Filter(node) => {
                self.filter(self.lift(&node.input)?, vec![node.predicate.clone()])
            }
            LogicalPlan::Projection(node) => {
                let (input, values) = self.lift_input(&node.input, node.expr.clone())?;
                input.project(named_as(values, &node.schema))
            }
            LogicalPlan::SubqueryAlias(node) => self
                .lift(&node.input)?
                .project(named_as(columns(node.input.schema()), &node.schema)),
            LogicalPlan::Sort(node) if node.fetch.is_none() => {
                let keys = node.expr.iter().map(|key| key.expr.clone()).collect();
                let (mut input, keys) = self.lift_input(&node.input, keys)?;
                let keys = self.scope.names.compute(&mut input.plan, keys)?;
                input.order =
                    node.expr.iter().zip(keys).map(|(key, hidden)| key.with_expr(hidden)).collect();
                Ok(input)
            }
            LogicalPlan::Distinct(Distinct::All(input)) => {
                let rows = Lifted { order: Vec::new(), ..self.with_keys(self.lift(input)?)? };
                let rows = rows.project(columns(input.schema()))?;
                Ok(Lifted {
                    plan: LogicalPlan::Distinct(Distinct::All(Arc::new(rows.plan))),
                    ..rows
                })
            }
            LogicalPlan::Unnest(node) => {
                let rows = self.lift(&node.input)?;
                let unnest =
                    LogicalPlan::Unnest(Unnest { input: Arc::new(rows.plan), ..node.clone() });
                Ok(Lifted { plan: unnest.recompute_schema()?, ..rows })
            }
            LogicalPlan::Limit(node) => self.limit(node),
            LogicalPlan::Aggregate(node) if node.group_expr.is_empty() => self.total(node),
            LogicalPlan::Aggregate(node) => self.groups(node),
            LogicalPlan::Window(node) => self.window(node),
            LogicalPlan::Join(node) => self.join(node),
            LogicalPlan::Union(node) => self.union(&node.inputs, &node.schema),
            _ => refuse(
                "it reads the outer row in VALUES, DISTINCT ON or a recursive CTE",
                "write it as a join",
            ),
        }
    }

    /// Lifts a node's input, and makes the node's expressions fit it.
    fn lift_input(&self, input: &LogicalPlan, exprs: Vec<Expr>) -> Result<(Lifted, Vec<Expr>)> {
        let rows = self.lift(input)?;
        if !exprs.iter().any(|expr| self.reads_outer(expr)) {
            return Ok((rows, exprs));
        }
        let (rows, domain) = self.with_domain(rows)?;
        Ok((rows, self.all_on_domain(exprs, &domain)?))
    }

    fn filter(&self, mut rows: Lifted, conditions: Vec<Expr>) -> Result<Lifted> {
        if let Some(domain) = &rows.domain {
            let conditions = self.all_on_domain(conditions, domain)?;
            return Ok(Lifted { plan: plans::filter(rows.plan, conditions)?, ..rows });
        }
        let (correlated, local): (Vec<Expr>, Vec<Expr>) = conditions
            .into_iter()
            .flat_map(split_conjunction_owned)
            .partition(|part| self.reads_outer(part));
        rows.plan = plans::filter(rows.plan, local)?;
        for condition in correlated {
            // Operators above may drop or rename the columns that it needs.
            let inner = match self.inner_side(&condition) {
                Some(side) => vec![side.clone()],
                None => columns(rows.plan.schema())
                    .into_iter()
                    .filter(|own| reads(&condition, own))
                    .collect(),
            };
            let hidden = self.scope.names.compute(&mut rows.plan, inner.clone())?;
            let hide =
                |node: &Expr| Some(hidden[inner.iter().position(|own| own == node)?].clone());
            rows.conditions.push(substitute(condition, hide)?);
        }
        Ok(rows)
    }

    /// Of an equality between the subquery's row and the outer one, the subquery's side.
    pub fn inner_side<'e>(&self, condition: &'e Expr) -> Option<&'e Expr> {
        let Expr::BinaryExpr(BinaryExpr {
            left,
            op: Operator::Eq | Operator::IsNotDistinctFrom,
            right,
        }) = condition
        else {
            return None;
        };
        let is_inner = |(inner, outer): &(&Expr, &Expr)| {
            inner.any_column_refs() && !self.reads_outer(inner) && !outer.any_column_refs()
        };
        [(left.as_ref(), right.as_ref()), (right, left)]
            .into_iter()
            .find(is_inner)
            .map(|(inner, _)| inner)
    }

    /// Makes sure that an outer row goes with one value of the hidden columns, which can then be
    /// keys.
    fn with_keys(&self, rows: Lifted) -> Result<Lifted> {
        let is_key = |condition: &Expr| match condition {
            _ if !condition.any_column_refs() => true,
            Expr::BinaryExpr(BinaryExpr { left, right, .. })
                if self.inner_side(condition).is_some() =>
            {
                let types = [left, right].map(|side| side.get_type(rows.plan.schema()));
                matches!(types, [Ok(left), Ok(right)] if compares_exactly(&left, &right))
            }
            _ => false,
        };
        if rows.conditions.iter().all(is_key) { Ok(rows) } else { Ok(self.with_domain(rows)?.0) }
    }

    /// The distinct values that the subquery reads from the outer rows, and their hidden columns.
    fn domain(&self) -> Result<(Lifted, Vec<Expr>)> {
        if !self.has_domain {
            return refuse(
                "it reads the outer row by more than equalities, and that row has no key or link \
                 of its unit, or has an aggregate across units",
                "select the unit's key or a link column in the outer query, or read the outer row \
                 only in the subquery's WHERE, by equalities",
            );
        }
        if plans::any_node(self.outer, may_differ_when_run_again) {
            return refuse(
                "the outer rows come from LIMIT, a window or a random function, and it reads them \
                 by more than equalities",
                CORRELATE_BY_EQUALITIES,
            );
        }
        let names: Vec<String> =
            self.read.iter().map(|_| self.scope.names.fresh("outer")).collect();
        let values =
            self.read.iter().zip(&names).map(|(own, name)| Expr::Column(own.clone()).alias(name));
        let values = plans::project(self.outer.clone(), values.collect())?;
        let domain: Vec<Expr> = names.into_iter().map(column).collect();
        let rows =
            self.on(LogicalPlan::Distinct(Distinct::All(Arc::new(values))), domain.clone())?;
        Ok((rows, domain))
    }

    /// A plan whose columns `domain` say which outer rows each of its rows goes with.
    fn on(&self, plan: LogicalPlan, domain: Vec<Expr>) -> Result<Lifted> {
        let is_same = |(own, hidden): (&Column, &Expr)| {
            let field = Arc::clone(self.outer.schema().qualified_field_from_column(own)?.1);
            let outer = Expr::OuterReferenceColumn(field, own.clone());
            Ok(binary_expr(hidden.clone(), Operator::IsNotDistinctFrom, outer))
        };
        let conditions = self.read.iter().zip(&domain).map(is_same).collect::<Result<_>>()?;
        Ok(Lifted { plan, conditions, domain: Some(domain), order: Vec::new() })
    }

    /// `rows` joined to the domain, unless they are already, and the domain's columns.
    fn with_domain(&self, rows: Lifted) -> Result<(Lifted, Vec<Expr>)> {
        if let Some(domain) = rows.domain.clone() {
            return Ok((rows, domain));
        }
        let (values, domain) = self.domain()?;
        let conditions = self.all_on_domain(rows.conditions, &domain)?;
        let plan = join(values.plan, rows.plan, JoinType::Inner, conditions)?;
        Ok((Lifted { plan, order: rows.order, ..values }, domain))
    }

    /// The aggregate's groups, apart for each outer row. It has none for a row without a match.
    pub fn groups(&self, node: &Aggregate) -> Result<Lifted> {
        if matches!(node.group_expr[..], [Expr::GroupingSet(_)]) {
            return refuse(
                "it reads the outer row below ROLLUP, CUBE or GROUPING SETS",
                "write a UNION ALL of plain groupings",
            );
        }
        if node.aggr_expr.iter().any(|call| self.reads_outer(call) && !call.any_column_refs()) {
            return refuse(
                "it aggregates the outer query's columns alone",
                "compute that aggregate in the outer query",
            );
        }
        let (rows, exprs) =
            self.lift_input(&node.input, [&node.group_expr[..], &node.aggr_expr].concat())?;
        let rows = Lifted { order: Vec::new(), ..self.with_keys(rows)? };
        let mut keys = named_as(exprs, &node.schema);
        let calls = keys.split_off(node.group_expr.len());
        keys.extend(rows.keys());
        Ok(Lifted {
            plan: LogicalPlan::Aggregate(Aggregate::try_new(Arc::new(rows.plan), keys, calls)?),
            ..rows
        })
    }

    /// An aggregate without `GROUP BY` has a row for every outer row.
    fn total(&self, node: &Aggregate) -> Result<Lifted> {
        let groups = self.groups(node)?;
        let (values, domain) = self.domain()?;
        let conditions = self.all_on_domain(groups.conditions, &domain)?;
        let plan = join(values.plan, groups.plan, JoinType::Left, conditions)?;
        let results = or_empty_results(node, columns(&node.schema))?;
        Lifted { plan, ..values }.project(named_as(results, &node.schema))
    }

    fn window(&self, node: &Window) -> Result<Lifted> {
        let (rows, mut calls) = self.lift_input(&node.input, node.window_expr.clone())?;
        let rows = Lifted { order: Vec::new(), ..self.with_keys(rows)? };
        let names = &node.schema.fields()[node.input.schema().fields().len()..];
        for (call, field) in calls.iter_mut().zip(names) {
            let mut bare = std::mem::take(call).unalias_nested().data;
            if let Expr::WindowFunction(function) = &mut bare {
                function.params.partition_by.extend(rows.keys());
            }
            *call = bare.alias(field.name());
        }
        Ok(Lifted {
            plan: LogicalPlan::Window(Window::try_new(calls, Arc::new(rows.plan))?),
            ..rows
        })
    }

    fn limit(&self, node: &Limit) -> Result<Lifted> {
        let (SkipType::Literal(skip), FetchType::Literal(fetch)) =
            (node.get_skip_type()?, node.get_fetch_type()?)
        else {
            return refuse("its LIMIT or OFFSET is not a plain number", "write a number there");
        };
        let mut rows = self.with_keys(self.lift(&node.input)?)?;
        let keys = rows.keys();
        let number = self.scope.names.number_rows(&mut rows.plan, keys, rows.order.clone())?;
        let bound = |rows: usize| lit(i64::try_from(rows).unwrap_or(i64::MAX));
        let last = fetch.map(|fetch| number.clone().lt_eq(bound(skip.saturating_add(fetch))));
        let first = (skip > 0).then(|| number.gt(bound(skip)));
        Ok(Lifted { plan: plans::filter(rows.plan, first.into_iter().chain(last))?, ..rows })
    }

    fn join(&self, node: &Join) -> Result<Lifted> {
        let left = self.lift(&node.left)?;
        let right = self.lift(&node.right)?;
        let (kept, other, join_type) = match node.join_type {
            JoinType::Full => {
                return refuse(
                    "it reads the outer row below a FULL JOIN",
                    "put that condition in the subquery's WHERE",
                );
            }
            JoinType::Right => (right, left, JoinType::Left),
            JoinType::Inner if right.domain.is_some() => (right, left, JoinType::Inner),
            join_type => (left, right, join_type),
        };
        let mut on = conditions_of(node);
        if node.null_aware {
            on = on.into_iter().map(Expr::is_not_false).collect();
        }
        let mut kept = Lifted { order: Vec::new(), ..kept };
        if join_type == JoinType::Inner && kept.domain.is_none() {
            let (correlated, local) = on
                .into_iter()
                .flat_map(split_conjunction_owned)
                .partition(|part| self.reads_outer(part));
            let plan = join(kept.plan, other.plan, join_type, local)?;
            let conditions = [kept.conditions, other.conditions].concat();
            return self.filter(Lifted { plan, conditions, ..kept }, correlated);
        }
        on.extend(other.conditions);
        if on.iter().any(|condition| self.reads_outer(condition)) {
            let domain;
            (kept, domain) = self.with_domain(kept)?;
            on = self.all_on_domain(on, &domain)?;
        }
        let plan = match node.schema.iter().last() {
            Some((Some(alias), _)) if join_type == JoinType::LeftMark => {
                mark(kept.plan, other.plan, alias, on)?
            }
            _ => join(kept.plan, other.plan, join_type, on)?,
        };
        Ok(Lifted { plan, ..kept })
    }

    fn union(&self, branches: &[Arc<LogicalPlan>], schema: &DFSchema) -> Result<Lifted> {
        let names: Vec<String> =
            self.read.iter().map(|_| self.scope.names.fresh("outer")).collect();
        let lift_branch = |branch: &Arc<LogicalPlan>| {
            let (rows, domain) = self.with_domain(self.lift(branch)?)?;
            let mut values = named_as(columns(branch.schema()), schema);
            values.extend(domain.into_iter().zip(&names).map(|(hidden, name)| hidden.alias(name)));
            plans::project(rows.plan, values)
        };
        let all = plans::union(branches.iter().map(lift_branch).collect::<Result<_>>()?)?;
        let values = named_as(columns(all.schema()), schema);
        self.on(all, names.iter().map(column).collect())?.project(values)
    }
}

/// An aggregate's `results` after an outer join, with what it gives for no rows in place of NULL.
pub fn or_empty_results(node: &Aggregate, results: Vec<Expr>) -> Result<Vec<Expr>> {
    let or_empty = |((result, call), field): ((Expr, &Expr), &Arc<arrow::datatypes::Field>)| {
        let Expr::AggregateFunction(call) = call.clone().unalias_nested().data else {
            return Ok(result);
        };
        let empty = call.func.default_value(field.data_type())?;
        if empty.is_null() {
            Ok(result)
        } else {
            when(result.clone().is_null(), lit(empty)).otherwise(result)
        }
    };
    results.into_iter().zip(&node.aggr_expr).zip(node.schema.fields()).map(or_empty).collect()
}

fn outer_columns(expr: &Expr) -> Vec<Column> {
    let mut found = Vec::new();
    // The closure never fails.
    let _ = expr.apply(|node| {
        if let Expr::OuterReferenceColumn(_, column) = node {
            found.push(column.clone());
        }
        Ok(TreeNodeRecursion::Continue)
    });
    found
}

fn reads(expr: &Expr, part: &Expr) -> bool {
    expr.exists(|node| Ok(node == part)).unwrap_or(true)
}

/// Whether a value of one type equals at most one of the other, unlike 1, '1' and '01'.
fn compares_exactly(left: &DataType, right: &DataType) -> bool {
    let is_exact = |data_type: &DataType| data_type.is_integer() || data_type.is_decimal();
    left == right || (is_exact(left) && is_exact(right)) || (left.is_string() && right.is_string())
}

/// The domain runs the outer rows a second time, and must find the same.
fn may_differ_when_run_again(node: &LogicalPlan) -> bool {
    matches!(
        node,
        LogicalPlan::Limit(_) | LogicalPlan::Window(_) | LogicalPlan::Distinct(Distinct::On(_))
    ) || node.expressions().iter().any(Expr::is_volatile)
}
