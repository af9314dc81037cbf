//! Limits on what one call may make, checked from its arguments before anything is allocated.
//!
//! DataFusion's functions do not count against the memory limit, and cannot be interrupted.

use std::cell::Cell;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::cast;
use arrow::compute::kernels::length::length;
use arrow::datatypes::{DataType, Float64Type, IntervalMonthDayNanoType, TimeUnit};
use datafusion::common::Result;
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs};
use pac_common::{Code, Error};

use crate::row_by_row::row_by_row;

/// Of one text or list that a function makes.
pub const MAX_VALUE_BYTES: usize = 16 << 20;
/// What a call may add to a batch of rows.
const MAX_BATCH_BYTES: usize = 256 << 20;
/// Pairs of characters or items that a call may compare: for one value, and for a batch.
const MAX_VALUE_PAIRS: f64 = 1e8;
const MAX_BATCH_PAIRS: f64 = 2e9;
/// What an item of a list takes at the least, for its offset or its value.
const ITEM_BYTES: f64 = 4.0;

/// A number for each row, or one for all.
struct PerRow(Vec<f64>);

impl PerRow {
    fn at(&self, row: usize) -> f64 {
        self.0.get(if self.0.len() == 1 { 0 } else { row }).copied().unwrap_or(0.0)
    }
}

/// What a function's formula may ask of its arguments, in one row.
struct Row<'a> {
    bytes: &'a [PerRow],
    numbers: &'a [PerRow],
    texts: &'a [ArrayRef],
    index: usize,
}

impl Row<'_> {
    fn bytes(&self, argument: usize) -> f64 {
        self.bytes.get(argument).map_or(0.0, |own| own.at(self.index))
    }

    fn number(&self, argument: usize) -> Option<f64> {
        self.numbers.get(argument).map(|own| own.at(self.index))
    }

    fn count(&self, argument: usize) -> f64 {
        self.number(argument).unwrap_or(0.0).max(0.0)
    }

    fn all_bytes(&self) -> f64 {
        self.bytes.iter().map(|own| own.at(self.index)).sum()
    }

    fn text(&self, argument: usize) -> &str {
        let Some(texts) = self.texts.get(argument) else { return "" };
        let row = if texts.len() == 1 { 0 } else { self.index };
        match texts.data_type() {
            _ if texts.is_null(row) => "",
            DataType::Utf8 => texts.as_string::<i32>().value(row),
            DataType::LargeUtf8 => texts.as_string::<i64>().value(row),
            DataType::Utf8View => texts.as_string_view().value(row),
            _ => "",
        }
    }

    fn series(&self) -> f64 {
        let (start, end) =
            self.number(1).map_or((0.0, self.count(0)), |end| (self.number(0).unwrap_or(0.0), end));
        let step = self.number(2).unwrap_or(1.0);
        // A step of 0 is the function's own error.
        if step == 0.0 { 0.0 } else { 8.0 * ((end - start) / step).max(0.0) }
    }

    fn replaced(&self) -> f64 {
        let gain = self.bytes(2) - self.bytes(1);
        let matches = match self.text(1) {
            _ if gain <= 0.0 => 0.0,
            // Counting is worth its time only where the text could grow much.
            from if !from.is_empty() && self.bytes(0) * gain > 4096.0 => {
                self.text(0).matches(from).count() as f64
            }
            _ => self.bytes(0) + 1.0,
        };
        self.bytes(0) + matches * gain
    }

    fn replaced_by_pattern(&self) -> f64 {
        let matches = if self.text(3).contains('g') { self.bytes(0) + 1.0 } else { 1.0 };
        let references = self.text(2).bytes().filter(|byte| matches!(byte, b'\\' | b'$')).count();
        self.bytes(0) * (1 + references) as f64 + matches * self.bytes(2)
    }
}

/// An upper bound, or nearly.
type Formula = fn(&Row) -> f64;

/// The bytes of the result of the function `name`, if that can be larger than its arguments.
fn size_formula(name: &str) -> Option<Formula> {
    Some(match name {
        "repeat" | "array_repeat" => |row| row.bytes(0) * row.count(1),
        "lpad" | "rpad" => |row| row.count(1),
        "array_resize" => |row| row.count(1) * row.bytes(2).max(8.0),
        "range" | "generate_series" => |row| row.series(),
        "replace" => |row| row.replaced(),
        "regexp_replace" => |row| row.replaced_by_pattern(),
        "regexp_match" => |row| row.bytes(0) * row.text(1).matches('(').count() as f64,
        "array_to_string" | "array_replace_all" | "array_replace_n" => {
            |row| row.bytes(0) + row.bytes(0) / ITEM_BYTES * (row.all_bytes() - row.bytes(0))
        }
        "concat_ws" => |row| row.all_bytes() + row.bytes(0) * row.bytes.len() as f64,
        "encode" => |row| 2.0 * row.bytes(0),
        "string_to_array" | "to_char" => |row| ITEM_BYTES * row.all_bytes(),
        "concat" | "overlay" | "make_array" | "map" | "array_append" | "array_prepend"
        | "array_concat" | "array_union" | "array_replace" | "arrays_zip" => |row| row.all_bytes(),
        _ => return None,
    })
}

/// The pairs that the function `name` compares, if that is each part of one argument with each of the next.
fn pairs_formula(name: &str) -> Option<Formula> {
    Some(match name {
        "levenshtein" => |row| row.bytes(0) * row.bytes(1),
        "translate" | "regexp_like" | "regexp_count" | "regexp_instr" | "regexp_match"
        | "regexp_replace" | "array_has_all" | "array_has_any" => {
            |row| row.bytes(0) * row.bytes(1) / 64.0
        }
        _ => return None,
    })
}

/// Whether no value of the function `name` has more than [`MAX_VALUE_BYTES`].
pub fn limits_size(name: &str) -> bool {
    size_formula(name).is_some()
}

/// Whether [`within_limits`] has anything to say of the function `name`.
pub fn is_limited(name: &str) -> bool {
    size_formula(name).or(pairs_formula(name)).is_some()
}

/// Makes a call of the function `name` by `invoke`, unless it could go past a limit.
pub fn within_limits(
    name: &str,
    call: ScalarFunctionArgs,
    invoke: impl Fn(ScalarFunctionArgs) -> Result<ColumnarValue>,
) -> Result<ColumnarValue> {
    let is_empty =
        |value: &ColumnarValue| matches!(value, ColumnarValue::Array(values) if values.is_empty());
    if !is_limited(name) || call.args.iter().any(is_empty) {
        return invoke(call);
    }
    let array = |value: &ColumnarValue| match value {
        ColumnarValue::Array(values) => Ok(Arc::clone(values)),
        ColumnarValue::Scalar(value) => value.to_array(),
    };
    let texts = call.args.iter().map(array).collect::<Result<Vec<_>>>()?;
    let bytes =
        texts.iter().map(|values| bytes_of(values).map(PerRow)).collect::<Result<Vec<_>>>()?;
    let numbers =
        texts.iter().map(|values| numbers_of(values).map(PerRow)).collect::<Result<Vec<_>>>()?;
    let rows = texts.iter().map(|values| values.len()).max().unwrap_or(0);
    let largest_and_total = |formula: Option<Formula>| {
        let each = (0..rows).filter_map(|index| {
            Some(formula?(&Row { bytes: &bytes, numbers: &numbers, texts: &texts, index }))
        });
        each.fold((0.0, 0.0), |(largest, total), own| (own.max(largest), total + own))
    };
    let refuse = |what: String| {
        let refusal =
            Code::TooComplex.refuse(format!("{name}() could {what}"), "give it shorter arguments");
        Err(Error::from(refusal).into())
    };
    let (largest, total) = largest_and_total(pairs_formula(name));
    if largest > MAX_VALUE_PAIRS {
        return refuse(format!("take more than {MAX_VALUE_PAIRS:e} steps for one value"));
    }
    if total > MAX_BATCH_PAIRS {
        return refuse(format!("take more than {MAX_BATCH_PAIRS:e} steps for one batch of rows"));
    }
    let (largest, total) = largest_and_total(size_formula(name));
    if largest > MAX_VALUE_BYTES as f64 {
        return refuse(format!("make a value of more than {} MiB", MAX_VALUE_BYTES >> 20));
    }
    let given = bytes.iter().map(|own| own.0.iter().sum()).fold(0.0, f64::max);
    let room = Cell::new(given + MAX_BATCH_BYTES as f64);
    if total <= room.get() {
        return invoke(call);
    }
    // Some formulas are far above the truth.
    row_by_row(call, |row| {
        let value = invoke(row)?.into_array(1)?;
        room.set(room.get() - bytes_of(&value)?.iter().sum::<f64>());
        if room.get() < 0.0 {
            return refuse(format!(
                "add more than {} MiB to one batch of rows",
                MAX_BATCH_BYTES >> 20
            ));
        }
        Ok(ColumnarValue::Array(value))
    })
}

fn floats(values: &dyn Array) -> Result<Vec<f64>> {
    let floats = cast(values, &DataType::Float64)?;
    Ok(floats.as_primitive::<Float64Type>().iter().map(|value| value.unwrap_or(0.0)).collect())
}

/// Each row's number, with times in seconds. Other types have none.
fn numbers_of(values: &ArrayRef) -> Result<Vec<f64>> {
    const DAY: f64 = 86_400.0;
    match values.data_type() {
        own if own.is_integer() => floats(values),
        DataType::Date32 | DataType::Date64 | DataType::Timestamp(..) => {
            let micros = floats(&cast(
                &cast(values, &DataType::Timestamp(TimeUnit::Microsecond, None))?,
                &DataType::Int64,
            )?)?;
            Ok(micros.into_iter().map(|micros| micros / 1e6).collect())
        }
        _ => {
            let spans = values
                .as_primitive_opt::<IntervalMonthDayNanoType>()
                .into_iter()
                .flat_map(|spans| spans.values().iter());
            Ok(spans
                .map(|span| {
                    (f64::from(span.months) * 30.0 + f64::from(span.days)) * DAY
                        + span.nanoseconds as f64 / 1e9
                })
                .collect())
        }
    }
}

/// The bytes of each row's value, which depend on no other row.
pub fn bytes_of(values: &ArrayRef) -> Result<Vec<f64>> {
    let of_spans = |items: &ArrayRef, offsets: Vec<usize>| -> Result<Vec<f64>> {
        let first = offsets[0];
        let items = items.slice(first, offsets[offsets.len() - 1] - first);
        if let Some(width) = items.data_type().primitive_width() {
            return Ok(offsets
                .windows(2)
                .map(|span| ((span[1] - span[0]) * width.max(ITEM_BYTES as usize)) as f64)
                .collect());
        }
        let sizes = bytes_of(&items)?;
        Ok(offsets
            .windows(2)
            .map(|span| {
                sizes[span[0] - first..span[1] - first].iter().map(|size| size + ITEM_BYTES).sum()
            })
            .collect())
    };
    let narrow = |offsets: &[i32]| offsets.iter().map(|&offset| offset as usize).collect();
    let mut sizes = match values.data_type() {
        own if own.is_string() || own.is_binary() => floats(&length(values)?)?,
        DataType::Dictionary(_, own) => bytes_of(&cast(values, own)?)?,
        DataType::List(_) => {
            of_spans(values.as_list::<i32>().values(), narrow(values.as_list::<i32>().offsets()))?
        }
        DataType::Map(..) => of_spans(
            &(Arc::new(values.as_map().entries().clone()) as ArrayRef),
            narrow(values.as_map().offsets()),
        )?,
        DataType::LargeList(_) => {
            let lists = values.as_list::<i64>();
            of_spans(
                lists.values(),
                lists.offsets().iter().map(|&offset| offset as usize).collect(),
            )?
        }
        DataType::FixedSizeList(item, _) => {
            bytes_of(&cast(values, &DataType::LargeList(Arc::clone(item)))?)?
        }
        DataType::Struct(_) => {
            let mut sums = vec![0.0; values.len()];
            for field in values.as_struct().columns() {
                sums.iter_mut().zip(bytes_of(field)?).for_each(|(sum, size)| *sum += size);
            }
            sums
        }
        own => vec![own.primitive_width().unwrap_or(1) as f64; values.len()],
    };
    // What lies under a NULL may be another row's.
    for (size, _) in
        sizes.iter_mut().zip(values.nulls().into_iter().flatten()).filter(|(_, is_known)| !is_known)
    {
        *size = 0.0;
    }
    Ok(sizes)
}
