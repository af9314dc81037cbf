//! Which of a chunk's rows are still wanted.

use std::ops::Range;

use arrow::array::{Array, ArrayRef, BooleanArray, UInt32Array};
use arrow::compute::take;
use datafusion::common::Result;

/// Some of a chunk's rows, in order.
#[derive(Clone)]
pub enum Selection {
    Range(Range<usize>),
    Rows(UInt32Array),
}

impl Selection {
    pub fn len(&self) -> usize {
        match self {
            Self::Range(range) => range.len(),
            Self::Rows(rows) => rows.len(),
        }
    }

    pub fn slice(&self, start: usize, length: usize) -> Self {
        match self {
            Self::Range(range) => Self::Range(range.start + start..range.start + start + length),
            Self::Rows(rows) => Self::Rows(rows.slice(start, length)),
        }
    }

    /// Those for which `passes` is true.
    pub fn keep(self, passes: &BooleanArray) -> Self {
        let passes = passes
            .nulls()
            .map_or_else(|| passes.values().clone(), |nulls| passes.values() & nulls.inner());
        let count = passes.count_set_bits();
        if count == self.len() {
            return self;
        }
        let mut kept = Vec::with_capacity(count);
        match &self {
            // Where few rows fail, the others come in long runs.
            Self::Range(range) if count > range.len() / 16 * 15 => {
                for (start, end) in passes.set_slices() {
                    kept.extend((range.start + start) as u32..(range.start + end) as u32);
                }
            }
            Self::Range(range) => {
                kept.extend(passes.set_indices_u32().map(|row| range.start as u32 + row))
            }
            Self::Rows(rows) => kept.extend(passes.set_indices().map(|row| rows.value(row))),
        }
        Self::Rows(kept.into())
    }

    /// Those whose entry in `values` passes.
    #[inline(always)]
    pub fn keep_where<T: Copy>(&self, values: &[T], passes: impl Fn(T) -> bool) -> Self {
        let mut kept = vec![0; self.len()];
        let mut count = 0;
        // The next row overwrites one that fails, which takes no branch.
        let mut visit = |row: usize, value: T| {
            kept[count] = row as u32;
            count += usize::from(passes(value));
        };
        match self {
            Self::Range(range) => {
                range.clone().zip(&values[range.clone()]).for_each(|(row, &own)| visit(row, own))
            }
            Self::Rows(rows) => {
                rows.values().iter().for_each(|&row| visit(row as usize, values[row as usize]))
            }
        }
        kept.truncate(count);
        Self::Rows(kept.into())
    }

    /// What `convert` makes of their entries in `values`.
    #[inline(always)]
    pub fn map<T: Copy, U>(&self, values: &[T], convert: impl Fn(T) -> U) -> Vec<U> {
        match self {
            Self::Range(range) => values[range.clone()].iter().map(|&own| convert(own)).collect(),
            Self::Rows(rows) => {
                rows.values().iter().map(|&row| convert(values[row as usize])).collect()
            }
        }
    }

    pub fn of(&self, array: &dyn Array) -> Result<ArrayRef> {
        Ok(match self {
            Self::Range(range) => array.slice(range.start, range.len()),
            Self::Rows(rows) => take(array, rows, None)?,
        })
    }
}
