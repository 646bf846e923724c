//! The tokens of a text, with its brackets paired and its keywords told from names that only look
//! like them.

use std::borrow::Cow;
use std::ops::Range;

use crate::catalog::among;
use crate::sql::Reason;
use crate::sql::lexer::{Kind, Token};

const MAX_TOKENS: usize = 100_000;

/// The keywords after which an expression begins.
const BEFORE_OPERAND: &str = "select distinct all where having on and or not case when then else \
    like ilike similar to escape between symmetric from for in placing both leading trailing limit \
    offset default variadic";

/// Refuses the statement because its reply depends on `what`.
pub fn refuse<T>(what: impl Into<String>) -> Result<T, Reason> {
    Err(Reason::Unkeepable(what.into()))
}

pub struct Words<'t> {
    pub tokens: &'t [Token<'t>],
    /// In lower case, each word that may be a keyword. Those in `t.from` and `AS from` are not.
    keywords: Vec<Cow<'t, str>>,
    /// For each bracket, the place of the other one.
    partners: Vec<usize>,
}

impl<'t> Words<'t> {
    pub fn new(tokens: &'t [Token<'t>]) -> Result<Self, Reason> {
        if tokens.len() > MAX_TOKENS {
            return Err(Reason::TooLarge);
        }
        let unpaired = || Reason::Syntax("a bracket".into());
        let mut words = Self { tokens, keywords: Vec::new(), partners: vec![0; tokens.len()] };
        let mut open = Vec::new();
        for (at, token) in tokens.iter().enumerate() {
            let before = at.wrapping_sub(1);
            let is_name =
                words.is(before, ".") || words.is(at + 1, ".") || words.keyword(before) == "as";
            let keyword = token.name().filter(|_| token.kind == Kind::Word && !is_name);
            words.keywords.push(keyword.unwrap_or_default());
            if token.is_any(&["(", "["]) {
                open.push(at);
            } else if token.is_any(&[")", "]"]) {
                let partner = open.pop().ok_or_else(unpaired)?;
                (words.partners[at], words.partners[partner]) = (partner, at);
            }
        }
        if open.is_empty() { Ok(words) } else { Err(unpaired()) }
    }

    pub fn is(&self, at: usize, text: &str) -> bool {
        self.tokens.get(at).is_some_and(|token| token.is(text))
    }

    pub fn is_string(&self, at: usize) -> bool {
        self.tokens.get(at).is_some_and(|it| matches!(it.kind, Kind::String | Kind::OtherString))
    }

    pub fn name(&self, at: usize) -> Option<Cow<'t, str>> {
        self.tokens.get(at)?.name()
    }

    /// The word at `at` if it may be a keyword, or else the empty string.
    pub fn keyword(&self, at: usize) -> &str {
        self.keywords.get(at).map_or("", |keyword| keyword)
    }

    /// Whether these keywords come just before `at`.
    pub fn follows(&self, at: usize, keywords: &[&str]) -> bool {
        let start = at.checked_sub(keywords.len());
        start.is_some_and(|start| (start..).zip(keywords).all(|(at, it)| self.keyword(at) == *it))
    }

    /// Whether the word is one of `AT TIME ZONE`, `WITH TIME ZONE` or `WITHOUT TIME ZONE`.
    pub fn is_in_time_zone(&self, at: usize) -> bool {
        among("at with without time zone", self.keyword(at))
            && (at + 1..=at + 3).any(|end| self.follows(end, &["time", "zone"]))
    }

    pub fn partner(&self, bracket: usize) -> usize {
        self.partners[bracket]
    }

    /// The names of the dotted path that starts at `at`, and the place after it.
    pub fn path(&self, mut at: usize) -> (Vec<String>, usize) {
        let mut names: Vec<String> = self.name(at).into_iter().map(Into::into).collect();
        while let Some(name) = self.name(at + 2).filter(|_| self.is(at + 1, ".")) {
            names.push(name.into());
            at += 2;
        }
        (names, at + 1)
    }

    /// Whether the token before `at` calls for an expression, so that a name at `at` is no alias.
    pub fn begins_operand(&self, at: usize) -> bool {
        let Some(before) = at.checked_sub(1) else { return true };
        self.tokens[before].kind == Kind::Operator
            || self.tokens[before].is_any(&["(", "[", ","])
            || among(BEFORE_OPERAND, self.keyword(before))
            || ["order", "group", "partition"].iter().any(|word| self.follows(at, &[word, "by"]))
            || self.follows(at, &["at", "time", "zone"])
    }

    /// The tokens before the `::` at `cast`, back to where an operand begins. It gives up once it has
    /// more than `limit` of them.
    pub fn operand_before(&self, cast: usize, limit: usize) -> Range<usize> {
        let mut start = cast;
        while cast - start <= limit && !self.begins_operand(start) {
            start -= 1;
            if self.tokens[start].is_any(&[")", "]"]) {
                start = self.partner(start);
            }
        }
        start..cast
    }

    /// How many items the list in the parentheses at `open` has.
    pub fn count_items(&self, open: usize) -> usize {
        let (mut at, close) = (open + 1, self.partner(open));
        let mut count = usize::from(at < close);
        while at < close {
            count += usize::from(self.is(at, ","));
            at = 1 + if self.tokens[at].is_any(&["(", "["]) { self.partner(at) } else { at };
        }
        count
    }

    pub fn unexpected<T>(&self, at: usize) -> Result<T, Reason> {
        let near = self.tokens.get(at).map(|token| format!("\"{}\"", token.text));
        Err(Reason::Syntax(near.unwrap_or_else(|| "its end".into())))
    }
}
