//! How the writer carries out each [`Command`].

use super::{Waiter, Writer};
use crate::cache::{Generation, Index, Stripe, Value};
use crate::catalog::Key;
use crate::upkeep::command::{Command, SCHEMA_CHANGED};

impl Writer<'_> {
    /// Carries out or starts `command`. `outstanding` are the values from before a restart that
    /// have yet to be loaded, hottest last.
    pub(super) async fn run_command(
        &mut self,
        command: Command,
        outstanding: &mut Vec<(String, Key)>,
    ) {
        let generation = self.generation.id;
        match command {
            Command::Wish(id, mut values) => {
                values.retain(|value| id == generation && self.fills.accepts(value));
                let Generation { graph, catalog, .. } = &*self.generation;
                // Values cannot be loaded while a table that they lead to is not published, and
                // would only fill up the queue.
                values.retain(|(key, value)| {
                    graph[*key].could_have(value, catalog)
                        && self.horizons.are_streamed(graph, *key)
                });
                if self.with_index(Index::bytes).await > self.config.store.max_size / 10 * 9 {
                    values.retain(|value| self.usages.admit_after_miss(value));
                }
                self.add_fill_values(&values).await;
            }
            Command::Load(id, _, done) | Command::Evict(id, _, done) if id != generation => {
                let _ = done.send(Err(SCHEMA_CHANGED.into()));
            }
            Command::Load(_, values, done) => {
                let refused: Vec<_> = values
                    .iter()
                    .filter(|value| self.fills.refusal(value).is_some())
                    .cloned()
                    .collect();
                for value in &refused {
                    self.fills.clear_refusal(value);
                }
                self.fills.enqueue(refused.into_iter());
                self.add_fill_values(&values).await;
                self.waiters.push(Waiter { generation, values, done });
            }
            Command::Evict(_, mut values, done) => {
                // A whole table keeps its rows.
                values.retain(|(key, _)| !self.generation.graph[*key].columns.is_empty());
                self.evict(&values).await;
                self.waiters.push(Waiter { generation, values: Vec::new(), done });
            }
            Command::Flush(done) => {
                outstanding.clear();
                self.evict(&self.usages.all().map(|(value, _)| value.clone()).collect::<Vec<_>>())
                    .await;
                let (tables, published) =
                    (self.generation.graph.table_ids(), self.generation.graph.published());
                self.batch.stripes.extend(published.map(|it| Stripe::of_any_change(it.oid)));
                self.step(|step| tables.for_each(|table| step.invalidate(table))).await;
                self.waiters.push(Waiter { generation, values: Vec::new(), done });
            }
            Command::Verify(reply) => self.begin_verification(reply).await,
            Command::Hottest(most, reply) => {
                self.credit_hits().await;
                let all = self.fill_values().rev().chain(outstanding.iter().rev().cloned());
                let _ = reply.send(all.take(most).collect());
            }
            Command::List(reply) => {
                self.credit_hits().await;
                let index = self.generation.index.read().await;
                let loaded = self
                    .usages
                    .all()
                    .rev()
                    .filter(|((key, value), _)| index.is_complete(*key, value));
                let _ = reply.send(
                    loaded
                        .map(|((key, value), usage)| {
                            (index.graph.label(*key), value.clone(), usage)
                        })
                        .collect(),
                );
            }
        }
    }

    async fn evict(&mut self, values: &[Value]) {
        for value in values {
            self.usages.remove(value);
        }
        self.step(|step| values.iter().for_each(|value| step.evict(value))).await;
    }

    /// Replies to the commands whose values are complete or have failed. The store must have just
    /// committed.
    pub(super) async fn answer_waiters(&mut self) {
        let index = self.generation.index.read().await;
        for mut waiter in std::mem::take(&mut self.waiters) {
            if waiter.generation != self.generation.id && !waiter.values.is_empty() {
                let _ = waiter.done.send(Err(SCHEMA_CHANGED.into()));
                continue;
            }
            waiter.values.retain(|(key, value)| !index.is_complete(*key, value));
            let failure = waiter.values.iter().find_map(|value| {
                let name = || format!("{} = {}", index.graph.label(value.0), value.1);
                if let Some(why) = self.fills.refusal(value) {
                    Some(format!("{} {why}", name()))
                } else {
                    index
                        .entry(value.0, &value.1)
                        .is_none()
                        .then(|| format!("{} was evicted; is store.max_size too small?", name()))
                }
            });
            match failure {
                None if !waiter.values.is_empty() => {
                    self.waiters.extend((!waiter.done.is_closed()).then_some(waiter));
                }
                _ => _ = waiter.done.send(failure.map_or(Ok(()), Err)),
            }
        }
    }
}
