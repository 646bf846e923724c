//! A contestant while it runs: starting it, measuring its turns, and checking its answers.

use std::path::{Path, PathBuf};

use anyhow::ensure;
use tempfile::TempDir;

use super::backend::Backend;
use super::contestant::Contestant;
use super::pgbench::Pgbench;
use super::process::{Process, free_port, loopback};
use super::proxies::Proxy;
use super::report::{CacheUse, Turn};
use super::scenario::Case;
use super::{limit, peers};
use crate::wire::{Address, Connection};

/// A contestant that accepts clients. Dropping this stops it.
pub struct Running {
    contestant: Contestant,
    addresses: Vec<Address>,
    proxies: Vec<Proxy>,
    peer: Option<Process>,
    pgbench: PathBuf,
    /// The transactions per second of the warm-up, from which pgbench's sampling rate is computed.
    /// `None` before the warm-up.
    rate: Option<f64>,
    folder: TempDir,
}

impl Running {
    /// Starts `contestant`, which reaches the backend at `target`. Its files go into a new folder
    /// in `parent`.
    pub async fn start(
        contestant: Contestant,
        case: &Case,
        backend: &Backend,
        target: &Address,
        parent: &Path,
    ) -> anyhow::Result<Self> {
        let folder = tempfile::tempdir_in(parent)?;
        std::fs::set_permissions(&folder, std::os::unix::fs::PermissionsExt::from_mode(0o711))?;
        let (mut proxies, mut peer) = (Vec::new(), None);
        let (own, path) = (loopback(target, free_port()?), folder.path());
        let addresses = match contestant {
            Contestant::Backend => vec![target.clone()],
            Contestant::Limit => vec![loopback(target, limit::port().await?)],
            Contestant::PgBouncer => {
                peer = Some(peers::pgbouncer(path, &own, target, case.clients()).await?);
                vec![own]
            }
            Contestant::Pgpool => {
                peer = Some(peers::pgpool(path, &own, target, case.clients()).await?);
                vec![own]
            }
            Contestant::Accache(level) => {
                for _ in 0..case.proxies {
                    proxies.push(Proxy::start(path, case, level, backend, target).await?);
                }
                proxies.iter().map(|proxy| proxy.address.clone()).collect()
            }
        };
        Ok(Self {
            contestant,
            addresses,
            proxies,
            peer,
            pgbench: backend.pgbench.clone(),
            rate: None,
            folder,
        })
    }

    fn pgbench<'a>(&'a self, case: &'a Case) -> Pgbench<'a> {
        Pgbench { program: &self.pgbench, folder: self.folder.path(), case }
    }

    /// Runs the case for its warm-up time, unless this contestant is warm already.
    pub async fn warm_up(&mut self, case: &Case, backend: &Address) -> anyhow::Result<()> {
        if self.rate.is_none() {
            self.rate = Some(
                self.pgbench(case).run(&self.addresses, backend, case.warm_up, None).await?.rate,
            );
        }
        Ok(())
    }

    /// Runs the case once, and measures it. `target` is the address at which the contestant reaches
    /// the backend.
    pub async fn take_turn(
        &self,
        case: &Case,
        backend: &Backend,
        target: &Address,
    ) -> anyhow::Result<Turn> {
        let (before, sum_before) = (self.cache_use().await?, backend.tally(case).await?);
        let load =
            self.pgbench(case).run(&self.addresses, target, case.duration, self.rate).await?;
        let cache = self.cache_use().await?.zip(before).map(|(after, before)| after.since(&before));
        let growth =
            backend.tally(case).await?.zip(sum_before).map(|(after, before)| after - before);
        let lost_updates = growth.map(|growth| load.write_count.cast_signed() - growth);
        Ok(Turn { load, cache, lost_updates })
    }

    async fn cache_use(&self) -> anyhow::Result<Option<CacheUse>> {
        let mut all = CacheUse::default();
        for proxy in &self.proxies {
            let status = proxy.status().await?;
            let number = |name: &str| status[name].parse::<u64>().unwrap_or(0);
            all.hits += number("hits");
            all.queries += number("queries");
            all.statements += number("hits") + number("relayed");
            all.rows += number("rows");
            all.lag_ms = all.lag_ms.max(status["lag_ms"].parse().ok());
            all.memory = all.memory.max(proxy.process.memory());
            all.load_times = proxy.load_times;
        }
        if self.peer.is_some() && self.contestant == Contestant::Pgpool {
            let rows = Connection::open(&self.addresses[0], &[])
                .await?
                .query("SHOW pool_cache")
                .await?
                .concat();
            let [hits, misses] =
                [0, 1].map(|at| rows.get(at).and_then(|text| text.parse().ok()).unwrap_or(0));
            return Ok(Some(CacheUse { hits, queries: hits + misses, ..all }));
        }
        Ok((!self.proxies.is_empty()).then_some(all))
    }

    /// Stops the contestant. For accache, this first checks that the store has the backend's rows,
    /// and that a sample of the case's reads gets the backend's answers.
    pub async fn check(self, case: &Case, backend: &Backend) -> anyhow::Result<()> {
        for proxy in &self.proxies {
            let violations = proxy.ask("CACHE VERIFY").await?;
            ensure!(violations.is_empty(), "CACHE VERIFY found: {}", violations[0].join(": "));
            let mut direct = Connection::open(&backend.address, &[]).await?;
            let mut cached = Connection::open(&proxy.address, &[]).await?;
            cached.query("SET accache.consistency = strong").await?;
            for sql in self.pgbench(case).sample_reads(&proxy.address).await? {
                let answer = async |connection: &mut Connection| {
                    let mut rows = connection.query(&sql).await?;
                    rows.sort();
                    anyhow::Ok(rows)
                };
                let (before, own, after) = (
                    answer(&mut direct).await?,
                    answer(&mut cached).await?,
                    answer(&mut direct).await?,
                );
                // The user's own backend may have other writers, so a difference counts only if the
                // backend's answer stayed the same.
                ensure!(
                    own == before || before != after,
                    "the cache's answer differs from the backend's for: {sql}"
                );
            }
        }
        Ok(())
    }
}
