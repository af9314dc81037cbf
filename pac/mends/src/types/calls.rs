//! Calls of functions.

use arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Result, ScalarValue};
use datafusion::functions::datetime::expr_fn::date_part;
use datafusion::functions::datetime::to_timestamp_micros;
use datafusion::functions::math::log10;
use datafusion::functions::unicode::character_length;
use datafusion::functions_aggregate::first_last::first_value_udaf;
use datafusion::functions_nested::expr_fn::{array_element, map_extract};
use datafusion::functions_nested::length::array_length_udf;
use datafusion::logical_expr::expr::{AggregateFunction, ScalarFunction, WindowFunction};
use datafusion::logical_expr::{Expr, WindowFrameBound, WindowFrameUnits, cast, lit, when};

use super::Typer;
use super::common::{INTERVAL, TIMESTAMP, is_date, is_duration, is_interval};
use crate::functions::{first_known, round_half_even};
use crate::rebuild::{to_double, to_int64};

/// DataFusion passes them the keys of an `ORDER BY` as more arguments (apache/datafusion#25055).
const ORDER_IS_IDLE: &str = "count sum avg min max median approx_distinct bool_and bool_or \
    bit_and bit_or bit_xor var var_pop stddev stddev_pop covar_samp covar_pop corr";

/// DataFusion's name for a part of a date, and the others that PostgreSQL or DuckDB has for it.
const PARTS: [(&str, &str); 12] = [
    ("year", "years y yr yrs"),
    ("quarter", "quarters qtr"),
    ("month", "months mon mons"),
    ("week", "weeks w weekofyear"),
    ("day", "days d dayofmonth"),
    ("hour", "hours h hr hrs"),
    ("minute", "minutes m min mins"),
    ("second", "seconds s sec secs"),
    ("millisecond", "milliseconds ms msec msecs"),
    ("microsecond", "microseconds us usec usecs"),
    ("dow", "dayofweek weekday"),
    ("doy", "dayofyear"),
];

impl Typer<'_> {
    /// `call` with its arguments converted, or another expression that gives the right result.
    pub fn scalar_call(&self, mut call: ScalarFunction) -> Result<Expr> {
        if matches!(call.name(), "date_part" | "date_trunc" | "to_char") {
            call.args.iter_mut().for_each(|value| self.move_to_own_zone(value));
        }
        match (call.func.name(), call.args.as_mut_slice()) {
            // DataFusion would take the seconds for a local time.
            ("to_timestamp", [seconds])
                if self.own_zone().is_some() && self.type_of(seconds).is_numeric() =>
            {
                let ticks = round_half_even().call(vec![to_double(seconds.clone()) * lit(1e6)]);
                let in_utc = DataType::Timestamp(
                    TimeUnit::Microsecond,
                    Some(crate::DEFAULT_TIME_ZONE.into()),
                );
                let mut instant = cast(to_int64(ticks), in_utc);
                self.move_to_own_zone(&mut instant);
                return Ok(instant);
            }
            ("nullif", [value, other]) => {
                self.unify(vec![value, other]);
                if is_interval(&self.type_of(value)) {
                    let is_other = self.operator(value.clone().eq(other.clone()));
                    return when(is_other, lit(ScalarValue::Null)).otherwise(value.clone());
                }
                self.drop_sign_of_zero(value);
                self.drop_sign_of_zero(other);
            }
            ("coalesce" | "nvl", values) if is_nested_coalesce(values) => {
                self.unify(values.iter_mut().collect());
                if values.iter().all(|value| self.type_of(value) == self.type_of(&values[0])) {
                    call.func = first_known();
                }
            }
            ("coalesce" | "nvl" | "greatest" | "least" | "make_array", values)
            | ("nvl2", [_, values @ ..]) => {
                self.unify(values.iter_mut().collect());
            }
            ("concat" | "concat_ws", values) => {
                values.iter_mut().for_each(|value| self.write_as_text(value))
            }
            ("date_part", [part, value]) => {
                use_known_name(part);
                if let Some(computed) = self.computed_part(part, value) {
                    return Ok(computed);
                }
            }
            // DataFusion reads the entries that lie under a NULL map.
            ("get_field", [map, key]) if matches!(self.type_of(map), DataType::Map(..)) => {
                let found = self.mend(map_extract(map.clone(), key.clone()))?.data;
                return Ok(array_element(found, lit(1i64)));
            }
            ("len", [value]) if self.type_of(value).is_nested() => call.func = array_length_udf(),
            ("len", [_]) => call.func = character_length(),
            ("scale_interval", [span, ..]) => self.convert(span, &INTERVAL),
            // DataFusion divides two natural logarithms, and misses 3 for 1000.
            ("log", [_]) => call.func = log10(),
            ("date_trunc", [part, value]) => {
                use_known_name(part);
                self.make_timestamp(value);
            }
            ("date_bin", [_, value, ..]) => self.make_timestamp(value),
            ("timezone", [_, value])
                if is_date(&self.type_of(value)) || self.type_of(value).is_string() =>
            {
                let zone =
                    self.context.config_options().execution.time_zone.as_deref().map(Into::into);
                self.convert(value, &DataType::Timestamp(TimeUnit::Microsecond, zone));
            }
            ("to_timestamp", [value, ..])
                if self.type_of(value).is_string() || is_date(&self.type_of(value)) =>
            {
                call.func = to_timestamp_micros(self.context.config_options());
            }
            _ => {}
        }
        Ok(Expr::ScalarFunction(call))
    }

    /// The parts that DataFusion lacks or gets wrong, in terms of those that it has.
    fn computed_part(&self, part: &Expr, value: &mut Expr) -> Option<Expr> {
        let own = self.type_of(value);
        let part = part.as_literal()?.try_as_str()??.to_lowercase();
        // DataFusion would cut off a fraction of a second, and give NULL beyond 68 years.
        if is_duration(&own) && part == "epoch" {
            self.to_span(value);
            return Some(to_double(value.clone()) / lit(1e9));
        }
        if is_duration(&own) {
            self.convert(value, &INTERVAL);
        }
        let year = || date_part(lit("year"), value.clone());
        Some(match part.as_str() {
            // A year has 5.25 days more than twelve months of 30.
            "epoch" if is_interval(&own) => {
                date_part(lit("epoch"), value.clone()) + to_double(year()) * lit(5.25 * 86_400.0)
            }
            "decade" => year() / lit(10i32),
            "century" if !is_interval(&own) => counted_from_one(year(), 100)?,
            "millennium" if !is_interval(&own) => counted_from_one(year(), 1000)?,
            _ => return None,
        })
    }

    fn make_timestamp(&self, value: &mut Expr) {
        let own = self.type_of(value);
        if is_date(&own) || own.is_string() {
            self.convert(value, &TIMESTAMP);
        }
    }

    pub fn aggregate_call(&self, mut call: AggregateFunction) -> Expr {
        let name = call.func.name();
        if ORDER_IS_IDLE.split_whitespace().any(|known| known == name) {
            call.params.order_by.clear();
        }
        call.params.order_by.iter_mut().for_each(|key| self.make_sortable(&mut key.expr));
        call.params
            .args
            .iter_mut()
            .filter(|_| call.params.distinct)
            .for_each(|value| self.drop_sign_of_zero(value));
        match (name, call.params.args.as_mut_slice()) {
            ("avg" | "median", [value]) => self.average_as_double(value),
            // DataFusion would compare the intervals field by field.
            ("min" | "max", [value]) if is_interval(&self.type_of(value)) => {
                let mut span = value.clone();
                self.to_span(&mut span);
                call.params.order_by = vec![span.sort(name == "min", false)];
                call.params.distinct = false;
                call.func = first_value_udaf();
            }
            _ => {}
        }
        Expr::AggregateFunction(call)
    }

    pub fn window_call(&self, mut call: WindowFunction) -> Expr {
        match (call.fun.name(), call.params.args.as_mut_slice()) {
            ("avg" | "median", [value]) => self.average_as_double(value),
            ("lag" | "lead", [value, _, default])
                if self.type_of(value).is_integer() && self.type_of(default).is_decimal() =>
            {
                self.convert(value, &DataType::Float64);
            }
            ("lag" | "lead", [value, _, default]) => self.unify(vec![value, default]),
            _ => {}
        }
        call.params.partition_by.iter_mut().for_each(|key| self.make_sortable(key));
        let frame = &call.params.window_frame;
        let is_offset = |bound: &WindowFrameBound| {
            !bound.is_unbounded() && *bound != WindowFrameBound::CurrentRow
        };
        let has_offset = frame.units == WindowFrameUnits::Range
            && (is_offset(&frame.start_bound) || is_offset(&frame.end_bound));
        for key in call.params.order_by.iter_mut().map(|key| &mut key.expr) {
            if !has_offset {
                self.make_sortable(key);
            } else if is_date(&self.type_of(key)) {
                self.convert(key, &TIMESTAMP);
            }
        }
        call.into()
    }

    /// DataFusion would cut off the digits beyond a fixed scale.
    fn average_as_double(&self, value: &mut Expr) {
        if self.type_of(value).is_decimal() {
            self.convert(value, &DataType::Float64);
        }
    }
}

/// Whether the first of `values` holds another `coalesce`, and the others cost nothing to compute.
fn is_nested_coalesce(values: &[Expr]) -> bool {
    let is_coalesce = |expr: &Expr| {
        Ok(matches!(expr, Expr::ScalarFunction(call) if matches!(call.name(), "coalesce" | "nvl")))
    };
    let is_plain = |value: &Expr| matches!(value, Expr::Column(_) | Expr::Literal(..));
    values.split_first().is_some_and(|(first, others)| {
        others.iter().all(is_plain) && first.exists(is_coalesce).unwrap_or(false)
    })
}

fn use_known_name(part: &mut Expr) {
    let Some(written) = part.as_literal().and_then(|part| part.try_as_str()?) else { return };
    let written = written.trim_matches('\'');
    let is_meant = |(_, others): &&(&str, &str)| {
        others.split(' ').any(|other| other.eq_ignore_ascii_case(written))
    };
    if let Some((name, _)) = PARTS.iter().find(is_meant) {
        *part = lit(*name);
    }
}

/// The number of the century or millennium of `year`. There is none numbered 0, and year 0 is 1 BC.
fn counted_from_one(year: Expr, length: i32) -> Option<Expr> {
    let after = (year.clone() + lit(length - 1)) / lit(length);
    when(year.clone().gt(lit(0i32)), after).otherwise((year - lit(length)) / lit(length)).ok()
}
