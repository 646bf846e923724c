//! Bringing the backend up to date with what was answered without it.
//!
//! What the client believes, minus what the backend has, gives the messages that go ahead of a
//! relayed request. Their replies are hidden.
//!
//! ```text
//! client                                 backend
//! Parse s, Sync            answered here
//! BEGIN                    answered here
//! Bind s, Execute, Sync    a hit
//! UPDATE …                 relayed:      Parse s, Describe s, Sync     the statement
//!                                        BEGIN                         the transaction
//!                                        a fence                       the snapshot of the hit
//!                                        UPDATE …
//! ```

use std::sync::Arc;

use super::backend::Block;
use super::client::{Client, UnnamedPortal};
use super::pipeline::{Kind, Origin};
use super::protocol::Protocol;
use super::statement::{Agreement, Statement};
use super::surroundings::Surroundings;
use crate::cache::Moment;
use crate::pool::Condition;
use crate::sql::session::Residue;
use crate::sql::{Begin, Does, Effect};
use crate::wire::request::{self, Arguments, Request, Target};
use crate::wire::tag;

/// The name of our own statement and portal, which leaves the client's unnamed ones alone.
const NAME: &[u8] = b"accache.deferred";

/// The name and text of a statement that cannot be parsed. It fails in the place of a Bind, so that
/// the backend ends the batch and fails the transaction, as it would have.
const REFUSAL: (&[u8], &str) =
    (b"accache.refusal", "SELECT \"accache: the result type of a prepared statement has changed\"");

impl Protocol {
    /// Starts to use a connection from the pool. Unless it `is_last_one` of this session's, each of the
    /// client's statements is sent to it when it is next needed.
    pub fn attach_pooled(&mut self, condition: Condition, is_last_one: bool, now: Moment) {
        self.client.deferred.settings = condition.assigned != self.client.assignments.base;
        self.backend.attach(condition, is_last_one, now);
        if is_last_one {
            return;
        }
        let Client { deferred, statements, .. } = &mut self.client;
        deferred.closes.clear();
        statements.values().for_each(|statement| statement.state.lock().leave_connection());
        deferred.unnamed_statement = statements.contains_key(&b""[..]);
        deferred.statements = !statements.is_empty();
        let condition = &mut self.backend.condition;
        if std::mem::take(&mut condition.has_statements)
            || condition.residue.contains(Residue::SEQUENCES)
        {
            condition.residue -= Residue::SEQUENCES;
            request::query(self.backend_output(), "DEALLOCATE ALL; DISCARD SEQUENCES");
            self.expect_own(Kind::Handover, Origin::Hidden);
        }
        self.tell_reports();
    }

    /// Tells the client of the reported settings that it knows otherwise, if the backend has its settings.
    pub fn tell_reports(&mut self) {
        if self.is_in_step() {
            let (client, told) = (&mut self.client, self.backend.condition.reports.clone());
            for frame in told.beyond(&client.settings.told.clone()) {
                client.settings.tell(frame, &mut client.outbox.tail);
            }
        }
    }

    /// Sends all that the backend must know before `first`, if that begins a batch. It must have the
    /// client's settings already.
    pub fn catch_up(&mut self, first: Request<'_>, around: &Surroundings<'_>) {
        if self.backend.is_in_batch() {
            return;
        }
        self.catch_up_to_block(first);
        if std::mem::take(&mut self.client.deferred.snapshot)
            && !self.backend.forecast.done.contains(Does::READ)
        {
            self.send_snapshot(first, around);
        }
    }

    /// The part of [`Self::catch_up`] that ends with the deferred `BEGIN`, and the settings of its block.
    pub fn catch_up_to_block(&mut self, first: Request<'_>) {
        if self.pipeline.is_all_hidden() {
            self.backend.forecast.restart_from(&self.transaction);
        }
        self.backend.keepalive = None;
        // The statement that `first` names goes inside its batch, where the client gets its error.
        let named = match first {
            Request::Bind { statement: name, .. }
            | Request::Describe(Target::Statement, name)
            | Request::Close(Target::Statement, name) => Some(name),
            _ => None,
        };
        // One that another connection has parsed can wait for its next use, unless a `SET` that may follow
        // would change its meaning.
        self.client.deferred.parses_due = None;
        if std::mem::take(&mut self.client.deferred.statements) {
            let can_wait = |it: &Statement| {
                let is_left_behind = it.state.lock().is_left_behind;
                is_left_behind && !it.reads_settings_when_parsed()
            };
            self.send_missing_statements(|it| Some(it.name()) != named && !can_wait(it));
        }
        self.send_deferred_closes();
        if std::mem::take(&mut self.client.deferred.unnamed_statement) {
            self.send_deferred_unnamed(first);
        }
        if let Some(begin) = self.transaction.deferred() {
            self.send_begin(begin);
        } else if self.client.deferred.portal.is_some() {
            // A hit has taken the place of the backend's unnamed portal.
            request::close(self.backend_output(), Target::Portal, b"");
            self.expect_own(Kind::Plain, Origin::Hidden);
        }
    }

    /// Runs the timers that are due. Returns whether to send the client's cancel request again.
    pub fn tick(&mut self, now: Moment) -> bool {
        let is_due = |timer: &mut Option<Moment>| timer.take_if(|due| *due <= now).is_some();
        if !self.client.deferred.settings && is_due(&mut self.client.deferred.parses_due) {
            self.send_missing_statements(|_| true);
        }
        if is_due(&mut self.backend.keepalive) && self.is_quiet() {
            self.send_sync();
        }
        self.backend.take_due_cancel(now, !self.pipeline.is_empty())
    }

    /// Makes sure that no timer sends the backend anything, since a message is about to be passed on
    /// piece by piece.
    pub fn stop_timers(&mut self) {
        self.backend.keepalive = None;
        if self.client.deferred.parses_due.take().is_some() {
            self.send_missing_statements(|_| true);
        }
    }

    /// Has the transaction take a snapshot, unless `first` will take one anyway.
    fn send_snapshot(&mut self, first: Request<'_>, around: &Surroundings<'_>) {
        let selects =
            |sql: &[u8]| sql.get(..6).is_some_and(|word| word.eq_ignore_ascii_case(b"select"));
        if matches!(first, Request::Query(sql) if selects(sql)) {
            return;
        }
        if !self.backend.forecast.is_in_block() {
            // Outside a block a function call would end the transaction. Parsing a query is enough.
            let out = self.backend_output();
            request::close(out, Target::Statement, NAME);
            request::parse(out, NAME, "SELECT", &[]);
            request::close(out, Target::Statement, NAME);
            return (0..3).for_each(|_| self.expect_own(Kind::Plain, Origin::Inserted));
        }
        if let Some(generation) = around.generation {
            self.send_fence(generation.catalog.server.flush_function, false, generation);
        }
        self.transaction.done |= Does::READ;
    }

    /// Sends the unnamed statement now if it outlives `first`. Later may be too late: after a
    /// `SET TimeZone` its text would mean something else, and in a failed transaction it could not
    /// be parsed at all.
    fn send_deferred_unnamed(&mut self, first: Request<'_>) {
        let is_replaced_or_sent = matches!(
            first,
            Request::Query(_)
                | Request::Parse { name: b"", .. }
                | Request::Bind { statement: b"", .. }
                | Request::Describe(Target::Statement, b"")
                | Request::Close(Target::Statement, b"")
        );
        if let Some(statement) = self.missing_statement(b"").filter(|_| !is_replaced_or_sent) {
            self.send_parse(statement, Origin::Hidden);
            self.send_sync();
        }
    }

    /// Sends the deferred `BEGIN` in the extended protocol, since a simple query would drop the
    /// unnamed statement.
    fn send_begin(&mut self, begin: Begin) {
        let changes = self.client.assignments.hand_over_block();
        let unnamed = self.client.deferred.portal.take_if(|it| matches!(it, UnnamedPortal::Began));
        let (out, portal) = (self.backend_output(), if unnamed.is_some() { b"" } else { NAME });
        request::close(out, Target::Statement, NAME);
        request::parse(out, NAME, begin.sql(), &[]);
        request::bind(out, portal, NAME, &Arguments::default());
        request::execute(out, portal);
        request::close(out, Target::Portal, NAME);
        request::close(out, Target::Statement, NAME);
        for sql in &changes {
            request::parse(out, NAME, sql, &[]);
            request::bind(out, NAME, NAME, &Arguments::default());
            request::execute(out, NAME);
            request::close(out, Target::Portal, NAME);
            request::close(out, Target::Statement, NAME);
        }
        request::sync(out);
        self.expect_own(Kind::Begin { sets: !changes.is_empty() }, Origin::Hidden);
        self.transaction.set_deferred(None);
        self.backend.forecast.block = Block::ReadCommitted;
    }

    fn send_deferred_closes(&mut self) {
        for name in std::mem::take(&mut self.client.deferred.closes) {
            request::close(self.backend_output(), Target::Statement, &name);
            self.expect_own(Kind::Plain, Origin::Hidden);
        }
    }

    /// Sends those of the named statements which the backend lacks that are `wanted`. Each goes in a batch
    /// of its own, so that outside a block one that fails harms nothing else.
    fn send_missing_statements(&mut self, wanted: impl Fn(&Statement) -> bool) {
        let names = self.client.statements.keys().filter(|name| !name.is_empty());
        let missing = names.filter_map(|name| self.missing_statement(name));
        for statement in missing.filter(|it| wanted(it)).collect::<Vec<_>>() {
            self.send_deferred_closes();
            self.send_parse(statement, Origin::Hidden);
            self.send_sync();
        }
    }

    /// Sends the prepared statements that `sql` may refer to, as `EXECUTE` and `DEALLOCATE` do.
    pub fn send_statements_named_in(&mut self, sql: &[u8]) {
        let sql = sql.to_ascii_lowercase();
        let has = |word: &[u8]| memchr::memmem::find(&sql, &word.to_ascii_lowercase()).is_some();
        let is_named =
            |name: &[u8]| !name.is_empty() && (has(name) || has(b"pg_prepared_statements"));
        if self.backend.is_in_batch() {
            let names: Vec<_> =
                self.client.statements.keys().filter(|name| is_named(name)).cloned().collect();
            for name in names {
                self.send_statement(&name);
            }
        } else {
            self.send_missing_statements(|statement| is_named(statement.name()));
        }
    }

    fn send_sync(&mut self) {
        request::sync(self.backend_output());
        self.expect_own(Kind::Sync, Origin::Hidden);
    }

    /// The client's statement of this name, if the backend has yet to get it.
    fn missing_statement(&self, name: &[u8]) -> Option<Arc<Statement>> {
        self.client.statements.get(name).filter(|it| it.is_missing_on(self.backend.number)).cloned()
    }

    fn send_parse(&mut self, statement: Arc<Statement>, origin: Origin) {
        self.backend.condition.has_statements |= !statement.name().is_empty();
        let has_layout = {
            let mut state = statement.state.lock();
            state.sent_on = Some(self.backend.number);
            // A parameter keeps the type that it was first given, also if its column has another now.
            let out = self.backend_output();
            match state.told_types().zip(statement.definition()) {
                Some((types, it)) => {
                    request::raw(out, tag::PARSE, &[statement.name(), it.sql], types);
                }
                None => out.extend_from_slice(&statement.frame),
            }
            state.layout.is_some()
        };
        self.expect_own(Kind::DeferredParse(Arc::clone(&statement)), origin);
        if has_layout {
            self.send_describe(statement, origin);
        }
    }

    /// Asks the backend for the layout of the statement that it has just been sent.
    pub fn send_describe(&mut self, statement: Arc<Statement>, origin: Origin) {
        request::describe(self.backend_output(), Target::Statement, statement.name());
        self.expect_own(Kind::Layout(statement), origin);
    }

    /// Makes the backend's statement of this name what the client takes it to be.
    pub fn send_statement(&mut self, name: &[u8]) {
        match self.client.statements.get(name) {
            Some(statement) if statement.is_missing_on(self.backend.number) => {
                self.send_parse(Arc::clone(statement), Origin::Inserted);
                self.pipeline.note_change(name);
            }
            // A simple query that was answered here has dropped it.
            None if name.is_empty() => {
                request::close(self.backend_output(), Target::Statement, name);
                self.expect_own(Kind::Plain, Origin::Inserted);
            }
            _ => {}
        }
    }

    /// Runs the unnamed portal on the backend, if the client goes back to one that it ran here.
    pub fn send_portal(&mut self, name: &[u8]) {
        let portal = self.client.deferred.portal.take_if(|_| name.is_empty());
        let Some(UnnamedPortal::Ran(statement, arguments)) = portal else { return };
        let out = self.backend_output();
        request::close(out, Target::Statement, NAME);
        request::raw(out, tag::PARSE, &[NAME], statement.body().unwrap_or_default());
        request::raw(out, tag::BIND, &[name, NAME], &arguments);
        request::execute(out, name);
        request::close(out, Target::Statement, NAME);
        let execute = Kind::Execute(Effect::default(), None);
        for kind in [Kind::Plain, Kind::Plain, Kind::Plain, execute, Kind::Plain] {
            self.expect_own(kind, Origin::Inserted);
        }
    }

    fn agreement(&self, name: &[u8]) -> Option<Agreement> {
        self.client.statements.get(name).map(|statement| statement.state.lock().agreement)
    }

    /// Whether the backend may have another layout of this statement than the client was told.
    pub fn is_layout_in_doubt(&self, name: &[u8]) -> bool {
        self.agreement(name).is_some_and(|agreement| agreement != Agreement::Agreed)
    }

    /// Begins the batch of `bind`, and sends the statement that it names. Returns whether the
    /// backend's description of that must be waited for.
    pub fn ask_for_layout(
        &mut self,
        bind: Request<'_>,
        name: &[u8],
        around: &Surroundings<'_>,
    ) -> bool {
        self.catch_up(bind, around);
        self.backend.enter_batch();
        self.send_statement(name);
        let must_wait = self.agreement(name) == Some(Agreement::Told);
        if must_wait {
            request::flush(self.backend_output());
        }
        must_wait
    }

    /// Has the Bind that comes next refused, if the backend has fixed another layout of its statement
    /// than the client knows.
    pub fn refuse_if_outdated(&mut self, name: &[u8]) {
        // The Parse may have been sent ahead of this batch, and have failed there.
        self.send_statement(name);
        if self.agreement(name) == Some(Agreement::Outdated) {
            request::parse(self.backend_output(), REFUSAL.0, REFUSAL.1, &[]);
            self.expect_own(Kind::Refusal, Origin::Hidden);
        }
    }
}
