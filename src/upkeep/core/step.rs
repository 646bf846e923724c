//! Applying streamed changes and fills to the index.

use std::sync::Arc;

use super::batch::Batch;
use super::change::{self, Change, Kind};
use super::fetched::Fetched;
use crate::cache::{Entry, Index, Row, RowId, Stripe, Value};
use crate::catalog::Key;
use crate::group::{Graph, KeyId, TableId};
use crate::store::{Datum, Tuple};

/// If the walk up the RCCs from a changed row passes more rows than this, the row's whole table is
/// stamped instead of single values.
const MAX_WALK: usize = 2000;

/// Write access to the index, together with the batch that records what the store must do to match
/// it.
pub struct Step<'a> {
    pub(super) graph: Arc<Graph>,
    pub(super) index: &'a mut Index,
    pub(super) batch: &'a mut Batch,
    /// During a transfer, the tables that were whole before it, and still have all their rows.
    pub(super) all_rows_of: Vec<TableId>,
}

impl<'a> Step<'a> {
    pub fn new(index: &'a mut Index, batch: &'a mut Batch) -> Self {
        Self { graph: Arc::clone(&index.graph), index, batch, all_rows_of: Vec::new() }
    }

    /// Makes `value` a fill value. If it is new and not provably complete, it becomes pending and
    /// is queued for loading.
    pub fn add_fill_value(&mut self, value: &Value) {
        let known = self.index.entry(value.0, &value.1);
        let entry = known.unwrap_or_else(|| self.add_entry(value));
        self.index.set_entry(value.0, &value.1, Some(Entry { root: true, ..entry }));
    }

    /// Applies one change of a streamed transaction.
    pub fn apply(&mut self, change: &Change) {
        let table = change.table;
        let find = |old: &Key| self.index.rows(self.graph[table].identity, old).next();
        match &change.kind {
            Kind::Put { old, row } => self.put(table, old, find(old), row),
            Kind::Delete(old) => {
                if let Some(cached) = find(old) {
                    self.stamp_row(table, cached);
                    self.delete(table, cached);
                }
            }
            Kind::Truncate => self.clear(table),
            Kind::Unreadable => self.invalidate(table),
        }
    }

    /// Applies an insert or update. `old` is the row's identity before the change, and `cached` its
    /// place in the index, if it has one.
    fn put(&mut self, table: TableId, old: &Key, cached: Option<RowId>, row: &Tuple) {
        let before = cached.map(|cached| &self.index.row(table, cached).cells);
        let Some(cells) = change::cells(&self.graph, table, row, before) else {
            return self.invalidate(table);
        };
        let partial = row.contains(&Datum::Unchanged);
        let values = || {
            self.graph
                .controls(table)
                .filter_map(|key| Some((key, cells.project(&self.graph[key].cells)?)))
        };
        let Some(cached) = cached else {
            // Only a complete value brings a streamed row into the cache. After a table rewrite,
            // the stream may still be delivering rows from before the rewrite. A pending value must
            // not collect those, so it gets all its rows from its fill, which is merged only once
            // the stream is past them.
            let complete: Vec<_> =
                values().filter(|(key, value)| self.index.is_complete(*key, value)).collect();
            if partial {
                // The row moves into these values, but the stream has left out its unchanged TOAST
                // columns. The values must be loaded again to get them.
                for value in &complete {
                    self.demote(value);
                }
            } else if !complete.is_empty() {
                let added = self.insert(table, cells, row.clone());
                self.stamp_row(table, added);
            }
            return;
        };
        let stays = values().any(|(key, value)| self.index.entry(key, &value).is_some());
        self.stamp_row(table, cached);
        if !stays {
            return self.delete(table, cached);
        }
        let bytes =
            if partial { self.index.row(table, cached).bytes } else { self.estimate(table, row) };
        let new = cells.project(&self.graph[self.graph[table].identity].cells).unwrap_or_default();
        if self.index.row(table, cached).cells == cells {
            self.index.resize(table, cached, bytes);
        } else {
            self.unlink(table, cached);
            let moved = self.link(table, cells, bytes);
            self.stamp_row(table, moved);
        }
        self.batch.update(table, old, new, row.clone());
    }

    /// Completes `seeds`, and the pending values that their rows lead to, from the rows of a fill.
    /// A value stays pending if the fill does not cover it, or has one of its rows only in part.
    ///
    /// `fetched` must have been replayed up to the stream's position.
    pub fn merge(&mut self, seeds: &[Value], fetched: &Fetched) {
        let graph = Arc::clone(&self.graph);
        let by_value = fetched.by_value();
        let mut open = seeds.to_vec();
        while let Some(value) = open.pop() {
            let Some(entry) = self.index.entry(value.0, &value.1).filter(|entry| !entry.complete)
            else {
                continue;
            };
            let rows = by_value.get(&value).map_or(&[][..], Vec::as_slice);
            if !fetched.covers(&value)
                || rows.iter().any(|(_, row)| row.contains(&Datum::Unchanged))
            {
                continue;
            }
            self.set_state(&value, true);
            let table = graph[value.0].table;
            // A reader must not join through the value before the store has its rows, so the value
            // is stamped. That is not needed if it became pending in this same batch: a reader can
            // then reach it only through a value or row that this batch has stamped.
            if entry.since < self.batch.number {
                self.stamp_up(table, vec![value.clone()]);
            }
            // Clearing the table makes the store write it afresh, which is the only way to get a
            // whole table's rows in exactly the backend's physical order.
            if graph[table].whole == Some(value.0) && rows.len() > 1 {
                self.clear(table);
            }
            for (cells, row) in rows {
                let identity = graph[table].identity;
                let name = cells.project(&graph[identity].cells).unwrap_or_default();
                if self.index.rows(identity, &name).next().is_none() {
                    self.insert(table, cells.clone(), row.clone());
                }
                open.extend(change::references(&graph, table, cells));
            }
        }
        for table in graph.table_ids().filter(|&table| fetched.row_count(table) > 1) {
            self.batch.order(table, |name| fetched.rank(table, name));
        }
    }

    /// Removes a row that the store cannot hold. The values that it had are no longer complete, so
    /// they become pending and are returned.
    pub fn reject(&mut self, table: TableId, name: &Key) -> Vec<Value> {
        let Some(row) = self.index.rows(self.graph[table].identity, name).next() else {
            return Vec::new();
        };
        let is_complete = |(key, value): &Value| self.index.is_complete(*key, value);
        let values: Vec<_> = self.index.ways_in(table, row).filter(is_complete).collect();
        self.stamp_row(table, row);
        self.delete(table, row);
        for value in &values {
            self.demote(value);
        }
        values
    }

    /// Drops a table's rows and makes all its values pending, so that they are loaded again. This
    /// is the fallback whenever the cache cannot follow a change of the table.
    pub fn invalidate(&mut self, table: TableId) {
        let complete = |key: KeyId| {
            self.index
                .entries(key)
                .filter(|(_, entry)| entry.complete)
                .map(move |(value, _)| (key, value.clone()))
        };
        let values: Vec<_> = self.graph.controls(table).flat_map(complete).collect();
        self.clear(table);
        for value in &values {
            self.demote(value);
        }
    }

    fn clear(&mut self, table: TableId) {
        for row in self.index.all_rows(table).collect::<Vec<_>>() {
            self.unlink(table, row);
        }
        self.batch.clear(&self.graph, table);
    }

    /// Makes a complete value pending again.
    fn demote(&mut self, value: &Value) {
        let table = self.graph[value.0].table;
        self.set_state(value, false);
        // Readers of a whole table rely on values that have no entry. From now on an insert into
        // one of those is not stamped.
        if self.graph[table].whole == Some(value.0) {
            self.batch.stamp_table(&self.graph, table);
        }
        self.stamp_up(table, vec![value.clone()]);
    }

    /// Marks a value as complete or pending, and queues a pending one for loading.
    fn set_state(&mut self, value: &Value, complete: bool) -> Entry {
        let before = self.index.entry(value.0, &value.1);
        let entry = Entry {
            complete,
            root: before.is_some_and(|entry| entry.root),
            since: self.batch.number,
        };
        self.index.set_entry(value.0, &value.1, Some(entry));
        if complete || before.is_some() {
            self.batch.controls.insert(value.clone());
        }
        if !complete {
            self.batch.loads.push(value.clone());
        }
        entry
    }

    /// Adds a value to its control table. It is complete at once if the index has all rows of its
    /// table, or if its column is unique and its one row is cached. Otherwise it is pending.
    fn add_entry(&mut self, value: &Value) -> Entry {
        let key = &self.graph[value.0];
        let proved = self.all_rows_of.contains(&key.table)
            || (key.unique && self.index.rows(value.0, &value.1).next().is_some());
        self.set_state(value, proved)
    }

    /// Roughly how many bytes the row and its index entries take in the store.
    fn estimate(&self, table: TableId, row: &Tuple) -> u32 {
        const TUPLE: usize = 40;
        const INDEX_ENTRY: usize = 32;
        let data: usize =
            row.iter().filter_map(Datum::text).map(|text| text.len().max(4) + 1).sum();
        u32::try_from(TUPLE + data + INDEX_ENTRY * self.graph[table].relation.indexes.len())
            .unwrap_or(u32::MAX)
    }

    fn insert(&mut self, table: TableId, cells: Key, row: Tuple) -> RowId {
        let name = cells.project(&self.graph[self.graph[table].identity].cells).unwrap_or_default();
        let added = self.link(table, cells, self.estimate(table, &row));
        self.batch.set(table, name, Some(row));
        added
    }

    pub(super) fn delete(&mut self, table: TableId, row: RowId) {
        let name = self.index.value(self.graph[table].identity, row).unwrap_or_default();
        self.unlink(table, row);
        self.batch.set(table, name, None);
    }

    /// Adds a row to the index, and adds the values that it refers to along RCCs to their control
    /// tables.
    fn link(&mut self, table: TableId, cells: Key, bytes: u32) -> RowId {
        let row = self.index.insert(table, Row { cells, since: self.batch.number, bytes });
        self.add_references(table, row);
        row
    }

    pub(super) fn add_references(&mut self, table: TableId, row: RowId) {
        let cells = &self.index.row(table, row).cells;
        for value in change::references(&self.graph, table, cells).collect::<Vec<_>>() {
            if self.index.entry(value.0, &value.1).is_none() {
                self.add_entry(&value);
            }
        }
    }

    /// Removes a row from the index, and leaves the values that it referred to for the garbage
    /// collector to check.
    fn unlink(&mut self, table: TableId, row: RowId) {
        let row = self.index.remove(table, row);
        self.batch.orphans.extend(change::references(&self.graph, table, &row.cells));
    }

    /// Stamps every value by which a query can reach the row.
    fn stamp_row(&mut self, table: TableId, row: RowId) {
        self.stamp_up(table, self.index.ways_in(table, row).collect());
    }

    /// Records that `table` has changed for a query that starts at one of `values`, or at any value
    /// that leads to them along RCCs.
    fn stamp_up(&mut self, table: TableId, values: Vec<Value>) {
        if self.batch.has_stamped(table) {
            return;
        }
        let stripes = &mut self.batch.stripes;
        let stamp =
            |(key, value): &Value| stripes.push(Stripe::of_value(&self.graph, *key, value, table));
        if self.index.walk_up(values, MAX_WALK, stamp).is_break() {
            self.batch.stamp_table(&self.graph, table);
        }
    }
}
