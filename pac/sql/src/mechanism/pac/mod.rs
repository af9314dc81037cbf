//! PAC privacy: each aggregate is computed in 64 worlds, each of which holds half of the units.
//! One secret world's answer is released, with noise that is calibrated to the spread of all.

mod families;
mod matching;
mod moments;
mod pooling;
pub mod release;
mod statistics;

use std::ops::{Deref, DerefMut};

use datafusion::common::{DFSchema, JoinType};
use datafusion::logical_expr::Expr;
use pac_core::{Calibration, Noiser, Secrets};

use super::calls::{Additive, Call, Method, is_zero_or_one};
use crate::rewrite::error_bars::BarKind;
use crate::rewrite::join::JoinTerms;
use crate::rewrite::relation::{Col, Origins, Rel, Worlds};
use crate::rewrite::{Pooler, Result, Rewriter};

/// What one of PAC's levels comes down to.
#[derive(Clone, Copy)]
pub struct Rules {
    /// Small groups are left out, extreme units are clipped, and no row can make a query fail.
    pub has_guards: bool,
    /// No two aggregates meet before their noise, where they could cancel but for one unit.
    pub releases_each_aggregate: bool,
    /// `k` of the guards.
    pub min_units: usize,
    /// Nats for each released cell.
    pub mi: f64,
}

impl Rules {
    /// The noise of one phase, which takes over its secret world.
    pub fn start_phase(&self, secrets: Secrets) -> Noiser {
        // The paper's noise fades as a query's cells narrow down the secret world.
        let calibration =
            if self.has_guards { Calibration::Uniform } else { Calibration::Posterior };
        Noiser::new(secrets, self.mi, calibration)
    }

    /// The same for every result, so that it tells nothing about one.
    pub fn notice(&self) -> Option<&'static str> {
        self.has_guards.then_some("Small groups are left out and extreme units are clipped.")
    }
}

impl Pooler for Rules {
    fn hides_failures(&self) -> bool {
        self.has_guards
    }

    fn releases_each_aggregate(&self) -> bool {
        self.releases_each_aggregate
    }

    fn isolates_units(&self) -> bool {
        false
    }

    fn takes_pooled_rows(&self, call: &Expr, schema: &DFSchema) -> bool {
        Method::of(call, schema).is_ok_and(|method| method != Method::ReleasedValues)
    }

    fn group(
        &self,
        rewriter: &mut Rewriter,
        rel: Rel,
        keys: &[Expr],
        calls: &[Expr],
        schema: &DFSchema,
    ) -> Result<Rel> {
        Worldwise { rewriter, rules: *self }.group(rel, keys, calls, schema)
    }

    fn join_across_units(
        &self,
        rewriter: &mut Rewriter,
        left: Rel,
        right: Rel,
        condition: JoinTerms,
        join_type: JoinType,
    ) -> Result<Rel> {
        Worldwise { rewriter, rules: *self }.join_by_worlds(left, right, condition, join_type)
    }

    fn unmatched(
        &self,
        rewriter: &mut Rewriter,
        left: Rel,
        right: Rel,
        condition: JoinTerms,
    ) -> Result<Rel> {
        Worldwise { rewriter, rules: *self }.unmatched(left, right, &condition)
    }
}

/// The rewriter, while it builds an aggregate across units by these rules.
struct Worldwise<'a> {
    rewriter: &'a mut Rewriter,
    rules: Rules,
}

impl Deref for Worldwise<'_> {
    type Target = Rewriter;

    fn deref(&self) -> &Rewriter {
        self.rewriter
    }
}

impl DerefMut for Worldwise<'_> {
    fn deref_mut(&mut self) -> &mut Rewriter {
        self.rewriter
    }
}

impl Worldwise<'_> {
    fn bar_kind_of(&self, call: &Call, rel: &Rel) -> BarKind {
        let is_rate = || is_zero_or_one(self, &call.arguments[0].expr, rel);
        match call.method {
            Method::Extreme(_) => BarKind::Misleading,
            // Only a unit's own totals are clipped.
            _ if !rel.is_owned() => BarKind::Telling,
            Method::Additive(Additive::Count) | Method::Distinct(Additive::Count) => {
                BarKind::Counts
            }
            Method::Additive(_) if is_rate() => BarKind::Counts,
            Method::Additive(Additive::Sum) => BarKind::Sum,
            _ => BarKind::Telling,
        }
    }

    /// The 64-world aggregate, of owned or of pooled rows.
    fn group(
        &mut self,
        mut rel: Rel,
        keys: &[Expr],
        calls: &[Expr],
        schema: &DFSchema,
    ) -> Result<Rel> {
        let methods = calls
            .iter()
            .map(|call| Method::of(call, schema))
            .collect::<std::result::Result<Vec<_>, _>>()?;
        // A pool takes one value a row, so a 64-valued argument needs a row for each world.
        if self.reads_lanes(calls, schema, &rel) {
            rel = self.explode(rel)?;
        }
        if rel.is_owned() {
            // The link join comes first, so that it carries no computed column.
            self.resolve_unit(&mut rel)?;
        }
        let mut keys = self.translate_all(keys, schema, &rel)?;
        self.compute(&mut rel, &mut keys)?;
        let names: Vec<String> = keys.iter().map(Col::name).collect();
        let calls = calls
            .iter()
            .zip(methods)
            .map(|(call, method)| Call::of(self, call, method, schema, &rel))
            .collect::<Result<Vec<Call>>>()?;
        let was_filtered = rel.odds().is_some();

        let are_bigints: Vec<bool> = calls.iter().map(|call| call.becomes_bigint).collect();
        let kinds: Vec<BarKind> = calls.iter().map(|call| self.bar_kind_of(call, &rel)).collect();
        let (mut pooled, mask, results) = self.pool_calls(rel, &names, calls)?;
        self.bar_kinds.extend(results.iter().map(|result| result.expr.clone()).zip(kinds));
        for (sum, _) in results.iter().zip(are_bigints).filter(|(_, is_bigint)| *is_bigint) {
            self.bigint_sums.insert(sum.expr.clone());
        }
        // Releasing this node gives one value for each of its columns.
        let own = Origins::from([self.node]);
        let keys =
            keys.into_iter().map(|key| self.new_col(key.expr, key.data_type)).collect::<Vec<_>>();
        pooled.cols = keys
            .into_iter()
            .chain(results.into_iter().map(|result| Col {
                origins: if self.is_lanes(&result.expr) { own.clone() } else { Origins::new() },
                ..result
            }))
            .collect();
        // A total's one row exists in every world, and a group only in those that hold it.
        if !names.is_empty() {
            pooled.worlds =
                Some(Worlds { odds: was_filtered.then(|| mask.clone()), mask, origins: own });
        }
        Ok(pooled)
    }
}
