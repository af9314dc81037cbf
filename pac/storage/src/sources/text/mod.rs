//! CSV and JSON Lines, as people save them.
//!
//! [`detect`] reads the files once, at CREATE, and settles a [`Dialect`]. Scans
//! follow it strictly: a value that does not fit is an error, never a guess.

mod cells;
mod columns;
mod csv_rows;
mod file;
mod json;
mod layout;
mod options;
mod records;
mod sample;
mod scan;
mod splitter;
mod totals;

use std::sync::Arc;

use arrow::datatypes::Field;
use object_store::{ObjectMeta, ObjectStore};
use pac_common::Result;
use serde::{Deserialize, Serialize};

use super::FileType;
use cells::Spelling;
use records::Visit;

pub use file::TextFile;
pub use options::Hints;
pub use scan::TextScan;

/// All that it takes to read a table's files. The catalog stores it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Dialect {
    /// `None` for JSON Lines.
    csv: Option<CsvLayout>,
    /// A WHATWG label. `None` is UTF-8.
    encoding: Option<String>,
    /// `None` goes by each file's first bytes.
    compression: Option<String>,
    null_value: Option<String>,
    columns: Vec<TextColumn>,
}

/// How a CSV file is laid out.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct CsvLayout {
    delimiter: u8,
    /// `None` if quotes are plain text.
    quote: Option<u8>,
    is_quote_declared: bool,
    escape: Option<u8>,
    comment: Option<u8>,
    /// Without one, columns go by position.
    has_header: bool,
    /// Lines to leave out at the top.
    skip_rows: usize,
    /// Rows to leave out below the header.
    unit_rows: Option<usize>,
    /// Rows to leave out at the end. `None` leaves out one of totals.
    skip_footer: Option<usize>,
    /// A short row ends in NULLs.
    null_padding: bool,
}

impl Default for CsvLayout {
    fn default() -> Self {
        Self {
            delimiter: b',',
            quote: Some(b'"'),
            is_quote_declared: false,
            escape: None,
            comment: None,
            has_header: true,
            skip_rows: 0,
            unit_rows: None,
            skip_footer: None,
            null_padding: false,
        }
    }
}

/// Where a column is in the files, and how its values are written.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct TextColumn {
    /// The header or key, trimmed and in lower case.
    source: String,
    spelling: Spelling,
    /// Some CSV files lacked it at CREATE, and so any may.
    #[serde(default)]
    is_optional: bool,
}

impl TextColumn {
    fn new(source: String) -> Self {
        Self { source, spelling: Spelling::Plain, is_optional: false }
    }
}

impl Dialect {
    pub fn file_type(&self) -> FileType {
        if self.csv.is_some() { FileType::Csv } else { FileType::Json }
    }
}

/// Visits the rows. A JSON key that no column has is passed to `unknown`, which may give it the
/// next one.
fn read_rows(
    file: &TextFile,
    dialect: &Dialect,
    unknown: &mut dyn FnMut(&str) -> bool,
    visit: &mut Visit,
) -> Result<()> {
    match &dialect.csv {
        Some(csv) => csv_rows::read(file, dialect, csv, visit),
        None => json::read(file, dialect, unknown, visit),
    }
}

fn text_files(store: &Arc<dyn ObjectStore>, files: Vec<ObjectMeta>) -> Vec<TextFile> {
    files.into_iter().map(|file| TextFile::new(Arc::clone(store), file.location)).collect()
}

/// The columns that the files have beside those of `dialect`, which takes them up.
pub async fn added_columns(
    store: Arc<dyn ObjectStore>,
    files: Vec<ObjectMeta>,
    dialect: &mut Dialect,
) -> Result<Vec<Field>> {
    let files = text_files(&store, files);
    let known = dialect.clone();
    let detect = move || -> Result<_> {
        let mut wider = known.clone();
        files.iter().try_for_each(|file| layout::merge_header(file, &mut wider))?;
        wider.columns[..known.columns.len()].clone_from_slice(&known.columns);
        columns::detect_added(&files, wider, known.columns.len())
    };
    let (wider, added) = tokio::task::spawn_blocking(detect).await??;
    *dialect = wider;
    Ok(added)
}

/// The files' dialect, and the table's columns: those `declared`, or else those found.
pub async fn detect(
    store: Arc<dyn ObjectStore>,
    files: Vec<ObjectMeta>,
    declared: Vec<Field>,
    hints: Hints,
) -> Result<(Dialect, Vec<Field>)> {
    let files = text_files(&store, files);
    let detect = move || {
        let mut dialect = hints.dialect.clone();
        let sources = match (files.first(), &dialect.csv) {
            (Some(first), Some(_)) => layout::detect(first, &mut dialect, &hints, &declared)?,
            _ => declared.iter().map(|column| records::normalize_name(column.name())).collect(),
        };
        dialect.columns = sources.into_iter().map(TextColumn::new).collect();
        for file in files.iter().skip(1).filter(|_| declared.is_empty()) {
            layout::merge_header(file, &mut dialect)?;
        }
        columns::detect(&files, dialect, declared, &hints)
    };
    tokio::task::spawn_blocking(detect).await?
}
