//! Statements that tools and users bring from PostgreSQL and DuckDB.

use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};
use pac_common::{CATALOG, Result, SCHEMA, invalid};

use super::{Statement, Words, is_word};

/// How a statement starts, and the query that answers it.
const LISTINGS: [(&str, &str); 4] = [
    // DataFusion's own would make the rows of every table in that schema.
    ("SHOW TABLES", "SELECT * FROM information_schema.tables"),
    ("SHOW SCHEMAS", "SELECT schema_name FROM information_schema.schemata"),
    ("SHOW DATABASES", "SELECT DISTINCT catalog_name FROM information_schema.schemata"),
    ("SHOW FUNCTIONS", "SELECT routine_name FROM information_schema.routines"),
];

/// How a statement that we lack starts, and what to do instead.
const MISSING: [(&str, &str); 7] = [
    ("SUMMARIZE", "ask for count(x), avg(x) and median(x) of the columns that you need"),
    ("SHOW CREATE", "DESCRIBE t lists the columns, and SHOW PRIVACY the policy"),
    ("PREPARE", "prepare the query through your driver"),
    ("PIVOT", "write SELECT * FROM (SELECT a, b FROM t) PIVOT (count(*) FOR b IN ('x', 'y'))"),
    ("UNPIVOT", "write SELECT * FROM t UNPIVOT (value FOR name IN (a, b))"),
    ("CREATE TEMP", TEMPORARY),
    ("CREATE TEMPORARY", TEMPORARY),
];
const TEMPORARY: &str = "name the query in a WITH clause";

/// `None` if the statement is none of these.
pub(super) fn parse(words: &mut Words) -> Result<Option<Statement>> {
    if let Some((_, query)) = LISTINGS.iter().find(|(start, _)| words.take(start)) {
        return super::parse(query).map(Some);
    }
    if words.take("CREATE LOCAL TEMPORARY") {
        return invalid!("CREATE TEMPORARY is not supported; {TEMPORARY}");
    }
    if let Some((start, instead)) = MISSING.iter().find(|(start, _)| words.take(start)) {
        return invalid!("{start} is not supported; {instead}");
    }
    if words.take("USE") {
        let name = words.0.parse_object_name(false)?.to_string().to_lowercase().replace('"', "");
        let is_own = [SCHEMA, CATALOG, &format!("{CATALOG}.{SCHEMA}")].contains(&name.as_str());
        return if is_own { Ok(Some(Statement::Idle)) } else { no_such_schema(&name) };
    }
    if words.take("SET search_path") {
        let _either = words.0.consume_token(&Token::Eq) || words.take("TO");
        let names = words.list(Words::name)?;
        let is_other =
            |name: &&String| ![SCHEMA, "$user", "pg_catalog", "default"].contains(&name.as_str());
        return names
            .iter()
            .find(is_other)
            .map_or(Ok(Some(Statement::Idle)), |name| no_such_schema(name));
    }
    Ok(None)
}

fn no_such_schema<T>(name: &str) -> Result<T> {
    invalid!("there is no schema {name}; all tables are in {SCHEMA}")
}

/// DuckDB's `count(*) FILTER (a = 1)` lacks a `WHERE`.
pub(super) fn complete_filters(tokens: &mut Vec<TokenWithSpan>) {
    let lacks_where = |index: usize| {
        matches!(&tokens[index.saturating_sub(3)..=index], [call, word, open, first]
            if call.token == Token::RParen
                && is_word(&word.token, "FILTER")
                && open.token == Token::LParen
                && !is_word(&first.token, "WHERE"))
    };
    let places: Vec<bool> = (0..tokens.len()).map(lacks_where).collect();
    let complete = |(token, lacks_where): (TokenWithSpan, bool)| {
        let word = TokenWithSpan::new(Token::make_keyword("WHERE"), token.span);
        lacks_where.then_some(word).into_iter().chain([token])
    };
    if places.contains(&true) {
        *tokens = std::mem::take(tokens).into_iter().zip(places).flat_map(complete).collect();
    }
}
