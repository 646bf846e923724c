//! The query that reads a session's settings from the backend, and its answer.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::Deserialize;

use crate::catalog::{DEFAULTS_SQL, STARTED_SQL};
use crate::sql::session::{Assigned, is_listed};

/// Settings that the store's session gets too. The first [`LITERAL`] of them are read when a
/// statement is parsed, and the backend does not report their changes.
pub const MIRRORED: [&str; 14] = [
    "array_nulls",
    "transform_null_equals",
    "timezone_abbreviations",
    "xmloption",
    "TimeZone",
    "DateStyle",
    "IntervalStyle",
    "standard_conforming_strings",
    "backslash_quote",
    "extra_float_digits",
    "bytea_output",
    "xmlbinary",
    "quote_all_identifiers",
    "statement_timeout",
];
pub const LITERAL: usize = 4;

/// Settings that the store's session gets only for the plans that depend on them.
pub const LOCALES: [&str; 3] = ["lc_monetary", "lc_numeric", "lc_time"];

/// Settings that shape only what the store never computes, and so only a kept reply. They are asked for
/// by name, since an extension's setting is not among the changed ones until its library is loaded.
pub const FOR_KEPT: [&str; 5] = [
    "default_text_search_config",
    "row_security",
    "pg_trgm.similarity_threshold",
    "pg_trgm.word_similarity_threshold",
    "pg_trgm.strict_word_similarity_threshold",
];

/// Settings that we act on ourselves.
const OWN: [&str; 10] = [
    "client_encoding",
    "client_min_messages",
    "lc_messages",
    "accache.consistency",
    "default_transaction_isolation",
    "transaction_isolation",
    "synchronous_commit",
    "is_superuser",
    "idle_session_timeout",
    "idle_in_transaction_session_timeout",
];

/// Under a shorter `statement_timeout`, our own statements that change a connection's settings might fail.
const MIN_TIMEOUT_MS: u64 = 250;

/// The settings that a session can change, if it has set them or they differ from their built-in defaults.
/// Each is a [`Changed`].
fn changed_sql() -> String {
    let is_made = "source OPERATOR(pg_catalog.=) 'session'";
    let value = encoded("pg_catalog.current_setting(name)");
    let differs = "setting OPERATOR(pg_catalog.<>) coalesce(boot_val, '')";
    format!(
        "ARRAY(SELECT pg_catalog.json_build_array(name, {differs}, \
         CASE WHEN vartype OPERATOR(pg_catalog.=) 'integer' THEN setting ELSE '' END, \
         CASE WHEN {is_made} THEN {value} END) \
         FROM pg_catalog.pg_show_all_settings() \
         WHERE source OPERATOR(pg_catalog.<>) 'default' AND ({differs} OR {is_made}) \
         AND context OPERATOR(pg_catalog.=) ANY ('{{user,superuser,backend,superuser-backend}}'))"
    )
}

/// A text in Base64, since it may have no form in the client's encoding.
fn encoded(text: &str) -> String {
    format!(
        "pg_catalog.encode(pg_catalog.convert_to({text}, pg_catalog.getdatabaseencoding()), 'base64')"
    )
}

/// The settings that PostgreSQL does not list: the session's user and role, and these custom ones. The
/// user is asked for anew, since its role may have been renamed or dropped.
fn unlisted_sql(customs: &[&str]) -> String {
    let names = [&["role"], customs].concat().join(",");
    let [user, value] = ["session_user", "pg_catalog.current_setting(name, true)"].map(encoded);
    format!(
        "ARRAY(SELECT pg_catalog.json_build_array('session_authorization', {user}) \
         UNION ALL SELECT pg_catalog.json_build_array(name, {value}) \
         FROM pg_catalog.unnest('{{{names}}}'::pg_catalog.text[]) name)"
    )
}

/// The names of the session's temporary tables and types.
const TEMPORARY: &str = "ARRAY(SELECT relname FROM pg_catalog.pg_class WHERE relnamespace OPERATOR(pg_catalog.=) pg_catalog.pg_my_temp_schema() \
    UNION SELECT typname FROM pg_catalog.pg_type WHERE typnamespace OPERATOR(pg_catalog.=) pg_catalog.pg_my_temp_schema() \
    ORDER BY 1)";

const HAS_WRITTEN: &str = "pg_catalog.pg_current_xact_id_if_assigned() IS NOT NULL";

/// What the query asks for besides the listed settings. It follows most writes, and the backend parses
/// and plans it each time, so it leaves out whatever is known.
#[derive(Default)]
#[expect(clippy::struct_excessive_bools, reason = "each is a part of the query")]
pub struct Extras<'a> {
    /// All changed settings. These take the backend several times as long as the rest.
    pub changed: bool,
    /// Which server this is.
    pub started: bool,
    /// Whether the transaction has written.
    pub has_written: bool,
    /// The hash of the settings that new sessions start with.
    pub defaults: bool,
    /// If the settings that the session has made are wanted: the custom ones that it may have.
    pub customs: Option<Vec<&'a str>>,
}

/// The query. Its one value is an [`Answer`] in JSON.
pub fn sql(extras: &Extras<'_>, has_temporary_schema: bool) -> String {
    // One call over a list is parsed and planned in half the time of a call for each name.
    let names = [&MIRRORED[..], &LOCALES, &FOR_KEPT, &OWN].concat().join(",");
    let changed = extras.changed.then(changed_sql).unwrap_or("NULL".into());
    let unlisted = extras.customs.as_deref().map_or("NULL".into(), unlisted_sql);
    let [temporary, started, has_written, defaults] = [
        (TEMPORARY, has_temporary_schema),
        (STARTED_SQL, extras.started),
        (HAS_WRITTEN, extras.has_written),
        (DEFAULTS_SQL, extras.defaults),
    ]
    .map(|(sql, is_wanted)| if is_wanted { sql } else { "NULL" });
    format!(
        "SELECT pg_catalog.json_build_array(current_user, pg_catalog.current_schemas(true), \
         pg_catalog.current_schemas(false), {temporary}, \
         ARRAY(SELECT pg_catalog.current_setting(pg_catalog.unnest('{{{names}}}'::pg_catalog.text[]), true)), \
         {changed}, {started}, {has_written}, ({defaults}), {unlisted})"
    )
}

/// What was not asked for is `None`.
#[derive(Deserialize)]
pub struct Answer {
    pub role: String,
    pub schemas: Vec<String>,
    pub listed_schemas: Vec<String>,
    pub temporary: Option<Vec<String>>,
    /// The values of `MIRRORED`, `LOCALES`, `FOR_KEPT` and `OWN`, in that order.
    pub values: Vec<Option<String>>,
    pub changed: Option<Vec<Changed>>,
    /// When the server was started.
    pub started: Option<i64>,
    pub has_written: Option<bool>,
    pub defaults: Option<i64>,
    /// The names and encoded values of [`unlisted_sql`].
    pub unlisted: Option<Vec<(String, Option<String>)>>,
    /// Whether the answer was all ASCII, and so was legible in any client encoding.
    #[serde(skip)]
    pub is_ascii: bool,
}

#[derive(Deserialize)]
pub struct Changed {
    pub name: String,
    /// Whether it differs from its built-in default.
    pub differs: bool,
    /// Its value, if it is an integer.
    pub number: String,
    /// Its encoded value, if the session has set it.
    made: Option<String>,
}

impl Answer {
    /// The settings that the session of `user` has made, if all can be made again. Without a default
    /// role, a session that has set none is in the state in which it has logged in.
    pub fn assigned(&self, user: &str, has_default_role: bool) -> Option<Assigned> {
        let decode =
            |text: &str| String::from_utf8(STANDARD.decode(text.replace('\n', "")).ok()?).ok();
        let is_hasty = |it: &Changed| {
            it.name == "statement_timeout"
                && it.number.parse().is_ok_and(|ms: u64| (1..MIN_TIMEOUT_MS).contains(&ms))
        };
        if self.changed.iter().flatten().any(|it| it.made.is_some() && is_hasty(it)) {
            return None;
        }
        let mut assigned = Assigned::default();
        let made = self
            .changed
            .as_ref()?
            .iter()
            .filter_map(|it| Some((it.name.to_ascii_lowercase(), it.made.as_ref()?)));
        // The options of the last transaction are not the session's.
        for (name, value) in made
            .filter(|(name, _)| !name.starts_with("transaction_") || name == "transaction_timeout")
        {
            assigned
                .set(&name, Some(&decode(value).filter(|it| it.is_ascii() && is_listed(&name))?));
        }
        for (name, value) in self.unlisted.as_ref()? {
            let Some(value) = value else { continue };
            match (name.as_str(), decode(value)?) {
                ("session_authorization", own) if own == user => {}
                ("role", role) if role == "none" && !has_default_role => {}
                (name, value) if value.is_ascii() && name != "session_authorization" => {
                    assigned.set(name, Some(&value));
                }
                _ => return None,
            }
        }
        Some(assigned)
    }

    pub fn read(json: &[u8]) -> Option<Self> {
        let answer = serde_json::from_str(&String::from_utf8_lossy(json)).ok()?;
        Some(Self { is_ascii: json.is_ascii(), ..answer })
    }
}
