//! Connections for the daemons, which use tokio-postgres.
//!
//! We log in with our own code, so that libpq's parameters mean the same for every connection.
//! tokio-postgres has no way to take over a connection that is logged in. So it gets the socket
//! behind a wrapper, which swallows its start-up packet and replies that the login has succeeded.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use anyhow::Context as _;
use bytes::BytesMut;
use pgwire::messages::startup::Authentication;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::task::JoinHandle;
use tokio_postgres::config::SslMode;
use tokio_postgres::{Client, NoTls};

use super::reply::{self, Status};
use super::{Address, Connection, Socket, frame};

/// Connects for one of the daemons. `name` is shown in `pg_stat_activity`.
pub async fn connect_daemon(address: &Address, name: &str) -> anyhow::Result<Client> {
    connect_with_task(address, name).await.map(|(client, _)| client)
}

/// Like [`connect_daemon`], but also returns the task that moves the connection's bytes.
pub(super) async fn connect_with_task(
    address: &Address,
    name: &str,
) -> anyhow::Result<(Client, JoinHandle<()>)> {
    let opened = Connection::open(address, &[("application_name", name)]).await;
    let mut connection =
        opened.with_context(|| format!("cannot connect to {address} as {}", address.user))?;
    connection.fix_settings().await?;
    let mut greeting = BytesMut::new();
    frame::encode(&mut greeting, &Authentication::Ok);
    reply::ready(&mut greeting, Status::Idle);
    greeting.extend_from_slice(&connection.input);
    let socket = LoggedIn { socket: connection.socket, greeting, expects_startup: true };
    let mut config = tokio_postgres::Config::new();
    config.user(&address.user).ssl_mode(SslMode::Disable);
    let (client, connection) = config.connect_raw(socket, NoTls).await?;
    // If the connection fails, so does the client's next request.
    Ok((client, tokio::spawn(async { _ = connection.await })))
}

/// A socket that drops the start-up packet, and answers it with `greeting`.
struct LoggedIn {
    socket: Socket,
    greeting: BytesMut,
    expects_startup: bool,
}

impl AsyncRead for LoggedIn {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.greeting.is_empty() {
            return Pin::new(&mut self.socket).poll_read(cx, buffer);
        }
        let count = self.greeting.len().min(buffer.remaining());
        buffer.put_slice(&self.greeting.split_to(count));
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for LoggedIn {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        // tokio-postgres sends nothing more until its start-up packet is answered, so the first
        // write is exactly that packet.
        if std::mem::take(&mut self.expects_startup) {
            return Poll::Ready(Ok(bytes.len()));
        }
        Pin::new(&mut self.socket).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
