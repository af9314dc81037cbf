//! Differences of dates, intervals from numbers, and periods that overlap.

use datafusion::common::{Result, plan_err};
use datafusion::sql::sqlparser::ast::{
    Expr, Function, FunctionArg, FunctionArgExpr, FunctionArguments, Interval,
};

use crate::ast::{fill, text, text_of};

pub const NAMES: &str = "date_diff datediff make_interval";

/// The arguments of `make_interval` in their order, each with its unit.
const FIELDS: [(&str, &str); 7] = [
    ("years", "1 year"),
    ("months", "1 month"),
    ("weeks", "7 days"),
    ("days", "1 day"),
    ("hours", "1 hour"),
    ("mins", "1 minute"),
    ("secs", "1 second"),
];

/// `None` unless `name` is one of [`NAMES`], and takes so many arguments.
pub fn call(name: &str, arguments: &[Expr]) -> Option<Result<Expr>> {
    let ("date_diff" | "datediff", [part, ends @ ..]) = (name, arguments) else { return None };
    (ends.len() == 2).then(|| date_diff(part, ends))
}

/// How many of a part's boundaries lie between two `ends`, as DuckDB counts them.
fn date_diff(part: &Expr, ends: &[Expr]) -> Result<Expr> {
    let part = text_of(part).unwrap_or_else(|| part.to_string()).to_lowercase();
    let of_date = |part: &str| format!("date_part('{part}', CAST($ AS DATE))");
    let of_clock =
        |seconds: u32| format!("CAST(floor(date_part('epoch', $) / {seconds}) AS BIGINT)");
    let number = match part.strip_suffix('s').unwrap_or(&part) {
        "year" => format!("CAST({} AS BIGINT)", of_date("year")),
        "quarter" => format!("{} * 4 + {}", of_date("year"), of_date("quarter")),
        "month" => format!("{} * 12 + {}", of_date("year"), of_date("month")),
        "week" => return fill("(CAST($2 AS DATE) - CAST($1 AS DATE)) / 7", ends),
        "day" => "CAST($ AS DATE)".to_owned(),
        "hour" => of_clock(3600),
        "minute" => of_clock(60),
        "second" => of_clock(1),
        _ => {
            return plan_err!(
                "date_diff() counts a 'year', 'quarter', 'month', 'week', 'day', 'hour', 'minute' \
                 or 'second', not '{part}'"
            );
        }
    };
    fill(&format!("({}) - ({})", number.replace('$', "$2"), number.replace('$', "$1")), ends)
}

pub fn make_interval(function: &Function) -> Result<Expr> {
    let given =
        if let FunctionArguments::List(list) = &function.args { &list.args[..] } else { &[] };
    let mut template = "INTERVAL '0 days'".to_owned();
    let mut counts = Vec::new();
    for (position, argument) in given.iter().enumerate() {
        let named = |name: String| FIELDS.iter().find(|(own, _)| name.eq_ignore_ascii_case(own));
        let (field, count) = match argument {
            FunctionArg::Unnamed(count) => (FIELDS.get(position), count),
            FunctionArg::Named { name, arg, .. } => (named(name.to_string()), arg),
            FunctionArg::ExprNamed { name, arg, .. } => (named(name.to_string()), arg),
        };
        let (Some((_, unit)), FunctionArgExpr::Expr(count)) = (field, count) else {
            return plan_err!(
                "make_interval() takes years, months, weeks, days, hours, mins and secs"
            );
        };
        counts.push(count.clone());
        template += &format!(" + ${} * INTERVAL '{unit}'", counts.len());
    }
    fill(&template, &counts)
}

/// `INTERVAL (n) DAY`, whose number is no literal.
pub fn interval(interval: Interval) -> Result<Expr> {
    match (interval.value.as_ref(), &interval.leading_field, &interval.last_field) {
        (count @ Expr::Nested(_), Some(unit), None) => {
            fill("$1 * CAST($2 AS INTERVAL)", &[count.clone(), text(format!("1 {unit}"))])
        }
        _ => Ok(Expr::Interval(interval)),
    }
}

/// `(a, b) OVERLAPS (c, d)`, by the standard's definition. Either end of a period may come first.
pub fn overlaps(left: Expr, right: Expr) -> Result<Expr> {
    let ends = match (left, right) {
        (Expr::Tuple(left), Expr::Tuple(right)) if left.len() == 2 && right.len() == 2 => {
            [left, right].concat()
        }
        _ => return plan_err!("OVERLAPS takes two periods, each written as (start, end)"),
    };
    let mut sorted = Vec::new();
    for period in ends.chunks(2) {
        sorted.push(fill("CASE WHEN $1 IS NULL OR $2 < $1 THEN $2 ELSE $1 END", period)?);
        sorted.push(fill("CASE WHEN $1 IS NULL OR $2 < $1 THEN $1 ELSE $2 END", period)?);
    }
    fill(
        "$1 > $3 AND NOT ($1 >= $4 AND $2 >= $4) OR $3 > $1 AND NOT ($3 >= $2 AND $4 >= $2) \
         OR $1 = $3 AND ($2 <> $4 OR $2 = $4)",
        &sorted,
    )
}
