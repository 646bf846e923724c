//! The relations, functions, operators and types that a query or an expression names.
//!
//! This is no parser. Only a reply that the backend gave is kept, so the text is valid SQL, and it
//! is enough to know where each kind of name can stand. What is found in vain costs a miss. Only
//! reserved words end a `FROM` clause, since any other may be an alias: `FROM a set, b` reads `b`.

use std::collections::{BTreeSet, HashSet};
use std::ops::Range;

use super::listed::{SYNTAX, SYSTEM_COLUMNS, UNSTEADY_WORDS};
use super::words::{Words, refuse};
use crate::catalog::among;
use crate::config::TableName;
use crate::sql::Reason;
use crate::sql::lexer::Kind;

/// The most tokens of a cast's operand that are looked at.
pub const MAX_OPERAND: usize = 64;
const MAX_CTES: usize = 200;

const ENDS_FROM: &str = "where having window order limit offset fetch union intersect except";

pub struct Call {
    pub name: TableName,
    pub arguments: usize,
    /// The tokens of the arguments, unless it is written as a field, as in `(x).f`.
    pub operand: Option<Range<usize>>,
    /// Whether the name is a keyword, such as `coalesce` or `filter`. A user's function may have it too.
    pub is_syntax: bool,
}

pub struct Cast {
    pub to: TableName,
    /// Empty for a constant such as `date '2024-01-01'`.
    pub operand: Range<usize>,
}

#[derive(Default)]
pub struct Outline {
    /// What it reads, apart from its own CTEs.
    pub relations: Vec<TableName>,
    pub calls: Vec<Call>,
    pub casts: Vec<Cast>,
    pub operators: BTreeSet<String>,
    /// The last name of each `t.f`, which is `f(t)` if `t` has no such column.
    pub fields: BTreeSet<String>,
    /// The same where `t` need not be a row, as in `(x).f`.
    pub fields_of_values: BTreeSet<String>,
    /// The names that it may give to a column of its own making.
    pub labels: HashSet<String>,
    /// The names and aliases of the functions in its `FROM` clauses.
    pub function_items: HashSet<String>,
}

/// Where a token stands, as far as its own level of brackets goes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    /// No query has begun here, so a `FROM` belongs to something like `extract(year FROM day)`.
    Expression,
    /// Among the CTEs. If they are recursive, they can be named from this token on.
    With {
        recursive_from: Option<usize>,
    },
    Query,
    /// An item of a `FROM` clause comes next.
    BeforeItem,
    /// Its alias or the next join comes next.
    AfterItem {
        is_function: bool,
    },
    JoinCondition,
}

/// The state of the one pass over the tokens.
struct Reader<'a> {
    words: &'a Words<'a>,
    outline: Outline,
    place: Place,
    /// For each open bracket, where it is and the place that follows its partner.
    open: Vec<(usize, Place)>,
    /// Each CTE, and the tokens that can name it. In `WITH t AS (TABLE t) TABLE t`, the first `TABLE`
    /// reads a real table.
    ctes: Vec<(String, Range<usize>)>,
    /// The last two names of each dotted path that is no call.
    qualified: Vec<(String, String)>,
}

impl Outline {
    pub fn of(words: &Words<'_>) -> Result<Self, Reason> {
        let mut reader = Reader {
            words,
            outline: Self::default(),
            place: Place::Expression,
            open: Vec::new(),
            ctes: Vec::new(),
            qualified: Vec::new(),
        };
        let mut at = 0;
        while at < words.tokens.len() {
            at = reader.step(at)?;
        }
        let Reader { mut outline, qualified, .. } = reader;
        for (item, field) in qualified {
            if outline.function_items.contains(&item) {
                outline.fields_of_values.insert(field.clone());
            }
            outline.fields.insert(field);
        }
        Ok(outline)
    }
}

impl Reader<'_> {
    /// Reads what starts at `at`, and returns the place of the next token.
    fn step(&mut self, at: usize) -> Result<usize, Reason> {
        let (words, token) = (self.words, self.words.tokens[at]);
        match (token.kind, token.text, self.place) {
            (Kind::Word | Kind::Quoted, ..) => return self.name(at),
            (Kind::Mark, "(", Place::BeforeItem) => {
                self.open.push((at, Place::AfterItem { is_function: false }));
            }
            (Kind::Mark, "(", Place::AfterItem { .. }) => return self.column_list(at),
            (Kind::Unicode, ..) | (Kind::Mark, ";", _) | (_, _, Place::BeforeItem) => {
                return words.unexpected(at);
            }
            (Kind::Mark, "(" | "[", _) => self.enter(at, self.place),
            (Kind::Mark, ")" | "]", _) => {
                self.place = self.open.pop().map_or(Place::Expression, |(_, place)| place);
            }
            (Kind::Mark, ",", Place::AfterItem { .. } | Place::JoinCondition) => {
                self.place = Place::BeforeItem;
            }
            (Kind::Mark, ",", Place::With { recursive_from }) => {
                return Ok(self.cte(at + 1, recursive_from)?.unwrap_or(at + 1));
            }
            (Kind::Mark, "::", _) => {
                return self.cast(at + 1, words.operand_before(at, MAX_OPERAND));
            }
            (Kind::Operator, "=>", _) => {}
            (Kind::Operator, operator, _) => {
                self.outline.operators.insert(operator.replace("!=", "<>"));
            }
            _ => {}
        }
        Ok(at + 1)
    }

    /// Opens a bracket in which an expression or a subquery begins.
    fn enter(&mut self, bracket: usize, afterwards: Place) {
        self.open.push((bracket, afterwards));
        self.place = Place::Expression;
    }

    /// Reads a keyword or a dotted name.
    fn name(&mut self, at: usize) -> Result<usize, Reason> {
        let (words, keyword) = (self.words, self.words.keyword(at));
        let (names, end) = words.path(at);
        let last = names.last().cloned().unwrap_or_default();
        if among(UNSTEADY_WORDS, keyword) {
            return refuse(keyword.to_ascii_uppercase());
        } else if keyword == "for" && among("update no share key read", words.keyword(end)) {
            return refuse("row locks");
        } else if among("into update delete", keyword) {
            return Err(Reason::NotSelect);
        } else if let Some(column) = names.iter().find(|name| among(SYSTEM_COLUMNS, name)) {
            return refuse(format!("the system column {column}"));
        }
        let is_after_item = matches!(self.place, Place::AfterItem { .. });
        let is_called = words.is(end, "(") && (!is_after_item || keyword == "join");
        if is_called {
            self.outline.labels.insert(last.clone());
            self.outline.calls.push(Call {
                name: self.object(names.clone(), at)?,
                arguments: words.count_items(end),
                operand: Some(end + 1..words.partner(end)),
                is_syntax: among(SYNTAX, keyword),
            });
        }
        if let Some(next) = self.clause(at)? {
            return Ok(next);
        }
        match self.place {
            Place::BeforeItem if is_called => {
                self.outline.function_items.insert(last);
                self.enter(end, Place::AfterItem { is_function: true });
                return Ok(end + 1);
            }
            Place::BeforeItem => self.relation(names, at)?,
            Place::AfterItem { is_function } => {
                self.outline.function_items.extend(is_function.then_some(last));
            }
            _ if is_called => {}
            _ => self.operand(names, at, end)?,
        }
        Ok(end)
    }

    /// Reads the keyword at `at` if it begins a clause, and then returns the place of the next token.
    fn clause(&mut self, at: usize) -> Result<Option<usize>, Reason> {
        let words = self.words;
        let in_from = matches!(self.place, Place::AfterItem { .. } | Place::JoinCondition);
        let bracket = self.open.last().map(|(bracket, _)| *bracket);
        let compares =
            words.follows(at, &["is", "distinct"]) || words.follows(at, &["is", "not", "distinct"]);
        self.place = match (words.keyword(at), self.place) {
            ("with", _) if at == bracket.map_or(0, |bracket| bracket + 1) => {
                // A CTE may itself be called `recursive`.
                let is_recursive = words.is(at + 1, "recursive")
                    && !(words.is(at + 2, "as") || words.is(at + 2, "("));
                let recursive_from = is_recursive.then_some(at);
                self.place = Place::With { recursive_from };
                let body = self.cte(at + 1 + usize::from(is_recursive), recursive_from)?;
                return body.map_or_else(|| words.unexpected(at), |body| Ok(Some(body)));
            }
            ("as", _) => match bracket.filter(|&bracket| words.follows(bracket, &["cast"])) {
                Some(bracket) => return self.cast(at + 1, bracket + 1..at).map(Some),
                None => self.place,
            },
            ("select", _) => Place::Query,
            ("values", Place::BeforeItem) if words.is(at + 1, "(") => Place::Query,
            ("from", Place::Query) if !compares => Place::BeforeItem,
            // `ROWS FROM (…)`, or `FROM` after a column that is called `table`.
            ("from", Place::BeforeItem | Place::AfterItem { .. }) => return words.unexpected(at),
            ("rows", Place::BeforeItem) if words.is(at + 1, "from") => return words.unexpected(at),
            ("table", _) | ("only" | "lateral", Place::BeforeItem) => Place::BeforeItem,
            ("join", _) if in_from => Place::BeforeItem,
            ("on", _) if in_from => Place::JoinCondition,
            ("group", _) if in_from && words.is(at + 1, "by") => Place::Query,
            (keyword, _) if in_from && among(ENDS_FROM, keyword) => Place::Query,
            _ => return Ok(None),
        };
        Ok(Some(at + 1))
    }

    /// Reads `name [(columns)] AS [NOT] [MATERIALIZED]` if that is at `at`, and returns the place of the
    /// parenthesis that follows.
    fn cte(&mut self, at: usize, recursive_from: Option<usize>) -> Result<Option<usize>, Reason> {
        let words = self.words;
        let mut next = if words.is(at + 1, "(") { self.column_list(at + 1)? } else { at + 1 };
        let Some(name) = words.name(at).filter(|_| words.is(next, "as")) else { return Ok(None) };
        next += 1;
        for word in ["not", "materialized"] {
            next += usize::from(words.is(next, word));
        }
        if !words.is(next, "(") {
            return words.unexpected(next);
        } else if self.ctes.len() == MAX_CTES {
            return Err(Reason::TooLarge);
        }
        let end = self.open.last().map_or(usize::MAX, |(bracket, _)| words.partner(*bracket));
        self.ctes.push((name.into(), recursive_from.unwrap_or(words.partner(next))..end));
        Ok(Some(next))
    }

    /// Reads `(a, b)`. A list that gives types as well is refused, since it converts values.
    fn column_list(&mut self, open: usize) -> Result<usize, Reason> {
        let (words, close) = (self.words, self.words.partner(open));
        for at in (open + 1..close).step_by(2) {
            match words.name(at) {
                Some(name) if at + 1 == close || words.is(at + 1, ",") => {
                    self.outline.labels.insert(name.into());
                }
                _ => return words.unexpected(at + 1),
            }
        }
        Ok(close + 1)
    }

    fn relation(&mut self, names: Vec<String>, at: usize) -> Result<(), Reason> {
        let name = self.object(names, at)?;
        let is_cte = name.schema.is_none()
            && self.ctes.iter().any(|(cte, scope)| *cte == name.name && scope.contains(&at));
        self.outline.relations.extend((!is_cte).then_some(name));
        self.place = Place::AfterItem { is_function: false };
        Ok(())
    }

    /// Reads a name in an expression that is not called: a column, an alias, a keyword, or the type of
    /// a constant.
    fn operand(&mut self, mut names: Vec<String>, at: usize, end: usize) -> Result<(), Reason> {
        let words = self.words;
        if words.is(at.wrapping_sub(1), ".") {
            self.outline.fields_of_values.extend(names);
        } else if (words.is_string(end) && !words.begins_operand(end) && !words.is_in_time_zone(at))
            || (words.keyword(at) == "time" && among("with without", words.keyword(end)))
        {
            self.outline.casts.push(Cast { to: self.object(names, at)?, operand: end..end });
        } else if words.is_in_time_zone(at) {
            // A column may be called `at` or `time`, but these words name none.
        } else if let Some(last) = names.pop() {
            match names.pop() {
                Some(item) => self.qualified.push((item, last)),
                None => self.outline.labels.extend((!words.begins_operand(at)).then_some(last)),
            }
        }
        Ok(())
    }

    /// Reads the name of the type at `at`, which is also the default name of the result's column.
    fn cast(&mut self, at: usize, operand: Range<usize>) -> Result<usize, Reason> {
        let (names, end) = self.words.path(at);
        let to = self.object(names, at)?;
        self.outline.labels.insert(to.name.clone());
        self.outline.casts.push(Cast { to, operand });
        Ok(end)
    }

    fn object(&self, names: Vec<String>, at: usize) -> Result<TableName, Reason> {
        TableName::from_path(names).map_or_else(|| self.words.unexpected(at), Ok)
    }
}
