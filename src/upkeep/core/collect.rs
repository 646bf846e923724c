//! Garbage collection: removes, top-down, the values and rows that no fill value leads to any more.

use hashbrown::HashSet;

use super::Step;
use crate::cache::{Entry, RowId, Stripe, Value};
use crate::catalog::Key;
use crate::group::TableId;

impl Step<'_> {
    /// Ends `value`'s status as a fill value. It then stays only while a cached row refers to it.
    pub fn evict(&mut self, value: &Value) {
        if let Some(entry) = self.index.entry(value.0, &value.1) {
            self.index.set_entry(value.0, &value.1, Some(Entry { root: false, ..entry }));
            self.batch.controls.insert(value.clone());
            self.batch.orphans.push(value.clone());
        }
    }

    /// Drops the rows of a whole table, and does not load them again.
    pub fn evict_whole(&mut self, table: TableId) {
        if let Some(whole) = self.graph[table].whole {
            self.invalidate(table);
            self.evict(&(whole, Key::default()));
        }
    }

    /// Removes what the changes so far have orphaned. This runs last in a batch: if one change
    /// drops the last reference to a value and the next adds another, the value's rows need not be
    /// loaded again.
    pub fn collect(&mut self) {
        while let Some(value) = self.batch.orphans.pop() {
            let garbage = self.unreachable(value).unwrap_or_default();
            for (key, value) in &garbage {
                self.index.set_entry(*key, value, None);
                if self.graph[*key].columns.is_empty() {
                    self.batch.stamp_table(&self.graph, self.graph[*key].table);
                }
                self.batch.stripes.push(Stripe::of_value(
                    &self.graph,
                    *key,
                    value,
                    self.graph[*key].table,
                ));
            }
            for value in garbage {
                for row in self.index.rows(value.0, &value.1).collect::<Vec<_>>() {
                    self.release(self.graph[value.0].table, row);
                }
                self.batch.controls.insert(value);
            }
        }
    }

    /// Drops a row unless another of its values is still in a control table. In a cycle, that value
    /// may be alive only through this row, so it is queued to be checked.
    pub(super) fn release(&mut self, table: TableId, row: RowId) {
        let keepers: Vec<_> = self.keepers(table, row).collect();
        if keepers.is_empty() {
            // No cached row leads here any more, so only its unique values need stamps.
            let stripe = |(key, value): Value| Stripe::of_value(&self.graph, key, &value, table);
            self.batch.stripes.extend(self.index.ways_in(table, row).map(stripe));
            self.delete(table, row);
        } else if self.graph.zones[self.graph[table].zone].cycle.is_some() {
            self.batch.orphans.extend(keepers);
        }
    }

    /// Those of a row's values that are in a control table, and so keep the row in the cache.
    fn keepers(&self, table: TableId, row: RowId) -> impl Iterator<Item = Value> {
        self.graph
            .controls(table)
            .filter_map(move |key| Some((key, self.index.value(key, row)?)))
            .filter(|(key, value)| self.index.entry(*key, value).is_some())
    }

    /// Returns `value` and the values of its zone that lead to it, if all of them are garbage.
    /// Returns `None` if `value` is still needed, or is gone already.
    ///
    /// Counting references is not enough, since the rows of a cycle would keep each other alive. So
    /// within the zone, this searches upwards for a fill value. A referring row in a higher zone
    /// ends the search: if that row is removed later, `value` is checked again.
    fn unreachable(&self, value: Value) -> Option<Vec<Value>> {
        let zone = self.graph[self.graph[value.0].table].zone;
        let mut seen = HashSet::new();
        let mut found = vec![value];
        let mut next = 0;
        while let Some((key, value)) = found.get(next).cloned() {
            self.index.entry(key, &value).filter(|entry| !entry.root)?;
            for &source in &self.graph[key].sources {
                let table = self.graph[source].table;
                for row in self.index.rows(source, &value) {
                    if self.graph[table].zone != zone {
                        return None;
                    }
                    let new = self
                        .keepers(table, row)
                        .filter(|keeper| *keeper != found[0] && seen.insert(keeper.clone()));
                    let new: Vec<_> = new.collect();
                    found.extend(new);
                }
            }
            next += 1;
        }
        Some(found)
    }
}
