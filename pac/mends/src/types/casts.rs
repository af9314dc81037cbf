//! A cast to an integer rounds (apache/datafusion#11886), and text is written as SQL writes it.

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType};
use datafusion::logical_expr::{Cast, Expr, TryCast, cast, lit};

use super::Typer;
use super::common::{INTERVAL, add_seconds, is_duration, is_interval, is_timestamp};
use crate::functions::times::timezone;
use crate::functions::{round_half_even, to_text};
use crate::rebuild::{replace, to_double};

impl Typer<'_> {
    pub fn cast(&self, mut expr: Expr) -> Expr {
        let (Expr::Cast(Cast { expr: value, field })
        | Expr::TryCast(TryCast { expr: value, field })) = &mut expr
        else {
            return expr;
        };
        let from = self.type_of(value);
        add_seconds(value, field.data_type());
        if field.data_type().is_temporal() {
            self.move_to_own_zone(value);
        }
        match field.data_type() {
            // Arrow would give the time in UTC.
            DataType::Timestamp(_, None) => {
                if let DataType::Timestamp(_, Some(zone)) = self.type_of(value)
                    && *zone != *crate::DEFAULT_TIME_ZONE
                {
                    replace(value, |value| timezone().call(vec![lit(zone.as_ref()), value]));
                }
            }
            to if to.is_integer() && from.is_floating() => {
                replace(value, |value| round_half_even().call(vec![to_double(value)]));
            }
            // Arrow rounds a decimal when it drops digits.
            to if to.is_integer()
                && from.is_decimal()
                && !matches!(from, DataType::Decimal128(_, 0)) =>
            {
                replace(value, |value| {
                    cast(value, DataType::Decimal128(DECIMAL128_MAX_PRECISION, 0))
                });
            }
            to if to.is_string() => self.write_as_text(value),
            to if *to == INTERVAL && is_duration(&from) => self.convert(value, to),
            _ => {}
        }
        expr
    }

    /// Turns `value` into text if Arrow would write its type in another way than SQL does.
    pub fn write_as_text(&self, value: &mut Expr) {
        self.move_to_own_zone(value);
        let from = self.type_of(value);
        if is_interval(&from) || is_duration(&from) {
            self.convert(value, &INTERVAL);
        } else if !is_timestamp(&from) && from != DataType::Float64 {
            return;
        }
        replace(value, |value| to_text().call(vec![value]));
    }
}
