//! DataFusion's complaints about a statement, in SQL's words instead of Rust's.

/// Arrow's names of types, longer ones before those that they end with.
const TYPES: [(&str, &str); 14] = [
    ("Utf8View", "TEXT"),
    ("LargeUtf8", "TEXT"),
    ("Utf8", "TEXT"),
    ("UInt64", "BIGINT UNSIGNED"),
    ("Int64", "BIGINT"),
    ("Int32", "INT"),
    ("Float64", "DOUBLE"),
    ("Float32", "REAL"),
    ("Decimal128", "DECIMAL"),
    ("Date32", "DATE"),
    ("Boolean", "BOOLEAN"),
    ("Timestamp(µs)", "TIMESTAMP"),
    ("Duration(µs)", "INTERVAL"),
    ("Interval(MonthDayNano)", "INTERVAL"),
];

fn between<'a>(text: &'a str, start: &str, end: &str) -> Option<&'a str> {
    Some(text.split_once(start)?.1.split_once(end)?.0)
}

fn with_sql_types(text: &str) -> String {
    TYPES.iter().fold(text.to_owned(), |text, (arrow, sql)| text.replace(arrow, sql))
}

/// `None` if `message` is none of the complaints that are known here.
pub fn of_planning(message: &str) -> Option<String> {
    if let Some(name) = between(message, "Invalid function '", "'") {
        return Some(format!("there is no function {name}(); SHOW FUNCTIONS lists them"));
    }
    let call = between(message, "No function matches the given name and argument types '", "'")
        .and_then(|call| call.strip_suffix(')')?.split_once('('))
        .or_else(|| {
            between(message, "to satisfy a call to '", "'").zip(between(
                message,
                "coercion from ",
                " to the signature",
            ))
        });
    if let Some((name, types)) = call {
        return Some(format!(
            "{name}() does not take ({}); cast its arguments",
            with_sql_types(types)
        ));
    }
    let name = between(message, "Function '", "' failed to match any signature")
        .or_else(|| between(message, "Function '", "' user-defined coercion failed"));
    if let Some(name) = name {
        return Some(format!("{name}() does not take arguments of these types; cast them"));
    }
    let is_about_types = ["Cannot infer common", "Cannot coerce", "Cannot get result type"];
    if is_about_types.iter().any(|start| message.starts_with(start)) {
        let first = message.split_once(": ").map_or(message, |(first, _)| first);
        return Some(format!("{}; cast one side", with_sql_types(first)));
    }
    None
}

/// A feature that is missing, without the dump of its syntax tree.
pub fn of_missing_feature(message: &str) -> String {
    let is_dumped = message.contains("span: Span(") || message.contains("quote_style:");
    let start = message.find(['{', '(']).filter(|_| is_dumped);
    start.map_or(message, |start| message[..start].trim_end()).to_owned()
}

/// A complaint about a name, without its advice on DataFusion's settings.
pub fn of_names(message: &str) -> String {
    let lines = message.lines().filter(|line| !line.contains("datafusion.sql_parser"));
    lines.collect::<Vec<_>>().join("\n")
}
