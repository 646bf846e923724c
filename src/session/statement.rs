//! A session's prepared statements, and the trials by which the backend admits a shape.
//!
//! PostgreSQL fixes a statement's *layout*, the types of its parameters and the names and types of
//! its columns, when it is prepared, and refuses to run it once that would be another. When we answer
//! a Parse ourselves, the backend gets it only later:
//!
//! ```text
//! client:    Parse s (SELECT n FROM t), Describe s      we say: n is an int4
//! migration: ALTER TABLE t ALTER n TYPE real
//! we:        Parse s                                    the backend fixes: n is a real
//! client:    Bind s, Execute                            reads the bytes of a real as an int4
//! ```
//!
//! So each Parse of a cacheable statement is followed by a Describe of our own. A hit needs the
//! layout that this gave. If it is not the one that the client knows, every Bind gets the error that
//! the backend would have given.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use hashbrown::HashMap;
use parking_lot::Mutex;

use super::backend::ConnectionNumber;
use super::reading::Reading;
use super::settings::Settings;
use super::surroundings::Surroundings;
use crate::cache::{Bound, GenerationId, Layout, Listener, Prepared};
use crate::catalog::{Catalog, Editions};
use crate::router::{Meaning, Recording, ViewId};
use crate::sql::session::reads_settings_when_parsed;
use crate::wire::request::{Definition, Request};
use crate::wire::{frame, reply, tag};

/// Prepared statements by name.
pub type Statements = HashMap<Box<[u8]>, Arc<Statement>>;

pub struct Statement {
    /// Its Parse message, or nothing if that was too large to keep.
    pub frame: Box<[u8]>,
    pub state: Mutex<State>,
}

#[derive(Default)]
pub struct State {
    /// The backend connection that has been sent the Parse, if any has.
    pub sent_on: Option<ConnectionNumber>,
    /// Whether it was sent to a connection that the session has given back for good.
    pub is_left_behind: bool,
    /// The session's [`Settings::literals`] when it was parsed.
    pub literals: u64,
    /// Those of a catalog from before the backend parsed it, unless the cache was down.
    pub editions: Option<Editions>,
    /// What it is under the view with this id.
    pub meaning: Option<(ViewId, Meaning)>,
    /// What it does under the generation with this id, or while the cache is down.
    reading: Option<(Option<GenerationId>, Reading)>,
    /// The names and types that it was given when it was prepared. If a migration or another
    /// `search_path` changes those, the backend refuses to run it, and so must we.
    pub layout: Option<Layout>,
    pub agreement: Agreement,
    /// The lineage of the plan under which the backend is to give it a layout that we did not know.
    parsed_as: Option<u64>,
    /// What takes the notices that its shape is known to draw.
    pub listener: Option<Box<Listener>>,
    /// Whether the backend has sent any other notice for its Parse.
    pub drew_notice: bool,
    /// The `ParameterDescription` that goes with [`Agreement::Told`].
    told_parameters: Bytes,
    /// The backend's last `ParameterDescription`.
    parameters: Bytes,
    reads_settings_when_parsed: Option<bool>,
}

/// Whether the client and the backend have the same layout of a statement.
#[derive(Default, Clone, Copy, PartialEq, Eq)]
pub enum Agreement {
    /// They have, or the client knows none that the backend has not given it.
    #[default]
    Agreed,
    /// We have told the client one, and the backend has yet to confirm it.
    Told,
    /// The backend has fixed another.
    Outdated,
}

impl Statement {
    pub fn new(frame: &[u8], literals: u64) -> Arc<Self> {
        Arc::new(Self {
            frame: frame.into(),
            state: Mutex::new(State { literals, ..State::default() }),
        })
    }

    /// The part of the Parse message that says what it is, whatever its name.
    pub fn body(&self) -> Option<&[u8]> {
        match Request::read(&self.frame) {
            Ok(Request::Parse { definition, .. }) => Some(definition),
            _ => None,
        }
    }

    pub fn name(&self) -> &[u8] {
        match Request::read(&self.frame) {
            Ok(Request::Parse { name, .. }) => name,
            _ => b"",
        }
    }

    pub fn has_ascii_text(&self) -> bool {
        self.definition().is_some_and(|definition| definition.sql.is_ascii())
    }

    pub fn definition(&self) -> Option<Definition<'_>> {
        Definition::read(self.body()?).ok()
    }

    /// Whether its text might mean something else if it were parsed under other settings.
    pub fn reads_settings_when_parsed(&self) -> bool {
        let read = || self.definition().is_none_or(|it| reads_settings_when_parsed(it.sql));
        let mut state = self.state.lock();
        !state.is_about_session() && *state.reads_settings_when_parsed.get_or_insert_with(read)
    }

    /// Whether this connection has yet to get the statement.
    pub fn is_missing_on(&self, connection: ConnectionNumber) -> bool {
        self.state.lock().is_missing_on(connection)
    }

    /// What the statement may do. It is read once under each generation.
    pub fn reading(&self, settings: &Settings, around: &Surroundings<'_>) -> Reading {
        let (mut state, under) = (self.state.lock(), around.generation.map(|it| it.id));
        if let Some(known) = state.reading_under(under) {
            return known.clone();
        }
        let read = |definition: Definition<'_>| Reading::of(definition.sql, settings, around);
        let reading = self.definition().map_or_else(Reading::illegible, read);
        state.reading.insert((under, reading)).1.clone()
    }
}

impl State {
    pub fn is_missing_on(&self, connection: ConnectionNumber) -> bool {
        self.sent_on != Some(connection)
    }

    /// What the statement may do, if it has been read under this generation.
    pub fn reading_under(&self, generation: Option<GenerationId>) -> Option<&Reading> {
        self.reading.as_ref().filter(|(under, _)| *under == generation).map(|(_, reading)| reading)
    }

    /// Whether the backend would run the statement as `bound`.
    pub fn is_typed_as(&self, bound: &Bound) -> bool {
        self.agreement != Agreement::Outdated
            && bound.prepared.admission.get().is_some_and(|it| Some(it.layout) == self.layout)
    }

    /// Whether the backend's statement still means what a new one of its text would.
    pub fn is_up_to_date(&self, prepared: &Prepared, now: &Editions) -> bool {
        let mut fixed = prepared.keepable.iter().flat_map(|it| &it.fixes);
        fixed.all(|&it| self.editions.is_some_and(|then| then.of(it) == now.of(it)))
    }

    /// Notes that it is being parsed under this plan, which expects this layout.
    pub fn note_parse(&mut self, prepared: &Prepared, layout: Option<Layout>) {
        (self.layout, self.parsed_as) = (layout, layout.is_none().then_some(prepared.lineage));
        self.listener = prepared.notices.listener();
    }

    /// Lets later Parses of the shape be answered here, if this statement shows what they would get.
    /// It must have the layout of the plan's admission.
    pub fn confirm_layout(&mut self, prepared: &Prepared) {
        if self.parsed_as.take() == Some(prepared.lineage) && !self.drew_notice {
            prepared.confirm_layout();
        }
    }

    /// Notes that the client relies on the layout that we have for the statement, which this
    /// connection has yet to confirm.
    pub fn tell(&mut self, connection: ConnectionNumber) {
        if self.is_missing_on(connection) && self.agreement == Agreement::Agreed {
            self.agreement = Agreement::Told;
            if let Some((_, Meaning::Query(bound))) = &self.meaning
                && let Some(admission) = bound.prepared.admission.get()
            {
                self.told_parameters = admission.parameters.clone();
            }
        }
    }

    /// Notes that the connection which has described it is gone. The next must give it the same layout.
    pub fn leave_connection(&mut self) {
        self.is_left_behind |= self.sent_on.is_some();
        if self.sent_on.take().is_none() || self.layout.is_none() {
            return;
        }
        if self.agreement == Agreement::Agreed {
            self.told_parameters = self.parameters.clone();
        }
        self.agreement = Agreement::Told;
    }

    /// The types of parameters that the client relies on, as a Parse message lists them.
    pub fn told_types(&self) -> Option<&[u8]> {
        self.told_parameters.get(frame::HEADER..)
    }

    pub fn is_query(&self) -> bool {
        matches!(self.meaning, Some((_, Meaning::Query(_))))
    }

    pub fn is_about_session(&self) -> bool {
        matches!(self.meaning, Some((_, Meaning::Session(_))))
    }

    /// Takes in the backend's `ParameterDescription`, and then its `RowDescription` or `NoData`.
    pub fn describe(&mut self, frame: &[u8]) {
        if frame[0] == tag::PARAMETER_DESCRIPTION {
            self.parameters = Bytes::copy_from_slice(frame);
            return;
        }
        let layout = Some(Layout::of(&self.parameters, frame));
        if self.agreement == Agreement::Agreed || self.layout == layout {
            (self.layout, self.agreement) = (layout, Agreement::Agreed);
        } else {
            self.agreement = Agreement::Outdated;
        }
    }
}

/// A relayed execution whose success admits a shape: it confirms the role's privileges, and yields
/// the descriptions to replay, with the backend's own OIDs.
pub struct Trial {
    prepared: Arc<Prepared>,
    statement: Option<Arc<Statement>>,
    parameters: OnceLock<Bytes>,
    description: OnceLock<Bytes>,
    /// For a simple query, what takes the notices that its shape is known to draw.
    pub listener: Mutex<Option<Box<Listener>>>,
    /// What needs the rows of its reply, if anything does. The shape may then be admitted already.
    pub recording: Option<Recording>,
}

impl Trial {
    pub fn new(
        prepared: &Arc<Prepared>,
        statement: Option<&Arc<Statement>>,
        recording: Option<Recording>,
    ) -> Arc<Self> {
        let (prepared, statement) = (Arc::clone(prepared), statement.cloned());
        Arc::new(Self {
            listener: statement.is_none().then(|| prepared.notices.listener()).flatten().into(),
            prepared,
            statement,
            parameters: OnceLock::new(),
            description: OnceLock::new(),
            recording,
        })
    }

    /// Whether it is a trial of this very statement.
    pub fn is_of(&self, statement: Option<&Arc<Statement>>) -> bool {
        self.statement.as_ref().zip(statement).is_some_and(|(own, other)| Arc::ptr_eq(own, other))
    }

    /// Takes in a `ParameterDescription` or a `RowDescription`.
    pub fn describe(&self, frame: &[u8]) {
        let _ = if frame[0] == tag::PARAMETER_DESCRIPTION {
            &self.parameters
        } else {
            &self.description
        }
        .set(Bytes::copy_from_slice(frame));
    }

    /// Admits the shape, now that the backend has run it without an error. Returns whether the
    /// backend has described it as the admission does.
    pub fn succeed(&self, catalog: &Catalog) -> bool {
        let parameters =
            self.parameters.get().cloned().unwrap_or(Bytes::from_static(reply::NO_PARAMETERS));
        let description = self.description.get().cloned().unwrap_or_default();
        let is_admitted = self.prepared.admit(parameters, description, catalog);
        if let Some(statement) = self.statement.as_ref().filter(|_| is_admitted) {
            let mut state = statement.state.lock();
            state.layout = self.prepared.admission.get().map(|it| it.layout);
            state.parameters = self.parameters.get().cloned().unwrap_or_default();
            state.confirm_layout(&self.prepared);
        }
        is_admitted
    }
}
