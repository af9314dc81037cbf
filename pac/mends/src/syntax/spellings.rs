//! Functions of PostgreSQL and DuckDB that DataFusion lacks, in terms of those that it has.

use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::sync::{Arc, LazyLock};

use datafusion::common::{Result, plan_err};
use datafusion::functions_aggregate::all_default_aggregate_functions;
use datafusion::logical_expr::AggregateUDF;
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, DuplicateTreatment, Expr, Function, FunctionArgumentList, FunctionArguments,
    Ident, ObjectName, WindowType, visit_expressions_mut,
};

use super::{formats, json, times};
use crate::ast::{count_of, fill, parse_expr, plain_arguments, substitute, text};

/// DataFusion's name for a function, and the others.
const SYNONYMS: [(&str, &str); 18] = [
    ("approx_distinct", "approx_count_distinct"),
    ("any_value", "arbitrary"),
    ("array_agg", "list"),
    ("ascii", "ord"),
    ("bool_and", "every"),
    ("ceil", "ceiling"),
    ("ends_with", "suffix"),
    ("first_value", "first"),
    ("last_value", "last"),
    ("lower", "lcase"),
    ("octet_length", "strlen"),
    ("percentile_cont", "approx_quantile"),
    ("signum", "sign"),
    ("starts_with", "prefix"),
    ("string_agg", "group_concat listagg"),
    ("trunc", "truncate"),
    ("upper", "ucase"),
    ("var_samp", "variance"),
];

/// Each gives that part of a date.
const DATE_PARTS: &str = "century day dayofmonth dayofweek dayofyear decade epoch hour isodow \
    isoyear millennium minute month quarter second week weekday weekofyear year";

/// Names, a number of arguments, and what such a call stands for.
type Template = (&'static str, usize, &'static str);

const SCALARS: [Template; 26] = [
    ("if iff", 3, "CASE WHEN $1 THEN $2 ELSE $3 END"),
    // To DuckDB an empty delimiter parts all letters, and NULL none. PostgreSQL has it the other way.
    (
        "string_split str_split",
        2,
        "string_to_array($1, CASE WHEN $2 IS NULL THEN '' ELSE nullif($2, '') END)",
    ),
    ("mod", 2, "$1 % $2"),
    ("isinf", 1, "abs(CAST($1 AS DOUBLE)) = CAST('inf' AS DOUBLE)"),
    ("isfinite", 1, "abs(CAST($1 AS DOUBLE)) < CAST('inf' AS DOUBLE)"),
    ("age", 1, "age_between(CAST(current_date AS TIMESTAMP), CAST($1 AS TIMESTAMP))"),
    ("age", 2, "age_between(CAST($1 AS TIMESTAMP), CAST($2 AS TIMESTAMP))"),
    ("date_add", 2, "$1 + $2"),
    ("date_subtract", 2, "$1 - $2"),
    ("dayname", 1, "to_char($1, '%A')"),
    ("monthname", 1, "to_char($1, '%B')"),
    (
        "last_day",
        1,
        "CAST(date_trunc('month', $1) + INTERVAL '1 month' - INTERVAL '1 day' AS DATE)",
    ),
    (
        "make_timestamp",
        6,
        "make_date($1, $2, $3) + $4 * INTERVAL '1 hour' + $5 * INTERVAL '1 minute' \
         + $6 * INTERVAL '1 second'",
    ),
    // Months count from a January, and all else from a Monday.
    (
        "time_bucket",
        2,
        "date_bin($1, $2, CASE WHEN date_part('year', CAST($1 AS INTERVAL)) = 0 \
         AND date_part('month', CAST($1 AS INTERVAL)) = 0 \
         THEN TIMESTAMP '2000-01-03' ELSE TIMESTAMP '2000-01-01' END)",
    ),
    ("to_years", 1, "$1 * INTERVAL '1 year'"),
    ("to_months", 1, "$1 * INTERVAL '1 month'"),
    ("to_weeks", 1, "$1 * INTERVAL '7 days'"),
    ("to_days", 1, "$1 * INTERVAL '1 day'"),
    ("to_hours", 1, "$1 * INTERVAL '1 hour'"),
    ("to_minutes", 1, "$1 * INTERVAL '1 minute'"),
    ("to_seconds", 1, "$1 * INTERVAL '1 second'"),
    // Without a match it is empty, unless an argument is NULL.
    ("regexp_extract", 2, "coalesce(regexp_group($1, $2, 0), left($1 || $2, 0))"),
    ("regexp_extract", 3, "coalesce(regexp_group($1, $2, $3), left($1 || $2, 0))"),
    ("regexp_substr", 2, "regexp_group($1, $2, 0)"),
    ("regexp_full_match", 2, "regexp_like($1, '^(?:' || $2 || ')$')"),
    ("json_array_length jsonb_array_length", 1, "json_length($1)"),
];

/// Each aggregate in these gets the call's `FILTER` and `OVER`.
const AGGREGATES: [Template; 7] = [
    ("count_if countif", 1, "sum(CAST(CAST($1 AS BOOLEAN) AS INT))"),
    (
        "arg_min argmin min_by",
        2,
        "first_value($1 ORDER BY $2) FILTER (WHERE $1 IS NOT NULL AND $2 IS NOT NULL)",
    ),
    (
        "arg_max argmax max_by",
        2,
        "first_value($1 ORDER BY $2 DESC) FILTER (WHERE $1 IS NOT NULL AND $2 IS NOT NULL)",
    ),
    ("regr_count", 2, "count(CASE WHEN $1 IS NOT NULL THEN $2 END)"),
    (
        "regr_slope",
        2,
        "covar_pop($1, $2) / nullif(var_pop(CASE WHEN $1 IS NOT NULL THEN $2 END), 0)",
    ),
    (
        "regr_intercept",
        2,
        "avg(CASE WHEN $2 IS NOT NULL THEN $1 END) - avg(CASE WHEN $1 IS NOT NULL THEN $2 END) \
         * covar_pop($1, $2) / nullif(var_pop(CASE WHEN $1 IS NOT NULL THEN $2 END), 0)",
    ),
    ("regr_avgx", 2, "avg(CASE WHEN $1 IS NOT NULL THEN $2 END)"),
];

/// Functions that we lack, and what to write instead.
const MISSING: [(&str, &str); 7] = [
    (
        "percentile_disc quantile_disc quantile",
        "write percentile_cont(0.5) WITHIN GROUP (ORDER BY x)",
    ),
    ("mode", "write SELECT x FROM t GROUP BY x ORDER BY count(*) DESC LIMIT 1"),
    ("date_sub datesub", "write date_diff('day', a, b), or a - INTERVAL '1 day'"),
    ("dateadd", "write a + n * INTERVAL '1 day'"),
    ("regexp_matches", "write regexp_like(text, pattern) or regexp_extract(text, pattern, 1)"),
    ("printf", "write format('%s', x) or concat()"),
    ("histogram", "write SELECT width_bucket(x, 0, 100, 10), count(*) FROM t GROUP BY 1"),
];

/// With more buckets than this, their numbers are computed and not listed.
const MAX_LISTED_BUCKETS: u32 = 200;

fn is_among(names: &str, name: &str) -> bool {
    names.split_whitespace().any(|known| known == name)
}

/// The names of the functions that are spelt out here.
pub fn names() -> impl Iterator<Item = &'static str> {
    static ALL: LazyLock<BTreeSet<&str>> = LazyLock::new(|| listed().collect());
    ALL.iter().copied()
}

fn listed() -> impl Iterator<Item = &'static str> {
    let templates = SCALARS.iter().chain(&AGGREGATES).map(|(names, ..)| *names);
    let synonyms = SYNONYMS.iter().map(|(_, names)| *names);
    let others = [DATE_PARTS, json::NAMES, formats::NAMES, times::NAMES, "width_bucket"];
    templates.chain(synonyms).chain(others).flat_map(str::split_whitespace)
}

/// Whether [`spell_out`] changes more of `function` than its schema.
pub fn is_spelt_out(function: &Function) -> bool {
    let name = name_of(function);
    names().any(|known| known == name)
}

/// The name of `function`, without the schema that PostgreSQL's tools put before it.
pub fn name_of(function: &Function) -> String {
    let name = function.name.to_string().to_lowercase();
    name.strip_prefix("pg_catalog.").map_or_else(|| name.clone(), str::to_owned)
}

/// The arguments of a call, if each is a plain expression.
fn arguments_of(function: &Function) -> Option<Vec<Expr>> {
    let FunctionArguments::List(list) = &function.args else { return None };
    plain_arguments(&list.args)
}

fn has_modifiers(function: &Function) -> bool {
    let is_plain = |list: &FunctionArgumentList| {
        list.clauses.is_empty() && list.duplicate_treatment != Some(DuplicateTreatment::Distinct)
    };
    !matches!(&function.args, FunctionArguments::List(list) if is_plain(list))
        || !function.within_group.is_empty()
        || function.null_treatment.is_some()
}

/// `function` under DataFusion's name, or an expression that gives the same.
pub fn spell_out(mut function: Function) -> Result<Expr> {
    let name = name_of(&function);
    if let Some((_, instead)) = MISSING.iter().find(|(names, _)| is_among(names, &name)) {
        return plan_err!("{name}() is not supported; {instead}");
    }
    let synonym = SYNONYMS.iter().find(|(_, names)| is_among(names, &name));
    if synonym.is_some() || function.name.0.len() > 1 && !name.contains('.') {
        let own = synonym.map_or(name.as_str(), |(own, _)| own);
        function.name = ObjectName::from(vec![Ident::new(own)]);
    }
    if synonym.is_some() || !is_spelt_out(&function) {
        return Ok(Expr::Function(function));
    }
    let is_misused = !is_aggregate(&name) && (function.filter.is_some() || function.over.is_some());
    if is_misused || has_modifiers(&function) {
        return plan_err!("{name}() takes plain arguments, and no such clause");
    }
    if name == "make_interval" {
        return times::make_interval(&function);
    }
    let Some(arguments) = arguments_of(&function) else {
        return plan_err!("{name}() takes neither * nor named arguments");
    };
    let fits = |(names, count, _): &&Template| is_among(names, &name) && *count == arguments.len();
    if let Some((.., template)) = AGGREGATES.iter().find(fits) {
        return aggregate(&name, template, &function, arguments);
    }
    if let Some((.., template)) = SCALARS.iter().find(fits) {
        return fill(template, &arguments);
    }
    let spelt = match (name.as_str(), &arguments[..]) {
        (part, [value]) if is_among(DATE_PARTS, part) => {
            Some(fill("date_part($1, $2)", &[text(part), value.clone()]))
        }
        ("width_bucket", [.., buckets]) if arguments.len() == 4 => {
            Some(width_bucket(&arguments, count_of(buckets)))
        }
        _ => json::call(&name, &arguments)
            .or_else(|| formats::call(&name, &arguments))
            .or_else(|| times::call(&name, &arguments)),
    };
    spelt.unwrap_or_else(|| plan_err!("{name}() does not take {} arguments", arguments.len()))
}

fn aggregate(
    name: &str,
    template: &str,
    call: &Function,
    mut arguments: Vec<Expr>,
) -> Result<Expr> {
    if call.over.is_some() && template.starts_with("first_value") {
        return plan_err!("{name}() takes no OVER; write first_value(x) OVER (... ORDER BY y)");
    }
    let mut template = parse_expr(template)?;
    let condition = parse_expr(&format!("${}", arguments.len() + 1))?;
    arguments.extend(call.filter.as_deref().cloned());
    each_aggregate(&mut template, |own| {
        if call.filter.is_some() {
            own.filter = Some(Box::new(both(own.filter.take(), condition.clone())));
        }
    });
    // The window goes in last, since its own placeholders are no holes of the template.
    let marker = Ident::new("");
    each_aggregate(&mut template, |own| {
        let named = WindowType::NamedWindow(marker.clone());
        own.over = call.over.is_some().then_some(named);
    });
    let mut filled = substitute(template, &arguments)?;
    each_aggregate(&mut filled, |own| {
        if matches!(&own.over, Some(WindowType::NamedWindow(name)) if *name == marker) {
            own.over.clone_from(&call.over);
        }
    });
    Ok(filled)
}

fn is_aggregate(name: &str) -> bool {
    static OWN: LazyLock<Vec<Arc<AggregateUDF>>> = LazyLock::new(all_default_aggregate_functions);
    let name = SYNONYMS.iter().find(|(_, names)| is_among(names, name)).map_or(name, |own| own.0);
    AGGREGATES.iter().any(|(names, ..)| is_among(names, name))
        || OWN
            .iter()
            .any(|own| own.name() == name || own.aliases().iter().any(|alias| alias == name))
}

/// Changes each call of an aggregate in `expr`.
pub fn each_aggregate(expr: &mut Expr, mut change: impl FnMut(&mut Function)) {
    let ControlFlow::<std::convert::Infallible>::Continue(()) =
        visit_expressions_mut(expr, |node| {
            if let Expr::Function(function) = node
                && is_aggregate(&name_of(function))
            {
                change(function);
            }
            ControlFlow::Continue(())
        });
}

/// `first AND second`, or `second` alone.
pub fn both(first: Option<Box<Expr>>, second: Expr) -> Expr {
    let Some(first) = first else { return second };
    Expr::BinaryOp {
        left: Box::new(Expr::Nested(first)),
        op: BinaryOperator::And,
        right: Box::new(Expr::Nested(Box::new(second))),
    }
}

/// The remainder keeps decimals exact. Where the numbers are listed, it is a band of constants.
fn width_bucket(arguments: &[Expr], buckets: Option<u32>) -> Result<Expr> {
    let number = "CASE WHEN ($1 - $2) * signum($3 - $2) < 0 THEN 0 \
        WHEN ($1 - $3) * signum($3 - $2) >= 0 AND $2 <> $3 THEN $4 + 1 \
        ELSE CAST((($1 - $2) * $4 - ($1 - $2) * $4 % ($3 - $2)) / ($3 - $2) AS BIGINT) + 1 END";
    match buckets {
        Some(0) => plan_err!("width_bucket() needs at least one bucket"),
        Some(buckets @ ..=MAX_LISTED_BUCKETS) => {
            let branches: Vec<String> =
                (0..=buckets + 1).map(|number| format!("WHEN {number} THEN {number}")).collect();
            fill(&format!("CASE {number} {} END", branches.join(" ")), arguments)
        }
        _ => fill(number, arguments),
    }
}
