-- Accounts with a version, for the benchmark of optimistic updates.
CREATE TABLE account (id int PRIMARY KEY, balance int NOT NULL, version int NOT NULL);
INSERT INTO account SELECT i, 0, 0 FROM generate_series(0, 999) i;

-- pgbench tries a transaction again only after a serialization failure.
CREATE FUNCTION conflict() RETURNS void LANGUAGE plpgsql AS $$ BEGIN RAISE serialization_failure; END $$;
ANALYZE account;
