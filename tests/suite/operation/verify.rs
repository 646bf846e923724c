//! `CACHE VERIFY`.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::{assert_verified, in_store};
use crate::harness::{SHOP, SHOP_GROUP, World};

#[test]
fn each_kind_of_damage_to_the_store_is_reported() {
    let world = World::new(SHOP, &format!("{SHOP_GROUP}\nwhole = ['visit']"));
    let mut admin = world.proxy.admin();
    let control = "accache.control_0";
    for (damage, violations) in [
        (
            "UPDATE product SET price = 0 WHERE id = 11",
            &["product | 11 | the row differs from the backend's in price"][..],
        ),
        (
            "DELETE FROM line WHERE order_id = 12 AND n = 2",
            &[
                "line |  | the store has 11 rows instead of 12",
                "line | (12,2) | the row is missing from the store",
            ],
        ),
        (
            "UPDATE visit SET id = 2",
            &[
                "visit | 1 | the row is missing from the store",
                "visit | 2 | the backend has no such row for its value of visit",
            ],
        ),
        ("INSERT INTO orders VALUES (99, 4)", &["orders |  | the store has 7 rows instead of 6"]),
        (
            &format!("UPDATE {control} SET value = '4' WHERE value = '1'"),
            &["customer | 1 | the value is missing from the control table of customer.id"],
        ),
    ] {
        admin.run("CACHE FLUSH");
        admin.run("CACHE LOAD customer.id IN (1, 2, 5, 6)");
        world.proxy.wait_for_fills();
        assert_verified(&world.proxy);
        in_store(&world.proxy, &format!("SET search_path = \"cache.public\"; {damage}"));
        let found: Vec<_> = admin.run("CACHE VERIFY").iter().map(|row| row.join(" | ")).collect();
        assert_eq!(found, violations, "{damage}");
    }
}

#[test]
fn writes_under_way_are_no_violation() {
    let world = World::shop();
    world.proxy.admin().run("CACHE LOAD customer.id IN (1, 2, 3)");
    let (done, mut writer) = (AtomicBool::new(false), world.backend.client());
    let mut random = fastrand::Rng::with_seed(1);
    std::thread::scope(|scope| {
        let writing = scope.spawn(|| {
            for _ in (0..3000).take_while(|_| !done.load(SeqCst)) {
                let (order, customer) = (random.u32(1..5) * 10 + random.u32(1..4), random.u32(1..6));
                writer.run(&format!(
                    "UPDATE orders SET customer_id = {customer} WHERE id = {order}; \
                     UPDATE line SET quantity = quantity + 1, product_id = {} WHERE order_id = {order}",
                    random.u32(1..50)
                ));
            }
        });
        let mut rounds = 0;
        while rounds < 30 && (rounds == 0 || !writing.is_finished()) {
            assert_verified(&world.proxy);
            rounds += 1;
        }
        done.store(true, SeqCst);
    });
}

#[test]
fn tables_and_columns_may_have_the_names_of_our_aliases() {
    let names = "v t u s z n i c0 c1 s0 k0_0 r0 v0 line value excluded";
    let columns = names.replace(' ', " int DEFAULT 7, ");
    let table = |name: &str| {
        format!(
            "CREATE TABLE {name} (id int PRIMARY KEY, up int, body text, {columns} int);
             ALTER TABLE {name} ALTER body SET STORAGE EXTERNAL;
             INSERT INTO {name} SELECT g, g / 2, repeat('x', 9000) FROM generate_series(1, 9) g;"
        )
    };
    let tables = ["excluded", "t", "u", "v", "r0"];
    let mut world = World::new(
        &tables.map(table).concat(),
        "[[group]]\nname = 'aliases'\nfill = ['excluded.id']\nwhole = ['r0']\nrecursive = true\n\
         rcc = ['excluded.id -> t.up', 't.id -> u.id', 'u.id -> v.up', 'v.up -> v.id']",
    );
    let query = "SELECT excluded.v, t.t, u.u, v.*, r0.line FROM excluded \
        JOIN t ON t.up = excluded.id JOIN u ON u.id = t.id JOIN v ON v.up = u.id \
        JOIN r0 ON r0.id = v.id WHERE excluded.id = 1 ORDER BY v.id";
    world.hit(query);
    for change in [
        "UPDATE {} SET v = 1, t = 2, u = 3, line = 4",
        "UPDATE {} SET body = 'short'",
        "DELETE FROM {} WHERE id = 5",
    ] {
        world.write(&tables.map(|name| change.replace("{}", name)).join("; "));
        world.hit(query);
        assert_verified(&world.proxy);
    }
}

#[test]
fn a_large_whole_table_is_compared_to_its_last_row() {
    let mut world = World::new(
        "CREATE TABLE t (id int PRIMARY KEY, v text); INSERT INTO t SELECT i, md5(i::text) FROM generate_series(1, 60000) i",
        "[[group]]\nwhole = ['t']",
    );
    world.hit("SELECT v FROM t WHERE id = 1");
    in_store(&world.proxy, "UPDATE \"cache.public\".t SET v = '' WHERE id = 60000");
    let found = world.proxy.admin().run("CACHE VERIFY");
    assert_eq!(found, [["t", "60000", "the row differs from the backend's in v"]]);
    world.proxy.assert_never_restarted();
}
