//! Finds the rows of a chunk that pass a scan's conditions, the cheapest tests first.

use std::ops::RangeInclusive;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, RecordBatch, RecordBatchOptions};
use arrow::buffer::{BooleanBuffer, Buffer};
use arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::{Expr, Operator};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::{self, BinaryExpr, IsNotNullExpr, Literal};

use super::column::Column;
use super::key_set::KeySet;
use super::open::OpenChunk;
use super::selection::Selection;
use super::whole::Whole;

/// One filter, ready to run on just the columns that it reads.
#[derive(Clone)]
pub struct Condition {
    /// The table's columns that it reads, and their schema.
    pub columns: Vec<usize>,
    schema: SchemaRef,
    pub expr: Arc<dyn PhysicalExpr>,
    /// The whole numbers that pass, if it only bounds its one column.
    range: Option<RangeInclusive<i64>>,
}

pub fn batch(schema: &SchemaRef, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(Arc::clone(schema), columns, &options)?)
}

fn range_of(expr: &Arc<dyn PhysicalExpr>, schema: &Schema) -> Option<RangeInclusive<i64>> {
    if let Some(test) = expr.downcast_ref::<IsNotNullExpr>() {
        return test.arg().is::<expressions::Column>().then_some(i64::MIN..=i64::MAX);
    }
    let comparison = expr.downcast_ref::<BinaryExpr>()?;
    let column = comparison.left().downcast_ref::<expressions::Column>()?;
    let bound = comparison.right().downcast_ref::<Literal>()?.value().to_array().ok()?;
    let data_type = schema.field(column.index()).data_type();
    let bound = Whole::of(&bound, data_type).filter(|_| bound.data_type() == data_type)?;
    let bound = *bound.bounds()?.start();
    Some(match comparison.op() {
        Operator::Eq => bound..=bound,
        Operator::Lt => i64::MIN..=bound.checked_sub(1)?,
        Operator::LtEq => i64::MIN..=bound,
        Operator::Gt => bound.checked_add(1)?..=i64::MAX,
        Operator::GtEq => bound..=i64::MAX,
        _ => return None,
    })
}

impl Condition {
    pub fn of_filter(filter: &Expr, table: &Schema, state: &dyn Session) -> Result<Self> {
        let names = filter.column_refs().into_iter().map(|column| table.index_of(&column.name));
        Self::new(table, names.collect::<Result<_, _>>()?, |schema| {
            state.create_physical_expr(filter.clone(), &DFSchema::try_from(Arc::clone(schema))?)
        })
    }

    /// `expr` gets the schema of `columns`.
    pub fn new(
        table: &Schema,
        columns: Vec<usize>,
        expr: impl FnOnce(&SchemaRef) -> Result<Arc<dyn PhysicalExpr>>,
    ) -> Result<Self> {
        let schema = Arc::new(table.project(&columns)?);
        let expr = expr(&schema)?;
        Ok(Self { range: range_of(&expr, &schema), columns, schema, expr })
    }

    fn evaluate(&self, columns: Vec<ArrayRef>, rows: usize) -> Result<BooleanArray> {
        let result = self.expr.evaluate(&batch(&self.schema, columns, rows)?)?.into_array(rows)?;
        Ok(result.as_boolean_opt().cloned().unwrap_or_else(|| BooleanArray::new_null(rows)))
    }

    /// Clears the flags of the rows that fail, if that takes no decoding. Says whether it has.
    fn clear_failing(&self, chunk: &OpenChunk, flags: &mut Flags) -> Result<bool> {
        let [index] = self.columns[..] else { return Ok(false) };
        match (chunk.column(index)?, &self.range) {
            (Column::Whole(whole), Some(range)) => {
                if whole.nulls.is_some() || *range != (i64::MIN..=i64::MAX) {
                    whole.clear_outside(flags.of(chunk.rows), range);
                }
            }
            (Column::Coded { values, codes }, _) => {
                // It gives up on a failure, since another condition may rule out the value at fault.
                let Ok(passes) = self.evaluate(vec![Arc::clone(values)], values.len()) else {
                    return Ok(false);
                };
                if passes.true_count() < values.len() {
                    clear_by_codes(flags.of(chunk.rows), codes.values(), &passes);
                }
            }
            _ => return Ok(false),
        }
        Ok(true)
    }
}

/// A byte for each row, which is 1 while it passes. There are none until one has been cleared.
#[derive(Default)]
struct Flags(Vec<u8>);

impl Flags {
    fn of(&mut self, rows: usize) -> &mut [u8] {
        self.0.resize(rows.next_multiple_of(8), 1);
        &mut self.0
    }

    fn selection(&self, rows: usize) -> Selection {
        let all = Selection::Range(0..rows);
        if self.0.is_empty() {
            return all;
        }
        // The product gathers the low bits of eight bytes in its top byte.
        let pack = |flags: &[u8; 8]| {
            (u64::from_le_bytes(*flags).wrapping_mul(0x0102_0408_1020_4080) >> 56) as u8
        };
        let bits = Buffer::from_vec(self.0.as_chunks().0.iter().map(pack).collect::<Vec<u8>>());
        all.keep(&BooleanBuffer::new(bits, 0, rows).into())
    }
}

fn clear_by_codes(flags: &mut [u8], codes: &[u16], passes: &BooleanArray) {
    let passes: Vec<u8> = passes.iter().map(|passes| u8::from(passes == Some(true))).collect();
    let first = passes.iter().position(|&passes| passes == 1).unwrap_or(0);
    let run = passes[first..].iter().take_while(|&&passes| passes == 1).count();
    let rows = flags.iter_mut().zip(codes);
    if passes[first + run..].contains(&1) {
        rows.for_each(|(flag, &code)| *flag &= passes[usize::from(code)]);
    } else {
        // One value, or a range in a sorted dictionary. This vectorises.
        rows.for_each(|(flag, &code)| {
            *flag &= u8::from(code.wrapping_sub(first as u16) < run as u16)
        });
    }
}

/// The rows that pass `conditions`, less some whose value in a column is not among its `keys`. If it
/// `is_steady`, no key decides on which rows a condition runs.
pub fn passing_rows(
    chunk: &OpenChunk,
    conditions: &[Condition],
    keys: &[(usize, Arc<KeySet>)],
    is_steady: bool,
) -> Result<Selection> {
    let mut flags = Flags::default();
    let mut others = Vec::new();
    for condition in conditions {
        if !condition.clear_failing(chunk, &mut flags)? {
            others.push(condition);
        }
    }
    let (early, late) = keys.split_at(if is_steady { 0 } else { keys.len() });
    let mut rows = thinned_out(chunk, flags.selection(chunk.rows), early)?;
    for condition in others {
        if rows.len() > 0 {
            let passes = condition.evaluate(chunk.read(&condition.columns, &rows)?, rows.len())?;
            rows = rows.keep(&passes);
        }
    }
    thinned_out(chunk, rows, late)
}

fn thinned_out(
    chunk: &OpenChunk,
    rows: Selection,
    keys: &[(usize, Arc<KeySet>)],
) -> Result<Selection> {
    keys.iter().try_fold(rows, |rows, (column, keys)| {
        if rows.len() == 0 { Ok(rows) } else { keys.thin_out(chunk.column(*column)?, rows) }
    })
}
