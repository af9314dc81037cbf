//! The grammar of settings, users, grants and SHOW.

use datafusion::sql::sqlparser::tokenizer::Token;
use pac_catalog::budget::Budget;
use pac_catalog::settings::TIME_ZONE;
use pac_common::{Result, invalid};

use super::{Admin, Statement, Words};

/// What SHOW, or CHECK PRIVACY, asks for.
pub enum Show {
    Privacy,
    PrivacyBudget,
    PublicValues,
    Budget,
    Users,
    Grants,
    Executors,
    Layouts,
    Queries,
    /// This many of the newest records.
    Audit(usize),
    Utility,
    /// One setting, or all.
    Settings(Option<String>),
    CheckPrivacy,
}

/// One clause of CREATE USER or ALTER USER.
pub enum UserChange {
    Password(String),
    Admin(bool),
    Budget(Budget),
    /// Of each unit table's privacy budget.
    Share(f64),
    /// A value of `None` resets it.
    Setting(String, Option<String>),
}

/// Whether access is given or taken away.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum GrantAction {
    Grant,
    Revoke,
}

/// A GRANT or a REVOKE.
pub struct Grant {
    pub action: GrantAction,
    /// `None` is every table that there is now.
    pub tables: Option<Vec<String>>,
    pub users: Vec<String>,
}

/// `None` if the statement is none of these.
pub(super) fn parse(words: &mut Words) -> Result<Option<Statement>> {
    Ok(Some(if let Some((name, value)) = setting(words)? {
        Statement::Set(name, value)
    } else if words.take("CHECK PRIVACY") {
        Statement::Show(Show::CheckPrivacy)
    } else if words.take("KILL") {
        words.take("QUERY");
        Statement::Kill(words.string("the query's id")?)
    } else if words.take("CREATE USER") {
        Admin::CreateUser(words.name()?, user_changes(words)?).into()
    } else if words.take("ALTER USER") {
        Admin::AlterUser(words.name()?, user_changes(words)?).into()
    } else if words.take("DROP USER") {
        Admin::DropUser { if_exists: words.take("IF EXISTS"), name: words.name()? }.into()
    } else if words.take("VACUUM") {
        Admin::Vacuum.into()
    } else if words.take("ALTER SYSTEM RESUME BUDGETS") {
        Admin::ResumeBudgets.into()
    } else if words.take("ALTER SYSTEM") {
        let Some((name, value)) = setting(words)? else {
            return words.expected("SET, RESET or RESUME BUDGETS");
        };
        Admin::AlterSystem(name, value).into()
    } else if words.take("GRANT") {
        grant(words, GrantAction::Grant)?
    } else if words.take("REVOKE") {
        grant(words, GrantAction::Revoke)?
    } else {
        return Ok(show(words)?.map(Statement::Show));
    }))
}

fn show(words: &mut Words) -> Result<Option<Show>> {
    let is_standard = ["TABLES", "COLUMNS"]
        .iter()
        .any(|word| super::is_word(&words.0.peek_nth_token_ref(1).token, word));
    if is_standard || !words.take("SHOW") {
        return Ok(None);
    }
    Ok(Some(match setting_name(words)?.as_str() {
        "privacy" if words.take("BUDGET") => Show::PrivacyBudget,
        "privacy" => Show::Privacy,
        "public" if words.take("VALUES") => Show::PublicValues,
        "budget" => Show::Budget,
        "users" => Show::Users,
        "grants" => Show::Grants,
        "executors" => Show::Executors,
        "layouts" => Show::Layouts,
        "queries" => Show::Queries,
        "audit" => Show::Audit(if words.take("LIMIT") {
            words.0.parse_literal_uint()? as usize
        } else {
            1000
        }),
        "utility" => Show::Utility,
        "all" | "settings" => Show::Settings(None),
        name => Show::Settings(Some(name.to_owned())),
    }))
}

fn setting_name(words: &mut Words) -> Result<String> {
    let mut name = if words.take("TIME ZONE") { "timezone".to_owned() } else { words.name()? };
    while words.0.consume_token(&Token::Period) {
        name = format!("{name}.{}", words.name()?);
    }
    Ok(if name == "timezone" { TIME_ZONE.to_owned() } else { name.to_lowercase() })
}

/// `SET name = value` or `RESET name`.
fn setting(words: &mut Words) -> Result<Option<(String, Option<String>)>> {
    if words.take("RESET") {
        return Ok(Some((setting_name(words)?, None)));
    }
    if !words.take("SET") {
        return Ok(None);
    }
    words.take("SESSION");
    let name = setting_name(words)?;
    if !words.0.consume_token(&Token::Eq) && !words.take("TO") && name != TIME_ZONE {
        return words.expected("= or TO");
    }
    if words.take("DEFAULT") || name == TIME_ZONE && words.take("LOCAL") {
        return Ok(Some((name, None)));
    }
    let mut value = String::new();
    // More tokens follow a sign, or the slash in 1/128.
    while value.is_empty()
        || value.ends_with(['-', '+', '/'])
        || words.0.peek_token_ref().token == Token::Div
    {
        match words.0.next_token().token {
            Token::EOF => return invalid!("SET {name} needs a value"),
            Token::SingleQuotedString(text) => return Ok(Some((name, Some(text)))),
            Token::Word(word) => value += &word.value,
            other => value += &other.to_string(),
        }
    }
    Ok(Some((name, Some(value))))
}

fn user_changes(words: &mut Words) -> Result<Vec<UserChange>> {
    let mut changes = Vec::new();
    words.take("WITH");
    while !words.is_at_end() {
        changes.push(if words.take("PASSWORD") {
            let _optional = words.0.consume_token(&Token::Eq);
            UserChange::Password(words.string("the password")?)
        } else if words.take("ADMIN") {
            UserChange::Admin(true)
        } else if words.take("NOADMIN") {
            UserChange::Admin(false)
        } else if words.take("BUDGET") {
            UserChange::Budget(budget(words)?)
        } else if words.take("SHARE") {
            UserChange::Share(share(words)?)
        } else if let Some((name, value)) = setting(words)? {
            UserChange::Setting(name, value)
        } else {
            return invalid!(
                "after a user's name write PASSWORD '...', ADMIN, NOADMIN, BUDGET, SHARE, SET or RESET"
            );
        });
    }
    Ok(changes)
}

fn budget(words: &mut Words) -> Result<Budget> {
    if words.take("UNLIMITED") {
        return Ok(Budget::UNLIMITED);
    }
    Ok(Budget { cells: Some(words.0.parse_literal_uint()?), per: words.period()? })
}

fn share(words: &mut Words) -> Result<f64> {
    let text = words.number();
    match text.parse() {
        Ok(share) if share > 0.0 && share <= 1.0 => Ok(share),
        _ => invalid!("SHARE must be a number above 0 and at most 1, such as 0.25, not '{text}'"),
    }
}

fn grant(words: &mut Words, action: GrantAction) -> Result<Statement> {
    words.expect("SELECT ON")?;
    let tables = if words.take("ALL TABLES") {
        None
    } else {
        words.take("TABLE");
        Some(words.list(Words::table)?)
    };
    words.expect(if action == GrantAction::Grant { "TO" } else { "FROM" })?;
    Ok(Admin::Grant(Grant { action, tables, users: words.list(Words::name)? }).into())
}
