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
    /// For each table that was read, its rows by identity.
    tables: HashMap<TableId, HashMap<Key, Keyed>>,
    /// The values of which it has every row.
    covered: HashSet<Value>,
}

impl Fetched {
    pub fn new(graph: Arc<Graph>, seeds: &[Value], tables: &[TableId]) -> Self {
        let tables = tables.iter().map(|&table| (table, HashMap::new())).collect();
        Self { graph, tables, covered: seeds.iter().cloned().collect() }
    }

    /// Adds a row of the snapshot. The fill has read all that it refers to as well.
    pub fn add(&mut self, table: TableId, row: Tuple) -> Option<()> {
        let cells = change::cells(&self.graph, table, &row, None)?;
        self.covered.extend(change::references(&self.graph, table, &cells));
        self.tables
            .get_mut(&table)?
            .insert(change::identity(&self.graph, table, &row)?, (cells, row));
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
                if let Some((_, before)) = rows.remove(old) {
                    change::complete(&mut row, &before);
                }
                let cells = change::cells(&self.graph, change.table, &row, None)?;
                rows.insert(change::identity(&self.graph, change.table, &row)?, (cells, row));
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

    pub fn row_count(&self, table: TableId) -> usize {
        self.tables.get(&table).map_or(0, HashMap::len)
    }

    /// The rows of each covered value.
    pub fn by_value(&self) -> HashMap<Value, Vec<&Keyed>> {
        let mut by_value: HashMap<_, Vec<_>> = HashMap::new();
        for (&table, rows) in &self.tables {
            for key in self.graph.controls(table) {
                for row in rows.values() {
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
