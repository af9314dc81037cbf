//! Comparisons with several values at once: `(a, b) IN (SELECT ...)` and `LIKE ANY`.

use std::ops::ControlFlow;

use datafusion::common::{Result, not_impl_err};
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Expr, Query, TableFactor, VisitMut, VisitorMut,
};

use crate::ast::{fill, parse_expr, substitute};

/// Each pattern is one more level of an expression.
const MAX_PATTERNS: usize = 200;

/// Rewords the tests among the `AND`s of a `WHERE`, where NULL counts as false and one join will do.
pub fn mend_condition(condition: &mut Expr) -> Result<()> {
    let mut pending = vec![condition];
    while let Some(part) = pending.pop() {
        if let Expr::InSubquery { expr, subquery, negated } = part
            && let Expr::Tuple(row) = expr.as_ref()
        {
            let template =
                if *negated { "NOT EXISTS (ROWS IS NOT FALSE)" } else { "EXISTS (ROWS)" };
            *part = over_rows(template, row, subquery)?;
        } else if let Expr::BinaryOp { left, op: BinaryOperator::And, right } = part {
            pending.extend([left.as_mut(), right.as_mut()]);
        }
    }
    Ok(())
}

/// `row IN (subquery)`, with NULL where SQL has it.
pub fn row_in(row: &[Expr], subquery: &Query, negated: bool) -> Result<Expr> {
    let found = "CASE WHEN EXISTS (ROWS) THEN true WHEN NOT EXISTS (ROWS IS NULL) THEN false END";
    over_rows(&format!("{}{found}", if negated { "NOT " } else { "" }), row, subquery)
}

/// `ROWS` in `template` stands for the rows of `subquery` that equal `row`.
fn over_rows(template: &str, row: &[Expr], subquery: &Query) -> Result<Expr> {
    let names: Vec<String> = (1..=row.len()).map(|place| format!("__field_{place}")).collect();
    let equalities: Vec<String> =
        names.iter().zip(1..).map(|(name, place)| format!("{name} = ${place}")).collect();
    let rows = format!(
        "SELECT 1 FROM (SELECT 1) {STAND_IN} ({}) WHERE ({})",
        names.join(", "),
        equalities.join(" AND ")
    );
    let mut filled = substitute(parse_expr(&template.replace("ROWS", &rows))?, row)?;
    let ControlFlow::Continue(()) = VisitMut::visit(&mut filled, &mut Subquery(subquery));
    Ok(filled)
}

const STAND_IN: &str = "__stand_in";

/// Puts its query in place of each stand-in.
struct Subquery<'a>(&'a Query);

impl VisitorMut for Subquery<'_> {
    type Break = std::convert::Infallible;

    fn post_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<Self::Break> {
        if let TableFactor::Derived { subquery, alias: Some(alias), .. } = table
            && alias.name.value == STAND_IN
        {
            **subquery = self.0.clone();
            "__rows".clone_into(&mut alias.name.value);
        }
        ControlFlow::Continue(())
    }
}

/// `value LIKE ANY (ARRAY[...])`. `operator` is `LIKE` or one of its kin.
pub fn like_any(value: Expr, operator: &str, patterns: Expr) -> Result<Expr> {
    let patterns = match patterns {
        Expr::Nested(inner) => return like_any(value, operator, *inner),
        Expr::Array(array) if array.elem.len() <= MAX_PATTERNS => array.elem,
        Expr::Tuple(patterns) if patterns.len() <= MAX_PATTERNS => patterns,
        _ => {
            return not_impl_err!(
                "this {operator} ANY; list up to {MAX_PATTERNS} constant patterns, as in ARRAY['a%', 'b%']"
            );
        }
    };
    let tests = (0..patterns.len()).map(|index| format!(" OR $1 {operator} ${}", index + 2));
    fill(&format!("false{}", tests.collect::<String>()), &[vec![value], patterns].concat())
}
