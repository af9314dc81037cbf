//! DataFusion's optimiser, less the steps that change results.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{JoinType, NullEquality, Result};
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::functions_aggregate::sum::sum_udaf;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{
    Aggregate, Cast, Expr, ExprSchemable, Join, LogicalPlan, LogicalPlanBuilder, SkipType, lit,
};
use datafusion::optimizer::extract_equijoin_predicate::ExtractEquijoinPredicate;
use datafusion::optimizer::push_down_filter::PushDownFilter;
use datafusion::optimizer::single_distinct_to_groupby::SingleDistinctToGroupBy;
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};
use pac_common::plans::{self, column};

use super::rebuild::{Names, columns, conditions_of, named_as, to_double};

/// A rule of DataFusion's logical optimiser.
pub type Rule = Arc<dyn OptimizerRule + Send + Sync>;

/// `rules` with our mends to them.
pub fn mend(rules: Vec<Rule>) -> Vec<Rule> {
    let mut mended = Vec::new();
    for rule in rules {
        match rule.name() {
            "extract_equijoin_predicate" => {
                mended.push(node_rule("extract_join_keys", extract_join_keys))
            }
            "eliminate_cross_join" => {
                mended.extend([node_rule("spell_out_null_keys", spell_out_null_keys), rule])
            }
            "push_down_filter" => mended.extend([
                node_rule("push_down_filter", push_down_filter),
                node_rule("extract_join_keys", extract_join_keys),
            ]),
            "replace_distinct_aggregate" => {
                mended.extend([rule, node_rule("keys_for_first_values", keys_for_first_values)])
            }
            "push_down_limit" => {
                mended.extend([rule, node_rule("skip_by_position", skip_by_position)])
            }
            "single_distinct_aggregation_to_group_by" => {
                mended.push(node_rule("average_decimals_exactly", average_decimals_exactly));
                mended.push(node_rule(SINGLE_DISTINCT, single_distinct));
            }
            _ => mended.push(rule),
        }
    }
    // Last, since other rules can make two keys the same.
    mended.push(node_rule("order_by_each_key_once", order_by_each_key_once));
    mended
}

/// The rule that computes a `DISTINCT` aggregate by two groupings.
pub const SINGLE_DISTINCT: &str = "single_distinct";

/// What a rule does to one node.
type Rewrite = fn(LogicalPlan, &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>>;

fn node_rule(name: &'static str, rewrite: Rewrite) -> Rule {
    Arc::new(NodeRule { name, rewrite })
}

/// A rule that is one function of a node.
#[derive(Debug)]
struct NodeRule {
    name: &'static str,
    rewrite: Rewrite,
}

impl OptimizerRule for NodeRule {
    fn name(&self) -> &str {
        self.name
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::TopDown)
    }

    fn rewrite(
        &self,
        node: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        (self.rewrite)(node, config)
    }
}

/// DataFusion would add an `=` to keys under which NULL matches NULL.
fn extract_join_keys(
    node: LogicalPlan,
    config: &dyn OptimizerConfig,
) -> Result<Transformed<LogicalPlan>> {
    match &node {
        LogicalPlan::Join(join)
            if join.null_aware || join.null_equality == NullEquality::NullEqualsNull =>
        {
            Ok(Transformed::no(node))
        }
        _ => ExtractEquijoinPredicate::new().rewrite(node, config),
    }
}

/// DataFusion would move a condition that reads no column below a total, which still has its row
/// then.
fn push_down_filter(
    node: LogicalPlan,
    config: &dyn OptimizerConfig,
) -> Result<Transformed<LogicalPlan>> {
    let mut below = &node;
    while let LogicalPlan::Filter(filter) = below {
        below = &filter.input;
    }
    match below {
        LogicalPlan::Aggregate(total)
            if matches!(total.group_expr[..], [] | [Expr::GroupingSet(_)]) =>
        {
            Ok(Transformed::no(node))
        }
        _ => PushDownFilter::new().rewrite(node, config),
    }
}

/// DataFusion reorders a tree of inner joins as if all treated NULL keys as its top one does.
fn spell_out_null_keys(
    node: LogicalPlan,
    _: &dyn OptimizerConfig,
) -> Result<Transformed<LogicalPlan>> {
    Ok(match node {
        LogicalPlan::Join(join)
            if join.join_type == JoinType::Inner
                && join.null_equality == NullEquality::NullEqualsNull =>
        {
            let filter = conjunction(conditions_of(&join));
            Transformed::yes(LogicalPlan::Join(Join {
                on: Vec::new(),
                filter,
                null_equality: NullEquality::NullEqualsNothing,
                ..join
            }))
        }
        other => Transformed::no(other),
    })
}

/// DataFusion moves a later sort below an `OFFSET` that has no `LIMIT`, or drops the sort before
/// it.
fn skip_by_position(
    node: LogicalPlan,
    _: &dyn OptimizerConfig,
) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Limit(limit) = &node else { return Ok(Transformed::no(node)) };
    let (LogicalPlan::Sort(sort), SkipType::Literal(skip @ 1..), None) =
        (limit.input.as_ref(), limit.get_skip_type()?, &limit.fetch)
    else {
        return Ok(Transformed::no(node));
    };
    let mut rows = sort.input.as_ref().clone();
    let position = Names::unused_in(&rows).number_rows(&mut rows, Vec::new(), sort.expr.clone())?;
    let rest = LogicalPlanBuilder::from(rows)
        .filter(position.clone().gt(lit(skip as u64)))?
        .sort([position.sort(true, false)])?
        .limit(0, sort.fetch.map(|fetch| fetch.saturating_sub(skip)))?;
    plans::project(rest.build()?, columns(node.schema())).map(Transformed::yes)
}

/// A sum of sums of decimals has a wider type than the plan above it expects.
fn single_distinct(
    node: LogicalPlan,
    config: &dyn OptimizerConfig,
) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Aggregate(aggregate) = &node else { return Ok(Transformed::no(node)) };
    let sums_decimals = |call: &Expr| {
        let Expr::AggregateFunction(sum) = call else { return false };
        sum.func.name() == "sum"
            && !sum.params.distinct
            && call.get_type(aggregate.input.schema()).is_ok_and(|result| result.is_decimal())
    };
    if aggregate.aggr_expr.iter().any(sums_decimals) {
        return Ok(Transformed::no(node));
    }
    SingleDistinctToGroupBy::new().rewrite(node, config)
}

/// An average of decimals is a double. Dividing their sum is exact in any order of rows, and
/// faster.
fn average_decimals_exactly(
    node: LogicalPlan,
    _: &dyn OptimizerConfig,
) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Aggregate(aggregate) = &node else { return Ok(Transformed::no(node)) };
    let of_decimals = |call: &Expr| {
        let Expr::AggregateFunction(mut average) = call.clone().unalias() else { return None };
        let [Expr::Cast(Cast { expr: value, .. })] = &average.params.args[..] else { return None };
        let is_decimal =
            matches!(value.get_type(aggregate.input.schema()), Ok(DataType::Decimal128(..)));
        average.params.args = vec![value.as_ref().clone()];
        (average.func.name() == "avg" && is_decimal).then_some(average.params)
    };
    if !aggregate.aggr_expr.iter().any(|call| of_decimals(call).is_some()) {
        return Ok(Transformed::no(node));
    }
    let mut results = columns(&aggregate.schema);
    let keys = results.len() - aggregate.aggr_expr.len();
    let mut calls = Vec::new();
    for (call, result) in aggregate.aggr_expr.iter().zip(&mut results[keys..]) {
        let Some(params) = of_decimals(call) else {
            calls.push(call.clone());
            continue;
        };
        let [sum, count] = [sum_udaf(), count_udaf()].map(|func| {
            let name = format!("{} of {result}", func.name());
            calls.push(
                Expr::AggregateFunction(AggregateFunction { func, params: params.clone() })
                    .alias(&name),
            );
            to_double(column(name))
        });
        *result = sum / count;
    }
    let totals =
        Aggregate::try_new(Arc::clone(&aggregate.input), aggregate.group_expr.clone(), calls)?;
    plans::project(LogicalPlan::Aggregate(totals), named_as(results, &aggregate.schema))
        .map(Transformed::yes)
}

/// `DISTINCT ON` takes the first value even of a key, which then no longer passes for that key.
fn keys_for_first_values(
    node: LogicalPlan,
    _: &dyn OptimizerConfig,
) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Aggregate(aggregate) = &node else { return Ok(Transformed::no(node)) };
    let key_of = |call: &Expr| {
        let Expr::AggregateFunction(first) = call.clone().unalias() else { return None };
        let is_first = first.func.name() == "first_value" && first.params.filter.is_none();
        aggregate.group_expr.iter().position(|key| is_first && *key == first.params.args[0])
    };
    if aggregate.aggr_expr.iter().all(|call| key_of(call).is_none()) {
        return Ok(Transformed::no(node));
    }
    let mut results = columns(&aggregate.schema);
    let mut calls = Vec::new();
    for (call, position) in aggregate.aggr_expr.iter().zip(aggregate.group_expr.len()..) {
        match key_of(call) {
            Some(key) => results[position] = results[key].clone(),
            None => calls.push(call.clone()),
        }
    }
    let rest =
        Aggregate::try_new(Arc::clone(&aggregate.input), aggregate.group_expr.clone(), calls)?;
    plans::project(LogicalPlan::Aggregate(rest), named_as(results, &aggregate.schema))
        .map(Transformed::yes)
}

/// `first_value` and its kin panic on a key that their `ORDER BY` has twice.
fn order_by_each_key_once(
    node: LogicalPlan,
    _: &dyn OptimizerConfig,
) -> Result<Transformed<LogicalPlan>> {
    if !matches!(node, LogicalPlan::Aggregate(_)) {
        return Ok(Transformed::no(node));
    }
    let once = |mut expr: Expr| {
        let Expr::AggregateFunction(call) = &mut expr else { return Ok(Transformed::no(expr)) };
        let keys = call.params.order_by.len();
        let mut seen = HashSet::new();
        call.params.order_by.retain(|key| seen.insert(key.expr.clone().unalias_nested().data));
        Ok(Transformed::new_transformed(expr, seen.len() < keys))
    };
    plans::map_exprs(node, |expr| expr.transform_up(once))
}
