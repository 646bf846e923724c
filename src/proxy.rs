//! What all sessions, the admin statements and the HTTP servers share.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use arc_swap::ArcSwap;
use tokio::sync::{mpsc, oneshot};

use crate::advisor::Verdict;
use crate::cache::{Cache, Specimen};
use crate::config::{Config, TableName};
use crate::pool::Pool;
use crate::roster::Roster;
use crate::upkeep::{Command, Withdrawals};

/// A request to read the configuration again. The outcome is sent back through it.
pub type Reload = oneshot::Sender<anyhow::Result<()>>;

/// A request for what would make each of some statements a hit.
pub struct Consultation {
    pub specimens: Vec<Specimen>,
    pub reply: oneshot::Sender<Vec<Option<String>>>,
}

pub struct Proxy {
    config: ArcSwap<Config>,
    pub cache: Arc<Cache>,
    /// The queue of the writer, which loads and evicts values.
    pub commands: mpsc::Sender<Command>,
    pub reloads: mpsc::Sender<Reload>,
    pub consultations: mpsc::Sender<Consultation>,
    /// What the learner has last found of each table, by its full name.
    pub verdicts: ArcSwap<BTreeMap<TableName, Verdict>>,
    pub withdrawals: Arc<Withdrawals>,
    pub roster: Roster,
    pub pool: Arc<Pool>,
    draining: AtomicBool,
}

impl Proxy {
    pub fn new(
        config: Arc<Config>,
        cache: Arc<Cache>,
        commands: mpsc::Sender<Command>,
        reloads: mpsc::Sender<Reload>,
        consultations: mpsc::Sender<Consultation>,
        withdrawals: Arc<Withdrawals>,
    ) -> Self {
        cache.sampler.set_rate(config.sample_rate);
        let pool = Pool::new(Arc::clone(&config), Arc::clone(&cache));
        let (config, draining) = (ArcSwap::new(config), AtomicBool::new(false));
        let (verdicts, roster) = Default::default();
        Self {
            config,
            cache,
            commands,
            reloads,
            consultations,
            verdicts,
            withdrawals,
            roster,
            pool,
            draining,
        }
    }

    /// A proxy with these settings and no writer, whose cache therefore stays empty.
    #[cfg(test)]
    pub fn without_upkeep(settings: &str, backend: String) -> Self {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, format!("{settings}\n[[group]]\nfill = ['t.id']")).unwrap();
        let source = crate::config::Source::read(file.path()).unwrap();
        let config = Config::from_source(&source, Some(backend)).unwrap();
        let cache = Arc::new(Cache::new(config.max_staleness));
        let withdrawals = Arc::new(Withdrawals::new(Arc::clone(&cache)));
        Self::new(
            Arc::new(config),
            cache,
            mpsc::channel(1).0,
            mpsc::channel(1).0,
            mpsc::channel(1).0,
            withdrawals,
        )
    }

    /// The running configuration. `CACHE RELOAD` and the learner replace it.
    pub fn config(&self) -> Arc<Config> {
        self.config.load_full()
    }

    pub fn set_config(&self, config: Arc<Config>) {
        self.cache.sampler.set_rate(config.sample_rate);
        self.pool.set_config(Arc::clone(&config));
        self.config.store(config);
    }

    /// Whether the proxy is shutting down, and only waits for open transactions to end.
    pub fn is_draining(&self) -> bool {
        self.draining.load(SeqCst)
    }

    pub fn start_draining(&self) {
        self.draining.store(true, SeqCst);
    }
}
