//! A recursive-descent reader for a subset of PostgreSQL's `SELECT`.
//!
//! It follows `gram.y` for all that it accepts, and refuses the rest. It may accept a statement
//! that PostgreSQL refuses: admission catches those, since the backend runs every shape first.

mod call;
mod expression;
mod query;

use super::Reason;
use super::lexer::{Kind, Token};
use super::syntax::{Path, Query};

/// How deep a tree may be. The reader, the analysis and `drop` all recurse over it.
const MAX_DEPTH: usize = 120;

/// Words that cannot name a column or table without quotes, in any supported version.
const RESERVED: &str = "all analyse analyze and any array as asc asymmetric authorization binary \
    both case cast check collate collation column concurrently constraint create cross \
    current_catalog current_date current_role current_schema current_time current_timestamp \
    current_user default deferrable desc distinct do else end except false fetch for foreign \
    freeze from full grant group having ilike in initially inner intersect into is isnull join \
    lateral leading left like limit localtime localtimestamp natural not notnull null offset on \
    only or order outer overlaps placing primary references returning right select session_user \
    similar some symmetric system_user table tablesample then to trailing true union unique user \
    using variadic verbose when where window with";

type Parsed<T> = Result<T, Reason>;

pub fn parse(tokens: &[Token<'_>]) -> Parsed<Query> {
    let mut parser = Parser { tokens, at: 0, depth: 0 };
    let query = parser.query()?;
    parser.eat(";");
    if parser.at < tokens.len() { parser.refuse() } else { Ok(query) }
}

struct Parser<'a> {
    tokens: &'a [Token<'a>],
    at: usize,
    depth: usize,
}

fn is_name(token: &Token<'_>) -> bool {
    token.kind == Kind::Quoted
        || (token.kind == Kind::Word && !RESERVED.split(' ').any(|word| token.is(word)))
}

impl<'a> Parser<'a> {
    fn refuse<T>(&self) -> Parsed<T> {
        Err(Reason::Syntax(match self.peek(0) {
            None => "the end".into(),
            Some(token)
                if matches!(token.kind, Kind::String | Kind::OtherString | Kind::Unicode) =>
            {
                "a string".into()
            }
            Some(token) => format!("\"{}\"", token.text),
        }))
    }

    fn peek(&self, ahead: usize) -> Option<&'a Token<'a>> {
        self.tokens.get(self.at + ahead)
    }

    fn kind(&self) -> Option<Kind> {
        self.peek(0).map(|token| token.kind)
    }

    /// Whether the next tokens are these words or marks, which are separated by spaces.
    fn sees(&self, words: &str) -> bool {
        words
            .split(' ')
            .enumerate()
            .all(|(at, word)| self.peek(at).is_some_and(|token| token.is(word)))
    }

    fn sees_any(&self, choices: &[&str]) -> bool {
        choices.iter().any(|words| self.sees(words))
    }

    fn eat(&mut self, words: &str) -> bool {
        let seen = self.sees(words);
        self.at += if seen { words.split(' ').count() } else { 0 };
        seen
    }

    fn eat_any(&mut self, choices: &[&str]) -> bool {
        choices.iter().any(|words| self.eat(words))
    }

    fn expect(&mut self, words: &str) -> Parsed<()> {
        if self.eat(words) { Ok(()) } else { self.refuse() }
    }

    /// Counts one more level of the tree, until the enclosing [`Self::nested`] ends.
    fn deepen(&mut self) -> Parsed<()> {
        self.depth += 1;
        if self.depth > MAX_DEPTH { Err(Reason::TooLarge) } else { Ok(()) }
    }

    fn nested<T>(&mut self, read: impl FnOnce(&mut Self) -> Parsed<T>) -> Parsed<T> {
        let depth = self.depth;
        self.deepen()?;
        let result = read(self);
        self.depth = depth;
        result
    }

    fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Parsed<T>) -> Parsed<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.eat(",") {
            items.push(item(self)?);
        }
        Ok(items)
    }

    fn parenthesised<T>(&mut self, read: impl FnOnce(&mut Self) -> Parsed<T>) -> Parsed<T> {
        self.expect("(")?;
        let result = self.nested(read)?;
        self.expect(")")?;
        Ok(result)
    }

    /// A name in a place where keywords are names too: after a dot or `AS`.
    fn label(&mut self) -> Parsed<String> {
        let Some(name) = self.peek(0).and_then(Token::name) else { return self.refuse() };
        self.at += 1;
        Ok(name.into_owned())
    }

    fn name(&mut self) -> Parsed<String> {
        if self.peek(0).is_some_and(is_name) { self.label() } else { self.refuse() }
    }

    /// Names with dots between them. It stops before `.*`.
    fn path(&mut self) -> Parsed<Path> {
        let start = self.peek(0).map_or(0, |token| token.start);
        let mut names = vec![self.name()?];
        while !self.sees(". *") && self.eat(".") {
            names.push(self.label()?);
        }
        Ok(Path { names, span: start..self.tokens[self.at - 1].end() })
    }

    /// A name with an optional schema.
    fn qualified(&mut self) -> Parsed<(Option<String>, String)> {
        let first = self.name()?;
        Ok(if self.eat(".") { (Some(first), self.label()?) } else { (None, first) })
    }

    /// Whether the next token opens parentheses around a query: `((SELECT 1) UNION …)` and not
    /// `((SELECT 1) + 2)`.
    fn sees_subquery(&self) -> bool {
        let rest = &self.tokens[self.at..];
        let opened = rest.iter().take(MAX_DEPTH).take_while(|token| token.is("(")).count();
        if opened == 0
            || !rest.get(opened).is_some_and(|token| token.is_any(&["select", "with", "values"]))
        {
            return false;
        }
        let continues = [")", "union", "intersect", "except", "order", "limit", "offset", "fetch"];
        let (mut depth, mut lowest) = (opened, opened);
        for pair in rest[opened..].windows(2) {
            if lowest == 1 {
                break;
            }
            depth = depth + usize::from(pair[0].is("(")) - usize::from(pair[0].is(")"));
            if depth < lowest {
                lowest = depth;
                if !pair[1].is_any(&continues) {
                    return false;
                }
            }
        }
        true
    }
}
