//! What a mechanism may know of the nodes above the one that it builds. It can only make an answer
//! more accurate: each release is private whatever becomes of it.

use arrow::datatypes::DataType;
use datafusion::common::JoinType;
use datafusion::common::tree_node::TreeNode;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{
    Aggregate, BinaryExpr, Expr, ExprSchemable, Join, LogicalPlan, Operator,
};
use pac_common::plans;

use super::relation::Rel;
use super::shaping::narrows_sum;
use crate::grain::position;

/// The rows that a grouping will be joined to by all its keys. No other group matters.
pub struct WantedKeys {
    pub rows: Rel,
    /// For each key of the grouping, the column of `rows` that it must equal.
    pub columns: Vec<String>,
}

/// What is known of the node that is being built.
pub struct Lookahead {
    query: LogicalPlan,
    /// For groupings that are still to be built.
    offers: Vec<(LogicalPlan, WantedKeys)>,
    pub wanted: Option<WantedKeys>,
    /// For an outer join: it does not matter which rows are extended with NULLs.
    pub ignores_padding: bool,
    /// For a grouping: the sums of integers that are made `BIGINT`s further up.
    pub bigint_sums: Vec<Expr>,
    /// For a grouping: the calls of which the query divides one by another.
    pub ratios: Vec<Ratio>,
}

/// Two calls of a grouping, by their positions.
#[derive(Clone, Copy)]
pub struct Ratio {
    pub dividend: usize,
    pub divisor: usize,
}

impl Lookahead {
    pub(super) fn of(query: &LogicalPlan) -> Self {
        Self {
            query: query.clone(),
            offers: Vec::new(),
            wanted: None,
            ignores_padding: false,
            bigint_sums: Vec::new(),
            ratios: Vec::new(),
        }
    }

    /// Notes the keys that `left` wants of the other side of `join`, if that is a grouping, as a
    /// correlated subquery becomes. One that the query holds twice is released once, for both uses.
    pub(super) fn offer_keys(&mut self, join: &Join, left: &Rel) {
        if !matches!(join.join_type, JoinType::Inner | JoinType::Left) {
            return;
        }
        let plain = |key: &Expr, side: &LogicalPlan| {
            position(key, side).filter(|_| key.try_as_col().is_some())
        };
        let origin = |(own, theirs): &(Expr, Expr)| {
            let (grouping, index) = origin_of(&join.right, plain(theirs, &join.right)?)?;
            Some((grouping, index, left.cols[plain(own, &join.left)?].name()))
        };
        let origins: Vec<_> = join.on.iter().filter_map(origin).collect();
        let Some((grouping @ LogicalPlan::Aggregate(node), ..)) = origins.first() else { return };
        let column = |key: usize| {
            origins.iter().find(|origin| origin.1 == key).map(|origin| origin.2.clone())
        };
        let columns = (0..node.group_expr.len()).map(column).collect::<Option<Vec<_>>>();
        let mut uses = 0;
        let is_repeated = plans::any_node(&self.query, |other| {
            uses += usize::from(other == *grouping);
            uses > 1
        });
        // Each wanted key gets a row, so none would be seen to lack one.
        let seeks_gaps = plans::any_node(&self.query, |other| {
            let LogicalPlan::Filter(filter) = other else { return false };
            let is_gap = |test: &&Expr| matches!(test, Expr::IsNull(value) if position(value, &join.right).is_some());
            split_conjunction(&filter.predicate).iter().any(is_gap)
        });
        let is_plain = !matches!(node.group_expr[..], [] | [Expr::GroupingSet(_)]);
        if let Some(columns) = columns.filter(|_| is_plain && !is_repeated && !seeks_gaps) {
            self.offers.push(((*grouping).clone(), WantedKeys { rows: left.clone(), columns }));
        }
    }

    /// Starts on `node`, whose inputs are built.
    pub(super) fn enter(&mut self, node: &LogicalPlan, ignores_padding: bool) {
        let offer = self.offers.iter().position(|(grouping, _)| grouping == node);
        self.wanted = offer.map(|index| self.offers.swap_remove(index).1);
        self.ignores_padding = ignores_padding;
        self.bigint_sums.clear();
        self.ratios.clear();
        if let LogicalPlan::Aggregate(node) = node {
            self.ratios = self.ratios_of(&node.aggr_expr);
            let is_wide = |call: &&Expr| {
                matches!(call.get_type(node.input.schema()), Ok(DataType::Decimal128(_, 0)))
            };
            for call in node.aggr_expr.iter().filter(is_wide) {
                if self.narrows(&call.schema_name().to_string()) {
                    self.bigint_sums.push(call.clone().unalias_nested().data);
                }
            }
        }
    }

    fn ratios_of(&self, calls: &[Expr]) -> Vec<Ratio> {
        let names: Vec<String> = calls.iter().map(|call| call.schema_name().to_string()).collect();
        let call_in = |operand: &Expr| match Vec::from_iter(operand.column_refs())[..] {
            [only] => names.iter().position(|name| *name == only.name),
            _ => None,
        };
        let ratio = |expr: &Expr| {
            let (left, right) = match expr {
                Expr::BinaryExpr(BinaryExpr { left, op: Operator::Divide, right }) => {
                    (&**left, &**right)
                }
                Expr::ScalarFunction(call) if call.name() == "checked_divide" => {
                    (call.args.first()?, call.args.get(1)?)
                }
                _ => return None,
            };
            Some(Ratio { dividend: call_in(left)?, divisor: call_in(right)? })
        };
        let mut ratios = Vec::new();
        self.any_expr(|expr| {
            ratios.extend(ratio(expr));
            false
        });
        ratios
    }

    /// Whether some expression of the query reads two of the aggregates of `node`.
    pub(super) fn combines_results_of(&self, node: &Aggregate) -> bool {
        let names: Vec<String> =
            node.aggr_expr.iter().map(|call| call.schema_name().to_string()).collect();
        self.any_expr(|expr| {
            expr.column_refs().iter().filter(|own| names.contains(&own.name)).count() > 1
        })
    }

    /// Whether the query makes a `BIGINT` of the column `name`.
    fn narrows(&self, name: &str) -> bool {
        self.any_expr(|expr| {
            narrows_sum(expr) && expr.column_refs().iter().any(|column| column.name == name)
        })
    }

    fn any_expr(&self, mut test: impl FnMut(&Expr) -> bool) -> bool {
        plans::any_node(&self.query, |node| {
            node.expressions()
                .iter()
                .any(|expr| expr.exists(|part| Ok(test(part))).unwrap_or(false))
        })
    }
}

/// The first node below projections and filters, and its column that the one at `index` is a copy of.
fn origin_of(plan: &LogicalPlan, index: usize) -> Option<(&LogicalPlan, usize)> {
    match plan {
        LogicalPlan::Projection(node) => {
            let copied = &node.expr[index];
            let is_copy = copied.clone().unalias().try_as_col().is_some();
            origin_of(&node.input, position(copied, &node.input).filter(|_| is_copy)?)
        }
        LogicalPlan::SubqueryAlias(_) | LogicalPlan::Filter(_) => {
            origin_of(plan.inputs()[0], index)
        }
        other => Some((other, index)),
    }
}

/// Whether `node` groups an outer join by its preserved side, and aggregates plain columns of the
/// other. Then a null-extended row makes its group exist, and adds nothing.
pub(super) fn ignores_padding(node: &Aggregate) -> bool {
    let mut below = node.input.as_ref();
    while let LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) = below {
        below = below.inputs()[0];
    }
    let LogicalPlan::Join(join @ Join { join_type: JoinType::Left | JoinType::Right, .. }) = below
    else {
        return false;
    };
    // `None` for what is no copy of a column of the join.
    let is_padded = |column: &Expr| {
        let (_, index) = origin_of(&node.input, position(column, &node.input)?)?;
        Some((index < join.left.schema().fields().len()) == (join.join_type == JoinType::Right))
    };
    let is_preserved = |key: &Expr| {
        key.column_refs()
            .into_iter()
            .all(|own| is_padded(&Expr::Column(own.clone())) == Some(false))
    };
    let skips_padding = |call: &Expr| match call.clone().unalias() {
        Expr::AggregateFunction(call) if call.func.name() != "array_agg" => call
            .params
            .args
            .first()
            .is_some_and(|value| is_padded(without_casts(value)) == Some(true)),
        _ => false,
    };
    node.group_expr.iter().all(is_preserved) && node.aggr_expr.iter().all(skips_padding)
}

pub fn without_casts(expr: &Expr) -> &Expr {
    if let Expr::Cast(cast) = expr { without_casts(&cast.expr) } else { expr }
}
