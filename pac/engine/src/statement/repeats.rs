//! SQL allows `SELECT a, a`, but DataFusion wants each column to have a name of its own.

use std::collections::HashMap;
use std::convert::Infallible;
use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    Expr, Ident, Select, SelectItem, Statement, VisitMut, VisitorMut, visit_expressions_mut,
};

/// Gives an alias to each repeat in a select list.
struct Renamer;

impl VisitorMut for Renamer {
    type Break = Infallible;

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<Infallible> {
        let mut seen = HashMap::new();
        // Plain columns come first, and so keep their names.
        let is_plain = |item: &&mut SelectItem| {
            matches!(
                item,
                SelectItem::UnnamedExpr(Expr::Identifier(_) | Expr::CompoundIdentifier(_))
            )
        };
        let (plain, computed): (Vec<_>, Vec<_>) = select.projection.iter_mut().partition(is_plain);
        for item in plain.into_iter().chain(computed) {
            let SelectItem::UnnamedExpr(expr) = item else { continue };
            let repeats = seen
                .entry(as_named(expr).to_string())
                .and_modify(|count| *count += 1)
                .or_insert(0usize);
            if *repeats > 0 {
                let name = match &*expr {
                    Expr::Identifier(name) => name.value.clone(),
                    other => other.to_string(),
                };
                let alias = Ident::with_quote('"', format!("{name}:{repeats}"));
                *item = SelectItem::ExprWithAlias { expr: expr.clone(), alias };
            }
        }
        ControlFlow::Continue(())
    }
}

/// What DataFusion names a column by: it leaves out casts, and most of a subquery.
fn as_named(expr: &Expr) -> Expr {
    let mut bare = expr.clone();
    let ControlFlow::<Infallible>::Continue(()) = visit_expressions_mut(&mut bare, |node| {
        let word = |word: &str| Expr::Identifier(Ident::new(word));
        *node = match node {
            Expr::Cast { expr, .. } | Expr::Nested(expr) => std::mem::replace(expr, word("")),
            Expr::Exists { .. } | Expr::InSubquery { .. } => word("a test of a subquery"),
            Expr::Subquery(query) => match query.body.as_select() {
                Some(select) => word(
                    &Vec::from_iter(select.projection.iter().map(ToString::to_string)).join(", "),
                ),
                None => return ControlFlow::Continue(()),
            },
            _ => return ControlFlow::Continue(()),
        };
        ControlFlow::Continue(())
    });
    bare
}

/// Names the repeats of `a` as `a:1`, `a:2` and so on.
pub fn name_repeated_columns(statement: &mut Statement) {
    let ControlFlow::Continue(()) = statement.visit(&mut Renamer);
}
