//! The hit counter and the garbage collector.

use super::{assert_verified, in_store, values};
use crate::harness::{World, purchases, wait_until};

#[test]
fn hits_are_credited_to_the_fill_value_responsible_and_reach_its_control_table() {
    let mut world = World::steady_shop();
    world.proxy.admin().run("CACHE LOAD customer.id IN (1, 2)");
    let sql = "SELECT n FROM line WHERE order_id = 21 ORDER BY n";
    world.hit(sql);
    (0..9).for_each(|_| world.both(sql));
    let listed = world.proxy.admin().run("SHOW CACHE VALUES");
    let hits: Vec<_> = listed.iter().map(|row| format!("{}|{}", row[1], row[4])).collect();
    assert_eq!(hits, ["2|10", "1|0"]);
    wait_until("the control table has them", || {
        in_store(&world.proxy, "SELECT value, hits FROM accache.control_0 ORDER BY 2 DESC")
            == "2|10\n1|0"
    });
}

#[test]
fn shared_rows_stay_until_their_last_value_goes_and_orphans_go_at_once() {
    let mut world = World::shop();
    world.write("UPDATE line SET product_id = 50 WHERE order_id IN (11, 21)");
    let mut admin = world.proxy.admin();
    admin.run("CACHE LOAD customer.id IN (1, 2)");
    let products = |world: &World| {
        in_store(&world.proxy, r#"SELECT array_agg(id ORDER BY id) FROM "cache.public".product"#)
    };
    assert_eq!(products(&world), "{12,13,14,22,23,24,50}");
    admin.run("CACHE EVICT customer.id = 1");
    assert_eq!(products(&world), "{22,23,24,50}");
    world.write("UPDATE orders SET customer_id = 3 WHERE id = 21");
    // The store commits a change that no query waits for a little later.
    wait_until("the orphan has gone", || products(&world) == "{22,23,24}");
    world.hit(&purchases(2));
    assert_verified(&world.proxy);
}

/// Ten times `max_size` passes through the store, no faster than the vacuum can follow.
#[test]
fn the_stores_disk_use_levels_off_under_churn() {
    const MAX_SIZE: u64 = 4 << 20;
    const VACUUMS: &str = "SELECT count(*) FROM pg_stat_activity \
        WHERE application_name = 'accache sweeper' AND state IS DISTINCT FROM 'idle'";
    let mut world = World::new(
        "CREATE TABLE note (id int PRIMARY KEY, topic int, body text); CREATE INDEX ON note (topic);
         INSERT INTO note SELECT i, i % 4000, repeat(md5(i::text), 30) FROM generate_series(1, 40000) i",
        "[store]\nmax_size = '4MB'\n[[group]]\nfill = ['note.topic']",
    );
    let hot = "SELECT count(*) FROM note WHERE topic = 0";
    world.hit(hot);
    assert_eq!(values(&world.proxy), ["0"]);
    let disk = |world: &World| -> u64 {
        let sql = "SELECT sum(pg_total_relation_size(oid)) FROM pg_class WHERE relkind = 'r' AND relpersistence = 'u'";
        in_store(&world.proxy, sql).parse().unwrap()
    };
    let mut admin = world.proxy.admin();
    for round in 0..80 {
        let topics: Vec<_> = (1..50).map(|topic| (round * 50 + topic).to_string()).collect();
        admin.run(&format!("CACHE LOAD note.topic IN ({})", topics.join(", ")));
        assert!(world.proxy.count("size_bytes") <= MAX_SIZE);
        wait_until("no vacuum runs", || in_store(&world.proxy, VACUUMS) == "0");
    }
    let used = disk(&world);
    assert!(used < 2 * MAX_SIZE, "the store takes {used} bytes");
    println!("the store takes {used} bytes");
    world.assert_route(hot, "memo");
    assert_verified(&world.proxy);
}

#[test]
fn a_full_store_takes_a_value_only_at_its_third_miss() {
    let mut world = World::new(
        "CREATE TABLE note (id int PRIMARY KEY, body text);
         INSERT INTO note SELECT i, repeat('x', 500) FROM generate_series(1, 100) i",
        "[store]\nmax_size = '20kB'\n[[group]]\nfill = ['note.id']",
    );
    let mut read = |id: u32| {
        world.both(&format!("SELECT body FROM note WHERE id = {id}"));
        world.proxy.wait_for_fills();
        values(&world.proxy).contains(&id.to_string())
    };
    let loaded: Vec<_> = (1..=40).map(&mut read).collect();
    assert!(loaded[..20].iter().all(|&is| is) && !loaded[39], "{loaded:?}");
    assert_eq!([40, 40].map(read), [false, true]);
    world.hit("SELECT body FROM note WHERE id = 40");
}

#[test]
fn a_shape_that_never_hits_loads_only_the_values_that_miss_again() {
    let schema = "CREATE TABLE wide AS SELECT generate_series(1, 9000) AS id; ALTER TABLE wide ADD PRIMARY KEY (id)";
    let mut world = World::new(schema, "[[group]]\nfill = ['wide.id']");
    let lookup = |id: u64| format!("SELECT id FROM wide WHERE id = {id}");
    world.hit(&lookup(9000));
    let mut scan = |ids: std::ops::Range<u64>| {
        for id in ids {
            assert_eq!(world.cached.value(&lookup(id)), id.to_string());
        }
        world.proxy.wait_for_fills();
        world.proxy.count("values")
    };
    let (eager, thrifty) = (scan(1..2500), scan(2500..4000));
    assert!(eager > 1000 && thrifty - eager < 500, "{eager} values, and then {thrifty}");
    world.hit(&lookup(8000));
}
