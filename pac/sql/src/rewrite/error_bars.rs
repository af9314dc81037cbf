//! Error bars: which cells show theirs, and those of arithmetic on released values, by the delta
//! method. Different cells count as independent.

use std::collections::{BTreeMap, HashMap};

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::functions::core::expr_fn::nullif;
use datafusion::functions::math::expr_fn::sqrt;
use datafusion::logical_expr::{BinaryExpr, Cast, Expr, Operator, TryCast, cast, lit};
use pac_common::plans::column;

use super::bands::results_of;
use super::relation::{Col, Rel, columns_of};
use super::{Result, Rewriter};
use crate::functions::make_total;
use crate::settings::ErrorBars;

/// These move their first argument too little to matter.
const NEUTRAL: [&str; 10] = [
    "as_bigint",
    "round",
    "round_half_even",
    "trunc",
    "floor",
    "ceil",
    "abs",
    "nullif",
    "coalesce",
    "first_known",
];
/// Slopes copy their operands, so a larger expression gets no bar.
const MAX_DEPTH: usize = 12;

/// By the column of a cell's error bar: how far a value moves with that cell.
type Slopes = BTreeMap<String, Expr>;

/// What the error bar of a 64-valued number would say. It follows the worlds' exact spread.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum BarKind {
    /// Of counts and rates, in which no unit's value is an outlier.
    Counts,
    /// Of one clipped sum.
    Sum,
    /// In a small group, it can betray an outlier.
    Telling,
    /// Of an extreme, whose error is mostly not noise.
    Misleading,
}

const HIDDEN_BARS: &str =
    "Some columns are noised but show no error bar; SET pac_stddev = true adds it.";

impl Rewriter {
    /// That of an expression over 64-valued columns.
    pub(super) fn bar_kind(&self, expr: &Expr) -> BarKind {
        let mut kinds = HashMap::new();
        // The closure never fails.
        let _ = expr.apply(|node| {
            let is_lanes = node.try_as_col().is_some_and(|own| self.lanes.contains_key(&own.name));
            let known = self.bar_kinds.get(node).copied().or(is_lanes.then_some(BarKind::Telling));
            kinds.extend(known.map(|kind| (node, kind)));
            Ok(if known.is_some() { TreeNodeRecursion::Jump } else { TreeNodeRecursion::Continue })
        });
        match kinds.values().copied().max().unwrap_or(BarKind::Counts) {
            BarKind::Sum if kinds.len() > 1 => BarKind::Telling,
            worst => worst,
        }
    }

    /// Notes whether one of the `sides` of a join brings noised values to the other's owned rows.
    pub(super) fn note_noise(&mut self, sides: [&Rel; 2]) {
        let is_noised = |rel: &&Rel| rel.is_public() && rel.cols.iter().any(|col| col.is_noisy);
        self.follows_noise |= sides.iter().any(is_noised) && sides.iter().any(|rel| rel.is_owned());
    }

    /// Whether a cell of this `kind` is followed by its bar.
    pub(super) fn shows_bar(&mut self, kind: BarKind) -> bool {
        let is_safe = self.pooler.hides_failures() && kind != BarKind::Telling;
        if self.error_bars == ErrorBars::Safe && !is_safe {
            self.notices.insert(HIDDEN_BARS);
            return false;
        }
        true
    }

    /// Gives an error bar to each of `cols`, which are not computed yet, if it can have one.
    pub(super) fn add_error_bars(&mut self, rel: &mut Rel, cols: &mut [Col]) -> Result<()> {
        if self.error_bars == ErrorBars::Off || !rel.is_public() {
            return Ok(());
        }
        for col in cols.iter_mut().filter(|col| col.stddev.is_none() && col.data_type.is_numeric())
        {
            let squares =
                slopes(&col.expr, rel, MAX_DEPTH).into_iter().flatten().map(|(bar, slope)| {
                    let moved = slope * column(bar);
                    moved.clone() * moved
                });
            if let Some(variance) = squares.reduce(|all, square| all + square) {
                // An operand may be one that the query's own CASE keeps from failing.
                let bar = make_total(nullif(sqrt(variance), lit(0.0)), rel.plan.schema())?.data;
                col.stddev = Some(self.add_column(rel, "stddev", bar)?);
            }
        }
        Ok(())
    }
}

/// `None` if `expr` has noise whose size is not known.
fn slopes(expr: &Expr, rel: &Rel, depth: usize) -> Option<Slopes> {
    let is_noisy = |expr: &Expr| {
        columns_of(expr).iter().any(|name| rel.find(name).is_some_and(|col| col.is_noisy))
    };
    if !is_noisy(expr) {
        return Some(Slopes::new());
    }
    let of = |operand: &Expr| slopes(operand, rel, depth.checked_sub(1)?);
    let arithmetic = |left: &Expr, op: Operator, right: &Expr| {
        let value = |operand: &Expr| cast(operand.clone(), DataType::Float64);
        let (of_left, of_right) = match op {
            Operator::Plus => (lit(1.0), lit(1.0)),
            Operator::Minus => (lit(1.0), lit(-1.0)),
            Operator::Multiply => (value(right), value(left)),
            Operator::Divide => {
                (lit(1.0) / value(right), lit(-1.0) * value(left) / value(right) / value(right))
            }
            _ => return None,
        };
        let mut all = Slopes::new();
        for (operand, factor) in [(left, of_left), (right, of_right)] {
            for (bar, slope) in of(operand)? {
                let sum = all
                    .remove(&bar)
                    .into_iter()
                    .fold(slope * factor.clone(), |sum, more| sum + more);
                all.insert(bar, sum);
            }
        }
        Some(all)
    };
    match expr {
        Expr::Column(own) => Some(Slopes::from([(rel.find(&own.name)?.stddev.clone()?, lit(1.0))])),
        Expr::Cast(Cast { expr, field }) | Expr::TryCast(TryCast { expr, field })
            if field.data_type().is_numeric() =>
        {
            of(expr)
        }
        Expr::Negative(operand) => arithmetic(&lit(0.0), Operator::Minus, operand),
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => arithmetic(left, *op, right),
        Expr::Case(case) => {
            match results_of(case).filter(|result| is_noisy(result)).collect::<Vec<_>>()[..] {
                [only] => of(only),
                _ => None,
            }
        }
        Expr::ScalarFunction(call) => match (call.name(), &call.args[..]) {
            ("checked_add", [left, right]) => arithmetic(left, Operator::Plus, right),
            ("checked_subtract", [left, right]) => arithmetic(left, Operator::Minus, right),
            ("checked_multiply", [left, right]) => arithmetic(left, Operator::Multiply, right),
            ("checked_divide", [left, right]) => arithmetic(left, Operator::Divide, right),
            (name, [first, others @ ..])
                if NEUTRAL.contains(&name) && !others.iter().any(is_noisy) =>
            {
                of(first)
            }
            _ => None,
        },
        _ => None,
    }
}
