//! A network link with latency, on loopback.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::BytesMut;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, UnixStream};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

/// Counts the round trips of all connections. One begins whenever a client sends for the first
/// time, or after it has received something.
#[derive(Default, Clone)]
pub struct RoundTrips(Arc<AtomicU64>);

impl RoundTrips {
    pub fn count(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// Listens on a free port, and passes each connection on to `socket` with `delay` each way.
pub async fn start(socket: PathBuf, delay: Duration, trips: RoundTrips) -> io::Result<SocketAddr> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    tokio::spawn(async move {
        while let Ok((mut near, _)) = listener.accept().await {
            let (far, trips) = (UnixStream::connect(socket.clone()), trips.clone());
            tokio::spawn(async move {
                near.set_nodelay(true)?;
                let mut far = far.await?;
                let ((near_in, near_out), (far_in, far_out)) = (near.split(), far.split());
                let answered = AtomicBool::new(true);
                let asks = || _ = trips.0.fetch_add(answered.swap(false, Relaxed).into(), Relaxed);
                tokio::try_join!(
                    carry(near_in, far_out, delay, asks),
                    carry(far_in, near_out, delay, || answered.store(true, Relaxed))
                )
            });
        }
    });
    Ok(address)
}

/// Copies bytes from `from` to `to`, each after `delay`. It calls `delivers` just before each
/// write.
async fn carry(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    delay: Duration,
    delivers: impl Fn(),
) -> io::Result<()> {
    let (sender, mut under_way) = mpsc::channel(1024);
    let read = async move {
        let mut buffer = BytesMut::with_capacity(64 << 10);
        while from.read_buf(&mut buffer).await? > 0
            && sender.send((Instant::now() + delay, buffer.split())).await.is_ok()
        {
            buffer.reserve(16 << 10);
        }
        Ok(())
    };
    let write = async {
        while let Some((due, bytes)) = under_way.recv().await {
            sleep_until(due).await;
            delivers();
            to.write_all(&bytes).await?;
        }
        to.shutdown().await
    };
    tokio::try_join!(read, write).map(drop)
}
