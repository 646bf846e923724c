//! A client's cancel request, for a statement that the backend does not have.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tokio::sync::Notify;

/// The server sets it when a cancel request names the session. A query that is running in the store
/// then stops and is relayed, so that the backend cancels it and words the error.
#[derive(Default)]
pub struct Cancel {
    requested: AtomicBool,
    signal: Notify,
}

impl Cancel {
    pub fn request(&self) {
        self.requested.store(true, Relaxed);
        self.signal.notify_waiters();
    }

    pub fn is_requested(&self) -> bool {
        self.requested.load(Relaxed)
    }

    /// Forgets a request that was meant for an earlier statement.
    pub fn reset(&self) {
        if self.is_requested() {
            self.requested.store(false, Relaxed);
        }
    }

    /// The result of `work`, unless the statement is cancelled first.
    pub async fn unless_requested<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let cancelled = self.signal.notified();
        if self.is_requested() {
            return None;
        }
        tokio::select! {
            biased;
            () = cancelled => None,
            result = work => Some(result),
        }
    }
}
