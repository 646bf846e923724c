//! The whole state of a session's conversation, and the questions that need several of its parts.

use std::sync::Arc;

use bytes::BytesMut;

use super::backend::Backend;
use super::client::Client;
use super::console::Situation;
use super::fence::Fence;
use super::lessons::{self, Lessons};
use super::pipeline::{Awaited, Change, Kind, Origin, Pipeline};
use super::settings::{Doubt, Settings};
use super::transaction::{Isolation, State, Transaction};
use crate::admin::{Refusal, Rows};
use crate::cache::{Generation, Moment, Sample};
use crate::pool::Server;
use crate::router::Standing;
use crate::sql::Targets;
use crate::wire::frame::Malformed;
use crate::wire::request::Request;

pub struct Protocol {
    pub client: Client,
    pub backend: Backend,
    pub transaction: Transaction,
    pub pipeline: Pipeline,
    pub fence: Fence,
    pub lessons: Arc<Lessons>,
    /// The samples whose backend rows have all arrived. The session has them judged.
    pub samples: Vec<Arc<Sample>>,
}

impl Protocol {
    /// The state of a client that has just logged in, and holds no backend connection yet.
    pub fn new(settings: Settings, origin: lessons::Origin, lessons: Arc<Lessons>) -> Self {
        let (backend, transaction, pipeline, fence, samples) = Default::default();
        Self {
            client: Client::new(settings, origin),
            backend,
            transaction,
            pipeline,
            fence,
            lessons,
            samples,
        }
    }

    /// Whether the backend has the settings that the client believes in.
    pub fn is_in_step(&self) -> bool {
        !self.client.deferred.settings && self.client.assignments.block.is_none()
    }

    /// When the server was started to which the session's statements go, if that is known.
    pub fn server(&self, generation: &Generation) -> Option<i64> {
        match self.backend.condition.server {
            _ if !self.backend.is_attached() => {
                (!generation.is_bypassed()).then_some(generation.catalog.server.started)
            }
            Server::Started(at) => Some(at),
            Server::Unknown | Server::Asked => None,
        }
    }

    /// Whether the backend is between batches, and has answered all requests, ours too.
    pub fn is_quiet(&self) -> bool {
        self.pipeline.is_empty() && !self.backend.is_in_batch()
    }

    /// Whether the backend is at work on requests of the client's.
    pub fn is_busy(&self) -> bool {
        self.backend.is_in_batch() || !self.pipeline.is_all_hidden()
    }

    /// Whether all the transactions that the client has run on the backend have ended.
    pub fn is_between_transactions(&self) -> bool {
        !self.is_busy() && !self.transaction.is_on_backend()
    }

    /// Whether the client is outside a transaction, and waits for nothing.
    pub fn is_idle(&self) -> bool {
        self.is_quiet() && self.transaction.state == State::Idle && !self.fence.holds_replies()
    }

    /// Whether one side must take some of its outbox before further requests are read.
    pub fn is_backlogged(&self) -> bool {
        self.client.outbox.is_backlogged() || self.backend.outbox.is_backlogged()
    }

    /// Whether the client's next messages are `COPY` data, or follow an error in their batch.
    pub fn ignores_requests(&self) -> bool {
        self.backend.is_copying() || self.backend.is_skipping() || self.client.console.is_refusing()
    }

    /// What the router needs to know of the session.
    pub fn standing(&self, generation: &Generation) -> Standing<'_> {
        let Self { transaction, client: Client { settings, .. }, .. } = self;
        let written = self.bounded_writes(generation);
        if transaction.bars_hits() || (transaction.has_written() && written.is_none()) {
            Standing::Barred
        } else if settings.doubt_under(generation) > Doubt::None
            || (transaction.state == State::Open && transaction.isolation == Isolation::Unknown)
        {
            Standing::Unknown
        } else if written.is_some() && !settings.last.synchronous_commit {
            // The write may have waited for a commit like this session's own, which the backend shows
            // before it is flushed, and so before the cache can have it.
            Standing::Barred
        } else {
            let server = self.server(generation);
            Standing::Known { terms: &settings.last.terms, server, written }
        }
    }

    /// What the transaction has written, if the catalog proves that this has run no code of a user's.
    pub fn bounded_writes(&self, generation: &Generation) -> Option<&Targets> {
        let targets = self.transaction.targets_under(generation.id);
        targets.filter(|targets| targets.reach(&generation.catalog).is_some())
    }

    /// The earliest of the timers.
    pub fn deadline(&self) -> Option<Moment> {
        let (Backend { keepalive, cancel_due, .. }, deferred) =
            (&self.backend, &self.client.deferred);
        // While the backend is being given other settings, it must parse nothing.
        let parses_due =
            deferred.parses_due.filter(|_| !deferred.settings || self.pipeline.is_empty());
        [self.fence.deadline(), parses_due, *keepalive, *cancel_due].into_iter().flatten().min()
    }

    /// Whether the held acknowledgements should go on waiting for a fence that has been sent.
    pub fn awaits_fence(&self, now: Moment) -> bool {
        let is_fence = |it: &Awaited| matches!(it.kind, Kind::Fence { covers_commits: true });
        self.pipeline.awaited().any(is_fence)
            && self.fence.deadline().is_some_and(|deadline| now < deadline)
            // The backend is not read while the client is backlogged, so the fence would not arrive.
            && !self.client.outbox.is_backlogged()
    }

    /// The end of the backend's outbox, to which requests are appended.
    pub fn backend_output(&mut self) -> &mut BytesMut {
        &mut self.backend.outbox.tail
    }

    /// Notes a request that has been put in the backend's outbox.
    pub fn expect(&mut self, awaited: Awaited) {
        if matches!(awaited.kind, Kind::Sync) {
            self.backend.leave_batch();
        } else if self.backend.is_skipping() {
            return self.abandon(awaited);
        }
        self.pipeline.push(awaited);
    }

    /// Notes a request of our own that has been put in the backend's outbox.
    pub fn expect_own(&mut self, kind: Kind, origin: Origin) {
        self.expect(Awaited::new(kind, origin));
    }

    /// Takes back what was assumed of a request that has failed or was ignored.
    #[cold]
    pub fn abandon(&mut self, awaited: Awaited) {
        match awaited.kind {
            Kind::DeferredParse(statement) => statement.state.lock().sent_on = None,
            Kind::Bind(portal) if self.backend.is_skipping() => {
                self.client.portals.remove(&portal);
            }
            _ => {}
        }
        let Some(Change { name, before }) = awaited.change else { return };
        self.client.has_unmovable = None;
        // If a later request changes the name again, that one decides what the name stands for.
        match (self.pipeline.changes().find(|later| later.name == name), before) {
            (Some(later), before) => later.before = before,
            (None, Some(before)) => _ = self.client.statements.insert(name, before),
            (None, None) => _ = self.client.statements.remove(&name),
        }
    }

    /// Whether the message belongs to admin SQL. The console takes note of it in either case.
    pub fn is_for_console(&mut self, request: Request<'_>) -> bool {
        let situation = Situation {
            // The `BEGIN` may be on its way to the backend.
            is_in_block: self.transaction.state != State::Idle
                || (self.is_busy() && self.backend.forecast.is_in_block()),
            is_backend_in_batch: self.backend.is_in_batch(),
        };
        self.client.console.claims(request, situation, &self.client.statements)
    }

    /// Whether the console can answer the message before the backend has answered those before it.
    /// A Describe changes nothing, so nothing must be taken back if it turns out to be skipped.
    pub fn can_queue_reply(&self, request: Request<'_>) -> bool {
        matches!(request, Request::Describe(..))
            && self.backend.is_in_batch()
            && self.pipeline.changes_nothing()
    }

    /// Answers one of the console's messages. `outcome` is that of the SQL which it runs, if any.
    pub fn answer_for_console(
        &mut self,
        request: Request<'_>,
        outcome: Option<Result<Rows, Refusal>>,
    ) -> Result<(), Malformed> {
        let Client { console, statements, outbox, .. } = &mut self.client;
        let reply = console.answer(request, outcome, self.transaction.status(), statements)?;
        self.pipeline.push_local(reply.freeze(), outbox);
        Ok(())
    }
}
