//! Window functions: within one unit, or over released rows. [`super::spanning`] has the others.

use std::sync::Arc;

use datafusion::logical_expr::{Expr, LogicalPlan, Window};
use pac_common::plans::column;

use super::order::veiled;
use super::relation::{Col, Rel, classes};
use super::{Result, Rewriter, allowed};

impl Rewriter {
    /// A window reads its neighbours, so they must be the same unit's rows in the same world, or
    /// released ones.
    pub(super) fn window(&mut self, input: Rel, node: &Window) -> Result<Rel> {
        let schema = node.input.schema();
        let calls: Vec<Expr> =
            node.window_expr.iter().map(|call| call.clone().unalias_nested().data).collect();
        let mut rel = input;
        let mut unit_keys = Vec::new();
        let mut opaque = None;
        if rel.is_owned() {
            let Some(by_key) = self.check_within_unit(&rel, &calls, node)? else {
                return self.one_by_one(rel, &calls, node);
            };
            if rel.worlds.is_some() || self.reads_lanes(&calls, schema, &rel) {
                rel = self.explode(rel)?;
            }
            // Several units may hold one value of a link, so the unit joins the partition.
            if !by_key {
                unit_keys.extend(rel.single_owner()?.columns().iter().map(column));
            }
            // Only a sort breaks ties by whole rows. Whether the window could do without one
            // depends on the order of joins, and so on other units.
            if self.pooler.hides_failures() {
                opaque = Some(self.add_opaque(&mut rel)?);
                unit_keys.extend(opaque.clone());
            }
            unit_keys.extend(rel.mask().map(column));
        } else {
            rel = self.release(rel)?;
        }
        let mut exprs = Vec::new();
        let mut cols = Vec::new();
        for mut col in self.translate_all(&calls, schema, &rel)? {
            let name = self.fresh("window");
            if let Expr::WindowFunction(call) = &mut col.expr {
                if let Some(opaque) = &opaque {
                    let keys = call.params.partition_by.iter().map(|key| veiled(key, opaque));
                    let keys = keys.collect::<Result<Vec<Expr>>>()?;
                    call.params.partition_by.extend(keys);
                }
                let missing: Vec<Expr> = unit_keys
                    .iter()
                    .filter(|key| !call.params.partition_by.contains(key))
                    .cloned()
                    .collect();
                call.params.partition_by.extend(missing);
            }
            col.origins.extend(rel.mask_origins());
            exprs.push(col.expr.clone().alias(&name));
            cols.push(Col { expr: column(name), ..col });
        }
        rel.plan = LogicalPlan::Window(Window::try_new(exprs, Arc::new(rel.plan))?);
        rel.cols.extend(cols);
        Ok(rel)
    }

    /// The `calls` of `node`, of which some span units.
    fn one_by_one(&mut self, rel: Rel, calls: &[Expr], node: &Window) -> Result<Rel> {
        if let [Expr::WindowFunction(only)] = calls {
            return self.spanning_window(rel, only, node);
        }
        calls.iter().try_fold(rel, |rel, call| {
            self.window(rel, &Window::try_new(vec![call.clone()], Arc::clone(&node.input))?)
        })
    }

    /// Whether every call is partitioned by the unit's key itself. `None` if one spans units, and so
    /// would carry one unit's values into another's rows.
    fn check_within_unit(
        &mut self,
        rel: &Rel,
        calls: &[Expr],
        node: &Window,
    ) -> Result<Option<bool>> {
        let owner = rel.single_owner()?;
        let mut by_key = true;
        for call in calls {
            let Expr::WindowFunction(function) = call else { continue };
            let keys =
                self.translate_all(&function.params.partition_by, node.input.schema(), rel)?;
            let Some(anchor) = owner.implied_by(&classes(&keys)) else { return Ok(None) };
            by_key &= anchor.is_key;
            if self.pooler.hides_failures() {
                allowed::check_infallible(call, node.input.schema())?;
            }
        }
        Ok(Some(by_key))
    }
}
