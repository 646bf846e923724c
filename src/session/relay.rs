//! The client's requests: cutting them into batches, and passing on those that the backend answers.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::Instant;

use super::Session;
use super::notes::Notes;
use super::reading::{Reading, is_empty};
use super::replies::{Awaited, Kind, Shown};
use super::statement::{Statement, Trial};
use crate::sql::{Alteration, Does, Effect, MAX_STATEMENT, Reason, Skimmer};
use crate::upkeep::Lease;
use crate::wire::frame::{self, Fields};
use crate::wire::request::{self, Request, Target};

/// By then the backend has begun a statement that was relayed after its cancel request.
pub const RECANCEL: Duration = Duration::from_millis(50);

/// How long messages that could be answered here wait for the Sync that ends their batch. A client
/// may write each message by itself. But the backend runs them as they come, Sync or not.
const SYNC_WAIT: Duration = Duration::from_millis(20);

/// The state of the conversation with the backend.
#[derive(Default)]
#[expect(clippy::struct_excessive_bools, reason = "independent states of the protocol")]
pub struct Flow {
    /// Whether extended-protocol messages have been sent since the last Sync.
    pub unsynced: bool,
    /// Whether the backend, after an error, ignores all until a Sync that has not been sent yet.
    pub skipping: bool,
    /// Whether the backend is taking `COPY` data.
    pub copying: bool,
    /// Whether a setting may have changed since the last `ReadyForQuery`.
    pub set_unreported: bool,
    /// Whether a transaction block will be open once the backend has run all that was sent.
    pub open: bool,
    /// Whether that is known to be READ COMMITTED.
    pub read_committed: bool,
    /// What that transaction, or else the current batch, will have done by then.
    pub sent: Does,
    /// What the current batch does.
    batch: Does,
    /// Whether no further request of the client is waiting.
    pub last_in_buffer: bool,
    /// Why the current batch is relayed.
    pub reason: Option<Reason>,
    /// When the messages in the client's input have waited long enough for a Sync, and whether they have.
    pub sync_due: Option<Instant>,
    pub sync_overdue: bool,
    /// What the statement that is being relayed does to tables.
    alterations: Vec<Alteration>,
    /// Set while a query that is too large to hold is passed on.
    skimmer: Option<Box<Skimmer>>,
}

/// What running a portal means.
pub struct Portal {
    reading: Reading,
    trial: Option<Arc<Trial>>,
    /// The number of the batch that bound it.
    pub batch: u64,
}

/// What the client's input starts with.
enum Next {
    /// Messages that could be answered here, of this size.
    Batch(usize),
    /// One message, of this size, that can only be relayed.
    Single(usize),
    /// A message of this size that is passed on as it arrives.
    Passing(usize),
    /// Whole messages, the first of this size, with no end of their batch yet.
    Unsynced(usize),
    Incomplete,
}

fn next(input: &[u8]) -> io::Result<Next> {
    let Some((tag, first)) = frame::peek(input)? else { return Ok(Next::Incomplete) };
    if tag == b'd' || (first > input.len() && input.len() > MAX_STATEMENT) {
        return Ok(Next::Passing(first));
    }
    let (mut size, mut bound, mut flushed) = (0, false, false);
    for frame in frame::split(input) {
        match frame[0] {
            b'Q' if size == 0 => return Ok(Next::Batch(first)),
            b'S' => return Ok(Next::Batch(size + frame.len())),
            // A portal that is bound here cannot be continued by the backend.
            b'H' if !bound => return Ok(Next::Batch(size + frame.len())),
            b'H' => flushed = true,
            b'B' | b'E' => bound = true,
            b'P' | b'D' | b'C' => {}
            _ => return Ok(Next::Single(first)),
        }
        size += frame.len();
    }
    let stuck = flushed || input.len() > MAX_STATEMENT || frame::peek(&input[size..]).is_err();
    Ok(match size {
        _ if stuck => Next::Single(first),
        0 => Next::Incomplete,
        _ => Next::Unsynced(first),
    })
}

impl Session {
    pub(super) async fn take_requests(&mut self) -> io::Result<()> {
        loop {
            if self.flow.skimmer.is_some() {
                Box::pin(self.skim()).await;
            }
            if !self.client.pass_to(&mut self.backend) || self.is_backlogged() {
                break;
            }
            let (size, is_batch) = match next(&self.client.input)? {
                Next::Incomplete => {
                    (self.flow.sync_due, self.flow.sync_overdue) = (None, false);
                    break;
                }
                Next::Unsynced(_) if self.waits_for_sync() => break,
                Next::Passing(size) => {
                    Box::pin(self.relay_unread(size)).await?;
                    continue;
                }
                Next::Batch(size) => {
                    (self.flow.sync_due, self.flow.sync_overdue) = (None, false);
                    (size, true)
                }
                Next::Single(size) | Next::Unsynced(size) => (size, false),
            };
            let frames = self.client.input.split_to(size);
            self.flow.last_in_buffer = self.client.input.is_empty();
            if self.was_cancelled() {
                self.cancel.requested.store(false, Relaxed);
            }
            let mut notes = Notes::default();
            self.flow.reason = None;
            if is_batch && self.answer(&frames, &mut notes).await? {
                continue;
            }
            self.await_visibility().await;
            if is_batch && self.was_cancelled() {
                self.recancel = Some(Instant::now() + RECANCEL);
            }
            for (at, frame) in frame::split(&frames).enumerate() {
                self.relay(frame, &notes, at).await?;
            }
        }
        Ok(())
    }

    /// Whether the start of a batch should wait for the rest, in the hope of a hit.
    fn waits_for_sync(&mut self) -> bool {
        let waits = !(self.flow.sync_overdue || self.flow.unsynced || self.client.ended)
            && self.generation().is_ok()
            && self.is_candidate(&self.client.input);
        self.flow.sync_due =
            waits.then(|| self.flow.sync_due.unwrap_or(Instant::now() + SYNC_WAIT));
        waits
    }

    /// Starts to pass on a message without reading it: `COPY` data, or one too large to hold.
    async fn relay_unread(&mut self, size: usize) -> io::Result<()> {
        let tag = self.client.input[0];
        if tag != b'd' {
            let start = self.client.input[..self.client.input.len().min(1024)].to_vec();
            let mut fields = Fields::of(&start);
            let request = match tag {
                b'P' => Request::Parse { name: fields.name()?, definition: &[] },
                b'B' => Request::Bind {
                    portal: fields.name()?,
                    statement: fields.name()?,
                    arguments: &[],
                },
                b'Q' | b'F' => Request::Call,
                _ => Request::Other,
            };
            self.await_visibility().await;
            if let Some(batch) = self.unsettled_by(&request) {
                self.await_batch(batch).await?;
            }
            self.catch_up(&request);
            if tag == b'Q' {
                let change = self.rename(b"", None);
                self.note_statement(&Effect::unknown());
                self.flow.skimmer = Some(Box::default());
                self.expect(Awaited {
                    kind: Kind::Query(Effect::unknown(), None),
                    shown: Shown::All,
                    change,
                    timed: None,
                });
            } else {
                self.prepare(request, Some(Statement::new(&[], 0)), None);
            }
            // No fence can follow until all of it has passed.
            self.flow.batch = Does::empty();
        }
        // Nor may a timer's message get into the middle of it.
        self.keepalive = None;
        if self.owed.parses_due.take().is_some() {
            self.send_owed_parses(None);
        }
        self.client.passing = size;
        Ok(())
    }

    /// Passes on message number `at` of the batch that `notes` are of.
    async fn relay(&mut self, frame: &[u8], notes: &Notes, at: usize) -> io::Result<()> {
        let request = Request::read(frame)?;
        if self.flow.copying {
            // The backend ignores these during COPY, unless it has just failed. We could not tell
            // whether to expect a reply, so it does not get them.
            if !matches!(request, Request::Sync | Request::Flush) {
                self.flow.copying = false;
                self.backend.output.extend_from_slice(frame);
            }
            return Ok(());
        }
        if self.is_for_console(&request) {
            return Box::pin(self.converse(request)).await;
        }
        if matches!(request, Request::CopyEnd | Request::Other) {
            self.backend.output.extend_from_slice(frame);
            return Ok(());
        }
        if let Some(batch) = self.unsettled_by(&request) {
            Box::pin(self.await_batch(batch)).await?;
        }
        self.catch_up(&request);
        if let Request::Bind { statement, .. } = request
            && self.is_layout_in_doubt(statement)
        {
            Box::pin(self.check_layout(statement)).await?;
        }
        let statement = matches!(request, Request::Parse { .. })
            .then(|| notes.statement(at).unwrap_or_else(|| Statement::new(frame, 0)));
        let trial = notes.trial(at);
        let tried = trial.is_some();
        let does = self.prepare(request, statement.clone(), trial);
        self.backend.output.extend_from_slice(frame);
        if let Some(statement) = statement
            && statement.state.lock().is_query()
            && !(notes.binds && statement.name().is_empty())
        {
            self.send_describe(statement, Shown::Errors);
        }
        // Nothing is written to the backend before the next turn, so this comes first.
        if !self.flow.alterations.is_empty() {
            Box::pin(self.withdraw_altered()).await;
        }
        // Behind the Bind, so that any error is the one that the client has asked for.
        if tried
            && let Request::Bind { portal, statement, .. } = request
            && let Some(trial) = self.portals.get(portal).and_then(|bound| bound.trial.clone())
        {
            request::describe(&mut self.backend.output, Target::Statement, statement);
            self.expect(Awaited::new(Kind::Describe(Some(trial)), Shown::Errors));
        }
        if matches!(request, Request::Sync | Request::Query(_) | Request::Call)
            && !self.flow.unsynced
        {
            let batch = std::mem::take(&mut self.flow.batch);
            self.send_fences(batch);
            if !self.flow.open {
                self.flow.sent = Does::empty();
            }
        }
        // What the client sends next may be data or a request, and only the backend can say which.
        if does.contains(Does::COPY) {
            request::flush(&mut self.backend.output);
            Box::pin(self.drain()).await?;
        }
        Ok(())
    }

    /// Looks for a migration in the piece of a large query that is passed on next. The backend runs
    /// nothing of the query before it has the last.
    async fn skim(&mut self) {
        let Some(skimmer) = &mut self.flow.skimmer else { return };
        let (input, left) = (&self.client.input, self.client.passing);
        self.flow.alterations = skimmer.feed(&input[..left.min(input.len())], left <= input.len());
        self.flow.skimmer.take_if(|_| left <= input.len());
        if !self.flow.alterations.is_empty() {
            self.withdraw_altered().await;
        }
    }

    /// Takes the tables that a migration is about to alter out of the publication, if they need it.
    async fn withdraw_altered(&mut self) {
        let (config, alterations) =
            (self.proxy.config(), std::mem::take(&mut self.flow.alterations));
        let lease = self.lease.get_or_insert_with(|| Lease::new(&self.proxy.withdrawals));
        lease.extend(&config, &self.settings.user, &alterations, self.flow.open).await;
    }

    /// Sends what must come just before `request`, and notes what to expect of it. Returns what it does.
    fn prepare(
        &mut self,
        request: Request<'_>,
        parsed: Option<Arc<Statement>>,
        trial: Option<Arc<Trial>>,
    ) -> Does {
        let (mut does, mut change, mut timed) = (Does::empty(), None, None);
        let kind = match request {
            Request::Query(sql) => {
                change = self.rename(b"", None);
                // Only a query that has a statement replaces the unnamed portal.
                self.owed.portal.take_if(|_| !is_empty(sql));
                let Reading { effect, query } = self.read_warily(|session| session.read(sql));
                timed = self.start_miss(query);
                does = self.note_statement(&effect);
                Kind::Query(effect, trial)
            }
            Request::Call => {
                let effect = Effect::doing(Does::READ | Does::WRITE | Does::SET);
                self.note_statement(&effect);
                Kind::Query(effect, None)
            }
            Request::Parse { name, .. } => {
                let statement = parsed.unwrap_or_else(|| Statement::new(&[], 0));
                statement.state.lock().layout = None;
                // The backend must have the old one in order to refuse the new.
                if !name.is_empty() {
                    self.send_statement(name);
                }
                change = self.rename(name, Some(Arc::clone(&statement)));
                Kind::Parse(statement)
            }
            Request::Bind { portal, statement, .. } => {
                self.send_statement(statement);
                let trial = trial.filter(|trial| trial.is_of(self.statements.get(statement)));
                self.owed.portal.take_if(|_| portal.is_empty());
                let reading = self.read_warily(|session| session.read_statement(statement));
                self.prune_portals();
                self.portals
                    .insert(portal.into(), Portal { reading, trial, batch: self.names.batch });
                Kind::Bind(portal.into())
            }
            Request::Describe(target, name) => {
                match target {
                    Target::Statement => self.send_statement(name),
                    Target::Portal => self.send_portal(name),
                }
                Kind::Describe(None)
            }
            Request::Execute { portal, .. } => {
                self.send_portal(portal);
                // A portal that we do not know is a cursor.
                let cursor = || (Effect::doing(Does::READ | Does::WRITE | Does::SET).into(), None);
                let (Reading { effect, query }, trial) = self
                    .portals
                    .get(portal)
                    .map_or_else(cursor, |known| (known.reading.clone(), known.trial.clone()));
                timed = self.start_miss(query);
                does = self.note_statement(&effect);
                Kind::Execute(effect, trial)
            }
            Request::Close(Target::Statement, name) => {
                change = self.rename(name, None);
                Kind::Plain
            }
            Request::Close(Target::Portal, name) => {
                self.portals.remove(name);
                self.owed.portal.take_if(|_| name.is_empty());
                Kind::Plain
            }
            Request::Sync => Kind::Sync,
            Request::Flush | Request::CopyEnd | Request::Other => return does,
        };
        match kind {
            Kind::Sync => self.flow.unsynced = false,
            // A simple query ends the batch too, unless an error before it has it ignored.
            Kind::Query(..) => self.flow.unsynced &= self.flow.skipping || !self.awaited.is_empty(),
            _ => self.flow.unsynced = true,
        }
        self.expect(Awaited { kind, shown: Shown::All, change, timed });
        does
    }

    fn note_statement(&mut self, effect: &Effect) -> Does {
        self.proxy.cache.counters.relayed.add(1);
        self.owed.portal.take_if(|_| effect.does.contains(Does::END));
        self.flow.alterations.clone_from(&effect.alterations);
        self.flow.batch |= effect.does;
        self.flow.sent |= effect.does;
        self.flow.read_committed &= !effect.does.intersects(Does::BEGIN | Does::SET | Does::END);
        self.flow.open = effect.leaves_open.unwrap_or(self.flow.open);
        effect.does
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::request::{Arguments, Definition};

    /// However the bytes are damaged and cut, each piece is whole messages, or one that is passed.
    #[test]
    fn damaged_input_is_cut_only_between_messages() {
        let mut valid = bytes::BytesMut::new();
        request::query(&mut valid, "SELECT 1");
        request::parse(&mut valid, b"a", "SELECT $1", &[23]);
        request::flush(&mut valid);
        let values = vec![request::Argument::text("1")];
        request::bind(&mut valid, b"p", b"a", &Arguments { values, ..Arguments::default() });
        request::describe(&mut valid, Target::Portal, b"p");
        request::execute(&mut valid, b"p");
        request::sync(&mut valid);
        request::raw(&mut valid, b'd', &[], b"row");
        request::call(&mut valid, 1);
        let (mut random, mut read) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..30_000 {
            let mut bytes = valid.to_vec();
            for _ in 0..random.u8(..4) {
                let byte = [0, 1, 0xff, random.u8(..)][random.usize(..4)];
                bytes[random.usize(..valid.len())] = byte;
            }
            let mut input = &bytes[..random.usize(..=bytes.len())];
            while let Ok(
                Next::Batch(size) | Next::Single(size) | Next::Unsynced(size) | Next::Passing(size),
            ) = next(input)
            {
                let Some(piece) = input.split_off(..size) else {
                    assert_eq!(input[0], b'd');
                    break;
                };
                assert_eq!(frame::split(piece).map(<[u8]>::len).sum::<usize>(), size);
                read += frame::split(piece)
                    .filter(|frame| match Request::read(frame) {
                        Ok(Request::Parse { definition, .. }) => {
                            Definition::read(definition).is_ok()
                        }
                        Ok(Request::Bind { arguments, .. }) => Arguments::read(arguments).is_ok(),
                        _ => false,
                    })
                    .count();
            }
        }
        assert!(read > 10_000, "only {read} messages were read to their end");
    }
}
