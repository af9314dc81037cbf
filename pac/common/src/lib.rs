//! What every crate above `pac-core` needs: the error type, names, and helpers for plans and
//! arrays.
//!
//! **Internal to pacflight**: any release may change this crate.

pub mod columns;
pub mod counted;
mod error;
pub mod fresh;
pub mod meter;
mod names;
mod period;
pub mod plans;
pub mod recurring;
mod refusal;
mod types;
mod wording;

pub use error::{Error, Result};
pub use names::{CATALOG, ERROR_BAR, SCHEMA, TableName, new_id, new_query_id};
pub use period::Period;
pub use refusal::{Code, Refusal};
pub use types::is_lossless;

/// Rows as they arrive.
pub type Batches = futures::stream::BoxStream<'static, Result<arrow::array::RecordBatch>>;
