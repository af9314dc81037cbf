//! One column of one chunk, in a form that is small and quick to filter.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, UInt16Array, new_null_array};
use arrow::compute::{cast, concat, sort_to_indices, take};
use arrow::datatypes::{DataType, Field, Schema, UInt16Type};
use datafusion::common::{Result, ScalarValue};
use datafusion::functions_aggregate::min_max::{MaxAccumulator, MinAccumulator};
use datafusion::logical_expr::{Accumulator, EmitTo};
use datafusion::physical_plan::aggregates::group_values::new_group_values;
use datafusion::physical_plan::aggregates::order::GroupOrdering;

use super::selection::Selection;
use super::whole::Whole;

/// A dictionary pays off when each of its values stands for this many rows.
const ROWS_PER_VALUE: usize = 3;
/// If so many rows all differ, the rest is not tried.
const TRIED_ROWS: usize = 2048;

/// A column's values in one chunk.
pub enum Column {
    Plain(ArrayRef),
    Whole(Whole),
    /// NULL is one of the values.
    Coded {
        values: ArrayRef,
        codes: UInt16Array,
    },
}

/// Grouping takes 0.0 for -0.0, and statistics leave out NaN.
fn is_ordered(data_type: &DataType) -> bool {
    !data_type.is_floating()
        && !data_type.is_nested()
        && !matches!(data_type, DataType::Interval(_))
}

/// `array` in buffers of its own. Views would keep whole pages of the file alive.
pub fn compact(array: ArrayRef) -> ArrayRef {
    match array.data_type() {
        DataType::Utf8View => Arc::new(array.as_string_view().gc()),
        DataType::BinaryView => Arc::new(array.as_binary_view().gc()),
        _ => array,
    }
}

impl Column {
    /// The smallest form of `array`, which has at most [`super::CHUNK_ROWS`] rows.
    pub fn new(array: ArrayRef) -> Result<Self> {
        if let Some(whole) = Whole::of(&array, array.data_type()) {
            return Ok(Self::Whole(whole.narrowed()));
        }
        if !is_ordered(array.data_type()) {
            return Ok(Self::Plain(array));
        }
        let schema = Schema::new(vec![Field::new("", array.data_type().clone(), true)]);
        let mut distinct = new_group_values(Arc::new(schema), &GroupOrdering::None)?;
        let mut groups = Vec::new();
        distinct.intern(&[array.slice(0, array.len().min(TRIED_ROWS))], &mut groups)?;
        if distinct.len() > TRIED_ROWS / 16 * 15 {
            return Ok(Self::Plain(compact(array)));
        }
        distinct.intern(std::slice::from_ref(&array), &mut groups)?;
        if distinct.len() > array.len().div_ceil(ROWS_PER_VALUE) {
            return Ok(Self::Plain(compact(array)));
        }
        let values = distinct.emit(EmitTo::All)?.swap_remove(0);
        let order = sort_to_indices(&values, None, None)?;
        let mut code_of = vec![0; values.len()];
        order.values().iter().zip(0..).for_each(|(&group, code)| code_of[group as usize] = code);
        let codes = UInt16Array::from_iter_values(groups.into_iter().map(|group| code_of[group]));
        Ok(Self::Coded { values: compact(take(&values, &order, None)?), codes })
    }

    /// `array` just as Parquet's reader has given it, to be read as `data_type`.
    pub(super) fn decoded(array: ArrayRef, data_type: &DataType) -> Result<Self> {
        let Some(dictionary) = array.as_dictionary_opt::<UInt16Type>() else {
            return Ok(Whole::of(&array, data_type).map_or(Self::Plain(array), Self::Whole));
        };
        let values = cast(dictionary.values(), data_type)?;
        if dictionary.keys().null_count() == 0 {
            return Ok(Self::Coded { values, codes: dictionary.keys().clone() });
        }
        let of_null = values.len() as u16;
        let codes = dictionary.keys().iter().map(|code| code.unwrap_or(of_null));
        let values = concat(&[&values, &new_null_array(data_type, 1)])?;
        Ok(Self::Coded { values, codes: UInt16Array::from_iter_values(codes) })
    }

    /// Its smallest form, which keeps no page of a file alive.
    pub(super) fn compacted(self) -> Self {
        match self {
            Self::Plain(values) => Self::Plain(compact(values)),
            Self::Whole(whole) => Self::Whole(whole.narrowed()),
            coded @ Self::Coded { .. } => coded,
        }
    }

    /// The least and the greatest value of `array`; NULLs if they are not known.
    pub(super) fn bounds_of(array: &ArrayRef) -> Result<[ScalarValue; 2]> {
        let data_type = array.data_type();
        let bound = |mut accumulator: Box<dyn Accumulator>| {
            if is_ordered(data_type) {
                accumulator.update_batch(std::slice::from_ref(array))?;
            }
            accumulator.evaluate()
        };
        Ok([
            bound(Box::new(MinAccumulator::try_new(data_type)?))?,
            bound(Box::new(MaxAccumulator::try_new(data_type)?))?,
        ])
    }

    /// An array that has each of its values, and no other.
    pub(super) fn values(&self) -> Result<ArrayRef> {
        match self {
            Self::Plain(values) | Self::Coded { values, .. } => Ok(Arc::clone(values)),
            Self::Whole(whole) => whole.read(&Selection::Range(0..whole.len())),
        }
    }

    /// The values of `rows`, in their original type.
    pub(super) fn read(&self, rows: &Selection) -> Result<ArrayRef> {
        match self {
            Self::Plain(values) => rows.of(values),
            Self::Whole(whole) => whole.read(rows),
            Self::Coded { values, codes } => {
                let codes = UInt16Array::from(rows.map(codes.values(), |code| code));
                Ok(take(values, &codes, None)?)
            }
        }
    }

    /// The memory that it takes.
    pub fn bytes(&self) -> usize {
        match self {
            Self::Plain(values) => values.get_array_memory_size(),
            Self::Whole(whole) => whole.bytes(),
            Self::Coded { values, codes } => {
                values.get_array_memory_size() + codes.get_array_memory_size()
            }
        }
    }
}
