//! Cutting the client's input into batches, and what is noted about a batch on its way.

use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

use super::statement::{Statement, Trial};
use super::study::Wish;
use crate::cache::{Moment, Query};
use crate::sql::{MAX_STATEMENT, Reason};
use crate::wire::frame::{self, Fields, Malformed};
use crate::wire::request::Request;
use crate::wire::tag;

/// How long messages that could be answered here wait for the Sync that ends their batch. A client
/// may write each message by itself, but the backend would run them as they come, Sync or not.
const SYNC_WAIT: Duration = Duration::from_millis(20);

/// What the client's input starts with.
#[derive(Debug, PartialEq, Eq)]
pub enum Next {
    /// Messages that could be answered here, of this size together.
    Batch(usize),
    /// One message, of this size, that can only be relayed.
    Single(usize),
    /// A message of this size that is passed on as it arrives.
    Passing(usize),
    /// Whole messages, the first of this size, with no end of their batch yet.
    Unsynced(usize),
    Incomplete,
}

pub fn next(input: &[u8]) -> Result<Next, Malformed> {
    let Some((first_tag, first)) = frame::peek(input)? else { return Ok(Next::Incomplete) };
    if first_tag == tag::COPY_DATA || (first > input.len() && input.len() > MAX_STATEMENT) {
        return Ok(Next::Passing(first));
    }
    let (mut size, mut has_portal, mut is_flushed) = (0, false, false);
    for frame in frame::split(input) {
        match frame[0] {
            tag::QUERY if size == 0 => return Ok(Next::Batch(first)),
            tag::SYNC => return Ok(Next::Batch(size + frame.len())),
            // A Flush ends a batch too, but the backend could not go on with a portal bound here.
            tag::FLUSH if !has_portal => return Ok(Next::Batch(size + frame.len())),
            tag::FLUSH => is_flushed = true,
            tag::BIND | tag::EXECUTE => has_portal = true,
            tag::PARSE | tag::DESCRIBE | tag::CLOSE => {}
            _ => return Ok(Next::Single(first)),
        }
        size += frame.len();
    }
    let cannot_wait =
        is_flushed || input.len() > MAX_STATEMENT || frame::peek(&input[size..]).is_err();
    Ok(match size {
        _ if cannot_wait => Next::Single(first),
        0 => Next::Incomplete,
        _ => Next::Unsynced(first),
    })
}

/// The request in a message that is too large to hold, from its `start`. It has only its names.
pub fn unread_request(start: &[u8]) -> Result<Request<'_>, Malformed> {
    let mut fields = Fields::of(start);
    Ok(match start[0] {
        tag::PARSE => Request::Parse { name: fields.name()?, definition: &[] },
        tag::BIND => {
            Request::Bind { portal: fields.name()?, statement: fields.name()?, arguments: &[] }
        }
        tag::QUERY => Request::Query(&[]),
        tag::FUNCTION_CALL => Request::Call,
        _ => Request::Other,
    })
}

/// Whether the start of a batch is waiting for its Sync.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SyncWait {
    Off,
    Until(Moment),
    /// It has waited long enough, and the rest of the batch is relayed as it comes.
    Over,
}

impl SyncWait {
    pub fn deadline(self) -> Option<Moment> {
        if let Self::Until(deadline) = self { Some(deadline) } else { None }
    }

    pub fn tick(&mut self, now: Moment) {
        if self.deadline().is_some_and(|deadline| deadline <= now) {
            *self = Self::Over;
        }
    }

    /// Starts to wait, or goes on waiting, if that `is_worth_it`. Returns whether it waits.
    pub fn waits(&mut self, now: Moment, is_worth_it: impl FnOnce() -> bool) -> bool {
        if *self != Self::Over {
            let deadline = self.deadline().unwrap_or(now + SYNC_WAIT);
            *self = if is_worth_it() { Self::Until(deadline) } else { Self::Off };
        }
        self.deadline().is_some()
    }
}

/// What the attempt to answer a batch here has found out, for the batch's relay.
pub struct Notes {
    /// Whether no further request of the client's is waiting behind the batch.
    pub is_last: bool,
    /// Why the batch is relayed.
    pub reason: Option<Reason>,
    /// The statements that it parses and the trials that it runs, by the number of the message.
    pub statements: SmallVec<[(usize, Arc<Statement>); 1]>,
    pub trials: Vec<(usize, Arc<Trial>)>,
    /// The statistics of the queries that have a plan, by the number of the message.
    pub analysed: SmallVec<[(usize, Arc<Query>); 1]>,
    /// The lesson for lack of which it could not be answered.
    pub wish: Option<Box<Wish>>,
    /// Whether it has a Bind, and so most likely runs the unnamed statement that it parses.
    pub binds: bool,
}

impl Notes {
    pub fn new(is_last: bool) -> Self {
        Self {
            is_last,
            reason: None,
            statements: SmallVec::new(),
            trials: Vec::new(),
            analysed: SmallVec::new(),
            wish: None,
            binds: false,
        }
    }

    /// Notes why the batch is relayed. The first reason is the one that counts.
    pub fn relay_because(&mut self, reason: Reason) {
        self.reason.get_or_insert(reason);
    }

    pub fn statement(&self, at: usize) -> Option<Arc<Statement>> {
        find(&self.statements, at)
    }

    pub fn analysed(&self, at: usize) -> Option<Arc<Query>> {
        find(&self.analysed, at)
    }

    pub fn trial(&self, at: usize) -> Option<Arc<Trial>> {
        find(&self.trials, at)
    }
}

fn find<T: Clone>(noted: &[(usize, T)], wanted: usize) -> Option<T> {
    noted.binary_search_by_key(&wanted, |(at, _)| *at).ok().map(|found| noted[found].1.clone())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::request::{self, Arguments, Definition, Target};

    #[test]
    fn a_batch_waits_for_its_sync_only_once() {
        let (mut wait, start) = (SyncWait::Off, Moment::default());
        assert!(!wait.waits(start, || false));
        assert!(wait.waits(start, || true) && wait.waits(start + SYNC_WAIT / 2, || true));
        wait.tick(start + SYNC_WAIT);
        assert!(!wait.waits(start + SYNC_WAIT, || true));
    }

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
        request::raw(&mut valid, tag::COPY_DATA, &[], b"row");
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
                    assert_eq!(input[0], tag::COPY_DATA);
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
