//! Admin SQL.

use crate::harness::{Client, SHOP, SHOP_GROUP, World, purchases};

#[test]
fn explain_cache_shows_the_proof_and_neither_runs_nor_loads() {
    let mut world = World::steady_shop();
    let orders = |id| {
        format!(
            "SELECT o.id FROM customer c JOIN public.orders o ON o.customer_id = c.id WHERE c.id = {id} ORDER BY 1"
        )
    };
    world.hit(&orders(1));
    let explained = world.explain(&orders(1));
    let proof = [
        "route: memo",
        "entry point: customer.id",
        "rcc: customer.id -> orders.customer_id",
        "probe: customer.id = 1 is complete",
    ];
    assert_eq!(explained[..4], proof);
    assert!(
        explained[4].contains(r#""cache.public"."orders""#) && explained[4].contains("c.id = $1"),
        "{explained:?}"
    );
    let calls = world.backend.calls();
    assert_eq!(world.explain(&orders(2))[0], "route: backend");
    assert_eq!(
        world.explain("DELETE FROM customer"),
        ["route: backend", "reason: it is not a single SELECT"]
    );
    world.proxy.wait_for_fills();
    assert_eq!((world.backend.calls(), world.proxy.count("values")), (calls, 1));
}

#[test]
fn load_evict_and_flush_return_when_done() {
    let mut world = World::shop();
    world.hit(&purchases(5));
    let mut admin = world.proxy.admin();
    admin.run("cache load Customer.ID in (1, '2', -3);");
    let mut values: Vec<_> =
        admin.run("SHOW CACHE VALUES").into_iter().map(|row| row[..2].join(" = ")).collect();
    values.sort();
    assert_eq!(
        values,
        ["customer.id = -3", "customer.id = 1", "customer.id = 2", "customer.id = 5"]
    );
    world.assert_route(&purchases(2), "store");
    admin.run("CACHE EVICT customer.id = 2");
    assert_eq!(world.explain(&purchases(2))[0], "route: backend");
    world.hit(&purchases(1));
    admin.run("CACHE FLUSH");
    assert_eq!(["values", "rows", "size_bytes"].map(|name| world.proxy.count(name)), [0; 3]);
    assert_eq!(world.explain(&purchases(1))[0], "route: backend");
    world.hit(&purchases(1));
}

#[test]
fn status_counts_hits_by_route() {
    let mut world = World::steady_shop();
    world.hit(&purchases(1));
    let counts = |world: &World| {
        ["memo_hits", "store_hits", "misses", "relayed"].map(|name| world.proxy.count(name))
    };
    let [memo, store, misses, relayed] = counts(&world);
    assert_eq!((memo, store), (0, 1));
    world.cached.run(&purchases(2));
    world.cached.run("SELECT 2");
    assert_eq!(counts(&world), [0, 1, misses + 1, relayed + 2]);
    world.hit(&purchases(1));
    assert_eq!(world.proxy.count("memo_hits"), 1);
}

#[test]
fn pause_relays_until_resume() {
    let mut world = World::shop();
    world.hit(&purchases(1));
    world.proxy.admin().run("CACHE PAUSE");
    assert_eq!(world.relayed(&purchases(1)), "the cache is paused");
    world.proxy.admin().run("CACHE RESUME");
    world.hit(&purchases(1));
}

#[test]
fn only_admins_administer() {
    let world = World::new(SHOP, &format!("admins = ['ops']\n{SHOP_GROUP}"));
    world.backend.superuser().run("CREATE ROLE ops LOGIN");
    world.proxy.catch_up(&world.backend);
    let (mut app, mut ops, mut lowered) =
        (world.proxy.client(), Client::connect(world.proxy.port, "ops", "db"), world.proxy.admin());
    lowered.run("SET ROLE app");
    for sql in [
        "SHOW CACHE GROUPS",
        "SHOW CACHE TABLES",
        "SHOW CACHE VALUES",
        "CACHE LOAD customer.id = 1",
        "CACHE EVICT customer.id = 1",
        "CACHE FLUSH",
        "CACHE PAUSE",
        "CACHE RESUME",
        "SHOW CACHE QUERIES",
        "CACHE RELOAD",
        "CACHE VERIFY",
    ] {
        for refused in [&mut app, &mut lowered] {
            assert!(refused.query(sql).error().unwrap().starts_with("42501"), "{sql}");
        }
        ops.run(sql);
    }
}

#[test]
fn wrong_admin_sql_says_what_is_wrong() {
    let world = World::shop();
    let mut admin = world.proxy.admin();
    for (sql, error) in [
        (
            "CACHE LOAD customer.name = 'x'",
            "42704: customer.name is not a fill column; those are: customer.id",
        ),
        ("CACHE LOAD customer.id = 'x'", "22P02: x is not a value of customer.id"),
        ("CACHE LOAD customer.id", "42601: syntax error in admin SQL"),
        ("CACHE FLUSH; SELECT 1", "42601: syntax error in admin SQL"),
        ("SHOW CACHE", "42601: syntax error in admin SQL"),
        ("SHOW cache.size", "42704: unrecognized configuration parameter"),
    ] {
        let said = admin.query(sql).error().unwrap();
        assert!(said.starts_with(error), "{sql}: {said}");
    }
}
