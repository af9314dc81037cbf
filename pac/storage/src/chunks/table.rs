//! Chunks as a table: how they are arranged, and the bounds by which a scan skips some.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray};
use arrow::datatypes::SchemaRef;
use chrono::DateTime;
use datafusion::catalog::Session;
use datafusion::common::pruning::PruningStatistics;
use datafusion::common::stats::Precision;
use datafusion::common::{Column as Name, ColumnStatistics, DFSchema, Result, ScalarValue};
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::utils::conjunction;
use datafusion::physical_optimizer::pruning::PruningPredicateBuilder;
use object_store::ObjectMeta;
use object_store::path::Path;
use serde::{Deserialize, Serialize};

use super::column::Column;

/// The most rows of a chunk. Sixteen bits can number their values, and NULL.
pub const CHUNK_ROWS: usize = 65_000;

/// A run of rows, which a scan reads or skips as one.
pub struct Chunk {
    pub rows: usize,
    /// That of all its rows' units; 0 in a table that is not arranged.
    pub bucket: u32,
    pub columns: ChunkColumns,
}

/// Where a chunk's values are.
pub enum ChunkColumns {
    Held(Vec<Column>),
    Stored(RowGroup),
}

/// One of a layout's files. It never changes.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct StoredFile {
    pub path: String,
    pub bytes: u64,
}

/// Where a chunk is in a layout.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct RowGroup {
    pub file: StoredFile,
    pub index: usize,
}

impl StoredFile {
    pub fn describe(&self) -> Result<ObjectMeta> {
        Ok(ObjectMeta {
            location: Path::parse(&self.path)?,
            last_modified: DateTime::UNIX_EPOCH,
            size: self.bytes,
            e_tag: None,
            version: None,
        })
    }
}

/// Says that a table's chunks each lie in one bucket of whole units.
#[derive(Clone)]
pub struct Arrangement {
    pub unit_table: String,
    /// Each is an equal range of the hashes of units' keys. Rows without a unit are in the first.
    pub buckets: u32,
    pub anchors: Vec<Anchor>,
}

/// Columns whose values decide a row's bucket.
#[derive(Clone)]
pub struct Anchor {
    pub kind: AnchorKind,
    pub columns: Vec<usize>,
    /// Rows with a NULL in them are all in the first bucket.
    pub is_firm: bool,
}

/// Equal values in anchors of one kind mean the same bucket, in any of a unit's tables.
#[derive(Clone, PartialEq, Eq)]
pub enum AnchorKind {
    UnitKey,
    /// A link to these columns, or the columns themselves if they are unique.
    Parent {
        table: String,
        columns: Vec<String>,
    },
    /// What the function of this name makes of the unit's key. No table stores one.
    Digest(&'static str),
}

/// All of a table's rows, as chunks.
pub struct Contents {
    pub schema: SchemaRef,
    pub chunks: Vec<Arc<Chunk>>,
    pub arrangement: Option<Arrangement>,
    /// Executors are to keep the columns that they decode.
    pub is_kept: bool,
    /// `None` if the chunks are in memory.
    pub(super) store: Option<ObjectStoreUrl>,
    /// By column: each chunk's least and greatest values. Empty if none is known.
    bounds: Vec<Option<[ArrayRef; 2]>>,
    /// By column, over all chunks.
    pub(super) columns: Vec<ColumnStatistics>,
    _memory: Option<Arc<MemoryReservation>>,
}

impl Contents {
    /// `memory` is the reservation for `chunks`, and is held for as long as they are.
    pub fn held(
        schema: SchemaRef,
        chunks: Vec<Chunk>,
        memory: Arc<MemoryReservation>,
    ) -> Result<Self> {
        let mut bounds = Vec::new();
        let mut columns = Vec::new();
        for index in 0..schema.fields().len() {
            let mut pairs = Vec::new();
            let mut nulls = 0;
            for chunk in &chunks {
                let ChunkColumns::Held(own) = &chunk.columns else { continue };
                let values = own[index].values()?;
                nulls += values.logical_null_count();
                pairs.push(Column::bounds_of(&values).ok());
            }
            let side = |side: usize| {
                let ends = pairs.iter().map(|pair| Some(pair.as_ref()?[side].clone()));
                ScalarValue::iter_to_array(ends.collect::<Option<Vec<_>>>()?).ok()
            };
            let own = side(0).zip(side(1)).map(<[ArrayRef; 2]>::from);
            columns.push(overall(own.as_ref())?.with_null_count(Precision::Inexact(nulls)));
            bounds.push(own);
        }
        Ok(Self { bounds, store: None, _memory: Some(memory), ..Self::of(schema, chunks, columns) })
    }

    /// Chunks that are row groups in `store`.
    pub(crate) fn stored(
        schema: SchemaRef,
        chunks: Vec<Chunk>,
        columns: Vec<ColumnStatistics>,
        store: ObjectStoreUrl,
    ) -> Self {
        Self { store: Some(store), ..Self::of(schema, chunks, columns) }
    }

    fn of(schema: SchemaRef, chunks: Vec<Chunk>, columns: Vec<ColumnStatistics>) -> Self {
        let chunks = chunks.into_iter().map(Arc::new).collect();
        let bounds = Vec::new();
        Self {
            schema,
            chunks,
            arrangement: None,
            is_kept: false,
            store: None,
            bounds,
            columns,
            _memory: None,
        }
    }

    pub fn rows(&self) -> usize {
        self.chunks.iter().map(|chunk| chunk.rows).sum()
    }

    pub fn has_nulls(&self, column: usize) -> bool {
        self.columns[column].null_count.get_value() != Some(&0)
    }

    fn bound(&self, column: &Name, side: usize) -> Option<ArrayRef> {
        Some(Arc::clone(
            &self.bounds.get(self.schema.index_of(&column.name).ok()?)?.as_ref()?[side],
        ))
    }

    /// The chunks in which some row may pass `filters`. In the order of units, that is nearly all.
    pub(super) fn candidates(&self, filters: &[Expr], state: &dyn Session) -> Vec<Arc<Chunk>> {
        let prune = |predicate: Expr| {
            let predicate = state
                .create_physical_expr(predicate, &DFSchema::try_from(Arc::clone(&self.schema))?)?;
            PruningPredicateBuilder::new()
                .with_file_schema(Arc::clone(&self.schema))
                .try_build(predicate)?
                .prune(self)
        };
        let may_pass = conjunction(filters.to_vec())
            .filter(|_| self.chunks.len() > 1 && self.arrangement.is_none())
            .and_then(|all| prune(all).ok());
        (0..self.chunks.len())
            .filter(|&chunk| may_pass.as_ref().is_none_or(|may_pass| may_pass[chunk]))
            .map(|chunk| Arc::clone(&self.chunks[chunk]))
            .collect()
    }
}

/// A column's statistics, from the `bounds` of its chunks.
fn overall(bounds: Option<&[ArrayRef; 2]>) -> Result<ColumnStatistics> {
    let Some([least, greatest]) = bounds else { return Ok(ColumnStatistics::new_unknown()) };
    let [least, _] = Column::bounds_of(least)?;
    let [_, greatest] = Column::bounds_of(greatest)?;
    let known = |bound: ScalarValue| {
        if bound.is_null() { Precision::Absent } else { Precision::Inexact(bound) }
    };
    Ok(ColumnStatistics::new_unknown().with_min_value(known(least)).with_max_value(known(greatest)))
}

impl PruningStatistics for Contents {
    fn min_values(&self, column: &Name) -> Option<ArrayRef> {
        self.bound(column, 0)
    }

    fn max_values(&self, column: &Name) -> Option<ArrayRef> {
        self.bound(column, 1)
    }

    fn num_containers(&self) -> usize {
        self.chunks.len()
    }

    fn null_counts(&self, _: &Name) -> Option<ArrayRef> {
        None
    }

    fn row_counts(&self) -> Option<ArrayRef> {
        None
    }

    fn contained(&self, _: &Name, _: &HashSet<ScalarValue>) -> Option<BooleanArray> {
        None
    }
}
