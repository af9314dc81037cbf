//! Differential privacy: each unit's totals over all groups are clipped together, to a bound that is
//! itself found privately, and released at once. `pac_core::dp` has the arithmetic and the argument.

mod domain;
mod grouping;
mod job;
mod matching;
mod measures;
mod notice;
mod ratios;
mod release;

use datafusion::common::{DFSchema, JoinType};
use datafusion::logical_expr::Expr;

use crate::rewrite::join::JoinTerms;
use crate::rewrite::relation::Rel;
use crate::rewrite::{Pooler, Result, Rewriter};

pub use notice::notices;
pub use release::release;

/// What the level `dp` goes by.
#[derive(Clone, Copy)]
pub struct Rules {
    /// Of the whole query.
    pub epsilon: f64,
    /// No list of public keys need be longer than this.
    pub max_cells: u64,
}

impl Pooler for Rules {
    fn hides_failures(&self) -> bool {
        true
    }

    fn releases_each_aggregate(&self) -> bool {
        true
    }

    fn isolates_units(&self) -> bool {
        true
    }

    /// There are no pooled rows.
    fn takes_pooled_rows(&self, _: &Expr, _: &DFSchema) -> bool {
        false
    }

    fn group(
        &self,
        rewriter: &mut Rewriter,
        rel: Rel,
        keys: &[Expr],
        calls: &[Expr],
        schema: &DFSchema,
    ) -> Result<Rel> {
        grouping::group(rewriter, self.max_cells, rel, keys, calls, schema)
    }

    fn join_across_units(
        &self,
        rewriter: &mut Rewriter,
        left: Rel,
        right: Rel,
        condition: JoinTerms,
        join_type: JoinType,
    ) -> Result<Rel> {
        matching::join(rewriter, left, right, condition, join_type)
    }

    fn unmatched(
        &self,
        rewriter: &mut Rewriter,
        left: Rel,
        right: Rel,
        condition: JoinTerms,
    ) -> Result<Rel> {
        matching::join(rewriter, left, right, condition, JoinType::LeftAnti)
    }
}
