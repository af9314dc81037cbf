//! An executor's cache: the columns of layouts' row groups that it has been asked to keep.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::datatypes::DataType;
use datafusion::execution::memory_pool::{
    MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation,
};
use lru::LruCache;
use parking_lot::Mutex;

use super::column::Column;
use super::table::RowGroup;

/// Nobody tells an executor that a layout has gone, so what is not read for this long goes.
const KEPT_FOR: Duration = Duration::from_secs(3600);
const SWEEP_EVERY: Duration = Duration::from_secs(60);

/// A layout's files never change, so no entry can be stale.
#[derive(PartialEq, Eq, Hash)]
pub(super) struct ColumnId {
    pub group: RowGroup,
    pub column: usize,
    pub data_type: DataType,
}

/// Decoded columns, each with the time of its last use. The longest unused make room for new ones.
pub struct KeptColumns {
    columns: Mutex<LruCache<ColumnId, (Arc<Column>, Instant)>>,
    memory: MemoryReservation,
    most_bytes: usize,
}

impl KeptColumns {
    /// It takes at most half of `pool`.
    pub fn start(pool: &Arc<dyn MemoryPool>) -> Arc<Self> {
        let most_bytes = if let MemoryLimit::Finite(bytes) = pool.memory_limit() {
            bytes / 2
        } else {
            usize::MAX
        };
        let memory = MemoryConsumer::new("CACHE TABLE").register(pool);
        let kept =
            Arc::new(Self { columns: Mutex::new(LruCache::unbounded()), memory, most_bytes });
        let swept = Arc::downgrade(&kept);
        tokio::spawn(async move {
            while let Some(()) = swept.upgrade().map(|kept| kept.make_room(0)) {
                tokio::time::sleep(SWEEP_EVERY).await;
            }
        });
        kept
    }

    pub(super) fn get(&self, id: &ColumnId) -> Option<Arc<Column>> {
        let mut columns = self.columns.lock();
        let (column, used) = columns.get_mut(id)?;
        *used = Instant::now();
        Some(Arc::clone(column))
    }

    /// Keeps `column` if the queries that run leave room for it.
    pub(super) fn put(&self, id: ColumnId, column: &Arc<Column>) {
        self.make_room(column.bytes());
        if self.memory.try_grow(column.bytes()).is_ok()
            && let Some((earlier, _)) =
                self.columns.lock().put(id, (Arc::clone(column), Instant::now()))
        {
            self.memory.shrink(earlier.bytes());
        }
    }

    fn make_room(&self, bytes: usize) {
        let mut columns = self.columns.lock();
        while let Some((_, (column, used))) = columns.peek_lru()
            && (self.memory.size() + bytes > self.most_bytes || used.elapsed() > KEPT_FOR)
        {
            self.memory.shrink(column.bytes());
            columns.pop_lru();
        }
    }
}
