//! The functions that the mends put into plans. Every process knows them by name.

mod intervals;
mod json;
mod numbers;
mod patterns;
mod single_value;
pub mod templates;
mod text;
pub mod times;

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::array::{AsArray, StringViewArray};
use arrow::compute::is_null;
use arrow::compute::kernels::zip::zip;
use arrow::datatypes::{DataType, Int64Type};
use arrow::datatypes::{Field, FieldRef};
use datafusion::common::{Result, exec_err, plan_err};
use datafusion::logical_expr::ReturnFieldArgs;
use datafusion::logical_expr::{
    ColumnarValue, Operator, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use pac_common::{Code, Error};

use crate::growth;

pub use intervals::{interval_span, scale_interval, to_interval};
pub use numbers::{as_bigint, checked, round_half_even, tie_breaker};
pub use single_value::{AtMostOne, single_value};
pub use text::to_text;

/// Stands for `t.*` in `count(t.*)`, until [`super::row_counts`] replaces it.
pub const ROW_OF: &str = "row_of";

/// The limit of [`copyable`].
pub const MAX_COPIED_BYTES: usize = 256 << 10;

/// The scalar functions, for a session to register.
pub fn all() -> Vec<Arc<ScalarUDF>> {
    let operators = [Operator::Plus, Operator::Minus, Operator::Multiply, Operator::Divide];
    let others = [
        as_bigint,
        round_half_even,
        interval_span,
        to_interval,
        to_text,
        times::timezone,
        only_row,
        row_of,
        first_known,
        copyable,
        len,
        scale_interval,
        tie_breaker,
        times::age_between,
        patterns::regexp_group,
        json::json_at,
        json::json_unquote,
        json::json_length,
        json::json_valid,
    ];
    operators.into_iter().map(checked).chain(others.map(|function| function())).collect()
}

/// A function that takes its arguments as they come.
#[derive(Debug)]
struct Function {
    name: &'static str,
    /// `None` for arguments that it does not take.
    result: fn(&[DataType]) -> Option<DataType>,
    body: fn(ScalarFunctionArgs) -> Result<ColumnarValue>,
    signature: Signature,
    /// It is NULL if any argument is.
    is_strict: bool,
    /// It gives its first argument, and so is NULL only where that is.
    is_identity: bool,
}

impl Function {
    fn new(
        name: &'static str,
        result: fn(&[DataType]) -> Option<DataType>,
        body: fn(ScalarFunctionArgs) -> Result<ColumnarValue>,
    ) -> Self {
        Self {
            name,
            result,
            body,
            signature: Signature::variadic_any(Volatility::Immutable),
            is_strict: true,
            is_identity: false,
        }
    }
}

fn function(
    name: &'static str,
    result: fn(&[DataType]) -> Option<DataType>,
    body: fn(ScalarFunctionArgs) -> Result<ColumnarValue>,
) -> Arc<ScalarUDF> {
    Arc::new(ScalarUDF::from(Function::new(name, result, body)))
}

impl PartialEq for Function {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for Function {}

impl Hash for Function {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl ScalarUDFImpl for Function {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        let names = || types.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ");
        (self.result)(types)
            .map_or_else(|| plan_err!("{}() does not take ({})", self.name, names()), Ok)
    }

    fn return_field_from_args(&self, arguments: ReturnFieldArgs) -> Result<FieldRef> {
        let fields = arguments.arg_fields;
        let types: Vec<DataType> = fields.iter().map(|field| field.data_type().clone()).collect();
        let is_nullable = !self.is_identity || fields.iter().any(|field| field.is_nullable());
        Ok(Arc::new(Field::new(self.name, self.return_type(&types)?, is_nullable)))
    }

    fn is_strict(&self) -> bool {
        self.is_strict
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        (self.body)(call)
    }
}

/// (a subquery's value, its number of rows) → that value.
pub fn only_row() -> Arc<ScalarUDF> {
    let result =
        |types: &[DataType]| matches!(types, [_, DataType::Int64]).then(|| types[0].clone());
    function("only_row", result, |mut call| {
        let counts = call.args[1].to_array(call.number_rows)?;
        if counts.as_primitive::<Int64Type>().iter().flatten().any(|rows| rows > 1) {
            return exec_err!("a scalar subquery returned more than one row");
        }
        Ok(call.args.swap_remove(0))
    })
}

/// `coalesce` of values that are all computed. DataFusion's own holds each argument twice.
pub fn first_known() -> Arc<ScalarUDF> {
    let body = |call: ScalarFunctionArgs| {
        let mut all = ColumnarValue::values_to_arrays(&call.args)?;
        let mut known = all.remove(0);
        for other in all {
            known = zip(&is_null(&known)?, &other, &known)?;
        }
        Ok(ColumnarValue::Array(known))
    };
    Arc::new(ScalarUDF::from(Function {
        is_strict: false,
        ..Function::new("first_known", |types| types.first().cloned(), body)
    }))
}

/// Its argument, unless that is too large for an operator to copy for each row of a batch.
pub fn copyable() -> Arc<ScalarUDF> {
    let function = Function::new(
        "copyable",
        |types| types.first().cloned(),
        |mut call| {
            let values = call.args.swap_remove(0);
            let rows = if let ColumnarValue::Array(rows) = &values { rows.len() } else { 1 };
            if growth::bytes_of(&values.to_array(rows)?)?
                .iter()
                .any(|&bytes| bytes > MAX_COPIED_BYTES as f64)
            {
                let detail = format!(
                    "a computed value of more than {} KiB goes into a join, an UNNEST or a recursion",
                    MAX_COPIED_BYTES >> 10
                );
                return Err(
                    Error::from(Code::TooComplex.refuse(detail, "compute it afterwards")).into()
                );
            }
            Ok(values)
        },
    );
    Arc::new(ScalarUDF::from(Function { is_identity: true, ..function }))
}

/// It has no body: a call that is left in a plan stands where `t.*` may not.
fn row_of() -> Arc<ScalarUDF> {
    function(
        ROW_OF,
        |_| Some(DataType::Boolean),
        |_| exec_err!("t.* may stand only in a select list, or in count()"),
    )
}

/// It has no body either: [`super::types`] picks the function for texts or the one for lists.
fn len() -> Arc<ScalarUDF> {
    let result = |types: &[DataType]| (types.len() == 1).then_some(DataType::Int64);
    function("len", result, |_| exec_err!("len() takes a text or a list"))
}

/// An argument as texts, one for each row.
fn texts(call: &ScalarFunctionArgs, position: usize) -> Result<StringViewArray> {
    let values = call.args[position].to_array(call.number_rows)?;
    Ok(arrow::compute::cast(&values, &DataType::Utf8View)?.as_string_view().clone())
}

fn is_text(data_type: &DataType) -> bool {
    data_type.is_string() || data_type.is_null()
}
