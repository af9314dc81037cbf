//! Opens a chunk. One in a file is fetched at once, and each column decoded when it is first needed.

use std::cell::OnceCell;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::{DataType, FieldRef, Schema, SchemaRef};
use bytes::{Buf, Bytes};
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::execution::TaskContext;
use datafusion::execution::object_store::ObjectStoreUrl;
use lru::LruCache;
use parking_lot::Mutex;
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder,
};
use parquet::errors::ParquetError;
use parquet::file::metadata::ParquetMetaData;
use parquet::file::reader::{ChunkReader, Length};

use super::column::Column;
use super::kept::{ColumnId, KeptColumns};
use super::selection::Selection;
use super::table::{Chunk, ChunkColumns, RowGroup, StoredFile};
use crate::sources::metadata_of;

const MAX_READERS: NonZeroUsize = NonZeroUsize::new(64).unwrap();

/// A chunk that one partition is reading.
pub struct OpenChunk {
    pub rows: usize,
    chunk: Arc<Chunk>,
    fetcher: Arc<Fetcher>,
    /// Of a row group, by the table's columns.
    decoded: Vec<OnceCell<Arc<Column>>>,
    fetched: Option<Fetched>,
}

/// The bytes of some of a row group's columns.
struct Fetched {
    reader: ArrowReaderMetadata,
    pieces: Pieces,
}

/// Parts of a file, each with its position.
#[derive(Clone)]
struct Pieces(Arc<[(u64, Bytes)]>);

impl Pieces {
    fn from(&self, start: u64) -> parquet::errors::Result<Bytes> {
        let rest = |(first, bytes): &(u64, Bytes)| {
            let skipped = start.checked_sub(*first).filter(|&skipped| skipped < bytes.len() as u64);
            Some(bytes.slice(skipped? as usize..))
        };
        self.0.iter().find_map(rest).ok_or_else(|| ParquetError::EOF("a page is cut off".into()))
    }
}

impl Length for Pieces {
    fn len(&self) -> u64 {
        self.0.iter().map(|(first, bytes)| first + bytes.len() as u64).max().unwrap_or(0)
    }
}

impl ChunkReader for Pieces {
    type T = bytes::buf::Reader<Bytes>;

    fn get_read(&self, start: u64) -> parquet::errors::Result<Self::T> {
        self.from(start).map(Buf::reader)
    }

    fn get_bytes(&self, start: u64, length: usize) -> parquet::errors::Result<Bytes> {
        self.from(start)?.get_bytes(0, length)
    }
}

/// The types in which a file's columns are cheapest to decode.
fn decoding_schema(schema: &Schema, metadata: &ParquetMetaData) -> SchemaRef {
    let leaves = metadata.file_metadata().schema_descr();
    let has_dictionary = |column: usize| {
        let chunks = metadata.row_groups().iter().take(1).flat_map(|group| group.columns());
        chunks.enumerate().any(|(leaf, chunk)| {
            leaves.get_column_root_idx(leaf) == column && chunk.dictionary_page_offset().is_some()
        })
    };
    let decoded = |(column, field): (usize, &FieldRef)| {
        let data_type = match field.data_type() {
            DataType::Utf8 | DataType::Utf8View if has_dictionary(column) => {
                DataType::Dictionary(DataType::UInt16.into(), DataType::Utf8.into())
            }
            DataType::Decimal128(digits @ ..=18, scale) => DataType::Decimal64(*digits, *scale),
            other => other.clone(),
        };
        field.as_ref().clone().with_data_type(data_type)
    };
    Arc::new(Schema::new(schema.fields().iter().enumerate().map(decoded).collect::<Vec<_>>()))
}

/// How to decode the files that one scan has read last. Neighbouring buckets are in the same few.
pub struct Readers(Mutex<LruCache<StoredFile, ArrowReaderMetadata>>);

impl Default for Readers {
    fn default() -> Self {
        Self(Mutex::new(LruCache::sparse(MAX_READERS)))
    }
}

/// What one scan needs of each chunk in a file.
pub struct Fetcher {
    pub store: Option<ObjectStoreUrl>,
    pub schema: SchemaRef,
    pub columns: Vec<usize>,
    pub kept: Option<Arc<KeptColumns>>,
    pub readers: Arc<Readers>,
    pub context: Arc<TaskContext>,
}

impl Fetcher {
    pub async fn open(self: Arc<Self>, chunk: Arc<Chunk>) -> Result<OpenChunk> {
        let mut decoded = Vec::new();
        let mut fetched = None;
        if let (ChunkColumns::Stored(group), Some(store)) = (&chunk.columns, &self.store) {
            decoded.resize_with(self.schema.fields().len(), OnceCell::new);
            let mut missing = Vec::new();
            for &column in &self.columns {
                match self.kept.as_ref().and_then(|kept| kept.get(&self.id_of(group, column))) {
                    Some(known) => decoded[column] = known.into(),
                    None => missing.push(column),
                }
            }
            if !missing.is_empty() {
                fetched = Some(self.fetch(store, group, &missing).await?);
            }
        }
        Ok(OpenChunk { rows: chunk.rows, chunk, fetcher: self, decoded, fetched })
    }

    fn id_of(&self, group: &RowGroup, column: usize) -> ColumnId {
        ColumnId {
            group: group.clone(),
            column,
            data_type: self.schema.field(column).data_type().clone(),
        }
    }

    async fn fetch(
        &self,
        store: &ObjectStoreUrl,
        group: &RowGroup,
        columns: &[usize],
    ) -> Result<Fetched> {
        let runtime = self.context.runtime_env();
        let store = runtime.object_store(store)?;
        let file = group.file.describe()?;
        let known = self.readers.0.lock().get(&group.file).cloned();
        let reader = match known {
            Some(reader) => reader,
            None => {
                let metadata = metadata_of(&file, store.as_ref(), &runtime).await?;
                let options =
                    ArrowReaderOptions::new().with_schema(decoding_schema(&self.schema, &metadata));
                let reader = ArrowReaderMetadata::try_new(metadata, options)?;
                self.readers.0.lock().put(group.file.clone(), reader.clone());
                reader
            }
        };
        let metadata = reader.metadata();
        let leaves = metadata.file_metadata().schema_descr();
        let chunks =
            metadata.row_groups().get(group.index).into_iter().flat_map(|own| own.columns());
        let ranges: Vec<Range<u64>> = chunks
            .enumerate()
            .filter(|(leaf, _)| columns.contains(&leaves.get_column_root_idx(*leaf)))
            .map(|(_, chunk)| chunk.byte_range())
            .map(|(start, length)| start..start + length)
            .collect();
        let bytes = store.get_ranges(&file.location, &ranges).await?;
        Ok(Fetched {
            reader,
            pieces: Pieces(ranges.iter().map(|range| range.start).zip(bytes).collect()),
        })
    }
}

impl Fetched {
    fn decode(&self, group: &RowGroup, column: usize, rows: usize) -> Result<ArrayRef> {
        let wanted = ProjectionMask::roots(self.reader.parquet_schema(), [column]);
        let mut batches = ParquetRecordBatchReaderBuilder::new_with_metadata(
            self.pieces.clone(),
            self.reader.clone(),
        )
        .with_projection(wanted)
        .with_row_groups(vec![group.index])
        .with_batch_size(rows)
        .build()?;
        let batch = batches.next().transpose()?.filter(|batch| batch.num_rows() == rows);
        let batch = batch.ok_or_else(|| exec_datafusion_err!("a layout's file lacks rows"))?;
        Ok(Arc::clone(batch.column(0)))
    }
}

impl OpenChunk {
    pub fn column(&self, index: usize) -> Result<&Column> {
        let group = match &self.chunk.columns {
            ChunkColumns::Held(columns) => return Ok(&columns[index]),
            ChunkColumns::Stored(group) => group,
        };
        if let Some(known) = self.decoded[index].get() {
            return Ok(known);
        }
        let fetched = self
            .fetched
            .as_ref()
            .ok_or_else(|| exec_datafusion_err!("a layout's column was not fetched"))?;
        let values = fetched.decode(group, index, self.rows)?;
        let column = Column::decoded(values, self.fetcher.schema.field(index).data_type())?;
        let Some(kept) = &self.fetcher.kept else {
            return Ok(self.decoded[index].get_or_init(|| Arc::new(column)));
        };
        let column = Arc::new(column.compacted());
        kept.put(self.fetcher.id_of(group, index), &column);
        Ok(self.decoded[index].get_or_init(|| column))
    }

    pub fn read(&self, columns: &[usize], rows: &Selection) -> Result<Vec<ArrayRef>> {
        columns.iter().map(|&index| self.column(index)?.read(rows)).collect()
    }
}
