//! The `SHOW CACHE` statements.

use std::sync::atomic::Ordering::SeqCst;

use crate::cache::{Index, Moment};
use crate::catalog::Key;
use crate::config::Config;
use crate::group::{Cycle, Graph};
use crate::session::{Proxy, Rows};
use crate::upkeep::Usage;

fn row<const N: usize>(values: [String; N]) -> Vec<Option<String>> {
    values.into_iter().map(Some).collect()
}

pub fn pairs(lines: Vec<(&str, String)>) -> Rows {
    lines.into_iter().map(|(name, value)| row([name.into(), value])).collect()
}

pub async fn status(proxy: &Proxy) -> Rows {
    let (cache, config) = (&proxy.cache, proxy.config());
    let (freshness, counters, generation) = (&cache.freshness, &cache.counters, cache.generation());
    let (state, reason) = match &generation {
        Err(why) => ("relaying", why.as_str()),
        Ok(_) if cache.paused.load(SeqCst) => ("paused", "CACHE PAUSE"),
        Ok(_) if !freshness.is_recent() => {
            ("stale", "the change stream is behind by more than max_staleness")
        }
        Ok(_) => ("serving", ""),
    };
    let fresh_as_of = Some(freshness.fresh_as_of())
        .filter(|&moment| generation.is_ok() && moment > Moment::default());
    let (memo_hits, store_hits) = (counters.memo_hits.get(), counters.store_hits.get());
    let mut lines = vec![
        ("state", state.into()),
        ("reason", reason.into()),
        ("consistency", config.consistency.name().into()),
        (
            "lag_ms",
            fresh_as_of.map(|moment| moment.elapsed().as_millis().to_string()).unwrap_or_default(),
        ),
        ("position", freshness.applied().to_string()),
        (
            "clients",
            counters.connections.get().saturating_sub(counters.disconnections.get()).to_string(),
        ),
    ];
    let mut numbers = vec![
        ("hits", memo_hits + store_hits),
        ("memo_hits", memo_hits),
        ("store_hits", store_hits),
        ("misses", counters.misses.get()),
        ("relayed", counters.relayed.get()),
        ("fills", counters.fills.get()),
        ("evictions", counters.evictions.get()),
    ];
    let mut sizes = [0; 6];
    if let Ok(generation) = &generation {
        let (index, graph) = (generation.index.read().await, &generation.graph);
        let filled = graph
            .key_ids()
            .filter(|&key| !graph[key].fill.is_empty() && !graph[key].columns.is_empty());
        sizes = [
            filled
                .flat_map(|key| index.entries(key))
                .filter(|(_, entry)| entry.root && entry.complete)
                .count() as u64,
            graph.key_ids().map(|key| index.pending(key) as u64).sum(),
            graph.table_ids().map(|table| index.size(table).0 as u64).sum(),
            index.bytes(),
            generation.memos.count() as u64,
            generation.memos.bytes(),
        ];
    }
    numbers.extend(
        ["values", "pending", "rows", "size_bytes", "memos", "memo_bytes"].into_iter().zip(sizes),
    );
    lines.extend(numbers.into_iter().map(|(name, number)| (name, number.to_string())));
    let suspended = generation.iter().flat_map(|generation| &generation.graph.suspended);
    lines.extend(
        suspended.map(|(name, problem)| ("suspended", format!("{name}: {}", problem.message))),
    );
    pairs(lines)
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
