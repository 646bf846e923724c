//! One client: its own backend connection, and the choice, batch by batch, of who answers.
//!
//! A *batch* is a simple query, or the extended-protocol messages up to a Sync. It is answered here
//! as a whole ([`local`]) or relayed as a whole ([`relay`], [`express`]). What the backend misses by
//! a local answer, such as a `BEGIN` or a prepared statement, is [`owed`] to it and sent before the
//! next relay.
//! [`replies`] follows the backend's answers, and holds back an acknowledgement until the cache has
//! the write ([`fence`]).

mod attempt;
mod console;
mod express;
mod fence;
mod harmless;
mod layout;
mod legs;
mod local;
mod login;
mod names;
mod notes;
mod owed;
mod readiness;
mod reading;
mod relay;
mod replies;
mod route;
mod sampling;
mod settings;
mod statement;

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use arc_swap::ArcSwap;
use bytes::Bytes;
use hashbrown::HashMap;
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::sync::{Notify, mpsc};
use tokio::time::Instant;

pub use console::{Console, Refusal, Rows};
pub use route::{Explanation, Route};
pub use settings::is_known_setting;

use crate::cache::{Alarm, Cache, Generation, Moment};
use crate::config::Config;
use crate::sql::{Does, Reason};
use crate::upkeep::{Command, Lease, Withdrawals};
use crate::wire::frame::Malformed;
use crate::wire::{Report, request};
use legs::Leg;

/// What all sessions share.
pub struct Proxy {
    config: ArcSwap<Config>,
    pub cache: Arc<Cache>,
    pub commands: mpsc::Sender<Command>,
    withdrawals: Arc<Withdrawals>,
    console: Box<dyn Console>,
    /// The sessions by their `BackendKeyData`.
    cancels: Mutex<HashMap<Bytes, Arc<Cancel>>>,
    /// How many connections there are, logged in or not.
    open: AtomicUsize,
    draining: AtomicBool,
}

/// A connection's place among `max_connections`.
struct Place<'a>(&'a AtomicUsize);

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

/// A cancel request for a statement that the backend does not know of.
#[derive(Default)]
struct Cancel {
    requested: AtomicBool,
    signal: Notify,
    /// Wakes the session's task.
    waker: OnceLock<Waker>,
}

impl Proxy {
    pub fn new(
        config: Arc<Config>,
        cache: Arc<Cache>,
        commands: mpsc::Sender<Command>,
        withdrawals: Arc<Withdrawals>,
        console: Box<dyn Console>,
    ) -> Self {
        cache.sampler.set_rate(config.sample_rate);
        let (cancels, open, draining) = Default::default();
        Self {
            config: ArcSwap::new(config),
            cache,
            commands,
            withdrawals,
            console,
            cancels,
            open,
            draining,
        }
    }

    /// The running configuration. `CACHE RELOAD` replaces it.
    pub fn config(&self) -> Arc<Config> {
        self.config.load_full()
    }

    pub fn set_config(&self, config: Arc<Config>) {
        self.cache.sampler.set_rate(config.sample_rate);
        self.config.store(config);
    }

    pub fn is_draining(&self) -> bool {
        self.draining.load(SeqCst)
    }

    /// Ends each session as soon as it is outside a transaction, and returns when none is left.
    pub async fn drain(&self) {
        self.draining.store(true, SeqCst);
        for waker in self.cancels.lock().values().filter_map(|cancel| cancel.waker.get()) {
            waker.wake_by_ref();
        }
        while self.open.load(Relaxed) > 0 {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    /// Serves one connection to its end.
    pub async fn serve(self: Arc<Self>, client: TcpStream) {
        let (others, _place) = (self.open.fetch_add(1, Relaxed), Place(&self.open));
        // Those just beyond the limit may still cancel a statement, or are told why they are refused.
        let limit = self.config().max_connections;
        if others >= 2 * limit + 8 {
            return;
        }
        let Ok(peer) = client.peer_addr().map(|address| address.ip()) else { return };
        let (surplus, time_limit) = (others >= limit, login::TIME_LIMIT);
        let arrival = login::Arrival { tcp: client, peer, surplus, time_limit };
        let result = match Box::pin(login::accept(&self, arrival)).await {
            Ok(Some(login)) => Session::new(Arc::clone(&self), login).run().await,
            other => other.map(drop),
        };
        if let Err(error) = result {
            tracing::debug!("a connection ended: {error}");
        }
    }
}

/// The backend's transaction, as its replies so far show it.
#[derive(Clone, Copy, Default)]
struct Transaction {
    /// The status of the last `ReadyForQuery`: `I`, `T` or `E`.
    status: u8,
    /// `None` until we know its isolation level.
    read_committed: Option<bool>,
    /// What it has done.
    done: Does,
}

pub struct Session {
    pub proxy: Arc<Proxy>,
    client: Leg,
    backend: Leg,
    cancel_key: Bytes,
    cancel: Arc<Cancel>,
    alarm: Alarm,
    /// When to repeat a cancel request that came before the backend had the statement.
    recancel: Option<Instant>,
    /// When to show the backend that this client is not idle.
    keepalive: Option<Instant>,
    /// When the backend's latest replies were taken in.
    heard: Moment,
    backend_used: Moment,
    generation: Option<Arc<Generation>>,
    settings: settings::Settings,
    statements: HashMap<Box<[u8]>, Arc<statement::Statement>>,
    portals: HashMap<Box<[u8]>, relay::Portal>,
    names: names::Names,
    /// The requests that the backend has yet to answer.
    awaited: VecDeque<replies::Awaited>,
    flow: relay::Flow,
    transaction: Transaction,
    owed: owed::Owed,
    fence: fence::Fence,
    console: console::Conversation,
    /// The tables that are out of the publication until its migration's transaction ends.
    lease: Option<Lease>,
    /// Whether it has run `LISTEN`.
    listens: bool,
    /// Scratch space for the keys of lookups.
    key: Vec<u8>,
}

impl Session {
    fn new(proxy: Arc<Proxy>, login: login::Login) -> Self {
        let login::Login { client, backend, cancel_key, settings } = login;
        let cancel = Arc::<Cancel>::default();
        proxy.cancels.lock().insert(cancel_key.clone(), Arc::clone(&cancel));
        proxy.cache.counters.connections.add(1);
        Self {
            proxy,
            client,
            backend,
            cancel_key,
            cancel,
            alarm: Alarm::default(),
            recancel: None,
            keepalive: None,
            heard: Moment::now(),
            backend_used: Moment::now(),
            generation: None,
            settings,
            statements: HashMap::new(),
            portals: HashMap::new(),
            names: names::Names::default(),
            awaited: VecDeque::new(),
            flow: relay::Flow::default(),
            transaction: Transaction { status: b'I', ..Transaction::default() },
            owed: owed::Owed::default(),
            fence: fence::Fence::default(),
            console: console::Conversation::default(),
            lease: None,
            listens: false,
            key: Vec::new(),
        }
    }

    async fn run(&mut self) -> io::Result<()> {
        let waker = poll_fn(|cx| Poll::Ready(cx.waker().clone())).await;
        let _ = self.cancel.waker.set(waker);
        let result = self.serve().await;
        let cause = result.as_ref().err().and_then(io::Error::get_ref);
        // The backend has the last word on a damaged message, but we could no longer follow it.
        if cause.is_some_and(<dyn std::error::Error + Send + Sync>::is::<Malformed>) {
            Box::pin(self.finish()).await;
            Report::fatal("08P01", "invalid message format").put(&mut self.client.output);
        } else if self.is_idle() && self.proxy.is_draining() {
            let message = "terminating connection because accache is shutting down";
            Report::fatal("57P01", message).put(&mut self.client.output);
        }
        // Each side gets the other's last words: a Terminate, or the error that ends the session.
        self.fence.give_up(&self.proxy.cache.freshness);
        let farewell = async { tokio::join!(self.client.flush(), self.backend.flush()) };
        let _ = tokio::time::timeout(Duration::from_secs(10), farewell).await;
        result.or_else(|error| {
            if error.kind() == io::ErrorKind::UnexpectedEof { Ok(()) } else { Err(error) }
        })
    }

    async fn serve(&mut self) -> io::Result<()> {
        loop {
            self.take_requests().await?;
            if self.client.ended && !self.is_backlogged() {
                Box::pin(self.finish()).await;
                return Ok(());
            }
            if self.next_timer().is_some() || self.fence.holds_replies() {
                Box::pin(self.turn()).await?;
                continue;
            }
            poll_fn(|cx| self.poll_turns(cx)).await?;
            if self.fence.holds_replies() {
                Box::pin(self.settle()).await;
            }
        }
    }

    /// Turns for as long as there is nothing else to wait for, and no request but [`express`] ones.
    #[inline(never)]
    fn poll_turns(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        loop {
            let until = self.is_idle().then_some(&self.proxy.draining);
            ready!(legs::pump(cx, &mut self.client, &mut self.backend, false, until))?;
            self.take_replies()?;
            let has_requests = |session: &Self| !session.client.input.is_empty();
            if self.fence.holds_replies()
                || self.client.ended
                || (has_requests(self) && (!self.relay_express() || has_requests(self)))
            {
                return Poll::Ready(Ok(()));
            }
        }
    }

    fn next_timer(&self) -> Option<Instant> {
        let timers = [
            self.fence.deadline(),
            self.owed.parses_due,
            self.keepalive,
            self.recancel,
            self.flow.sync_due,
        ];
        timers.into_iter().flatten().min()
    }

    /// No further request will come. The backend is told so, and answers those that it has.
    async fn finish(&mut self) {
        if self.flow.unsynced && self.client.passing == 0 {
            request::flush(&mut self.backend.output);
        }
        (self.backend.closing, self.keepalive, self.owed.parses_due) = (true, None, None);
        while (!self.awaited.is_empty() || self.fence.holds_replies()) && self.turn().await.is_ok()
        {
        }
    }

    /// Sends what is waiting, waits for news from either side, and takes in the backend's.
    async fn turn(&mut self) -> io::Result<()> {
        let (due, hold) = (self.next_timer(), self.fence.holds_replies());
        let until = self.is_idle().then_some(&self.proxy.draining);
        let pump = poll_fn(|cx| legs::pump(cx, &mut self.client, &mut self.backend, hold, until));
        match due {
            None => pump.await?,
            Some(due) => {
                self.alarm.before(due, pump).await.unwrap_or(Ok(()))?;
                self.run_timers();
            }
        }
        self.take_replies()?;
        if self.fence.holds_replies() {
            Box::pin(self.settle()).await;
        }
        Ok(())
    }

    /// Turns until the backend has answered all that it was asked.
    async fn drain(&mut self) -> io::Result<()> {
        while !self.awaited.is_empty() && !self.flow.copying {
            self.turn().await?;
        }
        Ok(())
    }

    fn run_timers(&mut self) {
        let now = Instant::now();
        let is_due = |timer: &mut Option<Instant>| timer.take_if(|due| *due <= now).is_some();
        if is_due(&mut self.owed.parses_due) {
            self.send_owed_parses(None);
        }
        self.flow.sync_overdue |= is_due(&mut self.flow.sync_due);
        if is_due(&mut self.keepalive) && self.is_quiet() {
            self.send_sync();
        }
        if is_due(&mut self.recancel) {
            // The backend ignores a request that comes between two statements.
            self.recancel = (!self.awaited.is_empty()).then(|| now + 10 * relay::RECANCEL);
            let (proxy, key) = (Arc::clone(&self.proxy), self.cancel_key.clone());
            tokio::spawn(async move { proxy.config().backend.cancel(&key).await });
        }
    }

    /// Whether one side must take some of its output before further requests are read.
    fn is_backlogged(&self) -> bool {
        self.client.unsent().max(self.backend.unsent()) >= legs::BACKLOG
    }

    /// Whether the backend is between batches and owes us nothing.
    fn is_quiet(&self) -> bool {
        self.awaited.is_empty() && !self.flow.unsynced
    }

    /// Whether the session could end now without the client losing anything.
    fn is_idle(&self) -> bool {
        self.is_quiet()
            && self.status() == b'I'
            && self.client.input.is_empty()
            && self.client.passing == 0
            && !self.fence.holds_replies()
    }

    /// The transaction status as the client knows it.
    fn status(&self) -> u8 {
        if self.owed.begin.is_some() { b'T' } else { self.transaction.status }
    }

    /// The running generation. It is kept here, so that a hit takes no shared lock to find it.
    fn generation(&mut self) -> Result<&Arc<Generation>, Reason> {
        let current = match self.generation.take().filter(|generation| !generation.is_retired()) {
            Some(current) => current,
            None => self.proxy.cache.generation().map_err(Reason::Down)?,
        };
        Ok(self.generation.insert(current))
    }

    fn was_cancelled(&self) -> bool {
        self.cancel.requested.load(Relaxed)
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.proxy.cancels.lock().remove(&self.cancel_key);
        self.proxy.cache.counters.disconnections.add(1);
    }
}
