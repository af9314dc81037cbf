//! What keeps a database in order while it runs: healing after a fault, and giving back space.

use chrono::Utc;
use pac_catalog::{audit, auth, store};
use pac_common::{Error, Result};

use crate::config::{Config, DAY};
use crate::engine::Engine;

impl Engine {
    /// Fails if the store cannot be reached.
    pub async fn check_store(&self) -> Result<()> {
        self.store().get(store::FORMAT_KEY).await.map(drop)
    }

    /// What keeps statements from succeeding, as of the last [`Self::heal`]. Anyone may see this.
    pub fn obstacle(&self) -> Option<&'static str> {
        match (&*self.obstacles.store.lock(), &*self.obstacles.warehouse.lock()) {
            (Some(Error::Full(_)), _) => Some("the store is full"),
            (Some(_), _) => Some("the store cannot be reached"),
            (_, Some(Error::Full(_))) => Some("the warehouse is full"),
            (_, Some(_)) => Some("the warehouse cannot be written"),
            (None, None) => None,
        }
    }

    /// Finds out whether the store and the warehouse take writes, and does what it can if not. A
    /// server calls this every few seconds.
    pub async fn heal(&self) -> Result<()> {
        self.shares.sweep();
        let store = async {
            let healed = self.heal_store().await;
            *self.obstacles.store.lock() = healed.clone().err();
            healed
        };
        let warehouse = async {
            let checked = self.storage.resources.warehouse.check().await;
            *self.obstacles.warehouse.lock() = checked.clone().err();
            checked
        };
        let (store, warehouse) = futures::join!(store, warehouse);
        store.and(warehouse)
    }

    async fn heal_store(&self) -> Result<()> {
        self.store().heal().await?;
        self.log.flush().await
    }

    /// Deletes what has expired, and files that nobody can read. A server calls this every few
    /// minutes. No step's failure stops another.
    pub async fn maintain(&self) -> Result<()> {
        let now = Utc::now();
        let Config { audit_retention, audit_max_records, .. } = self.config;
        let steps = [
            // First, since it also tells other schedulers that this one is still reading.
            self.storage.managed.sweep().await,
            auth::sweep_sessions(self.store()).await,
            audit::trim(self.store(), now - audit_retention, audit_max_records).await,
            self.replays.sweep().await,
            self.storage.resources.warehouse.sweep(&["scratch"], now - DAY).await,
            self.storage.resources.warehouse.sweep(&["schedulers"], now - DAY).await,
            self.store().compact().await,
        ];
        steps.into_iter().collect()
    }

    /// VACUUM. If maintenance leaves the store full, the free audit records are summed up too.
    pub(crate) async fn vacuum(&self) -> Result<()> {
        let maintained = self.maintain().await;
        if !matches!(self.heal_store().await, Err(Error::Full(_))) {
            return self.heal().await.and(maintained);
        }
        self.log.shed().await?;
        self.heal().await
    }
}
