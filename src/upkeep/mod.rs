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

mod command;
mod core;
mod event;
mod fetch;
mod heartbeat;
mod hottest;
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
use tokio::sync::{Notify, mpsc, oneshot, watch};

pub use command::Command;
pub use heartbeat::check_server;
pub use publication::Amendments;
pub use standby::Standbys;
pub use usage::Usage;
pub use withdrawal::{Lease, Withdrawals};

use crate::cache::Cache;
use crate::catalog::{Key, Server};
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
        let mut supervisor = Supervisor {
            config,
            cache,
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
                if let Some(cluster) = supervisor.cluster.take() {
                    cluster.stop().await;
                }
            });
            drop(done);
        })?;
        Ok(Self { commands, withdrawals, configs, stop, stopped })
    }

    /// Switches to `config`. The next heartbeat picks it up, and handles it like a migration.
    pub fn reconfigure(&self, config: Arc<Config>) {
        self.configs.send_replace(config);
    }

    /// Ends the stream, stops the store and removes it.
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
    inbox: mpsc::Receiver<Command>,
    withdrawals: Arc<Withdrawals>,
    home: Home,
    cluster: Option<Cluster>,
    /// The fill values to load again, by the names of their columns, hottest last.
    hottest: Vec<(String, Key)>,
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
    async fn start(
        &mut self,
        config: &Arc<Config>,
    ) -> anyhow::Result<(Heartbeat, Schema, Mirror, Stream)> {
        let publisher = Publisher::new(Arc::clone(&self.withdrawals));
        let mut heartbeat = Heartbeat::connect(config, publisher).await?;
        let mut schema = heartbeat.read_schema(config).await?;
        anyhow::ensure!(
            schema.catalog.publication.is_some(),
            "the publication could not be created"
        );
        Standbys::read(&heartbeat.reader.pulse(config).await?.standbys, &config.name)?;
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
        self.cache.replace(Err(
            "creating a replication slot, which waits for the backend's open transactions".into(),
        ));
        let stream = Stream::create(config, server).await?;
        // A transaction that committed while the slot was being created may be missing from the
        // stream, and yet not be visible. A fill would then miss it too, so fills wait until all
        // transactions that are running at this point have ended.
        schema.horizon = heartbeat.horizon().await?;
        Ok((heartbeat, schema, mirror, stream))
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
    async fn serve(
        &mut self,
        (heartbeat, schema, mirror, stream): (Heartbeat, Schema, Mirror, Stream),
    ) -> anyhow::Error {
        let Self { config: configs, cache, inbox, cluster, hottest, .. } = self;
        let _serving = Serving(cache);
        let (events, event_inbox) = mpsc::unbounded_channel();
        let (pieces, piece_inbox) = mpsc::channel(PIECE_QUEUE);
        let (jobs, job_inbox) = mpsc::unbounded_channel();
        let applied = Notify::new();
        let config = &Arc::clone(&schema.config);
        let (server, store) = (&schema.catalog.server.clone(), &mirror.address.clone());
        let created = Writer::new(cache, mirror, schema, stream.start, jobs, &applied).await;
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
        // Unlike `select!`, this polls only the part that was woken.
        let mut parts = FuturesUnordered::from_iter([
            writer.run(event_inbox, piece_inbox, inbox, hottest).boxed_local(),
            stream.follow(&config.name, freshness, pieces, &applied).boxed_local(),
            heartbeat.run(configs, freshness, events.clone()).boxed_local(),
            wal_position::run(config, server, freshness, events.clone()).boxed_local(),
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
