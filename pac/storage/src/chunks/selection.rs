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
        /// Tests 64 entries without a branch, and then visits those that pass.
        #[inline(always)]
        fn each_passing<E: Copy>(
            entries: &[E],
            passes: impl Fn(E) -> bool,
            mut visit: impl FnMut(usize),
        ) {
            let (blocks, rest) = entries.as_chunks::<64>();
            for (block, first) in blocks.iter().zip((0..).step_by(64)) {
                let mut mask = 0;
                for (place, &entry) in block.iter().enumerate() {
                    mask |= u64::from(passes(entry)) << place;
                }
                while mask != 0 {
                    visit(first + mask.trailing_zeros() as usize);
                    mask &= mask - 1;
                }
            }
            let rest = rest.iter().zip(64 * blocks.len()..);
            rest.filter(|(entry, _)| passes(**entry)).for_each(|(_, place)| visit(place));
        }
        let mut kept = Vec::with_capacity(self.len() / 16);
        match self {
            Self::Range(range) => each_passing(&values[range.clone()], passes, |place| {
                kept.push((range.start + place) as u32)
            }),
            Self::Rows(rows) => {
                let rows = rows.values();
                each_passing(
                    rows,
                    |row| passes(values[row as usize]),
                    |place| kept.push(rows[place]),
                )
            }
        }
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
