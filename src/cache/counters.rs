//! Counts and times that every hit adds to.
//!
//! Each is kept in several lanes, and a thread keeps to one, so that cores do not pass a cache line
//! back and forth for every query. Reading sums the lanes.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use super::moment::nanoseconds;

const LANES: usize = 8;
const BUCKETS: usize = 24;

#[repr(align(64))]
struct Lane<const N: usize>([AtomicU64; N]);

/// `N` sums.
struct Sums<const N: usize>([Lane<N>; LANES]);

impl<const N: usize> Default for Sums<N> {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Lane(std::array::from_fn(|_| AtomicU64::new(0)))))
    }
}

impl<const N: usize> Sums<N> {
    fn add(&self, at: usize, amount: u64) {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static LANE: usize = THREADS.fetch_add(1, Relaxed) % LANES);
        self.0[LANE.with(|lane| *lane)].0[at].fetch_add(amount, Relaxed);
    }

    fn get(&self, at: usize) -> u64 {
        self.0.iter().map(|lane| lane.0[at].load(Relaxed)).fold(0, u64::wrapping_add)
    }
}

#[derive(Default)]
pub struct Counter(Sums<1>);

impl Counter {
    pub fn add(&self, count: usize) {
        self.0.add(0, count as u64);
    }

    pub fn get(&self) -> u64 {
        self.0.get(0)
    }
}

/// How often something was done, and how many nanoseconds that took in all.
#[derive(Default)]
pub struct Timing(Sums<2>);

impl Timing {
    pub fn add(&self, time: Duration) {
        self.0.add(0, 1);
        self.0.add(1, nanoseconds(time));
    }

    pub fn count(&self) -> u64 {
        self.0.get(0)
    }

    pub fn mean(&self) -> Option<Duration> {
        self.0.get(1).checked_div(self.count()).map(Duration::from_nanos)
    }
}

/// A histogram. Bucket `n` counts the times of up to 2^n microseconds, and the last all the rest.
/// After the buckets come the nanoseconds in all.
#[derive(Default)]
pub struct Latency(Sums<{ BUCKETS + 1 }>);

impl Latency {
    pub fn add(&self, time: Duration) {
        let nanoseconds = nanoseconds(time);
        let bucket = nanoseconds.div_ceil(1000).next_power_of_two().ilog2() as usize;
        self.0.add(bucket.min(BUCKETS - 1), 1);
        self.0.add(BUCKETS, nanoseconds);
    }

    /// Each bucket's upper bound, and how many times fell between that and the bound before.
    pub fn buckets(&self) -> impl Iterator<Item = (Option<Duration>, u64)> {
        let bound = |at: usize| (at + 1 < BUCKETS).then(|| Duration::from_micros(1 << at));
        (0..BUCKETS).map(move |at| (bound(at), self.0.get(at)))
    }

    pub fn total(&self) -> Duration {
        Duration::from_nanos(self.0.get(BUCKETS))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_many_threads_add_is_summed() {
        let (timing, latency) = (Timing::default(), Latency::default());
        std::thread::scope(|scope| {
            for _ in 0..3 * LANES {
                scope.spawn(|| {
                    for time in [3, 7].map(Duration::from_micros) {
                        timing.add(time);
                        latency.add(time);
                    }
                });
            }
        });
        assert_eq!((timing.count(), timing.mean()), (48, Some(Duration::from_micros(5))));
        let counts: Vec<_> = latency.buckets().map(|(_, count)| count).take(5).collect();
        assert_eq!((counts, latency.total()), (vec![0, 0, 24, 24, 0], Duration::from_micros(240)));
    }
}
