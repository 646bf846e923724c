//! The session's main loop: it takes the client's requests one batch at a time, and has each answered
//! here or relayed. It also decides when a request must wait for the backend's earlier replies.

use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;

use super::Session;
use super::batch::{self, Next, Notes, SyncWait};
use super::local;
use super::pipeline::SyncNumber;
use super::protocol::Protocol;
use super::surroundings::Surroundings;
use crate::cache::Moment;
use crate::router::{Outlook, Purpose, View};
use crate::sql::{Alteration, Does};
use crate::upkeep::Lease;
use crate::wire::request::{self, Request};
use crate::wire::{frame, tag};

/// If a round trip to the backend takes less than this, a likely hit in the middle of a pipeline waits
/// for the relayed requests before it. Otherwise it is relayed behind them.
const FAST_LINK: Duration = Duration::from_millis(1);

/// A batch is relayed once this many round trips have not taught all that it needs.
const MAX_LESSONS: usize = 8;

/// The names in a message that is too large to hold are within this many bytes of its start.
const NAMES_WITHIN: usize = 1024;

impl Session {
    pub(super) async fn serve(&mut self) -> io::Result<()> {
        loop {
            self.take_requests().await?;
            if self.client.has_ended && !self.protocol.is_backlogged() {
                Box::pin(self.finish()).await;
                return Ok(());
            }
            self.offer_backend();
            let deferred = &self.protocol.client.deferred;
            if deferred.settings && deferred.parses_due.is_some_and(|due| due <= Moment::now()) {
                Box::pin(self.assign_base()).await?;
            }
            if self.deadline().is_some() || self.protocol.fence.holds_replies() {
                Box::pin(self.turn()).await?;
                continue;
            }
            poll_fn(|cx| self.poll_turns(cx)).await?;
            if self.protocol.fence.holds_replies() {
                Box::pin(self.release_replies()).await;
            }
        }
    }

    /// Handles the requests in the client's input, until one is incomplete or a side is backlogged.
    async fn take_requests(&mut self) -> io::Result<()> {
        loop {
            if self.skimmer.is_some() {
                Box::pin(self.skim()).await;
            }
            if !self.client.pass_to(&mut self.protocol.backend.outbox)
                || self.protocol.is_backlogged()
            {
                return Ok(());
            }
            self.tenancy.iter_mut().for_each(|tenancy| tenancy.setback = None);
            let (size, is_batch) = match batch::next(&self.client.input)? {
                Next::Incomplete => {
                    self.sync_wait = SyncWait::Off;
                    return Ok(());
                }
                Next::Unsynced(_) if self.waits_for_sync() => return Ok(()),
                Next::Passing(size) => {
                    self.router.cancel.reset();
                    if !self.has_ready_backend()
                        && !Box::pin(self.prepare_backend(Request::Call)).await?
                    {
                        return self.deny(None);
                    }
                    self.repeat_cancel();
                    Box::pin(self.relay_unread(size)).await?;
                    continue;
                }
                Next::Batch(size) => {
                    self.sync_wait = SyncWait::Off;
                    (size, true)
                }
                Next::Single(size) | Next::Unsynced(size) => (size, false),
            };
            let frames = self.client.input.split_to(size);
            let mut notes = Notes::new(self.client.input.is_empty());
            self.router.cancel.reset();
            // A pooled connection is not the client's to end.
            if frames[0] == tag::TERMINATE && self.tenancy.is_some() {
                (self.client.input, self.client.has_ended) = (BytesMut::new(), true);
                return Ok(());
            }
            if is_batch && self.answer(&frames, &mut notes).await? {
                continue;
            }
            self.await_backend().await;
            self.repeat_cancel();
            for (at, frame) in frame::split(&frames).enumerate() {
                self.relay(frame, &notes, at).await?;
            }
        }
    }

    /// Has a cancel request sent again that came before the backend had the request which is relayed now.
    fn repeat_cancel(&mut self) {
        if self.router.cancel.is_requested() {
            self.protocol.backend.repeat_cancel(Moment::now());
        }
    }

    /// Whether the session has a connection with the client's settings, or gets one without waiting.
    fn has_ready_backend(&mut self) -> bool {
        if self.backend.is_none() {
            self.resume_own();
        }
        self.backend.is_some() && self.protocol.is_in_step()
    }

    /// Gets a connection that has the client's settings, for `request` to be relayed on. Returns `false` if
    /// there is none.
    async fn prepare_backend(&mut self, request: Request<'_>) -> io::Result<bool> {
        if !self.get_backend().await? {
            return Ok(false);
        }
        self.assign_all(request).await?;
        self.repeat_cancel();
        Ok(true)
    }

    /// Whether the start of a batch should wait for the rest, since the whole may be a hit.
    fn waits_for_sync(&mut self) -> bool {
        let around = Surroundings::of(&mut self.router);
        let is_worth_it = || {
            !self.protocol.backend.is_in_batch()
                && !self.client.has_ended
                && self.protocol.is_candidate(&self.client.input, &around)
        };
        self.sync_wait.waits(around.now, is_worth_it)
    }

    /// Answers the batch if all of it can be answered here, and returns whether it did.
    async fn answer(&mut self, frames: &[u8], notes: &mut Notes) -> io::Result<bool> {
        if self.protocol.ignores_requests() {
            return Ok(false);
        }
        let mut outlook = self.outlook();
        if matches!(outlook, Outlook::Unknown)
            && self.protocol.is_quiet()
            && self.step(Protocol::recall_settings)
        {
            outlook = self.outlook();
        }
        // A hit needs a quiet backend and known settings. Either can cost a round trip, which is
        // spent only on a batch that may then hit.
        if matches!(outlook, Outlook::Unknown) || !self.protocol.is_quiet() {
            if !self.step(|protocol, around| protocol.is_candidate(frames, around))
                || !Box::pin(self.get_ready(frames, notes)).await?
            {
                return Ok(false);
            }
            outlook = self.outlook();
        }
        match outlook {
            Outlook::Open(view) => {
                if self.attempt(frames, &view, Purpose::Answer, notes).await {
                    return Ok(true);
                } else if notes.wish.is_some() {
                    return Box::pin(self.learn_and_answer(frames, notes)).await;
                }
            }
            Outlook::Closed(reason) => notes.relay_because(reason),
            Outlook::Unknown => {}
        }
        Ok(false)
    }

    /// Learns the lessons that the batch lacks, and answers it if it then can.
    async fn learn_and_answer(&mut self, frames: &[u8], notes: &mut Notes) -> io::Result<bool> {
        for _ in 0..MAX_LESSONS {
            let Some(wish) = notes.wish.take() else { break };
            if !self.learn(&wish).await? {
                break;
            }
            *notes = Notes::new(notes.is_last);
            if let Outlook::Open(view) = self.outlook()
                && self.attempt(frames, &view, Purpose::Answer, notes).await
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    async fn attempt(
        &mut self,
        frames: &[u8],
        view: &View,
        purpose: Purpose,
        notes: &mut Notes,
    ) -> bool {
        local::answer(&mut self.protocol, &mut self.router, view, purpose, frames, notes).await
    }

    /// Waits for the backend to be quiet and the settings to be known, if the batch is worth that.
    /// Returns whether they are.
    async fn get_ready(&mut self, frames: &[u8], notes: &mut Notes) -> io::Result<bool> {
        let is_busy = self.protocol.is_busy();
        // Waiting for earlier requests takes a round trip that relaying behind them would not.
        let can_wait = !self.protocol.backend.is_in_batch()
            && (notes.is_last || self.router.proxy.cache.freshness.round_trip() < FAST_LINK);
        if is_busy
            && self.protocol.pipeline.changes_nothing()
            && let Outlook::Open(view) = self.outlook()
        {
            // Even if the batch cannot wait, the rehearsal has its values loaded and its shapes
            // admitted.
            if !self.attempt(frames, &view, Purpose::Rehearsal, notes).await || !can_wait {
                return Ok(false);
            }
            *notes = Notes::new(notes.is_last);
        } else if is_busy && !can_wait {
            return Ok(false);
        }
        self.await_replies().await?;
        // A cancel request in the meantime was for the statements before this batch.
        if is_busy {
            self.router.cancel.reset();
        }
        if self.protocol.is_quiet() {
            self.refresh_settings().await?;
        }
        Ok(self.protocol.is_quiet())
    }

    /// Waits until the backend shows all that hits have shown to this client. A pooled session also waits,
    /// briefly, for the catalog to be current.
    async fn await_backend(&mut self) {
        let freshness = &self.router.proxy.cache.freshness;
        self.protocol.fence.recency.await_backend(freshness).await;
        // A migration may just have added a trigger, or renamed a role. That decides whose a connection is.
        if self.tenancy.is_some() && freshness.has_barrier() {
            Box::pin(freshness.pass_barrier()).await;
        }
    }

    /// Takes turns until the backend has answered the batch with this number.
    async fn await_batch(&mut self, batch: SyncNumber) -> io::Result<()> {
        while !self.protocol.pipeline.has_answered(batch) {
            self.turn().await?;
        }
        Ok(())
    }

    /// Passes on message number `at` of the batch that `notes` are about.
    async fn relay(&mut self, frame: &[u8], notes: &Notes, at: usize) -> io::Result<()> {
        let request = Request::read(frame)?;
        if self.protocol.backend.is_copying() {
            self.protocol.relay_during_copy(request, frame);
            return Ok(());
        } else if self.protocol.is_for_console(request) {
            return Box::pin(self.converse(request)).await;
        }
        let is_ready = frame[0] == tag::TERMINATE || self.has_ready_backend();
        if !is_ready && !Box::pin(self.prepare_backend(request)).await? {
            return self.deny(Some(request));
        }
        if matches!(request, Request::CopyEnd | Request::Other) {
            self.protocol.backend.outbox.push(frame);
            return Ok(());
        }
        if let Some(batch) = self.protocol.unsettled_by(request) {
            Box::pin(self.await_batch(batch)).await?;
        }
        if let Request::Bind { statement, .. } = request
            && self.protocol.is_layout_in_doubt(statement)
        {
            Box::pin(self.check_layout(request, statement)).await?;
        }
        let relayed =
            self.step(|protocol, around| protocol.relay(request, frame, notes, at, around));
        // Nothing is written to the backend before the next turn, so this still comes first.
        if !relayed.alterations.is_empty() {
            Box::pin(self.withdraw(&relayed.alterations)).await;
        }
        // What the client sends next may be data or a request, and only the backend can say which.
        if relayed.does.contains(Does::COPY) {
            request::flush(&mut self.protocol.backend.outbox.tail);
            Box::pin(self.await_replies()).await?;
        }
        Ok(())
    }

    /// Waits until the backend has described the statement that `bind` names. If it has another
    /// layout there than the client was told, the Bind is refused.
    async fn check_layout(&mut self, bind: Request<'_>, statement: &[u8]) -> io::Result<()> {
        if self.step(|protocol, around| protocol.ask_for_layout(bind, statement, around)) {
            self.await_replies().await?;
        }
        self.protocol.refuse_if_outdated(statement);
        Ok(())
    }

    /// Starts to pass on a message without reading it: `COPY` data, or one too large to hold.
    async fn relay_unread(&mut self, size: usize) -> io::Result<()> {
        let input = &self.client.input;
        if input[0] != tag::COPY_DATA {
            let start = input[..input.len().min(NAMES_WITHIN)].to_vec();
            let request = batch::unread_request(&start)?;
            self.await_backend().await;
            if let Some(batch) = self.protocol.unsettled_by(request) {
                self.await_batch(batch).await?;
            }
            self.step(|protocol, around| protocol.relay_unread(request, around));
            self.skimmer = matches!(request, Request::Query(_)).then(Box::default);
        }
        self.protocol.stop_timers();
        self.client.passing = size;
        Ok(())
    }

    /// Looks for a migration in the piece of a large query that is passed on next. The backend runs
    /// nothing of the query before it has the last piece.
    async fn skim(&mut self) {
        let Some(skimmer) = &mut self.skimmer else { return };
        let (input, left) = (&self.client.input, self.client.passing);
        let is_last = left <= input.len();
        let alterations = skimmer.feed(&input[..left.min(input.len())], is_last);
        self.skimmer.take_if(|_| is_last);
        if !alterations.is_empty() {
            self.withdraw(&alterations).await;
        }
    }

    /// Takes the tables that a migration is about to alter out of the publication, if they need it.
    async fn withdraw(&mut self, alterations: &[Alteration]) {
        let proxy = Arc::clone(&self.router.proxy);
        let lease = self.lease.get_or_insert_with(|| Lease::new(&proxy.withdrawals));
        let (user, forecast) =
            (&self.protocol.client.settings.user, &self.protocol.backend.forecast);
        lease.extend(&proxy.config(), user, alterations, forecast.is_in_block()).await;
    }
}
