//! The session's settings, as far as they shape an answer.
//!
//! We never interpret a `SET`. The backend reports only a few settings, and any function can change
//! any of them. So after a statement that could have, the settings are in doubt, and we ask for all
//! before the next hit ([`query`]). Those that shape an answer are given to the store's session. Any
//! other must be [`harmless`].

mod harmless;
mod query;

use std::time::Duration;

use bytes::BytesMut;

pub use query::{Answer, Extras};

use crate::cache::{Generation, GenerationId, Profile};
use crate::config::{Config, Consistency};
use crate::router::{Terms, ViewId};
use crate::sql::{Asker, lexer};
use crate::wire::Report;
use crate::wire::frame::{Fields, Malformed};
use query::{FOR_KEPT, LITERAL, LOCALES, MIRRORED};

/// The settings that the backend reports, and that decide what a string in a statement means.
const REPORTED: [&str; 5] =
    ["client_encoding", "standard_conforming_strings", "TimeZone", "DateStyle", "IntervalStyle"];

/// Whether a session in which this setting differs from its default can be served from the cache.
/// `vouched` are the patterns of `harmless_settings`.
pub fn is_known_setting(name: &str, value: &str, vouched: &[String]) -> bool {
    MIRRORED.contains(&name)
        || LOCALES.contains(&name)
        || harmless::is_harmless(name, value, vouched)
}

/// How far what we know of the settings may be out of date.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Doubt {
    None,
    /// A trigger may have changed one, but not the commit mode or the consistency level.
    Slight,
    Full,
}

/// Whether the session has run a statement that may have set something.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Setting {
    Never,
    Earlier,
    /// It has in the current batch, so the backend has not reported the new values yet.
    InThisBatch,
}

#[expect(clippy::struct_excessive_bools, reason = "each is a setting of its own")]
pub struct Settings {
    /// The role that logged in.
    pub user: String,
    doubt: Doubt,
    setting: Setting,
    /// The generation under which they were read. They are read again under the next, since a change
    /// of roles, schemas or `postgresql.conf` can change them too.
    read_under: Option<GenerationId>,
    profile: Profile,
    pub terms: Terms,
    /// The value of `accache.consistency` that the client has been warned of.
    invalid_level: Option<String>,
    /// Whether transactions are READ COMMITTED by default.
    pub read_committed: bool,
    pub synchronous_commit: bool,
    pub is_superuser: bool,
    has_temporary_schema: bool,
    /// The shorter of the backend's two limits on idleness.
    pub idle_limit: Option<Duration>,
    reported: [String; REPORTED.len()],
    /// `search_path`, which the backend reports from PostgreSQL 18 on.
    reported_path: String,
    /// How often one of the unreported settings that literals depend on has changed.
    unreported_changes: u64,
    /// A hash of all that decides what a string in a statement means.
    pub literals: u64,
}

impl Settings {
    pub fn new(user: String, level: Consistency) -> Self {
        let asker = Asker { role: user.clone(), ..Asker::default() };
        Self {
            user,
            doubt: Doubt::Full,
            setting: Setting::Never,
            read_under: None,
            profile: Profile { asker, ..Profile::default() },
            terms: Terms { context: None, level, is_verbose: false, unlisted: None },
            invalid_level: None,
            read_committed: false,
            synchronous_commit: false,
            is_superuser: false,
            has_temporary_schema: false,
            idle_limit: None,
            reported: Default::default(),
            reported_path: String::new(),
            unreported_changes: 0,
            literals: 0,
        }
    }

    /// The current role, as last read.
    pub(super) fn role(&self) -> &str {
        &self.profile.asker.role
    }

    /// The role and the search path, unless they have not been read since the last `SET`.
    pub(super) fn asker(&self) -> Option<&Asker> {
        (self.doubt < Doubt::Full).then_some(&self.profile.asker)
    }

    pub(super) fn is_in_doubt(&self) -> bool {
        self.doubt > Doubt::None
    }

    pub(super) fn doubt(&mut self, doubt: Doubt) {
        self.doubt = self.doubt.max(doubt);
        if doubt == Doubt::Full {
            self.setting = self.setting.max(Setting::Earlier);
        }
    }

    pub(super) fn doubt_under(&self, generation: &Generation) -> Doubt {
        match self.doubt {
            _ if self.read_under != Some(generation.id) => Doubt::Full,
            Doubt::Slight if generation.catalog.hidden_settings => Doubt::Full,
            doubt => doubt,
        }
    }

    /// Notes that a statement of the current batch may have set something.
    pub(super) fn note_set(&mut self) {
        self.setting = Setting::InThisBatch;
    }

    /// Notes that the backend has ended a batch, and so has reported the settings that it reports.
    pub(super) fn end_batch(&mut self) {
        self.setting = self.setting.min(Setting::Earlier);
    }

    /// [`Self::literals`] for a statement that the backend has just parsed. It is zero, which matches
    /// nothing, if a `SET` may have changed them without our knowing yet.
    pub(super) fn certain_literals(&self) -> u64 {
        match (self.setting, self.doubt) {
            (Setting::InThisBatch, _) | (Setting::Earlier, Doubt::Full) => 0,
            _ => self.literals,
        }
    }

    /// The view that the settings as last read give, if they were read under this generation.
    pub(super) fn view_id(&self, generation: &Generation) -> Option<ViewId> {
        let context =
            self.terms.context.as_ref().filter(|_| self.read_under == Some(generation.id));
        context.map(|context| ViewId::of(generation, context))
    }

    /// Takes in a `ParameterStatus`.
    #[cold]
    pub fn report(&mut self, frame: &[u8]) -> Result<(), Malformed> {
        let mut fields = Fields::of(frame);
        let (name, value) = (fields.text()?, fields.text()?);
        if let Some(at) = REPORTED.iter().position(|known| *known == name) {
            self.reported[at] = value;
            self.hash_literals();
        } else if name == "search_path" {
            self.reported_path = value;
        }
        self.doubt(Doubt::Slight);
        Ok(())
    }

    /// The values of the settings that the backend reports and that an opening `SET` may change.
    pub(super) fn reported_values(&self) -> String {
        [&self.reported.join("\0"), "\0", &self.reported_path].concat()
    }

    /// Whether a `ParameterStatus` about one of those settings says what is known already.
    pub(super) fn is_reported(&self, frame: &[u8]) -> bool {
        let mut fields = Fields::of(frame);
        let (Ok(name), Ok(value)) = (fields.text(), fields.text()) else { return false };
        let at = REPORTED.iter().position(|known| *known == name);
        value == *at.map_or(&self.reported_path, |at| &self.reported[at])
    }

    fn hash_literals(&mut self) {
        use std::hash::BuildHasher;
        self.literals = foldhash::quality::FixedState::default()
            .hash_one((&self.reported, self.unreported_changes));
    }

    /// The statement as text, if our lexer reads it as the backend's does.
    pub(super) fn legible<'a>(&self, sql: &'a [u8]) -> Option<&'a str> {
        let [encoding, standard_strings, ..] = &self.reported;
        lexer::legible(sql, encoding == "UTF8", standard_strings == "on")
    }

    /// The query that reads the settings.
    pub(super) fn query(&self, extras: Extras) -> String {
        query::sql(extras, self.has_temporary_schema)
    }

    /// Takes in the answer to a query that was sent under `generation`. A warning for the client goes
    /// to `client`. Returns whether the current transaction is READ COMMITTED.
    pub(super) fn take(
        &mut self,
        Answer { role, schemas, listed_schemas, temporary, values, changed, is_ascii, .. }: Answer,
        generation: Option<&Generation>,
        config: &Config,
        client: &mut BytesMut,
    ) -> Option<bool> {
        // A `SET` that was ahead of the query may have changed what the query did not ask for.
        let is_whole = changed.is_some()
            || generation.is_none_or(|it| {
                !it.catalog.server.settings_visible || self.doubt_under(it) < Doubt::Full
            });
        if let Some(mut changed) = changed.map(Vec::into_iter) {
            let vouched = &config.harmless_settings;
            let unlisted = changed.find(|(name, value)| !is_known_setting(name, value, vouched));
            self.terms.unlisted = unlisted.map(|(name, _)| name);
        }
        let mut values = values.into_iter().map(Option::unwrap_or_default);
        let mirrored: Vec<_> = MIRRORED.into_iter().zip(&mut values).collect();
        let locales: Vec<_> = LOCALES.into_iter().zip(&mut values).collect();
        let mut for_kept: Vec<_> = values.by_ref().take(FOR_KEPT.len()).collect();
        let [
            encoding,
            messages,
            language,
            level,
            default_isolation,
            isolation,
            commit,
            superuser,
            idle,
            idle_inside,
        ] = values.collect::<Vec<_>>().try_into().ok()?;
        let have_literals_changed = match self.profile.mirrored.get(..LITERAL) {
            Some(known) => *known != mirrored[..LITERAL] || self.profile.locales != locales,
            None => self.setting != Setting::Never,
        };
        if have_literals_changed {
            self.unreported_changes += 1;
            self.hash_literals();
        }
        self.take_level(level, config.consistency, client);
        // PostgreSQL runs READ UNCOMMITTED as READ COMMITTED, but reports it as it was asked for.
        self.read_committed = default_isolation == "read committed";
        (self.synchronous_commit, self.is_superuser) = (commit != "off", superuser == "on");
        self.terms.is_verbose = messages == "log" || messages.starts_with("debug");
        let limits =
            [idle, idle_inside].into_iter().flat_map(|limit| humantime::parse_duration(&limit));
        self.idle_limit = limits.filter(|limit| !limit.is_zero()).min();
        let asked_for_temporary = self.has_temporary_schema;
        let is_temporary = |schema: &String| schema.starts_with("pg_temp");
        self.has_temporary_schema |= schemas.iter().any(is_temporary);
        // The number in that schema's name differs between sessions, and only its contents matter.
        let schemas = schemas.into_iter().filter(|schema| !is_temporary(schema)).collect();
        let listed_schemas = Some(listed_schemas).filter(|all| !all.iter().any(is_temporary));
        let is_legible = encoding == "UTF8" || is_ascii;
        let asker =
            Asker { role, schemas, listed_schemas, temporary: temporary.unwrap_or_default() };
        let notices = (messages != "warning" && messages != "error").then_some(language);
        // A reply that came without a notice here might come with one where more messages are sent.
        for_kept.push(messages);
        let for_kept = config.keeps_replies().then_some(for_kept);
        self.profile = Profile { asker, encoding, mirrored, locales, notices, for_kept };
        if asked_for_temporary == self.has_temporary_schema && is_whole {
            self.doubt = Doubt::None;
            self.read_under = generation.map(|generation| generation.id);
            self.terms.context =
                generation.filter(|_| is_legible).map(|it| it.context(&self.profile));
        }
        Some(isolation == "read committed")
    }

    /// Takes in the value of `accache.consistency`. The client is warned once of an invalid one.
    fn take_level(&mut self, value: String, default: Consistency, client: &mut BytesMut) {
        let level = if value.is_empty() { Some(default) } else { Consistency::parse(&value) };
        if level.is_none() && self.invalid_level.as_ref() != Some(&value) {
            let message = format!(
                "accache.consistency must be {}; nothing is served from the cache",
                Consistency::CHOICES
            );
            Report::warning("22023", &message).put(client);
        }
        self.terms.level = level.unwrap_or(Consistency::Off);
        self.invalid_level = level.is_none().then_some(value);
    }
}
