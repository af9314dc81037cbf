//! The store as one redb file, or in memory.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use pac_common::{Error, Result};
use pac_storage::upload::is_disk_full;
use parking_lot::RwLock;
use redb::{Database, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition};

use super::{ABSENT, Entry, Page, Store, Transaction};

/// Each value with its version.
const ENTRIES: TableDefinition<&str, (u64, &[u8])> = TableDefinition::new("entries");
/// The last version that was given out.
const CLOCK: TableDefinition<(), u64> = TableDefinition::new("clock");

const FILE: &str = "store.redb";
/// Room that is given up when the disk is full, so that an admin can still drop a table.
const RESERVE: &str = "store.reserve";
const RESERVE_BYTES: usize = 2 << 20;
const CACHE_BYTES: usize = 16 << 20;

/// The entries, as one read transaction sees them.
type EntryTable = ReadOnlyTable<&'static str, (u64, &'static [u8])>;

/// A store that only one process can have open.
pub struct FileStore(Arc<Reopening>);

/// A database that is opened again after an I/O error, since redb refuses all work until then.
struct Reopening {
    /// `None` if it is in memory.
    folder: Option<PathBuf>,
    /// `None` from an error until the next use.
    database: RwLock<Option<Database>>,
}

fn is_full(error: &redb::Error) -> bool {
    matches!(error, redb::Error::Io(cause) if is_disk_full(cause))
}

fn failed(error: impl Into<redb::Error>) -> Error {
    match error.into() {
        error if is_full(&error) => Error::Full("the disk of the data folder is full".into()),
        error => Error::Unavailable(format!("the store cannot be used: {error}")),
    }
}

fn open_file(folder: &Path) -> Result<Database, redb::Error> {
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    let file =
        options.read(true).write(true).create(true).truncate(false).open(folder.join(FILE))?;
    with_tables(Database::builder().set_cache_size(CACHE_BYTES).create_file(file)?)
}

fn with_tables(database: Database) -> Result<Database, redb::Error> {
    if database.begin_read()?.open_table(ENTRIES).is_err() {
        write(&database, &Transaction::default())?;
    }
    Ok(database)
}

impl Reopening {
    fn attempt<T>(
        &self,
        work: impl Fn(&Database) -> Result<T, redb::Error>,
    ) -> Result<T, redb::Error> {
        let result = self.database.read().as_ref().map(&work);
        let Some(folder) = &self.folder else {
            return result.unwrap_or(Err(redb::Error::DatabaseClosed));
        };
        let result = match result {
            None | Some(Err(redb::Error::PreviousIo)) => {
                let mut database = self.database.write();
                // The old one must let go of the file first.
                *database = None;
                open_file(folder).and_then(|opened| work(database.insert(opened)))
            }
            Some(result) => result,
        };
        if result.as_ref().is_err_and(is_full) {
            drop(std::fs::remove_file(folder.join(RESERVE)));
            *self.database.write() = None;
        }
        result
    }

    /// A commit that has failed for lack of room has written nothing, so it can be tried again.
    fn with<T>(
        &self,
        work: impl Fn(&Database) -> Result<T, redb::Error>,
    ) -> Result<T, redb::Error> {
        self.attempt(&work)
            .or_else(|error| if is_full(&error) { self.attempt(&work) } else { Err(error) })
    }

    /// Takes the reserve again, if there is as much room besides.
    fn take_reserve(&self) -> std::io::Result<()> {
        let Some(path) =
            self.folder.as_ref().map(|folder| folder.join(RESERVE)).filter(|path| !path.exists())
        else {
            return Ok(());
        };
        let mut file = File::create(&path)?;
        let taken = file
            .write_all(&vec![1; 2 * RESERVE_BYTES])
            .and_then(|()| file.set_len(RESERVE_BYTES as u64));
        taken.inspect_err(|_| drop(std::fs::remove_file(&path)))
    }
}

impl FileStore {
    /// Opens or creates the store of a data folder, for its owner alone.
    pub fn open(data_dir: &Path) -> Result<Self> {
        let cannot_use = |cause: &dyn std::fmt::Display| {
            Error::Invalid(format!("cannot use the data folder {}: {cause}", data_dir.display()))
        };
        pac_storage::warehouse::create_private_dir(data_dir).map_err(|error| cannot_use(&error))?;
        let store = Reopening { folder: Some(data_dir.to_owned()), database: RwLock::default() };
        match store.with(|_| Ok(())) {
            Ok(()) => Ok(Self(Arc::new(store))),
            Err(redb::Error::DatabaseAlreadyOpen) => Err(cannot_use(
                &"another pacflight has it open; stop that one, or connect to it with --url",
            )),
            Err(error) => Err(cannot_use(&error)),
        }
    }

    /// Whether a data folder holds a store.
    pub fn exists(data_dir: &Path) -> bool {
        data_dir.join(FILE).is_file()
    }

    pub fn in_memory() -> Result<Self> {
        let database = Database::builder()
            .create_with_backend(redb::backends::InMemoryBackend::new())
            .map_err(failed)?;
        let database = RwLock::new(Some(with_tables(database).map_err(failed)?));
        Ok(Self(Arc::new(Reopening { folder: None, database })))
    }

    fn read<T>(&self, reading: impl Fn(EntryTable) -> Result<T, redb::Error>) -> Result<T> {
        self.0.with(|database| reading(database.begin_read()?.open_table(ENTRIES)?)).map_err(failed)
    }
}

fn write(database: &Database, transaction: &Transaction) -> Result<bool, redb::Error> {
    let writer = database.begin_write()?;
    {
        let mut entries = writer.open_table(ENTRIES)?;
        let mut clock = writer.open_table(CLOCK)?;
        for (key, version) in &transaction.expected {
            if entries.get(key.as_str())?.map_or(ABSENT, |entry| entry.value().0) != *version {
                return Ok(false);
            }
        }
        let version = clock.get(())?.map_or(ABSENT, |last| last.value()) + 1;
        clock.insert((), version)?;
        for (key, value) in &transaction.writes {
            match value {
                Some(value) => entries.insert(key.as_str(), (version, value.as_slice()))?,
                None => entries.remove(key.as_str())?,
            };
        }
    }
    writer.commit()?;
    Ok(true)
}

fn entry(key: &str, (version, value): (u64, &[u8])) -> Entry {
    Entry { key: key.to_owned(), value: value.to_vec(), version }
}

#[async_trait]
impl Store for FileStore {
    async fn get(&self, key: &str) -> Result<Option<Entry>> {
        self.read(|entries| Ok(entries.get(key)?.map(|found| entry(key, found.value()))))
    }

    async fn list(&self, prefix: &str, page: Page<'_>) -> Result<Vec<Entry>> {
        let (keys, most) = page.bounds(prefix);
        self.read(|entries| {
            let range = entries.range(keys.start.as_str()..keys.end.as_str())?.take(most);
            range
                .map(|found| Ok(found.map(|(key, value)| entry(key.value(), value.value()))?))
                .collect()
        })
    }

    async fn count(&self, prefix: &str) -> Result<usize> {
        let (keys, _) = Page::All.bounds(prefix);
        self.read(|entries| Ok(entries.range(keys.start.as_str()..keys.end.as_str())?.count()))
    }

    fn is_shared(&self) -> bool {
        false
    }

    async fn commit(&self, transaction: Transaction) -> Result<bool> {
        let store = Arc::clone(&self.0);
        tokio::task::spawn_blocking(move || store.with(|database| write(database, &transaction)))
            .await?
            .map_err(failed)
    }

    async fn heal(&self) -> Result<()> {
        let store = Arc::clone(&self.0);
        tokio::task::spawn_blocking(move || {
            store.with(|_| Ok(())).and_then(|()| Ok(store.take_reserve()?))
        })
        .await?
        .map_err(failed)
    }
}
