//! A row, column or table that we cannot hold costs only itself, and the status says which and why.

use crate::harness::{Backend, Proxy, World, assert_has, wait_until};

#[test]
fn a_row_that_the_store_refuses_costs_only_its_value() {
    let schema = "CREATE TABLE t (id int PRIMARY KEY, owner int, n int); INSERT INTO t SELECT i, i / 10, 0 FROM generate_series(10, 59) i";
    let mut world = World::new(schema, "[[group]]\nfill = ['t.owner']");
    world.proxy.in_store("ALTER TABLE \"cache.public\".t ADD CHECK (n >= 0)").unwrap();
    let read = |owner: i32| format!("SELECT count(*), sum(n) FROM t WHERE owner = {owner}");
    let is_refused = |world: &mut World, owner| {
        let (cached, direct, spared) = world.compare(|client| client.query(&read(owner)));
        assert!(cached == direct && !spared, "{cached:?}");
    };
    // In a fill, beside values that are fine.
    world.write("UPDATE t SET n = -1 WHERE id = 25");
    let refusal =
        world.proxy.admin().query("CACHE LOAD t.owner IN (1, 2, 3, 4, 5)").error().unwrap();
    assert_eq!(
        refusal,
        "54000: t.owner = 2 has a row of t that the store cannot hold (SQLSTATE 23514)"
    );
    is_refused(&mut world, 2);
    assert_has(&world.proxy.uncached(), &["a value of t.owner: it has a row of t"]);
    // In the stream, by itself and inside a transaction that comes in pieces.
    world.cached.run("UPDATE t SET n = -1 WHERE id = 35");
    is_refused(&mut world, 3);
    world.write("UPDATE t SET n = -1 WHERE id = 45; INSERT INTO t SELECT i, 5, 1 FROM generate_series(100, 30000) i");
    is_refused(&mut world, 4);
    let kept = world.proxy.admin().run("SHOW CACHE VALUES");
    assert!(["1", "5"].iter().all(|owner| kept.iter().any(|row| row[1] == *owner)), "{kept:?}");
    for owner in [1, 5] {
        world.hit(&read(owner));
    }
    assert_eq!(world.proxy.admin().run("CACHE VERIFY"), [[""; 3]; 0]);
    // Once the rows are mended, their values come back by themselves.
    world.write("UPDATE t SET n = 0 WHERE n < 0");
    for owner in 2..=4 {
        world.hit(&read(owner));
    }
    world.proxy.assert_never_restarted();
}

#[test]
fn bytes_that_are_no_text_cost_only_their_value() {
    let backend = Backend::start(
        "CREATE TABLE t (id int PRIMARY KEY, v text); INSERT INTO t VALUES (1, 'a'), (3, 'c')",
    );
    // PostgreSQL has not always checked what it stored.
    backend.superuser().run(
        "CREATE FUNCTION unchecked(bytea) RETURNS text LANGUAGE internal AS 'byteasend';
         INSERT INTO t VALUES (2, unchecked('\\x9d'))",
    );
    let mut world = World::of(Proxy::start(&backend.url(), "[[group]]\nfill = ['t.id']"), backend);
    wait_until("the value is refused", || {
        world.both("SELECT v FROM t WHERE id IN (1, 2, 3) ORDER BY id");
        world.proxy.uncached().contains("has a row with bytes that are not text")
    });
    world.hit("SELECT v FROM t WHERE id IN (1, 3) ORDER BY id");
    world.write("UPDATE t SET v = unchecked('\\x9d') WHERE id = 3");
    world.both("SELECT v FROM t WHERE id = 3");
    world.hit("SELECT v FROM t WHERE id = 1");
    world.proxy.assert_never_restarted();
}

#[test]
fn a_table_whose_key_cannot_name_its_rows_is_left_out_of_its_group() {
    let schema = "CREATE TABLE u (id int PRIMARY KEY); INSERT INTO u VALUES (1);
        CREATE TABLE t (tbl regclass PRIMARY KEY, owner int); INSERT INTO t VALUES ('u', 1);
        CREATE TABLE below (id int PRIMARY KEY)";
    let group = "[[group]]\nfill = ['u.id']\nrcc = ['u.id -> t.owner', 't.owner -> below.id']";
    let mut world = World::new(schema, group);
    world.hit("SELECT * FROM u WHERE id = 1");
    let why = "its key has the type regclass";
    assert_has(&world.relayed("SELECT owner FROM t WHERE owner = 1"), &[why]);
    for said in [world.proxy.uncached(), world.proxy.check()] {
        assert_has(&said, &[why, "table below", "REPLICA IDENTITY USING INDEX"]);
    }
}

#[test]
fn a_padded_key_that_is_opaque_still_names_its_row() {
    let schema = "CREATE COLLATION own (locale = 'C');
        CREATE TABLE t (code char(4) COLLATE own PRIMARY KEY, owner int); INSERT INTO t VALUES ('ab', 1), ('cd', 1)";
    let mut world = World::new(schema, "[[group]]\nfill = ['t.owner']");
    let count = "SELECT count(*) FROM t WHERE owner = 1";
    world.hit(count);
    world.write("DELETE FROM t WHERE code = 'ab'");
    assert_eq!(world.hit(count).rows(), [["1"]]);
}
