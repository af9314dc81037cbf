//! Taking a backup, while the store may be in use.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::ObjectStoreExt;
use pac_common::{Error, Result};
use pac_storage::warehouse::Warehouse;
use serde::Serialize;
use serde_json::Value;

use super::{BackupHeader, BackupLine, FileLine, VERSION};
use crate::audit;
use crate::files::FILES;
use crate::store::{self, Entry, Page, Retries, Store, format_of};
use crate::versions::EPOCH;

/// Sessions are left out.
const PREFIXES: [&str; 4] = [audit::LASTING, audit::FREE, "replay/", "ledger/"];
/// The largest piece of the stream.
const CHUNK_BYTES: usize = 1 << 20;

/// A backup's bytes, or those of a part of it.
type Chunks = BoxStream<'static, Result<Bytes>>;

fn line(value: &impl Serialize) -> Result<Vec<u8>> {
    let mut text = serde_json::to_vec(value).map_err(|error| Error::Internal(error.to_string()))?;
    text.push(b'\n');
    Ok(text)
}

fn decoded(entries: Vec<Entry>) -> Result<Vec<BackupLine>> {
    entries
        .into_iter()
        .map(|entry| Ok(BackupLine { value: entry.decode()?, key: entry.key }))
        .collect()
}

/// The catalog and its file lists, of one version.
async fn tables(store: &dyn Store) -> Result<(Vec<BackupLine>, Vec<BackupLine>)> {
    let mut retries = Retries::of("the catalog");
    loop {
        let epoch = store.get(EPOCH).await?;
        let catalog = store.list("catalog/", Page::All).await?;
        let files = store.list(FILES, Page::All).await?;
        if store.get(EPOCH).await? == epoch {
            return Ok((decoded(catalog)?, decoded(files)?));
        }
        retries.back_off().await?;
    }
}

/// The files of the tables in `catalog`. Of the entries in `lists`, it keeps only theirs.
fn files_of(catalog: &[BackupLine], lists: &mut Vec<BackupLine>) -> Result<Vec<FileLine>> {
    let mut files = Vec::new();
    let mut add = |table: &BackupLine, file: &Value| {
        let own = serde_json::json!({ "table_id": table.value["id"], "name": file["name"], "bytes": file["bytes"] });
        files.push(
            serde_json::from_value(own)
                .map_err(|_| Error::Internal(format!("the files of {} are damaged", table.key))),
        );
    };
    let mut of_list = HashMap::new();
    for table in catalog {
        match &table.value["body"]["managed"] {
            Value::String(list) => drop(of_list.insert(list.as_str(), table)),
            // Before format 4, a table's record held its list.
            Value::Array(own) => own.iter().for_each(|file| add(table, file)),
            _ => {}
        }
    }
    lists.retain(|entry| {
        let table = entry.key.split('/').nth(1).and_then(|list| of_list.get(list));
        table.inspect(|table| add(table, &entry.value)).is_some()
    });
    files.into_iter().collect()
}

async fn contents(warehouse: Arc<Warehouse>, file: FileLine) -> Result<Chunks> {
    let path = warehouse.path(&["tables", &file.table_id, &file.name]);
    let cannot_read = |cause: String| {
        Error::Data(format!(
            "a managed table's file cannot be backed up: {cause}. Is that the --warehouse of this store?"
        ))
    };
    let found = warehouse.store.get(&path).await.map_err(|error| cannot_read(error.to_string()))?;
    if found.meta.size != file.bytes {
        return Err(cannot_read(format!(
            "{path} has {} bytes, and should have {}",
            found.meta.size, file.bytes
        )));
    }
    Ok(stream::iter([line(&file).map(Bytes::from)]).chain(found.into_stream().err_into()).boxed())
}

/// A backup of `store` as it is now, with the files that are in `warehouse`. The stream reads those,
/// so until it ends they must not be deleted.
pub async fn take(store: &dyn Store, warehouse: Option<Arc<Warehouse>>) -> Result<Chunks> {
    // An older store is written as it is, so that a backup can precede an upgrade.
    let store_format = format_of(store).await?;
    let (catalog, mut lists) = tables(store).await?;
    let mut files = files_of(&catalog, &mut lists)?;
    files.retain(|_| warehouse.is_some());
    let mut text = Vec::new();
    let mut entries = 0;
    let mut add = |lines: Vec<BackupLine>| {
        entries += lines.len();
        lines.iter().try_for_each(|entry| line(entry).map(|own| text.extend(own)))
    };
    for prefix in PREFIXES {
        store::for_each_page(store, prefix, Page::END, |page| {
            std::future::ready(decoded(page).and_then(&mut add))
        })
        .await?;
    }
    add(lists)?;
    add(catalog)?;
    let time = Some(chrono::Utc::now().timestamp());
    let header = line(&BackupHeader {
        pacflight_backup: VERSION,
        store_format,
        entries,
        files: files.len(),
        time,
    })?;
    let of_store = stream::iter([header, text].map(|part| Ok(Bytes::from(part))));
    let of_files = stream::iter(std::iter::repeat(warehouse).map_while(|own| own).zip(files));
    let all =
        of_store.chain(of_files.then(|(warehouse, file)| contents(warehouse, file)).try_flatten());
    Ok(in_chunks(all.boxed()))
}

/// `parts` in pieces of about one size, and then their hash.
fn in_chunks(parts: Chunks) -> Chunks {
    let start = Some((parts.fuse(), Bytes::new(), blake3::Hasher::new()));
    let chunks = stream::try_unfold(start, async |state| {
        let Some((mut parts, mut rest, mut hasher)) = state else { return Ok(None) };
        let mut chunk = Vec::new();
        while chunk.len() < CHUNK_BYTES {
            if rest.is_empty() {
                let Some(part) = parts.try_next().await? else { break };
                rest = part;
            }
            chunk.extend_from_slice(&rest.split_to(rest.len().min(CHUNK_BYTES - chunk.len())));
        }
        if chunk.is_empty() {
            return Ok(Some((format!("{}\n", hasher.finalize()).into(), None)));
        }
        hasher.update(&chunk);
        Ok(Some((chunk.into(), Some((parts, rest, hasher)))))
    });
    chunks.boxed()
}
