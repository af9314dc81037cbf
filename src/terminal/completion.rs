//! Completes keywords, settings, tables and columns in the shell.

use std::collections::BTreeSet;

use rustyline::completion::Completer;

use super::Connection;

const KEYWORDS: &str = "SELECT FROM WHERE GROUP ORDER HAVING LIMIT JOIN LEFT DISTINCT UNION WITH \
    BETWEEN EXISTS CASE WHEN THEN ELSE OVER PARTITION CREATE EXTERNAL TABLE VIEW STORED PARQUET \
    LOCATION OPTIONS INSERT INTO VALUES ALTER DROP PAC_KEY PAC_LINK PROTECTED REFERENCES GRANT \
    REVOKE USER PASSWORD BUDGET SHOW PRIVACY TABLES USERS EXECUTORS QUERIES AUDIT EXPLAIN CHECK \
    CACHE LAYOUT LAYOUTS REFRESH BUCKETS SET RESET";

/// The shell's helper for the Tab key.
#[derive(Default)]
pub struct Completion {
    names: BTreeSet<String>,
}

impl Completion {
    /// Learns the names that the user may see.
    pub async fn of(connection: &dyn Connection) -> Self {
        let columns = connection
            .rows("SELECT table_name, column_name FROM information_schema.columns")
            .await
            .unwrap_or_default();
        let settings = connection
            .rows("SHOW ALL")
            .await
            .unwrap_or_default()
            .into_iter()
            .filter_map(|row| row.into_iter().next());
        Self { names: columns.into_iter().flatten().chain(settings).collect() }
    }
}

impl Completer for Completion {
    type Candidate = String;

    fn complete(
        &self,
        line: &str,
        cursor: usize,
        _: &rustyline::Context<'_>,
    ) -> rustyline::Result<(usize, Vec<String>)> {
        let start = line[..cursor]
            .trim_end_matches(|letter: char| letter.is_alphanumeric() || letter == '_')
            .len();
        let typed = &line[start..cursor];
        let fits = |word: &&str| {
            !typed.is_empty() && word.to_lowercase().starts_with(&typed.to_lowercase())
        };
        let quoted = |name: &str| {
            if name.chars().all(|letter| matches!(letter, 'a'..='z' | '0'..='9' | '_')) {
                name.to_owned()
            } else {
                format!("\"{name}\"")
            }
        };
        let in_typed_case = |word: &str| {
            if typed.chars().any(char::is_lowercase) {
                word.to_lowercase()
            } else {
                word.to_owned()
            }
        };
        let names = self.names.iter().map(String::as_str).filter(fits).map(quoted);
        Ok((
            start,
            names.chain(KEYWORDS.split_whitespace().filter(fits).map(in_typed_case)).collect(),
        ))
    }
}

impl rustyline::hint::Hinter for Completion {
    type Hint = String;
}

impl rustyline::highlight::Highlighter for Completion {}
impl rustyline::validate::Validator for Completion {}
impl rustyline::Helper for Completion {}
