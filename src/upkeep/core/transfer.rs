//! Carrying the cached rows over from one graph to the next, after a migration.

use std::sync::Arc;

use super::{Batch, Step};
use crate::cache::{Entry, Index, Row, Stripe, Value};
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
    for table in graph.table_ids() {
        if !kept[table.0].is_some_and(|before| keeps_ways_in(&old.graph, before, graph, table)) {
            batch.stamp_table(graph, table);
        }
    }
    let left = old.graph.tables.iter().filter(|it| graph.table_of(it.relation.oid).is_none());
    batch.stripes.extend(left.map(Stripe::of_table));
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

/// Whether every way by which a query could reach the table's rows in the `old` graph is still there.
///
/// Changes are stamped along those ways. Once `customer.id -> orders.customer_id` is gone, a new order
/// no longer stamps its customer, and so the memos that joined along that RCC must end now.
fn keeps_ways_in(old: &Graph, before: TableId, new: &Graph, table: TableId) -> bool {
    let successor =
        |key: KeyId| new.key_of(new.table_of(old[old[key].table].relation.oid)?, &old[key].columns);
    old[before].keys.iter().filter(|&&key| old[key].can_probe()).all(|&key| {
        new.key_of(table, &old[key].columns).is_some_and(|now| {
            let is_kept = |&source: &KeyId| {
                successor(source).is_some_and(|it| new[now].sources.contains(&it))
            };
            new[now].can_probe()
                && (new[now].is_control() || !old[key].is_control())
                && old[key].sources.iter().all(is_kept)
        })
    })
}
