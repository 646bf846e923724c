//! Reading the catalog and its fingerprint from the backend.

use std::collections::HashSet;
use std::sync::Arc;

use anyhow::Context;
use arc_swap::ArcSwap;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, Statement};

use super::drift::Drift;
use super::{Catalog, Lsn, Scope, Snapshot};
use crate::config::{Config, TableName};
use crate::wire::connect_daemon;

/// The query that gives the current database's [`super::Locale`] as JSON.
pub const LOCALE_SQL: &str = include_str!("locale.sql");

/// The backend's state as one heartbeat read it: the catalog's fingerprint, the current snapshot,
/// and the WAL's flush and insert positions.
pub struct Pulse {
    pub fingerprint: String,
    pub snapshot: Snapshot,
    pub flushed: Lsn,
    pub inserted: Lsn,
    /// `synchronous_standby_names`.
    pub standbys: String,
}

/// The last fingerprint that was computed, and the conditions under which it is still valid.
struct LastFingerprint {
    /// The snapshot, and the time when `postgresql.conf` was loaded. While both stay the same, no
    /// transaction has ended and no setting was reloaded, so the fingerprint cannot have changed.
    moment: String,
    scope: Scope,
    fingerprint: String,
    /// A hash of the names of all relations.
    names: String,
}

/// A connection to the backend that reads its catalog.
pub struct CatalogReader {
    pub client: Client,
    major: u32,
    /// Our role's effective `search_path`, by which the configuration's names are resolved.
    search_path: Vec<String>,
    /// Our role's `search_path` as it is written, including the schemas that the role may not use.
    pub written_path: Vec<String>,
    pulse: Statement,
    known: Option<LastFingerprint>,
    drift: Drift,
    plain_names: Arc<ArcSwap<HashSet<String>>>,
}

impl CatalogReader {
    /// `purpose` is shown in `pg_stat_activity`, after the proxy's name.
    pub async fn connect(config: &Config, purpose: &str) -> anyhow::Result<Self> {
        let client = connect_daemon(&config.backend, &format!("{} {purpose}", config.name)).await?;
        let facts = "SELECT pg_catalog.current_schemas(false)::pg_catalog.text[], \
            pg_catalog.current_setting('search_path'), pg_catalog.current_setting('server_version_num')";
        let facts = client.query_one(facts, &[]).await?;
        let written = facts.try_get::<_, &str>(1)?.split(',').filter_map(TableName::parse);
        let major = facts.try_get::<_, &str>(2)?.parse::<u32>()? / 10_000;
        // With only `pg_catalog` on the path, PostgreSQL qualifies every other name that it prints,
        // and no user's function can run under our role. The lock timeout is there because printing
        // a definition takes a lock, which a migration may hold for long.
        let settings = "SET search_path = pg_catalog; SET lock_timeout = '500ms'; \
            SET plan_cache_mode = force_generic_plan; SET max_parallel_workers_per_gather = 0";
        client.batch_execute(settings).await?;
        // The subqueries in a `CASE` run only if their arm is taken, so the fingerprint is computed
        // only if the moment differs from the last one, which is `$4`.
        let pulse = format!(
            "{} SELECT moment, pg_current_snapshot()::text, pg_current_wal_flush_lsn()::text, \
             pg_current_wal_insert_lsn()::text, current_setting('synchronous_standby_names'), \
             CASE WHEN moment <> $4 THEN ARRAY[(TABLE table_fingerprint) || '/' || (TABLE rest_fingerprint), \
               (SELECT concat(every) FROM name_hashes)] END \
             FROM concat(pg_current_snapshot(), ' ', pg_conf_load_time()) moment",
            fingerprints()
        );
        let pulse = client.prepare(&for_version(&pulse, major)).await;
        Ok(Self {
            pulse: pulse
                .context("cannot read the catalog; accache needs PostgreSQL 14 or later")?,
            client,
            major,
            search_path: facts.try_get(0)?,
            written_path: written.map(|schema| schema.name).collect(),
            known: None,
            drift: Drift::default(),
            plain_names: Arc::default(),
        })
    }

    fn scope(&self, config: &Config) -> Scope {
        let schemas = [&self.search_path[..], &self.written_path, &config.schema_names()].concat();
        Scope { names: config.table_names(), schemas }
    }

    /// Reads the catalog, and tries again a few times if a migration gets in the way.
    pub async fn catalog(&self, config: &Config) -> anyhow::Result<Catalog> {
        const TRIES: usize = 3;
        for _ in 1..TRIES {
            match self.read_catalog(config).await {
                Err(error) if met_a_migration(&error) => {}
                result => return result,
            }
        }
        self.read_catalog(config).await
    }

    async fn read_catalog(&self, config: &Config) -> anyhow::Result<Catalog> {
        let sql = format!(
            "{}, locale AS ({LOCALE_SQL}), {}, {} SELECT document::text FROM catalog",
            fingerprints(),
            include_str!("versions.sql"),
            include_str!("catalog.sql"),
        );
        let scope = self.scope(config);
        let arguments: [&(dyn ToSql + Sync); 3] = [&scope.names, &config.name, &scope.schemas];
        let document = self.texts(&for_version(&sql, self.major), &arguments).await;
        let mut catalog: Catalog =
            serde_json::from_str(&document.context("cannot read the catalog")?.concat())?;
        catalog.search_path.clone_from(&self.search_path);
        (catalog.scope, catalog.plain_names) = (scope, Arc::clone(&self.plain_names));
        catalog.drifted = self.drift.find(&self.client, &catalog).await?;
        Ok(catalog)
    }

    /// Runs a query with one column of text, and replaces what has no form in UTF-8 by U+FFFD. A
    /// name in a `SQL_ASCII` database may be any bytes, and even `WIN1252` has some that are no
    /// character. If the server's conversion fails on one, all bytes beyond ASCII are replaced.
    async fn texts(
        &self,
        sql: &str,
        arguments: &[&(dyn ToSql + Sync)],
    ) -> Result<Vec<String>, tokio_postgres::Error> {
        let in_encoding = async |encoding: &str, decode: fn(&[u8]) -> String| {
            let sql = format!("SELECT convert_to(text, {encoding}) FROM ({sql}) texts(text)");
            let rows = self.client.query(&sql, arguments).await?;
            rows.iter()
                .map(|row| row.try_get(0).map(decode))
                .collect::<Result<_, tokio_postgres::Error>>()
        };
        let utf8 = "CASE getdatabaseencoding() WHEN 'SQL_ASCII' THEN 'SQL_ASCII' ELSE 'UTF8' END";
        let ascii = |bytes: &[u8]| {
            let kept = |&byte: &u8| {
                if byte.is_ascii() { byte.into() } else { char::REPLACEMENT_CHARACTER }
            };
            bytes.iter().map(kept).collect()
        };
        match in_encoding(utf8, |bytes| String::from_utf8_lossy(bytes).into()).await {
            Err(error) if error.code() == Some(&SqlState::UNTRANSLATABLE_CHARACTER) => {
                in_encoding("getdatabaseencoding()", ascii).await
            }
            texts => texts,
        }
    }

    /// Reads the backend's WAL positions and its catalog's fingerprint. The fingerprint is computed
    /// only if a transaction has ended or the settings were reloaded since the last call, so an
    /// idle backend has next to no work.
    pub async fn pulse(&mut self, config: &Config) -> anyhow::Result<Pulse> {
        let scope = self.scope(config);
        let known = self.known.take().filter(|known| known.scope == scope);
        let moment = known.as_ref().map_or("", |known| &known.moment);
        let arguments: [&(dyn ToSql + Sync); 4] =
            [&scope.names, &config.name, &scope.schemas, &moment];
        let row = self.client.query_one(&self.pulse, &arguments).await?;
        let hashes: Option<Vec<String>> = row.try_get(5)?;
        let known = if let Some(Ok([fingerprint, names])) = hashes.map(<[String; 2]>::try_from) {
            if known.is_none_or(|known| known.names != names) {
                self.read_plain_names().await?;
            }
            LastFingerprint { moment: row.try_get(0)?, scope, fingerprint, names }
        } else {
            known.context("the catalog has no fingerprint")?
        };
        Ok(Pulse {
            fingerprint: self.known.insert(known).fingerprint.clone(),
            snapshot: row.try_get::<_, &str>(1)?.parse()?,
            flushed: row.try_get::<_, &str>(2)?.parse()?,
            inserted: row.try_get::<_, &str>(3)?.parse()?,
            standbys: row.try_get(4)?,
        })
    }

    /// Refreshes [`Catalog::plain_names`], which all catalogs from this reader share.
    async fn read_plain_names(&self) -> anyhow::Result<()> {
        let sql = "SELECT DISTINCT relname::text FROM pg_class WHERE relpersistence <> 't' \
            AND NOT relrowsecurity AND (relkind IN ('r', 'p', 'm', 'S') OR (relkind = 'v' AND oid < 16384))";
        self.plain_names.store(Arc::new(self.texts(sql, &[]).await?.into_iter().collect()));
        Ok(())
    }

    /// Whether all of these relations are locked against readers.
    pub async fn are_all_locked(&self, relations: &[u32]) -> anyhow::Result<bool> {
        let sql = "SELECT $1 <@ ARRAY(SELECT relation FROM pg_locks WHERE mode = 'AccessExclusiveLock' \
            AND database = (SELECT oid FROM pg_database WHERE datname = current_database()))";
        Ok(self.client.query_one(sql, &[&relations]).await?.try_get(0)?)
    }
}

/// Whether the error may come from a concurrent migration, which holds a lock or has dropped what
/// we were reading. It is then worth trying again.
pub fn met_a_migration(error: &anyhow::Error) -> bool {
    let passing =
        [SqlState::LOCK_NOT_AVAILABLE, SqlState::UNDEFINED_TABLE, SqlState::INTERNAL_ERROR];
    let state = error.downcast_ref::<tokio_postgres::Error>().and_then(tokio_postgres::Error::code);
    state.is_some_and(|state| passing.contains(state)) || error.is::<serde_json::Error>()
}

/// The query for [`Catalog::table_fingerprint`]. It takes a [`Scope`]'s names as `$1`, the
/// publication's name as `$2` and the scope's schemas as `$3`.
pub fn table_fingerprint_sql(major: u32) -> String {
    for_version(include_str!("tables.sql"), major)
}

/// Adapts one of our catalog queries to a server of this major version.
fn for_version(sql: &str, major: u32) -> String {
    // PostgreSQL 14 cannot publish whole schemas, so an empty table stands in for their catalog.
    let none = "(SELECT 0::oid AS oid, 0::oid AS pnpubid, 0::oid AS pnnspid WHERE false)";
    if major < 15 { sql.replace("pg_publication_namespace", none) } else { sql.into() }
}

/// The `WITH` clause that defines both halves of the fingerprint. It takes the same parameters as
/// [`table_fingerprint_sql`].
fn fingerprints() -> String {
    format!(
        "WITH RECURSIVE {}, table_fingerprint(hash) AS ({}), rest_fingerprint(hash) AS ({})",
        include_str!("named.sql"),
        include_str!("tables.sql"),
        include_str!("rest.sql")
    )
}
