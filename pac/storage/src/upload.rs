//! Writing a file to a disk or an object store, where it appears whole or not at all.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use futures::{Stream, TryStreamExt};
use object_store::ObjectStore;
use object_store::buffered::BufWriter;
use object_store::path::Path;
use pac_common::{Error, Result};
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;
use tokio::io::AsyncWriteExt;

/// A file on its way. If it is dropped unfinished, its parts are deleted.
pub struct Upload {
    path: Path,
    /// `None` once it is being finished, when it cannot be called off any more.
    writer: Option<BufWriter>,
}

impl Upload {
    pub fn new(store: &Arc<dyn ObjectStore>, path: &Path) -> Self {
        Self { path: path.clone(), writer: Some(BufWriter::new(Arc::clone(store), path.clone())) }
    }

    pub async fn write(&mut self, bytes: Vec<u8>) -> Result<()> {
        let Some(writer) = &mut self.writer else { return Ok(()) };
        writer.put(bytes.into()).await.map_err(|error| write_error(&self.path, &error))
    }

    pub async fn finish(mut self) -> Result<()> {
        let Some(mut writer) = self.writer.take() else { return Ok(()) };
        // A caller that is cancelled now would leave the parts.
        tokio::spawn(async move { writer.shutdown().await })
            .await?
            .map_err(|error| write_error(&self.path, &error))
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        if let Some(mut writer) = self.writer.take() {
            tokio::spawn(async move { writer.abort().await });
        }
    }
}

/// Whether the cause of `error` is a full disk.
pub fn is_disk_full(error: &(dyn std::error::Error + 'static)) -> bool {
    use std::io::ErrorKind::{QuotaExceeded, StorageFull};
    let causes = std::iter::successors(Some(error), |cause| cause.source());
    causes
        .filter_map(|cause| cause.downcast_ref::<std::io::Error>())
        .any(|cause| matches!(cause.kind(), StorageFull | QuotaExceeded))
}

pub(crate) fn write_error(path: &Path, error: &(dyn std::error::Error + 'static)) -> Error {
    if is_disk_full(error) {
        Error::Full("a file cannot be written: its disk is full".into())
    } else {
        Error::Data(format!("cannot write {path}: {error}"))
    }
}

/// Encodes Parquet into memory.
pub fn parquet_writer(schema: SchemaRef) -> Result<ArrowWriter<Vec<u8>>> {
    let properties = WriterProperties::builder().set_compression(Compression::SNAPPY).build();
    Ok(ArrowWriter::try_new(Vec::new(), schema, Some(properties))?)
}

/// Writes one file of any size, and returns the number of its rows.
pub async fn write_parquet(
    mut upload: Upload,
    schema: SchemaRef,
    mut rows: impl Stream<Item = Result<RecordBatch>> + Unpin,
) -> Result<u64> {
    let mut writer = parquet_writer(schema)?;
    let mut count = 0;
    while let Some(batch) = rows.try_next().await? {
        count += batch.num_rows() as u64;
        writer.write(&batch)?;
        upload.write(std::mem::take(writer.inner_mut())).await?;
    }
    upload.write(writer.into_inner()?).await?;
    upload.finish().await.map(|()| count)
}
