//! Reading the statements that a session may be able to answer by itself.
//!
//! We read which setting a `SET` is about, but never what value it gives one of PostgreSQL's own. That
//! is learned from the backend, for the statement's exact words.

use super::assigned::set_config;
use super::lookup::Lookup;
use super::names::{is_custom, is_listed, is_plain_custom};
use crate::catalog::{Catalog, oid};
use crate::sql::lexer::{self, Kind, Token};
use crate::sql::lower::is_reserved;

/// The limits on the statements of one query, and on its bytes without comments.
const MAX_STEPS: usize = 32;
const MAX_BYTES: usize = 8 << 10;

/// The statements of one query. An empty query has none.
pub struct Script(pub Vec<Step>);

pub enum Step {
    Set(Set),
    /// A `SELECT` of nothing but calls of `set_config`, which have this many parameters together.
    Calls(Vec<Call>, usize),
    ResetAll,
    DiscardAll,
    /// It drops the prepared statement of this name, or all.
    Deallocate(Option<String>),
    Lookup(Lookup),
}

/// A `SET` or `RESET` of one setting.
pub struct Set {
    pub name: String,
    pub is_local: bool,
    pub is_reset: bool,
    /// For a custom setting: its new value, or `None` for its default.
    pub value: Option<String>,
    /// The statement without comments, and without `SESSION` or `LOCAL`. Frameworks put the name of the
    /// current user or request into a comment, so those must not count.
    pub words: String,
}

/// `set_config(name, value, is_local) AS column`.
pub struct Call {
    pub name: Operand,
    pub value: Operand,
    pub is_local: bool,
    pub column: String,
}

pub enum Operand {
    Constant(String),
    /// The parameter with this index, from zero.
    Parameter(usize),
}

impl Script {
    /// Reads a query. `declared` are the parameter types of a Parse message, and `None` for a simple query.
    pub fn read(tokens: &[Token<'_>], declared: Option<&[u32]>, catalog: &Catalog) -> Option<Self> {
        let starts = [
            "select",
            "with",
            "set",
            "reset",
            "show",
            "discard",
            "deallocate",
            "close",
            "unlisten",
            ";",
        ];
        if tokens.first().is_some_and(|first| !first.is_any(&starts)) {
            return None;
        }
        let statements = tokens.split(|token| token.is(";")).filter(|part| !part.is_empty());
        let steps = statements.map(|statement| Step::read(statement, declared, catalog));
        let steps: Vec<_> = steps.take(MAX_STEPS + 1).collect::<Option<_>>()?;
        let fits = match (&steps[..], declared) {
            ([Step::Calls(..) | Step::Lookup(_)], _) | ([_], None) => true,
            ([] | [_], Some(types)) => types.is_empty(),
            (_, Some(_)) => false,
            // Several statements share a transaction, in which `DISCARD ALL` is refused.
            (_, None) => {
                steps.len() <= MAX_STEPS && !steps.iter().any(|it| matches!(it, Step::DiscardAll))
            }
        };
        (fits && is_plain(tokens)).then_some(Self(steps))
    }
}

/// Whether the tokens mean the same in any encoding, with or without `standard_conforming_strings`, and
/// on one line.
fn is_plain(tokens: &[Token<'_>]) -> bool {
    let is_plain = |token: &Token<'_>| {
        token.text.is_ascii()
            && !token.text.contains('\\')
            && token.text != "\"\""
            && token.kind != Kind::Unicode
            && !token.is_overlong_name()
    };
    // Two strings are one value if a line break is between them, and an error otherwise.
    let is_continued = |pair: &[Token<'_>]| pair.iter().all(|it| it.kind == Kind::String);
    tokens.iter().all(is_plain)
        && !tokens.windows(2).any(is_continued)
        && tokens.iter().map(|token| token.text.len()).sum::<usize>() <= MAX_BYTES
}

/// The tokens with one space between them.
pub(super) fn words(tokens: &[Token<'_>]) -> String {
    tokens.iter().map(|token| token.text).collect::<Vec<_>>().join(" ")
}

impl Step {
    fn read(tokens: &[Token<'_>], declared: Option<&[u32]>, catalog: &Catalog) -> Option<Self> {
        Some(match tokens {
            [reset, all] if reset.is("reset") && all.is("all") => Self::ResetAll,
            [discard, all] if discard.is("discard") && all.is("all") => Self::DiscardAll,
            [first, ..] if first.is_any(&["set", "reset"]) => {
                Self::Set(Set::read(tokens, catalog)?)
            }
            [first, name] if first.is("deallocate") && name.is("all") => Self::Deallocate(None),
            [first, name] if first.is("deallocate") => Self::Deallocate(Some(plain_name(name)?)),
            _ => match read_calls(tokens, declared, catalog) {
                Some(calls) => calls,
                None => Self::Lookup(Lookup::read(tokens, declared, catalog)?),
            },
        })
    }
}

/// The name that a token spells, unless it is a reserved word.
fn plain_name(token: &Token<'_>) -> Option<String> {
    token.name().filter(|name| token.kind == Kind::Quoted || !is_reserved(name)).map(Into::into)
}

/// Takes a setting's name, which may have several parts, from the start of `rest`.
pub(super) fn take_setting(rest: &mut &[Token<'_>]) -> Option<String> {
    let mut name = plain_name(rest.split_off_first()?)?;
    while let [dot, part, after @ ..] = *rest
        && dot.is(".")
    {
        (name, *rest) = (format!("{name}.{}", plain_name(part)?), after);
    }
    Some(name)
}

/// The setting that a `SET` or `RESET` is about, whether it is local, and the tokens after its scope.
pub(super) fn subject<'a, 'b>(tokens: &'a [Token<'b>]) -> Option<(String, bool, &'a [Token<'b>])> {
    let (is_local, rest) = match &tokens[1..] {
        [scope, rest @ ..]
            if tokens[0].is("set")
                && scope.is_any(&["session", "local"])
                && rest
                    .first()
                    .is_some_and(|next| !next.is_any(&[".", "=", "to", "characteristics"])) =>
        {
            (scope.is("local"), rest)
        }
        rest => (false, rest),
    };
    let name = match rest {
        // The session user is read with the settings.
        [first, ..] if first.is("authorization") => "session_authorization".into(),
        [_, dot, ..] if dot.is(".") => take_setting(&mut &*rest)?,
        [time, zone, ..] if time.is("time") && zone.is("zone") => "timezone".into(),
        [names, ..] if names.is("names") => "client_encoding".into(),
        [schema, ..] if schema.is("schema") => "search_path".into(),
        [_, characteristics, _, _, option, _, ..] if characteristics.is("characteristics") => {
            let setting = if option.is("isolation") { "isolation" } else { "read_only" };
            format!("default_transaction_{setting}")
        }
        _ => rest.first()?.name()?.into(),
    };
    Some((name, is_local, rest))
}

impl Set {
    fn read(tokens: &[Token<'_>], catalog: &Catalog) -> Option<Self> {
        let (mut name, is_local, rest) = subject(tokens)?;
        let is_reset = tokens[0].is("reset");
        let mut value = None;
        if is_custom(&name) {
            let mut after = rest;
            take_setting(&mut after).filter(|_| is_plain_custom(&name, catalog))?;
            match after {
                [] if is_reset => {}
                [to, given] if !is_reset && to.is_any(&["=", "to"]) => value = custom_value(given)?,
                _ => return None,
            }
        } else {
            name.make_ascii_lowercase();
            // `SET SESSION CHARACTERISTICS` may go on to set more. `FROM CURRENT` depends on what is local.
            let is_about_more = rest.first().is_some_and(|it| it.is("session"))
                && !matches!(rest, [_, _, _, _, read, _] if read.is("read"))
                && !matches!(rest, [_, _, _, _, _, _, _, last] if last.is_any(&["committed", "read"]))
                && !matches!(rest, [_, _, _, _, _, _, last] if last.is("serializable"));
            let is_constant = |token: &Token<'_>| {
                !token.is("from")
                    && (token.kind != Kind::Mark || token.is(","))
                    && token.kind != Kind::Parameter
            };
            if !is_listed(&name) || is_about_more || !rest.iter().all(is_constant) {
                return None;
            }
        }
        let words = format!("{} {}", if is_reset { "RESET" } else { "SET" }, words(rest));
        Some(Self { name, is_local, is_reset, value, words })
    }

    /// The statement as it was meant.
    pub fn sql(&self) -> String {
        if self.is_local { self.words.replacen("SET", "SET LOCAL", 1) } else { self.words.clone() }
    }
}

/// What a custom setting becomes if it is set to this token: a value, or its default.
#[expect(clippy::option_option, reason = "the outer one says whether the token is understood")]
fn custom_value(token: &Token<'_>) -> Option<Option<String>> {
    Some(Some(match token.kind {
        _ if token.is("default") => return Some(None),
        _ if token.is_any(&["true", "false", "on"]) => token.text.to_ascii_lowercase(),
        Kind::String => token.string()?.into(),
        // PostgreSQL prints an integer anew, so `007` becomes `7`.
        Kind::Number => token.text.parse::<i32>().ok()?.to_string(),
        _ => plain_name(token)?,
    }))
}

impl Call {
    /// The query that does what this call does with these operands.
    pub fn sql(name: &str, value: &str, is_local: bool) -> String {
        format!("SELECT {}", set_config(name, Some(value), is_local))
    }
}

fn read_calls(tokens: &[Token<'_>], declared: Option<&[u32]>, catalog: &Catalog) -> Option<Step> {
    let mut rest = tokens;
    let (mut calls, mut mark) = (Vec::new(), "select");
    while let Some(first) = rest.split_off_first() {
        calls.push(read_call(&mut rest).filter(|_| first.is(mark))?);
        mark = ",";
    }
    let mut used: Vec<_> = (calls.iter().flat_map(|call| [&call.name, &call.value]))
        .filter_map(|it| if let Operand::Parameter(index) = it { Some(*index) } else { None })
        .collect();
    used.sort_unstable();
    used.dedup();
    // A parameter that is left out has no type, and one of another type might choose another function.
    let are_texts = match declared {
        Some(types) => {
            types.len() <= used.len() && types.iter().all(|it| [0, oid::TEXT].contains(it))
        }
        None => used.is_empty(),
    };
    let is_built_in = !catalog.overloads.contains_key("set_config");
    (are_texts && is_built_in && !calls.is_empty() && used.iter().copied().eq(0..used.len()))
        .then_some(Step::Calls(calls, used.len()))
}

fn read_call(rest: &mut &[Token<'_>]) -> Option<Call> {
    let skip = |rest: &mut &[Token<'_>], texts: &[&str]| {
        let is_there =
            rest.len() >= texts.len() && rest.iter().zip(texts).all(|(it, text)| it.is(text));
        is_there.then(|| *rest = &rest[texts.len()..])
    };
    let operand = |rest: &mut &[Token<'_>]| {
        let token = rest.split_off_first()?;
        let operand = match token.kind {
            Kind::Parameter => {
                Operand::Parameter(token.text[1..].parse::<usize>().ok()?.checked_sub(1)?)
            }
            _ => Operand::Constant(token.string()?.into()),
        };
        skip(rest, &[","]).map(|()| operand)
    };
    skip(rest, &["pg_catalog", "."]);
    skip(rest, &["set_config", "("])?;
    let (name, value) = (operand(rest)?, operand(rest)?);
    let is_local = rest.split_off_first().filter(|it| it.is_any(&["true", "false"]))?.is("true");
    skip(rest, &[")"])?;
    let column = match skip(rest, &["as"]) {
        Some(()) => rest.split_off_first()?.name()?.into(),
        None => "set_config".into(),
    };
    Some(Call { name, value, is_local, column })
}

/// Whether a statement may get another meaning if it is parsed under other settings. A date in a string
/// is read in the time zone of that moment, and `'a\'` may end elsewhere.
pub fn reads_settings_when_parsed(sql: &[u8]) -> bool {
    let depends = |token: &Token<'_>| match token.kind {
        Kind::String => {
            token.text.bytes().any(|byte| byte.is_ascii_digit() || b"\\{".contains(&byte))
        }
        Kind::OtherString | Kind::Unicode => true,
        _ => false,
    };
    let compares_null = |pair: &[Token<'_>]| pair[0].is("=") && pair[1].is("null");
    let tokens = str::from_utf8(sql).ok().filter(|sql| sql.is_ascii()).and_then(lexer::tokens);
    tokens.is_none_or(|tokens| tokens.iter().any(depends) || tokens.windows(2).any(compares_null))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn summary(sql: &str, declared: Option<&[u32]>) -> Option<String> {
        let catalog = crate::catalog::fake::catalog("t: id");
        let Script(steps) = Script::read(&lexer::tokens(sql)?, declared, &catalog)?;
        let step = |step: &Step| match step {
            Step::Set(set) => format!("{} {:?}: {}", set.name, set.value, set.sql()),
            Step::Calls(calls, count) => format!("{} calls of {count}", calls.len()),
            Step::Deallocate(name) => format!("drop {name:?}"),
            Step::Lookup(lookup) => lookup.words.clone(),
            Step::ResetAll | Step::DiscardAll => "all".into(),
        };
        Some(steps.iter().map(step).collect::<Vec<_>>().join("; "))
    }

    #[test]
    fn only_statements_that_are_understood_in_full_are_read() {
        for (sql, expected) in [
            ("/* ping */ ;", Some("")),
            ("set /* me */ session DateStyle='ISO'", Some("datestyle None: SET DateStyle = 'ISO'")),
            ("SET LOCAL TIME ZONE -8", Some("timezone None: SET LOCAL TIME ZONE - 8")),
            ("SET NAMES 'UTF8'; RESET ALL", Some("client_encoding None: SET NAMES 'UTF8'; all")),
            ("RESET ROLE", Some("role None: RESET ROLE")),
            ("SET App.Tenant = 007", Some("app.tenant Some(\"7\"): SET App . Tenant = 007")),
            ("SET local.x TO DEFAULT", Some("local.x None: SET local . x TO DEFAULT")),
            ("SELECT set_config('a.b', 'c', true) AS x", Some("1 calls of 0")),
            ("DEALLOCATE \"S\"", Some("drop Some(\"S\")")),
            ("SET SESSION CHARACTERISTICS AS TRANSACTION READ ONLY, DEFERRABLE", None),
            ("SET SESSION AUTHORIZATION boss", None),
            ("SET TRANSACTION READ ONLY", None),
            ("SET timezone FROM CURRENT", None),
            ("SET log_statement = 'all'", None),
            ("SET app.user = 'reserved word'", None),
            ("SET app.list = 1, 2", None),
            ("SET plpgsql.extra_errors = 'all'", None),
            ("SET search_path = 'a\\'", None),
            ("SET datestyle = 'German' 'ISO'", None),
            ("SET timezone = 'UTC'; DELETE FROM t", None),
            ("RESET ALL; DISCARD ALL", None),
            ("SELECT set_config('a.b', $1, true)", None),
            ("SELECT set_config('a.b', 'c', true) FROM t", None),
        ] {
            assert_eq!(summary(sql, None).as_deref(), expected, "{sql}");
        }
    }

    #[test]
    fn every_parameter_of_set_config_must_be_a_text() {
        let sql = "SELECT set_config($1, $2, true), set_config('a.b', $2, false)";
        assert_eq!(summary(sql, Some(&[oid::TEXT])).as_deref(), Some("2 calls of 2"));
        assert_eq!(summary(sql, Some(&[oid::INT4])), None);
        assert_eq!(summary("SELECT set_config('a.b', $2, true)", Some(&[])), None);
    }
}
