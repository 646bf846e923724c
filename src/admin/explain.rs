//! `EXPLAIN CACHE`.

use super::show::pairs;
use crate::cache::Value;
use crate::group::Graph;
use crate::session::{Explanation, Route, Rows};
use crate::sql::Way;

/// How many probes are listed one by one.
const MAX_PROBES: usize = 20;

pub fn rows(Explanation { route, plan, proof }: &Explanation) -> Rows {
    let mut lines = match route {
        Route::Memo(_) => vec![("route", "memo".into())],
        Route::Store(_) => vec![("route", "store".into())],
        Route::Backend(reason) => {
            let remedy = reason.remedy().map(|remedy| ("remedy", remedy));
            [("route", "backend".into()), ("reason", reason.to_string())]
                .into_iter()
                .chain(remedy)
                .collect()
        }
    };
    let Some((generation, prepared)) = plan else { return pairs(lines) };
    let graph = &generation.graph;
    for (at, occurrence) in prepared.plan.occurrences.iter().enumerate() {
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
    lines.push(("sql", prepared.plan.sql.clone()));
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
