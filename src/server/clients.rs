//! The connections of clients: counting them, and running their sessions.

use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use tokio::net::TcpStream;

use super::login::{self, Arrival, Outcome};
use crate::proxy::Proxy;
use crate::roster::Member;
use crate::session::{Access, Lessons, Login, Session};

pub struct Clients {
    proxy: Arc<Proxy>,
    lessons: Arc<Lessons>,
    /// How many connections there are, logged in or not.
    open: AtomicUsize,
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
        Self { proxy, lessons: Arc::default(), open: AtomicUsize::new(0) }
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
            Ok(Outcome::Cancel(key, _open)) => Box::pin(self.cancel(key)).await,
            Ok(Outcome::Ended) => Ok(()),
            Err(error) => Err(error),
        };
        if let Err(error) = result {
            tracing::debug!("a connection ended: {error}");
        }
    }

    async fn run_session(&self, login: Box<Login>) -> io::Result<()> {
        let (key, roster) = (login.cancel_key.clone(), &self.proxy.roster);
        let waker = poll_fn(|cx| Poll::Ready(cx.waker().clone())).await;
        let (role_oid, is_pooled) = match &login.backend {
            Access::Pool(identity) => (identity.role_oid, true),
            Access::Own(..) => (None, false),
        };
        let member = Arc::new(Member::new(login.user.clone(), role_oid, is_pooled, waker));
        roster.add(key.clone(), Arc::clone(&member));
        let counters = &self.proxy.cache.counters;
        counters.connections.add(1);
        let _registered = OnDrop(|| {
            roster.remove(&key);
            counters.disconnections.add(1);
        });
        Session::new(Arc::clone(&self.proxy), Arc::clone(&self.lessons), member, *login).run().await
    }

    /// Passes a cancel request on to the session and to the backend, since either may be running the
    /// statement. A key that no session has may be that of a connection which is only passed through.
    async fn cancel(&self, key: Bytes) -> io::Result<()> {
        let key = self.proxy.roster.find(&key).map_or(Some(key), |member| {
            member.cancel.request();
            member.aim_cancel()
        });
        let Some(key) = key else { return Ok(()) };
        tokio::time::timeout(login::TIME_LIMIT, self.proxy.config().backend.cancel(&key)).await?
    }

    /// Ends each session as soon as it is outside a transaction, and returns when none is left.
    pub async fn drain(&self) {
        self.proxy.start_draining();
        self.proxy.roster.all().iter().for_each(|member| member.wake());
        while self.open.load(Relaxed) > 0 {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }
}
