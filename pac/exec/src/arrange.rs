//! Sorts a table's rows into buckets of whole units, in bounded memory.
//!
//! Rows are dealt onto piles by the hash of their unit's key. A pile that is too large to sort is
//! dealt again, until it is one bucket. That is then sorted a slab at a time, so a unit's rows mostly
//! lie together, but nothing may rely on it.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{RecordBatch, UInt32Array, UInt64Array};
use arrow::compute::{concat_batches, take_arrays};
use arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::utils::memory::RecordBatchMemoryCounter;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::SpillManager;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, SpillMetrics};
use datafusion::physical_plan::spill::spill_pool::{SpillPoolSink, spsc_channel};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use pac_sql::functions::bucket_hashes;
use pac_storage::chunks::{CHUNK_ROWS, compact};
use parking_lot::Mutex;

/// Each has a file open once it has spilled.
const MAX_PILES: u32 = 128;
/// What one task deals at a time, and the most that it sorts.
const MAX_DEALT_BYTES: usize = 32 << 20;
const MAX_SLAB_BYTES: usize = 256 << 20;

/// Rows as they arrive.
pub type Rows = BoxStream<'static, Result<RecordBatch>>;

/// The chunks that one task makes.
pub type ChunkStream = BoxStream<'static, Result<BucketChunk>>;

/// At most [`CHUNK_ROWS`] rows of one bucket.
pub struct BucketChunk {
    /// `None` if the rows have no unit.
    pub bucket: Option<u32>,
    pub rows: RecordBatch,
}

/// Arranges one table.
pub struct Arranger {
    schema: SchemaRef,
    /// The columns with each row's unit's key.
    key: Vec<usize>,
    buckets: u32,
    context: Arc<TaskContext>,
    disk: Arc<SpillManager>,
    /// For the rows that wait on piles.
    waiting: MemoryReservation,
    most_waiting: usize,
    slab_bytes: usize,
}

/// The rows of some neighbouring buckets.
#[derive(Default)]
struct Pile {
    /// `None` for the rows without a unit.
    buckets: Option<Range<u32>>,
    held: Vec<RecordBatch>,
    /// Once it has spilled, all its rows go there.
    file: Option<(SpillPoolSink, SendableRecordBatchStream)>,
    bytes: usize,
}

/// These rows of `batch`, in buffers of their own.
fn copy_of(batch: &RecordBatch, rows: &UInt32Array) -> Result<RecordBatch> {
    let columns = take_arrays(batch.columns(), rows, None)?.into_iter().map(compact);
    Ok(RecordBatch::try_new(batch.schema(), columns.collect())?)
}

impl Arranger {
    pub fn new(
        schema: SchemaRef,
        key: Vec<usize>,
        buckets: u32,
        context: Arc<TaskContext>,
    ) -> Arc<Self> {
        let pool = context.memory_pool();
        let memory =
            if let MemoryLimit::Finite(bytes) = pool.memory_limit() { bytes } else { usize::MAX };
        let metrics = SpillMetrics::new(&ExecutionPlanMetricsSet::new(), 0);
        Arc::new(Self {
            disk: Arc::new(SpillManager::new(context.runtime_env(), metrics, Arc::clone(&schema))),
            waiting: MemoryConsumer::new("rows that wait for their bucket").register(pool),
            most_waiting: memory / 5,
            slab_bytes: (memory / 6 / context.session_config().target_partitions())
                .min(MAX_SLAB_BYTES),
            schema,
            key,
            buckets,
            context,
        })
    }

    /// Reads all `partitions`. Returns a stream for each core, of which any may get any bucket.
    pub async fn arrange(self: Arc<Self>, partitions: Vec<Rows>) -> Result<Vec<ChunkStream>> {
        let piles = Arc::new(Mutex::new(self.deal(partitions, 0..self.buckets).await?));
        let worker = |_| {
            let piles = Arc::clone(&piles);
            let arranger = Arc::clone(&self);
            let next = std::iter::from_fn(move || piles.lock().pop());
            stream::iter(next).flat_map(move |pile| Arc::clone(&arranger).chunks(pile)).boxed()
        };
        Ok((0..self.context.session_config().target_partitions()).map(worker).collect())
    }

    fn bucket_of(&self, hash: u64) -> u32 {
        ((u128::from(hash) * u128::from(self.buckets)) >> u64::BITS) as u32
    }

    fn hashes(&self, batch: &RecordBatch) -> Result<UInt64Array> {
        bucket_hashes(batch.project(&self.key)?.columns(), batch.num_rows())
    }

    /// The next rows, up to about `bytes` of them or as many as fit, with the memory that they take.
    async fn gather(
        &self,
        rows: &mut Rows,
        bytes: usize,
    ) -> Result<Option<(RecordBatch, MemoryReservation)>> {
        let memory = MemoryConsumer::new("rows that are sorted into buckets")
            .register(self.context.memory_pool());
        let mut counter = RecordBatchMemoryCounter::new();
        let mut batches = Vec::new();
        while memory.size() < 2 * bytes.max(1)
            && let Some(batch) = rows.try_next().await?
        {
            // They are copied once.
            let fits = memory.try_grow(2 * counter.count_batch(&batch)).is_ok();
            batches.push(batch);
            if !fits {
                break;
            }
        }
        if batches.is_empty() {
            return Ok(None);
        }
        Ok(Some((concat_batches(&self.schema, &batches)?, memory)))
    }

    /// Deals rows of these `buckets`, or of no unit, onto piles. The last pile comes first.
    async fn deal(
        self: &Arc<Self>,
        partitions: Vec<Rows>,
        buckets: Range<u32>,
    ) -> Result<Vec<Pile>> {
        let width = (buckets.len() as u32).div_ceil(MAX_PILES);
        let ranges = buckets
            .clone()
            .step_by(width as usize)
            .map(|first| Some(first..buckets.end.min(first + width)));
        let pile = |buckets| Mutex::new(Pile { buckets, ..Pile::default() });
        let piles: Arc<Vec<Mutex<Pile>>> =
            Arc::new([None].into_iter().chain(ranges).map(pile).collect());
        let deal_partition = |rows: Rows| {
            let arranger = Arc::clone(self);
            let piles = Arc::clone(&piles);
            SpawnedTask::spawn(async move {
                let mut rows = rows.fuse().boxed();
                let bytes = arranger.slab_bytes.min(MAX_DEALT_BYTES);
                while let Some((batch, _memory)) = arranger.gather(&mut rows, bytes).await? {
                    let mut dealt = vec![Vec::new(); piles.len()];
                    for (row, hash) in (0..).zip(&arranger.hashes(&batch)?) {
                        let pile = hash.map_or(0, |hash| {
                            1 + (arranger.bucket_of(hash) - buckets.start) / width
                        });
                        dealt[pile as usize].push(row);
                    }
                    for (pile, own) in piles.iter().zip(dealt).filter(|(_, own)| !own.is_empty()) {
                        let own = copy_of(&batch, &own.into())?;
                        arranger.put(&mut pile.lock(), own)?;
                    }
                }
                Result::<_>::Ok(())
            })
        };
        for task in partitions.into_iter().map(deal_partition).collect::<Vec<_>>() {
            task.await.map_err(pac_common::Error::from)??;
        }
        Ok(piles.iter().rev().map(|pile| std::mem::take(&mut *pile.lock())).collect())
    }

    fn put(&self, pile: &mut Pile, batch: RecordBatch) -> Result<()> {
        let bytes = batch.get_array_memory_size();
        if pile.file.is_none()
            && (self.waiting.size() + bytes > self.most_waiting
                || self.waiting.try_grow(bytes).is_err())
        {
            pile.file = Some(spsc_channel(usize::MAX, Arc::clone(&self.disk)));
            self.waiting.shrink(pile.bytes);
        }
        pile.bytes += bytes;
        pile.held.push(batch);
        match &pile.file {
            Some((file, _)) => pile.held.drain(..).try_for_each(|batch| file.push_batch(&batch)),
            None => Ok(()),
        }
    }

    fn chunks(self: Arc<Self>, pile: Pile) -> ChunkStream {
        let Pile { buckets, held, file, bytes } = pile;
        let arranger = Arc::clone(&self);
        let free = move |batch: RecordBatch| {
            arranger.waiting.shrink(batch.get_array_memory_size());
            Ok(batch)
        };
        let spilled = stream::iter(file.map(|(_, rows)| rows)).flatten();
        let rows = stream::iter(held).map(free).chain(spilled).fuse().boxed();
        if let Some(buckets) =
            buckets.filter(|buckets| buckets.len() > 1 && bytes > self.slab_bytes)
        {
            let deal_again = async move {
                let piles = self.deal(vec![rows], buckets).await?.into_iter().rev();
                Result::<_>::Ok(
                    stream::iter(piles).flat_map(move |pile| Arc::clone(&self).chunks(pile)),
                )
            };
            return stream::once(deal_again).try_flatten().boxed();
        }
        let slabs = stream::try_unfold((self, rows), async |(arranger, mut rows)| {
            let Some((slab, memory)) = arranger.gather(&mut rows, arranger.slab_bytes).await?
            else {
                return Result::<_>::Ok(None);
            };
            let copy = move |(bucket, rows): (Option<u32>, UInt32Array), slab: &RecordBatch| {
                let _held_with_the_slab = &memory;
                Ok(BucketChunk { bucket, rows: copy_of(slab, &rows)? })
            };
            let chunks = arranger.cut(&slab)?.into_iter().map(move |chunk| copy(chunk, &slab));
            Ok(Some((stream::iter(chunks), (arranger, rows))))
        });
        slabs.try_flatten().boxed()
    }

    /// The rows of each of a slab's chunks. Those of one unit keep their order.
    fn cut(&self, slab: &RecordBatch) -> Result<Vec<(Option<u32>, UInt32Array)>> {
        let mut order: Vec<(Option<u64>, u32)> = self.hashes(slab)?.iter().zip(0..).collect();
        order.sort_unstable();
        let bucket = |row: &(Option<u64>, u32)| row.0.map(|hash| self.bucket_of(hash));
        let chunks = order
            .chunk_by(|a, b| bucket(a) == bucket(b))
            .flat_map(|rows| rows.chunks(rows.len().div_ceil(rows.len().div_ceil(CHUNK_ROWS))));
        Ok(chunks.map(|rows| (bucket(&rows[0]), rows.iter().map(|row| row.1).collect())).collect())
    }
}
