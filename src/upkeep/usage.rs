//! The hit counter: how each fill value is used, and which one goes when the store is full.

use std::collections::{BTreeMap, VecDeque};
use std::time::SystemTime;

use hashbrown::{HashMap, HashSet};

use crate::cache::Value;

/// Into a full store, a value is loaded only at this miss. Loading one value and evicting another
/// costs as much as several queries, and most values of a long tail are not asked for again in time.
const MISSES_TO_ENTER: u8 = 3;

#[derive(Clone, Copy)]
pub struct Usage {
    pub loaded: SystemTime,
    pub last_used: SystemTime,
    pub hits: u64,
    /// Its place in the order of use.
    turn: i64,
}

/// Values wait on probation until their first hit, so a scan of values that are read once pushes
/// out only its own kind.
#[derive(Default)]
pub struct Usages {
    values: HashMap<Value, Usage>,
    probation: BTreeMap<i64, Value>,
    proven: BTreeMap<i64, Value>,
    turns: i64,
    /// The recent misses of values that wait for a place.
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
            self.remove(value).unwrap_or(Usage { loaded: now, last_used: now, hits: 0, turn: 0 });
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

    /// Counts a miss on a value for which another would have to go. Returns whether it has earned that.
    pub fn earns_place(&mut self, value: &Value) -> bool {
        if self.misses.len() > self.values.len().max(1000) {
            self.misses.clear();
        }
        let misses = self.misses.entry(value.clone()).or_default();
        *misses += 1;
        *misses >= MISSES_TO_ENTER && self.misses.remove(value).is_some()
    }

    /// Adds a value as the most recently used.
    pub fn put(&mut self, value: Value, usage: Usage) {
        self.turns += 1;
        if usage.hits == 0 { &mut self.probation } else { &mut self.proven }
            .insert(self.turns, value.clone());
        self.values.insert(value, Usage { turn: self.turns, ..usage });
    }

    /// Makes a value that has had no hit the next to go.
    pub fn demote(&mut self, value: &Value) {
        let Some(usage) = self.values.get_mut(value).filter(|usage| usage.hits == 0) else {
            return;
        };
        self.probation.remove(&usage.turn);
        self.turns += 1;
        usage.turn = -self.turns;
        self.probation.insert(usage.turn, value.clone());
    }

    pub fn remove(&mut self, value: &Value) -> Option<Usage> {
        let usage = self.values.remove(value)?;
        self.probation.remove(&usage.turn).or_else(|| self.proven.remove(&usage.turn));
        Some(usage)
    }

    /// The value to evict next. Probation keeps a fifth of the places, or a new set of hot values
    /// could never get in.
    pub fn coldest(&self) -> Option<Value> {
        let crowded = self.probation.len() * 5 > self.values.len();
        if crowded { &self.probation } else { &self.proven }.values().next().cloned()
    }

    /// All values, from the coldest to the hottest.
    pub fn all(&self) -> impl DoubleEndedIterator<Item = (&Value, Usage)> {
        self.probation.values().chain(self.proven.values()).map(|value| (value, self.values[value]))
    }
}
