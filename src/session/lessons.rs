//! What the backend has done for one session, remembered so that the next need not ask.
//!
//! We never interpret a `SET`. A session's *state* is its login and the settings that it has made, and
//! a *lesson* says what the backend did in one state:
//!
//! ```text
//! state                        statement                   lesson
//! app, {}                                                  the settings that shape answers
//! app, {}                      SET TIME ZONE 'asia/tokyo'  leads to {TimeZone: Asia/Tokyo}, and reports that
//! app, {TimeZone: Asia/Tokyo}  SHOW timezone               gives these messages
//! ```
//!
//! [`super::scripted`] answers statements from lessons, and [`super::study`] learns those that are missing.
//! The backend gets the client's settings only when it is next needed, all in one statement.
//!
//! The login is part of the state, since two logins may both be `reader` after `SET ROLE reader`, while
//! only one may go on to `SET ROLE boss`. All lessons end with their generation, and so with any change
//! of roles, of their settings, of schemas or of `postgresql.conf`.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use sha2::{Digest, Sha256};

use super::settings::Snapshot;
use crate::cache::{Bounded, Cache, Found, GenerationId, Moment};
use crate::sql::session::{Assigned, Lookup};
use crate::wire::Reports;

const MAX_BYTES: u64 = 16 << 20;

/// A look-up in the catalog is asked again after this long. The heartbeat does not notice temporary
/// objects, so this bounds how long those that were made past the proxy can be missing from its reply.
const CATALOG_LIFETIME: Duration = Duration::from_mins(1);

pub struct Lessons {
    all: Bounded<Lesson>,
    /// When a session has last committed DDL, be it only of temporary objects.
    last_ddl: Mutex<Moment>,
}

/// Who has logged in, and how.
#[derive(Default)]
pub struct Origin {
    /// A hash of the start-up packet and the settings that the backend reported for it.
    hash: [u8; 32],
    /// Whether the packet may have made the session another role than it has logged in as.
    pub sets_role: bool,
}

/// What a lesson is about.
#[derive(Clone, Copy)]
pub enum Topic<'a> {
    State,
    /// The statement `sql`, which sets or resets `setting`.
    Change {
        setting: &'a str,
        sql: &'a str,
    },
    /// What a look-up gives for these arguments of a Bind message, or without any only how it is described.
    Lookup(&'a Lookup, Option<&'a [u8]>),
}

#[derive(Clone)]
pub enum Lesson {
    /// The state itself, or the one that a change leads to.
    State(Arc<State>),
    Reply(Arc<Reply>),
    /// The backend gives an error or a notice, or too much. It must be asked every time.
    Relay(Moment),
}

pub struct State {
    /// Its custom settings are those of the session that has taught it, and mean nothing to others.
    pub assigned: Assigned,
    pub snapshot: Arc<Snapshot>,
    pub reports: Reports,
}

pub struct Reply {
    /// A moment before the backend has computed it.
    pub asked: Moment,
    /// The `ParameterDescription`, and the `RowDescription` or `NoData`.
    pub parameters: Bytes,
    pub description: Bytes,
    /// The rows, and the `CommandComplete`.
    pub rows: Bytes,
}

impl Origin {
    pub fn new(packet: &[u8], reports: &Reports, sets_role: bool) -> Self {
        let mut hash = Sha256::new().chain_update(packet);
        reports.beyond(&Reports::default()).for_each(|frame| hash.update(frame));
        Self { hash: hash.finalize().into(), sets_role }
    }

    fn key(&self, assigned: &Assigned, topic: Topic<'_>) -> Vec<u8> {
        let mut key = Vec::with_capacity(256);
        key.extend_from_slice(&self.hash);
        let customs = if let Topic::Lookup(lookup, _) = topic { &lookup.settings[..] } else { &[] };
        assigned.write_key(customs, &mut key);
        match topic {
            Topic::State => {}
            Topic::Change { sql, .. } => key.extend([&b"="[..], sql.as_bytes()].concat()),
            Topic::Lookup(lookup, arguments) => {
                key.extend([&b"?"[..], lookup.words.as_bytes(), b"\0"].concat());
                key.extend(lookup.types.len().to_le_bytes());
                key.extend(lookup.types.iter().flat_map(|oid| oid.to_le_bytes()));
                key.extend(arguments.map(|it| [b"(", it].concat()).unwrap_or_default());
            }
        }
        key
    }
}

impl Default for Lessons {
    fn default() -> Self {
        Self { all: Bounded::new(MAX_BYTES), last_ddl: Mutex::default() }
    }
}

impl Lessons {
    pub(super) fn recall(
        &self,
        origin: &Origin,
        assigned: &Assigned,
        topic: Topic<'_>,
        generation: GenerationId,
        cache: &Cache,
    ) -> Option<Lesson> {
        let Found::Current(lesson) = self.all.get(&origin.key(assigned, topic), generation) else {
            return None;
        };
        let is_current = |asked: Moment| {
            let changed = cache.unsettled.stirred().max(cache.freshness.last_barrier());
            asked > changed.max(*self.last_ddl.lock()) && asked.elapsed() < CATALOG_LIFETIME
        };
        let holds = match (&lesson, topic) {
            (Lesson::Reply(reply), Topic::Lookup(lookup, _)) => {
                !lookup.reads_catalog() || is_current(reply.asked)
            }
            (Lesson::Relay(asked), _) => asked.elapsed() < CATALOG_LIFETIME,
            _ => true,
        };
        holds.then_some(lesson)
    }

    pub(super) fn teach(
        &self,
        origin: &Origin,
        assigned: &Assigned,
        topic: Topic<'_>,
        generation: GenerationId,
        lesson: Lesson,
    ) {
        let bytes = match &lesson {
            Lesson::State(_) => 4096,
            Lesson::Reply(reply) => reply.description.len() + reply.rows.len(),
            Lesson::Relay(_) => 0,
        };
        self.all.insert(&origin.key(assigned, topic), generation, lesson, bytes);
    }

    pub(super) fn note_ddl(&self) {
        *self.last_ddl.lock() = Moment::now();
    }
}
