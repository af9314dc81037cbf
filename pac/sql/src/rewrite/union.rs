//! UNION ALL: every branch is brought to one set of columns, hidden ones included.

use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, lit};
use pac_common::Code;
use pac_common::plans::{self, column};
use pac_core::mask::ALL;

use super::error_bars::BarKind;
use super::owner::{Anchor, Owner, UnitLookup};
use super::relation::{Col, LaneColumn, Provenance, Rel, RelKind, Worlds};
use super::{Result, Rewriter, Stop};
use crate::functions::Op;
use crate::functions::numbers::NumberStorage;
use crate::settings::Output;

/// The branches, and what each puts out so far.
struct Branches {
    rels: Vec<Rel>,
    outputs: Vec<Vec<Expr>>,
}

impl Branches {
    /// Gives every branch the output column `name`.
    fn add(
        &mut self,
        name: &str,
        mut of_branch: impl FnMut(usize, &mut Rel) -> Result<Expr>,
    ) -> Result<()> {
        for (index, (rel, output)) in self.rels.iter_mut().zip(&mut self.outputs).enumerate() {
            output.push(of_branch(index, rel)?.alias(name));
        }
        Ok(())
    }
}

impl Rewriter {
    /// A union that the query has written. Its rows are all owned or none is, since counts and sums
    /// are doubled only for rows that have a unit.
    pub(super) fn union_all(&mut self, rels: Vec<Rel>) -> Result<Rel> {
        if let Some(owned) = rels.iter().find(|rel| rel.is_owned())
            && !rels.iter().all(Rel::is_owned)
        {
            let table = &owned.single_owner()?.table;
            return Err(Code::MixedUnion
                .refuse(
                    format!("a union or grouping set mixes rows of {table} that each belong to one unit with rows that do not"),
                    "aggregate every branch across units, by columns that do not identify one",
                )
                .into());
        }
        self.union(rels)
    }

    /// A NULL in place of a column that a branch lacks.
    pub fn padding(&mut self, data_type: &DataType) -> Result<Col> {
        Ok(Col {
            source: Provenance::Padding,
            ..self.new_col(lit(ScalarValue::try_from(data_type)?), data_type.clone())
        })
    }

    /// Any union, also a full outer join's, in which only some rows may have a unit.
    pub fn union(&mut self, rels: Vec<Rel>) -> Result<Rel> {
        let mut rels = rels
            .into_iter()
            .map(|rel| self.without_hidden_cells(rel))
            .collect::<Result<Vec<_>>>()?;
        let is_public = rels.iter().all(Rel::is_public);
        // Private rows can decide whether a public branch runs, so its failure would tell.
        if !is_public {
            rels = rels.into_iter().map(|rel| self.settle(rel)).collect::<Result<_>>()?;
        }
        let width = rels[0].cols.len();
        let mut branches = Branches { outputs: vec![Vec::new(); rels.len()], rels };
        let cols = (0..width)
            .map(|position| self.union_column(&mut branches, position))
            .collect::<Result<Vec<_>>>()?;

        let mut kind = if is_public { RelKind::Public } else { RelKind::Pooled };
        if let Some(first) = branches.rels.iter().find_map(|rel| rel.owners().first()).cloned() {
            // Each branch finds its units its own way, and only digests are alike in all.
            let digest = self.fresh("unit");
            branches.add(&digest, |_, rel| {
                Ok(if rel.is_owned() {
                    column(self.resolve_unit(rel)?)
                } else {
                    lit(ScalarValue::try_from(first.naming.data_type())?)
                })
            })?;
            let partial = branches
                .rels
                .iter()
                .any(|rel| rel.owners().first().is_none_or(|owner| owner.partial));
            let anchors = common_anchors(&branches.rels, &cols);
            kind = RelKind::Owned(vec![Owner {
                table: first.table,
                unit: UnitLookup::Digest(digest),
                naming: first.naming,
                anchors,
                partial,
            }]);
        }

        let mut worlds = None;
        let is_partial = matches!(&kind, RelKind::Owned(owners) if owners[0].partial);
        let has_worlds = !self.pooler.isolates_units();
        if (is_partial && has_worlds) || branches.rels.iter().any(|rel| rel.worlds.is_some()) {
            let mask = self.fresh("worlds");
            branches.add(&mask, |_, rel| Ok(rel.mask().map_or(lit(ALL), column)))?;
            let odds = (matches!(kind, RelKind::Pooled)
                && branches.rels.iter().any(|rel| rel.odds().is_some()))
            .then(|| self.fresh("odds"));
            if let Some(odds) = &odds {
                branches.add(odds, |_, rel| Ok(rel.odds().map_or(lit(ALL), column)))?;
            }
            worlds = Some(Worlds {
                mask,
                odds,
                origins: branches.rels.iter().flat_map(Rel::mask_origins).collect(),
            });
        }
        let phase = branches.rels.iter().map(|rel| rel.phase).max().unwrap_or(0);
        let inputs = branches
            .rels
            .into_iter()
            .zip(branches.outputs)
            .map(|(rel, output)| plans::project(rel.plan, output));
        Ok(Rel {
            plan: plans::union(inputs.collect::<datafusion::common::Result<_>>()?)?,
            cols,
            kind,
            worlds,
            phase,
        })
    }

    /// Text and shaped numbers are computed from released cells, which a union would hide.
    fn without_hidden_cells(&mut self, rel: Rel) -> Result<Rel> {
        let keeps_shapes = !rel.is_owned() && self.output != Output::Worlds;
        let needs_cells = |col: &&Col| {
            self.is_lanes(&col.expr)
                && (NumberStorage::of(&col.data_type).is_none()
                    || (keeps_shapes && self.is_shaped(&col.expr)))
        };
        match rel.cols.iter().find(needs_cells) {
            Some(col) if rel.is_owned() => Err(Stop::ReleaseAt(col.origins.clone())),
            Some(_) => self.release(rel),
            None => Ok(rel),
        }
    }

    /// The union's column at `position`. It is protected, or 64-valued, if any branch's is.
    fn union_column(&mut self, branches: &mut Branches, position: usize) -> Result<Col> {
        let parts: Vec<Col> = branches.rels.iter().map(|rel| rel.cols[position].clone()).collect();
        let name = self.fresh(&parts[0].name());
        let mut col = self.new_col(column(&name), parts[0].data_type.clone());
        col.protected = parts.iter().find_map(|part| part.protected.clone());
        col.is_noisy = parts.iter().any(|part| part.is_noisy);
        col.origins = parts.iter().flat_map(|part| part.origins.clone()).collect();
        if parts.iter().all(|part| part.is_owned() || part.source == Provenance::Padding) {
            col.source = Provenance::Unit;
        }
        if parts.iter().any(|part| part.stddev.is_some()) {
            let stddev = self.fresh("stddev");
            branches.add(&stddev, |index, _| {
                Ok(parts[index].stddev.clone().map_or(lit(ScalarValue::Float64(None)), column))
            })?;
            col.stddev = Some(stddev);
        }
        if !parts.iter().any(|part| self.is_lanes(&part.expr)) {
            branches.add(&name, |index, _| Ok(parts[index].expr.clone()))?;
            return Ok(col);
        }

        let mut described = Vec::new();
        let mut ranges = Vec::new();
        branches.add(&name, |index, rel| {
            let mut own = self.compute_expr(rel, parts[index].expr.clone())?;
            if let Some(lanes) = self.lanes.get(&own) {
                ranges.push(lanes.range);
            } else {
                // One value gets no noise, so it needs no range, and must not widen the others'.
                let everywhere = self.fresh("value");
                let lifted = self.lift(&column(own), &everywhere, rel)?;
                rel.extend(vec![lifted.alias(&everywhere)])?;
                own = everywhere;
            }
            described.push(self.lanes[&own].clone());
            Ok(column(own))
        })?;
        // With the branch's number, cells of two branches never share their noise.
        let identity = self.fresh("cell");
        branches.add(&identity, |index, _| {
            Ok(Op::Digest(None).call(
                [lit(index as u64)]
                    .into_iter()
                    .chain(described[index].identity.iter().map(column))
                    .collect(),
            ))
        })?;
        let range = ranges
            .into_iter()
            .reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))
            .unwrap_or(LaneColumn::ANY_VALUE);
        let kinds = parts.iter().map(|part| self.bar_kind(&part.expr));
        self.bar_kinds.insert(column(&name), kinds.max().unwrap_or(BarKind::Telling));
        self.lanes.insert(
            name,
            LaneColumn { element: col.data_type.clone(), identity: vec![identity], range },
        );
        Ok(col)
    }
}

/// How one branch weakens an anchor. The least is the best.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct AnchorFlaws {
    weak: bool,
    /// It may be NULL for another reason than an outer join.
    optional: bool,
}

/// The anchors that every branch either has in the same columns, or pads with NULLs.
fn common_anchors(rels: &[Rel], cols: &[Col]) -> Vec<Anchor> {
    let mut common = Vec::new();
    for (rel, anchor) in rels.iter().flat_map(|rel| {
        rel.owners().iter().flat_map(|owner| &owner.anchors).map(move |anchor| (rel, anchor))
    }) {
        let holders = |class: usize| {
            (0..cols.len()).filter(move |&position| rel.cols[position].class == class)
        };
        // A lone column may stand in several places; of a composite key, try the first of each.
        let placements: Vec<Vec<usize>> = match anchor.classes[..] {
            [class] => holders(class).map(|position| vec![position]).collect(),
            _ => anchor
                .classes
                .iter()
                .map(|&class| holders(class).next())
                .collect::<Option<_>>()
                .into_iter()
                .collect(),
        };
        for positions in placements {
            let flaws_in = |other: &Rel| {
                if positions
                    .iter()
                    .all(|&position| other.cols[position].source == Provenance::Padding)
                {
                    return Some(AnchorFlaws { weak: true, optional: true });
                }
                let classes: Vec<usize> =
                    positions.iter().map(|&position| other.cols[position].class).collect();
                let same =
                    other.owners().first()?.anchors.iter().filter(|theirs| {
                        theirs.domain == anchor.domain && theirs.classes == classes
                    });
                same.map(|theirs| AnchorFlaws { weak: theirs.weak, optional: !theirs.is_required })
                    .min()
            };
            if let Some(flaws) = rels.iter().map(flaws_in).collect::<Option<Vec<_>>>() {
                let classes = positions.iter().map(|&position| cols[position].class).collect();
                let found = Anchor {
                    classes,
                    is_required: flaws.iter().all(|flaw| !flaw.optional),
                    weak: flaws.iter().any(|flaw| flaw.weak),
                    ..anchor.clone()
                };
                if !common.contains(&found) {
                    common.push(found);
                }
            }
        }
    }
    common
}
