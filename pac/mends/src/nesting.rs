//! Limits on nesting that takes DataFusion exponential time between two checkpoints of the planning meter.
//!
//! To see whether a `CASE` can be NULL, it asks about each `CASE` in its conditions once for each
//! operator above that. And it writes out `BETWEEN` and its kin with several copies of their operand.

use std::collections::{HashMap, HashSet};
use std::ops::ControlFlow;

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{BinaryExpr, Expr, LogicalPlan, Operator};
use datafusion::sql::sqlparser::ast::{self, BinaryOperator, Visit, Visitor};
use pac_common::{Code, Result};

const MAX_VISITS: f64 = 20_000.0;
const MAX_COPIES: f64 = 64.0;

/// What an expression costs in those ways.
#[derive(Clone, Copy, Default)]
struct Nesting {
    /// How often the innermost `CASE` is visited; 0 if there is none.
    visits: f64,
    /// The operators above the outermost.
    depth: f64,
    /// Of the innermost operand, once it is written out; 0 if there is just the one.
    copies: f64,
}

impl Nesting {
    fn or(self, other: Self) -> Self {
        Self {
            visits: self.visits.max(other.visits),
            depth: self.depth.max(other.depth),
            copies: self.copies.max(other.copies),
        }
    }

    fn under_operator(self) -> Self {
        Self { depth: if self.visits > 0.0 { self.depth + 1.0 } else { 0.0 }, ..self }
    }

    fn as_condition(self) -> Self {
        Self { visits: self.visits * (self.depth + 1.0), depth: 0.0, ..self }
    }

    fn under_case(self) -> Self {
        Self { visits: self.visits.max(1.0), depth: 0.0, ..self }
    }

    fn copied(self, times: f64) -> Self {
        Self { copies: self.copies.max(1.0) * times, ..self.under_operator() }
    }

    fn check(self) -> Result<Self> {
        if self.copies > MAX_COPIES {
            let detail = "too many of BETWEEN, IN, ANY and ALL are nested in each other's operands";
            return Err(Code::TooComplex.refuse(detail, "name the inner one in a subquery").into());
        }
        if self.visits <= MAX_VISITS {
            return Ok(self);
        }
        let detail =
            "too many CASEs are nested in each other's conditions, with subqueries written out";
        Err(Code::TooComplex.refuse(detail, "merge them into one CASE with more branches").into())
    }
}

/// Goes through a statement's expressions from the inside.
#[derive(Default)]
struct Walk {
    /// For each expression that is open, that of its operands so far.
    open: Vec<Nesting>,
    conditions: HashSet<*const ast::Expr>,
}

impl Visitor for Walk {
    type Break = pac_common::Error;

    fn pre_visit_expr(&mut self, expr: &ast::Expr) -> ControlFlow<Self::Break> {
        if let ast::Expr::Case { conditions, .. } = expr {
            self.conditions
                .extend(conditions.iter().map(|branch| std::ptr::from_ref(&branch.condition)));
        }
        self.open.push(Nesting::default());
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &ast::Expr) -> ControlFlow<Self::Break> {
        let operands = self.open.pop().unwrap_or_default();
        let mut own = match expr {
            ast::Expr::Case { .. } => operands.under_case(),
            ast::Expr::Nested(_)
            | ast::Expr::BinaryOp { op: BinaryOperator::And | BinaryOperator::Or, .. } => operands,
            ast::Expr::Between { .. } => operands.copied(2.0),
            // A short list becomes a chain of comparisons.
            ast::Expr::InList { list, .. } if list.len() <= 3 => operands.copied(list.len() as f64),
            ast::Expr::AnyOp { .. } | ast::Expr::AllOp { .. } => operands.copied(4.0),
            _ => operands.under_operator(),
        };
        if self.conditions.remove(&std::ptr::from_ref(expr)) {
            own = own.as_condition();
        }
        // What is in a subquery is planned by itself.
        let is_subquery = matches!(
            expr,
            ast::Expr::Subquery(_) | ast::Expr::Exists { .. } | ast::Expr::InSubquery { .. }
        );
        if let Some(parent) = self.open.last_mut() {
            *parent =
                parent.or(Nesting { copies: if is_subquery { 0.0 } else { own.copies }, ..own });
        }
        own.check().map_or_else(ControlFlow::Break, |_| ControlFlow::Continue(()))
    }
}

/// Checks each expression as it is written, before it is planned.
pub fn check_statement(statement: &ast::Statement) -> Result<()> {
    statement.visit(&mut Walk::default()).break_value().map_or(Ok(()), Err)
}

/// The columns that come from a `CASE`, by name.
type Columns = HashMap<String, Nesting>;

/// Checks each as it would be if the optimiser wrote out the columns that it reads.
pub fn check_plan(plan: &LogicalPlan) -> Result<()> {
    columns_of(plan).map(drop)
}

fn columns_of(plan: &LogicalPlan) -> Result<Columns> {
    let mut read = Columns::new();
    for input in plan.inputs() {
        for (name, nesting) in columns_of(input)? {
            let known = read.entry(name).or_default();
            *known = known.or(nesting);
        }
    }
    let mut own = Vec::new();
    plan.apply_expressions(|expr| {
        own.push(nesting_of(expr, &read));
        Ok(TreeNodeRecursion::Continue)
    })?;
    own.iter().try_for_each(|nesting| nesting.check().map(drop))?;
    let names = plan.schema().fields().iter().map(|field| field.name().clone());
    Ok(match plan {
        LogicalPlan::Projection(_) => {
            names.zip(own).filter(|(_, nesting)| nesting.visits > 0.0).collect()
        }
        // Its inputs' columns have other names.
        LogicalPlan::Union(_) => {
            let deepest = read.into_values().reduce(Nesting::or);
            names.filter_map(|name| Some((name, deepest?))).collect()
        }
        _ => read,
    })
}

fn nesting_of(expr: &Expr, columns: &Columns) -> Nesting {
    let is_condition = |part: &Expr| matches!(expr, Expr::Case(case) if case.when_then_expr.iter().any(|(when, _)| std::ptr::eq(part, &**when)));
    let mut operands = Nesting::default();
    // The closure never fails.
    let _ = expr.apply_children(|part| {
        let own = nesting_of(part, columns);
        operands = operands.or(if own.visits > 0.0 && is_condition(part) {
            own.as_condition()
        } else {
            own
        });
        Ok(TreeNodeRecursion::Continue)
    });
    match expr {
        Expr::Column(column) => columns.get(&column.name).copied().unwrap_or_default(),
        Expr::Case(_) => operands.under_case(),
        Expr::Alias(_) | Expr::BinaryExpr(BinaryExpr { op: Operator::And | Operator::Or, .. }) => {
            operands
        }
        _ => operands.under_operator(),
    }
}
