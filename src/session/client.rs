//! What the client believes that its server has: statements, portals and settings.
//!
//! Where a batch was answered here, the backend has less than that. The difference is [`Deferred`],
//! and [`super::reconcile`] sends it ahead of the next relay.

use std::sync::Arc;

use bytes::Bytes;
use hashbrown::HashMap;

use super::console::Console;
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
    /// The statements and portals of admin SQL, which the backend never gets.
    pub console: Console,
    pub deferred: Deferred,
    pub opening: Opening,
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
pub struct Deferred {
    /// Whether the transaction has had a hit. On the backend it would then have a snapshot, and
    /// refuse to change its isolation level.
    pub snapshot: bool,
    pub portal: Option<UnnamedPortal>,
    /// Whether the unnamed statement may have been parsed here since the last relay.
    pub unnamed_statement: bool,
    /// The names of statements that the backend has and the client has closed.
    pub closes: Vec<Box<[u8]>>,
    /// When to send the named statements that were parsed here.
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

/// The `SET`s with which the client has opened the session. [`super::opening`] explains them.
#[derive(Default)]
pub struct Opening {
    /// The start-up packet and the `SET`s since, unless something else may have changed a setting.
    pub trail: Option<Vec<u8>>,
    /// The `SET`s that the backend has yet to run, each with the name of its setting.
    pub deferred: Vec<(&'static str, String)>,
    pub activity: Activity,
}

#[derive(Default)]
pub enum Activity {
    #[default]
    None,
    /// A `SET` has been relayed, and its reply is being collected.
    Recording(Box<RelayedSet>),
    /// The backend is running the deferred `SET`s. `reports` are its `ParameterStatus` messages for them.
    Replaying { has_failed: bool, reports: Vec<u8> },
}

pub struct RelayedSet {
    pub setting: &'static str,
    pub key: Vec<u8>,
    /// The trail with this `SET`.
    pub trail: Vec<u8>,
    pub generation: GenerationId,
    pub reply: Vec<u8>,
}

impl Opening {
    pub fn after(startup_packet: &[u8]) -> Self {
        Self { trail: Some(startup_packet.into()), ..Self::default() }
    }

    /// Whether the backend has yet to run some `SET`s.
    pub fn is_deferred(&self) -> bool {
        !self.deferred.is_empty()
    }

    /// Notes that a relayed statement may have changed a setting.
    pub fn end_trail(&mut self) {
        self.trail = None;
    }
}

impl Deferred {
    pub fn is_empty(&self) -> bool {
        let Self { snapshot, portal, unnamed_statement, closes, parses_due } = self;
        !snapshot
            && portal.is_none()
            && !unnamed_statement
            && closes.is_empty()
            && parses_due.is_none()
    }
}

impl Client {
    pub fn new(settings: Settings) -> Self {
        let (outbox, statements, portals, console, deferred, opening) = Default::default();
        Self { outbox, statements, portals, settings, console, deferred, opening }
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
