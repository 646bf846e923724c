//! The connections on which clients' queries run in the store.
//!
//! They speak raw frames, so that the store's rows go to the client byte for byte.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use bytes::{Bytes, BytesMut};
use deadpool::managed::{
    Manager, Metrics, Pool, PoolError, QueueMode, RecycleError, RecycleResult,
};

use super::Mirror;
use crate::config::{quote, quote_literal};
use crate::wire::frame::{self, Fields};
use crate::wire::request::{self, Arguments, Target};
use crate::wire::{Address, Connection, ServerError, Socket, tag};

/// A larger result is not held in memory: the backend streams it to the client instead.
const MAX_RESULT: usize = 32 << 20;

/// The most bytes that are reserved for a result before it arrives.
const MAX_RESERVED: usize = 2 << 20;

/// A slower query is given to the backend, since the store may be stuck.
const TIMEOUT: Duration = Duration::from_secs(10);

/// The prepared statements that one connection keeps.
const MAX_STATEMENTS: usize = 200;

/// The statements that give a store session a client's settings.
#[derive(PartialEq, Eq)]
pub struct Settings([String; 3]);

impl Settings {
    pub fn new(encoding: &str, schemas: &[String], values: &[(&str, String)]) -> Self {
        let path: Vec<_> = schemas
            .iter()
            .filter(|schema| !schema.starts_with("pg_temp"))
            .map(|schema| quote(schema))
            .collect();
        let path = [("search_path", path.join(", "))];
        let set = |(name, value): &(&str, String)| {
            format!("pg_catalog.set_config('{name}', {}, false)", quote_literal(value))
        };
        let calls: Vec<_> = values.iter().chain(&path).map(set).collect();
        // These statements are UTF-8, and the store would misread them in the client's encoding. So
        // that is set last.
        Self([
            "RESET ALL".into(),
            format!("SELECT {}", calls.join(", ")),
            format!("SET client_encoding = {}", quote_literal(encoding)),
        ])
    }
}

/// A rewritten query, which each connection prepares when it first runs it.
pub struct Statement {
    /// It is the name of the prepared statement, so no two statements may share it.
    pub id: u64,
    pub sql: String,
    /// The types of its parameters, by the store's OIDs. Zero lets the store infer a type.
    pub types: Vec<u32>,
    pub settings: Arc<Settings>,
    /// The size of its last result. That much is reserved for the next, since a buffer that grows
    /// by steps is copied at each step.
    pub last_size: AtomicUsize,
}

/// What the store says of a statement, by its own OIDs.
pub struct Description {
    pub parameters: Vec<u32>,
    /// Its `RowDescription`.
    pub columns: Bytes,
}

/// One pooled connection, and the state that its session in the store is in.
struct Reader {
    /// An exchange takes the connection out, and puts it back only if it ends cleanly. If its
    /// future is dropped halfway, as by a timeout, the connection is closed. That ends the query in
    /// the store, and no later user can read its leftover replies.
    connection: Option<Connection>,
    settings: Option<Arc<Settings>>,
    /// The ids of its prepared statements, oldest first.
    statements: VecDeque<u64>,
    output: BytesMut,
}

/// The pool of connections that all sessions share.
pub struct Readers(Pool<Connector>);

/// Opens connections to the store for the pool.
struct Connector {
    address: Address,
    /// The [`Mirror::token`] that the store must still have.
    token: String,
}

impl Readers {
    pub fn new(store: &Mirror) -> anyhow::Result<Self> {
        let mut address = store.address.clone();
        address.user.clone_from(&store.reader);
        Self::at(address, store.token.clone())
    }

    /// A pool for the store at `address`. It makes no connection until one is needed.
    pub fn at(address: Address, token: String) -> anyhow::Result<Self> {
        let cores = std::thread::available_parallelism().map_or(2, usize::from);
        let pool = Pool::builder(Connector { address, token }).max_size((2 * cores).clamp(4, 64));
        // The connection that was used last most likely has the right settings and statements.
        Ok(Self(pool.queue_mode(QueueMode::Lifo).build()?))
    }

    /// Asks the store for the types of a statement's parameters and columns.
    pub async fn describe(&self, statement: &Statement) -> anyhow::Result<Description> {
        let mut replies = BytesMut::new();
        self.exchange(statement, &mut replies, |out, name| {
            request::describe(out, Target::Statement, name);
        })
        .await?;
        let find =
            |wanted| frame::split(&replies).find(|frame| frame[0] == wanted).unwrap_or_default();
        Ok(Description {
            parameters: Fields::of(find(tag::PARAMETER_DESCRIPTION)).list(Fields::u32)?,
            columns: Bytes::copy_from_slice(find(tag::ROW_DESCRIPTION)),
        })
    }

    /// Appends the rows and the `CommandComplete` to `replies`, and returns the number of rows.
    pub async fn run(
        &self,
        statement: &Statement,
        arguments: &Arguments<'_>,
        replies: &mut BytesMut,
    ) -> anyhow::Result<usize> {
        let ask = |out: &mut BytesMut, name: &[u8]| {
            request::bind(out, b"", name, arguments);
            request::execute(out, b"");
        };
        let start = replies.len();
        let expected = statement.last_size.load(Relaxed).min(MAX_RESERVED);
        replies.reserve(expected + expected / 8);
        let rows = self.exchange(statement, replies, ask).await?;
        statement.last_size.store(replies.len() - start, Relaxed);
        Ok(rows)
    }

    async fn exchange(
        &self,
        statement: &Statement,
        replies: &mut BytesMut,
        ask: impl FnOnce(&mut BytesMut, &[u8]),
    ) -> anyhow::Result<usize> {
        let attempt = async {
            let mut reader = self.0.get().await.map_err(|error| match error {
                PoolError::Backend(error) => error,
                other => anyhow!("{other}"),
            })?;
            let mut connection = reader.connection.take().context("the connection is closed")?;
            let outcome = reader.exchange(&mut connection, statement, replies, ask).await?;
            reader.connection = Some(connection);
            Ok(outcome?)
        };
        tokio::time::timeout(TIMEOUT, attempt).await?
    }
}

impl Manager for Connector {
    type Type = Reader;
    type Error = anyhow::Error;

    async fn recycle(&self, reader: &mut Reader, _: &Metrics) -> RecycleResult<anyhow::Error> {
        reader.connection.as_ref().map(drop).ok_or(RecycleError::message("it was closed"))
    }

    async fn create(&self) -> anyhow::Result<Reader> {
        let options = [
            ("application_name", "accache reader"),
            ("default_transaction_read_only", "on"),
            // Planning would take longer than most of these queries do.
            ("plan_cache_mode", "force_generic_plan"),
            ("jit", "off"),
            // An external store may have other defaults for these two, and both can change a
            // result.
            ("gin_fuzzy_search_limit", "0"),
            ("synchronize_seqscans", "off"),
            ("max_parallel_workers_per_gather", "0"),
            ("idle_session_timeout", "0"),
            ("client_connection_check_interval", "1s"),
        ];
        let mut connection = Box::pin(Connection::open(&self.address, &options)).await?;
        // A server that has recovered from a crash has all the cache tables, but empty.
        let token = connection.query("TABLE accache_store.token").await?.concat().concat();
        ensure!(token == self.token, "the store has lost its rows");
        Ok(Reader {
            connection: Some(connection),
            settings: None,
            statements: VecDeque::new(),
            output: BytesMut::new(),
        })
    }
}

impl Reader {
    /// Brings the connection's settings and prepared statements in line with `statement`, sends
    /// what `ask` writes, and appends the answer to `replies`. Returns the number of rows. The
    /// outer error means that the connection is unusable, and the inner that only the statement
    /// failed.
    async fn exchange(
        &mut self,
        connection: &mut Connection,
        statement: &Statement,
        replies: &mut BytesMut,
        ask: impl FnOnce(&mut BytesMut, &[u8]),
    ) -> anyhow::Result<Result<usize, ServerError>> {
        if self.settings.as_ref() != Some(&statement.settings) {
            connection.run_all(&statement.settings.0).await?;
            self.settings = Some(Arc::clone(&statement.settings));
        }
        let name = statement.id.to_string();
        self.output.clear();
        if !self.statements.contains(&statement.id) {
            if self.statements.len() >= MAX_STATEMENTS
                && let Some(oldest) = self.statements.pop_front()
            {
                request::close(&mut self.output, Target::Statement, oldest.to_string().as_bytes());
            }
            request::parse(&mut self.output, name.as_bytes(), &statement.sql, &statement.types);
        }
        ask(&mut self.output, name.as_bytes());
        request::sync(&mut self.output);
        let Connection { socket, input, .. } = connection;
        socket.send(&self.output).await?;
        let mut outcome = Ok(0);
        loop {
            if input.first() == Some(&tag::DATA_ROW) {
                let count = take_rows(socket, input, replies).await?;
                outcome = outcome.map(|rows| rows + count);
            }
            let frame = socket.frame(input, MAX_RESULT).await?;
            match frame[0] {
                tag::PARSE_COMPLETE => self.statements.push_back(statement.id),
                tag::BIND_COMPLETE | tag::CLOSE_COMPLETE | tag::PARAMETER_STATUS => {}
                tag::DATA_ROW
                | tag::COMMAND_COMPLETE
                | tag::PARAMETER_DESCRIPTION
                | tag::ROW_DESCRIPTION => {
                    ensure!(replies.len() < MAX_RESULT, "the result exceeds {MAX_RESULT} bytes");
                    replies.extend_from_slice(&frame);
                    outcome = outcome.map(|rows| rows + usize::from(frame[0] == tag::DATA_ROW));
                }
                // The client must get a notice as the backend words it, so one from the store
                // counts as a failure, and the query is relayed.
                tag::ERROR | tag::NOTICE => outcome = Err(ServerError::read(&frame)),
                tag::READY_FOR_QUERY => return Ok(outcome),
                other => bail!("unexpected message {:?}", char::from(other)),
            }
        }
    }
}

/// Moves the `DataRow` messages that `input` starts with to `replies`, and counts them. Further
/// rows are read from the socket straight into `replies`, which saves copying them.
async fn take_rows(
    socket: &mut Socket,
    input: &mut BytesMut,
    replies: &mut BytesMut,
) -> anyhow::Result<usize> {
    let (mut end, mut count) = (replies.len(), 0);
    replies.extend_from_slice(input);
    input.clear();
    loop {
        match frame::peek(replies.get(end..).unwrap_or_default())? {
            Some((tag::DATA_ROW, size)) => (end, count) = (end + size, count + 1),
            Some(_) => break,
            None => {
                ensure!(end < MAX_RESULT, "the result exceeds {MAX_RESULT} bytes");
                socket.receive(replies).await?;
            }
        }
    }
    input.extend_from_slice(&replies[end..]);
    replies.truncate(end);
    Ok(count)
}
