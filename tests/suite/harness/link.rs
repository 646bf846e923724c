//! A loopback link that delays traffic, and can slow, freeze, strand or cut the change stream alone.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex, mpsc};
use std::thread::{sleep, spawn};
use std::time::{Duration, Instant};

pub struct Link {
    pub port: u16,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    /// The streams are numbered from one. Those up to this number are frozen.
    frozen: Mutex<usize>,
    thawed: Condvar,
    stream_delay: Mutex<Duration>,
    streams: Mutex<Vec<TcpStream>>,
    closed: AtomicBool,
}

impl Link {
    /// A link to the server on `port`, with half of `round_trip` each way.
    pub fn to(port: u16, round_trip: Duration) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let link = Self { port: listener.local_addr().unwrap().port(), shared: Arc::default() };
        let shared = Arc::clone(&link.shared);
        spawn(move || {
            for near in listener.incoming().flatten().take_while(|_| !shared.closed.load(SeqCst)) {
                let Ok(far) = TcpStream::connect(("127.0.0.1", port)) else { continue };
                let number = Arc::default();
                carry(&near, &far, round_trip / 2, &shared, &number);
                carry(&far, &near, round_trip / 2, &shared, &number);
            }
        });
        link
    }

    /// The URL for the proxy's `backend`.
    pub fn url(&self) -> String {
        super::backend::url(self.port)
    }

    /// Holds back, or lets go, all traffic of logical replication connections.
    pub fn freeze_stream(&self, frozen: bool) {
        *self.shared.frozen.lock().unwrap() = if frozen { usize::MAX } else { 0 };
        self.shared.thawed.notify_all();
    }

    /// Freezes the logical replication connections that are open now, and lets later ones pass.
    pub fn strand_stream(&self) {
        let count = self.shared.streams.lock().unwrap().len();
        *self.shared.frozen.lock().unwrap() = count;
    }

    /// Delays logical replication by so much more each way.
    pub fn delay_stream(&self, delay: Duration) {
        *self.shared.stream_delay.lock().unwrap() = delay;
    }

    /// Closes the logical replication connections.
    pub fn cut_stream(&self) {
        for stream in self.shared.streams.lock().unwrap().iter() {
            let _ = stream.shutdown(Shutdown::Both);
        }
    }
}

/// `number` is the connection's among the streams, or zero.
fn carry(
    from: &TcpStream,
    to: &TcpStream,
    delay: Duration,
    shared: &Arc<Shared>,
    number: &Arc<AtomicUsize>,
) {
    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
    to.set_nodelay(true).unwrap();
    let (sender, under_way) = mpsc::sync_channel::<(Instant, Vec<u8>)>(1024);
    let (reader_shared, reader_number) = (Arc::clone(shared), Arc::clone(number));
    spawn(move || {
        let mut buffer = vec![0; 64 << 10];
        // The start-up packet is the first or, after a request for TLS, the second.
        for reads in 0_u64.. {
            let Ok(count @ 1..) = from.read(&mut buffer) else { break };
            if reads < 2
                && buffer[..count].windows(20).any(|window| window == b"replication\0database")
            {
                let mut streams = reader_shared.streams.lock().unwrap();
                streams.push(from.try_clone().unwrap());
                reader_number.store(streams.len(), SeqCst);
            }
            let mut due = Instant::now() + delay;
            if reader_number.load(SeqCst) > 0 {
                due += *reader_shared.stream_delay.lock().unwrap();
            }
            if sender.send((due, buffer[..count].to_vec())).is_err() {
                break;
            }
        }
    });
    let (shared, number) = (Arc::clone(shared), Arc::clone(number));
    spawn(move || {
        let wait_for_thaw = || {
            let is_frozen = |last: &mut usize| (1..=*last).contains(&number.load(SeqCst));
            drop(shared.thawed.wait_while(shared.frozen.lock().unwrap(), is_frozen));
        };
        for (due, bytes) in under_way {
            sleep(due.saturating_duration_since(Instant::now()));
            wait_for_thaw();
            if to.write_all(&bytes).is_err() {
                break;
            }
        }
        wait_for_thaw();
        let _ = to.shutdown(Shutdown::Both);
    });
}

impl Drop for Link {
    fn drop(&mut self) {
        self.shared.closed.store(true, SeqCst);
        self.freeze_stream(false);
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}
