//! The accache processes of a benchmark: starting them, querying them, and uninstalling them.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use tokio::process::Command;
use toml::{Table, Value};

use super::backend::Backend;
use super::process::{Process, START_TIMEOUT, free_port, loopback};
use super::scenario::{Case, Preload};
use crate::config::Consistency;
use crate::wire::{Address, Connection};

/// How many values one `CACHE LOAD` names.
const LOAD_BATCH: usize = 10_000;

/// A running `accache serve`. Dropping this stops and uninstalls it.
pub struct Proxy {
    pub address: Address,
    pub load_times: LoadTimes,
    // Fields are dropped in order, and the process must end before it can be uninstalled.
    pub process: Process,
    _installation: Installation,
}

/// How long the case's `load` took.
#[derive(Default, Clone, Copy)]
pub struct LoadTimes {
    pub all: Option<Duration>,
    /// The round trips of all the proxy's connections during the load, if they go through a delayed
    /// link.
    pub round_trips: Option<u64>,
    pub evict_one: Option<Duration>,
    pub fill_one: Option<Duration>,
}

/// A generated configuration file, and the backend URL that overrides the one in it. Dropping this
/// runs `accache uninstall`.
struct Installation(PathBuf, Option<String>);

impl Installation {
    fn command(&self, verb: &str) -> anyhow::Result<Command> {
        let mut command = Command::new(std::env::current_exe()?);
        command.arg(verb).arg(&self.0).stdin(Stdio::null());
        command.envs(self.1.iter().map(|url| ("ACCACHE_BACKEND", url)));
        crate::store::tie_to_us(&mut command);
        Ok(command)
    }
}

impl Drop for Installation {
    fn drop(&mut self) {
        let output =
            self.command("uninstall").and_then(|command| Ok(command.into_std().output()?));
        if let Some(failed) = output.ok().filter(|output| !output.status.success()) {
            tracing::warn!("{}", String::from_utf8_lossy(&failed.stderr).trim());
        }
    }
}

impl Proxy {
    /// Starts a proxy with the scenario's cache groups, and waits until it has loaded its values.
    pub async fn start(
        folder: &Path,
        case: &Case,
        level: Option<Consistency>,
        backend: &Backend,
        target: &Address,
    ) -> anyhow::Result<Self> {
        let address = loopback(target, free_port()?);
        let mut config: Table = toml::from_str(&backend.config.text)?;
        config.retain(|key, _| !["monitor", "web", "tls"].contains(&key));
        // A unique name keeps this proxy from changing the publication of one that is in real use.
        config.insert("name".into(), format!("accache_bench_{}", address.host().port).into());
        config.insert("listen".into(), format!("127.0.0.1:{}", address.host().port).into());
        config.extend(level.map(|level| ("consistency".into(), level.name().into())));
        let mut store = config
            .remove("store")
            .and_then(|store| store.try_into::<Table>().ok())
            .unwrap_or_default();
        store.retain(|key, _| !["dir", "url"].contains(&key));
        if let Some(Value::String(programs)) = store.get_mut("bin_dir") {
            *programs =
                std::path::absolute(backend.config.resolve(programs))?.to_string_lossy().into();
        }
        store.extend(case.max_size.clone().map(|size| ("max_size".into(), size.into())));
        store.insert("dir".into(), format!("store_{}", address.host().port).into());
        config.insert("store".into(), store.into());
        // The file may hold the backend's password. A `NamedTempFile` is readable only by its
        // owner.
        let (_, file) = tempfile::NamedTempFile::new_in(folder)?.keep()?;
        std::fs::write(&file, toml::to_string(&config)?)?;
        let installation = Installation(file.clone(), backend.url(target));
        let serve = installation.command("serve")?;
        let process = Process::start(serve, file.with_extension("log"), &address).await?;
        let mut proxy = Self {
            address,
            load_times: LoadTimes::default(),
            process,
            _installation: installation,
        };
        let began = Instant::now();
        loop {
            let status = proxy.status().await?;
            if status["state"] == "serving" {
                break;
            }
            ensure!(
                began.elapsed() < START_TIMEOUT,
                "accache does not serve: {}",
                status["reason"]
            );
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        if let Some(preload) = &case.load {
            proxy.load_times =
                proxy.load(preload, backend).await.context("cannot load the case's values")?;
        }
        Ok(proxy)
    }

    async fn load(
        &self,
        Preload { column, from, to, singly }: &Preload,
        backend: &Backend,
    ) -> anyhow::Result<LoadTimes> {
        let mut admin = Connection::open(&self.address, &[]).await?;
        let mut timed = async |verb: &str, values: &[String]| {
            let began = Instant::now();
            for values in values.chunks(LOAD_BATCH) {
                admin.query(&format!("CACHE {verb} {column} IN ({})", values.join(", "))).await?;
            }
            anyhow::Ok(began.elapsed())
        };
        let values: Vec<_> = (*from..=*to).map(|value| value.to_string()).collect();
        let before = backend.round_trips.count();
        let all = Some(timed("LOAD", &values).await?);
        let round_trips = Some(backend.round_trips.count() - before).filter(|&count| count > 0);
        let (mut evictions, mut fills) = (Vec::new(), Vec::new());
        for value in values.chunks(1).take(*singly) {
            evictions.push(timed("EVICT", value).await?);
            fills.push(timed("LOAD", value).await?);
        }
        let median = |mut times: Vec<Duration>| {
            times.sort();
            times.get(times.len() / 2).copied()
        };
        Ok(LoadTimes { all, round_trips, evict_one: median(evictions), fill_one: median(fills) })
    }

    pub async fn ask(&self, sql: &str) -> anyhow::Result<Vec<Vec<String>>> {
        Connection::open(&self.address, &[]).await?.query(sql).await
    }

    /// The rows of `SHOW CACHE STATUS` by name, plus `queries`, the total calls of all shapes.
    pub async fn status(&self) -> anyhow::Result<HashMap<String, String>> {
        let mut admin = Connection::open(&self.address, &[]).await?;
        let rows = admin.query("SHOW CACHE STATUS").await?;
        let shapes = admin.query("SHOW CACHE QUERIES").await?;
        let queries: u64 = shapes.iter().flat_map(|row| row[1].parse::<u64>()).sum();
        let pairs = rows.into_iter().map(|row| (row[0].clone(), row[1].clone()));
        Ok(pairs.chain([("queries".into(), queries.to_string())]).collect())
    }
}
