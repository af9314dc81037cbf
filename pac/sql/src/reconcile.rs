//! The least-squares adjustment of released totals to their parts, by the two passes of Hay, Rastogi,
//! Miklau and Suciu, "Boosting the Accuracy of Differentially Private Histograms Through Consistency".
//!
//! It reads nothing but released values and their error bars, so it costs nothing.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Float64Array, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type, UInt64Type};
use arrow::row::{RowConverter, SortField};
use datafusion::common::Result;

/// A larger gap, in error bars, is no noise: groups are missing, whose rows the others must not get.
const LARGEST_GAP: f64 = 4.0;
/// Beyond this, a double does not hold each whole number.
const EXACT_LIMIT: f64 = (1u64 << 53) as f64;

/// How the rows of nested grouping sets belong together. Columns are given by their positions.
pub struct Hierarchy {
    /// From the coarsest on.
    pub levels: Vec<HierarchyLevel>,
    /// The column that tells a row's level.
    pub id: usize,
    pub totals: Vec<Total>,
}

/// One grouping set.
pub struct HierarchyLevel {
    pub id: u64,
    pub keys: Vec<usize>,
}

/// A count or a sum.
pub struct Total {
    pub value: usize,
    pub error_bar: usize,
    pub is_count: bool,
}

/// A row, and the rows of the next level that are its parts.
struct Family {
    total: usize,
    parts: Vec<usize>,
}

#[derive(Clone, Copy)]
struct Estimate {
    value: f64,
    variance: f64,
}

impl Hierarchy {
    pub fn reconcile(&self, rows: &RecordBatch) -> Result<RecordBatch> {
        let families = self.families(rows)?;
        let mut columns = rows.columns().to_vec();
        for total in &self.totals {
            let data_type = rows.column(total.value).data_type();
            let values = floats(rows.column(total.value))?;
            let bars = floats(rows.column(total.error_bar))?;
            let step = match data_type {
                DataType::Decimal128(_, scale) => Some(10f64.powi(-i32::from(*scale))),
                other => other.is_integer().then_some(1.0),
            };
            if values
                .iter()
                .flatten()
                .any(|value| step.is_some_and(|step| value.abs() / step > EXACT_LIMIT / 1e3))
            {
                continue;
            }
            let estimate = |(value, bar): (Option<f64>, Option<f64>)| {
                Some(Estimate { value: value?, variance: bar.unwrap_or(0.0).powi(2) })
            };
            let mut estimates: Vec<_> = values.iter().zip(&bars).map(estimate).collect();
            adjust(&mut estimates, &families, step, total.is_count);
            let values: Float64Array =
                estimates.iter().map(|own| own.map(|own| own.value)).collect();
            let bar =
                |own: &Option<Estimate>| Some((*own)?.variance.sqrt()).filter(|bar| *bar > 0.0);
            columns[total.value] = cast(&values, data_type)?;
            columns[total.error_bar] =
                Arc::new(estimates.iter().map(bar).collect::<Float64Array>());
        }
        Ok(RecordBatch::try_new(rows.schema(), columns)?)
    }

    /// From the coarsest on. Their order, and that of their parts, follows from the keys alone.
    fn families(&self, rows: &RecordBatch) -> Result<Vec<Family>> {
        let ids = cast(rows.column(self.id), &DataType::UInt64)?;
        let ids = ids.as_primitive::<UInt64Type>();
        let encoded = |keys: &[usize]| -> Result<Vec<Vec<u8>>> {
            if keys.is_empty() {
                return Ok(vec![Vec::new(); rows.num_rows()]);
            }
            let columns: Vec<ArrayRef> =
                keys.iter().map(|&key| Arc::clone(rows.column(key))).collect();
            let fields = columns.iter().map(|own| SortField::new(own.data_type().clone()));
            let converted = RowConverter::new(fields.collect())?.convert_columns(&columns)?;
            Ok(converted.iter().map(|row| row.data().to_vec()).collect())
        };
        let mut families = Vec::new();
        for pair in self.levels.windows(2) {
            let rows_of = |level: usize| {
                (0..rows.num_rows()).filter(move |&row| ids.value(row) == pair[level].id)
            };
            let coarse = encoded(&pair[0].keys)?;
            let fine = encoded(&pair[1].keys)?;
            let mut parts: HashMap<&[u8], Vec<usize>> = HashMap::new();
            rows_of(1).for_each(|row| parts.entry(&coarse[row]).or_default().push(row));
            for total in rows_of(0) {
                if let Some(mut parts) = parts.remove(&coarse[total][..]) {
                    parts.sort_by_key(|&row| &fine[row]);
                    families.push(Family { total, parts });
                }
            }
        }
        Ok(families)
    }
}

fn floats(values: &ArrayRef) -> Result<Float64Array> {
    Ok(cast(values, &DataType::Float64)?.as_primitive::<Float64Type>().clone())
}

/// `None` if one of them is NULL.
fn sum(estimates: &[Option<Estimate>], rows: &[usize]) -> Option<Estimate> {
    rows.iter().try_fold(Estimate { value: 0.0, variance: 0.0 }, |all, &row| {
        let own = estimates[row]?;
        Some(Estimate { value: all.value + own.value, variance: all.variance + own.variance })
    })
}

/// Values end as multiples of `step`, if there is one.
fn adjust(
    estimates: &mut [Option<Estimate>],
    families: &[Family],
    step: Option<f64>,
    is_count: bool,
) {
    // Upwards, each total learns from its parts.
    let mut tied = Vec::new();
    for family in families.iter().rev() {
        let Some((own, parts)) = estimates[family.total].zip(sum(estimates, &family.parts)) else {
            continue;
        };
        let both = own.variance + parts.variance;
        let gap = own.value - parts.value;
        if both > 0.0 && (gap.abs() <= LARGEST_GAP * both.sqrt() || is_count && gap < 0.0) {
            let weight = parts.variance / both;
            let value = parts.value + weight * gap;
            estimates[family.total] = Some(Estimate { value, variance: weight * own.variance });
            tied.push((family, parts));
        }
    }
    // Downwards, the parts share what is left, each by its variance.
    for (family, parts) in tied.iter().rev().filter(|(_, parts)| parts.variance > 0.0) {
        let Some(total) = estimates[family.total] else { continue };
        for &row in &family.parts {
            let Some(part) = &mut estimates[row] else { continue };
            let share = part.variance / parts.variance;
            part.value += share * (total.value - parts.value);
            part.variance = part.variance * (1.0 - share) + share * share * total.variance;
        }
    }
    let rounded = |value: f64| step.map_or(value, |step| (value / step).round() * step);
    for own in estimates.iter_mut().flatten() {
        own.value = if is_count { rounded(own.value).max(0.0) } else { rounded(own.value) };
    }
    for (family, _) in &tied {
        let parts = sum(estimates, &family.parts);
        if let Some((total, parts)) = estimates[family.total].as_mut().zip(parts) {
            total.value = rounded(parts.value);
        }
    }
}
