//! The store's skeleton in memory: the control tables, and each cached row's key columns.
//!
//! That is enough to probe, to decide which rows belong in the store, and to walk along RCCs in
//! both directions, all without a query. Every operation takes constant time.

use std::hash::BuildHasher;
use std::ops::ControlFlow;
use std::sync::Arc;

use foldhash::fast::RandomState;
use hashbrown::{HashMap, HashSet, HashTable};

use super::BatchNumber;
use crate::catalog::Key;
use crate::group::{Graph, KeyId, TableId};

/// A value of a key column.
pub type Value = (KeyId, Key);

/// A row's place in its table.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct RowId(u32);

const NONE: u32 = u32::MAX;

/// Roughly what a value costs in the store's control table.
const ENTRY_BYTES: u64 = 96;

/// A value in a control table.
#[derive(Debug, Clone, Copy)]
pub struct Entry {
    /// If not, it is *pending*: wanted, but not loaded yet.
    pub complete: bool,
    /// Whether it is a fill value, which stays whether or not a row refers to it.
    pub root: bool,
    /// The batch that gave it this state.
    pub since: BatchNumber,
}

#[derive(Default)]
pub struct Row {
    pub cells: Key,
    /// The batch that added it.
    pub since: BatchNumber,
    /// Roughly what it costs in the store.
    pub bytes: u32,
}

#[derive(Default)]
struct Rows {
    slots: Vec<Row>,
    free: Vec<u32>,
    bytes: u64,
    /// The bytes of all rows that have ever left.
    lost: u64,
}

/// One key column: its control table, and its rows by value, as doubly linked lists.
#[derive(Default)]
struct Column {
    entries: HashMap<Key, Entry>,
    pending: usize,
    /// How many of the entries are complete fill values.
    loaded: usize,
    heads: HashTable<u32>,
    /// For each row, the one before and the one after it.
    links: Vec<(u32, u32)>,
}

pub struct Index {
    pub graph: Arc<Graph>,
    tables: Vec<Rows>,
    columns: Vec<Column>,
    hasher: RandomState,
}

impl Index {
    pub fn new(graph: Arc<Graph>) -> Self {
        let tables = graph.tables.iter().map(|_| Rows::default()).collect();
        let columns = graph.keys.iter().map(|_| Column::default()).collect();
        Self { graph, tables, columns, hasher: RandomState::default() }
    }

    pub fn row(&self, table: TableId, row: RowId) -> &Row {
        &self.tables[table.0].slots[row.0 as usize]
    }

    /// The row's value in `key`, unless a part of it is NULL.
    pub fn value(&self, key: KeyId, row: RowId) -> Option<Key> {
        self.row(self.graph[key].table, row).cells.project(&self.graph[key].cells)
    }

    /// The cached rows that have `value` in `key`.
    pub fn rows(&self, key: KeyId, value: &Key) -> impl Iterator<Item = RowId> + use<'_> {
        let column = &self.columns[key.0];
        let has_value = |&row: &u32| self.value(key, RowId(row)).as_ref() == Some(value);
        let head = column.heads.find(self.hasher.hash_one(value), has_value).copied();
        let next = |&row: &u32| Some(column.links[row as usize].1).filter(|&next| next != NONE);
        std::iter::successors(head, next).map(RowId)
    }

    /// How many rows a value of `key` has on average, in sixteenths.
    pub fn density(&self, key: KeyId) -> usize {
        16 * self.size(self.graph[key].table).0 / self.columns[key.0].heads.len().max(1)
    }

    /// If the table is cached whole and its rows are loaded, the batch that loaded them.
    pub fn loaded_whole(&self, table: TableId) -> Option<BatchNumber> {
        let entry = self.entry(self.graph[table].whole?, &Key::default())?;
        entry.complete.then_some(entry.since)
    }

    pub fn all_rows(&self, table: TableId) -> impl Iterator<Item = RowId> {
        self.columns[self.graph[table].identity.0].heads.iter().copied().map(RowId)
    }

    pub fn insert(&mut self, table: TableId, row: Row) -> RowId {
        let rows = &mut self.tables[table.0];
        let id = rows.free.pop().unwrap_or_else(|| {
            rows.slots.push(Row::default());
            u32::try_from(rows.slots.len() - 1).unwrap_or(NONE)
        });
        rows.bytes += u64::from(row.bytes);
        rows.slots[id as usize] = row;
        for &key in &self.graph[table].keys {
            let Column { heads, links, .. } = &mut self.columns[key.0];
            links.resize(rows.slots.len(), (NONE, NONE));
            let value_of =
                |&row: &u32| rows.slots[row as usize].cells.project(&self.graph[key].cells);
            let Some(value) = value_of(&id) else { continue };
            let hash = self.hasher.hash_one(&value);
            if let Some(head) = heads.find_mut(hash, |row| value_of(row).as_ref() == Some(&value)) {
                links[id as usize] = (NONE, *head);
                links[*head as usize].0 = id;
                *head = id;
            } else {
                links[id as usize] = (NONE, NONE);
                heads.insert_unique(hash, id, |row| {
                    self.hasher.hash_one(value_of(row).unwrap_or_default())
                });
            }
        }
        RowId(id)
    }

    pub fn remove(&mut self, table: TableId, RowId(id): RowId) -> Row {
        let rows = &mut self.tables[table.0];
        let row = std::mem::take(&mut rows.slots[id as usize]);
        rows.free.push(id);
        rows.bytes -= u64::from(row.bytes);
        rows.lost += u64::from(row.bytes);
        for &key in &self.graph[table].keys {
            let Some(value) = row.cells.project(&self.graph[key].cells) else { continue };
            let Column { heads, links, .. } = &mut self.columns[key.0];
            let (before, after) = links[id as usize];
            if after != NONE {
                links[after as usize].0 = before;
            }
            if before != NONE {
                links[before as usize].1 = after;
            } else if let Ok(mut head) =
                heads.find_entry(self.hasher.hash_one(&value), |&row| row == id)
            {
                if after == NONE {
                    head.remove();
                } else {
                    *head.get_mut() = after;
                }
            }
        }
        row
    }

    pub fn resize(&mut self, table: TableId, row: RowId, bytes: u32) {
        let rows = &mut self.tables[table.0];
        let before = std::mem::replace(&mut rows.slots[row.0 as usize].bytes, bytes);
        rows.bytes = rows.bytes + u64::from(bytes) - u64::from(before);
    }

    pub fn entry(&self, key: KeyId, value: &Key) -> Option<Entry> {
        self.columns[key.0].entries.get(value).copied()
    }

    pub fn is_complete(&self, key: KeyId, value: &Key) -> bool {
        self.entry(key, value).is_some_and(|entry| entry.complete)
    }

    pub fn entries(&self, key: KeyId) -> impl Iterator<Item = (&Key, &Entry)> {
        self.columns[key.0].entries.iter()
    }

    /// Sets an entry, or with `None` removes it.
    pub fn set_entry(&mut self, key: KeyId, value: &Key, entry: Option<Entry>) {
        let column = &mut self.columns[key.0];
        let before = match entry {
            Some(entry) => column.entries.insert(value.clone(), entry),
            None => column.entries.remove(value),
        };
        let pending =
            |entry: Option<Entry>| usize::from(entry.is_some_and(|entry| !entry.complete));
        column.pending = column.pending + pending(entry) - pending(before);
        let loaded = |entry: Option<Entry>| {
            usize::from(entry.is_some_and(|entry| entry.root && entry.complete))
        };
        column.loaded = column.loaded + loaded(entry) - loaded(before);
    }

    /// How many fill values of `key` are complete.
    pub fn loaded(&self, key: KeyId) -> usize {
        self.columns[key.0].loaded
    }

    pub fn complete(&self, key: KeyId) -> usize {
        self.columns[key.0].entries.len() - self.pending(key)
    }

    pub fn pending(&self, key: KeyId) -> usize {
        self.columns[key.0].pending
    }

    /// The number of rows of a table, and their estimated size.
    pub fn size(&self, table: TableId) -> (usize, u64) {
        let rows = &self.tables[table.0];
        (rows.slots.len() - rows.free.len(), rows.bytes)
    }

    /// The estimated size of all rows that have ever left a table.
    pub fn lost(&self, table: TableId) -> u64 {
        self.tables[table.0].lost
    }

    /// The estimated size of the store.
    pub fn bytes(&self) -> u64 {
        let entries: usize = self.columns.iter().map(|column| column.entries.len()).sum();
        self.tables.iter().map(|rows| rows.bytes).sum::<u64>() + entries as u64 * ENTRY_BYTES
    }

    /// The values by which a query can arrive at a row. In a whole table, those are all that it has.
    pub fn ways_in(&self, table: TableId, row: RowId) -> impl Iterator<Item = Value> {
        let is_whole = self.graph[table].whole.is_some();
        self.graph
            .stamped_keys(table)
            .filter_map(move |key| Some((key, self.value(key, row)?)))
            .filter(move |(key, value)| {
                is_whole || self.graph[*key].unique || self.entry(*key, value).is_some()
            })
    }

    /// Visits the values in `open`, and every value from which a query can reach one of those along RCCs.
    /// Breaks off once it has passed `limit` rows.
    pub fn walk_up(
        &self,
        mut open: Vec<Value>,
        mut limit: usize,
        mut visit: impl FnMut(&Value),
    ) -> ControlFlow<()> {
        let mut seen = HashSet::new();
        while let Some(found) = open.pop() {
            let (key, value) = &found;
            let sources = &self.graph[*key].sources;
            if !sources.is_empty() && !seen.insert(found.clone()) {
                continue;
            }
            visit(&found);
            for &source in sources {
                for row in self.rows(source, value) {
                    let Some(less) = limit.checked_sub(1) else { return ControlFlow::Break(()) };
                    limit = less;
                    open.extend(self.ways_in(self.graph[source].table, row));
                }
            }
        }
        ControlFlow::Continue(())
    }
}
