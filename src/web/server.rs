//! Accepting connections: HTTP/1.1, and with `[tls]` also HTTPS on the same port.
//!
//! Both are needed at once, since Varnish cannot use TLS to its origin, while commits require it.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::caller::Peer;
use super::routes;
use super::tier::Tier;
use crate::wire::Socket;

/// The limit leaves file descriptors for the SQL clients, which are in the same process.
const MAX_CONNECTIONS: usize = 4096;
const MAX_HEAD: usize = 32 << 10;

/// How long a client may take over a handshake, or to send its next request's head.
const IDLE: Duration = Duration::from_secs(30);
const LINGER: Duration = Duration::from_secs(2);

/// The first byte that a TLS client sends.
const TLS_HANDSHAKE: u8 = 0x16;

pub async fn run(tier: &Arc<Tier>, listener: TcpListener) {
    let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(permit) = Arc::clone(&permits).acquire_owned().await {
        match listener.accept().await {
            Ok((tcp, _)) => {
                let tier = Arc::clone(tier);
                tokio::spawn(async move {
                    if let Err(error) = serve(&tier, tcp).await {
                        tracing::debug!("an HTTP connection ended: {error}");
                    }
                    drop(permit);
                });
            }
            Err(error) => {
                tracing::warn!("cannot accept an HTTP connection: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

async fn serve(tier: &Tier, tcp: TcpStream) -> io::Result<()> {
    tcp.set_nodelay(true)?;
    let address = tcp.peer_addr()?.ip();
    let mut socket = timeout(IDLE, negotiate(tier, tcp)).await??;
    let peer = Peer { address, tls: socket.is_tls() };
    let answer =
        |request| async move { Ok::<_, Infallible>(routes::answer(tier, peer, request).await) };
    let served = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(IDLE)
        .max_buf_size(MAX_HEAD)
        .serve_connection(TokioIo::new(&mut socket), service_fn(answer))
        .await;
    // Closing a socket that has unread data resets the connection, and the client may then lose our
    // reply to an oversized request. So the rest of the request is read first.
    let linger = async {
        let _ = socket.shutdown().await;
        tokio::io::copy(&mut socket, &mut tokio::io::sink()).await
    };
    let _ = timeout(LINGER, linger).await;
    served.map_err(io::Error::other)
}

/// Starts TLS if it is configured and the client begins with a handshake.
async fn negotiate(tier: &Tier, tcp: TcpStream) -> io::Result<Socket> {
    let mut first = [0];
    tcp.peek(&mut first).await?;
    let config = tier.proxy.config();
    let Some(tls) = config.tls.as_ref().filter(|_| first == [TLS_HANDSHAKE]) else {
        return Ok(Socket::Tcp(tcp));
    };
    let mut server = (*tls.server).clone();
    server.alpn_protocols = vec![b"http/1.1".to_vec()];
    Ok(Socket::Tls(Box::new(TlsAcceptor::from(Arc::new(server)).accept(tcp).await?.into())))
}
