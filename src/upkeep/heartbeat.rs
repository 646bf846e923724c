//! The heartbeat: several times per `max_staleness`, where the backend is and whether its catalog
//! or our configuration has changed. When one has, this task reads the new one and hands it to the writer.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::watch;
use tokio_postgres::error::SqlState;

use super::publication::Amendments;
use super::standby::Standbys;
use super::writer::Event;
use crate::cache::{Freshness, Moment};
use crate::catalog::{Catalog, CatalogReader};
use crate::config::Config;
use crate::group::{self, Graph};

/// The least time between two beats, however many ask for one.
const PACE: Duration = Duration::from_millis(5);

/// How often we try again to unpublish a table that is locked.
const TIDYING: Duration = Duration::from_secs(1);

/// Further behind than this, we drop the slot so that the backend can recycle its WAL.
const MAX_LAG_BYTES: u64 = 4 << 30;

/// A catalog for which the publication is in order.
pub struct Schema {
    pub config: Arc<Config>,
    pub catalog: Catalog,
    pub graph: Graph,
    /// An id later than that of every transaction that was running when the catalog was read.
    pub horizon: u64,
}

/// Reads the catalog, and brings the publication in line with the groups that fit it.
pub async fn read_schema(reader: &CatalogReader, config: &Arc<Config>) -> anyhow::Result<Schema> {
    loop {
        let catalog = reader.catalog(config).await?;
        check_server(&catalog)?;
        let graph = group::bind(&config.groups, &catalog);
        let mut amendments = Amendments::of(&config.name, &catalog, &graph);
        if !amendments.apply(&reader.client).await? {
            *reader.postponed.lock() = amendments.tidying;
            return Ok(Schema {
                config: Arc::clone(config),
                catalog,
                graph,
                horizon: horizon(reader).await?,
            });
        }
    }
}

pub async fn horizon(reader: &CatalogReader) -> anyhow::Result<u64> {
    Ok(reader
        .client
        .query_one("SELECT pg_current_xact_id()::text", &[])
        .await?
        .try_get::<_, &str>(0)?
        .parse()?)
}

/// Fails if the server cannot stream its changes to us.
pub fn check_server(catalog: &Catalog) -> anyhow::Result<()> {
    let level = &catalog.server.wal_level;
    anyhow::ensure!(
        level == "logical",
        "the backend has wal_level = {level}; run ALTER SYSTEM SET wal_level = logical; and restart it"
    );
    anyhow::ensure!(
        !catalog.server.in_recovery,
        "the backend is a standby; point backend at the primary"
    );
    Ok(())
}

pub async fn run(
    reader: CatalogReader,
    configs: &watch::Receiver<Arc<Config>>,
    (mut known, mut fingerprint): (Arc<Config>, String),
    freshness: &Freshness,
    events: UnboundedSender<Event>,
) -> anyhow::Result<()> {
    let mut tidied = Instant::now();
    loop {
        let sent = Moment::now();
        let config = &Arc::clone(&configs.borrow());
        let interval = (config.max_staleness / 8).min(Duration::from_secs(1));
        let pulse = tokio::time::timeout(config.backend.timeout, reader.pulse(config)).await??;
        let standbys = Standbys::read(&pulse.standbys, &config.name)?;
        freshness.synchronous.store(standbys != Standbys::None, SeqCst);
        let lag = pulse.flushed.0.saturating_sub(freshness.applied().0);
        anyhow::ensure!(
            freshness.applied().0 == 0 || lag < MAX_LAG_BYTES,
            "the change stream is too far behind"
        );
        if pulse.fingerprint == fingerprint && Arc::ptr_eq(config, &known) {
            // A barrier may stand for a commit with `synchronous_commit = off`, which is not flushed.
            let position =
                if freshness.has_barrier() { pulse.inserted.reachable() } else { pulse.flushed };
            freshness.expect(position);
            events.send(Event::Pulse {
                sent,
                position,
                snapshot: pulse.snapshot,
                eager: standbys == Standbys::Eager,
            })?;
            if tidied.elapsed() > TIDYING {
                tidied = Instant::now();
                tokio::time::timeout(config.backend.timeout, tidy(&reader)).await?;
            }
            tokio::time::sleep(PACE).await;
            let _ = tokio::time::timeout(interval, freshness.wants_heartbeat.notified()).await;
            continue;
        }
        freshness.raise_barrier();
        match read_schema(&reader, config).await {
            Ok(schema) => {
                known = Arc::clone(config);
                fingerprint.clone_from(&schema.catalog.fingerprint);
                events.send(Event::Schema(Box::new(schema)))?;
            }
            Err(error) if is_passing(&error) => tokio::time::sleep(interval).await,
            Err(error) => return Err(error),
        }
    }
}

/// Tries again to unpublish the tables that were locked. The next beat sees what has changed.
async fn tidy(reader: &CatalogReader) {
    let tidying = std::mem::take(&mut *reader.postponed.lock());
    let mut amendments = Amendments { tidying, needed: Vec::new() };
    amendments.tidy(&reader.client).await;
    *reader.postponed.lock() = amendments.tidying;
}

/// Whether a migration was in the way: it holds a lock, or dropped what we were reading.
fn is_passing(error: &anyhow::Error) -> bool {
    let passing =
        [SqlState::LOCK_NOT_AVAILABLE, SqlState::UNDEFINED_TABLE, SqlState::INTERNAL_ERROR];
    let state = error.downcast_ref::<tokio_postgres::Error>().and_then(tokio_postgres::Error::code);
    state.is_some_and(|state| passing.contains(state)) || error.is::<serde_json::Error>()
}
