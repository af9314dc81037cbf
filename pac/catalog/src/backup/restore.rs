//! Filling a new store and its warehouse from a backup, which is checked whole first.

use std::io::{BufRead, Read, Seek, SeekFrom};

use chrono::{DateTime, Utc};
use pac_common::{Error, Result, invalid};
use pac_storage::upload::Upload;
use pac_storage::warehouse::Warehouse;
use serde::de::DeserializeOwned;

use super::{BackupHeader, BackupLine, FileLine, VERSION};
use crate::audit::{self, Record};
use crate::store::{FORMAT, FORMAT_KEY, Store, format_of};
use crate::versions::{EPOCH, RESTORED};

/// No store takes an entry that is nearly so large.
const MAX_LINE_BYTES: u64 = 64 << 20;
/// Of the last line: 64 digits, and its end.
const HASH_BYTES: u64 = 65;
const COPY_BYTES: u64 = 8 << 20;

/// What a restore has found.
pub struct Restored {
    pub entries: usize,
    pub files: usize,
    /// What an admin must know. The audit log has it too.
    pub note: String,
}

fn damaged(what: impl std::fmt::Display) -> Error {
    Error::Invalid(format!("the backup is damaged: {what}"))
}

fn next_line<T: DeserializeOwned>(input: &mut impl BufRead) -> Option<T> {
    let mut line = Vec::new();
    input.take(MAX_LINE_BYTES).read_until(b'\n', &mut line).ok()?;
    serde_json::from_slice(&line).ok()
}

fn has_its_hash(input: &mut (impl BufRead + Seek)) -> std::io::Result<bool> {
    let position = input.stream_position()?;
    let length = input.seek(SeekFrom::End(0))?.saturating_sub(HASH_BYTES);
    input.rewind()?;
    let hash = blake3::Hasher::new().update_reader(input.take(length))?.finalize();
    let mut stated = Vec::new();
    input.read_to_end(&mut stated)?;
    input.seek(SeekFrom::Start(position))?;
    Ok(stated == format!("{hash}\n").as_bytes())
}

async fn copy_file(input: &mut impl BufRead, warehouse: &Warehouse) -> Result<()> {
    let FileLine { table_id, name, mut bytes } =
        next_line(input).ok_or_else(|| damaged("a file has no name"))?;
    let path = warehouse.path(&["tables", &table_id, &name]);
    let mut upload = Upload::new(&warehouse.store, &path);
    while bytes > 0 {
        let mut chunk = vec![0; bytes.min(COPY_BYTES) as usize];
        input.read_exact(&mut chunk).map_err(damaged)?;
        bytes -= chunk.len() as u64;
        upload.write(chunk).await?;
    }
    upload.finish().await?;
    warehouse.sync(&path).await
}

/// Fills a store that has no catalog yet. A backup with files needs a `warehouse`.
pub async fn restore(
    store: &dyn Store,
    warehouse: Option<&Warehouse>,
    mut input: impl BufRead + Seek,
) -> Result<Restored> {
    let Some(header) = next_line::<BackupHeader>(&mut input) else {
        return invalid!("this is not a pacflight backup");
    };
    if !(1..=VERSION).contains(&header.pacflight_backup)
        || !(1..=FORMAT).contains(&header.store_format)
    {
        return invalid!(
            "the backup was made by a later release of pacflight; restore it with that one"
        );
    }
    if header.pacflight_backup > 1 && !has_its_hash(&mut input).map_err(damaged)? {
        return Err(damaged("it is cut short or has been changed"));
    }
    let mut lines: Vec<BackupLine> =
        std::iter::from_fn(|| next_line(&mut input)).take(header.entries).collect();
    if lines.len() != header.entries {
        return Err(damaged(format!(
            "only {} of its {} entries can be read",
            lines.len(),
            header.entries
        )));
    }
    format_of(store).await?;
    if store.get(EPOCH).await?.is_some() {
        return invalid!(
            "the store holds a catalog already; restore into a new data folder or etcd prefix, before any scheduler starts on it"
        );
    }
    for _ in 0..header.files {
        let Some(warehouse) = warehouse else {
            return invalid!(
                "the backup has managed tables' files; say with --warehouse where they go"
            );
        };
        copy_file(&mut input, warehouse).await?;
    }

    let note = note_on(&header, &lines);
    let record = Record {
        note: Some(note.clone()),
        ..Record::now("", format!("/* restore of a backup with {} entries */", lines.len()))
    };
    // The next process to open the store migrates it.
    let mut all = record
        .write(audit::LASTING)?
        .put(FORMAT_KEY, &header.store_format)?
        .put(RESTORED, &Utc::now().timestamp())?;
    let entries = lines.len();
    lines.retain(|line| line.key != RESTORED);
    // The epoch marks the store as filled, so a restore that is cut short can be run again.
    lines.sort_by_key(|line| line.key == EPOCH);
    for line in &lines {
        all = all.put(&line.key, &line.value)?;
    }
    for batch in all.in_batches() {
        store.commit(batch).await?;
    }
    Ok(Restored { entries, files: header.files, note })
}

fn note_on(header: &BackupHeader, lines: &[BackupLine]) -> String {
    const NAMED: usize = 100;
    let time = header
        .time
        .and_then(DateTime::from_timestamp_secs)
        .map_or("the backup".to_owned(), |time| time.to_string());
    let users: Vec<&str> =
        lines.iter().filter_map(|line| line.key.strip_prefix("catalog/user/")).collect();
    let more = if users.len() > NAMED { ", ..." } else { "" };
    format!(
        "Users, passwords and grants are as they were at {time}; drop again whoever was dropped since: [{}{more}]. This period's budgets count as spent, until ALTER SYSTEM RESUME BUDGETS.",
        users[..users.len().min(NAMED)].join(", ")
    )
}
