//! `EXPLAIN CACHE`.

use super::outcome::Rows;
use super::show::pairs;
use crate::cache::{InStore, Value};
use crate::group::Graph;
use crate::router::{Decision, Keeps, Route};
use crate::sql::{Reason, Way};

/// How many probes are listed one by one.
const MAX_PROBES: usize = 20;

/// The rows that show the router's decision. `graph` is the one that it was made under, if any.
pub fn explain(
    Decision { route, bound, evidence, .. }: &Decision,
    graph: Option<&Graph>,
    remedy: Option<&str>,
) -> Rows {
    let (proof, keeps) = evidence.as_ref().map_or((&None, &None), |it| (&it.proof, &it.keeps));
    let relayed = |reason: &Reason| {
        let why = match keeps {
            Some(Keeps::Next(_)) => format!("{reason}; the backend's reply will be kept"),
            Some(Keeps::Not(why)) if why != reason => format!("{reason}; {why}"),
            _ => reason.to_string(),
        };
        let mut lines = vec![("route", "backend".into()), ("reason", why)];
        lines.extend(remedy.map(|remedy| ("remedy", remedy.into())));
        lines
    };
    let mut lines = match route {
        Route::Memo(memo) if memo.is_kept() => vec![("route", "kept".into())],
        Route::Memo(_) => vec![("route", "memo".into())],
        Route::Store(_) => vec![("route", "store".into())],
        Route::Session(_) => vec![("route", "session".into())],
        Route::Control(_) => relayed(&Reason::NotSelect),
        Route::Backend(reason) => relayed(reason),
    };
    let (Some(bound), Some(graph)) = (bound, graph) else { return pairs(lines) };
    let prepared = &bound.prepared;
    let is_kept = matches!(route, Route::Memo(memo) if memo.is_kept());
    if let Some(keepable) = prepared.keepable.as_ref().filter(|_| is_kept || keeps.is_some()) {
        let tables = keepable.tables.iter().filter_map(|&oid| graph.relation(oid));
        lines.extend(tables.map(|table| ("ended by", format!("a change of {}", table.label()))));
    }
    let Some(InStore { plan, .. }) = prepared.in_store.as_ref().ok().filter(|_| !is_kept) else {
        return pairs(lines);
    };
    for (at, occurrence) in plan.occurrences.iter().enumerate() {
        // Without a proof, these are the ways that would be tried.
        let used = |(number, _): &(usize, &Way)| {
            proof.as_ref().is_none_or(|proof| proof.ways[at] == *number)
        };
        lines.extend(
            occurrence.ways.iter().enumerate().filter(used).map(|(_, way)| describe(graph, way)),
        );
    }
    let probed = proof
        .iter()
        .flat_map(|proof| &proof.entries)
        .filter(|(key, _)| !graph[*key].columns.is_empty());
    let probe =
        |(key, value): &Value| ("probe", format!("{} = {value} is complete", graph.label(*key)));
    lines.extend(probed.take(MAX_PROBES).map(probe));
    lines.push(("sql", plan.sql.clone()));
    pairs(lines)
}

fn describe(graph: &Graph, way: &Way) -> (&'static str, String) {
    match way {
        Way::Entry(lookups) => {
            let mut columns: Vec<_> =
                lookups.iter().map(|lookup| graph.label(lookup.key)).collect();
            columns.dedup();
            ("entry point", columns.join(" or "))
        }
        Way::Join { source, target, .. } => {
            ("rcc", format!("{} -> {}", graph.label(*source), graph.label(*target)))
        }
        Way::Whole(key) => ("whole table", graph.label(*key)),
    }
}
