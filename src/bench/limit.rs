//! The `limit` contestant: a server that answers every statement with one fixed row. Its throughput
//! is bounded only by pgbench, the kernel and the machine, so no cache can exceed it.

use std::io;
use std::sync::OnceLock;

use bytes::{Buf, BytesMut};
use pgwire::messages::startup::Authentication;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::server::workers::Workers;
use crate::wire::reply::{self, Status};
use crate::wire::request::{Formats, GSS_CODE, TLS_CODE};
use crate::wire::{Socket, frame, tag};

/// The server's port. The first call starts the server, which then runs until the process ends.
pub async fn port() -> io::Result<u16> {
    static PORT: OnceLock<u16> = OnceLock::new();
    if let Some(&port) = PORT.get() {
        return Ok(port);
    }
    let (listener, workers) = (TcpListener::bind("127.0.0.1:0").await?, Workers::start()?);
    let port = listener.local_addr()?.port();
    let listener = std::sync::Arc::new(listener.into_std()?);
    tokio::spawn(async move { workers.accept(&listener, serve).await });
    Ok(*PORT.get_or_init(|| port))
}

async fn serve(mut client: TcpStream) -> io::Result<()> {
    client.set_nodelay(true)?;
    loop {
        let (length, code) = (client.read_u32().await?, client.read_u32().await?);
        tokio::io::copy(
            &mut (&mut client).take(length.saturating_sub(8).into()),
            &mut tokio::io::sink(),
        )
        .await?;
        if ![TLS_CODE, GSS_CODE].contains(&code) {
            break;
        }
        client.write_u8(tag::ENCRYPTION_REFUSED).await?;
    }
    let [mut description, mut row, mut input, mut out] = std::array::from_fn(|_| BytesMut::new());
    reply::text_description(&mut description, &["answer"], &Formats::default());
    reply::data_row(&mut row, &[Some("1".into())]);
    reply::complete(&mut row, "SELECT 1");
    frame::encode(&mut out, &Authentication::Ok);
    reply::ready(&mut out, Status::Idle);
    let mut client = Socket::Tcp(client);
    loop {
        client.send(&out).await?;
        out.clear();
        client.receive(&mut input).await?;
        let mut taken = 0;
        for request in frame::split(&input) {
            taken += request.len();
            let replies: &[&[u8]] = match request[0] {
                tag::QUERY => &[&description, &row],
                tag::PARSE => &[reply::PARSE_COMPLETE],
                tag::BIND => &[reply::BIND_COMPLETE],
                tag::DESCRIBE => &[&description],
                tag::EXECUTE => &[&row],
                _ => &[],
            };
            for reply in replies {
                out.extend_from_slice(reply);
            }
            if matches!(request[0], tag::QUERY | tag::SYNC) {
                reply::ready(&mut out, Status::Idle);
            }
        }
        input.advance(taken);
    }
}
