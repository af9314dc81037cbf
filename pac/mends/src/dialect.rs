//! Operators bind as they do in PostgreSQL and DuckDB.
//!
//! In sqlparser's generic dialect `||` binds like `*`, `^` is an exclusive or
//! (apache/datafusion#22252), and `IS DISTINCT FROM` takes all that follows it
//! (apache/datafusion-sqlparser-rs#2436).

use std::any::TypeId;

use datafusion::sql::sqlparser::ast::{BinaryOperator, Expr, UnaryOperator};
use datafusion::sql::sqlparser::dialect::{Dialect, GenericDialect, PostgreSqlDialect, Precedence};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::Token;

/// The generic dialect, less what DataFusion would ignore, with PostgreSQL's precedence.
#[derive(Debug)]
pub struct SqlDialect;

macro_rules! enable {
    ($($feature:ident)*) => {
        $(fn $feature(&self) -> bool { true })*
    };
}

impl Dialect for SqlDialect {
    /// The parser has many rules for the generic dialect by name.
    fn dialect(&self) -> TypeId {
        TypeId::of::<GenericDialect>()
    }

    fn is_delimited_identifier_start(&self, letter: char) -> bool {
        GenericDialect.is_delimited_identifier_start(letter)
    }

    fn is_identifier_start(&self, letter: char) -> bool {
        GenericDialect.is_identifier_start(letter)
    }

    fn is_identifier_part(&self, letter: char) -> bool {
        GenericDialect.is_identifier_part(letter)
    }

    enable! {
        allow_extract_custom allow_extract_single_quotes support_map_literal_syntax
        supports_array_typedef_with_brackets supports_bitwise_shift_operators
        supports_comma_separated_trim supports_dictionary_syntax supports_empty_projections
        supports_extract_comma_syntax supports_filter_during_aggregation supports_from_first_select
        supports_group_by_expr supports_interval_options supports_limit_comma
        supports_named_fn_args_with_assignment_operator supports_nested_comments supports_order_by_all
        supports_parens_around_table_factor supports_pipe_operator
        supports_projection_trailing_commas supports_select_wildcard_except
        supports_select_wildcard_exclude supports_select_wildcard_replace
        supports_string_escape_constant supports_struct_literal supports_unicode_string_literal
        supports_values_as_table_factor supports_window_clause_named_window_reference
        supports_window_function_null_treatment_arg
    }

    fn prec_value(&self, precedence: Precedence) -> u8 {
        PostgreSqlDialect {}.prec_value(precedence)
    }

    fn get_next_precedence(&self, parser: &Parser) -> Option<Result<u8, ParserError>> {
        match parser.peek_token_ref().token {
            Token::Mul if parser.peek_nth_token_ref(1).token == Token::Mul => {
                Some(Ok(self.prec_value(Precedence::Caret)))
            }
            Token::Tilde
            | Token::TildeAsterisk
            | Token::ExclamationMarkTilde
            | Token::ExclamationMarkTildeAsterisk
            | Token::DoubleTilde
            | Token::DoubleTildeAsterisk
            | Token::ExclamationMarkDoubleTilde
            | Token::ExclamationMarkDoubleTildeAsterisk => {
                Some(Ok(self.prec_value(Precedence::PgOther)))
            }
            _ => PostgreSqlDialect {}.get_next_precedence(parser),
        }
    }

    /// A sign binds more tightly than `^`.
    fn parse_prefix(&self, parser: &mut Parser) -> Option<Result<Expr, ParserError>> {
        // The parser would take the 2 of `INTERVAL (2) DAY` for a precision.
        if parser.peek_nth_token_ref(1).token == Token::LParen
            && matches!(parser.peek_nth_token_ref(4).token, Token::Word(_))
            && parser.parse_keyword(Keyword::INTERVAL)
        {
            return Some(parser.parse_interval());
        }
        parser.consume_token(&Token::Minus).then(|| {
            let operand = parser.parse_subexpr(self.prec_value(Precedence::Caret))?;
            Ok(Expr::UnaryOp { op: UnaryOperator::Minus, expr: Box::new(operand) })
        })
    }

    fn parse_infix(
        &self,
        parser: &mut Parser,
        left: &Expr,
        precedence: u8,
    ) -> Option<Result<Expr, ParserError>> {
        use Keyword::{DISTINCT, FROM, IS, NOT};
        let combine: fn(Box<Expr>, Box<Expr>) -> Expr = if parser.consume_token(&Token::Caret)
            || parser.consume_tokens(&[Token::Mul, Token::Mul])
        {
            |left, right| Expr::BinaryOp { left, op: BinaryOperator::PGExp, right }
        } else if parser.parse_keywords(&[IS, DISTINCT, FROM]) {
            Expr::IsDistinctFrom
        } else if parser.parse_keywords(&[IS, NOT, DISTINCT, FROM]) {
            Expr::IsNotDistinctFrom
        } else {
            return None;
        };
        let right = parser.parse_subexpr(precedence);
        Some(right.map(|right| combine(Box::new(left.clone()), Box::new(right))))
    }
}
