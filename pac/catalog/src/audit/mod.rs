//! The audit log: who ran what, when, with which verdict and at what charge.
//!
//! Records of what cost budget, showed exact rows or changed something are *lasting*: only their
//! age removes them. Anyone can make the others without end, so the oldest of those are summed up.

mod log;
mod text;
mod trail;

use std::collections::BTreeMap;

use chrono::{DateTime, Utc};
use pac_common::Result;
use serde::{Deserialize, Serialize};

use crate::store::{self, ABSENT, Entry, Page, Store, Transaction};

pub use log::{Author, Log, Shelf};
pub use text::{MAX_BRIEF_BYTES, Text};
pub use trail::{Charged, Trail};

/// The prefix of lasting records in the store.
pub const LASTING: &str = "audit/";
/// The prefix of the others.
pub const FREE: &str = "audit-free/";
/// The code of a statement that has paid and not ended: it runs, or its scheduler has died.
const UNFINISHED: &str = "unfinished";
const DAY_MICROS: i64 = 86_400_000_000;
/// Records that are trimmed in one transaction.
const BATCH: usize = 50;

/// How a statement has ended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Verdict {
    /// Its rows depend on no private row.
    Public,
    /// Its rows are noised, and paid for.
    Private,
    /// Its rows are those of an earlier, equal statement.
    Replayed,
    /// An admin has got personal data without noise.
    Exact,
    /// It is no query.
    #[default]
    Done,
    Refused,
    Failed,
}

/// One statement or event, or the sum of one user's free statements of one day and verdict.
#[derive(Clone, Serialize, Deserialize)]
pub struct Record {
    /// Microseconds since 1970.
    pub time: i64,
    pub id: String,
    pub user: String,
    pub sql: String,
    pub verdict: Verdict,
    /// The refusal's code, or the kind of failure.
    pub code: Option<String>,
    pub charge: u64,
    /// That of its private query, if it has one.
    pub level: Option<pac_sql::Level>,
    /// The ε that it has been charged, at `dp`.
    pub epsilon: Option<f64>,
    pub note: Option<String>,
    /// In a sum, how many records it stands for.
    pub count: Option<u64>,
}

impl Record {
    /// A record of something that is done at this moment.
    pub fn now(user: &str, sql: String) -> Self {
        Self {
            time: Utc::now().timestamp_micros(),
            id: pac_common::new_query_id(),
            user: user.to_owned(),
            sql,
            verdict: Verdict::Done,
            code: None,
            charge: 0,
            level: None,
            epsilon: None,
            note: None,
            count: None,
        }
    }

    /// Whether its statement has paid, and has not been seen to end.
    pub fn is_unfinished(&self) -> bool {
        self.code.as_deref() == Some(UNFINISHED)
    }

    /// The write that stores it under `prefix`, or brings it up to date there.
    pub fn write(&self, prefix: &str) -> Result<Transaction> {
        Transaction::default().put(&self.key(prefix), self)
    }

    fn key(&self, prefix: &str) -> String {
        format!("{prefix}{:020}-{}", self.time, self.id)
    }

    /// The empty sum that this record is added to.
    fn its_sum(&self) -> Self {
        let kind =
            format!("{}\0{}\0{}", self.user, self.verdict, self.code.as_deref().unwrap_or(""));
        Self {
            time: self.time - self.time.rem_euclid(DAY_MICROS),
            id: format!("sum-{}", &blake3::hash(kind.as_bytes()).to_hex()[..16]),
            sql: String::new(),
            level: None,
            note: None,
            count: Some(0),
            ..self.clone()
        }
    }
}

/// Records an event that is no statement, such as a restore.
pub async fn append(store: &dyn Store, prefix: &str, record: &Record) -> Result<()> {
    store.commit(record.write(prefix)?).await.map(drop)
}

/// The newest records first.
pub async fn latest(store: &dyn Store, count: usize) -> Result<Vec<Record>> {
    let (lasting, free) =
        futures::try_join!(newest(store, LASTING, count), newest(store, FREE, count))?;
    let mut records =
        lasting.iter().chain(&free).map(Entry::decode).collect::<Result<Vec<Record>>>()?;
    records.sort_by_key(|record| std::cmp::Reverse(record.time));
    records.truncate(count);
    Ok(records)
}

/// At least the newest `count` entries under `prefix`. etcd cannot read backwards, so this steps
/// back in time: in growing steps, and in shrinking ones once a step has met too many.
async fn newest(store: &dyn Store, prefix: &str, count: usize) -> Result<Vec<Entry>> {
    let most = count.saturating_add(64);
    let mut entries = Vec::new();
    let mut end = Utc::now().timestamp_micros();
    let mut below = Page::END.to_owned();
    let mut step: i64 = 100_000;
    let mut growth = 16;
    while entries.len() < count && end > 0 {
        let start = (end - step).max(0);
        let from = format!("{start:020}");
        let found = store
            .list(prefix, Page::Between(&from, &below, if step > 1 { most } else { usize::MAX }))
            .await?;
        if found.len() == most && step > 1 {
            step /= 2;
            growth = 1;
            continue;
        }
        entries.extend(found);
        end = start;
        below = from;
        step *= growth;
    }
    Ok(entries)
}

/// Deletes the records before `oldest`, and sums up the free ones beyond the newest `most`.
pub async fn trim(store: &dyn Store, oldest: DateTime<Utc>, most: usize) -> Result<()> {
    let first_kept = format!("{:020}", oldest.timestamp_micros().max(0));
    for prefix in [LASTING, FREE] {
        let delete = async |stale: Vec<Entry>| {
            store::delete_all(store, &stale.into_iter().map(|entry| entry.key).collect::<Vec<_>>())
                .await
        };
        store::for_each_page(store, prefix, &first_kept, delete).await?;
    }
    let mut excess = store.count(FREE).await?.saturating_sub(most);
    while excess > 0 {
        let batch = excess.min(BATCH);
        let mut deletion = Transaction::default();
        let mut sums = Sums::default();
        for entry in store.list(FREE, Page::First(batch)).await? {
            entry.decode::<Record>().iter().for_each(|record| sums.count(record));
            deletion = deletion.expect(&entry.key, entry.version).delete(&entry.key);
        }
        if !store.commit(deletion.and(sums.writes(store).await?)).await? {
            // Another scheduler is at the same work.
            break;
        }
        excess -= batch;
    }
    Ok(())
}

/// Counts of free records, by the key of the sum that they go to.
#[derive(Default)]
struct Sums(BTreeMap<String, (Record, u64)>);

impl Sums {
    fn count(&mut self, record: &Record) {
        let sum = record.its_sum();
        self.0.entry(sum.key(LASTING)).or_insert((sum, 0)).1 += 1;
    }

    /// Adds them to the stored sums, unless one of those changes meanwhile.
    async fn writes(self, store: &dyn Store) -> Result<Transaction> {
        let mut transaction = Transaction::default();
        for (key, (mut sum, added)) in self.0 {
            let stored = store.get(&key).await?;
            let earlier = stored.as_ref().map(Entry::decode::<Record>).transpose()?;
            let count = earlier.and_then(|earlier| earlier.count).unwrap_or(0) + added;
            sum.count = Some(count);
            sum.note = Some(format!("stands for {count} free statements of this day"));
            let version = stored.map_or(ABSENT, |entry| entry.version);
            transaction = transaction.expect(&key, version).put(&key, &sum)?;
        }
        Ok(transaction)
    }
}
