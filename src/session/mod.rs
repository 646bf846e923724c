//! One client's session, and the choice, batch by batch, of who answers.
//!
//! A *batch* is a simple query, or the extended-protocol messages up to a Sync. It is answered here
//! as a whole, or relayed to the backend as a whole.
//!
//! The session has three layers, and each uses only those below it:
//!
//! | Layer | Files | Job |
//! |---|---|---|
//! | Waiting | this one, [`dispatch`], [`catching_up`], [`borrowing`], [`admin`], [`ending`] | Moves bytes over the sockets, and decides what to wait for. |
//! | Steps | [`attempt`], [`scripted`], [`local`], [`study`], [`requests`], [`fast_relay`], [`replies`], [`recording`], [`reconcile`], [`inquiry`] | Turn one message into new state, and bytes for either side. |
//! | State | [`protocol`], made of [`client`], [`backend`], [`transaction`], [`pipeline`] and [`fence`] | What each side believes. |
//!
//! The parts of the state are built from [`statement`], [`reading`], [`settings`], [`assignments`] and
//! [`console`]. All sessions share the [`lessons`], and
//! [`batch`] and [`candidate`] judge the input.
//!
//! Only this file and [`ending`] touch a socket. The state is told the time through [`surroundings`], so
//! `tests.rs` can play both client and backend, and set the clock.

mod admin;
mod assignments;
mod attempt;
mod backend;
mod batch;
mod borrowing;
mod candidate;
mod catching_up;
mod client;
mod console;
mod dispatch;
mod ending;
mod fast_relay;
mod fence;
mod inquiry;
mod lessons;
mod local;
mod pipeline;
mod protocol;
mod reading;
mod reconcile;
mod recording;
mod replies;
mod requests;
mod scripted;
mod settings;
mod statement;
mod study;
mod surroundings;
#[cfg(test)]
mod tests;
mod transaction;

use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Bytes, BytesMut};

pub use lessons::Lessons;
pub use settings::is_known_setting;

use crate::cache::{Alarm, Defaults, Moment};
use crate::pool::{Condition, Connection, Identity};
use crate::proxy::Proxy;
use crate::roster::Member;
use crate::router::{Outlook, Router};
use crate::sql::{MAX_STATEMENT, Skimmer};
use crate::upkeep::Lease;
use crate::wire::{Peer, Reports, consume};
use batch::SyncWait;
use borrowing::Tenancy;
use protocol::Protocol;
use settings::Settings;
use surroundings::Surroundings;

/// A client that the backend has let in.
pub struct Login {
    pub client: Peer,
    pub backend: Access,
    /// The messages up to the first `ReadyForQuery`, which the client has yet to get, and the settings
    /// that they report.
    pub greeting: BytesMut,
    pub reports: Reports,
    /// The body of its `BackendKeyData`, by which a cancel request names the session.
    pub cancel_key: Bytes,
    pub user: String,
    /// The start-up packet, and whether that may have made the session another role than `user`.
    pub packet: Bytes,
    pub sets_role: bool,
}

/// How a session gets to the backend.
pub enum Access {
    Own(Peer, Defaults),
    Pool(Identity),
}

pub struct Session {
    client: Peer,
    /// The connection that `protocol.backend` describes, unless the session holds none.
    backend: Option<Box<Connection>>,
    /// It is there if the session borrows its connections.
    tenancy: Option<Tenancy>,
    member: Arc<Member>,
    protocol: Protocol,
    router: Router,
    sync_wait: SyncWait,
    /// It is set while a query that is too large to hold is passed on.
    skimmer: Option<Box<Skimmer>>,
    /// The tables that stay out of the publication until this session's migration has ended.
    lease: Option<Lease>,
    alarm: Alarm,
}

impl Session {
    pub fn new(
        proxy: Arc<Proxy>,
        lessons: Arc<Lessons>,
        member: Arc<Member>,
        login: Login,
    ) -> Self {
        let Login { client, backend, greeting, reports, cancel_key, user, packet, sets_role } =
            login;
        let origin = lessons::Origin::new(&packet, &reports, sets_role);
        let settings = Settings::new(user, proxy.config().consistency, reports.clone());
        let mut protocol = Protocol::new(settings, origin, lessons);
        protocol.client.outbox.tail = greeting;
        let mut router = Router::new(proxy, Arc::clone(&member.cancel));
        let (backend, tenancy) = match backend {
            Access::Own(peer, defaults) => {
                let condition = Condition { reports, defaults, ..Condition::default() };
                protocol.backend.attach(condition, false, Moment::now());
                // With this one answer, the session can take all its settings from a lesson.
                if let (proxy, Some(generation)) = router.current()
                    && defaults.seem_current(&generation.catalog, &proxy.cache)
                    && generation.catalog.server.settings_visible
                {
                    protocol.ask_for_server(generation);
                }
                member.hold(cancel_key.clone());
                (Some(Connection::unpooled(peer, cancel_key)), None)
            }
            Access::Pool(identity) => (None, Some(Tenancy::new(identity))),
        };
        protocol.backend.is_pooled = tenancy.is_some();
        let (sync_wait, skimmer, lease, alarm) = (SyncWait::Off, None, None, Alarm::default());
        Self {
            client,
            backend,
            tenancy,
            member,
            protocol,
            router,
            sync_wait,
            skimmer,
            lease,
            alarm,
        }
    }

    /// Runs one step of the protocol under the running generation, at the present time.
    fn step<T>(&mut self, step: impl FnOnce(&mut Protocol, &Surroundings<'_>) -> T) -> T {
        step(&mut self.protocol, &Surroundings::of(&mut self.router))
    }

    fn outlook(&mut self) -> Outlook {
        self.router.outlook(|generation| self.protocol.standing(generation))
    }

    /// Whether the session could end now without the client losing anything.
    fn is_idle(&self) -> bool {
        self.protocol.is_idle() && self.client.input.is_empty() && self.client.passing == 0
    }

    fn deadline(&self) -> Option<Moment> {
        self.protocol.deadline().into_iter().chain(self.sync_wait.deadline()).min()
    }

    /// Writes to both sides, and is ready when there is something new to act on.
    ///
    /// Both directions move at once. A client may send a long pipeline before it reads, and the
    /// backend stops reading while its own output is stuck, so blocking on either write would
    /// deadlock.
    fn pump(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.member.is_killed() {
            return Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into()));
        }
        let must_end = self.router.proxy.is_draining() && self.is_idle();
        let Protocol { client, backend, fence, .. } = &mut self.protocol;
        let (to_client, to_backend) = (&mut client.outbox, &mut backend.outbox);
        let mut has_news = match &mut self.backend {
            // A backend that has closed may still have told us why, so only a read ends the session.
            Some(backend) => backend.peer.write(cx, to_backend).unwrap_or_else(|_| {
                to_backend.tail.clear();
                false
            }),
            None if to_backend.unsent() == 0 => false,
            None => return Poll::Ready(Err(io::ErrorKind::NotConnected.into())),
        };
        has_news |= !fence.holds_replies() && self.client.write(cx, to_client)?;
        if must_end && to_client.unsent() == 0 {
            return Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into()));
        }
        if let Some(backend) = self.backend.as_mut().filter(|_| !to_client.is_backlogged()) {
            match backend.peer.read(cx) {
                Ok(false) => {}
                Ok(true) => return Poll::Ready(Ok(())),
                Err(error) => return Poll::Ready(Err(self.lose_backend(error))),
            }
        }
        let has_room = !to_backend.is_backlogged() && self.client.input.len() <= MAX_STATEMENT;
        if (has_room && self.client.read_to_end(cx)) || has_news {
            return Poll::Ready(Ok(()));
        }
        if self.client.passing == 0 && self.backend.as_ref().is_none_or(|it| it.peer.passing == 0) {
            self.client.shrink(to_client);
            self.backend.iter_mut().for_each(|backend| backend.peer.shrink(to_backend));
        }
        Poll::Pending
    }

    /// Lets go of a backend connection that has closed. Returns the error, which ends the session.
    #[cold]
    fn lose_backend(&mut self, error: io::Error) -> io::Error {
        self.backend = None;
        self.protocol.backend.detach();
        error
    }

    /// Takes in what has been read from the backend.
    fn take_replies(&mut self) -> io::Result<()> {
        let Some(backend) =
            self.backend.as_mut().map(|it| &mut it.peer).filter(|it| !it.input.is_empty())
        else {
            return Ok(());
        };
        if backend.passing > 0 && !backend.pass_to(&mut self.protocol.client.outbox) {
            return Ok(());
        }
        let mut rest = &backend.input[..];
        let passing = self.protocol.take_replies(&mut rest, &Surroundings::of(&mut self.router));
        let taken = backend.input.len() - rest.len();
        consume(&mut backend.input, taken);
        backend.passing = passing?;
        while let Some(sample) = self.protocol.samples.pop() {
            tokio::spawn(sample.judge(Arc::clone(&self.router.proxy.cache)));
        }
        if self.lease.is_some() && self.protocol.is_between_transactions() {
            self.lease = None;
        }
        Ok(())
    }

    /// Moves bytes between client and backend until a request needs routing or a reply must be held.
    /// It runs no timers, so it must be called only when no deadline is pending.
    #[inline(never)]
    fn poll_turns(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        loop {
            ready!(self.pump(cx))?;
            self.take_replies()?;
            if self.protocol.fence.holds_replies() || self.client.has_ended {
                return Poll::Ready(Ok(()));
            }
            if self.client.input.is_empty() {
                self.offer_backend();
            } else {
                self.try_fast_relay();
                if !self.client.input.is_empty() {
                    return Poll::Ready(Ok(()));
                }
            }
        }
    }

    /// Relays the client's next batch, if it is of the kind that [`fast_relay`] handles.
    fn try_fast_relay(&mut self) {
        // Looking for that kind would slow hits down, so it is skipped while hits are likely.
        if self.client.passing == 0 && !self.protocol.fence.expects_hits() {
            if self.backend.is_none()
                && self
                    .protocol
                    .could_relay_fast(&self.client.input, &Surroundings::of(&mut self.router))
            {
                self.resume_own();
            }
            let around = Surroundings::of(&mut self.router);
            let size = self.protocol.fast_relay(&self.client.input, &around);
            consume(&mut self.client.input, size);
        }
    }

    /// Sends what is waiting, waits for news from either side or a timer, and takes in the backend's
    /// replies.
    async fn turn(&mut self) -> io::Result<()> {
        if let Some(due) = self.deadline() {
            let mut alarm = std::mem::take(&mut self.alarm);
            let pumped = alarm.before(due.into(), poll_fn(|cx| self.pump(cx))).await;
            self.alarm = alarm;
            pumped.unwrap_or(Ok(()))?;
            self.run_timers();
        } else {
            poll_fn(|cx| self.pump(cx)).await?;
        }
        self.take_replies()?;
        if self.protocol.fence.holds_replies() {
            Box::pin(self.release_replies()).await;
        }
        Ok(())
    }

    fn run_timers(&mut self) {
        let now = Moment::now();
        self.sync_wait.tick(now);
        if self.protocol.tick(now)
            && let Some(key) = self.member.aim_cancel()
        {
            let proxy = Arc::clone(&self.router.proxy);
            tokio::spawn(async move { proxy.config().backend.cancel(&key).await });
        }
    }

    /// Takes turns until the backend has answered all that it was asked, or waits for `COPY` data.
    async fn await_replies(&mut self) -> io::Result<()> {
        while !self.protocol.pipeline.is_empty() && !self.protocol.backend.is_copying() {
            self.turn().await?;
        }
        Ok(())
    }

    /// Waits, briefly, until the cache has the commits whose acknowledgements are held back from the
    /// client. It returns with them still held only if the fence that they need is about to arrive.
    async fn release_replies(&mut self) {
        let cache = Arc::clone(&self.router.proxy.cache);
        let freshness = &cache.freshness;
        if let Some(position) = self.protocol.fence.take_commit_position() {
            freshness.cover(position, &mut self.alarm).await;
        }
        if !self.protocol.fence.holds_replies() || self.protocol.awaits_fence(Moment::now()) {
            return;
        }
        // No fence could follow the commit, so we ask on the connection that all sessions share.
        let is_serving = self.router.current().1.is_some() && freshness.is_recent();
        if is_serving && let Some(positions) = freshness.positions_after(Moment::now()).await {
            freshness.cover(positions.inserted.reachable(), &mut self.alarm).await;
            self.protocol.fence.release();
        }
        self.protocol.fence.give_up(freshness);
    }
}
