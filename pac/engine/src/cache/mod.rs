//! `CACHE TABLE`: a table's rows in memory, each with its unit's key.
//!
//! A plan's shape depends only on whether a table is meant to be cached. Once it is scanned, the
//! versions of its files and policy, and of its ancestors', are compared with those that were
//! loaded. If they differ, it is loaded again.

mod load;

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::datasource::{TableType, ViewTable};
use datafusion::execution::memory_pool::MemoryPool;
use datafusion::logical_expr::{Expr, LogicalPlan, TableProviderFilterPushDown};
use datafusion::physical_plan::ExecutionPlan;
use pac_common::{Result, meter};
use pac_sql::TableScans;
use pac_storage::cached::{Contents, pushdown};
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use crate::tables::Tables;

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
    /// That of the process: a table is in no user's share, whoever's query loads it again.
    pool: Arc<dyn MemoryPool>,
}

impl Cache {
    pub fn new(pool: Arc<dyn MemoryPool>) -> Self {
        Self { slots: Mutex::default(), pool }
    }

    /// Loads a table, in place of any earlier copy.
    pub async fn add(&self, name: &str, tables: &Tables) -> Result<()> {
        self.remove(name);
        let version = version(name, tables).await?;
        let contents =
            load::load(name, &load::with_unit_keys(name, tables)?, tables, &self.pool).await?;
        let loaded = Loaded { version, contents: Some(contents) };
        self.slots.lock().insert(name.to_owned(), Arc::new(loaded.into()));
        Ok(())
    }

    pub fn remove(&self, name: &str) {
        self.slots.lock().remove(name);
    }

    /// The ways to scan a table, from memory if it is cached. This reads no row.
    pub fn scans(&self, name: &str, tables: &Arc<Tables>) -> Result<TableScans> {
        let files = tables.files(name)?;
        let Some(slot) = self.slots.lock().get(name).cloned() else {
            return Ok(TableScans { plain: files, with_unit_keys: None });
        };
        let rows = Arc::new(CurrentRows {
            name: name.to_owned(),
            plan: load::with_unit_keys(name, tables)?,
            tables: Arc::clone(tables),
            slot,
            pool: Arc::clone(&self.pool),
            contents: OnceCell::new(),
        });
        let table = |schema: &SchemaRef| -> Arc<dyn TableProvider> {
            Arc::new(CachedTable { rows: Arc::clone(&rows), schema: Arc::clone(schema) })
        };
        let all = rows.plan.schema().inner();
        let has_keys = all.fields().len() > files.schema.fields().len();
        Ok(TableScans { plain: table(&files.schema), with_unit_keys: has_keys.then(|| table(all)) })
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
        let Self { name, plan, tables, .. } = self;
        let version = version(name, tables).await?;
        let mut loaded = self.slot.lock().await;
        if loaded.version != version {
            // The old rows make room first. No version is this one, should the load be cancelled.
            *loaded = Loaded { version: blake3::hash(b""), contents: None };
            let contents = load::load(name, plan, tables, &self.pool).await.ok();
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

/// The first columns of a cached table.
struct CachedTable {
    rows: Arc<CurrentRows>,
    schema: SchemaRef,
}

impl std::fmt::Debug for CachedTable {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("CachedTable")
    }
}

#[async_trait]
impl TableProvider for CachedTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> datafusion::error::Result<Vec<TableProviderFilterPushDown>> {
        pushdown(filters)
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        _: Option<usize>,
    ) -> datafusion::error::Result<Arc<dyn ExecutionPlan>> {
        let projection =
            projection.cloned().unwrap_or_else(|| (0..self.schema.fields().len()).collect());
        match self.rows.contents.get_or_try_init(|| self.rows.refresh()).await? {
            Some(contents) => contents.scan(state, projection, filters),
            None => {
                let files = ViewTable::new(self.rows.plan.clone(), None);
                files.scan(state, Some(&projection), filters, None).await
            }
        }
    }
}
