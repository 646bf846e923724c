//! From a statement's tokens to our [`Query`] tree, by way of sqlparser.
//!
//! sqlparser reads many dialects of SQL, and reads PostgreSQL's only approximately. A misread query
//! could be proved complete when it is not, so it is guarded on both sides:
//!
//! ```text
//! our lexer ──► tokens.rs ──► sqlparser, with dialect.rs ──► query.rs, expression.rs, call.rs
//!               which words      PostgreSQL's precedence      an allow-list of its nodes,
//!               are keywords                                  lowered to our tree
//! ```
//!
//! Whatever is refused on the way is relayed. Every token must be accounted for: sqlparser has to
//! read to the end of the statement, and every name, string and parameter has to turn up in the
//! lowering. So a clause that we overlook in its tree cannot hide a table from us.
//!
//! The reverse needs no guard. If we accept a statement that PostgreSQL refuses, it is never
//! admitted, because the backend runs every shape before the cache may answer it.

mod call;
mod dialect;
mod expression;
mod query;
#[cfg(test)]
mod tests;
mod tokens;

use sqlparser::ast::{Ident, ObjectName};
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::Span;

use super::Reason;
use super::lexer::{Kind, Token};
use super::syntax::{Path, Query};
use dialect::Postgres;
pub(super) use tokens::is_reserved;
use tokens::{is_name, position, refusal_at};

/// How deep a tree may be. sqlparser, the lowering, the analysis and `drop` all recurse over it.
const MAX_DEPTH: usize = 120;

type Lowered<T> = Result<T, Reason>;

/// Reads one `SELECT`, with or without a semicolon at its end.
pub fn read(tokens: &[Token<'_>]) -> Lowered<Query> {
    let tokens = match tokens {
        [statement @ .., last] if last.is(";") => statement,
        _ => tokens,
    };
    let translated = tokens::translate(tokens)?;
    let mut unclaimed = vec![false; tokens.len()];
    for token in translated.iter().filter(|token| tokens::must_be_claimed(&token.token)) {
        unclaimed[position(token.span)] = true;
    }
    let dialect = Postgres::new(tokens);
    let mut parser = Parser::new(&dialect)
        .with_recursion_limit(MAX_DEPTH)
        .with_tokens_with_locations(translated);
    let tree = parser.parse_query().map_err(|error| explain(&error, tokens))?;
    let rest = parser.peek_token_ref();
    if rest.token != sqlparser::tokenizer::Token::EOF {
        // Of several statements, the reason names the start of the second.
        let mut rest = tokens.iter().skip(position(rest.span));
        return Err(refusal_at(rest.find(|token| !token.is(";"))));
    }
    let mut lowering = Lowering { tokens, unclaimed, latest: 0, depth: 0 };
    let query = lowering.query(&tree)?;
    match lowering.unclaimed.iter().position(|&is_unclaimed| is_unclaimed) {
        Some(at) => Err(refusal_at(tokens.get(at))),
        None => Ok(query),
    }
}

/// Turns sqlparser's error into a reason that names the token. The error has its place only inside
/// its message, as `… Column: 7`, and the column is the number of our token.
fn explain(error: &ParserError, tokens: &[Token<'_>]) -> Reason {
    let ParserError::ParserError(message) = error else { return Reason::TooLarge };
    let column = message.rsplit_once("Column: ").and_then(|(_, it)| it.parse::<usize>().ok());
    refusal_at(column.and_then(|column| tokens.get(column.checked_sub(1)?)))
}

/// One walk over sqlparser's tree.
struct Lowering<'a> {
    tokens: &'a [Token<'a>],
    /// For each token, whether it is a name, string or parameter that the walk has yet to meet.
    unclaimed: Vec<bool>,
    /// The position of the last token that it met.
    latest: usize,
    depth: usize,
}

impl<'a> Lowering<'a> {
    /// Notes that the token at `span` is part of our tree, and returns it.
    fn claim(&mut self, span: Span) -> Lowered<&'a Token<'a>> {
        let token = self.tokens.get(position(span)).map_or_else(|| self.refuse(), Ok)?;
        self.latest = position(span);
        self.unclaimed[self.latest] = false;
        Ok(token)
    }

    /// Refuses a node that is not on the allow-list. Few nodes know their place, so the reason
    /// names the token after the last one that was lowered.
    fn refuse<T>(&self) -> Lowered<T> {
        Err(refusal_at(self.tokens.get(self.latest + 1)))
    }

    /// Counts one more level of the tree, until the enclosing [`Self::nested`] ends.
    fn deepen(&mut self) -> Lowered<()> {
        self.depth += 1;
        if self.depth > MAX_DEPTH { Err(Reason::TooLarge) } else { Ok(()) }
    }

    fn nested<T>(&mut self, lower: impl FnOnce(&mut Self) -> Lowered<T>) -> Lowered<T> {
        let depth = self.depth;
        self.deepen()?;
        let result = lower(self);
        self.depth = depth;
        result
    }

    fn each<'t, From: 't, To>(
        &mut self,
        nodes: impl IntoIterator<Item = &'t From>,
        mut lower: impl FnMut(&mut Self, &'t From) -> Lowered<To>,
    ) -> Lowered<Vec<To>> {
        nodes.into_iter().map(|node| lower(self, node)).collect()
    }

    /// A name in a place where reserved words are names too: after a dot or `AS`.
    fn label(&mut self, ident: &Ident) -> Lowered<String> {
        let token = self.claim(ident.span)?;
        token.name().map(Into::into).ok_or_else(|| refusal_at(Some(token)))
    }

    /// A name in any other place. sqlparser would take a reserved word for one as well.
    fn name(&mut self, ident: &Ident) -> Lowered<String> {
        let token = self.claim(ident.span)?;
        if is_name(token) { self.label(ident) } else { Err(refusal_at(Some(token))) }
    }

    /// Names with dots between them.
    fn path(&mut self, parts: &[&Ident]) -> Lowered<Path> {
        let [first, rest @ ..] = parts else { return self.refuse() };
        let mut names = vec![self.name(first)?];
        let start = self.tokens[self.latest].start;
        names.extend(self.each(rest, |this, part| this.label(part))?);
        Ok(Path { names, span: start..self.tokens[self.latest].end() })
    }

    fn object(&mut self, name: &ObjectName) -> Lowered<Path> {
        let parts: Option<Vec<_>> = name.0.iter().map(|part| part.as_ident()).collect();
        self.path(&parts.unwrap_or_default())
    }

    /// A name, and its schema if it has one.
    fn qualified(&mut self, name: &ObjectName) -> Lowered<(Option<String>, String)> {
        let mut names = self.object(name)?.names;
        match (names.pop(), names.pop()) {
            (Some(name), schema) if names.is_empty() => Ok((schema, name)),
            _ => self.refuse(),
        }
    }

    /// The one of `words` that `name` is, if it is written without quotes and without a schema.
    fn keyword(&mut self, name: &ObjectName, words: &[&'static str]) -> Option<&'static str> {
        let [only] = &name.0[..] else { return None };
        let token = self.claim(only.as_ident()?.span).ok()?;
        words.iter().copied().find(|word| token.kind == Kind::Word && token.is(word))
    }
}
