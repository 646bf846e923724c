//! Not loading values that nobody will ask for again.
//!
//! A miss costs the backend one query, and loading its value costs it another. That pays if the value is
//! read again. If a shape's values are spread over a very large table, it does not for a long time:
//!
//! ```text
//! SELECT abalance FROM account WHERE id = $1      2,048 misses, 30 hits, 20 misses of a recent value
//! ```
//!
//! Such a shape becomes *thrifty*. Its misses then load a value only if that has missed lately too, so
//! the popular values still get in. A few of the others are loaded as well, so that in time the cache
//! takes over a working set that is wide but steady.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};

use super::index::Value;

/// A shape is judged anew after this many misses that want a value.
const PERIOD: u64 = 2048;

/// It is thrifty if it had fewer hits and repeated misses than this in a period.
const ENOUGH: u64 = PERIOD / 8;

/// A thrifty shape still loads at one in this many misses.
const SAMPLE: u64 = 128;

const REMEMBERED: usize = 1 << 14;

/// Hashes of the values that have missed lately. Each takes the place of an older one.
pub struct RecentMisses(Box<[AtomicU32]>);

/// One shape's record.
#[derive(Default)]
pub struct Thrift {
    misses: AtomicU64,
    /// The repeated misses in this period, and the shape's hits before it.
    repeats: AtomicU64,
    earlier_hits: AtomicU64,
    is_thrifty: AtomicBool,
}

impl Default for RecentMisses {
    fn default() -> Self {
        Self((0..REMEMBERED).map(|_| AtomicU32::new(0)).collect())
    }
}

impl RecentMisses {
    /// Notes that these values have missed. Returns whether they had before.
    #[expect(clippy::cast_possible_truncation, reason = "any part of a hash will do")]
    pub fn repeat(&self, values: &[Value]) -> bool {
        let hash = foldhash::quality::FixedState::default().hash_one(values);
        let mark = (hash >> 32) as u32;
        self.0[hash as usize % REMEMBERED].swap(mark, Relaxed) == mark
    }
}

impl Thrift {
    pub fn is_thrifty(&self) -> bool {
        self.is_thrifty.load(Relaxed)
    }

    /// Counts a miss, and returns whether to load its values. `hits` gives all of the shape's so far.
    pub fn loads(&self, is_repeated: bool, hits: impl FnOnce() -> u64) -> bool {
        self.repeats.fetch_add(is_repeated.into(), Relaxed);
        let misses = self.misses.fetch_add(1, Relaxed) + 1;
        if misses.is_multiple_of(PERIOD) {
            let hits = hits();
            let new_hits = hits.saturating_sub(self.earlier_hits.swap(hits, Relaxed));
            self.is_thrifty.store(new_hits + self.repeats.swap(0, Relaxed) < ENOUGH, Relaxed);
        }
        is_repeated || !self.is_thrifty() || misses.is_multiple_of(SAMPLE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shape_is_thrifty_only_while_its_loads_do_not_pay() {
        let thrift = Thrift::default();
        let loads_in_a_period =
            |hits| (0..PERIOD).filter(|_| thrift.loads(false, || hits)).count() as u64;
        assert_eq!(loads_in_a_period(ENOUGH - 1), PERIOD);
        assert_eq!(loads_in_a_period(2 * ENOUGH), PERIOD / SAMPLE);
        assert_eq!(loads_in_a_period(2 * ENOUGH), PERIOD);
        assert!(thrift.loads(true, || 0) && !thrift.loads(false, || 0));
    }
}
