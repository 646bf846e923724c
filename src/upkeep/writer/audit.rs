//! The checks of `CACHE VERIFY`. Each copies what it needs from the index when it is created. It
//! can then run on another thread while the writer goes on, against a snapshot of the store from
//! that same moment.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashbrown::HashMap;

use crate::cache::{Index, Value};
use crate::catalog::{Catalog, Key};
use crate::group::{Graph, KeyId, TableId};
use crate::store::{Audit, Datum, Tuple};
use crate::upkeep::command::Violation;
use crate::upkeep::core::{Fetched, identity, references};

/// A verification reports at most this many violations.
pub const MAX_VIOLATIONS: usize = 1000;

fn violation(graph: &Graph, table: TableId, name: &dyn ToString, what: String) -> Violation {
    [graph[table].relation.label().to_string(), name.to_string(), what]
}

/// A comparison of the store with rows of the backend, which have been replayed to the store's
/// position.
pub struct Comparison {
    catalog: Arc<Catalog>,
    graph: Arc<Graph>,
    fetched: Fetched,
    /// Those of the rows' values that are in a control table, and whether each is complete.
    entries: HashMap<Value, bool>,
}

impl Comparison {
    pub fn new(catalog: Arc<Catalog>, index: &Index, fetched: Fetched) -> Self {
        let entry = |value: Value| index.entry(value.0, &value.1).map(|it| (value, it.complete));
        let values = fetched.covered().cloned().chain(fetched.references());
        let entries = values.filter_map(entry).collect();
        Self { catalog, graph: Arc::clone(&index.graph), fetched, entries }
    }

    /// Checks every value that the rows cover and that is in a control table.
    pub async fn check(&self, audit: &Audit) -> anyhow::Result<Vec<Violation>> {
        let (graph, by_value) = (&*self.graph, self.fetched.by_value());
        let mut by_key: BTreeMap<KeyId, Vec<&Key>> = BTreeMap::new();
        for (key, value) in self.fetched.covered().filter(|&it| self.entries.contains_key(it)) {
            by_key.entry(*key).or_default().push(value);
        }
        let mut found = Vec::new();
        for (key, values) in by_key {
            let table = graph[key].table;
            let mut report = |name: &dyn ToString, what: String| {
                found.extend(
                    (found.len() < MAX_VIOLATIONS).then(|| violation(graph, table, name, what)),
                );
            };
            let name = |row: &Tuple| identity(graph, table, row).unwrap_or_default();
            let is_complete = |value: &Key| self.entries[&(key, value.clone())];
            let mut expected = HashMap::new();
            for &value in &values {
                let rows = by_value.get(&(key, value.clone())).into_iter().flatten();
                expected.extend(rows.map(|&keyed| (name(&keyed.1), (keyed, value))));
            }
            let compare = |own: Tuple| {
                let Some(((cells, row), _)) = expected.remove(&name(&own)) else {
                    let label = graph.label(key);
                    return report(
                        &name(&own),
                        format!("the backend has no such row for its value of {label}"),
                    );
                };
                let differs =
                    |&at: &usize| row[at] != Datum::Unchanged && own.get(at) != Some(&row[at]);
                if let Some(at) = (0..row.len()).find(differs) {
                    let column = &graph[table].relation.columns[at].name;
                    report(&name(row), format!("the row differs from the backend's in {column}"));
                }
                for (target, _) in
                    references(graph, table, cells).filter(|it| !self.entries.contains_key(it))
                {
                    report(
                        &name(row),
                        format!("the row's RCC to {} does not hold", graph.label(target)),
                    );
                }
            };
            audit.rows(&self.catalog, graph, key, &values, compare).await?;
            for (name, _) in expected.iter().filter(|(_, (_, value))| is_complete(value)) {
                report(name, "the row is missing from the store".into());
            }
            let complete = values.iter().filter(|value| is_complete(value));
            let complete: Vec<_> = complete.map(ToString::to_string).collect();
            for at in audit.unlisted(key, &complete, &graph.encoding).await? {
                let label = graph.label(key);
                report(
                    &complete[at],
                    format!("the value is missing from the control table of {label}"),
                );
            }
        }
        Ok(found)
    }
}

/// How many rows and complete values the store should have.
pub struct Counts {
    graph: Arc<Graph>,
    rows: Vec<usize>,
    values: Vec<usize>,
}

impl Counts {
    pub fn of(index: &Index) -> Self {
        let graph = Arc::clone(&index.graph);
        let rows = graph.table_ids().map(|table| index.size(table).0).collect();
        let values = graph.key_ids().map(|key| index.complete(key)).collect();
        Self { graph, rows, values }
    }

    /// Compares the counts with the store's. This finds surplus rows and values, which a
    /// [`Comparison`] misses because no fill value leads to them.
    pub async fn check(&self, audit: &Audit) -> anyhow::Result<Vec<Violation>> {
        let (graph, mut found) = (&*self.graph, Vec::new());
        for table in graph.table_ids() {
            let (stored, known) = (audit.row_count(graph, table).await?, self.rows[table.0]);
            if stored != known {
                let what = format!("the store has {stored} rows instead of {known}");
                found.push(violation(graph, table, &"", what));
            }
            for key in graph.controls(table) {
                let (stored, known, name) =
                    (audit.value_count(key).await?, self.values[key.0], graph.label(key));
                if stored != known {
                    let what = format!(
                        "the control table of {name} has {stored} values instead of {known}"
                    );
                    found.push(violation(graph, table, &"", what));
                }
            }
        }
        Ok(found)
    }
}
