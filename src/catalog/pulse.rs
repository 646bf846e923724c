//! The heartbeat's question, and a cheap test for "the catalog has not changed".
//!
//! The fingerprint reads a catalog row for every column in scope, which is too much to do several times
//! a second. But PostgreSQL must itself know when a relation changes, since it caches plans. So the
//! question is a prepared statement that depends on all of users' relations, and shows when it was last
//! analysed:
//!
//! ```sql
//! SELECT 'now'::timestamptz, NULL::oid IN ('16390', '16402')
//! ```
//!
//! A constant of type `oid` or `regclass` makes a statement depend on that relation, without a lock.
//! Any change of the relation's columns, privileges, indexes, rules, policies or triggers then has the
//! statement analysed again, and `'now'` is read anew. That is so before the change is acknowledged, and
//! also if it is undone at once. Statistics counters could not promise either.
//!
//! What is not about one relation that exists is few rows, or one pass over `pg_class`, and is hashed
//! (`glance.sql`). The fingerprint is computed only if that time or that hash has changed. A `VACUUM`
//! or an `ANALYZE` may cause this in vain.
//!
//! The sign may lag behind the snapshot of its own answer, since a commit is visible before it
//! invalidates plans. Only a fingerprint that was computed anew speaks for that snapshot.

use std::iter::repeat;

use tokio_postgres::{Client, Statement};

use super::dialect::for_version;
use super::{Lsn, Snapshot};

/// The relations to depend on. Those that are left out have nothing in the fingerprint but their
/// names, which are in the hash. `named` must be defined before it.
pub const RELATIONS_SQL: &str = "SELECT oid FROM pg_class \
    WHERE relkind IN ('r', 'p', 'v', 'f', 'm', 'c') AND oid >= 16384 AND relpersistence <> 't' \
    UNION TABLE named UNION SELECT indexrelid FROM pg_index WHERE indrelid IN (TABLE named) ORDER BY 1";

/// Counts the rows ever deleted of what can change the meaning of a statement by merely existing, such
/// as a function that fits a call better. If that is created and dropped between two heartbeats, this is
/// its only trace, and comes some seconds late.
const DROPS_SQL: &str = "(SELECT sum(pg_stat_get_tuples_deleted(catalog))::int8 FROM unnest( \
    '{pg_proc,pg_cast,pg_collation,pg_ts_config,pg_ts_config_map,pg_ts_dict}'::regclass[]) catalog)";

/// The same for the settings of roles and databases, which a login in between would have kept.
const RESETS_SQL: &str = "pg_stat_get_tuples_deleted('pg_db_role_setting'::regclass)";

/// The backend's state as one heartbeat read it: the catalog's fingerprint, the current snapshot,
/// and the WAL's flush and insert positions.
pub struct Pulse {
    pub fingerprint: String,
    /// Whether the fingerprint was computed after `snapshot` was taken.
    pub is_thorough: bool,
    /// Whether the catalog may have changed since the last pulse, even if it has changed back.
    pub is_stirred: bool,
    /// The result of [`DROPS_SQL`].
    pub drops: i64,
    /// The result of [`RESETS_SQL`].
    pub resets: i64,
    pub snapshot: Snapshot,
    pub flushed: Lsn,
    pub inserted: Lsn,
    /// `synchronous_standby_names`.
    pub standbys: String,
}

/// What one answer says of the catalog. If two have the same, it has not changed between them.
#[derive(PartialEq, Eq)]
pub struct Sign {
    /// When the backend last analysed the question.
    pub analysed: String,
    /// The result of `glance.sql`.
    pub glance: String,
}

pub struct Question {
    statement: Statement,
    /// The relations that it depends on.
    pub relations: Vec<u32>,
    /// The snapshot of the last answer, and the time when `postgresql.conf` was loaded. While both stay
    /// the same, no transaction has ended and no setting was reloaded, so `glance` is still right.
    moment: String,
    glance: String,
}

impl Question {
    pub async fn prepare(client: &Client, major: u32, relations: Vec<u32>) -> anyhow::Result<Self> {
        // Lists of one length are one statement to `pg_stat_statements`, so there are only a few lengths.
        let padded =
            relations.iter().chain(repeat(&0)).take(relations.len().next_power_of_two().max(64));
        let list = padded.map(|relation| format!("'{relation}'")).collect::<Vec<_>>().join(",");
        // In PostgreSQL 14, each look at the statistics would wait for a file to be written.
        let [drops, resets] = if major < 15 { ["0::int8"; 2] } else { [DROPS_SQL, RESETS_SQL] };
        // The subquery in a `CASE` runs only if its arm is taken. The time is asked for even at the same
        // moment, since a commit is visible an instant before it invalidates others' plans.
        let sql = format!(
            "WITH {} SELECT moment, pg_current_snapshot()::text, pg_current_wal_flush_lsn()::text, \
             pg_current_wal_insert_lsn()::text, current_setting('synchronous_standby_names'), \
             CASE WHEN moment <> $1 THEN ({}) END, 'now'::timestamptz::text, {drops}, {resets} \
             FROM concat(pg_current_snapshot(), ' ', pg_conf_load_time()) moment \
             WHERE true OR NULL::oid IN ({list})",
            include_str!("global.sql"),
            include_str!("glance.sql"),
        );
        let statement = client.prepare(&for_version(&sql, major)).await?;
        Ok(Self { statement, relations, moment: String::new(), glance: String::new() })
    }

    /// The pulse, as yet without what it says of the fingerprint.
    pub async fn ask(
        &mut self,
        client: &Client,
        publication: &str,
    ) -> anyhow::Result<(Pulse, Sign)> {
        let row = client.query_one(&self.statement, &[&self.moment, &publication]).await?;
        if let Some(glance) = row.try_get(5)? {
            (self.moment, self.glance) = (row.try_get(0)?, glance);
        }
        let pulse = Pulse {
            fingerprint: String::new(),
            is_thorough: false,
            is_stirred: false,
            drops: row.try_get(7)?,
            resets: row.try_get(8)?,
            snapshot: row.try_get::<_, &str>(1)?.parse()?,
            flushed: row.try_get::<_, &str>(2)?.parse()?,
            inserted: row.try_get::<_, &str>(3)?.parse()?,
            standbys: row.try_get(4)?,
        };
        Ok((pulse, Sign { analysed: row.try_get(6)?, glance: self.glance.clone() }))
    }
}
