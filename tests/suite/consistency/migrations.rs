//! Migrations while serving: answers follow, hits return, and only what is affected is rebuilt.

use crate::faults::load::{self, Clients, Load};
use crate::harness::extended::{close_statement, parse, run_prepared, sync};
use crate::harness::{Client, World};

const SCHEMA: &str = "
    CREATE TYPE mood AS ENUM ('calm', 'keen');
    CREATE TYPE size AS (width int, height int);
    CREATE TABLE item (id int PRIMARY KEY, code int NOT NULL UNIQUE, name varchar(5), price int);
    CREATE TABLE spare (LIKE item INCLUDING ALL);
    CREATE TABLE pet (id int PRIMARY KEY, mood mood, size size);
    CREATE TABLE sale (id int, year int, amount int, PRIMARY KEY (id, year)) PARTITION BY LIST (year);
    CREATE TABLE sale_1 PARTITION OF sale FOR VALUES IN (1);
    CREATE TABLE sale_2 PARTITION OF sale FOR VALUES IN (2);
    CREATE TABLE sale_3 (amount int, year int NOT NULL, id int NOT NULL);
    CREATE VIEW cheap AS SELECT id, code FROM item WHERE code < 15;
    INSERT INTO item VALUES (1, 10, 'one', 100), (2, 20, 'two', 200);
    INSERT INTO spare VALUES (1, 11, 'spare', 0);
    INSERT INTO pet VALUES (1, 'calm', '(1,2)'), (2, 'keen', '(3,4)');
    INSERT INTO sale VALUES (1, 1, 10), (1, 2, 20);
    INSERT INTO sale_3 VALUES (30, 3, 1);";

const GROUP: &str = "[[group]]\nfill = ['item.id', 'spare.id', 'pet.id', 'sale.id']";
const TABLES: [&str; 4] = ["item", "spare", "pet", "sale"];

/// In order: the tables that may be loaded again, and the migration.
const MIGRATIONS: &[(&str, &str)] = &[
    ("item", "ALTER TABLE item ADD stock int DEFAULT 7"),
    ("item", "ALTER TABLE item DROP stock, ADD stock int DEFAULT 8"),
    ("item", "ALTER TABLE item RENAME stock TO store"),
    ("item", "ALTER TABLE item DROP store"),
    (
        "item",
        "ALTER TABLE item ALTER name TYPE varchar(20); UPDATE item SET name = name || ' and more'",
    ),
    ("item", "ALTER TABLE item ALTER price TYPE int USING price * 2"),
    ("item", "ALTER TABLE item ALTER price TYPE numeric(8, 2)"),
    (
        "item",
        "UPDATE item SET price = 1; ALTER TABLE item ADD luck float8 DEFAULT random(); UPDATE item SET price = 2",
    ),
    ("item", "VACUUM FULL item"),
    ("", "CREATE OR REPLACE VIEW cheap AS SELECT id, code FROM item WHERE code > 15"),
    ("", "CREATE INDEX CONCURRENTLY ON item (name)"),
    ("", "ALTER TABLE item ALTER price SET DEFAULT 0; GRANT SELECT ON item TO PUBLIC"),
    ("", "CREATE TABLE unrelated (n int); ANALYZE"),
    // For a while the stream names rows by other columns, or not uniquely.
    (
        "item",
        "ALTER TABLE item REPLICA IDENTITY USING INDEX item_code_key; \
         UPDATE item SET id = 3 WHERE id = 2; ALTER TABLE item REPLICA IDENTITY DEFAULT",
    ),
    (
        "item",
        "ALTER TABLE item DROP CONSTRAINT item_pkey, REPLICA IDENTITY FULL; INSERT INTO item VALUES (1, 99); \
         DELETE FROM item WHERE code = 99; ALTER TABLE item ADD PRIMARY KEY (id), REPLICA IDENTITY DEFAULT",
    ),
    // Swaps: with a new table, and of two that are cached and alike.
    (
        "item",
        "CREATE TABLE new (LIKE spare INCLUDING ALL); INSERT INTO new VALUES (1, 12, 'new', 5); \
         DROP VIEW cheap; ALTER TABLE item RENAME TO old; ALTER TABLE new RENAME TO item; \
         CREATE VIEW cheap AS SELECT id, code FROM item",
    ),
    (
        "item spare",
        "ALTER TABLE item RENAME TO was; ALTER TABLE spare RENAME TO item; ALTER TABLE was RENAME TO spare",
    ),
    ("pet", "ALTER TYPE mood ADD VALUE 'wild' BEFORE 'calm'"),
    ("pet", "ALTER TYPE mood RENAME VALUE 'calm' TO 'tame'"),
    (
        "pet",
        "ALTER TYPE mood RENAME VALUE 'tame' TO 'x'; ALTER TYPE mood RENAME VALUE 'keen' TO 'tame'; \
         ALTER TYPE mood RENAME VALUE 'x' TO 'keen'",
    ),
    ("pet", "ALTER TYPE size DROP ATTRIBUTE height, ADD ATTRIBUTE height int"),
    ("sale", "ALTER TABLE sale ATTACH PARTITION sale_3 FOR VALUES IN (3)"),
    ("sale", "ALTER TABLE sale DETACH PARTITION sale_1"),
    (
        "sale",
        "ALTER TABLE sale DETACH PARTITION sale_2; UPDATE sale_2 SET amount = 0; \
         ALTER TABLE sale ATTACH PARTITION sale_2 FOR VALUES IN (2)",
    ),
    ("sale", "TRUNCATE sale_2"),
    (
        "sale",
        "CREATE TABLE sale_4 PARTITION OF sale FOR VALUES IN (4); INSERT INTO sale VALUES (1, 4, 40)",
    ),
    ("sale", "ALTER TABLE sale DETACH PARTITION sale_4 CONCURRENTLY"),
    ("sale", "DROP TABLE sale_3"),
];

fn queries() -> Vec<String> {
    let all = TABLES.into_iter().chain(["cheap"]);
    all.map(|table| format!("SELECT * FROM {table} WHERE id IN (1, 2) ORDER BY 1, 2")).collect()
}

fn all_hit(world: &mut World) {
    for sql in queries() {
        world.hit(&sql);
    }
}

/// How many fills have read each table.
fn fills(world: &World) -> [String; 4] {
    TABLES.map(|table| {
        world.backend.ask(&format!(
            "SELECT coalesce(sum(calls), 0) FROM pg_stat_statements WHERE query LIKE 'LOCK %{table}%'"
        ))
    })
}

fn migrate(through_proxy: bool) {
    let mut world = World::new(SCHEMA, GROUP);
    let mut migrator = if through_proxy { world.proxy.client() } else { world.backend.client() };
    all_hit(&mut world);
    assert!(!fills(&world).contains(&"0".into()));
    for (affected, migration) in MIGRATIONS {
        println!("{migration}");
        let before = fills(&world);
        let prepare =
            [close_statement("s"), parse("s", "SELECT * FROM item WHERE id = $1"), sync()];
        let execute = |client: &mut Client| client.talk(&[run_prepared("s", &["1"]), sync()]);
        world.compare(|client| client.talk(&prepare));
        world.hit_with("a prepared statement", execute);
        // A relay brings the backend the statement, whose result type is then fixed.
        world.both("SELECT 2");
        migrator.run(migration);
        if !through_proxy {
            world.proxy.catch_up(&world.backend);
        }
        for sql in queries() {
            world.both(&sql);
        }
        for _ in 0..2 {
            let (cached, direct, _) = world.compare(execute);
            assert_eq!(cached, direct, "a prepared statement after {migration}");
        }
        all_hit(&mut world);
        for ((table, before), after) in TABLES.iter().zip(before).zip(fills(&world)) {
            assert!(affected.contains(table) || before == after, "{migration} reloaded {table}");
        }
        // The stream's rows must fit the new schema too.
        world.cached.run(
            "UPDATE item SET name = right(name || 'x', 5); UPDATE sale SET amount = amount + 1; \
             UPDATE pet SET mood = enum_first(mood) WHERE id = 2",
        );
        all_hit(&mut world);
    }
    world.proxy.assert_never_restarted();
}

#[test]
fn a_migration_through_the_proxy_counts_at_once() {
    migrate(true);
}

#[test]
fn a_migration_past_the_proxy_counts_with_the_next_heartbeat() {
    migrate(false);
}

#[test]
fn migrations_succeed_under_load_and_no_answer_is_wrong() {
    let world = World::new(load::SCHEMA, load::GROUP);
    let load = Load::start(&world.proxy, Clients::StayConnected);
    for mut migrator in [world.proxy.client(), world.backend.client()] {
        load.hits(&world.backend);
        // Each comes while the cache is still rebuilding after the one before.
        for migration in [
            "ALTER TABLE copy ADD note text DEFAULT random()",
            "ALTER TABLE counter ALTER n TYPE int8 USING n + 1000; ALTER TABLE copy ALTER n TYPE int8 USING n + 1000",
            "VACUUM FULL copy",
            "ALTER TABLE copy RENAME note TO remark",
            "CLUSTER counter USING counter_pkey",
            "ALTER TABLE copy DROP remark",
            "LOCK counter; CREATE TEMP TABLE kept ON COMMIT DROP AS TABLE copy; TRUNCATE copy; INSERT INTO copy TABLE kept",
        ] {
            migrator.run(migration);
            load.goes_on();
        }
    }
    load.hits(&world.backend);
    world.proxy.assert_never_restarted();
}
