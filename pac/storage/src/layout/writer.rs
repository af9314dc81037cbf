//! Writes one part of a layout, in the encodings that scans read fastest.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::DataType;
use pac_common::{Result, new_id};
use parking_lot::Mutex;
use parquet::arrow::ArrowWriter;
use parquet::basic::{Compression, Encoding};
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::schema::types::ColumnPath;

use super::manifest::{ColumnFacts, Manifest, PartFile, VERSION, path};
use crate::chunks::{CHUNK_ROWS, Column, Whole};
use crate::warehouse::{FILE_BYTES, Warehouse};

/// Of one file, so that its footer stays small.
const MAX_ROW_GROUPS: usize = 512;

/// Takes chunks from several tasks, each through a [`FileSeries`] of its own.
pub struct PartWriter {
    warehouse: Arc<Warehouse>,
    manifest: Mutex<Manifest>,
}

/// The files that one task writes, one after the other.
pub struct FileSeries {
    part: Arc<PartWriter>,
    open: Option<ArrowWriter<Vec<u8>>>,
    groups: Vec<(u32, usize)>,
}

impl PartWriter {
    /// `folder` is inside [`super::FOLDER`].
    pub fn new(warehouse: Arc<Warehouse>, folder: String) -> Arc<Self> {
        let manifest = Manifest {
            version: VERSION,
            folder,
            files: Vec::new(),
            columns: Vec::new(),
            sources: Vec::new(),
        };
        Arc::new(Self { warehouse, manifest: Mutex::new(manifest) })
    }

    pub fn series(self: &Arc<Self>) -> FileSeries {
        FileSeries { part: Arc::clone(self), open: None, groups: Vec::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.manifest.lock().files.is_empty()
    }

    /// Writes the manifest, once every series has been finished.
    pub async fn finish(&self, sources: Vec<String>) -> Result<Manifest> {
        let manifest = {
            let mut own = self.manifest.lock();
            let files = std::mem::take(&mut own.files);
            let columns = std::mem::take(&mut own.columns);
            Manifest { version: VERSION, folder: own.folder.clone(), files, columns, sources }
        };
        manifest.write(&self.warehouse).await?;
        Ok(manifest)
    }
}

fn facts_of(column: &ArrayRef) -> ColumnFacts {
    let bounds = Whole::of(column, column.data_type()).and_then(|whole| whole.bounds());
    ColumnFacts { nulls: column.logical_null_count(), bounds: bounds.map(|own| own.into_inner()) }
}

/// Settings for a file whose chunks are like `sample`.
fn properties(sample: &RecordBatch) -> Result<WriterProperties> {
    let mut properties = WriterProperties::builder()
        .set_compression(Compression::LZ4_RAW)
        .set_dictionary_enabled(false)
        .set_dictionary_page_size_limit(usize::MAX)
        .set_data_page_row_count_limit(CHUNK_ROWS)
        .set_statistics_enabled(EnabledStatistics::None)
        .set_offset_index_disabled(true);
    for (field, column) in sample.schema().fields().iter().zip(sample.columns()) {
        let path = ColumnPath::new(vec![field.name().clone()]);
        let is_wide = matches!(field.data_type(), DataType::Decimal128(19.., _));
        // Differences decode twice as fast as a dictionary of numbers.
        properties = if !is_wide && Whole::of(column, column.data_type()).is_some() {
            properties
                .set_column_encoding(path.clone(), Encoding::DELTA_BINARY_PACKED)
                .set_column_compression(path, Compression::UNCOMPRESSED)
        } else {
            let has_few = matches!(Column::new(Arc::clone(column))?, Column::Coded { .. });
            properties.set_column_dictionary_enabled(path, has_few)
        };
    }
    Ok(properties.build())
}

impl FileSeries {
    /// Adds a chunk, whose rows are all of `bucket`, as one row group.
    pub async fn write(&mut self, bucket: u32, chunk: &RecordBatch) -> Result<()> {
        let facts: Vec<ColumnFacts> = chunk.columns().iter().map(facts_of).collect();
        {
            let known = &mut self.part.manifest.lock().columns;
            known.resize(facts.len(), ColumnFacts::default());
            known.iter_mut().zip(facts).for_each(|(known, own)| *known = known.and(own));
        }
        let file = match &mut self.open {
            Some(file) => file,
            none => none.insert(ArrowWriter::try_new(
                Vec::new(),
                chunk.schema(),
                Some(properties(chunk)?),
            )?),
        };
        file.write(chunk)?;
        file.flush()?;
        self.groups.push((bucket, chunk.num_rows()));
        if file.bytes_written() >= FILE_BYTES / 2 || self.groups.len() >= MAX_ROW_GROUPS {
            self.finish().await?;
        }
        Ok(())
    }

    /// Stores the file that is open, durably.
    pub async fn finish(&mut self) -> Result<()> {
        let Some(file) = self.open.take() else { return Ok(()) };
        let contents = file.into_inner()?;
        let file = PartFile {
            name: format!("{}.parquet", new_id()),
            bytes: contents.len() as u64,
            groups: std::mem::take(&mut self.groups),
        };
        let PartWriter { warehouse, manifest } = self.part.as_ref();
        let path = path(warehouse, &manifest.lock().folder, &file.name);
        warehouse.put(&path, contents).await?;
        warehouse.sync(&path).await?;
        manifest.lock().files.push(file);
        Ok(())
    }
}
