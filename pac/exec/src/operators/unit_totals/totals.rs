//! One partition's totals: from its rows, merged with others', and back to rows.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{
    ArrayRef, AsArray, Decimal128Array, Int64Array, RecordBatch, UInt32Array, UInt64Array,
};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::compute::take;
use arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::physical_expr::PhysicalExpr;

use super::shard::{RecordLayout, Shard};
use super::table::{SHARDS, ShardedTable};
use super::{SumOrCount, TotalsSpec};
use crate::operators::group_keys::GroupKeys;

/// Totals by group and unit. Its callers keep it below 2^30 entries, so that groups fit a tag.
pub struct PartitionTotals {
    /// `None` without GROUP BY.
    keys: Option<GroupKeys>,
    table: ShardedTable,
    groups: Vec<usize>,
}

/// The totals of several partitions, whose shards are still to be merged.
pub struct Gathered {
    schema: SchemaRef,
    keys: Vec<ArrayRef>,
    /// For each partition but the first: where its groups are in `keys`.
    groups: Vec<Vec<usize>>,
}

impl PartitionTotals {
    pub fn new(spec: &TotalsSpec) -> Result<Self> {
        let schema = Arc::new(Schema::new(&spec.schema.fields()[..spec.keys.len()]));
        let keys = (!spec.keys.is_empty()).then(|| GroupKeys::new(schema));
        let table = ShardedTable::new(RecordLayout::new(spec.measures.len()));
        Ok(Self { keys: keys.transpose()?, table, groups: Vec::new() })
    }

    pub fn len(&self) -> usize {
        self.table.len()
    }

    pub fn bytes(&self) -> usize {
        self.table.bytes() + self.keys.as_ref().map_or(0, GroupKeys::bytes)
    }

    pub fn add(&mut self, spec: &TotalsSpec, batch: &RecordBatch) -> Result<()> {
        let evaluate =
            |expr: &Arc<dyn PhysicalExpr>| expr.evaluate(batch)?.into_array(batch.num_rows());
        match &mut self.keys {
            _ if batch.num_rows() == 0 => return Ok(()),
            Some(keys) => {
                let values = spec.keys.iter().map(evaluate).collect::<Result<Vec<_>>>()?;
                keys.number(&values, &mut self.groups)?;
            }
            None => self.groups.resize(batch.num_rows(), 0),
        }
        let columns = spec.measures.iter().map(|measure| {
            Ok(SumOrCount { argument: evaluate(&measure.argument)?, is_count: measure.is_count })
        });
        let columns = columns.collect::<Result<Vec<_>>>()?;
        self.table.add(&self.groups, evaluate(&spec.unit)?.as_primitive(), &columns);
        Ok(())
    }

    /// Gives the groups of `all` one numbering. Also returns the shards, in sets that each hold all
    /// totals of some units.
    pub fn gather(all: Vec<Self>, schema: SchemaRef) -> Result<(Gathered, Vec<Vec<Shard>>)> {
        let mut sets: Vec<Vec<Shard>> = (0..SHARDS).map(|_| Vec::new()).collect();
        let mut known = None::<GroupKeys>;
        let mut groups = Vec::new();
        for (index, totals) in all.into_iter().filter(|totals| totals.len() > 0).enumerate() {
            sets.iter_mut().zip(totals.table.shards).for_each(|(set, shard)| set.push(shard));
            if index == 0 {
                known = totals.keys;
                continue;
            }
            let mut places = vec![0];
            if let Some((known, own)) = known.as_mut().zip(totals.keys) {
                known.number(&own.into_columns()?, &mut places)?;
            }
            groups.push(places);
        }
        let keys = known.map(GroupKeys::into_columns).transpose()?.unwrap_or_default();
        Ok((Gathered { schema, keys, groups }, sets))
    }
}

impl Gathered {
    /// Merges one set of shards, and gives its rows.
    pub fn rows(
        self: Arc<Self>,
        set: Vec<Shard>,
        batch_rows: usize,
    ) -> impl Iterator<Item = Result<RecordBatch>> {
        let measures = self.schema.fields().len() - self.keys.len() - 1;
        let mut set = set.into_iter();
        let mut shard = set.next().unwrap_or_else(|| Shard::new(RecordLayout::new(measures)));
        for (other, groups) in set.zip(&self.groups) {
            shard.merge(other, groups);
        }
        shard.settle();
        let count = shard.len();
        (0..count)
            .step_by(batch_rows)
            .map(move |start| self.batch(&shard, start..count.min(start + batch_rows)))
    }

    fn batch(&self, shard: &Shard, entries: Range<usize>) -> Result<RecordBatch> {
        let nulls = |is_valid: BooleanBuffer| {
            Some(NullBuffer::new(is_valid)).filter(|nulls| nulls.null_count() > 0)
        };
        let pairs: Vec<_> = entries.clone().map(|entry| shard.pair(entry)).collect();
        let groups = UInt32Array::from_iter_values(pairs.iter().map(|pair| pair.tag >> 1));
        let mut columns =
            self.keys.iter().map(|key| take(key, &groups, None)).collect::<Result<Vec<_>, _>>()?;
        let has_unit = BooleanBuffer::collect_bool(pairs.len(), |row| pairs[row].tag & 1 == 1);
        columns.push(Arc::new(UInt64Array::new(
            pairs.iter().map(|pair| pair.digest).collect(),
            nulls(has_unit),
        )));
        for (measure, field) in self.schema.fields()[columns.len()..].iter().enumerate() {
            let totals = entries.clone().map(|entry| shard.total(entry, measure));
            let (word, bit) = RecordLayout::flag(measure);
            let has_value = |row| shard.flags(entries.start + row)[word] & bit != 0;
            let nulls = nulls(BooleanBuffer::collect_bool(pairs.len(), has_value));
            columns.push(match field.data_type() {
                DataType::Int64 => {
                    Arc::new(Int64Array::new(totals.map(|total| total as i64).collect(), nulls))
                }
                decimal => Arc::new(
                    Decimal128Array::new(totals.collect(), nulls).with_data_type(decimal.clone()),
                ),
            });
        }
        Ok(RecordBatch::try_new(Arc::clone(&self.schema), columns)?)
    }
}
