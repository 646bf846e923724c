//! What a statement may leave on its connection that cannot be made again on another.
//!
//! In doubt we assume that it leaves something. That only keeps a connection from being shared, while
//! what is missed would be lost to its client, and found by the next.

use super::names::{is_custom, is_plain_custom};
use super::script::subject;
use crate::catalog::{Catalog, Verbs, among};
use crate::sql::effect::sets_constraints;
use crate::sql::lexer::{Kind, Token};
use crate::sql::targets::{Targets, written};
use crate::sql::unseen::uses_unseen;

bitflags::bitflags! {
    #[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
    pub struct Residue: u16 {
        /// Prepared statements whose names we do not know, such as those of `PREPARE`.
        const STATEMENTS = 1;
        /// Cursors that outlive their transaction.
        const CURSORS = 1 << 1;
        const CHANNELS = 1 << 2;
        /// Advisory locks that outlive their transaction.
        const LOCKS = 1 << 3;
        /// What `currval` and `lastval` return.
        const SEQUENCES = 1 << 4;
        /// The client knows the process id, and may hand it to others.
        const PROCESS = 1 << 5;
        /// Settings that cannot be replayed.
        const SETTINGS = 1 << 6;
        /// Temporary objects, or whatever else DDL and its event triggers leave.
        const DDL = 1 << 7;
        /// Code that we cannot read has run, and may have left anything.
        const CODE = 1 << 8;
    }
}

impl Residue {
    /// What even `DISCARD ALL` may not remove: the temporary schema, a custom setting's name, or the
    /// memory of a loaded library.
    pub const LASTING: Self = Self::DDL.union(Self::CODE);

    /// The words by which `SHOW CACHE POOLS` says why a connection is kept.
    pub fn reasons(self) -> impl Iterator<Item = &'static str> {
        const WORDS: [&str; 9] = [
            "statements",
            "cursors",
            "listen",
            "locks",
            "sequences",
            "pid",
            "settings",
            "ddl",
            "code",
        ];
        self.iter().map(|one| WORDS[one.bits().ilog2() as usize])
    }
}

/// Volatile built-in functions that leave nothing in the session once their transaction has ended.
const TRACELESS: &str = "random clock_timestamp timeofday gen_random_uuid uuidv4 uuidv7 pg_sleep \
    pg_sleep_for currval lastval pg_notify pg_is_in_recovery pg_current_wal_lsn pg_current_wal_flush_lsn \
    pg_current_wal_insert_lsn pg_relation_size pg_total_relation_size pg_table_size pg_indexes_size \
    pg_database_size pg_cancel_backend pg_terminate_backend pg_advisory_unlock pg_advisory_unlock_shared \
    pg_advisory_unlock_all pg_advisory_xact_lock pg_advisory_xact_lock_shared pg_try_advisory_xact_lock \
    pg_try_advisory_xact_lock_shared timezone";

const SESSION_LOCKS: &str =
    "pg_advisory_lock pg_advisory_lock_shared pg_try_advisory_lock pg_try_advisory_lock_shared";

/// What a statement's text says about its residue.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Traces {
    pub residue: Residue,
    /// Whether it sets or resets a setting by itself.
    pub sets: bool,
    /// The custom settings that it may create.
    pub customs: Vec<String>,
    /// Whether it may refer to the session's prepared statements by name.
    pub sees_statements: bool,
    /// The tables that it writes. What those writes set off can change at any heartbeat, so it is
    /// looked up at each execution.
    written: Option<Targets>,
    /// Whether an `UPDATE` may give a column its default.
    says_default: bool,
}

impl From<Residue> for Traces {
    fn from(residue: Residue) -> Self {
        Self { residue, ..Self::default() }
    }
}

impl Traces {
    /// Reads all statements in `tokens`.
    pub fn of(tokens: &[Token<'_>], catalog: &Catalog) -> Self {
        let mut traces = Self::default();
        for statement in tokens.split(|token| token.is(";")).filter(|part| !part.is_empty()) {
            traces.add_statement(statement, catalog);
        }
        traces
    }

    /// Adds what the statement's writes set off under this catalog.
    pub fn follow_writes(&mut self, catalog: &Catalog) {
        let Some(written) = self.written.take() else { return };
        let Some(reach) = written.reach(catalog) else { return self.residue |= Residue::CODE };
        let drawing =
            if self.says_default { Verbs::INSERT.and(Verbs::UPDATE) } else { Verbs::INSERT };
        let names = catalog.plain_names.load();
        if reach.iter().any(|(table, verbs)| verbs.meets(drawing) && names.has_sequence(table)) {
            self.residue |= Residue::SEQUENCES;
        }
    }

    fn add_statement(&mut self, tokens: &[Token<'_>], catalog: &Catalog) {
        match tokens[0].text.to_ascii_lowercase().as_str() {
            "select" | "with" | "values" | "table" | "(" | "insert" | "update" | "delete"
            | "merge" | "explain" => self.add_query(tokens, catalog),
            "declare" => {
                if has_word(tokens, "hold") {
                    self.residue |= Residue::CURSORS;
                }
                self.add_query(tokens, catalog);
            }
            "copy" => self.add_copy(tokens, catalog),
            // The deferred triggers that this fires belong to writes, which have been judged already.
            "set" if sets_constraints(tokens) => {}
            "set" | "reset" => match subject(tokens) {
                Some((name, ..)) if name == "transaction" => {}
                Some((name, ..)) => self.add_setting(name, catalog),
                None => self.residue |= Residue::CODE,
            },
            "discard" => self.sets = true,
            "listen" => self.residue |= Residue::CHANNELS,
            "prepare" | "deallocate" => self.sees_statements = true,
            "execute" => {
                (self.residue, self.sees_statements) = (self.residue | Residue::CODE, true);
            }
            "begin" | "start" | "commit" | "end" | "rollback" | "abort" | "savepoint"
            | "release" | "show" | "unlisten" | "notify" | "lock" | "fetch" | "move" | "close"
            | "checkpoint" => {}
            "do" | "call" | "load" => self.residue |= Residue::CODE,
            _ => self.residue |= Residue::DDL,
        }
    }

    /// The backend lists the settings that a session has made, but not the custom ones.
    fn add_setting(&mut self, name: String, catalog: &Catalog) {
        self.sets = true;
        if is_plain_custom(&name, catalog) || name.eq_ignore_ascii_case("accache.consistency") {
            self.customs.push(name);
        } else if is_custom(&name) || name.eq_ignore_ascii_case("seed") {
            self.residue |= Residue::CODE;
        }
    }

    fn add_copy(&mut self, tokens: &[Token<'_>], catalog: &Catalog) {
        let end = tokens.iter().skip(1).position(|token| token.is_any(&["(", "from", "to"]));
        let table = end.filter(|&end| end > 0).and_then(|end| tokens[end].name());
        match table {
            Some(table)
                if !catalog.plain_names.load().contains(&table) || has_word(tokens, "where") =>
            {
                self.residue |= Residue::CODE;
            }
            Some(table) if has_word(tokens, "from") => self.add_written(&Targets::insert(&table)),
            Some(_) => {}
            None => self.add_query(tokens, catalog),
        }
    }

    fn add_written(&mut self, more: &Targets) {
        self.written = Some(self.written.as_ref().map_or_else(|| more.clone(), |it| it.and(more)));
    }

    fn add_query(&mut self, tokens: &[Token<'_>], catalog: &Catalog) {
        match written(tokens) {
            Some(targets) if targets.is_empty() => {}
            Some(targets) => self.add_written(&targets),
            None => self.residue |= Residue::CODE,
        }
        self.says_default |= has_word(tokens, "default");
        // An extension's operators and immutable functions compute, and do nothing else.
        let overloads = |name: &str| catalog.overloads.get(name).into_iter().flatten();
        let is_a_users =
            |name: &str| overloads(name).any(|it| it.extension.is_none() || !it.immutable);
        let mut runs_code = uses_unseen(tokens, catalog);
        for (at, token) in tokens.iter().enumerate() {
            runs_code |= token.kind == Kind::Unicode
                || (token.kind == Kind::Operator
                    && overloads(token.text).any(|it| it.extension.is_none()));
            let Some(name) = token.name() else { continue };
            let after = |words: &[&str]| at > 0 && tokens[at - 1].is_any(words);
            let is_called = after(&["."]) || tokens.get(at + 1).is_some_and(|next| next.is("("));
            runs_code |= catalog.active_names.contains(&*name) || (is_called && is_a_users(&name));
            match &*name {
                "execute" if token.kind == Kind::Word => {
                    (runs_code, self.sees_statements) = (true, true);
                }
                "pg_prepared_statements" => self.sees_statements = true,
                "into" if token.kind == Kind::Word && !after(&["insert", "merge"]) => {
                    self.residue |= Residue::DDL;
                }
                "create" if token.kind == Kind::Word && !after(&[".", "as"]) => {
                    self.residue |= Residue::DDL;
                }
                _ if !is_called => {}
                "nextval" | "setval" => self.residue |= Residue::SEQUENCES,
                "pg_backend_pid" => self.residue |= Residue::PROCESS,
                "set_config" => match tokens.get(at + 2..at + 4) {
                    Some([name, comma]) if comma.is(",") && name.kind == Kind::String => {
                        self.add_setting(name.string().unwrap_or_default().into(), catalog);
                    }
                    _ => runs_code = true,
                },
                name if among(SESSION_LOCKS, name) => self.residue |= Residue::LOCKS,
                // `query_to_xml` and its like run any query, and some of them count as stable.
                name if name.contains("to_xml") => runs_code = true,
                name => {
                    runs_code |=
                        catalog.volatile_functions.contains(name) && !among(TRACELESS, name);
                }
            }
        }
        if runs_code {
            self.residue |= Residue::CODE;
        }
    }
}

fn has_word(tokens: &[Token<'_>], word: &str) -> bool {
    tokens.iter().any(|token| token.is(word))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sql::lexer;

    #[test]
    fn residue_is_never_underrated() {
        let mut catalog = crate::catalog::fake::catalog("t: id");
        let calls = ["pg_advisory_lock", "pg_advisory_xact_lock", "setseed"].map(String::from);
        catalog.built_in_calls.extend(calls.clone());
        catalog.volatile_functions.extend(calls);
        catalog.active_names.insert("a_view".into());
        for (sql, residue, customs) in [
            ("SELECT random() FROM t FOR UPDATE; UPDATE t SET id = 1", Residue::empty(), ""),
            (
                "BEGIN; SELECT pg_advisory_xact_lock(1); COPY t FROM STDIN; COMMIT",
                Residue::empty(),
                "",
            ),
            ("DECLARE c CURSOR FOR TABLE t; FETCH c", Residue::empty(), ""),
            (
                "SET LOCAL app.a = 1; SELECT set_config('app.b', $1, true)",
                Residue::empty(),
                "app.a app.b",
            ),
            ("DECLARE c CURSOR WITH HOLD FOR TABLE t", Residue::CURSORS, ""),
            ("SELECT pg_advisory_lock(1), nextval('s')", Residue::LOCKS | Residue::SEQUENCES, ""),
            ("SELECT 1 INTO TEMP s", Residue::DDL, ""),
            ("CREATE TEMP TABLE s ()", Residue::DDL, ""),
            ("SELECT set_config($1, $2, false)", Residue::CODE, ""),
            ("SET plpgsql.extra_errors = 'all'", Residue::CODE, ""),
            ("SELECT setseed(0)", Residue::CODE, ""),
            ("SELECT mine()", Residue::CODE, ""),
            ("TABLE a_view", Residue::CODE, ""),
            ("INSERT INTO unknown VALUES (1)", Residue::CODE, ""),
            ("COPY unknown FROM STDIN", Residue::CODE, ""),
        ] {
            let mut traces = Traces::of(&lexer::tokens(sql).unwrap(), &catalog);
            traces.follow_writes(&catalog);
            assert_eq!((traces.residue, &*traces.customs.join(" ")), (residue, customs), "{sql}");
        }
    }
}
