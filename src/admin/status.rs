//! The state of the cache, as `SHOW CACHE STATUS` and the monitor report it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use crate::cache::{Cache, Generation, Moment};

pub struct Status {
    /// `serving`, `stale`, `paused` or `relaying`.
    pub state: &'static str,
    /// Why it is not serving.
    pub reason: String,
    /// The age of the newest backend state that the cache is known to have.
    pub lag: Option<Duration>,
    pub clients: u64,
    pub contents: Contents,
    /// The groups that do not fit the schema, and why.
    pub suspended: Vec<(String, String)>,
    /// The tables, columns, values, time zones and sessions that are not cached, and why.
    pub uncached: Vec<(String, String)>,
    /// The shapes of which a sample has differed from the backend's answer.
    pub distrusted: BTreeSet<Arc<str>>,
}

#[derive(Default)]
pub struct Contents {
    /// Fill values that are loaded.
    pub values: u64,
    pub pending: u64,
    pub rows: u64,
    pub size_bytes: u64,
    pub memos: u64,
    pub memo_bytes: u64,
}

impl Status {
    pub async fn read(cache: &Cache) -> Self {
        let (freshness, counters) = (&cache.freshness, &cache.counters);
        let generation = cache.generation();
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
        let suspended = generation.iter().flat_map(|generation| &generation.graph.suspended);
        Self {
            state,
            reason: reason.into(),
            lag: fresh_as_of.map(Moment::elapsed),
            clients: counters.connections.get().saturating_sub(counters.disconnections.get()),
            suspended: suspended
                .map(|(name, problem)| (name.clone(), problem.message.clone()))
                .collect(),
            uncached: cache.uncached(),
            distrusted: cache.queries.distrusted(),
            contents: match &generation {
                Ok(generation) => Contents::of(generation).await,
                Err(_) => Contents::default(),
            },
        }
    }
}

impl Contents {
    async fn of(generation: &Generation) -> Self {
        let (index, graph) = (generation.index.read().await, &generation.graph);
        let filled = graph
            .key_ids()
            .filter(|&key| !graph[key].fill.is_empty() && !graph[key].columns.is_empty());
        Self {
            values: filled.map(|key| index.loaded(key) as u64).sum(),
            pending: graph.key_ids().map(|key| index.pending(key) as u64).sum(),
            rows: graph.table_ids().map(|table| index.size(table).0 as u64).sum(),
            size_bytes: index.bytes(),
            memos: generation.memos.count() as u64,
            memo_bytes: generation.memos.bytes(),
        }
    }
}
