//! When the backend has no connection left, clients wait in order, and hits go on.

use super::{CACHED, RELAYED, STEADY, world, world_with};
use crate::harness::client::query;
use crate::harness::{Client, assert_has, wait_until};
use crate::monitor::{MONITOR, address, get, metric};
use crate::sessions::say;

#[test]
fn clients_wait_in_order_and_hits_go_on_meanwhile() {
    let mut world = world("wait_timeout = '5min'");
    world.warm_up("solo");
    let mut holder = world.holder("solo");
    let mut waiters = Vec::new();
    for count in 1..=5 {
        let mut waiter = world.login("solo");
        waiter.send(&query("SELECT extract(epoch FROM clock_timestamp()) FROM visit"));
        world.wait_for_pool("solo", |pool| pool.waiting == count);
        waiters.push(waiter);
    }
    let (expected, calls) = (world.direct.query(CACHED), world.backend.calls());
    assert_eq!(world.login("solo").query(CACHED), expected);
    assert_eq!(world.backend.calls(), calls);
    assert_eq!(world.login("ann").value(RELAYED), "/home", "another role does not wait");

    // One that gives up holds up nobody behind it.
    waiters.remove(1);
    holder.run("COMMIT");
    let served_at = |mut waiter: Client| waiter.read_until(b"Z").rows()[0][0].parse().unwrap();
    let times: Vec<f64> = waiters.into_iter().map(served_at).collect();
    assert!(times.is_sorted(), "{times:?}");
    world.wait_for_pool("solo", |pool| pool.waiting + pool.borrowed == 0);
}

#[test]
fn a_wait_ends_with_an_error_after_wait_timeout() {
    let world = world_with("", &format!("{STEADY}\n{MONITOR}[pool]\nwait_timeout = '1s'"));
    world.warm_up("solo");
    let (mut holder, mut client) = (world.holder("solo"), world.login("solo"));
    for talk in [RELAYED, "> Parse a INSERT INTO visit VALUES (2) | Run a | Sync"] {
        let reply = say(&mut client, talk);
        assert_has(&format!("{reply:?}"), &["SERROR", "C53300"]);
        assert_eq!(reply.0.last(), Some(&(b'Z', b"I".to_vec())), "{talk}");
        assert_eq!(client.value(CACHED), "customer 1");
    }

    // A transaction that has no connection cannot be left in the failed state, so its session ends.
    let mut doomed = world.login("solo");
    doomed.run("BEGIN");
    let reply = doomed.query(RELAYED);
    assert_eq!(reply.tags(), "E");
    assert_has(&format!("{reply:?}"), &["SFATAL", "C53300"]);
    assert_eq!(metric(&get(&address(&world.proxy), "/metrics").1, "pool_timeouts_total"), 3);

    // Only the backend can judge a login with another start-up packet.
    let refusal = Client::try_connect(world.proxy.port, "solo", "db", &[("timezone", "CET")]);
    assert_has(&refusal.err().unwrap(), &["SFATAL", "C53300"]);

    holder.run("COMMIT");
    world.wait_for_returns("solo");
    assert_eq!(client.value("SELECT count(*) FROM visit"), "1");
}

#[test]
fn a_client_waits_until_the_backend_has_room_again() {
    let world = world_with("max_connections = 20", &format!("{STEADY}\n[pool]"));
    let mut client = world.login("ann");
    world.terminate("ann");
    let connect = || Client::try_connect(world.backend.port, "bob", "db", &[]).ok();
    let others: Vec<_> = std::iter::from_fn(connect).collect();
    let refusals = || world.backend.log().matches("remaining connection slots").count();
    let before = refusals();
    client.send(&query(RELAYED));
    // The end of one of the proxy's brief connections may have made room in between.
    wait_until("the proxy has tried", || refusals() > before || world.connections("ann") > 0);
    drop(others);
    assert_eq!(client.read_until(b"Z").rows(), [["/home"]]);
}

#[test]
fn an_idle_connection_makes_room_for_a_client_that_cannot_use_it() {
    let world = world("");
    let mut clients = ["CET", "EET"].map(|zone| {
        (Client::try_connect(world.proxy.port, "solo", "db", &[("timezone", zone)]).unwrap(), zone)
    });
    for _ in 0..2 {
        for (client, zone) in &mut clients {
            assert_eq!(client.value("SELECT current_setting('timezone') FROM visit"), *zone);
        }
    }
}

#[test]
fn idle_connections_that_the_backend_has_closed_are_replaced_unseen() {
    let mut world = world("");
    let mut client = world.login("ann");
    client.run("SET TIME ZONE 'Asia/Tokyo'");
    say(&mut client, "> Parse a SELECT current_setting('timezone') FROM visit | Sync");
    let expected = say(&mut client, "> Run a | Sync");
    assert_eq!(expected.rows(), [["Asia/Tokyo"]]);

    world.wait_for_returns("ann");
    world.terminate("ann");
    assert_eq!(say(&mut client, "> Run a | Sync"), expected);

    world.wait_for_returns("ann");
    world.backend.stop();
    world.backend.resume();
    assert_eq!(say(&mut client, "> Run a | Sync"), expected);
}
