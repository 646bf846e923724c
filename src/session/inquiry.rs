//! Our own questions to the session's backend: its WAL position, which server it is, and the
//! session's settings. They follow a relayed batch, and the client sees nothing of them.
//!
//! The first two are `FunctionCall` messages. Unlike a simple query, those leave the client's unnamed
//! statement alone.

use std::sync::Arc;
use std::time::Duration;

use super::assignments::Knowledge;
use super::backend::{Block, Forecast};
use super::pipeline::{Kind, Origin};
use super::protocol::Protocol;
use super::settings::{Answer, Doubt, Extras, Snapshot};
use super::surroundings::Surroundings;
use super::transaction::{Isolation, State};
use crate::cache::Generation;
use crate::catalog::Lsn;
use crate::config::Consistency;
use crate::pool::Server;
use crate::sql::{Does, Reason};
use crate::wire::frame::{Fields, Malformed};
use crate::wire::request::{self, Arguments, Target};

/// The name of the statement and portal that read the settings.
const NAME: &[u8] = b"accache.settings";

/// How long `SHOW CACHE STATUS` shows a setting that has kept a session from being served.
const SHOWN_FOR: Duration = Duration::from_mins(10);

impl Protocol {
    /// How far the settings will be in doubt once the backend has run all that was sent.
    fn coming_doubt(&self, around: &Surroundings<'_>) -> Doubt {
        let Some(generation) = around.generation else { return Doubt::Full };
        let done = self.backend.forecast.done;
        let added = match (done.contains(Does::SET), done.contains(Does::WRITE)) {
            (false, false) => Doubt::None,
            (false, true) if !generation.catalog.hidden_settings => Doubt::Slight,
            _ => Doubt::Full,
        };
        added.max(self.client.settings.doubt_under(generation))
    }

    /// Whether this session's writes must be in the cache before they are acknowledged.
    ///
    /// They need not while no table is published. This is asked again after the backend has reported
    /// the commit. If there is still none then, whatever is cached later is read from the backend
    /// later, and so has the write.
    pub fn is_fenced(&self, around: &Surroundings<'_>) -> bool {
        around.generation.is_none_or(|it| it.graph.published().next().is_some())
            && (self.client.settings.last.terms.level >= Consistency::Session
                || self.coming_doubt(around) == Doubt::Full)
            && !self.is_on_other_server(around)
    }

    /// Whether the session is known to be on another server than the cache, as after a switchover.
    /// Its positions then mean nothing to the cache.
    fn is_on_other_server(&self, around: &Surroundings<'_>) -> bool {
        let Server::Started(own) = self.backend.condition.server else { return false };
        let is_other = around.generation.is_some_and(|it| it.catalog.server.started != own);
        if is_other {
            around.proxy.cache.suspects_switchover.notify_one();
        }
        is_other
    }

    /// Ends a relayed batch, and sends the questions that should follow it. `is_last` is whether no
    /// further request of the client's is waiting.
    pub fn end_batch(&mut self, is_last: bool, around: &Surroundings<'_>) {
        let expects_hits = self.fence.expects_hits();
        self.fence.note_relayed_batch();
        if expects_hits || self.backend.forecast.done.contains(Does::WRITE) {
            self.send_questions(expects_hits, is_last, around);
        }
        self.backend.forecast.end_batch();
    }

    /// A fence goes only where the session will be outside a block, or after a query or DML at READ
    /// COMMITTED. Elsewhere it would take the snapshot early, or break a later `SET TRANSACTION`.
    fn send_questions(&mut self, expects_hits: bool, is_last: bool, around: &Surroundings<'_>) {
        let (doubt, is_fenced) = (self.coming_doubt(around), self.is_fenced(around));
        let is_recent = around.freshness().is_recent_at(around.now);
        let Some(generation) = around.generation.filter(|_| is_recent) else { return };
        let Forecast { block, done, batch, bars_hits, runs_code } = self.backend.forecast;
        if batch.contains(Does::COPY) {
            return;
        }
        let (server, settings) = (&generation.catalog.server, &self.client.settings);
        let (is_outside, has_written) = (block == Block::None, done.contains(Does::WRITE));
        // After a write in a block, a hit needs a floor at the `eventual` level too.
        let least =
            if has_written && !is_outside { Consistency::Eventual } else { Consistency::Session };
        let wants_floor =
            expects_hits && (least..=Consistency::Session).contains(&settings.last.terms.level);
        let has_snapshot = batch.contains(Does::READ)
            && (Does::READ | Does::WRITE).contains(done)
            && !bars_hits
            && block == Block::ReadCommitted;
        let has_read = done.contains(Does::READ) || self.fence.recency.has_unfenced_read();
        // A session that only writes is asked once, to learn its level and its commit mode.
        let is_unconfirmed =
            server.defaults.is_some() && self.backend.condition.defaults.are_unconfirmed();
        let is_unasked = has_written
            && (settings.view_id(generation).is_none() || is_unconfirmed)
            && !done.contains(Does::SET);
        if !server.fences_allowed {
            // A fence that the backend refused would fail the client's transaction.
        } else if is_outside && has_written && is_fenced {
            // A commit with `synchronous_commit = off` is not flushed yet. The insert position
            // covers it, but also makes it wait for the WAL of others' open transactions.
            // A lesson may be from before an `ALTER ROLE` that has turned it off.
            let is_flushed = doubt < Doubt::Full
                && settings.last.synchronous_commit
                && !self.backend.condition.defaults.are_unconfirmed();
            let function = if is_flushed { server.flush_function } else { server.insert_function };
            self.send_fence(function, true, generation);
        } else if wants_floor && (has_snapshot || (is_outside && has_read)) {
            self.send_fence(server.flush_function, false, generation);
        }
        // A lesson gives a pooled session its settings back, unless something may really have changed them.
        let has_lesson = self.backend.is_pooled
            && self.client.assignments.is_known()
            && !runs_code
            && !done.contains(Does::SET)
            && !is_unasked;
        if is_outside
            && !has_lesson
            && doubt > Doubt::None
            && ((expects_hits && is_last) || is_unasked)
            && done.intersects(Does::WRITE | Does::SET)
        {
            self.ask_for_settings(around);
        }
    }

    /// Calls the `function` that gives a WAL position, after asking once whose WAL that is.
    pub fn send_fence(&mut self, function: u32, covers_commits: bool, generation: &Generation) {
        self.ask_for_server(generation);
        request::call(self.backend_output(), function);
        self.expect_own(Kind::Fence { covers_commits }, Origin::Hidden);
    }

    /// Asks which server the connection leads to, unless that has been asked.
    pub fn ask_for_server(&mut self, generation: &Generation) {
        if self.backend.condition.server == Server::Unknown {
            self.backend.condition.server = Server::Asked;
            request::call(self.backend_output(), generation.catalog.server.start_function);
            self.expect_own(Kind::Server, Origin::Hidden);
        }
    }

    /// Takes in the result of a fence.
    pub fn take_position(
        &mut self,
        frame: &[u8],
        covers_commits: bool,
        around: &Surroundings<'_>,
    ) -> Result<(), Malformed> {
        let position = Lsn(call_result(frame)?).reachable();
        if self.is_on_other_server(around) {
            self.fence.release();
        } else {
            self.fence.take_position(position, covers_commits);
        }
        Ok(())
    }

    /// Takes in the result of `pg_postmaster_start_time()`, in microseconds since the year 2000.
    pub fn take_start_time(&mut self, frame: &[u8]) -> Result<(), Malformed> {
        const FROM_1970_TO_2000: i64 = 946_684_800_000_000;
        let started = call_result(frame)?.cast_signed().saturating_add(FROM_1970_TO_2000);
        self.backend.condition.server = Server::Started(started);
        Ok(())
    }

    /// Asks for as much of the settings as is in doubt.
    pub fn ask_for_settings(&mut self, around: &Surroundings<'_>) {
        // A pooled connection cannot be given back until all are known.
        let is_needed =
            self.backend.is_pooled && self.client.assignments.knowledge == Knowledge::Unread;
        self.send_settings_query(is_needed || self.coming_doubt(around) == Doubt::Full, around);
    }

    pub fn ask_for_all_settings(&mut self, around: &Surroundings<'_>) {
        self.send_settings_query(true, around);
    }

    /// Asks in a batch of our own.
    fn send_settings_query(&mut self, wants_all: bool, around: &Surroundings<'_>) {
        let (generation, condition) = (around.generation.cloned(), &self.backend.condition);
        let is_in_block = if self.is_busy() {
            self.backend.forecast.is_in_block()
        } else {
            self.transaction.is_on_backend()
        };
        let customs = condition
            .assigned
            .customs()
            .map(|name| &**name)
            .chain(condition.new_customs.iter().map(|name| &**name));
        // Without the right to call their functions, asking for the extras would fail.
        let extras = around.with_catalog(|catalog| {
            catalog.server.settings_visible.then(|| Extras {
                changed: wants_all,
                started: !matches!(condition.server, Server::Started(_)),
                has_written: is_in_block,
                defaults: catalog.server.defaults.is_some() && condition.defaults.are_unconfirmed(),
                customs: (wants_all && !is_in_block).then(|| customs.collect()),
            })
        });
        let sql = self.client.settings.query(&extras.flatten().unwrap_or_default());
        let out = self.backend_output();
        // An earlier try may have failed half way, and left the statement behind.
        request::close(out, Target::Statement, NAME);
        request::parse(out, NAME, &sql, &[]);
        request::bind(out, NAME, NAME, &Arguments::default());
        request::execute(out, NAME);
        request::close(out, Target::Portal, NAME);
        request::close(out, Target::Statement, NAME);
        request::sync(out);
        self.expect_own(Kind::Settings(generation), Origin::Hidden);
    }

    /// Takes in the row with the settings, which were asked for under `generation`.
    #[cold]
    pub fn take_settings(
        &mut self,
        frame: &[u8],
        generation: Option<&Generation>,
        around: &Surroundings<'_>,
    ) {
        let json = Fields::of(frame).list(Fields::value).ok().and_then(|mut row| row.pop()?);
        let Some(answer) = json.and_then(Answer::read) else { return };
        self.backend.condition.server =
            answer.started.map_or(self.backend.condition.server, Server::Started);
        answer.defaults.into_iter().for_each(|seen| self.backend.condition.defaults.confirm(seen));
        let last = &self.client.settings.last;
        let Some((snapshot, is_read_committed)) =
            Snapshot::read(&answer, last, generation, &around.proxy.config())
        else {
            return;
        };
        let (snapshot, lists_changed) = (Arc::new(snapshot), answer.changed.is_some());
        if let Some(name) = snapshot.terms.unlisted.as_ref().filter(|_| lists_changed) {
            let remedy = Reason::Setting(name.clone()).remedy().unwrap_or_default();
            let (subject, why) =
                (format!("a session with {name} set"), format!("it may change results; {remedy}"));
            around.proxy.cache.exceptions.note(&subject, &why, SHOWN_FOR);
        }
        if answer.unlisted.is_some() && !self.transaction.is_on_backend() {
            self.take_assigned(&answer, &snapshot, generation, around);
        }
        if !self.is_in_step() {
            return;
        }
        let (settings, client) = (&mut self.client.settings, &mut self.client.outbox.tail);
        settings.take(snapshot, lists_changed, generation, client);
        if self.transaction.state == State::Open {
            self.transaction.isolation = Isolation::of(Some(is_read_committed));
            // It may have written through a function that our catalog did not have at the time.
            if answer.has_written == Some(true) {
                self.transaction.confirm_write();
            }
        }
    }
}

/// The eight bytes that a `FunctionCallResponse` holds.
fn call_result(frame: &[u8]) -> Result<u64, Malformed> {
    Fields(Fields::of(frame).value()?.ok_or(Malformed)?).u64()
}
