//! The replies that are due to the client or to us, in the order of their requests.
//!
//! A relayed Parse or Close counts as soon as it is sent, so that a pipeline need not wait. It may
//! yet fail, or be skipped after an error, and its [`Change`] is then taken back. The rest of its
//! batch is skipped with it, but a later batch is not:
//!
//! ```text
//! Parse s (SELECT secret), Sync     fails, since s exists
//! Bind s, Execute, Sync             runs the old s, which must not admit the new one's shape
//! ```
//!
//! So a request waits if an earlier batch that changes its name is still under way.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use hashbrown::HashMap;

use super::statement::{Statement, Trial};
use crate::cache::{Generation, Moment, Query};
use crate::router::Recording;
use crate::sql::{Does, Effect};
use crate::wire::{Outbox, tag};

/// Numbers a session's batches: it is how many Syncs the backend was sent before the batch.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct SyncNumber(u64);

enum Due {
    /// A reply of our own, which waits for the backend's replies before it.
    Local(Bytes),
    Backend(Awaited),
}

/// A request that the backend has yet to answer in full.
pub struct Awaited {
    pub kind: Kind,
    pub origin: Origin,
    /// What to take back if the request fails or is skipped.
    pub change: Option<Change>,
    /// For a query: its statistics, and when it was relayed.
    pub timed: Option<(Arc<Query>, Moment)>,
}

/// Whose request it is, which decides what the client sees of the replies.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    /// It is the client's, who gets all its replies.
    Relayed,
    /// It is ours, inside a batch of the client's. Its failure ends that batch, so the client gets
    /// its error and nothing else.
    Inserted,
    /// It is ours, and the client gets none of its replies.
    Hidden,
}

pub enum Kind {
    Parse(Arc<Statement>),
    /// The Parse of a statement that the client had prepared here.
    DeferredParse(Arc<Statement>),
    /// The client's Bind of the portal with this name.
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
    /// The whole batch of a deferred `BEGIN`, and of the settings that its block has made, if it `sets` any.
    Begin {
        sets: bool,
    },
    /// The call that asks for a WAL position.
    Fence {
        covers_commits: bool,
    },
    /// The call that asks which server the session is on.
    Server,
    /// A whole batch of a statement of our own, whose replies go to [`super::study::Study`].
    Study,
    /// The query that drops what a connection's last client has prepared.
    Handover,
    /// The whole batch that asks for the settings, under this generation.
    Settings(Option<Arc<Generation>>),
}

/// What a statement's name stood for before a request that the backend has yet to answer.
pub struct Change {
    pub name: Box<[u8]>,
    pub before: Option<Arc<Statement>>,
}

impl Awaited {
    pub fn new(kind: Kind, origin: Origin) -> Self {
        Self { kind, origin, change: None, timed: None }
    }

    /// What needs the rows of this request, if anything does.
    pub fn recording(&self) -> Option<&Recording> {
        match &self.kind {
            Kind::Execute(_, Some(trial)) | Kind::Query(_, Some(trial)) => trial.recording.as_ref(),
            _ => None,
        }
    }

    /// Whether a reply with this tag is the request's last, if it succeeds.
    pub fn ends_with(&self, reply: u8) -> bool {
        match self.kind {
            Kind::Parse(_)
            | Kind::DeferredParse(_)
            | Kind::Bind(_)
            | Kind::Plain
            | Kind::Refusal => {
                matches!(reply, tag::PARSE_COMPLETE | tag::BIND_COMPLETE | tag::CLOSE_COMPLETE)
            }
            Kind::Describe(_) | Kind::Layout(_) => {
                matches!(reply, tag::ROW_DESCRIPTION | tag::NO_DATA)
            }
            Kind::Execute(..) => {
                matches!(reply, tag::COMMAND_COMPLETE | tag::EMPTY_QUERY | tag::PORTAL_SUSPENDED)
            }
            Kind::Sync
            | Kind::Query(..)
            | Kind::Begin { .. }
            | Kind::Fence { .. }
            | Kind::Server
            | Kind::Study
            | Kind::Handover
            | Kind::Settings(_) => reply == tag::READY_FOR_QUERY,
        }
    }
}

#[derive(Default)]
pub struct Pipeline {
    /// The first is never [`Due::Local`], since that would have been sent.
    due: VecDeque<Due>,
    /// The batch that is being sent.
    pub sending: SyncNumber,
    /// The batch that the backend is answering.
    pub answering: SyncNumber,
    /// The transactions of the batches before this one have ended, and their portals with them.
    pub ended_before: SyncNumber,
    /// The last batch that changed each statement's name.
    changed_in: HashMap<Vec<u8>, SyncNumber>,
}

impl Pipeline {
    pub fn is_empty(&self) -> bool {
        self.due.is_empty()
    }

    /// The requests that the backend has yet to answer.
    pub fn awaited(&self) -> impl Iterator<Item = &Awaited> {
        self.due.iter().filter_map(|due| if let Due::Backend(it) = due { Some(it) } else { None })
    }

    /// The changes that may yet be taken back, the earliest first.
    pub fn changes(&mut self) -> impl Iterator<Item = &mut Change> {
        self.due.iter_mut().filter_map(|due| match due {
            Due::Backend(awaited) => awaited.change.as_mut(),
            Due::Local(_) => None,
        })
    }

    /// Whether all that is due, if anything, is for requests that the client knows nothing of.
    pub fn is_all_hidden(&self) -> bool {
        self.due.iter().all(|due| matches!(due, Due::Backend(it) if it.origin == Origin::Hidden))
    }

    /// Whether the statements under way only read, and so leave the session as it is.
    pub fn changes_nothing(&self) -> bool {
        self.awaited().all(|awaited| match &awaited.kind {
            Kind::Execute(effect, _) | Kind::Query(effect, _) => {
                Does::READ.contains(effect.does) && effect.deallocates.is_empty()
            }
            _ => true,
        })
    }

    /// Adds a request that has been put in the backend's outbox.
    pub fn push(&mut self, awaited: Awaited) {
        self.sending.0 += u64::from(matches!(awaited.kind, Kind::Sync));
        self.due.push_back(Due::Backend(awaited));
    }

    /// Gives the client a reply of our own, as soon as it has had all that is due before it.
    pub fn push_local(&mut self, reply: Bytes, client: &mut Outbox) {
        self.due.push_back(Due::Local(reply));
        self.release_local(client);
    }

    /// Takes out the request that the backend is answering. The caller puts it back with
    /// [`Self::resume`], or ends it with [`Self::finish`] or [`Self::skip_to_sync`].
    pub fn take_first(&mut self) -> Option<Awaited> {
        if let Due::Backend(awaited) = self.due.pop_front()? { Some(awaited) } else { None }
    }

    /// Puts back the first request, to which more replies will come.
    pub fn resume(&mut self, first: Awaited) {
        self.due.push_front(Due::Backend(first));
    }

    /// Ends the first request, which has had its last reply.
    pub fn finish(&mut self, first: &Awaited, client: &mut Outbox) {
        self.answering.0 += u64::from(matches!(first.kind, Kind::Sync));
        self.release_local(client);
    }

    fn release_local(&mut self, client: &mut Outbox) {
        while let Some(Due::Local(reply)) = self.due.front() {
            client.push(reply);
            self.due.pop_front();
        }
    }

    /// Removes all that is due before the next Sync, which the backend ignores after an error.
    /// Returns the backend's requests among that.
    pub fn skip_to_sync(&mut self) -> Vec<Awaited> {
        let is_sync = |due: &Due| matches!(due, Due::Backend(Awaited { kind: Kind::Sync, .. }));
        let count = self.due.iter().position(is_sync).unwrap_or(self.due.len());
        let awaited = |due| if let Due::Backend(awaited) = due { Some(awaited) } else { None };
        self.due.drain(..count).filter_map(awaited).collect()
    }

    pub fn has_answered(&self, batch: SyncNumber) -> bool {
        batch < self.answering
    }

    /// Whether the batch has been sent in full, and not yet answered in full.
    pub fn is_under_way(&self, batch: SyncNumber) -> bool {
        (self.answering..self.sending).contains(&batch)
    }

    /// Notes that the batch being sent changes what this name stands for.
    pub fn note_change(&mut self, name: &[u8]) {
        // A pipeline may never run empty, and tokio-postgres never uses a name twice. So before the
        // map would grow, the changes that have been answered are forgotten.
        if self.changed_in.len() == self.changed_in.capacity() {
            self.changed_in.retain(|_, batch| *batch >= self.answering);
            self.changed_in.reserve(self.changed_in.len());
        }
        *self.changed_in.entry_ref(name).or_default() = self.sending;
    }

    /// The last batch that has changed this name, unless that is known to have been answered.
    pub fn last_change(&self, name: &[u8]) -> Option<SyncNumber> {
        self.changed_in.get(name).copied()
    }

    /// Forgets all changes, since the backend has answered all that the client asked.
    pub fn settle(&mut self) {
        self.changed_in.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A Close, a reply of our own, a Sync, and another reply of our own.
    fn mixed(client: &mut Outbox) -> Pipeline {
        let mut pipeline = Pipeline::default();
        for (kind, reply) in [(Kind::Plain, "a"), (Kind::Sync, "b")] {
            pipeline.push(Awaited::new(kind, Origin::Relayed));
            pipeline.push_local(reply.into(), client);
        }
        pipeline
    }

    fn finish_first(pipeline: &mut Pipeline, client: &mut Outbox) {
        let first = pipeline.take_first().unwrap();
        pipeline.finish(&first, client);
    }

    #[test]
    fn a_local_reply_waits_for_the_relayed_ones_before_it() {
        let client = &mut Outbox::default();
        let mut pipeline = mixed(client);
        for sent in ["", "a"] {
            assert_eq!(client.tail, sent);
            assert!(pipeline.is_under_way(SyncNumber(0)));
            finish_first(&mut pipeline, client);
        }
        assert_eq!(client.tail, "ab");
        assert!(pipeline.is_empty() && pipeline.has_answered(SyncNumber(0)));
    }

    #[test]
    fn an_error_drops_the_local_replies_of_its_own_batch_only() {
        let client = &mut Outbox::default();
        let mut pipeline = mixed(client);
        pipeline.take_first();
        assert!(pipeline.skip_to_sync().is_empty());
        finish_first(&mut pipeline, client);
        assert_eq!(client.tail, "b");
    }
}
