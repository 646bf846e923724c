//! What must hold of the cache, stated without the writer's own code.

use std::collections::BTreeSet;

use super::backend::State;
use crate::cache::{Index, Value};
use crate::catalog::Key;
use crate::group::{Graph, KeyId};
use crate::store::Tuple;

pub fn value_of(graph: &Graph, key: KeyId, row: &Tuple) -> Option<Key> {
    graph[key].columns.iter().map(|&column| row[column].text()).collect()
}

pub fn rows_of<'a>(
    graph: &'a Graph,
    state: &'a State,
    (key, value): &'a Value,
) -> impl Iterator<Item = (&'a u8, &'a Tuple)> {
    state[super::number(graph, graph[*key].table)]
        .iter()
        .filter(|(_, row)| value_of(graph, *key, row).as_ref() == Some(value))
}

pub fn references(graph: &Graph, key: KeyId, row: &Tuple) -> Vec<Value> {
    let rccs = graph.rccs_from(graph[key].table);
    rccs.filter_map(|(source, target)| Some((target, value_of(graph, source, row)?))).collect()
}

/// `seeds`, and every value that their rows lead to.
pub fn closure(graph: &Graph, state: &State, mut open: Vec<Value>) -> BTreeSet<Value> {
    let mut reached = BTreeSet::new();
    while let Some(value) = open.pop() {
        if !reached.contains(&value) {
            open.extend(
                rows_of(graph, state, &value).flat_map(|(_, row)| references(graph, value.0, row)),
            );
            reached.insert(value);
        }
    }
    reached
}

/// The backend's rows that the index has. It must have no others, and the right keys for these.
pub fn indexed_rows(index: &Index, backend: &State) -> State {
    let graph = &index.graph;
    let mut indexed = vec![std::collections::BTreeMap::new(); backend.len()];
    for table in graph.table_ids() {
        let number = super::number(graph, table);
        for cached in index.all_rows(table) {
            let id =
                index.value(graph[table].identity, cached).unwrap().to_string().parse().unwrap();
            let row = backend[number].get(&id).expect("a cached row exists on the backend");
            for &key in &graph[table].keys {
                assert_eq!(
                    index.value(key, cached),
                    value_of(graph, key, row),
                    "a cached row is exact"
                );
            }
            indexed[number].insert(id, row.clone());
        }
        assert_eq!(index.size(table).0, indexed[number].len());
    }
    indexed
}

/// Every complete value has all its rows, and every RCC holds but for pending values.
pub fn check_constraints(index: &Index, cached: &State, backend: &State) {
    let graph = &index.graph;
    for key in graph.key_ids() {
        for (value, entry) in index.entries(key) {
            let value = (key, value.clone());
            let count = rows_of(graph, cached, &value).count();
            assert_eq!(index.rows(key, &value.1).count(), count);
            assert!(
                !entry.complete || count == rows_of(graph, backend, &value).count(),
                "{value:?} is complete"
            );
        }
        assert_eq!(
            index.pending(key),
            index.entries(key).filter(|(_, entry)| !entry.complete).count()
        );
    }
    for table in graph.table_ids() {
        for row in cached[super::number(graph, table)].values() {
            for (key, value) in references(graph, graph[table].identity, row) {
                assert!(
                    index.entry(key, &value).is_some(),
                    "a value that a row refers to is complete or pending"
                );
            }
        }
    }
}

/// The control tables hold just what the fill values reach, and each row has one of those values.
pub fn check_no_garbage(index: &Index, cached: &State) {
    let graph = &index.graph;
    let entries = || {
        graph.key_ids().flat_map(|key| {
            index.entries(key).map(move |(value, entry)| ((key, value.clone()), entry))
        })
    };
    let reached = closure(
        graph,
        cached,
        entries().filter(|(_, entry)| entry.root).map(|(value, _)| value).collect(),
    );
    assert_eq!(entries().map(|(value, _)| value).collect::<BTreeSet<_>>(), reached);
    for table in graph.table_ids() {
        for row in cached[super::number(graph, table)].values() {
            let called = |key| {
                value_of(graph, key, row).is_some_and(|value| reached.contains(&(key, value)))
            };
            assert!(graph.controls(table).any(called), "no value calls for {row:?}");
        }
    }
}

/// One step of a join: these columns of the rows so far equal a key.
pub type Link = (Vec<usize>, KeyId);

/// The rows at each step of a join from `start`.
pub fn join(graph: &Graph, state: &State, start: &Value, path: &[Link]) -> Vec<Vec<Tuple>> {
    let rows = |values: &BTreeSet<Value>| -> Vec<_> {
        values
            .iter()
            .flat_map(|value| rows_of(graph, state, value))
            .map(|(_, row)| row.clone())
            .collect()
    };
    let mut steps = vec![rows(&BTreeSet::from([start.clone()]))];
    for (columns, target) in path {
        let value = |row: &Tuple| columns.iter().map(|&at| row[at].text()).collect::<Option<Key>>();
        let values = steps.last().unwrap().iter().filter_map(|row| Some((*target, value(row)?)));
        steps.push(rows(&values.collect()));
    }
    steps
}
