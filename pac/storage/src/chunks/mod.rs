//! A table's rows in chunks of narrow columns, in memory or in a layout's files.

mod column;
mod conditions;
mod kept;
mod key_set;
mod open;
mod provider;
mod scan;
mod selection;
mod table;
mod whole;
mod wire;

pub use column::{Column, compact};
pub use kept::KeptColumns;
pub use key_set::{KeySet, KeySlots, key_words, suits_key_set};
pub use provider::{ChunkSource, ChunkTable, Reading};
pub use scan::ChunkScan;
pub use table::{
    Anchor, AnchorKind, Arrangement, CHUNK_ROWS, Chunk, ChunkColumns, Contents, RowGroup,
    StoredFile,
};
pub(crate) use whole::Whole;
