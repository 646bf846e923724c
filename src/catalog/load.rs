//! Reading the catalog and its fingerprint from the backend.

use anyhow::Context;
use parking_lot::Mutex;
use tokio_postgres::{Client, Statement};

use super::{Catalog, Lsn, Snapshot};
use crate::config::Config;
use crate::wire::connect_daemon;

/// Takes the configured table names as `$1` and the publication's name as `$2`.
pub const TABLE_FINGERPRINT_SQL: &str = include_str!("tables.sql");
pub const LOCALE_SQL: &str = include_str!("locale.sql");

/// What one heartbeat saw.
pub struct Pulse {
    pub fingerprint: String,
    pub snapshot: Snapshot,
    pub flushed: Lsn,
    pub inserted: Lsn,
    /// `synchronous_standby_names`.
    pub standbys: String,
}

/// A connection to the backend that reads its catalog.
pub struct CatalogReader {
    pub client: Client,
    /// Statements that the last catalog called for, and that a lock was in the way of.
    pub postponed: Mutex<Vec<String>>,
    search_path: Vec<String>,
    pulse: Statement,
}

impl CatalogReader {
    pub async fn connect(config: &Config) -> anyhow::Result<Self> {
        let client = connect_daemon(&config.backend, &format!("{} heartbeat", config.name)).await?;
        let path = "SELECT pg_catalog.current_schemas(false)::pg_catalog.text[]";
        let search_path = client.query_one(path, &[]).await?.try_get(0)?;
        // With this path PostgreSQL qualifies every name that it prints, and no user's function
        // runs under our role. Printing a definition takes a lock, which a migration may hold.
        let settings = "SET search_path = pg_catalog; SET lock_timeout = '500ms'; \
            SET plan_cache_mode = force_generic_plan";
        client.batch_execute(settings).await?;
        let pulse = format!(
            "{} SELECT (TABLE table_fingerprint) || '/' || (TABLE rest_fingerprint), \
             pg_current_snapshot()::text, pg_current_wal_flush_lsn()::text, \
             pg_current_wal_insert_lsn()::text, current_setting('synchronous_standby_names')",
            fingerprints()
        );
        let pulse = client.prepare(&pulse).await;
        let pulse =
            pulse.context("cannot read the catalog; accache needs PostgreSQL 14 or later")?;
        Ok(Self { client, postponed: Mutex::default(), search_path, pulse })
    }

    pub async fn catalog(&self, config: &Config) -> anyhow::Result<Catalog> {
        let sql = format!(
            "{}, locale AS ({LOCALE_SQL}), {} SELECT document::text FROM catalog",
            fingerprints(),
            include_str!("catalog.sql")
        );
        let row = self.client.query_one(&sql, &[&config.table_names(), &config.name]).await;
        let mut catalog: Catalog =
            serde_json::from_str(row.context("cannot read the catalog")?.try_get(0)?)?;
        catalog.search_path.clone_from(&self.search_path);
        Ok(catalog)
    }

    pub async fn pulse(&self, config: &Config) -> anyhow::Result<Pulse> {
        let row =
            self.client.query_one(&self.pulse, &[&config.table_names(), &config.name]).await?;
        Ok(Pulse {
            fingerprint: row.try_get(0)?,
            snapshot: row.try_get::<_, &str>(1)?.parse()?,
            flushed: row.try_get::<_, &str>(2)?.parse()?,
            inserted: row.try_get::<_, &str>(3)?.parse()?,
            standbys: row.try_get(4)?,
        })
    }
}

fn fingerprints() -> String {
    format!(
        "WITH RECURSIVE {}, table_fingerprint(hash) AS ({TABLE_FINGERPRINT_SQL}), \
         rest_fingerprint(hash) AS ({})",
        include_str!("named.sql"),
        include_str!("rest.sql")
    )
}
