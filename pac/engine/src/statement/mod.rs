//! Statements: DataFusion's SQL, and ours, which its parser does not know.

mod admin;
mod habits;
mod limits;
mod parameters;
mod repeats;
mod row_changes;
mod table_functions;
mod tables;

use std::ops::ControlFlow;

use datafusion::sql::parser::{
    CopyToStatement, CreateExternalTable, DFParserBuilder, Statement as Standard,
};
use datafusion::sql::planner::object_name_to_table_reference;
use datafusion::sql::sqlparser::ast::{
    self, DescribeAlias, Ident, ObjectName, ObjectType, Visit, Visitor,
};
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};
use pac_common::{Period, Result, TableName, invalid, meter};
use pac_mends::SqlDialect;
use pac_sql::policy::{PolicyChange, TablePolicy};

pub use admin::{Grant, GrantAction, Show, UserChange};
pub use limits::{check_length, check_plan_size};
pub use parameters::Parameters;
pub use row_changes::{ChangeQuery, Effect, RowChange, TARGET};
pub use table_functions::tell_calls_apart;
pub use tables::Alteration;

/// A parsed statement.
pub enum Statement {
    Query(Standard),
    Explain(Standard, Explain),
    Show(Show),
    /// A value of `None` resets it.
    Set(String, Option<String>),
    Kill(String),
    /// It asks for what holds anyway.
    Idle,
    /// It begins or ends a transaction.
    Transaction,
    /// Only an admin may run these.
    Admin(Box<Admin>),
}

/// The kinds of EXPLAIN.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Explain {
    Plan,
    Analyze,
    Privacy,
}

/// A statement that changes tables, users or the policy, or names a file.
pub enum Admin {
    CreateExternalTable(CreateExternalTable, TablePolicy),
    CreateTable(Standard, TablePolicy),
    CreateView(CreateView),
    Drop { names: Vec<String>, if_exists: bool, kind: DropKind },
    AlterTable(String, PolicyChange),
    SetOptions(String, Vec<(String, String)>),
    Reshape(String, Alteration),
    RefreshTable(String),
    Insert(Standard),
    ChangeRows(RowChange),
    Optimize(String),
    Copy(CopyToStatement),
    Cache(String),
    Uncache(String),
    CreateLayout { table: String, buckets: Option<u64> },
    RefreshLayout(String),
    DropLayout(String),
    CreateUser(String, Vec<UserChange>),
    AlterUser(String, Vec<UserChange>),
    DropUser { name: String, if_exists: bool },
    AlterSystem(String, Option<String>),
    ResumeBudgets,
    Vacuum,
    Grant(Grant),
}

/// A view's definition.
pub struct CreateView {
    /// Without IF NOT EXISTS, which DataFusion does not take.
    pub statement: Standard,
    pub if_not_exists: bool,
    /// As it was written. Printing a statement can change it: `- -1` becomes a comment.
    pub text: String,
}

/// What a DROP says that it drops.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DropKind {
    Table,
    View,
}

/// Parses one statement.
pub fn parse(sql: &str) -> Result<Statement> {
    let _planning = meter::planning();
    let sql = sql.trim_start_matches('\u{feff}');
    let mut tokens =
        Tokenizer::new(&SqlDialect, sql).tokenize_with_location().map_err(ParserError::from)?;
    tokens.retain(|token| !matches!(token.token, Token::Whitespace(_)));
    while tokens.pop_if(|last| last.token == Token::SemiColon).is_some() {}
    if tokens.is_empty() {
        return invalid!("the statement is empty");
    }
    if tokens.iter().any(|token| token.token == Token::SemiColon) {
        return invalid!("send one statement at a time");
    }
    limits::check_nesting(&tokens)?;
    // Drivers write ? for every parameter.
    for (index, token) in tokens
        .iter_mut()
        .filter(|token| matches!(&token.token, Token::Placeholder(mark) if mark == "?"))
        .enumerate()
    {
        token.token = Token::Placeholder(format!("${}", index + 1));
    }
    parameters::check_marks(&tokens)?;
    habits::complete_filters(&mut tokens);

    let mut words = Words::new(tokens);
    if words.take("EXPLAIN") {
        let kind = [("PRIVACY", Explain::Privacy), ("ANALYZE", Explain::Analyze)]
            .into_iter()
            .find(|(word, _)| words.take(word));
        let start = words.0.index();
        return match standard(words.0.into_tokens().split_off(start), sql)? {
            Statement::Query(query) => {
                Ok(Statement::Explain(query, kind.map_or(Explain::Plan, |kind| kind.1)))
            }
            _ => invalid!("EXPLAIN takes a query"),
        };
    }
    if let Some(statement) = habits::parse(&mut words)? {
        return words.end().map(|()| statement);
    }
    let own = match admin::parse(&mut words)? {
        Some(statement) => Some(statement),
        None => tables::parse(&mut words)?.map(Statement::from),
    };
    match own {
        Some(statement) => words.end().map(|()| statement),
        None => standard(words.0.into_tokens(), sql),
    }
}

impl From<Admin> for Statement {
    fn from(statement: Admin) -> Self {
        Self::Admin(Box::new(statement))
    }
}

/// Parses with DataFusion's parser, once the policy's clauses are taken out.
fn standard(mut tokens: Vec<TokenWithSpan>, text: &str) -> Result<Statement> {
    let policy = tables::extract_policy(&mut tokens)?;
    let mut parser = DFParserBuilder::new(tokens)
        .with_dialect(&SqlDialect)
        .with_recursion_limit(pac_catalog::views::PARSER_DEPTH)
        .build()?;
    let mut statement = parser.parse_statement()?;
    if Words::starts_with(&parser.parser, "USING SAMPLE") {
        return invalid!(
            "USING SAMPLE is not supported; filter on a hash of a key, such as md5(CAST(id AS TEXT)) < '2'"
        );
    }
    Words(parser.parser).end()?;
    if let Standard::Statement(inner) = &mut statement {
        prepare(inner)?;
    }
    let inner = match statement {
        Standard::CreateExternalTable(create) => {
            return Ok(Admin::CreateExternalTable(create, policy).into());
        }
        Standard::CopyTo(copy) => return Ok(Admin::Copy(copy).into()),
        Standard::Statement(ref inner) => inner.as_ref(),
        _ => return invalid!("this statement is not supported"),
    };
    Ok(match inner {
        ast::Statement::Query(_)
        | ast::Statement::ExplainTable { .. }
        | ast::Statement::ShowColumns { .. } => Statement::Query(statement),
        ast::Statement::Explain {
            describe_alias: DescribeAlias::Describe | DescribeAlias::Desc,
            statement: query,
            ..
        } if matches!(**query, ast::Statement::Query(_)) => Statement::Query(statement),
        ast::Statement::CreateTable(_) => Admin::CreateTable(statement, policy).into(),
        ast::Statement::CreateView(_) if policy != TablePolicy::default() => {
            return invalid!("a view has no policy of its own");
        }
        ast::Statement::CreateView(create) => {
            let plain = ast::Statement::CreateView(ast::CreateView {
                if_not_exists: false,
                ..create.clone()
            });
            Admin::CreateView(CreateView {
                statement: Standard::Statement(Box::new(plain)),
                if_not_exists: create.if_not_exists,
                text: text.to_owned(),
            })
            .into()
        }
        ast::Statement::Insert(_) => Admin::Insert(statement).into(),
        ast::Statement::Delete(delete) => {
            Admin::ChangeRows(RowChange::of_delete(delete.clone())?).into()
        }
        ast::Statement::Update(update) => {
            Admin::ChangeRows(RowChange::of_update(update.clone())?).into()
        }
        ast::Statement::Merge(merge) => {
            Admin::ChangeRows(RowChange::of_merge(merge.clone())?).into()
        }
        ast::Statement::Drop {
            object_type: kind @ (ObjectType::Table | ObjectType::View),
            if_exists,
            names,
            ..
        } => {
            let names = names
                .iter()
                .map(|name| Ok(table_name(name)?.to_string()))
                .collect::<Result<_>>()?;
            let kind = if *kind == ObjectType::View { DropKind::View } else { DropKind::Table };
            Admin::Drop { names, if_exists: *if_exists, kind }.into()
        }
        ast::Statement::StartTransaction { .. }
        | ast::Statement::Commit { .. }
        | ast::Statement::Rollback { savepoint: None, .. } => Statement::Transaction,
        other => {
            let name = other.to_string();
            return invalid!(
                "this {} statement is not supported",
                name.split_whitespace().next().unwrap_or_default()
            );
        }
    })
}

/// A query from inside another statement, as if it had been parsed by itself.
pub fn of_query(query: Box<ast::Query>) -> Result<Statement> {
    let mut statement = ast::Statement::Query(query);
    prepare(&mut statement)?;
    Ok(Statement::Query(Standard::Statement(Box::new(statement))))
}

/// Makes a statement fit for DataFusion's planner.
fn prepare(statement: &mut ast::Statement) -> Result<()> {
    repeats::name_repeated_columns(statement);
    limits::check_expansion(statement)?;
    limits::check_grouping_sets(statement)?;
    if Visit::visit(&*statement, &mut SelectInto).is_break() {
        return invalid!(
            "SELECT ... INTO is not supported; an admin can use CREATE TABLE ... AS SELECT"
        );
    }
    Ok(())
}

/// Finds a `SELECT ... INTO`, which would create a table from inside a query.
struct SelectInto;

impl Visitor for SelectInto {
    type Break = ();

    fn pre_visit_select(&mut self, select: &ast::Select) -> ControlFlow<()> {
        if select.into.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }
}

/// A statement's words and signs, with those that are not quoted in lower case. Those that choose a
/// page of its result are left out.
pub fn one_spelling(statement: &Standard) -> Vec<String> {
    let mut statement = statement.clone();
    if let Standard::Statement(inner) = &mut statement
        && let ast::Statement::Query(query) = inner.as_mut()
        && query.pipe_operators.is_empty()
    {
        query.limit_clause = None;
        query.fetch = None;
    }
    let text = statement.to_string();
    let Ok(tokens) = Tokenizer::new(&SqlDialect, &text).tokenize() else { return vec![text] };
    let spell = |token: Token| match token {
        Token::Word(word) if word.quote_style.is_none() => word.value.to_ascii_lowercase(),
        other => other.to_string(),
    };
    tokens.into_iter().map(spell).collect()
}

fn fold_case(identifier: &Ident) -> String {
    if identifier.quote_style.is_some() {
        identifier.value.clone()
    } else {
        identifier.value.to_lowercase()
    }
}

/// The table that `name` means, with its unquoted parts in lower case.
pub fn table_name(name: &ObjectName) -> Result<TableName> {
    TableName::try_from(&object_name_to_table_reference(name.clone(), true)?)
}

/// A parser that takes any word as a keyword.
struct Words<'a>(Parser<'a>);

impl Words<'_> {
    fn new(tokens: Vec<TokenWithSpan>) -> Self {
        Self(Parser::new(&SqlDialect).with_tokens_with_locations(tokens))
    }

    fn starts_with(parser: &Parser, phrase: &str) -> bool {
        let mut words = phrase.split(' ').enumerate();
        words.all(|(index, word)| is_word(&parser.peek_nth_token_ref(index).token, word))
    }

    /// Consumes all of the words in `phrase`, or none.
    fn take(&mut self, phrase: &str) -> bool {
        let is_next = Self::starts_with(&self.0, phrase);
        if is_next {
            phrase.split(' ').for_each(|_| self.0.advance_token());
        }
        is_next
    }

    fn expected<T>(&self, what: &str) -> Result<T> {
        Ok(self.0.expected(what, self.0.peek_token())?)
    }

    fn expect(&mut self, phrase: &str) -> Result<()> {
        if self.take(phrase) { Ok(()) } else { self.expected(phrase) }
    }

    fn is_at_end(&self) -> bool {
        self.0.peek_token_ref().token == Token::EOF
    }

    fn end(&self) -> Result<()> {
        if self.is_at_end() { Ok(()) } else { self.expected("the end of the statement") }
    }

    fn name(&mut self) -> Result<String> {
        Ok(fold_case(&self.0.parse_identifier()?))
    }

    fn table(&mut self) -> Result<String> {
        Ok(table_name(&self.0.parse_object_name(false)?)?.to_string())
    }

    fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.0.consume_token(&Token::Comma) {
            items.push(item(self)?);
        }
        Ok(items)
    }

    fn columns(&mut self) -> Result<Vec<String>> {
        self.0.expect_token(&Token::LParen)?;
        let columns = self.list(Self::name)?;
        self.0.expect_token(&Token::RParen)?;
        Ok(columns)
    }

    /// What stands where a number should, with its sign, for the caller to judge.
    fn number(&mut self) -> String {
        match self.0.next_token().token {
            sign @ (Token::Minus | Token::Plus) => format!("{sign}{}", self.0.next_token().token),
            Token::SingleQuotedString(text) => text,
            Token::EOF => String::new(),
            other => other.to_string(),
        }
    }

    /// A `PER` clause. Without one, a budget is never renewed.
    fn period(&mut self) -> Result<Period> {
        if !self.take("PER") {
            return Ok(Period::Lifetime);
        }
        let periods = [("DAY", Period::Day), ("WEEK", Period::Week), ("MONTH", Period::Month)];
        let found = periods.into_iter().find(|(word, _)| self.take(word));
        found.map_or_else(|| self.expected("DAY, WEEK or MONTH"), |(_, period)| Ok(period))
    }

    /// The error does not quote what it found, which may be a password.
    fn string(&mut self, what: &str) -> Result<String> {
        match self.0.next_token().token {
            Token::SingleQuotedString(text) => Ok(text),
            _ => invalid!("write {what} in single quotes"),
        }
    }
}

/// Whether `token` is `word`, in any case and without quotes.
fn is_word(token: &Token, word: &str) -> bool {
    let Token::Word(found) = token else { return false };
    found.quote_style.is_none() && found.value.eq_ignore_ascii_case(word)
}
