//! Queries that read the data of several PU tables. A mask and a bound each belong to one kind of
//! unit, so no job reads two: they meet only once all but one are released.

use std::collections::BTreeSet;

use datafusion::logical_expr::LogicalPlan;
use pac_common::Code;

use super::relation::Rel;
use super::{Result, Rewriter};
use crate::governed::unit_tables;

impl Rewriter {
    /// The `inputs` of `node`, with the pooled ones released if they are of several kinds.
    pub(super) fn with_one_kind_of_unit(
        &mut self,
        inputs: Vec<Rel>,
        node: &LogicalPlan,
    ) -> Result<Vec<Rel>> {
        let kinds = |rels: &[Rel]| -> BTreeSet<String> {
            rels.iter().flat_map(|rel| unit_tables(&rel.plan)).collect()
        };
        if inputs.len() < 2 || kinds(&inputs).len() < 2 {
            return Ok(inputs);
        }
        let mut released = Vec::new();
        for (rel, plan) in inputs.into_iter().zip(node.inputs()) {
            let stays = rel.is_owned() || rel.is_public();
            released.push(if stays { rel } else { self.release_once(rel, plan)? });
        }
        let left = Vec::from_iter(kinds(&released));
        if left.len() > 1 {
            return Err(Code::MixedUnits
                .refuse(
                    format!(
                        "the query combines rows of several privacy units: {}",
                        left.join(" and ")
                    ),
                    "aggregate each unit's tables in a subquery of its own, and combine those",
                )
                .into());
        }
        Ok(released)
    }
}
