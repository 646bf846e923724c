//! A writer and readers that go on through a fault, and know what each answer must be.
//!
//! Every write raises a counter and, in the same transaction, its copies in a second table. A read
//! joins them. It must find them equal, and no lower than the last write that was acknowledged.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU64, Ordering::SeqCst};
use std::thread::{JoinHandle, sleep, spawn};
use std::time::Duration;

use crate::harness::{Backend, Client, Proxy, eventually, wait_until};

pub const SCHEMA: &str = "
    CREATE TABLE counter (id int PRIMARY KEY, n int8);
    CREATE TABLE copy (id int PRIMARY KEY, counter_id int, n int8);
    INSERT INTO counter VALUES (1, 0);
    INSERT INTO copy SELECT id, 1, 0 FROM generate_series(1, 3) id;";

pub const GROUP: &str = "[[group]]\nfill = ['counter.id']\nrcc = ['counter.id -> copy.counter_id']";

const WRITE: &str = "UPDATE counter SET n = n + 1 WHERE id = 1 RETURNING n; \
    UPDATE copy SET n = n + 1 WHERE counter_id = 1";
const READ: &str =
    "SELECT c.n, k.n FROM counter c JOIN copy k ON k.counter_id = c.id WHERE c.id = 1";
const PAUSE: Duration = Duration::from_millis(5);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Clients {
    /// A lost connection or an error fails the test.
    StayConnected,
    Reconnect,
}

#[derive(Default)]
struct Shared {
    port: AtomicU16,
    acknowledged: AtomicU64,
    reads: AtomicU64,
    writes: AtomicU64,
    stopped: AtomicBool,
}

pub struct Load {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
}

impl Load {
    pub fn start(proxy: &Proxy, clients: Clients) -> Self {
        let shared = Arc::new(Shared { port: proxy.port.into(), ..Shared::default() });
        let threads = [None, Some("session"), Some("strong")].map(|level| {
            let shared = Arc::clone(&shared);
            spawn(move || shared.work(level, clients))
        });
        Self { shared, threads: threads.into() }
    }

    /// Makes the clients connect to another proxy from now on.
    pub fn redirect(&self, proxy: &Proxy) {
        self.shared.port.store(proxy.port, SeqCst);
    }

    /// No read from now on may show less than `count`.
    pub fn expect_at_least(&self, count: u64) {
        self.shared.acknowledged.fetch_max(count, SeqCst);
    }

    fn check_threads(&self) {
        assert!(!self.threads.iter().any(JoinHandle::is_finished), "a client has failed");
    }

    /// Waits until the clients have done some more of their work.
    #[track_caller]
    pub fn goes_on(&self) {
        let count = || (self.shared.reads.load(SeqCst), self.shared.writes.load(SeqCst));
        let (reads, writes) = count();
        wait_until("reads and writes go on", || {
            self.check_threads();
            count().0 > reads + 20 && count().1 > writes + 10
        });
    }

    /// Waits for a stretch of work in which the backend runs under half of the reads.
    #[track_caller]
    pub fn hits(&self, backend: &Backend) {
        let sql = "SELECT coalesce(sum(calls), 0) FROM pg_stat_statements WHERE query LIKE 'SELECT c.n, k.n%'";
        let relayed = || backend.ask(sql).parse::<u64>().unwrap();
        eventually(|| {
            let (relayed_before, reads_before) = (relayed(), self.shared.reads.load(SeqCst));
            self.goes_on();
            let reads = self.shared.reads.load(SeqCst) - reads_before;
            let relayed = relayed() - relayed_before;
            (2 * relayed < reads)
                .then_some(())
                .ok_or(format!("{relayed} of {reads} reads were relayed"))
        });
    }
}

impl Shared {
    /// Reads at `level`, or without one writes.
    fn work(&self, level: Option<&str>, clients: Clients) {
        let parameters = [("accache.consistency", level.unwrap_or("session"))];
        while !self.stopped.load(SeqCst) {
            let port = self.port.load(SeqCst);
            let result = Client::try_connect(port, "app", "db", &parameters)
                .and_then(|mut client| self.converse(&mut client, level.is_some()));
            assert!(clients == Clients::Reconnect || result.is_ok(), "{result:?}");
            sleep(4 * PAUSE);
        }
    }

    fn converse(&self, client: &mut Client, reads: bool) -> Result<(), String> {
        while !self.stopped.load(SeqCst) {
            let least = self.acknowledged.load(SeqCst);
            let reply = client.query(if reads { READ } else { WRITE });
            if reply.error().is_some() || reply.0.last().is_none_or(|(tag, _)| *tag != b'Z') {
                return Err(format!("{reply:?}"));
            }
            let values: Vec<u64> =
                reply.rows().concat().iter().map(|n| n.parse().unwrap()).collect();
            if reads {
                assert_eq!(values, [values[0]; 6], "this is no committed state");
                assert!(
                    values[0] >= least,
                    "{} was read after {least} was acknowledged",
                    values[0]
                );
                self.reads.fetch_add(1, SeqCst);
            } else {
                self.acknowledged.fetch_max(values[0], SeqCst);
                self.writes.fetch_add(1, SeqCst);
            }
            sleep(PAUSE);
        }
        Ok(())
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.shared.stopped.store(true, SeqCst);
        if !std::thread::panicking() {
            self.threads.drain(..).for_each(|thread| thread.join().unwrap());
        }
    }
}
