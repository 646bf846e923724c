//! Which statement and which portal the backend has under each name.
//!
//! A relayed Parse or Close counts when it is sent, so that a pipeline need not wait. It may yet
//! fail, or be skipped after an error, and is then taken back. The rest of its batch is skipped with
//! it, but a later batch is not:
//!
//! ```text
//! Parse s (SELECT secret), Sync     fails, since s exists
//! Bind s, Execute, Sync             runs the old s, which must not admit the new one's shape
//! ```
//!
//! So a request waits if an earlier batch that changes its name is still under way.

use std::io;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};

use super::Session;
use super::replies::{Awaited, Kind};
use super::statement::Statement;
use crate::wire::request::{Request, Target};

#[derive(Default)]
pub struct Names {
    /// How many Syncs the backend has been sent, which numbers the current batch.
    pub batch: u64,
    /// How many of them it has answered.
    pub answered: u64,
    /// The transactions of the batches before this one have ended, and their portals with them.
    pub ended_before: u64,
    /// The last batch that changed each statement name.
    changed_in: HashMap<Vec<u8>, u64>,
    /// Whether the backend may have statements that we do not know, such as those of SQL's `PREPARE`.
    pub unknown_statements: bool,
    /// Whether it may have cursors, which share their names with portals.
    pub cursors: bool,
}

/// What a name stood for before a request that the backend has yet to answer.
pub struct Change {
    name: Box<[u8]>,
    before: Option<Arc<Statement>>,
}

impl Names {
    pub fn note_change(&mut self, name: &[u8]) {
        // A pipeline may never run empty, and tokio-postgres never uses a name twice.
        if self.changed_in.len() == self.changed_in.capacity() {
            self.changed_in.retain(|_, batch| *batch >= self.answered);
            self.changed_in.reserve(self.changed_in.len());
        }
        *self.changed_in.entry_ref(name).or_default() = self.batch;
    }

    /// The backend has answered all that the client asked.
    pub fn settle(&mut self) {
        self.changed_in.clear();
    }
}

impl Session {
    /// Gives a name to a statement or takes it away, for a request that is being relayed.
    pub(super) fn rename(
        &mut self,
        name: &[u8],
        statement: Option<Arc<Statement>>,
    ) -> Option<Change> {
        self.console.displace_unnamed(false, name.is_empty());
        let before = match statement {
            Some(statement) => self.statements.insert(name.into(), statement),
            None if self.statements.contains_key(name) => self.statements.remove(name),
            // An earlier change may yet be taken back, and must not undo this one.
            None if self.names.changed_in.contains_key(name) => None,
            None => return None,
        };
        self.names.note_change(name);
        Some(Change { name: name.into(), before })
    }

    /// Forgets the portals of ended transactions, rather than growing the map.
    pub(super) fn prune_portals(&mut self) {
        if self.portals.len() == self.portals.capacity() {
            self.portals.retain(|_, portal| portal.batch >= self.names.ended_before);
            self.portals.reserve(self.portals.len());
        }
    }

    /// The earlier batch that decides what `request` refers to, if that is still under way.
    pub(super) fn unsettled_by(&self, request: &Request<'_>) -> Option<u64> {
        let under_way = self.names.answered..self.names.batch;
        let batch = match *request {
            _ if under_way.is_empty() => return None,
            Request::Parse { name: b"", .. } => return None,
            Request::Parse { name, .. }
            | Request::Bind { statement: name, .. }
            | Request::Describe(Target::Statement, name) => *self.names.changed_in.get(name)?,
            Request::Execute { portal, .. } => self.portals.get(portal)?.batch,
            _ => return None,
        };
        under_way.contains(&batch).then_some(batch)
    }

    pub(super) async fn await_batch(&mut self, batch: u64) -> io::Result<()> {
        while self.names.answered <= batch {
            self.turn().await?;
        }
        Ok(())
    }

    /// Forgets the prepared statements that the backend has just dropped. What is still on its way
    /// there comes after that.
    #[cold]
    pub(super) fn forget_statements(&mut self, dropped: impl Fn(&[u8]) -> bool) {
        let mut coming = HashSet::new();
        for change in self.awaited.iter_mut().filter_map(|awaited| awaited.change.as_mut()) {
            if dropped(&change.name) && coming.insert(change.name.clone()) {
                change.before = None;
            }
        }
        self.statements.retain(|name, _| !dropped(name) || coming.contains(name));
        self.console.forget(dropped);
    }

    /// The backend has dropped some named statements, and we do not know which.
    pub(super) fn lose_statements(&mut self) {
        self.forget_statements(|name| !name.is_empty());
        self.names.unknown_statements = true;
    }

    /// After an error in the extended protocol, the backend ignores everything up to the next Sync.
    #[cold]
    pub(super) fn skip_to_sync(&mut self, mut failed: Awaited) {
        let count =
            self.awaited.iter().take_while(|awaited| !matches!(awaited.kind, Kind::Sync)).count();
        self.flow.skipping = count == self.awaited.len();
        for skipped in self.awaited.drain(..count).rev().collect::<Vec<_>>() {
            self.abandon(skipped);
        }
        // A Parse that fails has already dropped the unnamed statement.
        if let Some(change) = failed.change.as_mut().filter(|change| change.name.is_empty()) {
            change.before = None;
        }
        self.abandon(failed);
        // After a return to a savepoint, such a name may run the portal that it had before.
        self.portals.retain(|_, portal| portal.batch != self.names.answered);
    }

    /// Takes back what was assumed of a request that failed or was ignored.
    #[cold]
    pub(super) fn abandon(&mut self, awaited: Awaited) {
        match awaited.kind {
            Kind::LateParse(statement) => statement.state.lock().owed = true,
            Kind::Bind(portal) if self.flow.skipping => _ = self.portals.remove(&portal),
            _ => {}
        }
        let Some(Change { name, before }) = awaited.change else { return };
        let mut later = self.awaited.iter_mut().filter_map(|awaited| awaited.change.as_mut());
        match (later.find(|change| change.name == name), before) {
            (Some(next), before) => next.before = before,
            (None, Some(before)) => _ = self.statements.insert(name, before),
            (None, None) => _ = self.statements.remove(&name),
        }
    }
}
