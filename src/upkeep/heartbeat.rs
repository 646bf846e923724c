//! The heartbeat. Several times per `max_staleness`, it reads the backend's WAL position and checks
//! whether the catalog or our configuration has changed. If so, it reads the new schema and hands
//! it to the writer.
//!
//! A changed catalog stops all hits until the writer has followed it. New groups stop none, since
//! the old ones are still right. They come into force in three steps, between which the heartbeats
//! go on:
//!
//! 1. Their new tables are published, a few at a time. No generation has those yet.
//! 2. The writer gets the new schema.
//! 3. Once it has switched, the tables that have left are unpublished. Any earlier, a write to one
//!    would be missing from a generation that still answers for it.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::watch;

use super::dormancy;
use super::event::{Event, Schema};
use super::publication::Publisher;
use super::standby::Standbys;
use crate::cache::{Cache, Freshness, Moment};
use crate::catalog::{Catalog, CatalogReader, met_a_migration};
use crate::config::Config;
use crate::group::{self, Graph};

/// The least time between two heartbeats, however many tasks request one.
const PACE: Duration = Duration::from_millis(5);

/// For how long the publication is amended between two heartbeats. Hits may be waiting for the next.
const SLICE: Duration = Duration::from_millis(10);

/// If the stream falls further behind than this, the cache restarts. That drops the slot, so that
/// the backend can recycle its WAL.
const MAX_LAG_BYTES: u64 = 4 << 30;

pub struct Heartbeat {
    pub reader: CatalogReader,
    publisher: Publisher,
    /// The configuration and the fingerprint of the last schema.
    config: Arc<Config>,
    fingerprint: String,
    /// The relations that were locked when that schema was read, so that it lacks some definitions.
    locked: Vec<u32>,
    /// The configuration whose new tables are being published.
    coming: Option<Arc<Config>>,
    /// When the writer was last sent new groups. It has switched once the cache is fresh as of then.
    regrouped: Moment,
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
    /// Reads the first schema, and brings the publication in line with it.
    pub async fn start(
        reader: CatalogReader,
        publisher: Publisher,
        config: &Arc<Config>,
    ) -> anyhow::Result<(Self, Schema)> {
        let (config, (fingerprint, locked, coming, regrouped)) =
            (Arc::clone(config), Default::default());
        let mut heartbeat =
            Self { reader, publisher, config, fingerprint, locked, coming, regrouped };
        let schema = heartbeat.read_schema(false).await?;
        Ok((heartbeat, schema))
    }

    async fn read(&self, config: &Config) -> anyhow::Result<(Catalog, Graph)> {
        let catalog = self.reader.catalog(config).await?;
        check_server(&catalog)?;
        let graph = group::bind_config(config, &catalog);
        Ok((catalog, graph))
    }

    /// Reads the catalog, and brings the publication in line with the groups that fit it. No hits may
    /// be served meanwhile. With `expects_groups`, tables that no group needs stay published.
    async fn read_schema(&mut self, expects_groups: bool) -> anyhow::Result<Schema> {
        loop {
            let epoch = self.publisher.epoch();
            let (catalog, graph) = self.read(&self.config).await?;
            self.publisher.plan(&self.config, &catalog, &graph, expects_groups);
            let client = &self.reader.client;
            if !self.publisher.amend(client, &self.config, epoch, Duration::MAX).await? {
                return self.adopt(Arc::clone(&self.config), catalog, graph).await;
            }
        }
    }

    /// Makes a schema of these, and takes it for the one that the writer has.
    async fn adopt(
        &mut self,
        config: Arc<Config>,
        catalog: Catalog,
        graph: Graph,
    ) -> anyhow::Result<Schema> {
        self.publisher.check_stream(&catalog)?;
        let horizon = self.horizon().await?;
        (self.config, self.fingerprint) = (Arc::clone(&config), catalog.fingerprint.clone());
        self.locked = catalog.relations.iter().flat_map(|it| it.locked_by.clone()).collect();
        Ok(Schema { config, catalog, graph, horizon })
    }

    /// Takes one step towards `wanted`, and returns the new schema if that was the last. Groups that
    /// are already coming go first, so that frequent changes cannot keep all of them out.
    async fn regroup(&mut self, wanted: Arc<Config>) -> anyhow::Result<Option<Schema>> {
        if self.coming.is_some() && self.publisher.is_publishing_ahead() {
            return self.publisher.publish_ahead(&self.reader.client, SLICE).await.map(|()| None);
        }
        let config = self.coming.clone().unwrap_or(wanted);
        let (catalog, graph) = self.read(&config).await?;
        if self.coming.take().is_none() && self.publisher.plan_ahead(&config, &catalog, &graph) {
            self.coming = Some(config);
            return Ok(None);
        }
        self.publisher.plan(&config, &catalog, &graph, false);
        self.regrouped = Moment::now();
        self.adopt(config, catalog, graph).await.map(Some)
    }

    /// Takes a new transaction id, which is later than that of every transaction that has written
    /// so far.
    pub async fn horizon(&self) -> anyhow::Result<u64> {
        let row = self.reader.client.query_one("SELECT pg_current_xact_id()::text", &[]).await?;
        Ok(row.try_get::<_, &str>(0)?.parse()?)
    }

    /// Whether the last schema still holds: the fingerprint is the same, and the locks that hid
    /// definitions from it have not been released.
    async fn is_current(&self, fingerprint: &str) -> anyhow::Result<bool> {
        Ok(self.fingerprint == fingerprint
            && (self.locked.is_empty() || self.reader.are_all_locked(&self.locked).await?))
    }

    /// Sends heartbeats and new schemas to the writer, until the backend fails, the stream is too far
    /// behind, or a stream must be started or is no longer needed. `settled` is set to the time of each
    /// heartbeat that finds nothing left to do for the newest configuration.
    pub async fn run(
        mut self,
        configs: &watch::Receiver<Arc<Config>>,
        cache: &Cache,
        events: UnboundedSender<Event>,
        settled: &Mutex<Moment>,
        has_stream: bool,
    ) -> anyhow::Result<()> {
        let (freshness, mut drops, mut resets) = (&cache.freshness, None, None);
        loop {
            let (sent, epoch) = (Moment::now(), self.publisher.epoch());
            let wanted = Arc::clone(&configs.borrow());
            let is_wanted = Arc::ptr_eq(&wanted, &self.config);
            let (interval, patience) =
                ((wanted.max_staleness / 8).min(Duration::from_secs(1)), wanted.backend.timeout);
            let insists = freshness.wants_fingerprint.swap(false, SeqCst);
            let pulse = self.reader.pulse_with(&self.config, insists);
            let pulse = tokio::time::timeout(patience, pulse).await??;
            cache.unsettled.judge(sent, pulse.is_stirred);
            if drops.replace(pulse.drops).is_some_and(|before| before != pulse.drops) {
                events.send(Event::Dropped)?;
            }
            if resets.replace(pulse.resets).is_some_and(|before| before != pulse.resets) {
                // Sessions read their settings again only under a new generation.
                cache.doubt_defaults();
                self.fingerprint.clear();
            }
            let standbys = Standbys::read(&pulse.standbys, &wanted.name)?;
            anyhow::ensure!(has_stream != dormancy::suits(&wanted, standbys), dormancy::Turn);
            freshness.synchronous.store(standbys != Standbys::None, SeqCst);
            let lag = pulse.flushed.0.saturating_sub(freshness.applied().0);
            anyhow::ensure!(
                freshness.applied().0 == 0 || lag < MAX_LAG_BYTES,
                "the change stream is too far behind"
            );
            let schema = if tokio::time::timeout(patience, self.is_current(&pulse.fingerprint))
                .await??
            {
                // A barrier may have been raised for a commit with `synchronous_commit = off`. The
                // flush position can lie before that commit, so lifting a barrier takes the insert
                // position.
                let position = if freshness.has_barrier() {
                    pulse.inserted.reachable()
                } else {
                    pulse.flushed
                };
                freshness.expect(position);
                freshness.note_inserted(sent, pulse.inserted);
                let (snapshot, eager) = (pulse.snapshot, standbys == Standbys::Eager);
                let is_thorough = pulse.is_thorough;
                events.send(Event::Heartbeat { sent, position, snapshot, is_thorough, eager })?;
                if !is_wanted || self.coming.is_some() {
                    self.regroup(wanted).await
                } else if self.publisher.is_due() {
                    self.amend_between_beats(freshness, epoch, interval).await.map(|()| None)
                } else {
                    *settled.lock() = sent;
                    tokio::time::sleep(PACE).await;
                    let _ =
                        tokio::time::timeout(interval, freshness.wants_heartbeat.notified()).await;
                    continue;
                }
            } else {
                freshness.raise_barrier();
                self.coming = None;
                self.read_schema(!is_wanted).await.map(Some)
            };
            match schema {
                Ok(Some(schema)) => events.send(Event::Schema(Box::new(schema)))?,
                Ok(None) => tokio::time::sleep(PACE).await,
                Err(error) if met_a_migration(&error) => tokio::time::sleep(interval).await,
                Err(error) => return Err(error),
            }
        }
    }

    async fn amend_between_beats(
        &mut self,
        freshness: &Freshness,
        epoch: u64,
        patience: Duration,
    ) -> anyhow::Result<()> {
        if freshness.wait(patience, || freshness.fresh_as_of() > self.regrouped).await {
            self.publisher.amend(&self.reader.client, &self.config, epoch, SLICE).await?;
        }
        Ok(())
    }
}
