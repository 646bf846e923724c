//! The streamed transactions that some snapshot may still miss.
//!
//! A commit can be streamed before the backend shows it: for a moment always, and for as long as a
//! synchronous standby takes. So what a fill must replay is decided by transaction id, and never
//! by position.

use std::collections::VecDeque;

use super::{Change, Fetched};
use crate::catalog::Snapshot;

/// Beyond this, the oldest changes are forgotten, and a fill that needs them is tried again.
const MAX_BYTES: usize = 32 << 20;

struct Logged {
    xid: u32,
    batch: u64,
    /// `None` if they were forgotten.
    changes: Option<Vec<Change>>,
    bytes: usize,
}

#[derive(Default)]
pub struct ReplayLog {
    entries: VecDeque<Logged>,
    /// How many entries have been dropped. An entry's number is this plus its place.
    dropped: usize,
    /// How many of `entries`, from the oldest, a snapshot has shown.
    shown: usize,
    /// How many of `entries`, from the oldest, have been forgotten.
    forgotten: usize,
    bytes: usize,
}

impl ReplayLog {
    /// Adds a transaction, or a part of one.
    pub fn push(&mut self, xid: u32, batch: u64, changes: Vec<Change>) {
        let bytes = changes.iter().map(Change::bytes).sum();
        self.entries.push_back(Logged { xid, batch, changes: Some(changes), bytes });
        self.bytes += bytes;
        while self.bytes > MAX_BYTES {
            self.forget_oldest();
        }
    }

    fn forget_oldest(&mut self) {
        let entry = &mut self.entries[self.forgotten];
        entry.changes = None;
        self.bytes -= std::mem::take(&mut entry.bytes);
        self.forgotten += 1;
    }

    /// Forgets all changes, whose layout is about to become meaningless.
    pub fn forget(&mut self) {
        while self.forgotten < self.entries.len() {
            self.forget_oldest();
        }
    }

    /// Takes note of what the backend shows. Every later snapshot shows that too.
    pub fn confirm(&mut self, snapshot: &Snapshot) {
        self.shown +=
            self.entries.range(self.shown..).take_while(|entry| snapshot.sees(entry.xid)).count();
    }

    /// The batch of the oldest transaction that the backend is not known to show.
    pub fn first_unconfirmed(&self) -> Option<u64> {
        self.entries.get(self.shown).map(|entry| entry.batch)
    }

    /// The number of the oldest entry that a snapshot from now on can miss.
    pub fn mark(&self) -> usize {
        self.dropped + self.shown
    }

    /// Drops what no snapshot can miss. `oldest` is the lowest mark of the fills under way.
    pub fn prune(&mut self, oldest: Option<usize>) {
        let count = oldest.unwrap_or(self.mark()) - self.dropped;
        self.bytes -= self.entries.drain(..count).map(|entry| entry.bytes).sum::<usize>();
        self.dropped += count;
        self.shown -= count;
        self.forgotten = self.forgotten.saturating_sub(count);
    }

    pub fn count(&self) -> usize {
        self.entries.len()
    }

    /// Brings a fill from its snapshot to the stream's position. `None` means that it cannot be.
    ///
    /// Transactions that change one row hold its lock until they are visible, so those that the
    /// snapshot missed come after those that it saw, and replaying them in order is exact.
    pub fn replay(&self, snapshot: &Snapshot, fetched: &mut Fetched) -> Option<()> {
        for entry in self.entries.iter().filter(|entry| !snapshot.sees(entry.xid)) {
            entry.changes.as_ref()?.iter().try_for_each(|change| fetched.replay(change))?;
        }
        Some(())
    }
}
