//! Functions whose format is a constant: it is translated, or taken apart, once.

use datafusion::common::{Result, plan_datafusion_err, plan_err};
use datafusion::sql::sqlparser::ast::Expr;

use crate::ast::{self, fill, text, text_of};

pub const NAMES: &str = "format strftime strptime";

/// The specifiers that mean the same to DuckDB and to chrono.
const SHARED: &str = "aAbBdGHIjmMpSuUVwWyY%";
/// DuckDB's others, and chrono's words for them.
const TRANSLATED: [(char, &str); 7] = [
    ('f', "%6f"),
    ('g', "%3f"),
    ('n', "%9f"),
    ('c', "%Y-%m-%d %H:%M:%S"),
    ('x', "%Y-%m-%d"),
    ('X', "%H:%M:%S"),
    ('T', "%H:%M:%S"),
];

/// `None` unless `name` is one of [`NAMES`], and takes so many arguments.
pub fn call(name: &str, arguments: &[Expr]) -> Option<Result<Expr>> {
    let with_format = |template: &str, value: &Expr, format: &Expr| {
        fill(template, &[value.clone(), text(for_chrono(&constant(name, format)?)?)])
    };
    Some(match (name, arguments) {
        ("strftime", [format, value]) if text_of(value).is_none() && text_of(format).is_some() => {
            with_format("to_char($1, $2)", value, format)
        }
        ("strftime", [value, format]) => with_format("to_char($1, $2)", value, format),
        ("strptime", [value, format]) => constant(name, format).and_then(|written| {
            let translated = for_chrono(&written)?;
            let has = |letter: char| {
                ["%", "%-"].iter().any(|lead| translated.contains(&format!("{lead}{letter}")))
            };
            // chrono reads no hour without its minute.
            let template = match (has('H') || has('I'), has('M')) {
                (false, _) => "CAST(to_date($1, $2) AS TIMESTAMP)",
                (true, false) => "CAST(to_timestamp($1 || ' 0', $2 || ' %M') AS TIMESTAMP)",
                (true, true) => "CAST(to_timestamp($1, $2) AS TIMESTAMP)",
            };
            fill(template, &[value.clone(), text(translated)])
        }),
        ("format", [format, values @ ..]) => {
            constant(name, format).and_then(|format| interpolate(&format, values))
        }
        _ => return None,
    })
}

fn constant(function: &str, format: &Expr) -> Result<String> {
    text_of(format).ok_or_else(|| plan_datafusion_err!("{function}() needs its format in quotes"))
}

fn for_chrono(format: &str) -> Result<String> {
    if !format.contains('%') {
        return plan_err!("the format '{format}' has no specifier, such as %Y");
    }
    let mut translated = String::new();
    let mut letters = format.chars().peekable();
    while let Some(letter) = letters.next() {
        if letter != '%' {
            translated.push(letter);
            continue;
        }
        let flag = if letters.next_if_eq(&'-').is_some() { "-" } else { "" };
        let specifier = letters.next().unwrap_or(' ');
        match TRANSLATED.iter().find(|(own, _)| *own == specifier) {
            Some((_, theirs)) => translated += theirs,
            None if SHARED.contains(specifier) => translated += &format!("%{flag}{specifier}"),
            None => return plan_err!("the specifier %{specifier} in '{format}' is not supported"),
        }
    }
    Ok(translated)
}

/// PostgreSQL's `%s`, to which NULL is empty, or DuckDB's `{}`, which passes it on.
fn interpolate(format: &str, values: &[Expr]) -> Result<Expr> {
    let is_duckdbs = format.contains("{}");
    let (hole, escapes) = if is_duckdbs { ("{}", &["{{", "}}"][..]) } else { ("%s", &["%%"][..]) };
    let mut values = values.iter();
    let mut parts = Vec::new();
    let mut plain = String::new();
    let mut rest = format;
    while let Some(first) = rest.chars().next() {
        if let Some(after) = escapes.iter().find_map(|escape| rest.strip_prefix(escape)) {
            plain.push(first);
            rest = after;
        } else if let Some(after) = rest.strip_prefix(hole) {
            let Some(value) = values.next() else {
                return plan_err!("format() has too few arguments for '{format}'");
            };
            parts.extend([text(std::mem::take(&mut plain)), value.clone()]);
            rest = after;
        } else if hole.starts_with(first)
            || first == '{' && values.len() > 0 && !format.contains(hole)
        {
            return plan_err!("format() takes only %s or {{}}; use round() or lpad() on the value");
        } else {
            plain.push(first);
            rest = &rest[first.len_utf8()..];
        }
    }
    parts.push(text(plain));
    if !is_duckdbs {
        return Ok(ast::call("concat", parts));
    }
    let branches: Vec<String> =
        (1..=parts.len()).map(|place| format!("WHEN ${place} IS NULL THEN NULL")).collect();
    parts.push(ast::call("concat", parts.clone()));
    fill(&format!("CASE {} ELSE ${} END", branches.join(" "), parts.len()), &parts)
}
