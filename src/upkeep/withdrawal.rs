//! Taking a table out of the publication ahead of a migration that comes through the proxy.
//!
//! PostgreSQL refuses to update a published table that has no replica identity, so this would fail
//! only because we cache `t`:
//!
//! ```sql
//! BEGIN;
//! ALTER TABLE t ADD tenant int;                 -- locks t, so we can no longer withdraw it
//! ALTER TABLE t DROP CONSTRAINT t_pkey;
//! UPDATE t SET tenant = 1;
//! ALTER TABLE t ADD PRIMARY KEY (tenant, id);
//! COMMIT;
//! ```
//!
//! The session therefore withdraws `t` before it relays the first `ALTER`, and holds a [`Lease`]
//! until the transaction ends. The heartbeat then publishes `t` again, if it has a key.
//!
//! That is not possible if `t` is already locked when its key is about to go, or if a `DO` block
//! hides which table it alters. The publication then stops publishing updates and deletes
//! altogether, which takes no lock on any table.
//!
//! A replica identity that we have set ourselves is undone together with the withdrawal, since it
//! would make PostgreSQL refuse `DROP NOT NULL`, and would outlive a new primary key.
//!
//! None of this depends on the writer, which is often restarting between two steps of a migration.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Row};

use super::identity_record::{Record, Undoing};
use crate::cache::Cache;
use crate::config::{Config, quote};
use crate::sql::Alteration;
use crate::wire::connect_daemon;

/// Finds the tables that an alteration of the name `$1` in schema `$2` may affect.
///
/// Those are the table of that name, the table of that index, or the tables with a column of that
/// type, together with their ancestors and descendants by partitioning or inheritance. If `$1` is
/// NULL, they are all tables. The query returns the ones that role `$4` could alter, even those that
/// publication `$3` does not list, since it may be about to. Its `key` column has the names of the
/// indexes and columns that form the altered tables' replica identity.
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
      TABLE below UNION SELECT oid FROM pg_class WHERE $1 IS NULL AND oid >= 16384 AND relkind IN ('r', 'p')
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
    WHERE NOT EXISTS (
        SELECT FROM pg_roles u WHERE rolname = $4::text::name AND NOT pg_has_role(u.oid, t.relowner, 'MEMBER')
          AND NOT EXISTS (SELECT FROM below JOIN pg_class a USING (oid) WHERE pg_has_role(u.oid, a.relowner, 'MEMBER')))";

/// What a lease keeps unpublished: a table by its OID, or with `None` the updates and deletes of
/// all tables.
pub type Held = Option<u32>;

/// What the migrations of all sessions currently keep out of the publication.
pub struct Withdrawals {
    cache: Arc<Cache>,
    /// What the leases hold, and how many times they have taken it.
    held: Mutex<HashMap<Held, usize>>,
    /// How many leases have ended.
    ended: AtomicU64,
    /// Must be held to change the publication.
    publication_lock: tokio::sync::Mutex<()>,
}

/// Keeps some tables out of the publication until it is dropped.
pub struct Lease {
    withdrawals: Arc<Withdrawals>,
    held: Vec<Held>,
    /// The tables that could not be withdrawn because they were locked. They are not tried again,
    /// since the lock may belong to the migration's own transaction.
    locked: Vec<u32>,
}

impl Withdrawals {
    pub fn new(cache: Arc<Cache>) -> Self {
        let (held, ended, publication_lock) = Default::default();
        Self { cache, held, ended, publication_lock }
    }

    pub(super) fn holds(&self, what: Held) -> bool {
        self.held.lock().contains_key(&what)
    }

    pub(super) fn ended(&self) -> u64 {
        self.ended.load(SeqCst)
    }

    pub(super) fn try_lock_publication(&self) -> Option<tokio::sync::MutexGuard<'_, ()>> {
        self.publication_lock.try_lock().ok()
    }
}

impl Lease {
    pub fn new(withdrawals: &Arc<Withdrawals>) -> Self {
        Self { withdrawals: Arc::clone(withdrawals), held: Vec::new(), locked: Vec::new() }
    }

    /// Withdraws the tables whose replica identity `user`'s alterations may remove. `in_block` says
    /// that more statements may follow in the same transaction, in which case every altered table
    /// is withdrawn. A failure is only logged, and the migration goes ahead.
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
            let withdrawals = Arc::clone(&self.withdrawals);
            let _guard = withdrawals.publication_lock.lock().await;
            let mut withdrawn = Vec::new();
            for alteration in alterations {
                let name = alteration.relation.as_ref().map(|it| &it.name);
                let schema = alteration.relation.as_ref().and_then(|it| it.schema.as_ref());
                let arguments: [&(dyn tokio_postgres::types::ToSql + Sync); 4] =
                    [&name, &schema, &config.name, &user];
                for table in client.query(CONCERNED, &arguments).await? {
                    if self.withdraw(&client, &config.name, &table, alteration, in_block).await? {
                        withdrawn.push(table);
                    }
                }
            }
            self.undo_identities(&client, &config.name, &withdrawn).await
        };
        if let Err(error) = withdraw.await {
            tracing::warn!("cannot take a table out of the publication for a migration: {error:#}");
        }
    }

    /// Returns whether the alteration names the table, and it is now kept out of the publication.
    async fn withdraw(
        &mut self,
        client: &Client,
        publication: &str,
        table: &Row,
        alteration: &Alteration,
        in_block: bool,
    ) -> anyhow::Result<bool> {
        let key: Vec<String> = table.try_get("key")?;
        let oid = table.try_get("oid")?;
        // A rename counts as a risk, because a later statement would use a name that our connection
        // cannot see yet.
        let is_at_risk =
            alteration.can_take_away(&key, table.try_get("identity")?) || alteration.renames(&key);
        if !(is_at_risk || in_block) {
            return Ok(false);
        }
        self.hold(Some(oid));
        if !table.try_get::<_, bool>("listed")? {
            return Ok(alteration.relation.is_some() && !self.locked.contains(&oid));
        }
        if self.held.contains(&None) {
            return Ok(false);
        }
        let alter = format!("ALTER PUBLICATION {}", quote(publication));
        if alteration.relation.is_some() && !self.locked.contains(&oid) {
            let drop = format!("{alter} DROP TABLE ONLY {}", table.try_get::<_, &str>("spelled")?);
            match self.commit(client, &drop).await {
                Err(error) if error.code() == Some(&SqlState::LOCK_NOT_AVAILABLE) => {
                    self.locked.push(oid);
                }
                result => return Ok(result.map(|()| true)?),
            }
        }
        if is_at_risk {
            self.hold(None);
            self.commit(client, &format!("{alter} SET (publish = 'insert, truncate')")).await?;
        }
        Ok(false)
    }

    /// Gives those of the `withdrawn` tables that we have altered their former replica identity.
    async fn undo_identities(
        &mut self,
        client: &Client,
        publication: &str,
        withdrawn: &[Row],
    ) -> anyhow::Result<()> {
        if withdrawn.is_empty() {
            return Ok(());
        }
        let Some(record) = Record::read(client, publication).await? else { return Ok(()) };
        for table in withdrawn {
            let oid = table.try_get("oid")?;
            let Some(altered) = record.tables.iter().find(|it| it.oid == oid) else { continue };
            match altered.undo(client, publication).await {
                Ok(Undoing::Done(sql)) => tracing::info!("ran {sql} A migration follows."),
                Ok(Undoing::Needless | Undoing::Needed(_)) => {}
                Err(error) => {
                    self.locked.push(oid);
                    let table = altered.quoted();
                    tracing::warn!("{table} keeps the replica identity that we set: {error:#}");
                }
            }
        }
        Ok(())
    }

    fn hold(&mut self, held: Held) {
        self.held.push(held);
        *self.withdrawals.held.lock().entry(held).or_default() += 1;
    }

    /// Runs a statement that makes the stream omit changes. No hit is served from its commit on,
    /// until the heartbeat has seen the changed publication.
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
        // The count changes before the tables are released. A publisher that finds a table free
        // then also finds that its catalog may be out of date.
        self.withdrawals.ended.fetch_add(1, SeqCst);
        let mut all = self.withdrawals.held.lock();
        for held in &self.held {
            all.entry(*held).and_modify(|count| *count -= 1);
        }
        all.retain(|_, count| *count > 0);
        self.withdrawals.cache.freshness.wants_heartbeat.notify_one();
    }
}
