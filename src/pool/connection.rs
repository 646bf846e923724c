//! A backend connection, and what is known of it whoever has it.

use std::sync::Arc;
use std::thread::{self, ThreadId};
use std::time::Duration;

use bytes::Bytes;

use super::vintage::Vintage;
use crate::cache::{Defaults, GenerationId, Moment};
use crate::sql::session::{Assigned, Residue};
use crate::wire::{Peer, Reports, Secret};

/// A connection that has been idle for this long is asked whether it is still open before it is lent.
const DOUBT_AFTER: Duration = Duration::from_millis(1);

/// What a client has logged in as. It is enough to open a connection for that client.
#[derive(Clone)]
pub struct Identity {
    pub role: String,
    pub role_oid: Option<u32>,
    /// The start-up packet. Connections are shared only among clients that sent the same.
    pub packet: Bytes,
    pub secret: Option<Secret>,
}

pub struct Connection {
    pub peer: Peer,
    /// The body of its `BackendKeyData`.
    pub key: Bytes,
    pub condition: Condition,
    /// The number of the [`super::Borrower`] that had it last, or zero.
    pub last_client: u64,
    pub(super) vintage: Option<Vintage>,
    pub(super) role: Arc<str>,
    pub(super) packet: Bytes,
    pub idle_since: Moment,
    /// The thread that is woken for its socket.
    pub(super) thread: ThreadId,
}

/// What a connection has beyond its transactions.
#[derive(Default)]
pub struct Condition {
    /// Its settings, unless its client may have changed them since they were read.
    pub assigned: Assigned,
    /// The custom settings that a statement may have created since.
    pub new_customs: Vec<String>,
    pub reports: Reports,
    pub residue: Residue,
    pub defaults: Defaults,
    pub server: Server,
    /// The generation under which all its settings were last read, or zero if the cache was down.
    pub inspected_under: Option<GenerationId>,
    /// Whether it has run a client's statement since its settings were last read.
    pub has_run: bool,
    /// Whether it may have named statements of its last client's.
    pub has_statements: bool,
}

/// Which server a connection leads to.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Server {
    #[default]
    Unknown,
    Asked,
    /// The one with this [`crate::catalog::Server::started`].
    Started(i64),
}

impl Condition {
    /// Takes in a `DISCARD ALL`. The next client has the settings read, and so finds out if more is left.
    pub fn reset_settings(&mut self) {
        for name in self.new_customs.drain(..) {
            self.assigned.set(&name, None);
        }
        self.assigned.reset_all();
        self.inspected_under = None;
    }
}

impl Connection {
    /// The connection on which a client has logged in itself, and that is never shared.
    pub fn unpooled(peer: Peer, key: Bytes) -> Box<Self> {
        let (condition, vintage, role, packet, idle_since) = Default::default();
        let thread = thread::current().id();
        Box::new(Self {
            peer,
            key,
            condition,
            last_client: 0,
            vintage,
            role,
            packet,
            idle_since,
            thread,
        })
    }

    /// Gets an idle connection ready for use on this thread, unless the backend has closed it.
    pub(super) fn revive(mut self: Box<Self>) -> Option<Box<Self>> {
        if self.idle_since.elapsed() >= DOUBT_AFTER && !self.peer.is_silent() {
            return None;
        }
        let here = thread::current().id();
        if std::mem::replace(&mut self.thread, here) != here {
            self.peer = self.peer.move_here().ok()?;
        }
        Some(self)
    }

    pub(super) fn close(mut self: Box<Self>) {
        self.peer.terminate();
    }
}
