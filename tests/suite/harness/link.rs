//! A loopback link that delays traffic, and can freeze or cut the change stream alone.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex, mpsc};
use std::thread::{sleep, spawn};
use std::time::{Duration, Instant};

pub struct Link {
    pub port: u16,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    frozen: Mutex<bool>,
    thawed: Condvar,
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
                let is_stream = Arc::new(AtomicBool::new(false));
                carry(&near, &far, round_trip / 2, &shared, &is_stream);
                carry(&far, &near, round_trip / 2, &shared, &is_stream);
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
        *self.shared.frozen.lock().unwrap() = frozen;
        self.shared.thawed.notify_all();
    }

    /// Closes the logical replication connections.
    pub fn cut_stream(&self) {
        for stream in self.shared.streams.lock().unwrap().drain(..) {
            let _ = stream.shutdown(Shutdown::Both);
        }
    }
}

fn carry(
    from: &TcpStream,
    to: &TcpStream,
    delay: Duration,
    shared: &Arc<Shared>,
    is_stream: &Arc<AtomicBool>,
) {
    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
    to.set_nodelay(true).unwrap();
    let (sender, under_way) = mpsc::sync_channel::<(Instant, Vec<u8>)>(1024);
    let (reader_shared, reader_is_stream) = (Arc::clone(shared), Arc::clone(is_stream));
    spawn(move || {
        let mut buffer = vec![0; 64 << 10];
        // The start-up packet is the first or, after a request for TLS, the second.
        for reads in 0_u64.. {
            let Ok(count @ 1..) = from.read(&mut buffer) else { break };
            if reads < 2
                && buffer[..count].windows(20).any(|window| window == b"replication\0database")
            {
                reader_is_stream.store(true, SeqCst);
                reader_shared.streams.lock().unwrap().push(from.try_clone().unwrap());
            }
            if sender.send((Instant::now() + delay, buffer[..count].to_vec())).is_err() {
                break;
            }
        }
    });
    let (shared, is_stream) = (Arc::clone(shared), Arc::clone(is_stream));
    spawn(move || {
        for (due, bytes) in under_way {
            sleep(due.saturating_duration_since(Instant::now()));
            if is_stream.load(SeqCst) {
                drop(shared.thawed.wait_while(shared.frozen.lock().unwrap(), |frozen| *frozen));
            }
            if to.write_all(&bytes).is_err() {
                break;
            }
        }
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
