//! Brings a store of an earlier format up to this build's, when it is opened.
//!
//! A step works on JSON, never on today's types, so it stays right when those change. It says
//! what is still to be written, given the catalog as it stands. The runner writes that in small
//! transactions and asks again until nothing is left, and only then raises the format. So a
//! migration that is cut short, or that two schedulers run at once, ends as one whole run does.

mod declare_encoding;
mod declare_public;
mod list_files;

use std::collections::BTreeMap;

use async_trait::async_trait;
use pac_common::Result;
use serde_json::Value;

use crate::audit::{self, Record};
use crate::store::{ABSENT, FORMAT, FORMAT_KEY, Page, Store, Transaction, format_of};
use crate::versions::EPOCH;

/// The step from format 1 is first.
const STEPS: [&dyn MigrationStep; FORMAT as usize - 1] =
    [&declare_public::DeclarePublic, &declare_encoding::DeclareEncoding, &list_files::ListFiles];
const TABLE_PREFIX: &str = "catalog/table/";

/// The values of some keys.
type JsonEntries = BTreeMap<String, Value>;

/// The way from one format to the next.
#[async_trait]
trait MigrationStep: Sync {
    /// The entries that do not have their new form yet, in that form.
    async fn pending(&self, catalog: &JsonEntries) -> Result<JsonEntries>;

    /// What an admin should know of the finished `catalog`, for the log and the audit log.
    fn summary(&self, catalog: &JsonEntries) -> String;
}

/// Each table's name and record.
fn tables(catalog: &JsonEntries) -> impl Iterator<Item = (&str, &Value)> {
    catalog.iter().filter_map(|(key, table)| Some((key.strip_prefix(TABLE_PREFIX)?, table)))
}

/// Runs every step between the store's format and this build's.
pub async fn bring_up_to_date(store: &dyn Store) -> Result<()> {
    loop {
        // Every write below expects this epoch, which each change of format raises too.
        let epoch = store.get(EPOCH).await?.map_or(ABSENT, |entry| entry.version);
        let format = format_of(store).await?;
        let Some(step) = STEPS.get(format as usize - 1) else { return Ok(()) };
        let mut catalog = JsonEntries::new();
        for entry in store.list("catalog/", Page::All).await? {
            catalog.insert(entry.key.clone(), entry.decode()?);
        }
        let pending = step.pending(&catalog).await?;
        if !pending.is_empty() {
            write(store, pending, epoch).await?;
            continue;
        }
        let summary = step.summary(&catalog);
        let text = format!("/* migration of the store to format {} */", format + 1);
        let record = Record { note: Some(summary.clone()), ..Record::now("", text) };
        let finish = record.write(audit::LASTING)?.put(FORMAT_KEY, &(format + 1))?;
        if store.commit(at_epoch(finish, epoch)?).await? {
            tracing::warn!(format = format + 1, summary, "the store has been migrated");
        }
    }
}

/// Makes `transaction` a change of the catalog, which fails if another has come first.
fn at_epoch(transaction: Transaction, epoch: u64) -> Result<Transaction> {
    transaction.expect(EPOCH, epoch).put(EPOCH, &(epoch + 1))
}

/// Writes entries until all are written or another process gets in between.
async fn write(store: &dyn Store, entries: JsonEntries, mut epoch: u64) -> Result<()> {
    // A table's new record marks it as done, so whatever else it needs must be there first.
    let mut entries = Vec::from_iter(entries);
    entries.sort_by_key(|(key, _)| key.starts_with(TABLE_PREFIX));
    let all =
        entries.iter().try_fold(Transaction::default(), |all, (key, value)| all.put(key, value))?;
    for batch in all.in_batches() {
        let written = epoch + 1;
        if !store.commit(at_epoch(batch, epoch)?).await? {
            break;
        }
        match store.get(EPOCH).await? {
            Some(entry) if entry.decode::<u64>()? == written => epoch = entry.version,
            _ => break,
        }
    }
    Ok(())
}
