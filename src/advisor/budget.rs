//! How much advised constraints may load for one value.

use crate::group::{Graph, KeyId, Statistics};

/// The most rows that one value may load on average. It is a tenth of the default `max_fill_rows`,
/// since some values are far above the average.
const MAX_ROWS: f64 = 10_000.0;
/// The share of a large table that one value may load.
const MAX_SHARE: f64 = 0.1;
/// Of a table with no more rows than this, one value may load all.
pub const SMALL_TABLE: f64 = 1000.0;

/// Fails, with the reason, if changing the graph from `before` to `after` makes some fill value
/// load too many rows.
pub fn check(statistics: &Statistics, before: &Graph, after: &Graph) -> Result<(), String> {
    // A whole table's own rows have their own budget, but what its RCCs bring counts here.
    let load = |graph: &Graph, key: KeyId| -> Vec<(u32, f64)> {
        let tables = statistics.estimate(graph, key).tables.into_iter();
        let partial = tables.filter(|&(table, _)| graph[table].whole.is_none());
        partial.map(|(table, rows)| (graph[table].relation.oid, rows)).collect()
    };
    let total = |load: &[(u32, f64)]| load.iter().map(|(_, rows)| rows).sum::<f64>();
    for key in after.fill_keys() {
        let (oid, label) = (after[after[key].table].relation.oid, after.label(key));
        let known =
            before.table_of(oid).and_then(|table| before.key_of(table, &after[key].columns));
        let old = known.filter(|&key| !before[key].fill.is_empty()).map(|key| load(before, key));
        let new = load(after, key);
        for &(table, rows) in &new {
            let grows = !old.iter().flatten().any(|&(it, was)| it == table && rows < was + 0.5);
            let all = statistics.rows(table);
            if let Some(table) = after.table_of(table)
                && grows
                && rows > SMALL_TABLE.max(all * MAX_SHARE)
            {
                let name = after[table].relation.label();
                return Err(format!("{label} would load {rows:.0} of the {all:.0} rows of {name}"));
            }
        }
        let (rows, was) = (total(&new), old.as_deref().map(total));
        if rows > MAX_ROWS && was.is_none_or(|was| rows > was + 0.5) {
            return Err(format!("{label} would load {rows:.0} rows"));
        }
    }
    Ok(())
}
