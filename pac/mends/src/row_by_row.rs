//! Functions whose result for a row depends on the rest of its batch. The worst get one row at a
//! time.
//!
//! Some take an option from the first row, as `array_sort` does its direction
//! (apache/datafusion#24132). Others read what lies under a NULL list, or treat NULL differently in
//! a batch of one. On private rows any of that would hand one unit's value to another. The tests in
//! `pac_sql::allowed` find them.

use arrow::array::{ArrayData, ArrayRef, new_empty_array};
use arrow::compute::concat;
use datafusion::common::Result;
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDF};
use pac_common::fresh::copy_of_values;

/// Computes a call, given the original function.
pub type FunctionBody = fn(&ScalarUDF, ScalarFunctionArgs) -> Result<ColumnarValue>;

/// The body that makes the function `name` treat each row by itself, if it needs one.
pub fn body_of(name: &str) -> Option<FunctionBody> {
    match name {
        "array_append" | "array_concat" | "array_has_all" | "array_has_any" | "array_position"
        | "array_prepend" | "array_replace" | "array_replace_all" | "array_replace_n"
        | "array_sort" | "map" => {
            Some(|function, call| row_by_row(call, |row| function.invoke_with_args(row)))
        }
        "cardinality" | "cosine_distance" | "empty" | "flatten" | "get_field" | "inner_product" => {
            Some(without_hidden_values)
        }
        _ if name.starts_with("array") || name.starts_with("map_") => Some(without_hidden_values),
        _ => None,
    }
}

fn is_scalar(value: &ColumnarValue) -> bool {
    matches!(value, ColumnarValue::Scalar(_))
}

/// A NULL list, map or struct may still span values, which many functions read.
fn without_hidden_values(
    function: &ScalarUDF,
    mut call: ScalarFunctionArgs,
) -> Result<ColumnarValue> {
    fn hides_values(data: &ArrayData) -> bool {
        !data.child_data().is_empty()
            && (data.null_count() > 0 || data.child_data().iter().any(hides_values))
    }
    for argument in &mut call.args {
        if let ColumnarValue::Array(values) = argument
            && hides_values(&values.to_data())
        {
            *values = copy_of_values(values)?;
        }
    }
    function.invoke_with_args(call)
}

/// Calls `invoke` for each row, on copies that hold nothing of the other rows.
pub fn row_by_row(
    call: ScalarFunctionArgs,
    invoke: impl Fn(ScalarFunctionArgs) -> Result<ColumnarValue>,
) -> Result<ColumnarValue> {
    if call.args.iter().all(is_scalar) {
        return invoke(call);
    }
    let of_row = |row: usize| {
        let argument = |value: &ColumnarValue| match value {
            ColumnarValue::Array(values) => {
                copy_of_values(&values.slice(row, 1)).map(ColumnarValue::Array)
            }
            constant => Ok(constant.clone()),
        };
        let args = call.args.iter().map(argument).collect::<Result<_>>()?;
        invoke(ScalarFunctionArgs { args, number_rows: 1, ..call.clone() })?.into_array(1)
    };
    let rows: Vec<ArrayRef> = (0..call.number_rows).map(of_row).collect::<Result<_>>()?;
    if rows.is_empty() {
        return Ok(ColumnarValue::Array(new_empty_array(call.return_type())));
    }
    Ok(ColumnarValue::Array(concat(&rows.iter().map(AsRef::as_ref).collect::<Vec<_>>())?))
}
