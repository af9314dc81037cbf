//! Intervals as lengths of time.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Decimal128Array, IntervalMonthDayNanoArray};
use arrow::compute::cast;
use arrow::datatypes::{
    DataType, Decimal128Type, Float64Type, Int64Type, IntervalMonthDayNano,
    IntervalMonthDayNanoType, IntervalUnit, TimeUnit,
};
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::logical_expr::{ColumnarValue, ScalarUDF};

use super::function;

const INTERVAL: DataType = DataType::Interval(IntervalUnit::MonthDayNano);
const SPAN: DataType = DataType::Decimal128(38, 0);
const SECONDS_IN_DAY: i64 = 86_400;
/// In one second.
pub const NANOSECONDS: i64 = 1_000_000_000;

pub fn ticks_in_second(unit: TimeUnit) -> i64 {
    match unit {
        TimeUnit::Second => 1,
        TimeUnit::Millisecond => 1_000,
        TimeUnit::Microsecond => 1_000_000,
        TimeUnit::Nanosecond => NANOSECONDS,
    }
}

/// An interval's length in nanoseconds, with 30 days to a month. SQL compares intervals by it.
pub fn interval_span() -> Arc<ScalarUDF> {
    function(
        "interval_span",
        |types| (types == [INTERVAL]).then_some(SPAN),
        |call| {
            let span = |interval: IntervalMonthDayNano| {
                let days = 30 * i128::from(interval.months) + i128::from(interval.days);
                days * i128::from(SECONDS_IN_DAY * NANOSECONDS) + i128::from(interval.nanoseconds)
            };
            let intervals = call.args[0].to_array(call.number_rows)?;
            let spans: Decimal128Array = intervals
                .as_primitive::<IntervalMonthDayNanoType>()
                .unary::<_, Decimal128Type>(span);
            Ok(ColumnarValue::Array(Arc::new(spans.with_data_type(SPAN))))
        },
    )
}

/// The difference of two timestamps, as whole days and the rest.
pub fn to_interval() -> Arc<ScalarUDF> {
    let result = |types: &[DataType]| matches!(types, [DataType::Duration(_)]).then_some(INTERVAL);
    function("to_interval", result, |call| {
        let durations = call.args[0].to_array(call.number_rows)?;
        let second = if let DataType::Duration(unit) = durations.data_type() {
            ticks_in_second(*unit)
        } else {
            1
        };
        let day = second * SECONDS_IN_DAY;
        let split = |ticks: i64| {
            let days = i32::try_from(ticks / day)
                .map_err(|_| exec_datafusion_err!("a duration is too long for an interval"));
            days.map(|days| {
                IntervalMonthDayNano::new(0, days, ticks % day * (NANOSECONDS / second))
            })
        };
        let ticks = cast(&durations, &DataType::Int64)?;
        let intervals: ArrayRef = Arc::new(
            ticks.as_primitive::<Int64Type>().try_unary::<_, IntervalMonthDayNanoType, _>(split)?,
        );
        Ok(intervals.into())
    })
}

/// (interval, multiplier, divisor) → an interval. A month's fraction becomes days, and a day's time.
pub fn scale_interval() -> Arc<ScalarUDF> {
    let result = |types: &[DataType]| {
        use DataType::*;
        matches!(types, [Interval(IntervalUnit::MonthDayNano) | Duration(_), Float64, Float64])
            .then_some(INTERVAL)
    };
    function("scale_interval", result, |call| {
        let mut arrays = ColumnarValue::values_to_arrays(&call.args)?;
        arrays[0] = cast(&arrays[0], &INTERVAL)?;
        let [times, over] = [&arrays[1], &arrays[2]].map(AsArray::as_primitive::<Float64Type>);
        let rows = arrays[0].as_primitive::<IntervalMonthDayNanoType>().iter().zip(times).zip(over);
        let scale = |((interval, times), over): ((Option<_>, Option<f64>), Option<f64>)| {
            let Some(((interval, times), over)) = interval.zip(times).zip(over) else {
                return Ok(None);
            };
            let scaled = scaled(interval, |count| count * times / over);
            scaled.map(Some).ok_or_else(|| exec_datafusion_err!("an interval is out of range"))
        };
        let scaled: IntervalMonthDayNanoArray = rows.map(scale).collect::<Result<_>>()?;
        Ok(ColumnarValue::Array(Arc::new(scaled)))
    })
}

fn scaled(
    interval: IntervalMonthDayNano,
    scale: impl Fn(f64) -> f64,
) -> Option<IntervalMonthDayNano> {
    let to_millionths = |value: f64| (value * 1e6).round_ties_even() / 1e6;
    let day = SECONDS_IN_DAY as f64;
    let months = scale(interval.months.into());
    let own_days = scale(interval.days.into());
    let more_days = to_millionths(months.fract() * 30.0);
    let seconds = to_millionths((own_days.fract() + more_days.fract()) * day);
    let days = own_days.trunc() + more_days.trunc() + (seconds / day).trunc();
    let microseconds =
        (scale((interval.nanoseconds / 1000) as f64) + seconds % day * 1e6).round_ties_even();
    let whole = |value: f64| (value.abs() < i64::MAX as f64).then_some(value as i64);
    Some(IntervalMonthDayNano::new(
        whole(months)?.try_into().ok()?,
        whole(days)?.try_into().ok()?,
        whole(microseconds)?.checked_mul(1000)?,
    ))
}
