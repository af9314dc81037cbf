//! Syntax that DataFusion's planner misreads or passes over: it is put in other words, or refused.
//!
//! `AT TIME ZONE` is apache/datafusion#25165.

mod clauses;
mod formats;
mod json;
mod lists;
mod pivots;
pub mod spellings;
mod times;

use std::ops::ControlFlow;

use datafusion::common::{DataFusionError, Result, not_impl_err};
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, CastKind, DataType, DuplicateTreatment, ExactNumberInfo, Expr, Function,
    FunctionArg, FunctionArgExpr, FunctionArguments, Ident, Query, Select, SelectFlavor,
    SelectItem, Statement, TableFactor, Value, VisitMut, VisitorMut,
};

use super::ast::{any_expr, call, fill, is_column, text, text_of};
use super::functions::ROW_OF;
use super::using;

/// DataFusion makes wider decimals of longer numbers, and few functions take those.
const MAX_DECIMAL_DIGITS: usize = 38;

/// Rewords a parsed statement for the planner. Fails for a clause that the planner would ignore.
pub fn mend(statement: &mut Statement, user: &str) -> Result<()> {
    statement.visit(&mut Mender { user }).break_value().map_or(Ok(()), Err)
}

/// Visits every query, table and expression of a statement.
struct Mender<'a> {
    /// The value of `current_user`.
    user: &'a str,
}

impl Mender<'_> {
    /// The value of a name that stands for a fact of the session.
    fn session_value(&self, expr: &Expr) -> Option<Expr> {
        let name = match expr {
            Expr::Identifier(name) if name.quote_style.is_none() => name.value.to_lowercase(),
            Expr::Function(call) => spellings::name_of(call),
            _ => return None,
        };
        match name.as_str() {
            "current_user" | "session_user" | "current_role" => Some(text(self.user)),
            "current_schema" => Some(text(pac_common::SCHEMA)),
            "current_database" if !matches!(expr, Expr::Function(_)) => None,
            "current_catalog" | "current_database" => Some(text(pac_common::CATALOG)),
            _ => None,
        }
    }

    /// A column keeps the name that its words give it, though its expression is reworded.
    fn keep_name(&self, item: &mut SelectItem) {
        let SelectItem::UnnamedExpr(expr) = item else { return };
        let name = match &*expr {
            _ if self.session_value(expr).is_some() => {
                expr.to_string().to_lowercase().trim_end_matches("()").to_owned()
            }
            Expr::Function(call) if spellings::is_spelt_out(call) => expr.to_string(),
            Expr::BinaryOp { op, .. } if json::is_operator(op) => expr.to_string(),
            _ => return,
        };
        *item =
            SelectItem::ExprWithAlias { expr: expr.clone(), alias: Ident::with_quote('"', name) };
    }
}

/// Whether a visit goes on, or ends with an error.
type VisitFlow = ControlFlow<DataFusionError>;

fn flow(outcome: Result<()>) -> VisitFlow {
    outcome.map_or_else(ControlFlow::Break, ControlFlow::Continue)
}

/// Fails for the first clause that is present.
fn refuse<const N: usize>(clauses: [(bool, &str); N]) -> VisitFlow {
    flow(match clauses.iter().find(|(is_present, _)| *is_present) {
        Some((_, name)) => not_impl_err!("{name}"),
        None => Ok(()),
    })
}

const SAMPLE: &str = "TABLESAMPLE; filter on a hash of a key, such as md5(CAST(id AS TEXT)) < '2'";

impl VisitorMut for Mender<'_> {
    type Break = DataFusionError;

    fn pre_visit_query(&mut self, query: &mut Query) -> VisitFlow {
        flow(clauses::mend_fetch(query))?;
        clauses::mend_order_by_all(query);
        flow(using::mend_order(query))?;
        refuse([
            (query.for_clause.is_some(), "FOR JSON and FOR XML"),
            (query.settings.is_some(), "SETTINGS; use SET"),
            (query.format_clause.is_some(), "FORMAT"),
        ])
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> VisitFlow {
        if select.flavor == SelectFlavor::FromFirstNoSelect {
            select.flavor = SelectFlavor::Standard;
            select.projection = vec![SelectItem::Wildcard(Default::default())];
        }
        select.projection.iter_mut().for_each(|item| self.keep_name(item));
        flow(clauses::name_lone_columns(select))?;
        flow(select.selection.iter_mut().try_for_each(lists::mend_condition))?;
        flow(using::mend_select(select))?;
        refuse([
            (select.prewhere.is_some(), "PREWHERE; use WHERE"),
            (!select.connect_by.is_empty(), "CONNECT BY; use WITH RECURSIVE"),
            (select.exclude.is_some(), "EXCLUDE after a select list; put it after *"),
            (select.value_table_mode.is_some(), "SELECT AS"),
        ])
    }

    fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> VisitFlow {
        flow(pivots::mend(table))?;
        flow(clauses::mend_series(table))?;
        match table {
            TableFactor::Table {
                with_hints,
                version,
                with_ordinality,
                partitions,
                json_path,
                sample,
                ..
            } => refuse([
                (sample.is_some(), SAMPLE),
                (version.is_some(), "reading a table as of an earlier time"),
                (*with_ordinality, "WITH ORDINALITY; use row_number()"),
                (!partitions.is_empty(), "PARTITION after a table's name; use WHERE"),
                (!with_hints.is_empty() || json_path.is_some(), "hints after a table's name"),
            ]),
            TableFactor::Derived { sample, .. } => refuse([(sample.is_some(), SAMPLE)]),
            _ => VisitFlow::Continue(()),
        }
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> VisitFlow {
        if let Some(value) = self.session_value(expr) {
            *expr = value;
        }
        let original = std::mem::replace(expr, Expr::value(Value::Null));
        flow(mend_expr(original).map(|mended| *expr = mended))
    }
}

fn mend_expr(expr: Expr) -> Result<Expr> {
    Ok(match expr {
        Expr::BinaryOp { left, op: BinaryOperator::PGExp, right } => {
            call("power", vec![to_double(*left), to_double(*right)])
        }
        Expr::BinaryOp { left, op: BinaryOperator::Overlaps, right } => {
            times::overlaps(*left, *right)?
        }
        Expr::BinaryOp { left, op, right } if json::is_operator(&op) => {
            json::operator(*left, &op, &right)?
        }
        Expr::InSubquery { expr, subquery, negated } => match expr.as_ref() {
            Expr::Tuple(row) => lists::row_in(row, &subquery, negated)?,
            _ => Expr::InSubquery { expr, subquery, negated },
        },
        Expr::Like { any: true, negated, expr, pattern, escape_char: None } => {
            lists::like_any(*expr, if negated { "NOT LIKE" } else { "LIKE" }, *pattern)?
        }
        Expr::ILike { any: true, negated, expr, pattern, escape_char: None } => {
            lists::like_any(*expr, if negated { "NOT ILIKE" } else { "ILIKE" }, *pattern)?
        }
        // It gives the first group, if the pattern has one.
        Expr::Substring { expr, substring_from: Some(pattern), substring_for: None, .. }
            if text_of(&pattern).is_some_and(|own| own.trim().parse::<i64>().is_err()) =>
        {
            fill("regexp_group($1, $2)", &[*expr, *pattern])?
        }
        // DataFusion would not look for these columns in an outer query.
        Expr::Array(array) if any_expr(&array.elem, is_column) => call("make_array", array.elem),
        Expr::Interval(interval) => times::interval(interval)?,
        Expr::AtTimeZone { timestamp, time_zone } => call("timezone", vec![*time_zone, *timestamp]),
        Expr::Value(value) if is_approximate(&value.value) => {
            to_double(Expr::value(Value::SingleQuotedString(value.to_string())))
        }
        // DataFusion would put the sign before the interval's first field alone.
        Expr::UnaryOp { op, expr } if matches!(*expr, Expr::Interval(_)) => {
            Expr::UnaryOp { op, expr: Box::new(Expr::Nested(expr)) }
        }
        Expr::Function(function) => mend_call(function)?,
        other => other,
    })
}

/// Other numbers with a point are decimals, as the SQL standard has it.
fn is_approximate(value: &Value) -> bool {
    let Value::Number(digits, _) = value else { return false };
    digits.contains(['e', 'E'])
        || digits.chars().filter(char::is_ascii_digit).count() > MAX_DECIMAL_DIGITS
}

fn mend_call(mut function: Function) -> Result<Expr> {
    use FunctionArg::Unnamed;
    let name = function.name.to_string().to_lowercase();
    let FunctionArguments::List(list) = &mut function.args else {
        return Ok(Expr::Function(function));
    };
    match (name.as_str(), list.args.as_mut_slice()) {
        ("xor", [Unnamed(FunctionArgExpr::Expr(left)), Unnamed(FunctionArgExpr::Expr(right))]) => {
            let [left, right] = [left, right].map(|operand| Box::new(operand.clone()));
            return Ok(Expr::BinaryOp { left, op: BinaryOperator::BitwiseXor, right });
        }
        (
            "count",
            [
                Unnamed(
                    argument @ (FunctionArgExpr::Wildcard | FunctionArgExpr::QualifiedWildcard(_)),
                ),
            ],
        ) => {
            if list.duplicate_treatment == Some(DuplicateTreatment::Distinct) {
                return not_impl_err!("count(DISTINCT *); count the rows of a SELECT DISTINCT");
            }
            if let FunctionArgExpr::QualifiedWildcard(table) = argument {
                let table = Expr::value(Value::SingleQuotedString(table.to_string()));
                *argument = FunctionArgExpr::Expr(call(ROW_OF, vec![table]));
            }
        }
        // The planner needs a type here. A double takes any number that a driver sends.
        ("sum" | "avg", [Unnamed(FunctionArgExpr::Expr(value))]) if is_untyped(value) => {
            *value = to_double(value.clone());
        }
        ("percentile_cont", [Unnamed(FunctionArgExpr::Expr(Expr::Array(fractions)))]) => {
            let fractions = std::mem::take(&mut fractions.elem);
            let at = |fraction: Expr| {
                let mut one = function.clone();
                if let FunctionArguments::List(list) = &mut one.args {
                    list.args = vec![Unnamed(FunctionArgExpr::Expr(fraction))];
                }
                Expr::Function(one)
            };
            let values: Vec<Expr> = fractions.into_iter().map(at).collect();
            let first = values.first().cloned().unwrap_or(Expr::value(Value::Null));
            return fill(
                "CASE WHEN $1 IS NOT NULL THEN $2 END",
                &[first, call("make_array", values)],
            );
        }
        ("to_char", [_, Unnamed(FunctionArgExpr::Expr(format))])
            if text_of(format).is_some_and(|own| is_number_template(&own)) =>
        {
            return not_impl_err!("to_char() of a number; write CAST(round(x, 2) AS TEXT)");
        }
        _ => {}
    }
    spellings::spell_out(function)
}

fn is_number_template(format: &str) -> bool {
    let digits = format.trim_start_matches("FM");
    digits.contains(['9', '0']) && digits.chars().all(|letter| "90,.DGS$% ".contains(letter))
}

fn is_untyped(expr: &Expr) -> bool {
    match expr {
        Expr::Value(value) => matches!(value.value, Value::Placeholder(_) | Value::Null),
        Expr::Nested(inner) => is_untyped(inner),
        Expr::Case { conditions, else_result, .. } => conditions
            .iter()
            .map(|branch| &branch.result)
            .chain(else_result.as_deref())
            .all(is_untyped),
        _ => false,
    }
}

fn to_double(expr: Expr) -> Expr {
    Expr::Cast {
        kind: CastKind::Cast,
        expr: Box::new(expr),
        data_type: DataType::Double(ExactNumberInfo::None),
        array: false,
        format: None,
    }
}
