//! Borrowing a connection from the pool, and giving it back.
//!
//! A connection goes back once the backend has answered everything, is outside a transaction, and has
//! nothing of the client's but what we can make again: known settings, and prepared statements. The next
//! client's session drops those statements and changes those settings before it relays anything.

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use super::Session;
use super::assignments::Knowledge;
use super::pipeline::{Kind, Origin};
use super::protocol::Protocol;
use super::settings::Doubt;
use super::study::Outcome;
use super::surroundings::Surroundings;
use super::transaction::State;
use crate::cache::{Moment, next_id};
use crate::pool::{Borrower, Connection, Denial, Identity};
use crate::sql::session::{Assigned, Residue};
use crate::wire::request::{self, Request};
use crate::wire::{Report, reply};

/// The OID of `pg_advisory_unlock_all`, which is the same in all versions.
const UNLOCK_ALL: u32 = 2892;

/// A pooled client's side of the pool.
pub struct Tenancy {
    borrower: Borrower,
    /// Why the current batch has been denied a connection, if it has.
    pub setback: Option<Setback>,
    /// What the roster says keeps the connection.
    kept_for: Residue,
}

#[derive(Clone, Copy)]
pub enum Setback {
    Timeout,
    Cancelled,
}

impl Tenancy {
    pub fn new(identity: Identity) -> Self {
        let borrower = Borrower {
            identity: Arc::new(identity),
            number: next_id(),
            assigned: Assigned::default(),
        };
        Self { borrower, setback: None, kept_for: Residue::empty() }
    }
}

impl Session {
    /// Makes sure that the session has a connection. Returns `false` if the current batch gets none.
    pub(super) async fn get_backend(&mut self) -> io::Result<bool> {
        let start = Moment::now();
        while self.backend.is_none() {
            let Some(connection) = self.await_connection().await? else { return Ok(false) };
            let is_new = connection.last_client == 0 && connection.idle_since >= start;
            self.attach(connection);
            if self.step(Protocol::needs_inspection) {
                self.protocol.client.deferred.settings = true;
                self.protocol.backend.condition.inspected_under = None;
                self.step(Protocol::ask_for_all_settings);
                self.await_replies().await?;
                match (self.step(Protocol::may_be_lent), is_new) {
                    (true, _) => {}
                    // It is as good as a connection of the client's own, but no lesson holds for it.
                    (false, true) => self.protocol.client.settings.doubt(Doubt::Full),
                    (false, false) => self.detach(false),
                }
            }
        }
        Ok(true)
    }

    async fn await_connection(&mut self) -> io::Result<Option<Box<Connection>>> {
        let Some(tenancy) = &mut self.tenancy else {
            return Err(io::ErrorKind::NotConnected.into());
        };
        if tenancy.setback.is_some() {
            return Ok(None);
        }
        tenancy.borrower.assigned = self.protocol.client.assignments.base.clone();
        let (borrower, pool) = (tenancy.borrower.clone(), Arc::clone(&self.router.proxy.pool));
        // In a block we could not leave the transaction failed, so the backend is left to cancel the statement.
        let (cancel, may_cancel) =
            (Arc::clone(&self.router.cancel), self.protocol.transaction.state == State::Idle);
        let mut borrowing = pin!(async {
            let borrowing = pool.borrow(&borrower);
            if may_cancel {
                cancel.unless_requested(borrowing).await
            } else {
                Some(borrowing.await)
            }
        });
        // Meanwhile the client still gets its earlier replies, and can be ended.
        let outcome = poll_fn(|cx| {
            if let Poll::Ready(outcome) = borrowing.as_mut().poll(cx) {
                return Poll::Ready(io::Result::Ok(outcome));
            }
            while self.pump(cx)?.is_ready() {}
            Poll::Pending
        });
        let setback = match outcome.await? {
            Some(Ok(connection)) => return Ok(Some(connection)),
            Some(Err(Denial::Refused(error))) => {
                self.protocol.client.outbox.push(&error);
                return Err(io::Error::other("the backend has refused a new connection"));
            }
            Some(Err(Denial::Timeout)) => Setback::Timeout,
            None => Setback::Cancelled,
        };
        self.tenancy.iter_mut().for_each(|tenancy| tenancy.setback = Some(setback));
        Ok(None)
    }

    /// Fails a request for which there is no connection, as the backend would fail it.
    pub(super) fn deny(&mut self, request: Option<Request<'_>>) -> io::Result<()> {
        let (state, message) = match self.tenancy.as_mut().and_then(|it| it.setback.take()) {
            Some(Setback::Cancelled) => ("57014", "canceling statement due to user request".into()),
            _ => ("53300", self.router.proxy.pool.timeout_message()),
        };
        // A block that the backend does not know of cannot be left in the failed state.
        let Some(request) = request.filter(|_| self.protocol.transaction.state == State::Idle)
        else {
            return Err(self.end_with(state, &message));
        };
        let client = &mut self.protocol.client;
        Report::error(state, &message).put(&mut client.outbox.tail);
        client.deferred.snapshot = false;
        match request {
            Request::Query(_) | Request::Call | Request::Sync => {
                reply::ready(&mut client.outbox.tail, reply::Status::Idle);
            }
            _ => client.console.refuse_until_sync(),
        }
        Ok(())
    }

    /// Takes back the client's last connection, if that needs neither waiting nor work.
    pub(super) fn resume_own(&mut self) {
        let Some(tenancy) = &self.tenancy else { return };
        let Some(connection) = self.router.proxy.pool.take_own(&tenancy.borrower) else { return };
        let generation = self.router.current().1.map(|it| it.id);
        if generation.is_some() && connection.condition.inspected_under == generation {
            self.attach(connection);
        } else {
            self.router.proxy.pool.give_back(connection);
        }
    }

    fn attach(&mut self, mut connection: Box<Connection>) {
        let Some(tenancy) = &mut self.tenancy else { return };
        let is_own = connection.last_client == tenancy.borrower.number;
        tenancy.kept_for = Residue::empty();
        self.member.hold(connection.key.clone());
        let condition = std::mem::take(&mut connection.condition);
        self.protocol.attach_pooled(condition, is_own, Moment::now());
        self.backend = Some(connection);
    }

    /// Lets go of the connection. It goes back to the pool if it `is_fit` for another client.
    fn detach(&mut self, is_fit: bool) {
        let (Some(mut connection), Some(tenancy)) = (self.backend.take(), &mut self.tenancy) else {
            return;
        };
        connection.condition = self.protocol.backend.detach();
        // Each loan has a number of its own, so that only the client's latest connection is its own.
        tenancy.borrower.number = next_id();
        connection.last_client = tenancy.borrower.number;
        if !is_fit {
            self.protocol.client.settings.doubt(Doubt::Full);
        }
        if self.member.let_go() && is_fit {
            self.router.proxy.pool.give_back(connection);
        } else {
            self.router.proxy.pool.discard(connection);
        }
    }

    /// Whether nothing at all is under way between the session and its connection.
    fn is_at_rest(&self) -> bool {
        let (protocol, client) = (&self.protocol, &self.client);
        self.backend.as_ref().is_some_and(|it| it.peer.input.is_empty() && it.peer.passing == 0)
            && protocol.is_quiet()
            && !protocol.transaction.is_on_backend()
            && protocol.backend.outbox.unsent() == 0
            && client.passing == 0
    }

    /// Gives the connection back if the client can do without it.
    pub(super) fn offer_backend(&mut self) {
        if self.tenancy.is_none() || !self.is_at_rest() {
            return;
        }
        let kept_for = self.step(Protocol::reasons_to_keep);
        if kept_for.is_empty() && self.protocol.client.assignments.knowledge == Knowledge::Unread {
            // Unless the answer says otherwise, which also keeps a failing query from being sent forever.
            self.protocol.client.assignments.knowledge = Knowledge::Opaque;
            self.step(Protocol::ask_for_all_settings);
        } else if kept_for.is_empty() {
            let is_fit = self.step(Protocol::may_be_lent);
            self.detach(is_fit);
        } else if let Some(tenancy) = self.tenancy.as_mut().filter(|it| it.kept_for != kept_for) {
            tenancy.kept_for = kept_for;
            self.member.keep_for(kept_for);
        }
    }

    /// Cleans the connection of a client that has left, and gives it back, if that can be done.
    pub(super) async fn leave_pool(&mut self) {
        // Whoever was told the process id might end the next client with it.
        let may_last =
            self.protocol.backend.condition.residue.intersects(Residue::LASTING | Residue::PROCESS);
        if self.tenancy.is_some() && self.is_at_rest() && !may_last {
            self.protocol.client.has_unmovable = None;
            self.protocol.client.statements.clear();
            let mut is_clean = true;
            if !self.step(Protocol::reasons_to_keep).is_empty()
                || !self.protocol.client.assignments.is_known()
            {
                let keeps_settings = self.protocol.discard();
                is_clean =
                    self.await_replies().await.is_ok() && self.protocol.end_discard(keeps_settings);
            }
            // One whose settings were reset is judged when it is next borrowed.
            let is_fit = self.protocol.backend.condition.inspected_under.is_none()
                || self.step(Protocol::may_be_lent);
            self.detach(is_clean && is_fit && self.is_at_rest());
        }
    }
}

impl Protocol {
    fn needs_inspection(&mut self, around: &Surroundings<'_>) -> bool {
        let inspected = self.backend.condition.inspected_under;
        inspected.is_none() || around.generation.is_some_and(|it| inspected != Some(it.id))
    }

    /// Whether the connection is like one that would be opened now, apart from what we know it to have.
    fn may_be_lent(&mut self, around: &Surroundings<'_>) -> bool {
        let (condition, catalog) =
            (&self.backend.condition, around.proxy.cache.last_catalog.load());
        let is_on_server =
            around.generation.is_none_or(|it| self.server(it) == Some(it.catalog.server.started));
        is_on_server
            && catalog
                .as_ref()
                .is_some_and(|it| condition.defaults.are_current(it, &around.proxy.cache))
            && condition.inspected_under.is_some()
            && !condition.residue.contains(Residue::SETTINGS)
    }

    /// What the client would lose with its connection.
    fn reasons_to_keep(&mut self, around: &Surroundings<'_>) -> Residue {
        let mut reasons = self.backend.condition.residue;
        if reasons.contains(Residue::SEQUENCES) && !around.proxy.pool.limits().keep_sequences {
            reasons -= Residue::SEQUENCES;
        }
        match self.client.assignments.knowledge {
            Knowledge::Known => {}
            Knowledge::Unread => reasons -= Residue::SETTINGS,
            Knowledge::Opaque => reasons |= Residue::SETTINGS,
        }
        if self.client.has_unmovable_statement() {
            reasons |= Residue::STATEMENTS;
        }
        reasons
    }

    /// Drops what the client has left. Returns whether the settings stay, which they do if they are known.
    /// The next client is likely to want the same, and then needs no round trip for them.
    fn discard(&mut self) -> bool {
        const PARTS: [(Residue, &str); 4] = [
            (Residue::CURSORS, "CLOSE ALL"),
            (Residue::STATEMENTS, "DEALLOCATE ALL"),
            (Residue::CHANNELS, "UNLISTEN *"),
            (Residue::SEQUENCES, "DISCARD SEQUENCES"),
        ];
        let residue = self.backend.condition.residue;
        let keeps_settings =
            self.client.assignments.is_known() && !residue.contains(Residue::SETTINGS);
        let parts: Vec<_> =
            PARTS.iter().filter(|(part, _)| residue.contains(*part)).map(|(_, sql)| *sql).collect();
        let sql = if keeps_settings { parts.join("; ") } else { "DISCARD ALL".into() };
        if keeps_settings && residue.contains(Residue::LOCKS) {
            request::call(self.backend_output(), UNLOCK_ALL);
            self.expect_own(Kind::Study, Origin::Hidden);
        }
        request::query(self.backend_output(), &sql);
        self.expect_own(Kind::Study, Origin::Hidden);
        self.backend.study = Some(Box::default());
        keeps_settings
    }

    /// Returns whether [`Self::discard`] has succeeded.
    fn end_discard(&mut self, keeps_settings: bool) -> bool {
        let condition = &mut self.backend.condition;
        condition.residue = Residue::empty();
        if !keeps_settings {
            condition.reset_settings();
        }
        self.backend.study.take().is_some_and(|it| it.outcome <= Outcome::Remarkable)
    }
}
