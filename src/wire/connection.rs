//! Connections on which we are the client.
//!
//! The daemons use tokio-postgres. The change stream and the store's readers need raw frames, which
//! it does not give, so they use [`Connection`].

use std::io;

use anyhow::Context;
use bytes::{BufMut, Bytes, BytesMut};
use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{ChannelBinding, SCRAM_SHA_256, ScramSha256};
use tokio_postgres::NoTls;

use super::frame::{self, Fields, HEADER};
use super::reply::{self, auth};
use super::{Address, REJECTED, Socket, User, request};

/// Values travel as text between the backend and the store, so their spelling must not depend on
/// anybody's defaults. Nor may a time limit that was meant for applications end our work.
const FIXED_SETTINGS: &str = "SET DateStyle = 'ISO, MDY'; SET IntervalStyle = postgres; \
    SET TimeZone = 'UTC'; SET extra_float_digits = 3; SET bytea_output = hex; \
    SET lc_monetary = 'C'; SET xmloption = content; SET array_nulls = on; \
    SET standard_conforming_strings = on; SET quote_all_identifiers = off; \
    SET statement_timeout = 0; SET idle_session_timeout = 0; \
    SET idle_in_transaction_session_timeout = 0; SET default_transaction_read_only = off; \
    SET default_transaction_isolation = 'read committed'; SET synchronous_commit = local; \
    SET row_security = off; SET jit = off; SET client_min_messages = error";

/// An `ErrorResponse`.
#[derive(Debug)]
pub struct ServerError {
    pub message: String,
}

impl ServerError {
    pub fn read(frame: &[u8]) -> Self {
        Self { message: reply::report_field(frame, b'M') }
    }
}

impl std::fmt::Display for ServerError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for ServerError {}

/// Connects for one of the daemons. `name` is shown in `pg_stat_activity`.
pub async fn connect_daemon(
    address: &Address,
    name: &str,
) -> anyhow::Result<tokio_postgres::Client> {
    let failed = || format!("cannot connect to {address} as {}", address.user);
    let mut config = tokio_postgres::Config::new();
    config.user(&address.user).dbname(&address.database).application_name(name);
    config.ssl_mode(tokio_postgres::config::SslMode::Disable);
    if let Some(password) = &address.password {
        config.password(password);
    }
    if let Some(options) = &address.options {
        config.options(options);
    }
    let socket = address.dial(User::Proxy).await.with_context(failed)?;
    let login = async {
        let had_tls = socket.is_tls();
        let rejects = |error: &tokio_postgres::Error| {
            error.code().is_some_and(|state| state.code() == REJECTED)
        };
        let first = config.connect_raw(socket, NoTls).await;
        if first.as_ref().is_err_and(rejects)
            && let Some(socket) = address.dial_otherwise(User::Proxy, had_tls).await
            && let second = config.connect_raw(socket, NoTls).await
            && !second.as_ref().is_err_and(rejects)
        {
            return second;
        }
        first
    };
    let login = tokio::time::timeout(address.timeout, Box::pin(login)).await;
    let login = login.map_err(io::Error::from).with_context(failed)?;
    let (client, connection) = login.with_context(failed)?;
    tokio::spawn(connection);
    client.batch_execute(FIXED_SETTINGS).await?;
    Ok(client)
}

pub struct Connection {
    pub socket: Socket,
    pub input: BytesMut,
    /// The body of the server's `BackendKeyData`.
    pub cancel_key: Bytes,
}

impl Connection {
    /// Connects and logs in, with further start-up `parameters`.
    pub async fn open(address: &Address, parameters: &[(&str, &str)]) -> anyhow::Result<Self> {
        let mut all = vec![("user", address.user.as_str()), ("database", &address.database)];
        all.push(("client_encoding", "UTF8"));
        all.extend(address.options.as_deref().map(|options| ("options", options)));
        all.extend(parameters);
        let mut out = BytesMut::new();
        request::startup(&mut out, &all);
        let login = async {
            let (mut socket, first, mut input) = address.start(User::Proxy, &out).await?;
            let password = address.password.as_deref().unwrap_or_default().as_bytes();
            let verdict = log_in(&mut socket, &mut input, first, &address.user, password).await?;
            anyhow::ensure!(verdict[0] != b'E', ServerError::read(&verdict));
            let mut connection = Self { socket, input, cancel_key: Bytes::new() };
            connection.rows().await.map(|_| connection)
        };
        tokio::time::timeout(address.timeout, Box::pin(login)).await.map_err(io::Error::from)?
    }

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

    /// Reads until the server is ready again, or has begun to stream.
    async fn rows(&mut self) -> anyhow::Result<Vec<Vec<String>>> {
        let mut rows = Vec::new();
        loop {
            let frame = self.frame().await?;
            match frame[0] {
                b'D' => rows.push(Fields::of(&frame).list(|fields| {
                    Ok(String::from_utf8_lossy(fields.value()?.unwrap_or_default()).into_owned())
                })?),
                b'K' => self.cancel_key = Bytes::copy_from_slice(&frame[HEADER..]),
                b'E' => return Err(ServerError::read(&frame).into()),
                b'Z' | b'W' => return Ok(rows),
                _ => {}
            }
        }
    }
}

/// Answers the server's authentication requests, of which `frame` is the first. Returns the
/// message that ends the exchange: `AuthenticationOk` or an `ErrorResponse`.
pub async fn log_in(
    socket: &mut Socket,
    input: &mut BytesMut,
    mut frame: BytesMut,
    user: &str,
    password: &[u8],
) -> io::Result<BytesMut> {
    let mut scram: Option<ScramSha256> = None;
    while frame[0] == b'R' {
        let mut fields = Fields::of(&frame);
        let mut out = BytesMut::new();
        match (fields.u32()?, &mut scram) {
            // A server that began SCRAM must finish it, which proves that it knows the password too.
            (auth::OK, None) => break,
            (auth::CLEARTEXT, None) => {
                frame::put(&mut out, b'p', |out| frame::put_string(out, password));
            }
            (auth::MD5, None) => {
                let hash = md5_hash(user.as_bytes(), password, fields.u32()?.to_be_bytes());
                frame::put(&mut out, b'p', |out| frame::put_string(out, hash));
            }
            (auth::SASL, None) => {
                let exchange =
                    scram.insert(ScramSha256::new(password, ChannelBinding::unsupported()));
                frame::put(&mut out, b'p', |out| {
                    frame::put_string(out, SCRAM_SHA_256);
                    frame::put_value(out, Some(exchange.message()));
                });
            }
            (auth::SASL_CONTINUE, Some(exchange)) => {
                exchange.update(fields.0)?;
                frame::put(&mut out, b'p', |out| out.put_slice(exchange.message()));
            }
            (auth::SASL_FINAL, Some(exchange)) => {
                exchange.finish(fields.0)?;
                scram = None;
            }
            (code, _) => {
                return Err(io::Error::other(format!("unsupported authentication request {code}")));
            }
        }
        socket.send(&out).await?;
        frame = socket.frame(input, usize::MAX).await?;
    }
    Ok(frame)
}
