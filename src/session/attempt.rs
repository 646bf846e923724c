//! An attempt at a batch, message by message: what the backend would have replied to each.
//!
//! The replies go straight to the client's outbox, and are taken out again if the attempt fails. All
//! else that the client could observe is staged here, and [`super::local`] applies it once the whole
//! batch has hit.

use std::borrow::Cow;
use std::sync::Arc;

use bytes::Bytes;
use smallvec::SmallVec;

use super::batch::Notes;
use super::protocol::Protocol;
use super::scripted::Changes;
use super::statement::{Agreement, Statement, Trial};
use crate::cache::{Bound, Memo};
use crate::router::{
    Decision, Meaning, Purpose, Question, Recording, Route, Router, Subject, View,
};
use crate::sql::session::{Residue, Script, Step};
use crate::sql::{Begin, Control, Reason};
use crate::wire::frame;
use crate::wire::reply::{self, Status};
use crate::wire::request::{Arguments, Request, Target};

/// No more than this many statements that the client has closed are left open on the backend.
pub const MAX_DEFERRED_CLOSES: usize = 64;

/// From this size on, a reply is sent from its memo and not copied.
const LARGE_REPLY: usize = 16 << 10;

/// A portal of the batch being answered.
pub struct Portal<'a> {
    name: &'a [u8],
    pub statement: Arc<Statement>,
    pub arguments: &'a [u8],
    pub content: Content,
    is_executed: bool,
}

pub enum Content {
    Control(Control),
    Rows(Arc<Memo>),
    /// A statement about the session, and the portal's description.
    Session(Arc<Script>, Bytes),
    /// Its rows were not computed, since the batch is a rehearsal or has missed.
    Unread,
}

/// What the batch has done to portals.
#[derive(Default)]
pub struct Portals<'a> {
    /// The one that it bound last, unless that has been closed.
    pub last: Option<Portal<'a>>,
    pub has_bound: bool,
    /// Whether the unnamed portal from before the batch is gone.
    pub has_dropped_unnamed: bool,
}

/// A statement that the batch prepares under a name, or with `None` drops.
type Staged<'a> = (Cow<'a, [u8]>, Option<Arc<Statement>>);

pub struct Attempt<'a> {
    pub protocol: &'a mut Protocol,
    pub router: &'a mut Router,
    pub notes: &'a mut Notes,
    pub view: &'a View,
    purpose: Purpose,
    /// Whether the batch must be relayed. Its other queries are then still rehearsed, so that one
    /// relay has all their values loaded and all their shapes admitted.
    pub has_missed: bool,
    /// The deferred `BEGIN`, and whether the transaction has a snapshot, as the batch leaves them.
    pub begin: Option<Begin>,
    pub snapshot: bool,
    pub statements: SmallVec<[Staged<'a>; 2]>,
    pub portals: Portals<'a>,
    /// The statements whose layout the batch shows the client.
    pub told: SmallVec<[Arc<Statement>; 1]>,
    /// The answers so far, and for each whether the store had to compute it.
    pub answers: SmallVec<[(Arc<Memo>, bool); 1]>,
    /// The large replies, each with its offset in the client's outbox, and their size together.
    pub large: Vec<(usize, Bytes)>,
    pub large_bytes: usize,
    /// How many queries of a cacheable shape the batch has had.
    pub queries: usize,
    /// How many statements about the session it has run, and what those have done to the settings.
    pub scripted: usize,
    pub changes: Option<Changes>,
    /// Whether it has begun or ended a transaction block.
    pub has_controlled: bool,
}

impl<'a> Attempt<'a> {
    pub fn new(
        protocol: &'a mut Protocol,
        router: &'a mut Router,
        view: &'a View,
        purpose: Purpose,
        notes: &'a mut Notes,
    ) -> Self {
        Self {
            begin: protocol.transaction.deferred(),
            snapshot: protocol.client.deferred.snapshot,
            protocol,
            router,
            notes,
            view,
            purpose,
            has_missed: false,
            statements: SmallVec::new(),
            portals: Portals::default(),
            told: SmallVec::new(),
            answers: SmallVec::new(),
            large: Vec::new(),
            large_bytes: 0,
            queries: 0,
            scripted: 0,
            changes: None,
            has_controlled: false,
        }
    }

    pub fn is_in_block(&self) -> bool {
        self.begin.is_some() || self.protocol.transaction.is_on_backend()
    }

    /// Whether we can stand in for the batch's last portal afterwards. In a transaction block it
    /// outlives the batch, and we can only make an unnamed one again that has run to its end.
    pub fn can_keep_portal(&self) -> bool {
        let can_keep =
            |it: &Portal<'_>| it.is_executed && (it.name.is_empty() || !self.is_in_block());
        self.portals.last.as_ref().is_none_or(can_keep)
    }

    /// Answers message number `at`. `None` means that the rest of the batch is not worth a look.
    pub async fn step(&mut self, at: usize, frame: &'a [u8]) -> Option<()> {
        match Request::read(frame).ok()? {
            Request::Query(sql) => self.simple_query(sql).await?,
            Request::Parse { name, .. } => self.parse(at, name, frame).await?,
            Request::Bind { portal, statement, arguments } => {
                self.bind(at, portal, statement, arguments).await?;
            }
            Request::Describe(Target::Statement, name) => self.describe_statement(name).await?,
            Request::Describe(Target::Portal, name) => {
                let portal = self.portals.last.as_ref().filter(|portal| portal.name == name)?;
                self.protocol.client.outbox.push(match &portal.content {
                    Content::Rows(memo) => memo.description(),
                    Content::Session(_, description) => description,
                    _ => reply::NO_DATA,
                });
            }
            Request::Execute { portal, limit } => self.execute(portal, limit)?,
            Request::Close(target, name) => self.close(target, name)?,
            Request::Sync => self.say_ready(),
            Request::Flush => {}
            Request::Call | Request::CopyEnd | Request::Other => return None,
        }
        Some(())
    }

    async fn simple_query(&mut self, sql: &[u8]) -> Option<()> {
        let client = &self.protocol.client;
        if !client.statements.is_empty() || client.console.has_statement(b"") {
            self.statements.push((Cow::Borrowed(b""), None));
        }
        let mut decision = self.route(Subject::Text(sql)).await;
        self.notes
            .analysed
            .extend(decision.bound.as_ref().map(|it| (0, Arc::clone(&it.prepared.query))));
        // A simple query's trial also records its rows.
        if let Some(bound) = &decision.bound
            && (decision.recording.is_some() || bound.prepared.admission.get().is_none())
        {
            let trial = Trial::new(&bound.prepared, None, decision.recording.take());
            self.notes.trials.push((0, trial));
        }
        let mut has_statement = true;
        match self.follow(decision)? {
            Content::Control(control) => self.control(control)?,
            Content::Rows(memo) => {
                self.say(memo.prepared.notices.frames().unwrap_or_default());
                self.say_rows(&memo, &memo.reply.bytes);
            }
            Content::Session(script, _) => {
                self.admit_script().await?;
                self.run_script(&script)?;
                has_statement = !script.0.is_empty();
            }
            Content::Unread => {}
        }
        self.portals.has_dropped_unnamed = has_statement;
        self.say_ready();
        Some(())
    }

    async fn parse(&mut self, at: usize, name: &'a [u8], frame: &[u8]) -> Option<()> {
        let Protocol { client, backend, transaction, .. } = &*self.protocol;
        // Only the backend can refuse a name that is taken. And if a deferred Parse failed inside a
        // transaction block, it would fail the block.
        let can_defer = name.is_empty()
            || (self.statement(name).is_none()
                && !transaction.is_on_backend()
                && !backend.condition.residue.contains(Residue::STATEMENTS)
                && !client.console.has_statement(name));
        let statement = Statement::new(frame, client.settings.literals);
        self.notes.statements.push((at, Arc::clone(&statement)));
        let meaning = self.meaning(&statement).await?;
        if let Meaning::Session(script) = &meaning {
            self.admit_script().await?;
            self.describe_step(script.0.first())?;
            if let Some(Step::Lookup(lookup)) = script.0.first() {
                self.has_missed |= !name.is_empty() && lookup.is_fixed_by_parse;
                self.snapshot |= lookup.is_query;
            }
            self.snapshot |= matches!(script.0.first(), Some(Step::Calls(..)));
        } else if let Meaning::Query(bound) = meaning {
            // The backend would parse it ahead of the block, and so without the block's settings.
            let is_under_base =
                self.assignments().current().has_listed_of(&self.assignments().base);
            self.has_missed |=
                !is_under_base && (!name.is_empty() || statement.reads_settings_when_parsed());
            let layout = bound.prepared.layout();
            statement.state.lock().note_parse(&bound.prepared, layout);
            statement.state.lock().editions = Some(self.view.generation.catalog.editions);
            // Only the backend can tell whether a shape that it has not admitted is valid.
            if layout.is_some() {
                self.check_catalog().await;
                self.say(bound.prepared.notices.frames().unwrap_or_default());
            } else {
                self.has_missed = true;
            }
            self.snapshot = true;
        }
        self.has_missed |= !can_defer;
        self.statements.push((name.into(), Some(statement)));
        self.say(reply::PARSE_COMPLETE);
        Some(())
    }

    async fn bind(
        &mut self,
        at: usize,
        name: &'a [u8],
        statement: &[u8],
        arguments: &'a [u8],
    ) -> Option<()> {
        let statement = self.statement(statement).filter(|_| self.can_keep_portal())?;
        let content = match self.meaning(&statement).await? {
            Meaning::Query(bound) => self.bind_query(at, &statement, &bound, arguments).await?,
            Meaning::Control(control) => {
                Arguments::read(arguments).ok().filter(|given| given.values.is_empty())?;
                Content::Control(control)
            }
            Meaning::Session(script) => {
                let is_fixed =
                    matches!(script.0.first(), Some(Step::Lookup(it)) if it.is_fixed_by_parse);
                let is_new =
                    self.notes.statements.iter().any(|(_, it)| Arc::ptr_eq(it, &statement));
                self.admit_script().await.filter(|()| is_new || !is_fixed)?;
                let description = self.describe_portal(script.0.first(), arguments)?;
                Content::Session(script, description)
            }
            Meaning::Other(_) => return None,
        };
        // A named portal may clash with another of the transaction's, or with a cursor.
        self.has_missed |= !name.is_empty()
            && (self.portals.has_bound
                || self.protocol.transaction.is_on_backend()
                || self.protocol.backend.condition.residue.contains(Residue::CURSORS));
        self.portals.has_bound = true;
        self.portals.has_dropped_unnamed |= name.is_empty();
        self.portals.last =
            Some(Portal { name, statement, arguments, content, is_executed: false });
        self.say(reply::BIND_COMPLETE);
        Some(())
    }

    async fn bind_query(
        &mut self,
        at: usize,
        statement: &Arc<Statement>,
        bound: &Arc<Bound>,
        arguments: &[u8],
    ) -> Option<Content> {
        let (is_typed, literals, is_like_new) = {
            let (mut state, editions) =
                (statement.state.lock(), &self.view.generation.catalog.editions);
            if state.is_missing_on(self.protocol.backend.number) {
                state.editions = Some(*editions);
                if state.agreement == Agreement::Agreed {
                    self.told.push(Arc::clone(statement));
                }
            }
            let is_typed = state.is_typed_as(bound);
            if is_typed {
                state.confirm_layout(&bound.prepared);
            }
            // A kept reply is also served behind a new Parse of the same text, which must lack no notice.
            let is_like_new = !state.drew_notice && state.is_up_to_date(&bound.prepared, editions);
            (is_typed, state.literals, is_like_new)
        };
        // The backend read `'2024-01-01'` in the time zone that the session had at the Parse, and
        // `'a\'` may have ended elsewhere. Its success then says nothing of the shape that we read.
        let is_read_alike = literals == self.protocol.client.settings.literals
            || (!bound.has_strings && statement.has_ascii_text());
        self.has_missed |= !is_read_alike || !is_typed;
        let mut decision = self.route(Subject::Bound { bound, arguments }).await;
        self.notes.analysed.extend(
            decision
                .bound
                .as_ref()
                .filter(|_| is_read_alike)
                .map(|it| (at, Arc::clone(&it.prepared.query))),
        );
        let may_keep = is_read_alike && is_like_new;
        let recording =
            decision.recording.take().filter(|it| may_keep || matches!(it, Recording::Sample(_)));
        let content = self.follow(decision)?;
        if recording.is_some() || (is_read_alike && !is_typed) {
            self.notes.trials.push((at, Trial::new(&bound.prepared, Some(statement), recording)));
        }
        Some(content)
    }

    async fn describe_statement(&mut self, name: &[u8]) -> Option<()> {
        let statement = self.statement(name)?;
        self.check_catalog().await;
        let meaning = self.meaning(&statement).await?;
        if let Meaning::Session(script) = meaning {
            self.admit_script().await?;
            let (parameters, description) = self.describe_step(script.0.first())?;
            self.say(&[parameters, description].concat());
            return Some(());
        }
        let Meaning::Query(bound) = meaning else {
            self.say(reply::NO_PARAMETERS);
            self.say(reply::NO_DATA);
            return Some(());
        };
        let is_typed = statement.state.lock().is_typed_as(&bound);
        if let Some(admission) = bound.prepared.admission.get().filter(|_| is_typed) {
            self.say(&admission.parameters);
            self.say(&admission.description);
            self.told.push(statement);
        } else {
            self.has_missed = true;
        }
        Some(())
    }

    fn execute(&mut self, name: &[u8], limit: usize) -> Option<()> {
        let portal = self.portals.last.as_mut().filter(|it| it.name == name && !it.is_executed)?;
        portal.is_executed = true;
        let (content, arguments) =
            (std::mem::replace(&mut portal.content, Content::Unread), portal.arguments);
        match &content {
            Content::Control(control) => self.control(*control)?,
            Content::Session(script, _) => self.run_step(script.0.first(), arguments, limit)?,
            Content::Rows(memo) if limit == 0 || memo.reply.row_count < limit => {
                self.say_rows(memo, memo.rows());
            }
            // The client may come back for the rest, which must be of the same snapshot.
            Content::Rows(_) if self.is_in_block() => self.has_missed = true,
            Content::Rows(memo) => {
                let size = frame::split(memo.rows()).take(limit).map(<[u8]>::len).sum();
                // This is a copy, since a slice would keep the whole memo alive for a slow client.
                self.say(&memo.rows()[..size]);
                self.say(reply::PORTAL_SUSPENDED);
            }
            Content::Unread => {}
        }
        if let Some(portal) = &mut self.portals.last {
            portal.content = content;
        }
        Some(())
    }

    fn close(&mut self, target: Target, name: &'a [u8]) -> Option<()> {
        let client = &self.protocol.client;
        match target {
            Target::Portal => _ = self.portals.last.take_if(|portal| portal.name == name)?,
            Target::Statement
                if client.deferred.closes.len() >= MAX_DEFERRED_CLOSES
                    || client.console.has_statement(name) =>
            {
                return None;
            }
            Target::Statement => self.statements.push((name.into(), None)),
        }
        self.say(reply::CLOSE_COMPLETE);
        Some(())
    }

    /// Begins or ends a transaction block that the backend does not know of.
    fn control(&mut self, control: Control) -> Option<()> {
        let Protocol { client, backend, transaction, .. } = &*self.protocol;
        let command = match (control, self.begin) {
            // A listener gets no notifications inside a block, so the backend must know of its blocks.
            (Control::Begin(begin), None)
                if !transaction.is_on_backend()
                    && !backend.condition.residue.contains(Residue::CHANNELS)
                    && self.changes.is_none()
                    && !self.snapshot =>
            {
                let is_read_committed =
                    begin.read_committed.unwrap_or(client.settings.last.read_committed);
                self.begin = Some(is_read_committed.then_some(begin)?);
                if begin.spelled_start { "START TRANSACTION" } else { "BEGIN" }
            }
            (Control::Commit | Control::Rollback, Some(_)) => {
                self.end_block(control == Control::Commit)?;
                (self.begin, self.snapshot, self.portals.last) = (None, false, None);
                self.portals.has_dropped_unnamed = true;
                if control == Control::Commit { "COMMIT" } else { "ROLLBACK" }
            }
            _ => return None,
        };
        self.has_controlled = true;
        reply::complete(&mut self.protocol.client.outbox.tail, command);
        Some(())
    }

    /// The statement that has this name at this point of the batch.
    pub(super) fn statement(&self, name: &[u8]) -> Option<Arc<Statement>> {
        match self.statements.iter().rfind(|(known, _)| **known == *name) {
            Some((_, statement)) => statement.clone(),
            None => self.protocol.client.statements.get(name).cloned(),
        }
    }

    /// What a prepared statement is, unless only the backend can answer it.
    async fn meaning(&mut self, statement: &Statement) -> Option<Meaning> {
        let view = self.view.id();
        let known = statement.state.lock().meaning.clone().filter(|(under, _)| *under == view);
        let meaning = if let Some((_, meaning)) = known {
            meaning
        } else {
            let meaning =
                Box::pin(self.router.understand_parse(self.view, statement.body()?)).await;
            // A store that is down may be back the next time.
            if !matches!(meaning, Meaning::Other(Reason::Down(_))) {
                statement.state.lock().meaning = Some((view, meaning.clone()));
            }
            meaning
        };
        if let Meaning::Other(reason) = meaning {
            self.notes.relay_because(reason);
            return None;
        }
        // The plan was made for the settings that the batch began with.
        let is_view_outdated = self.changes.as_ref().is_some_and(|it| it.state.is_some());
        Some(meaning).filter(|it| !(is_view_outdated && matches!(it, Meaning::Query(_))))
    }

    /// Has the batch relayed if our catalog may be too old to accept or describe a statement.
    pub(super) async fn check_catalog(&mut self) {
        if let Err(reason) = self.router.check_catalog(self.view).await {
            self.notes.relay_because(reason);
            self.has_missed = true;
        }
    }

    async fn route(&mut self, subject: Subject<'_>) -> Decision {
        let question = Question {
            subject,
            purpose: if self.has_missed { Purpose::Rehearsal } else { self.purpose },
            // Outside a block, a batch is a transaction of its own at the default isolation level.
            read_committed: self.protocol.client.settings.last.read_committed || self.is_in_block(),
        };
        self.router.route(self.view, &mut self.protocol.fence.recency, question).await
    }

    /// Acts on the router's decision. `None` means that the statement has no plan that could be used.
    fn follow(&mut self, Decision { route, bound, .. }: Decision) -> Option<Content> {
        let is_in_vain = matches!(route, Route::Backend(_))
            && bound.as_ref().is_some_and(|it| it.prepared.query.thrift.is_thrifty());
        let answer = match route {
            Route::Control(control) => return Some(Content::Control(control)),
            Route::Session(script) => return Some(Content::Session(script, Bytes::new())),
            Route::Memo(memo) => Some((memo, false)),
            Route::Store(memo) => memo.map(|memo| (memo, true)),
            Route::Backend(reason) => {
                self.notes.relay_because(reason);
                self.has_missed = true;
                bound.map(|_| None)?
            }
        };
        if is_in_vain {
            self.protocol.fence.note_hopeless_query();
        } else {
            self.protocol.fence.note_cacheable_query();
        }
        self.snapshot = true;
        self.queries += 1;
        let Some((memo, is_computed)) = answer.filter(|_| !self.has_missed) else {
            return Some(Content::Unread);
        };
        self.answers.push((Arc::clone(&memo), is_computed));
        Some(Content::Rows(memo))
    }

    pub(super) fn say(&mut self, bytes: &[u8]) {
        self.protocol.client.outbox.push(bytes);
    }

    /// Says `part` of a memo's reply. It must be nearly all of it, since it may keep all of it alive.
    fn say_rows(&mut self, memo: &Memo, part: &[u8]) {
        if part.len() < LARGE_REPLY {
            return self.say(part);
        }
        self.large.push((self.protocol.client.outbox.tail.len(), memo.reply.bytes.slice_ref(part)));
        self.large_bytes += part.len();
    }

    fn say_ready(&mut self) {
        if let Some(state) = self.changes.as_ref().and_then(|it| it.state.as_ref()) {
            let client = &mut self.protocol.client;
            state.reports.beyond(&client.settings.told).for_each(|frame| client.outbox.push(frame));
        }
        let status = if self.is_in_block() { Status::InBlock } else { Status::Idle };
        reply::ready(&mut self.protocol.client.outbox.tail, status);
    }
}
