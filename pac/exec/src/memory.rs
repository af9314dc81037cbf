//! Shares of a process's memory, so that no analyst and no operator leaves the others none.

use std::collections::HashMap;
use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use datafusion::common::{Result, resources_err};
use datafusion::execution::memory_pool::{
    GreedyMemoryPool, MemoryLimit, MemoryPool, MemoryReservation,
};
use datafusion::execution::runtime_env::RuntimeEnv;
use parking_lot::Mutex;

/// What all queries of one analyst may reserve together.
const SHARE: f64 = 0.75;

/// A process's runtime, and the shares of its memory that are in use.
pub struct MemoryShares {
    whole: Arc<RuntimeEnv>,
    of_analyst: Mutex<HashMap<String, Weak<Pool>>>,
}

/// So many bytes, perhaps of a larger pool.
#[derive(Debug)]
pub(crate) struct Pool {
    bytes: usize,
    own: GreedyMemoryPool,
    whole: Option<Arc<dyn MemoryPool>>,
    /// What all sorts hold. Each needs about as much again to merge it, and cannot spill that.
    sorting: AtomicUsize,
}

fn is_sort(reservation: &MemoryReservation) -> bool {
    reservation.consumer().name().starts_with("ExternalSorter[")
}

impl Pool {
    pub fn new(bytes: usize, whole: Option<Arc<dyn MemoryPool>>) -> Self {
        Self { bytes, own: GreedyMemoryPool::new(bytes), whole, sorting: AtomicUsize::new(0) }
    }

    fn note_growth(&self, reservation: &MemoryReservation, bytes: usize) {
        if is_sort(reservation) {
            self.sorting.fetch_add(bytes, Relaxed);
        }
    }
}

impl MemoryShares {
    pub fn of(whole: Arc<RuntimeEnv>) -> Self {
        Self { whole, of_analyst: Mutex::default() }
    }

    /// The runtime for this analyst's plans. Admins, who are `None`, may use all memory.
    pub fn runtime(&self, analyst: Option<&str>) -> Arc<RuntimeEnv> {
        let whole = Arc::clone(&self.whole.memory_pool);
        let (Some(analyst), MemoryLimit::Finite(bytes)) = (analyst, whole.memory_limit()) else {
            return Arc::clone(&self.whole);
        };
        let mut pools = self.of_analyst.lock();
        pools.retain(|_, pool| pool.strong_count() > 0);
        let new = || Arc::new(Pool::new((bytes as f64 * SHARE) as usize, Some(whole)));
        let pool = pools.get(analyst).and_then(Weak::upgrade).unwrap_or_else(new);
        pools.insert(analyst.to_owned(), Arc::downgrade(&pool));
        Arc::new(RuntimeEnv { memory_pool: pool, ..self.whole.as_ref().clone() })
    }
}

impl fmt::Display for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.own.fmt(f)
    }
}

impl MemoryPool for Pool {
    fn name(&self) -> &str {
        "share"
    }

    fn grow(&self, reservation: &MemoryReservation, bytes: usize) {
        self.own.grow(reservation, bytes);
        self.note_growth(reservation, bytes);
        self.whole.iter().for_each(|whole| whole.grow(reservation, bytes));
    }

    fn shrink(&self, reservation: &MemoryReservation, bytes: usize) {
        self.own.shrink(reservation, bytes);
        if is_sort(reservation) {
            self.sorting.fetch_sub(bytes, Relaxed);
        }
        self.whole.iter().for_each(|whole| whole.shrink(reservation, bytes));
    }

    fn try_grow(&self, reservation: &MemoryReservation, bytes: usize) -> Result<()> {
        // A sort that took all would still hold it while the next one starts. So an operator that
        // can spill leaves as much free as it has.
        let free = self.bytes.saturating_sub(self.own.reserved());
        let for_merges = if is_sort(reservation) { 2 * self.sorting.load(Relaxed) } else { 0 };
        if reservation.consumer().can_spill()
            && reservation.size() > 0
            && reservation.size() + 2 * bytes + for_merges > free
        {
            return resources_err!("{} has its share of the memory", reservation.consumer().name());
        }
        self.own.try_grow(reservation, bytes)?;
        let of_whole = self.whole.iter().try_for_each(|whole| whole.try_grow(reservation, bytes));
        of_whole.inspect_err(|_| self.own.shrink(reservation, bytes))?;
        self.note_growth(reservation, bytes);
        Ok(())
    }

    fn reserved(&self) -> usize {
        self.own.reserved()
    }

    fn memory_limit(&self) -> MemoryLimit {
        self.own.memory_limit()
    }
}
