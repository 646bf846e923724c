//! Choosing the hits that become samples ([`super::sample`]).

use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Default)]
pub struct Sampler {
    /// The mean number of hits from one sample to the next. Zero takes none.
    interval: AtomicU64,
}

impl Sampler {
    #[expect(
        clippy::cast_possible_truncation,
        clippy::cast_sign_loss,
        reason = "it is from 0 to 1"
    )]
    pub fn set_rate(&self, rate: f64) {
        self.interval
            .store(if rate > 0.0 { rate.recip().min(1e15).round() as u64 } else { 0 }, Relaxed);
    }

    /// Counts a hit, and says whether to sample it. The gaps vary, so that they cannot keep in step
    /// with an application's round of queries.
    pub fn is_due(&self) -> bool {
        // The interval that this thread is counting under, and the hits that are left of its gap.
        thread_local!(static GAP: Cell<(u64, u64)> = const { Cell::new((0, 0)) });
        let interval = self.interval.load(Relaxed);
        if interval == 0 {
            return false;
        }
        let left = match GAP.get() {
            (under, left @ 1..) if under == interval => left,
            _ => fastrand::u64(interval - interval / 2..=interval + interval / 2),
        };
        GAP.set((interval, left - 1));
        left == 1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hits_are_sampled_at_the_rate() {
        fastrand::seed(1);
        let sampler = Sampler::default();
        for (rate, expected) in [(0.0, 0..=0), (1.0, 100_000..=100_000), (0.001, 90..=110)] {
            sampler.set_rate(rate);
            let count = (0..100_000).filter(|_| sampler.is_due()).count();
            assert!(expected.contains(&count), "{count} at {rate}");
        }
    }
}
