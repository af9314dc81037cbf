//! Builds pieces of SQL's syntax tree.

use std::ops::ControlFlow;

use datafusion::common::Result;
use datafusion::sql::sqlparser::ast::{
    Expr, Function, FunctionArg, FunctionArgExpr, FunctionArgumentList, FunctionArguments, Ident,
    ObjectName, Query, Value, VisitMut, visit_expressions, visit_expressions_mut,
};
use datafusion::sql::sqlparser::parser::Parser;
use pac_common::{Code, Error};

use crate::SqlDialect;

/// The most nodes that one template may copy. Nested calls double theirs at each level.
const MAX_COPIED_NODES: usize = 20_000;

/// A plain call of the function `name`.
pub fn call(name: &str, arguments: Vec<Expr>) -> Expr {
    let args = arguments.into_iter().map(FunctionArgExpr::Expr).map(FunctionArg::Unnamed).collect();
    Expr::Function(Function {
        name: ObjectName::from(vec![Ident::new(name)]),
        args: FunctionArguments::List(FunctionArgumentList {
            duplicate_treatment: None,
            args,
            clauses: Vec::new(),
        }),
        parameters: FunctionArguments::None,
        uses_odbc_syntax: false,
        filter: None,
        null_treatment: None,
        over: None,
        within_group: Vec::new(),
    })
}

pub fn text(value: impl Into<String>) -> Expr {
    Expr::value(Value::SingleQuotedString(value.into()))
}

/// The text that `expr` is a literal of.
pub fn text_of(expr: &Expr) -> Option<String> {
    match expr {
        Expr::Value(value) => value.clone().into_string(),
        Expr::Nested(inner) => text_of(inner),
        _ => None,
    }
}

/// The whole number that `expr` is a literal of.
pub fn count_of(expr: &Expr) -> Option<u32> {
    let Expr::Value(value) = expr else { return None };
    if let Value::Number(digits, _) = &value.value { digits.parse().ok() } else { None }
}

pub fn parse_expr(template: &str) -> Result<Expr> {
    Ok(Parser::new(&SqlDialect).try_with_sql(template)?.parse_expr()?)
}

pub fn parse_query(template: &str) -> Result<Box<Query>> {
    Ok(Parser::new(&SqlDialect).try_with_sql(template)?.parse_query()?)
}

/// The expression `template`, with `arguments` in place of `$1`, `$2` and so on.
pub fn fill(template: &str, arguments: &[Expr]) -> Result<Expr> {
    substitute(parse_expr(template)?, arguments)
}

/// The same for a template that is parsed.
pub fn substitute<T: VisitMut>(mut template: T, arguments: &[Expr]) -> Result<T> {
    let mut is_used = vec![false; arguments.len()];
    let mut copied = 0;
    let outcome = visit_expressions_mut(&mut template, |expr| {
        let Some(index) = hole_of(expr) else { return ControlFlow::Continue(()) };
        if std::mem::replace(&mut is_used[index], true) {
            visit_expressions(&arguments[index], |_| {
                copied += 1;
                if copied > MAX_COPIED_NODES {
                    ControlFlow::Break(())
                } else {
                    ControlFlow::Continue(())
                }
            })?;
        }
        *expr = Expr::Nested(Box::new(arguments[index].clone()));
        ControlFlow::Continue(())
    });
    if outcome.is_break() {
        let detail = "too many calls that use an argument twice are nested in each other";
        let refusal = Code::TooComplex.refuse(detail, "name the inner one in a subquery");
        return Err(Error::from(refusal).into());
    }
    Ok(template)
}

fn hole_of(expr: &Expr) -> Option<usize> {
    let Expr::Value(value) = expr else { return None };
    let Value::Placeholder(name) = &value.value else { return None };
    name.strip_prefix('$')?.parse::<usize>().ok()?.checked_sub(1)
}

/// Whether any expression in `node`, or in its subqueries, passes `test`.
pub fn any_expr(
    node: &impl datafusion::sql::sqlparser::ast::Visit,
    mut test: impl FnMut(&Expr) -> bool,
) -> bool {
    let stop =
        |expr: &Expr| if test(expr) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) };
    visit_expressions(node, stop).is_break()
}

/// `None` unless each of `arguments` is an expression without a name.
pub fn plain_arguments(arguments: &[FunctionArg]) -> Option<Vec<Expr>> {
    let plain = |argument: &FunctionArg| match argument {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => Some(expr.clone()),
        _ => None,
    };
    arguments.iter().map(plain).collect()
}

pub fn is_column(expr: &Expr) -> bool {
    matches!(expr, Expr::Identifier(_) | Expr::CompoundIdentifier(_))
}
