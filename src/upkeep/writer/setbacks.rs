//! The whole tables that have turned out to be too large, or cannot be loaded.
//!
//! A whole table cannot be evicted. One that grows past the store's size would push out every fill
//! value as soon as it is loaded, and one past `max_fill_rows` would be read in vain again and
//! again. So such a table stops being whole for a while ([`retreat`](crate::group::retreat)), if the
//! proxy chose it itself or the configuration has another way to cache it.

use std::time::{Duration, Instant};

use hashbrown::HashMap;

use crate::cache::Index;
use crate::group::{Cause, Graph, Setback, TableId};

/// How long a table is not tried again. The pause doubles each time, up to the second figure.
const PAUSES: (Duration, Duration) = (Duration::from_mins(5), Duration::from_hours(24));

/// The store's `max_size`, and the table's `max_fill_rows`.
type Limits = (u64, usize);

struct Record {
    why: String,
    /// If they change, the table is tried again at once.
    limits: Limits,
    until: Instant,
    pause: Duration,
}

#[derive(Default)]
pub struct Setbacks {
    /// By the tables' OIDs.
    records: HashMap<u32, Record>,
    /// When the running graph stops fitting the records.
    due: Option<Instant>,
}

fn limits(graph: &Graph, table: TableId, max_size: u64) -> Option<Limits> {
    Some((max_size, graph[graph[table].whole?].max_fill_rows))
}

impl Setbacks {
    /// Notes that a whole table cannot stay whole, and why.
    pub fn note(&mut self, graph: &Graph, table: TableId, max_size: u64, why: String) {
        let Some(limits) = limits(graph, table, max_size) else { return };
        let (now, oid) = (Instant::now(), graph[table].relation.oid);
        self.records.retain(|_, record| record.until + PAUSES.1 > now);
        let pause = self.records.get(&oid).map_or(PAUSES.0, |it| (2 * it.pause).min(PAUSES.1));
        self.records.insert(oid, Record { why, limits, until: now + pause, pause });
        self.due = Some(now);
    }

    /// Whether a new graph is called for: a table was noted, or its pause is over.
    pub fn is_due(&self) -> bool {
        self.due.is_some_and(|due| due <= Instant::now())
    }

    /// The setbacks of the tables that `planned` has whole, for the graph that is about to start.
    pub fn of(&mut self, planned: &Graph, max_size: u64) -> Vec<Setback> {
        let now = Instant::now();
        let current = self.records.iter().filter(|(oid, record)| {
            let limits = planned.table_of(**oid).and_then(|table| limits(planned, table, max_size));
            record.until > now && limits == Some(record.limits)
        });
        self.due = current.clone().map(|(_, record)| record.until).min();
        current
            .map(|(&oid, it)| Setback { oid, cause: Cause::Unloadable(it.why.clone()) })
            .collect()
    }
}

/// The table to give up in a store that is over `max_size`: the largest learned whole one. None is
/// while evicting fill values can help, and the whole tables leave them a tenth of the store.
pub fn in_the_way(index: &Index, max_size: u64, can_evict: bool) -> Option<TableId> {
    let graph = &index.graph;
    let bytes = |table: &TableId| index.size(*table).1;
    let whole = || graph.table_ids().filter(|&table| graph[table].whole.is_some());
    let is_crowded = whole().map(|table| bytes(&table)).sum::<u64>() > max_size / 10 * 9;
    let learned = whole().filter(|&table| graph[table].learned && bytes(&table) > 0);
    learned.max_by_key(bytes).filter(|_| is_crowded || !can_evict)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::Row;
    use crate::catalog::{Key, fake};
    use crate::group::bind_text;

    /// Three whole tables with these sizes, of which the first is written and the others are learned.
    fn index(sizes: [u32; 3]) -> Index {
        let catalog = fake::catalog("a: id\nb: id\nc: id");
        let mut graph = bind_text("[[group]]\nwhole = ['a', 'b', 'c']", &catalog);
        graph.tables[1..].iter_mut().for_each(|table| table.learned = true);
        let mut index = Index::new(graph.into());
        for (table, bytes) in sizes.into_iter().enumerate() {
            index.insert(TableId(table), Row { cells: Key::from_iter(["1"]), since: 0, bytes });
        }
        index
    }

    #[test]
    fn the_largest_learned_table_goes_once_fill_values_have_no_room() {
        assert_eq!(in_the_way(&index([50, 10, 20]), 100, true), None);
        assert_eq!(in_the_way(&index([50, 10, 20]), 100, false), Some(TableId(2)));
        assert_eq!(in_the_way(&index([50, 25, 20]), 100, true), Some(TableId(1)));
        assert_eq!(in_the_way(&index([200, 0, 0]), 100, false), None);
    }

    #[test]
    fn a_table_stays_out_until_its_limits_change() {
        let (graph, mut setbacks) = (index([0; 3]).graph, Setbacks::default());
        setbacks.note(&graph, TableId(1), 100, String::new());
        assert!(setbacks.is_due());
        assert_eq!(setbacks.of(&graph, 100)[0].oid, graph.tables[1].relation.oid);
        assert!(!setbacks.is_due());
        assert_eq!(setbacks.of(&graph, 200).len(), 0);
    }
}
