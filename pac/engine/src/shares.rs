//! Each user's share of a process: threads of their own, memory, and turns to run queries.
//!
//! The system shares the cores out among threads, so no user's work can keep another's waiting.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::execution::{SessionState, SessionStateBuilder};
use pac_catalog::catalog::User;
use pac_common::{Error, Result};
use pac_exec::{JobSetting, MemoryShares};
use parking_lot::Mutex;
use tokio::runtime::{Handle, Runtime};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// One analyst's queries take at most one in so many of the turns.
const TURNS_DIVISOR: usize = 4;
/// An analyst's statements that have a thread at once. More wait.
const MAX_STATEMENTS: usize = 32;
/// A share's threads end once it has been unused for this long.
const KEPT_FOR: Duration = Duration::from_secs(60);

/// The shares of the users who have been at work lately.
pub struct Shares {
    /// It knows no table.
    state: SessionState,
    memory: MemoryShares,
    max_queries: usize,
    all_turns: Arc<Semaphore>,
    /// One fewer, so that an admin's query need not wait for theirs.
    analysts_turns: Arc<Semaphore>,
    /// By the user's id and whether they are an admin.
    of_user: Mutex<HashMap<(String, bool), LastUsed>>,
}

/// A share, and when it was last in use.
type LastUsed = (Arc<Share>, Instant);

/// What all statements of one user have together.
pub struct Share {
    /// Each statement starts from a copy.
    pub state: SessionState,
    pub threads: Handle,
    /// One for each statement that may have a thread.
    pub places: Arc<Semaphore>,
    /// One statement at a time may plan at length.
    pub heavy_planning: Arc<Semaphore>,
    /// And one may keep its plan from one call to the next.
    pub kept_plans: Arc<Semaphore>,
    /// A query needs a permit of each, in this order.
    turns: Vec<Arc<Semaphore>>,
    runtime: Option<Runtime>,
}

/// A statement's place among those that may run at once.
pub struct Turn {
    _permits: Vec<OwnedSemaphorePermit>,
}

impl Shares {
    pub fn new(state: SessionState, max_queries: usize) -> Self {
        Self {
            memory: MemoryShares::of(Arc::clone(state.runtime_env())),
            state,
            max_queries,
            all_turns: Arc::new(Semaphore::new(max_queries)),
            analysts_turns: Arc::new(Semaphore::new(max_queries.max(2) - 1)),
            of_user: Mutex::default(),
        }
    }

    pub fn of(&self, user: &User) -> Result<Arc<Share>> {
        let key = (user.id.clone(), user.admin);
        let mut shares = self.of_user.lock();
        let share = shares
            .remove(&key)
            .map_or_else(|| self.start(user).map(Arc::new), |(known, _)| Ok(known))?;
        shares.insert(key, (Arc::clone(&share), Instant::now()));
        Ok(share)
    }

    /// Ends the threads of users who have left.
    pub fn sweep(&self) {
        self.of_user.lock().retain(|_, (share, used)| {
            if Arc::strong_count(share) > 1 {
                *used = Instant::now();
            }
            used.elapsed() < KEPT_FOR
        });
    }

    fn start(&self, user: &User) -> Result<Share> {
        let runtime = pac_exec::threads()
            .map_err(|error| Error::Unavailable(format!("cannot start threads: {error}")))?;
        let mut state = self.state.clone();
        let mut turns = vec![Arc::clone(&self.all_turns)];
        if !user.admin {
            let setting = JobSetting { analyst: Some(user.id.clone()), ..JobSetting::default() };
            state.config_mut().options_mut().extensions.insert(setting);
            state = SessionStateBuilder::new_from_existing(state)
                .with_runtime_env(self.memory.runtime(Some(&user.id)))
                .build();
            let own = Arc::new(Semaphore::new(self.max_queries.div_ceil(TURNS_DIVISOR)));
            turns.splice(..0, [own, Arc::clone(&self.analysts_turns)]);
        }
        Ok(Share {
            state,
            threads: runtime.handle().clone(),
            places: Arc::new(Semaphore::new(if user.admin {
                Semaphore::MAX_PERMITS
            } else {
                MAX_STATEMENTS
            })),
            heavy_planning: Arc::new(Semaphore::new(1)),
            kept_plans: Arc::new(Semaphore::new(1)),
            turns,
            runtime: Some(runtime),
        })
    }
}

impl Share {
    pub async fn turn(&self) -> Turn {
        let mut permits = Vec::new();
        for turns in &self.turns {
            permits.extend(Arc::clone(turns).acquire_owned().await);
        }
        Turn { _permits: permits }
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        // Dropping it would block, which a task must not.
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}
