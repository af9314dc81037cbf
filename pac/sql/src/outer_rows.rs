//! What the unnesting of subqueries must know of private rows, before the rewriter has typed them.
//!
//! A subquery may be joined to the distinct values that it reads from the outer rows. Across units
//! those would be groups, of which the small ones are left out. With a key of the unit among them
//! they stay owned, and whole.

use datafusion::common::{Column, JoinType};
use datafusion::logical_expr::{Distinct, Expr, LogicalPlan};

use crate::governed::{Governed, reads_private};
use crate::grain::position;

/// Answers the mends' questions from the policy.
pub struct OuterRows;

impl pac_mends::PrivateRows for OuterRows {
    fn are_in(&self, plan: &LogicalPlan) -> bool {
        reads_private(plan)
    }

    fn keeping_values(&self, plan: &LogicalPlan, read: &[Column]) -> Option<Vec<Column>> {
        let columns = plan.schema().columns();
        let read: Vec<usize> =
            read.iter().filter_map(|own| plan.schema().maybe_index_of_column(own)).collect();
        let outline = Outline::of(plan);
        if !outline.is_owned {
            return read.iter().all(|&index| outline.are_plain[index]).then(Vec::new);
        }
        let unread = |key: &UnitKey| key.columns.iter().filter(|own| !read.contains(own)).count();
        let key = outline.unit_keys.iter().min_by_key(|key| (key.may_be_null, unread(key)))?;
        Some(key.columns.iter().map(|&index| columns[index].clone()).collect())
    }
}

/// Columns that imply the unit.
struct UnitKey {
    columns: Vec<usize>,
    /// The rewriter then refuses to join by it, unless it knows better.
    may_be_null: bool,
}

/// What can be seen of a relation from its plan.
#[derive(Default)]
struct Outline {
    /// Its rows may each belong to one unit.
    is_owned: bool,
    unit_keys: Vec<UnitKey>,
    /// For each column, whether it holds no aggregate across units.
    are_plain: Vec<bool>,
}

impl Outline {
    fn of(plan: &LogicalPlan) -> Self {
        let width = plan.schema().fields().len();
        if !reads_private(plan) {
            return Self { are_plain: vec![true; width], ..Self::default() };
        }
        let mut outline = match plan {
            LogicalPlan::TableScan(scan) => {
                let mut unit_keys = Vec::new();
                if let Some(table) = Governed::of(scan) {
                    let link = table.parent.map(|parent| parent.link.columns);
                    let required = table.own_key.iter().chain(&link).map(|names| (names, false));
                    let referenced = table.referenced.iter().map(|names| (names, true));
                    for (names, may_be_null) in required.chain(referenced) {
                        let place =
                            |name: &String| plan.schema().index_of_column_by_name(None, name);
                        let columns = names.iter().map(place).collect::<Option<_>>();
                        unit_keys.extend(columns.map(|columns| UnitKey { columns, may_be_null }));
                    }
                }
                Self { is_owned: true, unit_keys, are_plain: vec![true; width] }
            }
            LogicalPlan::Projection(node) => Self::of(&node.input).through(&node.expr, &node.input),
            LogicalPlan::Aggregate(node) => {
                Self::of(&node.input).through(&node.group_expr, &node.input).grouped()
            }
            LogicalPlan::Distinct(Distinct::All(input)) => Self::of(input).grouped(),
            LogicalPlan::Filter(_)
            | LogicalPlan::SubqueryAlias(_)
            | LogicalPlan::Sort(_)
            | LogicalPlan::Unnest(_) => Self::of(plan.inputs()[0]),
            LogicalPlan::Join(join) => {
                let offset = join.left.schema().fields().len();
                Self::of(&join.left).joined(Self::of(&join.right), offset, join.join_type)
            }
            LogicalPlan::Union(union) => {
                let branches = union.inputs.iter().map(|branch| Self::of(branch));
                branches.reduce(Self::united).unwrap_or_default()
            }
            _ => Self { is_owned: true, ..Self::default() },
        };
        outline.are_plain.resize(width, false);
        outline
    }

    /// That of `exprs` over `input`, whose outline this is.
    fn through(self, exprs: &[Expr], input: &LogicalPlan) -> Self {
        let copy_of =
            |index: &usize| exprs.iter().position(|expr| position(expr, input) == Some(*index));
        let is_plain = |expr: &Expr| {
            let columns = expr.column_refs().into_iter();
            columns
                .filter_map(|own| input.schema().maybe_index_of_column(own))
                .all(|index| self.are_plain[index])
        };
        let copied = |key: &UnitKey| {
            Some(UnitKey {
                columns: key.columns.iter().map(copy_of).collect::<Option<_>>()?,
                ..*key
            })
        };
        Self {
            is_owned: self.is_owned,
            unit_keys: self.unit_keys.iter().filter_map(copied).collect(),
            are_plain: exprs.iter().map(is_plain).collect(),
        }
    }

    /// After a grouping by all its columns.
    fn grouped(self) -> Self {
        Self { is_owned: !self.unit_keys.is_empty(), ..self }
    }

    fn joined(mut self, right: Self, offset: usize, join_type: JoinType) -> Self {
        use JoinType::*;
        match join_type {
            LeftSemi | LeftAnti | LeftMark => return self,
            RightSemi | RightAnti | RightMark => return right,
            Inner | Left | Right | Full => {}
        }
        self.unit_keys
            .iter_mut()
            .for_each(|key| key.may_be_null |= matches!(join_type, Right | Full));
        self.unit_keys.extend(right.unit_keys.into_iter().map(|key| UnitKey {
            columns: key.columns.iter().map(|index| index + offset).collect(),
            may_be_null: key.may_be_null || matches!(join_type, Left | Full),
        }));
        self.is_owned |= right.is_owned;
        self.are_plain.extend(right.are_plain);
        self
    }

    fn united(mut self, other: Self) -> Self {
        self.is_owned |= other.is_owned;
        self.unit_keys.retain(|key| other.unit_keys.iter().any(|own| own.columns == key.columns));
        self.are_plain.iter_mut().zip(other.are_plain).for_each(|(own, theirs)| *own &= theirs);
        self
    }
}
