//! Makes the parts of a `ROLLUP` add up to its totals, once all are released.

use datafusion::logical_expr::{Aggregate, Expr};
use pac_common::plans::{self, column};

use super::relation::Rel;
use super::{NodePlace, Result, Rewriter};
use crate::reconcile::{Hierarchy, HierarchyLevel, Total};
use crate::settings::Output;
use crate::stage::Purpose;

const NOTICE: &str = "Counts and sums are adjusted to add up to their totals, \
    unless they differ by more than noise, as where groups are left out.";

/// `None` unless the totals of `call` over some groups add up to that of all together.
fn is_count(call: &Expr) -> Option<bool> {
    let Expr::AggregateFunction(call) = call.clone().unalias_nested().data else { return None };
    let name = call.func.name();
    (matches!(name, "count" | "sum") && !call.params.distinct).then_some(name == "count")
}

impl Rewriter {
    /// The grouping `sets` from the coarsest on, if each holds the one before, and they can be
    /// released at once at no loss.
    pub(super) fn nested_levels(
        &self,
        input: &Rel,
        keys: &[Expr],
        sets: &[Vec<Expr>],
        node: &Aggregate,
        place: NodePlace,
    ) -> Option<Vec<HierarchyLevel>> {
        let level = |set: &Vec<Expr>| HierarchyLevel {
            id: keys.iter().fold(0, |id, key| id << 1 | u64::from(!set.contains(key))),
            keys: (0..keys.len()).filter(|&index| set.contains(&keys[index])).collect(),
        };
        let mut levels: Vec<HierarchyLevel> = sets.iter().map(level).collect();
        levels.sort_by_key(|level| level.keys.len());
        let is_nested = levels.windows(2).all(|pair| {
            pair[0].id != pair[1].id && pair[0].keys.iter().all(|key| pair[1].keys.contains(key))
        });
        // A filter or a ratio would else be computed in each world, with less noise.
        let loses_nothing = self.releases_each_aggregate()
            || (place.at_top && !self.lookahead.combines_results_of(node));
        let applies = is_nested
            && levels.len() > 1
            && loses_nothing
            && input.is_owned()
            && self.pooler.hides_failures()
            && self.output == Output::Noised
            && node.aggr_expr.iter().any(|call| is_count(call).is_some());
        applies.then_some(levels)
    }

    /// `rel` has so many `keys`, then the number of each row's grouping set, then `calls`.
    pub(super) fn reconcile(
        &mut self,
        mut rel: Rel,
        levels: Vec<HierarchyLevel>,
        keys: usize,
        calls: &[Expr],
    ) -> Result<Rel> {
        let mut outputs: Vec<Expr> = rel.cols.iter().map(|col| col.expr.clone()).collect();
        let mut totals = Vec::new();
        for (position, call) in (keys + 1..).zip(calls) {
            let col = &rel.cols[position];
            let Some(bar) = &col.stddev else { continue };
            if let Some(is_count) = is_count(call).filter(|_| col.data_type.is_numeric()) {
                totals.push(Total { value: position, error_bar: outputs.len(), is_count });
            }
            outputs.push(column(bar));
        }
        let hierarchy = Hierarchy { levels, id: keys, totals };
        let job = plans::project(rel.plan, outputs)?;
        rel.plan = self.stage_as_it_is(job, Purpose::Reconciled(hierarchy), rel.phase)?;
        self.notices.insert(NOTICE);
        Ok(rel)
    }
}
