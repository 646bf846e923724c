//! Turning streamed changes into entries of the sketch, and into purges.
//!
//! A change is *unsettled* from when the stream delivers it until no read can return the old row.
//! That takes until the store has committed the change and the backend has made it visible, which
//! can be long after it was streamed. Clients see an unsettled URL in the sketch, but its lifetime
//! there starts, and its purge is sent, only when it settles. If that happened earlier, a cache
//! could fetch the old row again and keep it after the sketch has forgotten the change.
//!
//! Some changes are not in the stream: those before a start or while the cache was down,
//! migrations, and changes of privileges. Each of these brings a new generation, which counts as a
//! change of every row.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

use super::filter::Size;
use super::purge::Queue;
use super::sketch::Sketch;
use super::tables::Tables;
use super::url::EVERYTHING;
use crate::cache::{Cache, Moment, Watcher};
use crate::catalog::Key;
use crate::config::web::Web;
use crate::group::{Graph, TableId};

/// If more changes than this are unsettled, they count as a change of every row.
const MAX_UNSETTLED: usize = 50_000;

/// The sketch holds at most this many times `expected_changes`, and beyond that counts every row as
/// changed. Nearly all its bits would be set anyway.
const OVERLOAD: usize = 8;

/// The least time between two heartbeats that requests for the sketch trigger.
const PACE: Duration = Duration::from_millis(20);

/// How long a request for the sketch waits for the stream, in addition to twice what an SQL reader
/// would.
const PATIENCE: Duration = Duration::from_millis(500);

/// Hears of changed rows from the writer, and keeps the sketch and the purge queues up to date.
pub struct Changes {
    web: Web,
    pub size: Size,
    cache: Arc<Cache>,
    queues: Vec<Arc<Queue>>,
    state: Mutex<State>,
    /// When the last heartbeat was asked for, or the next will be.
    heartbeat: Mutex<Instant>,
    entries: Gauge,
    saturated: Gauge,
}

struct State {
    /// The generation that was running at the last check. `None` while the cache is down.
    generation: Option<u64>,
    /// The served tables, as of the last generation. They are still served while the cache is down,
    /// but HTTP caches may not keep those replies.
    tables: Option<Arc<Tables>>,
    /// The unsettled URLs, each with the batch that must be committed and visible for it to settle.
    unsettled: HashMap<Arc<str>, u64>,
    sketch: Sketch,
    /// The last time that a sketch was asked for and the stream did not catch up.
    overdue: Moment,
}

/// The tables, the generation and the time at the start of a read. [`Changes::may_keep`] judges the
/// read's result by them.
pub struct ReadStart {
    pub tables: Arc<Tables>,
    generation: Option<u64>,
    moment: Instant,
}

impl Changes {
    pub fn new(
        web: &Web,
        cache: Arc<Cache>,
        queues: Vec<Arc<Queue>>,
        metrics: &mut Registry,
    ) -> Self {
        let size = Size::new(web.expected_changes, web.false_positive_rate);
        let capacity = OVERLOAD * web.expected_changes as usize;
        let sketch = Sketch::new(size, capacity, web.ttl + web.margin);
        let state = State {
            generation: None,
            tables: None,
            unsettled: HashMap::new(),
            sketch,
            overdue: Moment::default(),
        };
        let (entries, saturated) = (Gauge::default(), Gauge::default());
        metrics.register("sketch_entries", "URLs in the sketch", entries.clone());
        metrics.register("sketch_everything", "1 while all counts as changed", saturated.clone());
        let (state, heartbeat) = (Mutex::new(state), Mutex::new(Instant::now()));
        Self { web: web.clone(), size, cache, queues, state, heartbeat, entries, saturated }
    }

    /// Periodically checks for a new generation and expires entries, so that both happen even
    /// without requests or changes.
    pub async fn follow(&self) {
        loop {
            {
                let mut state = self.state();
                state.sketch.expire(Instant::now());
                self.entries.set(i64::try_from(state.sketch.entries()).unwrap_or(i64::MAX));
                self.saturated
                    .set((state.generation.is_none() || state.sketch.bits().is_none()).into());
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }

    /// Locks the state. If the generation has changed, this first resolves the tables again and
    /// records a change of every row.
    fn state(&self) -> parking_lot::MutexGuard<'_, State> {
        let mut state = self.state.lock();
        let generation = self.cache.generation().ok();
        let id = generation.as_ref().map(|generation| generation.id);
        if state.generation != id {
            state.generation = id;
            if let Some(generation) = generation {
                let (catalog, graph) = (&generation.catalog, &generation.graph);
                let tables = Tables::new(&self.web, catalog, graph, state.tables.as_deref());
                state.tables = Some(Arc::new(tables));
            }
            self.settle(&mut state.sketch, &EVERYTHING.into());
        }
        state
    }

    fn settle(&self, sketch: &mut Sketch, url: &Arc<str>) {
        sketch.note(url, Instant::now());
        self.queues.iter().for_each(|queue| queue.push(url));
    }

    /// Notes the start of a read. Returns `None` until the cache has had its first generation.
    pub fn start_read(&self) -> Option<ReadStart> {
        let state = self.state();
        let tables = state.tables.clone()?;
        Some(ReadStart { tables, generation: state.generation, moment: Instant::now() })
    }

    /// Whether HTTP caches may keep the row at `url`, which was read after `start`. They may not
    /// if:
    ///
    /// * the cache was down, since nothing is purged then;
    /// * the read took half of `margin` or more, so that the copy could outlive its entry in the sketch;
    /// * the row has changed since `start`, so that the purge may arrive before the old copy does.
    pub fn may_keep(&self, start: &ReadStart, url: &str) -> bool {
        start.generation.is_some()
            && start.moment.elapsed() < self.web.margin / 2
            && !self.state().sketch.changed_since(url, start.moment)
    }

    /// The bit array with every change committed before now, or `None` if any row may have changed.
    pub async fn bits(&self) -> Option<Vec<u8>> {
        let asked = Moment::now();
        if self.cache.generation().is_err() || !self.catch_up(asked).await {
            let mut state = self.state();
            state.overdue = state.overdue.max(asked);
            return None;
        }
        let state = self.state();
        state.generation?;
        let mut bits = state.sketch.bits()?.to_vec();
        if state.unsettled.contains_key(EVERYTHING) {
            return None;
        }
        state.unsettled.keys().for_each(|url| self.size.set(&mut bits, url));
        Some(bits)
    }

    /// Whether the cache is older than a sketch that we have handed out. Such a sketch has its
    /// holder revalidate every row, which yields current rows only if reads go to the backend.
    pub fn is_behind(&self) -> bool {
        self.cache.freshness.fresh_as_of() < self.state.lock().overdue
    }

    /// Waits until the cache is fresh as of `asked`, and returns whether it got there in time. This
    /// takes a heartbeat, because waiting for a WAL position would miss a migration.
    async fn catch_up(&self, asked: Moment) -> bool {
        let freshness = &self.cache.freshness;
        // The floor is the position of a commit that the proxy has acknowledged. If that is not
        // flushed yet, the heartbeat alone does not cover it.
        let floor = freshness.floor();
        let (heartbeat, must_request) = {
            let (mut heartbeat, now) = (self.heartbeat.lock(), Instant::now());
            let must_request = *heartbeat <= now;
            if must_request {
                *heartbeat = now.max(*heartbeat + PACE);
            }
            (*heartbeat, must_request)
        };
        if must_request {
            // Other requests rely on this heartbeat too, so a separate task asks for it, even if
            // this client hangs up.
            let cache = Arc::clone(&self.cache);
            tokio::spawn(async move {
                if heartbeat > Instant::now() {
                    tokio::time::sleep_until(heartbeat.into()).await;
                }
                cache.freshness.wants_heartbeat.notify_one();
            });
        }
        let caught_up = || freshness.fresh_as_of() >= asked && freshness.applied() >= floor;
        freshness.wait(PATIENCE + 2 * freshness.patience(), caught_up).await
    }
}

impl Watcher for Changes {
    fn changing(&self, graph: &Graph, table: TableId, identity: Option<&Key>) {
        let mut state = self.state();
        let oid = graph[table].relation.oid;
        let Some(table) = state.tables.as_ref().and_then(|tables| tables.of(oid)) else { return };
        let url = match identity {
            Some(key) if state.unsettled.len() < MAX_UNSETTLED => table.url(key.parts().flatten()),
            _ => EVERYTHING.into(),
        };
        // The change goes into the writer's open batch. The next call of `published` may come
        // before that batch is committed, so the batch's number is recorded.
        state.unsettled.insert(url.into(), self.cache.freshness.committed() + 1);
    }

    fn published(&self) {
        let visible = self.cache.freshness.visible();
        let State { unsettled, sketch, .. } = &mut *self.state();
        for (url, _) in unsettled.extract_if(|_, batch| *batch <= visible) {
            self.settle(sketch, &url);
        }
        // Iterating over a map takes time in proportion to its capacity, so it is shrunk after a
        // burst.
        if unsettled.is_empty() {
            unsettled.shrink_to(64);
        }
    }
}
