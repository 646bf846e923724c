//! The backend's replies: matching them to requests, hiding those to our own, and learning from them.

use std::io;
use std::sync::Arc;

use super::Session;
use super::legs::consume;
use super::names::Change;
use super::settings::Doubt;
use super::statement::{Statement, Trial};
use crate::cache::{Generation, Moment, Query, Sample};
use crate::catalog::Lsn;
use crate::sql::{Control, Does, Effect};
use crate::wire::frame::{self, Fields, Malformed};
use crate::wire::reply;

/// A request that the backend has yet to answer in full.
pub struct Awaited {
    pub kind: Kind,
    pub shown: Shown,
    /// To be taken back if it fails or is skipped.
    pub change: Option<Change>,
    /// The statistics of a query, and when it was relayed.
    pub timed: Option<(Arc<Query>, Moment)>,
}

/// Which of its replies the client gets.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shown {
    All,
    /// It is our own, but inside the client's batch, which its failure ends.
    Errors,
    Nothing,
}

pub enum Kind {
    Parse(Arc<Statement>),
    /// A Parse that was owed.
    LateParse(Arc<Statement>),
    /// The client's Bind of this portal.
    Bind(Box<[u8]>),
    /// A Close, or a Parse or Bind of our own.
    Plain,
    Describe(Option<Arc<Trial>>),
    /// Our own Describe of a statement that has just been parsed.
    Layout(Arc<Statement>),
    /// Our own Parse that fails in the place of the client's next Bind.
    Refusal,
    Execute(Effect, Option<Arc<Trial>>),
    Sync,
    /// A simple query or a function call.
    Query(Effect, Option<Arc<Trial>>),
    /// The whole batch of a `BEGIN` that was owed.
    Begin,
    Fence {
        covers_commits: bool,
    },
    /// The call that asks which server the session is on.
    Server,
    /// The whole batch that asks for the settings, under this generation.
    Settings(Option<Arc<Generation>>),
}

impl Awaited {
    pub fn new(kind: Kind, shown: Shown) -> Self {
        Self { kind, shown, change: None, timed: None }
    }

    /// Whether the session will be after it as it was before.
    pub fn changes_nothing(&self) -> bool {
        match &self.kind {
            Kind::Execute(effect, _) | Kind::Query(effect, _) => {
                Does::READ.contains(effect.does) && effect.deallocates.is_empty()
            }
            _ => true,
        }
    }

    /// What its rows are to be compared with.
    fn sample(&self) -> Option<&Arc<Sample>> {
        match &self.kind {
            Kind::Execute(_, Some(trial)) | Kind::Query(_, Some(trial)) => trial.sample.as_ref(),
            _ => None,
        }
    }

    /// Whether a reply with this tag is its last.
    fn ends_with(&self, tag: u8) -> bool {
        match self.kind {
            Kind::Parse(_) | Kind::LateParse(_) | Kind::Bind(_) | Kind::Plain | Kind::Refusal => {
                matches!(tag, b'1' | b'2' | b'3')
            }
            Kind::Describe(_) | Kind::Layout(_) => matches!(tag, b'T' | b'n'),
            Kind::Execute(..) => matches!(tag, b'C' | b'I' | b's'),
            Kind::Sync
            | Kind::Query(..)
            | Kind::Begin
            | Kind::Fence { .. }
            | Kind::Server
            | Kind::Settings(_) => tag == b'Z',
        }
    }
}

/// The eight bytes that a `FunctionCallResponse` holds.
fn call_result(frame: &[u8]) -> Result<u64, Malformed> {
    Fields(Fields::of(frame).value()?.ok_or(Malformed)?).u64()
}

impl Session {
    /// Notes a request that has been put in the backend's output.
    pub(super) fn expect(&mut self, awaited: Awaited) {
        if self.flow.skipping && !matches!(awaited.kind, Kind::Sync) {
            return self.abandon(awaited);
        }
        self.flow.skipping = false;
        self.names.batch += u64::from(matches!(awaited.kind, Kind::Sync));
        self.awaited.push_back(awaited);
    }

    pub(super) fn take_replies(&mut self) -> io::Result<()> {
        if self.backend.input.is_empty()
            || (self.backend.passing > 0 && !self.backend.pass_to(&mut self.client))
        {
            return Ok(());
        }
        self.heard = Moment::now();
        let mut input = std::mem::take(&mut self.backend.input);
        let mut rest = &input[..];
        let result = self.take_frames(&mut rest);
        let taken = input.len() - rest.len();
        consume(&mut input, taken);
        self.backend.input = input;
        Ok(result?)
    }

    /// Leaves in `input` what is not a whole message, unless that can be passed on as it arrives.
    fn take_frames(&mut self, input: &mut &[u8]) -> Result<(), Malformed> {
        loop {
            let first = self.awaited.front();
            let shown = first.map_or(Shown::All, |awaited| awaited.shown);
            // Of a query that is not on trial we need only the end.
            let whole = first.is_some_and(|awaited| matches!(awaited.kind, Kind::Query(_, None)));
            let unread = shown == Shown::All && first.is_none_or(|it| it.sample().is_none());
            let mut size = 0;
            while unread
                && let Ok(Some((tag, length))) = frame::peek(input.get(size..).unwrap_or_default())
                && (matches!(tag, b'D' | b'd') || (whole && matches!(tag, b'2' | b'T' | b'n')))
            {
                size += length;
            }
            let (unread, rest) = input.split_at(size.min(input.len()));
            self.client.output.extend_from_slice(unread);
            (self.backend.passing, *input) = (size - unread.len(), rest);
            let Some(frame) = frame::peek(rest)?.and_then(|(_, size)| input.split_off(..size))
            else {
                return Ok(());
            };
            self.take_reply(frame, shown)?;
        }
    }

    fn take_reply(&mut self, frame: &[u8], shown: Shown) -> Result<(), Malformed> {
        let tag = frame[0];
        let passes = match tag {
            b'A' | b'S' => true,
            b'E' => shown != Shown::Nothing || crate::wire::ServerError::read(frame).ends_session,
            _ => shown == Shown::All,
        };
        if passes {
            self.client.output.extend_from_slice(frame);
        }
        match tag {
            // Whoever sent the notification has committed, and the client may now ask for that.
            b'A' => self.fence.note_read(self.heard),
            b'S' => self.settings.report(frame)?,
            b'G' => self.flow.copying = true,
            b'N' => {}
            _ => {
                if let Some(mut awaited) = self.awaited.pop_front() {
                    if let Some((query, sent)) = awaited.timed.take_if(|_| b"CEs".contains(&tag)) {
                        let time = self.heard.since(sent);
                        query.misses.add(time);
                        self.proxy.cache.latencies.backend.add(time);
                    }
                    self.follow(&awaited, frame)?;
                    if tag == b'E' && !awaited.ends_with(b'Z') {
                        self.skip_to_sync(awaited);
                    } else if !awaited.ends_with(tag) {
                        self.awaited.push_front(awaited);
                    }
                }
            }
        }
        Ok(())
    }

    fn follow(&mut self, awaited: &Awaited, frame: &[u8]) -> Result<(), Malformed> {
        match (awaited.sample(), frame[0]) {
            (Some(sample), b'D') => sample.add_row(frame),
            (Some(sample), b'C') => {
                tokio::spawn(Arc::clone(sample).judge(Arc::clone(&self.proxy.cache)));
            }
            _ => {}
        }
        match (&awaited.kind, frame[0]) {
            (Kind::Layout(statement), b't' | b'T' | b'n') => statement.state.lock().describe(frame),
            (Kind::Refusal, b'E') => self.refuse_outdated(frame),
            (kind, b'Z') => {
                self.names.answered += u64::from(matches!(kind, Kind::Sync));
                self.ready(Fields::of(frame).u8()?, awaited.shown);
            }
            (Kind::Parse(statement), b'1') => {
                // A `SET` earlier in the batch has not been reported yet, and some never are.
                let unreported = self.flow.set_unreported || self.settings.may_have_changed();
                statement.state.lock().literals =
                    if unreported { 0 } else { self.settings.literals };
            }
            (Kind::Describe(Some(trial)) | Kind::Query(_, Some(trial)), b't' | b'T') => {
                trial.describe(frame);
            }
            (
                Kind::Execute(effect, trial) | Kind::Query(effect, trial),
                tag @ (b'C' | b's' | b'E'),
            ) => {
                self.flow.copying = false;
                if let (Some(trial), Some(generation), false) =
                    (trial, &self.generation, tag == b'E')
                {
                    trial.succeed(&generation.catalog);
                }
                if awaited.shown == Shown::All {
                    self.complete(effect, frame, matches!(awaited.kind, Kind::Query(..)));
                }
            }
            (Kind::Begin, b'C') => self.transaction.read_committed = Some(true),
            (Kind::Query(effect, _), b'V') => self.complete(effect, frame, true),
            (Kind::Fence { covers_commits }, b'V') => {
                self.take_fence(Lsn(call_result(frame)?).reachable(), *covers_commits);
            }
            (Kind::Server, b'V') => {
                self.settings.take_start_time(call_result(frame)?.cast_signed());
            }
            (Kind::Settings(generation), b'D') => self.take_settings(frame, generation.as_deref()),
            _ => {}
        }
        Ok(())
    }

    /// A statement has ended, well or not.
    fn complete(&mut self, effect: &Effect, frame: &[u8], simple: bool) {
        let failed = frame[0] == b'E';
        let mut does = effect.does;
        if frame[0] == b'C' {
            let tag = reply::command_tag(frame);
            match tag {
                b"DEALLOCATE ALL" | b"DISCARD ALL" => {
                    self.forget_statements(|name| !name.is_empty());
                    self.names.unknown_statements = false;
                }
                b"DEALLOCATE" if effect.deallocates.len() != 1 => self.lose_statements(),
                b"DO" if !effect.deallocates.is_empty() => self.lose_statements(),
                b"PREPARE" => self.names.unknown_statements = true,
                b"DECLARE CURSOR" => self.names.cursors = true,
                b"DEALLOCATE" => self.forget_statements(|name| {
                    effect.deallocates.iter().any(|gone| gone.as_bytes() == name)
                }),
                // The tag is the last word on what a statement was.
                _ if [&b"INSERT"[..], b"UPDATE", b"DELETE", b"MERGE"]
                    .iter()
                    .any(|verb| tag.starts_with(verb)) =>
                {
                    does |= Does::WRITE;
                }
                _ => {}
            }
        }
        self.listens |= does.contains(Does::LISTEN);
        self.flow.set_unreported |= does.contains(Does::SET);
        let outside = self.transaction.status == b'I';
        let transaction = &mut self.transaction;
        transaction.done |= does;
        match effect.control {
            Some(Control::Begin(begin))
                if outside && !transaction.done.intersects(Does::READ | Does::SET | Does::END) =>
            {
                let default =
                    (self.settings.doubt == Doubt::None).then_some(self.settings.read_committed);
                transaction.read_committed = begin.read_committed.or(default);
            }
            Some(Control::Chain) => {}
            _ if does.intersects(Does::BEGIN | Does::SET | Does::END) => {
                transaction.read_committed = None;
            }
            _ => {}
        }
        // The end of a transaction, a failure and a return to a savepoint all undo its `SET`s.
        self.doubt_settings(if failed || does.contains(Does::END) {
            self.transaction.done
        } else {
            does
        });
        // An extended statement commits at the Sync, unless it does so itself.
        let itself = does.contains(Does::COMMIT) && (outside || does.contains(Does::END));
        let implicit =
            (outside && effect.leaves_open != Some(true)) || does.contains(Does::END | Does::WRITE);
        if itself || (simple && implicit && !failed) {
            self.acknowledge();
        }
        if does.contains(Does::READ) {
            self.fence.note_read(self.heard);
        }
        if !failed && matches!(effect.control, Some(Control::Rollback | Control::Chain)) {
            self.transaction.done = Does::empty();
        }
    }

    fn doubt_settings(&mut self, does: Does) {
        if does.contains(Does::SET) {
            self.settings.doubt(Doubt::Full);
        } else if does.contains(Does::WRITE) {
            self.settings.doubt(Doubt::Slight);
        }
    }

    /// The client's output now tells it that the transaction so far may have committed.
    fn acknowledge(&mut self) {
        if self.transaction.done.contains(Does::DEFINE) {
            self.proxy.cache.freshness.raise_barrier();
        }
        if self.transaction.done.contains(Does::WRITE) && self.is_fenced() {
            self.fence.note_commit();
        }
    }

    fn ready(&mut self, status: u8, shown: Shown) {
        if status == b'I' {
            self.doubt_settings(self.transaction.done);
            self.acknowledge();
            self.transaction = super::Transaction::default();
            self.names.ended_before = self.names.answered;
        }
        (self.transaction.status, self.backend_used) = (status, self.heard);
        (self.flow.copying, self.flow.set_unreported) = (false, false);
        if shown == Shown::All {
            self.recancel = None;
        }
        if self.awaited.iter().all(|awaited| awaited.shown == Shown::Nothing) && !self.flow.unsynced
        {
            self.names.settle();
            if status == b'I' {
                self.portals.clear();
                self.lease = None;
            }
        }
    }
}
