//! Where a plan is cut into jobs: at releases, and below public parts that must run alone.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Expr, LogicalPlan, TableScanBuilder, lit};
use pac_common::Code;
use pac_common::plans::{self, column};
use pac_core::mask::ALL;

use super::error_bars::BarKind;
use super::relation::{Col, Rel, RelKind, protected_key};
use super::shaping::{narrows_sum, shaped_column};
use super::{Result, Rewriter, allowed, order};
use crate::functions::Op;
use crate::functions::numbers::NumberStorage;
use crate::governed::unit_tables;
use crate::settings::ErrorBars;
use crate::stage::{NoisedColumn, Purpose, Release, Stage, StageTable};

/// The parts of a relation's columns that go through a release, each with its name after it.
#[derive(Default)]
struct Parts {
    /// One-valued, and shown as they are.
    keys: Vec<(Col, String)>,
    /// 64-valued, and noised.
    cells: Vec<(Col, String)>,
}

impl Rewriter {
    /// Makes `job` a stage whose result has `fields`, and returns a scan of that result.
    pub fn add_stage(
        &mut self,
        job: LogicalPlan,
        purpose: Purpose,
        phase: usize,
        fields: Vec<Field>,
    ) -> Result<LogicalPlan> {
        let result = StageTable { index: self.stages.len(), schema: Arc::new(Schema::new(fields)) };
        let name = format!("stage_{}", result.index + 1);
        let scan = TableScanBuilder::new(name, Arc::new(result.clone())).build()?;
        let unit_table = unit_tables(&job).pop_first();
        self.stages.push(Stage { plan: job, purpose, phase, unit_table, result });
        let unqualified = scan
            .projected_schema
            .columns()
            .into_iter()
            .map(|own| Expr::Column(own.clone()).alias(own.name))
            .collect();
        Ok(plans::project(LogicalPlan::TableScan(scan), unqualified)?)
    }

    /// A stage whose result has the job's own columns.
    pub(super) fn stage_as_it_is(
        &mut self,
        job: LogicalPlan,
        purpose: Purpose,
        phase: usize,
    ) -> Result<LogicalPlan> {
        let fields = job
            .schema()
            .fields()
            .iter()
            .map(|field| Field::new(field.name(), field.data_type().clone(), true))
            .collect();
        self.add_stage(job, purpose, phase, fields)
    }

    /// Makes a stage of a public plan. Returns a scan of its result, and that result.
    pub fn public_stage(&mut self, plan: LogicalPlan) -> Result<(LogicalPlan, StageTable)> {
        let scan = self.stage_as_it_is(plan, Purpose::Public, 0)?;
        Ok((scan, self.stages[self.stages.len() - 1].result.clone()))
    }

    /// Readies a relation to meet private rows.
    ///
    /// A public plan that could fail runs first and alone, so that no private row decides whether
    /// it does. Where units are isolated, so does one whose result could vary with the order of rows.
    pub fn settle(&mut self, mut rel: Rel) -> Result<Rel> {
        let may_vary = |plan| self.pooler.isolates_units() && order::may_vary(plan);
        if rel.is_public() && (allowed::needs_own_job(&rel.plan) || may_vary(&rel.plan)) {
            rel.plan = self.stage_as_it_is(rel.plan, Purpose::Public, rel.phase)?;
        }
        Ok(rel)
    }

    /// Makes pooled rows public.
    pub fn release(&mut self, mut rel: Rel) -> Result<Rel> {
        if rel.is_public() {
            return Ok(rel);
        }
        check_unprotected(&rel)?;
        let mut parts = Parts::default();
        let released = rel
            .cols
            .iter()
            .map(|col| self.split(col.expr.clone(), &rel, &mut parts))
            .collect::<Result<Vec<_>>>()?;
        let are_bigints: Vec<bool> =
            parts.cells.iter().map(|(cell, _)| self.bigint_sums.contains(&cell.expr)).collect();
        self.compute(&mut rel, parts.keys.iter_mut().chain(&mut parts.cells).map(|(col, _)| col))?;

        let field = |name: &str, data_type: &DataType| Field::new(name, data_type.clone(), true);
        let mut outputs: Vec<Expr> =
            parts.keys.iter().map(|(key, name)| key.expr.clone().alias(name)).collect();
        let mut fields: Vec<Field> =
            parts.keys.iter().map(|(key, name)| field(name, &key.data_type)).collect();
        let mut cells = Vec::new();
        let mut error_bars = Vec::new();
        for ((cell, name), is_bigint) in parts.cells.iter().zip(are_bigints) {
            let lanes = self.lanes[&cell.name()].clone();
            // Copies of one cell share this, and so share their noise.
            let identity = Op::Digest(None)
                .call([lit("cell")].into_iter().chain(lanes.identity.iter().map(column)).collect());
            outputs.extend([cell.expr.clone().alias(name), identity.alias(self.fresh("cell"))]);
            let stddev = self.fresh("stddev");
            fields.extend([field(name, &lanes.element), field(&stddev, &DataType::Float64)]);
            let kind = self.bar_kind(&cell.expr);
            if self.shows_bar(kind) {
                error_bars.push((column(name), stddev));
            }
            let is_narrowed =
                |node: &Expr| Ok(narrows_sum(node) && shaped_column(node) == Some(&column(name)));
            let becomes_bigint =
                is_bigint || released.iter().any(|expr| expr.exists(is_narrowed).unwrap_or(false));
            cells.push(NoisedColumn {
                data_type: lanes.element,
                range: lanes.range,
                becomes_bigint,
                has_error_bar: kind != BarKind::Misleading && !self.follows_noise,
            });
        }
        let odds = self.fresh("odds");
        outputs.push(rel.odds().map_or(lit(ALL), column).alias(&odds));
        // The stage keeps a column even if none is wanted, since its rows still count.
        fields.push(field(&self.fresh("released"), &DataType::Boolean));
        let job = plans::project(rel.plan, outputs)?;
        let plan = self.add_stage(
            job,
            Purpose::Release(Release { keys: parts.keys.len(), cells }),
            rel.phase,
            fields,
        )?;

        let mut cols = Vec::new();
        for (expr, before) in released.into_iter().zip(rel.cols) {
            let stddev = error_bars
                .iter()
                .find(|(cell, _)| Some(cell) == shaped_column(&expr))
                .map(|(_, stddev)| stddev.clone());
            let reads =
                |(_, cell): &(Col, String)| expr.column_refs().iter().any(|own| own.name == *cell);
            let is_noisy = before.is_noisy || parts.cells.iter().any(reads);
            cols.push(Col { stddev, is_noisy, ..self.new_col(expr, before.data_type) });
        }
        let mut public = Rel {
            plan,
            cols: Vec::new(),
            kind: RelKind::Public,
            worlds: None,
            phase: rel.phase + 1,
        };
        self.compute(&mut public, &mut cols)?;
        Ok(Rel { cols, ..public })
    }

    /// `expr` over released columns. Each largest numeric part that is 64-valued and has
    /// no shape to keep becomes a cell, and each largest one-valued part a key.
    fn split(&mut self, expr: Expr, rel: &Rel, parts: &mut Parts) -> Result<Expr> {
        let mut failure = None;
        let split = expr.transform_down(|part| {
            if part.column_refs().is_empty() {
                return Ok(Transformed::new(part, false, TreeNodeRecursion::Jump));
            }
            let data_type = self
                .type_of(&part, rel)
                .map_err(|stop| failure = Some(stop))
                .unwrap_or(DataType::Null);
            let list = match (self.is_lanes(&part), NumberStorage::of(&data_type)) {
                // Only numbers take noise, so look for them further down.
                (true, None) => return Ok(Transformed::no(part)),
                (true, _) if self.is_shaped(&part) || narrows_sum(&part) => {
                    return Ok(Transformed::no(part));
                }
                // Inside a covariance, two columns that differ in one unit would cancel.
                (true, _)
                    if self.releases_each_aggregate()
                        && !matches!(part, Expr::Column(_) | Expr::TryCast(_)) =>
                {
                    return Ok(Transformed::no(part));
                }
                (true, Some(_)) => &mut parts.cells,
                (false, _) => &mut parts.keys,
            };
            let name = list
                .iter()
                .find(|(known, _)| known.expr == part)
                .map(|(_, name)| name.clone())
                .unwrap_or_else(|| {
                    let name = self.fresh(part.try_as_col().map_or("value", |column| &column.name));
                    list.push((Col::new(part, data_type, 0), name.clone()));
                    name
                });
            Ok(Transformed::new(column(name), true, TreeNodeRecursion::Jump))
        })?;
        failure.map_or(Ok(split.data), Err)
    }

    /// The result under its original names, and the positions of its error bars, if they are wanted.
    pub(super) fn name_outputs(
        &self,
        rel: Rel,
        schema: &DFSchema,
    ) -> Result<(LogicalPlan, Vec<usize>)> {
        let mut exprs = Vec::new();
        let mut bars = Vec::new();
        for (col, (table, field)) in rel.cols.into_iter().zip(schema.iter()) {
            exprs.push(col.expr.alias_qualified(table.cloned(), field.name()));
            if let Some(stddev) = col.stddev.filter(|_| self.error_bars != ErrorBars::Off) {
                let mut name = format!("{}_stddev", field.name());
                while schema.has_column_with_unqualified_name(&name) {
                    name.push('_');
                }
                bars.push(exprs.len());
                exprs.push(column(stddev).alias_qualified(table.cloned(), name));
            }
        }
        Ok((plans::project(rel.plan, exprs)?, bars))
    }

    /// `pac_output = 'worlds'`: each column's lanes and each row's mask, without noise.
    pub(super) fn show_worlds(&mut self, mut rel: Rel, schema: &DFSchema) -> Result<LogicalPlan> {
        if rel.is_public() {
            return Err(Code::Operator
                .refuse(
                    "pac_output = 'worlds' stops before the release, but this query computes on released rows",
                    "ask for the inner aggregate by itself",
                )
                .into());
        }
        check_unprotected(&rel)?;
        let mut cols = std::mem::take(&mut rel.cols);
        self.compute(&mut rel, &mut cols)?;
        let mut outputs = Vec::new();
        for col in &mut cols {
            let name = self.fresh("value");
            outputs.push(std::mem::replace(&mut col.expr, column(&name)).alias(name));
            col.stddev = None;
        }
        outputs.push(rel.mask().map_or(lit(ALL), column).alias("pac_mask"));
        let plan =
            self.stage_as_it_is(plans::project(rel.plan, outputs)?, Purpose::Worlds, rel.phase)?;
        let named = cols
            .into_iter()
            .zip(schema.iter())
            .map(|(col, (table, field))| col.expr.alias_qualified(table.cloned(), field.name()));
        Ok(plans::project(plan, named.chain([column("pac_mask")]).collect())?)
    }
}

/// Keys leave a release exactly, so none may reveal a protected column.
pub(super) fn check_unprotected(rel: &Rel) -> Result<()> {
    match rel.cols.iter().find_map(|col| col.protected.as_ref()) {
        Some(source) => Err(protected_key("a column that a join or IN ties to it", source).into()),
        None => Ok(()),
    }
}
