//! A ratio of two sums, such as a margin, often varies far less among units than either sum does.
//!
//! Noised and clipped apart, the sums lose that. So a second release measures Σ(a − r·b), where r is
//! the ratio that the first has given, and corrects the dividend by it. Its error then follows the divisor's.

use arrow::datatypes::DataType;
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::functions::math::expr_fn::{abs, sqrt};
use datafusion::logical_expr::{Expr, cast, lit, try_cast, when};
use pac_common::plans::column;

use super::grouping::{Grouping, add_beside};
use crate::functions::Op;
use crate::mechanism::calls::{Additive, Call, Method};
use crate::rewrite::Result;
use crate::rewrite::lookahead::{Ratio, without_casts};
use crate::rewrite::relation::{Col, Rel};

/// A correction is dropped if its noise is more than so many times the dividend's own.
const MOST_ADDED_NOISE: f64 = 2.0;

impl Grouping<'_> {
    /// Corrects those of `results`, one for each call, that the query divides by another.
    pub fn refine_ratios(
        &mut self,
        calls: &[Call],
        released: &mut Rel,
        results: &mut [Col],
    ) -> Result<()> {
        let mut ratios = self.rewriter.lookahead.ratios.clone();
        let is_count = |call: usize| self.measurer().is_zero_or_one(&calls[call].arguments[0].expr);
        ratios.retain(|ratio| {
            gains(&calls[ratio.dividend], &calls[ratio.divisor])
                && !is_count(ratio.dividend)
                && !is_count(ratio.divisor)
        });
        ratios.sort_by_key(|ratio| ratio.dividend);
        ratios.dedup_by_key(|ratio| ratio.dividend);
        // A divisor must stay as the guess had it.
        let divisors: Vec<usize> = ratios.iter().map(|ratio| ratio.divisor).collect();
        ratios.retain(|ratio| !divisors.contains(&ratio.dividend));
        if ratios.is_empty() {
            return Ok(());
        }
        let mut guesses = Vec::new();
        for &Ratio { dividend, divisor } in &ratios {
            let divisor = float(&results[divisor]);
            let guess = when(divisor.clone().not_eq(lit(0.0)), float(&results[dividend]) / divisor)
                .end()?;
            guesses.push(column(self.rewriter.add_column(released, "guess", guess)?));
        }
        self.read_back(released)?;
        let mut measurer = self.measurer();
        let term = |call: usize| {
            coalesce(vec![Op::Finite.call(vec![float(&calls[call].arguments[0])]), lit(0.0)])
        };
        for (ratio, guess) in ratios.iter().zip(&guesses) {
            measurer
                .add_remainder(&(term(ratio.dividend) - guess.clone() * term(ratio.divisor)))?;
        }
        let mut second = self.release_measures(measurer.measures, false)?;
        let remainders = second.cols.split_off(self.keys.len());
        add_beside(released, second)?;

        for ((ratio, guess), remainder) in ratios.iter().zip(guesses).zip(remainders) {
            let bar = |col: &Col| col.stddev.as_ref().map_or(lit(0.0), column);
            let followed = guess.clone() * bar(&results[ratio.divisor]);
            let new_bar =
                sqrt(followed.clone() * followed.clone() + bar(&remainder) * bar(&remainder));
            let dividend = &mut results[ratio.dividend];
            let corrected = try_cast(float(dividend) + remainder.expr, dividend.data_type.clone());
            // The query may show the dividend too, which an unsure divisor would spoil.
            let is_sure = abs(followed).lt_eq(lit(MOST_ADDED_NOISE) * bar(dividend));
            let is_known = is_sure.and(corrected.clone().is_not_null());
            let new_bar = when(is_known.clone(), new_bar).otherwise(bar(dividend))?;
            dividend.stddev = Some(self.rewriter.add_column(released, "stddev", new_bar)?);
            dividend.expr = when(is_known, corrected).otherwise(dividend.expr.clone())?;
        }
        Ok(())
    }
}

/// A sum of some of the rows is a rate, whose remainder is no smaller than itself.
fn gains(dividend: &Call, divisor: &Call) -> bool {
    let is_sum =
        |call: &Call| call.method == Method::Additive(Additive::Sum) && call.data_type.is_numeric();
    let is_part = |call: &Call| matches!(without_casts(&call.arguments[0].expr), Expr::Case(_));
    [dividend, divisor].into_iter().all(|call| is_sum(call) && !is_part(call))
}

fn float(col: &Col) -> Expr {
    cast(col.expr.clone(), DataType::Float64)
}
