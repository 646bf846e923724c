//! Reading the catalog and its fingerprint from the backend.

use std::sync::Arc;

use anyhow::Context;
use arc_swap::ArcSwap;
use tokio_postgres::Client;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::ToSql;

use super::case::CaseMap;
use super::dialect::for_version;
use super::drift::Drift;
use super::plain::PlainNames;
use super::pulse::{Pulse, Question, RELATIONS_SQL, Sign};
use super::{Catalog, DEFAULTS_SQL, Scope};
use crate::config::{Config, TableName};
use crate::wire::connect_daemon;

/// The query that gives the current database's [`super::Locale`] as JSON.
pub const LOCALE_SQL: &str = include_str!("locale.sql");

/// The last fingerprint that was computed. It holds while the scope and the sign stay the same.
struct LastFingerprint {
    sign: Sign,
    scope: Scope,
    fingerprint: String,
    /// The version of [`Catalog::plain_names`].
    plain_version: String,
}

/// A connection to the backend that reads its catalog.
pub struct CatalogReader {
    pub client: Client,
    major: u32,
    /// Our role's effective `search_path`, by which the configuration's names are resolved.
    search_path: Vec<String>,
    /// Our role's `search_path` as it is written, including the schemas that the role may not use.
    pub written_path: Vec<String>,
    /// It is prepared by the first pulse.
    question: Option<Question>,
    known: Option<LastFingerprint>,
    drift: Drift,
    plain_names: Arc<ArcSwap<PlainNames>>,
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
        anyhow::ensure!(
            major >= 14,
            "cannot read the catalog; accache needs PostgreSQL 14 or later"
        );
        // With only `pg_catalog` on the path, PostgreSQL qualifies every other name that it prints,
        // and no user's function can run under our role. The lock timeout is there because printing
        // a definition takes a lock, which a migration may hold for long.
        let settings = "SET search_path = pg_catalog; SET lock_timeout = '500ms'; \
            SET plan_cache_mode = force_generic_plan; SET max_parallel_workers_per_gather = 0";
        client.batch_execute(settings).await?;
        Ok(Self {
            question: None,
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
            "{}, locale AS ({LOCALE_SQL}), defaults AS ({DEFAULTS_SQL}), {}, {} SELECT document::text FROM catalog",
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
        if catalog.server.settings_visible {
            let sql = "SELECT DISTINCT lower(split_part(name, '.', 1)) FROM pg_show_all_settings() \
                WHERE name LIKE '%.%'";
            catalog.server.setting_prefixes.extend(self.texts(sql, &[]).await?);
        }
        catalog.drifted = self.drift.find(&self.client, &catalog).await?;
        if catalog.citext().is_some() {
            catalog.case_map = CaseMap::read(&self.client, &catalog.server.locale).await?;
        }
        Ok(catalog)
    }

    /// Runs a query with one column of text, and replaces what has no form in UTF-8 by U+FFFD. A
    /// name in a `SQL_ASCII` database may be any bytes, and even `WIN1252` has some that are no
    /// character. If the server's conversion fails on one, all bytes beyond ASCII are replaced.
    pub async fn texts(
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
    /// only if there is a sign of a change ([`super::pulse`]).
    pub async fn pulse(&mut self, config: &Config) -> anyhow::Result<Pulse> {
        self.pulse_with(config, false).await
    }

    /// The same, but with `insists` the fingerprint is computed in any case.
    pub async fn pulse_with(&mut self, config: &Config, insists: bool) -> anyhow::Result<Pulse> {
        let scope = self.scope(config);
        let mut question = match self.question.take() {
            Some(question) => question,
            None => Question::prepare(&self.client, self.major, Vec::new()).await?,
        };
        let (mut pulse, sign) = question.ask(&self.client, &config.name).await?;
        pulse.is_stirred = self.known.as_ref().is_none_or(|known| known.sign != sign);
        let known = match self.known.take() {
            Some(known) if !pulse.is_stirred && !insists && known.scope == scope => known,
            earlier => {
                let (known, relations) = self.fingerprint(config, scope, sign).await?;
                pulse.is_thorough = true;
                pulse.is_stirred |= earlier.as_ref().is_some_and(|it| it.sign != known.sign);
                if earlier.is_none_or(|earlier| earlier.plain_version != known.plain_version) {
                    self.read_plain_names().await?;
                }
                // The new question gives a new sign, so the next pulse sees what has happened to
                // these relations before it was prepared.
                if relations != question.relations {
                    question = Question::prepare(&self.client, self.major, relations).await?;
                }
                known
            }
        };
        self.question = Some(question);
        Ok(Pulse { fingerprint: self.known.insert(known).fingerprint.clone(), ..pulse })
    }

    /// Computes the fingerprint, after `sign` was read. Also returns the relations whose changes must
    /// show in later signs.
    async fn fingerprint(
        &self,
        config: &Config,
        scope: Scope,
        sign: Sign,
    ) -> anyhow::Result<(LastFingerprint, Vec<u32>)> {
        // The hash is taken again in this snapshot. A function that was created since the sign was read,
        // and is dropped before the next, would otherwise stay in the fingerprint.
        let sql = format!(
            "{} SELECT (TABLE table_fingerprint) || '/' || (TABLE rest_fingerprint), ({}), ({}), \
             ARRAY({RELATIONS_SQL})",
            fingerprints(),
            include_str!("plain_version.sql"),
            include_str!("glance.sql"),
        );
        let arguments: [&(dyn ToSql + Sync); 3] = [&scope.names, &config.name, &scope.schemas];
        let row = self.client.query_one(&for_version(&sql, self.major), &arguments).await?;
        let sign = Sign { glance: row.try_get(2)?, ..sign };
        let (fingerprint, plain_version) = (row.try_get(0)?, row.try_get(1)?);
        Ok((LastFingerprint { sign, scope, fingerprint, plain_version }, row.try_get(3)?))
    }

    /// Refreshes [`Catalog::plain_names`], which all catalogs from this reader share.
    async fn read_plain_names(&self) -> anyhow::Result<()> {
        let names = PlainNames::read(&self.texts(include_str!("plain.sql"), &[]).await?)?;
        self.plain_names.store(Arc::new(names));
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

/// The `WITH` clause that defines both halves of the fingerprint. It takes the same parameters as
/// [`table_fingerprint_sql`].
fn fingerprints() -> String {
    format!(
        "WITH RECURSIVE {}, {}, table_fingerprint(hash) AS ({}), rest_fingerprint(hash) AS ({})",
        include_str!("named.sql"),
        include_str!("global.sql"),
        include_str!("tables.sql"),
        include_str!("rest.sql")
    )
}
