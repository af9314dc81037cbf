//! Joins: the inner one, and those that stay ordinary on private rows.
//!
//! A semi, anti, mark or outer join is ordinary when its right side is the same
//! in every world that holds the left row. The others are up to the mechanism.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{
    DFSchema, JoinConstraint, JoinType, NullEquality, internal_datafusion_err,
};
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{Expr, Join, LogicalPlan, Operator, binary_expr, lit, when};
use pac_common::plans::{self, column};

use super::filter::intersection;
use super::relation::{
    Col, Provenance, Rel, RelKind, Worlds, columns_of, cross_unit_join, distinct,
};
use super::{Result, Rewriter};
use crate::functions::numbers::NumberStorage;

/// What two rows must meet to be joined, over the columns of the rewritten sides.
#[derive(Clone, Default)]
pub struct JoinTerms {
    pub on: Vec<(Expr, Expr)>,
    /// Whether NULL matches NULL in `on`.
    pub null_equal: bool,
    /// `NOT IN`: a NULL on either side of `on` counts as a match.
    pub null_aware: bool,
    /// The other conditions that are the same in every world.
    pub residual: Vec<Expr>,
    /// The conditions that differ from world to world.
    pub per_world: Vec<Col>,
}

impl JoinTerms {
    /// A join on these equalities alone.
    pub fn on(on: Vec<(Expr, Expr)>) -> Self {
        Self { on, ..Self::default() }
    }

    /// Joins on all but the 64-valued conditions.
    pub fn join(
        &self,
        left: LogicalPlan,
        right: LogicalPlan,
        join_type: JoinType,
    ) -> Result<LogicalPlan> {
        let nulls = if self.null_equal {
            NullEquality::NullEqualsNull
        } else {
            NullEquality::NullEqualsNothing
        };
        let always = (self.on.is_empty() && join_type != JoinType::Inner).then(|| lit(true));
        let filter = conjunction(self.residual.clone()).or(always);
        let left = Arc::new(left);
        let right = Arc::new(right);
        Ok(LogicalPlan::Join(Join::try_new(
            left,
            right,
            self.on.clone(),
            filter,
            join_type,
            JoinConstraint::On,
            nulls,
            self.null_aware,
        )?))
    }

    fn equality(&self, left: Expr, right: Expr) -> Expr {
        binary_expr(
            left,
            if self.null_equal { Operator::IsNotDistinctFrom } else { Operator::Eq },
            right,
        )
    }

    /// The conditions that are the same in every world.
    pub fn ordinary(&self) -> Vec<Expr> {
        self.on
            .iter()
            .map(|(left, right)| self.equality(left.clone(), right.clone()))
            .chain(self.residual.clone())
            .collect()
    }

    /// The ordinary conditions and the 64-valued ones.
    pub fn all(&self) -> Vec<Expr> {
        self.ordinary()
            .into_iter()
            .chain(self.per_world.iter().map(|condition| condition.expr.clone()))
            .collect()
    }

    /// The columns of `side` that the conditions read.
    pub fn columns_in(&self, side: &Rel) -> Vec<String> {
        let mut read = distinct(self.all().iter().flat_map(columns_of));
        read.retain(|name| side.plan.schema().has_column_with_unqualified_name(name));
        read
    }

    fn swapped(mut self) -> Self {
        self.on.iter_mut().for_each(|(left, right)| std::mem::swap(left, right));
        self
    }
}

/// The columns, owners and kind of an inner join, over `plan`. Masks are left to the caller.
fn side_by_side(left: &Rel, right: &Rel, plan: LogicalPlan) -> Rel {
    let owners = [left.owners(), right.owners()].concat();
    let kind = if !owners.is_empty() {
        RelKind::Owned(owners)
    } else if left.is_public() && right.is_public() {
        RelKind::Public
    } else {
        RelKind::Pooled
    };
    Rel {
        plan,
        cols: [&left.cols[..], &right.cols[..]].concat(),
        kind,
        worlds: None,
        phase: left.phase.max(right.phase),
    }
}

/// The classes that `condition` makes equal between two sides.
fn equated(left: &Rel, right: &Rel, condition: &JoinTerms) -> Vec<(usize, usize)> {
    let both = side_by_side(left, right, LogicalPlan::default());
    condition.ordinary().iter().filter_map(|part| both.equated_by(part)).collect()
}

/// Refuses a join that pairs units until a later one sorts them out. One row could then meet all others.
fn check_tied(left: &Rel, right: &Rel, condition: &JoinTerms) -> Result<()> {
    let own = left.single_owner()?;
    let theirs = right.single_owner()?;
    let pairs = equated(left, right, condition);
    if own.tie(theirs, |a, b| pairs.contains(&(a, b)) || pairs.contains(&(b, a))).is_some() {
        return Ok(());
    }
    let mut refusal = cross_unit_join([own, theirs].into_iter());
    refusal.hint +=
        ". At dp, list the tables so that each private one joins an earlier one on a link";
    Err(refusal.into())
}

impl Rewriter {
    pub(super) fn join(&mut self, mut left: Rel, mut right: Rel, node: &Join) -> Result<Rel> {
        // Private rows can decide whether a public side runs at all, so its failure would tell.
        if !(left.is_public() && right.is_public()) {
            left = self.settle(left)?;
            right = self.settle(right)?;
            self.note_noise([&left, &right]);
        }
        let mut both = side_by_side(
            &left,
            &right,
            JoinTerms::default().join(left.plan.clone(), right.plan.clone(), JoinType::Inner)?,
        );
        let mut condition = self.condition(node, &left, &right, &both)?;
        // A join on a protected column shows it through the other side's key.
        condition.all().iter().for_each(|part| self.spread_protection(&mut both, part));
        right.cols = both.cols.split_off(left.cols.len());
        left.cols = both.cols;
        for side in [&mut left, &mut right] {
            self.compute_operands(side, &mut condition.per_world)?;
        }
        let right_width = right.cols.len();
        match node.join_type {
            JoinType::Inner => {
                let is_of_units =
                    self.pooler.isolates_units() && left.is_owned() && right.is_owned();
                if is_of_units {
                    check_tied(&left, &right, &condition)?;
                    self.cap_pairs(&mut left, &mut right, &mut condition, JoinType::Inner)?;
                }
                self.inner_join(left, right, &condition)
            }
            JoinType::Full => self.full_join(left, right, condition),
            JoinType::Left | JoinType::LeftSemi | JoinType::LeftAnti | JoinType::LeftMark => {
                self.left_join(left, right, condition, node.join_type)
            }
            JoinType::RightSemi | JoinType::RightAnti | JoinType::RightMark => {
                self.left_join(right, left, condition.swapped(), node.join_type.swap())
            }
            JoinType::Right => {
                let mut rel = self.left_join(right, left, condition.swapped(), JoinType::Left)?;
                rel.cols.rotate_left(right_width);
                Ok(rel)
            }
        }
    }

    /// Translates the conditions of `node`, and sets the 64-valued ones apart.
    fn condition(&mut self, node: &Join, left: &Rel, right: &Rel, both: &Rel) -> Result<JoinTerms> {
        let null_equal = node.null_equality == NullEquality::NullEqualsNull;
        let mut condition =
            JoinTerms { null_equal, null_aware: node.null_aware, ..JoinTerms::default() };
        // Each side's columns, judged as private if either side is.
        let side = |rel: &Rel| Rel { cols: rel.cols.clone(), ..both.clone() };
        for (left_key, right_key) in &node.on {
            let mut left_key = self.translate(left_key, node.left.schema(), &side(left))?;
            let right_key = self.translate(right_key, node.right.schema(), &side(right))?;
            if self.is_lanes(&left_key.expr) || self.is_lanes(&right_key.expr) {
                let mut equal = condition.equality(left_key.expr.clone(), right_key.expr);
                if node.null_aware {
                    equal = equal.is_not_false();
                }
                left_key.origins.extend(right_key.origins);
                condition.per_world.push(Col {
                    origins: left_key.origins,
                    ..self.new_col(equal, DataType::Boolean)
                });
            } else {
                condition.on.push((left_key.expr, right_key.expr));
            }
        }
        condition.null_aware &= !condition.on.is_empty();
        if let Some(filter) = &node.filter {
            let fields = node
                .left
                .schema()
                .iter()
                .chain(node.right.schema().iter())
                .map(|(table, field)| (table.cloned(), Arc::clone(field)));
            let schema = DFSchema::new_with_metadata(fields.collect(), Default::default())?;
            for part in split_conjunction(filter).into_iter().filter(|part| **part != lit(true)) {
                let part = self.translate(part, &schema, both)?;
                if self.is_lanes(&part.expr) {
                    condition.per_world.push(part)
                } else {
                    condition.residual.push(part.expr)
                }
            }
        }
        Ok(condition)
    }

    /// Lifts the operands that need only `side` before the join repeats its rows.
    fn compute_operands(&mut self, side: &mut Rel, conditions: &mut [Col]) -> Result<()> {
        for condition in conditions {
            let mut failure = None;
            let compute = |part: Expr| {
                let is_local = columns_of(&part)
                    .iter()
                    .all(|name| side.plan.schema().has_column_with_unqualified_name(name));
                if !is_local
                    || !self.is_lanes(&part)
                    || !self
                        .type_of(&part, side)
                        .is_ok_and(|data_type| NumberStorage::of(&data_type).is_some())
                {
                    return Ok(Transformed::no(part));
                }
                match self.compute_expr(side, part.clone()) {
                    Ok(name) => Ok(Transformed::new(column(name), true, TreeNodeRecursion::Jump)),
                    Err(stop) => {
                        failure = Some(stop);
                        Ok(Transformed::new(part, false, TreeNodeRecursion::Jump))
                    }
                }
            };
            condition.expr = std::mem::take(&mut condition.expr).transform_down(compute)?.data;
            failure.map_or(Ok(()), Err)?;
        }
        Ok(())
    }

    /// A pair exists in the worlds that hold both of its rows. It keeps both owners until an
    /// equality shows them to be one.
    pub fn inner_join(&mut self, left: Rel, right: Rel, condition: &JoinTerms) -> Result<Rel> {
        let mut rel = side_by_side(
            &left,
            &right,
            condition.join(left.plan.clone(), right.plan.clone(), JoinType::Inner)?,
        );
        let pooled = !rel.is_owned();
        let keep_odds = |worlds: Worlds| Worlds { odds: worlds.odds.filter(|_| pooled), ..worlds };
        match (left.worlds, right.worlds) {
            (Some(left), Some(right)) => {
                rel.worlds = Some(keep_odds(left));
                self.narrow(
                    &mut rel,
                    column(right.mask),
                    intersection(right.odds.map(column)),
                    right.origins,
                )?;
            }
            (left, right) => rel.worlds = left.or(right).map(keep_odds),
        }
        self.learn_equalities(&mut rel, &condition.ordinary())?;
        self.narrow_by(&mut rel, &condition.per_world)?;
        Ok(rel)
    }

    /// A left outer, semi, anti or mark join.
    pub fn left_join(
        &mut self,
        mut left: Rel,
        mut right: Rel,
        mut condition: JoinTerms,
        join_type: JoinType,
    ) -> Result<Rel> {
        self.keep_within_unit(&mut left, &mut right, &mut condition)?;
        // An owned match exists in only half of the worlds, unless it is the left row's own unit's.
        let is_ordinary = condition.per_world.is_empty()
            && right.worlds.is_none()
            && (left.is_owned() || !right.is_owned());
        if !is_ordinary {
            let pooler = Arc::clone(&self.pooler);
            return pooler.join_across_units(self, left, right, condition, join_type);
        }
        if self.pooler.isolates_units() && right.is_owned() {
            self.cap_pairs(&mut left, &mut right, &mut condition, join_type)?;
        }
        // Which rows have a match depends on units, so they need a release.
        if left.is_public() && !right.is_public() {
            left.kind = RelKind::Pooled;
        }
        if join_type == JoinType::Left {
            self.prepare_null_extension(&mut right)?;
            left.adopt(&right);
        }
        left.plan = condition.join(left.plan, right.plan, join_type)?;
        left.phase = left.phase.max(right.phase);
        if join_type == JoinType::LeftMark {
            // Every mark column has one name.
            let name = self.fresh("mark");
            let mut exprs: Vec<Expr> =
                left.plan.schema().columns().into_iter().map(Expr::Column).collect();
            let mark =
                exprs.pop().ok_or_else(|| internal_datafusion_err!("a join lacks its mark"))?;
            exprs.push(mark.alias(&name));
            left.plan = plans::project(left.plan, exprs)?;
            let source = if left.is_owned() { Provenance::Unit } else { Provenance::Other };
            left.cols.push(Col { source, ..self.new_col(column(name), DataType::Boolean) });
        }
        Ok(left)
    }

    /// Refuses a join of two owned sides unless `condition` keeps it within one unit.
    ///
    /// Otherwise one unit's row would exist, or be extended, because of another's.
    fn keep_within_unit(
        &mut self,
        left: &mut Rel,
        right: &mut Rel,
        condition: &mut JoinTerms,
    ) -> Result<()> {
        let (Some(own), Some(theirs)) = (left.owner()?, right.owner()?) else { return Ok(()) };
        let pairs = equated(left, right, condition);
        let is_firm =
            |&(a, b): &(usize, usize)| own.is_firmly_anchored(a) && theirs.is_firmly_anchored(b);
        // With NOT IN, one unit's NULL would decide every other unit's rows.
        let tie = own
            .tie(theirs, |a, b| pairs.contains(&(a, b)) || pairs.contains(&(b, a)))
            .filter(|_| !condition.null_aware || pairs.iter().all(is_firm))
            .ok_or_else(|| cross_unit_join([own, theirs].into_iter()))?;
        // Several units may hold this value, so a match must also have the same unit.
        if !tie.is_certain && !tie.right_follows {
            if own.equal_units(theirs).is_none() {
                self.resolve_unit(left)?;
                self.resolve_unit(right)?;
            }
            condition.residual.extend(
                left.single_owner()?.equal_units(right.single_owner()?).into_iter().flatten(),
            );
        }
        // Within one unit NOT IN runs as a plain anti join, which alone would keep a NULL key.
        if std::mem::take(&mut condition.null_aware) {
            left.keep_rows(condition.on.first().map(|(key, _)| key.clone().is_not_null()))?;
        }
        Ok(())
    }

    /// A left join, and the right rows without a match.
    fn full_join(&mut self, left: Rel, right: Rel, condition: JoinTerms) -> Result<Rel> {
        if left.is_public() && right.is_public() {
            let plan = condition.join(left.plan.clone(), right.plan.clone(), JoinType::Full)?;
            return Ok(side_by_side(&left, &right, plan));
        }
        let with_left =
            self.left_join(left.clone(), right.clone(), condition.clone(), JoinType::Left)?;
        let swapped = condition.swapped();
        let mut right_only = if left.is_public() || right.is_owned() {
            self.left_join(right, left.clone(), swapped, JoinType::LeftAnti)?
        } else {
            Arc::clone(&self.pooler).unmatched(self, right, left.clone(), swapped)?
        };
        let padding =
            left.cols.iter().map(|col| self.padding(&col.data_type)).collect::<Result<Vec<_>>>()?;
        right_only.cols.splice(0..0, padding);
        self.union(vec![with_left, right_only])
    }

    /// Makes the uncomputed columns of `rel` NULL wherever an outer join finds no row of it.
    pub fn prepare_null_extension(&mut self, rel: &mut Rel) -> Result<()> {
        if rel.cols.iter().all(|col| col.expr.try_as_col().is_some()) {
            return Ok(());
        }
        let found = self.add_column(rel, "found", lit(true))?;
        for col in rel.cols.iter_mut().filter(|col| col.expr.try_as_col().is_none()) {
            col.expr = when(column(&found), std::mem::take(&mut col.expr)).end()?;
        }
        Ok(())
    }
}

impl Rel {
    /// Takes in the columns and anchors of a left outer join's right side.
    pub fn adopt(&mut self, right: &Self) {
        self.cols.extend(right.cols.iter().cloned());
        for owner in self.owners_mut() {
            owner.anchors.extend(right.owners().iter().flat_map(|theirs| theirs.weak_anchors()));
        }
    }
}
