//! `pac_replay`: the same question on the same data gets the same answer, free.
//!
//! Only released rows are kept, never a secret. The store decides which answer
//! stands when two schedulers compute one at the same time.

use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::datatypes::Schema;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use chrono::Utc;
use object_store::ObjectStoreExt;
use pac_common::{Result, new_id};
use pac_storage::warehouse::Warehouse;
use serde::{Deserialize, Serialize};
use tokio::sync::OwnedMutexGuard;

use crate::store::{self, ABSENT, Store, Transaction};
use crate::turns::Turns;

/// The store's record of one answer.
#[derive(Serialize, Deserialize)]
struct KeptAnswer {
    /// An Arrow IPC stream in the warehouse's `replays` folder.
    file: String,
    /// Seconds since 1970.
    expires: i64,
}

/// The answers that are kept, and the questions that this process is answering.
pub struct Replays {
    store: Arc<dyn Store>,
    warehouse: Arc<Warehouse>,
    lifetime: Duration,
    turns: Turns,
}

/// The right to answer one question. Whoever asks it meanwhile waits, and then replays.
pub struct Turn<'a> {
    replays: &'a Replays,
    key: String,
    /// That of its entry when it was last read.
    version: u64,
    _held: OwnedMutexGuard<()>,
}

impl Replays {
    pub fn new(store: Arc<dyn Store>, warehouse: Arc<Warehouse>, lifetime: Duration) -> Self {
        Self { store, warehouse, lifetime, turns: Turns::default() }
    }

    /// Waits until no other statement of this process is answering `question`.
    pub async fn turn(&self, question: blake3::Hash) -> Turn<'_> {
        let key = format!("replay/{question}");
        let lock = self.turns.lock_of(&key);
        Turn { replays: self, key, version: ABSENT, _held: lock.lock_owned().await }
    }

    /// Deletes the answers that have expired, and files that are too old to belong to any other.
    pub async fn sweep(&self) -> Result<()> {
        let now = Utc::now();
        store::delete_expired(self.store.as_ref(), "replay/", |kept: KeptAnswer| kept.expires)
            .await?;
        self.warehouse.sweep(&["replays"], now - self.lifetime - Duration::from_secs(3600)).await
    }
}

impl Turn<'_> {
    /// The answer that is kept, unless it has expired or its file is gone.
    pub async fn earlier_answer(&mut self) -> Result<Option<Vec<RecordBatch>>> {
        let Replays { store, warehouse, .. } = self.replays;
        let Some(entry) = store.get(&self.key).await? else { return Ok(None) };
        self.version = entry.version;
        let kept: KeptAnswer = entry.decode()?;
        if kept.expires < Utc::now().timestamp() {
            return Ok(None);
        }
        match warehouse.store.get(&warehouse.path(&["replays", &kept.file])).await {
            Ok(file) => Ok(Some(
                StreamReader::try_new(&file.bytes().await?[..], None)?.collect::<Result<_, _>>()?,
            )),
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    /// Keeps `answer`, and returns the one to give: another scheduler's, if that came first.
    pub async fn keep(
        mut self,
        schema: &Schema,
        answer: Vec<RecordBatch>,
    ) -> Result<Vec<RecordBatch>> {
        let Replays { store, warehouse, lifetime, .. } = self.replays;
        let mut writer = StreamWriter::try_new(Vec::new(), schema)?;
        answer.iter().try_for_each(|batch| writer.write(batch))?;
        let kept = KeptAnswer {
            file: format!("{}.arrow", new_id()),
            expires: (Utc::now() + *lifetime).timestamp(),
        };
        let write = Transaction::default().expect(&self.key, self.version).put(&self.key, &kept)?;
        let bytes = writer.into_inner()?;
        let keep = async {
            warehouse.put(&warehouse.path(&["replays", &kept.file]), bytes).await?;
            if store.commit(write).await? { Ok(None) } else { self.earlier_answer().await }
        };
        // It is paid for, so it is given even if it cannot be kept.
        let earlier = keep.await.inspect_err(|error| {
            tracing::warn!(kind = error.kind(), "cannot keep an answer for replay")
        });
        Ok(earlier.ok().flatten().unwrap_or(answer))
    }
}
