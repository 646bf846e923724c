//! `--pool`, `CACHE KILL`, and what `SHOW CACHE POOLS`, the metrics and the dashboard tell.

use serde_json::{Value, json};

use super::{RELAYED, STEADY, world, world_with};
use crate::harness::backend::open_folder;
use crate::harness::client::query;
use crate::harness::{Backend, Proxy, SHOP, World, assert_has, eventually, wait_until};
use crate::monitor::{MONITOR, address, get, metric};

#[test]
fn the_flag_turns_the_pool_on_with_or_without_a_file() {
    for has_file in [false, true] {
        let (backend, folder) = (Backend::start(SHOP), open_folder());
        let url = backend.url();
        let file = format!("backend = {url:?}\n[pool]\nsize = 1");
        std::fs::write(folder.path().join("pooled.toml"), file).unwrap();
        let source = if has_file { "pooled.toml" } else { &url };
        let proxy = Proxy::serve(folder, &[source, "--listen", "127.0.0.1:0", "--pool"]);
        proxy.wait_for("serving");
        let world = World::of(proxy, backend);
        let mut holders = [(); 3].map(|()| world.proxy.client());
        for sql in ["BEGIN", "UPDATE visit SET page = '' WHERE id = 0", "COMMIT"] {
            for holder in &mut holders {
                holder.run(sql);
            }
        }
        // The flag leaves the file's `size` as it is.
        let idle = if has_file { 1..=1 } else { 3..=20 };
        let pool = world.wait_for_pool("app", |it| it.borrowed == 0 && idle.contains(&it.idle));
        assert!(pool.clients >= holders.len(), "{pool:?}");
    }
}

#[test]
fn the_pools_are_shown_in_sql_in_the_metrics_and_on_the_dashboard() {
    let world = world_with("", &format!("{STEADY}\n{MONITOR}[pool]\nwait_timeout = '5min'"));
    let (mut listener, _resting) = (world.login("ann"), world.login("ann"));
    listener.run("LISTEN news");
    let (_holder, mut former) = (world.holder("ann"), world.holder("ann"));
    former.run("COMMIT");
    let (_first, mut waiter) = (world.holder("solo"), world.login("solo"));
    waiter.send(&query(RELAYED));

    let header = format!("{:?}", world.proxy.admin().query("SHOW CACHE POOLS"));
    assert_has(&header, &["role", "clients", "waiting", "borrowed", "kept", "idle", "kept_for"]);
    let monitor = address(&world.proxy);
    // A kept connection counts as borrowed too.
    for (role, counts, kept) in [("ann", [4, 0, 2, 1], 1), ("solo", [2, 1, 1, 0], 0)] {
        let pool = world.wait_for_pool(role, |pool| {
            [pool.clients, pool.waiting, pool.borrowed, pool.idle] == counts && pool.kept == kept
        });
        assert_eq!(pool.kept_for.contains("listen"), kept == 1, "{pool:?}");

        let text = get(&monitor, "/metrics").1;
        let names = [
            format!("pool_clients{{role=\"{role}\"}}"),
            format!("pool_waiting{{role=\"{role}\"}}"),
            format!("pool_connections{{role=\"{role}\",state=\"borrowed\"}}"),
            format!("pool_connections{{role=\"{role}\",state=\"idle\"}}"),
        ];
        assert_eq!(names.map(|name| metric(&text, &name)), counts.map(|count| count as u64));
        assert_eq!(metric(&text, "pool_timeouts_total"), 0);

        eventually(|| {
            let shown: Value = serde_json::from_str(&get(&monitor, "/dashboard.json").1).unwrap();
            let is_wanted = |it: &Value| {
                it["role"] == role
                    && json!([it["clients"], it["waiting"], it["borrowed"], it["idle"]])
                        == json!(counts)
                    && it["keptFor"].to_string().contains("listen") == (kept == 1)
            };
            let found = shown["pools"].as_array().is_some_and(|pools| pools.iter().any(is_wanted));
            found.then_some(()).ok_or_else(|| shown["pools"].to_string())
        });
    }
}

#[test]
fn cache_kill_ends_all_clients_of_one_role() {
    let mut world = world("wait_timeout = '5min'");
    let (resting, mut waiter) = (world.login("solo"), world.login("solo"));
    let mut writer = world.holder("solo");
    writer.run("INSERT INTO visit VALUES (2)");
    waiter.send(&query("INSERT INTO visit VALUES (3)"));
    world.wait_for_pool("solo", |pool| pool.waiting == 1);
    let (mut sleeper, mut bystander) = (world.login("ann"), world.holder("bob"));
    sleeper.send(&query("SELECT pg_sleep(600)"));
    let sleepers = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
    wait_until("it sleeps", || world.backend.ask(sleepers) == "1");

    for (role, clients) in [("solo", vec![resting, waiter, writer]), ("ann", vec![sleeper])] {
        world.proxy.admin().run(&format!("CACHE KILL {role}"));
        for mut client in clients {
            assert_has(&format!("{:?}", client.read_until(b"")), &["SFATAL", "C57P01"]);
        }
        world.wait_for_pool(role, |pool| pool.clients == 0);
        assert_eq!(world.login(role).value(RELAYED), "/home", "the role may come back");
    }
    bystander.run("COMMIT");
    assert_eq!(world.direct.value("SELECT count(*) FROM visit"), "1");
}

#[test]
fn cache_kill_needs_an_admin_and_a_name() {
    let world = world("");
    let mut target = world.login("ann");
    for (mut client, sql, code) in [
        (world.proxy.client(), "CACHE KILL ann", "42501"),
        (world.login("ann"), "CACHE KILL ann", "42501"),
        (world.proxy.admin(), "CACHE KILL", "42601"),
    ] {
        assert!(client.query(sql).error().unwrap().starts_with(code), "{sql}");
    }
    assert_eq!(target.value(RELAYED), "/home");
}
