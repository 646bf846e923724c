//! A client of the proxy's SQL port, which sends and receives all values as text.
//!
//! The change stream uses text too, so a key has the same spelling in a row and in its changes.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use bytes::BytesMut;
use pgwire::messages::startup::Authentication;
use pgwire::messages::terminate::Terminate;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::config::Config;
use crate::wire::frame::{self, Fields, Malformed};
use crate::wire::request::{self, Argument, Arguments, Target};
use crate::wire::{
    Address, Credentials, Demands, ServerError, Socket, Started, log_in, reply, start_client, tag,
};

/// Fixes how values are printed. A row's text, and so its ETag, must not depend on a role's default
/// settings.
const OUTPUT_SETTINGS: [(&str, &str); 9] = [
    ("client_encoding", "UTF8"),
    ("DateStyle", "ISO, MDY"),
    ("IntervalStyle", "postgres"),
    ("TimeZone", "UTC"),
    ("extra_float_digits", "3"),
    ("bytea_output", "hex"),
    ("lc_monetary", "C"),
    ("quote_all_identifiers", "off"),
    ("application_name", "accache web"),
];

/// Where the proxy listens.
#[derive(Clone, Copy)]
pub struct Port(SocketAddr);

impl Port {
    pub fn new(mut listen: SocketAddr) -> Self {
        match listen {
            _ if !listen.ip().is_unspecified() => {}
            SocketAddr::V4(_) => listen.set_ip(Ipv4Addr::LOCALHOST.into()),
            SocketAddr::V6(_) => listen.set_ip(Ipv6Addr::LOCALHOST.into()),
        }
        Self(listen)
    }

    pub fn address(
        &self,
        config: &Config,
        user: &str,
        password: Option<&str>,
    ) -> io::Result<Address> {
        // The other end is this process, so there is no certificate to check.
        let required = config.tls.as_ref().is_some_and(|tls| tls.required);
        let mode = if required { "prefer" } else { "disable" };
        let url = format!("postgres://web:web@{}/web?sslmode={mode}", self.0);
        let mut address = Address::parse_in(&url, &|_| None).map_err(io::Error::other)?;
        (address.user, address.password) = (user.into(), password.map(Into::into));
        address.database.clone_from(&config.backend.database);
        address.timeout = config.backend.timeout;
        Ok(address)
    }
}

/// Why a login or a statement failed.
#[derive(Debug)]
pub enum Failure {
    /// The server's error, with its SQLSTATE.
    Refused { state: String, message: String },
    /// The connection failed, and cannot be used again.
    Broken(io::Error),
}

impl Failure {
    fn read(frame: &[u8]) -> Self {
        let ServerError { state, message, .. } = ServerError::read(frame);
        Self::Refused { state, message }
    }

    pub fn state(&self) -> &str {
        match self {
            Self::Refused { state, .. } => state,
            Self::Broken(_) => "",
        }
    }
}

impl<T: Into<io::Error>> From<T> for Failure {
    fn from(error: T) -> Self {
        Self::Broken(error.into())
    }
}

/// SQL text with its parameter values.
pub struct Statement {
    sql: String,
    values: Vec<Option<String>>,
}

impl Statement {
    pub fn plain(sql: impl Into<String>) -> Self {
        Self { sql: sql.into(), values: Vec::new() }
    }

    /// Adds a value, and returns its placeholder.
    pub fn parameter(&mut self, value: Option<&str>) -> String {
        self.values.push(value.map(Into::into));
        format!("${}", self.values.len())
    }

    pub fn followed_by(mut self, sql: &str) -> Self {
        self.sql.extend([" ", sql]);
        self
    }

    fn put(&self, out: &mut BytesMut) {
        let values = self
            .values
            .iter()
            .map(|value| Argument { binary: false, bytes: value.as_deref().map(str::as_bytes) });
        request::parse(out, b"", &self.sql, &[]);
        request::bind(
            out,
            b"",
            b"",
            &Arguments { values: values.collect(), ..Arguments::default() },
        );
        request::describe(out, Target::Portal, b"");
        request::execute(out, b"");
    }
}

/// What one statement returned.
#[derive(Default)]
pub struct Rows {
    /// Each column's name and type OID.
    pub columns: Vec<(String, u32)>,
    pub values: Vec<Vec<Option<String>>>,
}

pub struct Connection {
    socket: Socket,
    input: BytesMut,
    /// Whether the backend asked for the password.
    pub challenged: bool,
}

impl Connection {
    pub async fn open(address: &Address, settings: &[(&str, &str)]) -> Result<Self, Failure> {
        let login = async {
            let who = [("user", address.user.as_str()), ("database", &address.database)];
            let packet = request::startup(&[&who[..], &OUTPUT_SETTINGS, settings].concat())?;
            let Started { mut socket, first, mut input } = start_client(address, &packet).await?;
            let challenged = frame::decode(&first) != Ok(Authentication::Ok);
            let password =
                Some(address.password_for(address.host()).unwrap_or_default().as_bytes());
            let credentials =
                Credentials { user: &address.user, password, demands: &Demands::default() };
            let mut frame = log_in(&mut socket, &mut input, first, credentials).await?;
            loop {
                match frame[0] {
                    tag::ERROR => return Err(Failure::read(&frame)),
                    tag::READY_FOR_QUERY => return Ok(Self { socket, input, challenged }),
                    _ => frame = socket.frame(&mut input, usize::MAX).await?,
                }
            }
        };
        tokio::time::timeout(address.timeout, Box::pin(login)).await?
    }

    /// Runs the statements in one round trip. After a refusal, the connection is still usable.
    pub async fn run(&mut self, statements: &[Statement]) -> Result<Vec<Rows>, Failure> {
        let mut out = BytesMut::new();
        for statement in statements {
            statement.put(&mut out);
        }
        request::sync(&mut out);
        // Send and receive at the same time. The server stops reading once its replies fill the
        // socket's buffer, so sending everything first could deadlock.
        let (mut reader, mut writer) = tokio::io::split(&mut self.socket);
        let send = async {
            writer.write_all(&out).await?;
            writer.flush().await
        };
        let receive = async {
            let mut answers = Answers::default();
            loop {
                match frame::peek(&self.input)?.filter(|(_, size)| *size <= self.input.len()) {
                    Some((tag::READY_FOR_QUERY, size)) => break drop(self.input.split_to(size)),
                    Some((_, size)) => answers.take(&self.input.split_to(size))?,
                    None => {
                        self.input.reserve(8192);
                        if reader.read_buf(&mut self.input).await? == 0 {
                            return Err(io::ErrorKind::UnexpectedEof.into());
                        }
                    }
                }
            }
            Ok(answers)
        };
        let ((), Answers { done, refusal, .. }) = tokio::try_join!(send, receive)?;
        match refusal {
            Some(refusal) => Err(refusal),
            None if done.len() == statements.len() => Ok(done),
            None => Err(Malformed.into()),
        }
    }

    /// Sends Terminate, so that the backend does not log an unexpected end of the connection.
    pub async fn close(mut self) {
        let mut out = BytesMut::new();
        frame::encode(&mut out, &Terminate::new());
        let _ = self.socket.send(&out).await;
    }
}

/// Collects the replies to a pipeline of statements.
#[derive(Default)]
struct Answers {
    done: Vec<Rows>,
    open: Rows,
    refusal: Option<Failure>,
}

impl Answers {
    fn take(&mut self, frame: &[u8]) -> Result<(), Malformed> {
        match frame[0] {
            tag::ROW_DESCRIPTION => {
                let column =
                    |it: reply::Column<'_>| (String::from_utf8_lossy(it.name).into(), it.type_oid);
                self.open.columns = reply::columns(frame)?.into_iter().map(column).collect();
            }
            tag::DATA_ROW => self.open.values.push(Fields::of(frame).list(|fields| {
                Ok(fields.value()?.map(|bytes| String::from_utf8_lossy(bytes).into_owned()))
            })?),
            tag::COMMAND_COMPLETE => self.done.push(std::mem::take(&mut self.open)),
            tag::ERROR => self.refusal = Some(Failure::read(frame)),
            _ => {}
        }
        Ok(())
    }
}
