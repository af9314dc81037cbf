//! An aggregate within one bucket, where a unit's rows come together.
//!
//! It has DataFusion's accumulators, and finds each row's group faster. If its memory runs out,
//! DataFusion's aggregate takes over its states, and can spill.

use std::fmt;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::cast::as_boolean_array;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{EmitTo, GroupsAccumulator};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties,
};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::group_keys::GroupKeys;
use super::{PhysicalPlan, counted, handing_over};

/// Aggregates each partition by itself.
#[derive(Debug)]
pub struct BucketTotals {
    /// The aggregate that it replaces.
    aggregate: Arc<AggregateExec>,
    metrics: ExecutionPlanMetricsSet,
}

/// One partition's groups so far.
struct Groups {
    keys: GroupKeys,
    accumulators: Vec<Box<dyn GroupsAccumulator>>,
    of_rows: Vec<usize>,
}

impl BucketTotals {
    /// This operator in place of `node`, if that is a whole aggregate that suits it.
    pub fn instead_of(node: &PhysicalPlan) -> Option<PhysicalPlan> {
        let aggregate = node.downcast_ref::<AggregateExec>()?;
        let suits = *aggregate.mode() == AggregateMode::Single
            && !aggregate.group_expr().is_empty()
            && !aggregate.group_expr().has_grouping_set()
            && aggregate.limit_options().is_none()
            && node.output_ordering().is_none()
            && aggregate.aggr_expr().iter().all(|call| {
                call.groups_accumulator_supported()
                    && !call.is_distinct()
                    && call.order_bys().is_empty()
            });
        suits.then(|| Self::over(aggregate))
    }

    fn over(aggregate: &AggregateExec) -> PhysicalPlan {
        Arc::new(Self {
            aggregate: Arc::new(aggregate.clone()),
            metrics: ExecutionPlanMetricsSet::new(),
        })
    }
}

impl Groups {
    fn new(aggregate: &AggregateExec) -> Result<Self> {
        let schema = aggregate.schema();
        let keys = Schema::new(&schema.fields()[..aggregate.group_expr().expr().len()]);
        let accumulators =
            aggregate.aggr_expr().iter().map(|call| call.create_groups_accumulator());
        Ok(Self {
            keys: GroupKeys::new(Arc::new(keys))?,
            accumulators: accumulators.collect::<Result<_>>()?,
            of_rows: Vec::new(),
        })
    }

    fn add(&mut self, aggregate: &AggregateExec, batch: &RecordBatch) -> Result<()> {
        let evaluate =
            |expr: &Arc<dyn PhysicalExpr>| expr.evaluate(batch)?.into_array(batch.num_rows());
        let keys = aggregate.group_expr().expr().iter().map(|(key, _)| evaluate(key));
        self.keys.number(&keys.collect::<Result<Vec<_>>>()?, &mut self.of_rows)?;
        let calls = aggregate.aggr_expr().iter().zip(aggregate.filter_expr());
        for (accumulator, (call, filter)) in self.accumulators.iter_mut().zip(calls) {
            let arguments = call.expressions().iter().map(evaluate).collect::<Result<Vec<_>>>()?;
            let passes = filter.as_ref().map(evaluate).transpose()?;
            let passes = passes.as_ref().map(|passes| as_boolean_array(passes)).transpose()?;
            accumulator.update_batch(&arguments, &self.of_rows, passes, self.keys.len())?;
        }
        Ok(())
    }

    fn bytes(&self) -> usize {
        self.keys.bytes() + self.accumulators.iter().map(|own| own.size()).sum::<usize>()
    }

    /// The groups' keys, and what `columns` makes of each accumulator.
    fn into_rows(
        mut self,
        schema: SchemaRef,
        batch_rows: usize,
        columns: impl Fn(&mut dyn GroupsAccumulator) -> Result<Vec<ArrayRef>>,
    ) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        let count = self.keys.len();
        if count == 0 {
            return Ok(stream::empty().boxed());
        }
        let mut all = self.keys.into_columns()?;
        for accumulator in &mut self.accumulators {
            all.extend(columns(accumulator.as_mut())?);
        }
        let all = RecordBatch::try_new(schema, all)?;
        let slice = move |start: usize| Ok(all.slice(start, batch_rows.min(count - start)));
        Ok(stream::iter((0..count).step_by(batch_rows).map(slice)).boxed())
    }
}

async fn total(
    aggregate: Arc<AggregateExec>,
    mut rows: SendableRecordBatchStream,
    context: Arc<TaskContext>,
) -> Result<BoxStream<'static, Result<RecordBatch>>> {
    let memory =
        MemoryConsumer::new("BucketTotals").with_can_spill(true).register(context.memory_pool());
    let mut groups = Groups::new(&aggregate)?;
    while let Some(batch) = rows.try_next().await? {
        groups.add(&aggregate, &batch)?;
        if memory.try_resize(groups.bytes()).is_err() {
            return Ok(handed_over(&aggregate, groups, rows, context)?.boxed());
        }
    }
    let batch_rows = context.session_config().batch_size();
    let totals = groups
        .into_rows(aggregate.schema(), batch_rows, |own| Ok(vec![own.evaluate(EmitTo::All)?]))?;
    Ok(totals
        .inspect(move |_| {
            let _held_with_the_rows = &memory;
        })
        .boxed())
}

/// DataFusion's aggregate over `groups` and the `rest` of the rows.
fn handed_over(
    aggregate: &AggregateExec,
    groups: Groups,
    rest: SendableRecordBatchStream,
    context: Arc<TaskContext>,
) -> Result<SendableRecordBatchStream> {
    let half = |mode, keys, input| {
        let calls = aggregate.aggr_expr().to_vec();
        AggregateExec::try_new(
            mode,
            keys,
            calls,
            aggregate.filter_expr().to_vec(),
            input,
            aggregate.input_schema(),
        )
    };
    let rest = handing_over(rest.schema(), vec![rest.boxed()])?;
    let first = half(AggregateMode::Partial, aggregate.group_expr().clone(), rest)?;
    let batch_rows = context.session_config().batch_size();
    let states = groups.into_rows(first.schema(), batch_rows, |own| own.state(EmitTo::All))?;
    let states = states.chain(first.execute(0, Arc::clone(&context))?).boxed();
    let states = handing_over(first.schema(), vec![states])?;
    half(AggregateMode::Final, aggregate.group_expr().as_final(), states)?.execute(0, context)
}

impl DisplayAs for BucketTotals {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let keys: Vec<&str> =
            self.aggregate.group_expr().expr().iter().map(|(_, name)| name.as_str()).collect();
        write!(f, "{}: by=[{}]", self.name(), keys.join(", "))
    }
}

impl ExecutionPlan for BucketTotals {
    fn name(&self) -> &str {
        "BucketTotals"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.aggregate.properties()
    }

    fn children(&self) -> Vec<&PhysicalPlan> {
        self.aggregate.children()
    }

    fn with_new_children(self: Arc<Self>, children: Vec<PhysicalPlan>) -> Result<PhysicalPlan> {
        let rebuilt =
            replace_children_if_necessary(Arc::clone(&self.aggregate) as PhysicalPlan, children)?;
        rebuilt
            .downcast_ref()
            .map(Self::over)
            .ok_or_else(|| internal_datafusion_err!("an aggregate has changed its kind"))
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.aggregate.apply_expressions(visit)
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let rows = self.aggregate.input().execute(partition, Arc::clone(&context))?;
        let totals = stream::once(total(Arc::clone(&self.aggregate), rows, context)).try_flatten();
        Ok(counted(self.schema(), totals, &self.metrics, partition))
    }
}
