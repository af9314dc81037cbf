//! CSV and JSON Lines, as people save them.
//!
//! [`detect`] reads the files once, at CREATE, and settles a [`Dialect`]. Scans
//! follow it strictly: a value that does not fit is an error, never a guess.

mod cells;
mod columns;
mod layout;
mod records;
mod scan;

use std::sync::Arc;

use arrow::datatypes::Field;
use cells::Spelling;
use object_store::{ObjectMeta, ObjectStore};
use records::TextFile;
pub use scan::TextScan;
use serde::{Deserialize, Serialize};

use super::{FileType, Options};
use crate::error::{Error, Result, invalid};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Dialect {
    /// `None` for JSON Lines.
    csv: Option<Csv>,
    /// A WHATWG label. `None` reads UTF-8, or UTF-16 where a file shows it.
    encoding: Option<String>,
    /// Whether text that is not valid UTF-8 is Windows-1252.
    western: bool,
    /// `None` goes by each file's first bytes.
    compression: Option<String>,
    null_value: Option<String>,
    columns: Vec<TextColumn>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Csv {
    delimiter: u8,
    quote: u8,
    escape: Option<u8>,
    comment: Option<u8>,
    /// Without one, columns go by position.
    has_header: bool,
    skip_rows: usize,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct TextColumn {
    /// The header or key, trimmed and in lower case.
    source: String,
    spelling: Spelling,
}

impl Dialect {
    pub fn file_type(&self) -> FileType {
        if self.csv.is_some() { FileType::Csv } else { FileType::Json }
    }
}

/// What the table's OPTIONS settle beforehand.
pub(crate) struct Hints {
    dialect: Dialect,
    delimiter: Option<u8>,
    has_header: Option<bool>,
    skip_rows: Option<usize>,
    decimal_comma: Option<bool>,
    date_format: Option<String>,
}

impl Hints {
    pub fn take(file_type: FileType, options: &mut Options) -> Result<Self> {
        let encoding = options.take("encoding");
        if let Some(label) = encoding
            .as_ref()
            .filter(|label| encoding_rs::Encoding::for_label(label.as_bytes()).is_none())
        {
            return invalid!(
                "the encoding {label} is unknown; try utf-8, utf-16le, windows-1252 or shift_jis"
            );
        }
        let decimal_comma = match options.take("decimal").as_deref() {
            Some(mark @ ("," | ".")) => Some(mark == ","),
            Some(_) => return invalid!("the option decimal must be '.' or ','"),
            None => None,
        };
        let (compression, null_value) = (options.take("compression"), options.take("null_value"));
        let dialect = Dialect {
            csv: None,
            encoding,
            western: true,
            compression,
            null_value,
            columns: Vec::new(),
        };
        let mut hints = Self {
            dialect,
            delimiter: None,
            has_header: None,
            skip_rows: None,
            decimal_comma,
            date_format: options.take("date_format"),
        };
        if file_type == FileType::Csv {
            let mut byte = |name: &str| match options.take(name).as_deref().map(str::as_bytes) {
                None => Ok(None),
                Some(b"\\t" | b"tab") => Ok(Some(b'\t')),
                Some(&[byte]) => Ok(Some(byte)),
                Some(_) => invalid!("the option {name} must be one ASCII character"),
            };
            let (quote, escape, comment) =
                (byte("quote")?.unwrap_or(b'"'), byte("escape")?, byte("comment")?);
            hints.delimiter = byte("delimiter")?;
            hints.dialect.csv = Some(Csv {
                delimiter: b',',
                quote,
                escape,
                comment,
                has_header: true,
                skip_rows: 0,
            });
            hints.has_header = options.take_flag("has_header")?.or(options.take_flag("header")?);
            let skip_rows = options.take("skip_rows").map(|rows| rows.parse()).transpose();
            hints.skip_rows = skip_rows.map_err(|_| {
                Error::Invalid("the option skip_rows must be a whole number".into())
            })?;
            // Quoted line breaks always work.
            options.take("newlines_in_values");
        }
        Ok(hints)
    }
}

/// The files' dialect, and the table's columns: those `declared`, or else those found.
pub(crate) async fn detect(
    store: Arc<dyn ObjectStore>,
    files: Vec<ObjectMeta>,
    declared: Vec<Field>,
    hints: Hints,
) -> Result<(Dialect, Vec<Field>)> {
    let files: Vec<TextFile> =
        files.into_iter().map(|file| TextFile::new(Arc::clone(&store), file.location)).collect();
    let detect = move || {
        let mut dialect = hints.dialect.clone();
        let sources = match (files.first(), &dialect.csv) {
            (Some(first), Some(_)) => layout::detect(first, &mut dialect, &hints, &declared)?,
            _ => declared.iter().map(|column| records::normalize_name(column.name())).collect(),
        };
        columns::detect(&files, dialect, sources, declared, &hints)
    };
    tokio::task::spawn_blocking(detect).await?
}
