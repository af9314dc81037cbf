//! The schedulers on one store: which catalogs they still read, and whether they share a warehouse.

use std::collections::HashSet;
use std::sync::Arc;

use chrono::Utc;
use pac_common::{Result, invalid, new_id};
use pac_storage::warehouse::Warehouse;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::store::{Page, Store, Transaction};

const READERS: &str = "reader/";
/// A scheduler that has been silent this long has no readers.
const READER_SECONDS: i64 = 3600;

/// What a scheduler promises the others.
#[derive(Serialize, Deserialize)]
struct ReaderPromise {
    /// It reads no earlier version of the catalog.
    oldest: u64,
    /// Seconds since 1970.
    expires: i64,
    /// Its warehouse has a file under its id.
    #[serde(default)]
    has_mark: bool,
}

/// One process's place among them. With a store of its own it is the only one.
pub(crate) struct Readers {
    store: Arc<dyn Store>,
    warehouse: Arc<Warehouse>,
    id: String,
    /// The ids whose marks have been seen in this warehouse.
    marked: Mutex<HashSet<String>>,
}

impl Readers {
    pub fn new(store: Arc<dyn Store>, warehouse: Arc<Warehouse>) -> Self {
        Self { store, warehouse, id: new_id(), marked: Mutex::default() }
    }

    fn mark(&self, id: &str) -> object_store::path::Path {
        self.warehouse.path(&["schedulers", id])
    }

    /// Promises to read no catalog before `own`, and returns the oldest that anyone may read.
    pub async fn oldest(&self, own: u64) -> Result<u64> {
        if !self.store.is_shared() {
            return Ok(own);
        }
        // Marks that are not renewed get deleted.
        let has_mark = self.warehouse.put(&self.mark(&self.id), Vec::new()).await.is_ok();
        let now = Utc::now().timestamp();
        let promise = ReaderPromise { oldest: own, expires: now + READER_SECONDS, has_mark };
        self.store
            .commit(Transaction::default().put(&format!("{READERS}{}", self.id), &promise)?)
            .await?;
        let mut oldest = own;
        for entry in self.store.list(READERS, Page::All).await? {
            let reader: ReaderPromise = entry.decode()?;
            let forget =
                Transaction::default().expect(&entry.key, entry.version).delete(&entry.key);
            if reader.expires < now && self.store.commit(forget).await? {
                self.warehouse.delete(&self.mark(&entry.key[READERS.len()..])).await?;
            } else {
                oldest = oldest.min(reader.oldest);
            }
        }
        Ok(oldest)
    }

    /// Fails if another scheduler has another warehouse, where it would miss this one's files.
    pub async fn check_one_warehouse(&self) -> Result<()> {
        if !self.store.is_shared() {
            return Ok(());
        }
        for entry in self.store.list(READERS, Page::All).await? {
            let id = &entry.key[READERS.len()..];
            let reader: ReaderPromise = entry.decode()?;
            if !reader.has_mark
                || reader.expires < Utc::now().timestamp()
                || self.marked.lock().contains(id)
            {
                continue;
            }
            // One that is leaving takes its promise back before its mark.
            if !self.warehouse.has(&self.mark(id)).await?
                && self.store.get(&entry.key).await?.is_some()
            {
                return invalid!(
                    "another scheduler on this store has another warehouse, so they cannot share managed tables. Give all the same --warehouse. One that has crashed counts for an hour"
                );
            }
            self.marked.lock().insert(id.to_owned());
        }
        Ok(())
    }

    /// Takes back the promise.
    pub async fn leave(&self) -> Result<()> {
        if self.store.is_shared() {
            self.store
                .commit(Transaction::default().delete(&format!("{READERS}{}", self.id)))
                .await?;
            self.warehouse.delete(&self.mark(&self.id)).await?;
        }
        Ok(())
    }
}
