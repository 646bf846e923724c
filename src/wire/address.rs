//! Where a PostgreSQL server is and how to log in to it, in libpq's notation.

use std::collections::HashMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::{BufMut, BytesMut};
use percent_encoding::percent_decode_str;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::ClientConfig;
use tokio_rustls::rustls::pki_types::ServerName;

use super::tls::{self, SslMode};
use super::{Socket, frame, passfile, reply, request};

/// The parameters that we understand, each with the variable that libpq takes its default from.
const PARAMETERS: [(&str, &str); 13] = [
    ("host", "PGHOST"),
    ("port", "PGPORT"),
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("passfile", "PGPASSFILE"),
    ("dbname", "PGDATABASE"),
    ("options", "PGOPTIONS"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("sslmode", "PGSSLMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
    ("application_name", "PGAPPNAME"),
];

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// PostgreSQL's own limit on a message of the authentication exchange.
pub const MAX_AUTH: usize = 65_535;

/// The SQLSTATE of a connection that `pg_hba.conf` does not admit.
pub const REJECTED: &str = "28000";

/// Who logs in on a connection.
#[derive(Clone, Copy)]
pub enum User {
    Client,
    Proxy,
}

/// Deliberately not `Debug`: it holds a password.
#[derive(Clone)]
pub struct Address {
    /// A name, an IP address, or the folder of a Unix socket.
    pub host: String,
    pub port: u16,
    pub user: String,
    pub password: Option<String>,
    pub database: String,
    pub options: Option<String>,
    pub timeout: Duration,
    ssl_mode: SslMode,
    tls: Option<Arc<ClientConfig>>,
    /// With our client certificate, if any. Clients' connections must never present it.
    own_tls: Option<Arc<ClientConfig>>,
}

impl Address {
    /// A server that is reached through a Unix socket in `folder`, without a password.
    pub fn local(folder: &str, port: u16, user: &str, database: &str) -> Self {
        Self {
            host: folder.into(),
            port,
            user: user.into(),
            password: None,
            database: database.into(),
            options: None,
            timeout: CONNECT_TIMEOUT,
            ssl_mode: SslMode::Disable,
            tls: None,
            own_tls: None,
        }
    }

    /// Reads a libpq URL. What it leaves out comes from the environment and the password file.
    /// An error never repeats the URL, which may hold a password.
    pub fn parse(url: &str) -> Result<Self, String> {
        let mut given = url_parameters(url.trim())?;
        for (name, variable) in PARAMETERS {
            if let Ok(value) = std::env::var(variable) {
                given.entry(name.into()).or_insert(value);
            }
        }
        let mut take = |name: &str| given.remove(name).filter(|value| !value.is_empty());
        let host = take("host").unwrap_or_else(|| "localhost".into());
        if host.contains(',') {
            return Err("it names several hosts, and a cache follows one server".into());
        }
        let port = take("port").map_or(Ok(5432), |port| port.parse());
        let port = port.map_err(|_| "its port is not a number from 0 to 65535")?;
        let own_name = || nix::unistd::User::from_uid(nix::unistd::geteuid()).ok().flatten();
        let user = take("user").or_else(|| own_name().map(|user| user.name));
        let user = user.ok_or("it names no user")?;
        let database = take("dbname").unwrap_or_else(|| user.clone());
        let mut address = Self::local(&host, port, &user, &database);
        address.options = take("options");
        if let Some(seconds) = take("connect_timeout") {
            let seconds = seconds.parse().map_err(|_| "its connect_timeout is not a number")?;
            if seconds > 0 {
                address.timeout = Duration::from_secs(seconds);
            }
        }
        let file = take("passfile").map(PathBuf::from);
        address.password = take("password").or_else(|| passfile::look_up(file, &address));
        // Anybody can get a certificate from the system's authorities, so there only the name counts.
        let roots = take("sslrootcert");
        let system = roots.as_deref() == Some("system");
        let default = if system { SslMode::VerifyFull } else { SslMode::Prefer };
        address.ssl_mode = take("sslmode").map_or(Ok(default), |mode| mode.parse())?;
        if system && address.ssl_mode != SslMode::VerifyFull {
            return Err("sslrootcert=system needs sslmode=verify-full".into());
        }
        if address.ssl_mode != SslMode::Disable && !host.starts_with('/') {
            let (mode, certificate, key) = (address.ssl_mode, take("sslcert"), take("sslkey"));
            if certificate.is_some() != key.is_some() {
                return Err("it has only one of sslcert and sslkey".into());
            }
            let identity = certificate.zip(key);
            address.tls = Some(tls::client(mode, roots.as_deref(), None)?);
            address.own_tls = Some(tls::client(mode, roots.as_deref(), identity)?);
        }
        Ok(address)
    }

    /// Sends a start-up packet on a new connection. Returns that with the server's first message,
    /// and what has arrived beyond it.
    pub async fn start(
        &self,
        user: User,
        packet: &[u8],
    ) -> io::Result<(Socket, BytesMut, BytesMut)> {
        let greet = |mut socket: Socket| async move {
            let mut input = BytesMut::new();
            socket.send(packet).await?;
            let first = socket.frame(&mut input, MAX_AUTH).await?;
            io::Result::Ok((socket, first, input))
        };
        let rejects =
            |frame: &[u8]| frame[0] == b'E' && reply::report_field(frame, b'C') == REJECTED;
        let first = greet(self.dial(user).await?).await?;
        if rejects(&first.1)
            && let Some(socket) = self.dial_otherwise(user, first.0.is_tls()).await
            && let Ok(second) = greet(socket).await
            && !rejects(&second.1)
        {
            return Ok(second);
        }
        Ok(first)
    }

    /// Opens a connection, with or without TLS as `sslmode` tries it first.
    pub(super) async fn dial(&self, user: User) -> io::Result<Socket> {
        match self.dial_with(self.tls(user).filter(|_| self.ssl_mode != SslMode::Allow)).await {
            // The handshake has failed.
            Err(error)
                if self.ssl_mode == SslMode::Prefer
                    && error.kind() == io::ErrorKind::InvalidData =>
            {
                self.dial_with(None).await
            }
            result => result,
        }
    }

    /// After `pg_hba.conf` has rejected a connection, opens one of the other kind if `sslmode` allows it.
    pub(super) async fn dial_otherwise(&self, user: User, had_tls: bool) -> Option<Socket> {
        let tls = match (self.ssl_mode, had_tls) {
            (SslMode::Allow, false) => Some(self.tls(user)?),
            (SslMode::Prefer, true) => None,
            _ => return None,
        };
        self.dial_with(tls).await.ok()
    }

    fn tls(&self, user: User) -> Option<&Arc<ClientConfig>> {
        match user {
            User::Client => self.tls.as_ref(),
            User::Proxy => self.own_tls.as_ref(),
        }
    }

    /// Asks the server to cancel what the connection with this `BackendKeyData` is running.
    pub async fn cancel(&self, key: &[u8]) -> io::Result<()> {
        let mut message = BytesMut::new();
        request::cancel(&mut message, key);
        let mut socket = self.dial(User::Client).await?;
        socket.send(&message).await?;
        // The server closes the connection once it has sent the signal.
        let _ = tokio::time::timeout(self.timeout, socket.read_u8()).await;
        Ok(())
    }

    async fn dial_with(&self, tls: Option<&Arc<ClientConfig>>) -> io::Result<Socket> {
        let dial = async {
            if self.host.starts_with('/') {
                let path = format!("{}/.s.PGSQL.{}", self.host, self.port);
                return UnixStream::connect(path).await.map(Socket::Unix);
            }
            let mut tcp = TcpStream::connect((self.host.as_str(), self.port)).await?;
            tcp.set_nodelay(true)?;
            let Some(tls) = tls else { return Ok(Socket::Tcp(tcp)) };
            let mut message = BytesMut::new();
            frame::put_sized(&mut message, |out| out.put_u32(request::TLS_CODE));
            tcp.write_all(&message).await?;
            // Exactly one byte: anything behind it would be taken for encrypted data.
            match tcp.read_u8().await? {
                b'S' => {
                    let name = ServerName::try_from(self.host.clone()).map_err(io::Error::other)?;
                    let stream = TlsConnector::from(tls.clone()).connect(name, tcp).await?;
                    Ok(Socket::Tls(Box::new(stream.into())))
                }
                b'N' if self.ssl_mode == SslMode::Prefer => Ok(Socket::Tcp(tcp)),
                b'N' => Err(io::Error::other("it offers no TLS, and sslmode requires it")),
                _ => Err(io::Error::other("it does not answer like a PostgreSQL server")),
            }
        };
        tokio::time::timeout(self.timeout, dial).await?
    }
}

impl std::fmt::Display for Address {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}:{}/{}", self.host, self.port, self.database)
    }
}

/// Splits `postgres://user:password@host:port/dbname?name=value` into libpq's parameters.
fn url_parameters(url: &str) -> Result<HashMap<String, String>, String> {
    let rest = url.strip_prefix("postgres://").or_else(|| url.strip_prefix("postgresql://"));
    let rest = rest.ok_or("it does not start with postgres://")?;
    let login = rest.split('/').next().and_then(|authority| authority.rsplit_once('@'));
    let (login, rest) = login.map_or(("", rest), |(login, _)| (login, &rest[login.len() + 1..]));
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (server, database) = rest.split_once('/').unwrap_or((rest, ""));
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let (host, port) = match server.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((host, port)) => (host, port.trim_start_matches(':')),
        None if server.contains(',') => (server, ""),
        None => server.split_once(':').unwrap_or((server, "")),
    };
    let mut pairs = vec![("host", host), ("port", port), ("dbname", database)];
    pairs.extend([("user", user), ("password", password)]);
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        let (name, value) = pair.split_once('=').ok_or("one of its parameters has no value")?;
        if !PARAMETERS.iter().any(|(known, _)| *known == name) {
            let known = PARAMETERS.map(|(name, _)| name).join(", ");
            return Err(format!("its parameter {name} is not one of {known}"));
        }
        pairs.push((name, value));
    }
    let decode = |value: &str| percent_decode_str(value).decode_utf8_lossy().into_owned();
    let given = pairs.into_iter().filter(|(_, value)| !value.is_empty());
    Ok(given.map(|(name, value)| (name.into(), decode(value))).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_are_read_as_libpq_reads_them() {
        let address = Address::parse("postgres://a%40b:p%2Fw@[::1]:5433/shop").unwrap();
        assert_eq!((address.user.as_str(), address.password.as_deref()), ("a@b", Some("p/w")));
        assert_eq!(address.to_string(), "::1:5433/shop");
        let address = Address::parse("postgresql:///shop?host=/run/db&port=1&user=u").unwrap();
        assert_eq!(address.to_string(), "/run/db:1/shop");
    }

    #[test]
    fn no_tls_parameter_is_silently_ignored() {
        let parse = |parameters| Address::parse(&format!("postgres://u@h/d?{parameters}"));
        assert_eq!(parse("sslrootcert=system").unwrap().ssl_mode, SslMode::VerifyFull);
        assert!(parse("sslrootcert=system&sslmode=prefer").err().unwrap().contains("verify-full"));
        assert!(parse("sslcert=own.crt").err().unwrap().contains("sslkey"));
    }

    #[test]
    fn errors_do_not_repeat_the_password() {
        for url in ["u:secret@h/d", "postgres://u:secret@h:x/d", "postgres://u:secret/x@h/d"] {
            assert!(!Address::parse(url).err().unwrap().contains("secret"));
        }
    }
}
