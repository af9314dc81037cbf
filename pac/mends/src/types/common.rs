//! The type in which values of several types meet.
//!
//! DataFusion turns a float beside a decimal into a decimal (apache/datafusion#14272), and a date
//! or text beside a timestamp into nanoseconds. It compares intervals field by field
//! (apache/arrow-rs#1066), so to it 216 hours are less than 2 days.

use arrow::datatypes::{DataType, IntervalUnit, TimeUnit};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, cast, lit};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;

use super::Typer;
use crate::functions::{interval_span, to_interval};
use crate::rebuild::replace;

pub const INTERVAL: DataType = DataType::Interval(IntervalUnit::MonthDayNano);
pub const TIMESTAMP: DataType = DataType::Timestamp(TimeUnit::Microsecond, None);

pub fn is_date(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Date32 | DataType::Date64)
}

pub fn is_interval(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Interval(_))
}

/// The difference of two timestamps.
pub fn is_duration(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Duration(_))
}

pub fn is_timestamp(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Timestamp(..))
}

/// `None` where DataFusion's own choice is right.
pub fn common_type(types: &[DataType]) -> Option<DataType> {
    let has = |test: fn(&DataType) -> bool| types.iter().any(test);
    let only = |tests: &[fn(&DataType) -> bool]| {
        types
            .iter()
            .all(|own| own.is_null() || own.is_string() || tests.iter().any(|test| test(own)))
    };
    if has(DataType::is_floating) && has(DataType::is_decimal) && only(&[DataType::is_numeric]) {
        return Some(DataType::Float64);
    }
    if has(is_duration)
        && (has(is_interval) || has(DataType::is_string))
        && only(&[is_duration, is_interval])
    {
        return Some(INTERVAL);
    }
    let first = types.iter().find(|own| is_timestamp(own))?;
    let zone = types.iter().find_map(|own| match own {
        DataType::Timestamp(_, zone) => zone.clone(),
        _ => None,
    });
    let differ = types.iter().any(|own| own != first && !own.is_null());
    (differ && only(&[is_timestamp, is_date]))
        .then_some(DataType::Timestamp(TimeUnit::Microsecond, zone))
}

/// Arrow reads no time of day without seconds, so a constant that becomes a timestamp gets them.
pub fn add_seconds(value: &mut Expr, to: &DataType) {
    let Some(text) = value.as_literal().and_then(|own| own.try_as_str()?) else { return };
    let lacks_seconds =
        chrono::NaiveDateTime::parse_from_str(&text.replace('T', " "), "%Y-%m-%d %H:%M");
    if let Some(time) = lacks_seconds.ok().filter(|_| is_timestamp(to)) {
        *value = lit(time.to_string());
    }
}

impl Typer<'_> {
    /// Gives `value` the type `to`, unless it has it.
    pub fn convert(&self, value: &mut Expr, to: &DataType) {
        let from = self.type_of(value);
        add_seconds(value, to);
        if is_duration(&from) && *to == INTERVAL {
            replace(value, |value| to_interval().call(vec![value]));
        } else if from != *to {
            replace(value, |value| cast(value, to.clone()));
        }
    }

    /// The session's time zone, unless that is UTC.
    pub fn own_zone(&self) -> Option<&str> {
        let zone = self.context.config_options().execution.time_zone.as_deref();
        zone.filter(|zone| *zone != crate::DEFAULT_TIME_ZONE)
    }

    /// Has an instant read as a clock shows it in the session's zone, if one is set.
    pub fn move_to_own_zone(&self, value: &mut Expr) {
        if let (DataType::Timestamp(unit, Some(_)), Some(zone)) =
            (self.type_of(value), self.own_zone())
        {
            self.convert(value, &DataType::Timestamp(unit, Some(zone.into())));
        }
    }

    fn common_type(&self, values: &[&mut Expr]) -> Option<DataType> {
        common_type(&values.iter().map(|value| self.type_of(value)).collect::<Vec<_>>())
    }

    /// Gives `values` one type, as the results of a `CASE` must have.
    pub fn unify(&self, mut values: Vec<&mut Expr>) {
        let Some(common) = self.common_type(&values) else { return };
        let is_finer = |own: &DataType| matches!(own, DataType::Timestamp(TimeUnit::Nanosecond, _));
        if !self.fit_constants(&mut values, &common, is_finer) {
            values.into_iter().for_each(|value| self.convert(value, &common));
        }
    }

    /// Makes DataFusion's comparison of `values` right.
    pub fn make_comparable(&self, mut values: Vec<&mut Expr>) {
        let types: Vec<DataType> = values.iter().map(|value| self.type_of(value)).collect();
        let common = common_type(&types);
        common
            .iter()
            .for_each(|common| values.iter_mut().for_each(|value| add_seconds(value, common)));
        let is_span = |own: &DataType| {
            is_interval(own) || is_duration(own) || own.is_string() || own.is_null()
        };
        if common == Some(INTERVAL) || (types.iter().any(is_interval) && types.iter().all(is_span))
        {
            values.into_iter().for_each(|value| self.to_span(value));
        } else if let Some(common) = common
            && !self.fit_constants(&mut values, &common, DataType::is_temporal)
        {
            values.into_iter().for_each(|value| self.convert(value, &common));
        }
    }

    /// `IN`, `nullif`, sorts, windows and `DISTINCT` in aggregates compare floats by their bits.
    pub fn drop_sign_of_zero(&self, value: &mut Expr) {
        let own = self.type_of(value);
        if let Some(zero) = ScalarValue::new_zero(&own).ok().filter(|_| own.is_floating()) {
            replace(value, |value| value + lit(zero));
        }
    }

    /// Makes an interval sort by its length.
    pub fn make_sortable(&self, key: &mut Expr) {
        if is_interval(&self.type_of(key)) {
            self.to_span(key);
        }
        self.drop_sign_of_zero(key);
    }

    /// Replaces an interval with its length.
    pub fn to_span(&self, value: &mut Expr) {
        self.convert(value, &INTERVAL);
        replace(value, |value| interval_span().call(vec![value]));
    }

    /// Gives the constants the type of the other values, if that `suits` and loses nothing. So a
    /// date column is not cast for `day < DATE '2024-01-01' + INTERVAL '1 month'`, and can skip
    /// files.
    fn fit_constants(
        &self,
        values: &mut [&mut Expr],
        common: &DataType,
        suits: fn(&DataType) -> bool,
    ) -> bool {
        let mut varying =
            values.iter().filter(|value| value.any_column_refs()).map(|value| self.type_of(value));
        let Some(own) =
            varying.next().filter(|own| suits(own) && varying.all(|other| other == *own))
        else {
            return false;
        };
        let simplifier = ExprSimplifier::new(self.context.clone());
        let fit = |value: &Expr| -> Option<ScalarValue> {
            let constant = simplifier.simplify(value.clone()).ok()?.as_literal()?.clone();
            let fitted = constant.cast_to(&own).ok()?;
            (fitted.cast_to(common).ok()? == constant.cast_to(common).ok()?).then_some(fitted)
        };
        let constants: Vec<&mut &mut Expr> =
            values.iter_mut().filter(|value| !value.any_column_refs()).collect();
        let Some(fitted) = constants.iter().map(|value| fit(value)).collect::<Option<Vec<_>>>()
        else {
            return false;
        };
        constants.into_iter().zip(fitted).for_each(|(value, fitted)| **value = lit(fitted));
        true
    }
}
