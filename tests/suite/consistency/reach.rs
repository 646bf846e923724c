//! A transaction that has written still hits on the tables that its writes cannot have reached.

use super::{CREDIT, LATE, LAX, RAISE, linked, require};
use crate::harness::{SHOP, SHOP_GROUP, World, eventually};

/// Each of these tables has one way to reach `customer`, or only seems to.
const SCHEMA: &str = "
    CREATE FUNCTION bump(int) RETURNS int LANGUAGE sql AS 'UPDATE customer SET credit = credit + 1 RETURNING 1';
    CREATE FUNCTION pure(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN bump(1); END';
    CREATE FUNCTION bumping() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM bump(1); RETURN NULL; END';
    CREATE TABLE audit (id serial PRIMARY KEY, at timestamptz DEFAULT now(), key uuid DEFAULT gen_random_uuid(),
        customer_id int REFERENCES customer ON DELETE CASCADE CHECK (customer_id > 0));
    CREATE TABLE region (id int PRIMARY KEY);
    CREATE TABLE town (id int PRIMARY KEY, region_id int REFERENCES region ON DELETE CASCADE);
    INSERT INTO region VALUES (1); INSERT INTO town VALUES (1, 1);
    ALTER TABLE customer ADD town_id int DEFAULT 1 REFERENCES town ON DELETE SET NULL ON UPDATE CASCADE;
    CREATE TABLE triggered (id int PRIMARY KEY); INSERT INTO triggered VALUES (1);
    CREATE TRIGGER bumps AFTER UPDATE ON triggered FOR EACH ROW EXECUTE FUNCTION bumping();
    CREATE TABLE ruled (id int);
    CREATE RULE bumps AS ON INSERT TO ruled DO ALSO UPDATE customer SET credit = 0;
    CREATE TABLE defaulted (id int DEFAULT bump(1));
    CREATE TABLE queried (n int8 DEFAULT length(ts_rewrite('a', 'SELECT ''a''::tsquery, bump(1)::text::tsquery')::text));
    CREATE TABLE checked (id int CHECK (bump(id) > 0));
    CREATE TABLE generated (id int, n int GENERATED ALWAYS AS (pure(id)) STORED);
    CREATE TABLE indexed (id int); CREATE INDEX ON indexed (pure(id));
    CREATE DOMAIN bumper AS int CHECK (bump(VALUE) > 0); CREATE TYPE wrapped AS (n bumper);
    CREATE TABLE typed (list wrapped[]);
    CREATE OPERATOR ### (rightarg = int, function = bump); CREATE TABLE operated (id int CHECK (### id > 0));
    CREATE TABLE parted (id int) PARTITION BY LIST (id);
    CREATE TABLE one PARTITION OF parted FOR VALUES IN (1); CREATE TABLE two PARTITION OF parted FOR VALUES IN (2);
    INSERT INTO parted VALUES (1);
    CREATE TRIGGER bumps AFTER INSERT ON two FOR EACH ROW EXECUTE FUNCTION bumping();
    CREATE TABLE person (credit int); ALTER TABLE customer INHERIT person;
    CREATE TABLE guarded (id int); ALTER TABLE guarded ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
    CREATE POLICY bumps ON guarded WITH CHECK (bump(id) > 0);
    CREATE VIEW credits AS SELECT id, credit FROM customer;";

const CUSTOMER: &str = "SELECT credit, town_id FROM customer WHERE id = 1";

/// Waits until `read` is a hit after `write` in a transaction, with the backend's reply.
#[track_caller]
fn assert_hits_after(world: &mut World, write: &str, read: &str) {
    world.hit(read);
    world.both("BEGIN");
    world.cached.run(write);
    world.hit_with(&format!("{read} -- after {write}"), |client| client.query(read));
    world.both("ROLLBACK");
}

/// Checks that `write` changes the answer to `read`, and that its transaction sees that.
#[track_caller]
fn assert_sees(world: &mut World, write: &str, read: &str) {
    let before = world.hit(read);
    let [cached, direct] = [&mut world.cached, &mut world.direct].map(|client| {
        client.run("BEGIN");
        client.run(write);
        // The first read may be relayed merely because the cache is late.
        let replies = [(); 3].map(|()| client.query(read).rows());
        client.run("ROLLBACK");
        replies
    });
    assert_eq!(cached, direct, "after {write}");
    assert_ne!(direct[0], before.rows(), "{write} changes nothing");
}

#[test]
fn a_write_bars_only_the_tables_that_it_can_reach() {
    let mut world = World::new(&format!("{SHOP}{SCHEMA}"), &format!("{LAX}\n{SHOP_GROUP}"));
    for write in [
        "INSERT INTO audit (customer_id) VALUES (1)",
        "SELECT nextval('audit_id_seq')",
        "UPDATE orders SET note = (SELECT name FROM customer WHERE id = 1)",
        "INSERT INTO region VALUES (2); DELETE FROM audit",
        "UPDATE region SET id = id",
        "DELETE FROM triggered",
        "DELETE FROM parted",
    ] {
        assert_hits_after(&mut world, write, CUSTOMER);
    }
    for write in [
        "WITH raised AS (UPDATE customer SET credit = 0) INSERT INTO audit DEFAULT VALUES",
        "DELETE FROM region",
        "UPDATE town SET id = 2",
        "UPDATE triggered SET id = 2",
        "INSERT INTO triggered VALUES (1) ON CONFLICT (id) DO UPDATE SET id = 2",
        "INSERT INTO ruled VALUES (1)",
        "INSERT INTO defaulted DEFAULT VALUES",
        "INSERT INTO queried DEFAULT VALUES",
        "INSERT INTO checked VALUES (1)",
        "INSERT INTO generated VALUES (1)",
        "INSERT INTO indexed VALUES (1)",
        "INSERT INTO typed VALUES ('{(1)}')",
        "INSERT INTO operated VALUES (1)",
        "UPDATE parted SET id = 2",
        "UPDATE person SET credit = 0",
        "INSERT INTO guarded VALUES (1)",
        "UPDATE credits SET credit = 0",
        "INSERT INTO audit (customer_id) VALUES (bump(1))",
        "INSERT INTO audit (customer_id) SELECT ('(1)'::wrapped).n",
        "DO 'BEGIN PERFORM bump(1); END'",
        "ALTER TABLE customer ALTER town_id TYPE int8 USING NULL",
    ] {
        assert_sees(&mut world, write, CUSTOMER);
    }
    // A temporary view hides the plain table of its name.
    world.both("CREATE TEMP VIEW audit AS TABLE credits");
    assert_sees(&mut world, "UPDATE audit SET credit = 0", CUSTOMER);
}

#[test]
fn a_new_trigger_counts_without_a_new_generation() {
    let (mut world, _link) = linked("", SCHEMA, LAX);
    let write = "UPDATE visit SET page = ''";
    assert_hits_after(&mut world, write, CREDIT);
    world.cached.run("CREATE TRIGGER bumps AFTER UPDATE ON visit EXECUTE FUNCTION bumping()");
    assert_sees(&mut world, write, CREDIT);
    world.write("ALTER TABLE visit DISABLE TRIGGER bumps");
    assert_hits_after(&mut world, write, CREDIT);
    world.write("ALTER TABLE visit ENABLE TRIGGER bumps");
    assert_sees(&mut world, write, CREDIT);
}

#[test]
fn the_store_and_kept_replies_answer_too_and_explain_names_the_table() {
    let config = format!("{LAX}\n{SHOP_GROUP}\nwatch = ['visit']");
    let (mut world, visits) = (World::new(SHOP, &config), "SELECT count(*) FROM visit");
    world.hit(CREDIT);
    world.hit(visits);
    world.hit("SELECT name FROM customer WHERE id = 2");
    assert_sees(&mut world, "DELETE FROM visit", visits);
    world.both("BEGIN");
    world.cached.run("DELETE FROM orders");
    world.assert_route(CREDIT, "memo");
    world.assert_route(visits, "kept");
    world.assert_route("SELECT credit FROM customer WHERE id = 2", "store");
    world.hit("SELECT credit FROM customer WHERE id = 2");
    world.hit(visits);
    let explained =
        world.explain("SELECT 1 FROM customer c JOIN orders ON customer_id = c.id WHERE c.id = 1");
    assert_eq!(explained[1], "reason: the transaction may have written to orders");
}

#[test]
fn a_hit_after_a_write_is_no_older_than_the_write_at_any_level() {
    let (mut world, link) = linked("", "", LAX);
    link.delay_stream(LATE);
    for level in ["eventual", "session", "strong"] {
        world.cached.run(&format!("SET accache.consistency = '{level}'"));
        eventually(|| {
            world.proxy.catch_up(&world.backend);
            world.hit(CREDIT);
            let hits = world.proxy.count("hits");
            world.cached.run("BEGIN");
            let raised = world.direct.value(&format!("{RAISE} RETURNING credit"));
            world.cached.run("UPDATE visit SET page = ''");
            assert_eq!(world.cached.value(CREDIT), raised, "{level}");
            world.cached.run("ROLLBACK");
            require(world.proxy.count("hits") > hits, format!("no hit at {level}"))
        });
    }
}
