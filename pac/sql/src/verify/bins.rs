//! Bins of a protected column: a whole number of widths, each of which holds several whole numbers.

use arrow::datatypes::DataType;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Operator};

use super::facts::{Facts, Role};
use crate::functions::Op;

fn constant(expr: &Expr) -> Option<f64> {
    match expr.as_literal()?.cast_to(&DataType::Float64) {
        Ok(ScalarValue::Float64(value)) => value,
        _ => None,
    }
}

/// `facts`, of `expr` over these `operands`, with what it hides by binning.
pub fn after_binning(expr: &Expr, schema: &DFSchema, operands: &[Facts], facts: Facts) -> Facts {
    let node = if let Some(Op::Attempt(closure)) = Op::of(expr) { &closure.body } else { expr };
    let is_wide = |width: &Expr| constant(width).is_some_and(|width| width >= 2.0);
    let is_quotient = match node {
        Expr::BinaryExpr(BinaryExpr { op: Operator::Divide, right, .. }) => is_wide(right),
        Expr::ScalarFunction(call) => call.name() == "checked_divide" && is_wide(&call.args[1]),
        _ => false,
    };
    let is_bin = match node {
        _ if is_quotient => expr.get_type(schema).is_ok_and(|own| own.is_integer()),
        Expr::ScalarFunction(call) => match (call.name(), &call.args[..], operands) {
            ("floor" | "ceil" | "trunc" | "round" | "round_half_even", [_], [quotient]) => {
                quotient.role == Role::Quotient
            }
            ("round" | "trunc", [_, digits], _) => constant(digits).is_some_and(|own| own <= -1.0),
            _ => false,
        },
        _ => false,
    };
    if is_bin {
        Facts { protected: false, ..facts }
    } else if is_quotient {
        Facts { role: Role::Quotient, ..facts }
    } else {
        facts
    }
}
