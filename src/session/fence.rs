//! Fences: what keeps a `session` connection's view from going back in time.
//!
//! Behind a relayed batch we send a request for the backend's WAL position, and hide its reply. It
//! is a `FunctionCall`, which unlike a simple query leaves the unnamed statement alone.
//!
//! * After a read, the position becomes this session's floor: its next hit must be no older.
//! * After a commit, the acknowledgement is held until the cache has passed the position.
//!
//! Where no fence can be sent, we note the moment instead, and ask on the shared connection.

use std::time::Duration;

use tokio::time::Instant;

use super::Session;
use super::legs::BACKLOG;
use super::replies::{Awaited, Kind, Shown};
use super::route::View;
use super::settings::{Doubt, Server};
use crate::cache::{Freshness, Moment};
use crate::catalog::Lsn;
use crate::config::Consistency;
use crate::sql::{Does, Reason};
use crate::wire::request;

/// How long an acknowledgement waits for a fence that is behind a further statement.
const FENCE_WAIT: Duration = Duration::from_millis(20);

/// For this many relayed batches after a cacheable query, we expect another, and prepare for it.
const INTEREST: u8 = 16;

/// How long a relay waits for the backend to show what a hit has shown already.
const VISIBILITY_WAIT: Duration = Duration::from_secs(2);

pub struct Fence {
    /// No hit may be older than this position.
    floor: Lsn,
    /// Nor than the backend at this moment.
    saw_backend: Option<Moment>,
    /// Since when the client's output holds an acknowledgement whose position we do not know.
    unfenced: Option<Instant>,
    /// The position of an acknowledgement that the client's output holds.
    uncovered: Option<Lsn>,
    /// The last batch that a hit has shown to this client.
    shown: u64,
    interest: u8,
}

impl Default for Fence {
    fn default() -> Self {
        Self {
            floor: Lsn(0),
            saw_backend: None,
            unfenced: None,
            uncovered: None,
            shown: 0,
            interest: INTEREST / 4,
        }
    }
}

impl Fence {
    pub fn holds_replies(&self) -> bool {
        self.unfenced.is_some() || self.uncovered.is_some()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.unfenced.map(|since| since + FENCE_WAIT)
    }

    pub fn note_interest(&mut self) {
        self.interest = INTEREST;
    }

    /// Whether a cacheable query is likely to come soon.
    pub fn expects_hits(&self) -> bool {
        self.interest > 0
    }

    /// The client may have seen the backend as it was at any time up to `moment`.
    pub fn note_read(&mut self, moment: Moment) {
        self.saw_backend = Some(moment);
    }

    /// Whether hits have shown this client something that the backend may not show yet.
    pub fn awaits_visibility(&self, freshness: &Freshness) -> bool {
        self.shown > 0 && self.shown > freshness.visible()
    }

    pub fn note_commit(&mut self) {
        self.unfenced.get_or_insert_with(Instant::now);
    }

    fn take_position(&mut self, position: Lsn, covers_commits: bool) {
        (self.floor, self.saw_backend) = (self.floor.max(position), None);
        if covers_commits && self.unfenced.take().is_some() {
            self.uncovered = Some(position);
        }
    }

    /// Lets the held replies go without waiting, at the price of a barrier for everybody.
    pub fn give_up(&mut self, freshness: &Freshness) {
        if self.holds_replies() {
            (self.unfenced, self.uncovered) = (None, None);
            freshness.raise_barrier();
        }
    }
}

impl Session {
    /// How far the settings can be trusted once the backend has run all that was sent.
    pub(super) fn doubt_after_sent(&mut self) -> Doubt {
        let sent = self.flow.sent;
        let Ok(generation) = self.generation().cloned() else { return Doubt::Full };
        let doubt = self.settings.doubt_under(&generation);
        if sent.contains(Does::SET)
            || (sent.contains(Does::WRITE) && generation.catalog.hidden_settings)
        {
            return Doubt::Full;
        }
        doubt.max(if sent.contains(Does::WRITE) { Doubt::Slight } else { Doubt::None })
    }

    /// Whether this session's writes must be in the cache before they are acknowledged.
    pub(super) fn is_fenced(&mut self) -> bool {
        (self.settings.level >= Consistency::Session || self.doubt_after_sent() == Doubt::Full)
            && !self.is_elsewhere()
    }

    /// Whether the session is known to be on another server than the cache, as after a switchover.
    /// Its positions then mean nothing to the cache, nor the cache's rows to it.
    pub(super) fn is_elsewhere(&mut self) -> bool {
        let Server::Started(own) = self.settings.server else { return false };
        let is = self.generation().is_ok_and(|generation| generation.catalog.server.started != own);
        if is {
            self.proxy.cache.suspects_switchover.notify_one();
        }
        is
    }

    pub(super) fn take_fence(&mut self, position: Lsn, covers_commits: bool) {
        if self.is_elsewhere() {
            self.fence.unfenced = None;
        } else {
            self.fence.take_position(position, covers_commits);
        }
    }

    /// Sends whatever should follow the batch that was just relayed, and did `batch`.
    ///
    /// A fence goes only where the session will be idle, or after a plain read at READ COMMITTED.
    /// Elsewhere it would take the snapshot early, or break a later `SET TRANSACTION`.
    pub(super) fn send_fences(&mut self, batch: Does) {
        let interested = self.fence.expects_hits();
        self.fence.interest = self.fence.interest.saturating_sub(1);
        if interested || self.flow.sent.contains(Does::WRITE) {
            self.send_due_fences(batch, interested);
        }
    }

    fn send_due_fences(&mut self, batch: Does, interested: bool) {
        let (doubt, fenced) = (self.doubt_after_sent(), self.is_fenced());
        let Some(generation) =
            self.generation.clone().filter(|_| self.proxy.cache.freshness.is_recent())
        else {
            return;
        };
        let server = &generation.catalog.server;
        let (sent, idle) = (self.flow.sent, !self.flow.open);
        let wants_floor = interested && self.settings.level == Consistency::Session;
        let plain_read = batch == Does::READ && sent == Does::READ && self.flow.read_committed;
        if batch.contains(Does::COPY) {
            return;
        } else if !server.fences_allowed {
            // A refused fence would fail the client's transaction.
        } else if idle && sent.contains(Does::WRITE) && fenced {
            // A commit with `synchronous_commit = off` is not flushed yet. The insert position
            // covers it, but also waits for others' open transactions.
            let flushed = doubt < Doubt::Full && self.settings.synchronous_commit;
            self.send_fence(
                if flushed { server.flush_function } else { server.insert_function },
                true,
            );
        } else if wants_floor
            && (plain_read
                || (idle && (sent.contains(Does::READ) || self.fence.saw_backend.is_some())))
        {
            self.send_fence(server.flush_function, false);
        }
        // A writer that never reads from the cache is asked once, to learn its level and commit mode.
        let unasked = sent.contains(Does::WRITE)
            && self.settings.context(&generation).is_none()
            && !sent.contains(Does::SET);
        if idle
            && doubt > Doubt::None
            && ((interested && self.flow.last_in_buffer) || unasked)
            && sent.intersects(Does::WRITE | Does::SET)
        {
            self.send_settings_query();
        }
    }

    pub(super) fn send_fence(&mut self, function: u32, covers_commits: bool) {
        if let (Server::Unknown, Some(generation)) = (self.settings.server, &self.generation) {
            self.settings.server = Server::Asked;
            request::call(&mut self.backend.output, generation.catalog.server.start_function);
            self.expect(Awaited::new(Kind::Server, Shown::Nothing));
        }
        request::call(&mut self.backend.output, function);
        self.expect(Awaited::new(Kind::Fence { covers_commits }, Shown::Nothing));
    }

    /// Waits, briefly, until the acknowledgements in the client's output may go.
    pub(super) async fn settle(&mut self) {
        let cache = std::sync::Arc::clone(&self.proxy.cache);
        let freshness = &cache.freshness;
        if let Some(position) = self.fence.uncovered.take() {
            freshness.cover(position, &mut self.alarm).await;
        }
        let Some(since) = self.fence.unfenced else { return };
        let coming = self
            .awaited
            .iter()
            .any(|awaited| matches!(awaited.kind, Kind::Fence { covers_commits: true }));
        if coming && since.elapsed() < FENCE_WAIT && self.client.unsent() < BACKLOG {
            return;
        }
        let serving = self.generation().is_ok() && freshness.is_recent();
        if serving && let Some(sounding) = freshness.sound(Moment::now()).await {
            freshness.cover(sounding.inserted.reachable(), &mut self.alarm).await;
            self.fence.unfenced = None;
        }
        self.fence.give_up(freshness);
    }

    /// Whether the cache is as fresh as this session's level demands, without any waiting.
    pub(super) fn is_fresh(&self) -> bool {
        let freshness = &self.proxy.cache.freshness;
        let floor = || freshness.applied() >= self.fence.floor.max(freshness.floor());
        !freshness.has_barrier()
            && freshness.is_recent()
            && match self.settings.level {
                Consistency::Eventual => true,
                Consistency::Session => self.fence.saw_backend.is_none() && floor(),
                Consistency::Off | Consistency::Strong => false,
            }
    }

    /// Waits, briefly, until the cache is as fresh as this session's level demands.
    pub(super) async fn become_fresh(&mut self) -> Result<(), Reason> {
        let freshness = &self.proxy.cache.freshness;
        if self.settings.level == Consistency::Strong {
            self.fence.note_read(Moment::now());
        }
        let mut fresh = freshness.is_recent() && freshness.pass_barrier().await;
        if fresh && self.settings.level >= Consistency::Session {
            if let Some(moment) =
                self.fence.saw_backend.filter(|&moment| freshness.fresh_as_of() < moment)
            {
                let sounding = freshness.sound(moment).await.ok_or(Reason::Behind)?;
                self.fence.take_position(sounding.flushed, false);
            }
            self.fence.saw_backend = None;
            fresh = freshness.reach(self.fence.floor.max(freshness.floor()), &mut self.alarm).await;
        }
        if fresh { Ok(()) } else { Err(Reason::Behind) }
    }

    /// Whether a statement may be accepted and described by the view's catalog. That reads no rows,
    /// but a migration that the proxy has acknowledged must count for it as for a query.
    pub(super) async fn has_fresh_catalog(&mut self, view: &View) -> bool {
        let freshness = &self.proxy.cache.freshness;
        freshness.is_recent()
            && (!freshness.has_barrier() || Box::pin(freshness.pass_barrier()).await)
            && !view.generation.is_retired()
    }

    /// Whether an answer that `batch` had a part in may be shown, without any waiting.
    ///
    /// A commit is streamed before the backend shows it, so a hit and then a relayed read could go
    /// back in time. Usually the gap is an instant, and the next relay waits it out. Under
    /// synchronous replication it can last, so there the hit is what has to wait.
    pub(super) fn may_show(&mut self, batch: u64) -> bool {
        let freshness = &self.proxy.cache.freshness;
        if batch <= freshness.visible() {
            return true;
        }
        let allowed = !freshness.synchronous.load(std::sync::atomic::Ordering::SeqCst);
        if allowed && self.settings.level >= Consistency::Session {
            self.fence.shown = self.fence.shown.max(batch);
        }
        allowed
    }

    /// Waits until the backend shows all that hits have shown to this client.
    pub(super) async fn await_visibility(&mut self) {
        let (freshness, shown) =
            (&self.proxy.cache.freshness, std::mem::take(&mut self.fence.shown));
        if shown > freshness.visible() {
            Box::pin(freshness.confirm(shown, VISIBILITY_WAIT)).await;
        }
    }
}
