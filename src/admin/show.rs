//! The `SHOW CACHE` statements.

use std::sync::Arc;

use super::outcome::Rows;
use super::remedies::remedies;
use super::status::Status;
use super::tables::TableReport;
use crate::cache::{Query, Timing};
use crate::catalog::Key;
use crate::config::Config;
use crate::group::{Cycle, Graph};
use crate::pool::RoleReport;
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
    let mut lines = vec![
        ("state", state.into()),
        ("reason", reason),
        ("consistency", proxy.config().consistency.name().into()),
        ("lag_ms", lag.map(|lag| lag.as_millis().to_string()).unwrap_or_default()),
        ("position", cache.freshness.applied().to_string()),
    ];
    let numbers = [
        ("clients", clients),
        ("hits", counters.hits()),
        ("memo_hits", counters.memo_hits.get()),
        ("store_hits", counters.store_hits.get()),
        ("kept_hits", counters.kept_hits.get()),
        ("session_hits", counters.session_hits.get()),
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
pub async fn queries(proxy: &Proxy) -> Rows {
    let queries = proxy.cache.queries.list();
    let remedies = remedies(proxy, &queries).await;
    let mean =
        |timing: &Timing| timing.mean().map(|time| format!("{:.3}", time.as_secs_f64() * 1e3));
    let each = |(query, remedy): (Arc<Query>, _)| {
        let (hits, calls, reason) = (query.hits.count(), query.calls(), query.reason());
        vec![
            Some(query.text.to_string()),
            Some(calls.to_string()),
            Some(hits.to_string()),
            Some(format!("{:.3}", hits as f64 / calls as f64)),
            mean(&query.hits),
            mean(&query.misses),
            reason.as_ref().map(Reason::to_string),
            remedy,
        ]
    };
    queries.into_iter().zip(remedies).map(each).collect()
}

pub fn groups(config: &Config, graph: &Graph) -> Rows {
    let mut rows = Rows::new();
    for group in &config.groups {
        let suspended = graph.suspended.iter().filter(|(name, _)| *name == group.name);
        let lines = (suspended.map(|(_, problem)| ("suspended", problem.message.clone())))
            .chain(group.fill.iter().map(|fill| ("fill", fill.column.to_string())))
            .chain(group.whole.iter().map(|(table, _)| ("whole", table.to_string())))
            .chain(group.watch.iter().map(|(table, _)| ("watch", table.to_string())))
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

/// The groups in force, as one value.
pub fn config(config: &Config) -> Rows {
    let groups: Vec<_> = config.groups.iter().map(|group| group.to_toml() + "\n").collect();
    let none = || "# No group has been learned yet.\n".into();
    vec![row([if groups.is_empty() { none() } else { groups.join("\n") }])]
}

pub fn pools(proxy: &Proxy) -> Rows {
    let each = |(role, it): (String, RoleReport)| {
        let [clients, waiting, borrowed, kept, idle] =
            [it.clients, it.waiting, it.borrowed, it.kept, it.idle].map(|count| count.to_string());
        let kept_for = it.kept_for.reasons().collect::<Vec<_>>().join(", ");
        row([role, clients, waiting, borrowed, kept, idle, kept_for])
    };
    proxy.pool.report(&proxy.roster).into_iter().map(each).collect()
}

pub fn tables(tables: Vec<TableReport>) -> Rows {
    let each = |TableReport { table, stored, cached, verdict }| {
        let zone = stored.map(|(zone, ..)| zone.to_string());
        let (_, rows, bytes) = stored.unwrap_or_default();
        let [table, rows, bytes, cached, why] =
            [table, rows.to_string(), bytes.to_string(), cached.into(), verdict.why].map(Some);
        vec![table, zone, rows, bytes, cached, why, verdict.remedy]
    };
    tables.into_iter().map(each).collect()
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
