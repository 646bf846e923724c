//! Start-up: TLS, cancel requests, and the login, which the backend decides. We keep no passwords.

use std::io;
use std::net::IpAddr;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use pgwire::messages::startup::{Authentication, Startup};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;

use crate::proxy::Proxy;
use crate::session::{Login, Settings};
use crate::wire::frame::{self, Fields, HEADER, Malformed};
use crate::wire::request::{CANCEL_CODE, GSS_CODE, TLS_CODE};
use crate::wire::{
    Credentials, Demands, MAX_AUTH, Peer, REJECTED, Report, Socket, Started, log_in, start_client,
    tag,
};

/// PostgreSQL's own limits on a start-up packet and the time to log in.
const MAX_STARTUP: usize = 10_000;
pub const TIME_LIMIT: Duration = Duration::from_mins(1);

/// The first byte of a TLS handshake, which PostgreSQL 17's clients may start with.
const TLS_HANDSHAKE: u8 = 0x16;

pub enum Outcome {
    /// The client is logged in to the cached database.
    Session(Box<Login>),
    /// The connection brought a cancel request with this key. It must stay open until the request has
    /// been passed on, since the client takes its end as leave to send the next statement.
    Cancel(Bytes, Socket),
    /// The login was refused, or the connection was passed through and has ended.
    Ended,
}

/// A connection during the login, with what has been read from it and what is to be written.
struct Side {
    socket: Socket,
    input: BytesMut,
    output: BytesMut,
}

impl Side {
    fn new(socket: Socket, input: BytesMut) -> Self {
        Self { socket, input, output: BytesMut::new() }
    }

    async fn flush(&mut self) -> io::Result<()> {
        self.socket.send(&self.output.split()).await
    }
}

/// How far a connection has come within the time limit of a login.
enum Progress {
    Done(Outcome),
    /// It is logged in to another database or for replication, so its bytes are only copied.
    PassThrough {
        client: Side,
        backend: Side,
    },
}

/// A new connection, and the terms on which it may log in.
pub struct Arrival {
    pub tcp: TcpStream,
    pub peer: IpAddr,
    /// Whether it is beyond `max_connections`.
    pub is_surplus: bool,
    pub time_limit: Duration,
}

/// Logs a client in. A connection that the cache has nothing to do with is served here to its end.
pub async fn accept(proxy: &Proxy, arrival: Arrival) -> io::Result<Outcome> {
    match tokio::time::timeout(arrival.time_limit, start(proxy, arrival)).await?? {
        Progress::Done(outcome) => Ok(outcome),
        Progress::PassThrough { mut client, mut backend } => {
            client.socket.send(&[&client.output[..], &backend.input].concat()).await?;
            backend.socket.send(&client.input).await?;
            tokio::io::copy_bidirectional(&mut client.socket, &mut backend.socket).await?;
            Ok(Outcome::Ended)
        }
    }
}

async fn start(proxy: &Proxy, arrival: Arrival) -> io::Result<Progress> {
    let (config, Arrival { tcp, peer, is_surplus, .. }) = (&proxy.config(), arrival);
    tcp.set_nodelay(true)?;
    let peer = peer.to_canonical();
    let is_local = peer.is_loopback() || peer == tcp.local_addr()?.ip().to_canonical();
    let (socket, packet) = negotiate(proxy, tcp).await?;
    let mut client = Side::new(socket, BytesMut::new());
    let mut fields = Fields(&packet[4..]);
    if fields.u32()? == CANCEL_CODE {
        return Ok(Progress::Done(Outcome::Cancel(
            Bytes::copy_from_slice(fields.0),
            client.socket,
        )));
    }
    if is_surplus {
        return refuse(client, "53300", "too many clients for accache's max_connections").await;
    }
    if config.tls.as_ref().is_some_and(|tls| tls.required) && !client.socket.is_tls() {
        return refuse(client, REJECTED, "accache requires TLS; connect with sslmode=require")
            .await;
    }
    // The backend gets the packet as it came, and refuses it if it is malformed.
    let mut parameters =
        frame::decode::<Startup>(&packet).map(|it| it.parameters).unwrap_or_default();
    let user = parameters.remove("user").unwrap_or_default();
    let database = parameters.remove("database").filter(|name| !name.is_empty());
    let replication = parameters.get("replication").is_some_and(|value| !is_false(value));
    let (mut backend, first) = match start_client(&config.backend, &packet).await {
        Ok(Started { socket, first, input }) => (Side::new(socket, input), first),
        Err(error) => {
            return refuse(client, "08006", &format!("accache cannot reach the backend: {error}"))
                .await;
        }
    };
    let Some(challenged) = authenticate(&mut client, &mut backend, first, &user).await? else {
        return end(client).await;
    };
    // `pg_hba.conf` judges our address and not the client's, so `trust` there would admit anybody.
    if !(challenged || is_local || config.allow_passwordless) {
        client.output.clear();
        let message = "the backend asked for no password, so accache refuses this login from another host; \
            require a password in pg_hba.conf, or set allow_passwordless = true";
        return refuse(client, REJECTED, message).await;
    }
    let database = database.as_ref().unwrap_or(&user);
    let is_cached = !replication && as_name(database) == as_name(&config.backend.database);
    let (mut settings, mut cancel_key) = (Settings::new(user, config.consistency), Bytes::new());
    loop {
        let frame = backend.socket.frame(&mut backend.input, usize::MAX).await?;
        client.output.extend_from_slice(&frame);
        match frame[0] {
            tag::PARAMETER_STATUS => settings.report(&frame)?,
            tag::BACKEND_KEY => cancel_key = Bytes::copy_from_slice(&frame[HEADER..]),
            tag::ERROR => return end(client).await,
            tag::READY_FOR_QUERY if !is_cached => {
                return Ok(Progress::PassThrough { client, backend });
            }
            tag::READY_FOR_QUERY => {
                let greeting = client.output.split().freeze();
                let [client, backend] = [client, backend].map(|it| Peer::new(it.socket, it.input));
                let startup_packet = Bytes::copy_from_slice(&packet);
                let login =
                    Login { client, backend, greeting, cancel_key, settings, startup_packet };
                return Ok(Progress::Done(Outcome::Session(login.into())));
            }
            _ => {}
        }
    }
}

/// Whether PostgreSQL reads this as false: `0`, or the start of `false`, `no` or `off`.
fn is_false(value: &str) -> bool {
    let value = value.to_ascii_lowercase();
    !["", "o"].contains(&&*value)
        && ["0", "false", "no", "off"].iter().any(|word| word.starts_with(&value))
}

/// The bytes of a name in the start-up packet that PostgreSQL looks at.
fn as_name(name: &str) -> &[u8] {
    const SIGNIFICANT: usize = 63;
    &name.as_bytes()[..name.len().min(SIGNIFICANT)]
}

async fn refuse(mut client: Side, code: &str, message: &str) -> io::Result<Progress> {
    Report::fatal(code, message).put(&mut client.output);
    end(client).await
}

/// Sends the client the error in its output, and closes the connection.
async fn end(mut client: Side) -> io::Result<Progress> {
    client.flush().await.map(|()| Progress::Done(Outcome::Ended))
}

/// Answers requests for encryption, and returns the first packet that is none.
async fn negotiate(proxy: &Proxy, mut tcp: TcpStream) -> io::Result<(Socket, Vec<u8>)> {
    let acceptor = proxy.config().tls.as_ref().map(|tls| TlsAcceptor::from(tls.server.clone()));
    let mut first = [0];
    tcp.peek(&mut first).await?;
    let mut wants_tls = first == [TLS_HANDSHAKE];
    while !wants_tls {
        let packet = startup_packet(&mut tcp).await?;
        match Fields(&packet[4..]).u32()? {
            TLS_CODE if acceptor.is_some() => {
                tcp.write_u8(tag::ENCRYPTION_ACCEPTED).await?;
                wants_tls = true;
            }
            TLS_CODE | GSS_CODE => tcp.write_u8(tag::ENCRYPTION_REFUSED).await?,
            _ => return Ok((Socket::Tcp(tcp), packet)),
        }
    }
    let mut socket = Socket::Tls(Box::new(acceptor.ok_or(Malformed)?.accept(tcp).await?.into()));
    let packet = startup_packet(&mut socket).await?;
    match Fields(&packet[4..]).u32()? {
        TLS_CODE | GSS_CODE => Err(Malformed.into()),
        _ => Ok((socket, packet)),
    }
}

/// Reads one packet and not a byte more, since what follows may belong to TLS.
async fn startup_packet(socket: &mut (impl AsyncReadExt + Unpin)) -> io::Result<Vec<u8>> {
    let length = socket.read_u32().await?;
    if !(8..=MAX_STARTUP).contains(&(length as usize)) {
        return Err(Malformed.into());
    }
    let mut packet = length.to_be_bytes().to_vec();
    packet.resize(length as usize, 0);
    socket.read_exact(&mut packet[4..]).await?;
    Ok(packet)
}

/// Relays the authentication exchange that `frame` starts. Returns whether the backend asked for a
/// secret, or `None` if it refused the login. Its verdict is left in the client's output.
async fn authenticate(
    client: &mut Side,
    backend: &mut Side,
    mut frame: BytesMut,
    user: &str,
) -> io::Result<Option<bool>> {
    let mut challenged = false;
    loop {
        let is_request = frame[0] == tag::AUTHENTICATION;
        // pgwire knows no request of Kerberos or OAuth. Those are passed on like any other.
        let request = frame::decode(&frame).ok().filter(|_| is_request);
        let binds = matches!(&request, Some(Authentication::SASL(all)) if all.iter().any(|it| binds_channel(it)));
        match &request {
            // With TLS on both sides, a relayed SCRAM exchange fails the backend's check against a
            // downgrade from channel binding. So we take the password inside TLS and run SCRAM.
            _ if binds && client.socket.is_tls() => {
                frame::encode(&mut client.output, &Authentication::CleartextPassword);
                let answer = answer(client).await?;
                let password = Some(Fields::of(&answer).string()?);
                let credentials = Credentials { user, password, demands: &Demands::default() };
                frame = log_in(&mut backend.socket, &mut backend.input, frame, credentials).await?;
                challenged = true;
                continue;
            }
            // Channel binding cannot pass through a proxy, so its mechanism is not offered.
            Some(Authentication::SASL(mechanisms)) if binds => {
                let others = mechanisms.iter().filter(|name| !binds_channel(name)).cloned();
                frame::encode(&mut client.output, &Authentication::SASL(others.collect()));
            }
            _ => client.output.extend_from_slice(&frame),
        }
        match request {
            Some(Authentication::Ok) => return Ok(Some(challenged)),
            Some(Authentication::SASLFinal(_)) => {}
            _ if frame[0] == tag::ERROR => return Ok(None),
            _ if !is_request => {}
            _ => {
                challenged = true;
                client.flush().await?;
                // Only the two ends know whether a request needs an answer: the last token of a
                // Kerberos exchange does not. So we wait for whichever side sends next.
                tokio::select! {
                    biased;
                    next = backend.socket.frame(&mut backend.input, MAX_AUTH) => {
                        frame = next?;
                        continue;
                    }
                    answer = answer(client) => backend.socket.send(&answer?).await?,
                }
            }
        }
        frame = backend.socket.frame(&mut backend.input, MAX_AUTH).await?;
    }
}

fn binds_channel(mechanism: &str) -> bool {
    mechanism.ends_with("-PLUS")
}

async fn answer(client: &mut Side) -> io::Result<BytesMut> {
    client.flush().await?;
    let frame = client.socket.frame(&mut client.input, MAX_AUTH).await?;
    if frame[0] == tag::PASSWORD { Ok(frame) } else { Err(Malformed.into()) }
}

#[cfg(test)]
mod tests;
