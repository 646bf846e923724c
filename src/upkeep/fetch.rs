//! The fill daemon. It reads the rows of some values, and all rows that those lead to along RCCs,
//! in one snapshot and one round trip.

use std::pin::pin;
use std::sync::Arc;

use anyhow::Context;
use futures_util::TryStreamExt;
use hashbrown::HashMap;
use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::{Mutex, mpsc};
use tokio_postgres::{Client, SimpleQueryMessage};

use super::core::Fetched;
use super::event::Event;
use super::job::{Job, Outcome, Purpose};
use crate::cache::{Generation, GenerationId};
use crate::catalog::{Lsn, Server, table_fingerprint_sql};
use crate::config::{Config, quote_literal};
use crate::group::{KeyId, TableId, fill};
use crate::store::tuple_of;
use crate::wire::connect_daemon;

/// How many jobs run at once, each on a backend connection of its own.
pub const CONNECTIONS: usize = 2;

/// Wide rows can make a fill too large for memory long before it has too many of them.
const MAX_BYTES: usize = 256 << 20;

/// Runs the writer's jobs and sends it their outcomes, until a connection fails.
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
    // If a fill and a migration deadlock, the fill must be the one that fails. Its `lock_timeout`
    // is therefore well below `deadlock_timeout`.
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
    generation: GenerationId,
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
    // A cached value may have grown past `max_fill_rows` through inserts, and must still be
    // verifiable.
    let growth = if job.purpose == Purpose::Verify { 10 } else { 1 };
    let (config, limit) = (&job.config, growth * graph[job.seeds[0].0].max_fill_rows);
    let (name, read) = prepared.get(client, &job.generation, job.seeds[0].0, limit).await?;
    let tables: Vec<_> = read.iter().map(|&table| graph[table].relation.quoted()).collect();
    let [names, schemas] = [&catalog.scope.names, &catalog.scope.schemas]
        .map(|all| all.iter().map(|name| quote_literal(name)).collect::<Vec<_>>().join(", "));
    // The tables are locked before the snapshot is taken. Otherwise a table could be rewritten in
    // between, and a rewritten table looks empty to an older snapshot.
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
