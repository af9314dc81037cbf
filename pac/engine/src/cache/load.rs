//! Reads a table into chunks. Those of a private table are arranged by unit.

use std::sync::Arc;

use arrow::compute::BatchCoalescer;
use datafusion::common::runtime::SpawnedTask;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryPool, MemoryReservation};
use futures::{StreamExt, TryStreamExt, stream};
use pac_common::Result;
use pac_exec::{Arranger, BucketChunk, ChunkStream};
use pac_storage::chunks::{CHUNK_ROWS, Chunk, ChunkColumns, Column, Contents};

use crate::tables::Tables;
use crate::unit_keys::{UnitKeys, arrangement, has_unique_parents, key_columns, unique_references};

/// The same for all tables of a process, and enough to keep its cores busy.
fn buckets() -> u32 {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    (4 * cores).next_power_of_two().max(64) as u32
}

/// A table's rows, each with its unit's key. They count against the memory limit.
pub async fn load(
    name: &str,
    tables: &Tables,
    pool: &Arc<dyn MemoryPool>,
) -> Result<Arc<Contents>> {
    let memory = Arc::new(MemoryConsumer::new(format!("CACHE TABLE {name}")).register(pool));
    let has_unique_parents = has_unique_parents(name, tables).await?;
    let plan = UnitKeys { tables, has_unique_parents }.all_rows(name)?;
    let schema = Arc::clone(plan.schema().inner());
    let partitions = tables.runner().run_partitions(&plan).await?;
    let streams = match key_columns(name, &schema, &tables.policy)? {
        Some(key) => {
            let arranger =
                Arranger::new(Arc::clone(&schema), key, buckets(), tables.state.task_ctx());
            arranger.arrange(partitions.into_iter().map(StreamExt::boxed).collect()).await?
        }
        None => partitions.into_iter().map(in_their_order).collect(),
    };
    let start = |chunks| SpawnedTask::spawn(held(chunks, Arc::clone(&memory)));
    let tasks: Vec<_> = streams.into_iter().map(start).collect();
    let mut chunks = Vec::new();
    for task in tasks {
        chunks.extend(task.join().await??);
    }
    chunks.sort_by_key(|chunk| chunk.bucket);
    let mut contents = Contents::held(schema, chunks, memory)?;
    let unique = unique_references(name, tables).await?;
    contents.arrangement = arrangement(name, &contents, buckets(), &unique, &tables.policy)?;
    Ok(Arc::new(contents))
}

/// One partition's rows, in chunks that are small enough for their bounds to tell something.
fn in_their_order(rows: SendableRecordBatchStream) -> ChunkStream {
    let pending = BatchCoalescer::new(rows.schema(), CHUNK_ROWS / 2);
    let chunks = stream::try_unfold((rows.fuse(), pending), async |(mut rows, mut pending)| {
        while !pending.has_completed_batch()
            && let Some(batch) = rows.try_next().await?
        {
            pending.push_batch(batch)?;
        }
        if !pending.has_completed_batch() {
            pending.finish_buffered_batch()?;
        }
        let chunk = pending.next_completed_batch().map(|rows| BucketChunk { bucket: None, rows });
        Ok(chunk.map(|chunk| (chunk, (rows, pending))))
    });
    chunks.boxed()
}

async fn held(mut chunks: ChunkStream, memory: Arc<MemoryReservation>) -> Result<Vec<Chunk>> {
    let mut all = Vec::new();
    while let Some(BucketChunk { bucket, rows }) = chunks.try_next().await? {
        let columns =
            rows.columns().iter().cloned().map(Column::new).collect::<Result<Vec<_>, _>>()?;
        memory.try_grow(columns.iter().map(Column::bytes).sum())?;
        all.push(Chunk {
            rows: rows.num_rows(),
            bucket: bucket.unwrap_or(0),
            columns: ChunkColumns::Held(columns),
        });
        tokio::task::yield_now().await;
    }
    Ok(all)
}
