//! `FLOAT` has 64 bits, and a `TIMESTAMP` counts microseconds, so that it reaches the year 9999.
//!
//! DataFusion's nanoseconds end in 2262 (apache/datafusion#18761).

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, TimeUnit};
use datafusion::catalog::{TableFunction, TableFunctionArgs, TableFunctionImpl, TableProvider};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::planner::TypePlanner;
use datafusion::logical_expr::{Expr, lit};
use datafusion::sql::sqlparser::ast::{self, ExactNumberInfo, TimezoneInfo};
use parking_lot::Mutex;

use crate::types::common::INTERVAL;

/// The most binary digits that a `FLOAT(n)` can ask for and still be a `REAL`.
const REAL_DIGITS: u64 = 24;

/// Reads the names of types.
#[derive(Debug)]
pub struct TypeNames {
    /// That of a `TIMESTAMPTZ`.
    pub time_zone: Arc<str>,
}

impl TypePlanner for TypeNames {
    fn plan_type_field(&self, name: &ast::DataType) -> Result<Option<FieldRef>> {
        let data_type = match name {
            ast::DataType::Float(ExactNumberInfo::Precision(..=REAL_DIGITS)) => DataType::Float32,
            ast::DataType::JSON | ast::DataType::JSONB => DataType::Utf8,
            ast::DataType::Float(_) => DataType::Float64,
            ast::DataType::Timestamp(None, zone) => {
                let has_zone = matches!(zone, TimezoneInfo::Tz | TimezoneInfo::WithTimeZone);
                let zone = has_zone.then(|| Arc::clone(&self.time_zone));
                DataType::Timestamp(TimeUnit::Microsecond, zone)
            }
            _ => return Ok(None),
        };
        Ok(Some(Arc::new(Field::new("", data_type, true))))
    }
}

/// `range` or `generate_series` in `FROM`, whose timestamps must count nanoseconds.
#[derive(Debug)]
pub struct Series(pub Arc<TableFunction>);

/// An extension of a session's settings, which collects the arguments of each series in `FROM`.
/// No plan shows them, though they may be the value of `now()`.
#[derive(Default)]
pub struct SeriesArguments(pub Mutex<Vec<ScalarValue>>);

impl TableFunctionImpl for Series {
    fn call_with_args(&self, call: TableFunctionArgs) -> Result<Arc<dyn TableProvider>> {
        let in_nanoseconds = |argument: &Expr| {
            let Some(value) = argument.as_literal() else { return Ok(argument.clone()) };
            let DataType::Timestamp(_, zone) = value.data_type() else {
                return Ok(argument.clone());
            };
            value.cast_to(&DataType::Timestamp(TimeUnit::Nanosecond, zone)).map(lit)
        };
        let mut arguments = call.exprs().iter().map(in_nanoseconds).collect::<Result<Vec<_>>>()?;
        if let [_, _, Expr::Literal(step, _)] = &mut arguments[..]
            && step.data_type().is_string()
        {
            *step = step.cast_to(&INTERVAL)?;
        }
        if let Some(seen) = call.session().config().get_extension::<SeriesArguments>() {
            seen.0.lock().extend(arguments.iter().filter_map(Expr::as_literal).cloned());
        }
        self.0.create_table_provider_with_args(TableFunctionArgs::new(&arguments, call.session()))
    }
}
