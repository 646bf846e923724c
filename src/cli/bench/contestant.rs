//! The contestants, and one turn of one of them.

use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::ensure;
use serde::Deserialize;
use tempfile::TempDir;

use super::backend::Backend;
use super::pgbench::Pgbench;
use super::process::{Process, free_port, loopback};
use super::proxies::Proxy;
use super::report::{CacheUse, Turn};
use super::scenario::Case;
use super::{limit, peers};
use crate::config::Consistency;
use crate::wire::{Address, Connection};

#[derive(Deserialize, Clone, Copy, PartialEq, Eq)]
#[serde(try_from = "String")]
pub enum Contestant {
    Backend,
    PgBouncer,
    Pgpool,
    Limit,
    /// At this level, or else the configuration's.
    Accache(Option<Consistency>),
}

impl TryFrom<String> for Contestant {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        let folded = name.to_lowercase();
        let level = folded.strip_prefix("accache:").and_then(Consistency::parse);
        Ok(match folded.as_str() {
            "backend" => Self::Backend,
            "pgbouncer" => Self::PgBouncer,
            "pgpool" | "pgpool-ii" => Self::Pgpool,
            "limit" => Self::Limit,
            other if other == "accache" || level.is_some() => Self::Accache(level),
            _ => {
                return Err(format!(
                    "{name} is not backend, pgbouncer, pgpool, limit, accache or accache:LEVEL"
                ));
            }
        })
    }
}

impl fmt::Display for Contestant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Backend => "backend",
            Self::PgBouncer => "PgBouncer",
            Self::Pgpool => "pgpool-II",
            Self::Limit => "limit",
            Self::Accache(None) => "accache",
            Self::Accache(Some(level)) => return write!(f, "accache:{}", level.name()),
        })
    }
}

/// A contestant that takes clients. Dropping it stops it.
pub struct Running {
    contestant: Contestant,
    addresses: Vec<Address>,
    proxies: Vec<Proxy>,
    peer: Option<Process>,
    pgbench: PathBuf,
    /// Its rate so far, by which pgbench is told how many transactions to log.
    rate: Option<f64>,
    folder: TempDir,
}

impl Contestant {
    #[expect(clippy::trivially_copy_pass_by_ref, reason = "it is used on iterators")]
    pub fn is_peer(&self) -> bool {
        matches!(self, Self::PgBouncer | Self::Pgpool)
    }

    /// `target` is its way to the backend.
    pub async fn start(
        self,
        case: &Case,
        backend: &Backend,
        target: &Address,
        parent: &Path,
    ) -> anyhow::Result<Running> {
        let folder = tempfile::tempdir_in(parent)?;
        std::fs::set_permissions(&folder, std::os::unix::fs::PermissionsExt::from_mode(0o711))?;
        let (mut proxies, mut peer) = (Vec::new(), None);
        let (own, path) = (loopback(target, free_port()?), folder.path());
        let addresses = match self {
            Self::Backend => vec![target.clone()],
            Self::Limit => vec![loopback(target, limit::port().await?)],
            Self::PgBouncer => {
                peer = Some(peers::pgbouncer(path, &own, target, case.clients()).await?);
                vec![own]
            }
            Self::Pgpool => {
                peer = Some(peers::pgpool(path, &own, target, case.clients()).await?);
                vec![own]
            }
            Self::Accache(level) => {
                for _ in 0..case.proxies {
                    proxies.push(Proxy::start(path, case, level, backend, target).await?);
                }
                proxies.iter().map(|proxy| proxy.address.clone()).collect()
            }
        };
        Ok(Running {
            contestant: self,
            addresses,
            proxies,
            peer,
            pgbench: backend.pgbench.clone(),
            rate: None,
            folder,
        })
    }
}

impl Running {
    fn pgbench<'a>(&'a self, case: &'a Case) -> Pgbench<'a> {
        Pgbench { program: &self.pgbench, folder: self.folder.path(), case }
    }

    /// Runs the case without measuring, unless that has been done.
    pub async fn warm_up(&mut self, case: &Case, backend: &Address) -> anyhow::Result<()> {
        if self.rate.is_none() {
            self.rate = Some(
                self.pgbench(case).run(&self.addresses, backend, case.warm_up, None).await?.rate,
            );
        }
        Ok(())
    }

    /// Runs the case once, and measures it. `target` is the contestant's way to the backend.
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

    /// Checks that the store has the backend's rows, and that the case's reads get its answers.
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
                // The user's own backend may have other writers.
                ensure!(
                    own == before || before != after,
                    "the cache's answer differs from the backend's for: {sql}"
                );
            }
        }
        Ok(())
    }
}
