//! Timestamps: between time zones, truncated far from today, and their ages.

use std::sync::Arc;

use arrow::array::timezone::Tz;
use arrow::array::{Array, ArrayRef, AsArray, Int64Array, IntervalMonthDayNanoArray};
use arrow::compute::kernels::numeric::{add, sub};
use arrow::compute::{cast, max, min};
use arrow::datatypes::{DataType, Int64Type, IntervalMonthDayNano, IntervalUnit, TimeUnit};
use chrono::{DateTime, Datelike, FixedOffset, NaiveDateTime, Offset, TimeDelta, TimeZone, Utc};
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDF};

use super::function;
use super::intervals::{NANOSECONDS, ticks_in_second};

/// The calendar repeats after 400 years, weekdays included.
const SECONDS_IN_CYCLE: i64 = 146_097 * 86_400;

/// An array of timestamps, as plain numbers.
pub struct Timestamps {
    ticks: Int64Array,
    ticks_in_second: i64,
    pub zone: Option<Tz>,
}

impl Timestamps {
    pub fn of(array: &dyn Array) -> Result<Self> {
        let DataType::Timestamp(unit, zone) = array.data_type() else {
            return exec_err!("a timestamp is needed, not {}", array.data_type());
        };
        Ok(Self {
            ticks: cast(array, &DataType::Int64)?.as_primitive().clone(),
            ticks_in_second: ticks_in_second(*unit),
            zone: zone.as_deref().map(str::parse).transpose()?,
        })
    }

    fn instant(&self, ticks: i64) -> Result<DateTime<Utc>> {
        let nanoseconds =
            ticks.rem_euclid(self.ticks_in_second) * (1_000_000_000 / self.ticks_in_second);
        DateTime::from_timestamp(ticks.div_euclid(self.ticks_in_second), nanoseconds as u32)
            .filter(|instant| (-250_000..250_000).contains(&instant.year()))
            .ok_or_else(|| exec_datafusion_err!("a timestamp is out of range"))
    }

    /// Each as a clock in its own zone shows it.
    pub fn local_times(&self) -> impl Iterator<Item = Result<Option<DateTime<FixedOffset>>>> {
        let local = |ticks: i64| {
            let instant = self.instant(ticks)?;
            Ok(self
                .zone
                .map_or(instant.fixed_offset(), |zone| instant.with_timezone(&zone).fixed_offset()))
        };
        self.ticks.iter().map(move |ticks| ticks.map(local).transpose())
    }
}

/// `value AT TIME ZONE zone`: a local time there becomes an instant, and an instant a local time.
pub fn timezone() -> Arc<ScalarUDF> {
    let result = |types: &[DataType]| match types {
        [zone, DataType::Timestamp(unit, own)] if zone.is_string() => {
            Some(DataType::Timestamp(*unit, own.is_none().then(|| "UTC".into())))
        }
        // The planner asks before these have been cast.
        [
            _,
            DataType::Date32
            | DataType::Date64
            | DataType::Utf8
            | DataType::Utf8View
            | DataType::Null,
        ] => Some(DataType::Timestamp(TimeUnit::Microsecond, None)),
        _ => None,
    };
    function("timezone", result, |call| {
        let arrays = ColumnarValue::values_to_arrays(&call.args)?;
        let zones = cast(&arrays[0], &DataType::Utf8)?;
        let values = Timestamps::of(&arrays[1])?;
        // Parsing a zone is slow, and most rows name the same one.
        let mut last: Option<(&str, Tz)> = None;
        let mut shifted = Int64Array::builder(zones.len());
        for (name, ticks) in zones.as_string::<i32>().iter().zip(&values.ticks) {
            let Some((name, ticks)) = name.zip(ticks) else {
                shifted.append_null();
                continue;
            };
            let zone = match last {
                Some((known, zone)) if known == name => zone,
                _ => last.insert((name, name.parse()?)).1,
            };
            let time = values.instant(ticks)?.naive_utc();
            let seconds = if values.zone.is_some() {
                zone.offset_from_utc_datetime(&time).fix().local_minus_utc()
            } else {
                // A time that occurs twice is the later one, and one that is skipped keeps the
                // offset before.
                let before = || zone.offset_from_utc_datetime(&(time - TimeDelta::days(1)));
                -zone
                    .offset_from_local_datetime(&time)
                    .latest()
                    .unwrap_or_else(before)
                    .fix()
                    .local_minus_utc()
            };
            let ticks = ticks.checked_add(i64::from(seconds) * values.ticks_in_second);
            shifted.append_value(
                ticks.ok_or_else(|| exec_datafusion_err!("a timestamp is out of range"))?,
            );
        }
        Ok(cast(&shifted.finish(), call.return_type())?.into())
    })
}

/// `date_trunc` works in nanoseconds. So move far values by whole cycles into their range, and
/// back.
pub fn truncate_in_any_year(
    original: &ScalarUDF,
    mut call: ScalarFunctionArgs,
) -> Result<ColumnarValue> {
    let data_type = call.args[1].data_type();
    if !matches!(data_type, DataType::Timestamp(unit, _) if unit != TimeUnit::Nanosecond) {
        return original.invoke_with_args(call);
    }
    let values = Timestamps::of(&call.args[1].to_array(call.number_rows)?)?;
    let cycle = SECONDS_IN_CYCLE * values.ticks_in_second;
    let shift_of =
        |ticks: i64| ticks.saturating_add(cycle / 2).div_euclid(cycle).saturating_mul(cycle);
    if [min(&values.ticks), max(&values.ticks)]
        .into_iter()
        .flatten()
        .all(|ticks| shift_of(ticks) == 0)
    {
        return original.invoke_with_args(call);
    }
    let shifts = values.ticks.unary::<_, Int64Type>(shift_of);
    call.args[1] = cast(&sub(&values.ticks, &shifts)?, &data_type)?.into();
    let truncated: ArrayRef = original.invoke_with_args(call)?.into_array(shifts.len())?;
    Ok(cast(&add(&cast(&truncated, &DataType::Int64)?, &shifts)?, &data_type)?.into())
}

/// The difference of two timestamps in years, months and days.
pub fn age_between() -> Arc<ScalarUDF> {
    let result = |types: &[DataType]| {
        matches!(types, [DataType::Timestamp(..), DataType::Timestamp(..)])
            .then_some(DataType::Interval(IntervalUnit::MonthDayNano))
    };
    function("age_between", result, |call| {
        let arrays = ColumnarValue::values_to_arrays(&call.args)?;
        let ends = Timestamps::of(&arrays[0])?;
        let starts = Timestamps::of(&arrays[1])?;
        let ages = ends.local_times().zip(starts.local_times()).map(|(end, start)| {
            Ok(end?.zip(start?).map(|(end, start)| age(end.naive_local(), start.naive_local())))
        });
        Ok(ColumnarValue::Array(Arc::new(ages.collect::<Result<IntervalMonthDayNanoArray>>()?)))
    })
}

/// Days are borrowed from the earlier one's month.
fn age(end: NaiveDateTime, start: NaiveDateTime) -> IntervalMonthDayNano {
    if end < start {
        return age(start, end).wrapping_neg();
    }
    let mut months = (end.year() - start.year()) * 12 + end.month() as i32 - start.month() as i32;
    let mut days = end.day() as i32 - start.day() as i32;
    let mut time = end.time() - start.time();
    if time < TimeDelta::zero() {
        time += TimeDelta::days(1);
        days -= 1;
    }
    if days < 0 {
        days += i32::from(start.date().num_days_in_month());
        months -= 1;
    }
    let nanoseconds = time.num_seconds() * NANOSECONDS + i64::from(time.subsec_nanos());
    IntervalMonthDayNano::new(months, days, nanoseconds)
}
