//! The hit counter: how each fill value is used, and which one goes when the store is full.

use std::collections::BTreeMap;
use std::time::SystemTime;

use hashbrown::HashMap;

use crate::cache::Value;

#[derive(Clone, Copy)]
pub struct Usage {
    pub loaded: SystemTime,
    pub last_used: SystemTime,
    pub hits: u64,
    /// Its place in the order of use.
    turn: u64,
}

/// Values wait on probation until their first hit, so a scan of values that are read once pushes
/// out only its own kind.
#[derive(Default)]
pub struct Usages {
    values: HashMap<Value, Usage>,
    probation: BTreeMap<u64, Value>,
    proven: BTreeMap<u64, Value>,
    turns: u64,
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

    /// Adds a value as the most recently used.
    pub fn put(&mut self, value: Value, usage: Usage) {
        self.turns += 1;
        if usage.hits == 0 { &mut self.probation } else { &mut self.proven }
            .insert(self.turns, value.clone());
        self.values.insert(value, Usage { turn: self.turns, ..usage });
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
