//! How much time and memory one unit can add to a job, from the SQL and public facts alone.
//!
//! A query can make one unit's rows expensive, by joining them to a long series or growing a text,
//! and then watch the clock. So a job is delayed by a random time that is several times this bound,
//! or refused. It is an estimate, and no proof.

mod expressions;
mod public;
mod width;

use std::time::Duration;

use datafusion::common::JoinType;
use datafusion::logical_expr::{Expr, Join, LogicalPlan, Unnest};
use pac_common::{Code, Refusal, Result, plans};

use crate::functions::bounded::Step;
use crate::governed::reads_private;
use crate::rewrite::pairs::{MAX_MATCHES, MAX_PAIRS, is_crowded};
use expressions::{Cost, stored_size};

pub use public::{PublicFacts, PublicRows};
pub use width::{check_row_width, fitting_batch_rows, with_copyable_values};

/// The rows that a unit is taken to have in one table.
const OWN_ROWS: f64 = 32.0;
/// The rows that an operator takes at a time.
const BATCH_ROWS: f64 = 8192.0;
/// What a row costs an operator that hashes or sorts it.
const ROW_SECONDS: f64 = 30e-9;
/// What it costs to copy one byte.
const COPY_SECONDS: f64 = 1e-9;
/// What a group that a unit votes for can cost the release.
const VOTE_SECONDS: f64 = 20e-6;
/// The machine's own jitter hides so much.
const UNNOTICED_SECONDS: f64 = 0.5e-3;
/// A delay of up to so many times the work leaves a guesser right 55% of the time.
const DELAY_FACTOR: f64 = 10.0;
const MAX_SECONDS: f64 = 1.0;
/// Well within the offsets of an Arrow array.
const MAX_BYTES: f64 = (256 << 20) as f64;

/// A bound on what one unit can add to one job.
#[derive(Clone, Copy, Default)]
pub struct Work {
    seconds: f64,
    bytes: f64,
}

/// One unit's rows at one node.
struct Load {
    rows: f64,
    /// The most bytes of a value in each column.
    sizes: Vec<f64>,
    /// The rows are readied for a join of many with many.
    is_capped: bool,
}

impl Work {
    /// That of `job`, whose public sides are looked up in `rows` unless `facts` has them.
    pub async fn of(
        job: &LogicalPlan,
        facts: &mut PublicFacts,
        rows: &dyn PublicRows,
    ) -> Result<Self> {
        let mut joins = Vec::new();
        plans::any_node(job, |node| {
            if let LogicalPlan::Join(join) = node {
                joins.extend(public_side(join));
            }
            false
        });
        for (side, keys) in joins {
            facts.learn(side, keys, rows).await?;
        }
        let mut work = Self::default();
        let load = work.load(job, facts)?;
        work.seconds += (load.rows / OWN_ROWS).min(1024.0) * VOTE_SECONDS;
        Ok(work)
    }

    /// Refuses work that could reach a process's limits, or would need too long a delay.
    pub fn check(self, timeout: Option<Duration>, memory: usize) -> Result<(), Refusal> {
        let share_of_timeout =
            timeout.map_or(f64::MAX, |limit| limit.as_secs_f64() / (2.0 * DELAY_FACTOR));
        let shown = if self.seconds > MAX_SECONDS.min(share_of_timeout) {
            "time"
        } else if self.bytes > MAX_BYTES.min(memory as f64 / 8.0) {
            "memory"
        } else {
            return Ok(());
        };
        Err(Code::TooComplex.refuse(
            format!("one unit's rows could cause so much work that the query's {shown} would show that unit"),
            "join each private row to fewer public ones, by an equality on their key; build no long texts or lists from private values; and give regular expressions a short constant pattern",
        ))
    }

    /// The job waits for a random part of this. It is zero for an ordinary query.
    pub fn longest_delay(self) -> Duration {
        let seconds = (self.seconds - UNNOTICED_SECONDS).clamp(0.0, MAX_SECONDS);
        Duration::from_secs_f64(DELAY_FACTOR * seconds)
    }

    /// Whether what hides `other` hides this too.
    pub fn is_hidden_as(self, other: Self) -> bool {
        self.seconds <= 2.0 * other.seconds.max(UNNOTICED_SECONDS)
            && self.bytes <= 2.0 * other.bytes.max(1e6)
    }

    /// Adds the work of `plan`, and returns what it gives.
    fn load(&mut self, plan: &LogicalPlan, facts: &PublicFacts) -> Result<Load> {
        let stored =
            || plan.schema().fields().iter().map(|field| stored_size(field.data_type())).collect();
        if !reads_private(plan) {
            return Ok(Load { rows: 0.0, sizes: stored(), is_capped: false });
        }
        let mut input = match plan {
            LogicalPlan::Join(join) => return self.join(join, facts),
            LogicalPlan::TableScan(scan) => {
                let schema = plans::input_schema(plan)?;
                let sizes: Vec<f64> =
                    schema.fields().iter().map(|field| stored_size(field.data_type())).collect();
                self.evaluate(&scan.filters, &schema, &sizes, OWN_ROWS);
                return Ok(Load { rows: OWN_ROWS, sizes: stored(), is_capped: false });
            }
            LogicalPlan::Union(union) => {
                let mut all = Load { rows: 0.0, sizes: stored(), is_capped: false };
                for branch in &union.inputs {
                    let branch = self.load(branch, facts)?;
                    all.rows += branch.rows;
                    all.sizes
                        .iter_mut()
                        .zip(branch.sizes)
                        .for_each(|(size, own)| *size = size.max(own));
                }
                return Ok(all);
            }
            other => self.load(other.inputs()[0], facts)?,
        };
        if let LogicalPlan::Unnest(node) = plan
            && !unnests_entries(node)
        {
            return Ok(self.unnest(node, &input));
        }
        let exprs = if let LogicalPlan::Unnest(_) = plan { Vec::new() } else { plan.expressions() };
        let results = self.evaluate(&exprs, plan.inputs()[0].schema(), &input.sizes, input.rows);
        match plan {
            LogicalPlan::Projection(_) | LogicalPlan::Aggregate(_) => input.sizes = results,
            LogicalPlan::Window(_) => input.sizes.extend(results),
            _ => {}
        }
        if let LogicalPlan::Aggregate(_) | LogicalPlan::Window(_) = plan {
            self.seconds += input.rows * ROW_SECONDS;
        }
        input.sizes.resize(plan.schema().fields().len(), 0.0);
        Ok(input)
    }

    /// A list has no more items than bytes. Each item gets a copy of the other columns, all in one batch.
    fn unnest(&mut self, node: &Unnest, input: &Load) -> Load {
        let is_list = |index: &usize| node.list_type_columns.iter().any(|(own, _)| own == index);
        let (lists, others): (Vec<usize>, Vec<usize>) =
            node.dependency_indices.iter().copied().partition(is_list);
        let rows = input.rows * lists.iter().map(|&index| input.sizes[index]).fold(1.0, f64::max);
        let copied: f64 = others.iter().map(|&index| input.sizes[index]).sum();
        self.seconds += rows * (ROW_SECONDS + copied * COPY_SECONDS);
        self.bytes = self.bytes.max(rows * copied);
        let sizes = node.dependency_indices.iter().map(|&index| input.sizes[index]).collect();
        Load { rows, sizes, is_capped: false }
    }

    /// Adds the work of `exprs` on so many `rows`, and returns the sizes of their results.
    fn evaluate(
        &mut self,
        exprs: &[Expr],
        schema: &datafusion::common::DFSchema,
        sizes: &[f64],
        rows: f64,
    ) -> Vec<f64> {
        let mut cost = Cost::on(rows);
        let results = exprs.iter().map(|expr| cost.size_of(expr, schema, sizes)).collect();
        self.seconds += cost.for_each_row * rows + cost.for_any_row;
        self.bytes = self.bytes.max(cost.largest * rows.min(BATCH_ROWS));
        results
    }

    fn join(&mut self, join: &Join, facts: &PublicFacts) -> Result<Load> {
        use JoinType::*;
        let mut sides = [self.load(&join.left, facts)?, self.load(&join.right, facts)?];
        let kept = usize::from(matches!(join.join_type, RightSemi | RightAnti | RightMark));
        let shows_pairs = join.join_type == Inner || join.join_type.is_outer();
        let is_cap = !shows_pairs && is_crowded([&join.left, &join.right][1 - kept]);
        let most = sides[0].rows.max(sides[1].rows);
        let pairs = if let Some((side, keys)) = public_side(join) {
            let known = facts.of(side, keys);
            let sizes = &mut sides[usize::from(reads_private(&join.left))].sizes;
            sizes.iter_mut().for_each(|size| *size = size.max(known.widest));
            most * known.matches.max(1.0)
        } else if is_cap {
            most
        } else if !sides.iter().any(|side| side.is_capped) {
            // One side is single but for its public tables.
            sides[0].rows * sides[1].rows / OWN_ROWS
        } else if shows_pairs {
            most.max(MAX_PAIRS as f64)
        } else {
            sides[kept].rows * MAX_MATCHES as f64
        };
        let sizes = [&sides[0].sizes[..], &sides[1].sizes[..]].concat();
        let schema = plans::input_schema(&LogicalPlan::Join(join.clone()))?;
        let keys = join.on.iter().flat_map(|(left, right)| [left.clone(), right.clone()]);
        self.evaluate(&keys.collect::<Vec<_>>(), &schema, &sizes, most);
        self.evaluate(join.filter.as_slice(), &schema, &sizes, pairs);
        self.seconds += pairs * ROW_SECONDS;
        if shows_pairs {
            let width = sizes.iter().copied().fold(0.0, f64::max);
            self.bytes = self.bytes.max(width * pairs.min(BATCH_ROWS));
            return Ok(Load { rows: pairs, sizes, is_capped: false });
        }
        let mut sizes = std::mem::take(&mut sides[kept].sizes);
        sizes.resize(join.schema.fields().len(), 1.0);
        Ok(Load { rows: sides[kept].rows, sizes, is_capped: is_cap })
    }
}

/// Whether `node` is the one that follows bounding, whose rows have paid for it.
fn unnests_entries(node: &Unnest) -> bool {
    let is_bounding =
        |expr: &Expr| matches!(Step::of(&expr.clone().unalias()), Some(Step::Bound { .. }));
    matches!(node.input.as_ref(), LogicalPlan::Projection(below) if below.expr.iter().any(is_bounding))
}

/// The side of `join` that is public, and its keys, if the other side is not.
fn public_side(join: &Join) -> Option<(LogicalPlan, Vec<Expr>)> {
    let (left, right): (Vec<Expr>, Vec<Expr>) = join.on.iter().cloned().unzip();
    match (reads_private(&join.left), reads_private(&join.right)) {
        (false, true) => Some((join.left.as_ref().clone(), left)),
        (true, false) => Some((join.right.as_ref().clone(), right)),
        _ => None,
    }
}
