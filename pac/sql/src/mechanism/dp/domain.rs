//! The values that some columns of owned rows can take, as far as public facts tell: public tables,
//! constants, declared values and earlier releases.
//!
//! It is the plan with its private tables taken out, and with every condition that needs them. So it
//! lists each key that occurs, and perhaps more. It reads no private row, which the verifier checks.

use std::collections::HashSet;

use arrow::datatypes::DataType;
use datafusion::common::{Column, JoinType, ScalarValue};
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{Expr, ExprSchemable, Join, LogicalPlan, LogicalPlanBuilder, lit};
use pac_common::plans::{self, column};

use crate::functions::make_plan_total;
use crate::governed::{Governed, reads_private};
use crate::policy::values;
use crate::rewrite::bands::results_of;
use crate::rewrite::join::JoinTerms;
use crate::rewrite::{Result, Rewriter};

/// Public plans, each with some of a node's columns. Its rows are among their combinations.
#[derive(Default)]
struct Parts(Vec<LogicalPlan>);

/// The distinct values of the columns `keys` of `plan`, under new names; `None` if they are private.
pub fn of(
    rewriter: &mut Rewriter,
    plan: &LogicalPlan,
    keys: &[String],
) -> Result<Option<LogicalPlan>> {
    let columns: Vec<Column> = keys.iter().map(Column::new_unqualified).collect();
    let Some(values) = combinations(plan, &columns)? else { return Ok(None) };
    let renamed = keys.iter().map(|key| column(key).alias(rewriter.fresh(key))).collect();
    // The job gives NULL where an expression fails, and so must this.
    Ok(Some(make_plan_total(plans::project(values, renamed)?)?))
}

fn combinations(plan: &LogicalPlan, columns: &[Column]) -> Result<Option<LogicalPlan>> {
    Parts::of(plan, &columns.iter().cloned().collect())?.combinations(columns)
}

/// A plan of one column, which has these values.
fn listing(column: &Column, values: Vec<ScalarValue>) -> Result<LogicalPlan> {
    let rows =
        LogicalPlanBuilder::values(values.into_iter().map(|value| vec![lit(value)]).collect())?
            .build()?;
    let only = Expr::Column(rows.schema().columns().swap_remove(0));
    Ok(plans::project(rows, vec![only.alias_qualified(column.relation.clone(), &column.name)])?)
}

/// The results of a `CASE` of constants.
fn constants_of(expr: &Expr, data_type: &DataType) -> Option<Vec<ScalarValue>> {
    match expr {
        Expr::Literal(value, _) => Some(vec![value.cast_to(data_type).ok()?]),
        Expr::Alias(alias) => constants_of(&alias.expr, data_type),
        Expr::Case(case) => {
            let mut all = results_of(case)
                .map(|result| constants_of(result, data_type))
                .collect::<Option<Vec<_>>>()?
                .concat();
            all.extend(ScalarValue::try_from(data_type).ok().filter(|_| case.else_expr.is_none()));
            Some(all)
        }
        _ => None,
    }
}

fn crossed(plans: impl IntoIterator<Item = LogicalPlan>) -> Result<LogicalPlan> {
    let mut plans = plans.into_iter();
    let first = plans.next().map_or_else(|| LogicalPlanBuilder::empty(true).build(), Ok)?;
    plans.try_fold(first, |all, next| JoinTerms::default().join(all, next, JoinType::Inner))
}

impl Parts {
    /// Those of `plan`. Lists of values are made only for the columns that are `needed`.
    fn of(plan: &LogicalPlan, needed: &HashSet<Column>) -> Result<Self> {
        if !reads_private(plan) {
            return Ok(Self(vec![plan.clone()]));
        }
        let mut parts = match plan {
            LogicalPlan::TableScan(scan) => Self::declared(plan, Governed::of(scan), needed)?,
            LogicalPlan::Filter(node) => {
                let mut parts = Self::of(&node.input, needed)?;
                parts.keep_rows(split_conjunction(&node.predicate))?;
                parts
            }
            LogicalPlan::Projection(node) => {
                Self::projected(plan, &node.expr, &node.input, needed)?
            }
            LogicalPlan::Aggregate(node) => {
                Self::projected(plan, &node.group_expr, &node.input, needed)?
            }
            LogicalPlan::Window(node) => Self::of(&node.input, needed)?,
            LogicalPlan::Join(join) => Self::joined(join, needed)?,
            LogicalPlan::Union(_) => Self::united(plan, needed)?,
            _ => Self::default(),
        };
        for (own, field) in plan.schema().columns().iter().zip(plan.schema().fields()) {
            if needed.contains(own) && field.data_type() == &DataType::Boolean && !parts.has(own) {
                let values = [Some(false), Some(true), None];
                let values =
                    values.into_iter().filter(|value| value.is_some() || field.is_nullable());
                parts.0.push(listing(own, values.map(ScalarValue::Boolean).collect())?);
            }
        }
        Ok(parts)
    }

    fn has(&self, column: &Column) -> bool {
        self.0.iter().any(|part| part.schema().has_column(column))
    }

    fn can_compute(&self, expr: &Expr) -> bool {
        !expr.is_volatile() && expr.column_refs().into_iter().all(|column| self.has(column))
    }

    /// Takes out the parts that have any of `columns`, as one.
    fn take(&mut self, columns: &HashSet<&Column>) -> Result<LogicalPlan> {
        crossed(
            self.0.extract_if(.., |part| {
                columns.iter().any(|column| part.schema().has_column(column))
            }),
        )
    }

    /// The distinct values of `columns` together; `None` if one is private.
    fn combinations(&self, columns: &[Column]) -> Result<Option<LogicalPlan>> {
        if !columns.iter().all(|column| self.has(column)) {
            return Ok(None);
        }
        let mut factors = Vec::new();
        for part in &self.0 {
            let own = part.schema().columns().into_iter().filter(|own| columns.contains(own));
            let own: Vec<Expr> = own.map(Expr::Column).collect();
            if !own.is_empty() {
                factors.push(
                    LogicalPlanBuilder::from(part.clone())
                        .aggregate(own, Vec::<Expr>::new())?
                        .build()?,
                );
            }
        }
        crossed(factors).map(Some)
    }

    /// Applies those of the `conditions` that need no private row.
    fn keep_rows<'a>(&mut self, conditions: impl IntoIterator<Item = &'a Expr>) -> Result<()> {
        for condition in conditions {
            if condition.any_column_refs() && self.can_compute(condition) {
                let rows = self.take(&condition.column_refs())?;
                self.0.push(plans::filter(rows, [condition.clone()])?);
            }
        }
        Ok(())
    }

    fn declared(
        scan: &LogicalPlan,
        table: Option<Governed>,
        needed: &HashSet<Column>,
    ) -> Result<Self> {
        let mut parts = Vec::new();
        for (own, field) in scan.schema().columns().iter().zip(scan.schema().fields()) {
            let declared = table.as_ref().and_then(|table| table.public_values.get(&own.name));
            if let Some(texts) = declared.filter(|_| needed.contains(own)) {
                parts.push(listing(own, values::typed(&own.name, field.data_type(), texts)?)?);
            }
        }
        Ok(Self(parts))
    }

    /// Those of a node whose first columns are `exprs` of its `input`.
    fn projected(
        node: &LogicalPlan,
        exprs: &[Expr],
        input: &LogicalPlan,
        needed: &HashSet<Column>,
    ) -> Result<Self> {
        let outputs: Vec<(&Expr, Column)> = exprs.iter().zip(node.schema().columns()).collect();
        let wanted = || outputs.iter().filter(|(_, output)| needed.contains(output));
        let below = wanted().flat_map(|(expr, _)| expr.column_refs()).cloned().collect();
        let mut inputs = Self::of(input, &below)?;
        let mut parts = Vec::new();
        for (expr, output) in wanted() {
            if inputs.can_compute(expr) && expr.any_column_refs() {
                let together = inputs.take(&expr.column_refs())?;
                inputs.0.push(together);
            } else if let Some(constants) = constants_of(expr, &expr.get_type(input.schema())?) {
                parts.push(listing(output, constants)?);
            }
        }
        for part in inputs.0 {
            let alone = Self(vec![part.clone()]);
            let own = outputs
                .iter()
                .filter(|(expr, _)| expr.any_column_refs() && alone.can_compute(expr));
            let named = own.map(|(expr, output)| {
                (*expr).clone().unalias().alias_qualified(output.relation.clone(), &output.name)
            });
            let named: Vec<Expr> = named.collect();
            if !named.is_empty() {
                parts.push(plans::project(part, named)?);
            }
        }
        Ok(Self(parts))
    }

    /// The rewriter makes only inner joins, and those that keep their left side.
    fn joined(join: &Join, needed: &HashSet<Column>) -> Result<Self> {
        let null_equal = join.null_equality == datafusion::common::NullEquality::NullEqualsNull;
        let residual = join.filter.iter().flat_map(split_conjunction).cloned().collect();
        let terms = JoinTerms {
            null_equal,
            null_aware: join.null_aware,
            residual,
            ..JoinTerms::on(join.on.clone())
        };
        let conditions = terms.ordinary();
        let mut left = Self::of(&join.left, needed)?;
        let right = Self::of(&join.right, needed)?;
        let both = Self([&left.0[..], &right.0[..]].concat());
        if join.join_type == JoinType::Inner {
            let mut both = both;
            both.keep_rows(&conditions)?;
            return Ok(both);
        }
        if !reads_private(&join.right)
            && conditions.iter().all(|condition| both.can_compute(condition))
        {
            let kept = left.take(&conditions.iter().flat_map(Expr::column_refs).collect())?;
            left.0.push(terms.join(kept, join.right.as_ref().clone(), join.join_type)?);
        } else if join.join_type == JoinType::Left {
            let padded: Vec<Column> = needed.iter().filter(|own| right.has(own)).cloned().collect();
            if let Some(values) = right.combinations(&padded)?.filter(|_| !padded.is_empty()) {
                let no_match = JoinTerms { residual: vec![lit(false)], ..JoinTerms::default() };
                let nulls = no_match.join(crossed([])?, values.clone(), JoinType::Left)?;
                left.0.push(plans::union(vec![values, nulls])?);
            }
        }
        Ok(left)
    }

    fn united(union: &LogicalPlan, needed: &HashSet<Column>) -> Result<Self> {
        let mut columns = union.schema().columns();
        columns.retain(|own| needed.contains(own));
        // The rewriter gives each branch the union's names.
        let branches = union.inputs().into_iter().map(|branch| Self::of(branch, needed));
        let branches = branches.collect::<Result<Vec<_>>>()?;
        columns.retain(|own| branches.iter().all(|branch| branch.has(own)));
        let mut lists = Vec::new();
        for branch in branches.iter().filter(|_| !columns.is_empty()) {
            if let Some(values) = branch.combinations(&columns)? {
                lists.push(plans::project(
                    values,
                    columns.iter().cloned().map(Expr::Column).collect(),
                )?);
            }
        }
        Ok(Self(
            (!lists.is_empty()).then(|| plans::union(lists)).transpose()?.into_iter().collect(),
        ))
    }
}
