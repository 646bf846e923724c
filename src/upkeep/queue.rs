//! The fill daemon's queue: which pending values are loaded next, and together with which.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use crate::cache::Value;
use crate::catalog::Key;
use crate::group::KeyId;
use crate::group::fill::MAX_SEEDS;

/// The pending values that wait for a fill, by key. One fill takes values of a single key.
#[derive(Default)]
pub struct LoadQueue {
    waiting: BTreeMap<KeyId, Waiting>,
    /// Values whose fill failed, with the time of their next try.
    delayed: Vec<(Instant, Vec<Value>)>,
    /// The key that was served last, for the round-robin order.
    last: Option<KeyId>,
}

struct Waiting {
    values: VecDeque<Key>,
    /// How many values a fill takes. It halves when a fill is too large, and grows back.
    batch: usize,
}

impl LoadQueue {
    fn of(&mut self, key: KeyId) -> &mut Waiting {
        self.waiting.entry(key).or_insert(Waiting { values: VecDeque::new(), batch: MAX_SEEDS })
    }

    pub fn push(&mut self, (key, value): Value) {
        self.of(key).values.push_back(value);
    }

    /// Queues `values` again once `after` has passed.
    pub fn retry(&mut self, values: Vec<Value>, after: Duration) {
        self.delayed.extend((!values.is_empty()).then(|| (Instant::now() + after, values)));
    }

    /// Puts back a batch that was too large together, to be loaded in halves.
    pub fn split(&mut self, values: Vec<Value>) {
        let half = values.len().div_ceil(2);
        for (key, value) in values.into_iter().rev() {
            self.of(key).batch = half;
            self.of(key).values.push_front(value);
        }
    }

    /// Adapts the batch size of `key`, after `count` of its values took `share` percent of the rows
    /// that a fill may have. The next fill aims at 60 percent.
    pub fn loaded(&mut self, key: KeyId, count: usize, share: usize) {
        self.of(key).batch = (count * 60 / share.max(1)).clamp(1, MAX_SEEDS);
    }

    /// Whether no value is queued or delayed.
    pub fn is_empty(&self) -> bool {
        self.count() == 0 && self.delayed.is_empty()
    }

    /// How many values are queued, not counting delayed ones.
    pub fn count(&self) -> usize {
        self.waiting.values().map(|waiting| waiting.values.len()).sum()
    }

    /// Takes the values for the next fill, from a key that is `ready`. Keys are served round-robin.
    /// Values that are no longer `pending` are dropped.
    pub fn next(
        &mut self,
        ready: impl Fn(KeyId) -> bool,
        pending: impl Fn(&Value) -> bool,
    ) -> Option<Vec<Value>> {
        let now = Instant::now();
        let due: Vec<_> = self.delayed.extract_if(.., |(time, _)| *time <= now).collect();
        due.into_iter().flat_map(|(_, values)| values).for_each(|value| self.push(value));
        let mut keys: Vec<_> = self.waiting.keys().copied().collect();
        keys.sort_by_key(|&key| Some(key) <= self.last);
        keys.into_iter().find_map(|key| {
            let Waiting { values, batch } =
                self.waiting.get_mut(&key).filter(|waiting| !waiting.values.is_empty())?;
            if !ready(key) {
                return None;
            }
            let all = std::iter::from_fn(|| values.pop_front()).map(|value| (key, value));
            let mut seeds: Vec<_> = all.filter(&pending).take(*batch).collect();
            seeds.sort();
            seeds.dedup();
            self.last = Some(key);
            (!seeds.is_empty()).then_some(seeds)
        })
    }
}
