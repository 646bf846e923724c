//! The figures of the last five minutes, second by second, so that the plots are full when the page
//! opens.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;
use tokio::time::{Instant, MissedTickBehavior};

use crate::cache::{Cache, Latency, Moment};

const STEP: Duration = Duration::from_secs(1);
const STEPS: usize = 300;

/// The figures of one second.
#[derive(Serialize, Clone)]
pub struct Sample {
    /// Statements per second: from a memo or a kept reply, from the store, and relayed.
    rates: [f64; 3],
    /// Their mean times in seconds, in the same order.
    latencies: [Option<f64>; 3],
    lag: Option<f64>,
}

#[derive(Default)]
pub struct History(Mutex<VecDeque<Sample>>);

/// The counters at one moment, by route.
struct Reading {
    at: Instant,
    statements: [u64; 3],
    timed: [(u64, Duration); 3],
}

impl Reading {
    fn of(cache: &Cache) -> Self {
        let (counters, latencies) = (&cache.counters, &cache.latencies);
        let timed =
            |it: &Latency| -> (u64, _) { (it.buckets().map(|(_, count)| count).sum(), it.total()) };
        let [memo, kept] = [&latencies.memo, &latencies.kept].map(timed);
        Self {
            at: Instant::now(),
            statements: [
                counters.memo_hits.get() + counters.kept_hits.get(),
                counters.store_hits.get(),
                counters.relayed.get(),
            ],
            timed: [
                (memo.0 + kept.0, memo.1 + kept.1),
                timed(&latencies.store),
                timed(&latencies.backend),
            ],
        }
    }

    #[expect(clippy::cast_precision_loss, reason = "the counts of one second")]
    fn since(&self, last: &Self, lag: Option<Duration>) -> Sample {
        let seconds = (self.at - last.at).as_secs_f64();
        let rate =
            |route: usize| (self.statements[route] - last.statements[route]) as f64 / seconds;
        let latency = |route: usize| {
            let (now, then) = (self.timed[route], last.timed[route]);
            let time = now.1.saturating_sub(then.1).as_secs_f64();
            (now.0 > then.0).then(|| time / (now.0 - then.0) as f64)
        };
        let lag = lag.map(|lag| lag.as_secs_f64());
        Sample { rates: std::array::from_fn(rate), latencies: std::array::from_fn(latency), lag }
    }
}

impl History {
    /// Adds a sample every second.
    pub async fn record(&self, cache: &Cache) -> std::convert::Infallible {
        let mut last = Reading::of(cache);
        let mut ticks = tokio::time::interval_at(last.at + STEP, STEP);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            ticks.tick().await;
            let (now, fresh_as_of) = (Reading::of(cache), cache.freshness.fresh_as_of());
            let is_known = cache.generation().is_ok() && fresh_as_of > Moment::default();
            let mut samples = self.0.lock();
            if samples.len() == STEPS {
                samples.pop_front();
            }
            samples.push_back(now.since(&last, is_known.then(|| fresh_as_of.elapsed())));
            last = now;
        }
    }

    /// The samples, oldest first.
    pub fn samples(&self) -> VecDeque<Sample> {
        self.0.lock().clone()
    }
}
