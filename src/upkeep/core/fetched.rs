//! The merge of a fill: how rows that were read in a backend snapshot join a cache that follows the
//! change stream.
//!
//! Everything in the cache is exact at one WAL position, the stream's. A fill reads its rows on
//! another connection, in a snapshot that may be ahead of the stream for some transactions and
//! behind it for others. The writer closes both gaps before the rows enter the cache:
//!
//! 1. When it hands out the job, it notes the [`ReplayLog`](super::ReplayLog)'s *mark*. Until the
//!    job is finished, the log keeps every streamed transaction that the snapshot could miss.
//! 2. The fill daemon takes a snapshot, then reads the WAL insert position, and then the rows, into
//!    a [`Fetched`]. Every commit that the snapshot sees lies before that position.
//! 3. The writer waits until it has applied the stream up to that position. The snapshot then has
//!    nothing that the stream has not delivered.
//! 4. It replays, over the fetched rows, the logged transactions that the snapshot did not see. The
//!    rows are then exact at the stream's position.
//! 5. [`Step::merge`](super::Step::merge) adds the rows and marks their values complete. The one
//!    writer does this and step 4 with no change in between, so the stream takes over without a
//!    gap.
//!
//! # Example
//!
//! The value `orders.customer_id = 7` is pending. Orders 1 and 2 belong to customer 7, and order 3
//! to customer 8, who is not cached. Time runs downwards.
//!
//! ```text
//! WAL  backend                           fill daemon            writer
//!  10  T1 commits: order 1 is paid.                             Logs T1. The row is
//!      T1 is not visible yet.                                   not cached.
//!                                                               Hands out the job.
//!  20  T2 commits: order 2 is deleted.
//!      T2 is visible.
//!  25                                    Its snapshot sees T2,
//!                                        but not T1. It reads
//!                                        order 1, unpaid.       Is at 10, so it waits.
//!  30  T3 commits: order 3 moves to
//!      customer 7.
//!                                                               Logs T2 and T3. Is at 30.
//!                                                               Replays T1 and T3.
//!                                                               Merges order 1, paid, and
//!                                                               order 3. 7 is complete.
//! ```
//!
//! **Why the writer waits.** Had it merged at position 10, the cache would lack order 2, and so
//! show T2's delete without whatever else T2 changed in rows that were cached already.
//!
//! **Why the replay goes by transaction id.** T1 committed before position 25, and yet the snapshot
//! missed it: PostgreSQL writes a commit to the WAL before it makes it visible. Replaying only what
//! follows position 25 would leave order 1 unpaid for good, as the stream sends T1 only once.
//!
//! **Why the replay keeps rows that the fill did not read.** Order 3 was not customer 7's in the
//! snapshot, but is at position 30. The merge takes only the rows of values that the fill *covers*,
//! which means that it has all their rows: the job's own values (its *seeds*), and those that the
//! snapshot's rows refer to along RCCs. If order 3 refers to a product that is neither covered nor
//! complete already, that product is pending until a later fill loads it.
//!
//! **When the merge gives up.** A value stays pending, and is read again, if the log has had to
//! forget a transaction that the replay needs, if a change in it was unreadable, or if a row moved
//! in without its TOAST values, which the stream omits when an update leaves them alone.
//!
//! The writer's side of these steps is in `writer/fills.rs`, and the reading in `fetch.rs`.

use std::sync::Arc;

use hashbrown::{HashMap, HashSet};

use super::change::{self, Change, Kind};
use crate::cache::Value;
use crate::catalog::Key;
use crate::group::{Graph, TableId};
use crate::store::Tuple;

/// A row's cells (its values in the key columns), and the row itself.
type Keyed = (Key, Tuple);

/// The rows that one fill has read.
pub struct Fetched {
    graph: Arc<Graph>,
    /// For each table that was read, its rows by identity, each with its sequence number.
    tables: HashMap<TableId, HashMap<Key, (usize, Keyed)>>,
    /// The last sequence number given out. The snapshot's rows arrive in the backend's physical
    /// order, and replayed rows are numbered after them.
    count: usize,
    /// The values of which the fill has every row.
    covered: HashSet<Value>,
}

impl Fetched {
    pub fn new(graph: Arc<Graph>, seeds: &[Value], tables: &[TableId]) -> Self {
        let tables = tables.iter().map(|&table| (table, HashMap::new())).collect();
        Self { graph, tables, count: 0, covered: seeds.iter().cloned().collect() }
    }

    /// Adds a row of the snapshot. The fill's statement follows RCCs, so the values that the row
    /// refers to are covered too. Returns `None` if the row has no identity or its table was not
    /// read.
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

    /// Applies a change that the snapshot did not see. Returns `None` if the change cannot be
    /// applied, in which case the fill must be discarded.
    ///
    /// A changed row is kept even if the fill did not read it, since the change may have moved it
    /// into a covered value.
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

    /// The values that the rows refer to along RCCs. A replayed row can refer to a value that is
    /// not covered.
    pub fn references(&self) -> impl Iterator<Item = Value> {
        self.tables.iter().flat_map(move |(&table, rows)| {
            rows.values()
                .flat_map(move |(_, (cells, _))| change::references(&self.graph, table, cells))
        })
    }

    /// The sequence number of the row whose identity is `name`.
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
