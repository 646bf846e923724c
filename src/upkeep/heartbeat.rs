//! The heartbeat. Several times per `max_staleness`, it reads the backend's WAL position and checks
//! whether the catalog or our configuration has changed. If so, it reads the new schema and hands
//! it to the writer.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::watch;

use super::event::{Event, Schema};
use super::publication::Publisher;
use super::standby::Standbys;
use crate::cache::{Freshness, Moment};
use crate::catalog::{Catalog, CatalogReader, met_a_migration};
use crate::config::Config;
use crate::group;

/// The least time between two heartbeats, however many tasks request one.
const PACE: Duration = Duration::from_millis(5);

/// If the stream falls further behind than this, the cache restarts. That drops the slot, so that
/// the backend can recycle its WAL.
const MAX_LAG_BYTES: u64 = 4 << 30;

pub struct Heartbeat {
    pub reader: CatalogReader,
    publisher: Publisher,
    /// The configuration and the fingerprint of the last schema.
    known: Option<(Arc<Config>, String)>,
    /// The relations that were locked when that schema was read, so that it lacks some definitions.
    locked: Vec<u32>,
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

impl Heartbeat {
    pub async fn connect(config: &Config, publisher: Publisher) -> anyhow::Result<Self> {
        let reader = CatalogReader::connect(config, "heartbeat").await?;
        Ok(Self { reader, publisher, known: None, locked: Vec::new() })
    }

    /// Reads the catalog, and brings the publication in line with the groups that fit it.
    pub async fn read_schema(&mut self, config: &Arc<Config>) -> anyhow::Result<Schema> {
        loop {
            let epoch = self.publisher.epoch();
            let catalog = self.reader.catalog(config).await?;
            check_server(&catalog)?;
            let graph = group::bind(&config.groups, &catalog);
            self.publisher.plan(&config.name, &catalog, &graph);
            if !self.publisher.amend(&self.reader.client, epoch).await? {
                self.publisher.check_stream(&catalog)?;
                self.known = Some((Arc::clone(config), catalog.fingerprint.clone()));
                self.locked =
                    catalog.relations.iter().flat_map(|it| it.locked_by.clone()).collect();
                let horizon = self.horizon().await?;
                return Ok(Schema { config: Arc::clone(config), catalog, graph, horizon });
            }
        }
    }

    /// Takes a new transaction id, which is later than that of every transaction that has written
    /// so far.
    pub async fn horizon(&self) -> anyhow::Result<u64> {
        let row = self.reader.client.query_one("SELECT pg_current_xact_id()::text", &[]).await?;
        Ok(row.try_get::<_, &str>(0)?.parse()?)
    }

    /// Whether the last schema still holds: the configuration and the fingerprint are the same, and
    /// the locks that hid definitions from it have not been released.
    async fn is_current(&self, config: &Arc<Config>, fingerprint: &str) -> anyhow::Result<bool> {
        let is_same =
            |(known, hash): &(_, String)| Arc::ptr_eq(known, config) && hash == fingerprint;
        Ok(self.known.as_ref().is_some_and(is_same)
            && (self.locked.is_empty() || self.reader.are_all_locked(&self.locked).await?))
    }

    /// Sends heartbeats and new schemas to the writer, until the backend fails or the stream is too
    /// far behind.
    pub async fn run(
        mut self,
        configs: &watch::Receiver<Arc<Config>>,
        freshness: &Freshness,
        events: UnboundedSender<Event>,
    ) -> anyhow::Result<()> {
        loop {
            let (sent, epoch) = (Moment::now(), self.publisher.epoch());
            let config = &Arc::clone(&configs.borrow());
            let (interval, patience) =
                ((config.max_staleness / 8).min(Duration::from_secs(1)), config.backend.timeout);
            let pulse = tokio::time::timeout(patience, self.reader.pulse(config)).await??;
            let standbys = Standbys::read(&pulse.standbys, &config.name)?;
            freshness.synchronous.store(standbys != Standbys::None, SeqCst);
            let lag = pulse.flushed.0.saturating_sub(freshness.applied().0);
            anyhow::ensure!(
                freshness.applied().0 == 0 || lag < MAX_LAG_BYTES,
                "the change stream is too far behind"
            );
            if tokio::time::timeout(patience, self.is_current(config, &pulse.fingerprint)).await?? {
                // A barrier may have been raised for a commit with `synchronous_commit = off`. The
                // flush position can lie before that commit, so lifting a barrier takes the insert
                // position.
                let position = if freshness.has_barrier() {
                    pulse.inserted.reachable()
                } else {
                    pulse.flushed
                };
                freshness.expect(position);
                let eager = standbys == Standbys::Eager;
                events.send(Event::Heartbeat {
                    sent,
                    position,
                    snapshot: pulse.snapshot,
                    eager,
                })?;
                if self.publisher.is_due()
                    && self.publisher.amend(&self.reader.client, epoch).await?
                {
                    continue;
                }
                tokio::time::sleep(PACE).await;
                let _ = tokio::time::timeout(interval, freshness.wants_heartbeat.notified()).await;
                continue;
            }
            freshness.raise_barrier();
            match self.read_schema(config).await {
                Ok(schema) => events.send(Event::Schema(Box::new(schema)))?,
                Err(error) if met_a_migration(&error) => tokio::time::sleep(interval).await,
                Err(error) => return Err(error),
            }
        }
    }
}
