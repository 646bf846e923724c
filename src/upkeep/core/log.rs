//! The replay log: the streamed transactions that a fill's snapshot may have missed.
//!
//! The stream can deliver a commit before the backend's snapshots see it. That gap is usually
//! brief, but lasts for as long as the commit waits for a synchronous standby. An entry is
//! therefore kept until a snapshot has *confirmed* it, by seeing its transaction id. The header of
//! `fetched.rs` shows how a fill uses the log.

use std::collections::VecDeque;

use super::{Change, Fetched};
use crate::cache::BatchNumber;
use crate::catalog::Snapshot;

/// When the logged changes take more memory than this, the oldest are forgotten. A fill that needs
/// them is tried again.
const MAX_BYTES: usize = 32 << 20;

struct Logged {
    xid: u32,
    batch: BatchNumber,
    /// `None` if the changes were forgotten. The entry stays, so that a replay can tell that it
    /// lacks them.
    changes: Option<Vec<Change>>,
    bytes: usize,
}

/// Streamed transactions, in the order of their commits.
#[derive(Default)]
pub struct ReplayLog {
    entries: VecDeque<Logged>,
    /// How many entries have been pruned. An entry's number is this plus its index in `entries`.
    dropped: usize,
    /// How many of `entries`, from the oldest, a snapshot has seen.
    confirmed: usize,
    /// How many of `entries`, from the oldest, have been forgotten.
    forgotten: usize,
    bytes: usize,
}

impl ReplayLog {
    /// Adds a transaction, or a part of one.
    pub fn push(&mut self, xid: u32, batch: BatchNumber, changes: Vec<Change>) {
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

    /// Forgets all changes. A migration calls this, since they refer to the old graph's tables and
    /// columns.
    pub fn forget(&mut self) {
        while self.forgotten < self.entries.len() {
            self.forget_oldest();
        }
    }

    /// Confirms the oldest entries, as far as `snapshot` sees them. Every later snapshot will see
    /// them too.
    pub fn confirm(&mut self, snapshot: &Snapshot) {
        self.confirmed += self
            .entries
            .range(self.confirmed..)
            .take_while(|entry| snapshot.sees(entry.xid))
            .count();
    }

    /// The batch of the oldest transaction that no snapshot has confirmed.
    pub fn first_unconfirmed(&self) -> Option<u64> {
        self.entries.get(self.confirmed).map(|entry| entry.batch)
    }

    /// The number of the oldest entry that a snapshot from now on can miss.
    pub fn mark(&self) -> usize {
        self.dropped + self.confirmed
    }

    /// Drops the entries that neither a future snapshot nor a running fill can miss. `oldest` is
    /// the lowest mark of the running fills.
    pub fn prune(&mut self, oldest: Option<usize>) {
        let count = oldest.unwrap_or(self.mark()) - self.dropped;
        self.bytes -= self.entries.drain(..count).map(|entry| entry.bytes).sum::<usize>();
        self.dropped += count;
        self.confirmed -= count;
        self.forgotten = self.forgotten.saturating_sub(count);
    }

    pub fn count(&self) -> usize {
        self.entries.len()
    }

    /// Brings a fill's rows from its snapshot to the stream's position. Returns `None` if a change
    /// that it needs was forgotten or is unreadable.
    ///
    /// A transaction holds its row locks until it is visible. So of the transactions that change
    /// one row, those that the snapshot missed all come after those that it saw, and replaying them
    /// in order gives the row's exact state.
    pub fn replay(&self, snapshot: &Snapshot, fetched: &mut Fetched) -> Option<()> {
        for entry in self.entries.iter().filter(|entry| !snapshot.sees(entry.xid)) {
            entry.changes.as_ref()?.iter().try_for_each(|change| fetched.replay(change))?;
        }
        Some(())
    }
}
