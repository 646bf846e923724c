//! How far the cache has come, how old it may be, and waiting for it.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use smallvec::SmallVec;
use tokio::sync::{Notify, oneshot};

use super::alarm::Alarm;
use super::moment::{Moment, nanoseconds};
use super::stamps::BatchNumber;
use crate::catalog::Lsn;

/// How long a reader or a writer waits for the cache, on top of two round trips to the backend.
const PATIENCE: Duration = Duration::from_millis(50);

/// How many heartbeats can wait to be settled. Beyond that, each takes the place of the one before.
const MAX_UNSETTLED: usize = 64;

/// The backend's WAL positions, as read by a query that was sent at `sent`.
#[derive(Debug, Clone, Copy, Default)]
pub struct WalPositions {
    pub sent: Moment,
    pub flushed: Lsn,
    pub inserted: Lsn,
}

#[derive(Default)]
pub struct Freshness {
    max_staleness: AtomicU64,
    /// The last batch that the store has committed.
    committed: AtomicU64,
    /// The last batch up to which the backend is known to show every streamed commit.
    visible: AtomicU64,
    /// The position up to which the stream has been read.
    received: AtomicU64,
    /// The position up to which the stream's changes are stamped.
    applied: AtomicU64,
    /// The cache has every change and every change of the catalog from before this moment.
    fresh_as_of: AtomicU64,
    /// The same, but counting the commits that the backend showed then and had not flushed.
    settled_as_of: AtomicU64,
    /// When each later heartbeat was sent, and the insert position that it found.
    unsettled: Mutex<VecDeque<(Moment, Lsn)>>,
    /// No `session` or `strong` hit may be older than this position. It is raised when a write is
    /// acknowledged before the cache has it.
    floor: AtomicU64,
    /// There is no hit at any level until the cache is fresh as of this moment.
    barrier: AtomicU64,
    /// The furthest position that somebody waits for.
    awaited: AtomicU64,
    /// A position that the stream did not reach in time. Until it does, others do not wait for it,
    /// so that a stalled stream does not slow every commit.
    overdue: AtomicU64,
    round_trip: AtomicU64,
    positions: Mutex<WalPositions>,
    /// Whether the backend has synchronous standbys, so that a commit can stay invisible for long.
    pub synchronous: AtomicBool,
    progress: Notify,
    /// The sessions that wait for a position. Every commit does, so they are not all woken at each
    /// step, but each when its own position is reached.
    reaching: Mutex<Vec<(Lsn, oneshot::Sender<()>)>>,
    // Readers notify these to have the upkeep act at once, and not at its next turn.
    pub wants_positions: Notify,
    pub wants_heartbeat: Notify,
    pub wants_marker: Notify,
    pub wants_commit: Notify,
    /// Has the next heartbeat compute the catalog's fingerprint, even with no sign of a change.
    pub wants_fingerprint: AtomicBool,
}

/// The writer's side.
impl Freshness {
    pub fn new(max_staleness: Duration) -> Self {
        Self { max_staleness: nanoseconds(max_staleness).into(), ..Self::default() }
    }

    pub fn set_max_staleness(&self, max_staleness: Duration) {
        self.max_staleness.store(nanoseconds(max_staleness), SeqCst);
    }

    /// Forgets all positions, since the next stream may come from another server.
    pub fn reset(&self) {
        for value in [
            &self.received,
            &self.applied,
            &self.fresh_as_of,
            &self.settled_as_of,
            &self.floor,
            &self.awaited,
            &self.overdue,
        ] {
            value.store(0, SeqCst);
        }
        *self.positions.lock() = WalPositions::default();
        self.unsettled.lock().clear();
    }

    pub fn set_received(&self, position: Lsn) {
        self.received.fetch_max(position.0, SeqCst);
    }

    /// Tells the readers how far the writer has come.
    ///
    /// The rows of `batch` must be committed, and the stamps of all up to `position` in place.
    pub fn publish(&self, batch: BatchNumber, visible: BatchNumber, position: Lsn) {
        self.visible.store(visible, SeqCst);
        self.committed.store(batch, SeqCst);
        self.applied.store(position.0, SeqCst);
    }

    pub fn set_fresh_as_of(&self, moment: Moment) {
        self.fresh_as_of.fetch_max(moment.0, SeqCst);
    }

    /// Notes the insert position of a heartbeat that has found the catalog unchanged.
    pub fn note_inserted(&self, sent: Moment, position: Lsn) {
        let mut unsettled = self.unsettled.lock();
        unsettled.truncate(MAX_UNSETTLED - 1);
        unsettled.push_back((sent, position.reachable()));
    }

    pub fn set_positions(&self, positions: WalPositions) {
        let mut latest = self.positions.lock();
        if latest.sent < positions.sent {
            *latest = positions;
        }
    }

    pub fn set_round_trip(&self, time: Duration) {
        let before = self.round_trip.load(SeqCst);
        let sample = nanoseconds(time.min(Duration::from_secs(1)));
        // A slow answer mostly means a busy machine, so the estimate rises slowly and falls at once.
        let estimate =
            if before == 0 || sample < before { sample } else { before + (sample - before) / 16 };
        self.round_trip.store(estimate, SeqCst);
    }

    pub fn wake(&self) {
        let (applied, fresh_as_of) = (self.applied(), self.fresh_as_of());
        // The catalog that a heartbeat compared with is the running generation's only once the writer
        // has come to that heartbeat.
        let is_settled = |it: &mut (Moment, Lsn)| it.0 <= fresh_as_of && it.1 <= applied;
        let mut unsettled = self.unsettled.lock();
        while let Some((sent, _)) = unsettled.pop_front_if(is_settled) {
            self.settled_as_of.fetch_max(sent.0, SeqCst);
        }
        drop(unsettled);
        self.progress.notify_waiters();
        let is_over = |(position, waiter): &mut (Lsn, oneshot::Sender<()>)| {
            *position <= applied || waiter.is_closed()
        };
        // Waking takes a system call, for which the lock must not be held.
        let over: SmallVec<[_; 8]> = self.reaching.lock().extract_if(.., is_over).collect();
        for (_, waiter) in over {
            let _ = waiter.send(());
        }
    }

    /// The awaited position, if the stream has not reached it.
    pub fn missing(&self) -> Option<Lsn> {
        Some(Lsn(self.awaited.load(SeqCst))).filter(|&awaited| self.received() < awaited)
    }

    pub fn has_barrier(&self) -> bool {
        self.barrier.load(SeqCst) > self.fresh_as_of.load(SeqCst)
    }
}

/// The readers' side.
impl Freshness {
    pub fn committed(&self) -> BatchNumber {
        self.committed.load(SeqCst)
    }

    pub fn visible(&self) -> BatchNumber {
        self.visible.load(SeqCst)
    }

    pub fn received(&self) -> Lsn {
        Lsn(self.received.load(SeqCst))
    }

    pub fn applied(&self) -> Lsn {
        Lsn(self.applied.load(SeqCst))
    }

    pub fn floor(&self) -> Lsn {
        Lsn(self.floor.load(SeqCst))
    }

    pub fn fresh_as_of(&self) -> Moment {
        Moment(self.fresh_as_of.load(SeqCst))
    }

    pub fn settled_as_of(&self) -> Moment {
        Moment(self.settled_as_of.load(SeqCst))
    }

    /// When a barrier was last raised.
    pub fn last_barrier(&self) -> Moment {
        Moment(self.barrier.load(SeqCst))
    }

    pub fn positions(&self) -> WalPositions {
        *self.positions.lock()
    }

    pub fn round_trip(&self) -> Duration {
        Duration::from_nanos(self.round_trip.load(SeqCst))
    }

    pub fn patience(&self) -> Duration {
        PATIENCE + 2 * self.round_trip()
    }

    /// Whether the cache is within `max_staleness`.
    pub fn is_recent(&self) -> bool {
        self.is_recent_at(Moment::now())
    }

    pub fn is_recent_at(&self, now: Moment) -> bool {
        let fresh_as_of = self.fresh_as_of.load(SeqCst);
        fresh_as_of > 0 && fresh_as_of.saturating_add(self.max_staleness.load(SeqCst)) >= now.0
    }

    /// Stops all hits until a heartbeat from after this moment has passed. This is for changes whose
    /// position we do not know: one of the catalog, or a commit for which no fence could be sent.
    pub fn raise_barrier(&self) {
        self.barrier.fetch_max(Moment::now().0, SeqCst);
        self.wants_heartbeat.notify_one();
    }

    /// Stops all hits while `change` runs, and then until a heartbeat from after it has passed. Only
    /// one may run at a time.
    pub async fn behind_barrier<T>(&self, change: impl Future<Output = T>) -> T {
        struct Lower<'a>(&'a Freshness);
        impl Drop for Lower<'_> {
            fn drop(&mut self) {
                self.0.barrier.store(Moment::now().0, SeqCst);
                self.0.raise_barrier();
            }
        }
        let _lower = Lower(self);
        self.barrier.store(u64::MAX, SeqCst);
        change.await
    }

    /// Waits briefly until the barrier is passed.
    pub async fn pass_barrier(&self) -> bool {
        let barrier = Moment(self.barrier.load(SeqCst));
        let left =
            self.patience().saturating_sub(barrier.elapsed().saturating_sub(self.patience()));
        let is_passed = || self.fresh_as_of() >= barrier || !self.has_barrier();
        self.wait(left.min(self.patience()), is_passed).await
    }

    /// Has a marker written to the WAL if the stream does not get to `position` by itself.
    pub fn expect(&self, position: Lsn) {
        if self.received() < position {
            self.awaited.fetch_max(position.0, SeqCst);
            self.wants_marker.notify_one();
        }
    }

    /// Waits briefly until the cache has every commit up to `position`.
    pub async fn reach(&self, position: Lsn, alarm: &mut Alarm) -> bool {
        if self.applied() >= position {
            return true;
        }
        self.expect(position);
        if self.applied().0 < self.overdue.load(SeqCst) {
            return false;
        }
        let (waiter, woken) = oneshot::channel();
        self.reaching.lock().push((position, waiter));
        if self.applied() < position {
            alarm.before((Instant::now() + self.patience()).into(), woken).await;
        }
        let reached = self.applied() >= position;
        if !reached {
            self.overdue.store(position.0, SeqCst);
        }
        reached
    }

    /// Makes sure that no `session` or `strong` hit from now on is older than `position`.
    pub async fn cover(&self, position: Lsn, alarm: &mut Alarm) {
        if !self.reach(position, alarm).await {
            self.floor.fetch_max(position.0, SeqCst);
        }
    }

    /// The backend's positions at some time after `moment`. All who ask meanwhile share one query.
    pub async fn positions_after(&self, moment: Moment) -> Option<WalPositions> {
        if self.positions().sent < moment {
            self.wants_positions.notify_one();
        }
        self.wait(self.patience(), || self.positions().sent >= moment)
            .await
            .then(|| self.positions())
    }

    /// Waits briefly until the cache is settled as of `moment`.
    pub async fn settle(&self, moment: Moment) -> bool {
        let position = || self.unsettled.lock().iter().find(|it| it.0 >= moment).map(|it| it.1);
        if position().is_none() {
            self.wants_heartbeat.notify_one();
        }
        let is_settled = || {
            if let Some(position) = position() {
                self.expect(position);
            }
            self.settled_as_of() >= moment
        };
        self.wait(self.patience(), is_settled).await
    }

    /// Waits until the backend shows every commit up to `batch`.
    pub async fn confirm(&self, batch: BatchNumber, patience: Duration) -> bool {
        if self.visible() < batch {
            self.wants_positions.notify_one();
        }
        self.wait(patience, || self.visible() >= batch).await
    }

    /// Waits until `done`, which is looked at whenever the cache makes progress.
    pub async fn wait(&self, patience: Duration, done: impl Fn() -> bool) -> bool {
        if done() {
            return true;
        }
        let waiting = async {
            loop {
                let progress = pin!(self.progress.notified());
                if done() {
                    break;
                }
                progress.await;
            }
        };
        tokio::time::timeout(patience, waiting).await.is_ok()
    }
}
