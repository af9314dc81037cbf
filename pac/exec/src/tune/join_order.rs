//! Orders each block of inner joins by its estimated cost, and builds every join on its smaller
//! side.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema, JoinConstraint, JoinType, NullEquality, Result};
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{Expr, Join, LogicalPlan};
use pac_common::plans;

use super::estimate::{ColumnEstimate, Estimate, Estimator, key_share, pair_share};
use crate::broadcast::may_broadcast;
use crate::locality::ArrangedScans;

/// The search takes 3^n steps. A larger block keeps its upper joins as they are.
const MAX_LEAVES: usize = 10;

/// A region goes on through a join only if that builds on the side that all buckets share. It does,
/// unless that side has more rows than this and many times those of the other.
const MAX_SHARED_ROWS: f64 = 1e6;

fn is_worth_sharing(shared: f64, local: f64) -> bool {
    shared <= MAX_SHARED_ROWS.max(4.0 * local)
}

/// The rows that all of a plan's joins put into tables, and look up in them.
#[derive(Default)]
pub struct JoinWork {
    pub built: f64,
    pub probed: f64,
}

/// `plan` with its joins in their cheapest order, and the work that they then do.
pub fn order_joins(
    plan: LogicalPlan,
    estimator: &Estimator,
    scans: &ArrangedScans,
) -> Result<(LogicalPlan, JoinWork)> {
    let mut orderer = Orderer { estimator, scans, work: JoinWork::default() };
    let (plan, _) = orderer.node(plan)?;
    Ok((plan, orderer.work))
}

/// Walks a plan, and adds up the work of the joins that it has ordered.
struct Orderer<'a> {
    estimator: &'a Estimator,
    scans: &'a ArrangedScans,
    work: JoinWork,
}

impl Orderer<'_> {
    fn node(&mut self, plan: LogicalPlan) -> Result<(LogicalPlan, Estimate)> {
        if let Some(block) = JoinBlock::of(&plan) {
            return self.block(block, plan.schema());
        }
        let mut inputs = Vec::new();
        let plan =
            plan.map_subqueries(|subquery| Ok(Transformed::yes(self.node(subquery)?.0)))?.data;
        let order = |input: LogicalPlan| {
            let (input, estimate) = self.node(input)?;
            inputs.push(estimate);
            Ok(Transformed::yes(input))
        };
        let plan = plan.map_children(order)?.data;
        let sizes: Vec<f64> = inputs.iter().map(|input| input.rows).collect();
        let estimate = self.estimator.over(&plan, inputs);
        let (LogicalPlan::Join(join), &[left, right]) = (&plan, &sizes[..]) else {
            return Ok((plan, estimate));
        };
        let prefers_swap = match [&join.left, &join.right].map(|side| self.scans.is_local(side)) {
            [true, false]
                if may_broadcast(join.join_type.swap()) && is_worth_sharing(right, left) =>
            {
                true
            }
            [false, true] if may_broadcast(join.join_type) && is_worth_sharing(left, right) => {
                false
            }
            _ => right < left,
        };
        let swapped = (prefers_swap && !join.null_aware).then(|| swap(join).ok()).flatten();
        self.note(if swapped.is_some() { [right, left] } else { [left, right] });
        Ok((swapped.unwrap_or(plan), estimate))
    }

    fn note(&mut self, [built, probed]: [f64; 2]) {
        self.work.built += built;
        self.work.probed += probed;
    }

    fn block(
        &mut self,
        mut block: JoinBlock,
        schema: &DFSchema,
    ) -> Result<(LogicalPlan, Estimate)> {
        let mut estimates = Vec::new();
        for leaf in &mut block.leaves {
            let estimate;
            (*leaf, estimate) = self.node(std::mem::take(leaf))?;
            estimates.push(estimate);
        }
        let rows = block.sizes(&estimates);
        let all = (1 << block.leaves.len()) - 1;
        let local = block.leaves.iter().enumerate().filter(|(_, leaf)| self.scans.is_local(leaf));
        let splits = block.best_splits(&rows, local.map(|(leaf, _)| 1 << leaf).sum());
        let plan = self.assemble(&block, &splits, &rows, all, &schema.columns())?;
        let columns = schema
            .columns()
            .into_iter()
            .map(|column| block.values(&Expr::Column(column), &estimates))
            .collect();
        Ok((with_columns(plan, schema.columns())?, Estimate { rows: rows[all], columns }))
    }

    fn assemble(
        &mut self,
        block: &JoinBlock,
        splits: &[LeafSet],
        rows: &[f64],
        set: LeafSet,
        outputs: &[Column],
    ) -> Result<LogicalPlan> {
        if set.is_power_of_two() {
            return Ok(block.leaves[set.trailing_zeros() as usize].clone());
        }
        let build = splits[set];
        let probe = set ^ splits[set];
        self.note([rows[build], rows[probe]]);
        let mut keys = Vec::new();
        let mut others = Vec::new();
        // A condition belongs to the lowest join that has all its leaves.
        let is_due = |condition: &&JoinCondition| {
            [set, build, probe].map(|side| within(condition.leaves, side)) == [true, false, false]
                && condition.implied_by & set == 0
        };
        for condition in block.conditions.iter().filter(is_due) {
            match condition.as_key(build, probe) {
                Some((own, theirs)) => keys.push((own.clone(), theirs.clone())),
                None => others.push(condition.expr.clone()),
            }
        }
        let [build, probe] = [build, probe]
            .map(|side| self.assemble(block, splits, rows, side, outputs).map(Arc::new));
        let join = Join::try_new(
            build?,
            probe?,
            keys,
            conjunction(others),
            JoinType::Inner,
            JoinConstraint::On,
            NullEquality::NullEqualsNothing,
            false,
        )?;
        let later = block
            .conditions
            .iter()
            .filter(|condition| !within(condition.leaves, set) && condition.implied_by & set == 0);
        let needed: HashSet<&Column> =
            later.flat_map(|condition| condition.expr.column_refs()).chain(outputs).collect();
        let columns =
            join.schema.columns().into_iter().filter(|column| needed.contains(column)).collect();
        with_columns(LogicalPlan::Join(join), columns)
    }
}

fn with_columns(plan: LogicalPlan, columns: Vec<Column>) -> Result<LogicalPlan> {
    if plan.schema().columns() == columns {
        return Ok(plan);
    }
    plans::project(plan, columns.into_iter().map(Expr::Column).collect())
}

fn swap(join: &Join) -> Result<LogicalPlan> {
    let keys = join.on.iter().map(|(left, right)| (right.clone(), left.clone())).collect();
    let left = Arc::clone(&join.right);
    let right = Arc::clone(&join.left);
    let swapped = Join::try_new(
        left,
        right,
        keys,
        join.filter.clone(),
        join.join_type.swap(),
        JoinConstraint::On,
        join.null_equality,
        false,
    )?;
    with_columns(LogicalPlan::Join(swapped), join.schema.columns())
}

/// Some of a block's leaves, one at each bit.
type LeafSet = usize;

fn within(part: LeafSet, whole: LeafSet) -> bool {
    part & !whole == 0
}

/// One key or filter of a block's joins.
struct JoinCondition {
    expr: Expr,
    leaves: LeafSet,
    /// For an equality, the leaves that each side reads.
    sides: Option<[LeafSet; 2]>,
    /// The leaf through which it follows from two others, or none. With that leaf, it adds nothing.
    implied_by: LeafSet,
}

impl JoinCondition {
    /// Its two sides as a key of this join, the build side's first.
    fn as_key(&self, build: LeafSet, probe: LeafSet) -> Option<(&Expr, &Expr)> {
        let ([left, right], Expr::BinaryExpr(equality)) = (self.sides?, &self.expr) else {
            return None;
        };
        if within(left, build) && within(right, probe) {
            return Some((&equality.left, &equality.right));
        }
        (within(right, build) && within(left, probe)).then_some((&equality.right, &equality.left))
    }
}

/// Inner joins that can run in any order, as their inputs and conditions.
#[derive(Default)]
struct JoinBlock {
    leaves: Vec<LogicalPlan>,
    /// Each reads at least two leaves.
    conditions: Vec<JoinCondition>,
}

/// The inner join that `plan` is, or only drops columns of.
fn inner_join(plan: &LogicalPlan) -> Option<&Join> {
    match plan {
        LogicalPlan::Join(join)
            if join.join_type == JoinType::Inner
                && join.null_equality == NullEquality::NullEqualsNothing =>
        {
            Some(join)
        }
        LogicalPlan::Projection(node)
            if node.expr.iter().all(|expr| expr.try_as_col().is_some()) =>
        {
            inner_join(&node.input)
        }
        _ => None,
    }
}

impl JoinBlock {
    fn of(plan: &LogicalPlan) -> Option<Self> {
        let mut block = Self::default();
        let mut joins = vec![inner_join(plan)?];
        let mut next = 0;
        while let Some(&join) = joins.get(next) {
            next += 1;
            for input in [&join.left, &join.right] {
                match inner_join(input) {
                    Some(lower) => joins.push(lower),
                    None => block.leaves.push(input.as_ref().clone()),
                }
            }
        }
        // A column that a projection has dropped may have a namesake in another leaf.
        let mut names = block.leaves.iter().map(|leaf| leaf.schema());
        if block.leaves.len() > MAX_LEAVES
            || names.try_fold(DFSchema::empty(), |all, own| all.join(own)).is_err()
        {
            return None;
        }
        for join in joins {
            for (left, right) in &join.on {
                let sides = [block.leaves_of(left)?, block.leaves_of(right)?];
                block.conditions.push(JoinCondition {
                    expr: left.clone().eq(right.clone()),
                    leaves: sides[0] | sides[1],
                    sides: Some(sides),
                    implied_by: 0,
                });
            }
            for part in join.filter.iter().flat_map(split_conjunction) {
                block.conditions.push(JoinCondition {
                    expr: part.clone(),
                    leaves: block.leaves_of(part)?,
                    sides: None,
                    implied_by: 0,
                });
            }
        }
        let is_movable = |condition: &JoinCondition| {
            condition.leaves.count_ones() > 1 && !condition.expr.is_volatile()
        };
        block.add_implied_keys();
        block.conditions.iter().all(is_movable).then_some(block)
    }

    /// Two public leaves that are joined to one column of a third can be joined to each other first.
    fn add_implied_keys(&mut self) {
        let mut ends = Vec::new();
        for condition in &self.conditions {
            if let (Some([left, right]), Expr::BinaryExpr(equality)) =
                (condition.sides, &condition.expr)
            {
                let left = (equality.left.as_ref(), left);
                let right = (equality.right.as_ref(), right);
                ends.extend([(left, right), (right, left)]);
            }
        }
        let is_public = |set: LeafSet| {
            set.is_power_of_two()
                && !pac_sql::reads_private(&self.leaves[set.trailing_zeros() as usize])
        };
        ends.retain(|(shared, own)| {
            shared.0.try_as_col().is_some() && own.0.try_as_col().is_some() && is_public(own.1)
        });
        let is_joined = |pair: LeafSet| self.conditions.iter().any(|own| own.leaves == pair);
        let mut implied: Vec<JoinCondition> = Vec::new();
        for ((shared, first), (same, second)) in
            ends.iter().flat_map(|a| ends.iter().map(move |b| (a, b)))
        {
            let leaves = first.1 | second.1;
            if shared == same
                && first.1 < second.1
                && !is_joined(leaves)
                && implied.iter().all(|own| own.leaves != leaves)
            {
                let expr = first.0.clone().eq(second.0.clone());
                implied.push(JoinCondition {
                    expr,
                    leaves,
                    sides: Some([first.1, second.1]),
                    implied_by: shared.1,
                });
            }
        }
        self.conditions.extend(implied);
    }

    fn leaves_of(&self, expr: &Expr) -> Option<LeafSet> {
        let leaf = |column: &Column| {
            self.leaves.iter().position(|leaf| leaf.schema().columns().contains(column))
        };
        expr.column_refs().into_iter().try_fold(0, |set, column| Some(set | 1 << leaf(column)?))
    }

    fn values(&self, expr: &Expr, estimates: &[Estimate]) -> ColumnEstimate {
        let leaf = self
            .leaves_of(expr)
            .filter(|&set| set != 0)
            .map_or(0, |set| set.trailing_zeros() as usize);
        estimates[leaf].values(expr, self.leaves[leaf].schema())
    }

    /// The rows of the join of each set.
    fn sizes(&self, estimates: &[Estimate]) -> Vec<f64> {
        // The keys between the same leaves are judged together, as one composite key.
        let mut keys = std::collections::BTreeMap::<[LeafSet; 2], Vec<_>>::new();
        let mut shares = Vec::new();
        for condition in &self.conditions {
            match condition.sides.and_then(|[left, right]| condition.as_key(left, right)) {
                Some((a, b)) => keys
                    .entry([condition.leaves, condition.implied_by])
                    .or_default()
                    .push((self.values(a, estimates), self.values(b, estimates))),
                None => shares.push(([condition.leaves, 0], pair_share(&condition.expr))),
            }
        }
        shares.extend(keys.iter().map(|(&leaves, keys)| (leaves, key_share(keys))));
        shares.extend(
            estimates.iter().enumerate().map(|(leaf, estimate)| ([1 << leaf, 0], estimate.rows)),
        );
        let size = |set: LeafSet| {
            shares
                .iter()
                .filter(|([leaves, implied_by], _)| within(*leaves, set) && implied_by & set == 0)
                .map(|(_, factor)| factor)
                .product::<f64>()
                .max(1.0)
        };
        (0..1 << estimates.len()).map(size).collect()
    }

    /// For each set, the build side of the last join in its cheapest order. The leaves in `local`
    /// can run bucket by bucket.
    fn best_splits(&self, rows: &[f64], local: LeafSet) -> Vec<LeafSet> {
        let mut costs = vec![0.0; rows.len()];
        let mut splits = vec![0; rows.len()];
        for set in (1..rows.len()).filter(|set| !set.is_power_of_two()) {
            let cost = |build: LeafSet| {
                let probe = set ^ build;
                let has_key = self
                    .conditions
                    .iter()
                    .any(|own| own.implied_by & set == 0 && own.as_key(build, probe).is_some());
                // Without a key every pair is tried, and a wrong estimate costs the most.
                let tried = if has_key { rows[probe] } else { 100.0 * rows[build] * rows[probe] };
                if build & local != 0
                    && probe & local == 0
                    && is_worth_sharing(rows[probe], rows[build])
                {
                    return f64::INFINITY;
                }
                costs[build] + costs[probe] + 4.0 * rows[build] + tried + 2.0 * rows[set]
            };
            // Each subset that is neither empty nor the whole.
            let builds = std::iter::successors(Some(set), |build| {
                Some((build - 1) & set).filter(|&next| next != 0)
            })
            .skip(1);
            (costs[set], splits[set]) = builds
                .map(|build| (cost(build), build))
                .min_by(|a, b| a.0.total_cmp(&b.0))
                .expect("a set of several leaves can be split");
        }
        splits
    }
}
