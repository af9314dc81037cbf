//! The aggregates that may cross units, as every mechanism tells them apart.

use arrow::datatypes::DataType;
use datafusion::common::{DFSchema, ScalarValue, internal_datafusion_err};
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{Cast, Expr, ExprSchemable, when};
use pac_common::{Code, Refusal};
use pac_core::dp::Moment;

use crate::functions::numbers::NumberStorage;
use crate::rewrite::bands::results_of;
use crate::rewrite::relation::{Col, Provenance, Rel};
use crate::rewrite::{Result, Rewriter};

/// What kind of aggregate a call is.
#[derive(Clone, Copy, PartialEq)]
pub enum Method {
    Additive(Additive),
    Extreme(Extremum),
    /// `bool_or` if largest, else `bool_and`.
    Logical(Extremum),
    Moment {
        kind: Moment,
        basis: Basis,
    },
    Distinct(Additive),
    /// The percentile at this fraction.
    Quantile(f64),
    /// The ordinary aggregate, over the values that are released as group keys.
    ReleasedValues,
}

/// Which end of the values is wanted.
#[derive(Clone, Copy, PartialEq)]
pub enum Extremum {
    Smallest,
    Largest,
}

/// What a variance or a covariance divides by.
#[derive(Clone, Copy, PartialEq)]
pub enum Basis {
    /// The number of rows, less one.
    Sample,
    Population,
}

/// The aggregates that are made of totals.
#[derive(Clone, Copy, PartialEq)]
pub enum Additive {
    Count,
    Sum,
    Mean,
}

/// One aggregate across units.
pub struct Call {
    pub method: Method,
    pub original: AggregateFunction,
    /// Uncomputed, and NULL in the rows that FILTER leaves out.
    pub arguments: Vec<Col>,
    pub data_type: DataType,
    /// A sum of integers, which noise alone must not push beyond `BIGINT`.
    pub becomes_bigint: bool,
}

impl Method {
    /// The method for `call`. Any other aggregate is refused, since it could pass one unit's value
    /// on without noise.
    pub fn of(call: &Expr, schema: &DFSchema) -> std::result::Result<Self, Refusal> {
        let unknown = |name: &str| {
            Code::Aggregate.refuse(
                format!("{name}() across units has no private form"),
                "use count, sum, avg, min, max, median, percentile_cont, stddev, var, covar, corr, bool_and, bool_or or string_agg(DISTINCT ...)",
            )
        };
        let Expr::AggregateFunction(AggregateFunction { func, params }) = call else {
            return Err(unknown("this aggregate"));
        };
        let argument = params
            .args
            .first()
            .and_then(|argument| argument.get_type(schema).ok())
            .unwrap_or(DataType::Null);
        let is_number = NumberStorage::of(&argument).is_some();
        let additive =
            |kind| if params.distinct { Self::Distinct(kind) } else { Self::Additive(kind) };
        let is_largest = matches!(func.name(), "max" | "bool_or");
        let end = if is_largest { Extremum::Largest } else { Extremum::Smallest };
        let is_sample = matches!(func.name(), "var" | "stddev" | "covar_samp");
        let basis = if is_sample { Basis::Sample } else { Basis::Population };
        let moment = |kind| Self::Moment { kind, basis };
        Ok(match func.name() {
            "count" => additive(Additive::Count),
            "approx_distinct" => Self::Distinct(Additive::Count),
            "sum" if is_number => additive(Additive::Sum),
            "avg" if is_number => additive(Additive::Mean),
            "min" | "max" | "any_value" if is_number => Self::Extreme(end),
            "min" | "max" | "any_value" if argument == DataType::Boolean => Self::Logical(end),
            "min" | "max" | "any_value" if !argument.is_nested() => Self::ReleasedValues,
            "bool_and" | "bool_or" => Self::Logical(end),
            "string_agg" | "array_agg" if params.distinct => Self::ReleasedValues,
            name if params.distinct => return Err(unknown(&format!("DISTINCT in {name}"))),
            "var" | "var_pop" => moment(Moment::Variance),
            "stddev" | "stddev_pop" => moment(Moment::Deviation),
            "covar_samp" | "covar_pop" => moment(Moment::Covariance),
            "corr" => moment(Moment::Correlation),
            "median" | "approx_median" if argument.is_numeric() => Self::Quantile(0.5),
            name @ ("percentile_cont" | "approx_percentile_cont") if argument.is_numeric() => {
                let fraction = params
                    .args
                    .get(1)
                    .and_then(Expr::as_literal)
                    .and_then(|value| value.cast_to(&DataType::Float64).ok());
                let Some(ScalarValue::Float64(Some(fraction @ 0.0..=1.0))) = fraction else {
                    return Err(Code::Aggregate.refuse(
                        format!("the fraction in {name}() is not a constant from 0 to 1"),
                        "write it as a number, such as 0.9",
                    ));
                };
                Self::Quantile(if params.order_by.first().is_some_and(|order| !order.asc) {
                    1.0 - fraction
                } else {
                    fraction
                })
            }
            "first_value" | "last_value" | "nth_value" => {
                return Err(Code::Aggregate.refuse(
                    "first_value(), arg_min(), DISTINCT ON and their kin pick one unit's row from those of many",
                    "group by the unit's key first, or aggregate across units and pick among those rows",
                ));
            }
            // What a scalar subquery becomes. It picks a row instead of pooling them.
            "single_value" | "some_value" => {
                return Err(Code::Subquery.refuse(
                    "a scalar subquery returns a row of one unit",
                    "aggregate in the subquery, or correlate it to the outer row by the unit's key",
                ));
            }
            name => return Err(unknown(name)),
        })
    }
}

impl Call {
    /// `call` with its arguments translated to the columns of `rel`.
    pub fn of(
        rewriter: &mut Rewriter,
        call: &Expr,
        method: Method,
        schema: &DFSchema,
        rel: &Rel,
    ) -> Result<Self> {
        let Expr::AggregateFunction(original) = call else {
            return Err(internal_datafusion_err!("{call} is no aggregate").into());
        };
        let used = match method {
            Method::Quantile(_) | Method::ReleasedValues => &original.params.args[..1],
            _ => &original.params.args[..],
        };
        let mut arguments = Vec::new();
        for mut argument in used {
            // An average of integers or decimals stays exact, and so the same for any partitioning.
            if let (
                Method::Additive(Additive::Mean) | Method::Distinct(Additive::Mean),
                Expr::Cast(Cast { expr, field }),
            ) = (method, argument)
                && field.data_type() == &DataType::Float64
                && let own = expr.get_type(schema)?
                && (own.is_integer() || matches!(own, DataType::Decimal128(..)))
            {
                argument = expr;
            }
            let filtered = match &original.params.filter {
                Some(filter) => when(filter.as_ref().clone(), argument.clone()).end()?,
                None => argument.clone(),
            };
            arguments.push(rewriter.translate(&filtered, schema, rel)?);
        }
        Ok(Self {
            method,
            original: original.clone(),
            arguments,
            data_type: call.get_type(schema)?,
            becomes_bigint: rewriter.lookahead.bigint_sums.contains(call),
        })
    }

    /// For [`Method::ReleasedValues`]: its argument, whose values become group keys and are shown exactly.
    pub fn shown_value(&self) -> std::result::Result<Col, Refusal> {
        let Some(source) = &self.arguments[0].protected else {
            return Ok(self.arguments[0].clone());
        };
        let name = self.original.func.name();
        Err(Code::Aggregate.refuse(
            format!("{name}() would show a value of the protected column {source}"),
            "count that column's values instead",
        ))
    }

    /// For the same: the ordinary aggregate, of the `released` values.
    pub fn over(&self, released: Expr) -> Expr {
        let mut function = self.original.clone();
        let order = function.params.order_by.first();
        let order = order
            .map_or(released.clone().sort(true, false), |order| order.with_expr(released.clone()));
        if function.func.name() == "any_value" {
            function.func = datafusion::functions_aggregate::min_max::min_udaf();
        }
        let is_list = function.params.distinct && !matches!(function.func.name(), "min" | "max");
        function.params.order_by = if is_list { vec![order] } else { Vec::new() };
        function.params.args[0] = released;
        function.params.filter = None;
        Expr::AggregateFunction(function)
    }
}

/// Whether no row of `rel` has NULL in `col`. A computed one may, where computing it fails.
pub fn is_never_null(col: &Col, rel: &Rel) -> bool {
    (col.source == Provenance::Stored || col.expr.as_literal().is_some())
        && col.expr.nullable(rel.plan.schema()).is_ok_and(|nullable| !nullable)
}

/// Whether `value`, over the plan of `rel`, is 0, 1 or NULL whatever a row holds.
pub fn is_zero_or_one(rewriter: &Rewriter, value: &Expr, rel: &Rel) -> bool {
    match value {
        Expr::Literal(own, _) => {
            matches!(
                own.cast_to(&DataType::Float64),
                Ok(ScalarValue::Float64(None | Some(0.0 | 1.0)))
            )
        }
        Expr::Case(case) => results_of(case).all(|result| is_zero_or_one(rewriter, result, rel)),
        Expr::Cast(Cast { expr, field }) if field.data_type().is_numeric() => {
            matches!(rewriter.type_of(expr, rel), Ok(DataType::Boolean))
                || is_zero_or_one(rewriter, expr, rel)
        }
        _ => false,
    }
}

/// The position of `item`, which is added if it is new.
pub fn intern<T: PartialEq>(items: &mut Vec<T>, item: T) -> usize {
    items.iter().position(|known| *known == item).unwrap_or_else(|| {
        items.push(item);
        items.len() - 1
    })
}
