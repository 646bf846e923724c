//! The session's settings, as far as they shape an answer.
//!
//! We never interpret a `SET`. The backend reports only a few settings, and any function can change
//! any of them, so after a statement that could have, we ask for all before the next hit. Those
//! that shape an answer are given to the store's session. Any other must be [`super::harmless`].

use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use serde::Deserialize;

use super::Session;
use super::harmless::is_harmless;
use super::replies::{Awaited, Shown};
use crate::cache::{Context, Generation, Profile};
use crate::catalog::STARTED_SQL;
use crate::config::Consistency;
use crate::sql::{Asker, Does, Reason};
use crate::wire::Report;
use crate::wire::frame::{Fields, Malformed};
use crate::wire::request::{self, Arguments, Target};

/// The name of our own statement and portal, which leaves the client's unnamed ones alone.
const NAME: &[u8] = b"accache.settings";

/// Settings that the store's session gets too. The first `LITERAL` of them are read when a
/// statement is parsed, and so stay with a prepared statement.
const MIRRORED: [&str; 14] = [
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
const LITERAL: usize = 4;
const LOCALES: [&str; 3] = ["lc_monetary", "lc_numeric", "lc_time"];
const OWN: [&str; 9] = [
    "client_encoding",
    "client_min_messages",
    "accache.consistency",
    "default_transaction_isolation",
    "transaction_isolation",
    "synchronous_commit",
    "is_superuser",
    "idle_session_timeout",
    "idle_in_transaction_session_timeout",
];

/// How long `SHOW CACHE STATUS` shows a setting that has kept a session from being served.
const SHOWN: Duration = Duration::from_mins(10);

/// Reported settings that decide what a string in a statement means.
const REPORTED: [&str; 5] =
    ["client_encoding", "standard_conforming_strings", "TimeZone", "DateStyle", "IntervalStyle"];

/// The settings that a session can change, and that differ from their built-in defaults. A string
/// is left out, since it may not be legible in the client's encoding.
const CHANGED: &str = "ARRAY(SELECT pg_catalog.json_build_array(name, CASE WHEN vartype OPERATOR(pg_catalog.=) 'integer' THEN setting ELSE '' END) \
    FROM pg_catalog.pg_show_all_settings() WHERE source OPERATOR(pg_catalog.<>) 'default' \
    AND setting OPERATOR(pg_catalog.<>) coalesce(boot_val, '') \
    AND context OPERATOR(pg_catalog.=) ANY ('{user,superuser,backend,superuser-backend}'))";

/// Whether a session in which this setting differs from its default can be served from the cache.
pub fn is_known_setting(name: &str, value: &str, vouched: &[String]) -> bool {
    MIRRORED.contains(&name) || LOCALES.contains(&name) || is_harmless(name, value, vouched)
}

/// Which server the session's backend connection leads to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Server {
    Unknown,
    Asked,
    /// The one with this [`crate::catalog::Server::started`].
    Started(i64),
}

/// The answer to [`Session::send_settings_query`].
#[derive(Deserialize)]
struct Answer {
    role: String,
    schemas: Vec<String>,
    /// The names of the temporary objects, if we asked.
    temporary: Option<Vec<String>>,
    /// Those of `MIRRORED`, `LOCALES` and `OWN`.
    values: Vec<Option<String>>,
    /// Those of `CHANGED`, if we asked.
    changed: Option<Vec<(String, String)>>,
    started: Option<i64>,
    has_written: Option<bool>,
}

/// How far what we know of the settings can be trusted.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Doubt {
    None,
    /// A trigger may have changed one, but not the commit mode or the consistency level.
    Slight,
    Full,
}

#[expect(clippy::struct_excessive_bools, reason = "independent settings")]
pub struct Settings {
    /// The role that logged in.
    pub user: String,
    pub doubt: Doubt,
    /// The generation under which they were read. Roles, schemas and `postgresql.conf` count too.
    read_under: u64,
    profile: Profile,
    context: Option<Arc<Context>>,
    pub level: Consistency,
    default_level: Consistency,
    invalid_level: Option<String>,
    pub read_committed: bool,
    pub synchronous_commit: bool,
    pub superuser: bool,
    /// Whether the backend sends its log messages to the client.
    pub verbose: bool,
    /// A changed setting that may change a result, and that the store does not get.
    pub unlisted: Option<String>,
    pub server: Server,
    /// Whether any statement so far may have set something.
    ever_set: bool,
    has_temporary_schema: bool,
    /// The shorter of the backend's two limits on idleness.
    pub idle_limit: Option<Duration>,
    reported: [String; REPORTED.len()],
    /// How often one of the unreported settings that literals depend on has changed.
    unreported_changes: u64,
    /// Stands for all that decides what a string in a statement means.
    pub literals: u64,
}

impl Settings {
    pub fn new(user: String, level: Consistency) -> Self {
        Self {
            user: user.clone(),
            doubt: Doubt::Full,
            read_under: 0,
            profile: Profile {
                asker: Asker { role: user, ..Asker::default() },
                ..Profile::default()
            },
            context: None,
            level,
            default_level: level,
            invalid_level: None,
            read_committed: false,
            synchronous_commit: false,
            superuser: false,
            verbose: false,
            unlisted: None,
            server: Server::Unknown,
            ever_set: false,
            has_temporary_schema: false,
            idle_limit: None,
            reported: Default::default(),
            unreported_changes: 0,
            literals: 0,
        }
    }

    pub fn role(&self) -> &str {
        &self.profile.asker.role
    }

    pub fn doubt(&mut self, doubt: Doubt) {
        self.doubt = self.doubt.max(doubt);
        self.ever_set |= doubt == Doubt::Full;
    }

    /// Whether a statement may have set something since they were last read.
    pub fn may_have_changed(&self) -> bool {
        self.doubt == Doubt::Full && self.ever_set
    }

    pub fn doubt_under(&self, generation: &Generation) -> Doubt {
        match self.doubt {
            _ if self.read_under != generation.id => Doubt::Full,
            Doubt::Slight if generation.catalog.hidden_settings => Doubt::Full,
            doubt => doubt,
        }
    }

    /// Takes in a `ParameterStatus`.
    #[cold]
    pub fn report(&mut self, frame: &[u8]) -> Result<(), Malformed> {
        let mut fields = Fields::of(frame);
        let (name, value) = (fields.text()?, fields.text()?);
        if let Some(at) = REPORTED.iter().position(|known| *known == name) {
            self.reported[at] = value;
            self.hash_literals();
        }
        self.doubt(Doubt::Slight);
        Ok(())
    }

    fn hash_literals(&mut self) {
        use std::hash::BuildHasher;
        self.literals = foldhash::quality::FixedState::default()
            .hash_one((&self.reported, self.unreported_changes));
    }

    /// The statement as text, if our lexer reads it as the backend's does.
    pub fn readable<'a>(&self, sql: &'a [u8]) -> Result<&'a str, Reason> {
        let [encoding, standard_strings, ..] = &self.reported;
        let safe = (encoding == "UTF8" || sql.is_ascii())
            && (standard_strings == "on" || !sql.contains(&b'\\'));
        str::from_utf8(sql).ok().filter(|_| safe).ok_or(Reason::Encoding)
    }

    /// The context for the settings as last read, if that was under this generation.
    pub fn context(&self, generation: &Generation) -> Option<&Arc<Context>> {
        self.context.as_ref().filter(|_| self.read_under == generation.id)
    }

    /// Takes in the binary form of `pg_postmaster_start_time()`, which counts from the year 2000.
    pub fn take_start_time(&mut self, microseconds: i64) {
        const UNIX_TO_POSTGRES: i64 = 946_684_800_000_000;
        self.server = Server::Started(microseconds.saturating_add(UNIX_TO_POSTGRES));
    }

    /// Takes in an answer, and returns whether the current transaction is READ COMMITTED. `is_ascii`
    /// says whether the answer was, and so is legible in any client encoding.
    fn take(
        &mut self,
        Answer { role, schemas, temporary, values, changed: others, .. }: Answer,
        is_ascii: bool,
        generation: Option<&Generation>,
        client: &mut BytesMut,
    ) -> Option<bool> {
        // A `SET` that was ahead of the question may have changed what we did not ask for.
        let is_whole = others.is_some()
            || generation.is_none_or(|it| {
                !it.catalog.server.settings_visible || self.doubt_under(it) < Doubt::Full
            });
        let mut values = values.into_iter().map(Option::unwrap_or_default);
        let mirrored: Vec<_> = MIRRORED.into_iter().zip(&mut values).collect();
        let locales: Vec<_> = LOCALES.into_iter().zip(&mut values).collect();
        let [
            encoding,
            messages,
            level,
            default_isolation,
            isolation,
            commit,
            superuser,
            idle,
            idle_inside,
        ] = values.collect::<Vec<_>>().try_into().ok()?;
        let before = &self.profile;
        let changed = match before.mirrored.get(..LITERAL) {
            Some(known) => *known != mirrored[..LITERAL] || before.locales != locales,
            None => self.ever_set,
        };
        if changed {
            self.unreported_changes += 1;
            self.hash_literals();
        }
        let parsed =
            if level.is_empty() { Some(self.default_level) } else { Consistency::parse(&level) };
        if parsed.is_none() && self.invalid_level.as_ref() != Some(&level) {
            let message = format!(
                "accache.consistency must be {}; nothing is served from the cache",
                Consistency::CHOICES
            );
            Report::warning("22023", &message).put(client);
        }
        (self.level, self.invalid_level) =
            (parsed.unwrap_or(Consistency::Off), parsed.is_none().then_some(level));
        // PostgreSQL runs READ UNCOMMITTED as READ COMMITTED, but reports it as it was asked for.
        self.read_committed = default_isolation == "read committed";
        (self.synchronous_commit, self.superuser) = (commit != "off", superuser == "on");
        self.verbose = messages == "log" || messages.starts_with("debug");
        let limits =
            [idle, idle_inside].into_iter().flat_map(|limit| humantime::parse_duration(&limit));
        self.idle_limit = limits.filter(|limit| !limit.is_zero()).min();
        let asked_for_names = self.has_temporary_schema;
        self.has_temporary_schema |= schemas.iter().any(|schema| schema.starts_with("pg_temp"));
        // The number in its name differs between sessions, and only its contents matter.
        let schemas = schemas.into_iter().filter(|schema| !schema.starts_with("pg_temp")).collect();
        let readable = encoding == "UTF8" || is_ascii;
        self.profile = Profile {
            asker: Asker { role, schemas, temporary: temporary.unwrap_or_default() },
            encoding,
            mirrored,
            locales,
        };
        if asked_for_names == self.has_temporary_schema && is_whole {
            self.doubt = Doubt::None;
            self.read_under = generation.map_or(0, |generation| generation.id);
            self.context =
                generation.filter(|_| readable).map(|generation| generation.context(&self.profile));
        }
        Some(isolation == "read committed")
    }
}

impl Session {
    /// Asks for the settings, in a batch of its own that the client does not see.
    pub(super) fn send_settings_query(&mut self) {
        // One call over a list is parsed and planned in half the time of a call for each name.
        let names = [&MIRRORED[..], &LOCALES, &OWN].concat().join(",");
        let temporary = if self.settings.has_temporary_schema {
            "ARRAY(SELECT relname FROM pg_catalog.pg_class WHERE relnamespace OPERATOR(pg_catalog.=) pg_catalog.pg_my_temp_schema() \
             UNION SELECT typname FROM pg_catalog.pg_type WHERE typnamespace OPERATOR(pg_catalog.=) pg_catalog.pg_my_temp_schema() \
             ORDER BY 1)"
        } else {
            "NULL"
        };
        let generation = self.generation().ok().cloned();
        let visible = generation.as_ref().is_some_and(|it| it.catalog.server.settings_visible);
        // To go through all settings takes the backend several times as long as the rest.
        let changed =
            if visible && self.doubt_after_sent() == Doubt::Full { CHANGED } else { "NULL" };
        let [started, has_written] =
            [STARTED_SQL, "pg_catalog.pg_current_xact_id_if_assigned() IS NOT NULL"]
                .map(|sql| if visible { sql } else { "NULL" });
        let sql = format!(
            "SELECT pg_catalog.json_build_array(current_user, pg_catalog.current_schemas(true), {temporary}, \
             ARRAY(SELECT pg_catalog.current_setting(pg_catalog.unnest('{{{names}}}'::pg_catalog.text[]), true)), \
             {changed}, {started}, {has_written})"
        );
        let out = &mut self.backend.output;
        // An earlier try may have failed half way.
        request::close(out, Target::Statement, NAME);
        request::parse(out, NAME, &sql, &[]);
        request::bind(out, NAME, NAME, &Arguments::default());
        request::execute(out, NAME);
        request::close(out, Target::Portal, NAME);
        request::close(out, Target::Statement, NAME);
        request::sync(out);
        self.expect(Awaited::new(super::replies::Kind::Settings(generation), Shown::Nothing));
    }

    #[cold]
    pub(super) fn take_settings(&mut self, frame: &[u8], generation: Option<&Generation>) {
        let json = Fields::of(frame).list(Fields::value).ok().and_then(|mut row| row.pop()?);
        let json = json.unwrap_or_default();
        let Ok(answer) = serde_json::from_str::<Answer>(&String::from_utf8_lossy(json)) else {
            return;
        };
        let config = self.proxy.config();
        self.settings.default_level = config.consistency;
        self.settings.server = answer.started.map_or(self.settings.server, Server::Started);
        if let Some(changed) = &answer.changed {
            let unlisted = changed
                .iter()
                .find(|(name, value)| !is_known_setting(name, value, &config.harmless_settings));
            self.settings.unlisted = unlisted.map(|(name, _)| name.clone());
            if let Some(name) = &self.settings.unlisted {
                let why = format!(
                    "it may change results; {}",
                    Reason::Setting(name.clone()).remedy().unwrap_or_default()
                );
                self.proxy.cache.exceptions.note(
                    &format!("a session with {name} set"),
                    &why,
                    SHOWN,
                );
            }
        }
        // The transaction may have written through something that our catalog did not have then.
        let has_written = answer.has_written == Some(true);
        let read_committed =
            self.settings.take(answer, json.is_ascii(), generation, &mut self.client.output);
        if self.transaction.status == b'T' {
            self.transaction.read_committed = read_committed;
            self.transaction
                .done
                .set(Does::WRITE, has_written || self.transaction.done.contains(Does::WRITE));
        }
    }
}
