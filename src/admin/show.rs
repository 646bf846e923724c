//! The `SHOW CACHE` statements.

use std::sync::Arc;

use super::outcome::Rows;
use super::status::Status;
use crate::cache::{Index, Queries, Query, Timing};
use crate::catalog::Key;
use crate::config::Config;
use crate::group::{Cycle, Graph};
use crate::proxy::Proxy;
use crate::sql::Reason;
use crate::upkeep::Usage;

pub fn row<const N: usize>(values: [String; N]) -> Vec<Option<String>> {
    values.into_iter().map(Some).collect()
}

pub fn pairs(lines: Vec<(&str, String)>) -> Rows {
    lines.into_iter().map(|(name, value)| row([name.into(), value])).collect()
}

/// Only an administrator gets the text of other roles' queries.
pub async fn status(proxy: &Proxy, is_admin: bool) -> Rows {
    let (cache, counters) = (&proxy.cache, &proxy.cache.counters);
    let Status { state, reason, lag, clients, contents, suspended, uncached, distrusted } =
        Status::read(cache).await;
    let (memo_hits, store_hits) = (counters.memo_hits.get(), counters.store_hits.get());
    let mut lines = vec![
        ("state", state.into()),
        ("reason", reason),
        ("consistency", proxy.config().consistency.name().into()),
        ("lag_ms", lag.map(|lag| lag.as_millis().to_string()).unwrap_or_default()),
        ("position", cache.freshness.applied().to_string()),
    ];
    let numbers = [
        ("clients", clients),
        ("hits", memo_hits + store_hits),
        ("memo_hits", memo_hits),
        ("store_hits", store_hits),
        ("misses", counters.misses.get()),
        ("relayed", counters.relayed.get()),
        ("fills", counters.fills.get()),
        ("evictions", counters.evictions.get()),
        ("values", contents.values),
        ("pending", contents.pending),
        ("rows", contents.rows),
        ("size_bytes", contents.size_bytes),
        ("memos", contents.memos),
        ("memo_bytes", contents.memo_bytes),
        ("samples", counters.samples.get()),
        ("differences", counters.differences.get()),
    ];
    lines.extend(numbers.map(|(name, number)| (name, number.to_string())));
    lines.extend(suspended.iter().map(|(name, why)| ("suspended", format!("{name}: {why}"))));
    lines.extend(uncached.iter().map(|(subject, why)| ("uncached", format!("{subject}: {why}"))));
    let shown = |text: &Arc<str>| {
        if is_admin { text } else { "a shape that only administrators may see" }.into()
    };
    lines.extend(distrusted.iter().map(|text| ("distrusted", shown(text))));
    pairs(lines)
}

pub const QUERY_COLUMNS: [&str; 8] =
    ["query", "calls", "hits", "hit_rate", "hit_ms", "miss_ms", "reason", "remedy"];

#[expect(clippy::cast_precision_loss, reason = "a rate has three digits")]
pub fn queries(queries: &Queries) -> Rows {
    let mean =
        |timing: &Timing| timing.mean().map(|time| format!("{:.3}", time.as_secs_f64() * 1e3));
    let each = |query: Arc<Query>| {
        let (hits, calls, reason) = (query.hits.count(), query.calls(), query.reason());
        vec![
            Some(query.text.to_string()),
            Some(calls.to_string()),
            Some(hits.to_string()),
            Some(format!("{:.3}", hits as f64 / calls as f64)),
            mean(&query.hits),
            mean(&query.misses),
            reason.as_ref().map(Reason::to_string),
            reason.as_ref().and_then(Reason::remedy),
        ]
    };
    queries.list().into_iter().map(each).collect()
}

pub fn groups(config: &Config, graph: &Graph) -> Rows {
    let mut rows = Rows::new();
    for group in &config.groups {
        let suspended = graph.suspended.iter().filter(|(name, _)| *name == group.name);
        let lines = (suspended.map(|(_, problem)| ("suspended", problem.message.clone())))
            .chain(group.fill.iter().map(|fill| ("fill", fill.column.to_string())))
            .chain(group.whole.iter().map(|(table, _)| ("whole", table.to_string())))
            .chain(
                group.rccs.iter().map(|rcc| ("rcc", format!("{} -> {}", rcc.source, rcc.target))),
            );
        rows.extend(
            lines.map(|(kind, definition)| row([group.name.clone(), kind.into(), definition])),
        );
    }
    for (zone, number) in graph.zones.iter().zip(1..) {
        let cycle =
            zone.cycle.map(Cycle::name).map(|name| format!(" ({name} cycle)")).unwrap_or_default();
        rows.push(vec![
            None,
            Some("zone".into()),
            Some(format!("{number}: {}{cycle}", graph.zone_label(zone))),
        ]);
    }
    rows
}

pub fn tables(index: &Index) -> Rows {
    let graph = &index.graph;
    let tables = graph.zones.iter().flat_map(|zone| &zone.tables).map(|&table| {
        let (rows, bytes) = index.size(table);
        row([
            graph[table].relation.label().to_string(),
            (graph[table].zone + 1).to_string(),
            rows.to_string(),
            bytes.to_string(),
        ])
    });
    tables.collect()
}

pub fn values(values: Vec<(String, Key, Usage)>) -> Rows {
    let time = |time| humantime::format_rfc3339_seconds(time).to_string();
    let each = |(column, value, usage): (String, Key, Usage)| {
        row([
            column,
            value.to_string(),
            time(usage.loaded),
            time(usage.last_used),
            usage.hits.to_string(),
        ])
    };
    values.into_iter().map(each).collect()
}
