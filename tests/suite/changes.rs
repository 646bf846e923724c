//! Changes from any writer reach the cache.

use crate::harness::{SHOP, SHOP_GROUP, World, eventually, purchases, wait_until};

#[test]
fn inserts_updates_and_deletes_arrive() {
    let mut world = World::shop();
    let mut before = world.hit(&purchases(1));
    for write in [
        "UPDATE customer SET name = 'it''s \"new\", \\ (é)' WHERE id = 1",
        "INSERT INTO line VALUES (11, 3, 11, 9)",
        "UPDATE product SET price = NULL, name = '' WHERE id = 12",
        "UPDATE line SET n = 7 WHERE order_id = 11 AND n = 1",
        "DELETE FROM line WHERE order_id = 12",
        "DELETE FROM product WHERE id = 13",
        "BEGIN; DELETE FROM customer WHERE id = 1; INSERT INTO customer VALUES (1, 'again'); COMMIT",
        "TRUNCATE line",
        "INSERT INTO line VALUES (13, 1, 50, 1)",
        "DELETE FROM customer",
    ] {
        world.write(write);
        let after = world.hit(&purchases(1));
        assert_ne!(after, before, "{write}");
        before = after;
    }
    assert_eq!(world.proxy.count("rows"), 0);
}

#[test]
fn rows_move_in_and_out_with_all_that_is_beneath_them() {
    let mut world = World::shop();
    world.hit(&purchases(1));
    let rows = world.proxy.count("rows");
    world.write("UPDATE orders SET customer_id = 1 WHERE id = 41");
    assert_eq!(world.hit(&purchases(1)).rows().len(), 8);
    // The order, its two lines and their two products.
    assert_eq!(world.proxy.count("rows"), rows + 5);
    world.write("UPDATE orders SET customer_id = NULL WHERE id = 41");
    assert_eq!(world.hit(&purchases(1)).rows().len(), 6);
    assert_eq!(world.proxy.count("rows"), rows);
}

#[test]
fn a_pending_value_stops_only_the_queries_that_join_through_it() {
    let mut world = World::shop();
    let orders = "SELECT id FROM orders WHERE customer_id = 1 ORDER BY id";
    for sql in [&purchases(1), &purchases(2), orders] {
        world.hit(sql);
    }
    // While this lock is held, no fill can read the lines of the order that moves in.
    let mut locker = world.backend.client();
    locker.run("BEGIN; LOCK line");
    world.write("UPDATE orders SET customer_id = 1 WHERE id = 41");
    assert_eq!(world.proxy.count("pending"), 1);
    assert_eq!(
        world.explain(&purchases(1))[1],
        "reason: it joins through a pending value of line.order_id"
    );
    world.assert_route(&purchases(2), "memo");
    assert_eq!(world.hit(orders).rows().len(), 4);
    locker.run("COMMIT");
    assert_eq!(world.hit(&purchases(1)).rows().len(), 8);
}

#[test]
fn a_write_ends_only_the_memos_that_depend_on_it() {
    let mut world = World::shop();
    let name = "SELECT name FROM customer WHERE id = 1";
    let queries = [purchases(1), purchases(2), name.into()];
    for (write, routes) in [
        ("UPDATE line SET quantity = 5 WHERE order_id = 11", ["store", "memo", "memo"]),
        ("UPDATE product SET price = 1 WHERE id = 22", ["memo", "store", "memo"]),
        ("UPDATE product SET price = 1 WHERE id = 50", ["memo", "memo", "memo"]),
        ("UPDATE customer SET name = 'x' WHERE id = 1", ["store", "memo", "store"]),
    ] {
        for sql in &queries {
            world.hit(sql);
        }
        world.write(write);
        // A table's first write holds back all its memos for a moment.
        eventually(|| {
            let explained = queries.each_ref().map(|sql| world.explain(sql).remove(0));
            let is_wanted = explained == routes.map(|route| format!("route: {route}"));
            is_wanted.then_some(()).ok_or_else(|| format!("after {write}: {explained:?}"))
        });
    }
}

#[test]
fn a_large_transaction_applies_whole() {
    let mut world = World::shop();
    let sum = "SELECT count(*), sum(quantity) FROM orders o JOIN line l ON l.order_id = o.id WHERE customer_id = 1";
    let before = world.hit(sum).rows();
    let mut reader = world.proxy.client();
    world.direct.run("INSERT INTO line SELECT 11, n, 11, 1 FROM generate_series(3, 30002) n");
    let after = world.direct.run(sum);
    wait_until("the transaction has arrived", || {
        let seen = reader.run(sum);
        assert!(seen == before || seen == after, "{seen:?}");
        seen == after
    });
    world.hit(sum);
}

#[test]
fn a_whole_table_follows_every_change() {
    let mut world = World::new(SHOP, &format!("{SHOP_GROUP}\nwhole = ['visit']"));
    for write in [
        "INSERT INTO visit VALUES (2, '/cart')",
        "UPDATE visit SET id = id + 10",
        "TRUNCATE visit",
        "INSERT INTO visit VALUES (1, '')",
    ] {
        world.hit("SELECT * FROM visit ORDER BY id");
        world.write(write);
    }
    assert_eq!(world.hit("SELECT * FROM visit").rows(), [["1", ""]]);
}

#[test]
fn a_run_of_writing_ctes_is_not_taken_for_queries_that_need_the_settings() {
    let mut world = World::shop();
    let asked = |world: &World| {
        let sql = "SELECT coalesce(sum(calls), 0) FROM pg_stat_statements \
            WHERE userid = 'app'::regrole AND query LIKE '%current_schemas(%'";
        world.backend.ask(sql)
    };
    let write =
        "WITH c AS (UPDATE customer SET credit = credit + 1 WHERE id = 1 RETURNING id) TABLE c";
    (0..20).for_each(|_| _ = world.cached.run(write));
    // This reply comes after that of any hidden question.
    world.cached.run("SELECT");
    let before = asked(&world);
    (0..5).for_each(|_| _ = world.cached.run(write));
    assert_eq!(asked(&world), before);
    assert_eq!(world.explain(write)[1], "reason: it is not a single SELECT");
}
