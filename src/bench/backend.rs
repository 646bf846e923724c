//! The backend of a benchmark: a cluster with the scenario's data, or the user's own.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};

use super::link;
use super::process::{free_port, loopback};
use super::scenario::{Case, Scenario};
use crate::config::{Config, Source};
use crate::server::workers::start_thread;
use crate::store::{Binaries, Cluster, Home};
use crate::wire::{Address, Connection};

/// The PostgreSQL that all contestants stand in front of.
pub struct Backend {
    pub address: Address,
    pub version: String,
    pub config: Source,
    pub pgbench: PathBuf,
    /// The round trips of all delayed links to the backend.
    pub round_trips: link::RoundTrips,
    /// The cluster that we started. `None` if the backend is the user's.
    own: Option<(Cluster, Home)>,
}

impl Backend {
    pub async fn prepare(scenario: &Scenario, folder: &Path) -> anyhow::Result<Self> {
        let (config, binaries) = (scenario.config.clone(), Binaries::find(None, None)?);
        let pgbench = Some(binaries.folder.join("pgbench")).filter(|path| path.exists());
        ensure!(
            binaries.major >= 15 || scenario.cases.iter().all(|case| case.max_tries == 1),
            "max_tries needs pgbench 15 or later, and {} has PostgreSQL {}\n  \
             help: install a later one, or set ACCACHE_PG_BIN to its folder",
            binaries.folder.display(),
            binaries.major
        );
        let port = free_port()?;
        let given = if scenario.data.is_empty() {
            std::env::var("ACCACHE_BACKEND").ok()
        } else {
            Some(url(port))
        };
        let address = Config::from_source(&config, given)?.backend;
        let mut own = None;
        if !scenario.data.is_empty() {
            let home = Home::claim(&folder.join("backend"))?;
            let clients = scenario.cases.iter().map(Case::clients).max().unwrap_or(0);
            // PgBouncer and pgpool-II keep their connections between turns.
            let connections = format!("max_connections={}", 3 * clients + 100);
            let settings = [
                "wal_level=logical",
                "shared_buffers=512MB",
                "fsync=on",
                "listen_addresses=127.0.0.1",
                &connections,
            ];
            let cluster = home.start_on(&binaries, port, &settings.map(String::from)).await?;
            populate(&own.insert((cluster, home)).0, &scenario.data).await?;
        }
        let mut connection = Connection::open(&address, &[])
            .await
            .with_context(|| format!("cannot connect to {address}"))?;
        let version = connection.query("SHOW server_version").await?.concat().concat();
        let (pgbench, round_trips) =
            (pgbench.unwrap_or("pgbench".into()), link::RoundTrips::default());
        Ok(Self { address, version, config, pgbench, round_trips, own })
    }

    /// The URL that takes the place of the configuration's, unless the backend is the user's.
    pub fn url(&self, target: &Address) -> Option<String> {
        self.own.as_ref().map(|_| url(target.host().port))
    }

    /// An address at which the backend is `latency` away, as a round trip.
    pub async fn behind_link(&self, latency: Duration) -> anyhow::Result<Address> {
        let Some((cluster, _)) = self.own.as_ref().filter(|_| !latency.is_zero()) else {
            return Ok(self.address.clone());
        };
        let socket = cluster.socket_folder().join(format!(".s.PGSQL.{}", self.address.host().port));
        // The link gets its own thread, since this one blocks while it waits for a child process to
        // end, and that process may still need the backend.
        let link =
            start_thread("link")?.spawn(link::start(socket, latency / 2, self.round_trips.clone()));
        Ok(loopback(&self.address, link.await??.port()))
    }

    /// Runs the case's `tally` query on the backend, if it has one.
    pub async fn tally(&self, case: &Case) -> anyhow::Result<Option<i64>> {
        let Some(sql) = &case.tally else { return Ok(None) };
        let rows = Connection::open(&self.address, &[])
            .await?
            .query(sql)
            .await
            .context("the tally failed")?;
        Ok(Some(rows.concat().concat().parse().context("the tally is not one whole number")?))
    }

    pub async fn stop(self) {
        if let Some((cluster, _home)) = self.own {
            cluster.stop().await;
        }
    }
}

fn url(port: u16) -> String {
    format!("postgres://bench@127.0.0.1:{port}/bench?sslmode=disable")
}

async fn populate(cluster: &Cluster, data: &[Source]) -> anyhow::Result<()> {
    let mut admin = Connection::open(&cluster.address("postgres"), &[]).await?;
    let mut owner = cluster.open_database("bench", "bench").await?;
    for file in data {
        // One by one, since VACUUM cannot be part of a longer query.
        for statement in statements(&file.text) {
            owner
                .query(statement)
                .await
                .with_context(|| format!("cannot run {}", file.path.display()))?;
        }
    }
    admin.query("CHECKPOINT").await.map(drop)
}

fn statements(sql: &str) -> Vec<&str> {
    let Some(tokens) = crate::sql::lexer::tokens(sql) else { return vec![sql] };
    let each = tokens.split(|token| token.is(";"));
    each.filter_map(|tokens| Some(&sql[tokens.first()?.start..tokens.last()?.end()])).collect()
}
