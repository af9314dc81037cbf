//! The files of managed tables: written, then listed, and deleted once nobody can be reading them.
//!
//! Each file is an entry of its own in the store, so a write costs the same whatever came before.
//! No file is deleted merely because no list has it: after a restore, it may hold the newest rows.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use chrono::{DateTime, Utc};
use futures::{StreamExt, TryStreamExt};
use object_store::ObjectMeta;
use pac_common::{Batches, Error, Result, invalid, new_id};
use pac_storage::layout::{self, Manifest};
use pac_storage::sources::{FileList, Snapshot};
use pac_storage::warehouse::{Warehouse, WrittenFile};
use serde::{Deserialize, Serialize};

use crate::catalog::{Body, Catalog, Retired, RetiredList, Table};
use crate::readers::Readers;
use crate::store::{self, ABSENT, Page, Store, Transaction};
use crate::versions::{CatalogStore, RETIRED, changed_meanwhile};

pub(crate) const FILES: &str = "files/";
const NEWEST: &str = "newest/";
const DRAFTS: &str = "drafts/";
/// The deadline of a draft whose files are being deleted.
const GIVEN_UP: i64 = 0;
/// One transaction of any store can unlist so many files, and list as many.
pub const MAX_REPLACED_FILES: usize = 2000;

/// One entry of a file list.
#[derive(Serialize, Deserialize)]
struct ListedFile {
    name: String,
    bytes: u64,
}

/// Rows that are written, and part of no table until [`ManagedFiles::commit`].
pub struct Draft {
    table_id: String,
    /// Empty if there are no rows. The first gives the draft its name.
    files: Vec<ListedFile>,
    pub rows: u64,
    /// The rows that it replaces, if it was computed from them.
    pub basis: Option<Basis>,
}

/// A table as a statement has read it. Replacing rows must lose nothing that was written since.
pub struct Basis {
    pub table: String,
    pub list: String,
    pub revision: u64,
    pub replaced: Replaced,
}

/// The files that a draft takes the place of.
pub enum Replaced {
    /// The whole list, which had so many. Within one revision it only grows.
    All(usize),
    /// Just these. Files that were added meanwhile stay.
    Files(Vec<ObjectMeta>),
}

/// All managed tables' files, for one process.
pub struct ManagedFiles {
    store: Arc<dyn Store>,
    pub(crate) catalog: Arc<CatalogStore>,
    pub warehouse: Arc<Warehouse>,
    readers: Readers,
    /// A write that has not ended after this long has lost its process.
    longest_write: Duration,
}

/// One file list, which is read when a statement first needs it.
struct StoredList {
    files: Arc<ManagedFiles>,
    table_id: String,
    list: String,
}

#[async_trait]
impl FileList for StoredList {
    async fn files(&self) -> Result<Vec<ObjectMeta>> {
        let entries = self.files.store.list(&format!("{FILES}{}/", self.list), Page::All).await?;
        let describe = |entry: &store::Entry| {
            let ListedFile { name, bytes } = entry.decode()?;
            Ok(ObjectMeta {
                location: self.files.path(&self.table_id, &name),
                last_modified: DateTime::UNIX_EPOCH,
                size: bytes,
                e_tag: None,
                version: None,
            })
        };
        entries.iter().map(describe).collect()
    }
}

fn draft_key(table_id: &str, name: &str) -> String {
    format!("{DRAFTS}{table_id}/{name}")
}

/// The name of a draft's file, given that of its first.
fn nth_file(first: &str, index: usize) -> String {
    if index == 0 {
        first.to_owned()
    } else {
        format!("{}_{index:06}.parquet", first.trim_end_matches(".parquet"))
    }
}

impl ManagedFiles {
    pub async fn open(
        store: Arc<dyn Store>,
        catalog: Arc<CatalogStore>,
        warehouse: Arc<Warehouse>,
        longest_write: Duration,
    ) -> Result<Self> {
        let readers = Readers::new(Arc::clone(&store), Arc::clone(&warehouse));
        let files = Self { store, catalog, warehouse, readers, longest_write };
        if files.store.is_shared() {
            if !files.store.list(FILES, Page::First(1)).await?.is_empty() {
                files.readers.check_one_warehouse().await?;
            }
            // Other schedulers must know of this one before it reads. While the store is full, none can drop a table.
            match files.oldest_reader().await {
                Ok(_) | Err(Error::Full(_)) => {}
                Err(error) => return Err(error),
            }
        } else {
            // No other process can be writing. What fails here, maintenance finds.
            drop(files.discard_drafts(i64::MAX).await);
        }
        Ok(files)
    }

    fn path(&self, table_id: &str, name: &str) -> object_store::path::Path {
        self.warehouse.path(&["tables", table_id, name])
    }

    /// The files of `list`. They last while the caller holds the catalog that names it.
    pub fn snapshot(self: &Arc<Self>, table_id: &str, list: &str) -> Snapshot {
        Snapshot::of_list(StoredList {
            files: Arc::clone(self),
            table_id: table_id.to_owned(),
            list: list.to_owned(),
        })
    }

    /// Writes `rows`, which have the columns of `table`.
    pub async fn write(&self, table: &Table, rows: Batches) -> Result<Draft> {
        let rows = rows.try_filter(|batch| std::future::ready(batch.num_rows() > 0));
        let mut rows = std::pin::pin!(rows.peekable());
        let mut draft =
            Draft { table_id: table.id.clone(), files: Vec::new(), rows: 0, basis: None };
        if rows.as_mut().peek().await.is_none() {
            return Ok(draft);
        }
        let first = format!("{}.parquet", new_id());
        self.begin_draft(&table.id, &first).await?;
        while rows.as_mut().peek().await.is_some() {
            let name = nth_file(&first, draft.files.len());
            match self
                .warehouse
                .write_parquet(&self.path(&table.id, &name), table.file_schema(), &mut rows)
                .await
            {
                Ok(WrittenFile { rows, bytes }) => {
                    draft.rows += rows;
                    draft.files.push(ListedFile { name, bytes });
                }
                Err(error) => {
                    drop(self.discard(&table.id, &first).await);
                    return Err(error);
                }
            }
        }
        Ok(draft)
    }

    /// Records that files are about to be written, so that none outlasts a crash for long.
    pub(crate) async fn begin_draft(&self, table_id: &str, name: &str) -> Result<()> {
        self.readers.check_one_warehouse().await?;
        let deadline = (Utc::now() + self.longest_write).timestamp();
        let record = Transaction::default().put(&draft_key(table_id, name), &deadline)?;
        self.store.commit(record).await.map(drop)
    }

    /// A transaction that ends a draft, whose files then stay. `None` if it has been given up.
    pub(crate) async fn taking_draft(
        &self,
        table_id: &str,
        name: &str,
    ) -> Result<Option<Transaction>> {
        let key = draft_key(table_id, name);
        let is_open = |record: &store::Entry| {
            record.decode::<i64>().is_ok_and(|deadline| deadline != GIVEN_UP)
        };
        let record = self.store.get(&key).await?.filter(is_open);
        Ok(record.map(|record| Transaction::default().expect(&key, record.version).delete(&key)))
    }

    /// Commits `change`, and with it lists `draft` if its table is then in the catalog.
    pub async fn commit<T>(
        &self,
        draft: &Draft,
        change: impl FnMut(&mut Catalog) -> Result<T>,
    ) -> Result<T> {
        let outcome = self.try_commit(draft, change).await;
        // A store that has not answered may yet list the file. What fails here, maintenance finds.
        if let Some(file) = draft.files.first()
            && !matches!(outcome, Err(Error::Unavailable(_) | Error::InDoubt(_)))
        {
            drop(self.discard(&draft.table_id, &file.name).await);
        }
        outcome
    }

    async fn try_commit<T>(
        &self,
        draft: &Draft,
        mut change: impl FnMut(&mut Catalog) -> Result<T>,
    ) -> Result<T> {
        let replacing = match &draft.basis {
            None => Transaction::default(),
            Some(Basis { list, replaced: Replaced::All(files), .. }) => {
                self.while_no_file_is_added(list, *files).await?
            }
            Some(Basis { list, replaced: Replaced::Files(files), .. }) => {
                self.retiring(&draft.table_id, list, files).await?
            }
        };
        let mut taken = Transaction::default();
        if let Some(file) = draft.files.first() {
            let Some(own) = self.taking_draft(&draft.table_id, &file.name).await? else {
                self.delete_files(
                    &draft.table_id,
                    draft.files.iter().map(|file| file.name.clone()).collect(),
                )
                .await?;
                return invalid!("the write took so long that it was given up, and wrote nothing");
            };
            taken = own;
        }
        let with_file = |catalog: &mut Catalog| {
            if let Some(Basis { table, list, revision, replaced }) = &draft.basis {
                let table = catalog.table_mut(table)?;
                if table.body != Body::Managed(list.clone()) || table.revision != *revision {
                    return Err(changed_meanwhile());
                }
                table.revision += u64::from(matches!(replaced, Replaced::Files(_)));
            }
            let result = change(catalog)?;
            let mut writes = replacing.clone();
            if let Some((first, list)) = draft.files.first().zip(catalog.list_of(&draft.table_id)) {
                writes = writes.and(taken.clone()).put(&format!("{NEWEST}{list}"), &first.name)?;
                // A table's rows come in the order in which they were written.
                let now = Utc::now().timestamp_micros();
                for file in &draft.files {
                    writes = writes.put(&format!("{FILES}{list}/{now:020}-{}", file.name), file)?;
                }
            }
            Ok((result, writes))
        };
        self.catalog.update_with(with_file).await
    }

    /// A transaction that fails unless `list` still has just so many files.
    async fn while_no_file_is_added(&self, list: &str, files: usize) -> Result<Transaction> {
        let key = format!("{NEWEST}{list}");
        let version = self.store.get(&key).await?.map_or(ABSENT, |entry| entry.version);
        if self.count(list).await? != files {
            return Err(changed_meanwhile());
        }
        Ok(Transaction::default().expect(&key, version))
    }

    /// How many files `list` has now.
    pub async fn count(&self, list: &str) -> Result<usize> {
        self.store.count(&format!("{FILES}{list}/")).await
    }

    /// A transaction that takes `files` off `list`, to be deleted once nobody can be reading them.
    async fn retiring(
        &self,
        table_id: &str,
        list: &str,
        files: &[ObjectMeta],
    ) -> Result<Transaction> {
        let names: BTreeSet<&str> =
            files.iter().filter_map(|file| file.location.filename()).collect();
        let mut writes = Transaction::default();
        for entry in self.store.list(&format!("{FILES}{list}/"), Page::All).await? {
            if names.contains(entry.decode::<ListedFile>()?.name.as_str()) {
                writes = writes.delete(&entry.key);
            }
        }
        if writes.writes.len() != files.len() {
            return Err(changed_meanwhile());
        }
        let names = names.into_iter().map(str::to_owned).collect();
        let retired = Retired::Files { table_id: table_id.to_owned(), names };
        writes.put(&format!("{RETIRED}{}", new_id()), &[retired])
    }

    /// Deletes a draft's files if it is still one. A record that changes first keeps a commit from
    /// following, and stays until the files are gone.
    pub(crate) async fn discard(&self, table_id: &str, first: &str) -> Result<()> {
        let key = draft_key(table_id, first);
        let Some(record) = self.store.get(&key).await? else { return Ok(()) };
        if !self
            .store
            .commit(Transaction::default().expect(&key, record.version).put(&key, &GIVEN_UP)?)
            .await?
        {
            return Ok(());
        }
        if table_id == layout::FOLDER {
            Manifest::delete(&self.warehouse, first).await?;
        } else {
            let mut written = 0;
            while self.warehouse.has(&self.path(table_id, &nth_file(first, written))).await? {
                written += 1;
            }
            let names = (0..=written).rev().map(|index| nth_file(first, index));
            self.delete_files(table_id, names.collect()).await?;
        }
        self.store.commit(Transaction::default().delete(&key)).await.map(drop)
    }

    async fn delete_files(&self, table_id: &str, names: Vec<String>) -> Result<()> {
        for name in names {
            self.warehouse.delete(&self.path(table_id, &name)).await?;
        }
        Ok(())
    }

    /// Discards the drafts whose time is up at `now`.
    async fn discard_drafts(&self, now: i64) -> Result<()> {
        for record in self.store.list(DRAFTS, Page::All).await? {
            if record.decode::<i64>()? < now
                && let Some((table_id, name)) = record.key[DRAFTS.len()..].split_once('/')
            {
                self.discard(table_id, name).await?;
            }
        }
        Ok(())
    }

    /// The oldest catalog that a statement on any scheduler may be reading. Renews this one's
    /// promise.
    async fn oldest_reader(&self) -> Result<u64> {
        self.catalog.current().await?;
        self.readers.oldest(self.catalog.oldest_in_use()).await
    }

    /// Takes back this scheduler's promise, once it runs no more statements.
    pub async fn close(&self) -> Result<()> {
        self.readers.leave().await
    }

    /// Deletes the files that tables and layouts have ceased to use and nobody can be reading, and
    /// those of writes that never ended.
    pub async fn sweep(&self) -> Result<()> {
        let oldest = self.oldest_reader().await?;
        // A record has the version of the first catalog that does without its lists.
        let records = self.store.list(RETIRED, Page::All).await?;
        for record in records.iter().filter(|record| record.version <= oldest) {
            for retired in record.decode::<Vec<Retired>>()? {
                match retired {
                    Retired::List(list) => self.delete_list(&list).await?,
                    Retired::Part { folder } => Manifest::delete(&self.warehouse, &folder).await?,
                    Retired::Files { table_id, names } => {
                        self.delete_files(&table_id, names).await?
                    }
                }
            }
            self.store.commit(Transaction::default().delete(&record.key)).await?;
        }
        self.discard_drafts(Utc::now().timestamp()).await
    }

    async fn delete_list(
        &self,
        RetiredList { table_id, list, is_dropped }: &RetiredList,
    ) -> Result<()> {
        let entries = self.store.list(&format!("{FILES}{list}/"), Page::All).await?;
        if *is_dropped {
            self.warehouse.sweep(&["tables", table_id], DateTime::<Utc>::MAX_UTC).await?;
        } else {
            for entry in &entries {
                self.warehouse
                    .delete(&self.path(table_id, &entry.decode::<ListedFile>()?.name))
                    .await?;
            }
        }
        let keys = entries.into_iter().map(|entry| entry.key);
        let keys: Vec<String> = keys.chain([format!("{NEWEST}{list}")]).collect();
        store::delete_all(self.store.as_ref(), &keys).await
    }
}
