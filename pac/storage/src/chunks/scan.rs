//! Scans chunks. Conditions run on their narrow columns, and only rows that pass are decoded.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::{TreeNodeIterator, TreeNodeRecursion};
use datafusion::common::{Result, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::Expr;
use datafusion::physical_expr::{EquivalenceProperties, Partitioning, PhysicalExpr};
use datafusion::physical_plan::coop::make_cooperative;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType, SchedulingType};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricBuilder, MetricsSet};
use datafusion::physical_plan::statistics::StatisticsArgs;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures::{StreamExt, TryStreamExt, stream};

use super::conditions::{Condition, batch, passing_rows};
use super::key_set::{KeySet, KeySlots};
use super::open::{Fetcher, OpenChunk, Readers};
use super::table::{Chunk, Contents};

/// How many chunks a partition fetches at a time.
const FETCHES: usize = 2;

/// The operator that reads a cached table or a layout.
#[derive(Clone)]
pub struct ChunkScan {
    pub(super) contents: Arc<Contents>,
    pub(super) partitions: Arc<[Vec<Arc<Chunk>>]>,
    pub(super) conditions: Vec<Condition>,
    pub(super) projection: Vec<usize>,
    /// No row may decide how much is read.
    pub(super) is_steady: bool,
    /// Columns of the table, each with the keys that a join above wants.
    wanted: Vec<(usize, Arc<KeySlots>)>,
    readers: Arc<Readers>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl Contents {
    /// The columns at `projection` of the rows that pass `filters`.
    pub(super) fn scan(
        self: &Arc<Self>,
        state: &dyn Session,
        projection: Vec<usize>,
        filters: &[Expr],
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let is_steady = !state.config_options().execution.parquet.pruning;
        let chunks = self.candidates(if is_steady { &[] } else { filters }, state);
        let share = chunks.len().div_ceil(state.config().target_partitions()).max(1);
        let mut partitions: Vec<_> = chunks.chunks(share).map(<[_]>::to_vec).collect();
        partitions.resize(partitions.len().max(1), Vec::new());
        let conditions = filters
            .iter()
            .map(|filter| Condition::of_filter(filter, &self.schema, state))
            .collect::<Result<_>>()?;
        Ok(Arc::new(ChunkScan::new(
            Arc::clone(self),
            partitions,
            conditions,
            projection,
            is_steady,
        )?))
    }
}

fn properties(schema: SchemaRef, partitions: usize) -> Arc<PlanProperties> {
    let properties = PlanProperties::new(
        EquivalenceProperties::new(schema),
        Partitioning::UnknownPartitioning(partitions),
        EmissionType::Incremental,
        Boundedness::Bounded,
    );
    Arc::new(properties.with_scheduling_type(SchedulingType::Cooperative))
}

impl ChunkScan {
    pub(super) fn new(
        contents: Arc<Contents>,
        partitions: Vec<Vec<Arc<Chunk>>>,
        conditions: Vec<Condition>,
        projection: Vec<usize>,
        is_steady: bool,
    ) -> Result<Self> {
        Ok(Self {
            properties: properties(
                Arc::new(contents.schema.project(&projection)?),
                partitions.len(),
            ),
            partitions: partitions.into(),
            wanted: Vec::new(),
            readers: Arc::default(),
            metrics: ExecutionPlanMetricsSet::new(),
            contents,
            conditions,
            projection,
            is_steady,
        })
    }

    pub fn contents(&self) -> &Arc<Contents> {
        &self.contents
    }

    pub fn is_in_memory(&self) -> bool {
        self.contents.store.is_none()
    }

    /// Whether each read waits for a network.
    pub fn is_remote(&self) -> bool {
        self.contents.store.as_ref().is_some_and(|store| !store.as_str().starts_with("file:"))
    }

    fn with_partitions(&self, partitions: Vec<Vec<Arc<Chunk>>>) -> Self {
        let properties = properties(self.schema(), partitions.len());
        Self { partitions: partitions.into(), properties, ..self.clone() }
    }

    /// The scan with `count` partitions: the one with each chunk is `partition_of` its bucket.
    pub fn by_buckets(&self, count: usize, partition_of: impl Fn(u32) -> usize) -> Self {
        let mut partitions = vec![Vec::new(); count];
        for chunk in self.partitions.iter().flatten() {
            partitions[partition_of(chunk.bucket)].push(Arc::clone(chunk));
        }
        self.with_partitions(partitions)
    }

    /// The scan with just these partitions, numbered from 0.
    pub fn only(&self, partitions: Range<usize>) -> Self {
        self.with_partitions(self.partitions[partitions].to_vec())
    }

    /// The scan, free to leave out rows whose value in this of its columns is not among `keys`.
    pub fn wanting(&self, column: usize, keys: Arc<KeySlots>) -> Self {
        let mut scan = self.clone();
        scan.wanted.push((self.projection[column], keys));
        scan
    }

    /// The table's columns that it reads.
    fn columns(&self) -> Vec<usize> {
        let filtered = self.conditions.iter().flat_map(|condition| &condition.columns);
        filtered.chain(&self.projection).copied().collect()
    }

    fn batches(
        self: Arc<Self>,
        chunk: OpenChunk,
        keys: &[(usize, Arc<KeySet>)],
        batch_rows: usize,
    ) -> Result<impl Iterator<Item = Result<RecordBatch>> + use<>> {
        if self.is_steady {
            self.columns().into_iter().try_for_each(|index| chunk.column(index).map(drop))?;
        }
        let rows = passing_rows(&chunk, &self.conditions, keys, self.is_steady)?;
        // Batches of equal size, so that no chunk ends in a tiny one.
        let size = rows.len().div_ceil(rows.len().div_ceil(batch_rows).max(1)).max(1);
        Ok((0..rows.len()).step_by(size).map(move |start| {
            let own = rows.slice(start, size.min(rows.len() - start));
            batch(&self.schema(), chunk.read(&self.projection, &own)?, own.len())
        }))
    }
}

impl fmt::Debug for ChunkScan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, f)
    }
}

impl DisplayAs for ChunkScan {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let place = match (self.is_in_memory(), self.contents.is_kept) {
            (true, _) => "cached",
            (_, true) => "layout, cached",
            _ => "layout",
        };
        let chunks: usize = self.partitions.iter().map(Vec::len).sum();
        let conditions: Vec<String> =
            self.conditions.iter().map(|condition| condition.expr.to_string()).collect();
        let keys: Vec<&str> = self
            .wanted
            .iter()
            .map(|(key, _)| self.contents.schema.field(*key).name().as_str())
            .collect();
        write!(
            f,
            "ChunkScan: {place}, {chunks} of {} chunks, filters=[{}], keys=[{}]",
            self.contents.chunks.len(),
            conditions.join(", "),
            keys.join(", ")
        )
    }
}

impl ExecutionPlan for ChunkScan {
    fn name(&self) -> &str {
        "ChunkScan"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        Vec::new()
    }

    fn with_new_children(
        self: Arc<Self>,
        _: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.conditions.iter().apply_until_stop(|condition| visit(&condition.expr))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        if args.partition().is_some() {
            return Ok(Arc::new(Statistics::new_unknown(&self.schema())));
        }
        let rows = Precision::Exact(self.partitions.iter().flatten().map(|chunk| chunk.rows).sum());
        let columns = self.projection.iter().map(|&index| self.contents.columns[index].clone());
        Ok(Arc::new(Statistics {
            num_rows: if self.conditions.is_empty() { rows } else { rows.to_inexact() },
            total_byte_size: Precision::Absent,
            column_statistics: columns.collect(),
        }))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let batch_rows = context.session_config().batch_size();
        let fetcher = Arc::new(Fetcher {
            store: self.contents.store.clone(),
            schema: Arc::clone(&self.contents.schema),
            columns: self.columns(),
            readers: Arc::clone(&self.readers),
            kept: context.session_config().get_extension().filter(|_| self.contents.is_kept),
            context,
        });
        let scan = Arc::new(self.clone());
        let mut keys = None;
        let batches_of = move |chunk| {
            // A join reads its second side only once it has all of its first.
            let keys: &mut Vec<_> = keys.get_or_insert_with(|| {
                let slots = scan.wanted.iter().rev();
                slots
                    .filter_map(|(column, slots)| Some((*column, slots.take(partition)?)))
                    .collect()
            });
            std::future::ready(Arc::clone(&scan).batches(chunk, keys, batch_rows).map(stream::iter))
        };
        let count = MetricBuilder::new(&self.metrics).output_rows(partition);
        let batches = stream::iter(self.partitions[partition].clone())
            .map(move |chunk| Arc::clone(&fetcher).open(chunk))
            .buffered(FETCHES)
            .and_then(batches_of)
            .try_flatten()
            .inspect_ok(move |batch| count.add(batch.num_rows()));
        Ok(make_cooperative(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches))))
    }
}
