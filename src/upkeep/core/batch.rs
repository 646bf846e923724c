//! What one transaction of the store will do.

use hashbrown::{HashMap, HashSet};

use crate::cache::{BatchNumber, Stripe, Value};
use crate::catalog::Key;
use crate::group::{Graph, TableId};
use crate::store::{Datum, Edit, RowStates, Tuple};

/// The changes that the writer has made to the index, and that the store has yet to commit.
#[derive(Default)]
pub struct Batch {
    pub number: BatchNumber,
    /// The stamps to set. They must be in place before any reader sees the changed index.
    pub stripes: Vec<Stripe>,
    /// The values whose rows in the control tables are out of date.
    pub controls: HashSet<Value>,
    /// The values that became pending.
    pub loads: Vec<Value>,
    /// The values that lost a reference, for the garbage collector to look at.
    pub(super) orphans: Vec<Value>,
    /// For each table, its edits in the order in which they must be applied.
    edits: HashMap<TableId, Vec<Edit>>,
    /// The tables that are stamped as a whole, which makes stamps on their single values needless.
    stamped: HashSet<TableId>,
}

impl Batch {
    pub fn new(number: BatchNumber) -> Self {
        Self { number, ..Self::default() }
    }

    /// The edits so far, bottom-up by zone: a row arrives after all that it refers to.
    pub fn take_edits(&mut self, graph: &Graph) -> Vec<(TableId, Edit)> {
        let mut tables: Vec<_> = self.edits.drain().collect();
        tables.sort_by_key(|(table, _)| (std::cmp::Reverse(graph[*table].zone), *table));
        tables
            .into_iter()
            .flat_map(|(table, edits)| edits.into_iter().map(move |edit| (table, edit)))
            .collect()
    }

    /// Whether the store has nothing to do for it, so that committing it costs no round trip.
    pub fn only_stamps(&self) -> bool {
        self.edits.is_empty() && self.controls.is_empty()
    }

    /// Puts back edits that were taken, but that the store did not accept.
    pub fn restore(&mut self, edits: Vec<(TableId, Edit)>) {
        for (table, edit) in edits {
            self.edits.entry(table).or_default().push(edit);
        }
    }

    pub fn stamp_table(&mut self, graph: &Graph, table: TableId) {
        self.stamped.insert(table);
        self.stripes.push(Stripe::of_table(graph[table].relation.oid));
    }

    pub(super) fn has_stamped(&self, table: TableId) -> bool {
        self.stamped.contains(&table)
    }

    pub(super) fn clear(&mut self, graph: &Graph, table: TableId) {
        self.stamp_table(graph, table);
        self.edits.insert(table, vec![Edit::Clear]);
    }

    /// Sets the row whose identity is `name`, or deletes it if `row` is `None`. Only the last state
    /// of a row is written, however often the batch changes it.
    pub(super) fn set(&mut self, table: TableId, name: Key, row: Option<Tuple>) {
        let edits = self.edits.entry(table).or_default();
        match edits.last_mut() {
            Some(Edit::Set(rows)) => _ = rows.insert(name, row),
            _ => edits.push(Edit::Set(RowStates::from_iter([(name, row)]))),
        }
    }

    /// Sorts the table's latest set of rows by `rank`, so that the store writes them in that order.
    pub(super) fn order<T: Ord>(&mut self, table: TableId, rank: impl Fn(&Key) -> T) {
        if let Some(Edit::Set(rows)) = self.edits.get_mut(&table).and_then(|all| all.last_mut()) {
            rows.sort_by_cached_key(|name, _| rank(name));
        }
    }

    /// Records an update that changes a row's identity from `old` to `new`, which may be equal. If
    /// the row lacks TOAST values that this batch does not have either, it becomes a partial update
    /// of the stored row.
    pub(super) fn update(&mut self, table: TableId, old: &Key, new: Key, mut row: Tuple) {
        let edits = self.edits.entry(table).or_default();
        if let Some(Edit::Set(rows)) = edits.last()
            && let Some(Some(before)) = rows.get(old)
        {
            super::change::complete(&mut row, before);
        }
        if row.contains(&Datum::Unchanged) {
            return edits.push(Edit::Patch(old.clone(), row));
        }
        if *old != new {
            self.set(table, old.clone(), None);
        }
        self.set(table, new, Some(row));
    }
}
