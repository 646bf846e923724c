//! The fill daemon's reading: the closure of some values, in one snapshot and one round trip.

use std::pin::pin;
use std::sync::Arc;

use anyhow::Context;
use futures_util::TryStreamExt;
use hashbrown::HashMap;
use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::{Mutex, mpsc};
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, SimpleQueryMessage};

use super::core::Fetched;
use super::writer::Event;
use crate::cache::{Generation, Value};
use crate::catalog::{Lsn, Server, Snapshot, table_fingerprint_sql};
use crate::config::{Config, quote_literal};
use crate::group::{KeyId, TableId, fill};
use crate::store::{blames_a_value, tuple_of};
use crate::wire::connect_daemon;

pub const CONNECTIONS: usize = 2;

/// Wide rows can make a fill too large for memory long before it has too many of them.
const MAX_BYTES: usize = 256 << 20;

/// Values of one key column to load.
pub struct Job {
    pub generation: Arc<Generation>,
    pub seeds: Vec<Value>,
    /// Where the replay log stood when the job was given out.
    pub mark: usize,
    /// The configuration that the generation was made under.
    pub config: Arc<Config>,
    pub purpose: Purpose,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Fill,
    Verify,
}

pub enum Outcome {
    /// To be merged once the stream has reached `position`, and so all that the snapshot saw.
    Read {
        fetched: Fetched,
        snapshot: Snapshot,
        position: Lsn,
    },
    TooLarge,
    /// It failed in a way that may be the fault of one of the values. The text quotes none of them.
    Refused(String),
    /// It failed for a reason that passes, such as a migration.
    Failed(String),
}

impl Outcome {
    fn of_error(error: &anyhow::Error) -> Self {
        let why = format!("{error:#}");
        let Some(error) = error.downcast_ref::<tokio_postgres::Error>() else {
            return Self::Failed(why);
        };
        match error.code() {
            Some(state) if blames_a_value(state) || *state == SqlState::QUERY_CANCELED => {
                tracing::debug!("a fill was refused: {why}");
                Self::Refused(format!(
                    "has rows that the backend could not send (SQLSTATE {})",
                    state.code()
                ))
            }
            None if std::error::Error::source(error)
                .is_some_and(<dyn std::error::Error>::is::<std::str::Utf8Error>) =>
            {
                Self::Refused("has a row with bytes that are not text".into())
            }
            _ => Self::Failed(why),
        }
    }
}

pub async fn run(
    config: &Config,
    server: &Server,
    jobs: mpsc::UnboundedReceiver<Job>,
    events: UnboundedSender<Event>,
) -> anyhow::Result<()> {
    let jobs = Mutex::new(jobs);
    let worker = async |_| {
        let (client, mut prepared) = (connect(config, server).await?, Prepared::default());
        loop {
            let Some(job) = jobs.lock().await.recv().await else { return anyhow::Ok(()) };
            let outcome = match fetch(&client, &mut prepared, &job).await {
                Ok(outcome) => outcome,
                Err(error) => {
                    client.batch_execute("ROLLBACK").await?;
                    Outcome::of_error(&error)
                }
            };
            events.send(Event::Fetched(job, outcome))?;
        }
    };
    futures_util::future::try_join_all((0..CONNECTIONS).map(worker)).await.map(drop)
}

async fn connect(config: &Config, server: &Server) -> anyhow::Result<Client> {
    let client = connect_daemon(&config.backend, &format!("{} fill", config.name)).await?;
    // A fill gives way to a migration before the deadlock detector could pick the migration.
    let sql = format!(
        "SET search_path = pg_catalog; SET plan_cache_mode = force_generic_plan; \
         SET max_parallel_workers_per_gather = 0; SET statement_timeout = '1min'; \
         SELECT set_config('lock_timeout', least(100, greatest(1, setting::int / 10))::text, false) \
         FROM pg_settings WHERE name = 'deadlock_timeout'; \
         PREPARE fingerprint(text[], text, text[]) AS \
         SELECT ({}), pg_current_snapshot(), pg_current_wal_insert_lsn()",
        table_fingerprint_sql(server.major)
    );
    client.batch_execute(&sql).await?;
    server.confirm(&client).await.map(|()| client)
}

/// The fill statements that one connection has prepared, for one generation.
#[derive(Default)]
struct Prepared {
    generation: u64,
    /// By key and limit: the statement's name, and the tables that it reads.
    statements: HashMap<(KeyId, usize), (String, Vec<TableId>)>,
}

impl Prepared {
    async fn get(
        &mut self,
        client: &Client,
        generation: &Generation,
        key: KeyId,
        limit: usize,
    ) -> anyhow::Result<&(String, Vec<TableId>)> {
        if std::mem::replace(&mut self.generation, generation.id) != generation.id {
            for (_, (name, _)) in std::mem::take(&mut self.statements) {
                client.batch_execute(&format!("DEALLOCATE {name}")).await?;
            }
        }
        if !self.statements.contains_key(&(key, limit)) {
            let statement = fill::statement(&generation.catalog, &generation.graph, key, limit);
            let name = format!("fill_{}_{limit}", key.0);
            client.batch_execute(&format!("PREPARE {name} AS {}", statement.sql)).await?;
            self.statements.insert((key, limit), (name, statement.tables));
        }
        Ok(&self.statements[&(key, limit)])
    }
}

async fn fetch(client: &Client, prepared: &mut Prepared, job: &Job) -> anyhow::Result<Outcome> {
    let Generation { catalog, graph, .. } = &*job.generation;
    // Inserts may have taken a value beyond what a fill would load.
    let growth = if job.purpose == Purpose::Verify { 10 } else { 1 };
    let (config, limit) = (&job.config, growth * graph[job.seeds[0].0].max_fill_rows);
    let (name, read) = prepared.get(client, &job.generation, job.seeds[0].0, limit).await?;
    let tables: Vec<_> = read.iter().map(|&table| graph[table].relation.quoted()).collect();
    let [names, schemas] = [&catalog.scope.names, &catalog.scope.schemas]
        .map(|all| all.iter().map(|name| quote_literal(name)).collect::<Vec<_>>().join(", "));
    // The locks come before the snapshot: one taken before a table rewrite would see no rows.
    let sql = format!(
        "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; LOCK {} IN ACCESS SHARE MODE; \
         EXECUTE fingerprint(ARRAY[{names}], {}, ARRAY[{schemas}]); EXECUTE {name}{}; COMMIT",
        tables.join(", "),
        quote_literal(&config.name),
        fill::arguments(&job.seeds, &graph.encoding)
    );
    let mut fetched = Fetched::new(Arc::clone(graph), &job.seeds, read);
    let (mut header, mut rows, mut bytes) = (None, 0, 0);
    let mut messages = pin!(client.simple_query_raw(&sql).await?);
    while let Some(message) = messages.try_next().await? {
        let SimpleQueryMessage::Row(row) = message else { continue };
        let text = |at: usize| row.try_get(at)?.context("unexpected NULL");
        if header.is_none() {
            anyhow::ensure!(text(0)? == catalog.table_fingerprint, "the tables are being changed");
            header = Some((text(1)?.parse()?, text(2)?.parse::<Lsn>()?.reachable()));
            continue;
        }
        (rows, bytes) = (rows + 1, bytes + text(1)?.len());
        let Some(table) = text(0)?.parse().ok().filter(|_| rows <= limit && bytes <= MAX_BYTES)
        else {
            return Ok(Outcome::TooLarge);
        };
        let row = tuple_of(text(1)?, &graph.encoding).context("a row cannot be read")?;
        fetched.add(TableId(table), row).context("a row has no identity")?;
    }
    let (snapshot, position) = header.context("the fill returned nothing")?;
    Ok(Outcome::Read { fetched, snapshot, position })
}
