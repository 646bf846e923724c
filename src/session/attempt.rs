//! An attempt at a batch, message by message: what the backend would have replied to each.

use std::sync::Arc;

use bytes::Bytes;
use smallvec::SmallVec;

use super::Session;
use super::notes::Notes;
use super::route::{Execution, Route, View};
use super::statement::{Agreement, Meaning, Statement, Trial};
use crate::cache::{Bound, Memo};
use crate::sql::{Begin, Control, Reason};
use crate::wire::request::{Arguments, Request, Target};
use crate::wire::{frame, reply};

/// Beyond this many, closed statements are not left on the backend.
const MAX_OWED_CLOSES: usize = 64;

/// From this size on, a reply is sent from its memo and not copied.
const LARGE: usize = 16 << 10;

/// A portal of the batch being answered.
pub struct Portal<'a> {
    pub name: &'a [u8],
    pub statement: Arc<Statement>,
    pub arguments: &'a [u8],
    pub content: Content,
    pub executed: bool,
}

pub enum Content {
    Control(Control),
    Rows(Arc<Memo>),
    /// It could have been answered, had the batch not been a rehearsal or already lost.
    Unread,
}

/// What the batch has done to portals.
#[derive(Default)]
pub struct Portals {
    /// Whether it has made one.
    pub bound: bool,
    /// Whether the unnamed one from before the batch is gone.
    pub dropped_unnamed: bool,
}

/// A statement that is prepared under a name, or with `None` dropped.
type Staged<'a> = (&'a [u8], Option<Arc<Statement>>);

/// An attempt at a batch. Nothing of it counts until all of it has succeeded.
pub struct Attempt<'a> {
    pub view: View,
    /// Whether some query was a miss. The others are then only probed, so that all their values
    /// are loaded and all their shapes admitted by one relay.
    pub missed: bool,
    pub begin: Option<Begin>,
    pub snapshot: bool,
    pub statements: SmallVec<[Staged<'a>; 2]>,
    pub portal: Option<Portal<'a>>,
    pub portals: Portals,
    /// The statements that the backend has yet to get, and whose layout the batch shows the client.
    pub told: SmallVec<[Arc<Statement>; 1]>,
    /// The answers so far, and for each whether the store had to compute it.
    pub answers: SmallVec<[(Arc<Memo>, bool); 1]>,
    /// The large replies, each with its place in the client's output, and their size together.
    pub large: Vec<(usize, Bytes)>,
    pub large_bytes: usize,
    /// How many queries of a cacheable shape it has had.
    pub queries: usize,
}

impl Session {
    fn staged(&self, attempt: &Attempt<'_>, name: &[u8]) -> Option<Arc<Statement>> {
        match attempt.statements.iter().rfind(|(known, _)| *known == name) {
            Some((_, statement)) => statement.clone(),
            None => self.statements.get(name).cloned(),
        }
    }

    fn say(&mut self, bytes: &[u8]) {
        self.client.output.extend_from_slice(bytes);
    }

    /// Says `part` of a memo's reply, which must be nearly all of it.
    fn say_rows(&mut self, attempt: &mut Attempt<'_>, memo: &Memo, part: &[u8]) {
        if part.len() < LARGE {
            return self.say(part);
        }
        attempt.large.push((self.client.output.len(), memo.reply.slice_ref(part)));
        attempt.large_bytes += part.len();
    }

    fn say_ready(&mut self, attempt: &Attempt<'_>) {
        let status =
            if self.is_in_block(attempt) { reply::Status::InBlock } else { reply::Status::Idle };
        reply::ready(&mut self.client.output, status);
    }

    /// Answers one message. `None` means that the batch needs the backend.
    pub(super) async fn step<'a>(
        &mut self,
        attempt: &mut Attempt<'a>,
        at: usize,
        frame: &'a [u8],
        notes: &mut Notes,
    ) -> Option<()> {
        match Request::read(frame).ok()? {
            Request::Query(sql) => self.simple_query(attempt, sql, notes).await?,
            Request::Parse { name, .. } => {
                // Sent late inside a transaction, a Parse that fails would fail the transaction.
                let free = name.is_empty()
                    || (self.staged(attempt, name).is_none()
                        && self.transaction.status == b'I'
                        && !self.names.unknown_statements
                        && !self.console.has_statement(name));
                let statement = Statement::new(frame, self.settings.literals);
                notes.statements.push((at, Arc::clone(&statement)));
                if let Meaning::Query(bound) = self.meaning(&attempt.view, &statement).await? {
                    let layout = bound.prepared.admission.get().map(|admission| admission.layout);
                    statement.state.lock().layout = layout;
                    // Only the backend can tell whether a shape that it has not admitted is valid.
                    attempt.missed |=
                        layout.is_none() || !self.has_fresh_catalog(&attempt.view).await;
                    attempt.snapshot = true;
                }
                attempt.missed |= !free;
                attempt.statements.push((name, Some(statement)));
                self.say(reply::PARSE_COMPLETE);
            }
            Request::Bind { portal: name, statement, arguments } => {
                let statement =
                    self.staged(attempt, statement).filter(|_| self.keeps_portal(attempt))?;
                let content = match self.meaning(&attempt.view, &statement).await? {
                    Meaning::Query(_) if !self.is_read_committed(attempt) => {
                        return self.relay_because(Reason::Transaction);
                    }
                    Meaning::Query(bound) => {
                        self.bind(attempt, at, &statement, &bound, arguments, notes).await
                    }
                    Meaning::Control(control) => {
                        Arguments::read(arguments).ok().filter(|given| given.values.is_empty())?;
                        Content::Control(control)
                    }
                    Meaning::Other(_) => return None,
                };
                // A named portal may clash with a cursor of the backend's.
                attempt.missed |= !name.is_empty()
                    && (attempt.portals.bound
                        || self.transaction.status != b'I'
                        || self.names.cursors);
                attempt.portals.bound = true;
                attempt.portals.dropped_unnamed |= name.is_empty();
                attempt.portal =
                    Some(Portal { name, statement, arguments, content, executed: false });
                self.say(reply::BIND_COMPLETE);
            }
            Request::Describe(Target::Statement, name) => {
                let statement = self.staged(attempt, name)?;
                attempt.missed |= !self.has_fresh_catalog(&attempt.view).await;
                match self.meaning(&attempt.view, &statement).await? {
                    Meaning::Query(bound) => match bound
                        .prepared
                        .admission
                        .get()
                        .filter(|_| statement.state.lock().is_typed_as(&bound))
                    {
                        Some(admission) => {
                            self.say(&admission.parameters);
                            self.say(&admission.description);
                            attempt.told.push(statement);
                        }
                        None => attempt.missed = true,
                    },
                    _ => [reply::NO_PARAMETERS, reply::NO_DATA]
                        .into_iter()
                        .for_each(|part| self.say(part)),
                }
            }
            Request::Describe(Target::Portal, name) => {
                match &attempt.portal.as_ref().filter(|portal| portal.name == name)?.content {
                    Content::Rows(memo) => self.say(memo.description()),
                    _ => self.say(reply::NO_DATA),
                }
            }
            Request::Execute { portal: name, limit } => self.execute(attempt, name, limit)?,
            Request::Close(target, name) => {
                match target {
                    Target::Portal => _ = attempt.portal.take_if(|portal| portal.name == name)?,
                    Target::Statement
                        if self.owed.closes.len() >= MAX_OWED_CLOSES
                            || self.console.has_statement(name) =>
                    {
                        return None;
                    }
                    Target::Statement => attempt.statements.push((name, None)),
                }
                self.say(reply::CLOSE_COMPLETE);
            }
            Request::Sync => self.say_ready(attempt),
            Request::Flush => {}
            Request::Call | Request::CopyEnd | Request::Other => return None,
        }
        Some(())
    }

    async fn simple_query(
        &mut self,
        attempt: &mut Attempt<'_>,
        sql: &[u8],
        notes: &mut Notes,
    ) -> Option<()> {
        let (view, allowed) = (&attempt.view, self.is_read_committed(attempt));
        let recalled = allowed.then(|| self.recall(view, view.context.id, sql)).flatten();
        let sampled = self.is_sample_due(attempt);
        let route = if let Some(memo) = recalled.filter(|_| !sampled) {
            Some(Route::Memo(memo))
        } else {
            match Box::pin(self.understand(view, sql, None)).await {
                Meaning::Query(_) if !allowed => return self.relay_because(Reason::Transaction),
                Meaning::Query(bound) => {
                    let admitted = bound.prepared.admission.get().is_some();
                    notes
                        .trials
                        .extend((!admitted).then(|| (0, Trial::new(&bound.prepared, None, None))));
                    let execution =
                        Execution { bound: &bound, arguments: None, key: (view.context.id, sql) };
                    let route = Box::pin(self.route(view, &execution)).await;
                    if sampled && admitted {
                        notes.trials.extend(
                            self.sample(attempt, &route, &execution, None).map(|it| (0, it)),
                        );
                    }
                    Some(route)
                }
                Meaning::Control(control) => self.control(attempt, control).map(|()| None)?,
                Meaning::Other(reason) => return self.relay_because(reason),
            }
        };
        if let Some(Content::Rows(memo)) = route.map(|route| self.take_route(attempt, route)) {
            self.say_rows(attempt, &memo, &memo.reply);
        }
        attempt.portals.dropped_unnamed = true;
        if !self.statements.is_empty() || self.console.has_statement(b"") {
            attempt.statements.push((b"", None));
        }
        self.say_ready(attempt);
        Some(())
    }

    async fn bind(
        &mut self,
        attempt: &mut Attempt<'_>,
        at: usize,
        statement: &Arc<Statement>,
        bound: &Bound,
        arguments: &[u8],
        notes: &mut Notes,
    ) -> Content {
        let (typed, literals) = {
            let state = statement.state.lock();
            let is_new = attempt
                .statements
                .iter()
                .any(|(_, it)| it.as_ref().is_some_and(|it| Arc::ptr_eq(it, statement)));
            if (state.owed || is_new) && state.agreement == Agreement::Agreed {
                attempt.told.push(Arc::clone(statement));
            }
            (state.is_typed_as(bound), state.literals)
        };
        // The backend read `'2024-01-01'` in the time zone that the session had at the Parse, and
        // `'a\'` may have ended elsewhere. Its success then says nothing of the shape that we read.
        if literals != self.settings.literals && (bound.has_strings || !statement.has_ascii_text())
        {
            attempt.missed = true;
        } else if !typed || bound.prepared.admission.get().is_none() {
            notes.trials.push((at, Trial::new(&bound.prepared, Some(statement), None)));
            attempt.missed = true;
        }
        let execution = Execution { bound, arguments: Some(arguments), key: (bound.id, arguments) };
        let route = if let Some(memo) =
            self.recall(&attempt.view, bound.id, arguments).filter(|_| !attempt.missed)
        {
            Route::Memo(memo)
        } else {
            let view = View {
                rehearsal: attempt.view.rehearsal || attempt.missed,
                ..attempt.view.clone()
            };
            Box::pin(self.route(&view, &execution)).await
        };
        if self.is_sample_due(attempt) {
            notes.trials.extend(
                self.sample(attempt, &route, &execution, Some(statement)).map(|it| (at, it)),
            );
        }
        self.take_route(attempt, route)
    }

    fn take_route(&mut self, attempt: &mut Attempt<'_>, route: Route) -> Content {
        self.fence.note_interest();
        attempt.snapshot = true;
        attempt.queries += 1;
        let (memo, computed) = match route {
            Route::Memo(memo) => (memo, false),
            Route::Store(Some(memo)) => (memo, true),
            Route::Store(None) => return Content::Unread,
            Route::Backend(reason) => {
                attempt.missed = true;
                return self.relay_because(reason).unwrap_or(Content::Unread);
            }
        };
        attempt.answers.push((Arc::clone(&memo), computed));
        Content::Rows(memo)
    }

    fn execute(&mut self, attempt: &mut Attempt<'_>, name: &[u8], limit: usize) -> Option<()> {
        let in_block = self.is_in_block(attempt);
        let portal =
            attempt.portal.as_mut().filter(|portal| portal.name == name && !portal.executed)?;
        portal.executed = true;
        let content = std::mem::replace(&mut portal.content, Content::Unread);
        match &content {
            Content::Control(control) => self.control(attempt, *control)?,
            Content::Rows(memo) if limit == 0 || memo.row_count < limit => {
                self.say_rows(attempt, memo, memo.rows());
            }
            // The client may come back for the rest, which must be of the same snapshot.
            Content::Rows(_) if in_block => attempt.missed = true,
            Content::Rows(memo) => {
                let size = frame::split(memo.rows()).take(limit).map(<[u8]>::len).sum();
                // A copy: a slice would keep the whole memo alive for a client that reads slowly.
                self.say(&memo.rows()[..size]);
                self.say(reply::PORTAL_SUSPENDED);
            }
            Content::Unread => {}
        }
        if let Some(portal) = &mut attempt.portal {
            portal.content = content;
        }
        Some(())
    }

    /// Begins or ends a transaction that the backend does not know of.
    fn control(&mut self, attempt: &mut Attempt<'_>, control: Control) -> Option<()> {
        let tag = match (control, attempt.begin) {
            // A listener gets no notification inside a transaction, which the backend sees to.
            (Control::Begin(begin), None)
                if self.transaction.status == b'I' && !self.listens && !attempt.snapshot =>
            {
                attempt.begin = Some(
                    begin
                        .read_committed
                        .unwrap_or(self.settings.read_committed)
                        .then_some(begin)?,
                );
                if begin.spelled_start { "START TRANSACTION" } else { "BEGIN" }
            }
            (Control::Commit | Control::Rollback, Some(_)) => {
                (attempt.begin, attempt.snapshot, attempt.portal) = (None, false, None);
                attempt.portals.dropped_unnamed = true;
                if control == Control::Commit { "COMMIT" } else { "ROLLBACK" }
            }
            _ => return None,
        };
        reply::complete(&mut self.client.output, tag);
        Some(())
    }
}
