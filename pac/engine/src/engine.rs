//! What all sessions share.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use datafusion::prelude::SessionConfig;
use pac_catalog::audit::Log;
use pac_catalog::auth::{SignedIn, Throttle};
use pac_catalog::files::ManagedFiles;
use pac_catalog::migrations;
use pac_catalog::replay::Replays;
use pac_catalog::store::Store;
use pac_catalog::turns::Turns;
use pac_catalog::versions::CatalogStore;
use pac_common::{CATALOG, Error, Result, SCHEMA};
use pac_exec::Resources;
use pac_storage::sources::StoreRegistry;
use pac_storage::warehouse::Warehouse;
use parking_lot::Mutex;
use tempfile::TempDir;

use crate::cache::Cache;
use crate::config::{Config, DAY};
use crate::layouts::OpenLayouts;
use crate::metrics::Metrics;
use crate::obstacles::Obstacles;
use crate::queries::Queries;
use crate::shares::Shares;
use crate::tables::TableStorage;

/// A commit that has begun in time may end this much after its statement's limit.
const LONGEST_COMMIT: Duration = Duration::from_secs(60);

/// One process's side of a database.
pub struct Engine {
    pub(crate) config: Config,
    pub(crate) catalog: Arc<CatalogStore>,
    pub(crate) storage: TableStorage,
    pub(crate) shares: Shares,
    pub(crate) stores: Arc<StoreRegistry>,
    pub(crate) cache: Arc<Cache>,
    pub(crate) layouts: Arc<OpenLayouts>,
    pub(crate) replays: Replays,
    /// By table, for statements that replace its files.
    pub(crate) rewrites: Turns,
    pub(crate) queries: Queries,
    pub(crate) log: Log,
    pub(crate) obstacles: Obstacles,
    /// Those of admins who have signed in here while the store was full, by their keys.
    pub(crate) unstored_sessions: Mutex<HashMap<String, SignedIn>>,
    pub(crate) metrics: Metrics,
    pub(crate) throttle: Throttle,
    _temporary_warehouse: Option<TempDir>,
}

impl Engine {
    /// Opens the database, and first migrates a store that an earlier release wrote.
    pub async fn open(config: Config) -> Result<Arc<Self>> {
        let store = &config.store;
        migrations::bring_up_to_date(store.as_ref()).await?;
        let stores = Arc::new(StoreRegistry::default());
        let mut temporary = None;
        let url = match &config.warehouse {
            Some(url) => url.clone(),
            None => {
                let folder =
                    tempfile::Builder::new().prefix("pacflight-").tempdir().map_err(|error| {
                        Error::Invalid(format!("cannot create a temporary folder: {error}"))
                    })?;
                Config::warehouse_in(temporary.insert(folder).path())
            }
        };
        let warehouse = Arc::new(Warehouse::open(&url, &stores)?);

        let mut settings = SessionConfig::new().with_default_catalog_and_schema(CATALOG, SCHEMA);
        // A failing expression gives NULL, so columns are more often nullable than the planner
        // thinks.
        settings.options_mut().execution.skip_physical_aggregate_schema_check = true;
        let runtime = pac_exec::runtime(Arc::clone(&stores), config.memory_limit, None)?;
        let mut state = pac_exec::session_state(settings, runtime);
        if config.cluster.is_some() {
            state = pac_exec::with_safe_broadcasts(state);
        }
        let catalog = Arc::new(CatalogStore::new(Arc::clone(store)));
        let longest_write = config.query_timeout.map_or(DAY, |limit| limit + LONGEST_COMMIT);
        let managed = ManagedFiles::open(
            Arc::clone(store),
            Arc::clone(&catalog),
            Arc::clone(&warehouse),
            longest_write,
        );
        let resources = Resources {
            cluster: config.cluster.clone(),
            warehouse: Arc::clone(&warehouse),
            memory_limit: config.memory_limit,
        };
        let cache = Arc::new(Cache::new(Arc::clone(&state.runtime_env().memory_pool)));
        Ok(Arc::new(Self {
            storage: TableStorage {
                managed: Arc::new(managed.await?),
                footers: Arc::default(),
                unique_keys: Arc::default(),
                resources,
            },
            replays: Replays::new(Arc::clone(store), warehouse, config.replay_lifetime),
            catalog,
            layouts: Arc::new(OpenLayouts::new(Arc::clone(&cache))),
            cache,
            shares: Shares::new(state, config.max_queries),
            stores,
            rewrites: Turns::default(),
            queries: Queries::default(),
            log: Log::new(Arc::clone(store), config.audit_share),
            obstacles: Obstacles::default(),
            unstored_sessions: Mutex::default(),
            metrics: Metrics::new(config.cluster.is_some())?,
            throttle: Throttle::default(),
            _temporary_warehouse: temporary,
            config,
        }))
    }

    pub(crate) fn store(&self) -> &dyn Store {
        self.config.store.as_ref()
    }

    /// Stores the audit records that wait, and tells other schedulers that this one reads no more files.
    pub async fn close(&self) -> Result<()> {
        self.log.flush().await.and(self.storage.managed.close().await)
    }

    pub fn running_statements(&self) -> usize {
        self.queries.all().len()
    }

    /// In Prometheus's text format.
    pub async fn metrics(&self) -> Result<String> {
        if let Some(cluster) = &self.config.cluster {
            self.metrics.executors.set(cluster.executors().await.len() as i64);
        }
        self.metrics.running.set(self.running_statements() as i64);
        self.metrics.render()
    }
}
