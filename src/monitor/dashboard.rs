//! The JSON that the dashboard shows. Its types are declared in `page/dashboard.js`. It never
//! includes a value from a row.

use serde_json::{Value, json};

use super::history::History;
use super::sizes::table_sizes;
use crate::admin::{self, Status, TableReport};
use crate::cache::{Generation, Query};
use crate::config::quote_if_needed;
use crate::group::{Cycle, Graph, KeyId, TableId};
use crate::pool::RoleReport;
use crate::proxy::Proxy;
use crate::sql::Reason;

const MAX_MISSES: usize = 10;
const MAX_TABLES: usize = 300;

pub async fn snapshot(proxy: &Proxy, history: &History) -> Value {
    let (cache, config) = (&proxy.cache, proxy.config());
    let Status { state, reason, lag, clients, contents, suspended, uncached, distrusted } =
        Status::read(cache).await;
    let (graph, tables) = match cache.generation() {
        Ok(generation) => (graph(&generation).await, admin::tables(proxy, &generation).await),
        Err(_) => (json!({ "zones": [], "rccs": [] }), Vec::new()),
    };
    let mut missed = cache.queries.list();
    missed.retain(|query| query.misses.count() > 0);
    missed.truncate(MAX_MISSES);
    let remedies = admin::remedies(proxy, &missed).await;
    json!({
        "name": config.name,
        "backend": config.backend.to_string(),
        "state": if proxy.is_draining() { "draining" } else { state },
        "reason": headline(&reason),
        "suspended": suspended,
        "uncached": uncached,
        "distrusted": distrusted,
        "samples": cache.counters.samples.get(),
        "differences": cache.counters.differences.get(),
        "lag": lag.map(|lag| lag.as_secs_f64()),
        "maxStaleness": config.max_staleness.as_secs_f64(),
        "clients": clients,
        "hits": cache.counters.hits(),
        "relayed": cache.counters.relayed.get(),
        "values": contents.values,
        "pending": contents.pending,
        "rows": contents.rows,
        "bytes": contents.size_bytes,
        "maxBytes": config.store.max_size,
        "graph": graph,
        "history": history.samples(),
        "misses": missed.iter().zip(remedies).map(|(query, remedy)| miss(query, remedy.as_deref())).collect::<Vec<_>>(),
        "tables": tables.iter().take(MAX_TABLES).map(table).collect::<Vec<_>>(),
        "pools": proxy.pool.report(&proxy.roster).iter().map(|(role, it)| pool(role, it)).collect::<Vec<_>>(),
        "moreTables": tables.len().saturating_sub(MAX_TABLES),
    })
}

/// Cuts an error message down to its first part, which is our own text. The rest comes from a
/// server, and may quote a row.
fn headline(fault: &str) -> String {
    let end = [": ", "\"", "("].iter().filter_map(|mark| fault.find(mark)).min();
    end.map_or(fault.into(), |end| format!("{} (the log has more)", fault[..end].trim_end()))
}

fn table(TableReport { table, stored, cached, verdict }: &TableReport) -> Value {
    json!({
        "name": table,
        "cached": cached,
        "rows": stored.map(|(_, rows, _)| rows),
        "bytes": stored.map(|(.., bytes)| bytes),
        "why": verdict.why,
        "remedy": verdict.remedy,
    })
}

fn pool(role: &str, report: &RoleReport) -> Value {
    json!({
        "role": role,
        "clients": report.clients,
        "waiting": report.waiting,
        "borrowed": report.borrowed,
        "kept": report.kept,
        "idle": report.idle,
        "keptFor": report.kept_for.reasons().collect::<Vec<_>>(),
    })
}

fn miss(query: &Query, remedy: Option<&str>) -> Value {
    let reason = query.reason().map(|reason| match reason {
        Reason::Down(fault) => Reason::Down(headline(&fault)),
        other => other,
    });
    json!({
        "sql": query.text,
        "misses": query.misses.count(),
        "hits": query.hits.count(),
        "seconds": query.misses.mean().map(|mean| mean.as_secs_f64()),
        "reason": reason.as_ref().map(Reason::to_string),
        "remedy": remedy,
    })
}

async fn graph(generation: &Generation) -> Value {
    let (graph, sizes) = (&generation.graph, table_sizes(generation).await);
    let table = |&table: &TableId| {
        let takes_part = |key: &&KeyId| {
            let key = &graph[**key];
            !key.columns.is_empty() && (key.is_control() || !key.targets.is_empty())
        };
        let keys = graph[table].keys.iter().filter(takes_part).map(|&id| key(graph, id));
        json!({
            "name": graph[table].relation.label().to_string(),
            "rows": sizes[table.0].0,
            "whole": graph[table].whole.is_some(),
            "keys": keys.collect::<Vec<_>>(),
        })
    };
    let zones = graph.zones.iter().map(|zone| {
        let tables: Vec<_> = zone.tables.iter().map(table).collect();
        json!({ "cycle": zone.cycle.map(Cycle::name), "tables": tables })
    });
    let rccs = graph.table_ids().flat_map(|table| graph.rccs_from(table));
    let rccs: Vec<_> = rccs.map(|(source, target)| [source.0, target.0]).collect();
    json!({ "zones": zones.collect::<Vec<_>>(), "rccs": rccs })
}

fn key(graph: &Graph, id: KeyId) -> Value {
    let columns = &graph[graph[id].table].relation.columns;
    let names: Vec<_> =
        graph[id].columns.iter().map(|&at| quote_if_needed(&columns[at].name)).collect();
    json!({ "id": id.0, "name": names.join(", "), "fill": !graph[id].fill.is_empty() })
}

#[cfg(test)]
mod tests {
    #[test]
    fn what_a_server_said_is_cut_off() {
        for (fault, shown) in [
            ("CACHE PAUSE", "CACHE PAUSE"),
            ("cannot write: db error: Key (id)=(7) exists", "cannot write (the log has more)"),
            ("invalid input \"7x\"", "invalid input (the log has more)"),
        ] {
            assert_eq!(super::headline(fault), shown);
        }
    }
}
