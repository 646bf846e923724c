//! Carrying the cached rows over from one graph to the next, after a migration.

use std::sync::Arc;

use super::{Batch, Step};
use crate::cache::{Entry, Index, Row, Stripe, Value};
use crate::catalog::Key;
use crate::group::{Graph, KeyId, TableId};

/// A table whose rows the store still has.
pub struct Kept {
    /// Its id in the old graph.
    pub before: TableId,
    /// Its rows, if the new graph tracks other columns of them than the old index has.
    rows: Option<Vec<Row>>,
}

impl Kept {
    pub fn as_it_is(before: TableId) -> Self {
        Self { before, rows: None }
    }

    /// The same with the `cells` that `table` has in the new `graph`, as the store gave them.
    /// `None` if they do not name exactly the rows of the `old` index.
    pub fn with_cells(
        old: &Index,
        before: TableId,
        graph: &Graph,
        table: TableId,
        cells: Vec<Key>,
    ) -> Option<Self> {
        let row = |cells: Key| {
            let name = cells.project(&graph[graph[table].identity].cells)?;
            let known = old.rows(old.graph[before].identity, &name).next()?;
            Some(Row { cells, ..*old.row(before, known) })
        };
        let rows: Vec<_> = cells.into_iter().map(row).collect::<Option<_>>()?;
        (rows.len() == old.size(before).0).then_some(Self { before, rows: Some(rows) })
    }
}

/// Builds the index for `graph` from the old one. `kept` has an entry for each table of `graph`.
/// `roots` are the fill values; those whose rows were not kept become pending.
pub fn transfer(
    old: &Index,
    graph: &Arc<Graph>,
    kept: &[Option<Kept>],
    roots: &[Value],
    batch: &mut Batch,
) -> Index {
    let mut index = Index::new(Arc::clone(graph));
    let pairs = || graph.table_ids().filter_map(|table| Some((table, kept[table.0].as_ref()?)));
    for (table, &Kept { before, ref rows }) in pairs() {
        let insert = |row: &Row| _ = index.insert(table, Row { cells: row.cells.clone(), ..*row });
        match rows {
            Some(rows) => rows.iter().for_each(insert),
            None => old.all_rows(before).map(|row| old.row(before, row)).for_each(insert),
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
        let keeps = |kept: &Kept| keeps_ways_in(&old.graph, kept.before, graph, table);
        if !kept[table.0].as_ref().is_some_and(keeps) {
            batch.stamp_table(graph, table);
        }
    }
    let left = old.graph.tables.iter().filter(|it| graph.table_of(it.relation.oid).is_none());
    batch.stripes.extend(left.map(|it| Stripe::of_table(it.relation.oid)));
    let mut step = Step::new(&mut index, batch);
    let was_whole = pairs().filter(|(_, kept)| old.loaded_whole(kept.before).is_some());
    step.all_rows_of = was_whole.map(|(table, _)| table).collect();
    for root in roots {
        step.add_fill_value(root);
    }
    // No row is dropped before all references are known, since one of them may call for it.
    for (table, _) in pairs().filter(|(table, _)| graph.rccs_from(*table).next().is_some()) {
        for row in step.index.all_rows(table).collect::<Vec<_>>() {
            step.add_references(table, row);
        }
    }
    step.all_rows_of.clear();
    for (table, _) in pairs() {
        if graph[table]
            .whole
            .is_some_and(|whole| step.index.entry(whole, &Key::default()).is_some())
        {
            continue;
        }
        for row in step.index.all_rows(table).collect::<Vec<_>>() {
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
    old.stamped_keys(before).all(|key| {
        new.key_of(table, &old[key].columns).is_some_and(|now| {
            let is_kept = |&source: &KeyId| {
                successor(source).is_some_and(|it| new[now].sources.contains(&it))
            };
            new.stamped_keys(table).any(|stamped| stamped == now)
                && new[now].classes == old[key].classes
                && (new[now].is_control() || !old[key].is_control())
                && old[key].sources.iter().all(is_kept)
        })
    })
}
