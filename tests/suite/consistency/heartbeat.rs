//! The heartbeat computes the catalog's fingerprint only at a sign of a change, and misses no change.

use super::{CREDIT, LAX, RAISE, linked};
use crate::harness::{World, wait_until};

/// How often the proxy has computed the fingerprint or read the catalog.
fn readings(world: &World) -> u64 {
    let sql = "SELECT sum(calls) FROM pg_stat_statements WHERE query LIKE '%rest_fingerprint%' AND query NOT LIKE '%pg_stat%'";
    world.backend.ask(sql).parse().unwrap()
}

/// Waits until heartbeats compute no fingerprint, although `traffic` goes on. Returns their number so far.
fn settle(world: &mut World, traffic: &str) -> u64 {
    let mut last = 0;
    wait_until("three heartbeats in a row compute no fingerprint", || {
        last = readings(world);
        for _ in 0..3 {
            world.write(traffic);
        }
        readings(world) == last
    });
    last
}

#[test]
fn writes_and_temporary_tables_cost_no_fingerprint() {
    let (mut world, _link) = linked("autovacuum = off", "", LAX);
    world.hit(CREDIT);
    settle(&mut world, RAISE);
    settle(
        &mut world,
        "CREATE TEMP TABLE scratch (id serial PRIMARY KEY, t text); DROP TABLE scratch",
    );
}

#[test]
fn every_kind_of_migration_is_noticed() {
    let schema = "CREATE TYPE pair AS (a int); CREATE TYPE mood AS ENUM ('calm'); CREATE SEQUENCE counter;
        CREATE VIEW names AS SELECT name FROM customer; CREATE TABLE empty ();
        CREATE UNIQUE INDEX by_name ON customer (name); CREATE POLICY own ON customer USING (true);
        CREATE TRIGGER same BEFORE UPDATE ON visit FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger();";
    let (mut world, _link) = linked("autovacuum = off", schema, LAX);
    let mut admin = world.backend.superuser();
    for migration in [
        // These leave the table's own row in pg_class as it is.
        "ALTER TABLE customer RENAME email TO address",
        "GRANT SELECT (name) ON customer TO PUBLIC; REVOKE SELECT (name) ON customer FROM PUBLIC",
        "ALTER TABLE customer ALTER credit DROP NOT NULL",
        "ALTER POLICY own ON customer USING (false)",
        "CREATE OR REPLACE VIEW names AS SELECT address AS name FROM customer",
        "ALTER TYPE pair RENAME ATTRIBUTE a TO b",
        "ALTER TABLE visit DISABLE TRIGGER same",
        "ALTER TABLE customer CLUSTER ON by_name",
        "ALTER TABLE visit INHERIT empty",
        // A relation that is younger than the heartbeat's statement.
        "CREATE TABLE young (id int)",
        "ALTER TABLE young ALTER id SET DEFAULT 1",
        // These concern no table that exists.
        "ALTER SEQUENCE counter RENAME TO renamed",
        "ALTER TYPE mood ADD VALUE 'cross'",
        "CREATE FUNCTION one() RETURNS int RETURN 1",
        "CREATE ROLE clerk",
        "GRANT clerk TO app",
        "ALTER TEXT SEARCH CONFIGURATION english DROP MAPPING FOR url",
    ] {
        let before = settle(&mut world, RAISE);
        admin.run(migration);
        world.proxy.catch_up(&world.backend);
        assert!(readings(&world) > before, "{migration}");
    }
}
