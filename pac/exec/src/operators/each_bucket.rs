//! Runs the partitions of a region one after the other, on a few cores.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::statistics::{ChildStats, StatisticsArgs};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties,
};
use futures::{TryStreamExt, stream};
use pac_storage::chunks::ChunkScan;

use super::PhysicalPlan;
use super::sealed::unordered;

/// How many buckets a core has open, so that it has work while files are fetched.
const OPEN_ON_DISK: usize = 2;
const OPEN_IN_A_STORE: usize = 4;

/// The top of a region. Whichever of its partitions is free takes the next one of its input.
///
/// Below it, each input that all buckets share ends in a [`CoalescePartitionsExec`].
#[derive(Debug)]
pub struct EachBucket {
    input: PhysicalPlan,
    next: Arc<AtomicUsize>,
    properties: Arc<PlanProperties>,
}

impl EachBucket {
    pub fn over(input: PhysicalPlan, cores: usize) -> PhysicalPlan {
        let properties =
            unordered(&input, cores.min(input.output_partitioning().partition_count()));
        Arc::new(Self { input, next: Arc::default(), properties })
    }

    /// The partitions of its input, each of which is a bucket or a few neighbouring ones.
    pub fn parts(&self) -> usize {
        self.input.output_partitioning().partition_count()
    }

    /// The region on just these parts, in one partition.
    pub fn only(&self, parts: &Range<usize>) -> Result<PhysicalPlan> {
        let restrict = |node: PhysicalPlan| {
            Ok(match node.downcast_ref::<ChunkScan>() {
                Some(scan) => Transformed::yes(Arc::new(scan.only(parts.clone())) as PhysicalPlan),
                None if node.is::<CoalescePartitionsExec>() => {
                    Transformed::new(node, false, TreeNodeRecursion::Jump)
                }
                None => Transformed::no(node),
            })
        };
        Ok(Self::over(Arc::clone(&self.input).transform_down(restrict)?.data, 1))
    }

    fn open_at_a_time(&self) -> Result<usize> {
        let mut most = 1;
        self.input.apply(|node| {
            if let Some(scan) = node.downcast_ref::<ChunkScan>().filter(|scan| !scan.is_in_memory())
            {
                most = if scan.is_remote() { OPEN_IN_A_STORE } else { OPEN_ON_DISK };
            }
            Ok(TreeNodeRecursion::Continue)
        })?;
        Ok(most)
    }
}

impl DisplayAs for EachBucket {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}: parts={}", self.name(), self.parts())
    }
}

impl ExecutionPlan for EachBucket {
    fn name(&self) -> &str {
        "EachBucket"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&PhysicalPlan> {
        vec![&self.input]
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<PhysicalPlan>) -> Result<PhysicalPlan> {
        Ok(Self::over(children.swap_remove(0), self.properties.partitioning.partition_count()))
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn child_stats_requests(&self, _: Option<usize>) -> Vec<ChildStats> {
        vec![ChildStats::At(None)]
    }

    fn statistics_from_inputs(
        &self,
        inputs: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        Ok(match args.partition() {
            None => Arc::clone(&inputs[0]),
            Some(_) => Arc::new(Statistics::new_unknown(&self.schema())),
        })
    }

    fn execute(&self, _: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let input = Arc::clone(&self.input);
        let next = Arc::clone(&self.next);
        let parts = self.parts();
        let start_next = move || {
            let part = next.fetch_add(1, Ordering::Relaxed);
            (part < parts).then(|| input.execute(part, Arc::clone(&context)))
        };
        let rows = stream::iter(std::iter::from_fn(start_next))
            .try_flatten_unordered(self.open_at_a_time()?);
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), rows)))
    }
}
