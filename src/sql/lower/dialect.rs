//! sqlparser's dialect for PostgreSQL, corrected where it reads a `SELECT` otherwise.

use std::any::TypeId;

use sqlparser::ast::{CastKind, Expr, Ident};
use sqlparser::dialect::{Dialect, PostgreSqlDialect, Precedence};
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::Token as ParserToken;

use super::tokens::{INTERVAL_FIELDS, is_reserved, position};
use crate::sql::lexer::Token;

const BASE: PostgreSqlDialect = PostgreSqlDialect {};

/// With [`INTERVAL_FIELDS`], the words that can name an output only after `AS`. Without it they are
/// syntax that we do not read, as in `a::interval year`.
const LABELS_ONLY_AFTER_AS: [&str; 8] =
    ["char", "character", "filter", "over", "precision", "varying", "within", "without"];

/// The dialect for one statement.
#[derive(Debug)]
pub struct Postgres {
    /// For each token, whether it opens parentheses around a query.
    opens_query: Vec<bool>,
}

impl Postgres {
    pub fn new(tokens: &[Token<'_>]) -> Self {
        // `((SELECT 1) UNION …)` is a query, and `((SELECT 1) + 2)` is not. That is decided by
        // what follows the inner parentheses, so we go from right to left.
        let continuations =
            [")", "union", "intersect", "except", "order", "limit", "offset", "fetch"];
        let is = |at: usize, texts: &[&str]| tokens.get(at).is_some_and(|it| it.is_any(texts));
        let mut opens_query = vec![false; tokens.len() + 1];
        let (mut closers, mut inner_closer) = (Vec::new(), 0);
        for at in (0..tokens.len()).rev() {
            if is(at, &[")"]) {
                closers.push(at);
            } else if is(at, &["("]) {
                opens_query[at] = is(at + 1, &["select", "with"])
                    || (is(at + 1, &["values"]) && is(at + 2, &["("]))
                    || (opens_query[at + 1] && is(inner_closer + 1, &continuations));
                inner_closer = closers.pop().unwrap_or(tokens.len());
            }
        }
        Self { opens_query }
    }

    /// Reads what an expression starts with, or returns `None` to leave that to sqlparser.
    fn start(&self, parser: &mut Parser<'_>) -> Result<Option<Expr>, ParserError> {
        let next = parser.peek_token();
        let is = |words: &[&str]| match &next.token {
            ParserToken::Word(word) => words.iter().any(|it| it.eq_ignore_ascii_case(&word.value)),
            _ => false,
        };
        let operand_above = match &next.token {
            // `-a ^ b` is `(-a) ^ b`. Only a cast binds more tightly than a sign.
            ParserToken::Plus | ParserToken::Minus => self.prec_value(Precedence::DoubleColon) - 1,
            ParserToken::CustomBinaryOperator(_) => self.prec_value(Precedence::PgOther),
            _ if is(&["not"]) => self.prec_value(Precedence::UnaryNot),
            _ if is(&["symmetric"]) => self.prec_value(Precedence::Between),
            _ if is(&["any", "some", "all"]) => u8::MAX,
            ParserToken::LParen if self.opens_query[position(next.span)] => {
                return subquery(parser).map(Some);
            }
            ParserToken::Word(word) if word.keyword == Keyword::SUBSTRING => {
                return substring(parser).map(Some);
            }
            ParserToken::Word(word) if !is_reserved(&word.value) => {
                return parser.maybe_parse(typed_string);
            }
            _ => return Ok(None),
        };
        parser.advance_token();
        // sqlparser has no node for an arbitrary prefix operator, so we use `Prefixed` for it. The
        // lowering finds the operator's own token by the span.
        let prefix = Ident::with_span(next.span, String::new());
        Ok(Some(Expr::Prefixed { prefix, value: parser.parse_subexpr(operand_above)?.into() }))
    }
}

fn subquery(parser: &mut Parser<'_>) -> Result<Expr, ParserError> {
    parser.expect_token(&ParserToken::LParen)?;
    let query = parser.parse_query()?;
    parser.expect_token(&ParserToken::RParen)?;
    Ok(Expr::Subquery(query))
}

/// Reads a typed string such as `date '2024-01-01'` as a cast. The type may have any name.
fn typed_string(parser: &mut Parser<'_>) -> Result<Expr, ParserError> {
    let data_type = parser.parse_data_type()?;
    if !matches!(parser.peek_token_ref().token, ParserToken::EscapedStringLiteral(_)) {
        return Err(ParserError::ParserError(String::new()));
    }
    let expr = Expr::Value(parser.parse_value()?).into();
    Ok(Expr::Cast { kind: CastKind::Cast, expr, data_type, format: None })
}

/// Reads a call of `substring`. PostgreSQL takes its `FROM` and `FOR` in either order, and the
/// analysis need not know which is which.
fn substring(parser: &mut Parser<'_>) -> Result<Expr, ParserError> {
    parser.advance_token();
    parser.expect_token(&ParserToken::LParen)?;
    let (expr, mut bounds, mut special) = (parser.parse_expr()?.into(), [None, None], true);
    for bound in &mut bounds {
        if parser.parse_one_of_keywords(&[Keyword::FROM, Keyword::FOR]).is_some() {
            special = false;
        } else if !parser.consume_token(&ParserToken::Comma) {
            break;
        }
        *bound = Some(parser.parse_expr()?.into());
    }
    parser.expect_token(&ParserToken::RParen)?;
    let [substring_from, substring_for] = bounds;
    Ok(Expr::Substring { expr, substring_from, substring_for, special, shorthand: false })
}

/// The word that sqlparser has just consumed when it asks whether that is an alias.
fn alias<'p>(parser: &'p Parser<'_>) -> &'p str {
    match &parser.get_current_token().token {
        ParserToken::Word(word) => &word.value,
        _ => "",
    }
}

/// All optional syntax is off, except for that which is named here.
impl Dialect for Postgres {
    fn dialect(&self) -> TypeId {
        BASE.dialect()
    }

    fn is_identifier_start(&self, character: char) -> bool {
        BASE.is_identifier_start(character)
    }

    fn is_identifier_part(&self, character: char) -> bool {
        BASE.is_identifier_part(character)
    }

    fn parse_prefix(&self, parser: &mut Parser<'_>) -> Option<Result<Expr, ParserError>> {
        self.start(parser).transpose()
    }

    fn get_next_precedence(&self, parser: &Parser<'_>) -> Option<Result<u8, ParserError>> {
        BASE.get_next_precedence(parser)
    }

    fn prec_value(&self, precedence: Precedence) -> u8 {
        match precedence {
            // A subscript is any expression.
            Precedence::Colon => self.prec_unknown(),
            other => BASE.prec_value(other),
        }
    }

    /// If a keyword's own syntax fails to parse, sqlparser would try the word as a function's name.
    /// We allow that only for `overlay`, which can also be called with commas.
    fn is_reserved_for_identifier(&self, keyword: Keyword) -> bool {
        keyword != Keyword::OVERLAY
    }

    fn is_column_alias(&self, _: &Keyword, parser: &mut Parser<'_>) -> bool {
        let word = alias(parser);
        let mut others = LABELS_ONLY_AFTER_AS.iter().chain(&INTERVAL_FIELDS);
        !is_reserved(word) && !others.any(|other| other.eq_ignore_ascii_case(word))
    }

    fn is_table_alias(&self, _: &Keyword, parser: &mut Parser<'_>) -> bool {
        !is_reserved(alias(parser))
    }

    fn supports_left_associative_joins_without_parens(&self) -> bool {
        false
    }

    fn supports_cte_materialization(&self) -> bool {
        true
    }

    fn supports_empty_projections(&self) -> bool {
        true
    }

    fn supports_group_by_expr(&self) -> bool {
        true
    }

    fn supports_filter_during_aggregation(&self) -> bool {
        true
    }

    fn supports_array_typedef_with_brackets(&self) -> bool {
        true
    }

    fn supports_notnull_operator(&self) -> bool {
        true
    }

    fn supports_comma_separated_trim(&self) -> bool {
        true
    }

    fn allow_extract_custom(&self) -> bool {
        true
    }
}
