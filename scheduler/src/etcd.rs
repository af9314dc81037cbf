//! The store on etcd, which several schedulers share. A key's version is its revision.

use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use chrono::{DateTime, Utc};
use etcd_client::{
    AlarmAction, AlarmOptions, AlarmType, Client, CompactionOptions, Compare, CompareOp,
    DeleteOptions, GetOptions, GetResponse, Txn, TxnOp, TxnOpResponse,
};
use futures::{StreamExt, TryStreamExt};
use pac_catalog::store::{Entry, Page, Store, Transaction};
use pac_common::{Error, Result, new_query_id};
use pacflight_executor::EtcdOptions;
use pacflight_executor::etcd::Etcd;

/// Each transaction that puts a value also puts a mark under this prefix. So it can be sent again
/// when its reply is lost, and is made once.
const MARKS: &str = "commit/";
const MARKS_LAST: Duration = Duration::from_secs(600);
const PROBE: &str = "probe";
/// Compacting and defragmenting go through all of a member's file.
const UPKEEP_TIMEOUT: Duration = Duration::from_secs(120);

/// The keys under one cluster's prefix, as a [`Store`].
pub struct EtcdStore {
    etcd: Etcd,
    /// The revision at the last compaction, up to which the next one goes.
    last_revision: AtomicI64,
    /// Since room was last made. A full etcd does not count what deletions have freed.
    has_deleted: AtomicBool,
}

impl EtcdStore {
    pub fn new(options: EtcdOptions) -> Self {
        Self {
            etcd: Etcd::new(options),
            last_revision: AtomicI64::new(0),
            has_deleted: false.into(),
        }
    }

    async fn range(&self, key: &str, options: GetOptions) -> Result<GetResponse> {
        let key = &self.etcd.key(key);
        let options = &options;
        let get = |client: Client| async move {
            client
                .kv_client()
                .max_decoding_message_size(usize::MAX)
                .get(key.as_str(), Some(options.clone()))
                .await
        };
        self.etcd.call(get).await.map_err(Error::without_doubt)
    }

    fn marks_of(&self, time: DateTime<Utc>) -> String {
        self.etcd.key(&format!("{MARKS}{}", time.timestamp()))
    }

    async fn revision(&self) -> Result<i64> {
        Ok(self
            .range(PROBE, GetOptions::new())
            .await?
            .header()
            .map_or(0, |header| header.revision()))
    }

    /// Drops the history before `revision`, and the marks that no call can still need.
    async fn compact_to(&self, revision: i64) -> Result<()> {
        let old = &DeleteOptions::new().with_range(self.marks_of(Utc::now() - MARKS_LAST));
        let first = &self.etcd.key(MARKS);
        self.etcd
            .call(
                |mut client| async move { client.delete(first.as_str(), Some(old.clone())).await },
            )
            .await?;
        let compact = |mut client: Client| async move {
            client.compact(revision, Some(CompactionOptions::new().with_physical())).await
        };
        let mut cause = String::new();
        for member in 0..self.etcd.members() {
            cause = match self.etcd.call_member(member, UPKEEP_TIMEOUT, compact).await {
                // etcd or another scheduler may have compacted further.
                Err(cause) if !cause.contains("has been compacted") => cause,
                _ => return Ok(()),
            };
        }
        Err(Error::Unavailable(format!(
            "etcd's history cannot be compacted: {cause}. If only root may do that, start etcd with --auto-compaction-retention=10m"
        )))
    }

    /// An older etcd that is full takes no transaction at all.
    async fn delete_each(&self, keys: Vec<String>) -> Result<()> {
        let delete = |key: String| async move {
            let key = key.as_str();
            self.etcd
                .call(|mut client| async move { client.delete(key, None).await })
                .await
                .map(drop)
        };
        futures::stream::iter(keys).map(Ok).try_for_each_concurrent(64, delete).await?;
        self.has_deleted.store(true, Ordering::Relaxed);
        Ok(())
    }

    async fn probe(&self) -> Result<()> {
        let key = &self.etcd.key(PROBE);
        self.etcd
            .call(|mut client| async move { client.put(key.as_str(), "0", None).await })
            .await
            .map(drop)
            .map_err(Error::without_doubt)
    }

    /// Gives back the room of history and of deleted values, and lifts etcd's alarm.
    async fn make_room(&self) -> Result<()> {
        let has_deleted = self.has_deleted.swap(false, Ordering::Relaxed);
        let compacted = self.compact_to(self.revision().await?).await;
        let shrink = async |mut client: Client| {
            let status = client.status().await?;
            // Defragmenting stalls the member, so it must be worth it.
            if has_deleted || status.raft_used_db_size() < status.db_size() / 10 * 9 {
                client.defragment().await?;
            }
            Ok(())
        };
        for member in 0..self.etcd.members() {
            // One that is down raises the alarm again when it is back.
            drop(self.etcd.call_member(member, UPKEEP_TIMEOUT, shrink).await);
        }
        let lift = async |mut client: Client| {
            let raised = client.alarm(AlarmAction::Get, AlarmType::None, None).await?;
            for alarm in raised.alarms().iter().filter(|alarm| alarm.alarm() == AlarmType::Nospace)
            {
                let mut options = AlarmOptions::new();
                options.with_member(alarm.member_id());
                client.alarm(AlarmAction::Deactivate, AlarmType::Nospace, Some(options)).await?;
            }
            Ok(())
        };
        self.etcd.call(lift).await.and(compacted)
    }

    fn entries(&self, reply: &GetResponse) -> Vec<Entry> {
        let prefix = self.etcd.key("").len();
        let entry = |found: &etcd_client::KeyValue| Entry {
            key: String::from_utf8_lossy(&found.key()[prefix..]).into_owned(),
            value: found.value().to_vec(),
            version: found.mod_revision().cast_unsigned(),
        };
        reply.kvs().iter().map(entry).collect()
    }
}

#[async_trait]
impl Store for EtcdStore {
    async fn get(&self, key: &str) -> Result<Option<Entry>> {
        Ok(self.entries(&self.range(key, GetOptions::new()).await?).pop())
    }

    async fn list(&self, prefix: &str, page: Page<'_>) -> Result<Vec<Entry>> {
        let (keys, most) = page.bounds(prefix);
        // To etcd, a limit of 0 is none.
        if most == 0 {
            return Ok(Vec::new());
        }
        let options = GetOptions::new()
            .with_range(self.etcd.key(&keys.end))
            .with_limit(i64::try_from(most).unwrap_or(0));
        Ok(self.entries(&self.range(&keys.start, options).await?))
    }

    async fn count(&self, prefix: &str) -> Result<usize> {
        Ok(self.range(prefix, GetOptions::new().with_prefix().with_count_only()).await?.count()
            as usize)
    }

    fn is_shared(&self) -> bool {
        true
    }

    async fn commit(&self, transaction: Transaction) -> Result<bool> {
        let expect = |(key, version): &(String, u64)| {
            Compare::mod_revision(self.etcd.key(key), CompareOp::Equal, version.cast_signed())
        };
        let write = |(key, value): (String, Option<Vec<u8>>)| match value {
            Some(value) => TxnOp::put(self.etcd.key(&key), value, None),
            None => TxnOp::delete(self.etcd.key(&key), None),
        };
        // Deletions can be repeated as they are, and a full etcd takes nothing else.
        let needs_mark = transaction.writes.iter().any(|(_, value)| value.is_some());
        let mut conditions: Vec<Compare> = transaction.expected.iter().map(expect).collect();
        let deleted: Option<Vec<String>> = (!needs_mark && conditions.is_empty())
            .then(|| transaction.writes.iter().map(|(key, _)| self.etcd.key(key)).collect());
        let mut writes: Vec<TxnOp> = transaction.writes.into_iter().map(write).collect();
        let mark = format!("{}-{}", self.marks_of(Utc::now()), new_query_id());
        if needs_mark {
            conditions.push(Compare::version(mark.as_str(), CompareOp::Equal, 0));
            writes.push(TxnOp::put(mark.as_str(), "0", None));
        }
        // etcd takes 128 operations at one level, and counts a nested transaction as one.
        if writes.len() > 128 {
            writes =
                writes.chunks(64).map(|writes| TxnOp::txn(Txn::new().and_then(writes))).collect();
        }
        let transaction = &Txn::new()
            .when(conditions)
            .and_then(writes)
            .or_else([TxnOp::get(mark.as_str(), None)]);
        let reply =
            self.etcd.call(|mut client| async move { client.txn(transaction.clone()).await }).await;
        let reply = match (reply, deleted) {
            (Err(Error::Full(_)), Some(keys)) => {
                return self.delete_each(keys).await.map(|()| true);
            }
            // The transaction that crosses the quota is made, and reported as refused.
            (Err(full @ Error::Full(_)), None) if needs_mark => {
                let mark = mark.as_str();
                let found =
                    self.etcd.call(|mut client| async move { client.get(mark, None).await }).await;
                let found = found.map_err(|_| Error::InDoubt(full.to_string()))?;
                return if found.count() > 0 { Ok(true) } else { Err(full) };
            }
            (reply, _) => reply?,
        };
        self.has_deleted.fetch_or(!needs_mark, Ordering::Relaxed);
        let has_mark =
            |reply: &TxnOpResponse| matches!(reply, TxnOpResponse::Get(found) if found.count() > 0);
        Ok(reply.succeeded() || reply.op_responses().iter().any(has_mark))
    }

    async fn compact(&self) -> Result<()> {
        match self.last_revision.swap(self.revision().await?, Ordering::Relaxed) {
            0 => Ok(()),
            earlier => self.compact_to(earlier).await,
        }
    }

    async fn heal(&self) -> Result<()> {
        match self.probe().await {
            Err(Error::Full(_)) => {
                if let Err(error) = self.make_room().await {
                    tracing::debug!(%error, "cannot make room in etcd");
                }
                self.probe().await
            }
            other => other,
        }
    }
}
