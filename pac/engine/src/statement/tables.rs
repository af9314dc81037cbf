//! The grammar of the privacy policy, and of CACHE TABLE.

use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};
use pac_sql::policy::{Link, TablePolicy};

use super::{Admin, Words, is_word};
use crate::error::{Result, invalid};

/// Each clause, with the newer spelling of the paper's extension.
const KEY: [&str; 2] = ["PAC_KEY", "PRIVACY_KEY"];
const LINK: [&str; 2] = ["PAC_LINK", "PRIVACY_LINK"];
const PROTECTED: [&str; 1] = ["PROTECTED"];

pub enum PolicyChange {
    Unit(bool),
    AddKey(Vec<String>),
    DropKey,
    AddLink(Link),
    /// With the link's columns, if the statement names them.
    DropLink(Option<Vec<String>>),
    Protect(Vec<String>),
    Unprotect(Vec<String>),
}

impl PolicyChange {
    /// `columns` are all of the table's.
    pub fn apply(&self, policy: &mut TablePolicy, columns: &[String]) -> Result<()> {
        match self {
            Self::Unit(unit) => policy.unit = *unit,
            Self::AddKey(key) if policy.key.is_empty() || policy.key == *key => {
                policy.key.clone_from(key)
            }
            Self::AddKey(_) => {
                return invalid!("the table has a PAC_KEY already; DROP PAC_KEY first");
            }
            Self::DropKey => policy.key.clear(),
            Self::AddLink(link) if policy.link.as_ref().is_none_or(|own| own == link) => {
                policy.link = Some(link.clone())
            }
            Self::AddLink(_) => {
                return invalid!("a table has at most one PAC_LINK; DROP PAC_LINK first");
            }
            Self::DropLink(named) => {
                if policy
                    .link
                    .take_if(|link| named.as_ref().is_none_or(|named| *named == link.columns))
                    .is_none()
                {
                    return invalid!("the table has no such PAC_LINK");
                }
            }
            Self::Protect(more) => {
                let listed = policy.protected.get_or_insert_default();
                listed.retain(|column| !more.contains(column));
                listed.extend(more.iter().cloned());
            }
            Self::Unprotect(fewer) => {
                let listed = policy
                    .protected
                    .get_or_insert_with(|| if policy.unit { columns.to_vec() } else { Vec::new() });
                let is_fixed = |column: &&String| {
                    policy.key.contains(column)
                        || policy.link.as_ref().is_some_and(|link| link.columns.contains(column))
                };
                if let Some(column) = fewer.iter().find(is_fixed) {
                    return invalid!(
                        "{column} is a key or link column, and those are always protected"
                    );
                }
                if let Some(column) = fewer.iter().find(|column| !listed.contains(column)) {
                    return invalid!("{column} is not in the table's PROTECTED list");
                }
                listed.retain(|column| !fewer.contains(column));
            }
        }
        Ok(())
    }
}

fn take_any(words: &mut Words, spellings: &[&str]) -> bool {
    spellings.iter().any(|word| words.take(word))
}

pub(super) fn parse(words: &mut Words) -> Result<Option<Admin>> {
    if let Some((_, on)) = [("CACHE TABLE", true), ("UNCACHE TABLE", false)]
        .into_iter()
        .find(|(phrase, _)| words.take(phrase))
    {
        return Ok(Some(Admin::Cache(words.table()?, on)));
    }
    if !words.take("ALTER TABLE") && !words.take("ALTER PU TABLE") {
        return Ok(None);
    }
    let table = words.table()?;
    let optional_columns =
        |words: &mut Words| (!words.is_at_end()).then(|| words.columns()).transpose();
    let change = if words.take("SET PU") {
        PolicyChange::Unit(true)
    } else if words.take("UNSET PU") {
        PolicyChange::Unit(false)
    } else if words.take("ADD") {
        clause(words)?
    } else if !words.take("DROP") {
        return words.expected("SET PU, UNSET PU, ADD or DROP");
    } else if take_any(words, &KEY) {
        optional_columns(words).map(|_| PolicyChange::DropKey)?
    } else if take_any(words, &LINK) {
        PolicyChange::DropLink(optional_columns(words)?)
    } else {
        words.expect(PROTECTED[0])?;
        PolicyChange::Unprotect(words.columns()?)
    };
    Ok(Some(Admin::AlterTable(table, change)))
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
        words.expected("PAC_KEY, PAC_LINK or PROTECTED")
    }
}

/// Takes `PU` and the policy's clauses out of a CREATE TABLE, leaving standard SQL.
pub(super) fn extract_policy(tokens: &mut Vec<TokenWithSpan>) -> Result<TablePolicy> {
    let mut policy = TablePolicy::default();
    let position = |tokens: &[TokenWithSpan], word| {
        tokens.iter().take(6).position(|token| is_word(&token.token, word))
    };
    let Some(table) = position(tokens, "TABLE").filter(|_| position(tokens, "CREATE") == Some(0))
    else {
        return Ok(policy);
    };
    if let Some(unit) = position(&tokens[..table], "PU") {
        tokens.remove(unit);
        policy.unit = true;
    }
    let ends_name = |token: &TokenWithSpan| {
        token.token == Token::LParen
            || ["AS", "STORED", "LOCATION"].iter().any(|word| is_word(&token.token, word))
    };
    let Some(open) =
        tokens.iter().position(ends_name).filter(|&open| tokens[open].token == Token::LParen)
    else {
        return Ok(policy);
    };

    let (mut elements, mut depth, mut close) = (vec![Vec::new()], 0, None);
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
        if matches!(&element[..], [first, second, ..] if starts_clause(first) && second.token == Token::LParen)
        {
            let mut words = Words::new(element);
            clause(&mut words)?.apply(&mut policy, &[])?;
            words.end()?;
        } else {
            columns.push(element);
        }
    }
    let replaced = if columns.is_empty() { open..close + 1 } else { open + 1..close };
    tokens.splice(replaced, columns.join(&TokenWithSpan::wrap(Token::Comma)));
    Ok(policy)
}
