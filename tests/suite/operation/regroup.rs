//! Changes of the groups while serving: what is cached stays, and what cannot be costs only itself.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::{assert_verified, in_store, values};
use crate::harness::{SHOP, SHOP_GROUP, World, assert_has, purchases, wait_until};

const STEADY: &str = "consistency = 'eventual'\nmax_staleness = '10min'\nsample_rate = 0";

/// Replaces the groups, and waits until the new ones are in force. Each call needs another `name`.
fn regroup(world: &World, name: &str, lines: &str) {
    let path = world.proxy.folder.path().join("accache.toml");
    let text = fs::read_to_string(&path).unwrap();
    let head = text.split("[[group]]").next().unwrap();
    fs::write(&path, format!("{head}[[group]]\nname = '{name}'\n{lines}")).unwrap();
    world.proxy.admin().run("CACHE RELOAD");
    world.proxy.catch_up(&world.backend);
}

fn published(world: &mut World) -> String {
    world
        .direct
        .value("SELECT string_agg(tablename, ' ' ORDER BY tablename) FROM pg_publication_tables")
}

#[test]
fn new_keys_of_a_cached_table_keep_its_rows_and_memos() {
    let orders = "rcc = ['customer.id -> orders.customer_id']";
    let mut world = World::new(
        SHOP,
        &format!("{STEADY}\n[[group]]\nwhole = ['product']\nfill = ['customer.id']\n{orders}"),
    );
    let memos = [
        "SELECT o.id FROM customer c JOIN orders o ON o.customer_id = c.id WHERE c.id = 1 ORDER BY 1",
        "SELECT name FROM product WHERE id = 7",
    ];
    world.hit(memos[0]);
    world.proxy.wait_for_fills();
    let assert_kept = |world: &mut World, fills: Option<u64>| {
        for sql in memos {
            let before = world.proxy.count("memo_hits");
            world.hit(sql);
            assert!(fills.is_none() || world.proxy.count("memo_hits") > before, "{sql}");
        }
        assert!(fills.is_none_or(|fills| fills == world.proxy.count("fills")));
    };
    assert_kept(&mut world, None);
    let fills = Some(world.proxy.count("fills"));

    let more = "fill = ['customer.id', 'customer.name', 'orders.placed', 'product.price']";
    regroup(&world, "more", &format!("whole = ['product']\n{more}\n{orders}"));
    assert_kept(&mut world, fills);
    world.write("CREATE INDEX ON product (name)");
    assert_kept(&mut world, fills);

    // The new keys know the values that the rows had before.
    let by_key =
        ["price = 3", "name = 'product 2'"].map(|it| format!("SELECT id FROM product WHERE {it}"));
    for sql in &by_key {
        assert_eq!(world.hit(sql).rows(), [["2"]]);
    }
    world.write("UPDATE product SET price = 0, name = 'free' WHERE id = 2");
    for sql in &by_key {
        assert_eq!(world.hit(sql).rows().len(), 0);
    }
    world.hit("SELECT id FROM customer WHERE name = 'customer 1'");
    assert_verified(&world.proxy);
    world.proxy.assert_never_restarted();
}

#[test]
fn a_table_that_stops_being_whole_keeps_the_rows_that_its_rccs_call_for() {
    let lines = "fill = ['customer.id']\nrcc = ['customer.id -> orders.customer_id']";
    let mut world = World::new(SHOP, &format!("{STEADY}\n[[group]]\nwhole = ['orders']\n{lines}"));
    let sql = "SELECT o.id FROM customer c JOIN orders o ON o.customer_id = c.id WHERE c.id = 1 ORDER BY 1";
    world.hit(sql);
    world.proxy.admin().run("CACHE LOAD customer.id = 1");
    world.proxy.wait_for_fills();
    let fills = world.proxy.count("fills");
    regroup(&world, "partial", lines);
    world.hit(sql);
    assert_eq!(["rows", "fills"].map(|name| world.proxy.count(name)), [4, fills]);
    assert_eq!(values(&world.proxy), ["1"]);
    world.write("INSERT INTO orders VALUES (19, 1)");
    assert_eq!(world.hit(sql).rows().len(), 4);
    assert_verified(&world.proxy);
}

#[test]
fn a_table_goes_from_fill_columns_to_whole_to_watched_and_back_under_load() {
    let mut world = World::shop();
    let lines = SHOP_GROUP.split_once("\"shop\"").unwrap().1;
    let (stop, mut client) = (AtomicBool::new(false), world.proxy.client());
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let sum = "SELECT sum(l.quantity) FROM customer c JOIN orders o ON o.customer_id = c.id \
                JOIN line l ON l.order_id = o.id WHERE c.id = 2";
            let mut expected: u64 = client.value(sum).parse().unwrap();
            while !stop.load(SeqCst) {
                client.run("UPDATE line SET quantity = quantity + 1 WHERE order_id = 21 AND n = 1");
                expected += 1;
                for _ in 0..3 {
                    assert_eq!(client.value(sum), expected.to_string());
                }
            }
        });
        let changes = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            for (round, whole) in
                ["'line'", "'orders', 'customer'", "", "'line', 'orders'", ""].iter().enumerate()
            {
                regroup(&world, &format!("whole{round}"), &format!("whole = [{whole}]\n{lines}"));
                wait_until("the query hits", || {
                    world.both(&purchases(1));
                    !world.explain(&purchases(1))[0].contains("backend")
                });
                if round == 3 {
                    regroup(&world, "watched", "watch = ['customer', 'orders', 'line']");
                }
            }
        }));
        stop.store(true, SeqCst);
        writer.join().unwrap();
        changes.unwrap();
    });
    world.hit(&purchases(2));
    assert_verified(&world.proxy);
    world.proxy.assert_never_restarted();
}

#[test]
fn a_watched_table_is_published_without_a_key_and_has_no_rows_in_the_store() {
    let schema = format!(
        "{SHOP}; CREATE TABLE log (line text); ALTER TABLE log REPLICA IDENTITY FULL; CREATE TABLE bare (n int)"
    );
    let mut world = World::new(&schema, "[[group]]\nwhole = ['visit']\nwatch = ['log', 'visit']");
    assert_eq!(published(&mut world), "log visit");
    world.cached.run("INSERT INTO log VALUES ('a'); UPDATE log SET line = 'b'; DELETE FROM log");
    world.hit("SELECT page FROM visit");
    assert_eq!(in_store(&world.proxy, "SELECT count(*) FROM pg_class WHERE relname = 'log'"), "0");

    let path = world.proxy.folder.path().join("accache.toml");
    fs::write(&path, fs::read_to_string(&path).unwrap().replace("'log'", "'bare'")).unwrap();
    let refusal = world.proxy.admin().query("CACHE RELOAD").error().unwrap();
    assert_has(
        &refusal,
        &["watch \"bare\": bare has no replica identity", "REPLICA IDENTITY FULL"],
    );

    regroup(&world, "less", "whole = ['visit']");
    wait_until("log has left the publication", || published(&mut world) == "visit");
}

#[test]
fn a_table_that_the_store_cannot_create_or_write_to_costs_only_itself() {
    let mut world =
        World::new(SHOP, &format!("{STEADY}\n[[group]]\nwhole = ['customer', 'product']"));
    let read = |table: &str| format!("SELECT count(*) FROM {table}");
    world.hit(&read("customer"));
    world.hit(&read("product"));
    // The type takes the name of a table, and no upsert can be prepared for a table with a rule.
    in_store(
        &world.proxy,
        r#"CREATE TYPE "cache.public".visit AS ENUM ();
           CREATE RULE quiet AS ON UPDATE TO "cache.public".product DO INSTEAD NOTHING"#,
    );
    regroup(&world, "odd", "whole = ['customer', 'product', 'visit', 'orders']");
    for table in ["customer", "orders"] {
        world.hit(&read(table));
    }
    for (table, state) in [("visit", "42710"), ("product", "0A000")] {
        let why = format!("the store cannot hold a table like it (SQLSTATE {state})");
        assert_has(&world.proxy.uncached(), &[&format!("table {table}: {why}")]);
        assert_has(&world.relayed(&read(table)), &[&why]);
    }
    assert_verified(&world.proxy);
    world.proxy.assert_never_restarted();
}
