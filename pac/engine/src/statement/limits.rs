//! Limits on a statement, checked before any work that recurses or could explode.

use std::collections::HashMap;
use std::ops::ControlFlow;

use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::sqlparser::ast::{
    Expr, GroupByExpr, ObjectName, Query, Select, Statement, TableFactor, Visit, Visitor,
};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};
use pac_catalog::catalog::User;
use pac_common::{Code, Refusal, meter};

use super::is_word;

/// An admin's statement may load rows. An analyst's tokens must fit what planning may take.
const MAX_BYTES: usize = 4 << 20;
const MAX_ANALYST_BYTES: usize = 1 << 20;
/// For so many bytes, an admin's statement may plan as long again.
const BYTES_PER_ALLOWANCE: f64 = (64 << 10) as f64;
/// DataFusion's own limit, which it checks only after it has listed them.
const MAX_GROUPING_SETS: usize = 4096;
/// The parser takes up to four steps for each.
const MAX_PARENTHESES: usize = pac_catalog::views::PARSER_DEPTH / 4;
/// Operators in a chain, such as `a OR b OR ...`, which the parser nests.
const MAX_CHAIN: usize = 2000;
/// Uses of tables and subqueries, with each use of a CTE counting all of its own.
const MAX_RELATIONS: usize = 400;
const MAX_PLAN_NODES: usize = 5000;

fn too_complex(detail: String) -> Refusal {
    Code::TooComplex.refuse(
        detail,
        "split the statement; write long OR chains as IN lists, and load many rows from a file",
    )
}

/// Also sets how long the statement may plan.
pub fn check_length(sql: &str, user: &User) -> Result<(), Refusal> {
    let most = if user.admin { MAX_BYTES } else { MAX_ANALYST_BYTES };
    if sql.len() > most {
        return Err(too_complex(format!("the statement is longer than {} MiB", most >> 20)));
    }
    if user.admin {
        meter::allow(sql.len() as f64 / BYTES_PER_ALLOWANCE);
    }
    Ok(())
}

/// A CUBE of 24 columns has sixteen million.
pub fn check_grouping_sets(statement: &Statement) -> Result<(), Refusal> {
    /// Stops at a SELECT that has too many.
    struct TooMany;
    impl Visitor for TooMany {
        type Break = ();

        fn pre_visit_select(&mut self, select: &Select) -> ControlFlow<()> {
            let GroupByExpr::Expressions(keys, _) = &select.group_by else {
                return ControlFlow::Continue(());
            };
            let sets = |key: &Expr| match key {
                Expr::Cube(columns) => 2f64.powi(columns.len() as i32),
                Expr::Rollup(columns) => columns.len() as f64 + 1.0,
                Expr::GroupingSets(sets) => sets.len() as f64,
                _ => 1.0,
            };
            if keys.iter().map(sets).product::<f64>() > MAX_GROUPING_SETS as f64 {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            }
        }
    }
    if statement.visit(&mut TooMany).is_break() {
        let detail = format!("a GROUP BY has more than {MAX_GROUPING_SETS} grouping sets");
        return Err(Code::TooComplex.refuse(detail, "name the ones that you need in GROUPING SETS"));
    }
    Ok(())
}

/// Bounds the depth of the syntax tree from the tokens alone, since walking it recurses.
pub fn check_nesting(tokens: &[TokenWithSpan]) -> Result<(), Refusal> {
    /// What stands in one pair of parentheses.
    #[derive(Default)]
    struct Nesting {
        /// Operators since the last comma.
        chain: usize,
        /// Set operators, which commas do not end.
        sets: usize,
        /// The longest chain that has ended, with those inside it.
        longest: usize,
        /// The depth of the deepest parentheses in the current chain.
        inner: usize,
    }
    let depth = |level: &Nesting| level.sets + level.longest.max(level.chain + level.inner);
    let mut levels = vec![Nesting::default()];
    for token in tokens.iter().map(|token| &token.token) {
        let is_any = |words: &[&str]| words.iter().any(|word| is_word(token, word));
        let closed = (matches!(token, Token::RParen | Token::RBracket) && levels.len() > 1)
            .then(|| levels.pop())
            .flatten();
        let Some(level) = levels.last_mut() else { continue };
        match token {
            Token::RParen | Token::RBracket => {
                level.inner = level.inner.max(closed.map_or(0, |closed| depth(&closed) + 1))
            }
            Token::LParen | Token::LBracket => level.chain += 1,
            _ if *token == Token::Comma || is_any(&["WHEN"]) => {
                level.longest = level.longest.max(level.chain + level.inner);
                level.chain = 0;
                level.inner = 0;
            }
            _ if is_any(&["UNION", "INTERSECT", "EXCEPT", "JOIN"]) => level.sets += 1,
            Token::Word(_) => {
                level.chain += usize::from(is_any(&[
                    "AND", "OR", "XOR", "IS", "IN", "LIKE", "ILIKE", "SIMILAR", "AT", "COLLATE",
                    "NOT", "CASE",
                ]))
            }
            Token::Number(..) | Token::SingleQuotedString(_) | Token::Period => {}
            _ => level.chain += 1,
        }
        if depth(level) > MAX_CHAIN {
            return Err(too_complex(format!(
                "an expression chains more than {MAX_CHAIN} operators"
            )));
        }
        if matches!(token, Token::LParen | Token::LBracket) {
            levels.push(Nesting::default());
        }
        if levels.len() > MAX_PARENTHESES + 1 {
            return Err(too_complex(format!(
                "the statement nests more than {MAX_PARENTHESES} parentheses"
            )));
        }
    }
    Ok(())
}

/// Thirty CTEs that each join the last with itself would make a plan of a billion scans.
pub fn check_expansion(statement: &Statement) -> Result<(), Refusal> {
    /// Counts relations as if each CTE were written out.
    #[derive(Default)]
    struct Expansion {
        /// The relations in each query that is open, innermost last.
        open: Vec<usize>,
        /// The name of each CTE that is still to be counted, by the address of its query.
        names: HashMap<*const Query, String>,
        /// The relations in each CTE.
        ctes: HashMap<String, usize>,
    }
    impl Expansion {
        fn add(&mut self, relations: usize) -> ControlFlow<()> {
            let Some(count) = self.open.last_mut() else { return ControlFlow::Continue(()) };
            *count += relations;
            if *count > MAX_RELATIONS { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        }
    }
    impl Visitor for Expansion {
        type Break = ();

        fn pre_visit_query(&mut self, query: &Query) -> ControlFlow<()> {
            let ctes = query.with.iter().flat_map(|with| &with.cte_tables);
            self.names.extend(ctes.map(|cte| {
                (std::ptr::from_ref(cte.query.as_ref()), cte.alias.name.value.to_lowercase())
            }));
            self.open.push(0);
            ControlFlow::Continue(())
        }

        fn post_visit_query(&mut self, query: &Query) -> ControlFlow<()> {
            let relations = self.open.pop().unwrap_or(0);
            let Some(name) = self.names.remove(&std::ptr::from_ref(query)) else {
                return self.add(relations);
            };
            let known = self.ctes.entry(name).or_default();
            *known = relations.max(*known);
            ControlFlow::Continue(())
        }

        fn pre_visit_table_factor(&mut self, _: &TableFactor) -> ControlFlow<()> {
            self.add(1)
        }

        fn pre_visit_relation(&mut self, name: &ObjectName) -> ControlFlow<()> {
            let name = name
                .0
                .last()
                .and_then(|part| part.as_ident())
                .map(|name| name.value.to_lowercase());
            self.add(name.and_then(|name| self.ctes.get(&name)).copied().unwrap_or(0))
        }
    }
    match statement.visit(&mut Expansion::default()) {
        ControlFlow::Break(()) => Err(too_complex(format!(
            "the statement uses more than {MAX_RELATIONS} tables and subqueries, with CTEs \
             written out"
        ))),
        ControlFlow::Continue(()) => Ok(()),
    }
}

/// Catches what views add.
pub fn check_plan_size(plan: &LogicalPlan) -> Result<(), Refusal> {
    let mut nodes = 0;
    let is_too_large = pac_common::plans::any_node(plan, |_| {
        nodes += 1;
        nodes > MAX_PLAN_NODES
    });
    if is_too_large {
        Err(too_complex(format!(
            "the plan has more than {MAX_PLAN_NODES} operators, with views written out"
        )))
    } else {
        Ok(())
    }
}
