//! The running sessions, and how other tasks reach them: to cancel a statement, to end a session, or
//! to count who holds a backend connection.

use std::sync::Arc;
mod cancel;

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::Waker;

use bytes::Bytes;
use hashbrown::HashMap;
use parking_lot::Mutex;

pub use cancel::Cancel;

use crate::cache::Moment;
use crate::sql::session::Residue;

/// The sessions, by the body of the `BackendKeyData` that their clients were given.
#[derive(Default)]
pub struct Roster(Mutex<HashMap<Bytes, Arc<Member>>>);

/// What other tasks know of a session.
pub struct Member {
    /// The role that logged in, and when.
    pub role: String,
    pub since: Moment,
    /// The role's OID, if the session is pooled.
    pub role_oid: Option<u32>,
    pub is_pooled: bool,
    pub cancel: Arc<Cancel>,
    waker: Waker,
    is_killed: AtomicBool,
    holding: Mutex<Option<Holding>>,
}

/// The backend connection that a session has now.
struct Holding {
    /// The key by which the backend cancels its statement.
    key: Bytes,
    /// Whether a cancel request with that key may be on its way.
    is_aimed_at: bool,
    kept_for: Residue,
}

impl Roster {
    pub fn add(&self, key: Bytes, member: Arc<Member>) {
        self.0.lock().insert(key, member);
    }

    pub fn remove(&self, key: &[u8]) {
        self.0.lock().remove(key);
    }

    pub fn find(&self, key: &[u8]) -> Option<Arc<Member>> {
        self.0.lock().get(key).cloned()
    }

    pub fn all(&self) -> Vec<Arc<Member>> {
        self.0.lock().values().cloned().collect()
    }
}

impl Member {
    pub fn new(role: String, role_oid: Option<u32>, is_pooled: bool, waker: Waker) -> Self {
        let (cancel, is_killed, holding) = Default::default();
        Self { role, since: Moment::now(), role_oid, is_pooled, cancel, waker, is_killed, holding }
    }

    pub fn wake(&self) {
        self.waker.wake_by_ref();
    }

    /// Has the session end at once, whatever it is doing.
    pub fn kill(&self) {
        self.is_killed.store(true, SeqCst);
        self.wake();
    }

    pub fn is_killed(&self) -> bool {
        self.is_killed.load(SeqCst)
    }

    /// Notes that the session has got the connection with this key.
    pub fn hold(&self, key: Bytes) {
        *self.holding.lock() =
            Some(Holding { key, is_aimed_at: false, kept_for: Residue::empty() });
    }

    /// Notes that it has none any more. Returns whether another client may have it. That is not so once a
    /// cancel request was aimed at it, since nothing tells when the request has arrived.
    pub fn let_go(&self) -> bool {
        self.holding.lock().take().is_some_and(|holding| !holding.is_aimed_at)
    }

    /// The key for a request that cancels the session's statement, if it has a connection.
    pub fn aim_cancel(&self) -> Option<Bytes> {
        let mut holding = self.holding.lock();
        let holding = holding.as_mut()?;
        holding.is_aimed_at = true;
        Some(holding.key.clone())
    }

    pub fn keep_for(&self, residue: Residue) {
        self.holding.lock().iter_mut().for_each(|holding| holding.kept_for = residue);
    }

    /// If it has a connection, what keeps it from giving that back between transactions.
    pub fn kept_for(&self) -> Option<Residue> {
        self.holding.lock().as_ref().map(|holding| holding.kept_for)
    }
}
