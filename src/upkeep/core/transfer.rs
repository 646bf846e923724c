//! Handing the cache on from one graph to the next, after a migration.

use std::sync::Arc;

use super::{Batch, Step};
use crate::cache::{Entry, Index, Row, Value};
use crate::group::{Graph, KeyId, TableId};

/// Builds the index for `graph`. `kept` names, for each of its tables, the one of the old index
/// whose rows are still in the store. `roots` are the fill values, which load again where needed.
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
        let twin = |key: KeyId| Some((key, old.graph.key_of(before, &graph[key].columns)?));
        for (key, old_key) in graph.controls(table).filter_map(twin) {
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
        step.want(root);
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
