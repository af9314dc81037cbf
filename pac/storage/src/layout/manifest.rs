//! What one part of a layout holds.

use std::sync::Arc;

use arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::stats::Precision;
use datafusion::common::{ColumnStatistics, ScalarValue};
use object_store::ObjectStoreExt;
use object_store::path::Path;
use pac_common::{Error, Result};
use serde::{Deserialize, Serialize};

use crate::chunks::{Chunk, ChunkColumns, Contents, RowGroup, StoredFile};
use crate::sources::{FileTable, Footers, Format, Snapshot};
use crate::warehouse::Warehouse;

/// That of the manifest, of the files' columns, and of the hash that gives a unit its bucket.
pub(super) const VERSION: u32 = 1;
const NAME: &str = "manifest.json";

/// The contents of one part's folder.
#[derive(Serialize, Deserialize)]
pub struct Manifest {
    pub(super) version: u32,
    /// Inside [`super::FOLDER`].
    pub folder: String,
    pub(super) files: Vec<PartFile>,
    pub(super) columns: Vec<ColumnFacts>,
    /// A fingerprint of each of the table's files that this part and the earlier ones have the rows of.
    pub sources: Vec<String>,
}

/// One Parquet file.
#[derive(Serialize, Deserialize)]
pub(super) struct PartFile {
    pub name: String,
    pub bytes: u64,
    /// Each row group's bucket and number of rows.
    pub groups: Vec<(u32, usize)>,
}

/// What is known of one column's values.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct ColumnFacts {
    pub nulls: usize,
    /// The least and the greatest, where they are whole numbers.
    pub bounds: Option<(i64, i64)>,
}

impl ColumnFacts {
    pub fn and(self, other: Self) -> Self {
        let both = self.bounds.into_iter().chain(other.bounds);
        let bounds = both.reduce(|own, theirs| (own.0.min(theirs.0), own.1.max(theirs.1)));
        Self { nulls: self.nulls + other.nulls, bounds }
    }

    fn statistics(self, data_type: &DataType) -> ColumnStatistics {
        let known = |value: Option<i64>| {
            let value = match *data_type {
                DataType::Decimal128(digits, scale) => {
                    Ok(ScalarValue::Decimal128(value.map(i128::from), digits, scale))
                }
                _ => ScalarValue::Int64(value).cast_to(data_type),
            };
            value
                .ok()
                .filter(|value| !value.is_null())
                .map_or(Precision::Absent, Precision::Inexact)
        };
        let unbounded =
            ColumnStatistics::new_unknown().with_null_count(Precision::Inexact(self.nulls));
        let Some((least, greatest)) = self.bounds else { return unbounded };
        unbounded.with_min_value(known(Some(least))).with_max_value(known(Some(greatest)))
    }
}

pub(super) fn path(warehouse: &Warehouse, folder: &str, name: &str) -> Path {
    warehouse.path(&[super::FOLDER, folder, name])
}

impl Manifest {
    /// `None` if the folder has none, as after a restore into another warehouse.
    pub async fn read(warehouse: &Warehouse, folder: &str) -> Result<Option<Self>> {
        let path = path(warehouse, folder, NAME);
        let bytes = match warehouse.store.get(&path).await {
            Err(object_store::Error::NotFound { .. }) => return Ok(None),
            found => found?.bytes().await?,
        };
        let manifest = serde_json::from_slice::<Self>(&bytes).ok();
        manifest.filter(|own| own.version == VERSION).map(Some).ok_or_else(|| {
            Error::Data(format!("{path} is damaged, or of a later release; drop the layout"))
        })
    }

    pub(super) async fn write(&self, warehouse: &Warehouse) -> Result<()> {
        let path = path(warehouse, &self.folder, NAME);
        let bytes = serde_json::to_vec(self).map_err(|error| Error::Internal(error.to_string()))?;
        warehouse.put(&path, bytes).await?;
        warehouse.sync(&path).await
    }

    /// Deletes a part, its manifest first.
    pub async fn delete(warehouse: &Warehouse, folder: &str) -> Result<()> {
        warehouse.delete(&path(warehouse, folder, NAME)).await?;
        warehouse.delete_folder(&[super::FOLDER, folder]).await
    }

    pub fn rows(&self) -> usize {
        self.files.iter().flat_map(|file| &file.groups).map(|(_, rows)| rows).sum()
    }

    pub fn bytes(&self) -> u64 {
        self.files.iter().map(|file| file.bytes).sum()
    }

    fn stored(&self, warehouse: &Warehouse, file: &PartFile) -> StoredFile {
        StoredFile { path: path(warehouse, &self.folder, &file.name).into(), bytes: file.bytes }
    }
}

/// The rows of `parts`, as chunks.
pub fn contents_of(
    parts: &[Manifest],
    schema: SchemaRef,
    warehouse: &Warehouse,
) -> Result<Contents> {
    let mut chunks = Vec::new();
    for (part, file) in
        parts.iter().flat_map(|part| part.files.iter().map(move |file| (part, file)))
    {
        let stored = part.stored(warehouse, file);
        chunks.extend(file.groups.iter().enumerate().map(|(index, &(bucket, rows))| Chunk {
            rows,
            bucket,
            columns: ChunkColumns::Stored(RowGroup { file: stored.clone(), index }),
        }));
    }
    chunks.sort_by_key(|chunk| chunk.bucket);
    let columns = schema.fields().iter().enumerate().map(|(index, field)| {
        let facts = parts.iter().filter_map(|part| part.columns.get(index).copied());
        facts.fold(ColumnFacts::default(), ColumnFacts::and).statistics(field.data_type())
    });
    let columns = columns.collect();
    Ok(Contents::stored(schema, chunks, columns, warehouse.location.store.url()?))
}

/// The same as an ordinary table of Parquet files.
pub fn files_of<'a>(
    parts: impl IntoIterator<Item = &'a Manifest>,
    schema: SchemaRef,
    warehouse: &Warehouse,
    footers: Arc<Footers>,
) -> Result<FileTable> {
    let mut files = Vec::new();
    for part in parts {
        for file in &part.files {
            files.push(part.stored(warehouse, file).describe()?);
        }
    }
    Ok(FileTable {
        id: super::FOLDER.to_owned(),
        schema,
        stored_names: Default::default(),
        location: warehouse.location.clone(),
        format: Format::Parquet { sparse: Vec::new() },
        partition_columns: 0,
        snapshot: Snapshot::of_files(files),
        footers,
    })
}
