//! The rewrite, as a type system: each relation is public, owned or pooled.
//!
//! [`Rewriter::node`] visits the normalised plan bottom-up and builds a new one. Under PAC, lane `j`
//! of every 64-valued column is what the original computes on world `j`. At `dp` each aggregate
//! across units is released at once, so no relation is pooled. Whatever has no rule is refused.

mod aggregate;
mod allowed;
pub mod bands;
mod cut;
pub mod error_bars;
pub mod expression;
pub mod filter;
pub mod join;
pub mod lookahead;
mod order;
pub mod owner;
pub mod pairs;
pub mod relation;
mod rollup;
mod scan;
mod shaping;
mod spanning;
mod union;
mod unit_kinds;
mod unnest;
mod window;

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, DataFusionError, JoinType};
use datafusion::logical_expr::{Expr, Limit, LogicalPlan, Sort, SortExpr};
use pac_common::{Code, Error, Refusal, plans};

use crate::governed::reads_private;
use crate::settings::{ErrorBars, Output, Privacy};
use crate::stage::Stage;
use error_bars::BarKind;
use join::JoinTerms;
use lookahead::Lookahead;
use owner::UnitNaming;
use relation::{Col, LaneColumn, Origins, Rel, RelKind};

/// Jobs, in the order in which they must run, and the public plan over their results.
pub struct Rewritten {
    pub stages: Vec<Stage>,
    pub top: LogicalPlan,
    /// The positions of its columns that are error bars.
    pub error_bars: Vec<usize>,
    /// What the user should know of how the query was rewritten.
    pub notices: BTreeSet<&'static str>,
}

/// What the rewriter leaves to a mechanism: all that crosses units. Ownership and joins are shared.
pub trait Pooler {
    /// Whether a failure on a private row must be ruled out, or become NULL.
    fn hides_failures(&self) -> bool;

    /// Whether each aggregate is released by itself, before anything is computed from it.
    fn releases_each_aggregate(&self) -> bool;

    /// Whether a unit's rows must be the very same whoever else is in the data. They then go by a
    /// name that no other unit has, and depend on no order of rows.
    fn isolates_units(&self) -> bool;

    /// Whether `call` can read pooled rows as they are. If not, they are released first.
    fn takes_pooled_rows(&self, call: &Expr, schema: &DFSchema) -> bool;

    /// The aggregate across the units of `rel`, with a column for each key and each call.
    fn group(
        &self,
        rewriter: &mut Rewriter,
        rel: Rel,
        keys: &[Expr],
        calls: &[Expr],
        schema: &DFSchema,
    ) -> Result<Rel>;

    /// A left outer, semi, anti or mark join in which other units have a say in what matches.
    fn join_across_units(
        &self,
        rewriter: &mut Rewriter,
        left: Rel,
        right: Rel,
        condition: JoinTerms,
        join_type: JoinType,
    ) -> Result<Rel>;

    /// The rows of `left`, which have no unit, that a full outer join extends with NULLs.
    fn unmatched(
        &self,
        rewriter: &mut Rewriter,
        left: Rel,
        right: Rel,
        condition: JoinTerms,
    ) -> Result<Rel>;
}

/// Why a rewrite stops.
pub enum Stop {
    Failed(Error),
    /// A 64-valued column is needed as one value: start again, and release at these nodes.
    ReleaseAt(Origins),
}

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        Self::Failed(refusal.into())
    }
}

impl From<DataFusionError> for Stop {
    fn from(error: DataFusionError) -> Self {
        Self::Failed(error.into())
    }
}

/// The result of one attempt at a rewrite.
pub type Result<T> = std::result::Result<T, Stop>;

/// Outer joins and grouping sets repeat their inputs, so a plan can grow exponentially.
const MAX_PLAN_NODES: usize = 20_000;

/// Rewrites a normalised plan that reads private rows, or refuses it.
pub fn rewrite(
    plan: &LogicalPlan,
    privacy: &Privacy,
    pooler: Arc<dyn Pooler>,
) -> pac_common::Result<Rewritten> {
    let naming =
        if pooler.isolates_units() { UnitNaming::exact_in(plan) } else { UnitNaming::Hashed };
    let mut release_at = Origins::new();
    loop {
        let rewriter = Rewriter {
            pooler: Arc::clone(&pooler),
            naming,
            lookahead: Lookahead::of(plan),
            output: privacy.output,
            error_bars: privacy.stddev,
            bar_kinds: HashMap::new(),
            follows_noise: false,
            notices: BTreeSet::new(),
            release_at: release_at.clone(),
            nodes: 0,
            node: 0,
            names: 0,
            lanes: HashMap::new(),
            bigint_sums: HashSet::new(),
            stages: Vec::new(),
            released: HashMap::new(),
        };
        match rewriter.query(plan) {
            Ok(rewritten) => return Ok(rewritten),
            Err(Stop::Failed(error)) => return Err(error),
            Err(Stop::ReleaseAt(nodes)) if !nodes.is_subset(&release_at) => {
                release_at.extend(nodes)
            }
            // Those nodes are released already, so another attempt would end the same way.
            Err(Stop::ReleaseAt(_)) => {
                return Err(Code::UnnoisedKey
                    .refuse(
                        "a value that differs from world to world is used as a key, and cannot be released first",
                        "group and join on plain columns, or compute that value in a query of its own",
                    )
                    .into());
            }
        }
    }
}

/// One attempt at rewriting one query.
pub struct Rewriter {
    pooler: Arc<dyn Pooler>,
    naming: UnitNaming,
    pub lookahead: Lookahead,
    output: Output,
    error_bars: ErrorBars,
    /// Of 64-valued expressions.
    pub bar_kinds: HashMap<Expr, BarKind>,
    /// Private rows have met noised values, whose error no later bar covers.
    pub follows_noise: bool,
    notices: BTreeSet<&'static str>,
    /// The nodes whose pooled output is released at once.
    release_at: Origins,
    /// Nodes are numbered as they are entered, which is the same in every attempt.
    nodes: usize,
    /// The number of the node that is being built.
    pub node: usize,
    /// Every column that the rewrite makes has a name of its own.
    names: usize,
    /// The 64-valued columns, by name.
    pub lanes: HashMap<String, LaneColumn>,
    /// The 64-valued sums that become `BIGINT`s, even if they are released before that.
    pub bigint_sums: HashSet<Expr>,
    stages: Vec<Stage>,
    /// A subplan that appears twice is released once.
    released: HashMap<LogicalPlan, Rel>,
}

/// Where a node stands in the plan.
#[derive(Clone, Copy, Default)]
struct NodePlace {
    /// The order of its rows reaches the result or a LIMIT.
    ordered: bool,
    /// Only projections, sorts and limits lie above it.
    at_top: bool,
    /// The aggregate above takes nothing but its keys from rows that an outer join extends with NULLs.
    ignores_padding: bool,
}

impl Rewriter {
    fn query(mut self, plan: &LogicalPlan) -> Result<Rewritten> {
        let rel =
            self.node(plan, NodePlace { ordered: true, at_top: true, ignores_padding: false })?;
        // An owned row is one unit's data, and no noise would hide that.
        if let RelKind::Owned(_) = rel.kind {
            let table = &rel.single_owner()?.table;
            return Err(Code::OwnedRoot
                .refuse(
                    format!("each result row would describe one unit: it comes from {table}, and no aggregate pools units"),
                    "select count, sum, avg, min or max, grouped by columns that are not protected and do not identify a unit",
                )
                .into());
        }
        let (top, error_bars) = match self.output {
            Output::Worlds => (self.show_worlds(rel, plan.schema())?, Vec::new()),
            _ => {
                let released = self.release(rel)?;
                cut::check_unprotected(&released)?;
                self.name_outputs(released, plan.schema())?
            }
        };
        Ok(Rewritten { stages: self.stages, top, error_bars, notices: self.notices })
    }

    fn node(&mut self, plan: &LogicalPlan, place: NodePlace) -> Result<Rel> {
        if !reads_private(plan) {
            return self.public(plan.clone());
        }
        self.nodes += 1;
        let number = self.nodes;
        allowed::check_no_subquery(plan)?;
        // One pass cannot type rows that feed back into their own input.
        if let LogicalPlan::RecursiveQuery(_) = plan {
            return Err(unknown_operator("a recursive CTE").into());
        }
        let below = match plan {
            LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) => place,
            LogicalPlan::Filter(_) => NodePlace { at_top: false, ..place },
            LogicalPlan::Limit(_) => NodePlace { ordered: true, ..place },
            LogicalPlan::Sort(_) => NodePlace { ordered: false, ..place },
            LogicalPlan::Aggregate(node) => NodePlace {
                ignores_padding: lookahead::ignores_padding(node),
                ..NodePlace::default()
            },
            _ => NodePlace::default(),
        };
        let mut inputs: Vec<Rel> = Vec::new();
        for input in plan.inputs() {
            if let (LogicalPlan::Join(join), [left]) = (plan, &mut inputs[..])
                && self.pooler.isolates_units()
                && reads_private(input)
            {
                // Its keys and the join must see the same rows.
                *left = self.settle(left.clone())?;
                self.lookahead.offer_keys(join, left);
            }
            inputs.push(self.node(input, below)?);
        }
        let inputs = self.with_one_kind_of_unit(inputs, plan)?;
        self.lookahead.enter(plan, place.ignores_padding);
        let reads_units = inputs.iter().any(Rel::is_owned);
        self.node = number;
        if self.pooler.hides_failures() && !inputs.iter().all(Rel::is_public) {
            allowed::check_flat_keys(plan)?;
        }
        let rel = self.operator(plan, inputs, place)?;
        check_size(&rel.plan)?;
        let is_aggregate = matches!(plan, LogicalPlan::Aggregate(_));
        let at_once =
            self.release_at.contains(&number) || (is_aggregate && self.releases_each_aggregate());
        // A mechanism that isolates units has made its release by now.
        let is_released = self.pooler.isolates_units() && reads_units && rel.is_public();
        if !at_once || !(is_released || matches!(rel.kind, RelKind::Pooled)) {
            return Ok(rel);
        }
        self.release_once(rel, plan)
    }

    /// Releases `rel`, which `plan` has become. A second release of one plan would be paid for
    /// again, and the two could be averaged.
    fn release_once(&mut self, rel: Rel, plan: &LogicalPlan) -> Result<Rel> {
        let released = match self.released.get(plan) {
            Some(released) => released.clone(),
            None => self.release(rel)?,
        };
        self.released.insert(plan.clone(), released.clone());
        self.rename(released)
    }

    /// The rule for each operator. No arm is a wildcard, so a new operator gets none by accident.
    fn operator(
        &mut self,
        plan: &LogicalPlan,
        mut inputs: Vec<Rel>,
        place: NodePlace,
    ) -> Result<Rel> {
        match plan {
            LogicalPlan::TableScan(scan) => self.scan(scan),
            LogicalPlan::SubqueryAlias(_) | LogicalPlan::Repartition(_) => Ok(inputs.remove(0)),
            LogicalPlan::Projection(node) => {
                self.project(inputs.remove(0), &node.expr, node.input.schema())
            }
            LogicalPlan::Filter(node) => {
                self.filter(inputs.remove(0), &node.predicate, node.input.schema())
            }
            LogicalPlan::Join(node) => self.join(inputs.remove(0), inputs.remove(0), node),
            LogicalPlan::Union(_) => self.union_all(inputs),
            LogicalPlan::Aggregate(node) => self.aggregate(inputs.remove(0), node, place),
            LogicalPlan::Window(node) => self.window(inputs.remove(0), node),
            LogicalPlan::Sort(node) if node.fetch.is_none() && !place.ordered => {
                Ok(inputs.remove(0))
            }
            // Sorting needs released values, and the worlds are shown before any release.
            LogicalPlan::Sort(_) | LogicalPlan::Limit(_)
                if self.output == Output::Worlds
                    && place.at_top
                    && matches!(inputs[0].kind, RelKind::Pooled) =>
            {
                Ok(inputs.remove(0))
            }
            LogicalPlan::Sort(node) => self.sort(inputs.remove(0), node),
            LogicalPlan::Limit(node) => self.limit(inputs.remove(0), node),
            LogicalPlan::Unnest(node) if inputs[0].is_owned() => {
                self.unnest_owned(inputs.remove(0), node)
            }
            LogicalPlan::Unnest(node) => {
                self.after_release(inputs.remove(0), node.input.schema(), plan)
            }
            LogicalPlan::Subquery(_) => Err(allowed::leftover_subquery().into()),
            LogicalPlan::Distinct(_)
            | LogicalPlan::RecursiveQuery(_)
            | LogicalPlan::EmptyRelation(_)
            | LogicalPlan::Values(_)
            | LogicalPlan::Statement(_)
            | LogicalPlan::Explain(_)
            | LogicalPlan::Analyze(_)
            | LogicalPlan::Extension(_)
            | LogicalPlan::Dml(_)
            | LogicalPlan::Ddl(_)
            | LogicalPlan::Copy(_)
            | LogicalPlan::DescribeTable(_) => Err(unknown_operator("this statement").into()),
        }
    }

    /// Whether the mechanism releases each aggregate by itself, and this query releases at all.
    pub fn releases_each_aggregate(&self) -> bool {
        self.pooler.releases_each_aggregate() && self.output != Output::Worlds
    }

    /// A column name that is like `hint`, and not in use.
    pub fn fresh(&mut self, hint: &str) -> String {
        self.names += 1;
        let stem: String = hint
            .chars()
            .take_while(|&letter| letter.is_alphanumeric() || letter == '_')
            .take(32)
            .collect();
        format!("{stem}#{}", self.names)
    }

    /// A column that equals no other so far.
    pub fn new_col(&mut self, expr: Expr, data_type: DataType) -> Col {
        self.names += 1;
        Col::new(expr, data_type, self.names)
    }

    /// A plan that reads no private row, under new column names.
    pub fn public(&mut self, plan: LogicalPlan) -> Result<Rel> {
        let mut exprs = Vec::new();
        let mut cols = Vec::new();
        for (column, field) in plan.schema().columns().into_iter().zip(plan.schema().fields()) {
            let name = self.fresh(field.name());
            exprs.push(Expr::Column(column).alias(&name));
            cols.push(self.new_col(plans::column(name), field.data_type().clone()));
        }
        Ok(Rel {
            plan: plans::project(plan, exprs)?,
            cols,
            kind: RelKind::Public,
            worlds: None,
            phase: 0,
        })
    }

    fn sort(&mut self, input: Rel, node: &Sort) -> Result<Rel> {
        if let RelKind::Owned(_) = input.kind {
            // The order of owned rows can only matter to a LIMIT or the root, which are refused.
            return if node.fetch.is_some() { Err(owned_limit(&input)) } else { Ok(input) };
        }
        // An order by unnoised values would tell how they compare.
        let mut rel = self.release(input)?;
        let key = |key: &SortExpr| {
            Ok(key.with_expr(self.translate(&key.expr, node.input.schema(), &rel)?.expr))
        };
        let expr = node.expr.iter().map(key).collect::<Result<_>>()?;
        rel.plan = LogicalPlan::Sort(Sort { expr, input: Arc::new(rel.plan), fetch: node.fetch });
        Ok(rel)
    }

    /// Pooled rows are released first, or which of them remain would depend on unnoised values.
    fn limit(&mut self, input: Rel, node: &Limit) -> Result<Rel> {
        if let RelKind::Owned(_) = input.kind {
            return Err(owned_limit(&input));
        }
        let mut rel = self.release(input)?;
        rel.plan = LogicalPlan::Limit(Limit { input: Arc::new(rel.plan), ..node.clone() });
        Ok(rel)
    }

    /// Runs a node that has no rule, unchanged, on released rows.
    fn after_release(&mut self, input: Rel, schema: &DFSchema, node: &LogicalPlan) -> Result<Rel> {
        let released = self.release(input)?;
        cut::check_unprotected(&released)?;
        let Rel { plan, cols, phase, .. } = released;
        let restored = cols
            .into_iter()
            .zip(schema.iter())
            .map(|(col, (table, field))| col.expr.alias_qualified(table.cloned(), field.name()));
        let input = plans::project(plan, restored.collect())?;
        let rebuilt = node.clone().map_children(|_| Ok(Transformed::yes(input.clone())))?.data;
        Ok(Rel { phase, ..self.public(rebuilt.recompute_schema()?)? })
    }
}

fn check_size(plan: &LogicalPlan) -> Result<()> {
    let mut nodes = 0;
    let too_large = plans::any_node(plan, |_| {
        nodes += 1;
        nodes > MAX_PLAN_NODES
    });
    if too_large {
        let detail = format!("the private plan would have more than {MAX_PLAN_NODES} operators");
        return Err(Code::TooComplex
            .refuse(detail, "use fewer nested outer joins and grouping sets, or split the query")
            .into());
    }
    Ok(())
}

/// Whether a unit's row is within a LIMIT depends on other units' rows.
fn owned_limit(rel: &Rel) -> Stop {
    let table = match rel.single_owner() {
        Ok(owner) => &owner.table,
        Err(refusal) => return refusal.into(),
    };
    Code::OwnedLimit
        .refuse(
            format!("LIMIT picks among rows of {table} that each belong to one unit"),
            "aggregate across units first, and put ORDER BY and LIMIT on that result",
        )
        .into()
}

/// An operator without a rule might let one unit's row depend on another's.
fn unknown_operator(what: &str) -> Refusal {
    Code::Operator.refuse(
        format!("{what} is not supported on private rows"),
        "aggregate across units first, and apply it to that result",
    )
}
