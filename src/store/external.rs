//! A store in an existing database that `store.url` names, in place of a cluster of our own.
//!
//! It must be empty, or hold only what we put there: unlogged tables in our own schemas, and types
//! and extensions with our comment. The table `accache_store.token` marks it as a store, and an
//! advisory lock keeps a second proxy out.

use anyhow::{Context, ensure};
use tokio_postgres::Client;

use crate::catalog::Locale;
use crate::wire::{Address, connect_daemon};

/// The key of the advisory lock that a proxy holds on its store. It spells "accache" in ASCII.
const LOCK: i64 = 0x0061_6363_6163_6865;

const HELP: &str = "help: set store.url to an empty database of its own";

/// The comment on the types and extensions that we create.
pub(super) const MARK: &str = "Made by accache for its store";

/// Lists the objects in the database, each with its name, whether it is ours, and the SQL that
/// removes it. It leaves out PostgreSQL's own objects, extensions that have no types, and the
/// members of extensions. `$1` is [`MARK`].
const CONTENTS: &str = r"
    WITH own AS (SELECT tableoid AS class, oid, nspname, nspname ~ '^(cache\.|accache(_store)?$)' AS ours
        FROM pg_namespace WHERE nspname !~ '^(pg_|information_schema$)'),
    member AS (SELECT classid, objid, refobjid FROM pg_depend WHERE deptype = 'e'),
    marked AS (SELECT classoid, objoid FROM pg_description WHERE description = $1),
    found(class, oid, ours, removal) AS (
        SELECT class, oid, true, format('DROP SCHEMA IF EXISTS %I CASCADE', nspname) FROM own WHERE ours
        UNION ALL SELECT c.tableoid, c.oid, ours AND relkind = 'r' AND relpersistence = 'u'
            AND (nspname ~ '^cache' OR relname ~ '^(control_\d+|token)$'), ''
        FROM pg_class c JOIN own n ON n.oid = relnamespace WHERE relkind IN ('r', 'p', 'v', 'm', 'f', 'S')
        UNION ALL SELECT p.tableoid, p.oid, false, '' FROM pg_proc p JOIN own n ON n.oid = pronamespace
        UNION ALL SELECT 'pg_largeobject'::regclass, oid, false, '' FROM pg_largeobject_metadata
        UNION ALL SELECT t.tableoid, t.oid, (t.tableoid, t.oid) IN (TABLE marked),
            format('DROP TYPE IF EXISTS %s CASCADE', t.oid::regtype)
        FROM pg_type t JOIN own n ON n.oid = typnamespace LEFT JOIN pg_class c ON c.oid = typrelid
        WHERE typcategory <> 'A' AND coalesce(relkind, 'c') = 'c'
        UNION ALL SELECT e.tableoid, e.oid, (e.tableoid, e.oid) IN (TABLE marked),
            format('DROP EXTENSION IF EXISTS %I CASCADE', extname)
        FROM pg_extension e WHERE (e.tableoid, e.oid) IN (TABLE marked) OR EXISTS (
            SELECT FROM member JOIN pg_type t ON t.oid = objid
            WHERE classid = t.tableoid AND refobjid = e.oid AND typtype = 'b' AND typcategory <> 'A'))
    SELECT pg_describe_object(class, oid, 0), ours AND EXISTS (
        SELECT FROM pg_class JOIN own n ON n.oid = relnamespace WHERE (nspname, relname) = ('accache_store', 'token')
    ), removal
    FROM found WHERE (class, oid) NOT IN (SELECT classid, objid FROM member) ORDER BY 1";

/// The database, locked for us and known to hold nothing of anybody else's.
pub struct ExternalStore {
    pub(super) client: Client,
    pub(super) address: Address,
    removals: Vec<String>,
}

impl ExternalStore {
    /// Locks the database at `address` and checks that it can be a store, without changing anything
    /// in it. `backend` is a connection to the backend, and `locale` has the encoding that the
    /// store needs.
    pub async fn claim(
        address: &Address,
        backend: &Client,
        locale: &Locale,
    ) -> anyhow::Result<Self> {
        let client = connect_daemon(address, "accache").await.context("cannot reach store.url")?;
        client.batch_execute("SET search_path = pg_catalog").await?;
        let locks = async |client: &Client, key: i64| {
            let sql = "SELECT pg_catalog.pg_try_advisory_lock($1)";
            anyhow::Ok(client.query_one(sql, &[&key]).await?.try_get::<_, bool>(0)?)
        };
        // Comparing URLs cannot tell whether this is the backend's own database. Advisory locks
        // can: they are per database, so both connections get the same lock only in different ones.
        let key = fastrand::i64(..);
        let distinct = locks(&client, key).await? && locks(backend, key).await?;
        backend.execute("SELECT pg_catalog.pg_advisory_unlock_all()", &[]).await?;
        ensure!(distinct, "store.url names the backend itself\n  {HELP}");
        ensure!(
            locks(&client, LOCK).await?,
            "another accache is using the store at {address}\n  {HELP}"
        );
        let sql = "SELECT current_setting('server_encoding'), \
            NOT pg_is_in_recovery() AND has_database_privilege(current_database(), 'CREATE')";
        let facts = client.query_one(sql, &[]).await?;
        let (own, needed) = (facts.try_get::<_, &str>(0)?, &locale.encoding);
        ensure!(
            own == needed,
            "{address} has the encoding {own}, and the backend {needed}\n  {HELP}, with ENCODING '{needed}'"
        );
        let mut removals = Vec::new();
        for row in client.query(CONTENTS, &[&MARK]).await? {
            let name: &str = row.try_get(0)?;
            ensure!(
                row.try_get::<_, bool>(1)?,
                "{address} holds {name}, which is not a store's\n  {HELP}"
            );
            removals.push(row.try_get(2)?);
        }
        ensure!(
            facts.try_get::<_, bool>(1)?,
            "{} cannot create tables in {address}\n  {HELP}, which that role owns",
            address.user
        );
        Ok(Self { client, address: address.clone(), removals })
    }

    /// Releases the lock at once. Closing the connection would keep it until the server has
    /// noticed, and a claim that follows immediately could fail.
    pub async fn release(self) -> anyhow::Result<()> {
        Ok(self.client.batch_execute("SELECT pg_advisory_unlock_all()").await?)
    }

    /// Removes all that we have put there.
    pub async fn empty(&self) -> anyhow::Result<()> {
        // An earlier proxy may have lost the lock without noticing yet. We end its connections, so
        // that it cannot take the tables that we are about to create for its own.
        let evict = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = current_database() \
            AND usename = session_user AND application_name IN ('accache reader', 'accache writer')";
        let removals = self.removals.join("; ");
        let sql = format!("{evict}; {removals}");
        self.client
            .batch_execute(&sql)
            .await
            .with_context(|| format!("cannot empty {}", self.address))
    }
}
