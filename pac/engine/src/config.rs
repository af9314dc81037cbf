//! How an engine is set up.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use pac_catalog::store::{FileStore, Store};
use pac_common::Result;
use pac_exec::Cluster;

pub(crate) const DAY: Duration = Duration::from_secs(86_400);

/// What an engine is opened with. The flags of the same names say more.
pub struct Config {
    pub store: Arc<dyn Store>,
    /// A folder or a URL. `None` is a temporary folder.
    pub warehouse: Option<String>,
    pub cluster: Option<Arc<dyn Cluster>>,
    /// In bytes.
    pub memory_limit: usize,
    pub query_timeout: Option<Duration>,
    /// How long a result may lie unread.
    pub idle_timeout: Option<Duration>,
    /// More statements than this wait for their turn.
    pub max_queries: usize,
    pub token_lifetime: Duration,
    pub replay_lifetime: Duration,
    pub audit_retention: Duration,
    pub audit_max_records: usize,
    /// In bytes a day.
    pub audit_share: usize,
}

impl Config {
    pub fn new(store: Arc<dyn Store>, warehouse: Option<String>) -> Self {
        Self {
            store,
            warehouse,
            cluster: None,
            memory_limit: pac_exec::default_memory_limit(),
            query_timeout: None,
            idle_timeout: None,
            max_queries: 32,
            token_lifetime: DAY / 2,
            replay_lifetime: DAY,
            audit_retention: 90 * DAY,
            audit_max_records: 100_000,
            audit_share: 8 << 20,
        }
    }

    /// A database of which nothing is kept.
    pub fn in_memory() -> Result<Self> {
        Ok(Self::new(Arc::new(FileStore::in_memory()?), None))
    }

    /// A database whose store and warehouse are both in `data_dir`.
    pub fn in_folder(data_dir: &Path) -> Result<Self> {
        Ok(Self::new(Arc::new(FileStore::open(data_dir)?), Some(Self::warehouse_in(data_dir))))
    }

    /// Where a data folder's own warehouse is.
    pub fn warehouse_in(data_dir: &Path) -> String {
        data_dir.join("warehouse").to_string_lossy().into_owned()
    }
}
