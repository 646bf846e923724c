//! Bringing the store in line with a new graph, with as many of its rows as stay valid.

use std::collections::HashSet;

use super::Writer;
use crate::cache::Generation;
use crate::catalog::{Catalog, Relation};
use crate::group::{CacheTable, Cause, Graph, Setback, TableId, retreat};
use crate::store::Editor;
use crate::upkeep::core::{Kept, cells};

/// The store, ready for `graph`.
pub struct Rebuilt {
    pub graph: Graph,
    /// For each table, what it has kept of the previous generation's rows.
    pub kept: Vec<Option<Kept>>,
    /// The tables that must be emptied, since the store has rows of them that are not kept.
    pub spoiled: Vec<TableId>,
}

impl Writer<'_> {
    /// Sets up the store and the editor for the `planned` graph, or for as much of it as fits.
    pub(super) async fn rebuild(
        &mut self,
        catalog: &mut Catalog,
        planned: Graph,
    ) -> anyhow::Result<Rebuilt> {
        self.mirror.survey(catalog).await?;
        let old = &*self.generation;
        let is_intact = |table: &&CacheTable| {
            old.graph.table_of(table.relation.oid).is_some_and(|before| {
                let before = &old.graph[before];
                before.copied == table.copied
                    && has_same_rows(old, &before.relation, catalog, &table.relation)
            })
        };
        let mut intact: HashSet<_> =
            planned.tables.iter().filter(is_intact).map(|table| table.relation.oid).collect();
        let mut setbacks = self.setbacks.of(&planned, self.config.store.max_size);
        let reduced = loop {
            let reduced = (!setbacks.is_empty())
                .then(|| retreat(&planned, &self.config.groups, catalog, &setbacks));
            let graph = reduced.as_ref().unwrap_or(&planned);
            let mut unfit = self.mirror.build(catalog, graph, &mut intact).await?;
            if unfit.is_empty() {
                match Editor::connect(&self.mirror.address, catalog, graph).await? {
                    Ok(editor) => {
                        self.editor = editor;
                        break reduced;
                    }
                    Err(found) => unfit = found,
                }
            }
            for (table, state) in unfit {
                let oid = graph[table].relation.oid;
                setbacks.retain(|setback| setback.oid != oid);
                setbacks.push(Setback { oid, cause: Cause::Unstorable(state) });
            }
        };
        let graph = reduced.unwrap_or(planned);
        let (mut kept, mut spoiled) = (Vec::new(), Vec::new());
        for table in graph.table_ids() {
            let oid = graph[table].relation.oid;
            let before = old.graph.table_of(oid).filter(|_| intact.contains(&oid));
            kept.push(match before {
                Some(before) if old.graph[before].tracked != graph[table].tracked => {
                    let reread = self.reread(before, &graph, table).await?;
                    spoiled.extend(reread.is_none().then_some(table));
                    reread
                }
                before => before.map(Kept::as_it_is),
            });
        }
        Ok(Rebuilt { graph, kept, spoiled })
    }

    /// Reads a table's new cells from the store, which spares the backend a new load.
    async fn reread(
        &self,
        before: TableId,
        graph: &Graph,
        table: TableId,
    ) -> anyhow::Result<Option<Kept>> {
        let mut all = Vec::new();
        let visit = |row| all.extend(cells(graph, table, &row, None));
        self.editor.read_tracked(graph, table, visit).await?;
        Ok(self.with_index(|old| Kept::with_cells(old, before, graph, table, all)).await)
    }
}

/// Whether the stream has reported all that a migration did to a table's rows. `a` is the table in
/// the `old` generation, and `b` the same table in `catalog`.
pub fn has_same_rows(old: &Generation, a: &Relation, catalog: &Catalog, b: &Relation) -> bool {
    // Swapping two labels of an enum, or dropping and adding a field of a composite type, changes
    // rows without touching them.
    let types = |catalog: &Catalog| {
        let mut types = Vec::new();
        b.columns.iter().for_each(|column| catalog.type_closure(column.type_oid, &mut types));
        let found = types.iter().map(|oid| &catalog.types[oid]);
        found.map(|found| (found.labels.clone(), found.fields.clone())).collect::<Vec<_>>()
    };
    let unique = |table: &Relation| {
        let unique = table.indexes.iter().filter(|index| index.unique);
        unique.map(|it| (it.columns.clone(), it.primary, it.replica_identity)).collect::<Vec<_>>()
    };
    // The store knows a table by its name, so two that have swapped names have each other's rows.
    (&a.schema, &a.name) == (&b.schema, &b.name)
        && a.storage == b.storage
        && a.membership == b.membership
        && old.catalog.is_streamed(a) == catalog.is_streamed(b)
        && a.columns == b.columns
        && unique(a) == unique(b)
        && types(&old.catalog) == types(catalog)
}
