//! The first half of the guards' per-unit step, where all its measures are exact sums and counts.
//!
//! DataFusion's partial aggregate hashes the group's keys together with the unit,
//! and keeps each measure in an array of its own: a cache miss each. This one
//! gives the same rows for two misses. The final aggregate, which can spill, stays.

mod table;

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{
    ArrayRef, AsArray, Decimal128Array, Int64Array, RecordBatch, UInt32Array, UInt64Array,
};
use arrow::buffer::NullBuffer;
use arrow::compute::take;
use arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::EmitTo;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion::physical_plan::aggregates::group_values::{GroupValues, new_group_values};
use datafusion::physical_plan::aggregates::order::GroupOrdering;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures::{StreamExt, TryStreamExt};

use table::Table;

/// A table this full is emitted, which keeps positions within 32 bits.
const MAX_ENTRIES: usize = 1 << 23;

pub fn with_fused_unit_totals(job: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
    let fuse = |node: Arc<dyn ExecutionPlan>| {
        Ok(match node.downcast_ref().and_then(UnitTotals::instead_of) {
            Some(fused) => Transformed::yes(Arc::new(fused) as Arc<dyn ExecutionPlan>),
            None => Transformed::no(node),
        })
    };
    Ok(job.transform_up(fuse)?.data)
}

#[derive(Clone, Debug)]
struct UnitTotals {
    input: Arc<dyn ExecutionPlan>,
    keys: Vec<Arc<dyn PhysicalExpr>>,
    unit: Arc<dyn PhysicalExpr>,
    /// Each one's argument, and whether it is only counted.
    measures: Vec<(Arc<dyn PhysicalExpr>, bool)>,
    properties: Arc<PlanProperties>,
}

impl UnitTotals {
    fn instead_of(node: &AggregateExec) -> Option<Self> {
        let (input, group_by) = (node.input(), node.group_expr());
        let ((unit, name), keys) = group_by.expr().split_last()?;
        let type_of = |expr: &Arc<dyn PhysicalExpr>| expr.data_type(&input.schema()).ok();
        let measure = |call: &Arc<AggregateFunctionExpr>| {
            let [argument] = <[_; 1]>::try_from(call.expressions()).ok()?;
            let is_count = call.fun().name() == "count";
            let is_sum = call.fun().name() == "sum"
                && matches!(type_of(&argument)?, DataType::Int64 | DataType::Decimal128(..));
            ((is_count || is_sum) && !call.is_distinct() && call.order_bys().is_empty())
                .then_some((argument, is_count))
        };
        let measures: Vec<_> = node.aggr_expr().iter().map(measure).collect::<Option<_>>()?;
        let suits = *node.mode() == AggregateMode::Partial
            && pac_sql::is_unit_column(name)
            && type_of(unit)? == DataType::UInt64
            && !group_by.has_grouping_set()
            && node.properties().output_ordering().is_none()
            && node.filter_expr().iter().all(Option::is_none)
            && !measures.is_empty()
            && node.schema().fields().len() == keys.len() + 1 + measures.len();
        suits.then(|| Self {
            input: Arc::clone(input),
            keys: keys.iter().map(|(key, _)| Arc::clone(key)).collect(),
            unit: Arc::clone(unit),
            measures,
            properties: Arc::clone(node.properties()),
        })
    }

    /// Totals rows until they end or memory does. `None` if there are none.
    async fn fill(
        &self,
        rows: &mut SendableRecordBatchStream,
        memory: &MemoryReservation,
    ) -> Result<Option<(Vec<ArrayRef>, Table)>> {
        let key_schema = Arc::new(Schema::new(&self.schema().fields()[..self.keys.len()]));
        let mut known: Option<Box<dyn GroupValues>> = (!self.keys.is_empty())
            .then(|| new_group_values(key_schema, &GroupOrdering::None))
            .transpose()?;
        let (mut table, mut groups) = (Table::new(self.measures.len()), Vec::new());
        while let Some(batch) = rows.try_next().await? {
            let evaluate =
                |expr: &Arc<dyn PhysicalExpr>| expr.evaluate(&batch)?.into_array(batch.num_rows());
            match &mut known {
                _ if batch.num_rows() == 0 => continue,
                Some(known) => known.intern(
                    &self.keys.iter().map(evaluate).collect::<Result<Vec<_>>>()?,
                    &mut groups,
                )?,
                None => groups.resize(batch.num_rows(), 0),
            }
            let columns = self
                .measures
                .iter()
                .map(|(argument, is_count)| Ok((evaluate(argument)?, *is_count)));
            table.add(
                &groups,
                evaluate(&self.unit)?.as_primitive(),
                &columns.collect::<Result<Vec<_>>>()?,
            );
            let bytes = table.bytes() + known.as_ref().map_or(0, |known| known.size());
            if table.len() >= MAX_ENTRIES || memory.try_resize(bytes).is_err() {
                break;
            }
        }
        let keys = known.map(|mut known| known.emit(EmitTo::All)).transpose()?;
        Ok((table.len() > 0).then(|| (keys.unwrap_or_default(), table)))
    }
}

fn emit(
    schema: &SchemaRef,
    keys: &[ArrayRef],
    table: &Table,
    entries: Range<usize>,
) -> Result<RecordBatch> {
    let groups = UInt32Array::from_iter_values(entries.clone().map(|entry| table.group(entry)));
    let mut columns =
        keys.iter().map(|key| take(key, &groups, None)).collect::<Result<Vec<_>, _>>()?;
    let has_unit = entries.clone().map(|entry| table.has_unit(entry)).collect::<NullBuffer>();
    columns.push(Arc::new(UInt64Array::new(
        table.digests[entries.clone()].to_vec().into(),
        Some(has_unit).filter(|nulls| nulls.null_count() > 0),
    )));
    for (measure, field) in schema.fields()[columns.len()..].iter().enumerate() {
        let totals = entries.clone().map(|entry| table.total(entry, measure));
        let nulls =
            table.has_value(measure).map(|has_value| NullBuffer::from(&has_value[entries.clone()]));
        columns.push(match field.data_type() {
            DataType::Int64 => {
                Arc::new(Int64Array::new(totals.map(|total| total as i64).collect(), nulls))
            }
            decimal => Arc::new(
                Decimal128Array::new(totals.collect(), nulls).with_data_type(decimal.clone()),
            ),
        });
    }
    Ok(RecordBatch::try_new(Arc::clone(schema), columns)?)
}

impl DisplayAs for UnitTotals {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for UnitTotals {
    fn name(&self) -> &str {
        "UnitTotals"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
    }

    fn with_new_children(
        self: Arc<Self>,
        mut children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self { input: children.swap_remove(0), ..Arc::unwrap_or_clone(self) }))
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        use datafusion::common::tree_node::TreeNodeIterator;
        let arguments = self.measures.iter().map(|(argument, _)| argument);
        self.keys.iter().chain([&self.unit]).chain(arguments).apply_until_stop(visit)
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let consumer = MemoryConsumer::new(self.name()).with_can_spill(true);
        let (memory, batch_rows) =
            (consumer.register(context.memory_pool()), context.session_config().batch_size());
        let rows = self.input.execute(partition, context)?.fuse();
        let rows: SendableRecordBatchStream =
            Box::pin(RecordBatchStreamAdapter::new(self.input.schema(), rows));
        let next_table = move |(node, mut rows, memory): (
            Self,
            SendableRecordBatchStream,
            MemoryReservation,
        )| async move {
            let Some((keys, table)) = node.fill(&mut rows, &memory).await? else {
                return Ok::<_, DataFusionError>(None);
            };
            let (schema, count) = (node.schema(), table.len());
            let batches = (0..count).step_by(batch_rows).map(move |start| {
                emit(&schema, &keys, &table, start..count.min(start + batch_rows))
            });
            Ok(Some((futures::stream::iter(batches), (node, rows, memory))))
        };
        let batches =
            futures::stream::try_unfold((self.clone(), rows, memory), next_table).try_flatten();
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}
