//! Carrying the cached rows over from one graph to the next, after a migration.

use std::sync::Arc;

use super::{Batch, Step};
use crate::cache::{Entry, Index, Row, Value};
use crate::group::{Graph, KeyId, TableId};

/// Builds the index for `graph` from the old one. For each table of `graph`, `kept` gives its id in
/// the old graph if the store still has its rows. `roots` are the fill values; those whose rows
/// were not kept become pending.
pub fn transfer(
    old: &Index,
    graph: &Arc<Graph>,
    kept: &[Option<TableId>],
    roots: &[Value],
    batch: &mut Batch,
) -> Index {
    let mut index = Index::new(Arc::clone(graph));
    let pairs = || graph.table_ids().filter_map(|table| Some((table, kept[table.0]?)));
    for (table, before) in pairs() {
        for row in old.all_rows(before).map(|row| old.row(before, row)) {
            index.insert(table, Row { cells: row.cells.clone(), ..*row });
        }
        let with_old_key = |key: KeyId| Some((key, old.graph.key_of(before, &graph[key].columns)?));
        for (key, old_key) in graph.controls(table).filter_map(with_old_key) {
            for (value, entry) in old.entries(old_key) {
                index.set_entry(key, value, Some(Entry { root: false, ..*entry }));
                batch.loads.extend((!entry.complete).then(|| (key, value.clone())));
                batch.orphans.push((key, value.clone()));
                batch.controls.insert((key, value.clone()));
            }
        }
    }
    graph.table_ids().for_each(|table| batch.stamp_table(table));
    let mut step = Step::new(&mut index, batch);
    for root in roots {
        step.add_fill_value(root);
    }
    for (table, _) in pairs() {
        for row in step.index.all_rows(table).collect::<Vec<_>>() {
            step.add_references(table, row);
            step.release(table, row);
        }
    }
    step.collect();
    index
}
