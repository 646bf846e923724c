-- Prepares a backend for a proxy whose role is no superuser and owns no table.
-- Run it in the cached database, as a superuser or a managed service's administrator:
--
--   psql -v password=secret -v tables='customer, orders' -f sql/setup.sql shop
--
-- The tables are all that the configuration names; `accache check` prints them.
\set ON_ERROR_STOP on

SELECT current_setting('wal_level') = 'logical' AS is_logical,
  current_setting('is_superuser') AS is_superuser,
  to_regrole('rds_replication') IS NOT NULL AS is_amazon \gset

BEGIN;
CREATE ROLE accache LOGIN PASSWORD :'password';
\if :is_amazon
  GRANT rds_replication TO accache;
\else
  ALTER ROLE accache REPLICATION;
\endif

-- Under row security the role needs BYPASSRLS too, and outside schema public USAGE on the schema.
GRANT SELECT ON :tables TO accache;

-- The publication has the proxy's `name`. As its owner, the proxy can take out a table that has
-- lost its primary key, and `accache uninstall` can drop it. Only a table's owner can add that table.
CREATE PUBLICATION accache FOR TABLE :tables
  WITH (publish = 'insert, update, delete, truncate', publish_via_partition_root = true);
-- From PostgreSQL 18 on, generated columns can be streamed, and must be under REPLICA IDENTITY FULL.
SELECT 'ALTER PUBLICATION accache SET (publish_generated_columns = stored)'
WHERE current_setting('server_version_num')::int >= 180000 \gexec
-- Without a superuser, handing it over takes these two grants.
GRANT accache TO CURRENT_USER;
GRANT CREATE ON DATABASE :"DBNAME" TO accache;
ALTER PUBLICATION accache OWNER TO accache;
REVOKE CREATE ON DATABASE :"DBNAME" FROM accache;
COMMIT;

\if :is_logical
\elif :is_superuser
  ALTER SYSTEM SET wal_level = logical;
  \echo Restart the server, so that wal_level = logical takes effect.
\else
  \echo Turn on logical replication among the parameters of the service, and restart the server.
\endif
