//! `PIVOT` and `UNPIVOT` in `FROM`, as the subqueries that they stand for.

use datafusion::common::{Result, not_impl_err};
use datafusion::sql::sqlparser::ast::{
    Expr, ExprWithAlias, Ident, NullInclusion, PivotValueSource, Query, SetExpr, TableAlias,
    TableFactor,
};
use indexmap::IndexSet;

use super::spellings::{both, each_aggregate};
use crate::ast::{any_expr, fill, parse_query, substitute, text, text_of};

/// Replaces `table` if it is either.
pub fn mend(table: &mut TableFactor) -> Result<()> {
    *table = match table {
        TableFactor::Pivot {
            table,
            aggregate_functions: calls,
            value_column,
            value_source,
            default_on_null: None,
            alias,
        } => {
            let ([key], PivotValueSource::List(values)) = (&value_column[..], value_source) else {
                return not_impl_err!(
                    "this PIVOT; give it one column and list its values: FOR status IN ('a', 'b')"
                );
            };
            derived(pivot(key, values, calls)?, table, alias)
        }
        TableFactor::Pivot { .. } => return not_impl_err!("DEFAULT ON NULL; use coalesce()"),
        TableFactor::Unpivot { table, value, name, columns, null_inclusion, alias } => {
            let keeps_nulls = *null_inclusion == Some(NullInclusion::IncludeNulls);
            derived(unpivot(name, value, columns, keeps_nulls)?, table, alias)
        }
        _ => return Ok(()),
    };
    Ok(())
}

/// `query`, whose innermost `FROM` starts with a stand-in for `source`.
fn derived(mut query: Box<Query>, source: &TableFactor, alias: &Option<TableAlias>) -> TableFactor {
    fn read_from(query: &mut Query, source: &TableFactor) {
        let SetExpr::Select(select) = query.body.as_mut() else { return };
        match &mut select.from[0].relation {
            TableFactor::Derived { subquery, .. } => read_from(subquery, source),
            stand_in => *stand_in = source.clone(),
        }
    }
    read_from(&mut query, source);
    TableFactor::Derived { lateral: false, subquery: query, alias: alias.clone(), sample: None }
}

/// The column that `expr` names, without its table.
fn column_of(expr: &Expr) -> Option<&Ident> {
    match expr {
        Expr::Identifier(name) => Some(name),
        Expr::CompoundIdentifier(parts) => parts.last(),
        _ => None,
    }
}

/// `name` as the planner reads it, in quotes.
fn quoted(name: &Ident) -> String {
    let folded =
        if name.quote_style.is_some() { name.value.clone() } else { name.value.to_lowercase() };
    in_quotes(&folded)
}

fn in_quotes(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// The groups are those of all columns that neither `key` nor `calls` read.
fn pivot(key: &Expr, values: &[ExprWithAlias], calls: &[ExprWithAlias]) -> Result<Box<Query>> {
    let mut read = IndexSet::new();
    for expr in calls.iter().map(|call| &call.expr).chain([key]) {
        any_expr(expr, |node| {
            read.extend(column_of(node).map(quoted));
            false
        });
    }
    let mut cells = Vec::new();
    let mut items = Vec::new();
    for value in values {
        let title = match &value.alias {
            Some(alias) => alias.value.clone(),
            None => text_of(&value.expr).unwrap_or_else(|| value.expr.to_string()),
        };
        let matches = fill("$1 IS NOT DISTINCT FROM $2", &[key.clone(), value.expr.clone()])?;
        for call in calls {
            let mut cell = call.expr.clone();
            let mut has_aggregate = false;
            each_aggregate(&mut cell, |function| {
                function.filter = Some(Box::new(both(function.filter.take(), matches.clone())));
                has_aggregate = true;
            });
            if !has_aggregate {
                return not_impl_err!("PIVOT of {}; give it an aggregate", call.expr);
            }
            cells.push(cell);
            let title = match &call.alias {
                Some(alias) => format!("{title}_{}", alias.value),
                None if calls.len() > 1 => format!("{title}_{}", call.expr),
                None => title.clone(),
            };
            items.push(format!("${} AS {}", cells.len(), in_quotes(&title)));
        }
    }
    let read = Vec::from_iter(read).join(", ");
    let template = format!("SELECT * EXCLUDE ({read}), {} FROM t GROUP BY ALL", items.join(", "));
    substitute(parse_query(&template)?, &cells)
}

/// A join with the columns' names reads the source once.
fn unpivot(
    name: &Ident,
    value: &Expr,
    columns: &[ExprWithAlias],
    keeps_nulls: bool,
) -> Result<Box<Query>> {
    let stored: Option<Vec<&Ident>> = columns.iter().map(|own| column_of(&own.expr)).collect();
    let Some((value, stored)) = column_of(value).zip(stored) else {
        return not_impl_err!("UNPIVOT into several columns; write a UNION ALL");
    };
    let title = |(own, column): (&ExprWithAlias, &&Ident)| {
        text(own.alias.as_ref().unwrap_or(column).value.clone())
    };
    let titles: Vec<Expr> = columns.iter().zip(&stored).map(title).collect();
    let stored: Vec<String> = stored.into_iter().map(quoted).collect();
    let rows: Vec<String> =
        (1..=stored.len()).map(|place| format!("({place}, ${place})")).collect();
    let branches: Vec<String> =
        stored.iter().zip(1..).map(|(own, place)| format!("WHEN {place} THEN {own}")).collect();
    let [name, value] = [name, value].map(quoted);
    let template = format!(
        "SELECT * FROM (SELECT * EXCLUDE ({}, __place, __title), __title AS {name}, \
         CASE __place {} END AS {value} FROM t CROSS JOIN (VALUES {}) __titles (__place, __title)) \
         __unpivoted {}",
        stored.join(", "),
        branches.join(" "),
        rows.join(", "),
        if keeps_nulls { String::new() } else { format!("WHERE {value} IS NOT NULL") },
    );
    substitute(parse_query(&template)?, &titles)
}
