//! The functions that rewritten plans call.
//!
//! None is registered by name, so no SQL text reaches them. Each carries its own
//! parameters, which [`codec`] sends to executors inside the plan.

pub(crate) mod bounded;
pub mod by_hand;
mod closure;
pub mod codec;
mod decimal;
mod digest;
pub(crate) mod lanes;
pub(crate) mod numbers;
mod pool;
mod quantile;
mod read;
mod scalar;
mod total;
mod wire;

use std::sync::Arc;

use datafusion::logical_expr::{Expr, ScalarUDF, Volatility};

pub(crate) use closure::Closure;
pub use digest::bucket_hashes;
pub(crate) use pool::{Input, Mode, Pool, payload_error};
pub(crate) use quantile::Quantile;
pub(crate) use read::{DiversityCheck, Factor, Reading};
pub use scalar::narrow_decimal_arithmetic;
pub(crate) use scalar::{Comparison, Op, PacFunction};
pub(crate) use total::{make_plan_total, make_total, never_fails};

/// Whether one node of an expression may give other values when it runs again.
/// A job's own functions are called volatile only to keep the optimiser off them.
pub fn varies_between_runs(node: &Expr) -> bool {
    match node {
        Expr::AggregateFunction(call) => call.func.signature().volatility == Volatility::Volatile,
        other => other.is_volatile_node() && Op::of(other).is_none(),
    }
}

/// The function that marks a grouping's last key as units' digests. It travels with the plan, so
/// whichever process runs the grouping can use an operator that is made for those.
pub fn by_unit() -> Arc<ScalarUDF> {
    Op::ByUnit.into_udf()
}

/// If `expr` makes a unit's digest of its key: the function's name, and its arguments.
pub fn as_unit_digest(expr: &Expr) -> Option<(&'static str, &[Expr])> {
    let name = match Op::of(expr)? {
        Op::Unit(_) => "hashed",
        Op::Step(bounded::Step::NarrowUnit, _) => "narrow",
        Op::Step(bounded::Step::WideUnit, _) => "wide",
        _ => return None,
    };
    let Expr::ScalarFunction(call) = expr else { return None };
    Some((name, &call.args))
}
