//! The audit log: who ran what, when, with which verdict and at what charge.

use chrono::{DateTime, Utc};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::tokenizer::{Token, Tokenizer};
use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::store::{self, Page, Store, Transaction};

const PREFIX: &str = "audit/";

/// Longer SQL is cut, which with the cap on entries bounds the log's size.
const MAX_SQL_BYTES: usize = 8192;

#[derive(Serialize, Deserialize)]
pub struct Record {
    /// Microseconds since 1970.
    pub time: i64,
    pub id: String,
    pub user: String,
    pub sql: String,
    /// `public`, `private`, `replayed`, `exact`, `done`, `refused` or `failed`.
    pub verdict: String,
    /// The refusal's code, or the kind of failure.
    pub code: Option<String>,
    pub charge: u64,
}

pub async fn append(store: &dyn Store, record: &Record) -> Result<()> {
    let key = format!("{PREFIX}{:020}-{}", record.time, record.id);
    store.commit(Transaction::default().put(&key, record)?).await.map(drop)
}

/// The newest records first.
pub async fn latest(store: &dyn Store, count: usize) -> Result<Vec<Record>> {
    store.list(PREFIX, Page::Last(count)).await?.iter().map(store::Entry::decode).collect()
}

/// Deletes the records before `oldest`, and all but the newest `most`.
pub async fn trim(store: &dyn Store, oldest: DateTime<Utc>, most: usize) -> Result<()> {
    let first_kept = format!("{PREFIX}{:020}", oldest.timestamp_micros());
    loop {
        let excess = store.count(PREFIX).await?.saturating_sub(most);
        let entries = store.list(PREFIX, Page::First(200)).await?.into_iter().enumerate();
        let stale: Vec<String> = entries
            .filter(|(index, entry)| *index < excess || entry.key < first_kept)
            .map(|(_, entry)| entry.key)
            .collect();
        if stale.is_empty() {
            return Ok(());
        }
        store::delete_all(store, &stale).await?;
    }
}

/// `sql` as it may be stored and shown: without passwords and keys, even if it does not parse.
pub fn redact(sql: &str) -> String {
    let sql = &sql[..sql.floor_char_boundary(MAX_SQL_BYTES)];
    let mut tokens = Vec::new();
    let is_whole = Tokenizer::new(&GenericDialect, sql)
        .with_unescape(false)
        .tokenize_with_location_into_buf(&mut tokens)
        .is_ok();
    let word = |token: &Token| {
        if let Token::Word(word) = token { Some(word.value.to_uppercase()) } else { None }
    };
    let first = tokens.iter().find_map(|token| word(&token.token)).unwrap_or_default();
    // A query cannot hold a credential, and must not be able to hide behind a column named `password`.
    if ["SELECT", "WITH", "EXPLAIN", "VALUES", "FROM"].contains(&first.as_str()) {
        return sql.to_owned();
    }
    let is_about_user =
        tokens.iter().filter_map(|token| word(&token.token)).take(4).any(|word| word == "USER");
    let (mut text, mut in_options, mut previous) = (String::new(), false, String::new());
    for token in tokens.into_iter().map(|token| token.token) {
        let (shown, upper) = (token.to_string(), word(&token));
        let is_string = shown.len() > 1 && shown.ends_with(['\'', '$']);
        let is_value = is_string || matches!(token, Token::Word(_) | Token::Number(..));
        let has_credentials_in_url =
            is_string && shown.contains("://") && shown.contains(['@', '?']);
        let is_secret = (is_value && (in_options || previous == "PASSWORD"))
            || (is_string && is_about_user && previous != "=")
            || has_credentials_in_url;
        text.push_str(if is_secret { "'***'" } else { &shown });
        in_options |= upper.as_deref() == Some("OPTIONS");
        if !(matches!(token, Token::Whitespace(_))
            || (previous == "PASSWORD" && token == Token::Eq))
        {
            previous = upper.unwrap_or(shown);
        }
    }
    if is_whole { text } else { text + "..." }
}

#[cfg(test)]
mod tests {
    use super::redact;

    #[test]
    fn credentials_never_survive() {
        for sql in [
            "CREATE USER ana PASSWORD 'hunter2' BUDGET 5",
            "create user ana password hunter2",
            "ALTER USER ana PASSWORD = \"hunter2\"",
            "CREATE USER ana PASWORD 'hunter2'",
            "CREATE USER ana PASSWORD 'hunter2",
            "CREATE EXTERNAL TABLE t STORED AS CSV LOCATION 's3://b/t' OPTIONS ('aws.secret_access_key' 'hunter2')",
            "COPY t TO 's3://key:hunter2@b/t'",
        ] {
            assert!(!redact(sql).contains("hunter2"), "{}", redact(sql));
        }
    }

    #[test]
    fn other_text_is_kept() {
        for sql in [
            "SELECT count(*) FROM t WHERE password = 'it''s'",
            "ALTER USER ana SET pac_level = 'strict'",
        ] {
            assert_eq!(redact(sql), sql);
        }
    }
}
