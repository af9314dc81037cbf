//! Gets a statement's rows to executors: inside a plan, or through the warehouse.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::catalog::{MemTable, TableProvider};
use object_store::ObjectStoreExt;
use object_store::path::Path;
use pac_common::{Error, Result, new_id};
use pac_storage::sources::{FileTable, Format, Snapshot};
use pac_storage::upload::{Upload, write_parquet};
use pac_storage::warehouse::Warehouse;
use parking_lot::Mutex;

/// Rows up to this size travel inside a plan.
const MAX_INLINE_BYTES: usize = 256 << 10;
/// And up to this one if they must.
const MAX_PLAN_BYTES: usize = 16 << 20;

/// The files that a statement has put in the warehouse for its jobs. They go when it ends.
pub struct Scratch {
    warehouse: Arc<Warehouse>,
    files: Mutex<Vec<Path>>,
}

impl Scratch {
    pub fn new(warehouse: Arc<Warehouse>) -> Arc<Self> {
        Arc::new(Self { warehouse, files: Mutex::default() })
    }

    /// A table of these rows that executors can read.
    pub async fn table(
        &self,
        schema: SchemaRef,
        batches: Vec<RecordBatch>,
    ) -> Result<Arc<dyn TableProvider>> {
        let bytes: usize = batches.iter().map(RecordBatch::get_array_memory_size).sum();
        if bytes <= MAX_INLINE_BYTES {
            return Ok(Arc::new(MemTable::try_new(schema, vec![batches])?));
        }
        let warehouse = &self.warehouse;
        let id = new_id();
        let path = warehouse.path(&["scratch", &format!("{id}.parquet")]);
        self.files.lock().push(path.clone());
        let rows = futures::stream::iter(batches.clone().into_iter().map(Ok));
        match write_parquet(Upload::new(&warehouse.store, &path), Arc::clone(&schema), rows).await {
            // The query has been charged, and a plan can still hold these rows.
            Err(Error::Full(_)) if bytes <= MAX_PLAN_BYTES => {
                return Ok(Arc::new(MemTable::try_new(schema, vec![batches])?));
            }
            written => written?,
        };
        Ok(Arc::new(FileTable {
            id,
            schema,
            stored_names: Default::default(),
            location: warehouse.location.clone(),
            format: Format::Parquet { sparse: Vec::new() },
            partition_columns: 0,
            snapshot: Snapshot::of_files(vec![warehouse.store.head(&path).await?]),
            footers: Arc::default(),
        }))
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        for path in self.files.get_mut().drain(..) {
            let warehouse = Arc::clone(&self.warehouse);
            // What this misses, the periodic sweep finds.
            tokio::spawn(async move { warehouse.delete(&path).await });
        }
    }
}
