//! GROUP BY: within one unit it is ordinary; across units it pools them.

use std::sync::Arc;

use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::utils::grouping_set_to_exprlist;
use datafusion::logical_expr::{Aggregate, Expr, GroupingSet, lit};
use pac_common::plans::column;
use pac_common::{Code, Refusal};

use super::owner::{Owner, UnitLookup};
use super::relation::{
    Col, Provenance, Rel, RelKind, aggregate, classes, protected_key, totals_by_unit,
};
use super::{NodePlace, Result, Rewriter, Stop, allowed, order};

/// Each grouping set reads the input again.
const MAX_GROUPING_SETS: usize = 64;

impl Rewriter {
    pub(super) fn aggregate(
        &mut self,
        input: Rel,
        node: &Aggregate,
        place: NodePlace,
    ) -> Result<Rel> {
        let calls: Vec<Expr> =
            node.aggr_expr.iter().map(|call| call.clone().unalias_nested().data).collect();
        match node.group_expr.as_slice() {
            [Expr::GroupingSet(sets)] => self.grouping_sets(input, sets, &calls, node, place),
            keys => self.group(input, keys, &calls, node.input.schema()),
        }
    }

    /// One grouping: ordinary if its keys imply the unit or its rows are public, else pooled.
    pub(super) fn group(
        &mut self,
        input: Rel,
        keys: &[Expr],
        calls: &[Expr],
        schema: &DFSchema,
    ) -> Result<Rel> {
        if input.is_public() {
            return self.ordinary_group(input, keys, calls, schema);
        }
        let key_cols = self.translate_all(keys, schema, &input)?;
        let per_world_key = key_cols.iter().find(|key| !key.origins.is_empty());
        let Some(owner) = input.owner()? else {
            // A group needs one key in all worlds, and some calls have no 64-world form.
            if per_world_key.is_some()
                || !calls.iter().all(|call| self.pooler.takes_pooled_rows(call, schema))
            {
                let released = self.release(input)?;
                return self.ordinary_group(released, keys, calls, schema);
            }
            return self.across_units(input, keys, calls, schema);
        };
        // Each group is one unit's, so its result is an owned row again.
        if owner.implied_by(&classes(&key_cols)).is_some() {
            if self.pooler.hides_failures() {
                calls.iter().try_for_each(|call| allowed::check_infallible(call, schema))?;
            }
            // An ordinary aggregate knows no worlds, so each gets rows of its own.
            let per_world =
                input.worlds.is_some() || self.reads_lanes(&[keys, calls].concat(), schema, &input);
            let input = if per_world { self.explode(input)? } else { input };
            return self.ordinary_group(input, keys, calls, schema);
        }
        // No release makes a protected key fit to show, so that one goes on to be refused.
        match per_world_key {
            Some(key) if key.protected.is_none() => Err(Stop::ReleaseAt(key.origins.clone())),
            _ => self.across_units(input, keys, calls, schema),
        }
    }

    /// DataFusion's own aggregate: on public rows, or on one unit's rows in one world.
    fn ordinary_group(
        &mut self,
        mut rel: Rel,
        keys: &[Expr],
        calls: &[Expr],
        schema: &DFSchema,
    ) -> Result<Rel> {
        let mut cols = self.translate_all(keys, schema, &rel)?;
        let mut results = self.translate_all(calls, schema, &rel)?;
        self.compute(&mut rel, &mut cols)?;
        let is_isolated = self.pooler.isolates_units() && rel.is_owned();
        let finishes =
            if is_isolated { self.fix_order(&mut rel, &mut results)? } else { Vec::new() };
        let key_count = cols.len();
        cols.iter_mut().for_each(|key| key.stddev = None);
        let mut names: Vec<String> = cols.iter().map(Col::name).collect();
        let mut digest = None;
        if let Some(owner) = rel.owner()? {
            if let UnitLookup::Digest(name) = &owner.unit {
                digest = Some(name.clone());
            }
            // The unit stays its stored key, though the query's keys imply it: a cast or an
            // equal column of another type might hash differently.
            names.extend(owner.columns().into_iter().chain(rel.mask()));
            rel.kind = RelKind::Owned(vec![Owner { partial: false, ..owner.clone() }]);
        }
        let mut exprs = Vec::new();
        for mut result in results {
            let name = self.fresh("total");
            exprs.push(std::mem::replace(&mut result.expr, column(&name)).alias(&name));
            result.origins.extend(rel.mask_origins());
            result.source = if rel.is_owned() { Provenance::Unit } else { Provenance::Other };
            cols.push(result);
        }
        let plan = match names.split_last() {
            Some((last, keys)) if Some(last) == digest.as_ref() => {
                totals_by_unit(rel.plan, keys, last, exprs)?
            }
            _ => aggregate(rel.plan, &names, exprs)?,
        };
        rel.plan = plan;
        if is_isolated {
            let (keys, results) = cols.split_at_mut(key_count);
            order::finish(keys, results, finishes);
            self.compute(&mut rel, &mut cols)?;
        }
        Ok(Rel { cols, ..rel })
    }

    /// The mechanism's aggregate, of owned or of pooled rows. Its keys will be shown as they are.
    fn across_units(
        &mut self,
        rel: Rel,
        keys: &[Expr],
        calls: &[Expr],
        schema: &DFSchema,
    ) -> Result<Rel> {
        let mut shown = self.translate_all(keys, schema, &rel)?.into_iter();
        if let Some(source) = shown.find_map(|key| key.protected) {
            return Err(protected_key("a group key", &source).into());
        }
        Arc::clone(&self.pooler).group(self, rel, keys, calls, schema)
    }

    /// A union of one aggregate for each set, so that each has its own thresholds and guards.
    fn grouping_sets(
        &mut self,
        input: Rel,
        sets: &GroupingSet,
        calls: &[Expr],
        node: &Aggregate,
        place: NodePlace,
    ) -> Result<Rel> {
        let keys: Vec<Expr> =
            grouping_set_to_exprlist(&node.group_expr)?.into_iter().cloned().collect();
        let id_type = node.schema.field(keys.len()).data_type();
        let mut branches = Vec::new();
        let sets = expand(sets)?;
        let levels = self.nested_levels(&input, &keys, &sets, node, place);
        for set in sets {
            let used: Vec<Expr> = keys.iter().filter(|key| set.contains(key)).cloned().collect();
            let mut branch = self.group(input.clone(), &used, calls, node.input.schema())?;
            // Or the aggregates of two sets could meet before their noise.
            if (self.releases_each_aggregate() || levels.is_some()) && !branch.is_owned() {
                branch = self.release(branch)?;
            }
            let mut id = 0u64;
            for (position, key) in keys.iter().enumerate() {
                id = id << 1 | u64::from(!set.contains(key));
                if !set.contains(key) {
                    branch
                        .cols
                        .insert(position, self.padding(node.schema.field(position).data_type())?);
                }
            }
            branch.cols.insert(
                keys.len(),
                self.new_col(lit(ScalarValue::from(id).cast_to(id_type)?), id_type.clone()),
            );
            branches.push(branch);
        }
        if let [_] = branches[..] {
            let mut only = branches.remove(0);
            let mut cols = std::mem::take(&mut only.cols);
            let one_valued: Vec<&mut Col> =
                cols.iter_mut().filter(|col| col.origins.is_empty()).collect();
            self.compute(&mut only, one_valued)?;
            return Ok(Rel { cols, ..only });
        }
        let rel = self.union_all(branches)?;
        match levels.filter(|_| rel.is_public()) {
            Some(levels) => self.reconcile(rel, levels, keys.len(), calls),
            None => Ok(rel),
        }
    }
}

/// The sets that a ROLLUP or a CUBE stands for.
fn expand(sets: &GroupingSet) -> std::result::Result<Vec<Vec<Expr>>, Refusal> {
    let count = match sets {
        GroupingSet::Rollup(keys) => keys.len() + 1,
        GroupingSet::Cube(keys) => 1 << keys.len().min(30),
        GroupingSet::GroupingSets(sets) => sets.len(),
    };
    if count > MAX_GROUPING_SETS {
        return Err(Code::TooComplex.refuse(
            format!("GROUP BY has more than {MAX_GROUPING_SETS} grouping sets"),
            "use fewer columns in CUBE",
        ));
    }
    let subset = |keys: &[Expr], bits: usize| {
        keys.iter()
            .enumerate()
            .filter(|(index, _)| bits >> index & 1 == 1)
            .map(|(_, key)| key.clone())
            .collect()
    };
    Ok(match sets {
        GroupingSet::Rollup(keys) => (0..count).map(|length| keys[..length].to_vec()).collect(),
        GroupingSet::Cube(keys) => (0..count).map(|bits| subset(keys, bits)).collect(),
        GroupingSet::GroupingSets(sets) => sets.clone(),
    })
}
