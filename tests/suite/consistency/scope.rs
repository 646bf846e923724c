//! A change of the catalog or of the groups ends what depends on it, and nothing else.

use std::fs;

use crate::harness::extended::{parse, run_prepared, sync};
use crate::harness::{SHOP, SHOP_GROUP, World, purchases};

const NAME: &str = "SELECT name FROM customer WHERE id = 1";
const LACKS: &str = "the role lacks SELECT on customer";

/// The shop, where no query waits for the stream, with these statements run first.
fn shop_with(sql: &str) -> World {
    let config = format!("consistency = 'eventual'\nmax_staleness = '10min'\n{SHOP_GROUP}");
    let world = World::new(&format!("{SHOP}; {sql}"), &config);
    world.proxy.catch_up(&world.backend);
    world
}

/// Makes a change past the proxy, with an administrator's rights.
fn change(world: &World, sql: &str) {
    world.backend.superuser().run(sql);
    world.proxy.catch_up(&world.backend);
}

fn reload(world: &World, old: &str, new: &str) {
    let path = world.proxy.folder.path().join("accache.toml");
    let text = fs::read_to_string(&path).unwrap();
    assert!(text.contains(old));
    fs::write(&path, text.replace(old, new)).unwrap();
    world.proxy.admin().run("CACHE RELOAD");
    world.proxy.catch_up(&world.backend);
}

/// Runs `sql` and the prepared statement `s` once each, and checks that memos answered both.
#[track_caller]
fn assert_memos_answer(world: &mut World, sql: &str, after: &str) {
    let before = world.proxy.count("memo_hits");
    let (cached, direct, _) = world.compare(|client| client.query(sql));
    assert_eq!(cached, direct, "after {after}");
    let (cached, direct, _) =
        world.compare(|client| client.talk(&[run_prepared("s", &["1"]), sync()]));
    assert_eq!(cached, direct, "after {after}");
    let shapes = world.proxy.admin().run("SHOW CACHE QUERIES");
    assert_eq!(world.proxy.count("memo_hits") - before, 2, "after {after}: {shapes:?}");
    // The session has read its settings again by now, which the backend counts as a call.
    assert!(world.compare(|client| client.query(sql)).2, "after {after}");
}

/// Gets memos for `sql`, and for a prepared statement `s`.
fn warm(world: &mut World, sql: &str) {
    let prepare = [parse("s", "SELECT email FROM customer WHERE id = $1"), sync()];
    assert_eq!(world.cached.talk(&prepare), world.direct.talk(&prepare));
    world.hit(sql);
    world.hit_with("s", |client| client.talk(&[run_prepared("s", &["1"]), sync()]));
    world.proxy.wait_for_fills();
    world.hit(sql);
}

#[test]
fn an_unrelated_change_of_the_catalog_keeps_admissions_and_memos() {
    let (mut world, sql) = (shop_with(""), purchases(1));
    warm(&mut world, &sql);
    for unrelated in [
        "CREATE VIEW regulars AS SELECT * FROM customer WHERE credit > 0",
        "CREATE ROLE auditor LOGIN",
        "CREATE ROLE staff; GRANT staff TO auditor",
        "CREATE FUNCTION twice(n int) RETURNS int LANGUAGE sql AS 'SELECT 2 * n'",
        "CREATE SCHEMA tenant; CREATE TABLE tenant.customer (id int)",
        "GRANT USAGE ON SCHEMA tenant TO auditor",
        "CREATE TYPE mood AS ENUM ('calm')",
        "GRANT SELECT ON regulars TO auditor",
        "DROP VIEW regulars; DROP FUNCTION twice; DROP SCHEMA tenant CASCADE; DROP ROLE auditor",
    ] {
        change(&world, unrelated);
        assert_memos_answer(&mut world, &sql, unrelated);
    }
    // The memos that were taken over still follow the rows.
    change(&world, "UPDATE line SET quantity = 9; UPDATE customer SET email = 'new' || id");
    world.hit(&sql);
    let reply = world.hit_with("s", |client| client.talk(&[run_prepared("s", &["1"]), sync()]));
    assert_eq!(reply.rows(), [["new1"]]);
}

#[test]
fn a_write_in_the_same_transaction_as_a_change_ends_its_memos() {
    let mut world = shop_with("");
    world.hit(NAME);
    change(&world, "CREATE ROLE auditor; UPDATE customer SET name = 'renamed' WHERE id = 1");
    assert_eq!(world.hit(NAME).rows(), [["renamed"]]);
}

#[test]
fn a_change_of_one_table_keeps_what_does_not_read_it() {
    let (mut world, joined) = (shop_with(""), purchases(1));
    warm(&mut world, NAME);
    world.hit(&joined);
    change(&world, "ALTER TABLE product ALTER price TYPE numeric(9, 3)");
    assert_memos_answer(&mut world, NAME, "a change of product");
    assert_ne!(world.explain(&joined)[0], "route: memo");
    world.hit(&joined);
}

#[test]
fn a_change_of_the_groups_keeps_all_that_it_does_not_touch() {
    let (mut world, joined) = (shop_with(""), purchases(1));
    warm(&mut world, &joined);
    reload(&world, "[[group]]", "[[group]]\nwhole = ['visit']\n[[group]]");
    assert_memos_answer(&mut world, &joined, "a new group");

    let orders =
        "SELECT count(*) FROM customer c JOIN orders o ON customer_id = c.id WHERE c.id = 1";
    world.hit(orders);
    reload(&world, r#", "line.product_id -> product.id""#, "");
    assert_memos_answer(&mut world, orders, "the removal of an RCC");
    // While the RCC is gone, a change of a product stamps no customer.
    change(&world, "UPDATE product SET name = 'renamed'");
    reload(&world, r#"line.order_id""#, r#"line.order_id", "line.product_id -> product.id""#);
    world.hit(&joined);
}

#[test]
fn whatever_takes_a_privilege_away_ends_the_admission() {
    let mut world = shop_with(
        "CREATE SCHEMA kinds; CREATE TYPE kinds.mood AS ENUM ('calm');
         ALTER TABLE customer ADD mood kinds.mood;
         CREATE VIEW names AS SELECT id, name FROM customer",
    );
    change(
        &world,
        "CREATE ROLE clerk; CREATE ROLE staff; CREATE ROLE readers; CREATE ROLE keeper;
         GRANT clerk TO app; GRANT staff TO clerk; GRANT readers TO staff;
         GRANT SELECT ON customer TO readers, keeper; GRANT SELECT (id, note) ON orders TO clerk;
         ALTER VIEW names OWNER TO keeper; GRANT SELECT ON names TO clerk;
         GRANT USAGE ON SCHEMA kinds TO clerk; GRANT keeper TO CURRENT_USER;
         CREATE ROLE lenders; GRANT lenders TO keeper; GRANT SELECT ON product TO lenders;
         CREATE VIEW prices AS SELECT id, price FROM product;
         ALTER VIEW prices OWNER TO keeper; GRANT SELECT ON prices TO clerk",
    );
    world.both("SET ROLE clerk");
    for (sql, privilege) in [
        (NAME, "SELECT ON customer # readers"),
        (NAME, "readers # staff"),
        ("SELECT note FROM orders WHERE id = 11", "SELECT (note) ON orders # clerk"),
        ("SELECT name FROM names WHERE id = 1", "SELECT ON names # clerk"),
        ("SELECT price FROM prices WHERE id = 11", "lenders # keeper"),
        ("SELECT mood::kinds.mood FROM customer WHERE id = 1", "USAGE ON SCHEMA kinds # clerk"),
        ("SELECT credit + 1 FROM customer WHERE id = 1", "EXECUTE ON FUNCTION int4pl # PUBLIC"),
    ] {
        world.hit(sql);
        change(&world, &format!("REVOKE {}", privilege.replace('#', "FROM")));
        let (cached, direct, _) = world.compare(|client| client.query(sql));
        assert_eq!(cached, direct, "{privilege}");
        assert!(cached.error().unwrap().starts_with("42501"), "{privilege}");
        change(&world, &format!("GRANT {}", privilege.replace('#', "TO")));
    }
}

#[test]
fn a_new_definition_or_a_new_meaning_of_a_name_ends_the_memo() {
    let mut world = shop_with("CREATE VIEW names AS SELECT id, name FROM customer");
    let (view, call) = (
        "SELECT name FROM names WHERE id = 1",
        "SELECT lower(credit::varchar) FROM customer WHERE id = 1",
    );
    world.hit(view);
    world.hit(call);
    change(
        &world,
        "CREATE OR REPLACE VIEW names AS SELECT id, email AS name FROM customer;
         CREATE FUNCTION public.lower(varchar) RETURNS text LANGUAGE sql AS $$ SELECT 'own' $$",
    );
    assert_eq!(world.hit(view).rows(), [["c1@example.com"]]);
    world.relayed(call);
    assert_eq!(world.cached.value(call), "own");
}

/// The backend runs the shape before the proxy has seen that its name means another table.
#[test]
fn a_table_that_hides_a_cached_one_for_a_while_admits_nothing() {
    let mut world = shop_with("");
    change(
        &world,
        "CREATE ROLE clerk; GRANT clerk TO app; CREATE SCHEMA AUTHORIZATION clerk; GRANT SELECT (id) ON customer TO clerk",
    );
    world.hit(NAME);
    world.both("SET ROLE clerk");
    for sql in [NAME, "SELECT lower(name) FROM customer WHERE id = 1"] {
        for is_seen in [true, false] {
            assert!(world.relayed(sql).starts_with("the role lacks SELECT on column name"));
            world.direct.run("CREATE TABLE clerk.customer (id int, name text)");
            world.cached.run(sql);
            if is_seen {
                world.proxy.catch_up(&world.backend);
            }
            change(&world, "DROP TABLE clerk.customer");
            assert!(world.cached.query(sql).error().unwrap().starts_with("42501"), "{sql}");
        }
    }
}

#[test]
fn a_membership_that_no_heartbeat_saw_admits_nothing() {
    let mut world = shop_with("");
    change(
        &world,
        "CREATE ROLE clerk; CREATE ROLE readers; GRANT clerk TO app; GRANT SELECT ON customer TO readers",
    );
    world.hit(NAME);
    world.both("SET ROLE clerk");
    assert_eq!(world.relayed(NAME), LACKS);
    let mut admin = world.backend.superuser();
    admin.run("GRANT readers TO clerk");
    world.cached.run(NAME);
    admin.run("REVOKE readers FROM clerk");
    world.proxy.catch_up(&world.backend);
    assert!(world.cached.query(NAME).error().unwrap().starts_with("42501"));
}

/// Without an exact match among the functions, PostgreSQL reads a call as a cast to a type of its name.
#[test]
fn a_type_with_the_name_of_a_function_has_its_calls_relayed() {
    let mut world = shop_with("ALTER TABLE customer ALTER name TYPE varchar");
    let call = |function| format!("SELECT {function}(name) FROM customer WHERE id = 1");
    world.hit(&call("length"));
    change(&world, "CREATE DOMAIN length AS text; CREATE DOMAIN upper AS text");
    for sql in ["length", "upper"].map(call) {
        world.relayed(&sql);
        assert_eq!(world.cached.value(&sql), "customer 1");
    }
    world.hit(&call("lower"));
}
