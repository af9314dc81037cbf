//! JSON's operators and functions, as steps into a text.

use datafusion::common::{Result, plan_err};
use datafusion::sql::sqlparser::ast::{BinaryOperator, Expr, Value};

use crate::ast::{self, text, text_of};

pub const NAMES: &str = "json_extract json_extract_string json_extract_path jsonb_extract_path \
    json_extract_path_text jsonb_extract_path_text";

/// `None` unless `name` is one of [`NAMES`], and takes so many arguments.
pub fn call(name: &str, arguments: &[Expr]) -> Option<Result<Expr>> {
    let [json, path @ ..] = arguments else { return None };
    if path.is_empty() || !NAMES.split_whitespace().any(|known| known == name) {
        return None;
    }
    let as_text = name.ends_with("_string") || name.ends_with("_text");
    let found = match (name.contains("_path"), path) {
        (true, _) => follow_keys(json.clone(), path),
        (false, [path]) => match text_of(path).as_deref().map(|own| own.strip_prefix('/')) {
            Some(Some(pointer)) => {
                let key = |key: &str| text(key.replace("~1", "/").replace("~0", "~"));
                follow_keys(json.clone(), &Vec::from_iter(pointer.split('/').map(key)))
            }
            None if !matches!(path, Expr::Value(_)) => {
                plan_err!("{name}() needs its path in quotes; -> takes a key from a column")
            }
            _ => steps_of(path).map(|steps| follow(json.clone(), steps)),
        },
        _ => return None,
    };
    Some(found.map(|found| finish(found, as_text)))
}

pub fn is_operator(op: &BinaryOperator) -> bool {
    use BinaryOperator::*;
    matches!(op, Arrow | LongArrow | HashArrow | HashLongArrow)
}

pub fn operator(json: Expr, op: &BinaryOperator, path: &Expr) -> Result<Expr> {
    use BinaryOperator::*;
    let found = if matches!(op, Arrow | LongArrow) {
        follow(json, steps_of(path)?)
    } else {
        follow_keys(json, &listed_steps(path)?)?
    };
    Ok(finish(found, matches!(op, LongArrow | HashLongArrow)))
}

fn follow(json: Expr, steps: Vec<Expr>) -> Expr {
    ast::call("json_at", [vec![json], steps].concat())
}

/// The same for steps that are all text, of which a number may also be a position.
fn follow_keys(json: Expr, keys: &[Expr]) -> Result<Expr> {
    keys.iter().try_fold(json, |json, key| match text_of(key).map(|own| own.parse::<i64>()) {
        Some(Err(_)) => Ok(follow(json, vec![key.clone()])),
        _ => ast::fill(
            "coalesce(json_at($1, $2), json_at($1, TRY_CAST($2 AS BIGINT)))",
            &[json, key.clone()],
        ),
    })
}

fn finish(found: Expr, as_text: bool) -> Expr {
    if as_text { ast::call("json_unquote", vec![found]) } else { found }
}

/// A key, a position, or DuckDB's path such as `$.a[0]`.
fn steps_of(path: &Expr) -> Result<Vec<Expr>> {
    let Some(written) = text_of(path).filter(|written| written.starts_with('$')) else {
        return Ok(vec![path.clone()]);
    };
    let mut steps = Vec::new();
    let mut rest = &written[1..];
    while !rest.is_empty() {
        let Some((step, after)) = first_step(rest) else {
            return plan_err!(
                "the JSON path '{written}' is not of the form '$.key[0].\"other key\"'"
            );
        };
        steps.push(step);
        rest = after;
    }
    Ok(steps)
}

fn first_step(path: &str) -> Option<(Expr, &str)> {
    if let Some(quoted) = path.strip_prefix(".\"") {
        return quoted.split_once('"').map(|(key, rest)| (text(key), rest));
    }
    if let Some(plain) = path.strip_prefix('.') {
        let (key, rest) = plain.split_at(plain.find(['.', '[']).unwrap_or(plain.len()));
        return (!key.is_empty() && !key.contains('*')).then(|| (text(key), rest));
    }
    let (position, rest) = path.strip_prefix('[')?.split_once(']')?;
    let position: i64 = position.strip_prefix('#').unwrap_or(position).parse().ok()?;
    Some((Expr::value(Value::Number(position.to_string(), false)), rest))
}

/// PostgreSQL's path, such as `'{a,0}'`.
fn listed_steps(path: &Expr) -> Result<Vec<Expr>> {
    let written = text_of(path).filter(|written| !written.contains(['"', '\\']));
    let Some(listed) = written.as_deref().and_then(|own| own.strip_prefix('{')?.strip_suffix('}'))
    else {
        return plan_err!(
            "#> and #>> take a path of the form '{{key,0}}'; otherwise chain -> and ->>"
        );
    };
    Ok(listed.split_terminator(',').map(|step| text(step.trim())).collect())
}
