//! Each analyst's share of a process's memory, so that one cannot leave the others none.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Weak};

use datafusion::common::Result;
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
    of_analyst: Mutex<HashMap<String, Weak<SharePool>>>,
}

/// Reserves in both pools.
#[derive(Debug)]
struct SharePool {
    whole: Arc<dyn MemoryPool>,
    own: GreedyMemoryPool,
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
        let new = || {
            Arc::new(SharePool {
                whole,
                own: GreedyMemoryPool::new((bytes as f64 * SHARE) as usize),
            })
        };
        let pool = pools.get(analyst).and_then(Weak::upgrade).unwrap_or_else(new);
        pools.insert(analyst.to_owned(), Arc::downgrade(&pool));
        Arc::new(RuntimeEnv { memory_pool: pool, ..self.whole.as_ref().clone() })
    }
}

impl fmt::Display for SharePool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.own.fmt(f)
    }
}

impl MemoryPool for SharePool {
    fn name(&self) -> &str {
        "share"
    }

    fn grow(&self, reservation: &MemoryReservation, bytes: usize) {
        self.own.grow(reservation, bytes);
        self.whole.grow(reservation, bytes);
    }

    fn shrink(&self, reservation: &MemoryReservation, bytes: usize) {
        self.own.shrink(reservation, bytes);
        self.whole.shrink(reservation, bytes);
    }

    fn try_grow(&self, reservation: &MemoryReservation, bytes: usize) -> Result<()> {
        self.own.try_grow(reservation, bytes)?;
        self.whole.try_grow(reservation, bytes).inspect_err(|_| self.own.shrink(reservation, bytes))
    }

    fn reserved(&self) -> usize {
        self.own.reserved()
    }

    fn memory_limit(&self) -> MemoryLimit {
        self.own.memory_limit()
    }
}
