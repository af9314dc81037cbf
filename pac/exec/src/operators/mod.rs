//! Our own physical operators. Each gives the same rows as those of DataFusion that it replaces.
//!
//! The process that runs a plan puts them in, so none of them travels. Each reserves its memory,
//! and hands over to a form that can spill only if it gets none.

mod array_join;
mod bucket_totals;
mod each_bucket;
mod group_keys;
mod join_keys;
pub mod sealed;
mod setting;
mod shared_rows;
mod thorough;
mod unit_totals;
mod whole_row_sorts;

use std::sync::{Arc, OnceLock};

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::joins::PartitionMode;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricBuilder};
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use futures::future::{BoxFuture, Shared};
use futures::stream::BoxStream;
use futures::{FutureExt, Stream, StreamExt, TryStreamExt};
use pac_sql::PlanKind;
use parking_lot::Mutex;

use array_join::ArrayJoin;
use bucket_totals::BucketTotals;
use unit_totals::UnitTotals;

pub use each_bucket::EachBucket;
pub use sealed::Sealed;
pub use setting::JobSetting;
pub use shared_rows::shared_table;

/// An operator, with all that is below it.
pub type PhysicalPlan = Arc<dyn ExecutionPlan>;

/// `plan` with our operators wherever they suit. In a private job, its sorts become total too, and
/// in a steady one its joins thorough.
pub fn with_own_operators(plan: PhysicalPlan, options: &ConfigOptions) -> Result<PhysicalPlan> {
    let kind = JobSetting::of(options).kind;
    let replace = |node: PhysicalPlan| {
        // Its terms run many times, and our operators run once.
        if node.is::<RecursiveQueryExec>() {
            return Ok(Transformed::new(node, false, TreeNodeRecursion::Jump));
        }
        if let Some(share) = node.downcast_ref::<Sealed>() {
            let plan = with_own_operators(Arc::clone(&share.plan), options)?;
            return Ok(Transformed::yes(Sealed::around(plan) as PhysicalPlan));
        }
        if node.is::<EachBucket>() {
            return node.transform_down(within_a_bucket);
        }
        let mut own = ArrayJoin::instead_of(&node, PartitionMode::CollectLeft)
            .or_else(|| UnitTotals::instead_of_partial(&node));
        if own.is_none() && kind != PlanKind::Public {
            own = whole_row_sorts::with_tie_breakers(&node);
        }
        if own.is_none() {
            own = UnitTotals::below(&node)?;
        }
        Ok(own.map_or(Transformed::no(node), Transformed::yes))
    };
    let mut plan = join_keys::told_to_scans(plan, kind)?.transform_down(replace)?.data;
    if kind != PlanKind::Public {
        plan = plan.transform_up(whole_row_sorts::merging_by_all_keys)?.data;
    }
    let plan = plan.transform_up(pac_mends::loop_joins::without_second_run)?.data;
    Ok(if kind == PlanKind::SteadyJob {
        plan.transform_up(thorough::around_join)?.data
    } else {
        plan
    })
}

/// Our operator for `node`, if one suits partitions that are small and in the order of units.
fn within_a_bucket(node: PhysicalPlan) -> Result<Transformed<PhysicalPlan>> {
    let own = ArrayJoin::instead_of(&node, PartitionMode::Partitioned)
        .or_else(|| BucketTotals::instead_of(&node));
    Ok(own.map_or(Transformed::no(node), Transformed::yes))
}

/// Counts the rows that an operator gives, for EXPLAIN ANALYZE.
pub fn counted(
    schema: SchemaRef,
    rows: impl Stream<Item = Result<RecordBatch>> + Send + 'static,
    metrics: &ExecutionPlanMetricsSet,
    partition: usize,
) -> SendableRecordBatchStream {
    let count = MetricBuilder::new(metrics).output_rows(partition);
    let rows = rows.inspect_ok(move |batch| count.add(batch.num_rows()));
    Box::pin(RecordBatchStreamAdapter::new(schema, rows))
}

/// A partition whose rows can be read once.
struct Handover {
    schema: SchemaRef,
    rows: Mutex<Option<BoxStream<'static, Result<RecordBatch>>>>,
}

impl std::fmt::Debug for Handover {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Handover")
    }
}

impl PartitionStream for Handover {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let rows = futures::stream::iter(self.rows.lock().take()).flatten();
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), rows))
    }
}

/// Gives DataFusion's operator the rows that ours has begun to read. A table in memory would keep
/// them.
fn handing_over(
    schema: SchemaRef,
    partitions: Vec<BoxStream<'static, Result<RecordBatch>>>,
) -> Result<PhysicalPlan> {
    let partition = |rows| -> Arc<dyn PartitionStream> {
        Arc::new(Handover { schema: Arc::clone(&schema), rows: Mutex::new(Some(rows)) })
    };
    let partitions = partitions.into_iter().map(partition).collect();
    Ok(Arc::new(StreamingTableExec::try_new(schema, partitions, None, [], false, None)?))
}

/// A result that each partition can have a copy of.
type SharedResult<T> = Result<Arc<T>, Arc<DataFusionError>>;

/// Work that the first of an operator's partitions starts, and all of them wait for.
pub struct Once<T>(OnceLock<Shared<BoxFuture<'static, SharedResult<T>>>>);

impl<T> Default for Once<T> {
    fn default() -> Self {
        Self(OnceLock::new())
    }
}

impl<T> std::fmt::Debug for Once<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Once")
    }
}

impl<T: Send + Sync + 'static> Once<T> {
    pub fn run(
        &self,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> BoxFuture<'static, Result<Arc<T>>> {
        let start = || work.map(|result| result.map(Arc::new).map_err(Arc::new)).boxed().shared();
        let outcome = self.0.get_or_init(start).clone();
        outcome.map(|result| result.map_err(DataFusionError::Shared)).boxed()
    }
}

#[cfg(test)]
mod tests;
