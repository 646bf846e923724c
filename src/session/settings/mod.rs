//! The session's settings, as far as they shape an answer.
//!
//! The backend reports only a few settings, and any function can change any of them. So after a
//! statement that could have, the settings are in doubt, and we ask for all before the next hit
//! ([`query`]), or take them from a lesson ([`super::lessons`]). Those that shape an answer are given to
//! the store's session. Any other must be [`harmless`].

mod harmless;
mod query;
mod snapshot;

use std::sync::Arc;

use bytes::BytesMut;

pub use query::{Answer, Extras};
pub use snapshot::Snapshot;

use super::lessons::State;
use crate::cache::{Generation, GenerationId};
use crate::config::Consistency;
use crate::router::ViewId;
use crate::sql::{Asker, lexer};
use crate::wire::{Report, Reports};
use query::{LOCALES, MIRRORED};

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

pub struct Settings {
    /// The role that logged in.
    pub user: String,
    doubt: Doubt,
    setting: Setting,
    /// The generation under which they were read. They are read again under the next, since a change
    /// of roles, schemas or `postgresql.conf` can change them too.
    read_under: Option<GenerationId>,
    /// What they were when they were last read.
    pub last: Arc<Snapshot>,
    /// What the client has been told of those that the backend reports.
    pub told: Reports,
    /// Whether the client's encoding is UTF-8, and whether `standard_conforming_strings` is on.
    lexing: (bool, bool),
    /// How often one of the unreported settings that literals depend on has changed.
    unreported_changes: u64,
    /// A hash of all that decides what a string in a statement means.
    pub literals: u64,
}

impl Settings {
    /// Those of a session that has been greeted with `told`.
    pub fn new(user: String, level: Consistency, told: Reports) -> Self {
        let mut settings = Self {
            last: Arc::new(Snapshot::unread(&user, level)),
            user,
            doubt: Doubt::Full,
            setting: Setting::Never,
            read_under: None,
            told,
            lexing: (false, false),
            unreported_changes: 0,
            literals: 0,
        };
        settings.follow_literals();
        settings
    }

    /// The current role, as last read.
    pub(super) fn role(&self) -> &str {
        &self.last.profile.asker.role
    }

    /// The role and the search path, unless they have not been read since the last `SET`.
    pub(super) fn asker(&self) -> Option<&Asker> {
        (self.doubt < Doubt::Full).then_some(&self.last.profile.asker)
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
            self.last.terms.context.as_ref().filter(|_| self.read_under == Some(generation.id));
        context.map(|context| ViewId::of(generation, context))
    }

    /// Passes a `ParameterStatus` on to `client`, unless that says nothing new.
    #[cold]
    pub(super) fn tell(&mut self, frame: &[u8], client: &mut BytesMut) {
        if self.told.note(frame) {
            client.extend_from_slice(frame);
            self.follow_literals();
            self.doubt(Doubt::Slight);
        }
    }

    fn follow_literals(&mut self) {
        use std::hash::BuildHasher;
        let values = REPORTED.map(|name| self.told.get(name));
        self.lexing = (values[0] == b"UTF8", values[1] == b"on");
        self.literals =
            foldhash::quality::FixedState::default().hash_one((values, self.unreported_changes));
    }

    /// Whether a string in a statement would mean the same in that state.
    pub(super) fn has_literals_of(&self, state: &State) -> bool {
        self.last.has_unreported_literals_of(&state.snapshot)
            && REPORTED.iter().all(|name| self.told.get(name) == state.reports.get(name))
    }

    /// The statement as text, if our lexer reads it as the backend's does.
    pub(super) fn legible<'a>(&self, sql: &'a [u8]) -> Option<&'a str> {
        lexer::legible(sql, self.lexing.0, self.lexing.1)
    }

    /// The query that reads the settings.
    pub(super) fn query(&self, extras: &Extras<'_>) -> String {
        query::sql(extras, self.last.has_temporary_schema)
    }

    /// Takes in what a query has read that was sent under `generation`. `lists_changed` is whether that
    /// has asked for all changed settings. A warning for the client goes to `client`.
    pub(super) fn take(
        &mut self,
        snapshot: Arc<Snapshot>,
        lists_changed: bool,
        generation: Option<&Generation>,
        client: &mut BytesMut,
    ) {
        // A `SET` that was ahead of the query may have changed what the query did not ask for.
        let is_whole = lists_changed
            || generation.is_none_or(|it| {
                !it.catalog.server.settings_visible || self.doubt_under(it) < Doubt::Full
            });
        if snapshot.invalid_level.is_some() && snapshot.invalid_level != self.last.invalid_level {
            let message = format!(
                "accache.consistency must be {}; nothing is served from the cache",
                Consistency::CHOICES
            );
            Report::warning("22023", &message).put(client);
        }
        if is_whole && snapshot.has_temporary_schema == self.last.has_temporary_schema {
            (self.doubt, self.read_under) = (Doubt::None, generation.map(|it| it.id));
        }
        self.replace(snapshot);
    }

    /// Takes on a state that was learned under this generation, and of which the client has been told.
    pub(super) fn enter(&mut self, state: &State, generation: GenerationId) {
        (self.doubt, self.read_under) = (Doubt::None, Some(generation));
        self.told = state.reports.clone();
        self.replace(Arc::clone(&state.snapshot));
    }

    fn replace(&mut self, snapshot: Arc<Snapshot>) {
        let have_literals_changed = if self.last.is_read() {
            !self.last.has_unreported_literals_of(&snapshot)
        } else {
            self.setting != Setting::Never
        };
        self.unreported_changes += u64::from(have_literals_changed);
        self.last = snapshot;
        self.follow_literals();
    }
}
