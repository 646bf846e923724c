//! The rows of a fill, on their way from its snapshot to the stream's position.

use std::sync::Arc;

use hashbrown::{HashMap, HashSet};

use super::change::{self, Change, Kind};
use crate::cache::Value;
use crate::catalog::Key;
use crate::group::{Graph, TableId};
use crate::store::Tuple;

/// A row with its cells.
type Keyed = (Key, Tuple);

pub struct Fetched {
    graph: Arc<Graph>,
    /// For each table that was read, its rows by identity, each with its number.
    tables: HashMap<TableId, HashMap<Key, (usize, Keyed)>>,
    /// How many rows have come. They come, and are numbered, in the backend's physical order.
    count: usize,
    /// The values of which it has every row.
    covered: HashSet<Value>,
}

impl Fetched {
    pub fn new(graph: Arc<Graph>, seeds: &[Value], tables: &[TableId]) -> Self {
        let tables = tables.iter().map(|&table| (table, HashMap::new())).collect();
        Self { graph, tables, count: 0, covered: seeds.iter().cloned().collect() }
    }

    /// Adds a row of the snapshot. The fill has read all that it refers to as well.
    pub fn add(&mut self, table: TableId, row: Tuple) -> Option<()> {
        let cells = change::cells(&self.graph, table, &row, None)?;
        self.covered.extend(change::references(&self.graph, table, &cells));
        self.insert(table, cells, row)
    }

    fn insert(&mut self, table: TableId, cells: Key, row: Tuple) -> Option<()> {
        self.count += 1;
        let name = change::identity(&self.graph, table, &row)?;
        self.tables.get_mut(&table)?.insert(name, (self.count, (cells, row)));
        Some(())
    }

    /// Applies a change that the snapshot did not see. `None` means that the fill is useless.
    ///
    /// Every changed row is kept, whatever its values: it may have moved into a covered one.
    pub fn replay(&mut self, change: &Change) -> Option<()> {
        let Some(rows) = self.tables.get_mut(&change.table) else { return Some(()) };
        match &change.kind {
            Kind::Put { old, row } => {
                let mut row = row.clone();
                if let Some((_, (_, before))) = rows.remove(old) {
                    change::complete(&mut row, &before);
                }
                let cells = change::cells(&self.graph, change.table, &row, None)?;
                self.insert(change.table, cells, row)?;
            }
            Kind::Delete(old) => _ = rows.remove(old),
            Kind::Truncate => rows.clear(),
            Kind::Unreadable => return None,
        }
        Some(())
    }

    pub fn covers(&self, value: &Value) -> bool {
        self.covered.contains(value)
    }

    pub fn covered(&self) -> impl Iterator<Item = &Value> {
        self.covered.iter()
    }

    /// The values that its rows refer to. After a replay, it need not cover all of them.
    pub fn references(&self) -> impl Iterator<Item = Value> {
        self.tables.iter().flat_map(move |(&table, rows)| {
            rows.values()
                .flat_map(move |(_, (cells, _))| change::references(&self.graph, table, cells))
        })
    }

    /// The row's place in the order in which the rows came.
    pub fn rank(&self, table: TableId, name: &Key) -> Option<usize> {
        Some(self.tables.get(&table)?.get(name)?.0)
    }

    pub fn row_count(&self, table: TableId) -> usize {
        self.tables.get(&table).map_or(0, HashMap::len)
    }

    /// The rows of each covered value.
    pub fn by_value(&self) -> HashMap<Value, Vec<&Keyed>> {
        let mut by_value: HashMap<_, Vec<_>> = HashMap::new();
        for (&table, rows) in &self.tables {
            for key in self.graph.controls(table) {
                for (_, row) in rows.values() {
                    let value = row.0.project(&self.graph[key].cells).map(|value| (key, value));
                    if let Some(value) = value.filter(|value| self.covers(value)) {
                        by_value.entry(value).or_default().push(row);
                    }
                }
            }
        }
        by_value
    }
}
