//! How new the cache must be for one session, and waiting until it is.
//!
//! At the `session` level a client's view never goes back in time. That has two directions:
//!
//! * After the backend has shown the client some state, a hit must be no older. The session's fences
//!   learn the backend's position at that time, which becomes the *floor*.
//! * After a hit, a relayed read must be no older. A commit is streamed to us an instant before the
//!   backend shows it to others, so the relay waits until the backend is known to show it.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use crate::cache::{Alarm, BatchNumber, Freshness, Moment};
use crate::catalog::Lsn;
use crate::config::Consistency;
use crate::sql::Reason;

/// How long a relay waits for the backend to show what a hit has shown already.
const VISIBILITY_WAIT: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Recency {
    /// No hit may be older than this position.
    floor: Lsn,
    /// No hit may be older than the backend was at this moment, for which no position is known yet.
    saw_backend: Option<Moment>,
    /// The last batch of the writer's that a hit has shown to the client.
    shown: BatchNumber,
}

impl Recency {
    /// Notes that the client may have seen the backend as it was at any time up to `moment`.
    pub fn note_read(&mut self, moment: Moment) {
        self.saw_backend = Some(moment);
    }

    /// Whether the client has seen the backend since the floor was last raised.
    pub fn has_unfenced_read(&self) -> bool {
        self.saw_backend.is_some()
    }

    /// Takes in a position that the backend reported after all that the client has seen of it.
    pub fn raise_floor(&mut self, position: Lsn) {
        (self.floor, self.saw_backend) = (self.floor.max(position), None);
    }

    /// Whether the cache is as new as `level` demands, without any waiting.
    pub(super) fn is_met(&self, level: Consistency, freshness: &Freshness) -> bool {
        let is_past_floor = || freshness.applied() >= self.floor.max(freshness.floor());
        !freshness.has_barrier()
            && freshness.is_recent()
            && match level {
                Consistency::Eventual => true,
                Consistency::Session => self.saw_backend.is_none() && is_past_floor(),
                Consistency::Off | Consistency::Strong => false,
            }
    }

    /// Waits, briefly, until the cache is as new as `level` demands.
    pub(super) async fn meet(
        &mut self,
        level: Consistency,
        freshness: &Freshness,
        alarm: &mut Alarm,
    ) -> Result<(), Reason> {
        if level == Consistency::Strong {
            self.note_read(Moment::now());
        }
        let mut is_met = freshness.is_recent() && freshness.pass_barrier().await;
        if is_met && level >= Consistency::Session {
            if let Some(moment) = self.saw_backend.filter(|&seen| freshness.fresh_as_of() < seen) {
                self.raise_floor(
                    freshness.positions_after(moment).await.ok_or(Reason::Behind)?.flushed,
                );
            }
            self.saw_backend = None;
            is_met = freshness.reach(self.floor.max(freshness.floor()), alarm).await;
        }
        if is_met { Ok(()) } else { Err(Reason::Behind) }
    }

    /// Whether an answer that `batch` had a part in may be shown, without any waiting.
    ///
    /// The backend usually shows a streamed commit an instant later, so the hit goes ahead and the
    /// next relay waits. Under synchronous replication the gap can last, so there the hit waits.
    pub(super) fn may_show(
        &mut self,
        batch: BatchNumber,
        level: Consistency,
        freshness: &Freshness,
    ) -> bool {
        if batch <= freshness.visible() {
            return true;
        }
        let is_allowed = !freshness.synchronous.load(SeqCst);
        if is_allowed && level >= Consistency::Session {
            self.shown = self.shown.max(batch);
        }
        is_allowed
    }

    /// Whether hits have shown the client something that the backend may not show yet.
    pub fn is_ahead_of_backend(&self, freshness: &Freshness) -> bool {
        self.shown > 0 && self.shown > freshness.visible()
    }

    /// Waits until the backend shows all that hits have shown to the client.
    pub async fn await_backend(&mut self, freshness: &Freshness) {
        let shown = std::mem::take(&mut self.shown);
        if shown > freshness.visible() {
            Box::pin(freshness.confirm(shown, VISIBILITY_WAIT)).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use Consistency::{Eventual, Session, Strong};

    /// A recent cache at position 100, whose batch 5 the backend is not yet known to show.
    fn cache() -> Freshness {
        let freshness = Freshness::new(Duration::from_hours(1));
        freshness.publish(5, 4, Lsn(100));
        freshness.set_fresh_as_of(Moment::now());
        freshness
    }

    #[test]
    fn after_a_relayed_read_a_session_needs_its_position() {
        let (freshness, mut recency) = (cache(), Recency::default());
        let met = |it: &Recency| [Eventual, Session, Strong].map(|at| it.is_met(at, &freshness));
        assert_eq!(met(&recency), [true, true, false]);
        recency.note_read(Moment::now());
        assert_eq!(met(&recency), [true, false, false]);
        recency.raise_floor(Lsn(101));
        assert_eq!(met(&recency), [true, false, false]);
        freshness.publish(6, 6, Lsn(101));
        assert_eq!(met(&recency), [true, true, false]);
    }

    #[test]
    fn a_hit_that_is_ahead_of_the_backend_holds_up_the_next_relay_or_waits_itself() {
        let (freshness, mut recency) = (cache(), Recency::default());
        assert!(recency.may_show(4, Session, &freshness));
        assert!(!recency.is_ahead_of_backend(&freshness));
        assert!(recency.may_show(5, Session, &freshness));
        assert!(recency.is_ahead_of_backend(&freshness));
        freshness.synchronous.store(true, SeqCst);
        assert!(!recency.may_show(5, Session, &freshness));
    }
}
