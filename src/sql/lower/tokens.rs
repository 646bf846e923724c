//! Our lexer's tokens, translated for sqlparser.
//!
//! sqlparser knows the keywords of every dialect, and would read a column named `top`, `value` or
//! `start` as syntax. So a word reaches it as a keyword only where PostgreSQL takes it as one, and
//! only for the syntax that we lower. Each translated token carries the position of our own.

use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Location, Span, Token as ParserToken, TokenWithSpan, Word};

use crate::catalog::among;
use crate::sql::Reason;
use crate::sql::lexer::{Kind, Token};

/// The reserved words that are part of the syntax that we lower.
const RESERVED_AND_LOWERED: &str = "all and any array as asc both case cast collate cross desc \
    distinct else end except false fetch for from full group having ilike in inner intersect is \
    isnull join lateral leading left like limit natural not notnull null offset on or order outer \
    placing right select similar some symmetric then to trailing true union using when where \
    window with";

/// The other words that cannot name a column or a table without quotes, in any supported version.
const RESERVED_AND_REFUSED: &str = "analyse analyze asymmetric authorization binary check \
    collation column concurrently constraint create current_catalog current_date current_role \
    current_schema current_time current_timestamp current_user default deferrable do foreign freeze \
    grant initially into localtime localtimestamp only overlaps primary references returning \
    session_user system_user table tablesample unique user variadic verbose";

/// Words that are not reserved, and that sqlparser accepts as names although they are keywords.
const ALWAYS_KEYWORDS: &str = "between escape following groups preceding range row rows unbounded";

/// Any other word is a keyword only inside one of these phrases. `#` stands for a number.
const PHRASES: [&str; 37] = [
    "order by",
    "group by",
    "partition by",
    "nulls first",
    "nulls last",
    "at time zone",
    "within group",
    ") filter (",
    ") over",
    "with ordinality",
    "as materialized (",
    "as not materialized (",
    "grouping sets (",
    "rollup (",
    "cube (",
    "is unknown",
    "is not unknown",
    "current row",
    "exists (",
    "values (",
    "extract (",
    "position (",
    "substring (",
    "overlay (",
    "trim (",
    "double precision",
    "character varying",
    "char varying",
    "bit varying",
    "time with time zone",
    "time without time zone",
    "time ( # ) with time zone",
    "time ( # ) without time zone",
    "timestamp with time zone",
    "timestamp without time zone",
    "timestamp ( # ) with time zone",
    "timestamp ( # ) without time zone",
];

/// The clauses that lock rows. They are refused at their `FOR`, which is otherwise a keyword that
/// we lower.
const ROW_LOCKS: [&str; 5] =
    ["for update", "for share", "for no key", "for key share", "for read only"];

const CURRENT_SCHEMA: [&str; 2] = ["current_schema", "current_schema ( )"];
const FETCH_ENDINGS: [&str; 4] = ["row only", "rows only", "row with ties", "rows with ties"];
const FRAME_EXCLUSIONS: [&str; 4] =
    ["exclude current row", "exclude group", "exclude ties", "exclude no others"];
pub const INTERVAL_FIELDS: [&str; 7] = ["year", "month", "day", "hour", "minute", "second", "to"];

/// The most operators in one statement. sqlparser builds `1 + 1 + …` and `a[1][1]…` in a loop, so
/// its limit on recursion does not bound the depth of those trees. Dropping such a tree does
/// recurse, and could overflow the stack.
const MAX_OPERATORS: usize = 10_000;
const OPERATOR_WORDS: &str =
    "and or is isnull notnull in between like ilike similar at collate union intersect except";

fn is_among(token: &Token<'_>, words: &str) -> bool {
    token.kind == Kind::Word && among(words, &token.text.to_ascii_lowercase())
}

pub fn is_reserved(word: &str) -> bool {
    let word = word.to_ascii_lowercase();
    among(RESERVED_AND_LOWERED, &word) || among(RESERVED_AND_REFUSED, &word)
}

/// Whether the token can name a column or a table.
pub fn is_name(token: &Token<'_>) -> bool {
    token.kind == Kind::Quoted || (token.kind == Kind::Word && !is_reserved(token.text))
}

/// Whether it is a name, a string or a parameter, all of which the lowering has to meet.
pub fn must_be_claimed(token: &ParserToken) -> bool {
    matches!(
        token,
        ParserToken::Word(Word { keyword: Keyword::NoKeyword, .. })
            | ParserToken::EscapedStringLiteral(_)
            | ParserToken::Placeholder(_)
    )
}

/// The index among our tokens of the one that `span` belongs to. An empty span gives `usize::MAX`,
/// which is no token's index.
pub fn position(span: Span) -> usize {
    usize::try_from(span.start.column).unwrap_or(0).wrapping_sub(1)
}

/// The reason for refusing the syntax at `token`. It never quotes a string, which may be
/// confidential.
pub fn refusal_at(token: Option<&Token<'_>>) -> Reason {
    Reason::Syntax(match token {
        None => "the end".into(),
        Some(Token { kind: Kind::String | Kind::OtherString | Kind::Unicode, .. }) => {
            "a string".into()
        }
        Some(token) => format!("\"{}\"", token.text),
    })
}

/// If `tokens` starts with one of the two functions that show the `search_path`: whether it shows only
/// the first schema, and its number of tokens.
pub fn search_path_call(tokens: &[Token<'_>]) -> Option<(bool, usize)> {
    let all = ["current_schemas ( false )", "pg_catalog . current_schemas ( false )"];
    let first = phrase_length(tokens, &CURRENT_SCHEMA).map(|length| (true, length));
    first.or_else(|| Some((false, phrase_length(tokens, &all)?)))
}

/// The number of tokens of the longest of `phrases` that `tokens` starts with.
fn phrase_length(tokens: &[Token<'_>], phrases: &[&str]) -> Option<usize> {
    let length = |phrase: &&str| {
        let mut tokens = tokens.iter();
        let is =
            |token: &Token<'_>, part| token.is(part) || (part == "#" && token.kind == Kind::Number);
        let mut parts = phrase.split(' ');
        parts.try_fold(0, |count, part| is(tokens.next()?, part).then_some(count + 1))
    };
    let first = tokens.first()?.text.to_ascii_lowercase();
    phrases.iter().filter(|phrase| phrase.starts_with(&first)).filter_map(length).max()
}

/// Translates a statement's tokens, or refuses it at a word whose syntax we do not lower.
pub fn translate(tokens: &[Token<'_>]) -> Result<Vec<TokenWithSpan>, Reason> {
    let is_operator = |token: &&Token<'_>| {
        token.kind == Kind::Operator
            || token.is_any(&["::", "["])
            || is_among(token, OPERATOR_WORDS)
    };
    if tokens.iter().filter(is_operator).count() > MAX_OPERATORS {
        return Err(Reason::TooLarge);
    }
    let mut translation = Translation {
        tokens,
        at: 0,
        phrase_end: 0,
        label: None,
        in_fetch: false,
        output: Vec::new(),
    };
    while translation.at < tokens.len() {
        translation.at += translation.step()?;
    }
    Ok(translation.output)
}

/// The state of [`translate`], which has reached the token at the index `at`.
struct Translation<'a> {
    tokens: &'a [Token<'a>],
    at: usize,
    /// The words before this position belong to one of [`PHRASES`].
    phrase_end: usize,
    /// The position after the last keyword `AS`, where a reserved word is only a label.
    label: Option<usize>,
    /// Whether a `FETCH FIRST` has yet to end.
    in_fetch: bool,
    output: Vec<TokenWithSpan>,
}

impl Translation<'_> {
    fn push(&mut self, token: ParserToken) {
        let place = Location::new(1, self.at as u64 + 1);
        self.output.push(TokenWithSpan::new(token, Span::new(place, place)));
    }

    fn push_keyword(&mut self, word: &str) {
        self.push(ParserToken::make_word(word, None));
    }

    fn push_name(&mut self, text: &str) {
        let word = Word { value: text.into(), quote_style: None, keyword: Keyword::NoKeyword };
        self.push(ParserToken::Word(word));
    }

    /// Whether the token that is `distance` before the current one is among `texts`.
    fn follows(&self, distance: usize, texts: &[&str]) -> bool {
        self.at.checked_sub(distance).is_some_and(|at| self.tokens[at].is_any(texts))
    }

    /// Translates what comes next, and returns how many tokens that was.
    fn step(&mut self) -> Result<usize, Reason> {
        let (token, rest) = (&self.tokens[self.at], &self.tokens[self.at..]);
        // `t.*` is read as a column, since sqlparser allows a wildcard in fewer places.
        if token.kind == Kind::Quoted
            || (self.follows(1, &["."]) && (token.kind == Kind::Word || token.is("*")))
            || (self.follows(1, &["("])
                && self.follows(2, &["extract"])
                && token.kind == Kind::String)
        {
            self.push_name(token.text);
            return Ok(1);
        }
        if token.kind == Kind::Word || token.is(")") {
            let length = phrase_length(rest, &PHRASES).unwrap_or(0);
            self.phrase_end = self.phrase_end.max(self.at + length);
        }
        let translated = match (token.kind, token.text) {
            (Kind::Word, _) => return self.word(),
            // Every string becomes an empty escaped string, since sqlparser would accept a plain
            // one as a name in some places. The lowering takes the real value from our own token.
            (Kind::String | Kind::OtherString, _) => {
                self.push(ParserToken::EscapedStringLiteral(String::new()));
                // `interval '1' day` has no other meaning for the analysis than `interval '1'`.
                let fields = rest[1..].iter().take_while(|it| it.is_any(&INTERVAL_FIELDS));
                return Ok(1 + if self.follows(1, &["interval"]) { fields.count() } else { 0 });
            }
            (Kind::Number, text) => ParserToken::Number(text.into(), false),
            (Kind::Parameter, text) => ParserToken::Placeholder(text.into()),
            (Kind::Operator, text) => operator(text),
            (_, "(") => ParserToken::LParen,
            (_, ")") => ParserToken::RParen,
            (_, "[") => ParserToken::LBracket,
            (_, "]") => ParserToken::RBracket,
            (_, ",") => ParserToken::Comma,
            (_, ".") => ParserToken::Period,
            (_, ":") => ParserToken::Colon,
            (_, "::") => ParserToken::DoubleColon,
            (_, ";") => ParserToken::SemiColon,
            _ => return Err(refusal_at(Some(token))),
        };
        self.push(translated);
        Ok(1)
    }

    fn word(&mut self) -> Result<usize, Reason> {
        let (token, rest) = (&self.tokens[self.at], &self.tokens[self.at..]);
        let is_in_phrase = self.at < self.phrase_end;
        if self.label == Some(self.at) && !is_in_phrase {
            self.push_name(token.text);
        } else if let Some(length) = self.rephrase() {
            return Ok(length);
        } else if is_among(token, RESERVED_AND_REFUSED)
            || phrase_length(rest, &ROW_LOCKS).is_some()
            || (token.is("recursive") && self.follows(1, &["with"]))
        {
            return Err(refusal_at(Some(token)));
        } else if self.is_quantifier() || token.is("symmetric") {
            // Our dialect reads these as prefix operators.
            self.push_name(token.text);
        } else if is_in_phrase
            || is_among(token, RESERVED_AND_LOWERED)
            || is_among(token, ALWAYS_KEYWORDS)
        {
            self.push_keyword(token.text);
            self.label = token.is("as").then_some(self.at + 1);
        } else {
            self.push_name(token.text);
        }
        Ok(1)
    }

    /// Whether the word is the `ANY` of `a = ANY (…)`. sqlparser allows one after few operators.
    fn is_quantifier(&self) -> bool {
        let after_operator = self.at > 0 && self.tokens[self.at - 1].kind == Kind::Operator;
        self.tokens[self.at].is_any(&["any", "some", "all"])
            && (after_operator || self.follows(1, &["like", "ilike"]))
    }

    /// Replaces syntax that sqlparser lacks by syntax that means the same to the analysis. Returns
    /// how many tokens it has replaced, if any.
    fn rephrase(&mut self) -> Option<usize> {
        let rest = &self.tokens[self.at..];
        if rest[0].is("isnull") {
            self.push_keyword("is");
            self.push_keyword("null");
            Some(1)
        } else if let Some(length) = phrase_length(rest, &CURRENT_SCHEMA) {
            self.push_name(rest[0].text);
            Some(length)
        } else if let Some(length) = phrase_length(rest, &["fetch first", "fetch next"]) {
            // sqlparser's `FETCH FIRST` takes no expression, and its `LIMIT` does.
            self.push_keyword("limit");
            if phrase_length(&rest[length..], &FETCH_ENDINGS).is_some() {
                self.push(ParserToken::Number("1".into(), false));
            }
            self.in_fetch = true;
            Some(length)
        } else if self.in_fetch
            && let Some(length) = phrase_length(rest, &FETCH_ENDINGS)
        {
            self.in_fetch = false;
            Some(length)
        } else {
            let ends_frame = self.follows(1, &["preceding", "following", "row"]);
            phrase_length(rest, &FRAME_EXCLUSIONS).filter(|_| ends_frame)
        }
    }
}

/// Translates an operator. Only those that are listed have a precedence of their own in PostgreSQL,
/// and all others share one.
fn operator(text: &str) -> ParserToken {
    match text {
        "=" => ParserToken::Eq,
        "<>" | "!=" => ParserToken::Neq,
        "<" => ParserToken::Lt,
        ">" => ParserToken::Gt,
        "<=" => ParserToken::LtEq,
        ">=" => ParserToken::GtEq,
        "+" => ParserToken::Plus,
        "-" => ParserToken::Minus,
        "*" => ParserToken::Mul,
        "/" => ParserToken::Div,
        "%" => ParserToken::Mod,
        "^" => ParserToken::Caret,
        "=>" => ParserToken::RArrow,
        other => ParserToken::CustomBinaryOperator(other.into()),
    }
}
