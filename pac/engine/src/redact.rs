//! A statement's text as it may be stored: with all that it asks, and no password or key.

use std::fmt::Write;

use arrow::util::display::array_value_to_string;
use datafusion::common::ScalarValue;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Token, Tokenizer, Whitespace};
use pac_catalog::audit::{MAX_BRIEF_BYTES, Text};
use pac_catalog::settings;
use pac_mends::SqlDialect;

use crate::statement::{Admin, Statement, UserChange};

/// After one of these words, a statement that was not understood may hold a credential anywhere.
const WARNING_WORDS: [&str; 7] =
    ["USER", "ROLE", "PASSWORD", "IDENTIFIED", "OPTIONS", "SECRET", "CREDENTIALS"];
const MASK: &str = "'***'";

/// Statements, by where they can hold a credential.
#[derive(Clone, Copy, PartialEq, Eq)]
enum StatementKind {
    /// Nowhere, and it must not be able to hide behind a column named `password`.
    Query,
    /// After PASSWORD and among OPTIONS.
    Known,
    /// Anywhere. It did not run, so masking much of it hides nothing that happened.
    Unknown,
}

/// What becomes of a literal that looks like a URL with a login or a signature.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Urls {
    Masked,
    Shown,
}

/// The text to store for `sql`. `statement` is `None` if it does not parse.
pub fn statement(sql: &str, statement: Option<&Statement>, parameters: &[ScalarValue]) -> Text {
    let kind = statement.map_or(StatementKind::Unknown, kind_of);
    let sql = if kind == StatementKind::Unknown {
        &sql[..sql.floor_char_boundary(MAX_BRIEF_BYTES)]
    } else {
        sql
    };
    let mut tokens = Vec::new();
    let mut tokenizer = Tokenizer::new(&SqlDialect, sql).with_unescape(false);
    let ending =
        if tokenizer.tokenize_with_location_into_buf(&mut tokens).is_ok() { "" } else { "..." };
    let mut tokens: Vec<Token> = tokens.into_iter().map(|token| token.token).collect();
    if sql.len() > MAX_BRIEF_BYTES {
        drop_padding(&mut tokens);
    }
    let bound = describe(parameters);
    let spell = |urls| escaped(&(masked(&tokens, kind, urls) + ending + &bound));
    Text {
        brief: spell(Urls::Masked),
        // An analyst could pass off any literal as a URL.
        whole: spell(if kind == StatementKind::Query { Urls::Shown } else { Urls::Masked }),
        is_change: matches!(statement, Some(Statement::Admin(_) | Statement::Kill(_))),
    }
}

/// Something that an admin does without SQL.
pub fn change(description: &str) -> Text {
    Text { brief: escaped(description), whole: escaped(description), is_change: true }
}

fn kind_of(statement: &Statement) -> StatementKind {
    // Other engines take credentials as settings, and their users will try that here.
    let of_setting = |name: &str| {
        if settings::check_name(name).is_ok() {
            StatementKind::Known
        } else {
            StatementKind::Unknown
        }
    };
    match statement {
        Statement::Query(_) | Statement::Explain(..) => StatementKind::Query,
        Statement::Set(name, _) => of_setting(name),
        Statement::Show(_) | Statement::Kill(_) | Statement::Idle | Statement::Transaction => {
            StatementKind::Known
        }
        Statement::Admin(admin) => match admin.as_ref() {
            Admin::AlterSystem(name, _) => of_setting(name),
            Admin::CreateUser(_, changes) | Admin::AlterUser(_, changes) => {
                let is_unknown = |change: &UserChange| match change {
                    UserChange::Setting(name, _) => of_setting(name) == StatementKind::Unknown,
                    _ => false,
                };
                if changes.iter().any(is_unknown) {
                    StatementKind::Unknown
                } else {
                    StatementKind::Known
                }
            }
            _ => StatementKind::Known,
        },
    }
}

/// Leaves one space for each run of spaces and comments.
fn drop_padding(tokens: &mut Vec<Token>) {
    for token in tokens.iter_mut().filter(|token| matches!(token, Token::Whitespace(_))) {
        *token = Token::Whitespace(Whitespace::Space);
    }
    tokens.dedup_by(|next, last| next == last && matches!(last, Token::Whitespace(_)));
}

/// Follows a statement's tokens, and knows which may be secret.
#[derive(Default)]
struct Masker {
    /// The last word or sign, in upper case.
    previous: String,
    /// The first word since the last semicolon, other than those of EXPLAIN.
    verb: String,
    /// How many tokens have followed that word.
    position: usize,
    in_options: bool,
    /// One of [`WARNING_WORDS`] has come.
    is_warned: bool,
}

impl Masker {
    /// Takes the next token, spelt as `shown`, and says whether to mask it.
    fn hides(&mut self, token: &Token, shown: &str, kind: StatementKind) -> bool {
        let is_string = shown.len() > 1 && shown.ends_with(['\'', '$']);
        let word = if let Token::Word(word) = token { Some(word) } else { None };
        let is_value = is_string
            || word.is_some()
            || matches!(token, Token::Number(..) | Token::Placeholder(_));
        let is_name = is_value && word.is_none_or(|word| word.keyword == Keyword::NoKeyword);
        let is_password = is_value && self.previous == "PASSWORD";
        let hides = match kind {
            StatementKind::Query => false,
            StatementKind::Known => (is_value && self.in_options) || (is_password && is_string),
            StatementKind::Unknown if is_password => true,
            StatementKind::Unknown if self.is_warned => {
                is_name && !matches!(self.previous.as_str(), "USER" | "ROLE")
            }
            StatementKind::Unknown => match self.verb.as_str() {
                "SELECT" | "WITH" | "VALUES" | "FROM" => false,
                // The third word names what is made.
                "CREATE" | "ALTER" if self.position >= 2 => is_name,
                _ => {
                    is_string
                        || word.is_some_and(|word| word.quote_style.is_some())
                        || (is_value && self.previous == "=")
                }
            },
        };
        self.advance(token, shown.to_uppercase());
        hides
    }

    fn advance(&mut self, token: &Token, upper: String) {
        match token {
            Token::LParen => self.in_options |= self.previous == "OPTIONS",
            Token::RParen => self.in_options = false,
            Token::SemiColon => self.verb.clear(),
            _ => {}
        }
        self.is_warned |= WARNING_WORDS.contains(&upper.as_str());
        self.position += 1;
        let is_verb = matches!(token, Token::Word(_))
            && !["EXPLAIN", "PRIVACY", "ANALYZE"].contains(&upper.as_str());
        if self.verb.is_empty() && is_verb {
            self.verb.clone_from(&upper);
            self.position = 0;
        }
        if !(self.previous == "PASSWORD" && *token == Token::Eq) {
            self.previous = upper;
        }
    }
}

fn masked(tokens: &[Token], kind: StatementKind, urls: Urls) -> String {
    let mut masker = Masker::default();
    let mut text = String::new();
    for token in tokens {
        let shown = token.to_string();
        let has_login = shown.contains("://") && shown.contains(['@', '?']);
        text += match token {
            // A script's earlier statement may have been commented out.
            Token::Whitespace(_) if has_login || mentions_a_secret(&shown) => "/* *** */ ",
            Token::Whitespace(_) => &shown,
            _ if masker.hides(token, &shown, kind) || (has_login && urls == Urls::Masked) => MASK,
            _ => &shown,
        };
    }
    text
}

fn mentions_a_secret(comment: &str) -> bool {
    let upper = comment.to_uppercase();
    ["PASSWORD", "IDENTIFIED", "OPTIONS", "SECRET"].iter().any(|word| upper.contains(word))
}

/// Bound values as a comment on a line of its own.
fn describe(parameters: &[ScalarValue]) -> String {
    let mut text = String::new();
    for (value, position) in parameters.iter().zip(1..) {
        let lead = if position == 1 { "\n-- " } else { ", " };
        let spelt = match value {
            _ if value.is_null() => "NULL".to_owned(),
            _ => value
                .to_array()
                .ok()
                .and_then(|array| array_value_to_string(&array, 0).ok())
                .unwrap_or_else(|| value.to_string()),
        };
        let quote = if value.is_null() || value.data_type().is_numeric() { "" } else { "'" };
        // Writing to a string cannot fail.
        let _ = write!(
            text,
            "{lead}${position} = {quote}{}{quote}",
            spelt.replace('\'', "''").replace('\n', "\\n")
        );
    }
    text
}

/// Spells out control characters, which could rewrite a terminal and take six bytes in the store.
fn escaped(text: &str) -> String {
    let mut plain = String::with_capacity(text.len());
    for letter in text.chars() {
        if letter.is_control() && !matches!(letter, '\n' | '\r' | '\t') {
            plain.extend(letter.escape_unicode());
        } else {
            plain.push(letter);
        }
    }
    plain
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text(sql: &str) -> Text {
        statement(sql, crate::statement::parse(sql).ok().as_ref(), &[])
    }

    #[test]
    fn credentials_never_survive() {
        let secrets = [
            "CREATE USER ana PASSWORD 'hunter2' BUDGET 5",
            "create user ana password hunter2",
            "ALTER USER ana PASSWORD = \"hunter2\"",
            "CREATE USER ana PASWORD hunter2",
            "CREATE USR ana PASWORD 'hunter2'",
            "CREATE USER ana IDENTIFIED BY hunter2",
            "CREATE USER ana PASSWORD 'hunter2",
            "CREATE USER ana PASSWORD /* new */ $$hunter2$$",
            "CREATE EXTERNAL TABLE t STORED AS CSV LOCATION 's3://b/t' OPTIONS \
             ('aws.secret_access_key' 'hunter2')",
            "COPY t TO 's3://key:hunter2@b/t'",
            "CREATE USER ana PASSWORD $hunter2",
            "CREATE LOGIN bo WITH PASSWD hunter2",
            "SET s3_secret_access_key = 'hunter2'",
            "CREATE SECRET (TYPE s3, SECRET 'hunter2')",
            "SELECT * FROM 'https://host/file?sig=hunter2'",
        ];
        for secret in secrets {
            for lead in
                ["", "SELECT 1; ", "EXPLAIN ", "EXPLAIN ANALYZE ", "VALUES (1);; ", "\u{feff}"]
            {
                let brief = text(&format!("{lead}{secret}")).brief();
                assert!(!brief.contains("hunter2"), "{brief}");
            }
        }
        for sql in [
            "SELECT 1 CREATE USER a PASSWORD 'hunter2'",
            "-- ALTER USER a PASSWORD 'hunter2'\nSELECT 1",
        ] {
            assert!(!(text(sql).brief() + &text(sql).whole()).contains("hunter2"), "{sql}");
        }
    }

    #[test]
    fn other_text_is_kept() {
        for sql in [
            "SELECT count(*) /* mine */ FROM t WHERE password = 'it''s'",
            "ALTER USER ana SET pac_level = 'strict'",
            "INSERT INTO t VALUES ('a', 1)",
            "SELECT 'a' FROM FROM",
            "GRANT SELECT ON options, people TO ana",
            "CREATE TABLE t AS SELECT password FROM options",
        ] {
            assert_eq!((text(sql).brief(), text(sql).whole()), (sql.to_owned(), sql.to_owned()));
        }
    }

    #[test]
    fn padding_hides_nothing() {
        let long = "x".repeat(20_000);
        for padding in
            [format!("/* {long} */"), " ".repeat(20_000), format!("WITH w AS (SELECT '{long}')")]
        {
            let whole =
                text(&format!("{padding} SELECT count(*) FROM t WHERE a = 'x://@bo'")).whole();
            assert!(whole.ends_with("SELECT count(*) FROM t WHERE a = 'x://@bo'"));
        }
    }
}
