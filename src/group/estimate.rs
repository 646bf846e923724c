//! How many rows one fill value loads, by the backend's statistics.
//!
//! Along each RCC, the rows loaded so far have some number of distinct values in its source, and
//! each of those selects its share of the target's table. With 200,000 orders of 20,000 customers,
//! `customer.id -> orders.customer_id` turns one value into ten rows. Like the planner's, these
//! figures are averages, and take columns to be independent.

use std::collections::{BTreeMap, HashMap};

use super::{Cycle, Graph, KeyId, TableId};

/// The statistics of each table, by its OID.
#[derive(Default)]
pub struct Statistics(pub HashMap<u32, TableStatistics>);

/// A table's number of rows, and the statistics of its columns by name.
#[derive(Default, Clone)]
pub struct TableStatistics {
    pub rows: f64,
    /// The bytes that one row takes in the store.
    pub width: f64,
    pub columns: HashMap<String, ColumnStatistics>,
    /// Whether the figures come from the first rows of a large table that was never analysed.
    pub rough: bool,
}

impl TableStatistics {
    /// The bytes that all its rows take in the store.
    #[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "it saturates")]
    pub fn bytes(&self) -> u64 {
        (self.rows * self.width) as u64
    }
}

/// How a column's values are distributed.
#[derive(Clone, Copy)]
pub struct ColumnStatistics {
    pub distinct: f64,
    /// The share of the rows in which it is not NULL.
    pub present: f64,
}

/// The rows that one value brings into each table, from the top.
#[derive(Default)]
pub struct Estimate {
    pub tables: Vec<(TableId, f64)>,
    /// Whether it runs through a heterogeneous cycle, where statistics cannot tell how far it goes.
    pub open_ended: bool,
}

impl Estimate {
    pub fn total(&self) -> f64 {
        self.tables.iter().map(|(_, rows)| rows).sum()
    }

    /// Puts it into words, as in "about 51 rows (customer 1, orders 10, line 40)".
    pub fn describe(&self, graph: &Graph) -> String {
        if self.open_ended {
            return "up to max_fill_rows, through a heterogeneous cycle".into();
        }
        let each = self.tables.iter().map(|&(table, rows)| {
            let digits = usize::from(rows > 0.05 && rows < 0.95);
            format!("{} {rows:.digits$}", graph[table].relation.label())
        });
        let total = format!("{:.0}", self.total().abs());
        let unit = if total == "1" { "row" } else { "rows" };
        match self.tables.len() {
            1 => format!("about {total} {unit}"),
            _ => format!("about {total} {unit} ({})", each.collect::<Vec<_>>().join(", ")),
        }
    }
}

/// How many values become complete in one control column, and how many rows they bring.
#[derive(Clone, Copy, Default)]
struct Inflow {
    values: f64,
    rows: f64,
}

impl Statistics {
    pub fn rows(&self, relation: u32) -> f64 {
        self.0.get(&relation).map_or(0.0, |table| table.rows)
    }

    pub fn column(&self, relation: u32, name: &str) -> Option<ColumnStatistics> {
        self.0.get(&relation)?.columns.get(name).copied()
    }

    /// Estimates what one value of `start` loads, by going through the zones from the top.
    pub fn estimate(&self, graph: &Graph, start: KeyId) -> Estimate {
        let model = Model { statistics: self, graph };
        let reached = graph.reach([start]);
        let seed = Inflow { values: 1.0, rows: model.present(start) / model.distinct(start) };
        let (mut inflows, mut estimate) = (BTreeMap::new(), Estimate::default());
        for zone in &graph.zones {
            let inside = |key: &KeyId| zone.tables.contains(&graph[*key].table);
            let keys: Vec<_> = reached.iter().copied().filter(inside).collect();
            if keys.is_empty() {
                continue;
            }
            estimate.open_ended |= zone.cycle == Some(Cycle::Heterogeneous);
            // In a cycle, a value needs at most this many rounds to get to every key.
            for &key in keys.iter().cycle().take(keys.len() * keys.len()) {
                let mut inflow = if key == start { seed } else { Inflow::default() };
                let mut circling = Inflow::default();
                for &source in &graph[key].sources {
                    let values = model.values(source, &inflows);
                    let rows = values * model.fan_out(source, key);
                    if inside(&source) {
                        // Values that come back round a cycle are mostly loaded already, so we take
                        // the largest inflow and not the sum.
                        circling.values = circling.values.max(values);
                        circling.rows = circling.rows.max(rows);
                    } else {
                        inflow.values += values;
                        inflow.rows += rows;
                    }
                }
                let rows = inflow.rows.max(circling.rows).min(model.present(key));
                inflows.insert(key, Inflow { values: inflow.values.max(circling.values), rows });
            }
            for &table in &zone.tables {
                let rows = model.combine(table, &inflows, |_, inflow| inflow.rows);
                estimate.tables.push((table, rows.min(model.rows(table))));
            }
        }
        estimate
    }
}

/// The statistics, seen through the graph's tables and keys.
struct Model<'a> {
    statistics: &'a Statistics,
    graph: &'a Graph,
}

impl Model<'_> {
    fn rows(&self, table: TableId) -> f64 {
        self.statistics.rows(self.graph[table].relation.oid)
    }

    fn columns(&self, key: KeyId) -> impl Iterator<Item = ColumnStatistics> {
        let relation = &self.graph[self.graph[key].table].relation;
        let unknown =
            ColumnStatistics { distinct: self.statistics.rows(relation.oid), present: 1.0 };
        self.graph[key].columns.iter().map(move |&at| {
            self.statistics.column(relation.oid, &relation.columns[at].name).unwrap_or(unknown)
        })
    }

    /// The rows of its table in which the key has a value.
    fn present(&self, key: KeyId) -> f64 {
        let share = self.columns(key).map(|column| column.present).fold(1.0, f64::min);
        self.rows(self.graph[key].table) * share
    }

    fn distinct(&self, key: KeyId) -> f64 {
        let combinations = if self.graph[key].unique {
            f64::INFINITY
        } else {
            self.columns(key).map(|column| column.distinct).product()
        };
        combinations.min(self.present(key)).max(1.0)
    }

    /// The rows that one value of `source` finds in `target`.
    fn fan_out(&self, source: KeyId, target: KeyId) -> f64 {
        // A unique source is most likely what the target refers to. Its row count is then a better
        // figure than a sampled number of values, or a product over columns that go together.
        let values = if self.graph[source].unique && self.graph[target].columns.len() > 1 {
            self.distinct(source)
        } else {
            self.distinct(source).max(self.distinct(target))
        };
        (self.present(target) / values).min(if self.graph[target].unique { 1.0 } else { f64::MAX })
    }

    /// How many distinct values the loaded rows have in `key`.
    fn values(&self, key: KeyId, inflows: &BTreeMap<KeyId, Inflow>) -> f64 {
        let (table, distinct) = (self.graph[key].table, self.distinct(key));
        let values = self.combine(table, inflows, |entry, inflow| {
            if self.graph[key].columns.iter().all(|at| self.graph[entry].columns.contains(at)) {
                return inflow.values.min(inflow.rows);
            }
            // A value is missing from the loaded rows only if all rows that have it are missing.
            // Each row is taken to be loaded independently, with the probability `share`.
            let share = inflow.rows / self.rows(table).max(1.0);
            distinct * (1.0 - (1.0 - share).powf(self.present(key) / distinct))
        });
        values.min(distinct)
    }

    /// Combines a figure over the keys by which rows enter `table`. That is their sum or, in a
    /// cycle, their maximum, since there they lead to the same rows.
    fn combine(
        &self,
        table: TableId,
        inflows: &BTreeMap<KeyId, Inflow>,
        figure: impl Fn(KeyId, Inflow) -> f64,
    ) -> f64 {
        let keys = self.graph[table].keys.iter();
        let each = keys.filter_map(|key| Some(figure(*key, *inflows.get(key)?)));
        let cyclic = self.graph.zones[self.graph[table].zone].cycle.is_some();
        each.fold(0.0, |all, one| if cyclic { one.max(all) } else { one + all })
    }
}
