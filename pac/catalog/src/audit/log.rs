//! One process's way into the audit log. It holds each analyst to a share of the space, and keeps
//! the records that the store cannot take yet.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use chrono::{NaiveDate, Utc};
use pac_common::{Code, Refusal, Result};
use parking_lot::Mutex;

use super::{FREE, LASTING, Record, Sums};
use crate::store::{self, Entry, Page, Store, Transaction};

/// Beyond this, a record that the store cannot take is only counted.
const MAX_WAITING_BYTES: usize = 16 << 20;

/// Which kind of record something is.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Shelf {
    Lasting,
    Free,
}

/// Whether a record counts against a share.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Author {
    Admin,
    /// An analyst, or someone who has failed to sign in.
    Other,
}

/// The audit log of one store.
pub struct Log {
    store: Arc<dyn Store>,
    /// The bytes that one user may add to each shelf in a day.
    share: usize,
    state: Mutex<Pending>,
}

/// What the log has in memory alone.
#[derive(Default)]
struct Pending {
    today: NaiveDate,
    used_today: HashMap<(String, Shelf), usize>,
    uncounted: Sums,
    /// By key.
    waiting: BTreeMap<String, Transaction>,
}

impl Pending {
    fn used(&mut self, user: &str, shelf: Shelf) -> &mut usize {
        let today = Utc::now().date_naive();
        if std::mem::replace(&mut self.today, today) != today {
            self.used_today.clear();
        }
        self.used_today.entry((user.to_owned(), shelf)).or_default()
    }
}

impl Shelf {
    fn prefix(self) -> &'static str {
        if self == Self::Lasting { LASTING } else { FREE }
    }
}

impl Log {
    pub fn new(store: Arc<dyn Store>, share: usize) -> Self {
        Self { store, share, state: Mutex::default() }
    }

    /// Refuses a private query of an analyst who has used their share.
    pub fn check_room(&self, analyst: &str) -> Result<(), Refusal> {
        if *self.state.lock().used(analyst, Shelf::Lasting) < self.share {
            return Ok(());
        }
        Err(Code::Budget.refuse(
            format!(
                "your private queries of today fill your share of the audit log, {} KiB",
                self.share >> 10
            ),
            "wait until midnight UTC and write shorter ones, or have an admin raise --audit-share",
        ))
    }

    /// Stores `record`. A free one beyond its author's share is only counted.
    pub async fn write(&self, record: &Record, shelf: Shelf, author: Author) -> Result<()> {
        let write = record.write(shelf.prefix())?;
        {
            let mut state = self.state.lock();
            state.waiting.remove(&record.key(shelf.prefix()));
            if author == Author::Other {
                let used = state.used(&record.user, shelf);
                *used += write.bytes();
                if shelf == Shelf::Free && *used > self.share {
                    state.uncounted.count(record);
                    return Ok(());
                }
            }
        }
        self.store.commit(write).await.map(drop)
    }

    /// Keeps a record that the store has not taken, for [`Self::flush`].
    pub fn defer(&self, record: &Record, shelf: Shelf) -> Result<()> {
        let mut state = self.state.lock();
        // Anyone can make free records, so they leave room for the others.
        let room = if shelf == Shelf::Free { MAX_WAITING_BYTES / 16 } else { MAX_WAITING_BYTES };
        if state.waiting.values().map(Transaction::bytes).sum::<usize>() < room {
            state.waiting.insert(record.key(shelf.prefix()), record.write(shelf.prefix())?);
        } else {
            state.uncounted.count(record);
        }
        Ok(())
    }

    /// Makes room in a full store: deletes every free record, and keeps only their counts.
    pub async fn shed(&self) -> Result<()> {
        let store = self.store.as_ref();
        store::for_each_page(store, FREE, Page::END, async |entries: Vec<Entry>| {
            let keys: Vec<String> = entries.iter().map(|entry| entry.key.clone()).collect();
            store::delete_all(store, &keys).await?;
            let mut state = self.state.lock();
            entries
                .iter()
                .flat_map(Entry::decode)
                .for_each(|record| state.uncounted.count(&record));
            Ok(())
        })
        .await
    }

    /// Stores what has been deferred or counted. What fails stays for the next time.
    pub async fn flush(&self) -> Result<()> {
        loop {
            let Some((key, write)) = self.state.lock().waiting.pop_first() else { break };
            if let Err(error) = self.store.commit(write.clone()).await {
                self.state.lock().waiting.entry(key).or_insert(write);
                return Err(error);
            }
        }
        loop {
            let Some((key, (sum, added))) = self.state.lock().uncounted.0.pop_first() else {
                return Ok(());
            };
            let one = Sums(BTreeMap::from([(key.clone(), (sum.clone(), added))]));
            let stored =
                async { self.store.commit(one.writes(self.store.as_ref()).await?).await }.await;
            if !matches!(stored, Ok(true)) {
                self.state.lock().uncounted.0.entry(key).or_insert((sum, 0)).1 += added;
                return stored.map(drop);
            }
        }
    }
}
