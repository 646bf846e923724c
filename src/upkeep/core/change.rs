//! Changes of rows, and reading keys out of rows.

use crate::cache::{Value, Watcher};
use crate::catalog::Key;
use crate::group::{Graph, KeyId, TableId};
use crate::store::{Datum, Tuple};

/// One streamed change of a cached table.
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
    /// A change that cannot be interpreted: its columns differ from the catalog's, as during a
    /// migration, or it has undecodable text or no identity.
    Unreadable,
}

impl Change {
    /// Tells `watcher` which rows change. An update of the identity changes two: the old and the
    /// new one.
    pub fn notify(&self, watcher: &dyn Watcher, graph: &Graph) {
        let notify = |identity: Option<&Key>| {
            let written = identity.filter(|key| graph.encoding.is_as_written(key.as_bytes()));
            watcher.changing(graph, self.table, written);
        };
        match &self.kind {
            Kind::Put { old, row } => {
                notify(Some(old));
                if let Some(new) = identity(graph, self.table, row).filter(|new| new != old) {
                    notify(Some(&new));
                }
            }
            Kind::Delete(old) => notify(Some(old)),
            Kind::Truncate | Kind::Unreadable => notify(None),
        }
    }

    /// Roughly how much memory the change takes.
    pub fn bytes(&self) -> usize {
        let Kind::Put { row, .. } = &self.kind else { return size_of::<Self>() };
        size_of::<Self>()
            + row.iter().map(|datum| 40 + datum.text().map_or(0, str::len)).sum::<usize>()
    }
}

/// The row's value in the table's identity key. `None` if one of those columns is NULL or was left
/// out by the stream.
pub fn identity(graph: &Graph, table: TableId, row: &Tuple) -> Option<Key> {
    let key = &graph[graph[table].identity];
    let part = |&cell: &usize| {
        let (column, class) = graph[table].tracked[cell];
        row[column].text().map(|text| class.map_or(text, |class| class.trimmed(text)))
    };
    key.cells.iter().map(part).collect()
}

/// The row's cells: its key columns, in canonical form.
///
/// The stream leaves out a TOAST value that an update did not change. Such a column is taken from
/// `before`, the cells of the cached row, and counts as NULL if the row is not cached. NULL is safe
/// if all of a key's columns were left out: the row's value in that key is the same as before, when
/// it did not bring the row into the cache. If only some were left out, the row may have moved to
/// any value of that key, and the result is `None`.
pub fn cells(graph: &Graph, table: TableId, row: &Tuple, before: Option<&Key>) -> Option<Key> {
    let mut cells = Key::default();
    for (cell, &(column, class)) in graph[table].tracked.iter().enumerate() {
        let canonical = class.zip(row[column].text()).map(|(class, text)| class.canonical(text));
        cells.push(match &row[column] {
            Datum::Text(text) => Some(canonical.as_deref().unwrap_or(text)),
            Datum::Null | Datum::Illegible => None,
            Datum::Unchanged => before.and_then(|before| before.parts().nth(cell).flatten()),
        });
    }
    let is_partly_missing = |key: KeyId| {
        let columns = &graph[key].columns;
        let missing = columns.iter().filter(|&&column| row[column] == Datum::Unchanged).count();
        missing > 0 && missing < columns.len()
    };
    (before.is_some() || !graph.controls(table).any(is_partly_missing)).then_some(cells)
}

/// Fills in the unchanged TOAST values that the stream left out of `row`, from the row as it was
/// before.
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
