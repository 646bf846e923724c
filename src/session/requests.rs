//! Relaying one of the client's requests: what must precede it, and what to expect of it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::batch::Notes;
use super::client::Portal;
use super::pipeline::{Awaited, Change, Kind, Origin, SyncNumber};
use super::protocol::Protocol;
use super::reading::{Reading, is_empty};
use super::statement::{Statement, Trial};
use super::surroundings::Surroundings;
use crate::cache::Query;
use crate::sql::session::{MAX_CUSTOMS, Residue};
use crate::sql::{Alteration, Does, Effect, Reason};
use crate::wire::request::{self, Request, Target};

/// What the session must act on, of a request that has been relayed.
#[derive(Default)]
pub struct Relayed {
    pub does: Does,
    /// What its statements do to tables.
    pub alterations: Vec<Alteration>,
}

/// What the attempt at a batch has found out about one of its messages.
#[derive(Default)]
struct Known<'a> {
    statement: Option<Arc<Statement>>,
    trial: Option<Arc<Trial>>,
    reason: Option<&'a Reason>,
    /// Its query's statistics, if that has a plan, which proves that it only reads.
    analysed: Option<Arc<Query>>,
}

impl Protocol {
    /// The earlier batch that decides what `request` refers to, if that batch is still under way.
    pub fn unsettled_by(&self, request: Request<'_>) -> Option<SyncNumber> {
        let batch = match request {
            _ if self.pipeline.is_empty() => return None,
            Request::Parse { name: b"", .. } => return None,
            Request::Parse { name, .. }
            | Request::Bind { statement: name, .. }
            | Request::Describe(Target::Statement, name) => self.pipeline.last_change(name)?,
            Request::Execute { portal, .. } => self.client.portals.get(portal)?.batch,
            _ => return None,
        };
        self.pipeline.is_under_way(batch).then_some(batch)
    }

    /// Relays `frame`, which holds `request` and is message number `at` of the batch that `notes`
    /// are about.
    pub fn relay(
        &mut self,
        request: Request<'_>,
        frame: &[u8],
        notes: &Notes,
        at: usize,
        around: &Surroundings<'_>,
    ) -> Relayed {
        if self.pipeline.is_empty()
            && !self.transaction.is_on_backend()
            && !self.backend.is_in_batch()
        {
            self.backend.last_at_rest = around.now;
        }
        self.catch_up(request, around);
        let statement = matches!(request, Request::Parse { .. })
            .then(|| notes.statement(at).unwrap_or_else(|| Statement::new(frame, 0)));
        let trial = notes.trial(at);
        let is_on_trial = trial.is_some();
        let known = Known {
            statement: statement.clone(),
            trial,
            reason: notes.reason.as_ref(),
            analysed: notes.analysed(at),
        };
        let relayed = self.announce(request, known, around);
        self.backend.outbox.push(frame);
        // We ask for a query's layout, except for an unnamed statement that this batch binds. That is
        // seldom used again, and a trial sends a Describe of its own. In a pool any named statement may
        // be parsed again, and must then keep its layout.
        let (is_pooled, is_query) =
            (self.backend.is_pooled, |it: &Statement| it.state.lock().is_query());
        if let Some(statement) = statement
            && if statement.name().is_empty() {
                !notes.binds && is_query(&statement)
            } else {
                is_pooled || is_query(&statement)
            }
        {
            self.send_describe(statement, Origin::Inserted);
        }
        // A trial's Describe goes behind the Bind, so that any error is the one that the client's own
        // message would get.
        if is_on_trial
            && let Request::Bind { portal, statement, .. } = request
            && let Some(trial) = self.client.portals.get(portal).and_then(|it| it.trial.clone())
        {
            request::describe(self.backend_output(), Target::Statement, statement);
            self.expect_own(Kind::Describe(Some(trial)), Origin::Inserted);
        }
        if matches!(request, Request::Sync | Request::Query(_) | Request::Call)
            && !self.backend.is_in_batch()
        {
            self.end_batch(notes.is_last, around);
        }
        relayed
    }

    /// Gets ready for a request that is too large to hold, of which `request` has only the names.
    /// The session passes its bytes on.
    pub fn relay_unread(&mut self, request: Request<'_>, around: &Surroundings<'_>) {
        if let Request::Query(_) = request {
            // We cannot tell whether the query takes a snapshot, so the backend is brought up to date
            // as for a function call, for which the deferred snapshot and statement are both sent.
            self.catch_up(Request::Call, around);
            let (change, effect) = (self.rename(b"", None), Effect::unknown());
            self.note_statement(&effect, around);
            self.expect(Awaited {
                change,
                ..Awaited::new(Kind::Query(effect, None), Origin::Relayed)
            });
        } else {
            self.catch_up(request, around);
            self.announce(request, Known::default(), around);
        }
        // No fence follows it, since one would get into the middle of the message.
        self.backend.forecast.batch = Does::empty();
    }

    /// Relays a message, other than `CopyData`, that comes while the backend takes `COPY` data.
    pub fn relay_during_copy(&mut self, request: Request<'_>, frame: &[u8]) {
        // The backend ignores these during `COPY`, but answers a Sync if the `COPY` has just failed.
        // We could not tell whether to expect a reply, so it does not get them.
        if !matches!(request, Request::Sync | Request::Flush) {
            self.backend.end_copy();
            self.backend.outbox.push(frame);
        }
    }

    /// Sends what must come just before `request`, and adds the request to the pipeline.
    fn announce(
        &mut self,
        request: Request<'_>,
        known: Known<'_>,
        around: &Surroundings<'_>,
    ) -> Relayed {
        let (mut relayed, mut change, mut timed) = (Relayed::default(), None, None);
        let mut run = |protocol: &mut Self, mut reading: Reading| {
            timed = reading.start_miss(known.reason, around.now);
            protocol.note_statement(&reading.effect, around);
            let Effect { does, alterations, .. } = &reading.effect;
            relayed = Relayed { does: *does, alterations: alterations.clone() };
            reading.effect
        };
        let kind = match request {
            Request::Query(sql) => {
                let reading = match known.analysed {
                    Some(query) if !query.is_forgotten.load(Relaxed) => {
                        Reading::analysed(sql, query, &self.client.settings)
                    }
                    other => {
                        Reading::of(sql, &self.client.settings, around).knowing(other.is_some())
                    }
                };
                if reading.effect.traces.sees_statements && !self.backend.is_in_batch() {
                    self.send_statements_named_in(sql);
                }
                change = self.rename(b"", None);
                // Only a query that has a statement replaces the unnamed portal.
                self.client.deferred.portal.take_if(|_| !is_empty(sql));
                Kind::Query(run(self, reading.warily(around)), known.trial)
            }
            Request::Call => Kind::Query(run(self, Reading::opaque()), None),
            Request::Parse { name, .. } => {
                let statement = known.statement.unwrap_or_else(|| Statement::new(&[], 0));
                let mut state = statement.state.lock();
                (state.layout, state.sent_on) = (None, Some(self.backend.number));
                state.editions = around.generation.map(|it| it.catalog.editions);
                drop(state);
                // The backend must have the old statement of this name in order to refuse the new.
                if !name.is_empty() {
                    self.send_statement(name);
                    self.backend.condition.has_statements = true;
                }
                change = self.rename(name, Some(Arc::clone(&statement)));
                Kind::Parse(statement)
            }
            Request::Bind { portal, statement, .. } => {
                self.bind(portal, statement, known.trial, known.analysed.is_some(), around);
                Kind::Bind(portal.into())
            }
            Request::Describe(target, name) => {
                match target {
                    Target::Statement => self.send_statement(name),
                    Target::Portal => self.send_portal(name),
                }
                // The unnamed statement may have to be parsed again, and must then be as the client was told.
                let is_unnamed =
                    (target, name) == (Target::Statement, b"") && self.backend.is_pooled;
                let statement =
                    is_unnamed.then(|| self.client.statements.get(name).cloned()).flatten();
                statement.map_or(Kind::Describe(None), Kind::Layout)
            }
            Request::Execute { portal, .. } => {
                self.send_portal(portal);
                // A portal that we do not know is a cursor.
                let (reading, trial) = match self.client.portals.get(portal) {
                    Some(portal) => (portal.reading.clone(), portal.trial.clone()),
                    None => (Reading::opaque(), None),
                };
                Kind::Execute(run(self, reading), trial)
            }
            Request::Close(Target::Statement, name) => {
                change = self.rename(name, None);
                Kind::Plain
            }
            Request::Close(Target::Portal, name) => {
                self.client.portals.remove(name);
                self.client.deferred.portal.take_if(|_| name.is_empty());
                Kind::Plain
            }
            Request::Sync => Kind::Sync,
            Request::Flush | Request::CopyEnd | Request::Other => return Relayed::default(),
        };
        match kind {
            // A simple query ends a batch too, unless an error before it has it ignored.
            Kind::Query(..) if !self.backend.is_skipping() && self.pipeline.is_empty() => {
                self.backend.leave_batch();
            }
            Kind::Query(..) | Kind::Sync => {}
            _ => self.backend.enter_batch(),
        }
        self.expect(Awaited { kind, origin: Origin::Relayed, change, timed });
        relayed
    }

    fn bind(
        &mut self,
        portal: &[u8],
        name: &[u8],
        trial: Option<Arc<Trial>>,
        is_analysed: bool,
        around: &Surroundings<'_>,
    ) {
        self.send_statement(name);
        let client = &mut self.client;
        client.deferred.portal.take_if(|_| portal.is_empty());
        let statement = client.statements.get(name);
        // A statement that we do not know was made by SQL's `PREPARE`.
        let reading =
            statement.map_or_else(Reading::opaque, |it| it.reading(&client.settings, around));
        let trial = trial.filter(|trial| trial.is_of(statement));
        let is_analysed = is_analysed && statement.is_some_and(|it| it.state.lock().is_query());
        let reading = reading.knowing(is_analysed).warily(around);
        let referrer = statement.filter(|_| reading.effect.traces.sees_statements).cloned();
        client.add_portal(
            portal,
            Portal { reading, trial, batch: self.pipeline.sending },
            self.pipeline.ended_before,
        );
        if let Some(definition) = referrer.as_ref().and_then(|it| it.definition()) {
            self.backend.enter_batch();
            self.send_statements_named_in(definition.sql);
        }
    }

    /// Counts a statement that is being relayed, and adds it to the forecast.
    fn note_statement(&mut self, effect: &Effect, around: &Surroundings<'_>) {
        around.proxy.cache.counters.relayed.add(1);
        self.client.deferred.portal.take_if(|_| effect.does.contains(Does::END));
        self.backend.forecast.add(effect);
        let condition = &mut self.backend.condition;
        for name in &effect.traces.customs {
            if condition.new_customs.len() >= MAX_CUSTOMS {
                condition.residue |= Residue::CODE;
            } else if !condition.new_customs.contains(name) {
                condition.new_customs.push(name.clone());
            }
        }
    }

    /// Gives a name to a statement, or with `None` takes it away. Returns how to take that back.
    fn rename(&mut self, name: &[u8], statement: Option<Arc<Statement>>) -> Option<Change> {
        if name.is_empty() {
            self.client.console.drop_unnamed_statement();
        } else {
            self.client.has_unmovable = None;
        }
        let statements = &mut self.client.statements;
        let before = match statement {
            Some(statement) => statements.insert(name.into(), statement),
            None if statements.contains_key(name) => statements.remove(name),
            // An earlier change may yet be taken back, which must not undo this one.
            None if self.pipeline.last_change(name).is_some() => None,
            None => return None,
        };
        self.pipeline.note_change(name);
        Some(Change { name: name.into(), before })
    }
}
