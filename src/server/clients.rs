//! The connections of clients: counting them, and reaching their sessions from outside.

use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use hashbrown::HashMap;
use parking_lot::Mutex;
use tokio::net::TcpStream;

use super::login::{self, Arrival, Outcome};
use crate::proxy::Proxy;
use crate::router::Cancel;
use crate::session::{Login, Session};

pub struct Clients {
    proxy: Arc<Proxy>,
    /// How many connections there are, logged in or not.
    open: AtomicUsize,
    /// The sessions, by the body of their `BackendKeyData`.
    sessions: Mutex<HashMap<Bytes, Handle>>,
}

/// How another task gets a session's attention.
struct Handle {
    cancel: Arc<Cancel>,
    waker: Waker,
}

/// Runs a closure when it is dropped, and so also if the task that holds it panics.
struct OnDrop<F: FnMut()>(F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}

impl Clients {
    pub fn new(proxy: Arc<Proxy>) -> Self {
        Self { proxy, open: AtomicUsize::new(0), sessions: Mutex::default() }
    }

    /// Serves one connection to its end.
    pub async fn serve(self: Arc<Self>, tcp: TcpStream) {
        let others = self.open.fetch_add(1, Relaxed);
        let _counted = OnDrop(|| _ = self.open.fetch_sub(1, Relaxed));
        // A connection just beyond the limit may still cancel a statement, or is told why it is
        // refused. One far beyond it is closed at once.
        let limit = self.proxy.config().max_connections;
        if others >= 2 * limit + 8 {
            return;
        }
        let Ok(peer) = tcp.peer_addr().map(|address| address.ip()) else { return };
        let arrival =
            Arrival { tcp, peer, is_surplus: others >= limit, time_limit: login::TIME_LIMIT };
        let result = match Box::pin(login::accept(&self.proxy, arrival)).await {
            Ok(Outcome::Session(login)) => self.run_session(login).await,
            Ok(Outcome::Cancel(key, _open)) => Box::pin(self.cancel(&key)).await,
            Ok(Outcome::Ended) => Ok(()),
            Err(error) => Err(error),
        };
        if let Err(error) = result {
            tracing::debug!("a connection ended: {error}");
        }
    }

    async fn run_session(&self, login: Box<Login>) -> io::Result<()> {
        let (key, cancel) = (login.cancel_key.clone(), Arc::<Cancel>::default());
        let waker = poll_fn(|cx| Poll::Ready(cx.waker().clone())).await;
        self.sessions.lock().insert(key.clone(), Handle { cancel: Arc::clone(&cancel), waker });
        let counters = &self.proxy.cache.counters;
        counters.connections.add(1);
        let _registered = OnDrop(|| {
            self.sessions.lock().remove(&key);
            counters.disconnections.add(1);
        });
        Session::new(Arc::clone(&self.proxy), cancel, *login).run().await
    }

    /// Passes a cancel request on to the session and to the backend, since either may be running the
    /// statement.
    async fn cancel(&self, key: &[u8]) -> io::Result<()> {
        if let Some(handle) = self.sessions.lock().get(key) {
            handle.cancel.request();
        }
        tokio::time::timeout(login::TIME_LIMIT, self.proxy.config().backend.cancel(key)).await?
    }

    /// Ends each session as soon as it is outside a transaction, and returns when none is left.
    pub async fn drain(&self) {
        self.proxy.start_draining();
        self.sessions.lock().values().for_each(|handle| handle.waker.wake_by_ref());
        while self.open.load(Relaxed) > 0 {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }
}
