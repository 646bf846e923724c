//! The syntax of admin SQL.

use super::outcome::Refusal;
use crate::config::ColumnName;
use crate::sql::lexer::{self, Kind, Token};

const USAGE: &str = "EXPLAIN CACHE statement; SHOW CACHE STATUS, CONFIG, GROUPS, TABLES, VALUES, QUERIES or POOLS; \
    CACHE LOAD or EVICT table.column = value or IN (values); CACHE KILL role; CACHE FLUSH, PAUSE, RESUME, RELOAD or VERIFY";

pub enum Statement<'a> {
    Explain(&'a str),
    Status,
    Config,
    Groups,
    Tables,
    Values,
    Queries,
    Pools,
    Kill(String),
    Load(Selection),
    Evict(Selection),
    Flush,
    Pause,
    Resume,
    Reload,
    Verify,
}

/// Values of a column, each with one part per column.
pub struct Selection {
    pub column: ColumnName,
    pub values: Vec<Vec<String>>,
}

/// Whether `sql` starts as admin SQL does, and as nothing of PostgreSQL's does.
pub fn recognises(sql: &[u8]) -> bool {
    // Nearly every statement is ruled out by its first letters.
    let start = sql.trim_ascii_start();
    let starts = |prefix: &&str| {
        start.get(..prefix.len()).is_some_and(|first| first.eq_ignore_ascii_case(prefix.as_bytes()))
    };
    if !["cache", "show", "explain", "/*", "--"].iter().any(starts) {
        return false;
    }
    match str::from_utf8(sql).ok().and_then(lexer::tokens).as_deref() {
        Some([first, ..]) if first.is("cache") => true,
        // `SHOW cache.size` names a setting.
        Some([first, second, rest @ ..]) => {
            first.is_any(&["show", "explain"])
                && second.is("cache")
                && !rest.first().is_some_and(|third| third.is("."))
        }
        _ => false,
    }
}

impl<'a> Statement<'a> {
    pub fn parse(sql: &'a [u8]) -> Result<Self, Refusal> {
        let read = || {
            let text = str::from_utf8(sql).ok()?;
            let tokens = lexer::tokens(text)?;
            let tokens = &tokens[..=tokens.iter().rposition(|token| !token.is(";"))?];
            let words: Vec<_> =
                tokens.iter().take(4).map(|token| token.text.to_ascii_lowercase()).collect();
            Some(match words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
                ["explain", "cache", _, ..] => Self::Explain(&text[tokens[2].start..]),
                ["show", "cache", "status"] => Self::Status,
                ["show", "cache", "config"] => Self::Config,
                ["show", "cache", "groups"] => Self::Groups,
                ["show", "cache", "tables"] => Self::Tables,
                ["show", "cache", "values"] => Self::Values,
                ["show", "cache", "queries"] => Self::Queries,
                ["show", "cache", "pools"] => Self::Pools,
                ["cache", "kill", _] => Self::Kill(tokens[2].name().or(tokens[2].string())?.into()),
                ["cache", "load", ..] => Self::Load(selection(text, &tokens[2..])?),
                ["cache", "evict", ..] => Self::Evict(selection(text, &tokens[2..])?),
                ["cache", "flush"] => Self::Flush,
                ["cache", "pause"] => Self::Pause,
                ["cache", "resume"] => Self::Resume,
                ["cache", "reload"] => Self::Reload,
                ["cache", "verify"] => Self::Verify,
                _ => return None,
            })
        };
        read().ok_or_else(|| {
            Refusal(
                "42601",
                format!("syntax error in admin SQL; send one statement by itself, of: {USAGE}"),
            )
        })
    }
}

fn selection(text: &str, tokens: &[Token<'_>]) -> Option<Selection> {
    let (operator, at) =
        tokens.iter().zip(0..).skip(1).find(|(token, _)| token.is_any(&["=", "in"]))?;
    let column = ColumnName::parse(&text[tokens[0].start..operator.start])?;
    let mut rest = &tokens[at + 1..];
    let value = |rest: &mut &[Token<'_>]| {
        if column.columns.len() > 1 { list(rest, constant) } else { Some(vec![constant(rest)?]) }
    };
    let values = if operator.is("=") { vec![value(&mut rest)?] } else { list(&mut rest, value)? };
    rest.is_empty().then_some(Selection { column, values })
}

fn list<'a, T>(
    rest: &mut &[Token<'a>],
    item: impl Fn(&mut &[Token<'a>]) -> Option<T>,
) -> Option<Vec<T>> {
    rest.split_off_first().filter(|token| token.is("("))?;
    let mut items = Vec::new();
    loop {
        items.push(item(rest)?);
        match rest.split_off_first()?.text {
            "," => {}
            ")" => return Some(items),
            _ => return None,
        }
    }
}

fn constant(rest: &mut &[Token<'_>]) -> Option<String> {
    let token = rest.split_off_first()?;
    match token.kind {
        Kind::Operator if token.is("-") => Some(format!(
            "-{}",
            rest.split_off_first().filter(|next| next.kind == Kind::Number)?.text
        )),
        Kind::Number => Some(token.text.into()),
        Kind::Word if token.is_any(&["true", "false"]) => Some(token.text.into()),
        _ => token.string().map(Into::into),
    }
}
