//! The `SET`s that open a connection are answered by the proxy, and take effect all the same.

use crate::harness::{Client, Reply, SHOP, SHOP_GROUP, World, eventually};

const OPENING: [&str; 5] = [
    "SET client_min_messages = 'ERROR'",
    "SET /* App\\Db::open */ \"datestyle\" = 'SQL, DMY'",
    "SET TIME ZONE 'Asia/Tokyo'",
    "SET datestyle = 'German'",
    "SET search_path = other, public",
];

fn world() -> World {
    let other = "CREATE SCHEMA other; CREATE TABLE other.visit (id int, at date)";
    World::new(&format!("{SHOP}{other}"), SHOP_GROUP)
}

/// Two new sessions that have run `sets` with equal replies, the first through the proxy and without
/// the backend.
fn opened(world: &World, sets: &[&str]) -> [Client; 2] {
    eventually(|| {
        let (mut cached, mut direct) = (world.proxy.client(), world.backend.client());
        let before = world.backend.calls();
        let replies: Vec<Reply> = sets.iter().map(|sql| cached.query(sql)).collect();
        let is_spared = world.backend.calls() == before;
        assert_eq!(replies, sets.iter().map(|sql| direct.query(sql)).collect::<Vec<_>>());
        is_spared.then_some([cached, direct]).ok_or_else(|| "a SET was relayed".into())
    })
}

#[test]
fn whatever_follows_the_sets_runs_under_them() {
    let mut world = world();
    for next in [
        &["SELECT placed FROM orders WHERE customer_id = 1 ORDER BY id"][..],
        &["SHOW datestyle", "SHOW search_path"],
        &["INSERT INTO visit VALUES (1, '02/01/2024') RETURNING at, tableoid::regclass"],
        &["BEGIN", "SET datestyle = 'ISO'", "ROLLBACK", "SELECT current_date"],
        &["SET TIME ZONE 'Nowhere'", "SET TIME ZONE 'Asia/Tokyo'", "SHOW timezone"],
        &["RESET ALL", "SET datestyle = 'German'", "SHOW search_path"],
    ] {
        let [mut cached, mut direct] = opened(&world, &OPENING);
        for sql in next {
            assert_eq!(cached.query(sql), direct.query(sql), "{sql}");
        }
    }
    [world.cached, world.direct] = opened(&world, &OPENING);
    let hit = world.hit("SELECT placed FROM orders WHERE customer_id = 1 ORDER BY id");
    assert_eq!(hit.rows()[0], ["11.03.2024 08:30:00 JST"]);
}

#[test]
fn a_reply_is_repeated_only_to_a_session_in_the_same_state() {
    let world = world();
    let sets = ["SET TIME ZONE 'Asia/Tokyo'", "SET datestyle = 'German'"];
    opened(&world, &sets);
    // The first now changes nothing and is not reported, and the second keeps another order of fields.
    let defaults =
        "ALTER ROLE app SET timezone = 'Asia/Tokyo'; ALTER ROLE app SET datestyle = 'ISO, YMD'";
    world.backend.superuser().run(defaults);
    world.proxy.catch_up(&world.backend);
    opened(&world, &sets);
    let long = format!("SET search_path = {}", "a".repeat(70));
    // From PostgreSQL 18 on, `pg_stat_statements` repeats the notice when it first sees the statement.
    world.backend.client().run(&long);
    for _ in 0..3 {
        let (mut cached, mut direct) = (world.proxy.client(), world.backend.client());
        for sql in [&*long, "SET bytea_output = 'none'"] {
            assert_eq!(cached.query(sql), direct.query(sql), "{sql}");
        }
    }
}

#[test]
fn the_sets_of_a_role_that_has_the_cache_off_reach_the_backend_at_once() {
    let world = world();
    opened(&world, &OPENING);
    world.proxy.admin().run("ALTER ROLE app SET accache.consistency = off");
    for _ in 0..3 {
        let before = world.backend.calls();
        world.proxy.client().run(OPENING[0]);
        assert_eq!(world.backend.calls(), before + 1);
    }
}
