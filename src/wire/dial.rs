//! Opening a connection to one host, with or without TLS as `sslmode` says.

use std::io;
use std::sync::Arc;

use bytes::BytesMut;
use pgwire::messages::startup::SslRequest;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::ClientConfig;
use tokio_rustls::rustls::pki_types::ServerName;

use super::address::Host;
use super::tls::SslMode;
use super::{Address, ServerError, Socket, frame, request, tag};

/// PostgreSQL's own limit on a message of the authentication exchange.
pub const MAX_AUTH: usize = 65_535;

/// The SQLSTATE of a connection that `pg_hba.conf` does not admit.
pub const REJECTED: &str = "28000";

/// Who logs in on a connection. Only the proxy's own logins may present its client certificate.
#[derive(Clone, Copy)]
pub enum User {
    Client,
    Proxy,
}

/// A connection on which the server has answered the start-up packet.
pub struct Started {
    pub socket: Socket,
    /// The server's first message.
    pub first: BytesMut,
    /// What has arrived beyond it.
    pub input: BytesMut,
}

impl Address {
    /// Sends a start-up packet on a new connection. If `pg_hba.conf` rejects it, we try once more
    /// with or without TLS, as libpq does under `sslmode=allow` and `prefer`.
    pub(super) async fn start(
        &self,
        host: &Host,
        user: User,
        packet: &[u8],
    ) -> io::Result<Started> {
        let greet = |mut socket: Socket| async move {
            let mut input = BytesMut::new();
            socket.send(packet).await?;
            let first = socket.frame(&mut input, MAX_AUTH).await?;
            io::Result::Ok(Started { socket, first, input })
        };
        let is_rejected = |Started { first, .. }: &Started| {
            first[0] == tag::ERROR && ServerError::read(first).state == REJECTED
        };
        let started = greet(self.dial(host, user).await?).await?;
        if is_rejected(&started)
            && let Some(socket) = self.dial_fallback(host, user, started.socket.is_tls()).await
            && let Ok(second) = greet(socket).await
            && !is_rejected(&second)
        {
            return Ok(second);
        }
        Ok(started)
    }

    /// Asks the server to cancel what the connection with this `BackendKeyData` is running.
    pub async fn cancel(&self, key: &[u8]) -> io::Result<()> {
        // The connection may have been opened before a switchover, to a host that is no longer in
        // use. So all hosts get the request, which is harmless: a server ignores a key that is not
        // its own.
        let others = self.hosts.iter().filter(|&host| !std::ptr::eq(host, self.host()));
        for host in others {
            let (address, host, key) = (self.clone(), host.clone(), key.to_vec());
            tokio::spawn(async move { address.cancel_on(&host, &key).await });
        }
        self.cancel_on(self.host(), key).await
    }

    async fn cancel_on(&self, host: &Host, key: &[u8]) -> io::Result<()> {
        let mut message = BytesMut::new();
        request::cancel(&mut message, key);
        let mut socket = self.dial(host, User::Client).await?;
        socket.send(&message).await?;
        // The server closes the connection once it has sent the signal.
        let _ = tokio::time::timeout(self.timeout, socket.read_u8()).await;
        Ok(())
    }

    /// Opens a connection, with or without TLS as `sslmode` tries it first.
    async fn dial(&self, host: &Host, user: User) -> io::Result<Socket> {
        let tls = self.tls_for(user).filter(|_| self.tls.mode != SslMode::Allow);
        match self.dial_with(host, tls).await {
            // The TLS handshake has failed, and `prefer` then falls back to a plain connection.
            Err(error)
                if self.tls.mode == SslMode::Prefer
                    && error.kind() == io::ErrorKind::InvalidData =>
            {
                self.dial_with(host, None).await
            }
            result => result,
        }
    }

    /// After `pg_hba.conf` has rejected a connection, opens one of the other kind if `sslmode` allows it.
    async fn dial_fallback(&self, host: &Host, user: User, had_tls: bool) -> Option<Socket> {
        let tls = match (self.tls.mode, had_tls) {
            (SslMode::Allow, false) => Some(self.tls_for(user)?),
            (SslMode::Prefer, true) => None,
            _ => return None,
        };
        self.dial_with(host, tls).await.ok()
    }

    fn tls_for(&self, user: User) -> Option<&Arc<ClientConfig>> {
        match user {
            User::Client => self.tls.anonymous.as_ref(),
            User::Proxy => self.tls.identified.as_ref(),
        }
    }

    /// Connects to the host, and negotiates TLS if `tls` is given and the connection is by TCP.
    async fn dial_with(&self, host: &Host, tls: Option<&Arc<ClientConfig>>) -> io::Result<Socket> {
        let dial = async {
            if let Some(path) = host.socket() {
                return self.dial_unix(&path).await;
            }
            let mut tcp = self.dial_tcp(host).await?;
            let Some(tls) = tls else { return Ok(Socket::Tcp(tcp)) };
            if !self.tls.direct {
                let mut message = BytesMut::new();
                frame::encode(&mut message, &SslRequest::new());
                tcp.write_all(&message).await?;
                // We read exactly one byte. Whatever follows it was not encrypted, and must not end
                // up in a buffer where it would pass for the server's protected data.
                match tcp.read_u8().await? {
                    tag::ENCRYPTION_ACCEPTED => {}
                    tag::ENCRYPTION_REFUSED if self.tls.mode == SslMode::Prefer => {
                        return Ok(Socket::Tcp(tcp));
                    }
                    tag::ENCRYPTION_REFUSED => {
                        return Err(io::Error::other("it offers no TLS, and sslmode requires it"));
                    }
                    _ => {
                        return Err(io::Error::other(
                            "it does not answer like a PostgreSQL server",
                        ));
                    }
                }
            }
            let name = ServerName::try_from(host.name.clone()).map_err(io::Error::other)?;
            let stream = TlsConnector::from(tls.clone()).connect(name, tcp).await?;
            Ok(Socket::Tls(Box::new(stream.into())))
        };
        tokio::time::timeout(self.timeout, dial).await?
    }

    async fn dial_tcp(&self, host: &Host) -> io::Result<TcpStream> {
        let tcp = match host.ip {
            Some(ip) => TcpStream::connect((ip, host.port)).await?,
            None => TcpStream::connect((host.name.as_str(), host.port)).await?,
        };
        tcp.set_nodelay(true)?;
        let options = socket2::SockRef::from(&tcp);
        if let Some(keepalive) = &self.keepalive {
            options.set_tcp_keepalive(keepalive)?;
        }
        // As in libpq, this has no effect on other systems.
        #[cfg(target_os = "linux")]
        if self.tcp_user_timeout.is_some() {
            options.set_tcp_user_timeout(self.tcp_user_timeout)?;
        }
        Ok(tcp)
    }

    async fn dial_unix(&self, path: &str) -> io::Result<Socket> {
        let stream = UnixStream::connect(path).await?;
        if let Some(wanted) = &self.peer {
            let owner = nix::unistd::User::from_uid(stream.peer_cred()?.uid().into())?;
            if owner.is_none_or(|owner| owner.name != *wanted) {
                return Err(io::Error::other(format!("it is not run by requirepeer {wanted}")));
            }
        }
        Ok(Socket::Unix(stream))
    }
}
