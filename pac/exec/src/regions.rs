//! Runs plans bucket by bucket, where their tables are arranged by unit.
//!
//! A *region* is a part of a plan that gives the same rows if it runs on each bucket by itself. It
//! needs no exchange, and its joins and totals hold only one bucket at a time. DataFusion plans it
//! for one partition, and then each operator gets a partition for each bucket.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::{
    CrossJoinExec, HashJoinExec, NestedLoopJoinExec, PartitionMode,
};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowAggExec};
use futures::FutureExt;
use futures::future::BoxFuture;
use pac_storage::chunks::ChunkScan;

use crate::broadcast::may_broadcast;
use crate::locality::{ArrangedScans, Localities, Locality};
use crate::operators::sealed::{Sealed, SealedTable, numbered, unsealed};
use crate::operators::{EachBucket, PhysicalPlan};
use crate::repeats::reading;

/// Neighbouring buckets run as one until they have about so many rows of their largest table.
const ROWS_AT_A_TIME: usize = 1 << 17;
/// Or fewer, unless a core has so many bytes of memory for each of those rows.
const BYTES_PER_ROW: usize = 2048;
/// Even the smallest tables run in so many parts, so that they take the way that large ones do.
const MIN_PARTS: usize = 4;

/// DataFusion's operators for `plan`.
pub async fn physical_plan(plan: &LogicalPlan, state: &SessionState) -> Result<PhysicalPlan> {
    state.query_planner().create_physical_plan(plan, state).await
}

/// The same, with each region under an [`EachBucket`]. A core that runs one has so many bytes of `memory`.
pub async fn plan_in_regions(
    plan: &LogicalPlan,
    scans: &ArrangedScans,
    state: &SessionState,
    memory: usize,
) -> Result<PhysicalPlan> {
    let rows_at_a_time = (memory / BYTES_PER_ROW).clamp(1, ROWS_AT_A_TIME);
    let mut narrow = state.clone();
    let options = narrow.config_mut().options_mut();
    options.execution.target_partitions = 1;
    options.optimizer.join_reordering = false;
    options.optimizer.prefer_hash_join = true;
    // One bucket's keys say nothing of another's.
    options.optimizer.enable_join_dynamic_filter_pushdown = false;
    Planner { wide: state, narrow, rows_at_a_time }
        .whole(plan.clone(), &scans.localities(plan))
        .await
}

/// The settings outside of regions, and those inside.
struct Planner<'a> {
    wide: &'a SessionState,
    narrow: SessionState,
    rows_at_a_time: usize,
}

fn reading_sealed(node: &LogicalPlan, rows: PhysicalPlan) -> Result<LogicalPlan> {
    let table: Arc<dyn TableProvider> = Arc::new(SealedTable(Sealed::around(rows)));
    reading(node, "sealed", &table)
}

fn with_inputs(node: LogicalPlan, inputs: Vec<LogicalPlan>) -> Result<LogicalPlan> {
    let mut inputs = inputs.into_iter();
    Ok(node.map_children(|old| Ok(Transformed::yes(inputs.next().unwrap_or(old))))?.data)
}

impl Planner<'_> {
    async fn whole(&self, plan: LogicalPlan, known: &Localities) -> Result<PhysicalPlan> {
        unsealed(physical_plan(&self.outside(plan, known).await?, self.wide).await?)
    }

    /// `plan`, reading each of its regions as a table.
    fn outside<'a>(
        &'a self,
        plan: LogicalPlan,
        known: &'a Localities,
    ) -> BoxFuture<'a, Result<LogicalPlan>> {
        async move {
            if let Some(locality) = &known.own
                && let Some(region) = self.region(plan.clone(), known, locality).await?
            {
                return reading_sealed(&plan, numbered(region)?);
            }
            let mut inputs = Vec::new();
            for (input, known) in plan.inputs().into_iter().zip(&known.inputs) {
                inputs.push(self.outside(input.clone(), known).await?);
            }
            with_inputs(plan, inputs)
        }
        .boxed()
    }

    /// A region's `plan`, reading as a table each input that all buckets share.
    fn inside<'a>(
        &'a self,
        plan: LogicalPlan,
        known: &'a Localities,
    ) -> BoxFuture<'a, Result<LogicalPlan>> {
        async move {
            if known.own.is_none() {
                let rows = numbered(self.whole(plan.clone(), known).await?)?;
                return reading_sealed(&plan, Arc::new(CoalescePartitionsExec::new(rows)));
            }
            let mut inputs = Vec::new();
            for (input, known) in plan.inputs().into_iter().zip(&known.inputs) {
                inputs.push(self.inside(input.clone(), known).await?);
            }
            with_inputs(plan, inputs)
        }
        .boxed()
    }

    /// `None` if DataFusion has chosen an operator that is not known to keep to its partition.
    async fn region(
        &self,
        plan: LogicalPlan,
        known: &Localities,
        locality: &Locality,
    ) -> Result<Option<PhysicalPlan>> {
        let narrow = physical_plan(&self.inside(plan, known).await?, &self.narrow).await?;
        let cores = self.wide.config().target_partitions();
        let wanted = (locality.rows / self.rows_at_a_time).max(MIN_PARTS);
        // All cores get work as long as that leaves each a batch.
        let wanted = wanted.max((2 * cores).min(locality.rows / self.wide.config().batch_size()));
        let parts = Parts {
            count: wanted.next_power_of_two().min(locality.buckets as usize),
            buckets: locality.buckets,
        };
        let Some(Widened::ByBucket(wide)) = parts.widen(narrow)? else { return Ok(None) };
        Ok(Some(EachBucket::over(unsealed(wide)?, cores)))
    }
}

/// How a region's buckets are dealt to its partitions: in runs of neighbours.
struct Parts {
    count: usize,
    buckets: u32,
}

/// An operator of a region.
enum Widened {
    /// It has one partition, which all buckets read.
    Shared(PhysicalPlan),
    ByBucket(PhysicalPlan),
}

impl Parts {
    fn widen(&self, node: PhysicalPlan) -> Result<Option<Widened>> {
        use Widened::{ByBucket, Shared};
        if let Some(scan) = node.downcast_ref::<ChunkScan>() {
            let Some(own) = &scan.contents().arrangement else { return Ok(None) };
            let common = |bucket: u32| (bucket / (own.buckets / self.buckets)) as usize;
            let wide = scan.by_buckets(self.count, |bucket| {
                common(bucket) * self.count / self.buckets as usize
            });
            return Ok(Some(ByBucket(Arc::new(wide))));
        }
        let inputs = node.children().into_iter().map(|input| self.widen(Arc::clone(input)));
        let Some(inputs) = inputs.collect::<Result<Option<Vec<_>>>>()? else { return Ok(None) };
        let rebuilt = |inputs: &[&PhysicalPlan]| {
            replace_children_if_necessary(
                Arc::clone(&node),
                inputs.iter().copied().cloned().collect(),
            )
        };
        let hashed = |mode, sides: [&PhysicalPlan; 2]| {
            let join = node.downcast_ref::<HashJoinExec>()?;
            let sides = sides.map(Arc::clone).to_vec();
            let join = join.builder().with_partition_mode(mode).recompute_properties();
            Some(join.with_new_children(sides).and_then(|join| join.build_exec()))
        };
        let wide = match &inputs[..] {
            all if all.iter().all(|input| matches!(input, Shared(_))) => {
                return Ok(Some(Shared(node)));
            }
            _ if node.fetch().is_some() => None,
            [ByBucket(rows)] => match node.downcast_ref::<SortExec>() {
                Some(sort) => {
                    let sort = SortExec::new(sort.expr().clone(), Arc::clone(rows));
                    Some(Ok(Arc::new(sort.with_preserve_partitioning(true)) as PhysicalPlan))
                }
                None => keeps_to_its_partition(&node).then(|| rebuilt(&[rows])),
            },
            [ByBucket(left), ByBucket(right)] => hashed(PartitionMode::Partitioned, [left, right]),
            [Shared(left), ByBucket(right)] if can_share_its_first_side(&node) => {
                hashed(PartitionMode::CollectLeft, [left, right])
                    .or_else(|| Some(rebuilt(&[left, right])))
            }
            _ => None,
        };
        Ok(wide.transpose()?.map(ByBucket))
    }
}

fn keeps_to_its_partition(node: &PhysicalPlan) -> bool {
    node.is::<ProjectionExec>()
        || node.is::<FilterExec>()
        || node.is::<CooperativeExec>()
        || node.is::<AggregateExec>()
        || node.is::<WindowAggExec>()
        || node.is::<BoundedWindowAggExec>()
}

fn can_share_its_first_side(node: &PhysicalPlan) -> bool {
    let hashed = node.downcast_ref::<HashJoinExec>().map(|join| *join.join_type());
    let looped = node.downcast_ref::<NestedLoopJoinExec>().map(|join| *join.join_type());
    node.is::<CrossJoinExec>() || hashed.or(looped).is_some_and(may_broadcast)
}
