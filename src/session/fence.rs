//! Fences, which keep a client at the `session` level from going back in time.
//!
//! A *fence* is a request for the backend's WAL position. We send it right behind a relayed batch, so
//! it costs no round trip of its own, and we hide its reply from the client.
//!
//! After a commit, the acknowledgement is held until the cache has passed the position. Whoever the
//! client then tells of its write finds it in the cache:
//!
//! ```text
//! client   UPDATE film SET title = 'Aliens' WHERE id = 7
//! we       relay it, and ask for the position
//! backend  UPDATE 1, ready; position 500         we hold "UPDATE 1, ready"
//! stream   the change to film 7, committed at 480; then position 500
//! we       send "UPDATE 1, ready"
//! ```
//!
//! After a read, the position becomes the session's floor, and no later hit may be older:
//!
//! ```text
//! client   SELECT title, now() FROM film WHERE id = 7       relayed, for the clock
//! backend  'Aliens'; position 500
//! client   SELECT title FROM film WHERE id = 7              the cache is at 470 and says 'Alien',
//!                                                           so the hit waits for position 500
//! ```
//!
//! A fence is not allowed everywhere ([`super::inquiry`] has the rules). Where none could be sent, we
//! note the moment instead, and ask for the position on a connection that all sessions share.

use std::time::Duration;

use crate::cache::{Freshness, Moment};
use crate::catalog::Lsn;
use crate::router::Recency;

/// How long an acknowledgement waits for a fence that is queued behind a further statement.
const FENCE_WAIT: Duration = Duration::from_millis(20);

/// For this many relayed batches after a cacheable query we expect another, and so send the fences
/// that it will need.
const BATCHES_OF_INTEREST: u8 = 16;

pub struct Fence {
    pub recency: Recency,
    /// Since when the client's outbox holds an acknowledgement whose position we do not know.
    unfenced: Option<Moment>,
    /// The position of an acknowledgement in the client's outbox, which the cache has yet to pass.
    uncovered: Option<Lsn>,
    /// For how many more relayed batches a hit is expected.
    interest: u8,
    /// Whether that expectation rests on a query of this session's.
    has_evidence: bool,
}

impl Default for Fence {
    fn default() -> Self {
        let interest = BATCHES_OF_INTEREST / 4;
        Self {
            recency: Recency::default(),
            unfenced: None,
            uncovered: None,
            interest,
            has_evidence: false,
        }
    }
}

impl Fence {
    /// Whether nothing may be written to the client for now.
    pub fn holds_replies(&self) -> bool {
        self.unfenced.is_some() || self.uncovered.is_some()
    }

    /// When to stop waiting for the session's own fence.
    pub fn deadline(&self) -> Option<Moment> {
        self.unfenced.map(|since| since + FENCE_WAIT)
    }

    /// Whether a cacheable query is likely to come soon.
    pub fn expects_hits(&self) -> bool {
        self.interest > 0
    }

    pub fn note_cacheable_query(&mut self) {
        (self.interest, self.has_evidence) = (BATCHES_OF_INTEREST, true);
    }

    /// Notes a miss of a shape that hardly ever hits. A new session loses the benefit of the doubt.
    pub fn note_hopeless_query(&mut self) {
        if !self.has_evidence {
            self.interest = 0;
        }
    }

    pub fn note_relayed_batch(&mut self) {
        self.interest = self.interest.saturating_sub(1);
    }

    /// Notes that the client's outbox now acknowledges a commit.
    pub fn note_commit(&mut self, now: Moment) {
        self.unfenced.get_or_insert(now);
    }

    /// Takes in a fence's reply. `covers_commits` is whether it was sent for the commits before it.
    pub fn take_position(&mut self, position: Lsn, covers_commits: bool) {
        self.recency.raise_floor(position);
        if covers_commits && self.unfenced.take().is_some() {
            self.uncovered = Some(position);
        }
    }

    /// The position of the held acknowledgements. The caller must make sure that no hit is older
    /// before it writes to the client again.
    pub fn take_commit_position(&mut self) -> Option<Lsn> {
        self.uncovered.take()
    }

    /// Stops waiting for a fence, since the commits were covered in another way or need no cover.
    pub fn release(&mut self) {
        self.unfenced = None;
    }

    /// Lets the held replies go without waiting. That is safe only because all sessions' hits then
    /// stop until the cache has caught up.
    pub fn give_up(&mut self, freshness: &Freshness) {
        if self.holds_replies() {
            (self.unfenced, self.uncovered) = (None, None);
            freshness.raise_barrier();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_acknowledgement_is_held_until_a_fence_for_commits_gives_its_position() {
        let mut fence = Fence::default();
        fence.note_commit(Moment::default());
        fence.take_position(Lsn(400), false);
        assert_eq!((fence.take_commit_position(), fence.holds_replies()), (None, true));
        fence.take_position(Lsn(500), true);
        assert_eq!((fence.deadline(), fence.holds_replies()), (None, true));
        assert_eq!((fence.take_commit_position(), fence.holds_replies()), (Some(Lsn(500)), false));
    }

    #[test]
    fn giving_up_on_an_acknowledgement_stops_all_hits() {
        let (mut fence, freshness) = (Fence::default(), Freshness::default());
        fence.give_up(&freshness);
        assert!(!freshness.has_barrier());
        fence.note_commit(Moment::default());
        fence.give_up(&freshness);
        assert!(freshness.has_barrier() && !fence.holds_replies());
    }
}
