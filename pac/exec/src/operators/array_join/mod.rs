//! An inner join on one integer key, as a link mostly is, through an [`index::Index`].
//!
//! Whether the keys suit one is known only once the build side has been read.
//! If they do not, DataFusion's hash join takes over from there.

mod build;
mod index;
mod probe;
mod ranks;

use std::fmt;
use std::sync::Arc;

use arrow::array::{AsArray, Int64Array, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::DataType;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{JoinSide, JoinType, NullEquality, Result};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::joins::utils::ColumnIndex;
use datafusion::physical_plan::joins::{HashJoinExec, PartitionMode};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::statistics::{StatisticsArgs, StatisticsContext};
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures::{FutureExt, TryFutureExt, TryStreamExt};

use super::{Once, PhysicalPlan, counted};
use build::Built;

/// The operator.
#[derive(Debug)]
pub struct ArrayJoin {
    spec: Arc<JoinSpec>,
    built: Once<Built>,
    metrics: ExecutionPlanMetricsSet,
}

/// What is joined, and which columns come out.
#[derive(Debug)]
struct JoinSpec {
    /// The join that this one replaces.
    join: HashJoinExec,
    outputs: Vec<ColumnIndex>,
    /// An estimate, or 0.
    probed_rows: u64,
}

impl JoinSpec {
    /// Whether all partitions have one build side, rather than each its own.
    fn is_shared(&self) -> bool {
        *self.join.partition_mode() == PartitionMode::CollectLeft
    }
}

fn keys_of(key: &Arc<dyn PhysicalExpr>, batch: &RecordBatch) -> Result<Int64Array> {
    let keys = key.evaluate(batch)?.into_array(batch.num_rows())?;
    Ok(cast(&keys, &DataType::Int64)?.as_primitive().clone())
}

impl ArrayJoin {
    /// This operator in place of `node`, if that is a hash join in this `mode` that suits it.
    pub fn instead_of(node: &PhysicalPlan, mode: PartitionMode) -> Option<PhysicalPlan> {
        let join = node.downcast_ref::<HashJoinExec>()?;
        let [(built, probed)] = join.on() else { return None };
        let is_integer = |key: &Arc<dyn PhysicalExpr>, side: &PhysicalPlan| {
            key.data_type(&side.schema())
                .is_ok_and(|key| key.is_integer() && key != DataType::UInt64)
        };
        let suits = *join.join_type() == JoinType::Inner
            && *join.partition_mode() == mode
            && join.null_equality() == NullEquality::NullEqualsNothing
            && join.fetch().is_none()
            // The join's output would be expected in that order, within each probed row.
            && join.left().properties().output_ordering().is_none()
            && is_integer(built, join.left())
            && is_integer(probed, join.right());
        let join = suits.then(|| join.builder().build().ok())??;
        let statistics = (mode == PartitionMode::CollectLeft).then(|| {
            StatisticsContext::new().compute(join.right().as_ref(), &StatisticsArgs::new())
        });
        let probed_rows = statistics.and_then(|known| known.ok()?.num_rows.get_value().copied());
        Some(Self::over(join, probed_rows.unwrap_or(0) as u64))
    }

    fn over(join: HashJoinExec, probed_rows: u64) -> PhysicalPlan {
        let width = join.left().schema().fields().len();
        let source = |column: usize| match column.checked_sub(width) {
            None => ColumnIndex { index: column, side: JoinSide::Left },
            Some(index) => ColumnIndex { index, side: JoinSide::Right },
        };
        let outputs = match &join.projection {
            Some(columns) => columns.iter().copied().map(source).collect(),
            None => (0..join.join_schema().fields().len()).map(source).collect(),
        };
        Arc::new(Self {
            spec: Arc::new(JoinSpec { join, outputs, probed_rows }),
            built: Once::default(),
            metrics: ExecutionPlanMetricsSet::new(),
        })
    }
}

impl DisplayAs for ArrayJoin {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let (built, probed) = &self.spec.join.on()[0];
        write!(f, "{}: on=[({built}, {probed})]", self.name())
    }
}

impl ExecutionPlan for ArrayJoin {
    fn name(&self) -> &str {
        "ArrayJoin"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.spec.join.properties()
    }

    fn children(&self) -> Vec<&PhysicalPlan> {
        self.spec.join.children()
    }

    fn with_new_children(self: Arc<Self>, children: Vec<PhysicalPlan>) -> Result<PhysicalPlan> {
        Ok(Self::over(
            self.spec.join.builder().with_new_children(children)?.build()?,
            self.spec.probed_rows,
        ))
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.spec.join.apply_expressions(visit)
    }

    /// A scheduler expects a set from each operator of its own plan.
    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let spec = Arc::clone(&self.spec);
        let build = |partition| build::build(Arc::clone(&spec), partition, Arc::clone(&context));
        let built = if spec.is_shared() {
            self.built.run(build(0))
        } else {
            build(partition).map_ok(Arc::new).boxed()
        };
        let rows = async move {
            match built.await?.as_ref() {
                Built::Hashed(join) => join.execute(partition, context),
                Built::Indexed(built) => {
                    let batch_rows = context.session_config().batch_size();
                    let input = spec.join.right().execute(partition, context)?;
                    Ok(probe::probe(spec, Arc::clone(built), input, batch_rows))
                }
            }
        };
        let rows = futures::stream::once(rows).try_flatten();
        Ok(counted(self.schema(), rows, &self.metrics, partition))
    }
}
