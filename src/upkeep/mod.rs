//! Keeping the store current: the single writer, and the tasks that feed it.
//!
//! ```text
//!   change stream      ──┐
//!   fill daemon        ──┼──► writer ──► store, index, stamps
//!   heartbeat          ──┤
//!   WAL position query ──┘
//! ```
//!
//! All of them run on one dedicated thread. If any of them fails, all stop, clients are relayed to
//! the backend, and everything starts again with an empty store.

mod amendments;
mod command;
mod core;
mod dormancy;
mod event;
mod fetch;
mod heartbeat;
mod hottest;
mod identity;
mod identity_record;
mod job;
mod pgoutput;
mod publication;
mod queue;
mod standby;
mod stream;
mod switchover;
mod usage;
mod wal_position;
mod withdrawal;
mod writer;
mod zones;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc, oneshot, watch};

pub use amendments::Amendments;
pub use command::Command;
pub use heartbeat::check_server;
pub use identity::Proposal;
pub use identity_record::{Record, Undoing};
pub use standby::Standbys;
pub use usage::Usage;
pub use withdrawal::{Lease, Withdrawals};

use crate::cache::{Cache, Moment};
use crate::catalog::{CatalogReader, Key, Lsn, Server};
use crate::config::Config;
use crate::store::{Binaries, Cluster, ExternalStore, Home, Mirror};
use event::Schema;
use heartbeat::Heartbeat;
use publication::Publisher;
use stream::Stream;
use writer::Writer;

/// The capacity of the writer's command queue. While it is full, a cache miss does not request a
/// load.
const COMMAND_QUEUE: usize = 4096;
/// How many pieces of the change stream may wait for the writer.
const PIECE_QUEUE: usize = 1024;

/// The running upkeep thread.
pub struct Upkeep {
    pub commands: mpsc::Sender<Command>,
    pub withdrawals: Arc<Withdrawals>,
    configs: watch::Sender<Arc<Config>>,
    cache: Arc<Cache>,
    settled: Arc<Mutex<Moment>>,
    stop: oneshot::Sender<()>,
    stopped: oneshot::Receiver<()>,
}

impl Upkeep {
    /// Starts the thread and returns at once. Clients are relayed until the cache is ready.
    pub fn start(config: Arc<Config>, cache: Arc<Cache>, home: Home) -> anyhow::Result<Self> {
        let (commands, inbox) = mpsc::channel(COMMAND_QUEUE);
        let (stop, told_to_stop) = oneshot::channel();
        let (done, stopped) = oneshot::channel::<()>();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let (configs, config) = watch::channel(config);
        let (file, shared, writer) = (home.hottest(), Arc::clone(&cache), commands.clone());
        let hottest = hottest::read(&file);
        let withdrawals = Arc::new(Withdrawals::new(Arc::clone(&cache)));
        let settled = Arc::default();
        let mut supervisor = Supervisor {
            config,
            cache: Arc::clone(&cache),
            settled: Arc::clone(&settled),
            heartbeat_pid: 0,
            inbox,
            withdrawals: Arc::clone(&withdrawals),
            home,
            cluster: None,
            hottest,
        };
        std::thread::Builder::new().name("upkeep".into()).spawn(move || {
            runtime.block_on(async move {
                let stopping = async {
                    let _ = told_to_stop.await;
                    hottest::save(&file, &shared, &writer).await;
                };
                tokio::select! {
                    () = supervisor.run() => {}
                    never = hottest::keep(&file, &shared, &writer) => match never {},
                    () = stopping => {}
                }
                supervisor.cache.replace(Err("shutting down".into()));
                let config = Arc::clone(&supervisor.config.borrow());
                let publisher = Publisher::new(supervisor.withdrawals, supervisor.heartbeat_pid);
                publisher.unpublish_learned(&config).await;
                if let Some(cluster) = supervisor.cluster {
                    cluster.stop().await;
                }
            });
            drop(done);
        })?;
        Ok(Self { commands, withdrawals, configs, cache, settled, stop, stopped })
    }

    /// Switches to `config`, once its new tables are published. Hits go on meanwhile.
    pub fn reconfigure(&self, config: Arc<Config>) {
        self.configs.send_replace(config);
        self.cache.freshness.wants_heartbeat.notify_one();
    }

    /// Waits until the configuration that was last given, or a later one, is in force.
    pub async fn await_config(&self, patience: Duration) {
        let (asked, freshness) = (Moment::now(), &self.cache.freshness);
        freshness.wants_heartbeat.notify_one();
        if freshness.wait(patience, || *self.settled.lock() >= asked).await {
            let settled = *self.settled.lock();
            freshness.wait(patience, || freshness.fresh_as_of() >= settled).await;
        }
    }

    /// Ends the stream, unpublishes the learned tables, stops the store and removes it.
    pub async fn stop(self) {
        drop(self.stop);
        let _ = self.stopped.await;
    }
}

/// Starts the writer and its tasks, and restarts them after a failure. It holds what outlives a
/// restart.
struct Supervisor {
    config: watch::Receiver<Arc<Config>>,
    cache: Arc<Cache>,
    /// When the heartbeat last found nothing left to do for the newest configuration.
    settled: Arc<Mutex<Moment>>,
    /// The backend process of our latest heartbeat. Any other of our name belongs to another proxy.
    heartbeat_pid: i32,
    inbox: mpsc::Receiver<Command>,
    withdrawals: Arc<Withdrawals>,
    home: Home,
    cluster: Option<Cluster>,
    /// The fill values to load again, by the names of their columns, hottest last.
    hottest: Vec<(String, Key)>,
}

/// What a start has set up.
struct Parts {
    heartbeat: Heartbeat,
    schema: Schema,
    mirror: Mirror,
    /// It is `None` while the proxy is [dormant](dormancy).
    stream: Option<Stream>,
    position: Lsn,
}

/// Stops the cache from serving when the writer ends, even by a panic.
struct Serving<'a>(&'a Cache);

impl Drop for Serving<'_> {
    fn drop(&mut self) {
        self.0.replace(Err("the writer has stopped".into()));
    }
}

impl Supervisor {
    async fn run(&mut self) {
        const FIRST_PAUSE: Duration = Duration::from_millis(100);
        let (mut pause, mut reported) = (Duration::ZERO, String::new());
        loop {
            let config = Arc::clone(&self.config.borrow());
            let started = tokio::select! {
                started = async { tokio::time::sleep(pause).await; self.start(&config).await } => started,
                never = standby::acknowledge_all(&config) => match never {},
            };
            let began = tokio::time::Instant::now();
            let error = match started {
                Ok(parts) => Box::pin(self.serve(parts)).await,
                Err(error) => error,
            };
            let why = format!("{error:#}");
            self.cache.replace(Err(why.clone()));
            if error.is::<dormancy::Turn>() {
                (pause, reported) = (Duration::ZERO, String::new());
                continue;
            }
            if began.elapsed() > Duration::from_secs(10) {
                (pause, reported) = (Duration::ZERO, String::new());
            }
            if why != reported {
                tracing::warn!("relaying everything: {why}");
            }
            (pause, reported) = ((pause * 2).clamp(FIRST_PAUSE, Duration::from_secs(2)), why);
        }
    }

    /// Does the slow part of a start: sets up the publication, the store and the replication slot.
    async fn start(&mut self, config: &Arc<Config>) -> anyhow::Result<Parts> {
        let mut reader = CatalogReader::connect(config, "heartbeat").await?;
        // The pool needs only the catalog, so it works even if the cache then cannot start.
        if config.pool.is_some()
            && reader.pulse(config).await.is_ok()
            && let Ok(catalog) = reader.catalog(config).await
        {
            self.cache.note_catalog(Arc::new(catalog));
        }
        let pid = reader.client.query_one("SELECT pg_backend_pid()", &[]).await?;
        self.heartbeat_pid = pid.try_get(0)?;
        let publisher = Publisher::new(Arc::clone(&self.withdrawals), self.heartbeat_pid);
        let (mut heartbeat, mut schema) = Heartbeat::start(reader, publisher, config).await?;
        anyhow::ensure!(
            schema.catalog.publication.is_some(),
            "the publication could not be created"
        );
        let pulse = heartbeat.reader.pulse(config).await?;
        let is_dormant = dormancy::suits(config, Standbys::read(&pulse.standbys, &config.name)?);
        if is_dormant {
            // A role that may not stream is to be reported now, and not when the first table comes.
            Stream::connect(config).await?;
        }
        let server = &schema.catalog.server;
        let mirror = match &config.store.url {
            Some(url) => {
                let adopt = async {
                    Mirror::adopt(
                        ExternalStore::claim(url, &heartbeat.reader.client, &server.locale).await?,
                    )
                    .await
                };
                tokio::time::timeout(writer::STORE_TIMEOUT, adopt).await??
            }
            None => self.start_own_store(config, server).await?,
        };
        self.cache.freshness.reset();
        self.cache.zones.reset();
        if is_dormant {
            return Ok(Parts { heartbeat, schema, mirror, stream: None, position: pulse.flushed });
        }
        self.cache.replace(Err(
            "creating a replication slot, which waits for the backend's open transactions".into(),
        ));
        let stream = Stream::create(config, server).await?;
        // A transaction that committed while the slot was being created may be missing from the
        // stream, and yet not be visible. A fill would then miss it too, so fills wait until all
        // transactions that are running at this point have ended.
        schema.horizon = heartbeat.horizon().await?;
        Ok(Parts { heartbeat, schema, mirror, position: stream.start, stream: Some(stream) })
    }

    /// Creates an empty store in our own cluster. The cluster is reused if it still works, and is
    /// otherwise started afresh.
    async fn start_own_store(
        &mut self,
        config: &Config,
        server: &Server,
    ) -> anyhow::Result<Mirror> {
        let create = async |cluster: &Cluster| {
            tokio::time::timeout(
                writer::STORE_TIMEOUT,
                Mirror::create(&cluster.address("postgres"), &server.locale),
            )
            .await?
        };
        if let Some(cluster) = &self.cluster
            && let Ok(mirror) = create(cluster).await
        {
            return Ok(mirror);
        }
        if let Some(broken) = self.cluster.take() {
            broken.stop().await;
        }
        let binaries = Binaries::find(config.store.bin_dir.as_deref(), Some(server.major))?;
        let cluster = self.home.start_store(&binaries, config.store.max_size).await;
        create(self.cluster.insert(cluster.context("cannot start the store")?)).await
    }

    /// Runs the writer and its tasks until one of them fails, and returns that error.
    async fn serve(&mut self, parts: Parts) -> anyhow::Error {
        let Parts { heartbeat, schema, mirror, stream, position } = parts;
        let Self { config: configs, cache, settled, inbox, cluster, hottest, .. } = self;
        let _serving = Serving(cache);
        let (events, event_inbox) = mpsc::unbounded_channel();
        let (pieces, piece_inbox) = mpsc::channel(PIECE_QUEUE);
        let (jobs, job_inbox) = mpsc::unbounded_channel();
        let applied = Notify::new();
        let config = &Arc::clone(&schema.config);
        let (server, store) = (&schema.catalog.server.clone(), &mirror.address.clone());
        let created = Writer::new(cache, mirror, schema, position, jobs, &applied).await;
        let mut writer = match created {
            Ok(writer) => writer,
            Err(error) => return error.context("cannot set up the store"),
        };
        let freshness = &cache.freshness;
        let store_ended = async {
            match cluster {
                Some(cluster) => cluster.ended().await,
                None => std::future::pending().await,
            }
        };
        let has_stream = stream.is_some();
        let stream = match stream {
            Some(stream) => stream.follow(&config.name, freshness, pieces, &applied).boxed_local(),
            None => dormancy::pass_positions(freshness, pieces).boxed_local(),
        };
        // Unlike `select!`, this polls only the part that was woken.
        let mut parts = FuturesUnordered::from_iter([
            writer.run(event_inbox, piece_inbox, inbox, hottest).boxed_local(),
            stream,
            heartbeat.run(configs, cache, events.clone(), settled, has_stream).boxed_local(),
            wal_position::run(config, server, freshness, events.clone(), has_stream).boxed_local(),
            fetch::run(config, server, job_inbox, events).boxed_local(),
            switchover::watch(config, server, cache).boxed_local(),
            zones::run(config, store, cache).boxed_local(),
            store_ended.map(|()| Err(anyhow!("the store has stopped"))).boxed_local(),
        ]);
        let result = parts.next().await;
        drop(parts);
        hottest.extend(writer.fill_values());
        result.and_then(Result::err).unwrap_or_else(|| anyhow!("the writer has stopped"))
    }
}
