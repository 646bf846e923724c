//! Giving a replica identity to a table that has none, such as a join table without a primary key.
//!
//! PostgreSQL refuses to update or delete from such a table while it is published, so we cannot
//! publish it as it is. There are two ways out, and both alter the user's table:
//!
//! | The table has | Its identity becomes | It can then be |
//! |---|---|---|
//! | A unique index over NOT NULL columns | `USING INDEX` | cached |
//! | No such index, and only short rows | `FULL` | watched |
//!
//! Each has a cost, so a [`Proposal`] is applied only under `set_replica_identity`, and is otherwise
//! printed. What was applied is on [record](super::identity_record), so that it can be undone.

use std::collections::HashMap;

use anyhow::Context;
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Row};

use super::amendments::IS_KEYLESS;
use super::identity_record::{Altered, Record};
use super::withdrawal::Withdrawals;
use crate::config::{Config, quote};
use crate::wire::connect_daemon;

/// The longest average row, in bytes, for which `FULL` is proposed.
const MAX_WIDTH: i64 = 1024;

/// For the tables `$1`, the facts that decide what could give them a replica identity. `index` is the
/// narrowest that could be it. A further condition must follow.
const FACTS: &str = "
    SELECT c.oid, nspname::text AS schema, relname::text AS name, relreplident::text AS identity,
      relkind = 'p' OR EXISTS (SELECT FROM pg_inherits WHERE inhrelid = c.oid)
        OR EXISTS (SELECT FROM pg_inherits WHERE inhparent = c.oid) AS related,
      pg_has_role(relowner, 'USAGE') AS owned,
      (SELECT i.relname::text
       FROM pg_index JOIN pg_class i ON i.oid = indexrelid
       WHERE indrelid = c.oid AND indisunique AND indisvalid AND indimmediate AND indpred IS NULL AND indexprs IS NULL
         AND NOT EXISTS (SELECT FROM pg_opclass o WHERE o.oid = ANY (indclass) AND NOT opcdefault)
         AND NOT EXISTS (
           SELECT FROM pg_attribute
           WHERE attrelid = c.oid AND attnum = ANY ((indkey::int2[])[0:indnkeyatts - 1])
             AND (NOT attnotnull OR attgenerated <> ''))
       ORDER BY indnkeyatts, indexrelid LIMIT 1) AS index,
      EXISTS (SELECT FROM pg_attribute WHERE attrelid = c.oid AND NOT attisdropped AND attgenerated <> '') AS generated,
      coalesce(pg_relation_size(nullif(reltoastrelid, 0)) > 0, false) AS toasted,
      (SELECT coalesce(sum(avg_width), 0)::int8 FROM pg_stats WHERE (schemaname, tablename) = (nspname, relname)) AS width
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
    WHERE c.oid = ANY ($1) AND relkind IN ('r', 'p') AND ";

/// How one table could get a replica identity.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Proposal {
    change: Altered,
    /// Whether our role may run [`Self::sql`].
    pub is_permitted: bool,
}

/// Why a table has no [`Proposal`]. It reads as the end of "it has no primary key, and …".
pub type Unfit = &'static str;

impl Proposal {
    /// A verdict for each of `tables` that cannot be published for lack of a replica identity. The
    /// others are left out. `client` must have only `pg_catalog` on its search path.
    pub async fn of(
        client: &Client,
        tables: &[u32],
    ) -> anyhow::Result<HashMap<u32, Result<Self, Unfit>>> {
        let rows = client.query(&format!("{FACTS}{IS_KEYLESS}"), &[&tables]).await?;
        rows.iter().map(|row| Ok((row.try_get("oid")?, Self::judge(row)?))).collect()
    }

    fn judge(row: &Row) -> anyhow::Result<Result<Self, Unfit>> {
        let index: Option<String> = row.try_get("index")?;
        let is_wide = row.try_get("toasted")? || row.try_get::<_, i64>("width")? > MAX_WIDTH;
        Ok(if row.try_get("related")? {
            Err("a new partition or child would not inherit any other replica identity")
        } else if index.is_none() && row.try_get("generated")? {
            Err("its generated columns cannot be part of REPLICA IDENTITY FULL")
        } else if index.is_none() && is_wide {
            Err("its rows are too long to be logged in full at every update")
        } else {
            let change = Altered {
                oid: row.try_get("oid")?,
                schema: row.try_get("schema")?,
                name: row.try_get("name")?,
                index,
                was_nothing: row.try_get::<_, &str>("identity")? == "n",
            };
            Ok(Self { change, is_permitted: row.try_get("owned")? })
        })
    }

    /// Whether the table can be cached afterwards. Otherwise it can only be watched.
    pub fn allows_caching(&self) -> bool {
        self.change.index.is_some()
    }

    pub fn sql(&self) -> String {
        let identity = self.change.index.as_ref().map(|it| format!("USING INDEX {}", quote(it)));
        let identity = identity.as_deref().unwrap_or("FULL");
        format!("ALTER TABLE {} REPLICA IDENTITY {identity};", self.change.quoted())
    }

    /// What the change costs the user.
    pub fn cost(&self) -> &'static str {
        if self.allows_caching() {
            "the index's columns then cannot lose NOT NULL, and if the index is dropped while the table is published, updates and deletes fail"
        } else {
            "every update and delete then writes the whole old row to the WAL"
        }
    }

    /// Alters the table, and puts that on record. It returns false if that should be tried again
    /// later, because the table is in use, a migration is under way, or the proposal is out of date.
    /// It fails unless the configuration allows the change and our role may make it.
    pub async fn apply(&self, config: &Config, withdrawals: &Withdrawals) -> anyhow::Result<bool> {
        let Altered { oid, schema, name, .. } = &self.change;
        let learn = config.learn.as_ref().filter(|it| it.allows(schema, name));
        anyhow::ensure!(
            learn.is_some_and(|it| it.set_replica_identity),
            "set_replica_identity does not allow altering {}",
            self.change.quoted()
        );
        let client = connect_daemon(&config.backend, &format!("{} identity", config.name)).await?;
        // A migration may just have had our change undone, so as not to be blocked by it.
        let guard = withdrawals.try_lock_publication().filter(|_| !withdrawals.holds(Some(*oid)));
        let Some(_guard) = guard else { return Ok(false) };
        let altered = async {
            let Some(mut record) = Record::lock(&client, &config.name).await? else {
                return Ok(false);
            };
            if Self::of(&client, &[*oid]).await?.get(oid) != Some(&Ok(self.clone())) {
                return Ok(false);
            }
            record.add(self.change.clone());
            // The statement's lock excludes even readers, who also queue behind a request for it. So
            // it gives up quickly, and comes in one message with the commit.
            record
                .commit(&client, &format!("SET LOCAL lock_timeout = '10ms'; {}", self.sql()))
                .await?;
            anyhow::Ok(true)
        };
        match altered.await {
            Err(error) if is_locked(&error) => Ok(false),
            Ok(true) => {
                tracing::info!("ran {} Note that {}.", self.sql(), self.cost());
                Ok(true)
            }
            result => result.with_context(|| format!("cannot run {}", self.sql())),
        }
    }
}

fn is_locked(error: &anyhow::Error) -> bool {
    let state = error.downcast_ref().and_then(tokio_postgres::Error::code);
    state == Some(&SqlState::LOCK_NOT_AVAILABLE)
}
