//! The one place for all that lasts, other than table data: a versioned key-value store.
//!
//! | key | value, as JSON |
//! |---|---|
//! | `format` | [`FORMAT`] |
//! | `catalog/epoch` | a number that each change to the catalog raises |
//! | `catalog/system` | the settings of `ALTER SYSTEM` |
//! | `catalog/restored` | when the store was restored, until an admin resumes the budgets |
//! | `catalog/table/NAME` | a table or view, with its policy and grants |
//! | `catalog/layout/NAME` | the layout of a unit table: each table's folders, and what they were made from |
//! | `catalog/user/NAME` | a user |
//! | `changes` | the keys that the latest changes to the catalog wrote, so that only those are read again |
//! | `files/LIST/ORDER` | one file of a managed table |
//! | `newest/LIST` | the file that a list got last, so that a commit can tell that it has not grown |
//! | `drafts/TABLE_ID/FILE` | until when a write may last whose files no list has yet |
//! | `drafts/layouts/FOLDER` | the same for a part of a layout |
//! | `retired/ID` | files, file lists and layouts' parts that a change has dropped, until they are deleted |
//! | `reader/ID` | the oldest catalog that a scheduler may still read |
//! | `ledger/USER_ID` | the cells that a user has spent, in all and on each recent day |
//! | `ledger/table/NAME` | the ρ and δ that a unit table's account has spent, likewise |
//! | `ledger/share/USER_ID/NAME` | the ρ that one user has spent of that |
//! | `token/HASH` | a signed-in session |
//! | `replay/HASH` | where a released result is kept |
//! | `audit/TIME-ID` | a statement that cost budget, showed exact rows or changed something |
//! | `audit-free/TIME-ID` | any other statement |
//! | `commit/TIME-ID`, `probe` | on etcd: that a recent transaction was made; a scheduler's test of writing |

mod file;
mod retry;

use std::ops::Range;

use async_trait::async_trait;
use pac_common::{Error, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use file::FileStore;
pub use retry::Retries;

/// The version of the keys and values above.
pub const FORMAT: u32 = 4;
pub const FORMAT_KEY: &str = "format";

/// The most that one of several transactions should hold. etcd limits a request's operations and its size.
const BATCH_ENTRIES: usize = 1000;
const BATCH_BYTES: usize = 512 << 10;

/// The version of a key that does not exist.
pub const ABSENT: u64 = 0;

/// One key, with its value as JSON.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub key: String,
    pub value: Vec<u8>,
    /// Changes with every write of the key, and never returns to an earlier value.
    pub version: u64,
}

/// Writes that happen together, and only if some keys are at the expected versions.
#[derive(Clone, Debug, Default)]
pub struct Transaction {
    pub expected: Vec<(String, u64)>,
    /// `None` deletes the key.
    pub writes: Vec<(String, Option<Vec<u8>>)>,
}

/// Which of the keys under a prefix to list.
#[derive(Clone, Copy, Debug)]
pub enum Page<'a> {
    All,
    First(usize),
    /// At most so many of those whose rest, after the prefix, is at least the one and below the other.
    Between(&'a str, &'a str, usize),
}

impl Page<'_> {
    /// Sorts after any key's rest.
    pub const END: &'static str = "\u{10ffff}";

    /// The keys that it spans under `prefix`, and the most that it takes of them.
    pub fn bounds(self, prefix: &str) -> (Range<String>, usize) {
        let (from, to, most) = match self {
            Self::All => ("", Self::END, usize::MAX),
            Self::First(most) => ("", Self::END, most),
            Self::Between(from, to, most) => (from, to, most),
        };
        (format!("{prefix}{from}")..format!("{prefix}{to}"), most)
    }
}

/// Ordered keys with versions, and transactions over them: a file, or etcd.
#[async_trait]
pub trait Store: Send + Sync {
    async fn get(&self, key: &str) -> Result<Option<Entry>>;

    /// A consistent snapshot, in the order of the keys.
    async fn list(&self, prefix: &str, page: Page<'_>) -> Result<Vec<Entry>>;

    async fn count(&self, prefix: &str) -> Result<usize>;

    /// True once the writes are durable; false, with nothing written, if an expectation fails.
    async fn commit(&self, transaction: Transaction) -> Result<bool>;

    /// Whether other processes may have it open too.
    fn is_shared(&self) -> bool;

    /// Gives back the space of deleted and overwritten values, if that takes asking.
    async fn compact(&self) -> Result<()> {
        Ok(())
    }

    /// Fails if nothing can be committed, after doing what it can about that.
    async fn heal(&self) -> Result<()> {
        Ok(())
    }
}

impl Entry {
    pub fn decode<T: DeserializeOwned>(&self) -> Result<T> {
        // The parser's message could quote a secret.
        serde_json::from_slice(&self.value).map_err(|error| {
            Error::Internal(format!(
                "the stored entry {} is damaged at column {}",
                self.key,
                error.column()
            ))
        })
    }
}

impl Transaction {
    /// Makes it fail unless `key` is at `version`, which may be [`ABSENT`].
    pub fn expect(mut self, key: &str, version: u64) -> Self {
        self.expected.push((key.to_owned(), version));
        self
    }

    pub fn put(mut self, key: &str, value: &impl Serialize) -> Result<Self> {
        let bytes =
            serde_json::to_vec(value).map_err(|error| Error::Internal(error.to_string()))?;
        self.writes.push((key.to_owned(), Some(bytes)));
        Ok(self)
    }

    /// Both, as one.
    pub fn and(mut self, other: Self) -> Self {
        self.expected.extend(other.expected);
        self.writes.extend(other.writes);
        self
    }

    /// The size of its keys and values.
    pub fn bytes(&self) -> usize {
        self.writes.iter().map(|(key, value)| key.len() + value.as_ref().map_or(0, Vec::len)).sum()
    }

    /// Its writes, in order, as transactions that are small enough for any store.
    pub fn in_batches(self) -> Vec<Self> {
        let mut batches: Vec<Self> = Vec::new();
        let mut bytes = 0;
        for write in self.writes {
            let own = write.0.len() + write.1.as_ref().map_or(0, Vec::len);
            bytes += own;
            match batches
                .last_mut()
                .filter(|last| last.writes.len() < BATCH_ENTRIES && bytes <= BATCH_BYTES)
            {
                Some(last) => last.writes.push(write),
                None => {
                    batches.push(Self { expected: Vec::new(), writes: vec![write] });
                    bytes = own;
                }
            }
        }
        batches
    }

    pub fn delete(mut self, key: &str) -> Self {
        self.writes.push((key.to_owned(), None));
        self
    }
}

/// Deletes keys in transactions that are small enough for any store.
pub async fn delete_all(store: &dyn Store, keys: &[String]) -> Result<()> {
    for batch in keys.iter().fold(Transaction::default(), |all, key| all.delete(key)).in_batches() {
        store.commit(batch).await?;
    }
    Ok(())
}

/// Gives `visit` the entries under `prefix`, a page at a time. They are not of one moment.
pub async fn for_each_page<F: Future<Output = Result<()>>>(
    store: &dyn Store,
    prefix: &str,
    below: &str,
    mut visit: impl FnMut(Vec<Entry>) -> F,
) -> Result<()> {
    // An entry can have a mebibyte.
    const PAGE: usize = 500;
    let mut from = String::new();
    loop {
        let entries = store.list(prefix, Page::Between(&from, below, PAGE)).await?;
        let Some(last) = entries.last() else { return Ok(()) };
        from = format!("{}\0", &last.key[prefix.len()..]);
        visit(entries).await?;
    }
}

/// Deletes the entries under `prefix` that have expired, or that nothing could read.
pub async fn delete_expired<T: DeserializeOwned>(
    store: &dyn Store,
    prefix: &str,
    expires: fn(T) -> i64,
) -> Result<()> {
    let now = chrono::Utc::now().timestamp();
    for_each_page(store, prefix, Page::END, async |mut entries: Vec<Entry>| {
        entries.retain(|entry| entry.decode().map_or(true, |value| expires(value) < now));
        for entries in entries.chunks(100) {
            // A new value may have come since the listing. The next round then gets the others.
            let delete = |all: Transaction, entry: &Entry| {
                all.expect(&entry.key, entry.version).delete(&entry.key)
            };
            store.commit(entries.iter().fold(Transaction::default(), delete)).await?;
        }
        Ok(())
    })
    .await
}

/// The store's format, which must not be a later one than this build's. A new store is marked
/// with this build's.
pub async fn format_of(store: &dyn Store) -> Result<u32> {
    if store.get(FORMAT_KEY).await?.is_none() {
        store
            .commit(Transaction::default().expect(FORMAT_KEY, ABSENT).put(FORMAT_KEY, &FORMAT)?)
            .await?;
    }
    match store.get(FORMAT_KEY).await?.map(|entry| entry.decode::<u32>()).transpose()? {
        Some(found @ 1..=FORMAT) => Ok(found),
        found => Err(unknown_format(found.unwrap_or(0))),
    }
}

/// Fails unless the store has this build's format.
pub async fn require_current_format(store: &dyn Store) -> Result<()> {
    match format_of(store).await? {
        FORMAT => Ok(()),
        found => Err(unknown_format(found)),
    }
}

fn unknown_format(found: u32) -> Error {
    Error::Invalid(format!(
        "the store has format version {found}, and this pacflight reads version {FORMAT}; use the \
         release that wrote it, or a later one"
    ))
}
