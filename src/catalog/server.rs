//! The backend as a whole: its version, its identity and its locale.

use serde::Deserialize;

/// The expression for a [`Server::started`].
pub const STARTED_SQL: &str = "(extract(epoch FROM pg_catalog.pg_postmaster_start_time()) OPERATOR(pg_catalog.*) 1e6)::pg_catalog.int8";

#[derive(Deserialize, Default, Clone)]
pub struct Server {
    pub major: u32,
    pub minor: u32,
    /// When it was started, in microseconds since 1970. This tells it from every other server, also
    /// from a promoted standby, which has the same system identifier and the same OIDs.
    pub started: i64,
    pub role: String,
    pub wal_level: String,
    pub in_recovery: bool,
    pub locale: Locale,
    /// The OIDs of `pg_current_wal_flush_lsn`, `pg_current_wal_insert_lsn` and
    /// `pg_postmaster_start_time`.
    pub flush_function: u32,
    pub insert_function: u32,
    pub start_function: u32,
    /// Whether every role may call those three.
    pub fences_allowed: bool,
    /// Whether every role may call the functions by which we read a session's state.
    pub settings_visible: bool,
}

impl Server {
    /// Whether its stream can miss a table for good that is published while a write to it is open.
    pub fn can_miss_new_tables(&self) -> bool {
        let mended_in = [(14, 18), (15, 13), (16, 9), (17, 5)];
        mended_in.iter().any(|&(major, minor)| self.major == major && self.minor < minor)
    }

    /// Fails unless `client` is connected to this very server.
    pub async fn confirm(&self, client: &tokio_postgres::Client) -> anyhow::Result<()> {
        let started = client.query_one(&format!("SELECT {STARTED_SQL}"), &[]).await?;
        self.confirm_start(started.try_get(0)?)
    }

    pub fn confirm_start(&self, started: i64) -> anyhow::Result<()> {
        anyhow::ensure!(
            started == self.started,
            "the backend's address now leads to another server"
        );
        Ok(())
    }
}

/// How a database encodes and orders text.
#[derive(Deserialize, Default, Clone, PartialEq, Eq)]
pub struct Locale {
    pub encoding: String,
    pub collate: String,
    pub ctype: String,
    /// `c` for libc, `i` for ICU, `b` for built in.
    pub provider: String,
    pub name: Option<String>,
    pub rules: Option<String>,
    pub version: Option<String>,
    /// A hash of some words as it sorts and folds them.
    pub sample: String,
}
