//! Tables without a primary key, and the replica identities that the proxy gives them.

use super::run_on;
use crate::harness::{World, assert_has, wait_until};

const SCHEMA: &str = "
    CREATE TABLE pair (a int NOT NULL, b int NOT NULL); CREATE UNIQUE INDEX pair_key ON pair (a, b);
    CREATE TABLE loose (a int, b int, UNIQUE (a, b));
    CREATE TABLE wide (a int, b int, body text);
    INSERT INTO pair VALUES (1, 1), (2, 2); INSERT INTO loose VALUES (1, 1), (2, NULL);
    INSERT INTO wide VALUES (1, 1, repeat('x', 1000000))";

const ALLOWED: &str = "[learn]\nset_replica_identity = true";

fn read(table: &str) -> String {
    format!("SELECT a, b FROM {table} WHERE a = 1")
}

/// `relreplident` of `loose`, `pair` and `wide`.
fn identities(world: &mut World) -> String {
    world.direct.value(
        "SELECT string_agg(relreplident, '' ORDER BY relname) FROM pg_class \
         WHERE relname IN ('loose', 'pair', 'wide')",
    )
}

fn learn_both(world: &mut World) {
    world.both(&read("wide"));
    world.hit(&read("pair"));
    world.hit(&read("loose"));
}

#[test]
fn no_table_is_altered_or_published_without_leave() {
    let mut world = World::new(SCHEMA, "");
    wait_until("it names the remedy", || {
        world.both(&read("pair"));
        world.proxy.log().contains("REPLICA IDENTITY USING INDEX \"pair_key\";")
    });
    assert_eq!(identities(&mut world), "ddd");
    world.cached.run("UPDATE pair SET b = b + 1");
}

#[test]
fn uninstall_undoes_from_any_host_just_what_the_proxy_has_set() {
    let mut world = World::new(SCHEMA, ALLOWED);
    learn_both(&mut world);
    assert_eq!(identities(&mut world), "fid");
    world
        .cached
        .run("UPDATE pair SET b = 7 WHERE a = 1; UPDATE loose SET b = 7; UPDATE wide SET b = 7");
    for table in ["pair", "loose"] {
        assert_eq!(world.hit(&read(table)).rows(), [["1", "7"]]);
    }
    // After a crash the tables are still published.
    world.proxy.process.kill().unwrap();
    world.proxy.process.wait().unwrap();
    world
        .direct
        .run("ALTER TABLE wide REPLICA IDENTITY FULL; CREATE PUBLICATION theirs FOR TABLE loose");
    let (file, mut reader) =
        (format!("backend = {:?}", world.backend.url()), world.backend.client());
    reader.run("BEGIN; TABLE pair");
    assert_has(&run_on(&file, "uninstall").failure(), &["kept publication accache", "\"pair\""]);
    reader.run("COMMIT");
    let printed = run_on(&file, "uninstall").success();
    assert_has(&printed, &["pair REPLICA IDENTITY DEFAULT", "another publication", "removed publ"]);
    assert_eq!(identities(&mut world), "fdf");
    world.direct.run("DELETE FROM pair; DELETE FROM loose");
}

#[test]
fn migrations_through_the_proxy_work_as_if_we_had_set_nothing() {
    let mut world = World::new(SCHEMA, ALLOWED);
    for (migration, afterwards) in [
        ("ALTER TABLE pair ALTER b DROP NOT NULL; ALTER TABLE pair ALTER b SET NOT NULL", None),
        (
            "BEGIN; ALTER TABLE pair ADD c int; ALTER TABLE pair ALTER b DROP NOT NULL; ROLLBACK",
            None,
        ),
        ("BEGIN; DROP INDEX pair_key; UPDATE pair SET b = b + 1; ROLLBACK", None),
        ("DROP INDEX pair_key; UPDATE pair SET b = b + 1", Some("ffd")),
        ("BEGIN; ALTER TABLE pair ADD PRIMARY KEY (a); COMMIT", Some("fdd")),
    ] {
        learn_both(&mut world);
        for sql in migration.split(';') {
            world.cached.run(sql);
        }
        world.cached.run("UPDATE pair SET b = b + 1");
        world.hit(&read("pair"));
        afterwards.inspect(|expected| assert_eq!(identities(&mut world), *expected));
    }
}
