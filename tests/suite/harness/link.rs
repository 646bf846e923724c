//! A loopback link that delays traffic, and can slow, freeze, strand or cut the change stream alone,
//! hold up one of the proxy's daemons, and lead new connections to another server.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex, OnceLock, mpsc};
use std::thread::{sleep, spawn};
use std::time::{Duration, Instant};

pub struct Link {
    pub port: u16,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    /// The port that new connections are led to.
    target: AtomicU16,
    frozen: Mutex<Frozen>,
    thawed: Condvar,
    stream_delay: Mutex<Duration>,
    streams: Mutex<Vec<TcpStream>>,
    round_trips: AtomicUsize,
    closed: AtomicBool,
}

#[derive(Default)]
struct Frozen {
    /// The streams are numbered from one. Those up to this number are frozen.
    streams: usize,
    /// So are the connections of the daemon with this name.
    daemon: Option<&'static str>,
}

/// What both directions of a connection know.
#[derive(Default)]
struct Connection {
    /// Its number among the streams, or zero.
    stream: AtomicUsize,
    /// Its start-up packet.
    startup: OnceLock<String>,
    /// Whether it is of the role `app`.
    is_client: AtomicBool,
    /// Whether the server has had the last word.
    answered: AtomicBool,
}

impl Link {
    /// A link to the server on `port`, with half of `round_trip` each way.
    pub fn to(port: u16, round_trip: Duration) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let link = Self { port: listener.local_addr().unwrap().port(), shared: Arc::default() };
        link.lead_to(port);
        let shared = Arc::clone(&link.shared);
        spawn(move || {
            for near in listener.incoming().flatten().take_while(|_| !shared.closed.load(SeqCst)) {
                let port = shared.target.load(SeqCst);
                let Ok(far) = TcpStream::connect(("127.0.0.1", port)) else { continue };
                let connection = Arc::default();
                carry(&near, &far, true, round_trip / 2, &shared, &connection);
                carry(&far, &near, false, round_trip / 2, &shared, &connection);
            }
        });
        link
    }

    /// The URL for the proxy's `backend`.
    pub fn url(&self) -> String {
        super::backend::url(self.port)
    }

    /// Leads new connections to the server on `port`, as a change in DNS would.
    pub fn lead_to(&self, port: u16) {
        self.shared.target.store(port, SeqCst);
    }

    /// Holds back all traffic of a daemon, such as `fill` or `heartbeat`, or with `None` lets it go.
    pub fn freeze_daemon(&self, name: Option<&'static str>) {
        self.shared.frozen.lock().unwrap().daemon = name;
        self.shared.thawed.notify_all();
    }

    /// Holds back, or lets go, all traffic of logical replication connections.
    pub fn freeze_stream(&self, frozen: bool) {
        self.shared.frozen.lock().unwrap().streams = if frozen { usize::MAX } else { 0 };
        self.shared.thawed.notify_all();
    }

    /// Freezes the logical replication connections that are open now, and lets later ones pass.
    pub fn strand_stream(&self) {
        let count = self.shared.streams.lock().unwrap().len();
        self.shared.frozen.lock().unwrap().streams = count;
    }

    /// Delays logical replication by so much more each way.
    pub fn delay_stream(&self, delay: Duration) {
        *self.shared.stream_delay.lock().unwrap() = delay;
    }

    /// How often connections of the role `app` have sent something after the server's last reply.
    pub fn round_trips(&self) -> usize {
        self.shared.round_trips.load(SeqCst)
    }

    /// Closes the logical replication connections.
    pub fn cut_stream(&self) {
        for stream in self.shared.streams.lock().unwrap().iter() {
            let _ = stream.shutdown(Shutdown::Both);
        }
    }
}

impl Shared {
    /// Takes note of bytes on their way to the server. The start-up packet is the first or, after
    /// a request for TLS, the second.
    fn inspect(&self, connection: &Connection, from: &TcpStream, reads: u64, bytes: &[u8]) {
        let starts_with = |text: &[u8]| reads < 2 && bytes.windows(text.len()).any(|it| it == text);
        if starts_with(b"replication\0database") {
            let mut streams = self.streams.lock().unwrap();
            streams.push(from.try_clone().unwrap());
            connection.stream.store(streams.len(), SeqCst);
        }
        if starts_with(b"user\0") {
            let _ = connection.startup.set(String::from_utf8_lossy(bytes).into());
        }
        connection.is_client.fetch_or(starts_with(b"user\0app\0"), SeqCst);
        if connection.answered.swap(false, SeqCst) && connection.is_client.load(SeqCst) {
            self.round_trips.fetch_add(1, SeqCst);
        }
    }

    fn wait_for_thaw(&self, connection: &Connection) {
        let is_frozen = |frozen: &mut Frozen| {
            let startup = connection.startup.get().map_or("", String::as_str);
            (1..=frozen.streams).contains(&connection.stream.load(SeqCst))
                || frozen.daemon.is_some_and(|name| startup.contains(&format!("accache {name}\0")))
        };
        drop(self.thawed.wait_while(self.frozen.lock().unwrap(), is_frozen));
    }
}

fn carry(
    from: &TcpStream,
    to: &TcpStream,
    to_server: bool,
    delay: Duration,
    shared: &Arc<Shared>,
    connection: &Arc<Connection>,
) {
    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
    to.set_nodelay(true).unwrap();
    let (sender, under_way) = mpsc::sync_channel::<(Instant, Vec<u8>)>(1024);
    let state = (Arc::clone(shared), Arc::clone(connection));
    spawn(move || {
        let ((shared, connection), mut buffer) = (state, vec![0; 64 << 10]);
        for reads in 0.. {
            let Ok(count @ 1..) = from.read(&mut buffer) else { break };
            if to_server {
                shared.inspect(&connection, &from, reads, &buffer[..count]);
            }
            let mut due = Instant::now() + delay;
            if connection.stream.load(SeqCst) > 0 {
                due += *shared.stream_delay.lock().unwrap();
            }
            if sender.send((due, buffer[..count].to_vec())).is_err() {
                break;
            }
        }
    });
    let (shared, connection) = (Arc::clone(shared), Arc::clone(connection));
    spawn(move || {
        for (due, bytes) in under_way {
            sleep(due.saturating_duration_since(Instant::now()));
            shared.wait_for_thaw(&connection);
            connection.answered.fetch_or(!to_server, SeqCst);
            if to.write_all(&bytes).is_err() {
                break;
            }
        }
        shared.wait_for_thaw(&connection);
        let _ = to.shutdown(Shutdown::Both);
    });
}

impl Drop for Link {
    fn drop(&mut self) {
        self.shared.closed.store(true, SeqCst);
        self.freeze_stream(false);
        self.freeze_daemon(None);
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}
