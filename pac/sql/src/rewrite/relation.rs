//! What the rewriter knows about a relation and its columns.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan, LogicalPlanBuilder};
use pac_common::plans::{self, column};
use pac_common::{Code, Refusal};

use super::owner::Owner;
use super::{Result, Rewriter};
use crate::functions::Op;

/// The nodes whose pooled output a value or a mask depends on.
pub type Origins = BTreeSet<usize>;

/// A rewritten relation: its plan, and what is known of its rows and columns.
#[derive(Clone)]
pub struct Rel {
    /// It also carries columns that the query cannot name: units, masks, identities.
    pub plan: LogicalPlan,
    /// The original node's columns, in its order.
    pub cols: Vec<Col>,
    pub kind: RelKind,
    /// `None` if each row exists in every world that holds its unit, if it has one.
    pub worlds: Option<Worlds>,
    /// How many releases lie below it, one above the other.
    pub phase: usize,
}

/// Whose data a relation's rows are.
#[derive(Clone)]
pub enum RelKind {
    /// A row depends on no unit, or has been released.
    Public,
    /// A row belongs to one unit. Inside a block of inner joins there may be
    /// several owners, until its equalities show that they are the same.
    Owned(Vec<Owner>),
    /// A row mixes units.
    Pooled,
}

/// The columns that say in which worlds a row exists.
#[derive(Clone)]
pub struct Worlds {
    /// The column with the worlds that hold the row, never 0. An owned row must also be in its unit's.
    pub mask: String,
    /// The column with the worlds in which the row has passed all filters.
    /// Their share is its chance of being released; `None` means that it is sure.
    pub odds: Option<String>,
    /// The nodes whose release would make the mask the same in every world.
    pub origins: Origins,
}

/// One column of the original query, as the rewritten plan has it.
#[derive(Clone)]
pub struct Col {
    /// A column of the plan, or an expression over 64-valued columns that is not
    /// computed yet, so that it can be noised as a whole with what is built on it.
    pub expr: Expr,
    /// The type of one world's value.
    pub data_type: DataType,
    /// Columns of one class are equal in every row.
    pub class: usize,
    /// The protected column that this one would reveal.
    pub protected: Option<String>,
    /// Empty unless the value differs from world to world.
    pub origins: Origins,
    pub source: Provenance,
    /// The column with this one's error bar, once it has been noised.
    pub stddev: Option<String>,
    /// It derives from a noised value, whether or not its error bar is known.
    pub is_noisy: bool,
    /// It is computed, but in the units of the protected column that it would reveal.
    pub has_stored_scale: bool,
}

/// Where a column's values come from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Provenance {
    /// A private table's column, as stored.
    Stored,
    /// Computed from a unit's rows.
    Unit,
    /// The NULL that stands in for a column which this branch of a union lacks.
    Padding,
    Other,
}

/// A 64-valued column of a plan.
#[derive(Clone)]
pub struct LaneColumn {
    /// The type of one world's value.
    pub element: DataType,
    /// Rows that agree in these columns repeat one cell, which is noised once.
    pub identity: Vec<String>,
    /// What a released value is clamped to.
    pub range: (f64, f64),
}

impl LaneColumn {
    /// The range that clamps nothing.
    pub const ANY_VALUE: (f64, f64) = (f64::MIN, f64::MAX);
}

impl Col {
    pub fn new(expr: Expr, data_type: DataType, class: usize) -> Self {
        Self {
            expr,
            data_type,
            class,
            protected: None,
            origins: Origins::new(),
            source: Provenance::Other,
            stddev: None,
            is_noisy: false,
            has_stored_scale: false,
        }
    }

    /// The name in the plan. Until the column is computed it is empty, and serves only as a hint.
    pub fn name(&self) -> String {
        self.expr.try_as_col().map(|column| column.name.clone()).unwrap_or_default()
    }

    /// Whether its values come from a unit's own rows.
    pub fn is_owned(&self) -> bool {
        matches!(self.source, Provenance::Stored | Provenance::Unit)
    }
}

impl Rel {
    /// Empty unless the relation is owned.
    pub fn owners(&self) -> &[Owner] {
        if let RelKind::Owned(owners) = &self.kind { owners } else { &[] }
    }

    pub fn owners_mut(&mut self) -> &mut [Owner] {
        if let RelKind::Owned(owners) = &mut self.kind { owners } else { &mut [] }
    }

    pub fn is_owned(&self) -> bool {
        !self.owners().is_empty()
    }

    pub fn is_public(&self) -> bool {
        matches!(self.kind, RelKind::Public)
    }

    /// The owner of an owned relation, where its block of inner joins ends.
    ///
    /// A row of two units would be in neither's worlds alone, and no guard could bound it.
    pub fn single_owner(&self) -> std::result::Result<&Owner, Refusal> {
        match self.owners() {
            [owner] => Ok(owner),
            owners => Err(cross_unit_join(owners.iter())),
        }
    }

    /// `None` unless the relation is owned.
    pub fn owner(&self) -> std::result::Result<Option<&Owner>, Refusal> {
        self.is_owned().then(|| self.single_owner()).transpose()
    }

    pub fn mask(&self) -> Option<String> {
        self.worlds.as_ref().map(|worlds| worlds.mask.clone())
    }

    pub fn odds(&self) -> Option<String> {
        self.worlds.as_ref()?.odds.clone()
    }

    /// Empty if there is no mask.
    pub fn mask_origins(&self) -> Origins {
        self.worlds.as_ref().map(|worlds| worlds.origins.clone()).unwrap_or_default()
    }

    /// The distinct values of some of the plan's columns, for a join to try its conditions on.
    pub fn values_of(&self, columns: &[String]) -> Result<Self> {
        let plan = if columns.is_empty() {
            LogicalPlanBuilder::empty(true).build()?
        } else {
            aggregate(self.plan.clone(), columns, Vec::new())?
        };
        Ok(Self { plan, cols: Vec::new(), kind: RelKind::Public, worlds: None, phase: self.phase })
    }

    /// Adds columns to the plan, but not to `cols`.
    pub fn extend(&mut self, exprs: Vec<Expr>) -> Result<()> {
        self.plan = plans::extend(std::mem::take(&mut self.plan), exprs)?;
        Ok(())
    }

    pub fn keep_rows(&mut self, conditions: impl IntoIterator<Item = Expr>) -> Result<()> {
        self.plan = plans::filter(std::mem::take(&mut self.plan), conditions)?;
        Ok(())
    }

    /// Notes that two classes are equal in every row.
    pub fn equate(&mut self, kept: usize, dropped: usize) {
        self.cols.iter_mut().filter(|col| col.class == dropped).for_each(|col| col.class = kept);
        let classes = self
            .owners_mut()
            .iter_mut()
            .flat_map(|owner| &mut owner.anchors)
            .flat_map(|anchor| &mut anchor.classes);
        classes.filter(|class| **class == dropped).for_each(|class| *class = kept);
        // A column that equals a protected one would show its values.
        if let Some(source) =
            self.cols.iter().filter(|col| col.class == kept).find_map(|col| col.protected.clone())
        {
            self.protect(kept, &source);
        }
    }

    /// Notes that the columns of `class` would reveal the protected column `source`.
    pub fn protect(&mut self, class: usize, source: &str) {
        for col in self.cols.iter_mut().filter(|col| col.class == class && col.protected.is_none())
        {
            col.protected = Some(source.to_owned());
        }
    }
}

/// Refuses a join whose rows would belong to several units at once.
pub fn cross_unit_join<'a>(owners: impl Iterator<Item = &'a Owner>) -> Refusal {
    let tables: Vec<_> = owners.map(|owner| owner.table.as_str()).collect();
    Code::CrossUnitJoin.refuse(
        format!("the join of {} can pair rows of different units", tables.join(" with ")),
        "join on the columns of a PAC_LINK (see SHOW PRIVACY), or aggregate one side across units first",
    )
}

/// Refuses `what`, which would be shown exactly.
pub fn protected_key(what: &str, source: &str) -> Refusal {
    Code::ProtectedKey.refuse(
        format!("{what} would reveal the protected column {source}"),
        "aggregate that column instead, or put it into bands: x > 100, x IS NULL, a CASE of constants or, above the level paper, floor(x / 10) with a width of 2 or more",
    )
}

/// Groups by some columns, each of which may be named twice.
pub fn aggregate(input: LogicalPlan, keys: &[String], calls: Vec<Expr>) -> Result<LogicalPlan> {
    let keys = distinct(keys.to_vec()).into_iter().map(column).collect();
    Ok(LogicalPlan::Aggregate(Aggregate::try_new(Arc::new(input), keys, calls)?))
}

/// Groups by `keys` and by unit, in the form that has an operator of its own for digests of 64 bits.
pub fn totals_by_unit(
    input: LogicalPlan,
    keys: &[String],
    digest: &str,
    calls: Vec<Expr>,
) -> Result<LogicalPlan> {
    if input.schema().field_with_unqualified_name(digest)?.data_type() != &DataType::UInt64 {
        return aggregate(input, &[keys, &[digest.to_owned()]].concat(), calls);
    }
    let keys = distinct(keys.to_vec()).into_iter().filter(|key| key != digest).map(column);
    let unit = Op::ByUnit.call(vec![column(digest)]).alias(digest);
    Ok(LogicalPlan::Aggregate(Aggregate::try_new(
        Arc::new(input),
        keys.chain([unit]).collect(),
        calls,
    )?))
}

pub fn classes(cols: &[Col]) -> Vec<usize> {
    cols.iter().map(|col| col.class).collect()
}

/// The names of the columns in `expr`, each once, in order of appearance.
pub fn columns_of(expr: &Expr) -> Vec<String> {
    use datafusion::common::tree_node::TreeNode;
    let mut names = Vec::new();
    // The closure never fails, and never stops the walk.
    let _ = expr.exists(|node| {
        names.extend(node.try_as_col().map(|column| column.name.clone()));
        Ok(false)
    });
    distinct(names)
}

/// Each name once, in order of appearance.
pub fn distinct(names: impl IntoIterator<Item = String>) -> Vec<String> {
    let mut seen = BTreeSet::new();
    names.into_iter().filter(|name| seen.insert(name.clone())).collect()
}

impl Rewriter {
    /// Adds `expr` to the plan as a new column, and returns its name.
    pub fn add_column(&mut self, rel: &mut Rel, hint: &str, expr: Expr) -> Result<String> {
        let name = self.fresh(hint);
        rel.extend(vec![expr.alias(&name)])?;
        Ok(name)
    }

    /// Drops the plan's columns that nothing can refer to any more.
    pub(super) fn prune(&self, rel: &mut Rel) -> Result<()> {
        let mut names: Vec<String> =
            rel.cols.iter().flat_map(|col| columns_of(&col.expr)).collect();
        let identities: Vec<String> = names
            .iter()
            .filter_map(|name| self.lanes.get(name))
            .flat_map(|lanes| lanes.identity.clone())
            .collect();
        names.extend(identities);
        names.extend(rel.cols.iter().filter_map(|col| col.stddev.clone()));
        names.extend(rel.owners().iter().flat_map(Owner::columns));
        names.extend(rel.mask().into_iter().chain(rel.odds()));
        let names = distinct(names);
        if names.len() < rel.plan.schema().fields().len() {
            rel.plan = plans::project(
                std::mem::take(&mut rel.plan),
                names.into_iter().map(column).collect(),
            )?;
        }
        Ok(())
    }

    /// A public relation under new names, so that it can be joined with itself.
    pub(super) fn rename(&mut self, mut rel: Rel) -> Result<Rel> {
        let mut exprs = Vec::new();
        for col in &mut rel.cols {
            let name = self.fresh(&col.name());
            exprs.push(col.expr.clone().alias(&name));
            let stddev = col.stddev.take().map(|old| {
                let name = self.fresh("stddev");
                exprs.push(column(old).alias(&name));
                name
            });
            *col = Col {
                stddev,
                is_noisy: col.is_noisy,
                ..self.new_col(column(name), col.data_type.clone())
            };
        }
        rel.plan = plans::project(rel.plan, exprs)?;
        Ok(rel)
    }
}
