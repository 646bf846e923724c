//! What the session's backend connection has, and where it is in the protocol.

use std::time::Duration;

use super::study::Study;
use super::transaction::{Isolation, State, Transaction};
use crate::cache::Moment;
use crate::pool::Condition;
use crate::sql::session::Residue;
use crate::sql::{Does, Effect};
use crate::wire::Outbox;

/// After this long, the backend has begun a statement that was relayed after its cancel request.
const CANCEL_DELAY: Duration = Duration::from_millis(50);

/// Where the backend will be in the protocol once it has read all that was sent.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Phase {
    /// The session holds no backend connection.
    #[default]
    Detached,
    /// Between two batches.
    Ready,
    /// It has had extended-protocol messages since the last Sync.
    InBatch,
    /// One of those has failed, so it ignores everything up to a Sync that has not been sent yet.
    Skipping,
    /// It takes `COPY` data. `in_batch` is whether it goes on with a batch afterwards.
    Copying { in_batch: bool },
}

/// Counts the backend connections that a session has had. What was sent on an earlier one is gone.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct ConnectionNumber(u64);

/// The transaction block that will be open once the backend has run all that was sent.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Block {
    #[default]
    None,
    ReadCommitted,
    /// One at a stricter or unknown level.
    Other,
}

/// What will hold once the backend has run all that was sent, if none of it fails. Our own requests
/// are sent behind the client's without waiting, so they must go by this and not by the replies.
#[derive(Default)]
pub struct Forecast {
    pub block: Block,
    /// What the block, or outside one the current batch, will have done.
    pub done: Does,
    /// What the current batch does.
    pub batch: Does,
    /// Whether the block will have locked, or written beyond the tables that it names.
    pub bars_hits: bool,
    /// Whether it will have run code that we cannot read.
    pub runs_code: bool,
}

impl Forecast {
    pub fn is_in_block(&self) -> bool {
        self.block != Block::None
    }

    /// Starts again from what the replies show. No request of the client's may be under way.
    pub fn restart_from(&mut self, transaction: &Transaction) {
        self.block = match (transaction.state, transaction.isolation) {
            (State::Idle | State::Deferred(_), _) => Block::None,
            (State::Open, Isolation::ReadCommitted) => Block::ReadCommitted,
            _ => Block::Other,
        };
        self.done = transaction.done & (Does::READ | Does::WRITE);
        self.bars_hits = transaction.bars_hits();
        self.runs_code &= self.is_in_block();
    }

    /// Adds a statement that is being relayed.
    pub fn add(&mut self, effect: &Effect) {
        self.batch |= effect.does;
        self.done |= effect.does;
        self.bars_hits |= effect.does.contains(Does::WRITE) && effect.targets().is_none();
        self.runs_code |= effect.traces.residue.intersects(Residue::LASTING);
        let keeps_level = !effect.does.intersects(Does::BEGIN | Does::SET | Does::END);
        self.block = match (effect.leaves_open.unwrap_or(self.is_in_block()), self.block) {
            (false, _) => Block::None,
            (true, Block::ReadCommitted) if keeps_level => Block::ReadCommitted,
            (true, _) => Block::Other,
        };
    }

    pub fn end_batch(&mut self) {
        self.batch = Does::empty();
        if !self.is_in_block() {
            (self.done, self.bars_hits, self.runs_code) = (Does::empty(), false, false);
        }
    }
}

#[derive(Default)]
pub struct Backend {
    pub outbox: Outbox,
    phase: Phase,
    pub number: ConnectionNumber,
    /// Whether the session gives its connections back to the pool.
    pub is_pooled: bool,
    pub condition: Condition,
    /// Our own statement that is under way, if its replies matter.
    pub study: Option<Box<Study>>,
    pub forecast: Forecast,
    /// When it last said that it was ready. Its idle timeouts count from then.
    pub idle_since: Moment,
    /// When it last sent a notice.
    pub last_notice: Moment,
    /// When it was last sent a request while it had no transaction and nothing to do.
    pub last_at_rest: Moment,
    /// When to show it that the client, whose queries all hit, is not idle.
    pub keepalive: Option<Moment>,
    /// When to repeat a cancel request that came before the backend had the statement.
    pub cancel_due: Option<Moment>,
}

impl Backend {
    /// Starts to describe a connection. Unless it `is_last_one`, it has nothing of this session's yet.
    pub fn attach(&mut self, condition: Condition, is_last_one: bool, now: Moment) {
        self.number.0 += u64::from(!is_last_one);
        (self.phase, self.condition) = (Phase::Ready, condition);
        (self.idle_since, self.last_at_rest) = (now, now);
    }

    /// Stops describing the connection, and returns what it has. Its number stays, since it may come back.
    pub fn detach(&mut self) -> Condition {
        let (number, is_pooled) = (self.number, self.is_pooled);
        std::mem::replace(self, Self { number, is_pooled, ..Self::default() }).condition
    }

    pub fn is_attached(&self) -> bool {
        self.phase != Phase::Detached
    }

    /// Whether it is inside a batch, which only a Sync ends.
    pub fn is_in_batch(&self) -> bool {
        matches!(self.phase, Phase::InBatch | Phase::Skipping | Phase::Copying { in_batch: true })
    }

    pub fn is_skipping(&self) -> bool {
        self.phase == Phase::Skipping
    }

    pub fn is_copying(&self) -> bool {
        matches!(self.phase, Phase::Copying { .. })
    }

    /// An extended-protocol message has been sent.
    pub fn enter_batch(&mut self) {
        if self.phase == Phase::Ready {
            self.phase = Phase::InBatch;
        }
    }

    /// A Sync has been sent, or a simple query that the backend is sure to run.
    pub fn leave_batch(&mut self) {
        if matches!(self.phase, Phase::InBatch | Phase::Skipping) {
            self.phase = Phase::Ready;
        }
    }

    /// An extended-protocol message has failed, and no Sync has been sent after it.
    pub fn start_skipping(&mut self) {
        self.phase = Phase::Skipping;
    }

    pub fn start_copy(&mut self) {
        self.phase = Phase::Copying { in_batch: self.is_in_batch() };
    }

    /// Ends a `COPY`, if there is one.
    pub fn end_copy(&mut self) {
        if let Phase::Copying { in_batch } = self.phase {
            self.phase = if in_batch { Phase::InBatch } else { Phase::Ready };
        }
    }

    /// Has the client's cancel request sent again, once the backend has had time to start the
    /// statement that is relayed now.
    pub fn repeat_cancel(&mut self, now: Moment) {
        self.cancel_due = Some(now + CANCEL_DELAY);
    }

    /// Whether to send the cancel request now. The backend ignores one that comes between two
    /// statements, so it is sent again and again for as long as the backend `is_at_work`.
    pub fn take_due_cancel(&mut self, now: Moment, is_at_work: bool) -> bool {
        let is_due = self.cancel_due.is_some_and(|due| due <= now);
        if is_due {
            self.cancel_due = is_at_work.then(|| now + 10 * CANCEL_DELAY);
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_returns_to_the_phase_that_it_began_in() {
        let mut backend = Backend::default();
        backend.attach(Condition::default(), false, Moment::default());
        for phase in [Phase::Ready, Phase::InBatch] {
            backend.phase = phase;
            backend.start_copy();
            assert!(backend.is_copying());
            backend.end_copy();
            assert_eq!(backend.phase, phase);
        }
    }

    #[test]
    fn only_a_sync_ends_the_skipping() {
        let mut backend = Backend::default();
        backend.start_skipping();
        backend.enter_batch();
        assert!(backend.is_skipping() && backend.is_in_batch());
        backend.leave_batch();
        assert_eq!(backend.phase, Phase::Ready);
    }

    #[test]
    fn a_cancel_request_is_repeated_until_the_backend_is_done() {
        let (mut backend, start) = (Backend::default(), Moment::default());
        backend.repeat_cancel(start);
        let due =
            [(0, true), (1, true), (2, true), (11, false), (99, false)].map(|(delays, at_work)| {
                backend.take_due_cancel(start + delays * CANCEL_DELAY, at_work)
            });
        assert_eq!(due, [false, true, false, true, false]);
    }
}
