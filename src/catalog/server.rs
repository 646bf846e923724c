//! The backend as a whole: its version, its identity and its locale.

use std::collections::{HashMap, HashSet};

use serde::Deserialize;

/// The SQL expression that gives [`Server::started`].
pub const STARTED_SQL: &str = "(extract(epoch FROM pg_catalog.pg_postmaster_start_time()) OPERATOR(pg_catalog.*) 1e6)::pg_catalog.int8";

/// The query that gives [`Server::defaults`], under any `search_path`.
pub const DEFAULTS_SQL: &str = "SELECT pg_catalog.hashtextextended(ARRAY( \
    SELECT pg_catalog.concat_ws(' ', setdatabase, setrole, xmin) FROM pg_catalog.pg_db_role_setting \
    ORDER BY setdatabase, setrole)::pg_catalog.text, 0)";

/// The backend's version and state, and the role as which we are connected to it.
#[derive(Deserialize, Default, Clone)]
#[expect(clippy::struct_excessive_bools, reason = "independent facts")]
pub struct Server {
    pub major: u32,
    pub minor: u32,
    /// When the server was started, in microseconds since 1970. We use this as its identity. The
    /// system identifier would not do, since a promoted standby has the same one, and the same
    /// OIDs.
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
    /// Whether every role may read `pg_namespace`.
    pub schemas_visible: bool,
    /// A hash of all `ALTER ROLE … SET` and `ALTER DATABASE … SET`. Sessions that log in under the same
    /// hash with the same start-up packet start alike. It is `None` if that cannot be relied on: because a
    /// trigger runs at each login, or because some roles may not read the hash or call `set_config`.
    pub defaults: Option<i64>,
    /// Whether some sessions start under another role than they log in as.
    pub has_default_role: bool,
    /// The roles that may connect to the database, with their OIDs.
    pub logins: HashMap<String, u32>,
    /// The prefixes of custom settings that belong to an extension or a library, in lower case.
    pub setting_prefixes: HashSet<String>,
}

impl Server {
    /// Whether this release has a fault in logical decoding: if a table is added to a publication
    /// while a transaction that writes to it is open, the stream may omit its later changes too.
    pub fn can_miss_new_tables(&self) -> bool {
        let mended_in = [(14, 18), (15, 13), (16, 9), (17, 5)];
        mended_in.iter().any(|&(major, minor)| self.major == major && self.minor < minor)
    }

    /// Fails unless `client` is connected to this very server.
    pub async fn confirm(&self, client: &tokio_postgres::Client) -> anyhow::Result<()> {
        let started = client.query_one(&format!("SELECT {STARTED_SQL}"), &[]).await?;
        self.confirm_start(started.try_get(0)?)
    }

    /// Fails unless `started`, a result of [`STARTED_SQL`], comes from this very server.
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
    /// A hash of how the database sorts some words and changes their case. Two systems can give one
    /// locale name different meanings, and this shows it.
    pub sample: String,
}
