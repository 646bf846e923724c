//! Answering a batch without the backend: all of it, or none.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use smallvec::SmallVec;
use tokio::time::Instant;

use super::Session;
use super::replies::Shown;
use super::route::{Execution, Route, View};
use super::settings::Doubt;
use super::statement::{Meaning, Statement, Trial};
use crate::cache::{Bound, Generation, Memo};
use crate::config::Consistency;
use crate::sql::{Begin, Control, Does, Reason, lexer, mentions_any};
use crate::wire::frame;
use crate::wire::reply;
use crate::wire::request::{Arguments, Definition, Request, Target};

/// A named statement that lives this long is sent to the backend, so that the backend fixes its
/// types at about the time when the client was told of them. Most drivers close one sooner.
const PARSE_DELAY: Duration = Duration::from_millis(100);

/// Beyond this many, closed statements are not left on the backend.
const MAX_OWED_CLOSES: usize = 64;

/// Over a faster link than this, a hit in a pipeline waits for the relayed requests before it.
const FAST_LINK: Duration = Duration::from_millis(1);

/// A batch whose replies outgrow this is left to the backend, which streams them.
const MAX_REPLIES: usize = 64 << 20;

/// What a batch that is relayed after all has taught us, by the number of the message.
#[derive(Default)]
pub struct Notes {
    statements: SmallVec<[(usize, Arc<Statement>); 1]>,
    trials: Vec<(usize, Arc<Trial>)>,
}

impl Notes {
    pub fn statement(&self, at: usize) -> Option<Arc<Statement>> {
        find(&self.statements, at)
    }

    pub fn trial(&self, at: usize) -> Option<Arc<Trial>> {
        find(&self.trials, at)
    }
}

fn find<T: Clone>(noted: &[(usize, T)], wanted: usize) -> Option<T> {
    noted.binary_search_by_key(&wanted, |(at, _)| *at).ok().map(|found| noted[found].1.clone())
}

/// A portal of the batch being answered.
struct Portal<'a> {
    name: &'a [u8],
    statement: Arc<Statement>,
    arguments: &'a [u8],
    content: Content,
    executed: bool,
}

enum Content {
    Control(Control),
    Rows(Arc<Memo>),
    /// It could have been answered, had the batch not been a rehearsal or already lost.
    Unread,
}

/// A statement that is prepared under a name, or with `None` dropped.
type Staged<'a> = (&'a [u8], Option<Arc<Statement>>);

/// An attempt at a batch. Nothing of it counts until all of it has succeeded.
struct Attempt<'a> {
    view: View,
    /// Whether some query was a miss. The others are then only probed, so that all their values
    /// are loaded and all their shapes admitted by one relay.
    missed: bool,
    begin: Option<Begin>,
    snapshot: bool,
    statements: SmallVec<[Staged<'a>; 2]>,
    portal: Option<Portal<'a>>,
    /// Memo hits, store hits, and queries in all.
    counts: [usize; 3],
}

impl Session {
    /// Answers the batch if all of it can be answered here.
    pub(super) async fn answer(&mut self, frames: &[u8], notes: &mut Notes) -> io::Result<bool> {
        if self.flow.copying || self.flow.skipping || self.console.is_refusing() {
            return Ok(false);
        }
        let mut view = self.view();
        if view.is_none() || !self.is_quiet() {
            if !Box::pin(self.get_ready(frames, notes)).await? {
                return Ok(false);
            }
            view = self.view();
        }
        let Some(Ok(view)) = view else { return Ok(false) };
        Ok(self.attempt(frames, view, notes).await)
    }

    /// What a query would be judged under, or why none can hit, or `None` if the backend must be
    /// asked for the settings first.
    pub(super) fn view(&mut self) -> Option<Result<View, Reason>> {
        let generation = match self.generation() {
            Ok(generation) => Arc::clone(generation),
            Err(reason) => return Some(Err(reason)),
        };
        let super::Transaction { status, read_committed, done } = self.transaction;
        if self.proxy.cache.paused.load(Relaxed) {
            return Some(Err(Reason::Paused));
        } else if status == b'E' || done.contains(Does::WRITE) || read_committed == Some(false) {
            return Some(Err(Reason::Transaction));
        } else if self.settings.doubt_under(&generation) > Doubt::None
            || (status == b'T' && read_committed.is_none())
        {
            return None;
        }
        Some(match self.settings.context(&generation) {
            _ if self.settings.level == Consistency::Off => Err(Reason::Off),
            Some(context) => {
                Ok(View { context: Arc::clone(context), generation, rehearsal: false })
            }
            None => Err(Reason::Encoding),
        })
    }

    /// Reads the settings again if they are in doubt. The backend must be quiet.
    pub(super) async fn refresh_settings(&mut self) -> io::Result<()> {
        // The first answer may only show that there is a temporary schema to ask about.
        for _ in 0..2 {
            if self.view().is_none() {
                self.send_settings_query();
                self.drain().await?;
            }
        }
        Ok(())
    }

    /// Waits for the backend, if the batch is worth it. Returns whether to attempt it then.
    async fn get_ready(&mut self, frames: &[u8], notes: &mut Notes) -> io::Result<bool> {
        let Ok(generation) = self.generation().cloned() else { return Ok(false) };
        let busy = self.flow.unsynced
            || self.awaited.iter().any(|awaited| awaited.shown != Shown::Nothing);
        if !self.is_candidate(frames, &generation, busy) {
            return Ok(false);
        }
        // Waiting for earlier requests takes a round trip that relaying behind them would not.
        let patient =
            self.flow.last_in_buffer || self.proxy.cache.freshness.round_trip() < FAST_LINK;
        let only_reads = self.awaited.iter().all(super::replies::Awaited::changes_nothing);
        if busy
            && only_reads
            && let Some(Ok(view)) = self.view()
        {
            let would_hit = self.attempt(frames, View { rehearsal: true, ..view }, notes).await;
            if !would_hit || !patient || self.flow.unsynced {
                return Ok(false);
            }
            *notes = Notes::default();
        } else if self.flow.unsynced || (busy && !patient) {
            return Ok(false);
        }
        self.drain().await?;
        if self.is_quiet() {
            self.refresh_settings().await?;
        }
        Ok(self.is_quiet())
    }

    /// Whether the batch starts as one that could be answered here, under some settings.
    fn is_candidate(&self, frames: &[u8], generation: &Generation, busy: bool) -> bool {
        let judge = |sql: &[u8]| {
            let Some(tokens) = self.settings.readable(sql).ok().and_then(lexer::tokens) else {
                return false;
            };
            match Control::of(&tokens) {
                // In a transaction that has yet to run a query, asking would take its snapshot.
                Some(Control::Begin(_)) => {
                    !busy && self.transaction.status == b'I' && self.fence.expects_hits()
                }
                Some(_) => self.owed.begin.is_some(),
                None => mentions_any(&tokens, &generation.catalog).is_ok(),
            }
        };
        let first = frame::split(frames).find_map(|frame| match Request::read(frame) {
            Ok(Request::Query(sql)) => Some(judge(sql)),
            Ok(Request::Parse { definition, .. }) => {
                Some(Definition::read(definition).is_ok_and(|found| judge(found.sql)))
            }
            Ok(
                Request::Bind { statement: name, .. } | Request::Describe(Target::Statement, name),
            ) => {
                let statement = self.statements.get(name);
                Some(statement.is_some_and(|statement| {
                    match &statement.state.lock().meaning {
                        Some((_, Meaning::Query(_))) => true,
                        Some((_, Meaning::Other(Reason::NotSelect))) => false,
                        Some((context, Meaning::Other(_)))
                            if self.settings.doubt == Doubt::None
                                && self
                                    .settings
                                    .context(generation)
                                    .is_some_and(|now| now.id == *context) =>
                        {
                            false
                        }
                        _ => statement.definition().is_some_and(|found| judge(found.sql)),
                    }
                }))
            }
            _ => None,
        });
        first.unwrap_or(!busy && self.owed.begin.is_some())
    }

    async fn attempt(&mut self, frames: &[u8], view: View, notes: &mut Notes) -> bool {
        let (begin, snapshot) = (self.owed.begin, self.owed.snapshot);
        let mut attempt = Attempt {
            view,
            missed: false,
            begin,
            snapshot,
            statements: SmallVec::new(),
            portal: None,
            counts: [0; 3],
        };
        let start = self.client.output.len();
        let mut possible = true;
        for (at, frame) in frame::split(frames).enumerate() {
            possible = self.step(&mut attempt, at, frame, notes).await.is_some()
                && self.client.output.len() < MAX_REPLIES;
            if !possible {
                break;
            }
        }
        let hit = possible && !attempt.missed && self.keeps_portal(&attempt);
        let counters = &self.proxy.cache.counters;
        if !hit {
            counters.misses.add(attempt.counts[2]);
        }
        if !hit || attempt.view.rehearsal {
            self.client.output.truncate(start);
            return hit;
        }
        for (counter, count) in
            [&counters.memo_hits, &counters.store_hits].into_iter().zip(attempt.counts)
        {
            if count > 0 {
                counter.add(count);
            }
        }
        self.conclude(attempt);
        true
    }

    fn is_in_block(&self, attempt: &Attempt<'_>) -> bool {
        attempt.begin.is_some() || self.transaction.status != b'I'
    }

    /// Whether we can stand in for the batch's last portal afterwards. In a transaction block it
    /// outlives the batch, and we can only make an unnamed one again that has run to its end.
    fn keeps_portal(&self, attempt: &Attempt<'_>) -> bool {
        attempt.portal.as_ref().is_none_or(|portal| {
            portal.executed && (portal.name.is_empty() || !self.is_in_block(attempt))
        })
    }

    fn conclude(&mut self, attempt: Attempt<'_>) {
        let in_block = self.is_in_block(&attempt);
        (self.owed.begin, self.owed.snapshot) = (attempt.begin, attempt.snapshot && in_block);
        for (name, statement) in attempt.statements {
            let replaced = match statement {
                Some(statement) => {
                    statement.state.lock().owed = true;
                    if !name.is_empty() {
                        self.owed.parses_due.get_or_insert_with(|| Instant::now() + PARSE_DELAY);
                    }
                    self.statements.insert(name.into(), statement)
                }
                None => self.statements.remove(name),
            };
            // One that we do not know may have been made by SQL's PREPARE.
            if !name.is_empty()
                && !self.statements.contains_key(name)
                && replaced.is_none_or(|old| !old.state.lock().owed)
            {
                self.owed.closes.push(name.into());
            }
        }
        match attempt.portal {
            Some(Portal { statement, arguments, content: Content::Rows(_), .. }) if in_block => {
                self.owed.portal = Some((statement, Bytes::copy_from_slice(arguments)));
            }
            _ if !in_block => self.owed.portal = None,
            _ => {}
        }
        if let Some(limit) = self.settings.idle_limit {
            self.keepalive.get_or_insert(self.backend_used + limit / 4);
        }
    }

    fn staged(&self, attempt: &Attempt<'_>, name: &[u8]) -> Option<Arc<Statement>> {
        match attempt.statements.iter().rfind(|(known, _)| *known == name) {
            Some((_, statement)) => statement.clone(),
            None => self.statements.get(name).cloned(),
        }
    }

    fn say(&mut self, bytes: &[u8]) {
        self.client.output.extend_from_slice(bytes);
    }

    fn say_ready(&mut self, attempt: &Attempt<'_>) {
        let status = if self.is_in_block(attempt) { b'T' } else { b'I' };
        reply::ready(&mut self.client.output, status);
    }

    /// Answers one message. `None` means that the batch needs the backend.
    async fn step<'a>(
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
                    || (self.staged(attempt, name).is_none() && self.transaction.status == b'I');
                let statement = Statement::new(frame, self.settings.literals);
                notes.statements.push((at, Arc::clone(&statement)));
                if let Meaning::Query(bound) = self.meaning(&attempt.view, &statement).await? {
                    statement.state.lock().typed_as = Some(Arc::clone(&bound.prepared));
                    // Only the backend can tell whether a shape that it has not admitted is valid.
                    attempt.missed |= bound.prepared.admission.get().is_none();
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
                    && (attempt.portal.is_some() || self.transaction.status != b'I');
                attempt.portal =
                    Some(Portal { name, statement, arguments, content, executed: false });
                self.say(reply::BIND_COMPLETE);
            }
            Request::Describe(Target::Statement, name) => {
                let statement = self.staged(attempt, name)?;
                match self.meaning(&attempt.view, &statement).await? {
                    Meaning::Query(bound) => match bound
                        .prepared
                        .admission
                        .get()
                        .filter(|_| statement.state.lock().is_typed_as(&bound))
                    {
                        Some(admission) => [&admission.parameters, &admission.description]
                            .into_iter()
                            .for_each(|part| self.say(part)),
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
        let view = &attempt.view;
        let route = if let Some(memo) = self.recall(view, view.context.id, sql) {
            Some(Route::Memo(memo))
        } else {
            match Box::pin(self.understand(view, sql, None)).await {
                Meaning::Query(bound) => {
                    notes.trials.extend(
                        bound
                            .prepared
                            .admission
                            .get()
                            .is_none()
                            .then(|| (0, Trial::new(&bound.prepared, None))),
                    );
                    let execution =
                        Execution { bound: &bound, arguments: None, key: (view.context.id, sql) };
                    Some(Box::pin(self.route(view, &execution)).await)
                }
                Meaning::Control(control) => self.control(attempt, control).map(|()| None)?,
                Meaning::Other(_) => return None,
            }
        };
        if let Some(Content::Rows(memo)) = route.map(|route| self.take_route(attempt, route)) {
            self.say(&memo.reply);
        }
        if !self.statements.is_empty() {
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
            (state.is_typed_as(bound), state.literals)
        };
        if !typed || bound.prepared.admission.get().is_none() {
            notes.trials.push((at, Trial::new(&bound.prepared, Some(statement))));
            attempt.missed = true;
        }
        // The backend read `'2024-01-01'` in the time zone that the session had at the Parse.
        attempt.missed |= bound.has_strings && literals != self.settings.literals;
        let route = if let Some(memo) =
            self.recall(&attempt.view, bound.id, arguments).filter(|_| !attempt.missed)
        {
            Route::Memo(memo)
        } else {
            let view = View {
                rehearsal: attempt.view.rehearsal || attempt.missed,
                ..attempt.view.clone()
            };
            Box::pin(self.route(
                &view,
                &Execution { bound, arguments: Some(arguments), key: (bound.id, arguments) },
            ))
            .await
        };
        self.take_route(attempt, route)
    }

    fn take_route(&mut self, attempt: &mut Attempt<'_>, route: Route) -> Content {
        self.fence.note_interest();
        attempt.snapshot = true;
        attempt.counts[2] += 1;
        let (memo, count) = match route {
            Route::Memo(memo) => (memo, &mut attempt.counts[0]),
            Route::Store(Some(memo)) => (memo, &mut attempt.counts[1]),
            Route::Store(None) => return Content::Unread,
            Route::Backend(_) => {
                attempt.missed = true;
                return Content::Unread;
            }
        };
        *count += 1;
        self.proxy.cache.credit(&memo);
        Content::Rows(memo)
    }

    fn execute(&mut self, attempt: &mut Attempt<'_>, name: &[u8], limit: usize) -> Option<()> {
        let in_block = self.is_in_block(attempt);
        let portal =
            attempt.portal.as_mut().filter(|portal| portal.name == name && !portal.executed)?;
        portal.executed = true;
        match &portal.content {
            Content::Control(control) => {
                let control = *control;
                self.control(attempt, control)?;
            }
            Content::Rows(memo) if limit == 0 || memo.row_count < limit => self.say(memo.rows()),
            // The client may come back for the rest, which must be of the same snapshot.
            Content::Rows(_) if in_block => attempt.missed = true,
            Content::Rows(memo) => {
                let size = frame::split(memo.rows()).take(limit).map(<[u8]>::len).sum();
                self.say(&memo.rows()[..size]);
                self.say(reply::PORTAL_SUSPENDED);
            }
            Content::Unread => {}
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
                (attempt.begin, attempt.snapshot) = (None, false);
                if control == Control::Commit { "COMMIT" } else { "ROLLBACK" }
            }
            _ => return None,
        };
        reply::complete(&mut self.client.output, tag);
        Some(())
    }
}
