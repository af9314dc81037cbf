//! On a cluster, runs a region and its pooling as several small jobs, each on a *share* of the
//! buckets. Only pooled states come back, and a lost executor costs only the shares that it had.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::utils::memory::RecordBatchMemoryCounter;
use datafusion::datasource::source::DataSourceExec;
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SendableRecordBatchStream, SessionState, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::{CrossJoinExec, HashJoinExec};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::statistics::{StatisticsArgs, StatisticsContext};
use datafusion::physical_plan::streaming::StreamingTableExec;
use datafusion::physical_plan::union::UnionExec;
use datafusion::physical_plan::unnest::UnnestExec;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties,
    execute_stream,
};
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use pac_storage::chunks::ChunkScan;
use pac_storage::sources::TextScan;

use crate::cluster::Cluster;
use crate::operators::sealed::{Sealed, unordered};
use crate::operators::{EachBucket, Once, PhysicalPlan, counted, with_own_operators};
use crate::scratch::Scratch;

/// A share has at most so many parts of about 2^17 rows, which bounds what a loss costs.
const MAX_PARTS: usize = 256;
/// Each share reads by itself what all buckets need. That may be as many rows as the layout has, or so many.
const FEW_ROWS: usize = 1 << 20;

/// Where one statement's shares run, and the way for rows to get there.
#[derive(Clone)]
pub struct Executors {
    pub cluster: Arc<dyn Cluster>,
    pub scratch: Arc<Scratch>,
}

/// A leaf whose partitions each run some shares on executors, and give their rows.
pub struct Shares {
    job: Arc<Job>,
    /// The job's plan, with the rows of the inputs that run once for all shares.
    ready: Once<PhysicalPlan>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

/// What all shares run.
struct Job {
    /// An aggregate, over steps that go row by row, over a region.
    plan: PhysicalPlan,
    parts: usize,
    executors: Executors,
    state: SessionState,
}

/// The region whose rows `node` takes one by one, or which it is.
fn region_below(node: &PhysicalPlan) -> Option<&EachBucket> {
    let is_row_by_row = node.is::<ProjectionExec>()
        || node.is::<FilterExec>()
        || node.is::<UnnestExec>()
        || node.is::<CooperativeExec>();
    if is_row_by_row && node.fetch().is_none() {
        region_below(node.children()[0])
    } else {
        node.downcast_ref()
    }
}

/// `plan` with [`Shares`] in place of each first half of an aggregate over a region.
pub fn in_shares(
    plan: PhysicalPlan,
    executors: &Executors,
    state: &SessionState,
) -> Result<PhysicalPlan> {
    let cut = |node: PhysicalPlan| {
        let aggregate = node.downcast_ref::<AggregateExec>().filter(|aggregate| {
            *aggregate.mode() == AggregateMode::Partial && node.output_ordering().is_none()
        });
        let Some(region) = aggregate.and_then(|aggregate| region_below(aggregate.input())) else {
            return Ok(Transformed::no(node));
        };
        let properties = unordered(&node, node.output_partitioning().partition_count());
        let job = Job {
            parts: region.parts(),
            plan: node,
            executors: executors.clone(),
            state: state.clone(),
        };
        let metrics = ExecutionPlanMetricsSet::new();
        Ok(Transformed::yes(Arc::new(Shares {
            job: Arc::new(job),
            ready: Once::default(),
            properties,
            metrics,
        }) as PhysicalPlan))
    };
    Ok(plan.transform_up(cut)?.data)
}

/// The rows that some plans read.
#[derive(Default)]
struct RowsRead {
    in_shares: usize,
    /// By every share, or by this process.
    elsewhere: usize,
    /// Some layout is read outside of a share's buckets.
    has_stray_layout: bool,
}

impl RowsRead {
    fn add(&mut self, node: &PhysicalPlan, is_in_share: bool) -> Result<()> {
        if let Some(shares) = node.downcast_ref::<Shares>() {
            return self.add(shares.plan(), true);
        }
        if node.children().is_empty() && !node.is::<StreamingTableExec>() {
            let known = StatisticsContext::new().compute(node.as_ref(), &StatisticsArgs::new())?;
            // In coarse steps, since the clock shows the choice that follows from it.
            let rows = known.num_rows.get_value().map_or(0, |rows| rows.next_power_of_two());
            self.has_stray_layout |= node.is::<ChunkScan>() && !is_in_share;
            *(if is_in_share { &mut self.in_shares } else { &mut self.elsewhere }) += rows;
        }
        let is_in_share = is_in_share && !node.is::<CoalescePartitionsExec>();
        node.children().into_iter().try_for_each(|input| self.add(input, is_in_share))
    }
}

/// Whether [`in_shares`] has left little of `plans` to do elsewhere.
pub fn suits_shares<'a>(plans: impl IntoIterator<Item = &'a PhysicalPlan>) -> Result<bool> {
    let mut read = RowsRead::default();
    plans.into_iter().try_for_each(|plan| read.add(plan, false))?;
    Ok(!read.has_stray_layout && read.elsewhere <= read.in_shares.max(FEW_ROWS))
}

/// Whether this one operator gives the same rows on any executor, if its inputs do.
fn is_same_everywhere(node: &PhysicalPlan) -> Result<bool> {
    let is_known = node.is::<DataSourceExec>()
        || node.is::<TextScan>()
        || node.is::<EmptyExec>()
        || node.is::<ProjectionExec>()
        || node.is::<FilterExec>()
        || node.is::<HashJoinExec>()
        || node.is::<CrossJoinExec>()
        || node.is::<UnionExec>()
        || node.is::<RepartitionExec>()
        || node.is::<CoalescePartitionsExec>()
        || node.is::<CooperativeExec>();
    let stop_if_volatile = &mut |expr: &Arc<dyn PhysicalExpr>| {
        Ok(if is_volatile(expr) { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    };
    Ok(is_known
        && node.fetch().is_none()
        && node.apply_expressions(stop_if_volatile)? != TreeNodeRecursion::Stop)
}

impl Job {
    /// `node`, reading the rows of each shared input that must run once for all shares.
    fn readied<'a>(
        &'a self,
        node: PhysicalPlan,
        context: &'a Arc<TaskContext>,
    ) -> BoxFuture<'a, Result<PhysicalPlan>> {
        let ready = async move {
            let is_shared = node.is::<CoalescePartitionsExec>();
            if is_shared && !node.exists(|below| Ok(!is_same_everywhere(below)?))? {
                return Ok(node);
            }
            let mut inputs = Vec::new();
            for input in node.children().into_iter().cloned() {
                inputs.push(if is_shared {
                    self.run_here(input, context).await?
                } else {
                    self.readied(input, context).await?
                });
            }
            replace_children_if_necessary(node, inputs)
        };
        ready.boxed()
    }

    /// A scan that executors can run, of the rows that `plan` gives in this process.
    async fn run_here(
        &self,
        plan: PhysicalPlan,
        context: &Arc<TaskContext>,
    ) -> Result<PhysicalPlan> {
        let schema = plan.schema();
        let memory = MemoryConsumer::new("rows for all shares").register(context.memory_pool());
        let mut counter = RecordBatchMemoryCounter::new();
        let plan = with_own_operators(plan, self.state.config_options())?;
        let mut rows = execute_stream(plan, Arc::clone(context))?;
        let mut batches = Vec::new();
        while let Some(batch) = rows.try_next().await? {
            memory.try_grow(counter.count_batch(&batch))?;
            batches.push(batch);
        }
        self.executors
            .scratch
            .table(schema, batches)
            .await?
            .scan(&self.state, None, &[], None)
            .await
    }

    /// The rows of one share, once its job has succeeded. No attempt before that gives any.
    async fn run(
        self: Arc<Self>,
        plan: PhysicalPlan,
        parts: Range<usize>,
    ) -> Result<SendableRecordBatchStream> {
        let restrict = |node: PhysicalPlan| {
            let own =
                node.downcast_ref::<EachBucket>().map(|region| region.only(&parts)).transpose()?;
            Ok(own.map_or(Transformed::no(node), |own| {
                Transformed::new(own, true, TreeNodeRecursion::Jump)
            }))
        };
        let share = Sealed::around(plan.transform_down(restrict)?.data);
        Ok(self.executors.cluster.run(share, &self.state).await?)
    }
}

impl Shares {
    /// What each share runs.
    pub fn plan(&self) -> &PhysicalPlan {
        &self.job.plan
    }

    fn count(&self) -> usize {
        let partitions = self.properties.partitioning.partition_count();
        self.job.parts.div_ceil(MAX_PARTS).next_multiple_of(partitions)
    }
}

impl fmt::Debug for Shares {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl DisplayAs for Shares {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}: jobs={}", self.name(), self.count())
    }
}

impl ExecutionPlan for Shares {
    fn name(&self) -> &str {
        "Shares"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&PhysicalPlan> {
        Vec::new()
    }

    fn with_new_children(self: Arc<Self>, _: Vec<PhysicalPlan>) -> Result<PhysicalPlan> {
        Ok(self)
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let job = Arc::clone(&self.job);
        let ready =
            self.ready.run(async move { job.readied(Arc::clone(&job.plan), &context).await });
        let job = Arc::clone(&self.job);
        let count = self.count();
        let own = (partition..count).step_by(self.properties.partitioning.partition_count());
        let run_all = move |plan: Arc<PhysicalPlan>| {
            let run = move |share: usize| {
                let parts = share * job.parts / count..(share + 1) * job.parts / count;
                Arc::clone(&job).run(PhysicalPlan::clone(&plan), parts)
            };
            stream::iter(own).then(run).try_flatten()
        };
        let rows = stream::once(ready.map(|plan| plan.map(run_all))).try_flatten();
        Ok(counted(self.schema(), rows, &self.metrics, partition))
    }
}
