//! Generated columns: a cached value is the backend's, and one that cannot be had costs only itself.

use super::script::{run, versions_differ};
use crate::harness::{Backend, Proxy, World, assert_has};

/// Each of these gives another value, or none, when the store computes it again.
const TREACHEROUS: &str = "
    CREATE TABLE search (id int PRIMARY KEY, body text, g tsvector GENERATED ALWAYS AS (to_tsvector('english', body)) STORED);
    INSERT INTO search VALUES (1, 'The cafés');
    CREATE COLLATION bytewise (locale = 'C');
    CREATE TABLE collated (id int PRIMARY KEY, name text COLLATE bytewise, g text GENERATED ALWAYS AS (lower(name)) STORED);
    INSERT INTO collated VALUES (1, 'ÄB');
    CREATE TABLE origin (id int PRIMARY KEY, g oid GENERATED ALWAYS AS (tableoid) STORED);
    INSERT INTO origin VALUES (1);
    CREATE TABLE printed (id int PRIMARY KEY, b bytea, g text GENERATED ALWAYS AS (b::text) STORED);
    SET bytea_output = escape; INSERT INTO printed VALUES (1, 'ab');
    CREATE TABLE joined (id int PRIMARY KEY, f float8, g text GENERATED ALWAYS AS ('f' || f) STORED);
    SET extra_float_digits = -10; INSERT INTO joined VALUES (1, pi());
    CREATE TABLE zoned (id int PRIMARY KEY, at timestamptz, g timestamp GENERATED ALWAYS AS (at AT TIME ZONE 'Asia/Almaty') STORED);
    INSERT INTO zoned VALUES (1, '2025-01-01Z');
    CREATE DOMAIN ratio AS float8;
    CREATE TABLE wrapped (id int PRIMARY KEY, f ratio, g text GENERATED ALWAYS AS (f::text) STORED);
    INSERT INTO wrapped VALUES (1, pi());
    CREATE TABLE retyped (id int PRIMARY KEY, net numeric, g numeric(9, 2) GENERATED ALWAYS AS (net * 1.19) STORED);
    INSERT INTO retyped VALUES (1, 9.99); ALTER TABLE retyped ALTER g TYPE numeric(12, 4);
    CREATE DOMAIN positive AS int CHECK (VALUE > 0);
    CREATE TABLE checked (id int PRIMARY KEY, g positive GENERATED ALWAYS AS ((id * 2)::positive) STORED);
    INSERT INTO checked VALUES (1);";

fn world(backend: Backend, tables: &[&str]) -> World {
    let fill: Vec<_> = tables.iter().map(|table| format!("{table}.id")).collect();
    World::of(Proxy::start(&backend.url(), &format!("[[group]]\nfill = {fill:?}")), backend)
}

#[test]
fn a_value_that_the_store_could_get_wrong_is_streamed_or_relayed() {
    let backend = Backend::start(TREACHEROUS);
    let mut admin = backend.superuser();
    admin.run("ALTER TEXT SEARCH CONFIGURATION english ALTER MAPPING FOR asciiword WITH simple");
    let mut tables = vec!["search", "collated", "origin", "printed", "joined", "zoned", "checked"];
    tables.extend(["wrapped", "retyped"]);
    if backend.major() >= 16 {
        backend.client().run(
            "CREATE TABLE parted (id int PRIMARY KEY, g int GENERATED ALWAYS AS (id * 2) STORED) PARTITION BY LIST (id);
             CREATE TABLE part PARTITION OF parted (g GENERATED ALWAYS AS (id * 3) STORED) DEFAULT;
             INSERT INTO parted VALUES (1)",
        );
        tables.push("parted");
    }
    let mut world = world(backend, &tables);
    let is_streamed = world.backend.major() >= 18;
    for table in tables {
        let read = |column| format!("SELECT {column} FROM {table} WHERE id IN (1, 2)");
        world.hit(&read("id"));
        let fills = world.proxy.count("fills");
        world.write(&format!("UPDATE {table} SET id = 2"));
        world.hit(&read("id"));
        if is_streamed {
            world.hit(&read("g"));
        } else {
            assert_has(&world.relayed(&read("g")), &["column g"]);
            let named = format!("column {table}.g");
            assert_has(&world.proxy.uncached(), &[&named]);
            assert!(world.proxy.check().contains(&named), "{named}");
        }
        assert_eq!(world.proxy.count("fills"), fills, "{table} was loaded again");
    }
    world.proxy.assert_never_restarted();
}

#[test]
fn a_column_that_is_retyped_under_the_cache_keeps_the_backends_values() {
    let backend = Backend::start(
        "CREATE TABLE t (id int PRIMARY KEY, net numeric, g numeric(9, 2) GENERATED ALWAYS AS (net * 1.19) STORED);
         INSERT INTO t VALUES (1, 9.99)",
    );
    let mut world = world(backend, &["t"]);
    world.hit("SELECT g FROM t WHERE id = 1");
    world.cached.run("ALTER TABLE t ALTER g TYPE numeric");
    world.hit("SELECT net FROM t WHERE id = 1");
    (0..3).for_each(|_| world.both("SELECT g FROM t WHERE id = 1"));
}

#[test]
fn plain_expressions_hit() {
    let backend = Backend::start(
        "CREATE TYPE state AS ENUM ('open', 'done');
         CREATE TABLE t (id int PRIMARY KEY, name varchar(9), price numeric(6, 2), doc jsonb, state state,
           a text GENERATED ALWAYS AS (upper(name) || '-' || id) STORED,
           b numeric(7, 1) GENERATED ALWAYS AS (round(coalesce(price, 0) * 1.19, 2)) STORED,
           c text GENERATED ALWAYS AS (doc ->> 'k') STORED,
           d bool GENERATED ALWAYS AS (CASE WHEN state = 'done' THEN true ELSE price IS NULL END) STORED);
         INSERT INTO t VALUES (1, 'a', 1.5, '{\"k\": 1}', 'open')",
    );
    let script = "hit SELECT * FROM t WHERE id = 1\n\
        write UPDATE t SET name = 'b', price = NULL, state = 'done'\nhit SELECT * FROM t WHERE id = 1";
    run(&mut world(backend, &["t"]), script);
}

#[test]
fn what_postgresql_18_adds_harms_neither_hits_nor_writes() {
    let backend = Backend::start("");
    if backend.major() < 18 {
        return eprintln!("skipped: it needs PostgreSQL 18");
    }
    backend.client().run(
        "CREATE TABLE lazy (id int PRIMARY KEY, n int, g int GENERATED ALWAYS AS (100 / n) VIRTUAL);
         CREATE TABLE stored (id int PRIMARY KEY, n int, g int GENERATED ALWAYS AS (n * 2) STORED);
         CREATE TABLE unsent (LIKE lazy INCLUDING ALL);
         ALTER TABLE stored REPLICA IDENTITY FULL; ALTER TABLE unsent REPLICA IDENTITY FULL;
         INSERT INTO lazy VALUES (1, 1), (2, 0); INSERT INTO stored VALUES (1, 1); INSERT INTO unsent VALUES (1, 1)",
    );
    let mut world = world(backend, &["lazy", "stored", "unsent"]);
    let script = "
hit   SELECT n FROM lazy WHERE id IN (1, 2) ORDER BY id
error SELECT g FROM lazy WHERE id = 2
hit   SELECT * FROM stored WHERE id = 1
write UPDATE stored SET n = 2; UPDATE unsent SET n = 2; UPDATE lazy SET n = 2 WHERE id = 1
hit   SELECT * FROM stored WHERE id = 1
relay SELECT n FROM unsent WHERE id = 1
   => publishing it would make its updates fail";
    run(&mut world, script);
    let lookup = "SELECT g FROM lazy WHERE id = 1";
    run(
        &mut world,
        &if versions_differ() {
            format!("relay {lookup}  => column g")
        } else {
            format!("hit {lookup}")
        },
    );
    world.proxy.assert_never_restarted();
}

#[test]
fn a_virtual_column_does_not_go_by_the_stores_time_zones() {
    let backend = Backend::start("");
    if backend.major() < 18 {
        return eprintln!("skipped: it needs PostgreSQL 18");
    }
    backend.client().run(
        "CREATE TABLE t (id int PRIMARY KEY, at timestamptz, zone text,
           g timestamptz GENERATED ALWAYS AS (date_trunc('day', at, zone)) VIRTUAL);
         INSERT INTO t VALUES (1, '2025-01-01Z', 'Asia/Almaty')",
    );
    let script =
        "hit SELECT zone FROM t WHERE id = 1\nrelay SELECT g FROM t WHERE id = 1  => column g";
    run(&mut world(backend, &["t"]), script);
}
