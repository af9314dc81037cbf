//! Clauses that the planner knows in other words: `FETCH`, `ORDER BY ALL`, and series in `FROM`.

use datafusion::common::{Result, not_impl_err};
use datafusion::sql::sqlparser::ast::{
    Expr, LimitClause, OrderByExpr, OrderByKind, Query, Select, SelectItem, SetExpr,
    TableAliasColumnDef, TableFactor, Value,
};

use crate::ast::{self, any_expr, is_column, parse_query, plain_arguments, substitute};

fn number(value: usize) -> Expr {
    Expr::value(Value::Number(value.to_string(), false))
}

/// `FETCH FIRST n ROWS ONLY` is `LIMIT n`.
pub fn mend_fetch(query: &mut Query) -> Result<()> {
    let Some(fetch) = query.fetch.take() else { return Ok(()) };
    if fetch.with_ties || fetch.percent {
        return not_impl_err!(
            "FETCH with TIES or PERCENT; write QUALIFY rank() OVER (ORDER BY ...) <= n"
        );
    }
    let none = LimitClause::LimitOffset { limit: None, offset: None, limit_by: Vec::new() };
    match query.limit_clause.get_or_insert(none) {
        LimitClause::LimitOffset { limit: limit @ None, .. } => {
            *limit = Some(fetch.quantity.unwrap_or_else(|| number(1)));
            Ok(())
        }
        _ => not_impl_err!("both LIMIT and FETCH in one query"),
    }
}

/// `ORDER BY ALL` names each column by its position. The planner takes it for `*`.
pub fn mend_order_by_all(query: &mut Query) {
    let Some(order) = &mut query.order_by else { return };
    let OrderByKind::All(options) = &order.kind else { return };
    let mut body = query.body.as_ref();
    let items = loop {
        body = match body {
            SetExpr::Select(select) => break &select.projection,
            SetExpr::SetOperation { left, .. } => left,
            SetExpr::Query(inner) => &inner.body,
            _ => return,
        };
    };
    let is_one_column = |item: &SelectItem| {
        matches!(item, SelectItem::UnnamedExpr(_) | SelectItem::ExprWithAlias { .. })
    };
    if items.iter().all(is_one_column) {
        let key = |place| OrderByExpr { expr: number(place), options: *options, with_fill: None };
        order.kind = OrderByKind::Expressions((1..=items.len()).map(key).collect());
    }
}

/// A function in `FROM` may always read the tables before it, so `LATERAL` adds nothing.
fn drop_lateral(table: &mut TableFactor) -> Result<()> {
    let TableFactor::Function { name, args, with_ordinality: false, alias, .. } = table else {
        return Ok(());
    };
    let mut stand_in = parse_query(&format!("SELECT * FROM {name}(1)"))?;
    let SetExpr::Select(select) = stand_in.body.as_mut() else { return Ok(()) };
    let mut plain = select.from.swap_remove(0).relation;
    match (&mut plain, plain_arguments(args)) {
        (TableFactor::UNNEST { alias: own, array_exprs, .. }, Some(lists)) => {
            *own = alias.take();
            *array_exprs = lists;
        }
        (TableFactor::Table { alias: own, args: Some(call), .. }, _) => {
            *own = alias.take();
            call.args = std::mem::take(args);
        }
        _ => return Ok(()),
    }
    *table = plain;
    Ok(())
}

fn is_series(table: &TableFactor) -> bool {
    matches!(table, TableFactor::Table { name, args: Some(_), .. }
        if matches!(name.to_string().to_lowercase().as_str(), "generate_series" | "range"))
}

/// In `generate_series(...) d` and `UNNEST(...) d`, a query may call the one column `d` too.
pub fn name_lone_columns(select: &mut Select) -> Result<()> {
    let mut from = std::mem::take(&mut select.from);
    let conditions: Vec<_> =
        from.iter().flat_map(|table| &table.joins).map(|join| join.join_operator.clone()).collect();
    let tables = from.iter_mut().flat_map(|table| {
        std::iter::once(&mut table.relation)
            .chain(table.joins.iter_mut().map(|join| &mut join.relation))
    });
    for table in tables {
        drop_lateral(table)?;
        let is_series = is_series(table);
        let alias = match table {
            TableFactor::Table { alias: Some(alias), .. } if is_series => alias,
            TableFactor::UNNEST { alias: Some(alias), array_exprs, .. }
                if array_exprs.len() == 1 =>
            {
                alias
            }
            _ => continue,
        };
        let is_named = |expr: &Expr| {
            let name = match expr {
                Expr::Identifier(name) => Some(name),
                Expr::CompoundIdentifier(parts) => parts.last(),
                _ => None,
            };
            name.is_some_and(|name| name.value.eq_ignore_ascii_case(&alias.name.value))
        };
        if alias.columns.is_empty()
            && (any_expr(select, is_named) || any_expr(&conditions, is_named))
        {
            alias.columns.push(TableAliasColumnDef { name: alias.name.clone(), data_type: None });
        }
    }
    select.from = from;
    Ok(())
}

/// The table function takes only constants, so a series of other values is the list's.
pub fn mend_series(table: &mut TableFactor) -> Result<()> {
    let is_series = is_series(table);
    let TableFactor::Table { name, args: Some(call), alias, .. } = table else { return Ok(()) };
    let Some(arguments) = plain_arguments(&call.args) else { return Ok(()) };
    let is_subquery = |expr: &Expr| matches!(expr, Expr::Subquery(_));
    if !is_series || !any_expr(&arguments, |expr| is_column(expr) || is_subquery(expr)) {
        return Ok(());
    }
    let lateral = !any_expr(&arguments, is_subquery);
    let list = ast::call(&name.to_string(), arguments);
    let template = "SELECT unnest(__series) AS value FROM (SELECT $1 AS __series) __series";
    let subquery = substitute(parse_query(template)?, &[list])?;
    *table = TableFactor::Derived { lateral, subquery, alias: alias.take(), sample: None };
    Ok(())
}
