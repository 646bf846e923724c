//! Queries that give the same reply to all sessions with the same login and settings: pings, `SHOW`,
//! and the look-ups of types, schemas and the version that drivers repeat at each login.

use super::names::is_custom;
use super::script::{take_setting, words};
use crate::catalog::{Catalog, among};
use crate::sql::lexer::{Kind, Token};
use crate::sql::{Does, Effect, Keepable};

/// A look-up in the catalog must name one of the first, and may join the second. The heartbeat notices
/// when their rows change, except in columns of [`UNSTEADY`].
const SUBJECTS: &str = "pg_type pg_extension";
const JOINED: &str = "pg_namespace pg_range pg_enum pg_attribute pg_class pg_proc";

/// Words whose value changes without a migration.
const UNSTEADY: &str = "current_date current_time current_timestamp localtime localtimestamp \
    system_user tablesample xmin xmax cmin cmax ctid relpages reltuples relallvisible relallfrozen \
    relfrozenxid relminmxid relhasindex relhasrules relhastriggers relhassubclass relfilenode";

/// Functions of nothing but the session's login and settings.
const ABOUT_SESSION: &str = "version current_database current_catalog current_user session_user \
    current_role current_setting current_schema current_schemas";

/// What else may stand before a parenthesis in a look-up in the catalog.
const CALLS: &str = "array_agg array_length array_lower array_upper cardinality count format_type \
    generate_series lower max min string_agg to_regtype unnest select from where and or not in any \
    exists array as on using join by when then else case union all cast coalesce nullif with";

#[derive(Clone)]
pub struct Lookup {
    /// The statement without its comments.
    pub words: String,
    /// The parameter types of its Parse message.
    pub types: Vec<u32>,
    /// The settings that it asks for by name.
    pub settings: Vec<String>,
    pub source: Source,
    /// Whether it is a query, which gives its transaction a snapshot.
    pub is_query: bool,
    /// Whether the backend looks a name up when it parses the statement, as for `'mood'::regtype`.
    pub is_fixed_by_parse: bool,
}

/// What a reply depends on, besides the session's login and settings.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    Nothing,
    Catalog,
    /// It drops locks, cursors or channels, which changes nothing if the session has none.
    Residue,
}

impl Lookup {
    /// Reads one statement.
    pub(super) fn read(
        tokens: &[Token<'_>],
        declared: Option<&[u32]>,
        catalog: &Catalog,
    ) -> Option<Self> {
        let is = |texts: &[&str]| {
            tokens.len() == texts.len() && tokens.iter().zip(texts).all(|(it, text)| it.is(text))
        };
        let is_query = tokens[0].is_any(&["select", "with"]);
        let (source, settings) = if tokens[0].is("show") {
            (Source::Nothing, vec![shown(&tokens[1..])?])
        } else if is(&["close", "all"])
            || is(&["unlisten", "*"])
            || (is(&["select", "pg_advisory_unlock_all", "(", ")"])
                && !catalog.overloads.contains_key("pg_advisory_unlock_all"))
        {
            (Source::Residue, Vec::new())
        } else if is_query {
            (source(tokens, catalog)?, asked_settings(tokens)?)
        } else {
            return None;
        };
        let is_fixed = |it: &[Token<'_>]| {
            it[0].kind == Kind::String && it[1].is("::") && !it[2].is_any(&["text", "name"])
        };
        Some(Self {
            words: words(tokens),
            types: declared.unwrap_or_default().into(),
            settings,
            source,
            is_query,
            is_fixed_by_parse: tokens.windows(3).any(is_fixed),
        })
    }

    pub fn reads_catalog(&self) -> bool {
        self.source == Source::Catalog
    }

    pub fn drops_residue(&self) -> bool {
        self.source == Source::Residue
    }

    pub fn asks_for_custom(&self) -> bool {
        self.settings.iter().any(|name| is_custom(name))
    }

    /// Whether it asks for a setting that the options of a `BEGIN` change.
    pub fn asks_about_transaction(&self) -> bool {
        self.settings.iter().any(|name| name.to_ascii_lowercase().starts_with("transaction"))
    }
}

/// The setting that `SHOW` is followed by. The backend checks the rest of `TIME ZONE` and its like.
fn shown(mut rest: &[Token<'_>]) -> Option<String> {
    take_setting(&mut rest)
        .filter(|_| rest.len() <= 2 && rest.iter().all(|it| it.kind == Kind::Word))
}

/// The names that are given to `current_setting`, if all are constants.
fn asked_settings(tokens: &[Token<'_>]) -> Option<Vec<String>> {
    let calls =
        (0..tokens.len()).filter(|&at| tokens[at].name().is_some_and(|it| it == "current_setting"));
    let name = |at: usize| match tokens.get(at + 1..at + 4)? {
        [open, name, next] if open.is("(") && next.is_any(&[")", ","]) => {
            Some(name.string()?.into())
        }
        _ => None,
    };
    calls.map(name).collect()
}

fn source(tokens: &[Token<'_>], catalog: &Catalog) -> Option<Source> {
    let names = || tokens.iter().filter_map(Token::name);
    let source = if tokens.iter().any(|token| token.is("from")) {
        let has_subject = names().any(|name| among(SUBJECTS, &name));
        (has_subject && reads_only_steady_rows(tokens, catalog)).then_some(Source::Catalog)?
    } else if !(1..tokens.len()).all(|at| fits_a_ping(tokens, at)) {
        return None;
    } else if names().any(|name| name.starts_with("current_schema")) {
        Source::Catalog
    } else {
        Source::Nothing
    };
    (Effect::of(tokens, Some(catalog)).does == Does::READ).then_some(source)
}

/// Whether the token at `at` may be part of a query without a table. A query of other constants is no
/// ping, and would only fill the memory with replies that nobody asks for again.
fn fits_a_ping(tokens: &[Token<'_>], at: usize) -> bool {
    let token = &tokens[at];
    token.is_any(&["1", "+", "true", "false", "as", ",", "(", ")", "pg_catalog", "."])
        || token.name().is_some_and(|name| tokens[at - 1].is("as") || among(ABOUT_SESSION, &name))
        || (token.kind == Kind::String && at > 1 && tokens[at - 2].is("current_setting"))
}

fn reads_only_steady_rows(tokens: &[Token<'_>], catalog: &Catalog) -> bool {
    let relations = catalog.plain_names.load();
    let is_steady = |(at, token): (usize, &Token<'_>)| {
        let next = tokens.get(at + 1);
        let Some(name) = token.name() else {
            // `pg_class.*` has the unsteady columns too.
            let is_all = token.is("*") && !tokens[at - 1].is("(");
            return token.kind != Kind::OtherString
                && !(is_all && tokens.iter().any(|it| it.is("pg_class")));
        };
        if among(SUBJECTS, &name) || among(JOINED, &name) {
            return !catalog.table_names.iter().any(|own| *own == name);
        }
        // After a name, a parenthesis may also begin the columns of an alias, as in `AS s(r)`.
        let is_called = next.is_some_and(|next| next.is("(")) && at > 0 && !tokens[at - 1].is("as");
        let is_known_call = among(CALLS, &name) || among(ABOUT_SESSION, &name);
        let is_harmless = is_known_call || !catalog.built_in_calls.contains(&*name);
        !relations.contains(&name)
            && !among(UNSTEADY, &name)
            && (name == "pg_catalog" || !name.starts_with("pg_"))
            && (!is_called || is_harmless)
    };
    let strings: Vec<_> = tokens.iter().filter_map(Token::string).collect();
    tokens.iter().enumerate().all(is_steady)
        && Keepable::check_values(strings.iter().map(|it| it.as_bytes())).is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sql::lexer;

    #[test]
    fn a_look_up_reads_nothing_that_changes_unnoticed() {
        let mut catalog = crate::catalog::fake::catalog("t: id");
        let relations = "t pg_type pg_class pg_range pg_stat_activity".split(' ');
        catalog.plain_names.store(std::sync::Arc::new(relations.map(String::from).collect()));
        catalog.built_in_calls.extend(["version", "current_setting", "now"].map(String::from));
        for (sql, is_lookup) in [
            ("SELECT 1 + 1 AS result", true),
            ("select pg_catalog.version(), current_setting('a.b', true)", true),
            ("SHOW TRANSACTION ISOLATION LEVEL", true),
            ("SELECT t1.oid FROM pg_type t1 LEFT JOIN pg_range ON oid = rngtypid", true),
            ("SELECT count(*) FROM pg_type WHERE typname = $1", true),
            ("SHOW ALL", false),
            ("SELECT 2", false),
            ("SELECT now()", false),
            ("SELECT current_setting(current_user)", false),
            ("SELECT relname FROM pg_class", false),
            ("SELECT reltuples FROM pg_class, pg_type", false),
            ("SELECT * FROM pg_class, pg_type", false),
            ("SELECT 1 FROM pg_type, t", false),
            ("SELECT 1 FROM pg_type, pg_stat_activity", false),
            ("SELECT now() FROM pg_type", false),
            ("SELECT 'now'::date FROM pg_type", false),
            ("SELECT mine(oid) FROM pg_type", false),
            ("SELECT 1 FROM pg_type FOR UPDATE", false),
        ] {
            let tokens = lexer::tokens(sql).unwrap();
            assert_eq!(Lookup::read(&tokens, None, &catalog).is_some(), is_lookup, "{sql}");
        }
    }
}
