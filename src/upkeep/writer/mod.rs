//! The one task that writes to the store. Fills, changes and garbage collection therefore never
//! race each other.
//!
//! Each round takes whatever has arrived and adds it to the batch. The order is what readers rely
//! on: change the index and stamp, under the index's lock; only then publish the position; commit in
//! the store; and only then publish the batch's number.
//!
//! So the position runs ahead of the store. That is safe, because every answer that the rows under
//! way could change rests on a stamp, and its reader waits for that batch. A write is therefore
//! acknowledged without a commit in the store, and a batch that nobody waits for goes on growing.

mod audit;
mod commands;
mod fills;
mod schema;
mod verify;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use hashbrown::HashMap;
use tokio::sync::{Notify, mpsc};

pub use commands::Command;

use super::core::{Batch, ReplayLog, Step};
use super::fetch::{Job, Outcome};
use super::heartbeat::Schema;
use super::pgoutput::{Layouts, Message};
use super::stream::Piece;
use super::usage::Usages;
use crate::cache::{Alarm, Cache, Generation, Index, Moment};
use crate::catalog::{Key, Lsn, Snapshot};
use crate::config::Config;
use crate::group::{KeyId, TableId};
use crate::store::{ControlRow, Edit, Editor, Mirror, Readers, Sweeper};

/// A store that takes longer than this over one batch counts as broken.
pub const STORE_TIMEOUT: Duration = Duration::from_secs(30);

/// The most pieces and commands that one round takes.
const ROUND: usize = 512;

/// How soon the writer looks again at what it is waiting for.
const TICK: Duration = Duration::from_millis(5);

/// How long streamed changes that no reader waits for are gathered into one commit.
const LINGER: Duration = Duration::from_millis(50);
const CHORES: Duration = Duration::from_secs(1);

/// More streamed transactions than this that the backend does not show mean that something is wrong.
const MAX_UNCONFIRMED: usize = 2_000_000;

pub enum Event {
    /// A heartbeat that found the catalog unchanged.
    Pulse {
        sent: Moment,
        position: Lsn,
        snapshot: Snapshot,
        eager: bool,
    },
    Schema(Box<Schema>),
    Snapshot(Snapshot),
    Fetched(Job, Outcome),
}

pub struct Writer<'a> {
    config: Arc<Config>,
    cache: &'a Cache,
    mirror: Mirror,
    editor: Editor,
    readers: Arc<Readers>,
    generation: Arc<Generation>,
    batch: Batch,
    /// When the batch must be committed, if it has anything that readers could notice.
    due: Option<Instant>,
    position: Lsn,
    layouts: Layouts,
    log: ReplayLog,
    /// The latest snapshot of the backend, and when we last asked for another.
    snapshot: Snapshot,
    sounded: Instant,
    /// Heartbeats whose position the stream has yet to reach.
    pulses: VecDeque<(Moment, Lsn)>,
    /// Tables whose definition may have changed, each with the transaction that said so.
    holds: Vec<(u32, u32)>,
    fills: fills::Fills,
    usages: Usages,
    waiters: Vec<commands::Waiter>,
    verification: Option<verify::Verification>,
    /// For each table, how many rows it had when the store last analysed it.
    analysed: Vec<usize>,
    eager: bool,
    applied: &'a Notify,
}

impl Writer<'_> {
    /// `hottest` are fill values from before a restart, which it loads again bit by bit.
    pub async fn run(
        &mut self,
        mut events: mpsc::UnboundedReceiver<Event>,
        mut pieces: mpsc::Receiver<Piece>,
        commands: &mut mpsc::Receiver<Command>,
        hottest: &mut Vec<(String, Key)>,
    ) -> anyhow::Result<()> {
        let (mut new_events, mut new_pieces, mut new_commands) =
            (Vec::new(), Vec::new(), Vec::new());
        let (mut chores, mut sweeper, mut alarm) =
            (Instant::now(), Sweeper::default(), Alarm::default());
        loop {
            let waiting = self.fills.is_waiting()
                || self.log.first_unconfirmed().is_some()
                || self.verification.is_some()
                || !hottest.is_empty();
            let pause = if waiting || self.due.is_some() { TICK } else { 20 * TICK };
            let wanted = async {
                tokio::select! {
                    biased;
                    () = self.cache.freshness.wants_commit.notified() => true,
                    _ = pieces.recv_many(&mut new_pieces, ROUND) => false,
                    _ = events.recv_many(&mut new_events, ROUND) => false,
                    _ = commands.recv_many(&mut new_commands, ROUND) => false,
                }
            };
            let wanted =
                alarm.before(self.fills.next_turn(pause).into(), wanted).await == Some(true);
            new_pieces.extend(std::iter::from_fn(|| pieces.try_recv().ok()).take(ROUND));
            new_events.extend(std::iter::from_fn(|| events.try_recv().ok()).take(ROUND));
            new_commands.extend(std::iter::from_fn(|| commands.try_recv().ok()).take(ROUND));
            self.follow(&mut new_pieces, &mut pieces).await?;
            self.publish();
            let has_events = !new_events.is_empty();
            for event in new_events.drain(..) {
                self.handle(event).await?;
            }
            for command in new_commands.drain(..) {
                self.obey(command, hottest).await;
            }
            self.merge_fills().await;
            self.warm_up(hottest).await;
            if chores.elapsed() > CHORES {
                chores = Instant::now();
                self.credit_hits().await;
                anyhow::ensure!(!self.mirror.is_lost(), "the store has closed our connection");
                tokio::time::timeout(STORE_TIMEOUT, self.editor.ping())
                    .await?
                    .context("the store does not answer")?;
            }
            if wanted
                || self.verification.is_some()
                || self.due.is_none_or(|due| due <= Instant::now())
            {
                self.commit().await?;
                self.answer_waiters().await;
                self.analyse().await?;
                self.look(|index| {
                    let sizes = |table| (index.size(table).1, index.lost(table));
                    sweeper.sweep(&self.mirror.address, &index.graph, sizes);
                })
                .await;
            } else if has_events {
                self.publish();
            }
            self.verify().await?;
            self.start_fills().await?;
        }
    }

    /// Changes the index. Readers see the change only together with its stamps.
    async fn step<T>(&mut self, change: impl FnOnce(&mut Step<'_>) -> T) -> T {
        let mut index = self.generation.index.write().await;
        let result = change(&mut Step::new(&mut index, &mut self.batch));
        self.cache.stamps.stamp(self.batch.stripes.drain(..), self.batch.number);
        self.due = Some(Instant::now());
        result
    }

    async fn look<T>(&self, look: impl FnOnce(&Index) -> T) -> T {
        look(&*self.generation.index.read().await)
    }

    /// Applies `arrived`, and if it ends inside a large transaction, the rest of that.
    async fn follow(
        &mut self,
        arrived: &mut Vec<Piece>,
        pieces: &mut mpsc::Receiver<Piece>,
    ) -> anyhow::Result<()> {
        let mut inside = false;
        for piece in arrived.drain(..) {
            inside = self.apply(piece).await?;
        }
        while inside {
            inside =
                self.apply(pieces.recv().await.context("the change stream has ended")?).await?;
        }
        anyhow::ensure!(
            self.log.count() < MAX_UNCONFIRMED,
            "the backend does not show the commits that it has streamed"
        );
        Ok(())
    }

    /// Returns whether more of the piece's transaction follows.
    async fn apply(&mut self, piece: Piece) -> anyhow::Result<bool> {
        let graph = Arc::clone(&self.generation.graph);
        let streamed = !piece.messages.is_empty();
        let mut changes = Vec::with_capacity(piece.messages.len());
        for message in piece.messages {
            match message {
                Message::Relation { oid, columns } => {
                    self.layouts.announce(&graph, oid, columns);
                    self.hold(oid, piece.xid);
                }
                other => self.layouts.translate(&graph, other, &mut changes),
            }
        }
        if let Some(watcher) = self.cache.watcher.get() {
            for change in &changes {
                change.tell(&**watcher, &graph);
            }
        }
        if streamed {
            let due = self.due.unwrap_or_else(|| Instant::now() + LINGER);
            self.step(|step| changes.iter().for_each(|change| step.apply(change))).await;
            // New pending values are queued at the commit.
            if piece.end.is_some() && self.batch.loads.is_empty() {
                self.due = Some(due);
            }
            self.log.push(piece.xid, self.batch.number, changes);
        }
        if let Some(end) = piece.end {
            self.position = self.position.max(end);
            return Ok(false);
        }
        // Nothing can be evicted in the middle of a transaction, so a table that outgrows the
        // store is dropped from it.
        let max_size = self.config.store.max_size;
        let largest = |index: &Index| {
            graph
                .table_ids()
                .max_by_key(|&table| index.size(table).1)
                .filter(|_| index.bytes() / 5 * 4 > max_size)
        };
        if let Some(table) = self.look(largest).await {
            self.step(|step| step.void(table)).await;
        }
        self.write(false).await?;
        Ok(true)
    }

    async fn handle(&mut self, event: Event) -> anyhow::Result<()> {
        let snapshot = match event {
            Event::Schema(schema) => return self.migrate(*schema).await,
            Event::Fetched(job, outcome) => {
                self.receive_fill(job, outcome).await;
                return Ok(());
            }
            Event::Snapshot(snapshot) => snapshot,
            Event::Pulse { sent, position, snapshot, eager } => {
                self.pulses.push_back((sent, position));
                self.eager = eager;
                self.release_holds(&snapshot);
                snapshot
            }
        };
        self.take_snapshot(snapshot);
        Ok(())
    }

    fn take_snapshot(&mut self, snapshot: Snapshot) {
        self.log.confirm(&snapshot);
        if snapshot.xmax >= self.snapshot.xmax {
            self.snapshot = snapshot;
        }
    }

    /// Collects garbage, commits the batch, and publishes it.
    async fn commit(&mut self) -> anyhow::Result<()> {
        if self.due.is_some() {
            self.collect().await;
            self.make_room().await;
            self.write(true).await?;
            self.fills.enqueue(self.batch.loads.drain(..));
            self.batch = Batch::new(self.batch.number + 1);
            self.due = None;
        }
        self.publish();
        Ok(())
    }

    /// Tells the readers how far the stamps and the store have come.
    fn publish(&mut self) {
        let freshness = &self.cache.freshness;
        self.log.confirm(&self.snapshot);
        self.log.prune(self.fills.oldest_mark());
        let unconfirmed = self.log.first_unconfirmed();
        if unconfirmed.is_some() && self.sounded.elapsed() > TICK {
            self.sounded = Instant::now();
            freshness.wants_sounding.notify_one();
        }
        if self.eager && freshness.applied() < self.position {
            self.applied.notify_one();
        }
        freshness.publish(
            self.batch.number - 1,
            unconfirmed.unwrap_or(self.batch.number) - 1,
            self.position,
        );
        if let Some(watcher) = self.cache.watcher.get() {
            watcher.published();
        }
        while let Some((sent, _)) =
            self.pulses.pop_front_if(|(_, position)| *position <= self.position)
        {
            freshness.set_fresh_as_of(sent);
        }
        freshness.wake();
    }

    /// Sends the batch's edits so far to the store.
    async fn write(&mut self, commit: bool) -> anyhow::Result<()> {
        let mut voided = Vec::new();
        loop {
            let edits = self.batch.take_edits(&self.generation.graph);
            let controls = if commit {
                self.look(|index| self.control_rows(index)).await
            } else {
                HashMap::new()
            };
            let result =
                tokio::time::timeout(STORE_TIMEOUT, self.editor.apply(&edits, &controls, commit))
                    .await;
            let Err(failure) = result.context("the store does not answer")? else { return Ok(()) };
            let Some((table, state)) = failure.refusal.filter(|(it, _)| !voided.contains(it))
            else {
                return Err(failure.error.context("cannot write to the store"));
            };
            let label = self.generation.graph[table].relation.label();
            tracing::debug!("the store refused a row of {label}: {:#}", failure.error);
            // A type may have changed, with the heartbeat yet to notice.
            self.cache.freshness.wants_heartbeat.notify_one();
            if !self.leave_out_refused(table, edits, &state).await? {
                tracing::info!("reloading {label}: the store refused a change (SQLSTATE {state})");
                voided.push(table);
                self.fills.back_off();
                self.step(|step| step.void(table)).await;
            }
            if commit {
                self.collect().await;
            }
        }
    }

    /// Puts `edits` back into the batch, less the rows of `table` that the store refuses. Returns
    /// whether it found any. It does not look among partial updates, which lack their rows.
    async fn leave_out_refused(
        &mut self,
        table: TableId,
        edits: Vec<(TableId, Edit)>,
        state: &str,
    ) -> anyhow::Result<bool> {
        let of_table = edits.iter().filter(|(edited, _)| *edited == table).map(|(_, edit)| edit);
        let refused = match of_table.collect::<Vec<_>>()[..] {
            [Edit::Set(rows)] | [Edit::Clear, Edit::Set(rows)] => {
                let search = self.editor.refused(table, rows);
                tokio::time::timeout(STORE_TIMEOUT, search)
                    .await
                    .context("the store does not answer")??
            }
            _ => Vec::new(),
        };
        self.batch.restore(edits);
        let label = self.generation.graph[table].relation.label();
        let why = format!("has a row of {label} that the store cannot hold (SQLSTATE {state})");
        for name in &refused {
            for value in self.step(|step| step.reject(table, name)).await {
                self.refuse(&value, &why, fills::FIRST_REFUSAL).await;
            }
        }
        Ok(!refused.is_empty())
    }

    async fn collect(&mut self) {
        #[expect(
            clippy::redundant_closure_for_method_calls,
            reason = "the method alone is tied to one lifetime"
        )]
        self.step(|step| step.collect()).await;
    }

    fn control_rows(&self, index: &Index) -> HashMap<KeyId, Vec<ControlRow>> {
        let mut rows: HashMap<_, Vec<_>> = HashMap::new();
        for value in &self.batch.controls {
            let usage = self
                .usages
                .get(value)
                .map(|usage| (usage.loaded, usage.last_used, usage.hits.cast_signed()));
            let row = ControlRow {
                value: value.1.to_string(),
                complete: index.is_complete(value.0, &value.1),
                usage,
            };
            rows.entry(value.0).or_default().push(row);
        }
        rows
    }

    /// Has the store analyse a table that has doubled or halved, so that readers' plans fit it.
    async fn analyse(&mut self) -> anyhow::Result<()> {
        let graph = &self.generation.graph;
        let stale = |index: &Index| {
            graph.table_ids().map(|table| (table, index.size(table).0)).find(|&(table, rows)| {
                let before = self.analysed[table.0];
                rows.max(before) > 2 * rows.min(before) + 20
            })
        };
        if let Some((table, rows)) = self.look(stale).await {
            self.analysed[table.0] = rows;
            tokio::time::timeout(STORE_TIMEOUT, self.editor.analyse(table)).await??;
        }
        Ok(())
    }
}
