-- Prepares a backend for a proxy whose role is no superuser and owns no table.
-- Run it in the cached database, as a superuser:
--
--   psql -v password=secret -v tables='customer, orders' -f sql/setup.sql shop
--
-- The tables are all that the configuration names; `accache check` prints them.

-- This takes effect at the next restart.
ALTER SYSTEM SET wal_level = logical;

-- Under row security the role needs BYPASSRLS too, and outside schema public USAGE on the schema.
CREATE ROLE accache LOGIN REPLICATION PASSWORD :'password';
GRANT SELECT ON :tables TO accache;

-- The publication has the proxy's `name`. A role that owns the tables creates it by itself.
CREATE PUBLICATION accache FOR TABLE :tables
  WITH (publish = 'insert, update, delete, truncate', publish_via_partition_root = true);
