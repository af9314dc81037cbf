//! Conditions: ordinary ones drop rows, and 64-valued ones narrow a row's worlds.

use datafusion::common::DFSchema;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{BinaryExpr, Cast, Expr, Operator, lit};
use pac_common::is_lossless;
use pac_common::plans::column;

use super::bands::revealed;
use super::owner::Owner;
use super::relation::{Col, Origins, Rel, RelKind, Worlds, columns_of};
use super::{Result, Rewriter};
use crate::functions::numbers::NumberStorage;
use crate::functions::{Comparison, Op};

impl Rewriter {
    pub(super) fn filter(
        &mut self,
        mut rel: Rel,
        predicate: &Expr,
        schema: &DFSchema,
    ) -> Result<Rel> {
        let conditions = split_conjunction(predicate)
            .into_iter()
            .map(|condition| self.translate(condition, schema, &rel));
        let conditions = conditions.collect::<Result<Vec<_>>>()?;
        for condition in &conditions {
            self.spread_protection(&mut rel, &condition.expr);
        }
        let (per_world, ordinary): (Vec<Col>, Vec<Col>) =
            conditions.into_iter().partition(|condition| self.is_lanes(&condition.expr));
        rel.keep_rows(ordinary.iter().map(|condition| condition.expr.clone()))?;
        self.learn_equalities(&mut rel, ordinary.iter().map(|condition| &condition.expr))?;
        self.narrow_by(&mut rel, &per_world)?;
        Ok(rel)
    }

    /// A condition that ties another column to a protected one makes that column
    /// tell the same. Between a unit's own columns only an equality does.
    pub(super) fn spread_protection(&self, rel: &mut Rel, condition: &Expr) {
        match condition {
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::And | Operator::Or, right }) => {
                self.spread_protection(rel, left);
                return self.spread_protection(rel, right);
            }
            Expr::Not(inner) | Expr::IsTrue(inner) | Expr::IsNotFalse(inner) => {
                return self.spread_protection(rel, inner);
            }
            _ => {}
        }
        let Some(source) = revealed(condition, &|column| rel.find(&column.name)?.protected.clone())
        else {
            return;
        };
        let is_equality = matches!(
            condition,
            Expr::InList(_)
                | Expr::BinaryExpr(BinaryExpr {
                    op: Operator::Eq | Operator::IsNotDistinctFrom,
                    ..
                })
        );
        for name in columns_of(condition).iter().filter(|name| !self.lanes.contains_key(*name)) {
            if let Some(class) =
                rel.find(name).filter(|col| is_equality || !col.is_owned()).map(|col| col.class)
            {
                rel.protect(class, &source);
            }
        }
    }

    /// Keeps each row only in the worlds where all of these 64-valued conditions hold.
    pub(super) fn narrow_by(&mut self, rel: &mut Rel, conditions: &[Col]) -> Result<()> {
        let Some(passed) = self.select(rel, conditions)? else { return Ok(()) };
        let origins = conditions.iter().flat_map(|condition| condition.origins.clone()).collect();
        self.narrow(rel, column(&passed), Some(column(&passed)), origins)
    }

    /// The column with the worlds in which all conditions hold; `None` if there are none.
    pub fn select(&mut self, rel: &mut Rel, conditions: &[Col]) -> Result<Option<String>> {
        let masks = conditions
            .iter()
            .map(|condition| self.true_worlds(rel, &condition.expr))
            .collect::<Result<Vec<_>>>()?;
        intersection(masks).map(|mask| self.add_column(rel, "passed", mask)).transpose()
    }

    /// The mask of the worlds in which `condition` holds.
    fn true_worlds(&mut self, rel: &mut Rel, condition: &Expr) -> Result<Expr> {
        // One number against 64 has a kernel that does not repeat the number.
        if let Expr::BinaryExpr(BinaryExpr { left, op, right }) = condition
            && self.is_lanes(left) != self.is_lanes(right)
            && let Some((value, op, lanes)) = if self.is_lanes(right) {
                Some((left, *op, right))
            } else {
                op.swap().map(|op| (right, op, left))
            }
            && let Some(comparison) = comparison(op)
            && let data_type = self.type_of(value, rel)?
            && data_type == self.type_of(lanes, rel)?
            && NumberStorage::of(&data_type).is_some()
        {
            let lanes = self.compute_expr(rel, lanes.as_ref().clone())?;
            return Ok(Op::Compare(comparison).call(vec![value.as_ref().clone(), column(lanes)]));
        }
        let (closure, arguments) = self.closure(condition, rel)?;
        Ok(Op::Select(closure).call(arguments))
    }

    /// Keeps each row only in the worlds of `mask`; `odds` narrows its chance of release.
    pub fn narrow(
        &mut self,
        rel: &mut Rel,
        mask: Expr,
        odds: Option<Expr>,
        mut origins: Origins,
    ) -> Result<()> {
        // Whether the row exists now depends on units, so it needs a release.
        if rel.is_public() {
            rel.kind = RelKind::Pooled;
        }
        origins.extend(rel.mask_origins());
        // An owned row is never released, so it has no odds.
        let odds = intersection(rel.odds().map(column).into_iter().chain(odds))
            .filter(|_| !rel.is_owned());
        let odds = odds.map(|odds| self.compute_expr(rel, odds)).transpose()?;
        let mask = rel.mask().map_or(mask.clone(), |old| column(old) & mask);
        let mask = self.compute_expr(rel, mask)?;
        rel.keep_rows([column(&mask).not_eq(lit(0u64))])?;
        rel.worlds = Some(Worlds { mask, odds, origins });
        Ok(())
    }
}

/// The worlds that all `masks` hold; `None` if there is no mask.
pub fn intersection(masks: impl IntoIterator<Item = Expr>) -> Option<Expr> {
    masks.into_iter().reduce(|all, mask| all & mask)
}

fn comparison(op: Operator) -> Option<Comparison> {
    let (less, equal, greater) = match op {
        Operator::Lt => (true, false, false),
        Operator::LtEq => (true, true, false),
        Operator::Eq => (false, true, false),
        Operator::NotEq => (true, false, true),
        Operator::GtEq => (false, true, true),
        Operator::Gt => (false, false, true),
        _ => return None,
    };
    Some(Comparison { less, equal, greater })
}

impl Rel {
    pub(super) fn find(&self, name: &str) -> Option<&Col> {
        self.cols.iter().find(|col| col.expr.try_as_col().is_some_and(|column| column.name == name))
    }

    /// The class of a column, or of a lossless cast of one. A lossy cast could make two units' keys
    /// equal.
    fn class_of(&self, expr: &Expr) -> Option<usize> {
        match expr {
            Expr::Column(column) => Some(self.find(&column.name)?.class),
            Expr::Cast(Cast { expr, field }) => self
                .find(&expr.try_as_col()?.name)
                .filter(|col| is_lossless(&col.data_type, field.data_type()))
                .map(|col| col.class),
            _ => None,
        }
    }

    /// The two classes that `condition` makes equal, if it can show that two rows have one unit.
    pub(super) fn equated_by(&self, condition: &Expr) -> Option<(usize, usize)> {
        let Expr::BinaryExpr(BinaryExpr { left, op, right }) = condition else { return None };
        let left = self.class_of(left)?;
        let right = self.class_of(right)?;
        let is_firm = |class| self.owners().iter().any(|owner| owner.is_firmly_anchored(class));
        // Two NULLs say nothing about units.
        let implies = *op == Operator::Eq
            || (*op == Operator::IsNotDistinctFrom && (is_firm(left) || is_firm(right)));
        implies.then_some((left, right))
    }
}

impl Rewriter {
    /// Notes conditions that hold in every row.
    pub(super) fn learn_equalities<'a>(
        &mut self,
        rel: &mut Rel,
        conditions: impl IntoIterator<Item = &'a Expr>,
    ) -> Result<()> {
        for condition in conditions {
            if let Some((left, right)) = rel.equated_by(condition) {
                rel.equate(left, right);
            }
        }
        self.merge_owners(rel)
    }

    /// Merges the owners that the equalities so far show to be one.
    fn merge_owners(&mut self, rel: &mut Rel) -> Result<()> {
        let RelKind::Owned(owners) = &mut rel.kind else { return Ok(()) };
        let mut merged: Vec<Owner> = Vec::new();
        for mut owner in std::mem::take(owners) {
            while let Some((index, tie)) = merged
                .iter()
                .enumerate()
                .find_map(|(index, earlier)| Some((index, earlier.tie(&owner, |a, b| a == b)?)))
            {
                let mut earlier = merged.remove(index);
                // Several units may hold this value, so only pairs of one unit may stay.
                if !tie.is_certain && !tie.left_follows && !tie.right_follows {
                    if earlier.equal_units(&owner).is_none() {
                        self.resolve_owner(rel, &mut earlier)?;
                        self.resolve_owner(rel, &mut owner)?;
                    }
                    rel.keep_rows(earlier.equal_units(&owner).into_iter().flatten())?;
                }
                owner = earlier.merge(owner);
            }
            merged.push(owner);
        }
        rel.kind = RelKind::Owned(merged);
        Ok(())
    }
}
