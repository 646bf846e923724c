//! What one reading of the settings means for a session.

use std::time::Duration;

use super::is_known_setting;
use super::query::{Answer, FOR_KEPT, LITERAL, LOCALES, MIRRORED};
use crate::cache::{Generation, Profile};
use crate::config::{Config, Consistency};
use crate::router::Terms;
use crate::sql::Asker;

#[expect(clippy::struct_excessive_bools, reason = "each is a setting of its own")]
pub struct Snapshot {
    pub(super) profile: Profile,
    pub terms: Terms,
    /// The value of `accache.consistency`, if it is invalid.
    pub(super) invalid_level: Option<String>,
    /// Whether transactions are READ COMMITTED by default.
    pub read_committed: bool,
    pub synchronous_commit: bool,
    pub is_superuser: bool,
    pub has_temporary_schema: bool,
    /// The shorter of the backend's two limits on idleness.
    pub idle_limit: Option<Duration>,
}

impl Snapshot {
    /// What is assumed before the first reading.
    pub(super) fn unread(user: &str, level: Consistency) -> Self {
        let asker = Asker { role: user.into(), ..Asker::default() };
        Self {
            profile: Profile { asker, ..Profile::default() },
            terms: Terms { context: None, level, is_verbose: false, unlisted: None },
            invalid_level: None,
            read_committed: false,
            synchronous_commit: false,
            is_superuser: false,
            has_temporary_schema: false,
            idle_limit: None,
        }
    }

    /// Reads the answer to a query that was sent under `generation`. What that did not ask for is as in
    /// `earlier`. Also returns whether the current transaction is READ COMMITTED.
    pub fn read(
        answer: &Answer,
        earlier: &Self,
        generation: Option<&Generation>,
        config: &Config,
    ) -> Option<(Self, bool)> {
        let unlisted = answer.changed.as_ref().map_or_else(
            || earlier.terms.unlisted.clone(),
            |changed| {
                let vouched = &config.harmless_settings;
                let mut unknown = changed
                    .iter()
                    .filter(|it| it.differs && !is_known_setting(&it.name, &it.number, vouched));
                unknown.next().map(|it| it.name.clone())
            },
        );
        let mut values = answer.values.iter().cloned().map(Option::unwrap_or_default);
        let mirrored: Vec<_> = MIRRORED.into_iter().zip(&mut values).collect();
        let locales: Vec<_> = LOCALES.into_iter().zip(&mut values).collect();
        let mut for_kept: Vec<_> = values.by_ref().take(FOR_KEPT.len()).collect();
        let [
            encoding,
            messages,
            language,
            named_level,
            default_isolation,
            isolation,
            commit,
            superuser,
            idle,
            idle_inside,
        ] = values.collect::<Vec<_>>().try_into().ok()?;
        let level = if named_level.is_empty() {
            Some(config.consistency)
        } else {
            Consistency::parse(&named_level)
        };
        let limits =
            [idle, idle_inside].into_iter().flat_map(|limit| humantime::parse_duration(&limit));
        let is_temporary = |schema: &String| schema.starts_with("pg_temp");
        let asker = Asker {
            role: answer.role.clone(),
            // The number in that schema's name differs between sessions, and only its contents matter.
            schemas: answer
                .schemas
                .iter()
                .filter(|schema| !is_temporary(schema))
                .cloned()
                .collect(),
            listed_schemas: Some(answer.listed_schemas.clone())
                .filter(|all| !all.iter().any(is_temporary)),
            temporary: answer.temporary.clone().unwrap_or_default(),
        };
        let is_legible = encoding == "UTF8" || answer.is_ascii;
        let is_verbose = messages == "log" || messages.starts_with("debug");
        let notices = (messages != "warning" && messages != "error").then_some(language);
        // A reply that came without a notice here might come with one where more messages are sent.
        for_kept.push(messages);
        let for_kept = config.keeps_replies().then_some(for_kept);
        let profile = Profile { asker, encoding, mirrored, locales, notices, for_kept };
        let context = generation.filter(|_| is_legible).map(|it| it.context(&profile));
        let snapshot = Self {
            profile,
            terms: Terms {
                context,
                level: level.unwrap_or(Consistency::Off),
                is_verbose,
                unlisted,
            },
            invalid_level: level.is_none().then_some(named_level),
            // PostgreSQL runs READ UNCOMMITTED as READ COMMITTED, but reports it as it was asked for.
            read_committed: default_isolation == "read committed",
            synchronous_commit: commit != "off",
            is_superuser: superuser == "on",
            has_temporary_schema: earlier.has_temporary_schema
                || answer.schemas.iter().any(is_temporary),
            idle_limit: limits.filter(|limit| !limit.is_zero()).min(),
        };
        Some((snapshot, isolation == "read committed"))
    }

    pub(super) fn is_read(&self) -> bool {
        !self.profile.mirrored.is_empty()
    }

    /// Whether both agree in the settings that literals depend on, and that the backend does not report.
    pub fn has_unreported_literals_of(&self, other: &Self) -> bool {
        let (own, other) = (&self.profile, &other.profile);
        own.mirrored.get(..LITERAL) == other.mirrored.get(..LITERAL) && own.locales == other.locales
    }
}
