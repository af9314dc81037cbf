//! Noised numbers as columns of a result.

use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array};
use arrow::buffer::NullBuffer;
use datafusion::common::Result;
use pac_core::Noised;

use crate::functions::numbers::{self, NumberStorage};
use crate::stage::NoisedColumn;

/// The largest double that a `BIGINT` holds.
const LARGEST_BIGINT: f64 = (i64::MAX as f64).next_down();
/// So many error bars are more than noise adds.
const PLAIN_EXCESS: f64 = 5.0;

/// What a release of so many `rows` and noised `columns` costs.
///
/// An empty result costs a row, and a row without cells costs one: both tell something.
pub fn cost(rows: usize, columns: usize) -> u64 {
    (rows.max(1) * columns.max(1)) as u64
}

/// A noised column in its own type and range, and its error bars. Values are in the type's smallest unit.
pub fn to_arrays(cell: &NoisedColumn, noised: &[Option<Noised>]) -> Result<[ArrayRef; 2]> {
    let (least, greatest) = numbers::range(&cell.data_type);
    let clamp = |noised: Noised| {
        // Noise alone must not overflow a sum. One that is plainly too large stays an error.
        let may_fit = noised.value.abs() - PLAIN_EXCESS * noised.stddev < LARGEST_BIGINT;
        let (low, high) = match noised.stddev {
            // All worlds agree on it, and no noise has pushed it out of range.
            0.0 => (least, greatest),
            _ if cell.becomes_bigint && may_fit => (-LARGEST_BIGINT, LARGEST_BIGINT),
            _ => cell.range,
        };
        noised.value.clamp(least.max(low), greatest.min(high))
    };
    let values = noised.iter().map(|noised| noised.map_or(0.0, clamp)).collect();
    let nulls: NullBuffer = noised.iter().map(Option::is_some).collect();
    let unit = 10f64.powi(NumberStorage::of(&cell.data_type).map_or(0, NumberStorage::scale));
    let error_bars: Float64Array = noised
        .iter()
        .map(|noised| {
            noised.map(|noised| noised.stddev / unit).filter(|bar| cell.has_error_bar && *bar > 0.0)
        })
        .collect();
    Ok([numbers::from_floats(values, Some(nulls), &cell.data_type)?, Arc::new(error_bars)])
}
