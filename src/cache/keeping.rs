//! Whether keeping replies pays: for each shape, and for the time that readers spend waiting.
//!
//! A shape runs up a *debt* with each reply that is kept, and a larger one with each that is lost
//! unread. Hits pay it off. When the debt reaches its limit, the shape *rests*: it is relayed with
//! nothing captured, for a second at first, and twice as long each time that it fails again.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::moment::{Moment, nanoseconds};

/// A kept reply adds 1. So a shape with many values gets this many replies before the first must repeat.
const DEBT_LIMIT: u32 = 2048;

/// What one hit pays off. It makes up for two replies that were lost.
const HIT: u32 = 256;

const FIRST_REST: Duration = Duration::from_secs(1);
const MAX_DOUBLINGS: u32 = 6;

/// An effort to keep a reply that came to nothing, with its debt.
#[derive(Clone, Copy)]
pub enum Waste {
    /// One of its tables had only just changed, so nothing was captured.
    TooEarly = 16,
    /// It could not be kept after all, or a table changed before anybody had read it.
    Lost = 128,
}

/// How the kept replies of one shape have fared. Races between sessions only blur the figures.
#[derive(Default)]
pub struct Keeping {
    debt: AtomicU32,
    /// How often it has rested since it was last free of debt.
    rests: AtomicU32,
    rests_until: AtomicU64,
}

impl Keeping {
    pub fn is_resting(&self) -> bool {
        self.is_resting_at(Moment::now())
    }

    fn is_resting_at(&self, now: Moment) -> bool {
        now.0 < self.rests_until.load(Relaxed)
    }

    pub(super) fn count_kept(&self) {
        self.owe(1, Moment::now());
    }

    pub fn waste(&self, waste: Waste) {
        self.owe(waste as u32, Moment::now());
    }

    /// Counts a hit on a kept reply. For a shape without debt, that writes nothing.
    pub(super) fn count_hit(&self) {
        let debt = self.debt.load(Relaxed);
        if debt > 0 {
            self.debt.store(debt.saturating_sub(HIT), Relaxed);
            if debt <= HIT {
                self.rests.store(0, Relaxed);
                self.rests_until.store(0, Relaxed);
            }
        }
    }

    fn owe(&self, amount: u32, now: Moment) {
        if !self.is_resting_at(now) && self.debt.fetch_add(amount, Relaxed) + amount >= DEBT_LIMIT {
            let doublings = self.rests.fetch_add(1, Relaxed).min(MAX_DOUBLINGS);
            self.rests_until.store((now + FIRST_REST * (1 << doublings)).0, Relaxed);
            // After the rest, a few tries decide.
            self.debt.store(DEBT_LIMIT / 4 * 3, Relaxed);
        }
    }
}

/// The time that readers may spend waiting for fresh replies to be settled.
///
/// Such a wait takes a heartbeat, which can be longer than the query that it spares. So all sessions
/// together lose at most a twentieth of the time that passes, after a first half second.
#[derive(Default)]
pub struct Allowance {
    /// The moment by which all the time lost so far will have been earned.
    earned_at: AtomicU64,
}

impl Allowance {
    const SHARE: u32 = 20;
    const ADVANCE: Duration = Duration::from_secs(10);

    pub fn is_left(&self, now: Moment) -> bool {
        self.earned_at.load(Relaxed) < (now + Self::ADVANCE).0
    }

    pub fn spend(&self, lost: Duration, now: Moment) {
        self.earned_at.fetch_max(now.0, Relaxed);
        self.earned_at.fetch_add(nanoseconds(lost * Self::SHARE), Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Loses replies until the shape rests. Returns how many that took.
    fn lose(keeping: &Keeping, now: Moment) -> usize {
        let tries = std::iter::repeat_with(|| keeping.owe(Waste::Lost as u32, now));
        1 + tries.take_while(|()| !keeping.is_resting_at(now)).count()
    }

    #[test]
    fn a_shape_whose_replies_are_lost_rests_ever_longer_until_hits_make_up_for_it() {
        let (keeping, mut now) = (Keeping::default(), Moment::default());
        for (tries, seconds) in
            [(16, 1), (4, 2), (4, 4), (4, 8), (4, 16), (4, 32), (4, 64), (4, 64)]
        {
            assert_eq!(lose(&keeping, now), tries);
            let rest = Duration::from_secs(seconds);
            assert!(keeping.is_resting_at(now + rest * 9 / 10));
            now = now + rest;
            assert!(!keeping.is_resting_at(now));
        }
        (0..6).for_each(|_| keeping.count_hit());
        assert_eq!(lose(&keeping, now), 16);
    }

    #[test]
    fn a_shape_that_hits_every_other_reply_never_rests() {
        let (keeping, now) = (Keeping::default(), Moment::default());
        for _ in 0..1000 {
            keeping.owe(2 + Waste::Lost as u32, now);
            keeping.count_hit();
        }
        assert!(!keeping.is_resting_at(now));
    }

    #[test]
    fn lost_time_is_earned_back() {
        let (allowance, now) = (Allowance::default(), Moment::default());
        allowance.spend(Duration::from_millis(400), now);
        assert!(allowance.is_left(now));
        allowance.spend(Duration::from_millis(200), now);
        let left = [1, 3].map(|seconds| allowance.is_left(now + Duration::from_secs(seconds)));
        assert_eq!(left, [false, true]);
    }
}
