//! Expressions: how they are translated, and lifted to 64 worlds.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema, ScalarValue, UnnestOptions, internal_datafusion_err};
use datafusion::logical_expr::{Cast, Expr, ExprSchemable, LogicalPlanBuilder, lit};
use pac_common::plans::{self, column};
use pac_common::{Code, is_lossless};
use pac_core::mask::ALL;

use super::bands::{Columns, results_of};
use super::relation::{Col, LaneColumn, Provenance, Rel, Worlds, columns_of, distinct};
use super::{Result, Rewriter, allowed};
use crate::functions::{Closure, Op, make_total};

/// Uncomputed expressions are inlined, so nested subqueries could double one at each level.
const MAX_EXPRESSION_NODES: usize = 10_000;

impl Rewriter {
    /// An expression over `schema`, the original of `rel`, as a column that is not computed yet.
    pub fn translate(&mut self, expr: &Expr, schema: &DFSchema, rel: &Rel) -> Result<Col> {
        let find = |column: &Column| {
            schema.maybe_index_of_column(column).and_then(|index| rel.cols.get(index))
        };
        let expr = expr.clone().unalias_nested().data;
        // An unlisted function could hand one unit's value to another row of its batch.
        if !rel.is_public() {
            plans::try_each_node(&expr, |node| allowed::check_expr(node, schema))?;
        }
        if let Some(col) = expr.try_as_col().and_then(find) {
            return Ok(col.clone());
        }
        let mut result = self.new_col(Expr::default(), expr.get_type(schema)?);
        let columns = Columns { schema, cols: &rel.cols };
        result.protected = columns.shown_by(&expr, self.pooler.hides_failures());
        result.has_stored_scale = result.protected.is_some() && columns.has_stored_scale(&expr);
        // Only a lossless cast of a key still tells units apart.
        if let Expr::Cast(Cast { expr: inner, field }) = &expr
            && let Some(col) = inner
                .try_as_col()
                .and_then(find)
                .filter(|col| is_lossless(&col.data_type, field.data_type()))
        {
            result.class = col.class;
        }
        let substitute = |node: Expr| {
            let Expr::Column(column) = &node else { return Ok(Transformed::no(node)) };
            let col = find(column)
                .ok_or_else(|| internal_datafusion_err!("the rewrite lost the column {column}"))?;
            result.origins.extend(&col.origins);
            result.is_noisy |= col.is_noisy;
            if col.is_owned() {
                result.source = Provenance::Unit;
            }
            Ok(Transformed::yes(col.expr.clone()))
        };
        let translated = expr.transform_up(substitute)?.data;
        check_size(&translated)?;
        // A world in which an expression fails has no value for it.
        let is_per_world =
            !result.origins.is_empty() && !self.is_lanes(&translated) && !is_call(&translated);
        result.expr =
            if is_per_world { make_total(translated, rel.plan.schema())?.data } else { translated };
        Ok(result)
    }

    pub fn translate_all(
        &mut self,
        exprs: &[Expr],
        schema: &DFSchema,
        rel: &Rel,
    ) -> Result<Vec<Col>> {
        exprs.iter().map(|expr| self.translate(expr, schema, rel)).collect()
    }

    /// Whether `expr` reads a 64-valued column.
    pub fn is_lanes(&self, expr: &Expr) -> bool {
        expr.column_refs().iter().any(|column| self.lanes.contains_key(&column.name))
    }

    pub(super) fn project(
        &mut self,
        mut rel: Rel,
        exprs: &[Expr],
        schema: &DFSchema,
    ) -> Result<Rel> {
        let mut cols = self.translate_all(exprs, schema, &rel)?;
        self.add_error_bars(&mut rel, &mut cols)?;
        // The others wait, so that a release can noise each as a whole.
        let one_valued: Vec<&mut Col> =
            cols.iter_mut().filter(|col| !self.is_lanes(&col.expr)).collect();
        self.compute(&mut rel, one_valued)?;
        rel.cols = cols;
        self.prune(&mut rel)?;
        Ok(rel)
    }

    /// Adds the columns that are still expressions to the plan; equal ones once.
    pub fn compute<'a>(
        &mut self,
        rel: &mut Rel,
        cols: impl IntoIterator<Item = &'a mut Col>,
    ) -> Result<()> {
        let mut known: Vec<(Expr, String)> = Vec::new();
        let mut added = Vec::new();
        for col in cols.into_iter().filter(|col| col.expr.try_as_col().is_none()) {
            if let Some((_, name)) = known.iter().find(|(expr, _)| *expr == col.expr) {
                col.expr = column(name);
                continue;
            }
            let name = self.fresh("value");
            let expr = std::mem::replace(&mut col.expr, column(&name));
            added.push(
                if self.is_lanes(&expr) { self.lift(&expr, &name, rel)? } else { expr.clone() }
                    .alias(&name),
            );
            known.push((expr, name));
        }
        rel.extend(added)
    }

    /// Computes one expression, and returns the name of its column.
    pub fn compute_expr(&mut self, rel: &mut Rel, expr: Expr) -> Result<String> {
        let mut col = Col::new(expr, DataType::Null, 0);
        self.compute(rel, [&mut col])?;
        Ok(col.name())
    }

    /// `expr` in every world, for the new column `name`.
    pub(super) fn lift(&mut self, expr: &Expr, name: &str, rel: &Rel) -> Result<Expr> {
        let (closure, arguments) = self.closure(expr, rel)?;
        let identity =
            |name: String| self.lanes.get(&name).map_or(vec![name], |lanes| lanes.identity.clone());
        let identity = distinct(columns_of(expr).into_iter().flat_map(identity));
        self.bar_kinds.insert(column(name), self.bar_kind(expr));
        self.lanes.insert(
            name.to_owned(),
            LaneColumn { element: closure.result.clone(), identity, range: self.range_of(expr) },
        );
        Ok(Op::Lift(closure).call(arguments))
    }

    /// A count stays one through the CASE or cast that a subquery or a union puts around it.
    fn range_of(&self, expr: &Expr) -> (f64, f64) {
        let is_count = |expr: &Expr| self.range_of(expr).0 == 0.0;
        let is_never_negative = match expr {
            Expr::Column(column) => {
                self.lanes.get(&column.name).is_some_and(|lanes| lanes.range.0 == 0.0)
            }
            Expr::Literal(value, _) => {
                value.is_null()
                    || ScalarValue::new_zero(&value.data_type()).is_ok_and(|zero| *value >= zero)
            }
            Expr::Cast(Cast { expr, field }) => field.data_type().is_numeric() && is_count(expr),
            Expr::Case(case) => results_of(case).all(is_count),
            _ => false,
        };
        if is_never_negative { (0.0, f64::MAX) } else { LaneColumn::ANY_VALUE }
    }

    /// `expr` as a function of its columns, and those columns.
    pub(super) fn closure(&self, expr: &Expr, rel: &Rel) -> Result<(Closure, Vec<Expr>)> {
        let names = columns_of(expr);
        let body = expr.clone().transform_up(|node| {
            let position = node
                .try_as_col()
                .and_then(|column| names.iter().position(|name| *name == column.name));
            Ok(position
                .map_or(Transformed::no(node), |index| Transformed::yes(Closure::parameter(index))))
        })?;
        let types =
            names.iter().map(|name| self.type_of(&column(name), rel)).collect::<Result<_>>()?;
        let lifted = names.iter().map(|name| self.lanes.contains_key(name)).collect();
        Ok((Closure::new(body.data, types, lifted)?, names.into_iter().map(column).collect()))
    }

    /// The type of one world's value of an expression over `rel`'s plan.
    pub fn type_of(&self, expr: &Expr, rel: &Rel) -> Result<DataType> {
        let field = |name: String| -> Result<_> {
            let data_type = match self.lanes.get(&name) {
                Some(lanes) => lanes.element.clone(),
                None => rel.plan.schema().field_with_unqualified_name(&name)?.data_type().clone(),
            };
            Ok((None, Arc::new(Field::new(name, data_type, true))))
        };
        let fields = columns_of(expr).into_iter().map(field).collect::<Result<_>>()?;
        Ok(expr.get_type(&DFSchema::new_with_metadata(fields, Default::default())?)?)
    }

    /// Whether any of `exprs` reads a 64-valued column of `rel`.
    pub fn reads_lanes(&self, exprs: &[Expr], schema: &DFSchema, rel: &Rel) -> bool {
        let columns = exprs.iter().flat_map(Expr::column_refs);
        columns
            .filter_map(|column| schema.maybe_index_of_column(column))
            .any(|index| self.is_lanes(&rel.cols[index].expr))
    }

    /// Makes a row of each world of each row, so that every column has one value.
    pub fn explode(&mut self, mut rel: Rel) -> Result<Rel> {
        let mut cols = std::mem::take(&mut rel.cols);
        self.compute(&mut rel, &mut cols)?;
        let mask = self.fresh("world");
        let mut origins = rel.mask_origins();
        let mut lists =
            vec![Op::Split.call(vec![rel.mask().map_or(lit(ALL), column)]).alias(&mask)];
        let mut unnested = vec![Column::new_unqualified(&mask)];
        for col in &mut cols {
            if self.is_lanes(&col.expr) {
                let name = self.fresh("lane");
                lists.push(std::mem::replace(&mut col.expr, column(&name)).alias(&name));
                unnested.push(Column::new_unqualified(name));
                origins.extend(&col.origins);
            }
        }
        let odds = rel.odds().map(|_| mask.clone());
        rel.extend(lists)?;
        rel.cols = cols;
        rel.worlds = Some(Worlds { mask: mask.clone(), odds, origins });
        self.prune(&mut rel)?;
        rel.plan = LogicalPlanBuilder::from(rel.plan)
            .unnest_columns_with_options(unnested, UnnestOptions::new())?
            .build()?;
        rel.keep_rows([column(mask).not_eq(lit(0u64))])?;
        Ok(rel)
    }
}

fn is_call(expr: &Expr) -> bool {
    matches!(expr, Expr::AggregateFunction(_) | Expr::WindowFunction(_))
}

fn check_size(expr: &Expr) -> Result<()> {
    let mut nodes = 0;
    let too_large = expr.exists(|node| {
        nodes += usize::from(!matches!(node, Expr::Literal(..)));
        Ok(nodes > MAX_EXPRESSION_NODES)
    })?;
    if too_large {
        let detail = format!("an expression has more than {MAX_EXPRESSION_NODES} parts");
        return Err(Code::TooComplex
            .refuse(detail, "nest fewer expressions over aggregates")
            .into());
    }
    Ok(())
}
