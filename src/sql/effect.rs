//! What a relayed statement may do to the session and to the database, judged from its tokens.
//!
//! In doubt, we assume that a statement has an effect. An effect that is assumed in vain costs only
//! a fence or a query for the settings, while one that is missed would cost a wrong answer.

use super::ddl::{Alteration, changes_no_catalog};
use super::lexer::{Kind, Token};
use super::session::{Residue, Traces};
use super::targets::{Targets, is_advisory, targets};
use super::unseen::uses_unseen;
use crate::catalog::{Catalog, among};

bitflags::bitflags! {
    /// The kinds of effect that a statement may have.
    #[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
    pub struct Does: u8 {
        /// Shows the session the backend's current data.
        const READ = 1;
        /// Writes or locks. A trigger may then change settings as well.
        const WRITE = 1 << 1;
        /// Changes settings, the role or the temporary tables, the commit mode among them.
        const SET = 1 << 2;
        /// Changes the schema or privileges.
        const DEFINE = 1 << 3;
        /// Commits by itself, before the batch ends.
        const COMMIT = 1 << 4;
        /// Ends a transaction or goes back to a savepoint, either of which can undo a `SET`.
        const END = 1 << 5;
        const BEGIN = 1 << 6;
        const COPY = 1 << 7;
    }
}

/// Built-in functions that are volatile and yet change nothing.
const HARMLESS: [&str; 6] =
    ["random", "clock_timestamp", "timeofday", "gen_random_uuid", "pg_sleep", "currval"];

/// Built-in functions that write nothing but a sequence.
const SEQUENTIAL: [&str; 3] = ["nextval", "setval", "lastval"];

/// The options of a `BEGIN`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Begin {
    /// Whether it was written as `START TRANSACTION`, which has a command tag of its own.
    pub spelled_start: bool,
    /// Whether the isolation level is READ COMMITTED. `None` takes the session's default.
    pub read_committed: Option<bool>,
    pub read_only: Option<bool>,
}

/// A statement that only controls the transaction, in a form that we understand in full.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Control {
    Begin(Begin),
    Commit,
    Rollback,
    /// `COMMIT AND CHAIN` or `ROLLBACK AND CHAIN`.
    Chain,
}

/// What a statement, or several in one query, may do.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct Effect {
    pub does: Does,
    /// Whether a transaction block is open afterwards, if the statement decides that.
    pub leaves_open: Option<bool>,
    /// The transaction control that it is, if it is a single such statement.
    pub control: Option<Control>,
    /// The prepared statements that it drops by name.
    pub deallocates: Vec<String>,
    /// Its statements that could take a table's key away.
    pub alterations: Vec<Alteration>,
    /// See [`Self::targets`].
    pub named_targets: Option<Targets>,
    /// What it may leave on its connection. [`Self::of`] leaves this to [`Traces::of`].
    pub traces: Traces,
}

impl Effect {
    /// The effect of a statement that we could not read, which is assumed to be almost anything.
    pub fn unknown() -> Self {
        Self {
            does: Does::all() - Does::COPY,
            leaves_open: Some(true),
            traces: Residue::CODE.into(),
            ..Self::default()
        }
    }

    pub fn doing(does: Does) -> Self {
        Self { does, ..Self::default() }
    }

    /// The tables that it writes by itself, if it takes no explicit lock and calls no code of a user's.
    /// Whatever may do the latter may also change settings.
    pub fn targets(&self) -> Option<&Targets> {
        self.named_targets.as_ref().filter(|_| !self.does.contains(Does::SET))
    }

    /// The targets after this statement, given what came before it: whether that `has_written`, and
    /// to which tables.
    pub fn add_targets(&self, has_written: bool, earlier: Option<&Targets>) -> Option<Targets> {
        let own = self.targets()?;
        Some(if has_written { earlier?.and(own) } else { own.clone() })
    }

    /// The effect of all statements in `tokens`. Without a catalog, any name may be a function's.
    pub fn of(tokens: &[Token<'_>], catalog: Option<&Catalog>) -> Self {
        let mut statements = tokens.split(|token| token.is(";")).filter(|part| !part.is_empty());
        let mut all = statements.next().map(|first| single(first, catalog)).unwrap_or_default();
        for statement in statements {
            // The semicolons in a function's `BEGIN ATOMIC` body end no statement.
            if all.does.contains(Does::DEFINE) && tokens.iter().any(|token| token.is("atomic")) {
                return Self { alterations: Alteration::all(tokens), ..Self::unknown() };
            }
            let next = single(statement, catalog);
            if next.does.contains(Does::WRITE) {
                all.named_targets = next.add_targets(all.does.contains(Does::WRITE), all.targets());
            }
            all.does |= next.does;
            all.leaves_open = next.leaves_open.or(all.leaves_open);
            all.control = None;
            all.deallocates.extend(next.deallocates);
        }
        if all.does.contains(Does::DEFINE) {
            all.alterations = Alteration::all(tokens);
        }
        all
    }
}

/// The effect of one statement, which must have at least one token.
fn single(tokens: &[Token<'_>], catalog: Option<&Catalog>) -> Effect {
    let has = |word| tokens.iter().any(|token| token.is(word));
    let ends = |does, open| Effect {
        does,
        leaves_open: open,
        control: Control::of(tokens),
        ..Effect::default()
    };
    let anything = Does::READ | Does::WRITE | Does::SET;
    Effect::doing(match tokens[0].text.to_ascii_lowercase().as_str() {
        "select" | "with" | "values" | "table" | "(" | "insert" | "update" | "delete" | "merge"
        | "explain" => {
            let does = query(tokens, catalog);
            let named_targets = does.contains(Does::WRITE).then(|| targets(tokens)).flatten();
            return Effect { does, named_targets, ..Effect::default() };
        }
        "copy" if has("from") && !has("select") => {
            query(tokens, catalog) | Does::COPY | Does::WRITE
        }
        "copy" => query(tokens, catalog) | Does::COPY,
        "begin" | "start" => return ends(Does::BEGIN, Some(true)),
        "commit" | "end" | "rollback" | "abort" if has("prepared") => {
            anything | Does::COMMIT | Does::DEFINE
        }
        "rollback" if has("to") => Does::END,
        "commit" | "end" => {
            return ends(Does::COMMIT | Does::END, Some(has("chain") && !has("no")));
        }
        "rollback" | "abort" => return ends(Does::END, Some(has("chain") && !has("no"))),
        "prepare" if tokens.len() == 3 && has("transaction") => {
            return ends(Does::END, Some(false));
        }
        "deallocate" => {
            let name = tokens.last().and_then(Token::name).map(Into::into);
            return Effect { deallocates: name.into_iter().collect(), ..Effect::default() };
        }
        "show" | "savepoint" | "release" | "prepare" | "listen" | "unlisten" | "checkpoint"
        | "close" => Does::empty(),
        "set" if sets_constraints(tokens) => Does::WRITE,
        "set" | "reset" | "discard" | "load" => Does::SET,
        "lock" | "notify" => Does::READ | Does::WRITE,
        "declare" | "fetch" | "move" | "execute" => anything,
        "call" => anything | Does::COMMIT,
        _ if changes_no_catalog(tokens, catalog) => anything | Does::COMMIT,
        _ => anything | Does::COMMIT | Does::DEFINE,
    })
}

/// Whether a `SET` is `SET CONSTRAINTS`, and not about a setting whose name or value has that word.
pub(super) fn sets_constraints(tokens: &[Token<'_>]) -> bool {
    matches!(tokens, [_, second, third, ..] if second.is("constraints") && !third.is("."))
}

/// The effect of a query or of DML. One that may run a user's code is taken to write and to change
/// settings.
fn query(tokens: &[Token<'_>], catalog: Option<&Catalog>) -> Does {
    let anything = Does::READ | Does::WRITE | Does::SET;
    let Some(catalog) = catalog else { return anything };
    let mut does = if uses_unseen(tokens, catalog) { anything } else { Does::READ };
    for (at, token) in tokens.iter().enumerate() {
        let after = |words: &[&str]| at > 0 && tokens[at - 1].is_any(words);
        let runs_code = match (token.kind, token.name()) {
            (Kind::Unicode, _) => true,
            (Kind::Operator, _) => catalog.overloads.get(token.text).is_some_and(|overloads| {
                !catalog.built_in_calls.contains(token.text)
                    || overloads.iter().any(|overload| overload.extension.is_none())
            }),
            (_, Some(name)) => {
                // `t.f` is another way to write `f(t)`.
                let called = after(&["."]) || tokens.get(at + 1).is_some_and(|next| next.is("("));
                let only_writes = called && (SEQUENTIAL.contains(&&*name) || is_advisory(&name));
                if only_writes {
                    does |= Does::WRITE;
                }
                let volatile = || {
                    catalog.volatile_functions.contains(&*name)
                        && !HARMLESS.contains(&&*name)
                        && !only_writes
                };
                catalog.active_names.contains(&*name)
                    || name == "pg_settings"
                    || (called && (catalog.overloads.contains_key(&*name) || volatile()))
            }
            _ => false,
        };
        if runs_code || token.is("execute") {
            does |= anything;
        } else if token.kind != Kind::Word {
        } else if token.is("into") && !after(&["insert", "merge"])
            || (token.is("create") && !after(&[".", "as"]))
        {
            let temporary =
                tokens[at..].iter().take(3).any(|word| word.is_any(&["temp", "temporary"]));
            does |= if temporary { anything } else { anything | Does::DEFINE };
        } else if token.is_any(&["insert", "update", "delete", "merge"])
            || (token.is("share") && after(&["for", "key"]))
        {
            does |= Does::WRITE;
        }
    }
    does
}

impl Control {
    /// Reads a statement of transaction control. Returns `None` for any other, and for options that
    /// we do not know.
    pub fn of(tokens: &[Token<'_>]) -> Option<Self> {
        let end = tokens.iter().rposition(|token| !token.is(";"))?;
        let tokens = Some(&tokens[..=end]).filter(|all| all.len() < 12)?;
        let words: Vec<_> = tokens.iter().map(|token| token.text.to_ascii_lowercase()).collect();
        let words: Vec<_> = words.iter().map(String::as_str).collect();
        let (first, rest) = match words[..] {
            ["start", "transaction", ref rest @ ..] => {
                return Begin::of(rest, true).map(Self::Begin);
            }
            [first, "work" | "transaction", ref rest @ ..] | [first, ref rest @ ..] => {
                (first, rest)
            }
            [] => return None,
        };
        match (first, rest) {
            ("begin", _) => Begin::of(rest, false).map(Self::Begin),
            ("commit" | "end", []) => Some(Self::Commit),
            ("rollback" | "abort", []) => Some(Self::Rollback),
            ("commit" | "end" | "rollback" | "abort", ["and", "chain"]) => Some(Self::Chain),
            _ => None,
        }
    }
}

impl Begin {
    fn of(mut words: &[&str], spelled_start: bool) -> Option<Self> {
        let mut begin = Self { spelled_start, ..Self::default() };
        while !words.is_empty() {
            let rest = match words {
                ["isolation", "level", "read", "committed", rest @ ..] => {
                    begin.read_committed = Some(true);
                    rest
                }
                ["isolation", "level", "repeatable", "read", rest @ ..]
                | ["isolation", "level", "serializable", rest @ ..] => {
                    begin.read_committed = Some(false);
                    rest
                }
                ["read", mode @ ("only" | "write"), rest @ ..] => {
                    begin.read_only = Some(*mode == "only");
                    rest
                }
                _ => return None,
            };
            words = if let [",", _, ..] = rest { &rest[1..] } else { rest };
        }
        Some(begin)
    }

    /// The statement that opens such a transaction at READ COMMITTED.
    pub fn sql(self) -> &'static str {
        match self.read_only {
            None => "BEGIN ISOLATION LEVEL READ COMMITTED",
            Some(true) => "BEGIN ISOLATION LEVEL READ COMMITTED READ ONLY",
            Some(false) => "BEGIN ISOLATION LEVEL READ COMMITTED READ WRITE",
        }
    }
}

/// Succeeds if the statement is a query that names one of the catalog's relations, calls an SQL function
/// that may read one, or asks only about schemas. This test needs none of the session's settings, so it
/// decides whether those are worth reading from the backend.
pub fn mentions_any(tokens: &[Token<'_>], catalog: &Catalog) -> Result<(), super::Reason> {
    // `WITH o AS (INSERT …) …` and `WITH o AS (…) UPDATE …` start as a query does.
    let writes = |pair: &[Token<'_>]| {
        pair[0].is_any(&["(", ")"]) && pair[1].is_any(&["insert", "update", "delete", "merge"])
    };
    if (tokens.first().is_some_and(|first| first.is("with")) && tokens.windows(2).any(writes))
        || !tokens
            .first()
            .is_some_and(|first| first.is_any(&["select", "with", "(", "table", "values"]))
    {
        return Err(super::Reason::NotSelect);
    }
    let found =
        tokens.iter().filter_map(Token::name).any(|name| catalog.namesakes.contains_key(&*name));
    let has_body =
        |name: &str| catalog.overloads.get(name).into_iter().flatten().any(|it| it.body.is_some());
    let calls =
        |pair: &[Token<'_>]| pair[1].is("(") && pair[0].name().is_some_and(|it| has_body(&it));
    let found = found || tokens.windows(2).any(calls);
    if found || asks_only_about_schemas(tokens) { Ok(()) } else { Err(super::Reason::NoTable) }
}

fn asks_only_about_schemas(tokens: &[Token<'_>]) -> bool {
    let is_about_schemas = |name: &str| among("pg_namespace current_schema current_schemas", name);
    let is_about_more = |name: &str| {
        name == "information_schema"
            || (name.starts_with("pg_") && !among("pg_catalog pg_namespace", name))
    };
    let names = || tokens.iter().filter_map(Token::name);
    names().any(|name| is_about_schemas(&name)) && !names().any(|name| is_about_more(&name))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn effects_are_never_underrated() {
        let mut catalog = crate::catalog::fake::catalog("t: id");
        catalog.overloads.insert("mine".into(), vec![]);
        catalog.active_names.insert("a_view".into());
        let anything = Does::READ | Does::WRITE | Does::SET;
        for (sql, does, open) in [
            ("SELECT random(), mine FROM t WHERE a = 'update'", Does::READ, None),
            ("SELECT * FROM t FOR KEY SHARE", Does::READ | Does::WRITE, None),
            ("WITH d AS (DELETE FROM t RETURNING 1) SELECT 1", Does::READ | Does::WRITE, None),
            ("SELECT nextval('s')", Does::READ | Does::WRITE, None),
            ("SELECT mine(1)", anything, None),
            ("SELECT t.mine FROM t", anything, None),
            ("SELECT * FROM a_view", anything, None),
            ("SELECT set_config('a', 'b', false)", anything, None),
            ("SELECT 1 INTO t", anything | Does::DEFINE, None),
            ("SELECT 1 INTO TEMP t", anything, None),
            ("CREATE TEMP TABLE s AS TABLE t; DROP TABLE s", anything | Does::COMMIT, None),
            ("CREATE TEMP TABLE s () INHERITS (t)", anything | Does::COMMIT | Does::DEFINE, None),
            ("DROP TABLE s, t", anything | Does::COMMIT | Does::DEFINE, None),
            ("SELECT unseen()", anything, None),
            ("BEGIN; SET x = 1", Does::BEGIN | Does::SET, Some(true)),
            ("COMMIT AND CHAIN", Does::COMMIT | Does::END, Some(true)),
            ("ROLLBACK TO a", Does::END, None),
            ("COPY t FROM STDIN", Does::READ | Does::WRITE | Does::COPY, None),
        ] {
            let effect = Effect::of(&crate::sql::lexer::tokens(sql).unwrap(), Some(&catalog));
            assert_eq!((effect.does, effect.leaves_open), (does, open), "{sql}");
        }
    }
}
