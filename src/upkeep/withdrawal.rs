//! Taking a table out of the publication ahead of a migration that comes through the proxy.
//!
//! PostgreSQL refuses to update a published table that has no replica identity, so this would fail
//! only because we cache `t`:
//!
//! ```sql
//! BEGIN;
//! ALTER TABLE t ADD tenant int;                 -- from here on, t's lock keeps us out
//! ALTER TABLE t DROP CONSTRAINT t_pkey;
//! UPDATE t SET tenant = 1;
//! ALTER TABLE t ADD PRIMARY KEY (tenant, id);
//! COMMIT;
//! ```
//!
//! The session therefore withdraws `t` before it relays the first `ALTER`, and holds a [`Lease`]
//! until the transaction ends. The heartbeat then publishes `t` again, if it has a key. Should `t`
//! be locked already when its key is about to go, or a `DO` block not say which table it alters,
//! the publication stops publishing updates and deletes altogether, which takes no lock on any table.
//!
//! This needs nothing of the running cache, which between two steps of a migration is often down.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Row};

use crate::cache::Cache;
use crate::config::{Config, quote};
use crate::sql::Alteration;
use crate::wire::connect_daemon;

/// The tables that an alteration of `$1` in schema `$2` concerns: the table of that name, of that
/// index or with a column of that type, and all above and below it by partitioning or inheritance.
/// Without `$1` it concerns all. Of those it gives the ones that role `$5` could alter, and that
/// publication `$3` lists or that have a name in `$4`. Each comes with the names of the indexes and
/// columns by which the stream names the rows of the altered tables.
const CONCERNED: &str = "
    WITH RECURSIVE below(oid) AS (
      SELECT coalesce(indrelid, c.oid)
      FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace LEFT JOIN pg_index ON indexrelid = c.oid
      WHERE relname = $1::text::name AND relpersistence <> 't' AND nspname = coalesce($2::text::name, nspname)
      UNION
      SELECT objid FROM pg_type t JOIN pg_depend ON refclassid = 'pg_type'::regclass AND refobjid = t.oid
      WHERE typname = $1::text::name AND classid = 'pg_class'::regclass AND objsubid > 0
      UNION
      SELECT inhrelid FROM pg_inherits JOIN below ON inhparent = below.oid
    ),
    concerned(oid) AS (
      TABLE below UNION SELECT oid FROM pg_class WHERE $1 IS NULL AND relkind IN ('r', 'p')
      UNION
      SELECT inhparent FROM pg_inherits JOIN concerned ON inhrelid = concerned.oid
    )
    SELECT t.oid, t.oid::regclass::text AS spelled, r.oid IS NOT NULL AS listed,
      t.relreplident::text AS identity, ARRAY(
        SELECT DISTINCT unnest(i.relname || ARRAY(
          SELECT attname FROM pg_attribute WHERE attrelid = a.oid AND attnum = ANY (indkey)))::text
        FROM below JOIN pg_class a USING (oid) JOIN pg_index ON indrelid = a.oid JOIN pg_class i ON i.oid = indexrelid
        WHERE CASE a.relreplident WHEN 'i' THEN indisreplident ELSE indisprimary END
      ) AS key
    FROM concerned JOIN pg_class t USING (oid)
    LEFT JOIN pg_publication_rel r
      ON prrelid = t.oid AND prpubid = (SELECT oid FROM pg_publication WHERE pubname = $3::text::name)
    WHERE (r.oid IS NOT NULL OR t.relname = ANY ($4::text[]::name[]))
      AND NOT EXISTS (
        SELECT FROM pg_roles u WHERE rolname = $5::text::name AND NOT pg_has_role(u.oid, t.relowner, 'MEMBER')
          AND NOT EXISTS (SELECT FROM below JOIN pg_class a USING (oid) WHERE pg_has_role(u.oid, a.relowner, 'MEMBER')))";

/// A table's OID, or `None` for the whole publication.
pub type Held = Option<u32>;

pub struct Withdrawals {
    cache: Arc<Cache>,
    /// Once for each lease that has it.
    held: Mutex<Vec<Held>>,
    /// How many leases have ended.
    ended: AtomicU64,
    /// Whoever has this may change the publication.
    turn: tokio::sync::Mutex<()>,
}

/// Keeps some tables out of the publication until it is dropped.
pub struct Lease {
    withdrawals: Arc<Withdrawals>,
    held: Vec<Held>,
    /// The tables whose locks were in the way. Its own transaction may hold those until it ends.
    locked: Vec<u32>,
}

impl Withdrawals {
    pub fn new(cache: Arc<Cache>) -> Self {
        let (held, ended, turn) = Default::default();
        Self { cache, held, ended, turn }
    }

    pub(super) fn holds(&self, what: Held) -> bool {
        self.held.lock().contains(&what)
    }

    pub(super) fn ended(&self) -> u64 {
        self.ended.load(SeqCst)
    }

    pub(super) fn try_turn(&self) -> Option<tokio::sync::MutexGuard<'_, ()>> {
        self.turn.try_lock().ok()
    }
}

impl Lease {
    pub fn new(withdrawals: &Arc<Withdrawals>) -> Self {
        Self { withdrawals: Arc::clone(withdrawals), held: Vec::new(), locked: Vec::new() }
    }

    /// Withdraws the tables that `user` puts at risk. `in_block` says that further statements
    /// may follow in their transaction. If we cannot, the migration goes ahead all the same.
    pub async fn extend(
        &mut self,
        config: &Config,
        user: &str,
        alterations: &[Alteration],
        in_block: bool,
    ) {
        if !in_block && !alterations.iter().any(Alteration::may_concern_the_key) {
            return;
        }
        let withdraw = async {
            let client =
                connect_daemon(&config.backend, &format!("{} migration", config.name)).await?;
            client
                .batch_execute("SET search_path = pg_catalog; SET lock_timeout = '500ms'")
                .await?;
            let (withdrawals, names) = (Arc::clone(&self.withdrawals), config.table_names());
            let _turn = withdrawals.turn.lock().await;
            for alteration in alterations {
                let name = alteration.relation.as_ref().map(|it| &it.name);
                let schema = alteration.relation.as_ref().and_then(|it| it.schema.as_ref());
                let arguments: [&(dyn tokio_postgres::types::ToSql + Sync); 5] =
                    [&name, &schema, &config.name, &names, &user];
                for table in client.query(CONCERNED, &arguments).await? {
                    self.withdraw(&client, &config.name, &table, alteration, in_block).await?;
                }
            }
            anyhow::Ok(())
        };
        if let Err(error) = withdraw.await {
            tracing::warn!("cannot take a table out of the publication for a migration: {error:#}");
        }
    }

    async fn withdraw(
        &mut self,
        client: &Client,
        publication: &str,
        table: &Row,
        alteration: &Alteration,
        in_block: bool,
    ) -> anyhow::Result<()> {
        let key: Vec<String> = table.try_get("key")?;
        let oid = table.try_get("oid")?;
        // After a rename, we could not tell that a later statement concerns this table.
        let is_at_risk =
            alteration.can_take_away(&key, table.try_get("identity")?) || alteration.renames(&key);
        if !(is_at_risk || in_block) {
            return Ok(());
        }
        self.hold(Some(oid));
        if !table.try_get::<_, bool>("listed")? || self.held.contains(&None) {
            return Ok(());
        }
        let alter = format!("ALTER PUBLICATION {}", quote(publication));
        if alteration.relation.is_some() && !self.locked.contains(&oid) {
            let drop = format!("{alter} DROP TABLE ONLY {}", table.try_get::<_, &str>("spelled")?);
            match self.commit(client, &drop).await {
                Err(error) if error.code() == Some(&SqlState::LOCK_NOT_AVAILABLE) => {
                    self.locked.push(oid);
                }
                result => return Ok(result?),
            }
        }
        if is_at_risk {
            self.hold(None);
            self.commit(client, &format!("{alter} SET (publish = 'insert, truncate')")).await?;
        }
        Ok(())
    }

    fn hold(&mut self, held: Held) {
        self.held.push(held);
        self.withdrawals.held.lock().push(held);
    }

    /// Runs a statement after which the stream lacks changes. No hit is served from its commit on,
    /// until the heartbeat has seen it.
    async fn commit(&self, client: &Client, sql: &str) -> Result<(), tokio_postgres::Error> {
        if let Err(error) = client.batch_execute(&format!("BEGIN; {sql}")).await {
            return client.batch_execute("ROLLBACK").await.and(Err(error));
        }
        self.withdrawals.cache.freshness.behind_barrier(client.batch_execute("COMMIT")).await
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if self.held.is_empty() {
            return;
        }
        // In this order: whoever finds a table free must also find that the count has changed.
        self.withdrawals.ended.fetch_add(1, SeqCst);
        let mut all = self.withdrawals.held.lock();
        for held in &self.held {
            if let Some(at) = all.iter().position(|other| other == held) {
                all.swap_remove(at);
            }
        }
        self.withdrawals.cache.freshness.wants_heartbeat.notify_one();
    }
}
