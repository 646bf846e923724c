//! Connections on which we are the client, and the choice among several hosts.
//!
//! The change stream and the store's readers need raw frames, and use [`Connection`] as it is.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};

use super::address::{Host, TargetSessionAttrs};
use super::authentication::{Credentials, log_in};
use super::dial::{Started, User};
use super::frame::{Fields, HEADER};
use super::{Address, ServerError, Socket, request, tag};

/// For this long, clients go to the chosen host without a check that it is still the right one.
const HOST_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// The SQLSTATE of a server that is starting, stopping or recovering.
const CANNOT_CONNECT_NOW: &str = "57P03";

/// Values travel as text between the backend and the store, so their spelling must not depend on
/// anybody's defaults. Nor may a time limit that was meant for applications end our work.
const FIXED_SETTINGS: &str = "SET DateStyle = 'ISO, MDY'; SET IntervalStyle = postgres; \
    SET TimeZone = 'UTC'; SET extra_float_digits = 3; SET bytea_output = hex; \
    SET lc_monetary = 'C'; SET xmloption = content; SET array_nulls = on; \
    SET standard_conforming_strings = on; SET quote_all_identifiers = off; \
    SET statement_timeout = 0; SET idle_session_timeout = 0; \
    SET idle_in_transaction_session_timeout = 0; SET default_transaction_read_only = off; \
    SET default_transaction_isolation = 'read committed'; SET synchronous_commit = local; \
    SET row_security = off; SET jit = off; SET client_min_messages = error; \
    SET synchronize_seqscans = off; SET gin_fuzzy_search_limit = 0; SET exit_on_error = off; \
    SELECT pg_catalog.set_config('transaction_timeout', '0', false) \
    WHERE pg_catalog.current_setting('transaction_timeout', true) IS NOT NULL";

/// A server that is up, but is not what `target_session_attrs` asks for.
#[derive(Debug)]
pub struct Unsuitable;

impl std::fmt::Display for Unsuitable {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("the server is read-only or a standby, which target_session_attrs rules out")
    }
}

impl std::error::Error for Unsuitable {}

/// Sends a client's start-up packet to the host that is in use.
///
/// A server tells whether it is a standby only after the login, and a client's login cannot be
/// repeated on another host. So we choose among several hosts by a login of our own.
pub async fn start_client(address: &Address, packet: &[u8]) -> io::Result<Started> {
    let start = || address.start(address.host(), User::Client, packet);
    if address.hosts.len() == 1 || address.has_default_hosts {
        return start().await;
    }
    let arrived = Instant::now();
    choose_host(address, |confirmed| confirmed + HOST_CHECK_INTERVAL > arrived).await?;
    if let Ok(started) = start().await {
        return Ok(started);
    }
    choose_host(address, |confirmed| confirmed > arrived).await?;
    start().await
}

/// Finds the right host by logging in ourselves, unless `is_recent` accepts the time of the last
/// check.
async fn choose_host(address: &Address, is_recent: impl Fn(Instant) -> bool) -> io::Result<()> {
    let mut confirmed = address.choice.confirmed.lock().await;
    if !confirmed.is_some_and(is_recent) {
        // Only an unsuitable server fails the client. If our own login fails for another reason,
        // such as a wrong password, the client's may still succeed.
        if let Err(error) = Box::pin(Connection::open(address, &[])).await
            && error.is::<Unsuitable>()
        {
            return Err(io::Error::other(Unsuitable));
        }
        *confirmed = Some(Instant::now());
    }
    Ok(())
}

/// A connection on which we have logged in, and which speaks raw frames.
pub struct Connection {
    pub socket: Socket,
    /// The bytes that have arrived and have not been read yet.
    pub input: BytesMut,
    /// The body of the server's `BackendKeyData`.
    pub cancel_key: Bytes,
    /// What the server has reported as `in_hot_standby` and `default_transaction_read_only`.
    pub is_standby: bool,
    is_read_only: bool,
}

impl Connection {
    /// Connects and logs in, with further start-up `parameters`.
    ///
    /// The hosts are tried as libpq tries them, but from the one that is in use: to go back to an
    /// earlier host as soon as it is up would empty the cache for nothing.
    pub async fn open(address: &Address, parameters: &[(&str, &str)]) -> anyhow::Result<Self> {
        let mut all = vec![("user", address.user.as_str()), ("database", &address.database)];
        all.push(("client_encoding", "UTF8"));
        all.extend(address.options.as_deref().map(|options| ("options", options)));
        all.extend(parameters);
        let packet = request::startup(&all)?;
        let (first, count) = (address.choice.host.load(Relaxed), address.hosts.len());
        let mut failure = None;
        for at in (first..first + count).map(|at| at % count) {
            let login = Box::pin(Self::open_host(address, &address.hosts[at], &packet));
            let login = tokio::time::timeout(address.timeout, login).await;
            let error = match login.unwrap_or_else(|late| Err(io::Error::from(late).into())) {
                Ok(connection) => {
                    address.choice.host.store(at, Relaxed);
                    return Ok(connection);
                }
                Err(error) => error,
            };
            let refuses = |error: &ServerError| error.state != CANNOT_CONNECT_NOW;
            if !address.has_default_hosts && error.downcast_ref().is_some_and(refuses) {
                return Err(error);
            }
            // We report the first error, unless a later host was reached and found unsuitable,
            // which tells the user more.
            if failure.is_none() || error.is::<Unsuitable>() {
                failure = Some(error);
            }
        }
        Err(failure.unwrap_or_else(|| unreachable!("an address has at least one host")))
    }

    async fn open_host(address: &Address, host: &Host, packet: &[u8]) -> anyhow::Result<Self> {
        let Started { mut socket, first, mut input } =
            address.start(host, User::Proxy, packet).await?;
        let password = address.password_for(host).map(str::as_bytes);
        let credentials = Credentials { user: &address.user, password, demands: &address.demands };
        let verdict = log_in(&mut socket, &mut input, first, credentials).await?;
        anyhow::ensure!(verdict[0] != tag::ERROR, ServerError::read(&verdict));
        let (cancel_key, is_standby, is_read_only) = Default::default();
        let mut connection = Self { socket, input, cancel_key, is_standby, is_read_only };
        connection.rows().await?;
        let suitable = match address.target_session_attrs {
            TargetSessionAttrs::Any => true,
            TargetSessionAttrs::Primary => !connection.is_standby,
            TargetSessionAttrs::ReadWrite => !connection.is_standby && !connection.is_read_only,
        };
        anyhow::ensure!(suitable, Unsuitable);
        Ok(connection)
    }

    /// Gives the session the [`FIXED_SETTINGS`].
    pub async fn fix_settings(&mut self) -> anyhow::Result<()> {
        self.query(FIXED_SETTINGS).await.map(drop)
    }

    pub async fn frame(&mut self) -> io::Result<BytesMut> {
        self.socket.frame(&mut self.input, usize::MAX).await
    }

    /// Runs a simple query. NULL comes back as the empty string.
    pub async fn query(&mut self, sql: &str) -> anyhow::Result<Vec<Vec<String>>> {
        let mut out = BytesMut::new();
        request::query(&mut out, sql);
        self.socket.send(&out).await?;
        self.rows().await
    }

    /// Runs several simple queries in one round trip. After an error some replies are still unread,
    /// so the connection must not be used again.
    pub async fn run_all(&mut self, queries: &[String]) -> anyhow::Result<()> {
        let mut out = BytesMut::new();
        for sql in queries {
            request::query(&mut out, sql);
        }
        self.socket.send(&out).await?;
        for _ in queries {
            self.rows().await?;
        }
        Ok(())
    }

    /// Reads until the server is ready again, or has begun to stream.
    async fn rows(&mut self) -> anyhow::Result<Vec<Vec<String>>> {
        let mut rows = Vec::new();
        loop {
            let frame = self.frame().await?;
            match frame[0] {
                tag::DATA_ROW => rows.push(Fields::of(&frame).list(|fields| {
                    Ok(String::from_utf8_lossy(fields.value()?.unwrap_or_default()).into_owned())
                })?),
                tag::BACKEND_KEY => self.cancel_key = Bytes::copy_from_slice(&frame[HEADER..]),
                tag::PARAMETER_STATUS => match &frame[HEADER..] {
                    b"in_hot_standby\0on\0" => self.is_standby = true,
                    b"default_transaction_read_only\0on\0" => self.is_read_only = true,
                    _ => {}
                },
                tag::ERROR => return Err(ServerError::read(&frame).into()),
                tag::READY_FOR_QUERY | tag::COPY_BOTH => return Ok(rows),
                _ => {}
            }
        }
    }
}
