//! What the router is asked, and what it answers.

use std::sync::Arc;

use crate::cache::{Bound, Capture, Memo, Proof, Sample};
use crate::sql::session::Script;
use crate::sql::{Control, Reason};

#[derive(Clone, Copy)]
pub struct Question<'a> {
    pub subject: Subject<'a>,
    pub purpose: Purpose,
    /// Whether the statement would run at READ COMMITTED. At a stricter level all statements of a
    /// transaction share one snapshot, which only the backend has.
    pub read_committed: bool,
}

#[derive(Clone, Copy)]
pub enum Subject<'a> {
    /// The text of a simple query.
    Text(&'a [u8]),
    /// A prepared query, with the part of a Bind message that holds its parameters and formats.
    Bound { bound: &'a Arc<Bound>, arguments: &'a [u8] },
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// The client is to get the rows. The router waits for the cache if need be, and runs the query.
    Answer,
    /// The session only wants to know whether a hit is likely, or has decided to relay already.
    /// The router neither waits for the change stream nor runs the query, but has missing values loaded.
    Rehearsal,
    /// `EXPLAIN CACHE`. It waits as an answer would, but runs nothing and loads nothing.
    Explanation,
}

pub enum Route {
    /// A reply that the store has computed earlier, or one of the backend's that was kept.
    Memo(Arc<Memo>),
    /// It has the store's reply if the purpose was [`Purpose::Answer`].
    Store(Option<Arc<Memo>>),
    /// It begins or ends a transaction, which a session may be able to do by itself.
    Control(Control),
    /// It concerns only the session, which may be able to answer it by itself.
    Session(Arc<Script>),
    Backend(Reason),
}

/// A route, and what went into the choice.
pub struct Decision {
    pub route: Route,
    /// The query's plan and constants, if the router had to look for them and they could be used.
    pub bound: Option<Arc<Bound>>,
    /// If the route is `Backend`: what needs the rows of the reply.
    pub recording: Option<Recording>,
    /// It is there if the purpose was [`Purpose::Explanation`].
    pub evidence: Option<Box<Evidence>>,
}

pub enum Recording {
    /// They are to be compared with the cache's answer.
    Sample(Arc<Sample>),
    /// They are to be kept.
    Capture(Arc<Capture>),
}

#[derive(Default)]
pub struct Evidence {
    /// The probes that showed the query's rows to be complete.
    pub proof: Option<Proof>,
    /// If the store will not answer it, and replies are kept at all: whether this one would be.
    pub keeps: Option<Keeps>,
}

/// What becomes of the backend's reply to an execution that has no kept one.
pub enum Keeps {
    /// It is kept, as far as can be told beforehand. The capture is missing in an explanation, and
    /// while one of its tables has only just changed.
    Next(Option<Arc<Capture>>),
    /// It is not, for this reason.
    Not(Reason),
}

impl From<Route> for Decision {
    fn from(route: Route) -> Self {
        Self { route, bound: None, recording: None, evidence: None }
    }
}
