//! Start-up: TLS, cancel requests, and the login, which the backend decides. We keep no passwords.

use std::io;
use std::net::IpAddr;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use pgwire::messages::startup::{Authentication, Startup};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;

use super::pooled_login::{self, Verdict};
use crate::cache::Defaults;
use crate::proxy::Proxy;
use crate::session::{Access, Login};
use crate::wire::frame::{self, Fields, Malformed};
use crate::wire::request::{CANCEL_CODE, GSS_CODE, TLS_CODE};
use crate::wire::{
    Credentials, Demands, Greeting, MAX_AUTH, Peer, REJECTED, Report, Socket, Started, log_in,
    random, start_client, tag,
};

/// PostgreSQL's own limits on a start-up packet and the time to log in.
const MAX_STARTUP: usize = 10_000;
pub const TIME_LIMIT: Duration = Duration::from_mins(1);

/// The first byte of a TLS handshake, which PostgreSQL 17's clients may start with.
const TLS_HANDSHAKE: u8 = 0x16;

const PROTOCOL_3_0: [u8; 4] = [0, 3, 0, 0];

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
    let client = Side::new(socket, BytesMut::new());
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
    let database = database.as_ref().unwrap_or(&user);
    let is_cached = !replication && as_name(database) == as_name(&config.backend.database);
    let sets_role = parameters.iter().any(|(name, value)| {
        name.eq_ignore_ascii_case("role")
            || (name == "options" && value.to_ascii_lowercase().contains("role"))
    });
    // `pg_hba.conf` judges our address and not the client's, so `trust` there would admit anybody.
    let needs_password = !(is_local || config.allow_passwordless);
    let may_pool = config.pool.is_some()
        && is_cached
        && (is_local || client.socket.is_tls())
        && packet[4..8] == PROTOCOL_3_0
        && as_name(&user) == user.as_bytes()
        && !user.contains(char::REPLACEMENT_CHARACTER);
    let applicant =
        Applicant { client, user, packet: packet.into(), is_cached, sets_role, needs_password };
    if may_pool && pooled_login::can_pool(proxy).await {
        Box::pin(applicant.join_pool(proxy)).await
    } else {
        Box::pin(applicant.connect(proxy)).await
    }
}

/// A client that has sent its start-up packet.
struct Applicant {
    client: Side,
    user: String,
    packet: Bytes,
    /// Whether it wants a session in the cached database.
    is_cached: bool,
    /// Whether its packet may make it another role than it logs in as.
    sets_role: bool,
    needs_password: bool,
}

impl Applicant {
    /// Logs in on a backend connection of the client's own.
    async fn connect(mut self, proxy: &Proxy) -> io::Result<Progress> {
        let defaults = Defaults::presume(&proxy.cache).await;
        let (mut backend, first) = match start_client(&proxy.config().backend, &self.packet).await {
            Ok(Started { socket, first, input }) => (Side::new(socket, input), first),
            Err(error) => {
                let message = format!("accache cannot reach the backend: {error}");
                return refuse(self.client, "08006", &message).await;
            }
        };
        match authenticate(&mut self.client, &mut backend, first, &self.user).await? {
            None => return end(self.client).await,
            Some(false) if self.needs_password => return self.refuse_without_password().await,
            Some(_) => {}
        }
        let greeting = match Greeting::read(&mut backend.socket, &mut backend.input).await? {
            Ok(greeting) => greeting,
            Err(error) => return self.refuse_with(&error).await,
        };
        if self.is_cached {
            let backend = Access::Own(Peer::new(backend.socket, backend.input), defaults);
            return Ok(self.admit(&greeting, greeting.key.clone(), backend));
        }
        greeting.put(&greeting.key, &mut self.client.output);
        Ok(Progress::PassThrough { client: self.client, backend })
    }

    async fn join_pool(mut self, proxy: &Proxy) -> io::Result<Progress> {
        let mut verdict = pooled_login::judge(proxy, &self.user, &self.packet, None).await?;
        let is_asked = matches!(verdict, Verdict::WantsPassword);
        if is_asked {
            frame::encode(&mut self.client.output, &Authentication::CleartextPassword);
            let answer = answer(&mut self.client).await?;
            let password = Some(Fields::of(&answer).string()?);
            verdict = pooled_login::judge(proxy, &self.user, &self.packet, password).await?;
        }
        match verdict {
            Verdict::Admitted(identity, _) if identity.secret.is_none() && self.needs_password => {
                self.refuse_without_password().await
            }
            // A client that was asked for a password may take it that the backend has checked that.
            Verdict::Admitted(identity, greeting) if identity.secret.is_some() == is_asked => {
                frame::encode(&mut self.client.output, &Authentication::Ok);
                // Drivers take the first four bytes for a process id, which is positive.
                let mut key = random::<8>()?;
                key[0] &= 0x7f;
                Ok(self.admit(&greeting, Bytes::copy_from_slice(&key), Access::Pool(identity)))
            }
            Verdict::Refused(error) => self.refuse_with(&error).await,
            Verdict::Timeout => refuse(self.client, "53300", &proxy.pool.timeout_message()).await,
            Verdict::Unpooled if !is_asked => self.connect(proxy).await,
            Verdict::Admitted(..) | Verdict::Unpooled | Verdict::WantsPassword => {
                let message =
                    "the backend has just changed its method of authentication; connect again";
                refuse(self.client, REJECTED, message).await
            }
        }
    }

    fn admit(self, greeting: &Greeting, cancel_key: Bytes, backend: Access) -> Progress {
        let Self { client: Side { socket, input, mut output }, user, packet, sets_role, .. } = self;
        greeting.put(&cancel_key, &mut output);
        let (client, reports) = (Peer::new(socket, input), greeting.reports.clone());
        let login = Login {
            client,
            backend,
            greeting: output,
            reports,
            cancel_key,
            user,
            packet,
            sets_role,
        };
        Progress::Done(Outcome::Session(login.into()))
    }

    async fn refuse_without_password(mut self) -> io::Result<Progress> {
        self.client.output.clear();
        let message = "the backend asked for no password, so accache refuses this login from another host; \
            require a password in pg_hba.conf, or set allow_passwordless = true";
        refuse(self.client, REJECTED, message).await
    }

    async fn refuse_with(mut self, error: &[u8]) -> io::Result<Progress> {
        self.client.output.extend_from_slice(error);
        end(self.client).await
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
