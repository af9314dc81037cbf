//! The catalog in the store: each statement gets its latest version, and keeps it to its end.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use pac_common::{Error, Result, new_id};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::catalog::{Catalog, Table};
use crate::store::{self, ABSENT, Entry, Page, Retries, Store, Transaction};

pub(crate) const EPOCH: &str = "catalog/epoch";
pub(crate) const RETIRED: &str = "retired/";
pub(crate) const RESTORED: &str = "catalog/restored";
const CHANGES: &str = "changes";
const SYSTEM: &str = "catalog/system";
const TABLE: &str = "catalog/table/";
const LAYOUT: &str = "catalog/layout/";
const USER: &str = "catalog/user/";

/// A process that is more keys behind than this reads the whole catalog.
const REMEMBERED_KEYS: usize = 64;

/// One of the latest changes to the catalog.
#[derive(Serialize, Deserialize)]
struct Change {
    /// The version that it was made to.
    from: u64,
    keys: Vec<String>,
}

/// Reads and changes the catalog, for one process.
pub struct CatalogStore {
    store: Arc<dyn Store>,
    latest: Mutex<Arc<Catalog>>,
    /// The versions that were handed out, of which some statement may hold any.
    handed_out: Mutex<Vec<Weak<Catalog>>>,
    /// How many changes this process has committed.
    changes: AtomicU64,
}

impl CatalogStore {
    pub fn new(store: Arc<dyn Store>) -> Self {
        let empty = Arc::default();
        let handed_out = Mutex::new(vec![Arc::downgrade(&empty)]);
        Self { store, latest: Mutex::new(empty), handed_out, changes: AtomicU64::new(0) }
    }

    /// Grows with each change that this process makes, and costs no call to the store.
    pub fn local_changes(&self) -> u64 {
        self.changes.load(Ordering::Acquire)
    }

    /// No statement of this process reads an earlier version than this, or ever will.
    pub(crate) fn oldest_in_use(&self) -> u64 {
        let handed_out = self.handed_out.lock();
        handed_out.iter().filter_map(|held| Some(held.upgrade()?.version)).min().unwrap_or(ABSENT)
    }

    /// The catalog with every change that any scheduler has committed so far.
    pub async fn current(&self) -> Result<Arc<Catalog>> {
        let version = self.store.get(EPOCH).await?.map_or(ABSENT, |entry| entry.version);
        // While this is held, no file is deleted that the version being loaded lists.
        let known = Arc::clone(&self.latest.lock());
        if known.version == version {
            return Ok(known);
        }
        // A later release may have migrated the store under this running process.
        store::require_current_format(self.store.as_ref()).await?;
        let catalog = match self.catch_up(&known, version).await? {
            Some(catalog) => catalog,
            None => self.load().await?,
        };
        let catalog = Arc::new(catalog);
        // The next version's is made from it.
        catalog.shared_policy();
        let mut handed_out = self.handed_out.lock();
        handed_out.retain(|held| held.strong_count() > 0);
        handed_out.push(Arc::downgrade(&catalog));
        *self.latest.lock() = Arc::clone(&catalog);
        Ok(catalog)
    }

    async fn load(&self) -> Result<Catalog> {
        let mut catalog = Catalog::default();
        for entry in self.store.list("catalog/", Page::All).await? {
            catalog.take(&entry.key, Some(&entry))?;
        }
        Ok(catalog)
    }

    /// The latest changes, if they lead up to `version`. A migration or a restore records none.
    async fn changes_up_to(&self, version: u64) -> Result<Vec<Change>> {
        let entry = self.store.get(CHANGES).await?.filter(|entry| entry.version == version);
        entry.map_or(Ok(Vec::new()), |entry| entry.decode())
    }

    /// `known` brought up to `version`, if few keys have changed since.
    async fn catch_up(&self, known: &Catalog, version: u64) -> Result<Option<Catalog>> {
        let changes = self.changes_up_to(version).await?;
        let Some(first) = changes.iter().position(|change| change.from == known.version) else {
            return Ok(None);
        };
        let mut catalog = known.clone();
        for key in changes[first..].iter().flat_map(|change| &change.keys) {
            catalog.take(key, self.store.get(key).await?.as_ref())?;
        }
        // Read last, it shows that no further change has come between the others.
        catalog.take(EPOCH, self.store.get(EPOCH).await?.as_ref())?;
        Ok((catalog.version == version).then_some(catalog))
    }

    /// Makes `writes` the next version after `from`. If there are none, no scheduler has to reload.
    async fn as_next_version(&self, writes: Transaction, from: u64) -> Result<Transaction> {
        if writes.writes.is_empty() {
            return Ok(writes.expect(EPOCH, from));
        }
        let mut changes = self.changes_up_to(from).await?;
        changes.push(Change {
            from,
            keys: writes.writes.iter().map(|(key, _)| key.clone()).collect(),
        });
        while changes.iter().map(|change| change.keys.len()).sum::<usize>() > REMEMBERED_KEYS {
            changes.remove(0);
        }
        writes.expect(EPOCH, from).put(EPOCH, &(from + 1))?.put(CHANGES, &changes)
    }

    /// Commits what `change` does, or nothing. It runs again if another change came first.
    ///
    /// Only grants on more tables than one transaction holds go ahead of the rest, in batches.
    pub async fn update<T>(&self, mut change: impl FnMut(&mut Catalog) -> Result<T>) -> Result<T> {
        self.update_with(|catalog| Ok((change(catalog)?, Transaction::default()))).await
    }

    /// The same, in one transaction with the writes that `change` returns. It gives up if what
    /// those expect does not hold.
    pub(crate) async fn update_with<T>(
        &self,
        mut change: impl FnMut(&mut Catalog) -> Result<(T, Transaction)>,
    ) -> Result<T> {
        let mut retries = Retries::of("the catalog");
        loop {
            let before = self.current().await?;
            let mut after = Catalog::clone(&before);
            let (result, beside) = change(&mut after)?;
            after.drop_stray_copies();
            let mut regranted = changed_grants(&before, &after)?.in_batches();
            if regranted.len() > 1 {
                let batch = self.as_next_version(regranted.swap_remove(0), before.version).await?;
                self.changes.fetch_add(self.store.commit(batch).await?.into(), Ordering::Release);
                continue;
            }
            let own = self.as_next_version(differences(&before, &after)?, before.version).await?;
            let is_change = !own.writes.is_empty();
            let expected = beside.expected.clone();
            if self.store.commit(own.and(beside)).await? {
                self.changes.fetch_add(is_change.into(), Ordering::Release);
                return Ok(result);
            }
            for (key, version) in expected {
                if self.store.get(&key).await?.map_or(ABSENT, |entry| entry.version) != version {
                    return Err(changed_meanwhile());
                }
            }
            retries.back_off().await?;
        }
    }
}

/// The error of a write that another has overtaken.
pub fn changed_meanwhile() -> Error {
    let message = "another statement has changed the table meanwhile, so this one wrote nothing; \
                   run it again";
    Error::Invalid(message.into())
}

impl Catalog {
    /// Takes in what the store has under `key`.
    fn take(&mut self, key: &str, entry: Option<&Entry>) -> Result<()> {
        fn set<T>(all: &mut BTreeMap<String, T>, name: &str, value: Option<T>) {
            match value {
                Some(value) => all.insert(name.to_owned(), value),
                None => all.remove(name),
            };
        }
        if let Some(name) = key.strip_prefix(TABLE) {
            set(&mut self.tables, name, entry.map(Entry::decode).transpose()?);
        } else if let Some(name) = key.strip_prefix(LAYOUT) {
            set(&mut self.layouts, name, entry.map(Entry::decode).transpose()?);
        } else if let Some(name) = key.strip_prefix(USER) {
            set(&mut self.users, name, entry.map(Entry::decode).transpose()?);
        } else if let (SYSTEM, Some(entry)) = (key, entry) {
            self.settings = entry.decode()?;
        } else if key == RESTORED {
            self.restored = entry.map(Entry::decode).transpose()?;
        } else if key == EPOCH {
            self.version = entry.map_or(ABSENT, |entry| entry.version);
        }
        Ok(())
    }
}

/// The writes of the tables that differ in their grants alone.
fn changed_grants(before: &Catalog, after: &Catalog) -> Result<Transaction> {
    let mut writes = Transaction::default();
    for ((name, old), (_, new)) in before.tables.iter().zip(&after.tables) {
        if !Arc::ptr_eq(old, new)
            && old.grants != new.grants
            && **old == (Table { grants: old.grants.clone(), ..Table::clone(new) })
        {
            writes = writes.put(&format!("{TABLE}{name}"), new)?;
        }
    }
    Ok(writes)
}

/// The writes that make `after` of `before`.
fn differences(before: &Catalog, after: &Catalog) -> Result<Transaction> {
    let tables = changed_entries(TABLE, &before.tables, &after.tables, |old, new| {
        Arc::ptr_eq(old, new) || old == new
    })?;
    let mut all = tables.and(changed_entries(USER, &before.users, &after.users, PartialEq::eq)?);
    all = all.and(changed_entries(LAYOUT, &before.layouts, &after.layouts, PartialEq::eq)?);
    if before.settings != after.settings {
        all = all.put(SYSTEM, &after.settings)?;
    }
    if before.restored.is_some() && after.restored.is_none() {
        all = all.delete(RESTORED);
    }
    let retired = before.retired_in(after);
    if retired.is_empty() { Ok(all) } else { all.put(&format!("{RETIRED}{}", new_id()), &retired) }
}

fn changed_entries<T: Serialize>(
    prefix: &str,
    before: &BTreeMap<String, T>,
    after: &BTreeMap<String, T>,
    is_same: fn(&T, &T) -> bool,
) -> Result<Transaction> {
    let mut transaction = Transaction::default();
    let mut before = before.iter().peekable();
    for (name, new) in after {
        while let Some((gone, _)) = before.next_if(|(old, _)| *old < name) {
            transaction = transaction.delete(&format!("{prefix}{gone}"));
        }
        if !before.next_if(|(old, _)| *old == name).is_some_and(|(_, old)| is_same(old, new)) {
            transaction = transaction.put(&format!("{prefix}{name}"), new)?;
        }
    }
    Ok(before.fold(transaction, |all, (gone, _)| all.delete(&format!("{prefix}{gone}"))))
}
