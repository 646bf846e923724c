//! What the client believes that its server has: statements, portals and settings.
//!
//! Where a batch was answered here, the backend has less than that. The difference is [`Deferred`],
//! and [`super::reconcile`] sends it ahead of the next relay.

use std::sync::Arc;

use bytes::Bytes;
use hashbrown::HashMap;

use super::assignments::Assignments;
use super::console::Console;
use super::lessons::{Origin, State};
use super::pipeline::SyncNumber;
use super::reading::Reading;
use super::settings::Settings;
use super::statement::{Statement, Statements, Trial};
use crate::cache::{GenerationId, Moment};
use crate::wire::Outbox;

pub struct Client {
    pub outbox: Outbox,
    pub statements: Statements,
    /// The portals that were bound on the backend.
    pub portals: HashMap<Box<[u8]>, Portal>,
    pub settings: Settings,
    pub assignments: Assignments,
    pub origin: Origin,
    /// The statements and portals of admin SQL, which the backend never gets.
    pub console: Console,
    pub deferred: Deferred,
    /// The [`Settings::literals`] under which the named statements were last found movable or not, and that
    /// finding. A new or dropped statement clears it.
    pub has_unmovable: Option<(u64, bool)>,
}

/// What running one of the backend's portals means.
pub struct Portal {
    pub reading: Reading,
    pub trial: Option<Arc<Trial>>,
    /// The batch that bound it.
    pub batch: SyncNumber,
}

/// What the client has done here and the backend has yet to learn. A deferred `BEGIN` is a state of
/// the transaction, and each statement knows whether it has been sent.
#[derive(Default)]
#[expect(clippy::struct_excessive_bools, reason = "each is deferred by itself")]
pub struct Deferred {
    /// Whether the backend may have other settings than the client has outside its block.
    pub settings: bool,
    /// Whether the transaction has had a hit. On the backend it would then have a snapshot, and
    /// refuse to change its isolation level.
    pub snapshot: bool,
    pub portal: Option<UnnamedPortal>,
    /// Whether the unnamed statement may have been parsed here since the last relay.
    pub unnamed_statement: bool,
    /// Whether named statements may have been parsed here, or left on another connection, since then.
    pub statements: bool,
    /// The names of statements that the backend has and the client has closed.
    pub closes: Vec<Box<[u8]>>,
    /// When to send the named statements that were parsed here, if no relay comes first.
    pub parses_due: Option<Moment>,
}

/// What has become of the unnamed portal in a transaction block, where it outlives its batch.
pub enum UnnamedPortal {
    /// It has run this statement to its end, with these arguments of a Bind message.
    Ran(Arc<Statement>, Bytes),
    /// It has run the deferred `BEGIN`.
    Began,
    Dropped,
}

impl Deferred {
    pub fn is_empty(&self) -> bool {
        let Self { settings, snapshot, portal, unnamed_statement, statements, closes, parses_due } =
            self;
        !settings
            && !snapshot
            && portal.is_none()
            && !unnamed_statement
            && !statements
            && closes.is_empty()
            && parses_due.is_none()
    }
}

impl Client {
    pub fn new(settings: Settings, origin: Origin) -> Self {
        let (outbox, statements, portals, assignments, console, deferred, has_unmovable) =
            Default::default();
        Self {
            outbox,
            statements,
            portals,
            settings,
            assignments,
            origin,
            console,
            deferred,
            has_unmovable,
        }
    }

    /// Takes on the settings of a lesson, and tells the client of those that it knows otherwise.
    pub fn enter(&mut self, state: &State, generation: GenerationId) {
        state.reports.beyond(&self.settings.told).for_each(|frame| self.outbox.push(frame));
        self.settings.enter(state, generation);
    }

    /// Whether one of the prepared statements would not be the same if another connection parsed it now.
    pub fn has_unmovable_statement(&mut self) -> bool {
        let literals = self.settings.literals;
        let is_unmovable = |it: &Arc<Statement>| {
            it.frame.is_empty()
                || (it.state.lock().literals != literals && it.reads_settings_when_parsed())
        };
        if self.has_unmovable.is_none_or(|(under, _)| under != literals) {
            let mut named = self.statements.iter().filter(|(name, _)| !name.is_empty());
            self.has_unmovable = Some((literals, named.any(|(_, it)| is_unmovable(it))));
        }
        self.has_unmovable == Some((literals, true))
            || self.statements.get(&b""[..]).is_some_and(is_unmovable)
    }

    /// Adds a portal. Before the map would grow, the portals of batches before `ended_before` are
    /// forgotten, since their transactions have ended.
    pub fn add_portal(&mut self, name: &[u8], portal: Portal, ended_before: SyncNumber) {
        if self.portals.len() == self.portals.capacity() {
            self.portals.retain(|_, portal| portal.batch >= ended_before);
            self.portals.reserve(self.portals.len());
        }
        self.portals.insert(name.into(), portal);
    }
}
