//! Which fill values the cache holds: adding them, warming up after a restart, counting their hits
//! and evicting the coldest.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::Writer;
use super::setbacks::in_the_way;
use crate::cache::{Index, Value};
use crate::catalog::Key;
use crate::group::TableId;

/// After a restart, at most this many of the hottest values are loaded again at a time, and this
/// often: a thousand a second.
const WARM_UP: (usize, Duration) = (100, Duration::from_millis(100));

impl Writer<'_> {
    /// Makes `values` fill values.
    pub(super) async fn add_fill_values(&mut self, values: &[Value]) {
        let is_new =
            |value: &&Value| !value.1.as_bytes().is_empty() && self.usages.get(value).is_none();
        let new: Vec<_> = values.iter().filter(is_new).collect();
        if !new.is_empty() {
            for value in &new {
                self.usages.touch(value, 0);
            }
            self.step(|step| new.iter().for_each(|value| step.add_fill_value(value))).await;
        }
    }

    /// The fill values by the names of their columns, hottest last.
    pub fn fill_values(&self) -> impl DoubleEndedIterator<Item = (String, Key)> {
        self.usages
            .all()
            .map(|((key, value), _)| (self.generation.graph.label(*key), value.clone()))
    }

    /// Queues the next few of the values from before a restart, unless other values wait for a
    /// fill.
    pub(super) async fn warm_up(&mut self, hottest: &mut Vec<(String, Key)>) {
        if hottest.is_empty() || self.fills.is_waiting() || self.fills.warmed.elapsed() < WARM_UP.1
        {
            return;
        }
        self.fills.warmed = Instant::now();
        let graph = &self.generation.graph;
        let resolve = |(label, value): (String, Key)| {
            let key = graph
                .key_ids()
                .find(|&key| graph.label(key) == label && graph[key].fills(&value))?;
            graph[key].could_have(&value, &self.generation.catalog).then_some((key, value))
        };
        let values: Vec<_> =
            hottest.drain(hottest.len().saturating_sub(WARM_UP.0)..).filter_map(resolve).collect();
        self.add_fill_values(&values).await;
        // The warm-up goes from hot to cold, so these values must be evicted before those that it
        // loaded earlier.
        values.iter().rev().for_each(|value| self.usages.demote(value));
    }

    /// Credits the hits since the last call to the fill values that brought the rows into the
    /// cache.
    pub(super) async fn credit_hits(&mut self) {
        /// If many fill values lead to a value that was hit, only the first few get the credit.
        const MAX_WALK: usize = 64;
        /// How many values have their counts written to the control tables per call. Those may lag,
        /// since eviction uses the counts in memory.
        const MAX_WRITTEN: usize = 200;
        let index = self.generation.index.read().await;
        for used in self.cache.take_used() {
            let hits = used.hits.swap(0, Relaxed);
            if used.generation != self.generation.id {
                continue;
            }
            let credit = |value: &Value| self.usages.credit(value, hits);
            let _ = index.walk_up(used.entries.to_vec(), MAX_WALK + used.entries.len(), credit);
        }
        for value in std::iter::from_fn(|| self.usages.next_unwritten()).take(MAX_WRITTEN) {
            self.batch.controls.insert(value);
            self.due = Some(Instant::now());
        }
    }

    /// Evicts the coldest fill values until the store is within `max_size`, and the learned whole
    /// tables that leave those no room.
    pub(super) async fn make_room(&mut self) {
        while self.with_index(Index::bytes).await > self.config.store.max_size {
            let (coldest, max_size) = (self.usages.coldest(), self.config.store.max_size);
            let whole = |index: &Index| in_the_way(index, max_size, coldest.is_some());
            if let Some(table) = self.with_index(whole).await {
                self.give_up(table).await;
                continue;
            }
            let Some(value) = coldest else { return };
            self.usages.remove(&value);
            self.cache.counters.evictions.add(1);
            self.step(|step| {
                step.evict(&value);
                step.collect();
            })
            .await;
        }
    }

    /// Eviction runs only at a commit. If a transaction that is not over has taken the store a
    /// quarter beyond its limit, this drops the largest table instead.
    pub(super) async fn make_room_at_once(&mut self) {
        let max_size = self.config.store.max_size;
        let largest = |index: &Index| {
            let largest = index.graph.table_ids().max_by_key(|&table| index.size(table).1);
            largest.filter(|_| index.bytes() / 5 * 4 > max_size)
        };
        match self.with_index(largest).await {
            Some(table) if self.generation.graph[table].learned => self.give_up(table).await,
            Some(table) => self.step(|step| step.invalidate(table)).await,
            None => {}
        }
    }

    /// Drops the rows of a learned whole table that the store has no room for.
    async fn give_up(&mut self, table: TableId) {
        let why = "it has outgrown the store's max_size".into();
        self.setbacks.note(&self.generation.graph, table, self.config.store.max_size, why);
        self.step(|step| {
            step.evict_whole(table);
            step.collect();
        })
        .await;
    }
}
