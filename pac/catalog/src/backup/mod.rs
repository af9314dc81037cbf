//! A store's lasting entries and its managed tables' files as one file, which any kind of store and
//! warehouse can take in.
//!
//! It has a [`BackupHeader`], a [`BackupLine`] for each entry, and for each file a [`FileLine`] and the
//! file's bytes. Those are lines of JSON. Last comes the BLAKE3 hash of all that, in hex. Version 1
//! ends after the entries.

mod restore;
mod take;

use serde::{Deserialize, Serialize};
use serde_json::Value;

pub use restore::{Restored, restore};
pub use take::take;

/// The version of the file's layout.
const VERSION: u32 = 2;

/// The file's first line.
#[derive(Serialize, Deserialize)]
struct BackupHeader {
    pacflight_backup: u32,
    store_format: u32,
    entries: usize,
    #[serde(default)]
    files: usize,
    /// When it was taken, in seconds since 1970.
    time: Option<i64>,
}

/// One entry of the store.
#[derive(Serialize, Deserialize)]
struct BackupLine {
    key: String,
    value: Value,
}

/// What precedes the bytes of `tables/TABLE_ID/NAME` in the warehouse.
#[derive(Serialize, Deserialize)]
struct FileLine {
    table_id: String,
    name: String,
    bytes: u64,
}
