//! How each table is cached and why, or what keeps it out, for `SHOW CACHE TABLES` and the dashboard.

use std::collections::{HashMap, HashSet};

use crate::advisor::Verdict;
use crate::cache::Generation;
use crate::catalog::Relation;
use crate::group::TableId;
use crate::proxy::Proxy;

pub struct TableReport {
    pub table: String,
    /// If the store has a table for it: the number of its zone, its rows and their bytes.
    pub stored: Option<(usize, usize, u64)>,
    /// `whole`, `partial`, `watched` or `no`.
    pub cached: &'static str,
    pub verdict: Verdict,
}

/// The cached tables by zone, then the watched ones, and then, if the proxy learns, all others. Of
/// those, the ones with a remedy come first.
pub async fn tables(proxy: &Proxy, generation: &Generation) -> Vec<TableReport> {
    let (graph, config, verdicts) = (&generation.graph, proxy.config(), proxy.verdicts.load_full());
    let catalog = &generation.catalog;
    let mut written = HashMap::new();
    for group in config.groups.iter().rev().filter(|group| !group.learned) {
        let tables = group.tables().filter_map(|name| catalog.resolve(name, &catalog.search_path));
        written.extend(tables.map(|table| (table.oid, &group.name)));
    }
    let report = |table: &Relation, stored, cached| {
        let mut verdict = match written.get(&table.oid) {
            Some(group) => Verdict::because(format!("group {group} names it")),
            None => (verdicts.get(&table.full_name()).cloned())
                .unwrap_or_else(|| Verdict::because("it was learned before the last start".into())),
        };
        // The writer may have had to hold back what a group asks for.
        if let Some(it) = graph.excluded.iter().find(|it| it.relation.oid == table.oid) {
            verdict = Verdict::because(format!("{}; {}", it.why, it.help));
        } else if !catalog.is_streamed(table) {
            verdict.why.push_str("; it waits to be published");
        }
        TableReport { table: table.label().to_string(), stored, cached, verdict }
    };
    let index = generation.index.read().await;
    let stored = |&id: &TableId| {
        let (table, (rows, bytes)) = (&graph[id], index.size(id));
        let cached = if table.whole.is_some() { "whole" } else { "partial" };
        report(&table.relation, Some((table.zone + 1, rows, bytes)), cached)
    };
    let mut all: Vec<_> = graph.zones.iter().flat_map(|zone| &zone.tables).map(stored).collect();
    drop(index);
    all.extend(graph.watched.iter().map(|table| report(table, None, "watched")));
    let mut listed: HashSet<_> = graph.published().map(|it| it.full_name()).collect();
    let left_out = graph.excluded.iter().filter(|it| listed.insert(it.relation.full_name()));
    all.extend(left_out.map(|it| report(&it.relation, None, "no")));
    let mut others: Vec<_> = verdicts.iter().filter(|(name, _)| !listed.contains(*name)).collect();
    others.sort_by_key(|(_, verdict)| (verdict.remedy.is_none(), verdict.why == Verdict::UNREAD));
    all.extend(others.into_iter().map(|(name, verdict)| TableReport {
        table: name.short().to_string(),
        stored: None,
        cached: "no",
        verdict: verdict.clone(),
    }));
    all
}
