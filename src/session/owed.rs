//! Bringing the backend up to date with what was answered without it.

use std::sync::Arc;

use bytes::Bytes;
use tokio::time::Instant;

use super::Session;
use super::replies::{Awaited, Kind, Shown};
use super::statement::Statement;
use crate::sql::{Begin, Does, Effect};
use crate::wire::request::{self, Arguments, Request, Target};

/// The name of our own statement and portal, which leaves the client's unnamed ones alone.
const NAME: &[u8] = b"accache.owed";

/// What has become of the unnamed portal in a transaction block.
pub enum Unnamed {
    /// It has run this statement to its end, with the arguments of this Bind.
    Ran(Arc<Statement>, Bytes),
    /// It has run the `BEGIN` that is owed.
    Began,
    Dropped,
}

#[derive(Default)]
pub struct Owed {
    pub begin: Option<Begin>,
    /// Whether the transaction has had a hit. On the backend it would then have a snapshot, and
    /// refuse to change its isolation level.
    pub snapshot: bool,
    pub portal: Option<Unnamed>,
    /// Whether the unnamed statement may have been parsed here since the last relay.
    pub unnamed: bool,
    /// The names of statements that the backend has and the client has closed.
    pub closes: Vec<Box<[u8]>>,
    /// When to send the named statements that are owed.
    pub parses_due: Option<Instant>,
}

impl Owed {
    pub fn is_empty(&self) -> bool {
        let Self { begin, snapshot, portal, unnamed, closes, parses_due } = self;
        begin.is_none()
            && !snapshot
            && portal.is_none()
            && !unnamed
            && closes.is_empty()
            && parses_due.is_none()
    }
}

impl Session {
    /// Sends all that the backend must know before `first`, if that begins a batch.
    pub(super) fn catch_up(&mut self, first: &Request<'_>) {
        if self.flow.unsynced {
            return;
        }
        if self.awaited.iter().all(|awaited| awaited.shown == Shown::Nothing) {
            self.flow.open = self.transaction.status != b'I';
            self.flow.read_committed =
                self.transaction.status == b'T' && self.transaction.read_committed == Some(true);
            self.flow.sent = self.transaction.done & (Does::READ | Does::WRITE);
        }
        self.keepalive = None;
        if self.owed.parses_due.take().is_some() {
            self.send_owed_parses(match *first {
                Request::Bind { statement: name, .. }
                | Request::Describe(Target::Statement, name)
                | Request::Close(Target::Statement, name) => Some(name),
                _ => None,
            });
        }
        self.send_owed_closes();
        if std::mem::take(&mut self.owed.unnamed) {
            self.send_owed_unnamed(first);
        }
        if let Some(begin) = self.owed.begin.take() {
            self.send_begin(begin);
        } else if self.owed.portal.is_some() {
            // A hit has taken the place of the backend's unnamed portal.
            request::close(&mut self.backend.output, Target::Portal, b"");
            self.expect(Awaited::new(Kind::Plain, Shown::Nothing));
        }
        if std::mem::take(&mut self.owed.snapshot) && !self.flow.sent.contains(Does::READ) {
            self.send_snapshot(first);
        }
    }

    /// Has the transaction take a snapshot, unless `first` will anyway.
    fn send_snapshot(&mut self, first: &Request<'_>) {
        let selects =
            |sql: &[u8]| sql.get(..6).is_some_and(|word| word.eq_ignore_ascii_case(b"select"));
        if matches!(first, Request::Query(sql) if selects(sql)) {
            return;
        }
        if !self.flow.open {
            // A function call would end the transaction. To parse a query is enough.
            let out = &mut self.backend.output;
            request::close(out, Target::Statement, NAME);
            request::parse(out, NAME, "SELECT", &[]);
            request::close(out, Target::Statement, NAME);
            return (0..3).for_each(|_| self.expect(Awaited::new(Kind::Plain, Shown::Errors)));
        }
        if let Some(generation) = &self.generation {
            self.send_fence(generation.catalog.server.flush_function, false);
        }
        self.transaction.done |= Does::READ;
    }

    /// Sends the unnamed statement if it outlives `first`. After a `SET TimeZone` its text would mean
    /// something else, and in a failed transaction it could not be parsed at all.
    fn send_owed_unnamed(&mut self, first: &Request<'_>) {
        let seen_to = matches!(
            first,
            Request::Query(_)
                | Request::Parse { name: b"", .. }
                | Request::Bind { statement: b"", .. }
                | Request::Describe(Target::Statement, b"")
                | Request::Close(Target::Statement, b"")
        );
        let unnamed = self.statements.get(&b""[..]);
        if let Some(statement) = unnamed.filter(|known| !seen_to && known.state.lock().owed) {
            self.send_late(Arc::clone(statement), Shown::Nothing);
            self.send_sync();
        }
    }

    /// Not as a simple query, which would drop the unnamed statement.
    fn send_begin(&mut self, begin: Begin) {
        let unnamed = self.owed.portal.take_if(|portal| matches!(portal, Unnamed::Began)).is_some();
        let (out, portal) = (&mut self.backend.output, if unnamed { b"" } else { NAME });
        request::close(out, Target::Statement, NAME);
        request::parse(out, NAME, begin.sql(), &[]);
        request::bind(out, portal, NAME, &Arguments::default());
        request::execute(out, portal);
        request::close(out, Target::Portal, NAME);
        request::close(out, Target::Statement, NAME);
        request::sync(out);
        self.expect(Awaited::new(Kind::Begin, Shown::Nothing));
        (self.flow.open, self.flow.read_committed) = (true, true);
    }

    fn send_owed_closes(&mut self) {
        for name in std::mem::take(&mut self.owed.closes) {
            request::close(&mut self.backend.output, Target::Statement, &name);
            self.expect(Awaited::new(Kind::Plain, Shown::Nothing));
        }
    }

    /// Sends the named statements that are owed, each in a batch of its own, so that one that fails
    /// harms nothing else. They are owed only while the backend is outside a transaction.
    pub(super) fn send_owed_parses(&mut self, except: Option<&[u8]>) {
        let wanted = |name: &[u8], statement: &Statement| {
            !name.is_empty() && Some(name) != except && statement.state.lock().owed
        };
        let owed = self.statements.iter().filter(|(name, statement)| wanted(name, statement));
        for statement in owed.map(|(_, statement)| Arc::clone(statement)).collect::<Vec<_>>() {
            self.send_owed_closes();
            self.send_late(statement, Shown::Nothing);
            self.send_sync();
        }
    }

    pub(super) fn send_sync(&mut self) {
        request::sync(&mut self.backend.output);
        self.expect(Awaited::new(Kind::Sync, Shown::Nothing));
    }

    fn send_late(&mut self, statement: Arc<Statement>, shown: Shown) {
        let has_layout = {
            let mut state = statement.state.lock();
            state.owed = false;
            // A parameter keeps the type that it was first given, also if its column has another now.
            let out = &mut self.backend.output;
            match state.told_types().zip(statement.definition()) {
                Some((types, it)) => request::raw(out, b'P', &[statement.name(), it.sql], types),
                None => out.extend_from_slice(&statement.frame),
            }
            state.layout.is_some()
        };
        self.expect(Awaited::new(Kind::LateParse(Arc::clone(&statement)), shown));
        if has_layout {
            self.send_describe(statement, shown);
        }
    }

    /// Makes the backend's statement of this name what the client takes it to be.
    pub(super) fn send_statement(&mut self, name: &[u8]) {
        match self.statements.get(name) {
            Some(statement) if statement.state.lock().owed => {
                self.send_late(Arc::clone(statement), Shown::Errors);
                self.names.note_change(name);
            }
            // A simple query that was answered here has dropped it.
            None if name.is_empty() => {
                request::close(&mut self.backend.output, Target::Statement, name);
                self.expect(Awaited::new(Kind::Plain, Shown::Errors));
            }
            _ => {}
        }
    }

    /// Runs the unnamed portal on the backend, if the client goes back to one that it ran here.
    pub(super) fn send_portal(&mut self, name: &[u8]) {
        let (statement, arguments) = match self.owed.portal.take_if(|_| name.is_empty()) {
            Some(Unnamed::Ran(statement, arguments)) => (statement, arguments),
            Some(Unnamed::Began | Unnamed::Dropped) | None => return,
        };
        let out = &mut self.backend.output;
        request::close(out, Target::Statement, NAME);
        request::raw(out, b'P', &[NAME], statement.body().unwrap_or_default());
        request::raw(out, b'B', &[name, NAME], &arguments);
        request::execute(out, name);
        request::close(out, Target::Statement, NAME);
        for kind in [
            Kind::Plain,
            Kind::Plain,
            Kind::Plain,
            Kind::Execute(Effect::default(), None),
            Kind::Plain,
        ] {
            self.expect(Awaited::new(kind, Shown::Errors));
        }
    }
}
