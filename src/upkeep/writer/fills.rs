//! The writer's side of the fill daemon: giving out jobs, merging their rows, and making room.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use tokio::sync::mpsc;

use super::Writer;
use super::verify::Reading;
use crate::cache::{Index, Value};
use crate::catalog::{Key, Lsn, Snapshot};
use crate::group::{Graph, KeyId, TableId};
use crate::upkeep::core::Fetched;
use crate::upkeep::fetch::{CONNECTIONS, Job, Outcome, Purpose};
use crate::upkeep::queue::LoadQueue;

/// The least time between two fills that are not full, so that values gather.
const PACE: Duration = Duration::from_millis(4);

/// The same for values that only an RCC calls for. Every new order brings one, and a fill of one
/// value costs the backend nearly as much as a fill of twenty.
const REFERENCE_PACE: Duration = Duration::from_millis(20);
const RETRY: Duration = Duration::from_millis(200);

/// How long a value that was too large is left alone.
const REFUSAL: Duration = Duration::from_mins(1);

/// The same at first for a value with a row that we cannot hold. A write may soon mend that row, so
/// the pause starts short, and doubles up to [`REFUSAL`].
pub const FIRST_REFUSAL: Duration = Duration::from_secs(2);

/// With this many values waiting, misses queue no more.
const MAX_QUEUED: usize = 10_000;

/// After a restart, at most this many of the hottest values are loaded again at a time, and this
/// often: a thousand a second.
const WARM_UP: (usize, Duration) = (100, Duration::from_millis(100));

/// The horizon of a table that is not published. Nothing is loaded from it.
pub const UNSTREAMED: u64 = u64::MAX;

pub struct Fills {
    jobs: mpsc::UnboundedSender<Job>,
    queue: LoadQueue,
    /// The replay marks of the jobs that are out or waiting for the stream.
    marks: Vec<usize>,
    fetched: Vec<(Job, Fetched, Snapshot, Lsn)>,
    /// For each table, the transaction id before which all must have ended for it to be filled.
    horizons: Vec<u64>,
    refused: HashMap<Value, Refusal>,
    not_before: Instant,
    references_not_before: Instant,
    warmed: Instant,
}

/// Why a value is not loaded, and until when.
struct Refusal {
    why: String,
    until: Instant,
    pause: Duration,
}

impl Fills {
    pub fn new(jobs: mpsc::UnboundedSender<Job>) -> Self {
        let now = Instant::now();
        let (marks, fetched, horizons) = (Vec::new(), Vec::new(), Vec::new());
        Self {
            jobs,
            queue: LoadQueue::default(),
            marks,
            fetched,
            horizons,
            refused: HashMap::new(),
            not_before: now,
            references_not_before: now,
            warmed: now,
        }
    }

    /// Forgets the values of the last generation. Its jobs are dropped as they come back.
    pub fn restart(&mut self, horizons: Vec<u64>) {
        (self.queue, self.horizons) = (LoadQueue::default(), horizons);
        self.refused.clear();
    }

    pub fn horizon(&self, table: TableId) -> u64 {
        self.horizons[table.0]
    }

    pub fn enqueue(&mut self, values: impl Iterator<Item = Value>) {
        values.for_each(|value| self.queue.push(value));
    }

    pub fn is_waiting(&self) -> bool {
        self.queue.count() > 0
    }

    /// When to look at the queue again: after `pause`, or as soon as a waiting fill may start.
    pub fn next_turn(&self, pause: Duration) -> Instant {
        let now = Instant::now();
        let paced = self.is_waiting() && self.not_before > now;
        if paced { self.not_before.min(now + pause) } else { now + pause }
    }

    /// Whether a miss on `value` should have it loaded.
    pub fn accepts(&self, value: &Value) -> bool {
        self.queue.count() < MAX_QUEUED && self.refusal(value).is_none()
    }

    /// Why `value` is being left alone, if it is.
    pub fn refusal(&self, value: &Value) -> Option<&str> {
        let refusal = self.refused.get(value).filter(|refusal| refusal.until > Instant::now())?;
        Some(&refusal.why)
    }

    /// Whether every table that loading a value of `key` reads is in the change stream.
    pub fn can_load(&self, graph: &Graph, key: KeyId) -> bool {
        graph.reach([key]).iter().all(|&key| self.horizons[graph[key].table.0] != UNSTREAMED)
    }

    pub fn pardon(&mut self, value: &Value) {
        self.refused.remove(value);
    }

    pub fn back_off(&mut self) {
        self.not_before = Instant::now() + RETRY;
    }

    pub fn oldest_mark(&self) -> Option<usize> {
        self.marks.iter().copied().min()
    }

    fn finish(&mut self, job: &Job) {
        if let Some(at) = self.marks.iter().position(|&mark| mark == job.mark) {
            self.marks.swap_remove(at);
        }
    }
}

fn is_pending(index: &Index, (key, value): &Value) -> bool {
    index.entry(*key, value).is_some_and(|entry| !entry.complete)
}

impl Writer<'_> {
    pub(super) async fn start_fills(&mut self) -> anyhow::Result<()> {
        let fills = &mut self.fills;
        if fills.queue.is_empty()
            || fills.marks.len() >= CONNECTIONS
            || Instant::now() < fills.not_before
        {
            return Ok(());
        }
        let index = self.generation.index.read().await;
        let graph = &index.graph;
        let (now, is_reference) = (Instant::now(), |key: KeyId| graph[key].fill.is_empty());
        let ready = |key: KeyId| {
            (!is_reference(key) || fills.references_not_before <= now)
                && graph
                    .reach([key])
                    .iter()
                    .all(|&key| fills.horizons[graph[key].table.0] < self.snapshot.xmin)
        };
        let rests = |value: &Value| fills.refused.get(value).is_some_and(|it| it.until > now);
        let Some(seeds) =
            fills.queue.next(ready, |value| is_pending(&index, value) && !rests(value))
        else {
            return Ok(());
        };
        fills.not_before = now + PACE;
        if is_reference(seeds[0].0) {
            fills.references_not_before = now + REFERENCE_PACE;
        }
        drop(index);
        self.send_job(seeds, Purpose::Fill)
    }

    pub(super) fn send_job(&mut self, seeds: Vec<Value>, purpose: Purpose) -> anyhow::Result<()> {
        let (generation, config) = (Arc::clone(&self.generation), Arc::clone(&self.config));
        let mark = self.log.mark();
        self.fills.marks.push(mark);
        Ok(self.fills.jobs.send(Job { generation, seeds, mark, config, purpose })?)
    }

    pub(super) async fn receive_fill(&mut self, job: Job, outcome: Outcome) {
        if let Outcome::Read { fetched, snapshot, position } = outcome {
            self.cache.freshness.expect(position);
            return self.fills.fetched.push((job, fetched, snapshot, position));
        }
        self.fills.finish(&job);
        if job.purpose == Purpose::Verify {
            let reading = match outcome {
                Outcome::Failed(why) | Outcome::Refused(why) => Reading::Failed(why),
                _ => Reading::TooLarge,
            };
            return self.take_reading(job.seeds, reading);
        }
        let (graph, key) = (&job.generation.graph, job.seeds[0].0);
        match (outcome, &job.seeds[..]) {
            _ if job.generation.id != self.generation.id => {}
            (Outcome::Failed(why), _) => {
                tracing::info!(
                    "a fill of {} failed, and will be tried again: {why}",
                    graph.label(key)
                );
                self.cache.freshness.wants_heartbeat.notify_one();
                self.fills.queue.retry(job.seeds, RETRY);
            }
            (Outcome::Refused(why), [value]) => self.refuse(value, &why, FIRST_REFUSAL).await,
            (_, [value]) => {
                let why = format!("needs more than max_fill_rows = {}", graph[key].max_fill_rows);
                self.refuse(value, &why, REFUSAL).await;
            }
            _ => self.fills.queue.split(job.seeds),
        }
    }

    /// Leaves a value alone for at least `pause`. `why` goes on from the value's name, as in "needs more
    /// than…". It is shown to all, so it must quote no row.
    pub(super) async fn refuse(&mut self, value: &Value, why: &str, pause: Duration) {
        let (now, refused) = (Instant::now(), &mut self.fills.refused);
        if refused.len() == refused.capacity() {
            refused.retain(|_, refusal| refusal.until + REFUSAL > now);
        }
        let pause = refused.get(value).map_or(pause, |last| (2 * last.pause).clamp(pause, REFUSAL));
        refused.insert(value.clone(), Refusal { why: why.into(), until: now + pause, pause });
        let graph = &self.generation.graph;
        let kind = if graph[value.0].columns.is_empty() { "the whole of" } else { "a value of" };
        let subject = format!("{kind} {}", graph.label(value.0));
        self.cache.exceptions.note(&subject, &format!("it {why}"), pause + REFUSAL);
        if self.usages.remove(value).is_some() {
            self.step(|step| step.evict(value)).await;
        }
        // It stays pending for as long as a cached row refers to it.
        self.fills.queue.retry(vec![value.clone()], pause);
    }

    /// Merges the fills whose snapshots the stream has caught up with.
    pub(super) async fn merge_fills(&mut self) {
        let due: Vec<_> = self
            .fills
            .fetched
            .extract_if(.., |(.., position)| *position <= self.position)
            .collect();
        for (job, mut fetched, snapshot, _) in due {
            self.fills.finish(&job);
            let current = job.generation.id == self.generation.id;
            let replayed = current && self.log.replay(&snapshot, &mut fetched).is_some();
            if job.purpose == Purpose::Verify {
                let reading = if replayed { Reading::Replayed(fetched) } else { Reading::Again };
                self.take_reading(job.seeds, reading);
                continue;
            } else if !current {
                continue;
            } else if replayed {
                self.step(|step| step.merge(&job.seeds, &fetched)).await;
                self.report_fill(&job, &fetched);
            }
            let left = self
                .look(|index| {
                    job.seeds.into_iter().filter(|seed| is_pending(index, seed)).collect()
                })
                .await;
            self.fills.queue.retry(left, PACE);
        }
    }

    fn report_fill(&mut self, job: &Job, fetched: &Fetched) {
        let (graph, key) = (&job.generation.graph, job.seeds[0].0);
        let rows: usize = graph.table_ids().map(|table| fetched.row_count(table)).sum();
        self.fills.queue.loaded(key, job.seeds.len(), rows * 100 / graph[key].max_fill_rows);
        self.cache.counters.fills.add(1);
        tracing::debug!(
            "loaded {} values of {} with {rows} rows",
            job.seeds.len(),
            graph.label(key)
        );
    }

    /// Makes `values` fill values.
    pub(super) async fn want(&mut self, values: &[Value]) {
        let is_new =
            |value: &&Value| !value.1.as_bytes().is_empty() && self.usages.get(value).is_none();
        let new: Vec<_> = values.iter().filter(is_new).collect();
        if !new.is_empty() {
            for value in &new {
                self.usages.touch(value, 0);
            }
            self.step(|step| new.iter().for_each(|value| step.want(value))).await;
        }
    }

    /// The fill values by the names of their columns, hottest last.
    pub fn fill_values(&self) -> impl DoubleEndedIterator<Item = (String, Key)> {
        self.usages
            .all()
            .map(|((key, value), _)| (self.generation.graph.label(*key), value.clone()))
    }

    pub(super) async fn warm_up(&mut self, hottest: &mut Vec<(String, Key)>) {
        if hottest.is_empty() || self.fills.is_waiting() || self.fills.warmed.elapsed() < WARM_UP.1
        {
            return;
        }
        self.fills.warmed = Instant::now();
        let graph = &self.generation.graph;
        let resolve = |(label, value): (String, Key)| {
            let key = graph
                .key_ids()
                .find(|&key| graph.label(key) == label && graph[key].fills(&value))?;
            graph[key].could_have(&value, &self.generation.catalog).then_some((key, value))
        };
        let values: Vec<_> =
            hottest.drain(hottest.len().saturating_sub(WARM_UP.0)..).filter_map(resolve).collect();
        self.want(&values).await;
        // Each is colder than all that were loaded before it.
        values.iter().rev().for_each(|value| self.usages.demote(value));
    }

    /// Credits the hits since the last time to the fill values responsible for them.
    pub(super) async fn credit_hits(&mut self) {
        /// A value that many fill values lead to is credited to the first few.
        const MAX_WALK: usize = 64;
        /// Eviction goes by the counts in memory, so those in the control tables may lag.
        const MAX_WRITTEN: usize = 200;
        let index = self.generation.index.read().await;
        for used in self.cache.take_used() {
            let hits = used.hits.swap(0, Relaxed);
            if used.generation != self.generation.id {
                continue;
            }
            let credit = |value: &Value| self.usages.credit(value, hits);
            let _ = index.walk_up(used.entries.to_vec(), MAX_WALK + used.entries.len(), credit);
        }
        for value in std::iter::from_fn(|| self.usages.next_unwritten()).take(MAX_WRITTEN) {
            self.batch.controls.insert(value);
            self.due = Some(Instant::now());
        }
    }

    /// Evicts the coldest fill values until the store is within `max_size`.
    pub(super) async fn make_room(&mut self) {
        while self.look(Index::bytes).await > self.config.store.max_size {
            let Some(value) = self.usages.coldest() else { return };
            self.usages.remove(&value);
            self.cache.counters.evictions.add(1);
            self.step(|step| {
                step.evict(&value);
                step.collect();
            })
            .await;
        }
    }
}
