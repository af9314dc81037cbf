//! Arithmetic that fails rather than wraps, and rounding for casts.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Float64Array};
use arrow::compute::kernels::numeric;
use arrow::compute::try_binary;
use arrow::datatypes::{DataType, Decimal128Type, Float64Type, Int64Type};
use arrow::error::ArrowError;
use datafusion::common::exec_datafusion_err;
use datafusion::logical_expr::{ColumnarValue, Operator, ScalarUDF};
use datafusion::physical_expr_common::datum::apply;
use siphasher::sip::SipHasher13;

use super::{function, is_text, texts};

/// `+`, `-` or `*` of two `BIGINT`s, or `/` of two doubles that stand for exact numbers.
pub fn checked(operator: Operator) -> Arc<ScalarUDF> {
    let integers = |types: &[DataType]| {
        (types == [DataType::Int64, DataType::Int64]).then_some(DataType::Int64)
    };
    let doubles = |types: &[DataType]| {
        (types == [DataType::Float64, DataType::Float64]).then_some(DataType::Float64)
    };
    match operator {
        Operator::Plus => function("checked_add", integers, |call| {
            apply(&call.args[0], &call.args[1], numeric::add)
        }),
        Operator::Minus => function("checked_subtract", integers, |call| {
            apply(&call.args[0], &call.args[1], numeric::sub)
        }),
        Operator::Multiply => function("checked_multiply", integers, |call| {
            apply(&call.args[0], &call.args[1], numeric::mul)
        }),
        _ => function("checked_divide", doubles, |call| {
            let arrays = ColumnarValue::values_to_arrays(&call.args)?;
            let [dividends, divisors] =
                [&arrays[0], &arrays[1]].map(AsArray::as_primitive::<Float64Type>);
            let divide = |dividend: f64, divisor: f64| {
                if divisor == 0.0 { Err(ArrowError::DivideByZero) } else { Ok(dividend / divisor) }
            };
            let quotients: Float64Array = try_binary(dividends, divisors, divide)?;
            Ok(ColumnarValue::Array(Arc::new(quotients)))
        }),
    }
}

/// A sum of integers, which was added up in 128 bits.
pub fn as_bigint() -> Arc<ScalarUDF> {
    let result = |types: &[DataType]| {
        matches!(types, [DataType::Decimal128(_, 0)]).then_some(DataType::Int64)
    };
    function("as_bigint", result, |call| {
        let sums = call.args[0].to_array(call.number_rows)?;
        let narrow = |sum: i128| {
            i64::try_from(sum).map_err(|_| {
                exec_datafusion_err!(
                    "a sum overflows BIGINT; cast its argument to DECIMAL(38, 0) or DOUBLE"
                )
            })
        };
        let sums: ArrayRef =
            Arc::new(sums.as_primitive::<Decimal128Type>().try_unary::<_, Int64Type, _>(narrow)?);
        Ok(sums.into())
    })
}

/// Rounds a double to a whole number as PostgreSQL does in a cast: 2.5 becomes 2.
pub fn round_half_even() -> Arc<ScalarUDF> {
    let result = |types: &[DataType]| (types == [DataType::Float64]).then_some(DataType::Float64);
    function("round_half_even", result, |call| {
        let values = call.args[0].to_array(call.number_rows)?;
        let rounded =
            values.as_primitive::<Float64Type>().unary::<_, Float64Type>(f64::round_ties_even);
        Ok(ColumnarValue::Array(Arc::new(rounded)))
    })
}

/// A text's place from 0 to below 1, in an order that says nothing of it. It takes no secret.
pub fn tie_breaker() -> Arc<ScalarUDF> {
    let result =
        |types: &[DataType]| matches!(types, [own] if is_text(own)).then_some(DataType::Float64);
    function("tie_breaker", result, |call| {
        let place = |text: &str| {
            let hash = SipHasher13::new().hash(text.as_bytes());
            (hash >> 11) as f64 / (1u64 << 53) as f64
        };
        let places: Float64Array = texts(&call, 0)?.iter().map(|text| text.map(place)).collect();
        Ok(ColumnarValue::Array(Arc::new(places)))
    })
}
