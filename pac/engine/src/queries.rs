//! The statements that are running in this process.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use chrono::{DateTime, Utc};
use pac_common::new_query_id;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

/// A statement as SHOW QUERIES lists it, with the means to end it.
#[derive(Clone)]
pub struct Running {
    pub user: String,
    /// Redacted.
    pub sql: String,
    pub started: DateTime<Utc>,
    /// Whether it still waits for its turn.
    pub queued: bool,
    pub progress: Arc<Progress>,
    pub cancel: CancellationToken,
}

/// How far a statement is that knows how much it has to do, in any unit.
#[derive(Default)]
pub struct Progress {
    expected: AtomicUsize,
    done: AtomicUsize,
}

impl Progress {
    pub fn expect(&self, amount: usize) {
        self.expected.fetch_add(amount, Ordering::Relaxed);
    }

    pub fn advance(&self, amount: usize) {
        self.done.fetch_add(amount, Ordering::Relaxed);
    }

    /// From 0 to 1. `None` if nothing is expected.
    pub fn share(&self) -> Option<f64> {
        let [done, expected] =
            [&self.done, &self.expected].map(|count| count.load(Ordering::Relaxed) as f64);
        (expected > 0.0).then(|| (done / expected).min(1.0))
    }
}

/// The running statements, by id. Clones share the list.
#[derive(Clone, Default)]
pub struct Queries(Arc<Mutex<BTreeMap<String, Running>>>);

/// Keeps a statement listed until it is dropped.
pub struct Listing {
    queries: Queries,
    pub id: String,
}

impl Queries {
    /// Lists a statement under a new id.
    pub fn add(&self, running: Running) -> Listing {
        let id = new_query_id();
        self.0.lock().insert(id.clone(), running);
        Listing { queries: self.clone(), id }
    }

    pub fn all(&self) -> BTreeMap<String, Running> {
        self.0.lock().clone()
    }
}

impl Listing {
    pub fn change(&self, change: impl FnOnce(&mut Running)) {
        self.queries.0.lock().get_mut(&self.id).map(change);
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        self.queries.0.lock().remove(&self.id);
    }
}
