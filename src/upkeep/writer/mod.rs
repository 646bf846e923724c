//! The writer: the only task that writes to the store, so that fills, changes and garbage
//! collection never race each other.
//!
//! Each round of its loop takes whatever has arrived and adds it to the current batch. Readers rely
//! on the order of these steps:
//!
//! 1. Change the index and set the stamps, under the index's lock.
//! 2. Publish the stream's position.
//! 3. Commit the batch in the store.
//! 4. Publish the batch's number.
//!
//! The published position therefore runs ahead of the store. That is safe because any answer that
//! the uncommitted rows could change depends on a stamp with the batch's number, and its reader
//! waits for that batch. So a client's write can be acknowledged without a commit in the store, and
//! a batch that no reader waits for can gather more changes.

mod audit;
mod commands;
mod fill_state;
mod fill_values;
mod fills;
mod horizons;
mod rebuild;
mod schema;
mod setbacks;
mod verification;
mod verify;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use hashbrown::HashMap;
use tokio::sync::{Notify, mpsc};

use super::command::{Command, Done};
use super::core::{Batch, ReplayLog, Step};
use super::event::Event;
use super::pgoutput::{Layouts, Message};
use super::stream::Piece;
use super::usage::Usages;
use crate::cache::{Alarm, Cache, Generation, GenerationId, Index, Moment, Stripe, Value};
use crate::catalog::{Key, Lsn, Snapshot};
use crate::config::Config;
use crate::group::{KeyId, TableId};
use crate::store::{ControlRow, Edit, Editor, Mirror, Sweeper};
use fill_state::{FIRST_REFUSAL, FillState};
use horizons::Horizons;
use setbacks::Setbacks;
use verification::Verification;

/// A store that takes longer than this over one batch counts as broken.
pub const STORE_TIMEOUT: Duration = Duration::from_secs(30);

/// How many pieces, events or commands the writer takes from a queue at a time.
const ROUND: usize = 512;

/// How often the writer polls while it has unfinished work.
const TICK: Duration = Duration::from_millis(5);

/// How long streamed changes that no reader waits for are gathered into one commit.
const LINGER: Duration = Duration::from_millis(50);
/// How often the writer credits hits and checks that the store is alive.
const HOUSEKEEPING_INTERVAL: Duration = Duration::from_secs(1);

/// The cache restarts if the replay log grows to this many entries, which means that the backend
/// streams commits without making them visible.
const MAX_UNCONFIRMED: usize = 2_000_000;

/// The writer's state. Its methods are grouped by topic in the files of this folder.
pub struct Writer<'a> {
    config: Arc<Config>,
    cache: &'a Cache,
    mirror: Mirror,
    editor: Editor,
    generation: Arc<Generation>,
    batch: Batch,
    /// When the batch must be committed. `None` if there is nothing to commit.
    due: Option<Instant>,
    /// The WAL position up to which the stream has been applied to the index.
    position: Lsn,
    layouts: Layouts,
    log: ReplayLog,
    /// The latest snapshot of the backend, and when we last asked for another.
    snapshot: Snapshot,
    snapshot_requested: Instant,
    /// Heartbeats whose position the stream has yet to reach.
    heartbeats: VecDeque<(Moment, Lsn)>,
    /// The OIDs of the tables whose definition may have changed, each with the transaction in which
    /// the stream announced it. See [`Self::hold`].
    holds: Vec<(u32, u32)>,
    horizons: Horizons,
    setbacks: Setbacks,
    fills: FillState,
    usages: Usages,
    waiters: Vec<Waiter>,
    verification: Option<Verification>,
    /// For each table, how many rows it had when the store last analysed it.
    analysed: Vec<usize>,
    /// Whether the backend's commits wait for this proxy, as for a synchronous standby.
    eager: bool,
    /// Makes the stream report our position to the backend at once.
    applied: &'a Notify,
}

/// A command whose reply is due after the next commit, once `values` are complete.
struct Waiter {
    generation: GenerationId,
    values: Vec<Value>,
    done: Done,
}

impl Writer<'_> {
    /// Runs until something fails. `hottest` are the fill values from before a restart, which the
    /// writer loads again a few at a time.
    pub async fn run(
        &mut self,
        mut events: mpsc::UnboundedReceiver<Event>,
        mut pieces: mpsc::Receiver<Piece>,
        commands: &mut mpsc::Receiver<Command>,
        hottest: &mut Vec<(String, Key)>,
    ) -> anyhow::Result<()> {
        let (mut new_events, mut new_pieces, mut new_commands) =
            (Vec::new(), Vec::new(), Vec::new());
        let (mut last_housekeeping, mut sweeper, mut alarm) =
            (Instant::now(), Sweeper::new(&self.mirror.address)?, Alarm::default());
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
                self.run_command(command, hottest).await;
            }
            self.merge_fills().await;
            self.warm_up(hottest).await;
            if last_housekeeping.elapsed() > HOUSEKEEPING_INTERVAL {
                last_housekeeping = Instant::now();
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
                self.with_index(|index| {
                    let sizes = |table| (index.size(table).1, index.lost(table));
                    sweeper.sweep(&index.graph, sizes);
                })
                .await;
            } else if has_events {
                self.publish();
            }
            if self.setbacks.is_due() {
                self.replan().await?;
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

    async fn with_index<T>(&self, read: impl FnOnce(&Index) -> T) -> T {
        read(&*self.generation.index.read().await)
    }

    /// Applies the pieces that have `arrived`. If they end inside a large transaction, this waits
    /// for the rest and applies that too, so that the store never commits half a transaction.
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

    /// Applies one piece to the index and adds it to the replay log. Returns whether more of its
    /// transaction follows.
    async fn apply(&mut self, piece: Piece) -> anyhow::Result<bool> {
        let graph = Arc::clone(&self.generation.graph);
        let streamed = !piece.messages.is_empty();
        let mut changes = Vec::with_capacity(piece.messages.len());
        for message in piece.messages {
            for stripe in message.changed_tables().iter().map(|&oid| Stripe::of_any_change(oid)) {
                if self.batch.stripes.last() != Some(&stripe) {
                    self.batch.stripes.push(stripe);
                }
            }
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
                change.notify(&**watcher, &graph);
            }
        }
        if streamed {
            let due = self.due.unwrap_or_else(|| Instant::now() + LINGER);
            self.step(|step| changes.iter().for_each(|change| step.apply(change))).await;
            // `step` made the commit due at once. Put it off again, unless it costs nothing, or
            // values became pending: their loads are queued only at the commit.
            if piece.end.is_some() && self.batch.loads.is_empty() && !self.batch.only_stamps() {
                self.due = Some(due);
            }
            self.log.push(piece.xid, self.batch.number, changes);
        }
        if let Some(end) = piece.end {
            self.position = self.position.max(end);
            return Ok(false);
        }
        self.make_room_at_once().await;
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
            Event::Dropped => return self.end_kept_replies().await,
            Event::Snapshot(snapshot) => snapshot,
            Event::Heartbeat { sent, position, snapshot, is_thorough, eager } => {
                self.heartbeats.push_back((sent, position));
                self.eager = eager;
                self.release_holds(&snapshot, is_thorough);
                snapshot
            }
        };
        self.take_snapshot(snapshot);
        Ok(())
    }

    fn take_snapshot(&mut self, snapshot: Snapshot) {
        self.log.confirm(&snapshot);
        if self.horizons.pass(&self.cache.stamps, &snapshot, self.batch.number) {
            self.due = Some(Instant::now());
        }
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
        if unconfirmed.is_some() && self.snapshot_requested.elapsed() > TICK {
            self.snapshot_requested = Instant::now();
            freshness.wants_positions.notify_one();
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
            self.heartbeats.pop_front_if(|(_, position)| *position <= self.position)
        {
            freshness.set_fresh_as_of(sent);
        }
        freshness.wake();
    }

    /// Sends the batch's edits so far to the store, and commits them if `commit` is set.
    ///
    /// If the store refuses a table's rows, the write is repeated without them, or with that table
    /// emptied if they cannot be singled out.
    async fn write(&mut self, commit: bool) -> anyhow::Result<()> {
        let mut invalidated = Vec::new();
        loop {
            let edits = self.batch.take_edits(&self.generation.graph);
            let controls = if commit {
                self.with_index(|index| self.control_rows(index)).await
            } else {
                HashMap::new()
            };
            let result =
                tokio::time::timeout(STORE_TIMEOUT, self.editor.apply(&edits, &controls, commit))
                    .await;
            let Err(failure) = result.context("the store does not answer")? else { return Ok(()) };
            let Some((table, state)) = failure.refusal.filter(|(it, _)| !invalidated.contains(it))
            else {
                return Err(failure.error.context("cannot write to the store"));
            };
            let label = self.generation.graph[table].relation.label();
            tracing::debug!("the store refused a row of {label}: {:#}", failure.error);
            // The cause may be a changed type that the heartbeat has not noticed yet.
            self.cache.freshness.wants_heartbeat.notify_one();
            if !self.leave_out_refused(table, edits, &state).await? {
                tracing::info!("reloading {label}: the store refused a change (SQLSTATE {state})");
                invalidated.push(table);
                self.fills.back_off();
                self.step(|step| step.invalidate(table)).await;
            }
            if commit {
                self.collect().await;
            }
        }
    }

    /// Puts `edits` back into the batch, without the rows of `table` that the store refuses.
    /// Returns whether it found any. It does not search if the edits include a partial update,
    /// which cannot be tried without the stored row.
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
                self.refuse(&value, &why, FIRST_REFUSAL).await;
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

    /// The current state of the control tables' rows that this batch has touched.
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
        if let Some((table, rows)) = self.with_index(stale).await {
            self.analysed[table.0] = rows;
            tokio::time::timeout(STORE_TIMEOUT, self.editor.analyse(table)).await??;
        }
        Ok(())
    }
}
