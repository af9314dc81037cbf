//! The grammar of the privacy policy, of ALTER TABLE, and of other upkeep of tables.

use datafusion::sql::sqlparser::ast::{ColumnDef, ColumnOption};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};
use pac_common::{Result, invalid};
use pac_sql::policy::{
    Declared, Link, PolicyChange, PrivacyBudget, TablePolicy, parse_delta, parse_epsilon,
};

use super::{Admin, Words, is_word};

/// Each clause, with the newer spelling of the paper's extension.
const KEY: [&str; 2] = ["PAC_KEY", "PRIVACY_KEY"];
const LINK: [&str; 2] = ["PAC_LINK", "PRIVACY_LINK"];
const PROTECTED: [&str; 1] = ["PROTECTED"];
const AFTER_ADD_OR_DROP: &str = "COLUMN, PAC_KEY, PAC_LINK or PROTECTED";
const DECLARATIONS: [(&str, Declared); 2] = [("PU", Declared::Unit), ("PUBLIC", Declared::Public)];

/// What ALTER TABLE does to a table's columns or name.
pub enum Alteration {
    AddColumn { column: ColumnDef, if_not_exists: bool },
    DropColumn { column: String, if_exists: bool },
    RenameColumn { from: String, to: String },
    Rename(String),
}

fn take_any(words: &mut Words, spellings: &[&str]) -> bool {
    spellings.iter().any(|word| words.take(word))
}

/// `None` if the statement is none of these.
pub(super) fn parse(words: &mut Words) -> Result<Option<Admin>> {
    if words.take("CACHE TABLE") {
        return Ok(Some(Admin::Cache(words.table()?)));
    }
    if words.take("UNCACHE TABLE") {
        return Ok(Some(Admin::Uncache(words.table()?)));
    }
    if words.take("REFRESH TABLE") {
        return Ok(Some(Admin::RefreshTable(words.table()?)));
    }
    if take_any(words, &["OPTIMIZE TABLE", "OPTIMIZE"]) {
        return Ok(Some(Admin::Optimize(words.table()?)));
    }
    if words.take("CREATE LAYOUT") {
        let table = table_after_on(words)?;
        let buckets = words.take("BUCKETS").then(|| words.0.parse_literal_uint()).transpose()?;
        return Ok(Some(Admin::CreateLayout { table, buckets }));
    }
    if words.take("REFRESH LAYOUT") {
        return Ok(Some(Admin::RefreshLayout(table_after_on(words)?)));
    }
    if words.take("DROP LAYOUT") {
        return Ok(Some(Admin::DropLayout(table_after_on(words)?)));
    }
    if !words.take("ALTER TABLE") && !words.take("ALTER PU TABLE") {
        return Ok(None);
    }
    let table = words.table()?;
    if words.take("SET OPTIONS") {
        words.0.expect_token(&Token::LParen)?;
        let options = words
            .list(|words| Ok((words.string("an option's name")?, words.string("its value")?)))?;
        words.0.expect_token(&Token::RParen)?;
        return Ok(Some(Admin::SetOptions(table, options)));
    }
    if let Some(alteration) = alteration(words)? {
        return Ok(Some(Admin::Reshape(table, alteration)));
    }
    let optional_columns =
        |words: &mut Words| (!words.is_at_end()).then(|| words.columns()).transpose();
    let change = if words.take("SET PRIVACY BUDGET") {
        PolicyChange::SetBudget(budget(words)?)
    } else if words.take("DROP PRIVACY BUDGET") {
        PolicyChange::DropBudget
    } else if words.take("SET PUBLIC VALUES") {
        PolicyChange::SetPublicValues(one_column(words)?, values(words)?)
    } else if words.take("DROP PUBLIC VALUES") {
        PolicyChange::DropPublicValues(one_column(words)?)
    } else if words.take("SET") {
        PolicyChange::Set(declaration(words)?)
    } else if words.take("UNSET") {
        PolicyChange::Unset(declaration(words)?)
    } else if words.take("ADD") {
        clause(words)?
    } else if !words.take("DROP") {
        return words.expected("SET, UNSET, ADD, DROP or RENAME");
    } else if take_any(words, &KEY) {
        PolicyChange::DropKey(optional_columns(words)?)
    } else if take_any(words, &LINK) {
        PolicyChange::DropLink(optional_columns(words)?)
    } else if take_any(words, &PROTECTED) {
        PolicyChange::Unprotect(words.columns()?)
    } else {
        return words.expected(AFTER_ADD_OR_DROP);
    };
    Ok(Some(Admin::AlterTable(table, change)))
}

fn alteration(words: &mut Words) -> Result<Option<Alteration>> {
    Ok(Some(if words.take("ADD COLUMN") {
        let if_not_exists = words.take("IF NOT EXISTS");
        let column = words.0.parse_column_def()?;
        if let Some(other) = column.options.iter().find(|own| own.option != ColumnOption::Null) {
            return invalid!(
                "a new column is NULL in every row, and cannot have {other}; fill it with UPDATE"
            );
        }
        Alteration::AddColumn { column, if_not_exists }
    } else if words.take("DROP COLUMN") {
        let if_exists = words.take("IF EXISTS");
        Alteration::DropColumn { column: words.name()?, if_exists }
    } else if words.take("RENAME TO") {
        Alteration::Rename(words.table()?)
    } else if take_any(words, &["RENAME COLUMN", "RENAME"]) {
        let from = words.name()?;
        words.expect("TO")?;
        Alteration::RenameColumn { from, to: words.name()? }
    } else {
        return Ok(None);
    }))
}

fn table_after_on(words: &mut Words) -> Result<String> {
    words.expect("ON")?;
    words.table()
}

fn budget(words: &mut Words) -> Result<PrivacyBudget> {
    let epsilon = parse_epsilon("a PRIVACY BUDGET's epsilon", &words.number())?;
    let delta = if words.take("DELTA") {
        parse_delta(&words.number())?
    } else {
        PrivacyBudget::DEFAULT.delta
    };
    Ok(PrivacyBudget { epsilon, delta, per: words.period()? })
}

fn one_column(words: &mut Words) -> Result<String> {
    match <[String; 1]>::try_from(words.columns()?) {
        Ok([column]) => Ok(column),
        Err(_) => invalid!("PUBLIC VALUES are those of one column; write a statement for each"),
    }
}

/// A list of constants, each as text or NULL.
fn values(words: &mut Words) -> Result<Vec<Option<String>>> {
    let value = |words: &mut Words| {
        // The column's type says what the text means.
        take_any(words, &["DATE", "TIME", "TIMESTAMP"]);
        let ahead = |skipped: usize| &words.0.peek_nth_token_ref(skipped).token;
        let is_constant = matches!(ahead(0), Token::Number(..) | Token::SingleQuotedString(_))
            || matches!((ahead(0), ahead(1)), (Token::Minus | Token::Plus, Token::Number(..)))
            || ["TRUE", "FALSE"].iter().any(|word| is_word(ahead(0), word));
        if words.take("NULL") {
            Ok(None)
        } else if is_constant {
            Ok(Some(words.number()))
        } else {
            words.expected("a value: a number, a text in single quotes, TRUE, FALSE or NULL")
        }
    };
    words.0.expect_token(&Token::LParen)?;
    let values = words.list(value)?;
    words.0.expect_token(&Token::RParen)?;
    Ok(values)
}

fn declaration(words: &mut Words) -> Result<Declared> {
    match DECLARATIONS.into_iter().find(|(word, _)| words.take(word)) {
        Some((_, declared)) => Ok(declared),
        None => words.expected("PU, PUBLIC, PUBLIC VALUES, PRIVACY BUDGET or OPTIONS"),
    }
}

fn clause(words: &mut Words) -> Result<PolicyChange> {
    if take_any(words, &KEY) {
        Ok(PolicyChange::AddKey(words.columns()?))
    } else if take_any(words, &PROTECTED) {
        Ok(PolicyChange::Protect(words.columns()?))
    } else if take_any(words, &LINK) {
        let columns = words.columns()?;
        words.expect("REFERENCES")?;
        Ok(PolicyChange::AddLink(Link {
            columns,
            parent: words.table()?,
            parent_columns: words.columns()?,
        }))
    } else {
        words.expected(AFTER_ADD_OR_DROP)
    }
}

/// Takes `PU`, `PUBLIC` and the policy's clauses out of a CREATE TABLE, leaving standard SQL.
pub(super) fn extract_policy(tokens: &mut Vec<TokenWithSpan>) -> Result<TablePolicy> {
    let position = |tokens: &[TokenWithSpan], word| {
        tokens.iter().take(6).position(|token| is_word(&token.token, word))
    };
    let Some(table) = position(tokens, "TABLE").filter(|_| position(tokens, "CREATE") == Some(0))
    else {
        return Ok(TablePolicy::default());
    };
    let declaration = DECLARATIONS
        .into_iter()
        .find_map(|(word, declared)| Some((position(&tokens[..table], word)?, declared)));
    let declared = declaration.map_or(Declared::Nothing, |(index, declared)| {
        tokens.remove(index);
        declared
    });
    let mut policy = extract_clauses(tokens)?;
    PolicyChange::Set(declared).apply(&mut policy)?;
    Ok(policy)
}

/// Takes the policy's clauses out of a list of column definitions.
fn extract_clauses(tokens: &mut Vec<TokenWithSpan>) -> Result<TablePolicy> {
    let mut policy = TablePolicy::default();
    let ends_name = |token: &TokenWithSpan| {
        token.token == Token::LParen
            || ["AS", "STORED", "LOCATION"].iter().any(|word| is_word(&token.token, word))
    };
    let Some(open) =
        tokens.iter().position(ends_name).filter(|&open| tokens[open].token == Token::LParen)
    else {
        return Ok(policy);
    };

    let mut elements = vec![Vec::new()];
    let mut depth = 0;
    let mut close = None;
    for (index, token) in tokens.iter().enumerate().skip(open + 1) {
        depth += i32::from(token.token == Token::LParen) - i32::from(token.token == Token::RParen);
        match (elements.last_mut(), depth) {
            (_, -1) => {
                close = Some(index);
                break;
            }
            (_, 0) if token.token == Token::Comma => elements.push(Vec::new()),
            (last, _) => last.into_iter().for_each(|element| element.push(token.clone())),
        }
    }
    let Some(close) = close else { return Ok(policy) };
    let mut columns = Vec::new();
    for element in elements {
        let starts_clause = |first: &TokenWithSpan| {
            KEY.iter().chain(&LINK).chain(&PROTECTED).any(|word| is_word(&first.token, word))
        };
        if element.len() >= 2 && starts_clause(&element[0]) && element[1].token == Token::LParen {
            let mut words = Words::new(element);
            clause(&mut words)?.apply(&mut policy)?;
            words.end()?;
        } else {
            columns.push(element);
        }
    }
    // A list of nothing but clauses goes with its parentheses.
    let replaced = if columns.is_empty() { open..close + 1 } else { open + 1..close };
    tokens.splice(replaced, columns.join(&TokenWithSpan::wrap(Token::Comma)));
    Ok(policy)
}
