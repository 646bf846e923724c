//! The query that reads a session's settings from the backend, and its answer.

use serde::Deserialize;

use crate::catalog::STARTED_SQL;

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

/// The settings that a session can change, and that differ from their built-in defaults. A string's
/// value is left out, since it may not be legible in the client's encoding.
const CHANGED: &str = "ARRAY(SELECT pg_catalog.json_build_array(name, CASE WHEN vartype OPERATOR(pg_catalog.=) 'integer' THEN setting ELSE '' END) \
    FROM pg_catalog.pg_show_all_settings() WHERE source OPERATOR(pg_catalog.<>) 'default' \
    AND setting OPERATOR(pg_catalog.<>) coalesce(boot_val, '') \
    AND context OPERATOR(pg_catalog.=) ANY ('{user,superuser,backend,superuser-backend}'))";

/// The names of the session's temporary tables and types.
const TEMPORARY: &str = "ARRAY(SELECT relname FROM pg_catalog.pg_class WHERE relnamespace OPERATOR(pg_catalog.=) pg_catalog.pg_my_temp_schema() \
    UNION SELECT typname FROM pg_catalog.pg_type WHERE typnamespace OPERATOR(pg_catalog.=) pg_catalog.pg_my_temp_schema() \
    ORDER BY 1)";

const HAS_WRITTEN: &str = "pg_catalog.pg_current_xact_id_if_assigned() IS NOT NULL";

/// What the query asks for besides the listed settings. It follows most writes, and the backend parses
/// and plans it each time, so it leaves out whatever is known.
#[derive(Default, Clone, Copy)]
pub struct Extras {
    /// All changed settings. These take the backend several times as long as the rest.
    pub changed: bool,
    /// Which server this is.
    pub started: bool,
    /// Whether the transaction has written.
    pub has_written: bool,
}

/// The query. Its one value is an [`Answer`] in JSON.
pub fn sql(extras: Extras, has_temporary_schema: bool) -> String {
    // One call over a list is parsed and planned in half the time of a call for each name.
    let names = [&MIRRORED[..], &LOCALES, &FOR_KEPT, &OWN].concat().join(",");
    let [temporary, changed, started, has_written] = [
        (TEMPORARY, has_temporary_schema),
        (CHANGED, extras.changed),
        (STARTED_SQL, extras.started),
        (HAS_WRITTEN, extras.has_written),
    ]
    .map(|(sql, is_wanted)| if is_wanted { sql } else { "NULL" });
    format!(
        "SELECT pg_catalog.json_build_array(current_user, pg_catalog.current_schemas(true), \
         pg_catalog.current_schemas(false), {temporary}, \
         ARRAY(SELECT pg_catalog.current_setting(pg_catalog.unnest('{{{names}}}'::pg_catalog.text[]), true)), \
         {changed}, {started}, {has_written})"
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
    pub changed: Option<Vec<(String, String)>>,
    /// When the server was started.
    pub started: Option<i64>,
    pub has_written: Option<bool>,
    /// Whether the answer was all ASCII, and so was legible in any client encoding.
    #[serde(skip)]
    pub is_ascii: bool,
}

impl Answer {
    pub fn read(json: &[u8]) -> Option<Self> {
        let answer = serde_json::from_str(&String::from_utf8_lossy(json)).ok()?;
        Some(Self { is_ascii: json.is_ascii(), ..answer })
    }
}
