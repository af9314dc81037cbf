//! A scan of a layout, as it travels to an executor.

use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::{ColumnStatistics, Result, internal_datafusion_err};
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::physical_expr::PhysicalExpr;
use serde::{Deserialize, Serialize};

use super::conditions::Condition;
use super::scan::ChunkScan;
use super::table::{Chunk, ChunkColumns, Contents, RowGroup};

/// All that an executor needs to run the scan.
#[derive(Serialize, Deserialize)]
struct SentScan {
    store: String,
    #[serde(with = "crate::ipc_schema")]
    schema: SchemaRef,
    /// Each chunk with its number of rows.
    partitions: Vec<Vec<(RowGroup, usize)>>,
    /// Each with the columns that it reads.
    conditions: Vec<(Vec<u8>, Vec<usize>)>,
    projection: Vec<usize>,
    is_steady: bool,
    is_kept: bool,
}

impl ChunkScan {
    /// Fails for a cached table, which only this process has.
    pub fn encode(
        &self,
        encode_expr: impl Fn(&Arc<dyn PhysicalExpr>) -> Result<Vec<u8>>,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        let cannot = || internal_datafusion_err!("cannot send a scan of chunks");
        let sent = |chunk: &Arc<Chunk>| match &chunk.columns {
            ChunkColumns::Stored(group) => Ok((group.clone(), chunk.rows)),
            ChunkColumns::Held(_) => Err(cannot()),
        };
        let partitions = self.partitions.iter().map(|chunks| chunks.iter().map(sent).collect());
        let conditions =
            self.conditions.iter().map(|own| Ok((encode_expr(&own.expr)?, own.columns.clone())));
        let scan = SentScan {
            store: self.contents.store.as_ref().ok_or_else(cannot)?.to_string(),
            schema: Arc::clone(&self.contents.schema),
            partitions: partitions.collect::<Result<_>>()?,
            conditions: conditions.collect::<Result<_>>()?,
            projection: self.projection.clone(),
            is_steady: self.is_steady,
            is_kept: self.contents.is_kept,
        };
        serde_json::to_writer(out, &scan).map_err(|_| cannot())
    }

    /// The scan that [`Self::encode`] has written.
    pub fn decode(
        bytes: &[u8],
        decode_expr: impl Fn(&[u8], &Schema) -> Result<Arc<dyn PhysicalExpr>>,
    ) -> Result<Self> {
        let SentScan { store, schema, partitions, conditions, projection, is_steady, is_kept } =
            serde_json::from_slice(bytes)
                .map_err(|_| internal_datafusion_err!("cannot decode a scan of chunks"))?;
        let chunk = |(group, rows)| {
            Arc::new(Chunk { rows, bucket: 0, columns: ChunkColumns::Stored(group) })
        };
        let partitions = partitions.into_iter().map(|own| own.into_iter().map(chunk).collect());
        let conditions = conditions
            .into_iter()
            .map(|(expr, columns)| Condition::new(&schema, columns, |own| decode_expr(&expr, own)))
            .collect::<Result<_>>()?;
        let columns = vec![ColumnStatistics::new_unknown(); schema.fields().len()];
        let mut contents =
            Contents::stored(schema, Vec::new(), columns, ObjectStoreUrl::parse(store)?);
        contents.is_kept = is_kept;
        Self::new(Arc::new(contents), partitions.collect(), conditions, projection, is_steady)
    }
}
