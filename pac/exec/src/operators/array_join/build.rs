//! Collects a join's build side, and indexes it if that suits its keys.

use std::ops::RangeInclusive;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use arrow::compute::{concat, max, min};
use datafusion::common::utils::memory::RecordBatchMemoryCounter;
use datafusion::common::{JoinSide, Result, ScalarValue};
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, DynamicFilterPhysicalExpr, lit};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::joins::PartitionMode;
use futures::{StreamExt, TryStreamExt};

use super::index::Index;
use super::{JoinSpec, keys_of};
use crate::operators::{PhysicalPlan, handing_over};

/// With fewer rows DataFusion's join is as fast, and it prunes the other side by each key.
const MIN_ROWS: usize = 256;

/// What the index may cost, for each row that it holds and each that it looks up.
const BYTES_PER_BUILT_ROW: u64 = 72;
const BYTES_PER_PROBED_ROW: u64 = 2;

/// The rows to look up are an estimate, which is believed up to here.
const MAX_PROBED_ROWS: u64 = 1 << 26;

/// What has become of the build side.
pub enum Built {
    Indexed(Arc<Indexed>),
    /// DataFusion's join, over the rows that were collected.
    Hashed(PhysicalPlan),
}

/// The build side, ready for looking up keys.
pub struct Indexed {
    pub index: Index,
    /// The build side's columns, where they are needed.
    pub columns: Vec<Option<ArrayRef>>,
    _memory: MemoryReservation,
}

/// Reads one partition of the build side, and chooses how it is joined.
pub async fn build(
    spec: Arc<JoinSpec>,
    partition: usize,
    context: Arc<TaskContext>,
) -> Result<Built> {
    let join = &spec.join;
    let memory = MemoryConsumer::new("ArrayJoin").register(context.memory_pool());
    let mut input = join.left().execute(partition, context)?;
    let mut chunks = Vec::new();
    let mut rows = 0;
    let mut lowest = i64::MAX;
    let mut highest = i64::MIN;
    let mut buffers = RecordBatchMemoryCounter::new();
    while let Some(batch) = input.try_next().await? {
        let keys = keys_of(&join.on()[0].0, &batch)?;
        let Some((least, greatest)) = min(&keys).zip(max(&keys)) else { continue };
        // Batches may be slices of one buffer, and their keys a copy.
        let counted = RecordBatch::try_from_iter([("key", Arc::new(keys.clone()) as ArrayRef)])?;
        memory.try_grow(buffers.count_batch(&batch) + buffers.count_batch(&counted))?;
        rows += keys.len();
        lowest = lowest.min(least);
        highest = highest.max(greatest);
        chunks.push((least, keys, batch));
    }
    let range = lowest..=highest;
    let held = memory.size();
    let worth = spec.probed_rows.min(MAX_PROBED_ROWS) * BYTES_PER_PROBED_ROW;
    let is_dense = Index::bytes(rows, Some(&range)) <= worth.max(BYTES_PER_BUILT_ROW * rows as u64);
    let dense = is_dense.then_some(&range);
    let suits = if spec.is_shared() { is_dense && rows >= MIN_ROWS } else { rows > 0 }
        && rows < u32::MAX as usize
        && memory.try_grow(Index::bytes(rows, dense) as usize).is_ok();
    if !suits {
        return hashed(&spec, chunks.into_iter().map(|(_, _, batch)| batch).collect());
    }
    // Partitions deliver in any order. A sorted table so becomes sorted again.
    if is_dense {
        chunks.sort_by_key(|&(least, ..)| least);
    }
    let (keys, batches): (Vec<Int64Array>, Vec<RecordBatch>) =
        chunks.into_iter().map(|(_, keys, batch)| (keys, batch)).unzip();
    let index = Index::new(&keys, dense);
    drop(keys);
    let columns = whole_columns(&spec, batches)?;
    let kept: usize = columns.iter().flatten().map(|column| column.get_array_memory_size()).sum();
    memory.shrink(held.saturating_sub(kept));
    prune_probe_side(&spec, &range)?;
    Ok(Built::Indexed(Arc::new(Indexed { index, columns, _memory: memory })))
}

/// One column at a time, so that no more than one is held twice.
fn whole_columns(spec: &JoinSpec, batches: Vec<RecordBatch>) -> Result<Vec<Option<ArrayRef>>> {
    let filtered = spec.join.filter().into_iter().flat_map(|filter| filter.column_indices());
    let mut pieces = vec![Vec::new(); spec.join.left().schema().fields().len()];
    for column in spec.outputs.iter().chain(filtered).filter(|column| column.side == JoinSide::Left)
    {
        pieces[column.index] =
            batches.iter().map(|batch| Arc::clone(batch.column(column.index))).collect();
    }
    drop(batches);
    let whole = |pieces: Vec<ArrayRef>| {
        let pieces: Vec<_> = pieces.iter().map(AsRef::as_ref).collect();
        Ok((!pieces.is_empty()).then(|| concat(&pieces)).transpose()?)
    };
    pieces.into_iter().map(whole).collect()
}

/// Tells the scans on the other side which keys can match.
fn prune_probe_side(spec: &JoinSpec, range: &RangeInclusive<i64>) -> Result<()> {
    let key = &spec.join.on()[0].1;
    let key_type = key.data_type(&spec.join.right().schema())?;
    let bound = |operator, value: i64| -> Result<_> {
        let value = lit(ScalarValue::from(value).cast_to(&key_type)?);
        Ok(Arc::new(BinaryExpr::new(Arc::clone(key), operator, value)))
    };
    for filter in spec.join.dynamic_expressions_produced() {
        let Some(filter) = filter.downcast_ref::<DynamicFilterPhysicalExpr>() else { continue };
        let from = bound(Operator::GtEq, *range.start())?;
        let to = bound(Operator::LtEq, *range.end())?;
        filter.update(Arc::new(BinaryExpr::new(from, Operator::And, to)))?;
        filter.mark_complete();
    }
    Ok(())
}

fn hashed(spec: &JoinSpec, batches: Vec<RecordBatch>) -> Result<Built> {
    let rows = futures::stream::iter(batches.into_iter().map(Ok)).boxed();
    let left = handing_over(spec.join.left().schema(), vec![rows])?;
    let sides = vec![left, Arc::clone(spec.join.right())];
    let join = spec.join.builder().with_partition_mode(PartitionMode::CollectLeft);
    Ok(Built::Hashed(join.with_new_children(sides)?.build_exec()?))
}
