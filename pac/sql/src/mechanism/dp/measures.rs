//! Each SQL aggregate across units, in terms of counts, sums and quantiles.

use arrow::datatypes::DataType;
use datafusion::common::internal_datafusion_err;
use datafusion::logical_expr::{Cast, Expr, cast, lit, when};
use pac_common::{Code, is_lossless};
use pac_core::dp::{Estimate, Measure, Moment};

use crate::functions::Op;
use crate::functions::numbers::NumberStorage;
use crate::mechanism::calls::{
    Additive, Basis, Call, Extremum, Method, intern, is_never_null, is_zero_or_one,
};
use crate::rewrite::relation::{Col, LaneColumn, Rel, classes};
use crate::rewrite::{Result, Rewriter};
use crate::stage::NoisedColumn;

/// A measure's place travels in 16 bits, and so many would leave each no accuracy.
const MAX_MEASURES: usize = 1000;

/// What a measure takes from each unit.
#[derive(Clone, PartialEq)]
pub enum Source {
    /// The rows in which this is not NULL.
    Rows(Expr),
    /// 1, if it has such a row.
    Presence(Expr),
    /// The sum of integers or decimals.
    ExactSum(Expr),
    FloatSum(Expr),
    /// Each of its distinct values, which weighs 1 or, in a sum, itself.
    Distinct(Vec<Expr>),
    /// Each of its values, or only its extreme one.
    Ranks(Expr, Option<Extremum>),
}

/// What one release measures, and the noised columns that it makes of that.
#[derive(Default)]
pub struct Measures {
    /// Aggregates that need the same measure share it, and so its cost.
    pub all: Vec<(Measure, Source)>,
    pub cells: Vec<(Estimate, NoisedColumn)>,
}

/// Adds the aggregates of `rel` to `measures`.
pub struct Measurer<'a> {
    pub rewriter: &'a Rewriter,
    pub rel: &'a Rel,
    pub measures: Measures,
}

impl Measurer<'_> {
    /// Adds the cell of `call`. A moment's arguments must have been centred.
    pub fn add(&mut self, call: &Call) -> Result<()> {
        let value = &call.arguments[0];
        let mut column = NoisedColumn {
            data_type: call.data_type.clone(),
            range: LaneColumn::ANY_VALUE,
            becomes_bigint: call.becomes_bigint,
            has_error_bar: !self.rewriter.follows_noise,
        };
        if matches!(call.method, Method::Additive(_)) && self.is_zero_or_one(&value.expr) {
            column.range.0 = 0.0;
        }
        let estimate = match call.method {
            Method::Additive(Additive::Count) => {
                column.range.0 = 0.0;
                Estimate::Measured(self.count(&call.arguments)?)
            }
            Method::Additive(Additive::Sum) => Estimate::Measured(self.sum(&value.expr)?),
            Method::Additive(Additive::Mean) => self.mean(value)?,
            Method::Distinct(kind) => {
                column.range.0 = if kind == Additive::Count { 0.0 } else { column.range.0 };
                self.distinct(call, kind)?
            }
            Method::Extreme(end) => {
                let fraction = if end == Extremum::Largest { 1.0 } else { 0.0 };
                let source = Source::Ranks(value.expr.clone(), Some(end));
                Estimate::Measured(self.measure(Measure::Quantile(fraction), source)?)
            }
            Method::Quantile(fraction) => {
                let source = Source::Ranks(value.expr.clone(), None);
                Estimate::Measured(self.measure(Measure::Quantile(fraction), source)?)
            }
            Method::Logical(end) => {
                column.data_type = DataType::Int64;
                let hit =
                    if end == Extremum::Largest { value.expr.clone() } else { !value.expr.clone() };
                let hits =
                    self.measure(Measure::Count, Source::Presence(when(hit, lit(true)).end()?))?;
                let rows = self.measure(Measure::Count, Source::Presence(value.expr.clone()))?;
                Estimate::Any { hits, rows }
            }
            Method::Moment { kind, basis } => self.moment(&call.arguments, kind, basis)?,
            Method::ReleasedValues => {
                return Err(
                    internal_datafusion_err!("this aggregate has a release of its own").into()
                );
            }
        };
        self.measures.cells.push((estimate, column));
        Ok(())
    }

    /// Adds the cell of the mean of a float.
    pub fn add_centre(&mut self, value: &Col) -> Result<()> {
        let mean = self.mean(value)?;
        self.add_float(mean);
        Ok(())
    }

    /// Adds the cell of the sum of a float.
    pub fn add_remainder(&mut self, value: &Expr) -> Result<()> {
        let sum = self.sum(value)?;
        self.add_float(Estimate::Measured(sum));
        Ok(())
    }

    fn add_float(&mut self, estimate: Estimate) {
        let column = NoisedColumn {
            data_type: DataType::Float64,
            range: LaneColumn::ANY_VALUE,
            becomes_bigint: false,
            has_error_bar: !self.rewriter.follows_noise,
        };
        self.measures.cells.push((estimate, column));
    }

    fn measure(&mut self, measure: Measure, source: Source) -> Result<usize> {
        if self.measures.all.len() == MAX_MEASURES {
            let detail =
                format!("one GROUP BY has more than {MAX_MEASURES} counts, sums and quantiles");
            return Err(Code::TooComplex.refuse(detail, "select fewer aggregates").into());
        }
        Ok(intern(&mut self.measures.all, (measure, source)))
    }

    /// A value that is NULL just where one of `arguments` is.
    fn known(&self, arguments: &[Col]) -> Result<Expr> {
        let nullable = arguments.iter().filter(|col| !is_never_null(col, self.rel));
        Ok(match &nullable.map(|col| col.expr.clone()).collect::<Vec<_>>()[..] {
            [] => lit(1i64),
            [only] => only.clone(),
            several => {
                let all = several.iter().cloned().map(Expr::is_not_null).fold(lit(true), Expr::and);
                when(all, lit(true)).end()?
            }
        })
    }

    fn count(&mut self, arguments: &[Col]) -> Result<usize> {
        self.measure(Measure::Count, Source::Rows(self.known(arguments)?))
    }

    fn sum(&mut self, mut value: &Expr) -> Result<usize> {
        // So that `sum(x)` and `avg(x)` share a measure, whatever each has widened `x` to.
        while let Expr::Cast(Cast { expr, field }) = value
            && is_lossless(&self.rewriter.type_of(expr, self.rel)?, field.data_type())
        {
            value = expr;
        }
        // A count needs no bound to be found, so it has an answer also where few rows are ones.
        if self.is_zero_or_one(value) {
            let is_one = cast(value.clone(), DataType::Float64).eq(lit(1.0));
            return self.measure(Measure::Count, Source::Rows(when(is_one, lit(true)).end()?));
        }
        let wide = |value: Expr| Source::ExactSum(cast(value, DataType::Decimal128(20, 0)));
        let source = match self.rewriter.type_of(value, self.rel)? {
            // One unit's total of these could wrap in 64 bits.
            DataType::Int64 | DataType::UInt64 => wide(value.clone()),
            DataType::Duration(_) => wide(cast(value.clone(), DataType::Int64)),
            own if own.is_integer() => Source::ExactSum(cast(value.clone(), DataType::Int64)),
            DataType::Decimal128(..) => Source::ExactSum(value.clone()),
            DataType::Decimal32(digits, scale) | DataType::Decimal64(digits, scale) => {
                Source::ExactSum(cast(value.clone(), DataType::Decimal128(digits, scale)))
            }
            _ => Source::FloatSum(value.clone()),
        };
        self.measure(Measure::Sum, source)
    }

    pub fn is_zero_or_one(&self, value: &Expr) -> bool {
        is_zero_or_one(self.rewriter, value, self.rel)
    }

    /// The same with NULL for NaN and infinity, which no sum takes.
    fn finite(&self, value: &Col) -> Result<Col> {
        let data_type = self.rewriter.type_of(&value.expr, self.rel)?;
        Ok(match NumberStorage::of(&data_type) {
            Some(NumberStorage::Float) => {
                Col::new(Op::Finite.call(vec![value.expr.clone()]), data_type, 0)
            }
            _ => value.clone(),
        })
    }

    fn mean(&mut self, value: &Col) -> Result<Estimate> {
        Ok(Estimate::Mean {
            sum: self.sum(&value.expr)?,
            count: self.count(&[self.finite(value)?])?,
        })
    }

    fn distinct(&mut self, call: &Call, kind: Additive) -> Result<Estimate> {
        if call.arguments.iter().any(|value| value.data_type.is_nested()) {
            let detail = "DISTINCT compares lists, structs or maps of private rows";
            return Err(Code::Aggregate.refuse(detail, "write SELECT count(*) FROM (SELECT DISTINCT a, b FROM t), with the unit's key among them").into());
        }
        if kind == Additive::Count {
            let owner = self.rel.single_owner()?;
            let is_unit = |key: &[usize]| {
                let anchor = owner.implied_by(key).filter(|anchor| anchor.is_key);
                anchor.is_some_and(|anchor| key.iter().all(|class| anchor.classes.contains(class)))
            };
            let source = if is_unit(&classes(&call.arguments)) {
                Source::Presence(self.known(&call.arguments)?)
            } else {
                Source::Distinct(call.arguments.iter().map(|value| value.expr.clone()).collect())
            };
            return self.measure(Measure::Count, source).map(Estimate::Measured);
        }
        let values = Source::Distinct(vec![self.finite(&call.arguments[0])?.expr]);
        let sum = self.measure(Measure::Sum, values.clone())?;
        Ok(match kind {
            Additive::Mean => Estimate::Mean { sum, count: self.measure(Measure::Count, values)? },
            _ => Estimate::Measured(sum),
        })
    }

    fn moment(&mut self, arguments: &[Col], kind: Moment, basis: Basis) -> Result<Estimate> {
        let x = &arguments[0].expr;
        let y = &arguments[arguments.len() - 1].expr;
        let count = self.count(&arguments[..1])?;
        let xy = self.sum(&(x.clone() * y.clone()))?;
        let mut sums = [self.sum(x)?, self.sum(y)?, xy, xy, xy];
        if kind == Moment::Correlation {
            sums[3] = self.sum(&(x.clone() * x.clone()))?;
            sums[4] = self.sum(&(y.clone() * y.clone()))?;
        }
        Ok(Estimate::Moment { kind, is_sample: basis == Basis::Sample, count, sums })
    }
}
