//! From the change stream to the sketch and the purges.
//!
//! A change is *unsettled* from when the stream tells of it until no read can get the old row: the
//! store has it, and the backend shows it (a commit can be streamed long before that). Only then
//! does its life in the sketch begin, and its purge go out. Any earlier, a cache could fetch the old
//! row again and keep it for longer than we remember.
//!
//! What the stream cannot tell comes as a new generation: a start, a gap, a migration, a change of
//! privileges. Then everything has changed.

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

/// More changes than this at once count as a change of everything.
const MAX_UNSETTLED: usize = 50_000;

/// At this many times the expected changes, nearly every bit is set anyway.
const OVERLOAD: usize = 8;

/// The least time between two heartbeats that sketches ask for, however many clients want one.
const PACE: Duration = Duration::from_millis(20);

/// How long a sketch waits for the stream, beyond what a reader would.
const PATIENCE: Duration = Duration::from_millis(500);

pub struct Changes {
    web: Web,
    pub size: Size,
    cache: Arc<Cache>,
    queues: Vec<Arc<Queue>>,
    state: Mutex<State>,
    /// When the last heartbeat was asked for, or the next will be.
    beat: Mutex<Instant>,
    entries: Gauge,
    saturated: Gauge,
}

struct State {
    /// The running generation when we last looked.
    generation: Option<u64>,
    /// As of the last generation. They are served through a gap too, but not to be kept.
    tables: Option<Arc<Tables>>,
    /// Each URL with the batch that the backend has to show.
    unsettled: HashMap<Arc<str>, u64>,
    sketch: Sketch,
    /// The last time that a sketch was asked for and the stream did not catch up.
    overdue: Moment,
}

/// The state of things when a read began.
pub struct Outset {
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
        let (state, beat) = (Mutex::new(state), Mutex::new(Instant::now()));
        Self { web: web.clone(), size, cache, queues, state, beat, entries, saturated }
    }

    /// Notices a new generation, and expires entries, also while there is no request or change.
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

    /// The state, under the generation that runs now.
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

    /// `None` until the first generation.
    pub fn outset(&self) -> Option<Outset> {
        let state = self.state();
        let tables = state.tables.clone()?;
        Some(Outset { tables, generation: state.generation, moment: Instant::now() })
    }

    /// Whether caches may keep what was read since `outset`. Not in a gap, when nothing is purged;
    /// not if the purge has gone ahead of it; and not if the read took the margin's time in flight.
    pub fn may_keep(&self, outset: &Outset, url: &str) -> bool {
        outset.generation.is_some()
            && outset.moment.elapsed() < self.web.margin / 2
            && !self.state().sketch.changed_since(url, outset.moment)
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

    /// Whether the cache is older than a sketch that we have handed out. Its holder revalidates
    /// everything, which helps only if we then ask the backend.
    pub fn is_behind(&self) -> bool {
        self.cache.freshness.fresh_as_of() < self.state.lock().overdue
    }

    /// Waits for a heartbeat from after `asked`. A position would not do: a migration has none.
    async fn catch_up(&self, asked: Moment) -> bool {
        let freshness = &self.cache.freshness;
        // The floor stands for a commit that was acknowledged through us, and may not be flushed.
        let floor = freshness.floor();
        let (beat, mine) = {
            let (mut beat, now) = (self.beat.lock(), Instant::now());
            let mine = *beat <= now;
            if mine {
                *beat = now.max(*beat + PACE);
            }
            (*beat, mine)
        };
        if mine {
            // In a task of its own, since others rely on it even if this client hangs up.
            let cache = Arc::clone(&self.cache);
            tokio::spawn(async move {
                if beat > Instant::now() {
                    tokio::time::sleep_until(beat.into()).await;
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
        // It joins the open batch, which may still be open at the next `published`.
        state.unsettled.insert(url.into(), self.cache.freshness.committed() + 1);
    }

    fn published(&self) {
        let visible = self.cache.freshness.visible();
        let State { unsettled, sketch, .. } = &mut *self.state();
        for (url, _) in unsettled.extract_if(|_, batch| *batch <= visible) {
            self.settle(sketch, &url);
        }
        // Walking a map takes as long as it is roomy.
        if unsettled.is_empty() {
            unsettled.shrink_to(64);
        }
    }
}
