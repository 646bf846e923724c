//! Changes of rows, and reading keys out of rows.

use crate::cache::{Value, Watcher};
use crate::catalog::Key;
use crate::group::{Graph, KeyId, TableId};
use crate::store::{Datum, Tuple};

#[derive(Debug, Clone)]
pub struct Change {
    pub table: TableId,
    pub kind: Kind,
}

#[derive(Debug, Clone)]
pub enum Kind {
    /// An insert or an update. `old` is the row's identity before it.
    Put {
        old: Key,
        row: Tuple,
    },
    Delete(Key),
    Truncate,
    /// A change in a layout that is not the catalog's: the table is being migrated.
    Unreadable,
}

impl Change {
    /// Names the rows that it changes: an update of the identity changes two.
    pub fn tell(&self, watcher: &dyn Watcher, graph: &Graph) {
        let tell = |identity: Option<&Key>| {
            let written = identity.filter(|key| graph.encoding.is_as_written(key.as_bytes()));
            watcher.changing(graph, self.table, written);
        };
        match &self.kind {
            Kind::Put { old, row } => {
                tell(Some(old));
                if let Some(new) = identity(graph, self.table, row).filter(|new| new != old) {
                    tell(Some(&new));
                }
            }
            Kind::Delete(old) => tell(Some(old)),
            Kind::Truncate | Kind::Unreadable => tell(None),
        }
    }

    /// Roughly the memory that it takes.
    pub fn bytes(&self) -> usize {
        let Kind::Put { row, .. } = &self.kind else { return size_of::<Self>() };
        size_of::<Self>()
            + row.iter().map(|datum| 40 + datum.text().map_or(0, str::len)).sum::<usize>()
    }
}

/// The row's identity, if it has all of those columns.
pub fn identity(graph: &Graph, table: TableId, row: &Tuple) -> Option<Key> {
    let key = &graph[graph[table].identity];
    let part = |&cell: &usize| {
        let (column, class) = graph[table].tracked[cell];
        row[column].text().map(|text| class.map_or(text, |class| class.canonical(text)))
    };
    key.cells.iter().map(part).collect()
}

/// The row's key columns in canonical form. Those that the stream left out come from `before`.
///
/// Without `before` they count as NULL. That is right where a whole key was left out: its value
/// has not changed, and it did not call for the row before. Where only a part of a key was left
/// out, the row may have moved to any value, and the answer is `None`.
pub fn cells(graph: &Graph, table: TableId, row: &Tuple, before: Option<&Key>) -> Option<Key> {
    let mut cells = Key::default();
    for (cell, &(column, class)) in graph[table].tracked.iter().enumerate() {
        cells.push(match &row[column] {
            Datum::Text(text) => Some(class.map_or(text, |class| class.canonical(text))),
            Datum::Null | Datum::Illegible => None,
            Datum::Unchanged => before.and_then(|before| before.parts().nth(cell).flatten()),
        });
    }
    let is_torn = |key: KeyId| {
        let columns = &graph[key].columns;
        let missing = columns.iter().filter(|&&column| row[column] == Datum::Unchanged).count();
        missing > 0 && missing < columns.len()
    };
    (before.is_some() || !graph.controls(table).any(is_torn)).then_some(cells)
}

/// Fills in what an update left out, from the row before it.
pub fn complete(row: &mut Tuple, before: &Tuple) {
    for (datum, before) in
        row.iter_mut().zip(before).filter(|(datum, _)| **datum == Datum::Unchanged)
    {
        datum.clone_from(before);
    }
}

/// The values that a row with these cells refers to along RCCs.
pub fn references(graph: &Graph, table: TableId, cells: &Key) -> impl Iterator<Item = Value> {
    graph
        .rccs_from(table)
        .filter_map(|(source, target)| Some((target, cells.project(&graph[source].cells)?)))
}
