//! The hit counter: how each fill value is used, and which one goes when the store is full.

use std::collections::{BTreeMap, VecDeque};
use std::time::SystemTime;

use hashbrown::{HashMap, HashSet};

use crate::cache::Value;

/// When the store is full, a value is loaded only after this many misses. Loading one value and
/// evicting another costs as much as several queries, and most rarely used values would be evicted
/// before their next use.
const MISSES_TO_ENTER: u8 = 3;

/// How one fill value has been used.
#[derive(Clone, Copy)]
pub struct Usage {
    pub loaded: SystemTime,
    pub last_used: SystemTime,
    pub hits: u64,
    /// The value's place in the order of use. A lower rank is evicted sooner.
    rank: i64,
}

/// The usage of all fill values, as a segmented LRU list. A value is on probation until its first
/// hit, and protected after it. A scan of values that are read only once therefore displaces mostly
/// other such values.
#[derive(Default)]
pub struct Usages {
    values: HashMap<Value, Usage>,
    probation: BTreeMap<i64, Value>,
    protected: BTreeMap<i64, Value>,
    last_rank: i64,
    /// How often each value that is not cached has missed recently, while the store was full.
    misses: HashMap<Value, u8>,
    /// The values whose hits have yet to reach their control tables.
    unwritten: VecDeque<Value>,
    is_unwritten: HashSet<Value>,
}

impl Usages {
    pub fn get(&self, value: &Value) -> Option<Usage> {
        self.values.get(value).copied()
    }

    /// Adds a value, or credits hits to it.
    pub fn touch(&mut self, value: &Value, hits: u64) {
        let now = SystemTime::now();
        let before =
            self.remove(value).unwrap_or(Usage { loaded: now, last_used: now, hits: 0, rank: 0 });
        self.put(value.clone(), Usage { last_used: now, hits: before.hits + hits, ..before });
    }

    /// Credits hits to `value` if it is a fill value.
    pub fn credit(&mut self, value: &Value, hits: u64) {
        if self.values.contains_key(value) {
            self.touch(value, hits);
            if !self.is_unwritten.contains(value) {
                self.is_unwritten.insert(value.clone());
                self.unwritten.push_back(value.clone());
            }
        }
    }

    /// The value whose hits have waited longest to be written.
    pub fn next_unwritten(&mut self) -> Option<Value> {
        self.unwritten.pop_front().inspect(|value| _ = self.is_unwritten.remove(value))
    }

    /// Counts a miss on a value while the store is full. Returns whether the value has missed often
    /// enough to be loaded in place of another.
    pub fn admit_after_miss(&mut self, value: &Value) -> bool {
        if self.misses.len() > self.values.len().max(1000) {
            self.misses.clear();
        }
        let misses = self.misses.entry(value.clone()).or_default();
        *misses += 1;
        *misses >= MISSES_TO_ENTER && self.misses.remove(value).is_some()
    }

    /// Adds a value as the most recently used.
    pub fn put(&mut self, value: Value, usage: Usage) {
        self.last_rank += 1;
        if usage.hits == 0 { &mut self.probation } else { &mut self.protected }
            .insert(self.last_rank, value.clone());
        self.values.insert(value, Usage { rank: self.last_rank, ..usage });
    }

    /// Makes a value that has had no hit the next to go.
    pub fn demote(&mut self, value: &Value) {
        let Some(usage) = self.values.get_mut(value).filter(|usage| usage.hits == 0) else {
            return;
        };
        self.probation.remove(&usage.rank);
        self.last_rank += 1;
        usage.rank = -self.last_rank;
        self.probation.insert(usage.rank, value.clone());
    }

    pub fn remove(&mut self, value: &Value) -> Option<Usage> {
        let usage = self.values.remove(value)?;
        self.probation.remove(&usage.rank).or_else(|| self.protected.remove(&usage.rank));
        Some(usage)
    }

    /// The value to evict next. It is a protected one while at most a fifth of the values are on
    /// probation. Otherwise new values would be evicted before their first hit, and could never
    /// replace old ones.
    pub fn coldest(&self) -> Option<Value> {
        let crowded = self.probation.len() * 5 > self.values.len();
        if crowded { &self.probation } else { &self.protected }.values().next().cloned()
    }

    /// All values, from the coldest to the hottest.
    pub fn all(&self) -> impl DoubleEndedIterator<Item = (&Value, Usage)> {
        self.probation
            .values()
            .chain(self.protected.values())
            .map(|value| (value, self.values[value]))
    }
}
