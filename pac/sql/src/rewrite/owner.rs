//! Whose rows these are, and which columns tell.

use datafusion::logical_expr::Expr;

use super::Result;
use super::relation::{Col, Kind, Rel};
use crate::functions::Op;
use crate::governed::Parent;
use crate::plans::column;

#[derive(Clone)]
pub struct Owner {
    /// For messages.
    pub table: String,
    pub unit: Unit,
    pub anchors: Vec<Anchor>,
    /// Some rows have no unit: an outer join has mixed in pooled ones.
    pub partial: bool,
    /// No unit has two rows.
    pub whole: bool,
    /// The unit comes from a cached table, whose links are known to be unambiguous.
    pub cached: bool,
}

/// How to find a row's unit.
#[derive(Clone)]
pub enum Unit {
    /// These columns hold its key.
    Key(Vec<String>),
    /// These columns link to a parent. That join waits until the unit is
    /// needed, as the query may do it itself, or filter most rows out.
    Via(Vec<String>, Parent),
    /// This column holds its digest.
    Digest(String),
}

/// Columns that imply the unit, because they hold its key or one end of a link.
#[derive(Clone, PartialEq)]
pub struct Anchor {
    /// The table and columns whose values they hold. Two anchors of one domain
    /// imply the same unit where they are equal.
    pub domain: (String, Vec<String>),
    pub classes: Vec<usize>,
    /// The domain is the unit's key itself.
    pub is_key: bool,
    /// An outer join has put NULLs here, so they can join but cannot group.
    pub weak: bool,
}

impl Owner {
    pub fn columns(&self) -> &[String] {
        match &self.unit {
            Unit::Key(columns) | Unit::Via(columns, _) => columns,
            Unit::Digest(column) => std::slice::from_ref(column),
        }
    }

    /// `None` while the link join is still to come.
    pub fn digest(&self) -> Option<Expr> {
        match &self.unit {
            Unit::Key(columns) => Some(Op::Unit(None).call(columns.iter().map(column).collect())),
            Unit::Digest(name) => Some(column(name)),
            Unit::Via(..) => None,
        }
    }

    fn links_to_follow(&self) -> usize {
        let Unit::Via(_, parent) = &self.unit else { return 0 };
        std::iter::successors(Some(parent), |parent| parent.table.parent.as_ref()).count()
    }

    /// An anchor that `keys` hold, if they imply the unit. The key's is preferred.
    pub fn implied_by(&self, keys: &[Col]) -> Option<&Anchor> {
        let is_held = |anchor: &&Anchor| {
            !anchor.weak
                && anchor.classes.iter().all(|class| keys.iter().any(|key| key.class == *class))
        };
        self.anchors.iter().filter(is_held).max_by_key(|anchor| anchor.is_key)
    }

    /// Whether the equalities, given as a test on classes, imply that both rows
    /// have one unit. If so, the conditions that must hold too: a parent's key
    /// may be duplicated across units, and then each copy keeps to its own.
    pub fn same_unit(
        &self,
        other: &Self,
        equal: impl Fn(usize, usize) -> bool,
    ) -> Option<Vec<Expr>> {
        let matches = |own: &&Anchor| {
            let all_equal = |theirs: &Anchor| {
                own.classes.iter().zip(&theirs.classes).all(|(&a, &b)| equal(a, b))
            };
            other.anchors.iter().any(|theirs| own.domain == theirs.domain && all_equal(theirs))
        };
        let anchor = self.anchors.iter().filter(matches).max_by_key(|anchor| anchor.is_key)?;
        Some(match (&self.unit, &other.unit) {
            _ if anchor.is_key || self.cached || other.cached => Vec::new(),
            (Unit::Key(own), Unit::Key(theirs)) => {
                own.iter().zip(theirs).map(|(a, b)| column(a).eq(column(b))).collect()
            }
            _ => self.digest().zip(other.digest()).map(|(a, b)| a.eq(b)).into_iter().collect(),
        })
    }

    /// The owner of an inner join of two rows that have one unit.
    fn merge(self, other: Self) -> Self {
        // A cached child carries its parent's unit too; dropping that column saves the most.
        let cost = |owner: &Self| (owner.links_to_follow(), owner.cached);
        let (mut kept, dropped) =
            if cost(&other) < cost(&self) { (other, self) } else { (self, other) };
        kept.anchors.extend(dropped.anchors);
        Self { partial: false, whole: false, ..kept }
    }

    pub fn weak_anchors(&self) -> impl Iterator<Item = Anchor> {
        self.anchors.iter().map(|anchor| Anchor { weak: true, ..anchor.clone() })
    }

    /// Whether a column of this class is part of an anchor that is never NULL.
    pub fn is_firmly_anchored(&self, class: usize) -> bool {
        self.anchors.iter().any(|anchor| !anchor.weak && anchor.classes.contains(&class))
    }
}

impl Rel {
    /// Notes that two classes are equal in every row.
    pub fn equate(&mut self, kept: usize, dropped: usize) {
        self.cols.iter_mut().filter(|col| col.class == dropped).for_each(|col| col.class = kept);
        let classes = self
            .owners_mut()
            .iter_mut()
            .flat_map(|owner| &mut owner.anchors)
            .flat_map(|anchor| &mut anchor.classes);
        classes.filter(|class| **class == dropped).for_each(|class| *class = kept);
        if let Some(source) =
            self.cols.iter().filter(|col| col.class == kept).find_map(|col| col.protected.clone())
        {
            self.protect(kept, &source);
        }
    }

    pub fn protect(&mut self, class: usize, source: &str) {
        for col in self.cols.iter_mut().filter(|col| col.class == class && col.protected.is_none())
        {
            col.protected = Some(source.to_owned());
        }
    }

    /// Merges the owners that the equalities so far show to be one.
    pub fn merge_owners(&mut self) -> Result<()> {
        let Kind::Owned(owners) = &mut self.kind else { return Ok(()) };
        let (mut merged, mut conditions): (Vec<Owner>, _) = (Vec::new(), Vec::new());
        for mut owner in std::mem::take(owners) {
            while let Some((index, more)) =
                merged.iter().enumerate().find_map(|(index, earlier)| {
                    Some((index, earlier.same_unit(&owner, |a, b| a == b)?))
                })
            {
                conditions.extend(more);
                owner = merged.remove(index).merge(owner);
            }
            merged.push(owner);
        }
        *owners = merged;
        self.keep_rows(conditions)
    }
}
