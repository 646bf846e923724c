//! What the writer and all readers share. No I/O.
//!
//! The writer changes the store in numbered *batches*. It stamps what a batch touches with the
//! batch's number ([`Stamps`]) before it publishes the backend position, and publishes the number
//! after the commit ([`Freshness`]). A reader notes the last published number, probes the
//! [`Index`], and accepts the store's answer only if nothing that it depends on carries a later
//! stamp, before and after the query. The same test tells whether a [`Memo`] still holds.

mod alarm;
mod bounded;
mod capture;
mod context;
mod counters;
mod defaults;
mod exceptions;
mod freshness;
mod generation;
mod id;
mod index;
mod keeping;
mod memo;
mod moment;
mod notices;
mod prepared;
mod probe;
mod queries;
mod sample;
mod sampler;
mod stamps;
mod thrift;
mod unsettled;
mod watcher;
mod zones;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use parking_lot::{Mutex, RwLock};
use tokio::sync::Notify;

use crate::catalog::Catalog;
pub use alarm::Alarm;
pub use bounded::{Bounded, Found};
pub use capture::{Capture, Keep};
pub use context::{Context, Profile};
pub use counters::{Counter, Latency, Timing};
pub use defaults::Defaults;
pub use freshness::{Freshness, WalPositions};
pub use generation::Generation;
pub use id::{GenerationId, next_id};
pub use index::{Entry, Index, Row, RowId, Value};
pub use keeping::Waste;
pub use memo::{Credit, Memo, Reply, Source};
pub use moment::Moment;
pub use notices::{Listener, Notices};
pub use prepared::{Bound, InStore, Layout, Prepared};
pub use probe::{Miss, Proof, probe};
pub use queries::{Latencies, Queries, Query, Specimen};
pub use sample::Sample;
pub use stamps::{BatchNumber, Stamps, Stripe};
pub use watcher::Watcher;

const OTHER_RULES: &str =
    "the store has other rules for it than the backend; give both the same time zone data";

pub struct Cache {
    /// The running generation, or why there is none.
    state: RwLock<Result<Arc<Generation>, String>>,
    /// The latest generation's memos, which the next takes over after a pause in which none runs.
    memos: Mutex<Weak<bounded::Bounded<Arc<Memo>>>>,
    pub paused: AtomicBool,
    pub stamps: Stamps,
    pub freshness: Freshness,
    pub unsettled: unsettled::Unsettled,
    pub counters: Counters,
    pub queries: Queries,
    pub latencies: Latencies,
    pub watcher: OnceLock<Arc<dyn Watcher>>,
    pub exceptions: exceptions::Exceptions,
    pub sampler: sampler::Sampler,
    pub allowance: keeping::Allowance,
    pub recent_misses: thrift::RecentMisses,
    pub zones: zones::Zones,
    /// The last catalog that was read. Unlike a generation's, it stays while the cache is down.
    pub last_catalog: ArcSwapOption<Catalog>,
    /// When we last had a sign that the settings which sessions start with have changed.
    defaults_changed: Mutex<Moment>,
    /// It is notified when a session finds that it is on another server than the cache.
    pub suspects_switchover: Notify,
    /// The memos that were hit since the hit counter last looked.
    used: Mutex<Vec<Arc<Credit>>>,
}

#[derive(Default)]
pub struct Counters {
    pub memo_hits: Counter,
    pub store_hits: Counter,
    pub kept_hits: Counter,
    /// Statements about the session, such as `SET` and pings, that were answered here.
    pub session_hits: Counter,
    /// Queries of a cacheable shape that were relayed.
    pub misses: Counter,
    /// All statements that were relayed.
    pub relayed: Counter,
    pub fills: Counter,
    pub evictions: Counter,
    /// Hits that were compared with the backend's answer, and those that really differed.
    pub samples: Counter,
    pub differences: Counter,
    pub connections: Counter,
    pub disconnections: Counter,
}

impl Counters {
    pub fn hits(&self) -> u64 {
        self.memo_hits.get() + self.store_hits.get() + self.kept_hits.get()
    }
}

impl Cache {
    pub fn new(max_staleness: Duration) -> Self {
        Self {
            state: RwLock::new(Err("starting".into())),
            memos: Mutex::default(),
            paused: AtomicBool::new(false),
            stamps: Stamps::default(),
            freshness: Freshness::new(max_staleness),
            unsettled: unsettled::Unsettled::default(),
            counters: Counters::default(),
            queries: Queries::default(),
            latencies: Latencies::default(),
            watcher: OnceLock::new(),
            exceptions: exceptions::Exceptions::default(),
            sampler: sampler::Sampler::default(),
            allowance: keeping::Allowance::default(),
            recent_misses: thrift::RecentMisses::default(),
            zones: zones::Zones::default(),
            last_catalog: ArcSwapOption::empty(),
            defaults_changed: Mutex::default(),
            suspects_switchover: Notify::new(),
            used: Mutex::default(),
        }
    }

    pub fn generation(&self) -> Result<Arc<Generation>, String> {
        self.state.read().clone()
    }

    /// Ends the running generation. Readers that still hold it will accept no answer from it.
    pub fn replace(&self, next: Result<Arc<Generation>, String>) {
        if let Ok(generation) = &next {
            *self.memos.lock() = Arc::downgrade(&generation.memos);
            self.note_catalog(Arc::clone(&generation.catalog));
        }
        let previous = std::mem::replace(&mut *self.state.write(), next);
        if let Ok(generation) = previous {
            generation.retired.store(true, SeqCst);
        }
        self.freshness.wake();
    }

    /// Records whether the store has the backend's rules for a time zone.
    pub fn judge_zone(&self, zone: &str, same: bool) {
        let was_trusted = self.zones.record(zone, same);
        if !same {
            tracing::warn!("time zone {zone} is not cached: {OTHER_RULES}");
            self.memos.lock().upgrade().iter().filter(|_| was_trusted).for_each(|it| it.clear());
        }
    }

    /// All that is configured or asked for and yet not cached, each with the reason.
    pub fn uncached(&self) -> Vec<(String, String)> {
        let mut all = self.generation().map(|it| it.uncached()).unwrap_or_default();
        let zones = self.zones.differing().into_iter();
        all.extend(zones.map(|zone| (format!("time zone {zone}"), OTHER_RULES.into())));
        all.extend(self.exceptions.list());
        all
    }

    /// Counts a hit. Only a memo's first hit since the last [`Self::take_used`] takes a lock.
    pub fn count_hit(&self, memo: &Memo, computed: bool, time: Duration) {
        /// With this many waiting, the writer is far behind in crediting hits, and more are dropped.
        const MAX_USED: usize = 100_000;
        let (counters, latencies, query) = (&self.counters, &self.latencies, &memo.prepared.query);
        let (counter, latency) = match memo.source {
            Source::Store(_) if computed => (&counters.store_hits, &latencies.store),
            Source::Store(_) => (&counters.memo_hits, &latencies.memo),
            Source::Backend(_) => (&counters.kept_hits, &latencies.kept),
        };
        counter.add(1);
        latency.add(time);
        query.hits.add(time);
        match &memo.source {
            Source::Store(credit) if credit.hits.fetch_add(1, Relaxed) == 0 => {
                let mut used = self.used.lock();
                if used.len() < MAX_USED {
                    used.push(Arc::clone(credit));
                } else {
                    credit.hits.store(0, Relaxed);
                }
            }
            Source::Store(_) => {}
            Source::Backend(kept) => {
                kept.note_read();
                query.keeping.count_hit();
            }
        }
    }

    pub fn take_used(&self) -> Vec<Arc<Credit>> {
        std::mem::take(&mut self.used.lock())
    }
}
