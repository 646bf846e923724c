//! The writer's side of a fill: handing out jobs to the fill daemon, and merging or retrying what
//! comes back. The header of `core/fetched.rs` explains why the merge is correct.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Writer;
use super::fill_state::{FIRST_REFUSAL, REFUSAL, RETRY, Refusal};
use super::verify::Reread;
use crate::cache::{Index, Value};
use crate::group::KeyId;
use crate::upkeep::core::Fetched;
use crate::upkeep::fetch::CONNECTIONS;
use crate::upkeep::job::{Job, Outcome, Purpose};

/// The least time between the starts of two fills, so that values gather and share one.
const PACE: Duration = Duration::from_millis(4);

/// The least time between two fills of values that only an RCC refers to. Each inserted row can
/// bring such a value, and a fill of one value costs the backend nearly as much as a fill of
/// twenty.
const REFERENCE_PACE: Duration = Duration::from_millis(20);

fn is_pending(index: &Index, (key, value): &Value) -> bool {
    index.entry(*key, value).is_some_and(|entry| !entry.complete)
}

impl Writer<'_> {
    /// Hands out the next job, if a connection is free and some values are ready to be loaded.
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
                && self.horizons.are_passed(graph, key)
        };
        let is_refused = |value: &Value| fills.refused.get(value).is_some_and(|it| it.until > now);
        let Some(seeds) =
            fills.queue.next(ready, |value| is_pending(&index, value) && !is_refused(value))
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

    /// Takes a job's outcome. Rows wait for [`Self::merge_fills`]. Values that were too large or
    /// refused together are split, until the one at fault is found.
    pub(super) async fn receive_fill(&mut self, job: Job, outcome: Outcome) {
        if let Outcome::Read { fetched, snapshot, position } = outcome {
            self.cache.freshness.expect(position);
            return self.fills.fetched.push((job, fetched, snapshot, position));
        }
        self.fills.finish(&job);
        if job.purpose == Purpose::Verify {
            let reread = match outcome {
                Outcome::Failed(why) | Outcome::Refused(why) => Reread::Failed(why),
                _ => Reread::TooLarge,
            };
            return self.receive_reread(job.seeds, reread);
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

    /// Evicts a value that cannot be loaded, and does not try it again for at least `pause`.
    ///
    /// `why` continues a sentence that starts with the value's name, as in "needs more than…". Any
    /// client may see it, so it must not quote a row.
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
        let table = graph[value.0].table;
        let has_other_way = graph[table].keys.iter().any(|&key| graph[key].named);
        if pause == REFUSAL
            && graph[table].whole == Some(value.0)
            && (graph[table].learned || has_other_way)
        {
            self.setbacks.note(graph, table, self.config.store.max_size, format!("it {why}"));
        }
        if self.usages.remove(value).is_some() {
            self.step(|step| step.evict(value)).await;
        }
        // The value stays pending while a cached row refers to it, so it needs another try.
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
                let reread = if replayed { Reread::Replayed(fetched) } else { Reread::Again };
                self.receive_reread(job.seeds, reread);
                continue;
            } else if !current {
                continue;
            } else if replayed {
                self.step(|step| step.merge(&job.seeds, &fetched)).await;
                self.report_fill(&job, &fetched);
            }
            let left = self
                .with_index(|index| {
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
}
