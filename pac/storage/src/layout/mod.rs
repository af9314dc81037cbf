//! The files of layouts: copies of private tables, in Parquet, with each row group in one bucket.
//!
//! A table's copy is made of *parts*. Each is a folder that never changes, with files and a
//! `manifest.json`, which is written last.

mod manifest;
mod writer;

pub use manifest::{Manifest, contents_of, files_of};
pub use writer::{FileSeries, PartWriter};

/// The warehouse's folder for all of them.
pub const FOLDER: &str = "layouts";
