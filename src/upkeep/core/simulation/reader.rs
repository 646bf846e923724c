//! Readers: random joins, whose answers must stay the backend's until one of their stripes is stamped.

use std::sync::Arc;

use fastrand::Rng;

use super::backend::{State, VALUES};
use super::invariant::{self, Link};
use crate::cache::{Index, Stripe, Value, probe};
use crate::group::{Graph, KeyId, TableId};
use crate::sql::{Lookup, Narrowing, Occurrence, Way};
use crate::store::Tuple;

/// A join that a reader has answered from the store.
pub struct Answer {
    /// The graph under which it was answered.
    graph: Arc<Graph>,
    start: Value,
    path: Vec<Link>,
    pub stripes: Vec<Stripe>,
    rows: Vec<Vec<Tuple>>,
}

impl Answer {
    /// Probes a random join, and returns the store's answer if it is a hit.
    pub fn try_one(random: &mut Rng, index: &Index, store: &State) -> Option<Self> {
        let graph = Arc::clone(&index.graph);
        let keys: Vec<_> = graph.table_ids().flat_map(|table| graph.stamped_keys(table)).collect();
        let key = *random.choice(&keys)?;
        let value = graph[key].columns.iter().map(|_| random.u8(..VALUES).to_string()).collect();
        let (start, mut occurrences, mut path) = ((key, value), vec![entered(&graph, key)], vec![]);
        for from in 0..random.usize(..4) {
            let table = occurrences[from].table;
            let Some((occurrence, link)) = joined(random, &graph, &keys, from, table) else {
                break;
            };
            occurrences.push(occurrence);
            path.push(link);
        }
        let proof = probe(index, &occurrences, |_| Some(vec![Clone::clone(&start.1)])).ok()?;
        let rows = invariant::join(&graph, store, &start, &path);
        Some(Self { graph, start, path, stripes: proof.stripes, rows })
    }

    pub fn check(&self, backend: &State) {
        let rows = invariant::join(&self.graph, backend, &self.start, &self.path);
        assert_eq!(self.rows, rows, "an answer without a stamp is the backend's");
    }
}

/// An occurrence with a condition on `key`.
fn entered(graph: &Graph, key: KeyId) -> Occurrence {
    let (table, lookups) = (graph[key].table, || vec![Lookup { key, columns: Vec::new() }]);
    let entry = graph[key].can_probe().then(|| Way::Entry(lookups()));
    let ways = entry.into_iter().chain(graph[table].whole.map(Way::Whole)).collect();
    let narrowings = graph[table].whole.map(|_| Narrowing::Entry(lookups())).into_iter().collect();
    Occurrence { table, ways, narrowings }
}

/// An occurrence that is joined from one of `table`: along an RCC, or from any of its cells to one of
/// the `keys` of a whole table.
fn joined(
    random: &mut Rng,
    graph: &Graph,
    keys: &[KeyId],
    from: usize,
    table: TableId,
) -> Option<(Occurrence, Link)> {
    let target = *random.choice(keys)?;
    let (to, tracked) = (graph[target].table, &graph[table].tracked);
    if let Some(whole) = graph[to].whole.filter(|&whole| whole != target) {
        let cells: Vec<_> =
            graph[target].columns.iter().map(|_| random.usize(..tracked.len())).collect();
        let columns = cells.iter().map(|&cell| tracked[cell].0).collect();
        let narrowings = vec![Narrowing::Join { from, cells, target }];
        let occurrence = Occurrence { table: to, ways: vec![Way::Whole(whole)], narrowings };
        return Some((occurrence, (columns, target)));
    }
    let (source, target) = random.choice(graph.rccs_from(table).collect::<Vec<_>>())?;
    let ways = vec![Way::Join { from, source, target }];
    let occurrence = Occurrence { table: graph[target].table, ways, narrowings: Vec::new() };
    Some((occurrence, (graph[source].columns.clone(), target)))
}
