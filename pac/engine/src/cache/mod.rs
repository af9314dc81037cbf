//! `CACHE TABLE`: a table's rows in memory, each with its unit's key, and arranged by unit.
//!
//! A plan's shape depends only on whether a table is meant to be cached. Once it is scanned, the
//! versions of its files and policy, and of its ancestors', are compared with those that were
//! loaded. If they differ, it is loaded again.

mod load;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::execution::memory_pool::MemoryPool;
use datafusion::logical_expr::{Expr, LogicalPlan};
use pac_common::{Result, meter};
use pac_sql::TableScans;
use pac_storage::chunks::{ChunkSource, Contents, Reading};
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use crate::tables::Tables;
use crate::unit_keys::{UnitKeys, scans_of};

/// One version of a table.
struct Loaded {
    version: blake3::Hash,
    /// `None` if it did not fit into memory.
    contents: Option<Arc<Contents>>,
}

/// Whoever finds a table stale loads it, and the others wait for that.
type CacheSlot = Arc<tokio::sync::Mutex<Loaded>>;

/// The cached tables of one process, by name.
pub struct Cache {
    slots: Mutex<HashMap<String, CacheSlot>>,
    /// On a cluster: the tables whose layouts executors are to keep.
    on_executors: Mutex<HashSet<String>>,
    /// That of the process: a table is in no user's share, whoever's query loads it again.
    pool: Arc<dyn MemoryPool>,
}

impl Cache {
    pub fn new(pool: Arc<dyn MemoryPool>) -> Self {
        Self { slots: Mutex::default(), on_executors: Mutex::default(), pool }
    }

    /// Loads a table, in place of any earlier copy.
    pub async fn add(&self, name: &str, tables: &Tables) -> Result<()> {
        self.remove(name);
        let version = version(name, tables).await?;
        let contents = load::load(name, tables, &self.pool).await?;
        let loaded = Loaded { version, contents: Some(contents) };
        self.slots.lock().insert(name.to_owned(), Arc::new(loaded.into()));
        Ok(())
    }

    pub fn remove(&self, name: &str) {
        self.slots.lock().remove(name);
        self.on_executors.lock().remove(name);
    }

    pub fn add_on_executors(&self, name: &str) {
        self.on_executors.lock().insert(name.to_owned());
    }

    pub fn has_on_executors(&self, name: &str) -> bool {
        self.on_executors.lock().contains(name)
    }

    pub fn has(&self, name: &str) -> bool {
        self.slots.lock().contains_key(name)
    }

    /// The ways to scan a table from memory; `None` unless it is cached. This reads no row.
    pub fn scans(&self, name: &str, tables: &Arc<Tables>) -> Result<Option<TableScans>> {
        let Some(slot) = self.slots.lock().get(name).cloned() else { return Ok(None) };
        let plan = UnitKeys::of(tables).all_rows(name)?;
        let rows = Arc::new(CurrentRows {
            name: name.to_owned(),
            plan: plan.clone(),
            tables: Arc::clone(tables),
            slot,
            pool: Arc::clone(&self.pool),
            contents: OnceCell::new(),
        });
        scans_of(name, rows, &plan, tables).map(Some)
    }
}

/// Covers the table's ancestors too, since its rows' unit keys come from them.
async fn version(name: &str, tables: &Tables) -> Result<blake3::Hash> {
    let chain: Vec<String> = tables.policy.chain(name).map(str::to_owned).collect();
    tables.version_of(&chain).await
}

/// A cached table as one statement must see it.
struct CurrentRows {
    name: String,
    /// Gives the rows from their files.
    plan: LogicalPlan,
    tables: Arc<Tables>,
    slot: CacheSlot,
    pool: Arc<dyn MemoryPool>,
    contents: OnceCell<Option<Arc<Contents>>>,
}

impl CurrentRows {
    /// `None` if the rows must come from their files.
    async fn refresh(&self) -> Result<Option<Arc<Contents>>> {
        let _loading = meter::pause();
        let Self { name, tables, .. } = self;
        let version = version(name, tables).await?;
        let mut loaded = self.slot.lock().await;
        if loaded.version != version {
            // The old rows make room first. No version is this one, should the load be cancelled.
            *loaded = Loaded { version: blake3::hash(b""), contents: None };
            let contents = load::load(name, tables, &self.pool).await.ok();
            if contents.is_none() {
                // A file at fault fails the query itself, with the right words for its user.
                tracing::warn!(
                    table = name,
                    "cannot cache the table again; queries read its files"
                );
            }
            *loaded = Loaded { version, contents };
        }
        Ok(loaded.contents.clone())
    }
}

#[async_trait]
impl ChunkSource for CurrentRows {
    async fn reading(&self, _: &dyn Session, _: &[Expr]) -> Result<Reading> {
        let contents = self.contents.get_or_try_init(|| self.refresh()).await?;
        Ok(contents.clone().map_or_else(|| Reading::Plan(self.plan.clone()), Reading::Chunks))
    }
}
